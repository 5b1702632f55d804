"""What the moment conditions of all multi-factor GMM methods have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy import linalg

from dynpanel._linalg import ordered_root
from dynpanel._typing import Array, Codes, Mask
from dynpanel.factor.stack import Stack


class Equations(ABC):
    """Moments that pair the residual of each row (one period's equation) with its instruments.

    The parameters are theta, then the nuisance parameters. `total`, `jacobian` and `curvature`
    read only the cross-products that `accumulate` has made.
    """

    linear: Mask  # the parameters in which the moments are linear, given the others

    def __init__(self, stack: Stack, n_factors: int) -> None:
        self.stack, self.n_factors, self.k = stack, n_factors, stack.n_regressors

    def _select(self, candidates: Iterable[tuple[Codes, Array]]) -> None:
        """Keep each row's independent instruments, given their series and their values.

        Sets the row and the series of each moment, and the root of the first-step weight, which
        is ``(Z_t'Z_t)^-1`` for each row.
        """
        self.instruments, offered, roots = [], [np.zeros(0, int)], []
        for series, values in candidates:
            keep, root = ordered_root(values @ values.T)
            self.instruments.append(series[keep])
            offered.append(series)
            roots.append(root)
        sizes = [len(root) for root in roots]
        self.spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]
        self.row = np.repeat(np.arange(len(sizes)), sizes)
        self.series = np.concatenate([np.zeros(0, int), *self.instruments])
        self.offered = np.concatenate(offered)
        self.root = linalg.block_diag(np.zeros((0, 0)), *roots)

    @abstractmethod
    def accumulate(self, weights: Array | None = None) -> None:
        """Make the cross-products, with a weight for each entity if given."""

    @abstractmethod
    def total(self, params: Array) -> Array:
        """Return the sum ``g`` of the entities' moments."""

    @abstractmethod
    def jacobian(self, params: Array) -> Array:
        """Return ``dg/dparams'``."""

    @abstractmethod
    def curvature(self, params: Array, q: Array) -> Array:
        """Return the Hessian of ``q'g``."""

    @abstractmethod
    def each(self, params: Array, part: slice) -> Array:
        """Return ``g_i`` for a run of entities, moments by entities."""

    @abstractmethod
    def each_slope(self, params: Array, q: Array, part: slice) -> Array:
        """Return the gradient of ``q'g_i`` for a run of entities, parameters by entities."""

    @abstractmethod
    def start(self, theta: Array, factors: Array) -> Array:
        """Return the parameters that a guess at theta and the factors implies."""

    @abstractmethod
    def factors(self, params: Array) -> Array:
        """Return the unobserved factors, periods by factors, in any rotation."""
