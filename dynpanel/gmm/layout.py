"""Where each instrument stands, without ever forming the stacked instrument matrix.

An entity has a *row* for each period of the transformed equation, then one for each period of
the level equation. Most of its instrument matrix is zero. An *entry* is a place that is not: it
has a row, a column, and a source, which is one period of one variable. A `Chunk` holds the
entries of a thousand entities, sorted by row, so that every sum is one small matrix product
per row.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import DynpanelError
from dynpanel.gmm.size import FEWER_INSTRUMENTS
from dynpanel.panel.design import CHUNK, stack
from dynpanel.panel.transforms import Transform, clear

MAX_INSTRUMENTS = 10_000
MAX_ENTRIES = 60_000
_CHUNK_VALUES = 4_000_000
_CACHED_VALUES = 8_000_000
_RADIX = 2**15  # above the longest span, so that sheet, date and lag pack into one integer


class Sheet(NamedTuple):
    """One variable as an instrument. Without ``lags`` it is treated as a regressor is."""

    values: Array
    equations: tuple[str, ...]  # among "diff" and "level"
    lags: tuple[int | None, int | None] | None = None
    collapse: bool = True


@dataclass(frozen=True)
class Cohort:
    """The entries of the entities whose grid starts at the period ``offset``."""

    offset: int
    entities: slice
    row: Codes
    source: Codes
    column: Codes

    @cached_property
    def columns(self) -> Codes:
        """The columns that these entities have a part in."""
        return np.unique(self.column)

    @cached_property
    def spans(self) -> list[tuple[int, slice]]:
        """Each row that has entries, with their places."""
        rows, starts = np.unique(self.row, return_index=True)
        stops = [*starts[1:].tolist(), len(self.row)]
        return [
            (r, slice(a, b)) for r, a, b in zip(rows.tolist(), starts.tolist(), stops, strict=False)
        ]

    @cached_property
    def fold(self) -> sparse.csr_array:
        """The matrix that adds up the entries of each of `columns`."""
        order = np.argsort(self.column, kind="stable")
        starts = np.append(np.searchsorted(self.column[order], self.columns), len(order))
        return sparse.csr_array((np.ones(len(order)), order, starts), (len(starts) - 1, len(order)))


@dataclass(frozen=True)
class Chunk:
    """Some entities of one cohort. The last axis of each array runs over them."""

    cohort: Cohort
    entities: slice
    data: Array  # responses and regressors, by row; zero in rows that an entity lacks
    exists: Mask  # by row
    z: Array  # by entry; not zeroed where the row is lacking

    def masked(self) -> Array:
        """Return the entries, with zeros in the rows that an entity lacks."""
        lacking = [(row, span) for row, span in self.cohort.spans if not self.exists[row].all()]
        z = self.z.copy() if lacking else self.z
        for row, span in lacking:
            z[span] *= self.exists[row].astype(float)
        return z

    def cross(self, values: Array) -> Array:
        """Return ``sum Z_i' v_i`` for each ``v`` in variables by rows by entities."""
        sums = np.empty((len(self.z), len(values)))
        for row, span in self.cohort.spans:
            np.matmul(self.z[span], values[:, row].T, out=sums[span])
        return self.cohort.fold @ sums

    def scores(self, residuals: Array) -> Array:
        """Return ``Z_i' e_i`` for each entity, as columns by entities."""
        products = np.empty_like(self.z)
        for row, span in self.cohort.spans:
            np.multiply(self.z[span], residuals[row], out=products[span])
        return self.cohort.fold @ products

    def combine(self, weights: Array) -> Array:
        """Return ``Z_i q`` for each entity, given a weight for every column of the model."""
        weights, combined = weights[self.cohort.column], np.zeros(self.exists.shape)
        for row, span in self.cohort.spans:
            np.matmul(weights[span], self.z[span], out=combined[row])
        return combined


class Layout:
    """The instruments of a model.

    ``data`` are the responses and regressors. Without a ``transform`` there is only the level
    equation. The ``presample`` rows are read by first differences, but have no equation. Only the
    ``instrumented`` periods have a transformed one.
    """

    def __init__(
        self,
        data: Sequence[Array],
        sheets: Sequence[Sheet],
        usable: Mask,
        cohorts: Sequence[tuple[int, slice]],
        transform: Transform | None,
        levels: bool,
        presample: Mask | None = None,
        instrumented: Mask | None = None,
    ) -> None:
        self._withholds_rows = presample is not None or instrumented is not None
        self.read = usable if presample is None else usable | presample
        self.usable, self.transform, self.levels = usable, transform, levels
        self.n_data, self.periods = len(data), len(usable)
        self.n_transformed = self.periods - 1 if transform else 0
        self.n_rows = self.n_transformed + self.periods * levels
        transformed = transform.rows(self.read) if transform else usable[:0]
        if transform and presample is not None:
            transformed &= usable[1:]
        if transform and instrumented is not None:
            transformed &= instrumented[1:]
        self.exists = np.vstack([transformed, usable[: self.periods * levels]])
        standard = {id(s.values): s.values for s in sheets if s.lags is None}
        self._like_data = [*data, *(v for v in standard.values() if all(v is not d for d in data))]
        self._as_they_are = list(
            {id(s.values): s.values for s in sheets if s.lags is not None}.values()
        )
        used = [(offset, s) for offset, s in cohorts if self.exists[:, s].any()]
        found = [self._entries(sheets, offset, entities) for offset, entities in used]
        keys = np.unique(np.concatenate([key for _, _, key in found]))
        _check_size(len(keys), 0)
        self.sheet = keys // _RADIX**2  # of each column
        self.cohorts = [
            Cohort(offset, entities, row, source, np.searchsorted(keys, key))
            for (offset, entities), (row, source, key) in zip(used, found, strict=True)
        ]
        self._cache: dict[int, Chunk] | None = {}
        n_values = len(self._like_data) * self.n_rows + max(len(c.row) for c in self.cohorts)
        if n_values * usable.shape[1] > _CACHED_VALUES:
            self._cache = None

    @property
    def n_columns(self) -> int:
        """The number of instruments, redundant ones included."""
        return len(self.sheet)

    def _entries(
        self, sheets: Sequence[Sheet], offset: int, entities: slice
    ) -> tuple[Codes, Codes, Codes]:
        """Return the row, the source and the column's key of each entry, sorted by row."""
        used = self.exists[:, entities].any(axis=1)
        level = np.arange(self.n_rows) >= self.n_transformed
        date = np.arange(self.n_rows) + np.where(level, -self.n_transformed, 1)
        parts = [np.zeros((3, 0), int)]
        n_entries = 0
        for number, sheet in enumerate(sheets):
            values = sheet.values[:, entities] if sheet.values.shape[1] > 1 else sheet.values
            filled = np.broadcast_to(((values > 0) | (values < 0)).any(axis=1), self.periods)
            wanted = used & np.where(level, "level" in sheet.equations, "diff" in sheet.equations)
            if sheet.lags is None:
                row = np.flatnonzero(wanted & self._reach(filled))
                source, key = _place(sheet.values, self._like_data) * self.n_rows + row, 0 * row
            else:
                row, period = _lags(
                    np.flatnonzero(wanted), date, np.flatnonzero(filled), sheet, n_entries
                )
                first = (
                    len(self._like_data) * self.n_rows
                    + _place(sheet.values, self._as_they_are) * self.periods
                )
                source, key = first + period, date[row] - period + _RADIX // 2
                key += 0 if sheet.collapse else (date[row] + offset) * _RADIX
            parts.append(np.array([row, source, key + number * _RADIX**2]))
            n_entries += len(row)
        entries = np.hstack(parts)
        row, source, key = entries[:, np.argsort(entries[0], kind="stable")]
        return row, source, key

    def _reach(self, filled: Mask) -> Mask:
        """Return the rows in which a variable can be non-zero, given the periods in which it is."""
        rows = self.transform.reach(filled) if self.transform else filled[:0]
        return np.append(rows, filled[: self.periods * self.levels])

    def pieces(self, only: Cohort | None) -> list[tuple[Cohort, slice]]:
        """Return the cohort and the entities of each chunk."""
        pieces = []
        for cohort in self.cohorts if only is None else [only]:
            values = len(cohort.row) + len(self._like_data) * self.n_rows
            size, stop = min(CHUNK, max(_CHUNK_VALUES // values, 64)), cohort.entities.stop
            starts = range(cohort.entities.start, stop, size)
            pieces += [(cohort, slice(start, min(start + size, stop))) for start in starts]
        return pieces

    def chunks(self, only: Cohort | None = None) -> Iterator[Chunk]:
        """Yield the chunks. Those of a small panel are kept; a large one's are made anew."""
        for cohort, entities in self.pieces(only):
            if self._cache is None:
                yield self._chunk(cohort, entities)
            else:
                if entities.start not in self._cache:
                    self._cache[entities.start] = self._chunk(cohort, entities)
                yield self._cache[entities.start]

    def _chunk(self, cohort: Cohort, entities: slice) -> Chunk:
        read = self.read[:, entities]
        n, split = read.shape[1], len(self._like_data) * self.n_rows
        sources = np.empty((split + len(self._as_they_are) * self.periods, n))
        table = sources[:split].reshape(-1, self.n_rows, n)
        level_rows = table[:, self.n_transformed :] if self.levels else None
        levels = stack(self._like_data, self.read, entities, out=level_rows)
        if self.transform:
            self.transform.apply(levels, read, out=table[:, : self.n_transformed])
        if self._withholds_rows:
            clear(table, self.exists[:, entities])
        sheets = sources[split:].reshape(-1, self.periods, n)
        for target, values in zip(sheets, self._as_they_are, strict=True):
            target[:] = values[:, entities] if values.shape[1] > 1 else values
            clear(target, ~np.isnan(target))
        z = sources.take(cohort.source, axis=0)
        return Chunk(cohort, entities, table[: self.n_data], self.exists[:, entities], z)


def _place(values: Array, arrays: list[Array]) -> int:
    return next(i for i, array in enumerate(arrays) if array is values)


def _lags(
    rows: Codes, date: Codes, periods: Codes, sheet: Sheet, n_entries: int
) -> tuple[Codes, Codes]:
    """Return each pair of a row and a period that lies within the sheet's lags of it."""
    first, last = sheet.lags or (0, 0)
    start = np.searchsorted(periods, date[rows] - (_RADIX if last is None else last))
    stop = np.searchsorted(periods, date[rows] - (-_RADIX if first is None else first), "right")
    counts = stop - start
    _check_size(0 if sheet.collapse else counts.sum(), n_entries + counts.sum())
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(rows, counts), periods[np.repeat(start, counts) + within]


def _check_size(columns: int, entries: int) -> None:
    if columns > MAX_INSTRUMENTS:
        raise DynpanelError(
            f"The formula makes {columns:,} or more instruments; the limit is "
            f"{MAX_INSTRUMENTS:,}. {FEWER_INSTRUMENTS}"
        )
    if entries > MAX_ENTRIES:
        raise DynpanelError(
            f"The instruments take at least {entries:,} values for each entity; the limit is "
            f"{MAX_ENTRIES:,}. Use max_lag, or gmm(..., lags=) with a last lag."
        )
