"""Either likelihood of one response, with an error variance for each period.

The residuals ``e_t = effect + u_t`` are those of the likelihood with one variance. Over a run their
covariance is now

    Omega = delta 11' + diag(sigma_t^2),

as in Kruiniger (2013) and Alvarez and Arellano (2022). It no longer splits within and between
entities, so the runs that cover the same periods form one block of T residuals.

The parameters are those of the likelihood with one variance, and then by stratum: how far the
variance of each later period lies above that of the first.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynpanel._typing import Array, Codes
from dynpanel.core.gaussian import (
    CrossProducts,
    GaussianBlock,
    Likelihood,
    Linear,
    MatrixDerivatives,
    MatrixFunction,
)
from dynpanel.panel.partitions import Partition
from dynpanel.qml.components import ComponentsLikelihood, Observations, Reported
from dynpanel.qml.levels import LevelsLikelihood
from dynpanel.qml.runs import RunPattern, Stratum, rows_by_period
from dynpanel.qml.sums import PanelSums, RunData, weighted_gram

# A variance rests on at least so many rows. With fewer, the likelihood is apt to have no maximum.
LEAST_ROWS = 10
_STEPS_TO_START = 40


class _Variances:
    """A stratum's error variances. Periods with too few rows share that of their neighbours.

    ``index`` holds the positions of the first variance, and of how far the others lie above it.
    """

    def __init__(self, stratum: Stratum, first: int, next_free: int) -> None:
        rows = rows_by_period(stratum.patterns)
        self._era = _eras(rows)
        self.index = np.append(first, next_free + np.arange(self._era.max()))
        self.are_shared = len(self.index) < np.count_nonzero(rows)

    def derivatives(self, pattern: RunPattern) -> Array:
        """Return the derivatives of a run's variances, parameters by periods."""
        moves = np.arange(len(self.index))[:, None] == self._era[pattern.periods]
        moves[0] = True
        return moves.astype(float)


def _eras(rows: Codes) -> Codes:
    """Number the periods, joining them in turn until they have the rows for a variance."""
    enough = min(LEAST_ROWS, rows.max())
    era = np.zeros_like(rows)
    completed = 0
    waiting = 0
    for period, count in enumerate(rows):
        era[period] = completed
        waiting += count
        if waiting >= enough:
            completed += 1
            waiting = 0
    return np.minimum(era, completed - 1)


@dataclass(frozen=True)
class _RunResiduals:
    """A run's T residuals: each one's deviation from their mean, plus that mean."""

    deviations: Linear  # of the run's data
    mean: MatrixFunction  # of the between vector, with the parameters of ``deviations`` first
    to_between: Array  # turns the run's data into the between vector

    def __call__(self, params: Array) -> MatrixDerivatives:
        deviations = self.deviations(params)
        mean = self.mean(params)
        n_periods = len(deviations.value)
        of_mean = mean.derivatives[:, 0] @ self.to_between
        derivatives = of_mean[:, None].repeat(n_periods, axis=1)
        derivatives[: len(deviations.index)] += deviations.derivatives
        value = deviations.value + mean.value @ self.to_between
        mean_curvature = mean.curvature
        if mean_curvature is None:
            return MatrixDerivatives(value, mean.index, derivatives)

        def curvature(weight: Array) -> Array:
            return mean_curvature(weight.sum(axis=0, keepdims=True) @ self.to_between.T)

        return MatrixDerivatives(value, mean.index, derivatives, curvature)


class PeriodVariancesLikelihood(ComponentsLikelihood):
    """The transformed likelihood, with a block for each pattern of run.

    A run's data vector holds its variables' deviations in each period, its between vector, and a 1.
    The time dummies are left out of both: within a pattern they are multiples of the 1.

    Attributes
    ----------
    periods : ndarray
        The periods of the calendar that have a variance.
    """

    by_start = True

    def __init__(self, sums: PanelSums) -> None:
        super().__init__(sums)
        self.periods: Codes = np.flatnonzero(rows_by_period(sums.patterns))
        self._patterns = [(k, p) for k, stratum in enumerate(sums.strata) for p in stratum.patterns]
        self._dummies = np.array(self.variables.time_effects, dtype=np.intp)
        self._variances = []
        for stratum, sigma in zip(sums.strata, self.sigmas, strict=True):
            self._variances.append(_Variances(stratum, sigma.index[0], self.n_params))
            self.n_params += len(self._variances[-1].index) - 1

    @property
    def shares_variances(self) -> bool:
        """Whether some period has too few rows for a variance of its own."""
        return any(variances.are_shared for variances in self._variances)

    # ----- The data

    def _vectors(self, runs: RunData, between: Array) -> Array:
        """Return the runs' data vectors."""
        n_entities = len(runs.entities)
        deviations = np.delete(runs.within, self._dummies, axis=0).reshape(-1, n_entities)
        means = np.delete(between, self._dummies, axis=0)
        return np.vstack([deviations, means, np.ones(n_entities)])

    def _terms(self, part: Partition) -> dict[tuple[int, int], tuple[Array, Array, Array]]:
        """Return each pattern's cross-products, and its sums of the dummies within and between."""
        terms = {}
        for runs in self.sums.read(part, by_start=True):
            between = self.sums.strata[runs.stratum].between_vectors(runs)
            vectors = self._vectors(runs, between)
            weights = np.ones(len(runs.entities)) if runs.weights is None else runs.weights
            dummies = runs.within[self._dummies] @ weights, between[self._dummies] @ weights
            terms[runs.length, runs.start] = weighted_gram(vectors, runs.weights), *dummies
        return terms

    # ----- The likelihood

    @cached_property
    def _blocks(self) -> dict[tuple[int, int], GaussianBlock]:
        """By length and start of run."""
        sums = self.sums.partitions.sum(self._terms)
        blocks = {}
        for k, pattern in self._patterns:
            gram, within, between = sums[pattern.length, pattern.start]
            blocks[pattern.length, pattern.start] = GaussianBlock(
                CrossProducts(gram, pattern.weight),
                self._run_residuals(k, within / pattern.weight, between / pattern.weight),
                self._covariance(k, pattern),
            )
        return blocks

    def _run_residuals(
        self, k: int, dummies_within: Array, dummies_between: Array
    ) -> _RunResiduals:
        """Return the residuals of a pattern in stratum k, given the values of its time dummies."""
        n_periods = dummies_within.shape[1]
        varying = np.delete(np.arange(len(self.within_gram)), self._dummies)
        n_between = len(self.sums.strata[k].transform)
        others = np.delete(np.arange(n_between), self._dummies)
        n_deviations = len(varying) * n_periods
        unit = np.eye(n_deviations + len(others) + 1)

        to_within = np.zeros((len(self.within_gram), n_periods, len(unit)))
        to_within[varying] = unit[:n_deviations].reshape(len(varying), n_periods, -1)
        to_within[self._dummies, :, -1] = dummies_within
        to_between = np.zeros((n_between, len(unit)))
        to_between[others] = unit[n_deviations:-1]
        to_between[self._dummies, -1] = dummies_between

        # The response comes first, and each other variable has a coefficient.
        deviations = Linear(to_within[0], np.arange(len(to_within) - 1), -to_within[1:])
        return _RunResiduals(deviations, self.between_residuals[k], to_between)

    def _covariance(self, k: int, pattern: RunPattern) -> Linear:
        """Return ``delta 11' + diag(sigma_t^2)``, for a pattern in stratum k.

        As with one variance, the mean of a few long runs takes the variance of a shorter run's.
        """
        n_periods = pattern.length
        variances = self._variances[k].derivatives(pattern)
        supported = min(n_periods, self.sums.strata[k].longest_supported)
        added = variances.mean(axis=1) * (1 / supported - 1 / n_periods)
        by_variances = variances[:, :, None] * np.eye(n_periods) + added[:, None, None]
        by_delta = np.ones((1, n_periods, n_periods))
        index = np.append(self._variances[k].index, self.deltas[k])
        return Linear(np.zeros((n_periods, n_periods)), index, np.vstack([by_variances, by_delta]))

    @cached_property
    def gaussian(self) -> Likelihood:
        return Likelihood([*self._blocks.values(), *self.initial_blocks])

    def _given_initial(self, runs: RunData, between: Array) -> list[Observations]:
        return [Observations(self._blocks[runs.length, runs.start], self._vectors(runs, between))]

    def starts(self) -> Iterable[Array]:
        """Take the lag coefficients that serve with one variance, and fit all else to each.

        An ascent from equal variances could skip the nearest maximum. Where all else has none, as
        is common beyond a unit root with gaps, that lag coefficient is given up if another is left.
        """
        candidates = self.candidates(exact=False)
        ends = [self.conditional(phi, _STEPS_TO_START) for phi in candidates]
        return [end.params for end in ends if end.converged] or map(self.complete, candidates)

    # ----- What is reported

    def sigma(self, params: Array) -> Reported:
        """Return the mean of a run's variances, averaged over the entities."""
        jacobian = np.zeros((1, self.n_params))
        for k, pattern in self._patterns:
            variances = self._variances[k]
            jacobian[0, variances.index] += (
                variances.derivatives(pattern).mean(axis=1) * pattern.weight
            )
        jacobian /= self.weight
        return Reported((jacobian @ params)[:, None], jacobian)

    def further_variances(self, params: Array) -> Reported:
        """Return the variance in a run's first period, and in each of `periods`.

        Each is averaged over the entities that have it.
        """
        jacobian = np.zeros((1 + len(self.periods), self.n_params))
        weights = np.zeros(len(jacobian))
        for k, pattern in self._patterns:
            variances = self._variances[k]
            rows = np.append(0, 1 + np.searchsorted(self.periods, pattern.periods))
            by_period = variances.derivatives(pattern).T
            with_first = np.vstack([by_period[0], by_period])
            jacobian[rows[:, None], variances.index] += pattern.weight * with_first
            weights[rows] += pattern.weight
        jacobian /= weights[:, None]
        return Reported(jacobian @ params, jacobian)


class LevelsPeriodVariancesLikelihood(PeriodVariancesLikelihood, LevelsLikelihood):
    """The same change to the likelihood in levels."""
