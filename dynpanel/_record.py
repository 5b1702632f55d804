"""The base of the frozen dataclasses that results hold, and a value computed on demand."""

from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

T = TypeVar("T")


class Record:
    """A frozen dataclass that can be saved. Its name and its fields' names are then the format."""

    by_name: ClassVar[dict[str, type["Record"]]] = {}

    def __init_subclass__(cls) -> None:
        Record.by_name.setdefault(cls.__name__, cls)

    def __copy__(self: T) -> T:
        """It cannot change, and a copy would go by way of the saved format."""
        return self


class Deferred(Generic[T]):
    """A value that is computed when first read. Copies share it, so it must not be changed."""

    def __init__(self, compute: Callable[[], T]) -> None:
        self._compute: Callable[[], T] | None = compute

    @property
    def value(self) -> T:
        """The value."""
        if self._compute is not None:
            self._value = self._compute()
            self._compute = None  # frees what it needed
        return self._value

    def __deepcopy__(self, memo: dict[int, Any]) -> "Deferred[T]":
        return self
