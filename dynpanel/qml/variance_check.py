"""Warn if the error variance plainly changes over time, which biases the likelihoods.

Let ``e`` be a residual less its mean over the entity's run of T periods, and ``w`` a function of
time less its mean over that run. Then ``E sum_t w_t e_t^2 = (1 - 2/T) sum_t w_t sigma_t^2``. That
is zero under a constant variance, whatever the distribution of the errors and each entity's own
variance. With several responses, the same holds for the product of two residuals.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from dynpanel._linalg import inverse, quadratic_form
from dynpanel._typing import Array, Codes
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.estimate import Estimate
from dynpanel.core.influence import Influence
from dynpanel.core.spec_tests import VARIANCE_LEVEL, changing_variance
from dynpanel.core.within import Demeaned
from dynpanel.findings import Finding
from dynpanel.panel.design.design import Design
from dynpanel.panel.partitions import Partition
from dynpanel.panel.transforms import clear
from dynpanel.qml.runs import RunPattern, rows_by_period
from dynpanel.qml.search import LikelihoodFit
from dynpanel.qml.variables import first_lags

SMALLEST_CHANGE = 0.15  # highest less lowest variance, as a share of their average
MOST_ERAS = 10
NO_SHOCK = 1e-20  # a share of a response's sum of squares that is no shock, but an exact fit
_SHORTEST = 3  # periods of a run that can show a change: two deviations have equal squares


class _TimeFunctions:
    """The functions w: a trend ``t / T`` within each run, then dummies for eras of the calendar.

    An era is one period, unless there are many, or the period has few of the rows.
    """

    def __init__(self, patterns: Sequence[RunPattern]) -> None:
        self._longest = max(pattern.length for pattern in patterns)
        rows = rows_by_period(patterns)
        midpoints = (rows.cumsum() - rows / 2) / rows.sum()
        era = np.minimum(MOST_ERAS * midpoints, MOST_ERAS - 1).astype(int)
        self._dummies = (np.unique(era[rows > 0])[1:, None] == era).astype(float)
        self.count = 1 + len(self._dummies)
        # Each of these sets is tested on its own.
        self.trend = np.arange(1)
        self.eras = np.arange(1, self.count)
        # The moments' derivative in the variance's coefficients on the functions.
        self._jacobian = np.zeros((self.count, self.count))
        for pattern in patterns:
            trend = np.arange(pattern.length) / pattern.length
            w = np.vstack([trend, self._dummies[:, pattern.periods]])
            w -= w.mean(axis=1, keepdims=True)
            self._jacobian += pattern.weight * (1 - 2 / pattern.length) * w @ w.T

    def _era_dummies(self, part: Partition) -> Array:
        return self._dummies.take(part.periods, axis=1, mode="clip")

    def sums(self, part: Partition, centred: Array) -> Array:
        """Return ``sum_t w_t v_t``, with functions in place of periods, for what `_centre` gave."""
        periods = np.arange(len(part.usable))
        sums = np.vstack([periods, self._era_dummies(part)]) @ centred
        sums[..., 0, :] /= np.maximum(part.counts, 1)
        return sums

    def era_gram(self, part: Partition, weights: Array) -> Array:
        """Return the cross-products of the centred era dummies, weighting the entities."""
        rows_in_era = self._era_dummies(part) @ part.usable
        of_means = (rows_in_era * (weights / np.maximum(part.counts, 1))) @ rows_in_era.T
        return np.diag(rows_in_era @ weights) - of_means

    def ranges(self, tested: Codes, totals: Array) -> Array:
        """Return how far each fit on a set of the functions ranges, given rows of moments."""
        coefs = totals[:, tested] @ inverse(self._jacobian[tested[:, None], tested])
        if tested is self.trend:
            return np.abs(coefs[:, 0]) * (1 - 1 / self._longest)
        return coefs.max(axis=1, initial=0) - coefs.min(axis=1, initial=0)  # the first era has 0


def _centre(products: Array, part: Partition) -> Array:
    """Subtract each run's mean, in place. A run that is too short to show a change has zeros."""
    products -= products.sum(axis=-2, keepdims=True) / np.maximum(part.counts, 1)
    clear(products, part.usable & (part.counts >= _SHORTEST))
    return products


class _ChangeTest:
    """The moments ``sum_t w_t e_at e_bt`` of each pair of responses a and b.

    One pass gives the size of any change. Only a large one takes a second, for its significance.
    """

    def __init__(
        self,
        design: Design,
        fit: LikelihoodFit | Estimate,
        functions: _TimeFunctions,
        cov_options: CovarianceOptions,
    ) -> None:
        self._design = design
        self._influence = fit.influence
        self._n_coefs = len(design.responses) * len(design.columns)
        self._to_residuals = design.residual_weights(fit.params[: self._n_coefs])
        self._functions = functions
        self._cov_options = cov_options
        self.pairs = list(combinations_with_replacement(range(len(design.responses)), 2))
        self._totals, ee, yy, df = design.partitions.sum(self._first_terms)
        self._variances = np.where(ee >= NO_SHOCK * yy, ee / df, 0)

    def _read(self, part: Partition) -> tuple[Demeaned, Array, Array]:
        """Return the variables, the residuals, and each pair's centred product."""
        data = Demeaned.of_design(part, self._design)
        residuals = data.combined(self._to_residuals)
        products = np.array([residuals[a] * residuals[b] for a, b in self.pairs])
        return data, residuals, _centre(products, part)

    def _first_terms(self, part: Partition) -> tuple[Array, Array, Array, float]:
        """Return the moments, the squares of the residuals and of the responses, and their df."""
        data, residuals, products = self._read(part)
        weights = part.weighted(np.ones(part.n_entities))
        responses = data.deviations[: len(residuals)]
        ee, yy = (np.einsum("atn,atn->an", v, v) @ weights for v in (residuals, responses))
        df = np.maximum(part.counts - 1, 0) @ weights
        return self._functions.sums(part, products) @ weights, ee, yy, df

    def _covariance_terms(self, part: Partition) -> tuple[Array, Array, Array]:
        """Return each entity's moments and influence on Phi, and two sums.

        The first is, by pair, the covariance of the eras' moments if all periods were alike. The
        second is, by residual and lag, the moments of their product.
        """
        functions = self._functions
        data, residuals, products = self._read(part)
        moments = part.weighted(functions.sums(part, products)).reshape(-1, part.n_entities)
        variances = np.square(products).sum(axis=1) / np.maximum(part.counts - 1, 1)
        pooled = [functions.era_gram(part, variance) for variance in part.weighted(variances, 2)]
        m = len(residuals)
        columns = first_lags(self._design)
        lags = data.combined(np.eye(data.means.shape[1])[m:][columns])
        with_lags = functions.sums(part, _centre(residuals[:, None] * lags, part))
        assert isinstance(self._influence, Influence)
        on_coefs = self._influence.of(part).T[: self._n_coefs]
        on_phi = on_coefs.reshape(m, -1, part.n_entities)[:, columns]
        return np.vstack([moments, *on_phi]).T, np.array(pooled), part.weighted(with_lags).sum(-1)

    @cached_property
    def _covariance_sums(self) -> tuple[Array, Array, Array]:
        partitions = self._design.partitions
        options = self._cov_options
        outer, pooled, lag_moments = partitions.outer_and_sums(
            options.clusters, self._covariance_terms
        )
        if options.two_way is not None:
            outer = options.outer(partitions, lambda part: self._covariance_terms(part)[0])
        return outer, pooled, lag_moments

    def _covariances(self, pair: int) -> tuple[Array, Array]:
        """Return the covariance of a pair's moments, and that which pools the eras.

        The residuals hold the error of Phi. That of the other coefficients has no mean effect.
        """
        a, b = self.pairs[pair]
        count = self._functions.count
        outer, pooled, lag_moments = self._covariance_sums
        by_phi = np.zeros_like(lag_moments)
        by_phi[a] -= lag_moments[b]
        by_phi[b] -= lag_moments[a]
        by_moments = np.eye(count, self._totals.size, pair * count)
        jacobian = np.hstack([by_moments, by_phi.reshape(-1, count).T])
        return jacobian @ outer @ jacobian.T, pooled[pair]

    def large_changes(self, tested: Codes) -> list[tuple[float, int]]:
        """Return the pairs whose error covariance ranges far along a set of the functions.

        Each comes after that range, as a share of the average variance.
        """
        ranges = self._functions.ranges(tested, self._totals)
        changes = []
        for pair, (a, b) in enumerate(self.pairs):
            variance = np.sqrt(self._variances[a] * self._variances[b])
            if variance and ranges[pair] > SMALLEST_CHANGE * variance:
                changes.append((float(ranges[pair] / variance), pair))
        return changes

    def is_significant(self, pair: int, tested: Codes, level: float) -> bool:
        """Test a pair's moments on a set of the functions."""
        total = self._totals[pair, tested]
        robust_cov, pooled_cov = self._covariances(pair)
        statistic, df = quadratic_form(total, robust_cov[tested[:, None], tested])
        if not df or special.chdtrc(df, statistic) >= level:
            return False
        if df == 1:
            return True
        # Squares are skewed: an era that happens to lack large errors looks precisely small.
        # So the change must also stand out against a covariance that pools the eras.
        pooled, _ = quadratic_form(total, pooled_cov)
        return bool(special.chdtrc(df, pooled) < level)


def check_constant_variance(
    design: Design,
    patterns: Sequence[RunPattern],
    fit: LikelihoodFit | Estimate,
    cov_options: CovarianceOptions,
    remedy: str,
    estimator: str = "the likelihood",
) -> list[Finding]:
    """Warn of a change that is both significant and large.

    Each entity must have one run, and the fit's ``params`` must begin with the coefficients.
    """
    patterns = [pattern for pattern in patterns if pattern.length >= _SHORTEST]
    if not patterns or not fit.converged:
        return []
    functions = _TimeFunctions(patterns)
    test = _ChangeTest(design, fit, functions, cov_options)
    sets = [tested for tested in (functions.trend, functions.eras) if len(tested)]
    level = VARIANCE_LEVEL / (len(sets) * len(test.pairs))
    changes = [
        (size, pair)
        for tested in sets
        for size, pair in test.large_changes(tested)
        if test.is_significant(pair, tested, level)
    ]
    if not changes:
        return []
    size, pair = max(changes)
    a, b = test.pairs[pair]
    names = [column.name for column in design.responses]
    what = f"variance of {names[a]}" if a == b else f"covariance of {names[a]} and {names[b]}"
    evidence = f"It changes by about {size:.0%} of the average variance"
    return [changing_variance(what, estimator, evidence, remedy)]
