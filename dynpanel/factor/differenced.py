"""Moments that remove the factors by subtracting other periods' residuals (3.1, 3.2 and 3.4).

Row r is the residual of a *base* period plus multiples of those of its *anchor* periods:

    e_r = u_base(r) + sum_l phi_rl u_anchor(r,l),        u_t = y_t - w_t' theta.

Quasi-differences anchor each period on the one before it, and quasi-long-differences anchor all
on the last L. A row takes the instruments of the earliest period in it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg

from dynpanel._linalg import inverse_root
from dynpanel._typing import Array, Codes, Mask
from dynpanel.factor.equations import Equations
from dynpanel.factor.search import concentrate
from dynpanel.factor.stack import EVERYONE, Stack, cancelled, contrast

# Anchors are too weak if the least singular value of their factors, relative to a typical
# period's, is below _SINGULAR; or below _SMALL and within _CLEAR standard errors of zero.
_SINGULAR, _SMALL, _CLEAR = 0.05, 1 / 3, 4
_STEP = 1e-4  # of a numerical derivative, in standard errors


def annihilator(observed: Array) -> tuple[Array, Codes]:
    """Return ``D`` with ``D observed = 0``, and the first period in each of its rows (3.9.2).

    A row takes from one period the shortest run of later periods that cancels its observed
    factors. For entity effects, these are first differences.
    """
    length = len(observed)
    matrix, kept = np.eye(length), []
    for t in range(length):
        for stop in range(t + 1, length + 1):
            later = observed[t + 1 : stop].T
            weights = np.linalg.pinv(later, 1e-10) @ observed[t] if later.size else later.sum(0)
            if np.allclose(later @ weights, observed[t], rtol=0, atol=1e-10):
                matrix[t, t + 1 : stop] = -weights
                kept.append(t)
                break
    return matrix[kept], np.array(kept, int)


def without_observed(stack: Stack) -> tuple[Array, Codes, Mask]:
    """Return the `annihilator` and its first periods, and the entities that have each row."""
    matrix, first = annihilator(stack.observed)
    return matrix, first, (np.abs(matrix) > 1e-12).astype(float) @ ~stack.usable == 0


class Differences(Equations):
    """The quasi-differenced moments. The parameters are theta, then phi by row.

    ``anchors`` are the periods that all rows share, among those left once the observed factors
    are removed. None gives the quasi-differences of equation (5).
    """

    def __init__(self, stack: Stack, n_factors: int, anchors: Codes | None) -> None:
        super().__init__(stack, n_factors)
        self.removal, first, usable = without_observed(stack)
        self.data, self.first = stack.data, first
        if stack.observed.size:
            flat = np.tensordot(self.removal, stack.data, 1) * usable[:, None]
            self.data = cancelled(flat, stack.data[first])
        periods = np.arange(len(first))
        if anchors is None:
            base = periods[n_factors:]
            self.periods = np.column_stack([base, base - 1][: 1 + n_factors])
        else:
            base = np.setdiff1d(periods, anchors)
            self.periods = np.column_stack([base, np.tile(anchors, (len(base), 1))])
        self.usable = np.asarray(usable[self.periods].all(axis=1))
        dates = first[base if anchors is not None else base - n_factors]
        candidates = [np.flatnonzero(chosen) for chosen in stack.chosen[dates]]
        self._centre()
        self._select((series, self._z(r, series)) for r, series in enumerate(candidates))
        self.accumulate()
        self.linear = np.arange(self.k + len(base) * n_factors) >= self.k * bool(n_factors)

    def _centre(self) -> None:
        """Find each row's own means: with time effects, they go too if its sample is its own."""
        self.recentred = self.stack.centred and not self.usable.all()
        if self.recentred:
            shares = self.usable / np.maximum(self.usable.sum(axis=1, keepdims=True), 1)
            self.series_means = shares @ self.stack.series.T
            self.data_means = [self.data[t] @ s for t, s in zip(self.periods, shares, strict=True)]

    def _z(self, r: int, series: Codes, part: slice = EVERYONE) -> Array:
        """Return instruments of a row, zero for the entities that lack the row."""
        z = self.stack.series[series, part]
        if self.recentred:
            z = cancelled(z - self.series_means[r, series, None], z)
        return z * self.usable[r, part]

    def _v(self, r: int, part: slice = EVERYONE) -> Array:
        """Return the data of a row: (base, anchors) by (response, regressors) by entities."""
        v = self.data[self.periods[r], :, part]
        return v - self.data_means[r][..., None] if self.recentred else v

    def accumulate(self, weights: Array | None = None) -> None:
        self.products = np.empty((len(self.row), 1 + self.n_factors, 1 + self.k))
        for r, (series, span) in enumerate(zip(self.instruments, self.spans, strict=True)):
            z = self._z(r, series)
            z = z if weights is None else z * weights
            self.products[span] = np.tensordot(z, self._v(r), (1, 2))

    def _weights(self, params: Array) -> Array:
        """Return ``(1, phi_r)`` for each row."""
        phi = params[self.k :].reshape(len(self.periods), self.n_factors)
        return np.column_stack([np.ones(len(phi)), phi])

    def coefficients(self, params: Array) -> Array:
        """Return what multiplies each row's data to give its residual."""
        return self._weights(params)[:, :, None] * contrast(params[: self.k])

    def _slopes(self, params: Array, rows: Codes, products: Array) -> tuple[Array, Array]:
        """Differentiate products of a row's data by theta, and by the row's own parameters."""
        by_theta = -np.einsum("ma,mak->mk", self._weights(params)[rows], products[:, :, 1:])
        return by_theta, products[:, 1:] @ contrast(params[: self.k])

    def total(self, params: Array) -> Array:
        return np.einsum("mak,mak->m", self.products, self.coefficients(params)[self.row])

    def jacobian(self, params: Array) -> Array:
        by_theta, own = self._slopes(params, self.row, self.products)
        by_rows = np.zeros((len(own), len(self.periods), own.shape[1]))
        by_rows[np.arange(len(own)), self.row] = own
        return np.hstack([by_theta, by_rows.reshape(len(own), len(params) - self.k)])

    def curvature(self, params: Array, q: Array) -> Array:
        cross = np.zeros((len(self.periods), self.n_factors, self.k))
        np.add.at(cross, self.row, -q[:, None, None] * self.products[:, 1:, 1:])
        half = np.zeros((len(params), len(params)))
        half[self.k :, : self.k] = cross.reshape(-1, self.k)
        return half + half.T

    def each(self, params: Array, part: slice) -> Array:
        pairs = enumerate(zip(self.instruments, self.coefficients(params), strict=True))
        return np.vstack(
            [self._z(r, z, part) * np.tensordot(c, self._v(r, part), 2) for r, (z, c) in pairs]
        )

    def each_slope(self, params: Array, q: Array, part: slice) -> Array:
        by_theta, by_rows = 0.0, []
        for r, (series, span) in enumerate(zip(self.instruments, self.spans, strict=True)):
            products = self._v(r, part) * (q[span] @ self._z(r, series, part))
            rows = np.full(products.shape[2], r)
            shared, own = self._slopes(params, rows, products.transpose(2, 0, 1))
            by_theta = by_theta + shared  # type: ignore[assignment]
            by_rows.append(own)
        return np.column_stack([by_theta, *by_rows]).T

    def start(self, theta: Array, factors: Array) -> Array:
        return np.concatenate([theta, np.zeros(len(self.linear) - self.k)])

    def transformation(self, params: Array) -> Array:
        """Return the paper's ``D``, which turns the periods' residuals into the rows'."""
        return np.einsum("ra,rat->rt", self._weights(params), self.removal[self.periods])

    def factors(self, params: Array) -> Array:
        """Return what the transformation removes, apart from the observed factors."""
        constraints = np.vstack([self.transformation(params), self.stack.observed.T])
        constraints /= np.linalg.norm(constraints, axis=1, keepdims=True)
        return linalg.svd(constraints)[2][len(constraints) :].T

    def _relative(self, factors: Array) -> Array:
        """Return each row's factors, (base, anchors) by factors, in units of a typical period's."""
        basis = np.linalg.qr(self.removal @ factors)[0]
        return basis[self.periods] * np.sqrt(len(basis))

    def removing(self, theta: Array, factors: Array) -> Array:
        """Return the parameters whose transformation removes these factors."""
        relative = self._relative(factors)
        left, sizes, right = np.linalg.svd(relative[:, 1:])
        # The floor keeps phi finite where the anchors' factors are singular.
        phi = left @ (right @ relative[:, 0, :, None] / np.maximum(sizes, 1e-3)[..., None])
        return np.concatenate([theta, -phi.ravel()])

    def homoskedastic_root(self, params: Array) -> Array:
        """Return the root of ``(sum Z'DD'Z)^-1``, the best weight for i.i.d. errors."""
        gram = np.zeros((len(self.row),) * 2)
        for part in self.stack.parts():
            z = np.vstack([self._z(r, series, part) for r, series in enumerate(self.instruments)])
            gram += z @ z.T
        d = self.transformation(params)
        return inverse_root(gram * (d @ d.T)[np.ix_(self.row, self.row)])

    def error_variance(self, params: Array, weighted_at: Array) -> float:
        """Return the multiple of ``DD'``, taken at ``weighted_at``, that matches the residuals."""
        squares = sum(
            np.tensordot(c, self._v(r), 2) ** 2 @ self.usable[r]
            for r, c in enumerate(self.coefficients(params))
        )
        sizes = (self.transformation(weighted_at) ** 2).sum(axis=1)
        return float(squares / (sizes @ self.usable.sum(axis=1)))

    def weak_anchors(self, factors: Callable[[Array], Array], params: Array, cov: Array) -> Codes:
        """Return the anchors whose factors are singular, or too nearly so for the sample.

        The arguments are those of a pilot, at best one that needs no normalisation: a failed one
        hides its own failure, by moving theta until the anchors' residuals can be predicted.
        """

        def sizes_at(at: Array) -> Array:
            return np.linalg.svd(self._relative(factors(at))[:, 1:], compute_uv=False)[:, -1]

        sizes, (values, vectors) = sizes_at(params), np.linalg.eigh(cov)
        changes = [
            sizes_at(params + _STEP * axis) - sizes for axis in (vectors * abs(values) ** 0.5).T
        ]
        errors = np.linalg.norm(changes, axis=0) / _STEP
        weak = sizes < np.clip(_CLEAR * errors, _SINGULAR, _SMALL)
        estimable = np.array([len(series) >= self.n_factors for series in self.instruments])
        return np.unique(self.first[self.periods[weak & estimable, 1:]])

    @property
    def restricted(self) -> "Differences":
        """The equations in which each anchor has one coefficient."""
        return self


class Linearised(Differences):
    """Hayakawa's linear moments (3.4): each product ``phi_rl (1, -theta)`` is left free."""

    def __init__(self, stack: Stack, n_factors: int, anchors: Codes) -> None:
        super().__init__(stack, n_factors, anchors)
        self.anchors = anchors
        self.linear = np.ones(self.k + len(self.periods) * n_factors * (1 + self.k), bool)

    @cached_property
    def restricted(self) -> Differences:
        return Differences(self.stack, self.n_factors, self.anchors)

    def coefficients(self, params: Array) -> Array:
        free = params[self.k :].reshape(len(self.periods), self.n_factors, 1 + self.k)
        base = np.tile(contrast(params[: self.k]), (len(free), 1, 1))
        return np.concatenate([base, free], axis=1)

    def _slopes(self, params: Array, rows: Codes, products: Array) -> tuple[Array, Array]:
        return -products[:, 0, 1:], products[:, 1:].reshape(len(products), -1)

    def curvature(self, params: Array, q: Array) -> Array:
        return np.zeros((len(params), len(params)))

    def factors(self, params: Array) -> Array:
        """Fit phi given theta: with several factors, the free products do not determine it."""
        start = self.restricted.start(params[: self.k], np.empty(0))
        return self.restricted.factors(concentrate(self.restricted, self.root, start).params)
