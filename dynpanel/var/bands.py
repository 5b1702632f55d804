"""Standard errors and intervals for any function of the process."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dynpanel._options import choice
from dynpanel._typing import Array
from dynpanel.exceptions import ConvergenceWarning, DynpanelError, warn
from dynpanel.postestimation.coefficients import read_alpha
from dynpanel.postestimation.derived import NOT_CONVERGED, jacobian
from dynpanel.var.process import Process

if TYPE_CHECKING:
    from dynpanel.var.results import PanelVARResults

Function = Callable[[Process], Array]


@dataclass(frozen=True)
class Bands:
    """An estimated process, with the covariance of its vector or bootstrap draws of it."""

    process: Process
    cov: Array
    distribution: Any  # of an estimate over its standard error
    draws: Array | None = None

    @property
    def name(self) -> str:
        """How the bands are made."""
        return "delta method" if self.draws is None else f"bootstrap, {len(self.draws):,} draws"

    def _resampled(self, function: Function) -> Array:
        assert self.draws is not None
        return np.array([function(self.process.at(draw)) for draw in self.draws])

    def errors(self, function: Function) -> Array:
        """Return the standard error of each of the function's values."""
        if self.draws is not None:
            return self._resampled(function).std(axis=0, ddof=1)
        slopes = jacobian(lambda v: function(self.process.at(v)), self.process.vector, self.cov)
        variances = np.sum(slopes @ self.cov * slopes, axis=-1)
        return np.sqrt(np.where(variances >= 0, variances, np.nan))

    def interval(self, function: Function, alpha: float) -> tuple[Array, Array]:
        """Return the lower and the upper ends of pointwise intervals."""
        tail = read_alpha(alpha) / 2
        if self.draws is not None:
            lower, upper = np.quantile(self._resampled(function), [tail, 1 - tail], axis=0)
            return lower, upper
        value, half = function(self.process), self.distribution.isf(tail) * self.errors(function)
        return value - half, value + half


def make_bands(results: PanelVARResults, bands: str = "delta", **bootstrap: Any) -> Bands:
    """Return the bands that the options of ``irf`` and ``fevd`` ask for."""
    if unknown := sorted(set(bootstrap) - {"replications", "seed", "n_jobs", "progress"}):
        raise TypeError(
            f"There is no option {unknown[0]!r}. The bands take bands, replications, seed, n_jobs "
            "and progress."
        )
    if not results.converged:
        warn(NOT_CONVERGED, ConvergenceWarning)
    draws = None
    if choice("bands", bands, ("delta", "bootstrap")) == "bootstrap":
        draws = results.bootstrap(statistic=_vector, **bootstrap).draws.to_numpy()
    elif bootstrap:
        raise DynpanelError(f"{next(iter(bootstrap))} goes with bands='bootstrap'.")
    return Bands(results._process, results._dynamics["cov"], results.distribution, draws)


def _vector(results: Any) -> Array:
    return results._process.vector
