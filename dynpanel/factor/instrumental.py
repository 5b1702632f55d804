"""Moments that keep the factors and estimate their covariance with the instruments (3.3, 3.5).

For period t and a series z_j that instruments it,

    E[z_ij (y_it - w_it' theta)] - f_t' g_j = 0,        g_j = E[z_ij lambda_i],

where ``f_t`` begins with the observed factors. The three methods differ in how they
parameterise ``G``, the matrix of the ``g_j``. Their parameters are theta, the unobserved factors
by period, and then those of ``G``.
"""

import numpy as np

from dynpanel._linalg import independent_columns, inverse, inverse_root
from dynpanel._typing import Array, Codes, Mask
from dynpanel.factor.equations import Equations
from dynpanel.factor.stack import EVERYONE, Stack, contrast
from dynpanel.qml.gaussian import symmetric_basis


class Unrestricted(Equations):
    """FIVU (3.3.1): ``G`` is free. An entity adds to the moments that it has data for."""

    def __init__(self, stack: Stack, n_factors: int) -> None:
        super().__init__(stack, n_factors)
        self.width = stack.observed.shape[1] + n_factors
        self.unobserved = slice(stack.observed.shape[1], None)
        self.loading_start = self.k + len(stack.periods) * n_factors
        shape = len(stack.periods), n_factors
        self.factor_index = np.arange(self.k, self.loading_start).reshape(shape)
        candidates = map(np.flatnonzero, stack.chosen)
        self._select((z, stack.series[z] * stack.usable[t]) for t, z in enumerate(candidates))
        self._parameterise()
        self.accumulate()

    def _free_slopes(self, free: Mask, extra: int = 0) -> Array:
        """Return ``dG``, series by factors by parameters, when the marked rows are parameters."""
        size = int(free.sum()) * self.width
        slopes = np.zeros((len(free), self.width, self.loading_start + size + extra))
        cells = np.eye(size, slopes.shape[2], self.loading_start)
        slopes[free] = cells.reshape(int(free.sum()), *slopes.shape[1:])
        return slopes

    def _parameterise(self) -> None:
        self.used = np.isin(np.arange(len(self.stack.series)), self.series)
        self.slopes = self._free_slopes(self.used)
        self.linear = np.ones(self.slopes.shape[2], bool)
        self.linear[self.factor_index] = False

    def covariances(self, params: Array) -> tuple[Array, Array]:
        """Return ``G``, series by factors, and its derivative by each parameter."""
        return self.slopes @ params, self.slopes

    def _available(self, t: int, part: slice = EVERYONE) -> Mask:
        return self.stack.present[self.instruments[t], part] & self.stack.usable[t, part]

    def accumulate(self, weights: Array | None = None) -> None:
        self.products = np.empty((len(self.row), 1 + self.k))
        self.counts = np.empty(len(self.row))
        for t, (series, span) in enumerate(zip(self.instruments, self.spans, strict=True)):
            data, available = self.stack.data[t], self._available(t)
            weighted = data if weights is None else data * weights
            self.products[span] = self.stack.series[series] @ weighted.T
            self.counts[span] = available.sum(axis=1) if weights is None else available @ weights

    def factors(self, params: Array) -> Array:
        return params[self.factor_index]

    def _all_factors(self, params: Array) -> Array:
        return np.hstack([self.stack.observed, self.factors(params)])

    def _common(self, params: Array) -> Array:
        """Return ``f_t' g_j`` for each moment."""
        return (self._all_factors(params) @ self.covariances(params)[0].T)[self.row, self.series]

    def total(self, params: Array) -> Array:
        return self.products @ contrast(params[: self.k]) - self.counts * self._common(params)

    def _common_slope(self, params: Array) -> Array:
        """Return the derivative of `_common`, moments by parameters."""
        g, dg = self.covariances(params)
        slope = (self._all_factors(params)[self.row, None] @ dg[self.series])[:, 0]
        own = np.arange(len(slope))[:, None], self.factor_index[self.row]
        slope[own] += g[self.series, self.unobserved]
        return slope

    def jacobian(self, params: Array) -> Array:
        slope = -self.counts[:, None] * self._common_slope(params)
        slope[:, : self.k] -= self.products[:, 1:]
        return slope

    def _by_period(self, values: Array) -> Array:
        """Spread one number for each moment over a periods-by-series table."""
        table = np.zeros(self.stack.chosen.shape)
        table[self.row, self.series] = values
        return table

    def _half_curvature(self, params: Array, table: Array) -> Array:
        """Return ``A`` for which ``A + A'`` is the Hessian of ``sum(table * F G')``."""
        dg = self.covariances(params)[1][:, self.unobserved]
        half = np.zeros((len(params), len(params)))
        half[self.factor_index] = np.tensordot(table, dg, 1)
        return half

    def curvature(self, params: Array, q: Array) -> Array:
        half = self._half_curvature(params, self._by_period(-q * self.counts))
        return half + half.T

    def _instrumented(self, residuals: Array, part: slice) -> Array:
        return self.stack.series[self.series, part] * residuals[self.row]

    def _availability(self, part: slice) -> Mask:
        return self.stack.present[self.series, part] & self.stack.usable[self.row, part]

    def each(self, params: Array, part: slice) -> Array:
        residuals = contrast(params[: self.k]) @ self.stack.data[:, :, part]
        common = self._availability(part) * self._common(params)[:, None]
        return self._instrumented(residuals, part) - common

    def _common_each_slope(self, params: Array, q: Array, combined: Array, part: slice) -> Array:
        """Return the part of `each_slope` that the factors give, without its minus sign."""
        return (self._common_slope(params).T * q) @ self._availability(part)

    def each_slope(self, params: Array, q: Array, part: slice) -> Array:
        combined = self._by_period(q) @ self.stack.series[:, part]
        slope = self._common_each_slope(params, q, combined, part)
        slope[: self.k] += np.einsum("tn,tkn->kn", combined, self.stack.data[:, 1:, part])
        return -slope

    def start(self, theta: Array, factors: Array) -> Array:
        rest = np.zeros(len(self.linear) - self.loading_start)
        return np.concatenate([theta, factors.ravel(), rest])


def _determined(stack: Stack, among: Codes) -> tuple[Codes, Array]:
    """Return the series that others determine, for the same entities, and the combinations.

    A policy dummy, for one, is zero in some periods and the same in all others.
    """
    series, present = stack.series[among], stack.present[among].astype(float)
    gram, overlap = series @ series.T, present @ present.T
    basis = independent_columns(gram)
    weights = gram[:, basis] @ inverse(gram[np.ix_(basis, basis)])
    alike = (overlap == np.diag(overlap)) & (overlap == np.diag(overlap)[:, None])
    tied = (alike[:, basis] | (np.abs(weights) < 1e-8)).all(axis=1)
    tied[basis] = False
    combination = np.zeros((tied.sum(), len(stack.series)))
    combination[:, among[basis]] = weights[tied]
    return among[tied], combination


class Restricted(Unrestricted):
    """FIVR (3.3.2): the model, multiplied by the loadings, gives the response's rows of ``G``.

        g(y_t) = sum_k theta_k g(w_tk) + Sigma f_t

    The paper sets ``Sigma``, the loadings' second moment, to the identity and solves for ``f_t``.
    Here it is any symmetric matrix, and the last of the parameters. That is the same restriction
    in another rotation, and it also serves when part of ``f_t`` is observed (3.9.2).
    """

    def _parameterise(self) -> None:
        position, every = self.stack.position, np.arange(len(self.stack.series))
        self.response = position[:, 0]
        free = np.isin(every, [*self.series, *position.flat]) & ~np.isin(every, self.response)
        self.basis = symmetric_basis(self.width)
        tied, combination = _determined(self.stack, np.flatnonzero(free))
        free[tied] = False
        self.slopes = self._free_slopes(free, len(self.basis))
        self.slopes[tied] = np.tensordot(combination, self.slopes, 1)
        self.linear = np.arange(self.slopes.shape[2]) >= self.loading_start
        self.sigma_index = np.arange(len(self.linear) - len(self.basis), len(self.linear))
        self.shifts = np.zeros((self.k, len(every), len(every)))
        self.shifts[np.arange(self.k), self.response[:, None], position[:, 1:]] = 1
        self.latest: tuple[bytes, Array, Array] | None = None  # the search asks twice at a point

    def second_moment(self, params: Array) -> Array:
        """Return ``Sigma``."""
        return self.basis.T @ params[self.sigma_index]

    def _recursion(self, params: Array) -> Array:
        """Return the matrix that carries each period's ``Sigma f_t`` into later responses."""
        recursion = np.eye(len(self.stack.series))
        for series in self.stack.position:
            recursion[series[0]] += params[: self.k] @ recursion[series[1:]]
        return recursion

    def covariances(self, params: Array) -> tuple[Array, Array]:
        if self.latest is None or self.latest[0] != params.tobytes():
            slopes, rows = self.slopes.copy(), self.response[:, None]
            slopes[rows, :, self.factor_index] = self.second_moment(params)[self.unobserved]
            slopes[rows, :, self.sigma_index] = (self._all_factors(params) @ self.basis).swapaxes(
                0, 1
            )
            recursion = self._recursion(params)
            dg = (recursion @ slopes.reshape(len(slopes), -1)).reshape(slopes.shape)
            g = dg @ (params * self.linear)
            dg[:, :, : self.k] = (recursion @ self.shifts @ g).transpose(1, 2, 0)
            self.latest = params.tobytes(), g, dg
        return self.latest[1:]

    def _half_curvature(self, params: Array, table: Array) -> Array:
        half = super()._half_curvature(params, table)
        adjoint = self._all_factors(params).T @ table @ self._recursion(params)
        dg = self.covariances(params)[1]
        half[: self.k] += np.tensordot(adjoint @ self.shifts, dg, ((2, 1), (0, 1)))
        cross = self.basis[:, self.unobserved] @ adjoint[:, self.response]
        half[self.factor_index[..., None], self.sigma_index] += cross.T
        return half


class Projected(Unrestricted):
    """Hayakawa's projection (3.5): ``lambda_i = Phi z_i + nu_i``, so ``G = E[z z'] Phi'``.

    ``z`` holds all the instruments, made orthonormal. The panel must be balanced.
    """

    def _parameterise(self) -> None:
        super()._parameterise()
        series = self.stack.series[self.used]
        self.z = inverse_root(series @ series.T / series.shape[1]) @ series
        self.projection = self._free_slopes(np.ones(len(self.z), bool))
        self.linear = self.linear[: self.projection.shape[2]]

    def accumulate(self, weights: Array | None = None) -> None:
        super().accumulate(weights)
        self.counts[:] = self.z.shape[1]
        z = self.z if weights is None else self.z * weights
        self.slopes = np.tensordot(self.stack.series @ z.T / z.shape[1], self.projection, 1)

    def _loadings(self, params: Array, part: slice) -> Array:
        return (self.projection @ params).T @ self.z[:, part]

    def each(self, params: Array, part: slice) -> Array:
        residuals = contrast(params[: self.k]) @ self.stack.data[:, :, part]
        common = self._all_factors(params) @ self._loadings(params, part)
        return self._instrumented(residuals - common, part)

    def _common_each_slope(self, params: Array, q: Array, combined: Array, part: slice) -> Array:
        by_factors = combined[:, None] * self._loadings(params, part)[self.unobserved]
        by_phi = self.z[:, None, part] * (self._all_factors(params).T @ combined)
        n = combined.shape[1]
        return np.vstack([np.zeros((self.k, n)), *by_factors, *by_phi])
