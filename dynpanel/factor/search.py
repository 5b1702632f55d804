"""The one minimiser of the multi-factor GMM criteria.

Each method's moments are linear in one group of parameters, given the rest. That group is solved
by least squares at every point. The rest move first by alternating least squares, which is steady
far from an optimum, and then by Newton's method on the concentrated criterion, which is fast near
one. No rotation is imposed: steps leave out the directions that the moments do not depend on.
"""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from dynpanel._linalg import left_inverse
from dynpanel._typing import Array, Mask

SWEEPS = 2
MAX_ITERATIONS = 200
# A point is stationary when a Gauss-Newton step promises less than this share of the criterion.
_STATIONARY = 1e-13
# Where the data's level dwarfs their spread, rounding keeps the promise higher. This share then
# serves, once _STALLS steps have failed to lower the criterion.
_STALLED, _STALLS = 1e-8, 5
_ROUNDING = 1e-22  # of the criterion before the linear parameters are fitted
_SAME = 1e-7  # criteria closer than this, in relative terms, count as the same optimum


class Separable(Protocol):
    """Moments that are linear in the parameters marked ``linear``, given the others."""

    linear: Mask

    def total(self, params: Array) -> Array:
        """Return the moments ``g``."""

    def jacobian(self, params: Array) -> Array:
        """Return ``dg/dparams'``."""

    def curvature(self, params: Array, q: Array) -> Array:
        """Return the Hessian of ``q'g``."""


class Point(NamedTuple):
    """Parameters whose linear group is optimal, with what the next step needs."""

    params: Array
    residual: Array  # R g
    criterion: float
    floor: float  # a criterion that differs from zero only by rounding
    design: Array  # R dg/db', for the linear group b
    solver: Array  # its left inverse


class End(NamedTuple):
    """Where the descent from one start ended."""

    params: Array
    criterion: float
    floor: float
    converged: bool
    votes: int = 1  # the number of starts that led here

    def ties(self, other: "End") -> bool:
        """Say whether two criteria differ by no more than the descent's own precision."""
        return abs(self.criterion - other.criterion) <= _SAME * self.criterion + 1e3 * self.floor


def concentrate(moments: Separable, root: Array, params: Array) -> Point:
    """Minimise ``|root g|^2`` over the linear parameters, holding the others."""
    params = np.where(moments.linear, 0.0, params)
    design = root @ moments.jacobian(params)[:, moments.linear]
    offset = root @ moments.total(params)
    solver = left_inverse(design)[0]
    params[moments.linear] = -solver @ offset
    residual = offset + design @ params[moments.linear]
    floor = _ROUNDING * float(offset @ offset)
    return Point(params, residual, float(residual @ residual), floor, design, solver)


def _moved(moments: Separable, root: Array, point: Point, step: Array) -> Point:
    params = point.params.copy()
    params[~moments.linear] += step
    return concentrate(moments, root, params)


def _alternate(moments: Separable, root: Array, point: Point) -> Point:
    """Fit the other parameters given the linear ones, then the linear ones again (A.2.1)."""
    slope = root @ moments.jacobian(point.params)[:, ~moments.linear]
    moved = _moved(moments, root, point, -left_inverse(slope)[0] @ point.residual)
    return moved if moved.criterion < point.criterion else point


def _local_model(moments: Separable, root: Array, point: Point) -> tuple[Array, Array, float]:
    """Describe half the concentrated criterion along the directions in which it can change.

    Returns the eigenvalues and eigenvectors of its Hessian, with the gradient's coordinates
    folded into the vectors, and the fall in the criterion that a Gauss-Newton step promises.
    """
    linear, other = moments.linear, ~moments.linear
    slope = root @ moments.jacobian(point.params)[:, other]
    response = point.solver @ slope
    left, sizes, right = np.linalg.svd(slope - point.design @ response, full_matrices=False)
    live = sizes > 1e-10 * np.linalg.norm(slope)
    axes, sizes, pull = right[live].T, sizes[live], point.residual @ left[:, live]
    curvature = moments.curvature(point.params, point.residual @ root)[:, other] @ axes
    cross = curvature[linear]
    mixed, bent = cross.T @ response @ axes, point.solver.T @ cross
    hessian = np.diag(sizes**2) + axes.T @ curvature[other] - mixed - mixed.T - bent.T @ bent
    values, vectors = np.linalg.eigh(hessian)
    return values, axes @ vectors * ((sizes * pull) @ vectors), float(pull @ pull)


def descend(moments: Separable, root: Array, start: Array) -> End:
    """Go down from one start."""
    point = concentrate(moments, root, start)
    converged = bool(moments.linear.all())
    for _ in range(0 if converged else SWEEPS):
        point = _alternate(moments, root, point)
    damping, stalls = 0.0, 0
    for _ in range(0 if converged else MAX_ITERATIONS):
        values, directions, promised = _local_model(moments, root, point)
        share = _STATIONARY if stalls < _STALLS else _STALLED
        converged = promised <= share * point.criterion + point.floor
        if converged:
            break
        moved, damping = _damped_step(moments, root, point, np.abs(values), directions, damping)
        if moved is None:
            converged = promised <= _STALLED * point.criterion
            break
        point, stalls = moved, stalls + (moved.criterion >= point.criterion)
    return End(point.params, point.criterion, point.floor, converged)


def _damped_step(
    moments: Separable, root: Array, point: Point, values: Array, directions: Array, damping: float
) -> tuple[Point | None, float]:
    """Shorten Newton's step, as Levenberg and Marquardt do, until the criterion falls."""
    # Near the optimum the true fall is smaller than the criterion's own rounding error.
    ceiling = point.criterion + 1e-4 * np.sqrt(point.criterion * point.floor)
    for _ in range(30):
        moved = _moved(moments, root, point, -directions @ (1 / (values + damping)))
        if moved.criterion <= ceiling:
            return moved, damping / 10
        damping = max(5 * damping, values.min())
    return None, damping


def distinct(ends: Iterable[End], k: int) -> list[End]:
    """Merge the ends that agree in the criterion and the first ``k`` parameters. Lowest first."""
    found: list[End] = []
    for end in ends:
        for number, other in enumerate(found):
            if other.ties(end) and np.allclose(other.params[:k], end.params[:k], 1e-3, 1e-3):
                kept = other if other.converged else end
                found[number] = kept._replace(votes=other.votes + end.votes)
                break
        else:
            found.append(end)
    # Among ties, which rounding would order at random, the earliest start that converged wins.
    lowest = min(found, key=lambda end: end.criterion)
    return sorted(found, key=lambda e: (0, not e.converged) if e.ties(lowest) else (1, e.criterion))


def search(
    moments: Separable, root: Array, starts: Iterable[tuple[Array, int]], k: int
) -> list[End]:
    """Return the `distinct` ends of starts, each given with how many originals it stands for."""
    return distinct((descend(moments, root, p)._replace(votes=votes) for p, votes in starts), k)
