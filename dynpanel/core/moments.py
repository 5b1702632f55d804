"""Moment conditions, and the estimate under one weighting matrix. `core.gmm` has the notation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from dynpanel._linalg import column_rank, inverse_root, left_inverse, undetermined_columns
from dynpanel._options import listing
from dynpanel._typing import Array, Codes
from dynpanel.core.search import Optimum
from dynpanel.exceptions import IdentificationError
from dynpanel.panel.clusters import Clusters


class MomentCovariance(Protocol):
    """An estimate of the moments' covariance, as a function of the parameters."""

    def covariance(self, params: Array, clusters: Clusters) -> Array:
        """Return ``S``."""

    def covariance_slope(self, params: Array, q: Array, clusters: Clusters) -> tuple[Array, Array]:
        """Return ``sum J_i (g_i'q)`` and ``sum g_i (q'J_i)``. They add up to ``d(Sq)/dtheta'``."""


class Moments(MomentCovariance, Protocol):
    """A set of moment conditions."""

    def total(self, params: Array) -> Array:
        """Return ``g``."""

    def jacobian(self, params: Array) -> Array:
        """Return ``J``, moments by parameters."""

    def minimise(self, root: Array, start: Array | None) -> "Step | Optimum":
        """Minimise ``|root g|^2``. ``start`` is the estimate of the step before, if any.

        Linear moments give the whole step, and a search only its end.
        """


@dataclass(frozen=True)
class Step:
    """The estimate under one weighting matrix."""

    params: Array
    weight_root: Array  # R
    solver: Array  # -(J'WJ)^-1 J'R', which maps the whitened moments to the parameters
    criterion: float  # g'Wg
    rank: int  # of RJ: the number of parameters that this weighting determines
    converged: bool = True
    iterations: int = 1

    @cached_property
    def moments_to_params(self) -> Array:
        """``B = -(J'WJ)^-1 J'W``, so that the estimation error is about ``B g``."""
        return self.solver @ self.weight_root

    @cached_property
    def bread(self) -> Array:
        """``(J'WJ)^-1``."""
        return self.solver @ self.solver.T

    @property
    def is_identified(self) -> bool:
        """Whether the weighted moments determine every parameter."""
        return self.rank == len(self.params)

    def sandwich(self, moment_cov: Array) -> Array:
        """Return ``B S B'``."""
        return self.moments_to_params @ moment_cov @ self.moments_to_params.T

    def weighted_total(self, moments: Moments) -> Array:
        """Return ``q = Wg``."""
        return self.weight_root.T @ (self.weight_root @ moments.total(self.params))

    def distance_to(self, other: "Step") -> float:
        """Return the largest difference between the estimates, in this one's standard errors."""
        return float(np.max(np.abs(other.params - self.params) / np.sqrt(np.diag(self.bread))))


def linear_iv(zy: Array, zx: Array, root: Array) -> Step:
    """Return ``(X'ZWZ'X)^-1 X'ZWZ'y``, equation (7) of Kripfganz and Schwarz (2015)."""
    solver, rank = left_inverse(root @ zx)
    params = solver @ (root @ zy)
    residual = root @ (zy - zx @ params)
    return Step(params, root, solver, float(residual @ residual), rank)


def step_at(moments: Moments, root: Array, params: Array, converged: bool = True) -> Step:
    """Describe an estimate under the weighting matrix ``root'root``."""
    solver, rank = left_inverse(root @ -moments.jacobian(params))
    whitened = root @ moments.total(params)
    return Step(params, root, solver, float(whitened @ whitened), rank, converged)


def take_step(moments: Moments, root: Array, start: Array | None = None) -> Step:
    """Minimise the criterion under the weighting matrix ``root'root``."""
    found = moments.minimise(root, start)
    if isinstance(found, Step):
        return found
    return step_at(moments, root, found.params, found.converged)


def update(moments: Moments, weighting: MomentCovariance, step: Step, clusters: Clusters) -> Step:
    """Estimate again, under the weighting matrix that this step's estimate gives."""
    root = inverse_root(weighting.covariance(step.params, clusters))
    return take_step(moments, root, step.params)


def iterate(
    moments: Moments,
    weighting: MomentCovariance,
    second: Step,
    clusters: Clusters,
    tolerance: float,
    most: int,
) -> Step:
    """Go on updating from the second step, until the estimate stops moving."""
    step = second
    for iteration in range(3, most + 1):
        before = step
        step = update(moments, weighting, before, clusters)
        if before.distance_to(step) <= tolerance:
            return replace(step, iterations=iteration)
    return replace(step, converged=False, iterations=most)


def root_among(moment_cov: Array, keep: Codes) -> Array:
    """Return the root of the inverse covariance of some moments, with zeros for the others."""
    kept_root = inverse_root(moment_cov[np.ix_(keep, keep)])
    root = np.zeros((len(kept_root), len(moment_cov)))
    root[:, keep] = kept_root
    return root


def efficient_criterion(zy: Array, zx: Array, moment_cov: Array) -> float:
    """Return the least ``g' S^-1 g``, which is Hansen's statistic. It is NaN if S is singular."""
    root = inverse_root(moment_cov)
    if len(root) < len(moment_cov):
        return np.nan
    return linear_iv(zy, zx, root).criterion


def partial_f(
    zf: Array, z_others: Array, root: Array, moment_cov: Callable[[Array, Array], Array]
) -> tuple[float, int]:
    """Return the robust F of a regressor f's excluded instruments, and its degrees of freedom.

    The other regressors F are partialled out by 2SLS, as Sanderson and Windmeijer (2016) do, so
    that one strong instrument is not counted for two regressors. ``root'root`` inverts ``Z'Z``, and
    ``moment_cov(delta, pi)`` is the covariance of ``Z'(f - F delta - Z pi)``.
    """
    delta = linear_iv(zf, z_others, root).params
    pi = root.T @ (root @ (zf - z_others @ delta))
    df = len(root) - len(delta)
    return efficient_criterion(zf, z_others, moment_cov(delta, pi)) / df, df


def check_rank(whitened: Array, names: Sequence[str], advice: str) -> None:
    """Refuse coefficients that the instruments do not determine. ``whitened`` is ``R Z'X``."""
    n_instruments, n_params = whitened.shape
    if column_rank(whitened) == n_params:
        return
    lost = undetermined_columns(whitened)
    subject = "The instruments"
    if n_instruments < n_params:
        subject = f"There are {n_instruments} instruments for {n_params} coefficients, so they"
    raise IdentificationError(
        f"{subject} do not identify {listing(np.array(names)[lost])}. {advice}"
    )
