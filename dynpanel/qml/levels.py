"""The likelihood in levels of Bhargava and Sargan (1983).

The model ``y_t = lambda y_t-1 + x_t' beta + f' gamma + alpha + u_t`` is completed by a projection
of the initial observation, ``y_0 = z' pi + v``. With ``alpha = rho v + eta``, the likelihood is
that of v times that of an error-components model with the regressor v and the effect eta.

The covariance matrix of ``(alpha, v)`` would serve as well on paper. But it is nearly singular when
the entities differ far more than they move, and rounding would then ruin the standard errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dynpanel._linalg import TOLERANCE, inverse
from dynpanel._typing import Array, Codes
from dynpanel.qml.components import Components, saturated
from dynpanel.qml.gaussian import Block, Jet, Linear, MatrixFunction, Sample
from dynpanel.qml.projection import Projection, Stratum, stratify
from dynpanel.qml.runs import Runs, Variables
from dynpanel.qml.search import LikelihoodFit, estimate


@dataclass(frozen=True)
class _GivenInitial:
    """The residual of the entity mean, less ``rho (y_0 - z' pi)``.

    ``free`` is that residual with free coefficients on ``(z, y_0)``. Their positions, ``own``,
    come last in its index, and hold ``(pi, rho)`` here.
    """

    free: MatrixFunction
    own: Codes

    def __call__(self, params: Array) -> Jet:
        pi, rho, k = params[self.own[:-1]], params[self.own[-1]], len(self.own)
        value, index, slopes, _ = self.free(params)
        value[0, -k:-1] *= -rho
        slopes = slopes.copy()
        slopes[-k:-1] *= -rho
        slopes[-1, 0, -k:-1] = pi

        def curvature(weight: Array) -> Array:
            second = np.zeros((len(index), len(index)))
            second[-1, -k:-1] = second[-k:-1, -1] = weight[0, -k:-1]
            return second

        return Jet(value, index, slopes, curvature)


class LevelsComponents(Components):
    """The blocks of one response given its ``initial`` values, and a block for these.

    Each stratum's projection coefficients end with its rho, and its Delta is the variance of eta.
    Each stratum's variance of v follows at the end of the parameters.
    """

    def __init__(
        self,
        within: Array,
        between: Array,
        length: Codes,
        strata: Sequence[Stratum],
        initial: Array,
    ) -> None:
        self._extended = [_with_initial(stratum, initial, length) for stratum in strata]
        super().__init__(within, between, 1, length, self._extended)
        self.strata = strata
        self._residuals = list(map(_GivenInitial, self._residuals, self._projections))
        self._initial = self._deltas[:, 0] + len(strata)

    def _blocks(self) -> list[Block]:
        blocks = super()._blocks()
        for k, (entities, data) in enumerate(self._extended):
            eye = np.eye(len(data))[:, None]
            residual = Linear(eye[-1], self._projections[k][:-1], -eye[:-1])
            variance = Linear(np.zeros((1, 1)), self._initial[k : k + 1], np.ones((1, 1, 1)))
            blocks.append(Block(Sample(data, entities), residual, variance))
        return blocks

    def _effect_jets(self, params: Array) -> list[Jet]:
        """Return each stratum's covariance matrix of ``(alpha, v)``."""
        jets = []
        for k, own in enumerate(self._projections):
            index = np.array([self._deltas[k, 0], own[-1], self._initial[k]])
            eta, rho, v = params[index]
            by_eta, by_v = np.diag([1.0, 0]), np.outer([rho, 1], [rho, 1])
            by_rho = v * np.array([[2 * rho, 1], [1, 0]])
            jets.append(Jet(eta * by_eta + v * by_v, index, np.array([by_eta, by_rho, by_v])))
        return jets

    def complete(self, phi: Array) -> Array:
        """Estimate beta within entities and gamma between them; then each pi by GLS."""
        params = np.append(self._regress(phi), np.zeros(len(self.strata)))
        width, varying = 1 + self.n_coefs, len(self._total)
        net = np.append(1, -params[: self.n_coefs])
        total = np.sum([gram[varying:width, :width] for gram in self._pooled], axis=0)
        gamma = inverse(total[:, varying:]) @ total @ net
        params[varying - 1 : self.n_coefs], net[varying:] = gamma, -gamma
        for k, (own, gram) in enumerate(zip(self._projections, self._pooled, strict=True)):
            cross, squares = net @ gram[:width, width:], gram.diagonal()[width:]
            free = cross / squares
            rho, unexplained = free[-1], net @ gram[:width, :width] @ net - cross @ free
            pi = -free[:-1] * rho / (rho**2 + unexplained / squares[-1])
            params[own] = np.append(pi, rho)
            params[self._initial[k]] = squares[-1] / self._sizes[k] + pi @ pi
        self._fill_variances(params)
        return params


def _with_initial(stratum: Stratum, initial: Array, length: Codes) -> Stratum:
    """Add what the basis leaves of the initial values, so that pi counts from least squares."""
    entities, basis = stratum
    values = initial[entities] - initial[entities].mean()
    left = values - basis @ values / len(entities) @ basis
    extended = Stratum(entities, np.vstack([basis, left]))
    if left @ left <= TOLERANCE * (values @ values):
        raise saturated(extended, 2, list(np.unique(length[entities])))
    return extended


def levels_components(
    variables: Variables, invariant: Sequence[Array], intercept: bool, projection: Projection
) -> tuple[Components, Array]:
    """Set up the likelihood of centred data, and return the centre too.

    Means far from zero would swamp the cross-products, so the intercepts take them.
    """
    runs = Runs(variables.usable, variables.period)
    kept = runs.length > 0
    within, means = runs.split([*variables.responses, *variables.lags, *variables.regressors])
    between = np.vstack([means, *invariant])
    centre = between[:, kept].mean(axis=1) * intercept
    between = np.vstack([between - centre[:, None], *[np.ones(len(kept))] * intercept])
    initial = runs.at(variables.lags[0], 1)
    strata = stratify(variables, runs, projection, means[2:], invariant)
    return LevelsComponents(within, between, runs.length, strata, initial), centre


def fit_levels(
    variables: Variables,
    invariant: Sequence[Array],
    intercept: bool = True,
    projection: Projection | None = None,
    root: str = "admissible",
) -> LikelihoodFit:
    """Maximise the likelihood of one response.

    ``invariant`` holds a value per entity for each time-invariant regressor. The coefficients are
    those of the lag, the regressors, ``invariant``, and last the intercept.
    """
    projection = Projection.full(variables) if projection is None else projection
    components, centre = levels_components(variables, invariant, intercept, projection)
    fit = estimate(components, map(components.complete, components.candidates(exact=False)), root)
    return _uncentre(fit, centre) if intercept else fit


def _uncentre(fit: LikelihoodFit, centre: Array) -> LikelihoodFit:
    """Add ``mean(y) - mean(w)' theta`` to the intercept, which is the last coefficient."""
    k = len(centre)
    jacobian, shift = np.eye(len(fit.params)), np.zeros(len(fit.params))
    jacobian[k - 1, : k - 1] -= centre[1:]
    shift[k - 1] = centre[0]
    return replace(
        fit,
        params=jacobian @ fit.params + shift,
        cov=jacobian @ fit.cov @ jacobian.T,
        influence=fit.influence @ jacobian.T,
        modes=[m._replace(coefs=m.coefs @ jacobian[:k, :k].T + shift[:k]) for m in fit.modes],
    )
