"""Warn if the error variance plainly changes over time, which biases the likelihoods.

Let ``e`` be a residual less its mean over the entity's run of T periods, and ``w`` a function of
time less its mean over that run. Then ``E sum_t w_t e_t^2 = (1 - 2/T) sum_t w_t sigma_t^2``. That
is zero under a constant variance, whatever the distribution of the errors and each entity's own
variance. With several responses, the same holds for the product of two residuals.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dynpanel._linalg import inverse, quadratic_form
from dynpanel._typing import Array, Codes, Mask
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.influence import Influence
from dynpanel.exceptions import warn
from dynpanel.panel.partitions import Partition, Partitions
from dynpanel.qml.runs import Pattern, Runs
from dynpanel.qml.search import LikelihoodFit

LEVEL = 0.005  # of all the tests together
SMALLEST_CHANGE = 0.15  # highest less lowest variance, as a share of their average
MOST_ERAS = 10
_SHORTEST = 3  # periods of a run that can show a change: two deviations have equal squares


class _Functions:
    """The functions w: a trend ``t / T`` within each run, then dummies for eras of the calendar.

    An era is one period, unless there are many, or the period has few of the rows.
    """

    def __init__(self, patterns: Sequence[Pattern]) -> None:
        self.longest = max(pattern.length for pattern in patterns)
        rows = np.zeros(max(pattern.start + pattern.length for pattern in patterns))
        for pattern in patterns:
            rows[pattern.periods] += pattern.n_entities
        midpoints = (rows.cumsum() - rows / 2) / rows.sum()
        era = np.minimum(MOST_ERAS * midpoints, MOST_ERAS - 1).astype(int)
        self._dummies = (np.unique(era[rows > 0])[1:, None] == era).astype(float)
        self.count = 1 + len(self._dummies)
        # Each of these sets is tested on its own.
        self.trend = np.arange(1)
        self.eras = np.arange(1, self.count)

    def _era_dummies(self, runs: Runs) -> Array:
        return self._dummies.take(runs.part.periods, axis=1, mode="clip")

    def sums(self, runs: Runs, centred: Array) -> Array:
        """Return ``sum_t w_t v_t``, functions by entities, for v that add up to 0 over each run."""
        trend = np.arange(len(centred)) @ centred / np.maximum(runs.length, 1)
        return np.vstack([trend, self._era_dummies(runs) @ centred])

    def gram(self, runs: Runs, rows: Mask, weights: Array) -> Array:
        """Return each set's cross-products of the centred functions, weighting the entities."""
        length = np.maximum(runs.length, 1)
        gram = np.zeros((self.count, self.count))
        gram[0, 0] = weights @ np.where(length >= _SHORTEST, (length - 1 / length) / 12, 0)
        rows_in_era = self._era_dummies(runs) @ rows
        of_means = (rows_in_era * (weights / length)) @ rows_in_era.T
        gram[1:, 1:] = np.diag(rows_in_era @ weights) - of_means
        return gram

    def trend_range(self, coefs: Array) -> float:
        """Return how far the trend, with this coefficient, ranges over the sample."""
        return float(abs(coefs[0]) * (1 - 1 / self.longest))


@dataclass(frozen=True)
class Residuals:
    """The residuals of a dynamic model, on a sample in which each entity has one run."""

    partitions: Partitions
    patterns: Sequence[Pattern]
    within: Callable[[Partition], tuple[Runs, Array]]  # the variables, less their means by run
    weights: Array  # on those variables, for each response's residual
    lags: Codes  # the places of the responses' lags among them
    variances: Array  # of each response's error
    influence: Influence
    phi_index: Codes  # the places of Phi in it


class _Test:
    """The moments ``sum_t w_t e_at e_bt`` of each pair of responses a and b, from one pass."""

    def __init__(
        self, residuals: Residuals, functions: _Functions, cov_options: CovarianceOptions
    ) -> None:
        self._residuals = residuals
        self._functions = functions
        self.pairs = list(combinations_with_replacement(range(len(residuals.lags)), 2))
        sums = residuals.partitions.outer_and_sums(cov_options.clusters, self._terms)
        self._outer, self._totals, self._pooled, self._slopes, self._gram = sums
        self.cov_robust = self._outer[self._totals.size :, self._totals.size :]
        if cov_options.two_way is not None:
            self._outer = cov_options.outer(residuals.partitions, lambda part: self._terms(part)[0])

    def _terms(self, part: Partition) -> tuple[Any, ...]:
        """Return each entity's moments and influence function, and then four sums.

        Those are: by pair, the moments, and their covariance if all periods were alike; by
        residual and lag, the moments of their product; and the moments' slope in the variances.
        """
        functions = self._functions
        runs, within = self._residuals.within(part)
        rows = part.usable & (runs.length >= _SHORTEST)
        length = np.maximum(runs.length, 2)
        residuals = np.tensordot(self._residuals.weights, within, 1)
        lags = within[self._residuals.lags]

        def centred(values: Array) -> Array:
            return np.where(rows, values - values.sum(axis=0) / length, 0.0)

        products = [centred(residuals[a] * residuals[b]) for a, b in self.pairs]
        moments = np.array([functions.sums(runs, own) for own in products]) * runs.weights
        pooled = [
            functions.gram(runs, rows, runs.weights**2 * (own**2).sum(axis=0) / (length - 1))
            for own in products
        ]
        slopes = [
            [functions.sums(runs, centred(residual * lag)) @ runs.weights for lag in lags]
            for residual in residuals
        ]
        gram = functions.gram(runs, rows, runs.weights * (1 - 2 / length))
        influence = self._residuals.influence.of(part)
        by_entity = np.hstack([moments.reshape(-1, part.n_entities).T, influence])
        return by_entity, moments.sum(axis=2), np.array(pooled), np.array(slopes), gram

    def _covariance(self, pair: int) -> Array:
        """Return the covariance of a pair's moments.

        The residuals hold the error of Phi. That of the other coefficients has no mean effect.
        """
        a, b = self.pairs[pair]
        count = self._functions.count
        by_phi = np.zeros_like(self._slopes)
        by_phi[a] -= self._slopes[b]
        by_phi[b] -= self._slopes[a]
        jacobian = np.eye(count, len(self._outer), pair * count)
        phi_columns = self._totals.size + self._residuals.phi_index.ravel()
        jacobian[:, phi_columns] = by_phi.reshape(-1, count).T
        return jacobian @ self._outer @ jacobian.T

    def change(self, pair: int, tested: Array, level: float) -> float:
        """Return how far a pair's error covariance ranges along a set of the functions.

        It is a share of the average variance, and zero unless it is significant at ``level``.
        """
        square = np.ix_(tested, tested)
        total = self._totals[pair, tested]
        statistic, df = quadratic_form(total, self._covariance(pair)[square])
        if not df or special.chdtrc(df, statistic) >= level:
            return 0.0
        if df > 1:
            # Squares are skewed: an era that happens to lack large errors looks precisely small.
            # So the change must also stand out against a covariance that pools the eras.
            pooled, _ = quadratic_form(total, self._pooled[pair][square])
            if special.chdtrc(df, pooled) >= level:
                return 0.0
        coefs = inverse(self._gram[square]) @ total
        if tested is self._functions.trend:
            change = self._functions.trend_range(coefs)
        else:
            change = float(np.ptp(np.append(0, coefs)))
        a, b = self.pairs[pair]
        return change / float(np.sqrt(self._residuals.variances[[a, b]].prod()))


class VarianceCheck(NamedTuple):
    """The text of the warning, if any, and a by-product of the check's pass over the data."""

    problems: list[str]
    cov_robust: Array  # the cross-product of the fit's influence function, by cluster


def check_constant_variance(
    fit: LikelihoodFit, names: Sequence[str], cov_options: CovarianceOptions, remedy: str
) -> VarianceCheck:
    """Check a likelihood's maximum. ``remedy`` says what allows for a change."""
    if not fit.converged:
        return VarianceCheck([], fit.influence.outer(cov_options.clusters))
    components = fit.components
    m = components.m
    # The time-invariant regressors come last among the coefficients, and have no deviations.
    coefs = fit.mode.coefs[:, : len(components.within_gram) - m]
    weights = np.hstack([np.eye(m), -coefs])
    draws = sum(own.within.count for own in components.sums.strata)

    def within(part: Partition) -> tuple[Runs, Array]:
        data = components.sums.reader.read(part)
        return data.runs, data.within

    residuals = Residuals(
        partitions=components.sums.variables.partitions,
        patterns=components.patterns,
        within=within,
        weights=weights,
        lags=np.arange(m, 2 * m),
        variances=np.diag(weights @ components.within_gram @ weights.T) / draws,
        influence=fit.influence,
        phi_index=components.phi_index,
    )
    return check_residuals(residuals, names, cov_options, "The likelihood", remedy)


def check_residuals(
    residuals: Residuals,
    names: Sequence[str],
    cov_options: CovarianceOptions,
    estimator: str,
    remedy: str,
) -> VarianceCheck:
    """Warn of a change that is both significant and large, which biases the ``estimator``."""
    patterns = [pattern for pattern in residuals.patterns if pattern.length >= _SHORTEST]
    if not patterns:
        return VarianceCheck([], residuals.influence.outer(cov_options.clusters))
    functions = _Functions(patterns)
    test = _Test(residuals, functions, cov_options)
    sets = [tested for tested in (functions.trend, functions.eras) if len(tested)]
    level = LEVEL / (len(sets) * len(test.pairs))
    size, (a, b) = max(
        (test.change(number, tested, level), pair)
        for tested in sets
        for number, pair in enumerate(test.pairs)
    )
    if size <= SMALLEST_CHANGE:
        return VarianceCheck([], test.cov_robust)
    what = f"variance of {names[a]}" if a == b else f"covariance of {names[a]} and {names[b]}"
    message = (
        f"The error {what} changes over time, by about {size:.0%} of the average variance "
        f"(p < {LEVEL:g}). {estimator} takes it to be constant, so its estimates may be biased, "
        f"however many entities there are. {remedy} Serially correlated errors can look the same: "
        "check ar_test(2) after GMM."
    )
    warn(message)
    return VarianceCheck([message], test.cov_robust)
