"""The likelihood of a dynamic error-components model, split within and between entities.

With T periods, an entity's errors ``effect + u_t`` have T - 1 independent contrasts of covariance
Sigma, and a mean of covariance ``Delta + Sigma / T``, where Delta is the effect's covariance. The
transformed likelihood has this form (Juodis 2018, Theorem 4.1), and so has the likelihood in
levels, given the initial observation.

The transformed likelihood differences ``y_t = Phi y_t-1 + B x_t + alpha + u_t``, and projects the
first difference: ``Dy_1 = B Dx_1 + G z + v``, with ``Var v = Psi``. Adding up the differences gives

    y_t - y_0 = Phi (y_t-1 - y_0) + B (x_t - x_0) + G z + (v - u_1) + u_t,

whose effect has covariance ``Delta = Psi - Sigma``, and Juodis's ``Theta = Sigma + T Delta``. With
one response it is the estimator of Hsiao, Pesaran and Tahmiscioglu (2002).

Each stratum has its own Sigma. A common one would bias Phi wherever short runs are noisier than
long ones, since the within estimator's bias, which the between part undoes, depends on T.

The parameters are the rows of ``[Phi, B]``, and then by stratum: the lower triangles of Sigma, the
projections' coefficients, and the lower triangles of Delta.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dynpanel._linalg import independent_columns, inverse, lower_triangle, symmetric_basis
from dynpanel._typing import Array, Codes
from dynpanel.core.gaussian import (
    GaussianBlock,
    Likelihood,
    Linear,
    MatrixDerivatives,
    MatrixFunction,
)
from dynpanel.core.search import MOST_STEPS, Maximum, maximize
from dynpanel.panel.partitions import Partition
from dynpanel.qml import concentrated
from dynpanel.qml.sums import PanelSums, RunData, collinear, saturated


class Reported(NamedTuple):
    """A function of the parameters, and its Jacobian: of its lower triangle, if it is symmetric."""

    value: Array
    jacobian: Array


class Observations(NamedTuple):
    """The data vectors that some entities have in a block, as its `Score` takes them."""

    block: GaussianBlock
    data: Array
    df: int = 1


@dataclass(frozen=True)
class _BetweenCovariance:
    """``Delta + Sigma / T``."""

    sigma: Linear
    effect: MatrixFunction
    periods: int

    def __call__(self, params: Array) -> MatrixDerivatives:
        sigma = self.sigma(params)
        effect = self.effect(params)
        value = effect.value + sigma.value / self.periods
        derivatives = effect.derivatives.copy()
        derivatives[: len(sigma.index)] += sigma.derivatives / self.periods
        return MatrixDerivatives(value, effect.index, derivatives, effect.curvature)


class ComponentsLikelihood:
    """The transformed likelihood of m responses, on which the other likelihoods build.

    Attributes
    ----------
    sigmas, effects : sequence of MatrixFunction
        Each stratum's Sigma and Delta. Any Delta lists its Sigma's parameters first.
    deltas : ndarray
        The positions of each stratum's free Delta among the parameters.
    between_residuals : sequence of MatrixFunction
        Each stratum's ``[I, -Phi, -B, -G]``, where G are its projection's coefficients.
    initial_blocks : list of GaussianBlock
        Each stratum's block for the initial observation, if the likelihood has one.
    """

    by_start = False  # whether runs of one length lie in different blocks if their starts differ

    def __init__(self, sums: PanelSums) -> None:
        self.sums = sums
        self.variables = sums.variables
        m = sums.variables.m
        n_model = sums.variables.n_model
        strata = sums.strata
        self.m = m
        self.n_coefs = m * (n_model - m)
        self.phi_index = np.arange(self.n_coefs).reshape(m, -1)[:, :m]
        self.weight = sum(stratum.weight for stratum in strata)
        self.within_gram = np.sum([stratum.within.gram for stratum in strata], axis=0)
        within_df = sum(stratum.within.df for stratum in strata)
        self.within_sd = np.sqrt(self.within_gram.diagonal()[:m] / within_df)  # of the responses
        self._slopes, self._grams = self._concentrate()

        basis = symmetric_basis(m)
        zero = np.zeros((m, m))
        triangles = np.arange(len(strata) * len(basis)).reshape(len(strata), -1)
        self.sigmas = [Linear(zero, index, basis) for index in self.n_coefs + triangles]
        sizes = [m * (len(stratum.transform) - n_model) for stratum in strata]
        ends = self.n_coefs + triangles.size + np.cumsum([0, *sizes])
        self._projections = [np.arange(*pair) for pair in pairwise(ends)]
        self.n_shared = int(ends[-1])  # the parameters before the Deltas
        self.deltas = self.n_shared + triangles
        self.n_params = self.n_shared + triangles.size
        by_delta = np.vstack([np.zeros_like(basis), basis])
        self.effects: Sequence[MatrixFunction] = [
            Linear(zero, np.append(sigma.index, delta), by_delta)
            for sigma, delta in zip(self.sigmas, self.deltas, strict=True)
        ]
        self.between_residuals: Sequence[MatrixFunction] = [
            self._residual(n_model, positions) for positions in self._projections
        ]
        self.initial_blocks: list[GaussianBlock] = []

    def _residual(self, width: int, projection: Codes) -> Linear:
        """Return ``[I, -Phi, -B, -G]``, for data with ``width`` variables before the projection."""
        m = self.m
        coefs = np.arange(self.n_coefs).reshape(m, -1)[:, : width - m]
        index = np.hstack([coefs, projection.reshape(m, -1)])
        row, column = np.indices(index.shape).reshape(2, -1)
        offset = np.eye(m, m + index.shape[1])
        derivatives = np.zeros((index.size, *offset.shape))
        derivatives[np.arange(index.size), row, m + column] = -1
        return Linear(offset, index.ravel(), derivatives)

    def _concentrate(self) -> tuple[Array, Array]:
        """Regress the responses and their lags on the regressors, within entities.

        Returns the slopes, and the residuals' products: all strata's within, then their between.
        The latter are net of the projection too.
        """
        lead = 2 * self.m
        n_model = self.variables.n_model
        slopes = self.within_gram[:lead, lead:] @ inverse(self.within_gram[lead:, lead:])
        net_of_regressors = np.hstack([np.eye(lead), -slopes])
        within = []
        between = []
        for stratum in self.sums.strata:
            if not _independent(stratum.within.gram, lead):
                raise collinear(stratum)
            within.append(net_of_regressors @ stratum.within.gram @ net_of_regressors.T)
            with_projection = np.delete(np.eye(len(stratum.transform)), np.s_[lead:n_model], axis=0)
            with_projection[:lead, : net_of_regressors.shape[1]] = net_of_regressors
            gram = with_projection @ stratum.pooled.gram @ with_projection.T
            if not _independent(gram, lead):
                raise saturated(stratum, len(gram) - lead, spare=lead)
            on_projection = gram[:lead, lead:] / gram.diagonal()[lead:]  # which is orthogonal
            between.append(gram[:lead, :lead] - on_projection @ gram[lead:, :lead])
        return slopes, np.array(within + between)

    # ----- The likelihood

    @cached_property
    def _within_blocks(self) -> list[GaussianBlock]:
        residual = self._residual(len(self.within_gram), np.arange(0))
        return [
            GaussianBlock(stratum.within, residual, sigma)
            for stratum, sigma in zip(self.sums.strata, self.sigmas, strict=True)
        ]

    @cached_property
    def _between_blocks(self) -> dict[tuple[int, int], GaussianBlock]:
        """By stratum and length of run."""
        blocks = {}
        for k, stratum in enumerate(self.sums.strata):
            for length, products in stratum.between.items():
                periods = min(length, stratum.longest_supported)
                covariance = _BetweenCovariance(self.sigmas[k], self.effects[k], periods)
                blocks[k, length] = GaussianBlock(products, self.between_residuals[k], covariance)
        return blocks

    @cached_property
    def gaussian(self) -> Likelihood:
        """The likelihood of all the blocks."""
        blocks = [*self._within_blocks, *self._between_blocks.values(), *self.initial_blocks]
        # The mean has to be multiplied by the root of T to make the split orthonormal.
        log_lengths = sum(pattern.weight * np.log(pattern.length) for pattern in self.sums.patterns)
        return Likelihood(blocks, constant=-self.m * log_lengths / 2)

    def _given_initial(self, runs: RunData, between: Array) -> list[Observations]:
        """Return the runs' terms in the likelihood given the initial observation."""
        return [
            Observations(self._within_blocks[runs.stratum], runs.within, runs.length - 1),
            Observations(self._between_blocks[runs.stratum, runs.length], between),
        ]

    def observations(self, runs: RunData) -> list[Observations]:
        """Return what some runs add to the blocks."""
        between = self.sums.strata[runs.stratum].between_vectors(runs)
        observations = self._given_initial(runs, between)
        if self.initial_blocks:
            observations.append(Observations(self.initial_blocks[runs.stratum], between))
        return observations

    def scores(self, params: Array, directions: Array) -> Callable[[Partition], Array]:
        """Return the function that gives a partition's weighted scores, times ``directions``."""
        by_block = [(block, block.score(params, directions)) for block in self.gaussian.blocks]

        def scores(part: Partition) -> Array:
            score_of = {id(block): score for block, score in by_block}  # a worker has copies
            total = np.zeros((part.n_entities, directions.shape[1]))
            for runs in self.sums.read(part, self.by_start):
                terms = self.observations(runs)
                total[runs.entities] = sum(score_of[id(block)](d, df) for block, d, df in terms)
            return part.weighted(total.T).T

        return scores

    def conditional(self, phi: Array, maxiter: int = MOST_STEPS) -> Maximum:
        """Maximise over everything but Phi."""
        start = self.complete(phi)
        others = np.delete(np.eye(len(start)), self.phi_index.ravel(), axis=1)
        return maximize(self.gaussian, start, others, maxiter)

    # ----- What is reported

    def coefficients(self, params: Array) -> Reported:
        """Return the coefficients, in the order of the design."""
        order = self.variables.order
        return Reported(params[order], np.eye(self.n_coefs, len(params))[order])

    def sigma(self, params: Array) -> Reported:
        """Return Sigma, averaged over the entities."""
        return self._average([sigma(params) for sigma in self.sigmas], len(params))

    def effect(self, params: Array) -> Reported:
        """Return Delta, averaged over the entities."""
        return self._average([effect(params) for effect in self.effects], len(params))

    def further_variances(self, params: Array) -> Reported:
        """Return any other variances that are reported."""
        return Reported(np.zeros(0), np.zeros((0, len(params))))

    def _average(self, by_stratum: Sequence[MatrixDerivatives], n_params: int) -> Reported:
        """Average a symmetric matrix over the entities."""
        rows, columns = lower_triangle(len(by_stratum[0].value))
        mean = np.zeros_like(by_stratum[0].value)
        jacobian = np.zeros((len(rows), n_params))
        for stratum, matrix in zip(self.sums.strata, by_stratum, strict=True):
            share = stratum.weight / self.weight
            mean += share * matrix.value
            jacobian[:, matrix.index] += share * matrix.derivatives[:, rows, columns].T
        return Reported(mean, jacobian)

    # ----- Starting values

    def starts(self) -> Iterable[Array]:
        """Return the points from which to climb."""
        return map(self.complete, self.candidates(self._concentrates()))

    def _concentrates(self) -> bool:
        """Tell whether all but Phi concentrates out of the likelihood.

        B does if the projection spans the regressors' means, and all runs have one Sigma.
        """
        variables = self.variables
        strata = self.sums.strata
        if variables.levels or any(len(stratum.between) > 1 for stratum in strata):
            return False
        spans_means = {*variables.by_period, *variables.by_mean} >= {*variables.exogenous}
        return spans_means and (len(strata) == 1 or len(variables.varying) == 2 * self.m)

    def candidates(self, exact: bool) -> list[Array]:
        """Return values of Phi from which to climb.

        The concentrated likelihood's maxima are enough if it is ``exact``. If it only approximates
        the likelihood, the search also starts from the between and the within estimate. One lag
        coefficient climbs from these to its outermost maxima; a matrix starts from halfway too.
        """
        counts = [stratum.within.df for stratum in self.sums.strata]
        counts += [stratum.pooled.df for stratum in self.sums.strata]
        maxima = list(concentrated.maxima(np.array(counts), self._grams))
        if exact:
            return maxima
        within, between = concentrated.within_and_between(self._grams)
        if self.m == 1:
            return [*maxima, between, within]
        return [*maxima, between, (within + between) / 2, within]

    def complete(self, phi: Array) -> Array:
        """Fill in the other parameters, given Phi, by least squares and the residuals' moments.

        Where the concentrated likelihood is exact, they are the best for this Phi.
        """
        params = self._regress(phi)
        self._fill_variances(params)
        return params

    def _regress(self, phi: Array) -> Array:
        """Estimate B within entities, and then the projections. The rest is left at zero."""
        m = self.m
        n_model = self.variables.n_model
        params = np.zeros(self.n_params)
        coefs = params[: self.n_coefs].reshape(m, -1)
        b = self._slopes[:m] - phi @ self._slopes[m:]
        coefs[:, : m + b.shape[1]] = np.hstack([phi, b])
        residual = np.hstack([np.eye(m), -coefs])
        for positions, stratum in zip(self._projections, self.sums.strata, strict=True):
            gram = stratum.pooled.gram
            g = residual @ gram[:n_model, n_model:] / gram.diagonal()[n_model:]
            params[positions] = g.ravel()
        return params

    def _fill_variances(self, params: Array) -> None:
        """Set Sigma and each Delta from the residuals, so that every covariance is positive."""
        triangle = lower_triangle(self.m)
        for k, stratum in enumerate(self.sums.strata):
            sigma = self._within_blocks[k].residual_products(params) / stratum.within.df
            residual = self.between_residuals[k](params).value
            of_mean = residual @ stratum.pooled.gram @ residual.T / stratum.pooled.df
            params[self.sigmas[k].index] = sigma[triangle]
            params[self.deltas[k]] = (of_mean - sigma / stratum.longest_supported)[triangle]


def _independent(gram: Array, leading: int) -> bool:
    """Tell whether the leading variables are linearly independent, given the rest."""
    order = np.append(np.arange(leading, len(gram)), np.arange(leading))
    keep = independent_columns(gram[order[:, None], order])
    return int((order[keep] < leading).sum()) == leading
