"""What the moment conditions of all multi-factor GMM methods have in common, and identify."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dynpanel._linalg import column_rank, ordered_root
from dynpanel._typing import Array, Codes, Mask
from dynpanel.factor.arrays import FactorArrays

EVERYONE = slice(None)


class MomentLayout:
    """Each moment pairs the residual of one equation with one series that instruments it.

    It takes each equation's series with their cross-products, and keeps the independent ones.
    """

    def __init__(self, candidates: list[Codes], grams: Iterable[Array]) -> None:
        self.instruments = []  # by equation: its series
        roots = []
        for series, gram in zip(candidates, grams, strict=True):
            keep, root = ordered_root(gram)
            self.instruments.append(series[keep])
            roots.append(root)
        sizes = [len(series) for series in self.instruments]
        nothing = np.zeros(0, int)  # there may be no equation
        self.n_moments = sum(sizes)
        self.spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]  # by equation
        self.equation = np.repeat(np.arange(len(sizes)), sizes)  # by moment
        self.series = np.concatenate([nothing, *self.instruments])  # by moment
        self.offered = np.concatenate([nothing, *candidates])  # with those that others determine
        self.weight_root = linalg.block_diag(np.zeros((0, 0)), *roots)  # of each (Z_t'Z_t)^-1


class Count(NamedTuple):
    """The numbers of moments and of identifiable parameters, and whether theta is among them."""

    moments: int
    parameters: int
    identified: bool

    @property
    def df(self) -> int:
        """The number of overidentifying restrictions."""
        return self.moments - self.parameters


class FactorMoments(ABC):
    """A method's moments ``g_i``. The parameters are theta, then the nuisance parameters.

    `total`, `jacobian` and `curvature` read only cross-products that are made once, so a search
    costs nothing in the number of entities.
    """

    layout: MomentLayout
    is_linear: Mask  # the parameters in which the moments are linear, given the others

    def __init__(self, arrays: FactorArrays, n_factors: int) -> None:
        self.arrays = arrays
        self.n_factors = n_factors
        self.k = arrays.n_slopes

    @property
    def n_params(self) -> int:
        """The number of parameters, with those that a rotation of the factors makes redundant."""
        return len(self.is_linear)

    @abstractmethod
    def total(self, params: Array) -> Array:
        """Return ``g = sum g_i``."""

    @abstractmethod
    def jacobian(self, params: Array, weights: Array | None = None) -> Array:
        """Return ``J = dg/dparams'``, or ``sum w_i J_i`` given a weight for each entity."""

    @abstractmethod
    def curvature(self, params: Array, q: Array) -> Array:
        """Return the Hessian of ``q'g``."""

    @abstractmethod
    def by_entity(self, params: Array, entities: slice) -> Array:
        """Return ``g_i``, moments by entities."""

    @abstractmethod
    def gradient_by_entity(self, params: Array, q: Array, entities: slice) -> Array:
        """Return the gradient of ``q'g_i``, parameters by entities."""

    @abstractmethod
    def start(self, theta: Array, factors: Array) -> Array:
        """Return the parameters that a guess at theta and the factors implies."""

    @abstractmethod
    def factors(self, params: Array) -> Array:
        """Return the unobserved factors, periods by factors, in any rotation."""


def count_parameters(moments: FactorMoments, root: Array | None = None) -> Count:
    """Count the parameters by the rank of the Jacobian, under a weighting matrix's root if given.

    The rank is taken at an arbitrary point. That gives the rank at almost every point, and cannot
    be disturbed by an estimate that happens to lie near a singular one.
    """
    if root is None:
        root = moments.layout.weight_root
    if not len(root):
        return Count(0, 0, False)
    k = moments.k
    params = np.random.default_rng(0).uniform(0.2, 1, moments.n_params)
    params *= np.random.default_rng(1).choice([-1, 1], moments.n_params)
    params[:k] /= k
    jacobian = root @ moments.jacobian(params)
    rank = column_rank(jacobian)
    nuisance_rank = column_rank(jacobian[:, k:])
    identified = rank == nuisance_rank + k
    if identified and moments.is_linear.all():
        # Where the linearised anchors can reproduce the response itself, theta = 0 fits exactly.
        params[:k] = 0
        at_zero = root @ moments.total(params)
        identified = column_rank(np.column_stack([jacobian[:, k:], at_zero])) != nuisance_rank
    return Count(len(root), rank, identified)
