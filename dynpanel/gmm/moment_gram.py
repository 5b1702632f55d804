"""Linear moments beside their slopes, for iteration and for `core.weak_iv.k_statistic`.

With ``c = (1, theta - theta_0)``, entity i's moments are ``[g_i(theta_0), J_i] c``. So ``S`` is a
quadratic form in c, whose matrix is the Gram matrix of all those columns, stacked.
"""

from collections.abc import Iterator

import numpy as np

from dynpanel._typing import Array
from dynpanel.core.weak_iv.k_statistic import WhitenedMoments
from dynpanel.gmm.conditions import MomentConditions
from dynpanel.gmm.instruments.matrices import Matrices
from dynpanel.gmm.moments import LinearMoments
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.partitions import Partition, Scores

_LARGEST_GRAM = 1500  # rows
# The rest of a pass costs as much as the products of each moment with so many others.
_OVERHEAD = 300


def whitened_moments(conditions: MomentConditions, clusters: Clusters) -> WhitenedMoments:
    """Return the moments of one response, times the root of the first step's weighting matrix."""
    raw = conditions.raw
    root = conditions.root @ conditions.matrix

    def gram(params: Array, directions: Array) -> Array:
        blocks = moment_gram(raw, params, directions, clusters).swapaxes(1, 2)
        return (root @ blocks @ root.T).swapaxes(1, 2).reshape(len(blocks) * len(root), -1)

    zero = np.zeros(len(raw.regressors))
    return WhitenedMoments(root @ raw.total(zero), root @ raw.jacobian(zero), gram)


def moment_gram(raw: LinearMoments, params: Array, directions: Array, clusters: Clusters) -> Array:
    """Return the products of `moments_and_slopes`, as terms by moments by terms by moments."""
    n_terms = 1 + directions.shape[1]

    def scores(part: Partition) -> Scores:
        matrices = raw.layout.matrices(part)
        places = raw.size * np.arange(n_terms)[:, None] + raw.places(matrices)
        rows = np.empty((places.size, part.n_entities))
        filled: list[int] = []
        terms = moments_and_slopes(raw, matrices, params, directions)
        for term, of_term in zip(terms, places, strict=True):
            # Most moments have no slope in the intercept, or in one period's effect.
            (nonzero,) = np.nonzero(np.any(term, axis=1))
            term.take(nonzero, axis=0, out=rows[len(filled) :][: len(nonzero)], mode="clip")
            filled += of_term[nonzero].tolist()
        return Scores(rows[: len(filled)].T, np.array(filled, int), n_terms * raw.size)

    products = raw.layout.partitions.outer(clusters, scores)
    return products.reshape(n_terms, raw.size, n_terms, raw.size)


def moments_and_slopes(
    raw: LinearMoments, matrices: Matrices, params: Array, directions: Array
) -> Iterator[Array]:
    """Yield ``g_i``, then ``J_i d = -Z_i'X_i d`` for each direction, as moments by entities."""
    weights = np.zeros((directions.shape[1], len(matrices.data)))
    weights[:, raw.regressors] = -directions.T
    yield raw.each(matrices, params)
    yield from map(matrices.moments, matrices.data.combined(weights))


class QuadraticCovariance:
    """``S(theta)`` and its slope, for one response, by the clusters that it is made with."""

    def __init__(self, moments: LinearMoments, origin: Array, clusters: Clusters) -> None:
        self._origin = origin
        self._gram = moment_gram(moments, origin, np.eye(len(origin)), clusters)

    def _with_moments(self, params: Array) -> tuple[Array, Array]:
        """Return c, and the products of the moments at ``params`` with each block."""
        c = np.append(1, params - self._origin)
        return c, np.tensordot(c, self._gram, 1)

    def covariance(self, params: Array, clusters: Clusters) -> Array:
        """Return ``S``."""
        c, products = self._with_moments(params)
        return c @ products

    def covariance_slope(self, params: Array, q: Array, clusters: Clusters) -> tuple[Array, Array]:
        """Return ``sum J_c (g_c'q)`` and ``sum g_c (q'J_c)``."""
        _, products = self._with_moments(params)
        with_jacobian = products[:, 1:]
        return np.tensordot(q, with_jacobian, 1).T, with_jacobian @ q


def saves_work(n_moments: int, n_params: int, n_entities: int, n_passes: int) -> bool:
    """Say whether the Gram matrix is small, and cheaper than so many passes over the data."""
    n_blocks = 1 + n_params
    is_small = n_blocks * n_moments <= min(_LARGEST_GRAM, n_entities)
    return is_small and n_blocks**2 * n_moments < n_passes * (n_moments + _OVERHEAD)
