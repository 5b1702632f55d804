"""The covariance of linear moments at any parameters, from one pass over the data.

With ``c = (1, theta - theta_0)``, entity i's moments are ``[g_i(theta_0), J_i] c``. So ``S`` is a
quadratic form in c, whose matrix is the Gram matrix of all those columns, stacked.
"""

import numpy as np

from dynpanel._typing import Array
from dynpanel.gmm.moment_gram import moment_gram
from dynpanel.gmm.moments import LinearMoments
from dynpanel.panel.clusters import Clusters

_LARGEST_GRAM = 1500  # rows
# The rest of a pass costs as much as the products of each moment with so many others.
_OVERHEAD = 300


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
