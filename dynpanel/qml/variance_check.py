"""Warn if the error variance plainly changes over time, which biases the likelihoods.

Let ``e`` be a residual less its mean over the entity's run of T periods, and ``w`` a function of
time less its mean over that run. Then ``E sum_t w_t e_t^2 = (1 - 2/T) sum_t w_t sigma_t^2``. That
is zero under a constant variance, whatever the distribution of the errors and each entity's own
variance. With several responses, the same holds for the product of two residuals.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from dynpanel._linalg import inverse, outer_sum, quadratic_form
from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import warn
from dynpanel.qml.runs import Runs, Variables
from dynpanel.qml.search import LikelihoodFit

LEVEL = 0.005  # of all the tests together
SMALLEST_CHANGE = 0.15  # highest less lowest variance, as a share of their average
MOST_ERAS = 10


class _Residuals:
    """The residuals and the lagged responses, less their means over each run."""

    def __init__(self, variables: Variables, fit: LikelihoodFit) -> None:
        runs = Runs(variables.usable, variables.period)
        self.length = runs.length
        self.mask = runs.mask & (runs.length > 2)  # two deviations always have equal squares
        self.lags = runs.split(variables.lags)[0]
        columns = [*variables.lags, *variables.regressors]
        levels = []
        for response, coefs in zip(variables.responses, fit.mode.coefs, strict=True):
            residuals = np.broadcast_to(response, self.mask.shape).copy()
            # Part 2 and the intercept come last among the coefficients, and have no deviations.
            for column, coef in zip(columns, coefs, strict=False):
                residuals -= coef * column
            levels.append(residuals)
        self.values = runs.split(levels)[0]
        self.variances = (self.values**2).sum(axis=(1, 2)) / np.maximum(self.length - 1, 0).sum()
        self.phi_influence = fit.influence[:, fit.components.phi_index]

    def _centred(self, values: Array) -> Array:
        centred = np.where(self.mask, values, 0.0)
        means = centred.sum(axis=0) / np.maximum(self.length, 1)
        return np.subtract(centred, means, out=centred, where=self.mask)

    def _gram(self, path: Sequence[Array], weights: Array) -> Array:
        """Return the cross-products of the centred functions, with a weight for each entity."""
        weighted = (self._centred(w) * weights for w in path)
        return np.array([[_sums(other, w).sum() for other in path] for w in weighted])

    def change(
        self, path: Sequence[Array], a: int, b: int, clusters: Codes | None, level: float
    ) -> float:
        """Return how far two responses' error covariance ranges along these functions of time.

        It is a share of the average variance, and zero unless it is significant at ``level``.
        """
        products = self._centred(self.values[a] * self.values[b])
        moments = np.column_stack([_sums(w, products) for w in path])
        total = moments.sum(axis=0)
        # The residuals hold the error of Phi. That of the other coefficients has no mean effect.
        for own, other in ((a, b), (b, a)):
            for lag, influence in zip(self.lags, self.phi_influence[:, own].T, strict=True):
                slope = self._centred(self.values[other] * lag)
                moments -= np.outer(influence, [_sums(w, slope).sum() for w in path])
        statistic, df = quadratic_form(total, outer_sum(moments, clusters))
        if not df or special.chdtrc(df, statistic) >= level:
            return 0.0
        if df > 1:
            # Squares are skewed: an era that happens to lack large errors looks precisely small.
            # So the change must also stand out against a covariance that pools the eras.
            spread = (products**2).sum(axis=0) / np.maximum(self.length - 1, 1)
            pooled, _ = quadratic_form(total, self._gram(path, spread))
            if special.chdtrc(df, pooled) >= level:
                return 0.0
        coefs = inverse(self._gram(path, 1 - 2 / np.maximum(self.length, 2))) @ total
        fitted = sum(coef * w for coef, w in zip(coefs, path, strict=True))
        change = np.ptp(np.broadcast_to(fitted, self.mask.shape)[self.mask])
        return float(change / np.sqrt(self.variances[a] * self.variances[b]))


def _sums(w: Array, values: Array) -> Array:
    """Return ``sum_t w_t values_t`` for each entity. They may share one column of ``w``."""
    if w.shape[1] == 1:
        return w[:, 0].astype(float) @ values
    return np.einsum("tn,tn->n", w, values)


def _paths(mask: Mask, period: Codes) -> Iterator[list[Array]]:
    """Yield a trend within each run, then dummies for eras of the calendar.

    An era is one period, unless there are many, or the period has few of the rows.
    """
    length = mask.sum(axis=0)
    yield [mask.cumsum(axis=0) / np.maximum(length, 1)]
    rows = np.bincount(np.broadcast_to(period, mask.shape)[mask], minlength=period.max() + 1)
    midpoints = (rows.cumsum() - rows / 2) / rows.sum()
    era = np.minimum(MOST_ERAS * midpoints, MOST_ERAS - 1).astype(int)
    if len(numbers := np.unique(era[rows > 0])) > 1:
        yield [era[period] == number for number in numbers[1:]]


def check_constant_variance(
    variables: Variables, fit: LikelihoodFit, names: Sequence[str], clusters: Codes | None
) -> list[str]:
    """Warn of a change that is both significant and large, and return the warning's text."""
    if not fit.converged:
        return []
    residuals = _Residuals(variables, fit)
    if not residuals.mask.any():
        return []
    paths = list(_paths(residuals.mask, variables.period))
    pairs = list(combinations_with_replacement(range(len(names)), 2))
    level = LEVEL / (len(paths) * len(pairs))
    size, a, b = max(
        (residuals.change(path, a, b, clusters, level), a, b) for path in paths for a, b in pairs
    )
    if size <= SMALLEST_CHANGE:
        return []
    what = f"variance of {names[a]}" if a == b else f"covariance of {names[a]} and {names[b]}"
    others = "DifferenceGMM and SystemGMM allow for it, also as the first stage of TwoStage."
    if len(names) > 1:
        others = "PanelVAR allows for it with method='difference' or 'system'."
    message = (
        f"The error {what} changes over time, by about {size:.0%} of the average variance "
        f"(p < {LEVEL:g}). The likelihood takes it to be constant, so its estimates may be biased, "
        f"however many entities there are. {others} Serially correlated errors can look the same: "
        "check ar_test(2) after GMM."
    )
    warn(message)
    return [message]
