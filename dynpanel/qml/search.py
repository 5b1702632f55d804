"""Find a likelihood's maxima, choose one, and derive its covariance and influence function."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dynpanel._linalg import inverse_root
from dynpanel._options import choice
from dynpanel._typing import Array, Codes
from dynpanel.qml.components import Components
from dynpanel.qml.gaussian import Likelihood, Maximum, lower_triangle

ROOTS = ("admissible", "global", "smallest")


class Mode(NamedTuple):
    """A local maximum.

    ``coefs`` is ``[Phi, B]``, one row for each response. ``sigma`` and ``effect`` are Sigma and
    Delta, averaged over the entities. In the transformed likelihood Delta is ``Psi - Sigma =
    (Theta - Sigma) / T``. A mode is admissible if Delta has no negative eigenvalue.
    """

    coefs: Array
    sigma: Array
    effect: Array
    llf: float
    admissible: bool

    @property
    def phi(self) -> Array:
        return self.coefs[:, : len(self.coefs)]


class StratumSize(NamedTuple):
    """The lengths of run that share a projection, their entities, and the projection's columns."""

    lengths: Codes
    n_entities: int
    n_columns: int


@dataclass(frozen=True)
class LikelihoodFit:
    """The chosen maximum, and the others.

    Attributes
    ----------
    params : ndarray
        The rows of ``[Phi, B]``, then the lower triangles of the mean Sigma and Delta, each in
        the order of `np.tril_indices`. The projection's coefficients are left out.
    cov : ndarray
        Their block of the inverse of minus the Hessian.
    influence : ndarray
        Entities by parameters; ``influence.T @ influence`` is the sandwich covariance. An entity
        without a run has zeros.
    modes : sequence of Mode
        Every maximum found, by the size of Phi, and ``chosen`` is the position of the estimate.
    n_params : int
        The number of free parameters, the projections' included.
    converged : bool
        False if no ascent reached a maximum. The one mode is then the highest point seen.
        False too if the Hessian is singular to rounding, since ``cov`` is then too small.
    """

    params: Array
    cov: Array
    influence: Array
    modes: Sequence[Mode]
    chosen: int
    n_params: int
    converged: bool
    strata: Sequence[StratumSize]
    components: Components = field(repr=False)

    @property
    def mode(self) -> Mode:
        return self.modes[self.chosen]


def estimate(components: Components, starts: Iterable[Array], root: str) -> LikelihoodFit:
    """Climb from each start, and return the maximum that ``root`` asks for."""
    choice("root", root, ROOTS)
    tops = _climb(components.likelihood, starts)
    tops.sort(key=lambda top: _norm(components, top.params))
    modes = [_describe(components, top) for top in tops]
    chosen = _choose(modes, root)
    top = tops[chosen]

    averages, jacobians = zip(
        components.sigma(top.params), components.effect(top.params), strict=True
    )
    reported = np.vstack([np.eye(components.n_coefs, len(top.params)), *jacobians])
    whitener = inverse_root(-top.hessian)
    directions = whitener.T @ (whitener @ reported.T)
    return LikelihoodFit(
        params=np.hstack(
            [modes[chosen].coefs.ravel(), *(a[lower_triangle(len(a))] for a in averages)]
        ),
        cov=reported @ directions,
        influence=components.likelihood.scores(top.params, directions),
        modes=modes,
        chosen=chosen,
        n_params=len(top.params),
        converged=top.converged and len(whitener) == len(top.params),
        strata=[
            StratumSize(np.unique(components.length[entities]), len(entities), len(basis))
            for entities, basis in components.strata
        ],
        components=components,
    )


def _climb(likelihood: Likelihood, starts: Iterable[Array]) -> list[Maximum]:
    """Return the distinct maxima; if there is none, the highest point reached."""
    ends: list[Maximum] = []
    for start in starts:
        end = likelihood.maximize(start, known=ends)
        if not any(top.is_at(end.params) for top in ends):
            ends.append(end)
    return [end for end in ends if end.converged] or [max(ends, key=lambda end: end.llf)]


def _norm(components: Components, params: Array) -> float:
    """Return the spectral norm of Phi, for responses scaled to the same within variance."""
    spread = components.spread
    return float(np.linalg.norm(params[components.phi_index] * spread / spread[:, None], 2))


def _describe(components: Components, top: Maximum) -> Mode:
    effect = components.effect(top.params)[0]
    spread = np.resize(components.spread, len(effect))
    return Mode(
        coefs=top.params[: components.n_coefs].reshape(components.m, -1),
        sigma=components.sigma(top.params)[0],
        effect=effect,
        llf=top.llf,
        admissible=bool(np.linalg.eigvalsh(effect / spread / spread[:, None])[0] >= 0),
    )


def _choose(modes: Sequence[Mode], root: str) -> int:
    """Apply Juodis's (2018, section 5.3) rules. Of equally high maxima, take the smallest."""
    if root == "smallest":
        return 0
    admissible = np.array([mode.admissible for mode in modes])
    llf = np.array([mode.llf for mode in modes])
    if root == "admissible" and admissible.any():
        llf[~admissible] = -np.inf
    return int(np.argmax(llf >= llf.max() - 1e-6))
