"""Moments that remove the factors by subtracting other periods' residuals (3.1, 3.2 and 3.4).

Equation r is the residual of a *base* period plus multiples of those of its *anchor* periods:

    e_r = u_base(r) + sum_l phi_rl u_anchor(r,l),        u_t = y_t - w_t' theta.

Quasi-differences anchor each period on the one before it, and quasi-long-differences anchor all
on the last L. An equation takes the instruments of the earliest period in it. Observed factors are
removed beforehand, so a "period" here is a row of the `annihilator`.
"""

from functools import cached_property
from itertools import starmap

import numpy as np
from scipy import linalg

from dynpanel._linalg import inverse_root
from dynpanel._typing import Array, Codes, Mask
from dynpanel.factor.arrays import FactorArrays, clear_rounding, residual_weights
from dynpanel.factor.moments import EVERYONE, FactorMoments, MomentLayout
from dynpanel.factor.search import Concentrated
from dynpanel.panel.partitions import Partition

_LEAST_DIVISOR = 1e-3  # keeps a starting phi finite where the anchors' factors are singular


def annihilator(observed: Array) -> tuple[Array, Codes]:
    """Return ``M`` with ``M observed = 0``, and the first period in each of its rows (3.9.2).

    A row takes from one period the shortest run of later periods that cancels its observed
    factors. For entity effects, these are first differences.
    """
    n_periods = len(observed)
    matrix = np.eye(n_periods)
    if not observed.size:
        return matrix, np.arange(n_periods)
    kept = []
    for t in range(n_periods):
        for stop in range(t + 1, n_periods + 1):
            later = observed[t + 1 : stop].T
            weights = np.zeros(later.shape[1])
            if later.size:
                weights = np.linalg.pinv(later, 1e-10) @ observed[t]
            if np.allclose(later @ weights, observed[t], rtol=0, atol=1e-10):
                matrix[t, t + 1 : stop] = -weights
                kept.append(t)
                break
    return matrix[kept], np.array(kept, int)


def _usable_rows(matrix: Array, usable: Mask) -> Mask:
    """Return the entities that have every period that each row of the matrix reads."""
    reads = (np.abs(matrix) > 1e-12).astype(float)
    return reads @ ~usable == 0


def common_periods(arrays: FactorArrays) -> Codes:
    """Return the periods that can anchor quasi-long-differences (3.9.1).

    Every entity must have them. Unless all instruments are always valid, they must be the last.
    """
    matrix, _ = annihilator(arrays.observed)
    usable = _usable_rows(matrix, arrays.usable)
    is_complete = np.asarray(usable[:, usable.any(axis=0)].all(axis=1))
    if not arrays.always_valid:
        is_complete = np.logical_and.accumulate(is_complete[::-1])[::-1]
    return np.flatnonzero(is_complete)


class QuasiDifferences(FactorMoments):
    """The quasi-differenced moments. The parameters are theta, then phi by equation.

    ``anchors`` are the periods that all equations share. None gives the quasi-differences of
    equation (5).
    """

    def __init__(self, arrays: FactorArrays, n_factors: int, anchors: Codes | None) -> None:
        super().__init__(arrays, n_factors)
        self._annihilator, self._first_period = annihilator(arrays.observed)
        usable = _usable_rows(self._annihilator, arrays.usable)
        self._data = arrays.data
        if arrays.n_observed:
            transformed = np.tensordot(self._annihilator, arrays.data, 1) * usable[:, None]
            self._data = clear_rounding(transformed, arrays.data[self._first_period])

        periods = np.arange(len(self._annihilator))
        if anchors is None:
            base = periods[n_factors:]
            anchors_by_equation = base[:, None] - np.arange(1, n_factors + 1)
            instrumented = base - n_factors
        else:
            base = np.setdiff1d(periods, anchors)
            anchors_by_equation = np.tile(anchors, (len(base), 1))
            instrumented = base
        self.n_equations = len(base)
        self._periods = np.column_stack([base, anchors_by_equation])  # equations by (base, anchors)
        self.usable = np.asarray(usable[self._periods].all(axis=1))  # equations by entities

        # With time effects, an equation that has a sample of its own is centred on that.
        self._is_recentred = arrays.centred and not self.usable.all()
        if self._is_recentred:
            shares = self.usable / np.maximum(self.usable.sum(axis=1, keepdims=True), 1)
            self._series_means = shares @ arrays.series.T
            self._data_means = [self._data[t] @ shares[r] for r, t in enumerate(self._periods)]

        is_instrument = arrays.is_instrument[self._first_period[instrumented]]
        candidates = [np.flatnonzero(row) for row in is_instrument]
        self.layout = MomentLayout(candidates, starmap(self._gram, enumerate(candidates)))
        self._z_data = self._sum_entities()
        self.is_linear = np.ones(self.k + self.n_equations * n_factors, bool)
        if n_factors:
            self.is_linear[: self.k] = False

    @property
    def anchor_periods(self) -> Codes:
        """Each equation's anchors, as positions among the T periods."""
        return self._first_period[self._periods[:, 1:]]

    @property
    def restricted(self) -> "QuasiDifferences":
        """The moments in which each anchor has one coefficient."""
        return self

    # ----- One equation's arrays

    def _instruments(self, r: int, series: Codes, entities: slice = EVERYONE) -> Array:
        """Return these series, with zero for the entities that lack equation r."""
        z = self.arrays.series[series, entities]
        if self._is_recentred:
            z = clear_rounding(z - self._series_means[r, series, None], z)
        z *= self.usable[r, entities]
        return z

    def _gram(self, r: int, series: Codes) -> Array:
        """Return the cross-products of `_instruments`."""
        if not self._is_recentred:
            return self.arrays.gram_among(series, self.usable[r])
        z = self._instruments(r, series)
        return z @ z.T

    def _z(self, r: int, entities: slice = EVERYONE) -> Array:
        return self._instruments(r, self.layout.instruments[r], entities)

    def _equation_data(self, r: int, entities: slice = EVERYONE) -> Array:
        """Return (base, anchors) by (response, regressors) by entities."""
        data = self._data[self._periods[r], :, entities]
        if self._is_recentred:
            return data - self._data_means[r][..., None]
        return data

    def _period_weights(self, params: Array) -> Array:
        """Return ``(1, phi_r)`` for each equation."""
        weights = np.empty(self._periods.shape)
        weights[:, 0] = 1
        weights[:, 1:] = params[self.k :].reshape(self.n_equations, self.n_factors)
        return weights

    def _coefficients(self, params: Array) -> Array:
        """Return what multiplies each equation's data to give its residual."""
        return self._period_weights(params)[:, :, None] * residual_weights(params[: self.k])

    def _derivatives(self, params: Array, equations: Codes, z_data: Array) -> tuple[Array, Array]:
        """Differentiate rows of ``z e_r`` by theta, and by their equation's own parameters."""
        period_weights = self._period_weights(params).take(equations, axis=0)
        by_theta = -np.einsum("ma,mak->mk", period_weights, z_data[:, :, 1:])
        by_phi = z_data[:, 1:] @ residual_weights(params[: self.k])
        return by_theta, by_phi

    # ----- Sums over entities

    def _sum_entities(self, weights: Array | None = None) -> Array:
        """Return each moment's instrument times its equation's data."""
        if self.usable.all():  # all equations have one sample, so one product serves them
            products = self.arrays.series_times(self._data, weights)
            return products[self.layout.series[:, None], self._periods[self.layout.equation]]
        z_data = np.empty((self.layout.n_moments, 1 + self.n_factors, 1 + self.k))
        for r, span in enumerate(self.layout.spans):
            z = self._z(r) if weights is None else self._z(r) * weights
            z_data[span] = np.tensordot(z, self._equation_data(r), (1, 2))
        return z_data

    def total(self, params: Array) -> Array:
        coefficients = self._coefficients(params).take(self.layout.equation, axis=0)
        return np.einsum("mak,mak->m", self._z_data, coefficients)

    def jacobian(self, params: Array, weights: Array | None = None) -> Array:
        z_data = self._z_data if weights is None else self._sum_entities(weights)
        by_theta, by_phi = self._derivatives(params, self.layout.equation, z_data)
        jacobian = np.zeros((len(z_data), self.n_params))
        jacobian[:, : self.k] = by_theta
        jacobian[self._phi_cells] = by_phi
        return jacobian

    @cached_property
    def _phi_cells(self) -> tuple[Codes, Codes]:
        """The cells of a Jacobian in which each moment meets its equation's own parameters."""
        by_equation = np.arange(self.k, self.n_params).reshape(self.n_equations, -1)
        return np.arange(self.layout.n_moments)[:, None], by_equation[self.layout.equation]

    def curvature(self, params: Array, q: Array) -> Array:
        in_equation = self.layout.equation == np.arange(self.n_equations)[:, None]
        by_phi_and_theta = -(in_equation * q) @ self._z_data[:, 1:, 1:].reshape(len(q), -1)
        half = np.zeros((self.n_params, self.n_params))
        half[self.k :, : self.k] = by_phi_and_theta.reshape(-1, self.k)
        return half + half.T

    def homoskedastic_root(self, params: Array) -> Array:
        """Return the root of ``(sum Z'DD'Z)^-1``, the best weighting matrix for i.i.d. errors."""

        def cross_product(part: Partition) -> Array:
            z = np.vstack([self._z(r, part.entities) for r in range(self.n_equations)])
            return z @ z.T

        if self.usable.all():
            z_z = self.arrays.series_gram[np.ix_(self.layout.series, self.layout.series)]
        else:
            z_z = self.arrays.partitions.sum(cross_product)
        d = self._transformation(params)
        equation = self.layout.equation
        return inverse_root(z_z * (d @ d.T)[np.ix_(equation, equation)])

    def error_variance(self, params: Array, weighted_at: Array) -> float:
        """Return the multiple of ``DD'``, taken at ``weighted_at``, that matches the residuals."""
        squares = 0.0
        for r, coefficients in enumerate(self._coefficients(params)):
            e = np.tensordot(coefficients, self._equation_data(r), 2)
            squares += e**2 @ self.usable[r]
        diagonal = (self._transformation(weighted_at) ** 2).sum(axis=1)
        return float(squares / (diagonal @ self.usable.sum(axis=1)))

    # ----- Each entity's moments

    def by_entity(self, params: Array, entities: slice) -> Array:
        blocks = []
        for r, coefficients in enumerate(self._coefficients(params)):
            e = np.tensordot(coefficients, self._equation_data(r, entities), 2)
            blocks.append(self._z(r, entities) * e)
        return np.vstack(blocks)

    def gradient_by_entity(self, params: Array, q: Array, entities: slice) -> Array:
        by_theta = []
        by_phi = []
        for r, span in enumerate(self.layout.spans):
            q_z = q[span] @ self._z(r, entities)
            z_data = (self._equation_data(r, entities) * q_z).transpose(2, 0, 1)
            theta_slopes, phi_slopes = self._derivatives(params, np.full(len(q_z), r), z_data)
            by_theta.append(theta_slopes)
            by_phi.append(phi_slopes)
        return np.column_stack([sum(by_theta), *by_phi]).T

    # ----- From phi to the factors, and back

    def start(self, theta: Array, factors: Array) -> Array:
        return np.concatenate([theta, np.zeros(self.n_params - self.k)])

    def _transformation(self, params: Array) -> Array:
        """Return the paper's ``D``, which turns the periods' residuals into the equations'."""
        rows = self._annihilator[self._periods]
        return np.einsum("ra,rat->rt", self._period_weights(params), rows)

    def factors(self, params: Array) -> Array:
        """Return what the transformation removes, apart from the observed factors."""
        constraints = np.vstack([self._transformation(params), self.arrays.observed.T])
        constraints /= np.linalg.norm(constraints, axis=1, keepdims=True)
        right_vectors = linalg.svd(constraints)[2]
        return right_vectors[len(constraints) :].T

    def relative_factors(self, factors: Array) -> Array:
        """Return equations by (base, anchors) by factors, in units of a typical period's."""
        basis = np.linalg.qr(self._annihilator @ factors)[0]
        return basis[self._periods] * np.sqrt(len(basis))

    def removing(self, theta: Array, factors: Array) -> Array:
        """Return the parameters that remove these factors: ``phi_r = -F_anchors'^-1 f_base``."""
        relative = self.relative_factors(factors)
        f_base = relative[:, 0, :, None]
        left, singular_values, right = np.linalg.svd(relative[:, 1:])
        divisors = np.maximum(singular_values, _LEAST_DIVISOR)
        phi = -left @ (right @ f_base / divisors[..., None])
        return np.concatenate([theta, phi.ravel()])


class Linearised(QuasiDifferences):
    """Hayakawa's linear moments (3.4): each product ``phi_rl (1, -theta)`` is left free."""

    def __init__(self, arrays: FactorArrays, n_factors: int, anchors: Codes) -> None:
        super().__init__(arrays, n_factors, anchors)
        self._anchors = anchors
        n_products = self.n_equations * n_factors * (1 + self.k)
        self.is_linear = np.ones(self.k + n_products, bool)

    @cached_property
    def restricted(self) -> QuasiDifferences:
        return QuasiDifferences(self.arrays, self.n_factors, self._anchors)

    def _coefficients(self, params: Array) -> Array:
        of_base = np.tile(residual_weights(params[: self.k]), (self.n_equations, 1, 1))
        of_anchors = params[self.k :].reshape(self.n_equations, self.n_factors, 1 + self.k)
        return np.concatenate([of_base, of_anchors], axis=1)

    def _derivatives(self, params: Array, equations: Codes, z_data: Array) -> tuple[Array, Array]:
        return -z_data[:, 0, 1:], z_data[:, 1:].reshape(len(z_data), -1)

    def curvature(self, params: Array, q: Array) -> Array:
        return np.zeros((self.n_params, self.n_params))

    def factors(self, params: Array) -> Array:
        """Fit phi given theta: with several factors, the free products do not determine it."""
        start = self.restricted.start(params[: self.k], np.empty(0))
        fitted = Concentrated(self.restricted, self.layout.weight_root, start)
        return self.restricted.factors(fitted.params)
