"""Bai's quasi-likelihood (3.8 and A.2.3).

With the loadings projected on ``z_i``, the residuals ``v_i = y_i - W_i theta - F Phi z_i`` have
covariance ``F C C' F' + diag(sigma^2)``, where ``F`` begins with the observed factors. The paper
sets ``C = I``. Holding some rows of ``F`` instead gives the same maximum, and stays regular when
``z_i`` explains all of a loading.
"""

import numpy as np
from scipy import linalg, special

from dynpanel._linalg import independent_columns, inverse, lower_triangle, quadratic_form
from dynpanel._typing import Array, Codes
from dynpanel.core.covariance import two_way_covariance
from dynpanel.core.gaussian import GaussianBlock, Likelihood, MatrixDerivatives
from dynpanel.core.search import maximize
from dynpanel.core.spec_tests import VARIANCE_LEVEL, changing_variance
from dynpanel.factor.arrays import FactorArrays, residual_weights
from dynpanel.factor.search import SearchEnd, search
from dynpanel.factor.starts import Guess, Starts, guesses
from dynpanel.findings import Finding
from dynpanel.formula.spec import Role
from dynpanel.panel.clusters import Clusters, TwoWayClusters
from dynpanel.panel.design.design import Design
from dynpanel.qml.variance_check import SMALLEST_CHANGE
from dynpanel.runtime.progress import SearchProgress

_ROUNDS = 8  # the rows of F that are held are chosen afresh in each round
_ITERATIONS_PER_ROUND = 25
_SAME_VALUE = 1e-5  # of twice the log-likelihood


class FactorLikelihood:
    """The likelihood, in the standardised units of its arrays.

    The parameters are theta, the unobserved factors by period, Phi by factor, the lower triangle
    of ``C``, and one sigma or one for each period.
    """

    def __init__(self, arrays: FactorArrays, n_factors: int, period_variances: bool) -> None:
        self.arrays = arrays
        self.vectors, self._products = arrays.with_instruments
        self.n_factors = n_factors
        self.n_all_factors = arrays.n_observed + n_factors
        self.period_variances = period_variances
        n_periods = arrays.n_periods
        self._unobserved = np.arange(arrays.n_observed, self.n_all_factors)
        self._periods = np.arange(n_periods)
        self._c_rows, self._c_columns = lower_triangle(self.n_all_factors)
        # Where the data vector holds each period's (y, w'), and z.
        self._z_start = n_periods * (1 + arrays.n_slopes)
        self._data_columns = np.arange(self._z_start).reshape(n_periods, -1)
        self._z_columns = np.arange(self._z_start, len(self.vectors))

        n_z = len(self._z_columns)
        sizes = [
            arrays.n_slopes,
            n_periods * n_factors,
            self.n_all_factors * n_z,
            len(self._c_rows),
            n_periods if period_variances else 1,
        ]
        self.n_params = sum(sizes)
        theta, f, phi, c, sigma = np.split(np.arange(self.n_params), np.cumsum(sizes[:-1]))
        self.theta_index = theta
        self.f_index = f.reshape(n_periods, n_factors)
        self.phi_index = phi.reshape(self.n_all_factors, n_z)
        self.c_index = c
        self.sigma_index = sigma
        self._n_in_residual = theta.size + f.size + phi.size
        # The parameters that Omega depends on, and the place of each group among them.
        self._in_covariance = np.concatenate([f, c, sigma])
        self._places_in_covariance = [
            np.searchsorted(self._in_covariance, group) for group in (self.f_index, c, sigma)
        ]
        self._block = GaussianBlock(self._products, self._residual, self._covariance)
        self.gaussian = Likelihood([self._block])

    @property
    def least_bytes(self) -> int:
        """The memory of the residual's derivatives, and of two products that a Hessian takes."""
        return 3 * 8 * self._n_in_residual * self.arrays.n_periods * len(self.vectors)

    def variances(self, params: Array) -> Array:
        """Return the error variance of each period, in the units of the data."""
        sigma = params[self.sigma_index] * self.arrays.scale[0]
        return np.full(self.arrays.n_periods, sigma**2)

    # ----- The two matrix functions

    def _all_factors(self, params: Array) -> Array:
        return np.concatenate([self.arrays.observed, params[self.f_index]], axis=1)

    def _residual(self, params: Array) -> MatrixDerivatives:
        """Return ``A = [I kron (1, -theta'), -F Phi]``, which turns a data vector into ``v_i``."""
        t = self._periods[:, None]
        f = self._all_factors(params)
        phi = params[self.phi_index]
        a = np.zeros((len(t), len(self.vectors)))
        a[t, self._data_columns] = residual_weights(params[self.theta_index])
        a[:, self._z_start :] = -f @ phi

        da = np.zeros((self._n_in_residual, *a.shape))
        da[self.theta_index, t, self._data_columns[:, 1:]] = -1
        da[self.f_index, t, self._z_start :] = -phi[self.arrays.n_observed :]
        da[self.phi_index, :, self._z_columns] = -f.T[:, None]

        def curvature(weight: Array) -> Array:
            half = np.zeros((len(da), len(da)))
            f_and_phi = self.f_index[..., None], self.phi_index[self._unobserved]
            half[f_and_phi] = -weight[:, None, self._z_start :]
            return half + half.T

        return MatrixDerivatives(a, np.arange(len(da)), da, curvature)

    def _covariance(self, params: Array) -> MatrixDerivatives:
        """Return ``Omega = F C C' F' + diag(sigma^2)``."""
        t = self._periods
        f = self._all_factors(params)
        c = np.zeros((self.n_all_factors, self.n_all_factors))
        c[self._c_rows, self._c_columns] = params[self.c_index]
        sigma = params[self.sigma_index]
        fc = f @ c
        omega = fc @ fc.T
        omega[t, t] += sigma**2

        f_places, c_places, sigma_places = self._places_in_covariance
        c_unobserved = c[self._unobserved]
        f_rows = f.T[self._c_rows]  # for each element of C, the factor that it multiplies
        d_omega = np.zeros((len(self._in_covariance), *omega.shape))
        by_f = c_unobserved @ fc.T
        d_omega[f_places, t[:, None], :] = by_f
        d_omega[f_places, :, t[:, None]] += by_f
        by_c = f_rows[:, :, None] * fc.T[self._c_columns, None]
        d_omega[c_places] = by_c + by_c.swapaxes(1, 2)
        d_omega[sigma_places, t, t] = 2 * sigma

        def curvature(weight: Array) -> Array:
            d_fc = np.zeros((len(d_omega), *fc.shape))
            d_fc[f_places, t[:, None]] = c_unobserved
            d_fc[c_places, :, self._c_columns] = f_rows
            half = np.einsum("jta,kta->jk", d_fc, weight @ d_fc)
            # The only second derivatives of F C are by a factor and its own row of C.
            is_its_row = self._unobserved[:, None] == self._c_rows
            by_f_and_c = np.where(is_its_row, (weight @ fc)[:, None, self._c_columns], 0)
            half[f_places[..., None], c_places] += 2 * by_f_and_c
            by_sigma = weight.diagonal() if self.period_variances else weight.trace()
            half[sigma_places, sigma_places] = by_sigma
            return half + half.T

        return MatrixDerivatives(omega, self._in_covariance, d_omega, curvature)

    # ----- The search

    def _start(self, guess: Guess) -> Array:
        """Complete a guess with the least-squares values of the other parameters."""
        n_periods = self.arrays.n_periods
        params = np.zeros(self.n_params)
        params[self.theta_index] = guess.theta
        params[self.f_index] = guess.factors
        f = self._all_factors(params)
        f_inverse = inverse(f.T @ f) @ f.T

        a = self._residual(params).value  # with Phi = 0, it gives u_i = y_i - W_i theta
        u_data = a @ self._products.gram / self.arrays.n_entities
        u_u = u_data @ a.T
        u_z = u_data[:, self._z_start :]
        variance = np.trace(u_u - f @ f_inverse @ u_u) / (n_periods - self.n_all_factors)
        variance = max(variance, 1e-12)
        v_v = u_u - u_z @ u_z.T + variance / 100 * np.eye(n_periods)  # the ridge keeps C regular
        c = np.linalg.cholesky(f_inverse @ v_v @ f_inverse.T)

        params[self.phi_index] = f_inverse @ u_z
        params[self.c_index] = c[self._c_rows, self._c_columns]
        params[self.sigma_index] = np.sqrt(variance)
        return params

    def free(self, params: Array) -> Codes:
        """Return the parameters that move. The best-conditioned rows of F fix the rotation."""
        every = np.arange(self.n_params)
        if not self.n_factors:
            return every
        basis, _ = np.linalg.qr(self._all_factors(params))
        _, pivots = linalg.qr(basis.T, mode="r", pivoting=True)
        return np.delete(every, self.f_index[pivots[: self.n_all_factors]].ravel())

    def identified(self) -> bool:
        """Say whether the information matrix has full rank at an arbitrary point."""
        if self.arrays.n_periods <= self.n_all_factors:
            return False
        params = np.random.default_rng(0).uniform(0.2, 1, self.n_params)
        free = self.free(params)
        information = self.gaussian.derivatives(params).information[np.ix_(free, free)]
        return len(independent_columns(information)) == len(free)

    def climb(self, params: Array) -> SearchEnd:
        """Go up from one start. The end's value is minus twice the log-likelihood."""
        for _ in range(_ROUNDS):
            free = np.eye(len(params))[:, self.free(params)]
            maximum = maximize(self.gaussian, params, free, _ITERATIONS_PER_ROUND)
            params = maximum.params
            if maximum.converged or maximum.iterations < _ITERATIONS_PER_ROUND:
                break
        return SearchEnd(params, -2 * maximum.llf, maximum.converged, precision=_SAME_VALUE)

    def maxima(self, starts: Starts, progress: SearchProgress) -> list[SearchEnd]:
        """Return the distinct ends of several starts, the highest first."""
        chosen = progress.track(guesses(self.arrays, self.n_factors, starts))
        return search(lambda guess: self.climb(self._start(guess)), chosen, self.arrays.n_slopes)

    def slope_inference(self, params: Array) -> tuple[Array, Array]:
        """Return theta's block of ``(-H)^-1``, and its influence function."""
        k = self.arrays.n_slopes
        free = self.free(params)
        hessian = self.gaussian.derivatives(params).hessian
        directions = np.zeros((self.n_params, k))
        directions[free] = inverse(-hessian[np.ix_(free, free)])[:, :k]
        return directions[:k], self.scores(params, directions)

    def scores(self, params: Array, directions: Array) -> Array:
        """Return each entity's score along the columns of ``directions``."""
        score = self._block.score(params, directions)
        return self.arrays.partitions.collect(lambda part: score(self.vectors[:, part.entities]))


def check_one_variance(
    design: Design, fitted: FactorLikelihood, params: Array, clusters: Clusters | TwoWayClusters
) -> list[Finding]:
    """Warn of a change in the error variance that is both significant and large.

    ``params`` must be a maximum. The test is the score test of one variance against a variance for
    each period. Let ``B`` carry the fitted model's free parameters into the wider model's, and let
    ``E`` move the sigma of each period but the first. With ``H`` the wider model's Hessian, the
    scores along ``D = E - B (B'HB)^-1 B'HE`` do not depend, to first order, on the error of the
    estimates. Their covariance is taken from the data, so the errors need not be normal, and each
    entity may have a variance of its own.
    """
    if fitted.period_variances or not _needs_one_variance(design, fitted):
        return []
    wider = FactorLikelihood(fitted.arrays, fitted.n_factors, period_variances=True)
    # Sigma is the last parameter of the fitted model, and stands for the last T of the wider.
    source = np.minimum(np.arange(wider.n_params), fitted.n_params - 1)
    b = (source[:, None] == fitted.free(params)).astype(float)
    is_significant = _pvalue(wider, params[source], b, clusters) < VARIANCE_LEVEL
    if not is_significant or not wider.identified():
        return []
    variances = wider.variances(wider.climb(params[source]).params)
    if np.ptp(variances) <= SMALLEST_CHANGE * variances.mean():
        return []
    what = f"variance of {design.responses[0].name}"
    evidence = f"It ranges between about {variances.min():.3g} and {variances.max():.3g}"
    remedy = "Use period_variances=True, or try more factors."
    return [changing_variance(what, "FactorQML", evidence, remedy)]


def _needs_one_variance(design: Design, fitted: FactorLikelihood) -> bool:
    """Without unobserved factors, the fit may be a regression that any weighting suits."""
    if fitted.n_factors:
        return True
    return bool(fitted.n_all_factors and design.having(Role.RESPONSE, Role.PREDETERMINED))


def _pvalue(
    wider: FactorLikelihood, params: Array, b: Array, clusters: Clusters | TwoWayClusters
) -> float:
    """Return the greater of two p-values, or NaN if there is nothing to test.

    Squares are skewed: a period that happens to lack large errors looks precisely small. So the
    scores must stand out against their own covariance, and against one that pools the periods.
    """
    derivatives = wider.gaussian.derivatives(params)
    hessian = derivatives.hessian
    later_sigmas = wider.sigma_index[1:]
    e = (np.arange(wider.n_params)[:, None] == later_sigmas).astype(float)
    d = e + b @ inverse(-b.T @ hessian @ b) @ b.T @ hessian @ e
    scores = wider.scores(params, d)
    total = scores.sum(axis=0)
    if isinstance(clusters, TwoWayClusters):
        robust_cov = two_way_covariance(clusters, scores)[0]
    else:
        robust_cov = clusters.outer(scores)
    robust, df = quadratic_form(total, robust_cov)

    normal_cov = d.T @ derivatives.information @ d
    kurtosis_factor = np.trace(inverse(normal_cov) @ robust_cov) / len(total)
    pooled, _ = quadratic_form(total, kurtosis_factor * normal_cov)
    return float(special.chdtrc(df, min(robust, pooled)))
