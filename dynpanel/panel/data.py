"""A Panel: the columns that a formula reads, laid out on the grid."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import PanelDataError, warn
from dynpanel.panel.frame import column
from dynpanel.panel.index import PanelIndex, build_index
from dynpanel.panel.values import Values, convert


@dataclass(frozen=True)
class Panel:
    """Variables as periods-by-entities arrays. They are copies, so later edits do not reach them."""

    index: PanelIndex
    variables: dict[str, Values]
    selected: Mask  # the cells that are present and in the subset
    empty: tuple[int, int]  # the rows and the entities that had no data at all
    notes: tuple[str, ...]

    def take(self, entities: Codes, labels: Codes | None) -> Panel:
        """Return the panel of these entities. One that is drawn twice becomes two."""
        variables = {
            name: v.holding(v.array[:, entities]) if v.array.shape[1] > 1 else v
            for name, v in self.variables.items()
        }
        return Panel(
            self.index.take(entities, labels), variables, self.selected[:, entities], (0, 0), ()
        )

    def to_frame(self) -> tuple[pd.DataFrame, Mask]:
        """Return a table that gives this panel again, and its subset."""
        places, labels = self.index.rows(self.index.present)
        frame = labels.to_frame(index=False)
        for name, values in self.variables.items():
            if name not in frame.columns:
                series = values.holding(values.array[places]).series()
                frame[name] = series.astype("boolean") if values.boolean else series
        return frame, self.selected[places]


@dataclass(frozen=True)
class Placement:
    """Where the rows of a table lie in the grid."""

    kept: Mask | slice  # the rows that have data
    cells: Codes  # their places in the flattened grid
    shape: tuple[int, ...]

    def scatter(self, rows: Array, fill: Any) -> Array:
        """Return the grid of a value for each row."""
        grid = np.empty(self.shape, rows.dtype)
        if len(self.cells) < grid.size:
            grid[:] = fill
        grid.ravel()[self.cells] = rows[self.kept]
        return grid

    def gather(self, grid: Array, n_rows: int) -> Array:
        """Return a value for each row, from a grid."""
        rows = np.full(n_rows, np.nan)
        rows[self.kept] = np.broadcast_to(grid, self.shape).ravel()[self.cells]
        return rows


def load_panel(
    frame: pd.DataFrame,
    columns: Mapping[str, pd.Series],
    entity: list[Hashable],
    time: Hashable,
    time_step: Any = None,
    subset: Mask | None = None,
    unfilled: Collection[str] = (),
) -> tuple[Panel, Placement]:
    """Lay out the columns. A row in which all of them are missing counts as absent.

    A column that never varies within an entity is filled in where an entity's rows lack it,
    unless it is in ``unfilled``.
    """
    keys = pd.concat([column(frame, name) for name in (*entity, time)], axis=1)
    rows = {name: convert(series, name) for name, series in columns.items() if name != time}
    kept = _rows_with_data([v for name, v in rows.items() if name not in entity], keys)
    keys, all_keys = keys[kept], keys
    if not len(keys):
        raise PanelDataError(f"Every value of {listing(columns)} is missing.")
    index, cells = build_index(keys.iloc[:, :-1], keys.iloc[:, -1], time_step)
    placement = Placement(kept, cells, index.shape)
    variables, notes = {}, list(_absent_periods(index))
    for name, values in rows.items():
        variables[name] = values.holding(placement.scatter(values.array, values.fill))
        if name not in unfilled and (filled := _fill_invariant(variables[name], index.present)):
            notes.append(
                f"{name} does not vary within entities, so its recorded value is used in "
                f"{filled:,} rows that lack it."
            )
    variables[str(time)] = _time_variable(index)
    selected = index.present if subset is None else placement.scatter(subset, False)
    empty = (len(frame) - len(keys), 0)
    if empty[0]:
        empty = (empty[0], len(all_keys.iloc[:, :-1].dropna().drop_duplicates()) - index.shape[1])
    return Panel(index, variables, selected, empty, tuple(notes)), placement


def _rows_with_data(variables: list[Values], keys: pd.DataFrame) -> Mask | slice:
    empty = variables[0].missing if variables else keys.isna().all(axis=1).to_numpy()
    for values in variables[1:]:
        if empty.any():
            empty = empty & values.missing
    return ~empty if empty.any() else slice(None)


def _fill_invariant(values: Values, present: Mask) -> int:
    """Fill, in place, a variable that is constant where it is recorded. Returns the rows filled."""
    missing = values.missing
    wanted = missing & present
    if not wanted.any():
        return 0
    recorded = np.fmax.reduce(values.array, axis=0)
    if ((values.array != recorded) & ~missing).any():
        return 0
    wanted &= ~missing.all(axis=0)
    np.copyto(values.array, recorded, where=wanted)
    return int(wanted.sum())


def _time_variable(index: PanelIndex) -> Values:
    """Return the time as a variable: a number if its labels are, and categories otherwise."""
    calendar = index.calendar
    span = len(calendar.ordinals)
    labels = tuple(calendar.label(period) for period in range(span))
    codes = np.where(index.period < span, index.period, -1)
    if calendar.is_numeric:
        return Values(np.array([*labels, np.nan], float)[codes])
    return Values(codes, labels, ordered=True)


def _absent_periods(index: PanelIndex) -> list[str]:
    """Note the periods in which no entity has data, and warn if they are most of the span."""
    calendar = index.calendar
    absent = np.setdiff1d(np.arange(len(calendar.ordinals)), index.times.index)
    if not absent.size or calendar.step is None:
        return []
    note = f"No entity has data in {listing(map(calendar.label, absent), most=5)}: no lag crosses such a gap."
    if absent.size > 2 * len(index.times):
        warn(f"{note} Is a value of {index.time!r} mistyped? If not, see the option time_step.")
    return [note]
