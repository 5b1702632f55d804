"""Linear moments ``g_i = Z_i' (y_i - X_i theta)``, for one response or several."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from dynpanel._typing import Array, Codes
from dynpanel.core.influence import Influence
from dynpanel.core.moments import MomentCovariance, Moments, Step, linear_iv
from dynpanel.core.search import Optimum
from dynpanel.gmm.instruments.layout import Layout
from dynpanel.gmm.instruments.matrices import Matrices
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.partitions import Partition, Scattered, Scores


class LinearMoments:
    """The moments of each response in turn, all with the same instruments and regressors.

    ``sums`` is ``Z'data``. ``responses`` and ``regressors`` are positions in the layout's data.
    """

    is_linear = True

    def __init__(
        self, layout: Layout, sums: Array, responses: Sequence[int], regressors: Sequence[int]
    ) -> None:
        self.layout = layout
        self.sums = sums
        self.responses = list(responses)
        self.regressors = list(regressors)
        self.size = len(responses) * layout.n_columns
        self.n_params = len(responses) * len(regressors)
        self._pick_responses = np.eye(len(layout.data))[self.responses]

    # ----- From the cross-products

    def residual_weights(self, params: Array) -> Array:
        """Return the combination of the data that gives each response's residual."""
        weights = self._pick_responses.copy()
        weights[:, self.regressors] = -params.reshape(len(self.responses), -1)
        return weights

    def total(self, params: Array) -> Array:
        """Return ``g``."""
        return (self.residual_weights(params) @ self.sums.T).ravel()

    def jacobian(self, params: Array) -> Array:
        """Return ``J = -Z'X``, once for each response."""
        return self._for_each_response(-self.sums[:, self.regressors])

    def _for_each_response(self, block: Array) -> Array:
        return block if len(self.responses) == 1 else np.kron(np.eye(len(self.responses)), block)

    def minimise(self, root: Array, start: Array | None) -> Step | Optimum:
        """Return the linear IV estimate."""
        return _linear_minimum(self, root, self.n_params)

    # ----- Of one partition

    def residuals(self, matrices: Matrices, params: Array) -> Array:
        """Return responses by rows by entities."""
        return matrices.data.combined(self.residual_weights(params))

    def places(self, matrices: Matrices) -> Codes:
        """Return the moments that a partition has a part in, in the order of `each`."""
        starts = self.layout.n_columns * np.arange(len(self.responses))
        return (starts[:, None] + matrices.pattern.columns).ravel()

    def each(self, matrices: Matrices, params: Array) -> Array:
        """Return ``g_i``, moments by entities."""
        moments = [matrices.moments(e) for e in self.residuals(matrices, params)]
        return moments[0] if len(moments) == 1 else np.vstack(moments)

    def times_q(self, matrices: Matrices, params: Array, q: Array) -> Array:
        """Return ``g_i'q`` above ``J_i'q``, for each entity."""
        n_responses = len(self.responses)
        by_response = q[: n_responses * self.layout.n_columns].reshape(n_responses, -1)
        data_z_q = np.array([matrices.data.times(matrices.combine(block)) for block in by_response])
        moments_q = np.einsum("mk,mkn->n", self.residual_weights(params), data_z_q)
        return np.vstack([moments_q, *-data_z_q[:, self.regressors]])

    def slope_terms(self, matrices: Matrices, params: Array, times_q: Array) -> Array:
        """Return a partition's part in the two sums of `covariance_slope`."""
        zx = matrices.cross_data(times_q[0])[:, self.regressors]
        ze = [matrices.moments_times(e, times_q[1:]) for e in self.residuals(matrices, params)]
        return np.array([self._for_each_response(-zx), np.vstack(ze)])

    # ----- Sums over the entities

    def covariance(self, params: Array, clusters: Clusters) -> Array:
        """Return ``S``."""

        def scores(part: Partition) -> Scores:
            matrices = self.layout.matrices(part)
            return Scores(self.each(matrices, params).T, self.places(matrices), self.size)

        return self.layout.partitions.outer(clusters, scores)

    def cluster_times_q(
        self, params: Array, q: Array, clusters: Clusters
    ) -> Callable[[Matrices], Array]:
        """Return a function that gives each entity its cluster's sum of `times_q`."""
        if clusters.codes is None:
            return lambda matrices: self.times_q(matrices, params, q)
        layout = self.layout
        by_cluster = layout.partitions.cluster_sums(
            clusters, lambda part: self.times_q(layout.matrices(part), params, q).T
        )
        return lambda matrices: by_cluster[clusters.take(matrices.part.entities).codes].T

    def covariance_slope(self, params: Array, q: Array, clusters: Clusters) -> tuple[Array, Array]:
        """Return ``sum J_c (g_c'q)`` and ``sum g_c (q'J_c)``, with no matrix per parameter."""
        cluster_times_q = self.cluster_times_q(params, q, clusters)

        def terms(matrices: Matrices) -> Scattered:
            times_q = cluster_times_q(matrices)
            index = (slice(None), self.places(matrices))
            shape = (2, self.size, len(params))
            return Scattered(shape, index, self.slope_terms(matrices, params, times_q))

        left, right = np.asarray(self.layout.sum(terms))
        return left, right

    def influence(self, params: Array, matrix: Array) -> Influence:
        """Return ``matrix g_i`` for each entity."""

        def rows(matrices: Matrices) -> Array:
            return (matrix[:, self.places(matrices)] @ self.each(matrices, params)).T

        return self.layout.influence(len(matrix), rows)


class MappedCovariance:
    """The covariance of the moments ``A g``, given that of ``g``."""

    def __init__(self, inner: MomentCovariance, matrix: sparse.csr_array) -> None:
        self._covariance = inner
        self.matrix = matrix

    def covariance(self, params: Array, clusters: Clusters) -> Array:
        """Return ``A S A'``."""
        return self.matrix @ (self.matrix @ self._covariance.covariance(params, clusters)).T

    def covariance_slope(self, params: Array, q: Array, clusters: Clusters) -> tuple[Array, Array]:
        """Return the two sums of the slope."""
        left, right = self._covariance.covariance_slope(params, self.matrix.T @ q, clusters)
        return self.matrix @ left, self.matrix @ right


class MappedMoments(MappedCovariance):
    """The moments ``A g``: a selection, or combinations (Kripfganz and Schwarz 2015, App. C)."""

    def __init__(self, inner: LinearMoments, matrix: sparse.csr_array) -> None:
        super().__init__(inner, matrix)
        self.inner = inner

    def total(self, params: Array) -> Array:
        """Return ``A g``."""
        return self.matrix @ self.inner.total(params)

    def jacobian(self, params: Array) -> Array:
        """Return ``A J``."""
        return self.matrix @ self.inner.jacobian(params)

    def minimise(self, root: Array, start: Array | None) -> Step | Optimum:
        """Minimise ``|root A g|^2``."""
        if self.inner.is_linear or start is None:  # the first step ignores nonlinear moments
            return _linear_minimum(self, root, self.inner.n_params)
        return self.inner.minimise(root @ self.matrix, start)

    def influence(self, params: Array, matrix: Array) -> Influence:
        """Return ``matrix A g_i`` for each entity."""
        return self.inner.influence(params, matrix @ self.matrix)


def _linear_minimum(moments: Moments, root: Array, n_params: int) -> Step:
    zero = np.zeros(n_params)
    return linear_iv(moments.total(zero), -moments.jacobian(zero), root)


def selection(keep: Codes, size: int) -> sparse.csr_array:
    """Return the matrix that picks these moments."""
    return sparse.csr_array((np.ones(len(keep)), keep, np.arange(len(keep) + 1)), (len(keep), size))
