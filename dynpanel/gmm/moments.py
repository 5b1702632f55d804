"""Linear moments ``g_i = Z_i' (y_i - X_i theta)``, for one response or several."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dynpanel._linalg import cluster_sums, left_inverse
from dynpanel._typing import Array, Codes
from dynpanel.core.gmm import Minimum, Moments, Spread
from dynpanel.gmm.layout import Chunk, Cohort, Layout


class LinearMoments:
    """The moments of each response in turn, all with the same instruments and regressors.

    ``sums`` is ``Z'data``. ``responses`` and ``regressors`` are positions in the layout's data.
    """

    def __init__(
        self, layout: Layout, sums: Array, responses: Sequence[int], regressors: Sequence[int]
    ) -> None:
        self.layout, self.sums = layout, sums
        self.responses, self.regressors = list(responses), list(regressors)
        self.size = len(responses) * layout.n_columns

    def weights(self, params: Array) -> Array:
        """Return the combination of the data that gives each response's residual."""
        weights = np.eye(self.layout.n_data)[self.responses]
        weights[:, self.regressors] = -params.reshape(len(self.responses), -1)
        return weights

    def residuals(self, chunk: Chunk, params: Array) -> Array:
        """Return responses by rows by entities."""
        flat = self.weights(params) @ chunk.data.reshape(len(chunk.data), -1)
        return flat.reshape(-1, *chunk.exists.shape)

    def total(self, params: Array) -> Array:
        """Return ``g``."""
        return (self.weights(params) @ self.sums.T).ravel()

    def jacobian(self, params: Array) -> Array:
        """Return ``J = -Z'X``, once for each response."""
        return self._each_response(-self.sums[:, self.regressors])

    def _each_response(self, block: Array) -> Array:
        return block if len(self.responses) == 1 else np.kron(np.eye(len(self.responses)), block)

    def minimise(self, root: Array, start: Array | None) -> Minimum:
        """Return ``(X'ZWZ'X)^-1 X'ZWZ'y``, equation (7) of Kripfganz and Schwarz (2015)."""
        zero = np.zeros(len(self.responses) * len(self.regressors))
        solver, _ = left_inverse(root @ self.jacobian(zero))
        return Minimum(-solver @ (root @ self.total(zero)))

    def places(self, cohort: Cohort) -> Codes:
        """Return the moments that a cohort has a part in, in the order of `scores`."""
        starts = self.layout.n_columns * np.arange(len(self.responses))
        return (starts[:, None] + cohort.columns).ravel()

    def scores(self, chunk: Chunk, params: Array) -> Array:
        """Return ``g_i``, moments by entities."""
        scores = [chunk.scores(e) for e in self.residuals(chunk, params)]
        return scores[0] if len(scores) == 1 else np.vstack(scores)

    def covariance(self, params: Array, clusters: Codes | None) -> Array:
        """Return ``S``."""
        if clusters is not None:
            return self._clustered(params, clusters)
        total = np.zeros((self.size, self.size))
        for cohort in self.layout.cohorts:
            places = self.places(cohort)
            scores = (self.scores(chunk, params) for chunk in self.layout.chunks(cohort))
            add_block(total, places, sum(g @ g.T for g in scores))
        return total

    def _clustered(self, params: Array, clusters: Codes) -> Array:
        sums = np.zeros((clusters.max() + 1, self.size))
        for chunk in self.layout.chunks():
            present, local = np.unique(clusters[chunk.entities], return_inverse=True)
            sums[np.ix_(present, self.places(chunk.cohort))] += cluster_sums(
                self.scores(chunk, params).T, local
            )
        return sums.T @ sums

    def project(self, params: Array, matrix: Array) -> Array:
        """Return ``matrix g_i`` for each entity."""
        result = np.zeros((len(matrix), self.layout.usable.shape[1]))
        for chunk in self.layout.chunks():
            result[:, chunk.entities] = matrix[:, self.places(chunk.cohort)] @ self.scores(
                chunk, params
            )
        return result.T

    def covariance_slope(
        self, params: Array, q: Array, clusters: Codes | None
    ) -> tuple[Array, Array]:
        """Return ``sum J_i (g_i'q)`` and ``sum g_i (q'J_i)``, with no matrix per parameter."""
        shared = None
        if clusters is not None:
            each = np.zeros((1 + len(params), len(clusters)))
            for chunk in self.layout.chunks():
                each[:, chunk.entities] = self.along(chunk, params, q)
            shared = cluster_sums(each.T, clusters)[clusters].T
        slopes = np.zeros((2, self.size, len(params)))
        for chunk in self.layout.chunks():
            along = self.along(chunk, params, q) if shared is None else shared[:, chunk.entities]
            slopes[:, self.places(chunk.cohort)] += self.weighted(chunk, params, along)
        return slopes[0], slopes[1]

    def along(self, chunk: Chunk, params: Array, q: Array) -> Array:
        """Return ``g_i'q`` above ``J_i'q``, for each entity."""
        q = q[: len(self.responses) * self.layout.n_columns].reshape(len(self.responses), -1)
        products = np.array(
            [np.einsum("krn,rn->kn", chunk.data, chunk.combine(part)) for part in q]
        )
        value = np.einsum("mk,mkn->n", self.weights(params), products)
        return np.vstack([value, *-products[:, self.regressors]])

    def weighted(self, chunk: Chunk, params: Array, along: Array) -> Array:
        """Return a chunk's part in the two sums of `covariance_slope`."""
        left = self._each_response(-chunk.cross(chunk.data * along[0])[:, self.regressors])
        return np.array([left, LinearMoments.scores(self, chunk, params) @ along[1:].T])


def add_block(total: Array, places: Codes, block: Array | int) -> None:
    """Add a block to the rows and columns of a matrix at these places, which are in order."""
    if len(places) == len(total):
        total += block
    else:
        total[np.ix_(places, places)] += block


class MappedSpread:
    """The covariance of the moments ``A g``, given that of ``g``."""

    def __init__(self, inner: Spread, matrix: sparse.csr_array) -> None:
        self.spread, self.matrix = inner, matrix

    def covariance(self, params: Array, clusters: Codes | None) -> Array:
        """Return ``A S A'``."""
        return self.matrix @ (self.matrix @ self.spread.covariance(params, clusters)).T

    def covariance_slope(
        self, params: Array, q: Array, clusters: Codes | None
    ) -> tuple[Array, Array]:
        """Return the two sums of the slope."""
        left, right = self.spread.covariance_slope(params, self.matrix.T @ q, clusters)
        return self.matrix @ left, self.matrix @ right


class Mapped(MappedSpread):
    """The moments ``A g``: a selection of ``g``, or combinations (the paper's Appendix C)."""

    def __init__(self, inner: Moments, matrix: sparse.csr_array) -> None:
        super().__init__(inner, matrix)
        self.inner = inner

    def total(self, params: Array) -> Array:
        """Return ``A g``."""
        return self.matrix @ self.inner.total(params)

    def jacobian(self, params: Array) -> Array:
        """Return ``A J``."""
        return self.matrix @ self.inner.jacobian(params)

    def minimise(self, root: Array, start: Array | None) -> Minimum:
        """Minimise ``|root A g|^2``."""
        return self.inner.minimise(root @ self.matrix, start)

    def project(self, params: Array, matrix: Array) -> Array:
        """Return ``matrix A g_i`` for each entity."""
        return self.inner.project(params, matrix @ self.matrix)


def selection(keep: Codes, size: int) -> sparse.csr_array:
    """Return the matrix that picks these moments."""
    return sparse.csr_array((np.ones(len(keep)), keep, np.arange(len(keep) + 1)), (len(keep), size))
