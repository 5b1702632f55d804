"""Spare a small panel from being read again in each pass."""

from collections.abc import Callable
from typing import Generic, TypeVar

from dynpanel.panel.partitions import Partition

T = TypeVar("T")


class RememberLatest(Generic[T]):
    """A function of a partition that keeps its latest result, which must not be changed.

    Unlike `functools.lru_cache`, it can be sent to a Dask worker.
    """

    def __init__(self, function: Callable[[Partition], T]) -> None:
        self._function = function
        self._latest: tuple[Partition, T] | None = None

    def __call__(self, part: Partition) -> T:
        latest = self._latest  # read once, since another thread may replace it
        if latest is None or latest[0] is not part:
            latest = (part, self._function(part))
            self._latest = latest
        return latest[1]
