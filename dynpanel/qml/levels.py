"""The likelihood in levels of Bhargava and Sargan (1983).

The model ``y_t = lambda y_t-1 + x_t' beta + f' gamma + alpha + u_t`` is completed by a projection
of the initial observation, ``y_0 = z' pi + v``. With ``alpha = rho v + eta``, the likelihood is
that of v times that of an error-components model with the regressor v and the effect eta.

The covariance matrix of ``(alpha, v)`` would serve as well on paper. But it is nearly singular when
the entities differ far more than they move, and rounding would then ruin the standard errors.
"""

from dataclasses import dataclass

import numpy as np

from dynpanel._linalg import inverse
from dynpanel._typing import Array, Codes
from dynpanel.core.gaussian import GaussianBlock, Linear, MatrixDerivatives, MatrixFunction
from dynpanel.qml.components import ComponentsLikelihood, Reported
from dynpanel.qml.sums import PanelSums


@dataclass(frozen=True)
class _GivenInitial:
    """The residual of the entity mean, less ``rho (y_0 - z' pi)``.

    ``free`` is that residual with free coefficients on ``(z, y_0)``. Their ``positions``
    come last in its index, and hold ``(pi, rho)`` here.
    """

    free: MatrixFunction
    positions: Codes

    def __call__(self, params: Array) -> MatrixDerivatives:
        pi = params[self.positions[:-1]]
        rho = params[self.positions[-1]]
        k = len(self.positions)
        value, index, derivatives, _ = self.free(params)
        value[0, -k:-1] *= -rho
        derivatives = derivatives.copy()
        derivatives[-k:-1] *= -rho
        derivatives[-1, 0, -k:-1] = pi

        def curvature(weight: Array) -> Array:
            half = np.zeros((len(index), len(index)))
            half[-1, -k:-1] = weight[0, -k:-1]
            return half + half.T

        return MatrixDerivatives(value, index, derivatives, curvature)


class LevelsLikelihood(ComponentsLikelihood):
    """The blocks of one response given its initial value, and a block for that value.

    Each stratum's projection coefficients end with its rho, and its Delta is the variance of eta.
    Each stratum's variance of v follows at the end of the parameters. The data hold what the
    projection's basis leaves of the initial value, so pi counts from least squares.
    """

    def __init__(self, sums: PanelSums) -> None:
        super().__init__(sums)
        self.between_residuals = list(map(_GivenInitial, self.between_residuals, self._projections))
        self._initial = self.n_params + np.arange(len(sums.strata))
        self.n_params += len(sums.strata)
        for k, stratum in enumerate(sums.strata):  # the likelihood of v = y_0 - z' pi
            z_and_initial = np.eye(len(stratum.transform))[self.variables.n_model :, None]
            residual = Linear(z_and_initial[-1], self._projections[k][:-1], -z_and_initial[:-1])
            variance = Linear(np.zeros((1, 1)), self._initial[k : k + 1], np.ones((1, 1, 1)))
            self.initial_blocks.append(GaussianBlock(stratum.pooled, residual, variance))

    def coefficients(self, params: Array) -> Reported:
        """The data are centred, so the intercept, which is first, gains ``mean(y - w' theta)``."""
        coefs, jacobian = super().coefficients(params)
        if self.variables.has_intercept:
            mean_y = self.sums.centre[0]
            mean_w = self.sums.centre[1:]
            coefs[0] += mean_y - params[: self.n_coefs] @ mean_w
            jacobian[0, : self.n_coefs] -= mean_w
        return Reported(coefs, jacobian)

    def effect(self, params: Array) -> Reported:
        """Return the covariance matrix of ``(alpha, v)``, averaged over the entities."""
        by_stratum = []
        for k, projection in enumerate(self._projections):
            index = np.array([self.deltas[k, 0], projection[-1], self._initial[k]])
            var_eta, rho, var_v = params[index]
            by_eta = np.diag([1.0, 0])
            by_v = np.outer([rho, 1], [rho, 1])
            by_rho = var_v * np.array([[2 * rho, 1], [1, 0]])
            value = var_eta * by_eta + var_v * by_v
            by_stratum.append(MatrixDerivatives(value, index, np.array([by_eta, by_rho, by_v])))
        return self._average(by_stratum, len(params))

    def complete(self, phi: Array) -> Array:
        """Estimate beta within entities and gamma between them; then each pi by GLS."""
        params = self._regress(phi)
        n_model = self.variables.n_model
        invariant = slice(len(self.within_gram), n_model)
        grams = [stratum.pooled.gram for stratum in self.sums.strata]
        with_invariant = np.sum([gram[invariant, :n_model] for gram in grams], axis=0)
        residual = np.append(1, -params[: self.n_coefs])
        gamma = inverse(with_invariant[:, invariant]) @ with_invariant @ residual
        residual[invariant] = -gamma
        params[: self.n_coefs] = -residual[1:]
        for k, gram in enumerate(grams):
            cross = residual @ gram[:n_model, n_model:]
            squares = gram.diagonal()[n_model:]
            slopes = cross / squares
            unexplained = residual @ gram[:n_model, :n_model] @ residual - cross @ slopes
            rho = slopes[-1]
            pi = -slopes[:-1] * rho / (rho**2 + unexplained / squares[-1])
            params[self._projections[k]] = np.append(pi, rho)
            params[self._initial[k]] = squares[-1] / self.sums.strata[k].pooled.df + pi @ pi
        self._fill_variances(params)
        return params
