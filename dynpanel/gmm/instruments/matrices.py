"""``y_i``, ``X_i`` and ``Z_i`` of a partition, and their products. `layout` draws ``Z_i``.

The entries of ``Z_i`` are taken from sources, which are numbered in this order:

1. each row of the variables that are transformed as regressors are;
2. each period of the variables whose lags are instruments;
3. each row of the data that all entities share. Only this kind has no value for each entity.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import sparse

from dynpanel._linalg import row_products
from dynpanel._typing import Array, Codes, Mask
from dynpanel.panel.partitions import GridVariable, Partition
from dynpanel.panel.stack import Stack, by_period
from dynpanel.panel.transforms import Transform, clear

_DENSE_VALUES = 500_000  # of the instrument matrices that are formed at one time
_VALUES_IN_CACHE = 40_000  # larger temporary arrays cost more to allocate than to fill
_SAME_AS_MEAN = 1e-12  # a value that differs from its mean by a smaller share is that mean


@dataclass(frozen=True)
class EntryPattern:
    """The entries of the partitions that have the same periods, sorted by row."""

    row: Codes
    source: Codes
    column: Codes

    @cached_property
    def columns(self) -> Codes:
        """The columns that have entries."""
        return np.flatnonzero(np.bincount(self.column))

    @cached_property
    def spans(self) -> list[tuple[int, slice]]:
        """Each row that has entries, with their places."""
        counts = np.bincount(self.row)
        stops = np.cumsum(counts).tolist()
        rows = np.flatnonzero(counts).tolist()
        return [(row, slice(stops[row] - int(counts[row]), stops[row])) for row in rows]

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
    pattern: EntryPattern
    data: Stack  # the responses and regressors
    exists: Mask  # by row
    z: Array  # by entry; not zeroed where the row is lacking

    def masked_z(self) -> Array:
        """Return the entries, with zeros in the rows that an entity lacks."""
        is_complete = np.all(self.exists, axis=1)
        lacking = [(row, span) for row, span in self.pattern.spans if not is_complete[row]]
        z = self.z.copy() if lacking else self.z
        for row, span in lacking:
            z[span] *= self.exists[row].astype(float)
        return z

    def dense_z(self, power: float, among: Mask | bool = True) -> Iterator[tuple[Codes, Array]]:
        """Yield a few entities at a time, with ``Z_i`` as the pattern's columns by rows by them.

        It is multiplied by this further power of any sampling weight.
        """
        pattern = self.pattern
        z = self.part.weighted(self.masked_z(), power)
        chosen = np.flatnonzero(np.broadcast_to(among, self.part.n_entities))
        shape = (len(pattern.columns), len(self.exists))
        places = np.searchsorted(pattern.columns, pattern.column)
        step = _DENSE_VALUES // max(shape[0] * shape[1], 1) + 1
        for start in range(0, len(chosen), step):
            entities = chosen[start : start + step]
            dense = np.zeros((*shape, len(entities)))
            dense[places, pattern.row] = z[:, entities]
            yield entities, dense

    def cross(self, values: Array) -> Array:
        """Return ``sum Z_i' v_i`` for each ``v`` in variables by rows by entities."""
        return self.pattern.add_by_column @ self._cross_by_entry(values)

    def cross_data(self, factors: Array | None = None) -> Array:
        """Return ``sum Z_i'[y_i, X_i]``, with each entity's term times any factor of its own."""
        stored = self.data.stored if factors is None else self.data.stored * factors
        by_entry = self.data.expanded(self._cross_by_entry(stored), self.pattern.row)
        return self.pattern.add_by_column @ by_entry

    def _cross_by_entry(self, values: Array) -> Array:
        sums = np.empty((len(self.z), len(values)))
        for row, span in self.pattern.spans:
            sums[span] = row_products(self.z[span], values[:, row])
        return sums

    def moments(self, residuals: Array) -> Array:
        """Return ``Z_i' e_i`` for each entity, as the pattern's columns by entities."""
        return self.pattern.add_by_column @ self._moments_by_entry(residuals)

    def moments_times(self, residuals: Array, factors: Array) -> Array:
        """Return ``sum Z_i' e_i f_i'``, given the f as factors by entities."""
        return self.pattern.add_by_column @ row_products(self._moments_by_entry(residuals), factors)

    def _moments_by_entry(self, residuals: Array) -> Array:
        products = residuals.take(self.pattern.row, axis=0)
        products *= self.z
        return products

    def combine(self, q: Array) -> Array:
        """Return ``Z_i q`` for each entity, given a coefficient for every column of the model."""
        by_entry = q[self.pattern.column]
        combined = np.zeros(self.exists.shape)
        for row, span in self.pattern.spans:
            np.matmul(by_entry[span], self.z[span], out=combined[row])
        return combined


class EquationRows:
    """The rows of an entity: those of any transformed equation, then those of any in levels."""

    def __init__(self, n_periods: int, transform: Transform | None, levels: bool) -> None:
        self.n_periods = n_periods
        self.transform = transform
        self.levels = levels
        self.n_transformed = n_periods - 1 if transform else 0
        self.count = self.n_transformed + (n_periods if levels else 0)
        self.is_level = np.arange(self.count) >= self.n_transformed
        # The period of each row, counted from a partition's first.
        self.dates = np.arange(self.count) + np.where(self.is_level, -self.n_transformed, 1)

    def existing(self, part: Partition) -> Mask:
        """Return the rows that each entity has."""
        rows = [part.transformed_rows(self.transform)] if self.transform else []
        if self.levels:
            rows.append(part.usable)
        return np.concatenate(rows)

    def reading(self, periods: Mask) -> Mask:
        """Return the rows in which a variable can be non-zero, given the periods in which it is."""
        rows = [self.transform.reach(periods)] if self.transform else []
        if self.levels:
            rows.append(periods)
        return np.concatenate(rows)

    def fill(self, part: Partition, variables: Sequence[GridVariable], out: Array) -> None:
        """Write variables by rows by entities, with zeros in the rows that an entity lacks."""
        level_rows = out[:, self.n_transformed :] if self.levels else None
        levels = part.stack(variables, part.read, out=level_rows)
        if self.transform:
            part.transformed(self.transform, levels, out=out[:, : self.n_transformed])
        if self.levels and part.dated is not None:
            clear(levels, part.usable)

    def of_shared(self, levels: Array) -> Array:
        """Return shared variables by rows, given them by periods. Any transformation is "fd"."""
        rows = [levels[:, 1:] - levels[:, :-1]] if self.transform else []
        if self.levels:
            rows.append(levels)
        return np.concatenate(rows, axis=1)


class Sources:
    """The sources of a model: the ``data``, and the instruments ``by_row`` and ``lagged``."""

    def __init__(
        self,
        rows: EquationRows,
        data: Sequence[GridVariable],
        is_shared: Mask,
        by_row: Sequence[GridVariable],
        lagged: Sequence[GridVariable],
    ) -> None:
        self._rows = rows
        self._is_shared = is_shared
        self._shared = list(compress(data, is_shared))
        others = _distinct(by_row, without=data)
        self._by_row = [*others, *compress(data, ~is_shared)]
        self._lagged = _distinct(lagged)
        self._first_of_data = len(others)
        n_units = 1 if self._shared else 0  # the unit of the `Stack` follows the data
        self._start_of_lagged = (len(self._by_row) + n_units) * rows.count
        self.n_stored = self._start_of_lagged + len(self._lagged) * rows.n_periods

    def first_of(self, variable: GridVariable, is_lagged: bool) -> int:
        """Return the source of a variable's first period if it is lagged, else of its first row."""
        if is_lagged:
            return self._start_of_lagged + _place(variable, self._lagged) * self._rows.n_periods
        if id(variable) in map(id, self._shared):
            return self.n_stored + _place(variable, self._shared) * self._rows.count
        return _place(variable, self._by_row) * self._rows.count

    def matrices(self, part: Partition, pattern: EntryPattern) -> Matrices:
        """Read a partition."""
        rows = self._rows
        exists = rows.existing(part)
        # The allocator keeps one block for the next partition, where it would give back two.
        block = np.empty((self.n_stored + len(pattern.row), part.n_entities))
        values = block[: self.n_stored]
        z = block[self.n_stored :]

        by_row = values[: self._start_of_lagged].reshape(-1, rows.count, part.n_entities)
        rows.fill(part, self._by_row, by_row[: len(self._by_row)])
        by_row[len(self._by_row) :] = exists
        shared = rows.of_shared(by_period(part, self._shared))
        data = Stack(by_row[self._first_of_data :], shared, self._is_shared)

        lagged = values[self._start_of_lagged :]
        targets = lagged.reshape(-1, rows.n_periods, part.n_entities)
        for target, variable in zip(targets, self._lagged, strict=True):
            target[:] = variable.on(part)
        clear(lagged, ~np.isnan(lagged))
        self._fill_entries(z, values, shared, pattern)
        return Matrices(part, pattern, data, exists, z)

    def _fill_entries(self, z: Array, values: Array, shared: Array, pattern: EntryPattern) -> None:
        """Write the values of the entries. A shared one is a multiple of its row's unit."""
        (entries,) = np.nonzero(pattern.source >= self.n_stored)
        sources = pattern.source.copy()
        sources[entries] = len(self._by_row) * self._rows.count + pattern.row[entries]
        values.take(sources, axis=0, out=z, mode="clip")  # the default mode writes to a copy first
        multiples = shared.ravel()[pattern.source[entries] - self.n_stored]
        is_scaled = multiples != 1
        z[entries[is_scaled]] *= multiples[is_scaled, None]


def _distinct(
    variables: Sequence[GridVariable], without: Sequence[GridVariable] = ()
) -> list[GridVariable]:
    """Return each variable once. They are told apart by identity, since they hold arrays."""
    left_out = set(map(id, without))
    return list(
        {id(variable): variable for variable in variables if id(variable) not in left_out}.values()
    )


def _place(variable: GridVariable, variables: Sequence[GridVariable]) -> int:
    return list(map(id, variables)).index(id(variable))


@dataclass(frozen=True)
class CellSums:
    """Sums over the entities of each group, on the last axis. Without groups, all form one."""

    values: Array  # of some variables, each in one row of an equation
    weights: Array  # by row
    counts: Array  # by row

    @staticmethod
    def of(part: Partition, n_groups: int, values: Array, exists: Mask) -> "CellSums":
        """Add up a partition. ``values`` are zero in the rows that an entity lacks."""
        members = np.ones((part.n_entities, 1)) if part.groups is None else part.members(n_groups)
        rows = exists.astype(float)
        return CellSums(
            part.weighted(values) @ members, part.weighted(rows) @ members, rows @ members
        )


class CellMeans:
    """The means of some variables by group. ``row`` is the row of the equations that each is in.

    With those means gone from the instruments, no effect of a group and period enters a moment. In
    one-step difference GMM the coefficients are those of dummies that instrument themselves.
    """

    def __init__(self, sums: CellSums, row: Codes) -> None:
        self._row = row
        self._means = sums.values / np.where(sums.weights > 0, sums.weights, 1)[row]
        self._shared = sums.counts > 1
        self._has_single = bool((sums.counts == 1).any())

    def remove(self, part: Partition, values: Array, exists: Mask) -> None:
        """Subtract the means in place. Rows that are lacking, or alone in their cell, become 0.

        So do values that equal their mean. Their rounding errors would count as an instrument.
        """
        groups = [0] if part.groups is None else part.groups
        if self._has_single:
            exists = exists & self._shared.take(groups, axis=1)
        step = _VALUES_IN_CACHE // part.n_entities + 1
        for start in range(0, len(values), step):
            few = slice(start, start + step)
            means = self._means[few].take(groups, axis=1)
            net = values[few]
            net -= means
            net[np.abs(net) < _SAME_AS_MEAN * np.abs(means)] = 0
            clear(net, exists[self._row[few]])
