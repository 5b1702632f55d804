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
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from dynpanel.panel.grids import Joined, Pieces, entitywise, needs_memory, total


class Remote:
    """What ``function(*args)`` gives on each piece."""

    def __init__(self, pieces: Pieces, function: Callable[..., Any], *args: Any) -> None:
        self.pieces = pieces
        self.function = function
        self.args = args

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        raise needs_memory("This")

    def __bool__(self) -> NoReturn:
        raise needs_memory("This")

    def __iter__(self) -> NoReturn:
        raise needs_memory("This")

    def __getitem__(self, index: Any) -> Any:
        raise needs_memory("This")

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

    def _reduce(self, ufunc: np.ufunc, axis: int | None) -> Any:
        if axis is None:
            found = total(_reduced, ufunc, self)
            return ufunc.identity if found is None else found.value
        if axis != 0 or len(self.shape) < 2:
            raise needs_memory("This")
        return entitywise(partial(ufunc.reduce, axis=0), self)

    def any(self, axis: int | None = None) -> Any:
        """Return whether any cell is true, overall or by entity."""
        return self._reduce(np.logical_or, axis)

    def all(self, axis: int | None = None) -> Any:
        """Return whether every cell is true, overall or by entity."""
        return self._reduce(np.logical_and, axis)

    def sum(self, axis: int | None = None) -> Any:
        """Return the sum, overall or by entity."""
        return self._reduce(np.add, axis)

    def min(self, axis: int | None = None) -> Any:
        """Return the least value, overall or by entity."""
        return self._reduce(np.minimum, axis)

    def max(self, axis: int | None = None) -> Any:
        """Return the greatest value, overall or by entity."""
        return self._reduce(np.maximum, axis)

    def copy(self) -> RemoteGrid:
        """Return the recipe itself, which nothing changes."""
        return self


class NestedCodes(RemoteGrid):
    """Codes of clusters that each lie within one piece. Every piece numbers its own from 0."""

    are_nested = True


def _reduced(ufunc: np.ufunc, values: Any) -> Joined | None:
    return Joined(ufunc, ufunc.reduce(values, axis=None)) if np.size(values) else None
