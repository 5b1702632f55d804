"""The one loop over entities.

Every estimator needs only sums over entities. A `Partition` is a small design of whole entities
whose rows stand for the same periods. An estimator writes a function of one partition that returns
small arrays, and `Partitions` adds them up. In a rotating panel the cohorts are in different
partitions, so an estimator needs to know only the `Partition.periods` of its rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np
from scipy import sparse

from dynpanel._typing import Array, Codes, Mask
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.transforms import Transform, clear
from dynpanel.panel.weights import Weights

PARTITION_SIZE = 2000  # entities, so that their arrays stay in the processor's cache
T = TypeVar("T")


class GridVariable(Protocol):
    """Anything that has values on a partition, such as a design's column."""

    def on(self, part: Partition) -> Array:
        """Return periods by entities, with NaN where it is missing. An axis may have length 1."""


@dataclass(frozen=True, eq=False)
class Partition:
    """Some entities' rows. The last two axes of its arrays are periods and entities."""

    entities: slice  # their places in the whole grid
    first_period: int  # the period of the calendar that the first row stands for
    usable: Mask  # the rows that have a level equation
    read: Mask  # those, and the rows that only a difference reads
    dated: Mask | None  # the periods that may have a transformed equation, if not all
    # The sampling weights, with a mean of 1 over the design's rows. None if there are none.
    weights: Array | None = None  # by entity
    row_weights: Array | None = None  # by period and entity, only if they vary within an entity
    groups: Any = None  # by entity, if the time effects differ between groups

    @property
    def n_entities(self) -> int:
        """The number of entities, with those that have no usable row."""
        return self.usable.shape[1]

    @property
    def periods(self) -> Codes:
        """The period of the calendar that each row stands for."""
        return self.first_period + np.arange(len(self.usable))

    @cached_property
    def counts(self) -> Codes:
        """Each entity's number of usable rows."""
        return self.usable.sum(axis=0)

    @cached_property
    def is_empty(self) -> bool:
        """Whether it has no usable row."""
        return not self.usable.any()

    def stack(
        self, columns: Sequence[GridVariable], keep: Mask | None = None, out: Array | None = None
    ) -> Array:
        """Return columns by periods by entities, with zeros outside the usable rows or ``keep``."""
        keep = self.usable if keep is None else keep
        stacked = np.empty((len(columns), *keep.shape)) if out is None else out
        for target, column in zip(stacked, columns, strict=True):
            target[:] = column.on(self)
        clear(stacked, keep)
        return stacked

    def weighted(self, values: Array, power: float = 1.0) -> Array:
        """Return values times a power of the weights. Their last axis runs over the entities.

        With the power 1/2 on the data, every product of two variables takes the weight once.
        """
        return values if self.weights is None else values * self.weights**power

    def members(self, n_groups: int) -> sparse.csr_array:
        """Return entities by groups, so that ``values @ members`` adds up each group."""
        n = self.n_entities
        return sparse.csr_array((np.ones(n), self.groups, np.arange(n + 1)), (n, n_groups))

    def means(self, values: Array) -> Array:
        """Return each entity's mean of what `stack` gave, by the rows' weights if they vary."""
        if self.row_weights is None:
            return values.sum(axis=-2) / np.maximum(self.counts, 1)
        totals = self.row_weights.sum(axis=0)
        return (values * self.row_weights).sum(axis=-2) / np.where(totals > 0, totals, 1)

    def transformed_rows(self, transform: Transform) -> Mask:
        """Return which rows of the transformed equation exist. They are dated from period 1."""
        rows = transform.rows(self.read)
        return rows if self.dated is None else rows & self.dated[1:]

    def transformed(self, transform: Transform, levels: Array, out: Array | None = None) -> Array:
        """Transform what ``stack(columns, read)`` gave, with zeros in the rows that it lacks."""
        values = transform.apply(levels, self.read, out=out)
        if self.dated is not None:
            clear(values, self.dated[1:])
        return values

    def take(self, places: slice) -> Partition:
        """Return the partition of some of its entities."""
        return Partition(
            slice(self.entities.start + places.start, self.entities.start + places.stop),
            self.first_period,
            self.usable[:, places],
            self.read[:, places],
            None if self.dated is None else self.dated[:, places],
            None if self.weights is None else self.weights[places],
            None if self.row_weights is None else self.row_weights[:, places],
            None if self.groups is None else self.groups[places],
        )

    def split(self, size: int) -> list[Partition]:
        """Return the same entities in partitions of at most this size."""
        if self.n_entities <= size:
            return [self]
        starts = range(0, self.n_entities, size)
        return [self.take(slice(start, min(start + size, self.n_entities))) for start in starts]


@dataclass(frozen=True)
class Scattered:
    """A term of a sum that is zero outside ``index``, which must not repeat a place.

    It spares a partition of a rotating panel the moments of all the other cohorts.
    """

    shape: tuple[int, ...]
    index: Any
    values: Array


@dataclass(frozen=True)
class Scores:
    """A row for each entity of a partition, which is zero outside the columns ``places``."""

    values: Array  # entities by places
    places: Codes  # in rising order
    size: int  # the number of columns in all


@dataclass(frozen=True)
class Partitions:
    """The entities of a design, in the order of the grid."""

    parts: tuple[Partition, ...]
    in_memory: ClassVar[bool] = True  # otherwise a function's side effects are lost

    @property
    def n_periods(self) -> int:
        """The number of rows of every partition."""
        return len(self.parts[0].usable)

    @property
    def n_entities(self) -> int:
        """The number of entities of the grid."""
        return self.parts[-1].entities.stop

    @property
    def are_several(self) -> bool:
        """Whether `head` is less than the whole."""
        return len(self.parts) > 1

    def on_head(self, function: Callable[..., T], *args: Any) -> T | None:
        """Return ``function(head, *args)``, which may make several passes, or None if it cannot."""
        return function(self.head(), *args)

    def head(self) -> Partitions:
        """Return the first partition that has rows, which settles some questions alone."""
        return Partitions(tuple(self._filled()[:1]))

    def head_then_all(self) -> list[Partitions]:
        """Return `head` and then the whole, unless they are the same."""
        return [self.head(), self] if self.are_several else [self]

    def matching(self, other: Partition) -> Partition:
        """Return the partition that has the entities of one of another design on the same grid."""
        return self._by_start[other.entities.start]

    @cached_property
    def _by_start(self) -> dict[int, Partition]:
        return {part.entities.start: part for part in self.parts}

    def split(self, size: int) -> Partitions:
        """Return smaller partitions, for an estimator that holds much for each entity."""
        return Partitions(tuple(piece for part in self.parts for piece in part.split(size)))

    def sum(self, function: Callable[..., T], *args: Any) -> T:
        """Return the sum of ``function(partition, *args)`` over the partitions that have rows.

        It may return a number, an array, a `Scattered`, whose sum is an array, or a tuple, a
        dataclass or a dict of these. Dicts are merged by key. Booleans are joined by "or". Anything
        else is added by its own ``+``.
        """
        total = None
        for part in self._filled():
            total = add_terms(total, function(part, *args))
        return total  # type: ignore[return-value]  # a design has a usable row

    def collect(self, function: Callable[..., Array], *args: Any) -> Array:
        """Stack the rows that ``function(partition, *args)`` gives its entities; else zeros."""
        rows = np.zeros(0)
        for number, part in enumerate(self._filled()):
            values = function(part, *args)
            if number == 0:
                rows = np.zeros((self.parts[-1].entities.stop, *values.shape[1:]), values.dtype)
            rows[part.entities] = values
        return rows

    def cluster_sums(
        self, clusters: Clusters, function: Callable[..., Array | Scores], *args: Any
    ) -> Array:
        """Return the entities' rows added up by cluster. The clusters must have codes."""

        def sums(part: Partition) -> Scattered:
            return _cluster_sums(part, clusters, _as_scores(function(part, *args)))

        return np.asarray(self.sum(sums))

    def cluster_sums_by_entity(
        self, clusters: Clusters, function: Callable[..., Array], *args: Any
    ) -> Callable[[Partition], Array]:
        """Return the function that gives each entity the sum of its cluster's rows."""
        codes = clusters.codes
        if codes is None:
            return lambda part: function(part, *args)
        sums = self.cluster_sums(clusters, function, *args)
        return lambda part: sums[codes[part.entities]]

    def outer(
        self, clusters: Clusters, function: Callable[..., Array | Scores], *args: Any
    ) -> Array:
        """Return ``sum_c v_c v_c'``, where ``v_c`` adds up the rows of a cluster's entities."""
        return self.outer_and_sums(clusters, lambda part: (function(part, *args),))[0]

    def outer_and_sums(
        self, clusters: Clusters, function: Callable[[Partition], Iterable[Any]], n_outer: int = 1
    ) -> tuple[Any, ...]:
        """Return `outer` of the first things that ``function`` gives, and `sum` of the rest."""

        def terms(part: Partition) -> tuple[Any, ...]:
            given = iter(function(part))  # one at a time, since each may be large
            scores = map(_as_scores, islice(given, n_outer))
            if clusters.codes is None:
                return *map(_outer_product, scores), *given
            return *(_cluster_sums(part, clusters, rows) for rows in scores), *given

        totals = self.sum(terms)
        if clusters.codes is None:
            return totals
        return *(sums.T @ sums for sums in totals[:n_outer]), *totals[n_outer:]

    def _filled(self) -> list[Partition]:
        return [part for part in self.parts if not part.is_empty]


def partitions_of(
    cohorts: Sequence[tuple[int, slice]],
    usable: Mask,
    read: Mask,
    dated: Mask | None,
    weights: Weights | None = None,
    groups: Codes | None = None,
) -> Partitions:
    """Cut a grid into partitions, given each cohort's first period and entities."""
    by_entity = None if weights is None else weights.by_entity
    by_row = None if weights is None else weights.by_row
    grid = Partition(slice(0, usable.shape[1]), 0, usable, read, dated, by_entity, by_row, groups)
    parts: list[Partition] = []
    for first_period, entities in cohorts:
        parts += replace(grid.take(entities), first_period=first_period).split(PARTITION_SIZE)
    return Partitions(tuple(parts))


def _as_scores(rows: Array | Scores) -> Scores:
    if isinstance(rows, Scores):
        return rows
    return Scores(rows, np.arange(rows.shape[1]), rows.shape[1])


def _outer_product(scores: Scores) -> Scattered:
    return square_block(scores.values.T @ scores.values, scores.places, scores.size)


def _cluster_sums(part: Partition, clusters: Clusters, scores: Scores) -> Scattered:
    assert clusters.codes is not None
    present, codes = np.unique(clusters.codes[part.entities], return_inverse=True)
    sums = Clusters(clusters.name, len(present), codes).sums(scores.values)
    return Scattered((clusters.count, scores.size), np.ix_(present, scores.places), sums)


def square_block(block: Array, places: Codes, size: int) -> Scattered:
    """Return a block of a square matrix, at the rows and columns ``places``, in rising order."""
    index = Ellipsis if len(places) == size else np.ix_(places, places)
    return Scattered((size, size), index, block)


def add_terms(total: Any, term: Any) -> Any:
    """Add a partition's result to the total so far, which is None at first and may be changed."""
    if term is None:
        return total
    if isinstance(term, np.ndarray):
        if total is None:
            return term.copy()
        total += term
        return total
    if isinstance(term, Scattered):
        total = np.zeros(term.shape) if total is None else total
        total[term.index] += term.values
        return total
    if isinstance(term, tuple):
        totals = [None] * len(term) if total is None else total
        return tuple(map(add_terms, totals, term))
    if isinstance(term, dict):
        total = {} if total is None else total
        for key, value in term.items():
            total[key] = add_terms(total.get(key), value)
        return total
    if is_dataclass(term) and not isinstance(term, type):
        names = [field.name for field in fields(term)]
        added = {name: add_terms(getattr(total, name, None), getattr(term, name)) for name in names}
        return replace(term, **added)
    if total is None:
        return term
    if isinstance(term, bool):
        return total or term
    total += term
    return total
