"""Moments that keep the factors and estimate their covariance with the instruments (3.3, 3.5).

For period t and a series z_j that instruments it,

    E[z_ij (y_it - w_it' theta)] - f_t' g_j = 0,        g_j = E[z_ij lambda_i],

where ``f_t`` begins with the observed factors. The three methods differ in how they
parameterise ``G``, the matrix of the ``g_j``. Their parameters are theta, the unobserved factors
by period, and then those of ``G``. ``dG`` is its derivative: series by factors by parameters.
"""

from typing import NamedTuple

import numpy as np

from dynpanel._linalg import independent_columns, inverse, symmetric_basis
from dynpanel._typing import Array, Codes, Mask
from dynpanel.factor.arrays import FactorArrays, residual_weights
from dynpanel.factor.moments import FactorMoments, MomentLayout


class _Sums(NamedTuple):
    """For each moment, sums over the entities that have it."""

    z_data: Array  # of z_ij (y_it, w_it')
    counts: Array  # the number of those entities, or their weight


class UnrestrictedIV(FactorMoments):
    """FIVU (3.3.1): ``G`` is free. An entity adds to the moments that it has data for."""

    def __init__(self, arrays: FactorArrays, n_factors: int) -> None:
        super().__init__(arrays, n_factors)
        self.n_all_factors = arrays.n_observed + n_factors
        self.unobserved = slice(arrays.n_observed, None)  # among all the factors
        self.g_start = self.k + arrays.n_periods * n_factors
        self.f_index = np.arange(self.k, self.g_start).reshape(arrays.n_periods, n_factors)
        candidates = [np.flatnonzero(row) for row in arrays.is_instrument]
        grams = map(arrays.gram_among, candidates, arrays.usable)
        self.layout = MomentLayout(candidates, grams)
        # The cells of a Jacobian in which each moment meets its period's unobserved factors.
        moments = np.arange(self.layout.n_moments)[:, None]
        self._factor_cells = moments, self.f_index[self.layout.equation]
        self._sums = self._sum_entities()
        self._parameterise_g()

    # ----- G

    def _parameterise_g(self) -> None:
        """Set ``dG`` and ``is_linear``."""
        is_used = np.isin(np.arange(len(self.arrays.series)), self.layout.series)
        self._dg = self._free_rows(is_used)
        self._mark_all_but_factors_linear()

    def _mark_all_but_factors_linear(self) -> None:
        self.is_linear = np.ones(self._dg.shape[2], bool)
        self.is_linear[self.f_index] = False

    def _free_rows(self, is_free: Mask, n_more_params: int = 0) -> Array:
        """Return the derivative of a matrix whose marked rows are parameters, from ``g_start``."""
        n_rows = int(is_free.sum())
        n_cells = n_rows * self.n_all_factors
        n_params = self.g_start + n_cells + n_more_params
        derivative = np.zeros((len(is_free), self.n_all_factors, n_params))
        cells = np.eye(n_cells, n_params, self.g_start)
        derivative[is_free] = cells.reshape(n_rows, self.n_all_factors, n_params)
        return derivative

    def _g(self, params: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """Return ``G`` and ``dG``. Only a projection's depend on the entities' weights."""
        return self._dg @ params, self._dg

    # ----- The common component f_t' g_j

    def factors(self, params: Array) -> Array:
        return params[self.f_index]

    def _all_factors(self, params: Array) -> Array:
        return np.concatenate([self.arrays.observed, params[self.f_index]], axis=1)

    def _common(self, params: Array) -> Array:
        """Return ``f_t' g_j`` for each moment."""
        g, _ = self._g(params)
        return (self._all_factors(params) @ g.T)[self.layout.equation, self.layout.series]

    def _common_jacobian(self, params: Array, weights: Array | None = None) -> Array:
        """Return ``f_t' dg_j + g_j' df_t``, moments by parameters."""
        g, dg = self._g(params, weights)
        t = self.layout.equation
        j = self.layout.series
        f = self._all_factors(params).take(t, axis=0)
        jacobian = np.einsum("ma,map->mp", f, dg.take(j, axis=0))
        jacobian[self._factor_cells] += g[j, self.unobserved]
        return jacobian

    # ----- Sums over entities

    def _sum_entities(self, weights: Array | None = None) -> _Sums:
        arrays = self.arrays
        t = self.layout.equation
        j = self.layout.series
        z_data = arrays.series_times(arrays.data, weights)
        counts = arrays.n_with_both
        if weights is not None:
            counts = (arrays.usable * weights) @ arrays.present.T
        return _Sums(z_data[j, t], counts[t, j])

    def total(self, params: Array) -> Array:
        z_u = self._sums.z_data @ residual_weights(params[: self.k])
        return z_u - self._sums.counts * self._common(params)

    def jacobian(self, params: Array, weights: Array | None = None) -> Array:
        sums = self._sums if weights is None else self._sum_entities(weights)
        jacobian = -sums.counts[:, None] * self._common_jacobian(params, weights)
        jacobian[:, : self.k] -= sums.z_data[:, 1:]
        return jacobian

    def _by_period_and_series(self, by_moment: Array) -> Array:
        table = np.zeros(self.arrays.is_instrument.shape)
        table[self.layout.equation, self.layout.series] = by_moment
        return table

    def _half_curvature(self, params: Array, table: Array) -> Array:
        """Return ``A`` for which ``A + A'`` is the Hessian of ``sum(table * F G')``."""
        _, dg = self._g(params)
        half = np.zeros((self.n_params, self.n_params))
        half[self.f_index.T] = table @ dg[:, self.unobserved].swapaxes(0, 1)
        return half

    def curvature(self, params: Array, q: Array) -> Array:
        half = self._half_curvature(params, self._by_period_and_series(-q * self._sums.counts))
        return half + half.T

    # ----- Each entity's moments

    def _residuals(self, params: Array, entities: slice) -> Array:
        """Return ``u_it = y_it - w_it' theta``."""
        return residual_weights(params[: self.k]) @ self.arrays.data[:, :, entities]

    def _times_instruments(self, residuals: Array, entities: slice) -> Array:
        return self.arrays.series[self.layout.series, entities] * residuals[self.layout.equation]

    def _has_moment(self, entities: slice) -> Mask:
        has_instrument = self.arrays.present[self.layout.series, entities]
        return has_instrument & self.arrays.usable[self.layout.equation, entities]

    def by_entity(self, params: Array, entities: slice) -> Array:
        z_u = self._times_instruments(self._residuals(params, entities), entities)
        return z_u - self._has_moment(entities) * self._common(params)[:, None]

    def _common_gradient(self, params: Array, q: Array, q_z: Array, entities: slice) -> Array:
        """Return the gradient of the common component's part in ``-q'g_i``."""
        return (self._common_jacobian(params).T * q) @ self._has_moment(entities)

    def gradient_by_entity(self, params: Array, q: Array, entities: slice) -> Array:
        q_z = self._by_period_and_series(q) @ self.arrays.series[:, entities]  # sum_j q_tj z_ij
        gradient = self._common_gradient(params, q, q_z, entities)
        gradient[: self.k] += np.einsum("tn,tkn->kn", q_z, self.arrays.data[:, 1:, entities])
        return -gradient

    def start(self, theta: Array, factors: Array) -> Array:
        return np.concatenate([theta, factors.ravel(), np.zeros(self.n_params - self.g_start)])


class RestrictedIV(UnrestrictedIV):
    """FIVR (3.3.2): the model, multiplied by the loadings, gives the response's rows of ``G``.

        g(y_t) = sum_k theta_k g(w_tk) + Sigma f_t

    For all rows at once that is ``G = sum_k theta_k S_k G + B``, where ``S_k`` puts the row of
    ``w_tk`` in that of ``y_t``, and ``B`` holds ``Sigma f_t`` and the free rows. So ``G = R B``,
    with ``R = (I - sum_k theta_k S_k)^-1``.

    The paper sets ``Sigma``, the loadings' second moment, to the identity and solves for ``f_t``.
    Here it is any symmetric matrix, and the last of the parameters. That is the same restriction
    in another rotation, and it also serves when part of ``f_t`` is observed (3.9.2).
    """

    def _parameterise_g(self) -> None:
        series_of = self.arrays.series_of
        n_series = len(self.arrays.series)
        self._y_rows = series_of[:, 0]
        self._sigma_basis = symmetric_basis(self.n_all_factors)
        n_sigma = len(self._sigma_basis)

        is_free = np.isin(np.arange(n_series), [*self.layout.series, *series_of.flat])
        is_free[self._y_rows] = False
        determined, combinations = _determined_series(self.arrays, np.flatnonzero(is_free))
        is_free[determined] = False
        self._db_free = self._free_rows(is_free, n_sigma)
        self._db_free[determined] = np.tensordot(combinations, self._db_free, 1)

        n_params = self._db_free.shape[2]
        self.is_linear = np.arange(n_params) >= self.g_start
        self._sigma_index = np.arange(n_params - n_sigma, n_params)
        self._s = np.zeros((self.k, n_series, n_series))
        self._s[np.arange(self.k), self._y_rows[:, None], series_of[:, 1:]] = 1
        self._latest: dict[bytes, tuple[Array, Array]] = {}

    def sigma(self, params: Array) -> Array:
        """Return ``Sigma``."""
        return self._sigma_basis.T @ params[self._sigma_index]

    def _r(self, params: Array) -> Array:
        """Return ``R``, by recursion over the periods."""
        r = np.eye(len(self.arrays.series))
        for rows in self.arrays.series_of:
            r[rows[0]] += params[: self.k] @ r[rows[1:]]
        return r

    def _solve_g(self, params: Array) -> tuple[Array, Array]:
        y_rows = self._y_rows[:, None]
        db = self._db_free.copy()
        db[y_rows, :, self.f_index] = self.sigma(params)[self.unobserved]
        by_sigma = self._all_factors(params) @ self._sigma_basis
        db[y_rows, :, self._sigma_index] = by_sigma.swapaxes(0, 1)
        r = self._r(params)
        dg = (r @ db.reshape(len(db), -1)).reshape(db.shape)
        g = dg @ np.where(self.is_linear, params, 0)
        dg[:, :, : self.k] = (r @ self._s @ g).transpose(1, 2, 0)  # dG/dtheta_k = R S_k G
        return g, dg

    def _g(self, params: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """Remember the latest, since the search asks several times at each point."""
        key = params.tobytes()
        if key not in self._latest:
            self._latest = {key: self._solve_g(params)}
        return self._latest[key]

    def _half_curvature(self, params: Array, table: Array) -> Array:
        """Add the second derivatives of ``G``: by theta and anything, and by f and Sigma."""
        half = super()._half_curvature(params, table)
        _, dg = self._g(params)
        by_b = self._all_factors(params).T @ table @ self._r(params)  # factors by series
        by_g = (by_b @ self._s).swapaxes(1, 2)  # slopes by series by factors
        half[: self.k] += by_g.reshape(self.k, -1) @ dg.reshape(-1, self.n_params)
        by_sigma_and_f = self._sigma_basis[:, self.unobserved] @ by_b[:, self._y_rows]
        half[self.f_index[..., None], self._sigma_index] += by_sigma_and_f.T
        return half


def _determined_series(arrays: FactorArrays, among: Codes) -> tuple[Codes, Array]:
    """Return the series that others determine, for the same entities, and the combinations.

    A policy dummy, for one, is zero in some periods and the same in all others.
    """
    gram = arrays.series_gram[np.ix_(among, among)]
    basis = independent_columns(gram)
    coefficients = gram[:, basis] @ inverse(gram[np.ix_(basis, basis)])

    present = arrays.present[among].astype(float)
    overlap = present @ present.T
    counts = np.diag(overlap)
    same_entities = (overlap == counts) & (overlap == counts[:, None])
    is_determined = (same_entities[:, basis] | (np.abs(coefficients) < 1e-8)).all(axis=1)
    is_determined[basis] = False

    combinations = np.zeros((is_determined.sum(), len(arrays.series)))
    combinations[:, among[basis]] = coefficients[is_determined]
    return among[is_determined], combinations


class ProjectedIV(UnrestrictedIV):
    """Hayakawa's projection (3.5): ``lambda_i = Phi z_i + nu_i``, so ``G = E[z z'] Phi'``.

    ``z`` holds all the instruments, made orthonormal. The panel must be balanced.
    """

    def _parameterise_g(self) -> None:
        self._z = self.arrays.orthonormal_series(np.unique(self.layout.series))
        self._dphi = self._free_rows(np.ones(len(self._z), bool))  # of Phi'
        self._dg = self._dg_from(self._z)
        self._mark_all_but_factors_linear()

    def _dg_from(self, weighted_z: Array) -> Array:
        second_moments = self.arrays.series @ weighted_z.T / self.arrays.n_entities
        return np.tensordot(second_moments, self._dphi, 1)

    def _sum_entities(self, weights: Array | None = None) -> _Sums:
        """Count N for every moment: any weights, and any missing instruments, are in ``G``."""
        z_data = super()._sum_entities(weights).z_data
        return _Sums(z_data, np.full(len(z_data), float(self.arrays.n_entities)))

    def _g(self, params: Array, weights: Array | None = None) -> tuple[Array, Array]:
        dg = self._dg if weights is None else self._dg_from(self._z * weights)
        return dg @ params, dg

    def _loadings(self, params: Array, entities: slice) -> Array:
        """Return ``Phi z_i``."""
        return (self._dphi @ params).T @ self._z[:, entities]

    def by_entity(self, params: Array, entities: slice) -> Array:
        common = self._all_factors(params) @ self._loadings(params, entities)
        return self._times_instruments(self._residuals(params, entities) - common, entities)

    def _common_gradient(self, params: Array, q: Array, q_z: Array, entities: slice) -> Array:
        by_theta = np.zeros((self.k, q_z.shape[1]))
        by_f = q_z[:, None] * self._loadings(params, entities)[self.unobserved]
        by_phi = self._z[:, None, entities] * (self._all_factors(params).T @ q_z)
        return np.vstack([by_theta, *by_f, *by_phi])
