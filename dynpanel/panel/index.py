"""The entity-by-period grid, and the place of each row of the data in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import PanelDataError
from dynpanel.findings import report
from dynpanel.panel.checks.labels import doubtful_labels
from dynpanel.panel.grids import Joined, pieces_of, total
from dynpanel.panel.read.values import factorized, is_blank, largest_exact, look_alikes
from dynpanel.panel.time.calendar import Calendar, on_step, place

SMALL_GRID = 500_000  # cells; up to this, and up to SHORT_SPAN, empty ones are not worth saving
SHORT_SPAN = 50
LARGE_GRID = 50_000_000
MAX_CELLS_PER_ROW = 30
_TABLE_PER_ROW = 16  # places in a table of all the whole numbers within a key's range


@dataclass(frozen=True)
class PanelIndex:
    """The layout of every periods-by-entities array.

    Row t of entity i's column is the calendar's period ``offsets[i] + t``. The offsets are zero,
    except in a big rotating panel. There the entities are ordered into cohorts that share an
    offset, so that the grid is about as tall as the longest run, however long the span.
    """

    entities: pd.Index
    time: str
    calendar: Calendar
    offsets: Codes
    present: Mask  # the cells that are rows of the data
    times: pd.Series  # by period: the time as the data write it, where it occurs
    merged: bool = False  # different times share a period, so ``times`` holds its label

    @property
    def shape(self) -> tuple[int, ...]:
        """Periods and entities."""
        return self.present.shape

    @cached_property
    def period(self) -> Codes:
        """The period of each cell. It has one column if all entities share it."""
        offsets = self.offsets if self.offsets.any() else 0
        return np.arange(self.shape[0])[:, None] + offsets

    @cached_property
    def cohorts(self) -> list[tuple[int, slice]]:
        """Each offset, with the entities that have it."""
        starts = [0, *np.flatnonzero(np.diff(self.offsets)) + 1, len(self.offsets)]
        return [(int(self.offsets[a]), slice(int(a), int(b))) for a, b in pairwise(starts)]

    def period_of(self, rows: Codes, entities: Codes) -> Codes:
        """Return the period of the calendar that each of these cells stands for."""
        return rows + self.offsets[entities]

    def row_of(self, periods: Codes, entities: Codes) -> Codes:
        """Return the row of each entity's period. It may lie outside the grid."""
        return periods - self.offsets[entities]

    def periods_in(self, cells: Mask) -> Codes:
        """Return the periods in which some cell is true."""
        if pieces_of(cells):
            return total(
                lambda index, mask: Joined(np.union1d, index.periods_in(mask)), self, cells
            ).value
        by_cohort = [
            offset + np.flatnonzero(cells[:, entities].any(axis=1))
            for offset, entities in self.cohorts
        ]
        return by_cohort[0] if len(by_cohort) == 1 else np.unique(np.concatenate(by_cohort))

    def in_period(self, values: Array, period: int) -> Array:
        """Return each entity's value in a period of the calendar, or NaN if its column lacks it."""
        grid = np.broadcast_to(values, self.shape)
        by_entity = np.full(self.shape[1], np.nan)
        for offset, entities in self.cohorts:
            if 0 <= period - offset < len(grid):
                by_entity[entities] = grid[period - offset, entities]
        return by_entity

    @property
    def n_calendar_periods(self) -> int:
        """The number of periods of the calendar that the grid's rows reach."""
        return int(self.offsets.max()) + self.shape[0]

    def to_calendar(self, values: Array, fill: float = np.nan) -> Array:
        """Return a grid's values with a row for each period of the calendar."""
        grid = np.broadcast_to(values, self.shape)
        if not self.offsets.any():
            return grid
        by_period = np.full((self.n_calendar_periods, self.shape[1]), fill, grid.dtype)
        for offset, entities in self.cohorts:
            by_period[offset : offset + len(grid), entities] = grid[:, entities]
        return by_period

    def from_calendar(self, by_period: Array) -> Array:
        """Give each cell its period's entry. There is one column if all entities share it."""
        return by_period[self.period]

    def describe(self, cells: Mask) -> str:
        """Name the first of these cells, as in "firm 7, year 1980"."""
        if pieces := pieces_of(cells):
            first: Any = pieces.total(_described, self, cells)
            return first.value
        entity = int(cells.any(axis=0).argmax())
        period = int(cells[:, entity].argmax() + self.offsets[entity])
        return f"{self.name(entity)}, {self.time} {self.calendar.label(period)}"

    def name(self, entity: int) -> str:
        """Name an entity, as in "firm 7"."""
        label = self.entities[entity : entity + 1].tolist()[0]
        return f"{'/'.join(map(str, self.entities.names))} {label!r}"

    def order(self, entities: Mask) -> Codes:
        """Return the positions of these entities, in the order of their labels."""
        chosen = np.flatnonzero(entities)
        if self.offsets.any():
            labels = self.entities[chosen].to_frame(index=False)
            chosen = chosen[np.lexsort([factorized(labels[k], k)[0] for k in labels][::-1])]
        return chosen

    def rows(self, cells: Mask) -> tuple[tuple[Codes, Codes], pd.MultiIndex]:
        """Return the places of cells that are present, by entity and period, and their labels."""
        order = self.order(np.logical_or.reduce(cells, axis=0))
        rank, t = np.nonzero(cells[:, order].T)
        entity = order[rank]
        labels = self.entities
        if isinstance(labels, pd.MultiIndex):
            levels = list(labels.levels)
            codes = [code[entity] for code in labels.codes]
        else:
            levels = [labels[order]]
            codes = [rank]
        levels.append(pd.Index(self.times))
        codes.append(self.times.index.get_indexer(t + self.offsets[entity]))
        names = [*labels.names, self.time]
        return (t, entity), pd.MultiIndex(levels, codes, names=names, verify_integrity=False)

    def series(self, values: Array, cells: Mask, name: str | None = None) -> pd.Series:
        """Return these cells of a grid, labelled by entity and period."""
        places, labels = self.rows(cells)
        return pd.Series(np.broadcast_to(values, self.shape)[places], labels, name=name)

    def take(self, entities: Codes, labels: Codes | None) -> PanelIndex:
        """Return the index of these entities under new labels, by default 0, 1, 2 and so on."""
        renamed = pd.Index(range(len(entities)) if labels is None else labels, name="entity")
        offsets = self.offsets[entities]
        present = self.present.take(entities, axis=1)
        return replace(self, entities=renamed, offsets=offsets, present=present)


@dataclass(frozen=True)
class Times:
    """The distinct times of a panel, and their places on its calendar."""

    values: pd.Index
    calendar: Calendar
    periods: Codes

    @classmethod
    def of_column(cls, column: pd.Series, time_step: Any) -> Times:
        """Return the times that a column has."""
        values = _codes(column)[1]
        return cls(values, *place(values, str(column.name), time_step))

    def periods_of(self, values: pd.Index) -> Codes:
        """Return the periods of some of these times."""
        if values is self.values:
            return self.periods
        period = dict(zip(self.values.tolist(), self.periods, strict=True))
        return np.array([period[value] for value in values.tolist()])

    def by_period(self) -> tuple[pd.Series, bool]:
        """Return the ``times`` of a `PanelIndex`, and whether they are merged."""
        occurring, first = np.unique(self.periods, return_index=True)
        if len(occurring) < len(self.periods):
            return pd.Series([self.calendar.label(period) for period in occurring], occurring), True
        return pd.Series(self.values[first], occurring), False


def build_index(
    entity: Sequence[pd.Series],
    time: pd.Series,
    time_step: Any,
    kept: Mask | slice,
    in_cohorts: bool = True,
) -> tuple[PanelIndex, Codes]:
    """Return the index of these rows, and each row's place in the flattened grid.

    ``kept`` says which rows of the caller's table they are, for messages. Without ``in_cohorts``,
    every entity's rows are the calendar's periods. ``time_step`` may be the `Times` of a larger
    panel that these rows belong to.
    """
    name = str(time.name)
    entity_of_row, entities = _entity_codes(entity, kept)
    time_of_row, distinct_times = _codes(time, kept)
    times = time_step
    if not isinstance(times, Times):
        times = Times(distinct_times, *place(distinct_times, name, time_step))
    calendar = times.calendar
    period_of_row = times.periods_of(distinct_times)[time_of_row]
    offsets, height = _layout(entity_of_row, period_of_row, entities, calendar, name, in_cohorts)
    if offsets.any():
        period_of_row = period_of_row - offsets[entity_of_row]
        by_cohort = np.argsort(offsets, kind="stable")
        entity_of_row = np.argsort(by_cohort)[entity_of_row]
        entities = entities[by_cohort]
        offsets = offsets[by_cohort]
    cells = period_of_row * len(entities)
    cells += entity_of_row
    present = np.zeros((height, len(entities)), bool)
    present.ravel()[cells] = True

    index = PanelIndex(entities, name, calendar, offsets, present, *times.by_period())
    if np.count_nonzero(present) < len(cells):
        raise _repeated(index, cells)
    return index, cells


def _described(index: PanelIndex, cells: Mask) -> Joined | None:
    return Joined(lambda first, _: first, index.describe(cells)) if cells.any() else None


def within_reach(keys: Sequence[pd.Series], time_step: Any, kept: Mask, subset: Mask) -> Mask:
    """Return the rows that lags can reach from the subset: its entities', at whole steps."""
    *entity, time = (key.reset_index(drop=True) for key in keys)
    entity_of_row, _ = _entity_codes([key[kept] for key in entity], kept)
    rows = kept.copy()
    rows[kept] = np.isin(entity_of_row, entity_of_row[subset[kept]])
    time_of_row, distinct_times = _codes(time[rows], rows)
    in_subset = np.isin(np.arange(len(distinct_times)), time_of_row[subset[rows]])
    rows[rows] = on_step(distinct_times, str(time.name), time_step, in_subset)[time_of_row]
    return rows


def _repeated(index: PanelIndex, cells: Codes) -> PanelDataError:
    repeated = np.bincount(cells, minlength=index.present.size).reshape(index.shape) > 1
    cause = ""
    if index.merged:
        cause = f" Different times fall in one period of {index.calendar.step_text}."
    return PanelDataError(
        f"There is more than one row for {index.describe(repeated)} (repeated pairs in all: "
        f"{repeated.sum():,}).{cause} Drop or combine duplicates. If it takes two columns to "
        "identify an entity, give both: entity=['country', 'firm']."
    )


def _codes(column: pd.Series, kept: Mask | slice = slice(None)) -> tuple[Codes, pd.Index]:
    """Number the distinct values of a key in their order, and refuse a missing one."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        values = column.to_numpy()
        low = int(values.min())
        span = int(values.max()) - low + 1
        if span <= _TABLE_PER_ROW * len(values):  # a table is quicker than hashing
            places = np.subtract(values, low, dtype=np.intp)
            occurs = np.zeros(span, bool)
            occurs[places] = True
            (distinct,) = np.nonzero(occurs)
            labels = pd.Index((distinct + low).astype(values.dtype), name=column.name)
            if len(distinct) == span:
                return places, labels
            code_of_place = np.empty(span, np.min_scalar_type(len(distinct)))
            code_of_place[distinct] = np.arange(len(distinct))
            return code_of_place[places].astype(np.intp), labels
    codes, labels = factorized(column, str(column.name))
    if gap := missing_keys(codes, labels, kept):
        raise gap.error(str(column.name))
    return codes, labels.rename(column.name)


class MissingKeys(NamedTuple):
    """The rows with data in which a key is missing or blank."""

    n_rows: int
    first: int  # its place in the table
    may_be_na: bool  # other labels have two letters

    def error(self, name: str) -> PanelDataError:
        """Return the refusal."""
        hint = ""
        if self.may_be_na:
            hint = " pandas reads the label NA as missing, unless keep_default_na=False."
        return PanelDataError(
            f"{name!r} is missing in {self.n_rows:,} of the rows that have data; the first is row "
            f"{self.first} (counting from 0). Fill it in, or drop those rows.{hint}"
        )


def missing_keys(codes: Codes, labels: pd.Index, kept: Mask | slice) -> MissingKeys | None:
    """Look through a key that is factorized on the ``kept`` rows."""
    missing = codes < 0
    values = labels.tolist() if labels.dtype.kind in "OU" else []
    if blank := [code for code, value in enumerate(values) if is_blank(value)]:
        missing |= np.isin(codes, blank)
    if not missing.any():
        return None
    row = missing.argmax() if isinstance(kept, slice) else np.flatnonzero(kept)[missing][0]
    may_be_na = any(isinstance(value, str) and len(value) == 2 for value in values)
    return MissingKeys(int(missing.sum()), int(row), may_be_na)


def _entity_codes(
    columns: Sequence[pd.Series], kept: Mask | slice = slice(None)
) -> tuple[Codes, pd.Index]:
    """Number the entities, which one or several columns identify, in the order of their labels."""
    by_column = [_codes(column, kept) for column in columns]
    for _, labels in by_column:
        _check_labels(labels, str(labels.name))
    if len(by_column) == 1:
        return by_column[0]
    codes, levels = zip(*by_column, strict=True)
    sizes = [len(level) for level in levels]
    names = [level.name for level in levels]
    entity_of_row, combined = pd.factorize(np.ravel_multi_index(codes, sizes), sort=True)
    return entity_of_row, pd.MultiIndex(levels, np.unravel_index(combined, sizes), names=names)


def _check_labels(labels: pd.Index, name: str) -> None:
    """Report doubtful labels, and refuse two that look the same: an entity would be cut in two."""
    if labels.dtype.kind in "iuf":  # a code for a missing one is negative; a rounded one is large
        numbers = labels.to_numpy()
        may_be_codes = numbers[(numbers < 0) & (numbers > -1e9)]
        checked = np.union1d(may_be_codes, numbers[[0, -1]]).tolist()
    else:
        checked = labels.tolist()
    found = doubtful_labels(checked, name, "entities", largest_exact(labels.dtype))
    if found and (pair := look_alikes(checked)):
        raise PanelDataError(
            f"The entity column {name!r} has both {pair}, which look alike but would be two "
            "entities. Clean it, as with .astype(str).str.strip()."
        )
    report(found)


def _layout(
    entity_of_row: Codes,
    period_of_row: Codes,
    entities: pd.Index,
    calendar: Calendar,
    name: str,
    in_cohorts: bool,
) -> tuple[Codes, int]:
    """Return each entity's offset, and the height of the grid."""
    n = len(entities)
    n_rows = len(entity_of_row)
    span = len(calendar.ordinals)
    offsets = np.zeros(n, int)
    height = span
    is_small = span <= SHORT_SPAN and span * n <= SMALL_GRID
    if is_small or span * n <= 2 * n_rows:
        return offsets, height
    first = np.full(n, span)
    last = np.zeros(n, int)
    np.minimum.at(first, entity_of_row, period_of_row)
    np.maximum.at(last, entity_of_row, period_of_row)
    widest = int((last - first).argmax())
    longest = int(last[widest] - first[widest]) + 1
    if in_cohorts and span > 2 * longest:
        # Rounding the starts down keeps the cohorts few and large.
        width = min(max(200 * span // n, longest // 2, 1), 2 * longest, span // 4 + 1)
        offsets = first - first % width
        height = int((last - offsets).max()) + 1
    if height * n > max(LARGE_GRID, MAX_CELLS_PER_ROW * n_rows):
        raise PanelDataError(
            f"The entity {entities[widest : widest + 1].tolist()[0]!r} runs from {name} "
            f"{calendar.label(first[widest])} to {calendar.label(last[widest])}, {longest:,} "
            f"periods, while the average one has {n_rows / n:.1f} rows. Correct a mistyped time, "
            "or drop that entity from the data."
        )
    return offsets, height
