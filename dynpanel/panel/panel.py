"""A Panel: the columns that a formula reads, laid out on the grid."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import PanelDataError
from dynpanel.findings import Finding, note, report, warning
from dynpanel.panel.design.groups import GroupColumn
from dynpanel.panel.grids import entitywise, total
from dynpanel.panel.index import PanelIndex, build_index, within_reach
from dynpanel.panel.read.values import Values, categories
from dynpanel.panel.time.calendar import Calendar
from dynpanel.panel.time.labels import doubts_about_labels
from dynpanel.panel.weights import WeightColumn

_HEAD = 64  # so many entities show at once that a variable moves


class Size(NamedTuple):
    """A number of rows, and one of entities."""

    rows: int
    entities: int

    def less(self, other: Size) -> Size:
        """Return what is left without the other's rows and entities."""
        return Size(self.rows - other.rows, self.entities - other.entities)


_NOTHING = Size(0, 0)


@dataclass(frozen=True)
class Panel:
    """Variables as periods-by-entities arrays. They are copies of the caller's columns."""

    index: PanelIndex
    variables: dict[str, Values]
    selected: Mask  # the cells that are present and in the subset
    empty: tuple[int, int]  # the rows and the entities that had no data at all
    varying: tuple[str, ...] = ()  # the columns that vary within some entity
    filled: dict[str, Mask] = field(default_factory=dict)  # cells given their entity's one value
    drawn: bool = False  # from another panel, as by the bootstrap
    unread: tuple[int, int] = _NOTHING  # the rows and entities that no lag from the subset reaches
    weights: WeightColumn | None = None
    groups: GroupColumn | None = None  # those that have time effects of their own

    def take(self, entities: Codes, labels: Codes | None) -> Panel:
        """Return the panel of these entities. One that is drawn twice becomes two."""
        variables = dict(self.variables)
        for name, values in self.variables.items():
            if values.array.shape[1] > 1:
                variables[name] = values.holding(values.array.take(entities, axis=1))
        index = self.index.take(entities, labels)
        selected = self.selected.take(entities, axis=1)
        weights = None if self.weights is None else self.weights.take(entities)
        groups = None if self.groups is None else self.groups.take(entities)
        drawn = Panel(index, variables, selected, _NOTHING, self.varying, drawn=True)
        return replace(drawn, weights=weights, groups=groups)

    def to_frame(self) -> tuple[pd.DataFrame, Mask]:
        """Return a table that gives this panel again, and its subset."""
        places, labels = self.index.rows(self.index.present)
        frame = labels.to_frame(index=False)
        for name, values in self.variables.items():
            if name not in frame.columns:
                series = values.holding(values.array[places]).series()
                frame[name] = series.astype("boolean") if values.boolean else series
        if self.weights is not None and self.weights.name not in frame.columns:
            frame[self.weights.name] = self.weights.values[places]
        if self.groups is not None and self.groups.name not in frame.columns:
            groups = self.groups.values
            frame[self.groups.name] = groups.holding(groups.array[places]).series()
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

    def grid(self, rows: Values) -> Values:
        """Return a variable on the grid."""
        return rows.holding(self.scatter(rows.array, rows.fill))

    def gather(self, grid: Array, n_rows: int) -> Array:
        """Return a value for each row, from a grid."""
        rows = np.full(n_rows, np.nan)
        rows[self.kept] = np.broadcast_to(grid, self.shape).ravel()[self.cells]
        return rows

    def left_out(self, keys: Sequence[pd.Series], rows: Mask | slice) -> Size:
        """Count those of these rows, and of their entities, that the grid lacks."""
        if isinstance(self.kept, slice):
            return _NOTHING
        return size_of(keys, rows).less(Size(len(self.cells), self.shape[1]))


def load_panel(
    keys: Sequence[pd.Series],
    rows: Mapping[str, Values],
    time_step: Any = None,
    subset: Mask | None = None,
    unfilled: Collection[str] = (),
    in_cohorts: bool = True,
) -> tuple[Panel, Placement]:
    """Lay out the columns. A row in which all of them are missing counts as absent.

    ``keys`` are the entity columns, then the time. A column that never varies within an entity
    is filled in where an entity's rows lack it, unless it is in ``unfilled``.
    """
    with_data = rows_with_data(rows, keys)
    if not isinstance(with_data, slice) and not with_data.any():
        names = [name for name in rows if all(name != key.name for key in keys)]
        raise PanelDataError(f"Every value of {listing(names)} is missing. Check how it was read.")
    index, placement = place_rows(keys, time_step, with_data, subset, in_cohorts)
    selected = index.present if subset is None else placement.scatter(subset, False)
    variables = {name: placement.grid(values) for name, values in rows.items()}
    unread = _NOTHING if placement.kept is with_data else placement.left_out(keys, with_data)
    empty = placement.left_out(keys, slice(None)).less(unread)
    panel = Panel(index, variables, selected, empty, unread=unread)
    return completed(panel, time_step, unfilled), placement


def completed(panel: Panel, time_step: Any, unfilled: Collection[str]) -> Panel:
    """Add the time as a variable, fill in those that never vary, and report on both.

    A variable never varies if it is constant wherever a selected entity records it.
    """
    index = panel.index
    selected = panel.selected
    has_rows, moves, has_gaps = total(
        _variation, panel.variables, index.present, selected, unfilled
    )
    if not has_rows:
        raise PanelDataError("subset selects no row that has data. Check its condition.")
    found = _doubts(index, time_step) + _gaps(index, inferred=time_step is None)
    variables = dict(panel.variables)
    filled = {}
    for name, values in panel.variables.items():
        if not moves[name] and has_gaps[name]:
            filled[name] = entitywise(_lacking, values, index.present, selected)
            variables[name] = values.holding(entitywise(_filled, values.array, filled[name]))
            finding = (
                f"{name} does not vary within entities, so its recorded value is used in "
                f"{np.count_nonzero(filled[name]):,} rows that lack it."
            )
            found.append(note("Values filled in", finding))
    report(found)
    variables[index.time] = time_variable(index)
    varying = tuple(name for name in moves if moves[name])
    return replace(panel, variables=variables, varying=varying, filled=filled)


def place_rows(
    keys: Sequence[pd.Series],
    time_step: Any,
    kept: Mask | slice,
    subset: Mask | None,
    in_cohorts: bool,
) -> tuple[PanelIndex, Placement]:
    """Index the rows that have data or, if they have no calendar, those that the fit can read."""

    def indexed(rows: Mask | slice) -> tuple[PanelIndex, Placement]:
        *entity, time = keys
        if not isinstance(rows, slice):
            *entity, time = (key.reset_index(drop=True)[rows] for key in keys)
        index, cells = build_index(entity, time, time_step, rows, in_cohorts)
        return index, Placement(rows, cells, index.shape)

    try:
        return indexed(kept)
    except PanelDataError:
        if subset is None or not subset[kept].any() or subset[kept].all():
            raise
    with_data = np.ones(len(subset), bool) if isinstance(kept, slice) else kept
    try:
        return indexed(within_reach(keys, time_step, with_data, subset))
    except PanelDataError as error:
        raise PanelDataError(
            f"{error} Rows outside subset count too, since lags read them: to be rid of them, "
            "filter the table instead."
        ) from None


def rows_with_data(rows: Mapping[str, Values], keys: Sequence[pd.Series]) -> Mask | slice:
    """Return the rows that have some variable or, if the formula reads only keys, some key."""
    names = [name for name in rows if all(name != key.name for key in keys)]
    empty = rows[names[0]].missing if names else np.logical_and.reduce([k.isna() for k in keys])
    for name in names[1:]:
        if empty.any():
            empty = empty & rows[name].missing
    return ~empty if empty.any() else slice(None)


def size_of(keys: Sequence[pd.Series], rows: Mask | slice) -> Size:
    """Count these rows, and their entities that have a label."""
    codes = np.array([categories(key, str(key.name)).array[rows] for key in keys[:-1]])
    labelled = codes[:, (codes >= 0).all(axis=0)]
    entities = pd.unique(np.ravel_multi_index(tuple(labelled), labelled.max(axis=1) + 1))
    return Size(codes.shape[1], len(entities))


def _variation(
    variables: Mapping[str, Values], present: Mask, selected: Mask, unfilled: Collection[str]
) -> tuple[bool, dict[str, bool], dict[str, bool]]:
    """Say whether any row is selected, which variables vary, and which of the others have gaps."""
    entities = np.logical_or.reduce(selected, axis=0)
    moves = {}
    has_gaps = {}
    for name, values in variables.items():
        head = values.holding(values.array[:, :_HEAD])
        moves[name] = name in unfilled or _moves(head, entities[:_HEAD]) or _moves(values, entities)
        has_gaps[name] = not moves[name] and bool(_lacking(values, present, selected).any())
    return bool(entities.any()), moves, has_gaps


def _lacking(values: Values, present: Mask, selected: Mask) -> Mask:
    """Return the rows in which a selected entity lacks a variable that it records elsewhere."""
    lacking = values.missing & present
    if lacking.any():
        lacking &= selected.any(axis=0) & ~values.missing.all(axis=0)
    return lacking


def _filled(array: Array, lacking: Mask) -> Array:
    return np.where(lacking, np.fmax.reduce(array, axis=0), array)


def _moves(values: Values, entities: Mask) -> bool:
    """Say whether any of these entities records two different values."""
    lower = values.array < np.fmax.reduce(values.array, axis=0)
    lower &= entities
    if values.levels is not None:  # a missing category has the lowest code
        lower &= ~values.missing
    return bool(lower.any())


def time_variable(index: PanelIndex) -> Values:
    """Return the time as a variable: a number if its labels are, and categories otherwise."""
    calendar = index.calendar
    span = len(calendar.ordinals)
    labels = tuple(calendar.label(period) for period in range(span))
    codes = np.where(index.period < span, index.period, -1)
    if calendar.is_numeric:
        return Values(np.array([*labels, np.nan], float)[codes])
    return Values(codes, labels, ordered=True)


def _doubts(index: PanelIndex, time_step: Any) -> list[Finding]:
    """Warn of ordered categories whose labels put them in another order, or further apart."""
    calendar = index.calendar
    if calendar.unit != "category" or isinstance(time_step, Calendar):
        return []
    labels = [calendar.label(period) for period in range(len(calendar.ordinals))]
    if not any(isinstance(label, str) for label in labels):
        return []
    return doubts_about_labels(labels, index.time, observed=calendar.step is None)


def _gaps(index: PanelIndex, inferred: bool) -> list[Finding]:
    """Note the periods in which no entity has data, and warn if the step looks misread."""
    calendar = index.calendar
    present = index.present
    found = []
    n_absent = len(calendar.ordinals) - len(index.times)
    if n_absent and calendar.step is not None:
        absent = np.setdiff1d(np.arange(len(calendar.ordinals)), index.times.index)
        periods = listing(map(calendar.label, absent), most=5)
        gap = f"No entity has data in {periods}: no lag crosses such a gap."
        found.append(note("Gaps in time", gap))
    n_rows = np.count_nonzero(present)
    n_later_rows = n_rows - present.shape[1]
    n_with_lag = np.count_nonzero(present[1:] & present[:-1])
    if inferred and (n_absent > 2 * len(index.times) or 4 * n_with_lag < n_later_rows):
        finding = (
            f"The step of {index.time!r} is taken to be {calendar.step_text}, so that "
            f"{n_with_lag:,} of {n_rows:,} rows have a lag."
        )
        remedy = "Is a time mistyped? If not, give time_step."
        gaps = " ".join(gap.finding for gap in found)
        found.append(warning("Doubtful time step", "data", finding, remedy, detail=gaps))
    return found
