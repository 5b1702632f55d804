"""Bai's quasi-likelihood (3.8 and A.2.3).

With the loadings projected on ``z_i``, the residuals ``v_i = y_i - W_i theta - F Phi z_i`` have
covariance ``F C C' F' + diag(sigma^2)``, where ``F`` begins with the observed factors. The paper
sets ``C = I``. Holding some rows of ``F`` instead gives the same maximum, and stays regular when
``z_i`` explains all of a loading.
"""

import numpy as np
from scipy import linalg

from dynpanel._linalg import independent_columns, inverse, inverse_root
from dynpanel._progress import SearchProgress
from dynpanel._typing import Array, Codes
from dynpanel.factor.arrays import FactorArrays, residual_weights
from dynpanel.factor.search import SearchEnd, search
from dynpanel.factor.starts import Guess, Starts, guesses
from dynpanel.qml.gaussian import Block, Jet, Likelihood, Sample

_ROUNDS = 8  # the rows of F that are held are chosen afresh in each round
_ITERATIONS_PER_ROUND = 25
_SAME_VALUE = 1e-5  # of twice the log-likelihood


def likelihood_sample(arrays: FactorArrays) -> Sample:
    """Return each entity's data vector: ``(y_it, w_it')`` for each period, then ``z_i``.

    ``z_i`` holds the instruments of a balanced panel's arrays, made orthonormal.
    """
    n = arrays.n_entities
    z = arrays.series[arrays.is_instrument.any(axis=0)]
    if len(z):
        z = inverse_root(z @ z.T / n) @ z
    return Sample(np.vstack([arrays.data.reshape(-1, n), z]), np.arange(n))


class FactorLikelihood:
    """The likelihood of a `likelihood_sample`, in the standardised units of its arrays.

    The parameters are theta, the unobserved factors by period, Phi by factor, the lower triangle
    of ``C``, and one sigma or one for each period.
    """

    def __init__(
        self, arrays: FactorArrays, sample: Sample, n_factors: int, period_variances: bool
    ) -> None:
        self.arrays = arrays
        self.sample = sample
        self.n_factors = n_factors
        self.n_all_factors = arrays.n_observed + n_factors
        self.period_variances = period_variances
        n_periods = arrays.n_periods
        self._unobserved = np.arange(arrays.n_observed, self.n_all_factors)
        self._z_start = n_periods * (1 + arrays.n_slopes)  # in the data vector
        self._c_rows, self._c_columns = np.tril_indices(self.n_all_factors)

        n_z = len(sample.gram) - self._z_start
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
        block = Block(sample, self._residual, self._covariance)
        self.gaussian = Likelihood([block], arrays.n_entities)

    @property
    def least_bytes(self) -> int:
        """The memory of the residual's derivatives, and of two products that a Hessian takes."""
        return 3 * 8 * self._n_in_residual * self.arrays.n_periods * len(self.sample.gram)

    def variances(self, params: Array) -> Array:
        """Return the error variance of each period, in the units of the data."""
        sigma = params[self.sigma_index] * self.arrays.scale[0]
        return np.full(self.arrays.n_periods, sigma**2)

    # ----- The two matrix functions

    def _all_factors(self, params: Array) -> Array:
        return np.hstack([self.arrays.observed, params[self.f_index]])

    def _residual(self, params: Array) -> Jet:
        """Return ``A = [I kron (1, -theta'), -F Phi]``, which turns a data vector into ``v_i``."""
        n_periods = self.arrays.n_periods
        f = self._all_factors(params)
        phi = params[self.phi_index]
        on_data = np.kron(np.eye(n_periods), residual_weights(params[self.theta_index]))
        a = np.hstack([on_data, -f @ phi])

        t = np.arange(n_periods)[:, None]
        w_columns = t * (1 + self.arrays.n_slopes) + 1 + self.theta_index
        z_columns = self._z_start + np.arange(phi.shape[1])
        da = np.zeros((self._n_in_residual, *a.shape))
        da[self.theta_index, t, w_columns] = -1
        da[self.f_index, t, self._z_start :] = -phi[self._unobserved]
        da[self.phi_index, :, z_columns] = -f.T[:, None]

        def curvature(weight: Array) -> Array:
            half = np.zeros((len(da), len(da)))
            f_and_phi = self.f_index[..., None], self.phi_index[self._unobserved]
            half[f_and_phi] = -weight[:, None, self._z_start :]
            return half + half.T

        return Jet(a, np.arange(len(da)), da, curvature)

    def _covariance(self, params: Array) -> Jet:
        """Return ``Omega = B B'``, where ``B = [F C, diag(sigma)]``."""
        n_all = self.n_all_factors
        t = np.arange(self.arrays.n_periods)
        f = self._all_factors(params)
        c = np.zeros((n_all, n_all))
        c[self._c_rows, self._c_columns] = params[self.c_index]
        b = np.hstack([f @ c, np.eye(len(t)) * params[self.sigma_index]])

        # The parameters that Omega depends on, and the place of each group among them.
        index = np.concatenate([self.f_index.ravel(), self.c_index, self.sigma_index])
        f_places = self.f_index - self.arrays.n_slopes
        c_places = self.f_index.size + np.arange(len(self.c_index))
        sigma_places = np.arange(len(index) - len(self.sigma_index), len(index))
        db = np.zeros((len(index), *b.shape))
        db[f_places, t[:, None], :n_all] = c[self._unobserved]
        db[c_places, :, self._c_columns] = f.T[self._c_rows]
        db[sigma_places, t, n_all + t] = 1

        def curvature(weight: Array) -> Array:
            half = np.tensordot(db, weight @ db, ((1, 2), (1, 2)))
            # B's only second derivatives are by a factor and its own row of C.
            is_own_row = self._unobserved[:, None] == self._c_rows
            by_f_and_c = np.where(is_own_row, (weight @ b)[:, None, self._c_columns], 0)
            half[f_places[..., None], c_places] += 2 * by_f_and_c
            return half + half.T

        db_b = db @ b.T
        return Jet(b @ b.T, index, db_b + db_b.transpose(0, 2, 1), curvature)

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
        u_data = a @ self.sample.gram / self.sample.count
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
        return np.setdiff1d(every, self.f_index[pivots[: self.n_all_factors]])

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
            top = self.gaussian.maximize(params, self.free(params), _ITERATIONS_PER_ROUND)
            params = top.params
            if top.converged or top.iterations < _ITERATIONS_PER_ROUND:
                break
        return SearchEnd(params, -2 * top.llf, top.converged, precision=_SAME_VALUE)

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
        return directions[:k], self.gaussian.scores(params, directions)
