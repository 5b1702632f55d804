"""Minimise a multi-factor GMM criterion ``|R g|^2`` by variable projection, which SciPy lacks.

Each method's moments are linear in one group of parameters, b, given the rest, a. At every point b
is solved by least squares. Then a moves: first by alternating least squares (A.2.1), which is
steady far from an optimum, and then by Newton's method on the concentrated criterion, which is fast
near one. No rotation is imposed: steps leave out the directions that the moments do not depend on.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from dynpanel._linalg import left_inverse
from dynpanel._typing import Array
from dynpanel.core.search import Optimum, lowest, multistart
from dynpanel.factor.moments import FactorMoments

Start = TypeVar("Start")

ALTERNATIONS = 2
MAX_ITERATIONS = 200
_MAX_SHORTENINGS = 30
# A point is stationary when a Gauss-Newton step promises less than this share of the criterion.
_STATIONARY = 1e-13
# Where the data's level dwarfs their spread, rounding keeps the promise higher. This share then
# serves, once _MAX_STALLS steps have failed to lower the criterion.
_STALLED = 1e-8
_MAX_STALLS = 5
_ROUNDING = 1e-22  # of the criterion before the linear parameters are fitted
_SAME_CRITERION = 1e-7  # in relative terms
_SAME_SLOPES = 1e-3  # in standardised units


@dataclass(frozen=True)
class SearchEnd(Optimum):
    """Where the search from one start ended."""

    precision: float = field(kw_only=True)  # of the value

    def ties(self, other: Optimum) -> bool:
        """Say whether two values differ by no more than the search's own precision."""
        return abs(self.value - other.value) <= self.precision


@dataclass(frozen=True)
class Point:
    """Parameters whose linear group is optimal, with what the next step needs."""

    params: Array
    residual: Array  # r = R g
    criterion: float
    rounding: float  # a criterion that differs from zero only by rounding
    b_jacobian: Array  # B = dr/db'
    b_inverse: Array  # its left inverse B+


@dataclass(frozen=True)
class _Linearisation:
    """The residual near a point, as a moves and b follows it."""

    a_on_b: Array  # B+ A, where A = dr/da'
    # The singular values of P = A - B B+ A that do not vanish, and their right vectors in columns.
    singular_values: Array
    axes: Array
    explained: Array  # r along their left vectors

    @property
    def promised_fall(self) -> float:
        """The fall in the criterion that a Gauss-Newton step promises."""
        return float(self.explained @ self.explained)


@dataclass(frozen=True)
class _Quadratic:
    """Half the concentrated criterion near a point, along the eigenvectors of its Hessian."""

    curvatures: Array  # the absolute eigenvalues, so that a step leads down from a saddle too
    gradients: Array  # in columns: each eigenvector, times the gradient's coordinate on it

    def step(self, damping: float) -> Array:
        """Return Newton's step in a, shortened by the damping."""
        return -self.gradients @ (1 / (self.curvatures + damping))


def search(
    descend_from: Callable[[Start], SearchEnd], starts: Iterable[Start], n_slopes: int
) -> list[SearchEnd]:
    """Return the ends of the starts that differ in their value or their slopes, the best first."""

    def same(earlier: SearchEnd, end: SearchEnd) -> bool:
        slopes = end.params[:n_slopes]
        gaps = np.abs(earlier.params[:n_slopes] - slopes)
        return earlier.ties(end) and bool((gaps <= _SAME_SLOPES * (1 + np.abs(slopes))).all())

    ends = multistart(lambda start, _: descend_from(start), starts, same)
    best = lowest(ends)
    # Among ties, which rounding would order at random, the earliest start that converged wins.
    tied = sorted((end for end in ends if end.ties(best)), key=lambda end: not end.converged)
    others = sorted((end for end in ends if not end.ties(best)), key=lambda end: end.value)
    return tied + others


def concentrate(moments: FactorMoments, root: Array, params: Array) -> Point:
    """Minimise ``|root g|^2`` over the linear parameters, holding the others."""
    params = np.where(moments.is_linear, 0.0, params)
    at_zero = root @ moments.total(params)
    b_jacobian = root @ moments.jacobian(params)[:, moments.is_linear]
    b_inverse, _ = left_inverse(b_jacobian)
    b = -b_inverse @ at_zero
    params[moments.is_linear] = b
    residual = at_zero + b_jacobian @ b
    rounding = _ROUNDING * float(at_zero @ at_zero)
    return Point(params, residual, float(residual @ residual), rounding, b_jacobian, b_inverse)


def descend(moments: FactorMoments, root: Array, start: Array) -> SearchEnd:
    """Go down from one start."""
    point = concentrate(moments, root, start)
    converged = True
    if not moments.is_linear.all():
        for _ in range(ALTERNATIONS):
            point = _alternate(moments, root, point)
        point, converged = _newton(moments, root, point)
    precision = _SAME_CRITERION * point.criterion + 1e3 * point.rounding
    return SearchEnd(point.params, point.criterion, converged, precision=precision)


def _moved(moments: FactorMoments, root: Array, point: Point, step: Array) -> Point:
    params = point.params.copy()
    params[~moments.is_linear] += step
    return concentrate(moments, root, params)


def _alternate(moments: FactorMoments, root: Array, point: Point) -> Point:
    """Fit a given b, and then b again."""
    a_jacobian = root @ moments.jacobian(point.params)[:, ~moments.is_linear]
    a_inverse, _ = left_inverse(a_jacobian)
    moved = _moved(moments, root, point, -a_inverse @ point.residual)
    return moved if moved.criterion < point.criterion else point


def _newton(moments: FactorMoments, root: Array, point: Point) -> tuple[Point, bool]:
    """Return where Newton's method ends, and whether that point is stationary."""
    damping = 0.0
    stalls = 0
    for _ in range(MAX_ITERATIONS):
        linear = _linearise(moments, root, point)
        tolerance = _STATIONARY if stalls < _MAX_STALLS else _STALLED
        if linear.promised_fall <= tolerance * point.criterion + point.rounding:
            return point, True
        quadratic = _quadratic(moments, root, point, linear)
        moved, damping = _damped_step(moments, root, point, quadratic, damping)
        if moved is None:
            return point, linear.promised_fall <= _STALLED * point.criterion
        if moved.criterion >= point.criterion:
            stalls += 1
        point = moved
    return point, False


def _linearise(moments: FactorMoments, root: Array, point: Point) -> _Linearisation:
    a_jacobian = root @ moments.jacobian(point.params)[:, ~moments.is_linear]
    a_on_b = point.b_inverse @ a_jacobian
    p = a_jacobian - point.b_jacobian @ a_on_b
    left, singular_values, right = np.linalg.svd(p, full_matrices=False)
    rank = np.count_nonzero(singular_values > 1e-10 * np.linalg.norm(a_jacobian))
    explained = point.residual @ left[:, :rank]
    return _Linearisation(a_on_b, singular_values[:rank], right[:rank].T, explained)


def _quadratic(
    moments: FactorMoments, root: Array, point: Point, linear: _Linearisation
) -> _Quadratic:
    """Expand half the concentrated criterion, along the axes in which it can change.

    Its gradient is ``P'r``. Let ``C`` be the Hessian of ``r'R g`` with r held, so that
    ``C_bb = 0``. The criterion's is the Schur complement of the b block in that of ``r'r / 2``:

        P'P + C_aa - C_ab B+ A - (C_ab B+ A)' - C_ab B+ B+' C_ba.
    """
    in_b = moments.is_linear
    in_a = ~in_b
    axes = linear.axes
    gradient = linear.singular_values * linear.explained

    c = moments.curvature(point.params, point.residual @ root)[:, in_a] @ axes
    c_aa = axes.T @ c[in_a]
    c_ba = c[in_b]
    mixed = c_ba.T @ linear.a_on_b @ axes
    through_b = point.b_inverse.T @ c_ba
    hessian = np.diag(linear.singular_values**2) + c_aa - mixed - mixed.T - through_b.T @ through_b
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    gradients = axes @ eigenvectors * (gradient @ eigenvectors)
    return _Quadratic(np.abs(eigenvalues), gradients)


def _damped_step(
    moments: FactorMoments, root: Array, point: Point, quadratic: _Quadratic, damping: float
) -> tuple[Point | None, float]:
    """Shorten Newton's step, as Levenberg and Marquardt do, until the criterion falls."""
    # Near the optimum the true fall is smaller than the criterion's own rounding error.
    ceiling = point.criterion + 1e-4 * np.sqrt(point.criterion * point.rounding)
    for _ in range(_MAX_SHORTENINGS):
        moved = _moved(moments, root, point, quadratic.step(damping))
        if moved.criterion <= ceiling:
            return moved, damping / 10
        damping = max(5 * damping, quadratic.curvatures.min())
    return None, damping
