"""The likelihood of a dynamic error-components model, split within and between entities.

With T periods, an entity's errors ``effect + u_t`` have T - 1 independent contrasts of covariance
Sigma, and a mean of covariance ``Delta + Sigma / T``, where Delta is the effect's covariance. The
transformed likelihood (Juodis 2018, Theorem 4.1) and the likelihood in levels both have this form.
They differ in the data of the between part, to which the second adds the initial observation.

The parameters are the rows of ``[Phi, B]``, the lower triangle of Sigma, each stratum's projection
coefficients, and last the lower triangle of each stratum's Delta.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynpanel._linalg import independent_columns, inverse
from dynpanel._typing import Array, Codes
from dynpanel.exceptions import IdentificationError
from dynpanel.qml import concentrated
from dynpanel.qml.gaussian import (
    Block,
    Jet,
    Likelihood,
    Linear,
    MatrixFunction,
    Maximum,
    Sample,
    symmetric_basis,
)
from dynpanel.qml.projection import Stratum


@dataclass(frozen=True)
class _BetweenCovariance:
    """``Delta + Sigma / T``, where Sigma is padded if Delta also covers the initial observation."""

    sigma: Linear
    effect: MatrixFunction
    periods: int

    def __call__(self, params: Array) -> Jet:
        sigma, effect = self.sigma(params), self.effect(params)
        m, value, slopes = len(sigma.value), effect.value.copy(), effect.slopes.copy()
        value[:m, :m] += sigma.value / self.periods
        slopes[: len(sigma.index), :m, :m] += sigma.slopes / self.periods
        return Jet(value, effect.index, slopes, effect.curvature)


class Components:
    """The likelihood's blocks, and the layout of its parameters.

    Parameters
    ----------
    within : ndarray
        Deviations from the entity means of the m responses, their lags and the time-varying
        regressors: variables by periods by entities.
    between : ndarray
        Variables by entities: the same variables' means, then any time-invariant regressors.
    m : int
        The number of responses.
    length : ndarray
        Each entity's number of periods.
    strata : sequence of Stratum
        The projections.
    initial : ndarray, optional
        The initial responses, m by entities. If given, the projections are their equations.
        If not, the projections are part of the equations for the entity means.
    """

    def __init__(
        self,
        within: Array,
        between: Array,
        m: int,
        length: Codes,
        strata: Sequence[Stratum],
        initial: Array | None = None,
    ) -> None:
        self.m, self.length, self.strata = m, length, strata
        self.n_coefs = m * (len(between) - m)
        self._size = m if initial is None else 2 * m
        self._within = Sample(within, np.arange(len(length)), np.maximum(length - 1, 0))
        data = between if initial is None else np.vstack([between, initial])
        self._between = [self._by_length(data, stratum) for stratum in strata]
        self._counts, self._grams = self._concentrate(len(between))

        basis = symmetric_basis(m)
        self.sigma = Linear(np.zeros((m, m)), self.n_coefs + np.arange(len(basis)), basis)
        ends = self.n_coefs + len(basis) + np.cumsum([0, *(m * len(s.basis) for s in strata)])
        self._residuals = [self._residual(len(within), m)] + [
            self._residual(len(between), self._size, np.arange(*ends[k : k + 2]))
            for k in range(len(strata))
        ]
        self._means = np.r_[: self.n_coefs, ends[0] : ends[-1]]
        self.n_shared = int(ends[-1])
        self.effects: Sequence[MatrixFunction] = [self._free_effect(k) for k in range(len(strata))]

    def _by_length(self, data: Array, stratum: Stratum) -> dict[int, Sample]:
        """Split a stratum's data by length of run."""
        stacked = np.vstack([data[:, stratum.entities], stratum.basis])
        length = self.length[stratum.entities]
        return {
            int(t): Sample(stacked[:, length == t], stratum.entities[length == t])
            for t in np.unique(length)
        }

    def _residual(self, width: int, rows: int, projection: Codes | None = None) -> Linear:
        """Return the map from a block's data to its residuals. The last m rows are projected."""
        m, per_row = self.m, self.n_coefs // self.m
        projection = np.arange(0) if projection is None else projection
        columns, known = len(projection) // m, width + rows - m
        offset = np.zeros((rows, known + columns))
        offset[:m, :m], offset[m:, width:known] = np.eye(m), np.eye(rows - m)
        equation, term = np.divmod(np.arange(m * (width - m)), width - m)
        index = np.append(equation * per_row + term, projection)
        row = np.append(equation, np.repeat(np.arange(rows - m, rows), columns))
        column = np.append(m + term, np.tile(known + np.arange(columns), m))
        slopes = np.zeros((len(index), *offset.shape))
        slopes[np.arange(len(index)), row, column] = -1
        return Linear(offset, index, slopes)

    def _free_effect(self, stratum: int) -> Linear:
        """Return an unrestricted Delta. Like any Delta, it lists Sigma's parameters first."""
        basis = symmetric_basis(self._size)
        own = self.n_shared + stratum * len(basis) + np.arange(len(basis))
        unmoved = np.zeros((len(self.sigma.index), *basis.shape[1:]))
        return Linear(0 * basis[0], np.append(self.sigma.index, own), np.vstack([unmoved, basis]))

    def _concentrate(self, width: int) -> tuple[Array, Array]:
        """Return the terms of the concentrated likelihood, with B estimated within entities."""
        m, gram = self.m, self._within.gram
        if not _independent(gram, 2 * m):
            raise IdentificationError(
                "Within entities, the response, its lag and the regressors are exactly collinear, "
                "so the likelihood has no maximum. Check that the response varies over time, that "
                "no regressor restates it, and that there are more rows than coefficients."
            )
        slopes = gram[: 2 * m, 2 * m :] @ inverse(gram[2 * m :, 2 * m :])
        counts, grams = [self._within.count], [_partial(gram, 2 * m)]
        for stratum, samples in zip(self.strata, self._between, strict=True):
            pooled = np.sum([sample.gram for sample in samples.values()], axis=0)
            net = np.delete(np.eye(len(pooled)), np.s_[2 * m : width], axis=0)
            net[: 2 * m, 2 * m : len(gram)] = -slopes
            pooled = net @ pooled @ net.T
            if not _independent(pooled, m + self._size):
                raise _saturated(stratum, m + self._size, list(samples))
            counts.append(len(stratum.entities))
            grams.append(_partial(pooled, 2 * m))
        return np.array(counts), np.array(grams)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The within block, and a between block for each length of run."""
        blocks = [Block(self._within, self._residuals[0], self.sigma)]
        for samples, residual, effect in zip(
            self._between, self._residuals[1:], self.effects, strict=True
        ):
            longest = _longest_supported(samples)
            for periods, sample in samples.items():
                covariance = _BetweenCovariance(self.sigma, effect, min(periods, longest))
                blocks.append(Block(sample, residual, covariance))
        # The mean has to be multiplied by the root of T to make the split orthonormal.
        jacobian = -self.m * np.log(self.length[self.length > 0]).sum() / 2
        return Likelihood(blocks, len(self.length), jacobian)

    @property
    def phi_index(self) -> Codes:
        """The positions of Phi among the parameters, as a matrix."""
        return np.arange(self.n_coefs).reshape(self.m, -1)[:, : self.m]

    @property
    def spread(self) -> Array:
        """The responses' root mean squares within entities."""
        return np.sqrt(self._within.gram.diagonal()[: self.m] / self._within.count)

    def effect(self, params: Array) -> tuple[Array, Array]:
        """Return Delta averaged over the entities, and the Jacobian of its lower triangle."""
        rows, columns = np.tril_indices(self._size)
        mean, jacobian = np.zeros((self._size, self._size)), np.zeros((len(rows), len(params)))
        for share, effect in zip(
            self._counts[1:] / self._counts[1:].sum(), self.effects, strict=True
        ):
            jet = effect(params)
            mean += share * jet.value
            jacobian[:, jet.index] += share * jet.slopes[:, rows, columns].T
        return mean, jacobian

    def candidates(self, exact: bool) -> list[Array]:
        """Return values of Phi from which to climb.

        The concentrated likelihood's maxima are enough if it is ``exact``. If it only approximates
        the likelihood, we also start from its terms' peaks, and from halfway between them.
        """
        found = list(concentrated.maxima(self._counts, self._grams))
        if exact:
            return found
        within, *between = concentrated.peaks(self._grams)
        return [*found, *between, (within + np.mean(between, axis=0)) / 2, within]

    def complete(self, phi: Array) -> Array:
        """Fill in the other parameters, given Phi, by least squares and the residuals' moments."""
        triangle = np.tril_indices(self._size)
        params = np.zeros(self.n_shared + len(self.strata) * len(triangle[0]))
        params[self.phi_index] = phi
        variances = self.spread**2
        params[self.sigma.index] = np.diag(variances)[np.tril_indices(self.m)]
        first_guess = np.diag(np.resize(variances, self._size))[triangle]
        params[self.n_shared :] = np.tile(first_guess, len(self.strata))
        free = np.setdiff1d(self._means, self.phi_index)
        for _ in range(self._size // self.m):
            slope = self.likelihood.derivatives(params)
            params[free] += inverse(slope.information[np.ix_(free, free)]) @ slope.score[free]
            self._update_variances(params)
        return params

    def _update_variances(self, params: Array) -> None:
        """Set Sigma and each Delta from the residuals, so that every covariance is positive."""
        m, blocks = self.m, iter(self.likelihood.blocks)
        sigma = next(blocks).moments(params) / self._within.count
        params[self.sigma.index] = sigma[np.tril_indices(m)]
        deltas = params[self.n_shared :].reshape(len(self.strata), -1)
        for out, samples, count in zip(deltas, self._between, self._counts[1:], strict=True):
            delta = np.sum([next(blocks).moments(params) for _ in samples], axis=0) / count
            delta[:m, :m] -= sigma / max(samples)
            out[:] = delta[np.tril_indices(self._size)]

    def conditional(self, phi: Array) -> Maximum:
        """Maximise over everything but Phi."""
        start = self.complete(phi)
        return self.likelihood.maximize(start, np.setdiff1d(np.arange(len(start)), self.phi_index))


def _longest_supported(samples: dict[int, Sample]) -> int:
    """Return the largest T that a stratum's covariances ``Delta + Sigma / T`` may use.

    A negative Delta makes the longest runs' covariance singular first. If they are so few that
    the projection can fit them exactly, the likelihood is unbounded there. So they take the
    covariance of the next length down, until together they outnumber the variables.
    """
    entities = 0
    for periods in sorted(samples, reverse=True):
        entities += len(samples[periods].entities)
        if entities > len(samples[periods].data):
            break
    return periods


def _independent(gram: Array, leading: int) -> bool:
    """Tell whether the leading variables are linearly independent, given the rest."""
    order = np.roll(np.arange(len(gram)), -leading)
    keep = independent_columns(gram[np.ix_(order, order)])
    return int((order[keep] < leading).sum()) == leading


def _partial(gram: Array, leading: int) -> Array:
    """Return the leading variables' cross-products, with the rest partialled out."""
    cross = gram[:leading, leading:]
    return gram[:leading, :leading] - cross @ inverse(gram[leading:, leading:]) @ cross.T


def _saturated(stratum: Stratum, spare: int, lengths: list[int]) -> IdentificationError:
    """Explain why the between part of the likelihood is unbounded."""
    columns, entities = stratum.basis.shape
    if entities < columns + spare:
        return IdentificationError(
            f"The {entities} entities are too few for the projection of the first period, which "
            f"needs at least {spare} more entities than it has columns. Narrow it with "
            "projection='mean' or a list of terms, or use a GMM estimator."
        )
    return IdentificationError(
        f"Among the {entities} entities with {' or '.join(map(str, lengths))} usable periods, the "
        "first period's projection fits the response exactly, so the likelihood has no maximum. "
        "This happens when they all start from the same value, or when a regressor restates the "
        "response. Leave out that period or that regressor, or use a GMM estimator."
    )
