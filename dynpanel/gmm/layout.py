"""Where each instrument stands in ``Z_i``, which is never formed.

An entity has a *row* for each period of the transformed equation, then one for each period of the
level equation. For ``y ~ L.y + x`` in a system, with periods 0 to 3::

                   gmm(y, lags=(2, None))   gmm(D.y, eq="level")   iv(x)   intercept
                     t=2    t=3    t=3          t=2     t=3
                     lag 2  lag 2  lag 3        lag 1   lag 1
    difference 2  [  y_0     .      .            .       .         Dx_2       .     ]
    difference 3  [   .     y_1    y_0           .       .         Dx_3       .     ]
    level 1       [   .      .      .            .       .          .         1     ]
    level 2       [   .      .      .           Dy_1     .          .         1     ]
    level 3       [   .      .      .            .      Dy_2        .         1     ]

A *column* is a variable, a date and a lag; ``collapse`` adds up the columns of one lag. An *entry*
is a place that is not a dot. It has a row, a column, and a *source*: one period of one variable.
The entries are the same for all the entities of a partition, so `Matrices` holds just their values,
sorted by row, and every sum is one small matrix product per row.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from dynpanel._typing import Array, Codes, Mask
from dynpanel.gmm.cells import CellMeans, CellSums
from dynpanel.gmm.size import check_layout
from dynpanel.panel.partitions import Partition, Partitions, Variable
from dynpanel.panel.transforms import Transform, clear

_PARTITION_VALUES = 4_000_000  # at most, in one partition's matrices
_CACHED_VALUES = 8_000_000  # a panel with fewer keeps its matrices between passes
_ALL_DATES = -1  # the date of a collapsed column
T = TypeVar("T")


class InstrumentVariable(NamedTuple):
    """One variable as an instrument. Without ``lags`` it is transformed as a regressor is."""

    variable: Variable
    equations: tuple[str, ...]  # among "diff" and "level"
    lags: tuple[int | None, int | None] | None = None
    collapse: bool = True


class _Entries(NamedTuple):
    """Some entries. The last three fields identify the column."""

    row: Codes
    source: Codes
    instrument: Codes
    date: Codes
    lag: Codes


@dataclass(frozen=True)
class Pattern:
    """The entries of the partitions that have the same periods, sorted by row."""

    row: Codes
    source: Codes
    column: Codes

    @cached_property
    def columns(self) -> Codes:
        """The columns that have entries."""
        return np.unique(self.column)

    @cached_property
    def spans(self) -> list[tuple[int, slice]]:
        """Each row that has entries, with their places."""
        rows, starts, counts = np.unique(self.row, return_index=True, return_counts=True)
        places = map(slice, starts.tolist(), (starts + counts).tolist())
        return list(zip(rows.tolist(), places, strict=True))

    @cached_property
    def add_by_column(self) -> sparse.csr_array:
        """The matrix that adds up the entries of each of `columns`."""
        order = np.argsort(self.column, kind="stable")
        starts = np.append(np.searchsorted(self.column[order], self.columns), len(order))
        return sparse.csr_array((np.ones(len(order)), order, starts), (len(starts) - 1, len(order)))


@dataclass(frozen=True)
class Matrices:
    """``y_i``, ``X_i`` and ``Z_i`` of a partition. The last axis runs over its entities.

    All are scaled by the root of any sampling weight, so that ``Z_i'e_i`` takes it once.
    """

    part: Partition
    pattern: Pattern
    data: Array  # the responses and regressors, by row; zero in the rows that an entity lacks
    exists: Mask  # by row
    z: Array  # by entry; not zeroed where the row is lacking

    def masked_z(self) -> Array:
        """Return the entries, with zeros in the rows that an entity lacks."""
        lacking = [(row, span) for row, span in self.pattern.spans if not self.exists[row].all()]
        z = self.z.copy() if lacking else self.z
        for row, span in lacking:
            z[span] *= self.exists[row].astype(float)
        return z

    def cross(self, values: Array) -> Array:
        """Return ``sum Z_i' v_i`` for each ``v`` in variables by rows by entities."""
        sums = np.empty((len(self.z), len(values)))
        for row, span in self.pattern.spans:
            np.matmul(self.z[span], values[:, row].T, out=sums[span])
        return self.pattern.add_by_column @ sums

    def moments(self, residuals: Array) -> Array:
        """Return ``Z_i' e_i`` for each entity, as the pattern's columns by entities."""
        products = np.empty_like(self.z)
        for row, span in self.pattern.spans:
            np.multiply(self.z[span], residuals[row], out=products[span])
        return self.pattern.add_by_column @ products

    def mapped_moments(self, matrix: Array, residuals: Array) -> Array:
        """Return ``matrix Z_i' e_i`` for each entity, without forming the moments."""
        by_entry = matrix[:, self.pattern.column]
        mapped = np.zeros((len(matrix), self.part.n_entities))
        for row, span in self.pattern.spans:
            mapped += (by_entry[:, span] @ self.z[span]) * residuals[row]
        return mapped

    def combine(self, q: Array) -> Array:
        """Return ``Z_i q`` for each entity, given a coefficient for every column of the model."""
        by_entry = q[self.pattern.column]
        combined = np.zeros(self.exists.shape)
        for row, span in self.pattern.spans:
            np.matmul(by_entry[span], self.z[span], out=combined[row])
        return combined


class Layout:
    """The instruments of a model.

    ``data`` are the responses and regressors. Without a ``transform`` there is only the level
    equation, and without ``levels`` only the transformed one. With ``n_groups``, the matrices are
    net of their means by group and row; all partitions then have the same periods.
    """

    def __init__(
        self,
        partitions: Partitions,
        data: Sequence[Variable],
        instruments: Sequence[InstrumentVariable],
        transform: Transform | None,
        levels: bool,
        n_groups: int = 0,
    ) -> None:
        self.data = data
        self.transform = transform
        self.levels = levels
        self.n_periods = partitions.n_periods
        self.n_transformed = self.n_periods - 1 if transform else 0
        self.n_rows = self.n_transformed + (self.n_periods if levels else 0)
        # The sources: each row of the first kind of variable, then each period of the second.
        self._by_row = _distinct(
            [*data, *(i.variable for i in instruments if i.lags is None)], data
        )
        self._by_period = _distinct([i.variable for i in instruments if i.lags is not None])

        scans = partitions.sum(self._scan, instruments)
        self.last_period = max(
            first + int(np.flatnonzero(usable)[-1]) for first, (_, usable, _) in scans.items()
        )
        entries = {
            first: self._entries(instruments, first, rows, filled)
            for first, (rows, _, filled) in scans.items()
        }
        self.instrument_of_column, self.patterns = _number_columns(entries)

        most_entries = max(len(pattern.row) for pattern in self.patterns.values())
        values = max(most_entries + len(self._by_row) * self.n_rows, 1)
        self.partition_size = max(_PARTITION_VALUES // values, 64)
        self.design_partitions = partitions
        self.partitions = partitions.split(self.partition_size)
        is_small = values * partitions.n_entities <= _CACHED_VALUES
        self._cache: dict[int, Matrices] | None = {} if is_small else None
        self._cell_means = self._find_cell_means(n_groups) if n_groups else None

    @property
    def n_columns(self) -> int:
        """The number of instruments, redundant ones included."""
        return len(self.instrument_of_column)

    @property
    def is_level_row(self) -> Mask:
        """Which rows belong to the level equation."""
        return np.arange(self.n_rows) >= self.n_transformed

    @property
    def row_dates(self) -> Codes:
        """The period of each row, counted from a partition's first."""
        return np.arange(self.n_rows) + np.where(self.is_level_row, -self.n_transformed, 1)

    def sum(self, function: Callable[..., T], *args: Any) -> T:
        """Return the sum of ``function(matrices, *args)`` over the partitions."""
        return self.partitions.sum(lambda part: function(self.matrices(part), *args))

    def each(self, part: Partition, function: Callable[[Matrices], Array]) -> Array:
        """Return the rows that ``function`` gives the entities of a partition of the design."""
        pieces = [function(self.matrices(piece)) for piece in part.split(self.partition_size)]
        return pieces[0] if len(pieces) == 1 else np.vstack(pieces)

    def matrices(self, part: Partition) -> Matrices:
        """Return the matrices of one of `partitions`."""
        if self._cache is None:
            return self._make_matrices(part)
        if part.entities.start not in self._cache:
            self._cache[part.entities.start] = self._make_matrices(part)
        return self._cache[part.entities.start]

    def _make_matrices(self, part: Partition) -> Matrices:
        matrices = self._plain_matrices(part)
        data = matrices.data.reshape(-1, part.n_entities)
        z = matrices.z
        if self._cell_means is not None:
            of_data, of_z = self._cell_means
            of_data.remove(part, data, matrices.exists)
            of_z.remove(part, z, matrices.exists)
        if part.weights is not None:
            data *= np.sqrt(part.weights)
            z *= np.sqrt(part.weights)
        return matrices

    def _find_cell_means(self, n_groups: int) -> tuple[CellMeans, CellMeans]:
        """Return the means of the data, and of the instruments."""

        def sums(part: Partition) -> tuple[CellSums, CellSums]:
            matrices = self._plain_matrices(part)
            data = matrices.data.reshape(-1, part.n_entities)
            of_data = CellSums.of(part, n_groups, data, matrices.exists)
            return of_data, CellSums.of(part, n_groups, matrices.masked_z(), matrices.exists)

        of_data, of_z = self.partitions.sum(sums)
        (pattern,) = self.patterns.values()
        data_rows = np.tile(np.arange(self.n_rows), len(self.data))
        return CellMeans(of_data, data_rows), CellMeans(of_z, pattern.row)

    def _plain_matrices(self, part: Partition) -> Matrices:
        n_by_row = len(self._by_row) * self.n_rows
        sources = np.empty((n_by_row + len(self._by_period) * self.n_periods, part.n_entities))
        by_row = sources[:n_by_row].reshape(-1, self.n_rows, part.n_entities)
        level_rows = by_row[:, self.n_transformed :] if self.levels else None
        levels = part.stack(self._by_row, part.read, out=level_rows)
        if self.transform:
            part.transformed(self.transform, levels, out=by_row[:, : self.n_transformed])
        if self.levels and part.dated is not None:
            clear(levels, part.usable)
        by_period = sources[n_by_row:].reshape(-1, self.n_periods, part.n_entities)
        for target, variable in zip(by_period, self._by_period, strict=True):
            target[:] = variable.on(part)
            clear(target, ~np.isnan(target))
        pattern = self.patterns[part.first_period]
        z = sources.take(pattern.source, axis=0)
        return Matrices(part, pattern, by_row[: len(self.data)], self._exists(part), z)

    def _exists(self, part: Partition) -> Mask:
        """Return the rows that each entity has."""
        rows = [part.transformed_rows(self.transform)] if self.transform else []
        if self.levels:
            rows.append(part.usable)
        return np.vstack(rows)

    def _scan(
        self, part: Partition, instruments: Sequence[InstrumentVariable]
    ) -> dict[int, tuple[Mask, Mask, Mask]]:
        """Find the rows and periods in use, and the periods in which each instrument is not 0."""
        filled = np.zeros((len(instruments), self.n_periods), bool)
        for target, instrument in zip(filled, instruments, strict=True):
            target[:] = (np.abs(instrument.variable.on(part)) > 0).any(axis=1)
        used_rows = np.any(self._exists(part), axis=1)
        return {part.first_period: (used_rows, np.any(part.usable, axis=1), filled)}

    def _entries(
        self, instruments: Sequence[InstrumentVariable], first_period: int, used: Mask, filled: Mask
    ) -> _Entries:
        """Return the entries of the partitions that begin at one period."""
        is_level = self.is_level_row
        dates = self.row_dates
        found = [np.zeros((len(_Entries._fields), 0), int)]
        n_entries = 0
        for number, instrument in enumerate(instruments):
            equations = instrument.equations
            wanted = used & np.where(is_level, "level" in equations, "diff" in equations)
            if instrument.lags is None:
                row = np.flatnonzero(wanted & self._rows_reading(filled[number]))
                source = _place(instrument.variable, self._by_row) * self.n_rows + row
                lag = np.zeros_like(row)
            else:
                periods = np.flatnonzero(filled[number])
                row, period = _within_lags(
                    np.flatnonzero(wanted), dates, periods, instrument, n_entries
                )
                place = _place(instrument.variable, self._by_period)
                source = len(self._by_row) * self.n_rows + place * self.n_periods + period
                lag = dates[row] - period
            date = (
                np.full_like(row, _ALL_DATES) if instrument.collapse else first_period + dates[row]
            )
            found.append(np.array([row, source, np.full_like(row, number), date, lag]))
            n_entries += len(row)
        entries = np.hstack(found)
        return _Entries(*entries[:, np.argsort(entries[0], kind="stable")])

    def _rows_reading(self, periods: Mask) -> Mask:
        """Return the rows in which a variable can be non-zero, given the periods in which it is."""
        rows = [self.transform.reach(periods)] if self.transform else []
        if self.levels:
            rows.append(periods)
        return np.concatenate(rows)


def _distinct(variables: Sequence[Variable], all_of: Sequence[Variable] = ()) -> list[Variable]:
    """Return ``all_of``, then each other variable once."""
    found = list(all_of)
    for variable in variables:
        if all(variable is not other for other in found):
            found.append(variable)
    return found


def _place(variable: Variable, variables: Sequence[Variable]) -> int:
    return next(place for place, other in enumerate(variables) if other is variable)


def _within_lags(
    rows: Codes, dates: Codes, periods: Codes, instrument: InstrumentVariable, n_entries: int
) -> tuple[Codes, Codes]:
    """Return each pair of a row and a period that lies within the instrument's lags of it."""
    first, last = instrument.lags or (0, 0)
    earliest = dates[rows] - (np.inf if last is None else last)
    latest = dates[rows] - (-np.inf if first is None else first)
    start = np.searchsorted(periods, earliest)
    counts = np.searchsorted(periods, latest, "right") - start
    check_layout(0 if instrument.collapse else counts.sum(), n_entries + counts.sum())
    number_in_row = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(rows, counts), periods[np.repeat(start, counts) + number_in_row]


def _number_columns(entries: dict[int, _Entries]) -> tuple[Codes, dict[int, Pattern]]:
    """Order the columns by instrument, date and lag. Return their instruments, and the patterns."""
    keys = np.hstack([[own.instrument, own.date, own.lag] for own in entries.values()])
    order = np.lexsort(keys[::-1])
    is_new = np.diff(keys[:, order], prepend=-1).any(axis=0)
    check_layout(int(is_new.sum()), 0)
    column = np.empty(len(order), int)
    column[order] = np.cumsum(is_new) - 1
    patterns = {}
    start = 0
    for first_period, own in entries.items():
        patterns[first_period] = Pattern(own.row, own.source, column[start : start + len(own.row)])
        start += len(own.row)
    return keys[0, order][is_new], patterns
