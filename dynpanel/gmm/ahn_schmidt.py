"""The moments of Ahn and Schmidt (1995), beside the usual ones.

A nonlinear one is a product ``(c'a)(c'b)`` of two combinations of the data, with
``c = (1, -theta)``. Its sum over entities is a quadratic form in ``c``, whose matrix is made once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynpanel._linalg import left_inverse
from dynpanel._typing import Array, Codes, Mask
from dynpanel.core.moments import Step
from dynpanel.core.search import MAX_ITERATIONS, Derivatives, Optimum, maximize
from dynpanel.gmm.instruments.layout import InstrumentVariable, Layout
from dynpanel.gmm.instruments.matrices import Matrices
from dynpanel.gmm.moments import LinearMoments
from dynpanel.panel.design.design import Column, Design
from dynpanel.panel.partitions import Partition, Scattered
from dynpanel.panel.transforms import FirstDifferences, Transform

AHN_SCHMIDT = (None, "noserial", "iid")
_ARRIVED = 1e-22  # in squared standard errors: far less than iterated GMM takes for no move


def _three_in_a_row(part: Partition) -> Mask:
    return part.usable[:-2] & part.usable[1:-1] & part.usable[2:]


@dataclass(frozen=True, eq=False)
class _EqualVariance:
    """The instrument whose moment is ``y_s De_s+1 - y_s+1 De_s+2``, for one period s or for all."""

    response: Column
    period: int | None
    on_levels: bool  # give the moment's weights on the errors in levels

    def on(self, part: Partition) -> Array:
        (y,) = part.stack([self.response])
        starts = _three_in_a_row(part)
        if self.period is not None:
            starts &= part.periods[:-2, None] == self.period
        z = np.zeros(y.shape)
        z[1:-1] += y[:-2] * starts
        z[2:] -= y[1:-1] * starts
        return -np.diff(z, axis=0, append=0) if self.on_levels else z


def equal_variance_instruments(
    design: Design, transform: Transform, collapse: bool
) -> list[InstrumentVariable]:
    """Return the instruments of equation (41) of Kripfganz and Schwarz (2015).

    For first differences they are that paper's ``Z_dw``. For forward deviations they are the
    weights that these moments put on the errors in levels: those add up to zero, so the
    transformation keeps the moment.
    """

    def starts(part: Partition) -> dict[int, bool]:
        return dict.fromkeys(part.periods[:-2][_three_in_a_row(part).any(axis=1)].tolist(), True)

    periods: list[int | None] = list(design.partitions.sum(starts))
    if collapse and periods:
        periods = [None]
    (y,) = design.responses
    if transform is FirstDifferences:
        return [InstrumentVariable(_EqualVariance(y, s, False), ("diff",), (0, 0)) for s in periods]
    return [InstrumentVariable(_EqualVariance(y, s, True), ("diff",)) for s in periods]


class _Factors(NamedTuple):
    """The two combinations of the data whose product is a nonlinear moment."""

    moments: slice  # those that the partition has a part in
    a: Array  # data by entities: the last row, or the mean
    b: Array  # data by moments by entities: a difference


class AhnSchmidtMoments(LinearMoments):
    """The linear moments of one response, then ``e_last De_t`` or ``mean(e) De_t``."""

    is_linear = False

    def __init__(self, layout: Layout, sums: Array, kind: str, collapse: bool) -> None:
        n_data = len(layout.data)
        super().__init__(layout, sums, [0], range(1, n_data))
        self.kind = kind
        self.collapse = collapse
        n_nonlinear = 1 if collapse else max(layout.patterns) + layout.rows.n_periods - 1
        self.size += n_nonlinear

        def products(part: Partition) -> Scattered:
            moments, a, b = self._factors(part)
            return Scattered((n_nonlinear, n_data, n_data), moments, a @ b.transpose(1, 2, 0))

        forms = np.asarray(layout.partitions.sum(products))
        self.forms = (forms + forms.transpose(0, 2, 1)) / 2

    def _factors(self, part: Partition) -> _Factors:
        levels = part.stack(self.layout.data)
        b = FirstDifferences.apply(levels, part.usable)
        if self.kind == "noserial":
            last = len(part.usable) - 1 - part.usable[::-1].argmax(axis=0)
            a = levels[:, last, np.arange(len(last))]
            b[:, :-1] *= part.usable[2:]  # a difference must end before the last row
            b[:, -1] = 0
        else:
            a = levels.sum(axis=1) / np.maximum(part.counts, 1)
        a = part.weighted(a)
        if self.collapse:
            return _Factors(slice(0, 1), a, b.sum(axis=1, keepdims=True))
        return _Factors(slice(part.first_period, part.first_period + b.shape[1]), a, b)

    def total(self, params: Array) -> Array:
        """Return ``g``."""
        c = np.append(1, -params)
        return np.append(super().total(params), self.forms @ c @ c)

    def jacobian(self, params: Array) -> Array:
        """Return ``J``."""
        c = np.append(1, -params)
        return np.vstack([super().jacobian(params), -2 * (self.forms @ c)[:, 1:]])

    def minimise(self, root: Array, start: Array | None) -> Step | Optimum:
        """Minimise the quartic by Newton's method.

        With no ``start``, the weighting is the first step's, which ignores the nonlinear moments.
        """
        if start is None:
            return super().minimise(root, None)
        if len(root) < len(start):  # the weighting leaves too few moments to have one minimum
            return Optimum(start, np.nan, converged=False)
        solver, _ = left_inverse(root @ self.jacobian(start))
        criterion = _Criterion(self, root, start, np.linalg.qr(solver.T)[1].T)
        found = maximize(criterion, np.zeros(len(start)), maxiter=MAX_ITERATIONS, arrived=_ARRIVED)
        return Optimum(criterion.params(found.params), 2 * found.value, found.converged)

    def places(self, matrices: Matrices) -> Codes:
        """Return the moments that a partition has a part in."""
        return np.append(matrices.pattern.columns, np.arange(self.layout.n_columns, self.size))

    def each(self, matrices: Matrices, params: Array) -> Array:
        """Return ``g_i``, moments by entities."""
        moments, a, b = self._factors(matrices.part)
        c = np.append(1, -params)
        nonlinear = np.zeros((len(self.forms), a.shape[1]))
        nonlinear[moments] = (c @ a) * np.tensordot(c, b, 1)
        return np.vstack([super().each(matrices, params), nonlinear])

    def times_q(self, matrices: Matrices, params: Array, q: Array) -> Array:
        """Return ``g_i'q`` above ``J_i'q``, for each entity."""
        moments, a, b = self._factors(matrices.part)
        c = np.append(1, -params)
        bq = q[self.layout.n_columns :][moments] @ b
        moments_q = (c @ a) * (c @ bq)
        jacobian_q = -(a * (c @ bq) + bq * (c @ a))[1:]
        return super().times_q(matrices, params, q) + np.vstack([moments_q, jacobian_q])

    def slope_terms(self, matrices: Matrices, params: Array, times_q: Array) -> Array:
        """Return a partition's part in the two sums of `covariance_slope`."""
        moments, a, b = self._factors(matrices.part)
        c = np.append(1, -params)
        ca = c @ a
        cb = np.tensordot(c, b, 1)
        nonlinear = np.zeros((2, len(self.forms), len(params)))
        nonlinear[0, moments] = -(cb * times_q[0]) @ a[1:].T - (b[1:] @ (ca * times_q[0])).T
        nonlinear[1, moments] = (ca * cb) @ times_q[1:].T
        return np.concatenate([super().slope_terms(matrices, params, times_q), nonlinear], axis=1)


@dataclass(frozen=True)
class _Criterion:
    """Minus half of ``g'Wg``, at a place z on axes along which ``J'WJ`` starts as the identity."""

    moments: AhnSchmidtMoments
    root: Array
    origin: Array
    axes: Array

    def params(self, z: Array) -> Array:
        return self.origin + self.axes @ z

    def value(self, z: Array) -> float:
        return -float(np.square(self.root @ self.moments.total(self.params(z))).sum()) / 2

    def derivatives(self, z: Array) -> Derivatives:
        moments = self.moments
        whitened = self.root @ moments.total(self.params(z))
        jacobian = self.root @ moments.jacobian(self.params(z)) @ self.axes
        q = (self.root.T @ whitened)[moments.layout.n_columns :]
        curvature = self.axes.T @ np.tensordot(2 * q, moments.forms, 1)[1:, 1:] @ self.axes
        information = jacobian.T @ jacobian
        return Derivatives(-whitened @ jacobian, -information - curvature, information)
