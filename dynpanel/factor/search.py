"""Minimise a multi-factor GMM criterion ``|R g|^2`` by variable projection, which SciPy lacks.

Each method's moments are linear in one group of parameters, b, given the rest, a. At every point b
is solved by least squares. Then a moves: first by alternating least squares (A.2.1), which is
steady far from an optimum, and then by Newton's method on the concentrated criterion, which is fast
near one. No rotation is imposed: steps leave out the directions that the moments do not depend on.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import linalg

from dynpanel._linalg import left_inverse
from dynpanel._typing import Array, Codes
from dynpanel.core.search import Optimum, lowest, multistart
from dynpanel.factor.moments import FactorMoments, count_parameters
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.partitions import Partition
from dynpanel.runtime.progress import SearchProgress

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
_EXACT_FIT = 1e-22  # the share of the criterion that is left when the linear parameters fit exactly
_SAME_CRITERION = 1e-7  # in relative terms
_SAME_SLOPES = 1e-3  # in standardised units


@dataclass(frozen=True)
class SearchEnd(Optimum):
    """Where the search from one start ended."""

    precision: float = field(kw_only=True)  # of the value

    def ties(self, other: Optimum) -> bool:
        """Say whether two values differ by no more than the search's own precision."""
        return abs(self.value - other.value) <= self.precision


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


class Concentrated:
    """The point that has these a, and the b that is best for them.

    Its residual is ``r = R g``, with the derivatives ``A = dr/da'`` and ``B = dr/db'``. B+ is the
    left inverse of B. As a moves and b follows it, r changes by ``P = A - B B+ A``.
    """

    def __init__(self, moments: FactorMoments, root: Array, params: Array) -> None:
        self._moments = moments
        self._root = root
        self._in_a = ~moments.is_linear
        self.params = np.where(self._in_a, params, 0.0)
        at_zero = root @ moments.total(self.params)
        self._b_jacobian = root @ moments.jacobian(self.params)[:, moments.is_linear]
        self._b_inverse, _ = left_inverse(self._b_jacobian)
        b = -self._b_inverse @ at_zero
        self.params[moments.is_linear] = b
        self._residual = at_zero + self._b_jacobian @ b
        self.criterion = float(self._residual @ self._residual)
        self.rounding = _EXACT_FIT * float(at_zero @ at_zero)  # a criterion that is as good as zero

    def moved(self, step: Array) -> "Concentrated":
        """Return the point after a step in a."""
        params = self.params.copy()
        params[self._in_a] += step
        return Concentrated(self._moments, self._root, params)

    @cached_property
    def _a_jacobian(self) -> Array:
        return self._root @ self._moments.jacobian(self.params)[:, self._in_a]

    def alternated(self) -> "Concentrated":
        """Fit a given b, and then b again."""
        a_inverse, _ = left_inverse(self._a_jacobian)
        moved = self.moved(-a_inverse @ self._residual)
        return moved if moved.criterion < self.criterion else self

    @cached_property
    def _linearised(self) -> tuple[Array, Array, Array, Array]:
        """``B+ A``, P's singular values but for zeros, its right vectors, and r along its left."""
        a_on_b = self._b_inverse @ self._a_jacobian
        p = self._a_jacobian - self._b_jacobian @ a_on_b
        left, values, right = np.linalg.svd(p, full_matrices=False)
        rank = np.count_nonzero(values > 1e-10 * np.linalg.norm(self._a_jacobian))
        return a_on_b, values[:rank], right[:rank].T, self._residual @ left[:, :rank]

    @property
    def promised_fall(self) -> float:
        """The fall in the criterion that a Gauss-Newton step promises."""
        *_, explained = self._linearised
        return float(explained @ explained)

    def newton_step(self, damping: float) -> tuple["Concentrated | None", float]:
        """Shorten Newton's step, as Levenberg and Marquardt do, until the criterion falls.

        Half the criterion has the gradient ``P'r``. Let ``C`` be the Hessian of ``r'R g`` with r
        held, so that ``C_bb = 0``. Its own is the Schur complement of the b block in that of
        ``r'r / 2``, taken along the axes in which it can change:

            P'P + C_aa - C_ab B+ A - (C_ab B+ A)' - C_ab B+ B+' C_ba.
        """
        a_on_b, values, axes, explained = self._linearised
        c = self._moments.curvature(self.params, self._residual @ self._root)[:, self._in_a] @ axes
        c_aa = axes.T @ c[self._in_a]
        c_ba = c[~self._in_a]
        mixed = c_ba.T @ a_on_b @ axes
        through_b = self._b_inverse.T @ c_ba
        hessian = np.diag(values**2) + c_aa - mixed - mixed.T - through_b.T @ through_b
        eigenvalues, eigenvectors = np.linalg.eigh(hessian)
        curvatures = np.abs(eigenvalues)  # so that a step leads down from a saddle too
        gradients = axes @ eigenvectors * ((values * explained) @ eigenvectors)

        # Near the optimum the true fall is smaller than the criterion's own rounding error.
        ceiling = self.criterion + 1e-4 * np.sqrt(self.criterion * self.rounding)
        for _ in range(_MAX_SHORTENINGS):
            moved = self.moved(-gradients @ (1 / (curvatures + damping)))
            if moved.criterion <= ceiling:
                return moved, damping / 10
            damping = max(5 * damping, curvatures.min())
        return None, damping


def descend(moments: FactorMoments, root: Array, start: Array) -> SearchEnd:
    """Go down from one start."""
    point = Concentrated(moments, root, start)
    converged = True
    if not moments.is_linear.all():
        for _ in range(ALTERNATIONS):
            point = point.alternated()
        point, converged = _newton(point)
    precision = _SAME_CRITERION * point.criterion + 1e3 * point.rounding
    return SearchEnd(point.params, point.criterion, converged, precision=precision)


def _newton(point: Concentrated) -> tuple[Concentrated, bool]:
    """Return where Newton's method ends, and whether that point is stationary."""
    damping = 0.0
    stalls = 0
    for _ in range(MAX_ITERATIONS):
        tolerance = _STATIONARY if stalls < _MAX_STALLS else _STALLED
        if point.promised_fall <= tolerance * point.criterion + point.rounding:
            return point, True
        moved, damping = point.newton_step(damping)
        if moved is None:
            return point, point.promised_fall <= _STALLED * point.criterion
        if moved.criterion >= point.criterion:
            stalls += 1
        point = moved
    return point, False


class FactorCriterion:
    """The solver's `Moments`, minimised from several starts. Its clusters are the sample's.

    Each start is carried through the steps: a later step descends from every optimum that the
    first found. ``searches`` holds the optima of each step.
    """

    def __init__(
        self, moments: FactorMoments, starts: Sequence[Array], progress: SearchProgress
    ) -> None:
        self.moments = moments
        self.count = count_parameters(moments)
        self.searches: list[list[SearchEnd]] = []
        self._starts = [Optimum(params, np.inf) for params in starts]
        self._progress = progress
        self._partitions = moments.arrays.partitions

    def total(self, params: Array) -> Array:
        """Return ``g``."""
        return self.moments.total(params)

    def jacobian(self, params: Array) -> Array:
        """Return the Jacobian, with a rotation fixed by holding the redundant parameters."""
        jacobian = self.moments.jacobian(params)
        if len(params) > max(self.count.parameters, self.moments.k):
            jacobian[:, self._redundant(jacobian)] = 0
        return jacobian

    def _redundant(self, jacobian: Array) -> Codes:
        """Return nuisance parameters whose removal leaves the Jacobian's span as it is."""
        k = self.moments.k
        whitened = self.moments.layout.weight_root @ jacobian[:, k:]
        norms = np.linalg.norm(whitened, axis=0)
        _, pivots = linalg.qr(whitened / np.where(norms > 0, norms, 1), mode="r", pivoting=True)
        return k + pivots[self.count.parameters - k :]

    def minimise(self, root: Array, start: Array | None) -> Optimum:
        """Return the lowest of the optima. ``start`` is among those of the first step."""

        def descend_from(origin: Optimum) -> SearchEnd:
            return replace(descend(self.moments, root, origin.params), n_starts=origin.n_starts)

        origins: Sequence[Optimum] = self.searches[0] if self.searches else self._starts
        ends = search(descend_from, self._progress.track(origins), self.moments.k)
        self.searches.append(ends)
        return ends[0]

    def _rows(self, part: Partition, params: Array) -> Array:
        return self.moments.by_entity(params, part.entities).T

    def influence(self, params: Array, moments_to_params: Array) -> Array:
        """Return ``B g_i`` for each entity."""
        return self._partitions.collect(lambda part: self._rows(part, params) @ moments_to_params.T)

    def covariance(self, params: Array, clusters: Clusters) -> Array:
        """Return the sum over clusters of ``g g'``."""
        return self._partitions.outer(clusters, self._rows, params)

    def covariance_slope(self, params: Array, q: Array, clusters: Clusters) -> tuple[Array, Array]:
        """Return ``sum J_i (g_i'q)`` and ``sum g_i (q'J_i)``, with ``g_i`` its cluster's sum."""
        cluster_moments = self._partitions.cluster_sums_by_entity(clusters, self._rows, params)
        g_q = np.empty(self.moments.arrays.n_entities)

        def second_term(part: Partition) -> Array:
            g = cluster_moments(part)
            g_q[part.entities] = g @ q  # kept for the first term, which saves a pass
            return g.T @ self.moments.gradient_by_entity(params, q, part.entities).T

        second = self._partitions.sum(second_term)
        return self.moments.jacobian(params, g_q), second
