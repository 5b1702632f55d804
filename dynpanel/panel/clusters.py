"""The groups of entities within which errors may be correlated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dynpanel._record import Record
from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import PanelDataError
from dynpanel.panel.groups import one_for_each_entity
from dynpanel.panel.index import PanelIndex
from dynpanel.panel.remote import Remote, distinct, entitywise, total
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
        if isinstance(values, Remote):
            return total(Clusters.sums, self, values)
        n = len(self.codes)
        members = sparse.csc_array((np.ones(n), self.codes, np.arange(n + 1)), (self.count, n))
        return members @ values

    def outer(self, left: Array, right: Array | None = None) -> Array:
        """Return ``sum_c a_c b_c'``, where ``a_c`` adds up a cluster's rows. By default b is a."""
        if isinstance(left, Remote) and self.codes is None:
            return total(Clusters.outer, self, left, right)
        sums = self.sums(left)
        return sums.T @ (sums if right is None else self.sums(right))


@dataclass(frozen=True)
class TwoWayClusters(Record):
    """Two clusterings that cut across each other, as a pair's two countries do."""

    first: Clusters
    second: Clusters
    both: Clusters  # the entities that share a cluster of each

    @classmethod
    def of(cls, first: Clusters, second: Clusters) -> TwoWayClusters:
        """Cross two clusterings that have codes."""
        assert first.codes is not None and second.codes is not None
        pairs = first.codes * second.count + second.codes
        cells = distinct(pairs)
        codes: Any = entitywise(np.searchsorted, cells, pairs)
        return cls(first, second, Clusters(f"{first.name} and {second.name}", len(cells), codes))

    @property
    def count(self) -> int:
        """The number of clusters in the smaller dimension, which sets the degrees of freedom."""
        return min(self.first.count, self.second.count)

    def take(self, entities: Any) -> TwoWayClusters:
        """Return the clusters of some entities."""
        return TwoWayClusters(*(own.take(entities) for own in (self.first, self.second, self.both)))

    def without_codes(self) -> TwoWayClusters:
        """Return the names and counts alone."""
        parts = (self.first, self.second, self.both)
        return TwoWayClusters(*(replace(own, codes=None) for own in parts))

    def outer(self, rows: Array) -> Array:
        """Return ``V_a + V_b - V_ab`` (Cameron, Gelbach and Miller 2011). It may be indefinite."""
        return self.first.outer(rows) + self.second.outer(rows) - self.both.outer(rows)


def by_entity(index: PanelIndex, sampled: Mask) -> Clusters:
    """Return the clusters that are the sampled entities themselves."""
    name = "/".join(map(str, index.entities.names))
    return Clusters(name, int(sampled.sum()))


def by_column(index: PanelIndex, usable: Mask, groups: Values, name: str) -> Clusters:
    """Return the clusters of a column, which must have one value for each sampled entity."""
    if name == index.time:
        raise PanelDataError(
            f"The cluster {name!r} changes within an entity, and there are too few periods to "
            "cluster by. Use time_effects=True for the shocks that all entities share, or "
            "time_effects='column' for those of each group."
        )
    levels, codes = one_for_each_entity(groups, index, usable, f"The cluster {name!r}", "cluster")
    return Clusters(name, len(levels), codes)
