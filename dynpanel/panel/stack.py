"""A partition's variables side by side, without a copy for each entity of those that all share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from dynpanel._linalg import combined, row_products
from dynpanel._typing import Array, Codes, Mask
from dynpanel.panel.partitions import GridVariable, Partition


@dataclass(frozen=True)
class Stack:
    """Variables by rows by entities, which are zero in the rows that an entity lacks.

    A *shared* variable, such as a period dummy, has one value in each row for all the entities. It
    is held as that value, which multiplies a *unit*: 1 in the rows that an entity has. So time
    effects cost no more than an intercept does.
    """

    stored: Array  # the other variables and, if any is shared, then the unit
    shared: Array  # the shared variables by rows
    is_shared: Mask  # for each variable

    @staticmethod
    def of(part: Partition, variables: Sequence[GridVariable], keep: Mask) -> Stack:
        """Return what ``part.stack(variables, keep)`` stands for."""
        is_shared = worth_sharing(are_shared(part, variables))
        unshared = list(compress(variables, ~is_shared))
        n_units = 1 if is_shared.any() else 0
        stored = np.empty((len(unshared) + n_units, *keep.shape))
        part.stack(unshared, keep, out=stored[: len(unshared)])
        stored[len(unshared) :] = keep
        shared = list(compress(variables, is_shared))
        return Stack(stored, by_period(part, shared), is_shared)

    def __len__(self) -> int:
        return len(self.is_shared)

    @cached_property
    def _place(self) -> Codes:
        """The place of each variable among the stored ones. That of a shared one is the unit's."""
        return np.where(self.is_shared, len(self.stored) - 1, np.cumsum(~self.is_shared) - 1)

    @cached_property
    def dense(self) -> Array:
        """All the variables, by rows by entities."""
        if not len(self.shared):
            return self.stored
        dense = self.stored[self._place]
        dense[self.is_shared] *= self.shared[:, :, None]
        return dense

    def combined(self, weights: Array) -> Array:
        """Return the sum of the variables under each row of weights, by rows by entities."""
        if not len(self.shared):
            return combined(weights, self.stored)
        sums = combined(weights[:, ~self.is_shared], self.stored[:-1])
        sums += (weights[:, self.is_shared] @ self.shared)[:, :, None] * self.stored[-1]
        return sums

    def times(self, values: Array) -> Array:
        """Return ``X_i'v_i`` as variables by entities, given v as rows by entities."""
        if not len(self.shared):
            return np.einsum("krn,rn->kn", self.stored, values)
        products = np.empty((len(self), values.shape[1]))
        products[~self.is_shared] = np.einsum("krn,rn->kn", self.stored[:-1], values)
        products[self.is_shared] = self.shared @ (self.stored[-1] * values)
        return products

    def totals(self, values: Array) -> Array:
        """Return ``sum v_i'X_i`` for each v in variables by rows by entities."""
        stored = self.stored.reshape(len(self.stored), -1)
        sums = row_products(values.reshape(len(values), -1), stored)
        if not len(self.shared):
            return sums
        sums = sums[:, self._place]
        sums[:, self.is_shared] = np.einsum("vrn,rn->vr", values, self.stored[-1]) @ self.shared.T
        return sums

    def expanded(self, sums: Array, rows: Codes) -> Array:
        """Turn sums of products with the stored variables into those with all the variables.

        Each row of ``sums`` adds up over the entities within one of the ``rows``.
        """
        if not len(self.shared):
            return sums
        sums = sums[:, self._place]
        sums[:, self.is_shared] *= self.shared.T[rows]
        return sums


def are_shared(part: Partition, variables: Sequence[GridVariable]) -> Mask:
    """Say of each variable whether it is held once for all the entities."""
    return np.array([variable.on(part).shape[1] == 1 for variable in variables], bool)


def worth_sharing(is_shared: Mask) -> Mask:
    """Return the variables to hold as shared. One alone would only give way to the unit."""
    return is_shared if np.count_nonzero(is_shared) > 1 else np.zeros_like(is_shared)


def by_period(part: Partition, shared: Sequence[GridVariable]) -> Array:
    """Return shared variables by periods, with zeros for missing values."""
    values = np.empty((len(shared), len(part.usable)))
    for target, variable in zip(values, shared, strict=True):
        target[:] = variable.on(part)[:, 0]
    values[np.isnan(values)] = 0
    return values
