"""A method's equations as the GMM solver sees them, and what those equations identify."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dynpanel._linalg import cluster_sums, column_rank
from dynpanel._progress import SearchProgress
from dynpanel._typing import Array, Codes, Mask
from dynpanel.core.search import Optimum
from dynpanel.factor.equations import Equations
from dynpanel.factor.search import End, search
from dynpanel.panel.clusters import Clusters


class Count(NamedTuple):
    """The numbers of moments and of identifiable parameters, and whether theta is among them."""

    moments: int
    parameters: int
    identified: bool

    @property
    def df(self) -> int:
        """The number of overidentifying restrictions."""
        return self.moments - self.parameters


def count(equations: Equations, root: Array | None = None) -> Count:
    """Count the parameters by the rank of the Jacobian, under a weight's root if given.

    The rank is taken at an arbitrary point. That gives the rank at almost every point, and cannot
    be disturbed by an estimate that happens to lie near a singular one.
    """
    root, k = equations.root if root is None else root, equations.k
    if not len(root):
        return Count(0, 0, False)
    params = np.random.default_rng(0).uniform(0.2, 1, len(equations.linear))
    params *= np.random.default_rng(1).choice([-1, 1], len(params))
    params[:k] /= k
    slope = root @ equations.jacobian(params)
    rank, nuisance = column_rank(slope), column_rank(slope[:, k:])
    # Where the linearised anchors can reproduce the response itself, theta = 0 fits exactly.
    origin = root @ equations.total(np.where(np.arange(len(params)) < k, 0, params))
    trivial = (
        equations.linear.all() and column_rank(np.column_stack([slope[:, k:], origin])) == nuisance
    )
    return Count(len(root), rank, rank == nuisance + k and not trivial)


class Criterion:
    """The solver's `Moments`, minimised from several starts.

    Each start is carried through the steps: a later step descends from every optimum that the
    first found. ``searches`` holds the optima of each step.
    """

    def __init__(
        self, equations: Equations, starts: Sequence[Array], rank: int, progress: SearchProgress
    ) -> None:
        self.progress = progress
        self.equations, self.starts, self.rank = equations, starts, rank
        self.total, self.parts = equations.total, equations.stack.parts()
        self.searches: list[list[End]] = []

    def _redundant(self, slope: Array) -> Mask:
        """Mark nuisance parameters whose removal leaves the Jacobian's span as it is."""
        k = self.equations.k
        whitened = self.equations.root @ slope[:, k:]
        norms = np.linalg.norm(whitened, axis=0)
        order = linalg.qr(whitened / np.where(norms > 0, norms, 1), mode="r", pivoting=True)[1]
        return np.isin(np.arange(slope.shape[1]), k + order[self.rank - k :])

    def jacobian(self, params: Array) -> Array:
        """Return the Jacobian, with a rotation fixed by holding the redundant parameters."""
        slope = self.equations.jacobian(params)
        if self.rank < len(params) > self.equations.k:
            slope[:, self._redundant(slope)] = 0
        return slope

    def minimise(self, root: Array, start: Array | None) -> Optimum:
        """Return the lowest of the optima. ``start`` is among those of the first step."""
        starts = [(params, 1) for params in self.starts]
        if self.searches:
            starts = [(end.params, end.votes) for end in self.searches[0]]
        self.searches.append(
            search(self.equations, root, self.progress.track(starts), self.equations.k)
        )
        best = self.searches[-1][0]
        return Optimum(best.params, best.criterion, best.converged)

    def project(self, params: Array, matrix: Array) -> Array:
        """Return ``matrix g_i`` for each entity."""
        return np.vstack([self.equations.each(params, part).T @ matrix.T for part in self.parts])

    def _by_cluster(self, params: Array, clusters: Codes) -> Array:
        sums = np.zeros((clusters.max() + 1, len(self.equations.row)))
        for part in self.parts:
            found, codes = np.unique(clusters[part], return_inverse=True)
            sums[found] += cluster_sums(self.equations.each(params, part).T, codes)
        return sums

    def covariance(self, params: Array, clusters: Clusters) -> Array:
        """Return the sum over clusters of ``g g'``."""
        codes = clusters.codes
        if codes is not None:
            sums = self._by_cluster(params, codes)
            return sums.T @ sums
        blocks = (self.equations.each(params, part) for part in self.parts)
        return np.asarray(sum(g @ g.T for g in blocks))

    def covariance_slope(self, params: Array, q: Array, clusters: Clusters) -> tuple[Array, Array]:
        """Return ``sum J_i (g_i'q)`` and ``sum g_i (q'J_i)``, with ``g_i`` its cluster's sum."""
        codes = clusters.codes
        sums = None if codes is None else self._by_cluster(params, codes)
        weights, right = [], np.zeros((len(q), len(params)))
        for part in self.parts:
            if sums is None or codes is None:
                g = self.equations.each(params, part)
            else:
                g = sums[codes[part]].T
            weights.append(q @ g)
            right += g @ self.equations.each_slope(params, q, part).T
        weighted = copy(self.equations)
        weighted.accumulate(np.concatenate(weights))
        return weighted.jacobian(params), right
