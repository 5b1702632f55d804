"""A piece of a table that is not in memory: some whole entities, on the whole panel's calendar."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._typing import Codes, Mask
from dynpanel.exceptions import PanelDataError
from dynpanel.formula.terms import Node
from dynpanel.panel.dask.rowwise import Subset
from dynpanel.panel.design.user_code import read_column
from dynpanel.panel.index import PanelIndex, Times
from dynpanel.panel.panel import Size, place_rows, rows_with_data, size_of
from dynpanel.panel.read.values import Values, categories, convert
from dynpanel.panel.weights import as_numbers


@dataclass(frozen=True)
class Reading:
    """What to read of each piece's rows, and what a scan of all the rows has settled."""

    entity: tuple[str, ...]
    time: str
    time_step: Any
    variables: tuple[str, ...]
    factors: tuple[Node, ...]
    subset: Subset | None
    weights: str | None
    groupings: tuple[str, ...] = ()  # clusters, and the groups of the time effects
    nested: str | None = None  # a grouping of so many values that the table is split by it
    compared: tuple[str, ...] = ()  # columns that are spelt like a term of the formula
    times: Times | None = None
    # The kind of each variable that is no plain number, and that of each grouping.
    variable_kinds: Mapping[str, Values] = field(default_factory=dict)
    grouping_kinds: Mapping[str, Values] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """The columns that are read."""
        names: list[str | None] = [*self.entity, self.time, *self.variables]
        if self.subset is not None:
            names += self.subset.columns
        names += [*self.groupings, self.weights, self.nested, *self.compared]
        return [name for name in dict.fromkeys(names) if name is not None]

    @property
    def split_by(self) -> tuple[str, ...]:
        """The columns of which no value may lie in two pieces."""
        return self.entity if self.nested is None else (self.nested,)

    def keys(self, frame: pd.DataFrame) -> list[pd.Series]:
        """Return the entity columns, then the time."""
        return [frame[name] for name in (*self.entity, self.time)]


@dataclass(frozen=True)
class Piece:
    """The grids of some entities. No missing value has been filled in."""

    index: PanelIndex
    variables: dict[str, Values]
    groupings: dict[str, Values]
    numbers: dict[str, Values]  # the weights, and the compared columns
    selected: Mask

    @property
    def nbytes(self) -> int:
        """The memory that its arrays take."""
        grids = [*self.variables.values(), *self.groupings.values(), *self.numbers.values()]
        index = self.index
        layout = index.entities.nbytes + index.offsets.nbytes + index.present.nbytes
        return layout + self.selected.nbytes + sum(values.array.nbytes for values in grids)

    def take(self, entities: Codes) -> Piece:
        """Return the piece of these entities, under their own labels."""
        return _piece_of([(self, entities)])


def joined(pieces: Sequence[Piece]) -> Piece:
    """Return the entities of several pieces as one."""
    return _piece_of([(piece, slice(None)) for piece in pieces])


def _piece_of(chosen: Sequence[tuple[Piece, Any]]) -> Piece:
    """Return one piece, given pairs of a piece and the entities to take from it."""
    pieces = [piece for piece, _ in chosen]

    def side_by_side(grids: Sequence[Any]) -> Any:
        return np.hstack([grid[:, taken] for grid, (_, taken) in zip(grids, chosen, strict=True)])

    def join(each: Sequence[Any]) -> Values:
        return each[0].holding(side_by_side([values.array for values in each]))

    first = pieces[0]
    first_labels, *other_labels = (piece.index.entities[taken] for piece, taken in chosen)
    labels = first_labels.append(other_labels)
    present = side_by_side([piece.index.present for piece in pieces])
    return Piece(
        replace(first.index, entities=labels, offsets=np.zeros(len(labels), int), present=present),
        {name: join([piece.variables[name] for piece in pieces]) for name in first.variables},
        {name: join([piece.groupings[name] for piece in pieces]) for name in first.groupings},
        {name: join([piece.numbers[name] for piece in pieces]) for name in first.numbers},
        side_by_side([piece.selected for piece in pieces]),
    )


def lay_out(frame: pd.DataFrame, reading: Reading) -> tuple[Piece | None, Size]:
    """Return the piece of these rows, if any has data, and the size of what has none."""
    if not len(frame):
        return None, Size(0, 0)
    frame = frame.copy(deep=False)
    frame.index = pd.RangeIndex(len(frame))
    keys = reading.keys(frame)
    rows = {name: _variable(frame[name], name, reading) for name in reading.variables}
    kept = rows_with_data(rows, keys)
    if not isinstance(kept, slice) and not kept.any():
        return None, size_of(keys, slice(None))
    index, placement = place_rows(keys, reading.times, kept, subset=None, in_cohorts=False)
    grid = placement.grid
    selected = index.present
    if reading.subset is not None:
        selected = placement.scatter(reading.subset.mask(frame), False)
    numbers = {name: grid(convert(frame[name], name)) for name in reading.compared}
    if reading.weights is not None:
        numbers[reading.weights] = grid(Values(as_numbers(frame[reading.weights], reading.weights)))
    groupings = {
        name: grid(_recoded(frame[name], name, kind))
        for name, kind in reading.grouping_kinds.items()
    }
    if reading.nested is not None:
        codes = categories(frame[reading.nested], reading.nested).array
        groupings[reading.nested] = grid(Values(codes.astype(np.int32), levels=()))
    variables = {name: grid(values) for name, values in rows.items()}
    empty = placement.left_out(keys, slice(None))
    return Piece(index, variables, groupings, numbers, selected), empty


def _variable(column: pd.Series, name: str, reading: Reading) -> Values:
    kind = reading.variable_kinds.get(name)
    if kind is not None and kind.levels is not None:
        return _recoded(column, name, kind)
    values = read_column(column, name, reading.factors)
    if values.levels is not None:
        raise PanelDataError(
            f"{name} holds codes with more digits than a float has. In a Dask DataFrame, convert "
            "them to text."
        )
    return values if kind is None else kind.holding(values.array)


def _recoded(column: pd.Series, name: str, kind: Values) -> Values:
    """Return a column as codes of the whole table's levels."""
    coded = categories(column, name)
    position = {level: code for code, level in enumerate(kind.levels or ())}
    if unknown := [level for level in coded.levels or () if level not in position]:
        raise PanelDataError(
            f"{name} has the value {unknown[0]!r}, which the scan of the table did not find. Give "
            "it one type in all partitions, and do not change the files during a fit."
        )
    codes = np.array([position[level] for level in coded.levels or ()] + [-1], np.int32)
    return kind.holding(codes[coded.array])
