"""Instruments with one value for each entity, and the tests of any set of moments."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dynpanel._linalg import inverse_root, left_inverse, ordered_root, outer_sum
from dynpanel._typing import Array, Codes
from dynpanel.panel.design import Design
from dynpanel.static.within import ROUNDING


@dataclass(frozen=True)
class Between:
    """Independent entity-level instruments R, and the weight of each entity."""

    values: Array  # entities by instruments; zero for an entity outside the sample
    weights: Array
    kept: Codes  # their places among the candidates
    root: Array  # of the inverse of sum w r r'

    @classmethod
    def among(cls, candidates: Array, weights: Array) -> "Between":
        """Keep the candidates that those before them do not determine."""
        kept, root = ordered_root((candidates.T * weights) @ candidates)
        return cls(candidates[:, kept], weights, kept, root)

    def cross(self, values: Array) -> Array:
        """Return ``sum w r v'``."""
        return self.values.T @ (values.T * self.weights).T

    def scores(self, residuals: Array) -> Array:
        """Return ``w r e`` for each entity."""
        return self.values * (self.weights * residuals)[:, None]

    def partial_f(self, values: Array, clusters: Codes | None) -> tuple[float, int]:
        """Return the robust partial F of the first of these regressors, given the others."""

        def scores(delta: Array, pi: Array) -> Array:
            return self.scores(values @ np.append(1, -delta) - self.values @ pi)

        return partial_f(self.cross(values), self.root, scores, clusters)


def period_changes(values: Array, design: Design) -> Array:
    """Return, as entities by periods, each change since the first period of a balanced sample.

    They span the same space as the deviations from the mean, one of which is redundant.
    """
    index = design.index
    rows = np.array([index.in_period(values, t) for t in index.periods_in(design.usable)])
    changes = rows[1:] - rows[0]
    return np.where(design.sampled & (abs(changes) > ROUNDING * abs(rows[0])), changes, 0).T


def regress(sums: Array, root: Array) -> tuple[Array, Array, int]:
    """Return linear GMM's estimate, its map from the moments, and that map's rank.

    ``sums`` is ``Z'[y, X]``, and ``root'root`` the weight.
    """
    solver, rank = left_inverse(root @ sums[:, 1:])
    return solver @ (root @ sums[:, 0]), solver @ root, rank


def criterion(sums: Array, cov: Array) -> float:
    """Return the least ``g' cov^-1 g`` over the coefficients. It is NaN if ``cov`` is singular."""
    root = inverse_root(cov)
    if len(root) < len(cov):
        return np.nan
    whitened = root @ (sums @ np.append(1, -regress(sums, root)[0]))
    return float(whitened @ whitened)


def partial_f(
    sums: Array, root: Array, scores: Callable[[Array, Array], Array], clusters: Codes | None
) -> tuple[float, int]:
    """Return the robust F of a regressor f's excluded instruments, and its degrees of freedom.

    The other regressors F are partialled out by 2SLS, as Sanderson and Windmeijer (2016) do, so
    that one strong instrument is not counted for two regressors. ``sums`` is ``Z'[f, F]``, and
    ``scores(delta, pi)`` gives each entity's ``Z'(f - F delta - Z pi)``.
    """
    delta = regress(sums, root)[0]
    pi = root.T @ (root @ (sums @ np.append(1, -delta)))
    df = len(root) - len(delta)
    return criterion(sums, outer_sum(scores(delta, pi), clusters)) / df, df
