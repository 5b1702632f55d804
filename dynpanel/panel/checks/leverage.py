"""Notice the few rows that decide a coefficient, as a code of -99 for a missing value does.

An honest heavy tail also gives a few rows much of a variable's variation, but it thins out
gradually. So the rule looks for a gap in the distances from the centre, and asks whether the
variable's tail could leave it. If the tail below the gap is Pareto's, with the index ``alpha`` that
Hill's estimator gives, then ``k`` entities all lie ``r`` times beyond the rest with probability
``r ** (-k * alpha)``. The distances are counted in bins, so that partitions can add them up.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dynpanel._options import listing
from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import PanelDataError
from dynpanel.findings import Finding, warning
from dynpanel.formula.spec import Role
from dynpanel.formula.terms import Code, as_term
from dynpanel.panel.design.contrasts import learnt_levels
from dynpanel.panel.design.design import Column, Design
from dynpanel.panel.grids import Joined
from dynpanel.panel.index import PanelIndex
from dynpanel.panel.partitions import Partition
from dynpanel.panel.read.source import Source

# Standard errors and tests take fourth powers of the data, and a float ends near 1e308 and 1e-308.
_TOO_LARGE = 1e60
_TOO_SMALL = 1e-60
# A float's exponent and next three bits number its bin: eight to a doubling, with no logarithm.
_BITS_DROPPED = 49
_BIN_OF_INFINITY = 2**14 - 8  # those of NaN follow
_BINS_PER_LOG = 8 / math.log(2)
_SAME_VALUE = 1e-6  # a smaller share of a value is only the rounding of single precision
_UNLIKELY = 1e-3
_TAIL = 20  # the entities below a gap that show how heavy the tail is
_LEAST_SHARE = 0.1  # of the variation
_LEAST_GAP = math.log(1.5)
# The rows beyond a gap must be few, or else hold a few codes other than 0.
_FEW_ROWS = 0.02
_MOST_CODES = 6
_LEAST_SHARED_GAP = 5  # the ratio of distances that makes a code of one period's value
_Histogram = tuple[Codes, Codes]  # the bins that are not empty, and their counts


@dataclass(frozen=True)
class _Gap:
    """A stretch without distances, which begins at ``reach``."""

    reach: float
    chance: float  # that the tail puts one entity beyond it
    within: bool  # the distances are the entities' ranges, and not the rows' from the centre

    def is_unlikely(self, entities: int) -> bool:
        """Say whether so many beyond it are unlikely, given that a gap is sought at every rank."""
        return self.chance**entities * entities**2 < _UNLIKELY


@dataclass(frozen=True)
class _Outliers:
    """The rows beyond a gap, and the sums of squares within entities and overall."""

    n_rows: int
    n_entities: int
    values: Joined  # some distinct ones
    periods: Joined
    first: Joined  # the names of some rows
    squares: Array
    squares_without: Array


def refuse_overflow(columns: Iterable[Column], rows: Mask, index: PanelIndex) -> None:
    """Refuse values whose powers overflow, such as the 8.99e307 of Stata's missing value."""
    for column in columns:
        size = max(np.fmax.reduce(column.values, None), -np.fmin.reduce(column.values, None))
        if size > _TOO_LARGE and (huge := rows & (np.abs(column.values) > _TOO_LARGE)).any():
            value = np.broadcast_to(column.values, huge.shape)[huge][0]
            raise PanelDataError(
                f"{column.name} is {value:.3g} for {index.describe(huge)} (rows in all: "
                f"{huge.sum():,}), which is too large to compute with. If that is a code for a "
                "missing value, as Stata's is, set it to NaN. Otherwise change the unit."
            )


def refuse_underflow(design: Design) -> None:
    """Refuse a variable whose powers all round to zero, so that it would pass for a constant."""
    columns = _numeric_columns(design)
    for partitions in design.partitions.head_then_all():
        largest = partitions.sum(_largest, columns).value
        small = np.flatnonzero(largest < _TOO_SMALL)
        if not len(small):
            return
        columns = [columns[j] for j in small]
    for column, size in zip(columns, largest[small], strict=True):
        if size > 0:
            raise PanelDataError(
                f"{column.name} is at most {size:.3g} in size, which is too small to compute with. "
                "Change its unit."
            )


def _largest(part: Partition, columns: Sequence[Column]) -> Joined:
    return Joined(np.fmax, np.fmax.reduce(np.abs(_values(part, columns)), (1, 2), initial=0))


def decisive_rows(source: Source, design: Design) -> Iterator[Finding]:
    """Warn of each variable that has much of its variation in rows far beyond all the others."""
    columns = _numeric_columns(design)
    centres = design.partitions.head().sum(_centres, columns).value
    n_rows, n_entities, histograms = design.partitions.sum(_histograms, columns, centres)
    named: set[str] = set()
    for j, (column, centre) in enumerate(zip(columns, centres, strict=True)):
        ranges, distances = histograms.value[j :: len(columns)]
        reads = column.regressor.term.columns
        rows_per_entity = 1 if len(column.values) == 1 else n_rows / n_entities
        for gap in (*_gaps(distances, rows_per_entity, False), *_gaps(ranges, 1, True)):
            if named.isdisjoint(reads) and (found := _judged(design, column, centre, gap, n_rows)):
                named |= reads
                yield found
    # Code such as I(x > 0) or standardize(x) hides such a value from `refuse_overflow`.
    code = (node for term in design.spec.terms for node in term.nodes if isinstance(node, Code))
    hidden = {name for node in code for name in as_term(node).columns} - named - {design.index.time}
    for name in sorted(hidden):
        values = source.panel.variables[name].array
        huge = (values > _TOO_LARGE) | (values < -_TOO_LARGE)
        if count := np.count_nonzero(huge & design.usable):
            finding = f"In {count:,} rows {name} is beyond 1e60, as Stata's missing value is."
            yield warning("Missing value as a number", "data", finding, "Set it to NaN there.")


def _numeric_columns(design: Design) -> list[Column]:
    """Return the columns that differ between entities and are no dummies, the plainest first."""
    columns: dict[str, Column] = {}
    for column in design.all_columns:
        term = column.regressor.term
        is_dummy = len(learnt_levels(design.learnt, term)) == len(term.factors)
        if not is_dummy and term.columns != {design.index.time}:
            columns.setdefault(column.name, column)
    return sorted(columns.values(), key=lambda column: len(column.regressor.term.nodes))


def _values(part: Partition, columns: Sequence[Column]) -> Array:
    """Return columns by periods by entities, as the data have them. NaN is outside the sample.

    A time-invariant column has an entity's value once, in the first period.
    """
    stacked = np.empty((len(columns), *part.usable.shape))
    by_row = np.where(part.usable, 0, np.nan)
    by_entity = np.full(by_row.shape, np.nan)
    by_entity[0, part.counts > 0] = 0
    for target, column in zip(stacked, columns, strict=True):
        values = _unabsorbed(part, column)
        np.add(values, by_row if len(values) > 1 else by_entity, out=target)
    return stacked


def _unabsorbed(part: Partition, column: Column) -> Array:
    values = column.values if column.unabsorbed is None else column.unabsorbed
    return values[:, part.entities] if values.shape[1] > 1 else values


def _centres(part: Partition, columns: Sequence[Column]) -> Joined:
    """Return each column's median, which is one of its values."""
    ordered = np.sort(_values(part, columns).reshape(len(columns), part.usable.size))
    medians = ordered[np.arange(len(columns)), (~np.isnan(ordered)).sum(axis=1) // 2]
    return Joined(lambda first, _: first, np.nan_to_num(medians))


def _histograms(
    part: Partition, columns: Sequence[Column], centres: Array
) -> tuple[int, int, Joined]:
    """Count rows and entities, and bin each column's ranges, and then each one's distances."""
    values = _values(part, columns)
    greatest = np.fmax.reduce(values, axis=1)
    ranges = greatest - np.fmin.reduce(values, axis=1)
    ranges[ranges < _SAME_VALUE * np.abs(greatest)] = 0
    values -= centres[:, None, None]
    distances = values.reshape(len(columns), part.usable.size)
    histograms = [
        *_binned(ranges, np.zeros(len(columns))),
        *_binned(distances, _SAME_VALUE * np.abs(centres)),
    ]
    pooled = Joined(lambda first, second: list(map(_pooled, first, second)), histograms)
    return int(part.counts.sum()), int(np.count_nonzero(part.counts)), pooled


def _binned(distances: Array, least: Array) -> Iterator[_Histogram]:
    """Count each row's distances beyond the bin of its ``least``, and overwrite them."""
    bins = np.abs(distances, out=distances).view(np.int64)  # even a NaN may have a sign
    bins >>= _BITS_DROPPED
    for row, bottom in zip(bins, (least.view(np.int64) >> _BITS_DROPPED).tolist(), strict=True):
        counts = np.bincount(row)[bottom + 1 : _BIN_OF_INFINITY]
        (filled,) = (counts > 0).nonzero()
        yield bottom + 1 + filled, counts[filled]


def _pooled(first: _Histogram, second: _Histogram) -> _Histogram:
    bins, counts = np.concatenate([first, second], axis=1)
    lowest = bins.min(initial=_BIN_OF_INFINITY)
    totals = np.bincount(bins - lowest, counts)
    (filled,) = totals.nonzero()
    return lowest + filled, totals[filled].astype(int)


def _gaps(histogram: _Histogram, per_entity: float, within: bool) -> Iterator[_Gap]:
    """Yield the gaps that the tail below them would hardly leave, the innermost first."""
    bins, counts = histogram
    log_ratios = (bins[1:] - bins[:-1]) / _BINS_PER_LOG
    n_tail = round(_TAIL * per_entity)
    has_tail = counts[:-1].cumsum() >= n_tail / 2
    for at in (has_tail & (log_ratios > _LEAST_GAP)).nonzero()[0].tolist():
        # A gap is wider than two of the steps before it, so that a count's next value is none.
        if log_ratios[at] <= 2 * (log_ratios[at - 1] if at else math.log(2)):
            continue
        tail = np.repeat(bins[: at + 1], np.minimum(counts[: at + 1], n_tail))[-n_tail:]
        excess = (tail - tail[0]) / _BINS_PER_LOG
        n_beyond = int(counts[at + 1 :].sum())  # these count as censored at the gap
        inverse_alpha = (excess.sum() + n_beyond * excess[-1]) / len(excess)
        chance = math.exp(-log_ratios[at] / inverse_alpha) if inverse_alpha else 0.0
        reach = np.int64((bins[at] + 1) << _BITS_DROPPED).view(float)
        gap = _Gap(float(reach), chance, within)
        if gap.is_unlikely(n_beyond):
            yield gap


def _judged(
    design: Design, column: Column, centre: float, gap: _Gap, n_rows: int
) -> Finding | None:
    """Return the warning, if the rows beyond a gap are few or codes, and matter."""
    found = design.partitions.sum(_outliers, design.index, column, centre, gap)
    values = found.values.value
    is_invariant = len(column.values) == 1
    are_few = found.n_rows <= max(_FEW_ROWS * n_rows, 3)
    are_codes = len(values) <= _MOST_CODES and values.all() and 3 * found.n_rows < n_rows
    if are_codes and len(found.periods.value) <= len(values) and not is_invariant:
        # So it is with a national series, whose few values leave gaps by chance.
        are_codes = np.all(np.abs(values - centre) > _LEAST_SHARED_GAP * gap.reach)
    if not (found.n_rows and gap.is_unlikely(found.n_entities) and (are_few or are_codes)):
        return None
    within, overall = 1 - found.squares_without / np.maximum(found.squares, np.finfo(float).tiny)
    share = overall if is_invariant else within
    if design.having(Role.INTERCEPT, Role.INVARIANT):
        share = max(share, overall)
    if share < _LEAST_SHARE:
        return None
    shown = listing((f"{value:.8g}" for value in values[:3]), "or")
    finding = (
        f"In {found.n_rows:,} of {n_rows:,} rows {column.name} has values such as {shown}, far "
        f"beyond the others. They hold {share:.0%} of its variation."
    )
    remedy = "Set them to NaN if they are codes or errors. If they are real, fit without them too."
    detail = f"They include {'; '.join(found.first.value)}."
    return warning("A few rows decide", "data", finding, remedy, detail=detail)


def _outliers(
    part: Partition, index: PanelIndex, column: Column, centre: float, gap: _Gap
) -> _Outliers:
    values = np.where(part.usable, _unabsorbed(part, column), np.nan)
    origin: Array | float = centre
    if gap.within:  # the end of each entity's range that is nearer to the centre
        least: Array = np.fmin.reduce(values)
        greatest: Array = np.fmax.reduce(values)
        origin = np.where(greatest - centre < centre - least, greatest, least)
    far = np.abs(values - origin) > gap.reach
    names = [
        f"{index.name(part.entities.start + entity)}, {index.time} "
        f"{index.calendar.label(part.periods[row])}"
        for entity, row in np.argwhere(far.T)[:3].tolist()
    ]
    recorded = ~np.isnan(values)
    return _Outliers(
        int(far.sum()),
        int(far.any(axis=0).sum()),
        Joined(lambda a, b: np.union1d(a, b)[: _MOST_CODES + 1], np.unique(values[far])),
        Joined(np.union1d, part.periods[far.any(axis=1)]),
        Joined(lambda a, b: (a + b)[:3], names),
        _squares(values - centre, recorded),
        _squares(values - centre, recorded & ~far),
    )


def _squares(deviations: Array, rows: Mask) -> Array:
    """Return these rows' sums of squares about their entities' means, and about the centre."""
    deviations = np.where(rows, deviations, 0)
    within = (deviations - deviations.sum(axis=0) / np.maximum(rows.sum(axis=0), 1)) * rows
    return np.array([np.square(within).sum(), np.square(deviations).sum()])
