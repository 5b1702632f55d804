"""The groups of entities within which errors may be correlated: one-way, two-way and dyadic."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from dynpanel._record import Record
from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import PanelDataError
from dynpanel.findings import Finding, report, warning
from dynpanel.panel.checks.labels import doubtful_labels
from dynpanel.panel.design.groups import level_of_each, one_for_each_entity
from dynpanel.panel.grids import are_nested, distinct, entitywise, needs_memory, pieces_of, total
from dynpanel.panel.index import PanelIndex
from dynpanel.panel.read.values import Values, plain_texts

MAX_CELLS = 1_000_000  # of two-way clusters in a Dask DataFrame, since the client gets their sums
T = TypeVar("T")


@dataclass(frozen=True)
class Clusters(Record):
    """The cluster of each entity. The first axis of every array here runs over the entities."""

    name: str
    count: int  # in the sample
    codes: Codes | None = None  # from 0; None if each entity is its own cluster

    @property
    def description(self) -> str:
        """The name and the number of clusters."""
        return f"{self.name} ({self.count:,} clusters)"

    def take(self, entities: Any) -> Clusters:
        """Return the clusters of some entities, under the same codes."""
        if self.codes is None:
            return self
        return replace(self, codes=self.codes[entities])

    @property
    def are_nested(self) -> bool:
        """Whether each lies within one piece of a Dask DataFrame, where its sums then stay."""
        return are_nested(self.codes)

    def of_piece(self) -> Clusters:
        """Return, within a piece, its own share of nested clusters."""
        assert self.codes is not None
        return replace(self, count=int(self.codes.max()) + 1)

    def count_among(self, entities: Mask) -> int:
        """Return the number of clusters that these entities lie in."""
        if self.codes is None:
            return int(entities.sum())
        if self.are_nested:
            return total(lambda codes: len(np.unique(codes)), self.codes[entities])
        return len(distinct(self.codes[entities]))

    def sums(self, values: Array) -> Array:
        """Add up the entities of each cluster."""
        if self.codes is None:
            return values
        if pieces := pieces_of(values):
            if self.are_nested:
                return pieces.remote(lambda piece, rows: piece.of_piece().sums(rows), self, values)
            return pieces.total(Clusters.sums, self, values)
        n = len(self.codes)
        members = sparse.csc_array((np.ones(n), self.codes, np.arange(n + 1)), (self.count, n))
        return members @ values

    @staticmethod
    def total(function: Callable[[Array], T], sums: Array) -> T:
        """Return ``function(sums)``, which must add up over the clusters, wherever they are."""
        return total(function, sums)

    def members(self, condition: Callable[..., Mask], sums: Array) -> Mask:
        """Return the entities of the clusters whose sums meet a condition."""
        chosen = entitywise(condition, sums)
        return chosen if self.codes is None else entitywise(np.take, chosen, self.codes)

    def outer(self, left: Array, right: Array | None = None) -> Array:
        """Return ``sum_c a_c b_c'``, where ``a_c`` adds up a cluster's rows. By default b is a."""
        sums = self.sums(left)
        return total(lambda a, b: a.T @ b, sums, sums if right is None else self.sums(right))


@dataclass(frozen=True)
class TwoWayClusters(Record):
    """Two clusterings that cut across each other, as industries and regions do."""

    first: Clusters
    second: Clusters
    both: Clusters  # the entities that share a cluster of each

    @classmethod
    def of(cls, first: Clusters, second: Clusters) -> TwoWayClusters:
        """Cross two clusterings that have codes."""
        assert first.codes is not None and second.codes is not None
        pairs = first.codes * second.count + second.codes
        name = f"{first.name} and {second.name}"
        if first.are_nested or second.are_nested:
            return cls(first, second, _nested(name, pairs))
        if pieces_of(pairs) and min(first.count * second.count, pairs.shape[0]) > MAX_CELLS:
            raise needs_memory(f"Clustering by {name}, which may have over {MAX_CELLS:,} pairs,")
        cells = distinct(pairs)
        codes: Any = entitywise(np.searchsorted, cells, pairs)
        return cls(first, second, Clusters(name, len(cells), codes))

    @property
    def counted(self) -> list[Clusters]:
        """The clusterings that must each have many clusters."""
        return [self.first, self.second]

    @property
    def count(self) -> int:
        """The number of clusters in the smaller dimension, which sets the degrees of freedom."""
        return min(clusters.count for clusters in self.counted)

    @property
    def description(self) -> str:
        """The columns and their numbers of clusters."""
        return f"{self.first.description} and by {self.second.description}"

    def take(self, entities: Any) -> TwoWayClusters:
        """Return the clusters of some entities."""
        return self._mapped(lambda clusters: clusters.take(entities))

    def without_codes(self) -> TwoWayClusters:
        """Return the names and counts alone."""
        return self._mapped(lambda clusters: replace(clusters, codes=None))

    def _mapped(self, change: Callable[[Clusters], Clusters]) -> TwoWayClusters:
        first, second, both = map(change, (self.first, self.second, self.both))
        return replace(self, first=first, second=second, both=both)

    def outer(self, rows: Array) -> Array:
        """Return ``V_a + V_b - V_ab`` (Cameron, Gelbach and Miller 2011). It may be indefinite."""
        return self.first.outer(rows) + self.second.outer(rows) - self.both.outer(rows)


def by_entity(index: PanelIndex, sampled: Mask) -> Clusters:
    """Return the clusters that are the sampled entities themselves."""
    name = "/".join(map(str, index.entities.names))
    return Clusters(name, int(sampled.sum()))


class ClusterColumn(NamedTuple):
    """A column's clusters, and the label of each code if the labels are at hand."""

    clusters: Clusters
    labels: list[Any]


def by_column(index: PanelIndex, usable: Mask, groups: Values, name: str) -> ClusterColumn:
    """Return the clusters of a column, which must have one value for each sampled entity."""
    if name == index.time:
        raise PanelDataError(
            f"The cluster {name!r} changes within an entity, and there are too few periods to "
            "cluster by. Use time_effects=True for the shocks that all entities share, or "
            "time_effects='column' for those of each group."
        )
    subject = f"The cluster {name!r}"
    if are_nested(groups.array):
        level = entitywise(level_of_each, groups.array, index, usable, subject, "cluster")
        return ClusterColumn(_nested(name, level), [])
    levels, codes = one_for_each_entity(groups, index, usable, subject, "cluster")
    labels = [groups.levels[level] for level in levels] if groups.levels else []
    report(doubtful_labels(labels, name, "clusters", groups.exact))
    return ClusterColumn(Clusters(name, len(levels), codes), labels)


def _nested(name: str, levels: Any) -> Clusters:
    """Return the clusters that each piece has levels of its own for. A negative one is none."""

    def occurring(level: Codes) -> Codes:
        return np.unique(level[level >= 0])

    codes = levels.pieces.nested_codes(
        lambda level: np.searchsorted(occurring(level), level), levels
    )
    return Clusters(name, total(lambda level: len(occurring(level)), levels), codes)


# ----- Entities that are pairs of members, such as countries, each of which may be in either column

_WHOLE_NUMBER = re.compile(r"-?\d+$")
_NEARLY_ALL = 0.9  # of two columns' labels


@dataclass(frozen=True)
class DyadicClusters(TwoWayClusters):
    """Two entities may be dependent if they share a member, in whichever column.

    ``first`` and ``second`` number the members alike, and ``both`` is the pair in either order.
    """

    # The shocks of a member with M pairs add M^2 to a variance. This is (sum M^2)^2 / sum M^4:
    # the number of members if all have the same M, and less if a few are in most pairs.
    n_effective: int

    @property
    def counted(self) -> list[Clusters]:
        """The members, at their effective number."""
        return [Clusters(f"{self.first.name} or {self.second.name} in effect", self.n_effective)]

    @property
    def description(self) -> str:
        """The columns and the number of members."""
        size = f"{self.first.count:,} members"
        if self.count < self.first.count:
            size += f", in effect {self.count:,}"
        return f"{self.first.name} and {self.second.name} (dyadic, {size})"

    def outer(self, rows: Array) -> Array:
        """Add up the products of entities that share a member (Aronow, Samii and Assenova 2015).

        The members' sums count twice the entities that share two, so those are taken off once.
        """
        of_two = entitywise(_of_two_members, rows, self.first.codes, self.second.codes)
        by_member = self.first.sums(rows) + self.second.sums(of_two)
        return by_member.T @ by_member - self.both.outer(of_two)


def dyadic_clusters(a: ClusterColumn, b: ClusterColumn, sampled: Mask) -> DyadicClusters:
    """Match the members of two columns by their labels."""
    name = f"{a.clusters.name} and {b.clusters.name}"
    if a.clusters.are_nested or b.clusters.are_nested:
        raise needs_memory(f"Dyadic clustering by {name}, with so many members,")
    if set(_members(a)).isdisjoint(_members(b)):
        raise PanelDataError(
            f"dyadic=True finds no member in both {name}, which hold labels such as "
            f"{a.labels[0]!r} and {b.labels[0]!r}. Code the members alike in both, or leave it out."
        )
    first, second = _numbered_alike(a, b)
    lower = replace(first, codes=entitywise(np.minimum, first.codes, second.codes))
    upper = replace(second, codes=entitywise(np.maximum, first.codes, second.codes))
    ones = entitywise(lambda is_sampled: is_sampled[:, None].astype(float), sampled)
    of_two = entitywise(_of_two_members, ones, first.codes, second.codes)
    squares = np.square(first.sums(ones) + second.sums(of_two))
    effective = math.ceil(round(squares.sum() ** 2 / np.square(squares).sum(), 6))
    return DyadicClusters(first, second, TwoWayClusters.of(lower, upper).both, max(effective, 2))


def same_labels(a: ClusterColumn, b: ClusterColumn, sampled: Mask) -> list[Finding]:
    """Warn if two-way clusters seem to be the two members of a pair.

    Numbers may coincide, as those of industries and regions do. They are taken for members if both
    columns have nearly the same ones, or if no entity has the same number in both.
    """
    shared = set(_members(a)) & set(_members(b))
    if len(shared) < 2:
        return []
    first, second = _numbered_alike(a, b)
    may_coincide = len(shared) < _NEARLY_ALL * first.count and all(map(_WHOLE_NUMBER.match, shared))
    if may_coincide and total(_n_with_itself, first.codes, second.codes, sampled):
        return []
    return [
        warning(
            "Clusters look like pairs",
            "inference",
            f"{first.name} and {second.name} have {len(shared):,} labels in common. If they name "
            "the same members, standard errors are too small.",
            "Add 'dyadic': True to cov_kwds, or 'dyadic': False if the labels only coincide.",
            detail="Two-way clusters take the pairs (i, j) and (k, i) as independent.",
        )
    ]


def _members(column: ClusterColumn) -> list[str]:
    """Return the labels so that 4, 4.0 and "004" are equal, and so are "Peru" and "PERU "."""
    return plain_texts(column.labels, ignore_case=True)


def _numbered_alike(*columns: ClusterColumn) -> list[Clusters]:
    """Return each column's clusters, coded by their place among the members of all."""
    members = sorted({member for column in columns for member in _members(column)})
    numbered = []
    for column in columns:
        places = np.searchsorted(members, _members(column))
        codes: Any = entitywise(places.take, column.clusters.codes)
        numbered.append(Clusters(column.clusters.name, len(members), codes))
    return numbered


def _of_two_members(rows: Array, first: Codes, second: Codes) -> Array:
    """Return the rows, with zeros for a member's pair with itself, such as its home trade."""
    return rows * (first != second)[:, None]


def _n_with_itself(first: Codes, second: Codes, sampled: Mask) -> int:
    return int(np.sum((first == second) & sampled))
