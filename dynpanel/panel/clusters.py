"""The groups of entities within which errors may be correlated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dynpanel._record import Record
from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import PanelDataError
from dynpanel.panel.index import PanelIndex
from dynpanel.panel.values import Values


@dataclass(frozen=True)
class Clusters(Record):
    """The cluster of each entity. The first axis of every array here runs over the entities."""

    name: str
    count: int  # in the sample
    codes: Codes | None = None  # from 0; None if each entity is its own cluster

    def take(self, entities: Any) -> Clusters:
        """Return the clusters of some entities, under the same codes."""
        if self.codes is None:
            return self
        return replace(self, codes=self.codes[entities])

    def sums(self, values: Array) -> Array:
        """Add up the entities of each cluster."""
        if self.codes is None:
            return values
        n = len(self.codes)
        members = sparse.csc_array((np.ones(n), self.codes, np.arange(n + 1)), (self.count, n))
        return members @ values

    def outer(self, left: Array, right: Array | None = None) -> Array:
        """Return ``sum_c a_c b_c'``, where ``a_c`` adds up a cluster's rows. By default b is a."""
        sums = self.sums(left)
        return sums.T @ (sums if right is None else self.sums(right))


def by_entity(index: PanelIndex, sampled: Mask) -> Clusters:
    """Return the clusters that are the sampled entities themselves."""
    name = "/".join(map(str, index.entities.names))
    return Clusters(name, int(sampled.sum()))


def by_column(index: PanelIndex, usable: Mask, groups: Values, name: str) -> Clusters:
    """Return the clusters of a column, which must have one value for each sampled entity."""
    sampled = usable.any(axis=0)
    codes = groups.array
    cluster = np.where(usable, codes, -1).max(axis=0)
    cluster = np.where(cluster < 0, codes.max(axis=0), cluster)
    lacking = sampled & (cluster < 0)
    if lacking.any():
        raise PanelDataError(
            f"The cluster {name!r} is missing for {index.name(int(lacking.argmax()))}. Fill it in, "
            "or leave the entity out with subset."
        )
    moves = usable & (codes >= 0) & (codes != cluster)
    if moves.any():
        raise PanelDataError(
            f"The cluster {name!r} changes within an entity, at {index.describe(moves)}. Each "
            "entity must lie in one cluster: use, say, its first."
        )
    distinct = np.unique(cluster[sampled])
    return Clusters(name, len(distinct), np.where(sampled, np.searchsorted(distinct, cluster), 0))
