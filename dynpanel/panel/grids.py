"""Read whole grids, whether they are in memory or stay with a Dask DataFrame.

There the table is split into *pieces* of whole entities. In memory `total` and `entitywise` are
plain calls, so the code that uses them serves both cases.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeVar

import numpy as np

from dynpanel.exceptions import DynpanelError

T = TypeVar("T")


class Pieces(Protocol):
    """The pieces of a table. Each method calls ``function(*args)`` with a piece's own values."""

    n_entities: int

    def total(self, function: Callable[..., T], *args: Any) -> T:
        """Return the sum over the pieces, by the rules of `Partitions.sum`. None adds nothing."""

    def remote(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return what stands for each piece's result, to be passed on to these methods."""

    def grid(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return what stands for the pieces' grids side by side."""

    def nested_codes(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return such a grid of clusters that each lie within one piece, which numbers them."""

    def partitions(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return the `Partitions` whose sums run over those of every piece."""

    def on_examples(self, function: Callable[..., T], *args: Any) -> T:
        """Return the result for the few entities that the client has."""

    def frame(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return the Dask DataFrame of the pieces' DataFrames. Nothing is computed."""

    def progress(self) -> AbstractContextManager[None]:
        """Show how far the passes inside have come, once they take long."""


def needs_memory(what: str) -> DynpanelError:
    """Return the refusal of something that cannot work on a Dask DataFrame."""
    return DynpanelError(
        f"{what} needs the whole panel in memory, so it cannot work on a Dask DataFrame. Use "
        "data.compute(), perhaps on a sample of the entities."
    )


class Joined:
    """A term of a sum that is joined to another by ``join``, such as a maximum or a union."""

    def __init__(self, join: Callable[[Any, Any], Any], value: Any) -> None:
        self.join = join
        self.value = value

    def __add__(self, other: Joined) -> Joined:
        return Joined(self.join, self.join(self.value, other.value))


def pieces_of(*values: Any) -> Pieces | None:
    """Return the pieces of the first of these that has any: a grid, a source or a design."""
    for value in values:
        if (pieces := getattr(value, "pieces", None)) is not None:
            return pieces
    return None


def are_nested(codes: Any) -> bool:
    """Say whether a grid is one of `Pieces.nested_codes`."""
    return getattr(codes, "are_nested", False)


def total(function: Callable[..., T], *args: Any) -> T:
    """Return ``function(*args)``, added up over the pieces if an argument lies in pieces."""
    pieces = pieces_of(*args)
    return function(*args) if pieces is None else pieces.total(function, *args)


def entitywise(function: Callable[..., T], *args: Any) -> T:
    """Return ``function(*args)``, a grid in which each entity depends on its own data alone."""
    pieces = pieces_of(*args)
    return function(*args) if pieces is None else pieces.grid(function, *args)


def distinct(values: Any) -> Any:
    """Return the distinct values of a grid, in rising order."""
    return total(lambda local: Joined(np.union1d, np.unique(local)), values).value
