"""Values that stay where the data are, if those are a Dask DataFrame.

The table is split into *pieces* of whole entities. A `Remote` stands for something that each piece
has its own of, such as its usable rows. It is only a recipe: a function and its arguments. When a
function is sent to a piece, every `Remote` that it can reach is replaced by that piece's own value.
So the function sees an ordinary small design, and needs to know nothing of this module.

A `RemoteGrid` has a few of an array's operations. Anything else is refused, so that no piece can
pass for the whole.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cached_property, partial, partialmethod
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from dynpanel._typing import Array
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.grids import Joined, Pieces, entitywise, needs_memory, total
from dynpanel.panel.partitions import Partitions

T = TypeVar("T")


class Remote:
    """What ``function(*args)`` gives on each piece."""

    def __init__(self, pieces: Pieces, function: Callable[..., Any], *args: Any) -> None:
        self.pieces = pieces
        self.function = function
        self.args = args

    def _refuse(self, *args: Any, **options: Any) -> Any:
        raise needs_memory("This")

    __array__ = _refuse
    __bool__ = _refuse
    __iter__ = _refuse
    __getitem__ = _refuse

    def __reduce__(self) -> NoReturn:
        raise needs_memory("Pickling a model, unlike pickling its results,")

    def __deepcopy__(self, memo: dict[int, Any]) -> Remote:
        return self


class RemoteGrid(Remote, NDArrayOperatorsMixin):
    """An array of periods by entities, or of entities alone.

    What concerns one entity at a time gives another `RemoteGrid`. A reduction over all the entities
    takes a pass over the pieces.
    """

    __hash__ = Remote.__hash__

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The periods, if it has them, and all the entities."""
        return (*self.pieces.on_examples(np.shape, self)[:-1], self.pieces.n_entities)

    def __len__(self) -> int:
        if len(self.shape) < 2:
            raise needs_memory("This")
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        """Take a slice of the periods, or the cells of a mask."""
        if not (isinstance(index, RemoteGrid) or (isinstance(index, slice) and len(self))):
            raise needs_memory("This")
        return entitywise(operator.getitem, self, index)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # a &= b gives a new recipe
        if method == "reduce" and set(options) == {"axis"}:
            return self._reduce(ufunc, options["axis"])
        shared = [np.shape(x)[-1:] in ((), (1,)) for x in inputs if not isinstance(x, RemoteGrid)]
        if method != "__call__" or ufunc.signature or options or not all(shared):
            raise needs_memory("This")
        return entitywise(ufunc, *inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.count_nonzero and len(args) == 1 and not options:
            return total(np.count_nonzero, self)
        if function is np.where and len(args) == 3:
            return entitywise(np.where, *args)
        if function in (np.any, np.all):
            return getattr(self, function.__name__)(*args[1:], **options)
        raise needs_memory("This")

    def _reduce(self, ufunc: np.ufunc, axis: int | None = None) -> Any:
        """Reduce all the cells to one value, or with ``axis=0`` those of each entity."""
        if axis is None:
            found = total(_reduced, ufunc, self)
            return ufunc.identity if found is None else found.value
        if axis != 0 or len(self.shape) < 2:
            raise needs_memory("This")
        return entitywise(partial(ufunc.reduce, axis=0), self)

    any = partialmethod(_reduce, np.logical_or)
    all = partialmethod(_reduce, np.logical_and)
    sum = partialmethod(_reduce, np.add)
    min = partialmethod(_reduce, np.minimum)
    max = partialmethod(_reduce, np.maximum)

    def copy(self) -> RemoteGrid:
        """Return the recipe itself, which nothing changes."""
        return self


class NestedCodes(RemoteGrid):
    """Codes of clusters that each lie within one piece. Every piece numbers its own from 0."""

    are_nested = True


def _reduced(ufunc: np.ufunc, values: Any) -> Joined | None:
    return Joined(ufunc, ufunc.reduce(values, axis=None)) if np.size(values) else None


class RemotePartitions(Remote, Partitions):
    """`Partitions` of which each piece loops over its own. All other sums are made of `sum`."""

    in_memory = False
    is_head = False
    __eq__ = Remote.__eq__
    __hash__ = Remote.__hash__
    __repr__ = Remote.__repr__

    @property
    def parts(self) -> Any:  # type: ignore[override]
        """Refuse, since the partitions are elsewhere."""
        raise needs_memory("This")

    @property
    def n_periods(self) -> int:
        return self.pieces.on_examples(lambda local: local.n_periods, self)

    @property
    def n_entities(self) -> int:
        """The number of entities in all the pieces."""
        return self.pieces.n_entities

    @property
    def are_several(self) -> bool:
        return True

    def on_head(self, function: Callable[..., T], *args: Any) -> T | None:
        """Return ``function(head, *args)`` for the examples, if any of them is in the sample."""
        if not self._has_head():
            return None
        return self.pieces.on_examples(function, self, *args)

    def head(self) -> Partitions:
        """Return the examples that the client has, which settle some questions without a pass."""
        if not self._has_head():
            return self
        head = RemotePartitions(self.pieces, self.function, *self.args)
        head.is_head = True
        return head

    def _has_head(self) -> bool:
        return self.pieces.on_examples(lambda local: bool(local.head().parts), self)

    def split(self, size: int) -> Partitions:
        """Return smaller partitions."""
        smaller = RemotePartitions(self.pieces, Partitions.split, self, size)
        smaller.is_head = self.is_head
        return smaller

    def sum(self, function: Callable[..., T], *args: Any) -> T:
        """Return the sum of ``function(partition, *args)`` over the partitions of every piece."""
        run = self.pieces.on_examples if self.is_head else self.pieces.total
        return run(Partitions.sum, self, function, *args)

    def cluster_sums(self, clusters: Clusters, function: Callable[..., Any], *args: Any) -> Any:
        """Return the rows added up by cluster. The sums of nested clusters stay remote."""
        if not clusters.are_nested:
            return super().cluster_sums(clusters, function, *args)
        return Remote(self.pieces, _alone, Partitions.cluster_sums, self, clusters, function, *args)

    def outer_and_sums(
        self, clusters: Clusters, function: Callable[..., Any], n_outer: int = 1
    ) -> tuple[Any, ...]:
        if not clusters.are_nested:
            return super().outer_and_sums(clusters, function, n_outer)
        return self.pieces.total(
            _alone, Partitions.outer_and_sums, self, clusters, function, n_outer
        )

    def collect(self, function: Callable[..., Array], *args: Any) -> Any:
        """Return the `Remote` of each piece's rows, which `total` can add up."""
        like = self.pieces.on_examples(Partitions.collect, self, function, *args)[:0]
        return Remote(self.pieces, _collected, like, self, function, *args)


def _alone(method: Callable[..., Any], local: Partitions, clusters: Clusters, *args: Any) -> Any:
    """Call a method of a piece's partitions with its own clusters, if it has a usable row."""
    return method(local, clusters.of_piece(), *args) if local.head().parts else None


def _collected(like: Array, local: Partitions, function: Callable[..., Array], *args: Any) -> Array:
    """Return a piece's rows, which have the right width even if it has no usable row."""
    rows = local.collect(function, *args)
    return rows if len(rows) else np.zeros((local.n_entities, *like.shape[1:]), like.dtype)
