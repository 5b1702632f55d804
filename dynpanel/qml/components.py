"""The likelihood of a dynamic error-components model, split within and between entities.

With T periods, an entity's errors ``effect + u_t`` have T - 1 independent contrasts of covariance
Sigma, and a mean of covariance ``Delta + Sigma / T``, where Delta is the effect's covariance. The
transformed likelihood has this form (Juodis 2018, Theorem 4.1), and so has the likelihood in
levels, given the initial observation.

Each stratum has its own Sigma. A common one would bias Phi wherever short runs are noisier than
long ones, since the within estimator's bias, which the between part undoes, depends on T.

The parameters are the rows of ``[Phi, B]``, and then by stratum: the lower triangles of Sigma, the
projections' coefficients, and the lower triangles of Delta.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from dynpanel._linalg import independent_columns, inverse
from dynpanel._options import listing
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
    lower_triangle,
    symmetric_basis,
)
from dynpanel.qml.projection import Stratum


@dataclass(frozen=True)
class _BetweenCovariance:
    """``Delta + Sigma / T``."""

    sigma: Linear
    effect: MatrixFunction
    periods: int

    def __call__(self, params: Array) -> Jet:
        sigma, effect = self.sigma(params), self.effect(params)
        slopes = effect.slopes.copy()
        slopes[: len(sigma.index)] += sigma.slopes / self.periods
        return effect._replace(value=effect.value + sigma.value / self.periods, slopes=slopes)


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
        The projections, which are part of the equations for the entity means.
    """

    def __init__(
        self, within: Array, between: Array, m: int, length: Codes, strata: Sequence[Stratum]
    ) -> None:
        self.m, self.length, self.strata = m, length, strata
        self.n_coefs = m * (len(between) - m)
        self._within = [self._deviations(within, stratum.entities) for stratum in strata]
        self._between = [self._by_length(between, stratum) for stratum in strata]
        self._pooled = [np.sum([s.gram for s in group.values()], axis=0) for group in self._between]
        self._sizes = np.array([len(stratum.entities) for stratum in strata])
        self._counts = np.append([sample.count for sample in self._within], self._sizes)
        self._total = np.sum([sample.gram for sample in self._within], axis=0)
        self._slopes, self._grams = self._concentrate(len(between))

        basis = symmetric_basis(m)
        triangles = np.arange(len(strata) * len(basis)).reshape(len(strata), -1)
        self.sigmas = [Linear(0 * basis[0], own, basis) for own in self.n_coefs + triangles]
        ends = self.n_coefs + triangles.size + np.cumsum([0, *(m * len(s.basis) for s in strata)])
        self._projections = [np.arange(*pair) for pair in pairwise(ends)]
        self._residuals: list[MatrixFunction] = [
            self._residual(len(between), own) for own in self._projections
        ]
        self.n_shared = int(ends[-1])
        self._deltas = self.n_shared + triangles
        # Any Delta lists its Sigma's parameters first.
        self.effects: Sequence[MatrixFunction] = [
            Linear(0 * basis[0], np.append(sigma.index, own), np.vstack([0 * basis, basis]))
            for sigma, own in zip(self.sigmas, self._deltas, strict=True)
        ]

    def _deviations(self, data: Array, entities: Codes) -> Sample:
        """Return a stratum's part of the within data. A lone stratum needs no copy."""
        if len(self.strata) == 1:
            return Sample(data, np.arange(len(self.length)), np.maximum(self.length - 1, 0))
        return Sample(data.take(entities, axis=2), entities, self.length[entities] - 1)

    def _by_length(self, data: Array, stratum: Stratum) -> dict[int, Sample]:
        """Split a stratum's data by length of run."""
        stacked = np.vstack([data[:, stratum.entities], stratum.basis])
        length = self.length[stratum.entities]
        return {
            int(t): Sample(stacked[:, length == t], stratum.entities[length == t])
            for t in np.unique(length)
        }

    def _residual(self, width: int, projection: Codes) -> Linear:
        """Return ``[I, -Phi, -B, -G]``, for data with ``width`` variables before the projection."""
        m = self.m
        coefs = np.arange(self.n_coefs).reshape(m, -1)[:, : width - m]
        index = np.hstack([coefs, projection.reshape(m, -1)])
        row, column = np.indices(index.shape).reshape(2, -1)
        slopes = np.zeros((index.size, m, m + index.shape[1]))
        slopes[np.arange(index.size), row, m + column] = -1
        return Linear(np.eye(*slopes.shape[1:]), index.ravel(), slopes)

    def _concentrate(self, width: int) -> tuple[Array, Array]:
        """Regress the responses and their lags on the regressors, within entities.

        Returns the slopes, and the residuals' products: within, then between, for each stratum.
        """
        lead = 2 * self.m
        slopes, within, between = _slopes(self._total, lead), [], []
        net = np.hstack([np.eye(lead), -slopes])
        for k, (sample, pooled) in enumerate(zip(self._within, self._pooled, strict=True)):
            if not _independent(sample.gram, lead):
                raise _collinear(self.strata[k], list(self._between[k]))
            rows = np.delete(np.eye(len(pooled)), np.s_[lead:width], axis=0)
            rows[:lead, : net.shape[1]] = net
            if not _independent(gram := rows @ pooled @ rows.T, lead):
                raise saturated(self.strata[k], lead, list(self._between[k]))
            within.append(net @ sample.gram @ net.T)
            between.append(gram[:lead, :lead] - _slopes(gram, lead) @ gram[lead:, :lead])
        return slopes, np.array(within + between)

    def _blocks(self) -> list[Block]:
        """Return a within block for each stratum, then a between block for each length of run."""
        within = self._residual(len(self._total), np.arange(0))
        blocks = [Block(self._within[k], within, sigma) for k, sigma in enumerate(self.sigmas)]
        for k, samples in enumerate(self._between):
            longest = _longest_supported(samples)
            for t, sample in samples.items():
                covariance = _BetweenCovariance(self.sigmas[k], self.effects[k], min(t, longest))
                blocks.append(Block(sample, self._residuals[k], covariance))
        return blocks

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of the blocks."""
        # The mean has to be multiplied by the root of T to make the split orthonormal.
        jacobian = -self.m * np.log(self.length[self.length > 0]).sum() / 2
        return Likelihood(self._blocks(), len(self.length), jacobian)

    @property
    def phi_index(self) -> Codes:
        """The positions of Phi among the parameters, as a matrix."""
        return np.arange(self.n_coefs).reshape(self.m, -1)[:, : self.m]

    @property
    def spread(self) -> Array:
        """The responses' root mean squares within entities."""
        return np.sqrt(self._total.diagonal()[: self.m] / (self.length.sum() - self._sizes.sum()))

    def sigma(self, params: Array) -> tuple[Array, Array]:
        """Return Sigma averaged over the entities, and the Jacobian of its lower triangle."""
        return self._average([sigma(params) for sigma in self.sigmas], len(params))

    def effect(self, params: Array) -> tuple[Array, Array]:
        """Return Delta averaged over the entities, and the Jacobian of its lower triangle."""
        return self._average(self._effect_jets(params), len(params))

    def _average(self, jets: Sequence[Jet], n_params: int) -> tuple[Array, Array]:
        rows, columns = lower_triangle(len(jets[0].value))
        mean, jacobian = 0 * jets[0].value, np.zeros((len(rows), n_params))
        for share, jet in zip(self._sizes / self._sizes.sum(), jets, strict=True):
            mean += share * jet.value
            jacobian[:, jet.index] += share * jet.slopes[:, rows, columns].T
        return mean, jacobian

    def _effect_jets(self, params: Array) -> list[Jet]:
        """Return each stratum's Delta as it is reported."""
        return [effect(params) for effect in self.effects]

    def candidates(self, exact: bool) -> list[Array]:
        """Return values of Phi from which to climb.

        The concentrated likelihood's maxima are enough if it is ``exact``. If it only approximates
        the likelihood, we also start from the between and the within estimate. One lag coefficient
        climbs from these to its outermost maxima; a matrix of them starts from halfway too.
        """
        found = list(concentrated.maxima(self._counts, self._grams))
        if exact:
            return found
        within, between = concentrated.peaks(concentrated.halves(self._grams))
        return [*found, between, *[(within + between) / 2] * (self.m > 1), within]

    def complete(self, phi: Array) -> Array:
        """Fill in the other parameters, given Phi, by least squares and the residuals' moments.

        Where the concentrated likelihood is exact, they are the best for this Phi.
        """
        params = self._regress(phi)
        self._fill_variances(params)
        return params

    def _regress(self, phi: Array) -> Array:
        """Estimate B within entities, and then the projections. The rest is left at zero."""
        m, params = self.m, np.zeros(self._deltas[-1, -1] + 1)
        coefs = params[: self.n_coefs].reshape(m, -1)
        coefs[:, : m + self._slopes.shape[1]] = np.hstack(
            [phi, self._slopes[:m] - phi @ self._slopes[m:]]
        )
        net, width = np.hstack([np.eye(m), -coefs]), m + coefs.shape[1]
        for own, gram in zip(self._projections, self._pooled, strict=True):
            params[own] = (net @ gram[:width, width:] / gram.diagonal()[width:]).ravel()
        return params

    def _fill_variances(self, params: Array) -> None:
        """Set Sigma and each Delta from the residuals, so that every covariance is positive."""
        triangle = lower_triangle(self.m)
        for k, samples in enumerate(self._between):
            sigma = self.likelihood.blocks[k].moments(params) / self._counts[k]
            net = self._residuals[k](params).value
            total = net @ self._pooled[k] @ net.T / self._sizes[k]
            params[self.sigmas[k].index] = sigma[triangle]
            params[self._deltas[k]] = (total - sigma / _longest_supported(samples))[triangle]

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
    order = np.append(np.arange(leading, len(gram)), np.arange(leading))
    keep = independent_columns(gram[order[:, None], order])
    return int((order[keep] < leading).sum()) == leading


def _slopes(gram: Array, leading: int) -> Array:
    """Regress the leading variables on the rest."""
    return gram[:leading, leading:] @ inverse(gram[leading:, leading:])


def _among(stratum: Stratum, lengths: list[int]) -> str:
    return (
        f"Among the {len(stratum.entities)} entities with {listing(lengths, 'or')} usable periods"
    )


def _collinear(stratum: Stratum, lengths: list[int]) -> IdentificationError:
    """Explain why the within part of the likelihood is unbounded."""
    return IdentificationError(
        f"{_among(stratum, lengths)}, the changes in the response, its lag and the regressors are "
        "exactly collinear, so the likelihood has no maximum. Check that the response varies over "
        "time, that no regressor restates it, and that there are more rows than coefficients."
    )


def saturated(stratum: Stratum, spare: int, lengths: list[int]) -> IdentificationError:
    """Explain why the between part of the likelihood is unbounded."""
    columns, entities = stratum.basis.shape
    if entities < columns + spare:
        return IdentificationError(
            f"The {entities} entities are too few for the projection of the first period, which "
            f"needs at least {spare} more entities than it has columns. Narrow it with "
            "projection='mean' or a list of terms, or use a GMM estimator."
        )
    return IdentificationError(
        f"{_among(stratum, lengths)}, the first period's projection fits the response exactly, so "
        "the likelihood has no maximum. This happens when they all start from the same value, or "
        "when a regressor restates the response. Leave out that period or that regressor, or use a "
        "GMM estimator."
    )
