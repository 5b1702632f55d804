"""Find a likelihood's maxima, choose one, and derive its covariance and influence function."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from dynpanel._linalg import inverse_root, lower_triangle
from dynpanel._options import choice
from dynpanel._record import Record
from dynpanel._typing import Array, Codes
from dynpanel.core.estimate import Estimate
from dynpanel.core.influence import Influence
from dynpanel.core.search import Maximum, distinct_maxima
from dynpanel.qml.components import ComponentsLikelihood
from dynpanel.qml.runs import rows_by_period

ROOTS = ("admissible", "global", "smallest")
SAME_HEIGHT = 1e-6  # log-likelihoods that differ by less are equal


class Mode(NamedTuple):
    """A local maximum, with all of the likelihood's parameters."""

    params: Array
    phi: Array
    llf: float
    admissible: bool  # it implies no negative variance


@dataclass(frozen=True)
class LocalMaximum(Record):
    """A maximum of the likelihood."""

    params: Array  # the coefficients, in the order of the results' own
    llf: float
    admissible: bool  # it implies no negative variance
    chosen: bool


def maxima_table(maxima: Sequence[LocalMaximum], names: Sequence[str]) -> pd.DataFrame:
    """Tabulate the maxima, numbered from 1. A coefficient may be called ``llf`` too."""
    numbers = pd.RangeIndex(1, len(maxima) + 1, name="maximum")
    columns = [
        *np.transpose([maximum.params for maximum in maxima]),
        np.array([maximum.llf for maximum in maxima]),
        np.array([maximum.admissible for maximum in maxima]),
        np.array([maximum.chosen for maximum in maxima]),
    ]
    table = pd.DataFrame(dict(enumerate(columns)), numbers, copy=False)
    table.columns = [*names, "llf", "admissible", "chosen"]
    return table


@dataclass(frozen=True)
class LikelihoodFit:
    """The chosen maximum, and the others.

    Attributes
    ----------
    params : ndarray
        The design's coefficients; the lower triangles of the mean Sigma and Delta, each in the
        order of `np.tril_indices`; any further variances. The projection's are left out.
    cov : ndarray
        Their block of the inverse of minus the Hessian.
    influence : Influence
        Theirs: each entity's score, times the inverse of minus the Hessian.
    modes : sequence of Mode
        Every maximum found, by the size of Phi, and ``chosen`` is the position of the estimate.
    converged : bool
        False if no ascent reached a maximum. The one mode is then the highest point seen.
        False too if the Hessian is singular to rounding, since ``cov`` is then too small.
    """

    params: Array
    cov: Array
    influence: Influence
    modes: Sequence[Mode]
    chosen: int
    converged: bool
    likelihood: ComponentsLikelihood = field(repr=False)

    @property
    def mode(self) -> Mode:
        """The maximum that is the estimate."""
        return self.modes[self.chosen]

    def local_maxima(self) -> list[LocalMaximum]:
        """Describe the maxima."""
        maxima = []
        for mode in self.modes:
            coefs = self.likelihood.coefficients(mode.params).value
            maxima.append(LocalMaximum(coefs, mode.llf, mode.admissible, mode is self.mode))
        return maxima

    def estimate(self, values: Array, jacobian: Array, cov_robust: Array) -> Estimate:
        """Return the estimate of functions of ``params``, whose robust covariance is given."""
        return Estimate(
            values,
            jacobian @ self.cov @ jacobian.T,
            self.influence.through(jacobian),
            nobs=int(rows_by_period(self.likelihood.sums.patterns).sum()),
            cov_robust=jacobian @ cov_robust @ jacobian.T,
            converged=self.converged,
        )

    def select(self, positions: Codes, cov_robust: Array) -> Estimate:
        """Return the `estimate` of some of ``params``."""
        unit = np.eye(len(self.params))
        return self.estimate(self.params[positions], unit[positions], cov_robust)


def fit_likelihood(likelihood: ComponentsLikelihood, root: str = "admissible") -> LikelihoodFit:
    """Climb from each start, and return the maximum that ``root`` asks for."""
    choice("root", root, ROOTS)
    maxima = distinct_maxima(likelihood.gaussian, likelihood.starts())
    if len(maxima) > 1:
        maxima.sort(key=lambda maximum: _phi_norm(likelihood, maximum.params))
    modes = [_describe(likelihood, maximum) for maximum in maxima]
    chosen = _choose(modes, root)
    maximum = maxima[chosen]

    coefs = likelihood.coefficients(maximum.params)
    sigma = likelihood.sigma(maximum.params)
    effect = likelihood.effect(maximum.params)
    further = likelihood.further_variances(maximum.params)
    triangles = [matrix[lower_triangle(len(matrix))] for matrix in (sigma.value, effect.value)]
    jacobian = np.vstack([coefs.jacobian, sigma.jacobian, effect.jacobian, further.jacobian])
    whitener = inverse_root(-maximum.hessian)
    directions = whitener.T @ (whitener @ jacobian.T)
    scores = likelihood.scores(maximum.params, directions)
    return LikelihoodFit(
        params=np.concatenate([coefs.value, *triangles, further.value]),
        cov=jacobian @ directions,
        influence=Influence(likelihood.sums.partitions, len(jacobian), scores),
        modes=modes,
        chosen=chosen,
        converged=maximum.converged and len(whitener) == len(maximum.params),
        likelihood=likelihood,
    )


def _phi_norm(likelihood: ComponentsLikelihood, params: Array) -> float:
    """Return the spectral norm of Phi, for responses scaled to the same within variance."""
    sd = likelihood.within_sd
    return float(np.linalg.norm(params[likelihood.phi_index] * sd / sd[:, None], 2))


def _describe(likelihood: ComponentsLikelihood, maximum: Maximum) -> Mode:
    effect = likelihood.effect(maximum.params).value
    sd = likelihood.within_sd  # in levels, that of the one response serves both rows
    least_eigenvalue = np.linalg.eigvalsh(effect / sd / sd[:, None])[0]
    further = likelihood.further_variances(maximum.params).value
    admissible = bool(least_eigenvalue >= 0 and (further >= 0).all())
    return Mode(maximum.params, maximum.params[likelihood.phi_index], maximum.llf, admissible)


def _choose(modes: Sequence[Mode], root: str) -> int:
    """Apply Juodis's (2018, section 5.3) rules. Of equally high maxima, take the smallest."""
    if root == "smallest":
        return 0
    admissible = np.array([mode.admissible for mode in modes])
    llf = np.array([mode.llf for mode in modes])
    if root == "admissible" and admissible.any():
        llf[~admissible] = -np.inf
    return int(np.argmax(llf >= llf.max() - SAME_HEIGHT))
