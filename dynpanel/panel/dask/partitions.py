"""The partitions of a design whose grids are remote: each piece loops over its own."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from dynpanel._typing import Array
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.dask.remote import Remote
from dynpanel.panel.grids import needs_memory
from dynpanel.panel.partitions import Partitions

T = TypeVar("T")


class RemotePartitions(Remote, Partitions):
    """`Partitions` whose `sum` runs over all the pieces. The other sums are made of that one."""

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

    def outers(self, clusters: Clusters, function: Callable[..., Any], *args: Any) -> list[Array]:
        if not clusters.are_nested:
            return super().outers(clusters, function, *args)

        def as_tuple(*arguments: Any) -> tuple[Array, ...]:
            return tuple(Partitions.outers(*arguments))

        return list(self.pieces.total(_alone, as_tuple, self, clusters, function, *args))

    def outer_and_sums(self, clusters: Clusters, function: Callable[..., Any]) -> tuple[Any, ...]:
        if not clusters.are_nested:
            return super().outer_and_sums(clusters, function)
        return self.pieces.total(_alone, Partitions.outer_and_sums, self, clusters, function)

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
