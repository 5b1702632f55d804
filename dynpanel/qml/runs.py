"""The likelihoods' sample: one unbroken run of periods for each entity, and the runs' strata.

A run's first period is projected on its regressors. The projection's coefficients and its error
variance depend on how many periods it spans, so each length of run has its own. Lengths with too
few entities for that share one, and form a stratum together. As N grows every length comes to
stand alone, and consistency then needs no stationarity.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynpanel._typing import Codes, Mask
from dynpanel.panel.partitions import Partition, Partitions

# A stratum has at least this many entities for each column of its projection, and this many more.
_PER_COLUMN = 2
_SPARE = 20
# Split by the runs' starts, it has this many times the root of N, which bounds the strata's number.
_PER_ROOT = 5


def longest_runs(usable: Mask) -> Mask:
    """Keep each entity's longest run of consecutive usable periods, the first among equals.

    A run of one period says nothing about the dynamics, so it is not kept.
    """
    streak = np.zeros(usable.shape[1], np.int32)
    length = np.zeros_like(streak)
    last = np.zeros_like(streak)
    for row, is_usable in enumerate(usable):
        streak = np.where(is_usable, streak + 1, 0)
        np.putmask(last, streak > length, row)
        length = np.maximum(length, streak)
    rows = np.arange(len(usable), dtype=np.int32)[:, None]
    return (rows <= last) & (rows > last - length) & (length > 1)


@dataclass(frozen=True)
class RunPattern:
    """The entities whose runs cover the same periods of the calendar."""

    length: int
    start: int
    n_entities: int
    weight: float  # the sum of their sampling weights

    @property
    def periods(self) -> Codes:
        """The periods of the calendar that the runs cover."""
        return np.arange(self.start, self.start + self.length)


def rows_by_period(patterns: Sequence[RunPattern]) -> Codes:
    """Count the runs that cover each period of the calendar, up to the last that any does."""
    rows = np.zeros(max(pattern.start + pattern.length for pattern in patterns), int)
    for pattern in patterns:
        rows[pattern.periods] += pattern.n_entities
    return rows


def find_patterns(partitions: Partitions) -> list[RunPattern]:
    """Count the runs by length and start, in that order."""
    sizes = partitions.sum(_count_runs)
    return [
        RunPattern(length, start, int(n_entities), float(weight))
        for (length, start), (n_entities, weight) in sorted(sizes.items())
    ]


def _count_runs(part: Partition) -> dict[tuple[int, int], tuple[int, float]]:
    n_rows = len(part.usable)
    codes = part.counts * n_rows + part.usable.argmax(axis=0)
    counts = np.bincount(codes)
    weights = np.bincount(codes, part.weights)
    sizes = {}
    for code in np.flatnonzero(counts).tolist():
        length, first_row = divmod(code, n_rows)
        if length > 0:
            sizes[length, part.first_period + first_row] = counts[code], weights[code]
    return sizes


@dataclass(frozen=True)
class Stratum:
    """Entities that share a projection and variances."""

    patterns: tuple[RunPattern, ...]

    @cached_property
    def n_entities(self) -> int:
        """The number of entities."""
        return sum(pattern.n_entities for pattern in self.patterns)

    @cached_property
    def weight(self) -> float:
        """The sum of their sampling weights."""
        return sum(pattern.weight for pattern in self.patterns)

    @cached_property
    def lengths(self) -> list[int]:
        """The lengths of their runs, in rising order."""
        return sorted({pattern.length for pattern in self.patterns})

    @cached_property
    def starts(self) -> list[int]:
        """The periods of the calendar in which their runs start, in rising order."""
        return sorted({pattern.start for pattern in self.patterns})

    def of_length(self, length: int) -> "Stratum":
        """Return the entities whose runs have this length."""
        return Stratum(tuple(pattern for pattern in self.patterns if pattern.length == length))

    def starting_in(self, start: int) -> "Stratum":
        """Return the entities whose runs start in this period."""
        return Stratum(tuple(pattern for pattern in self.patterns if pattern.start == start))

    @cached_property
    def span(self) -> int:
        """The periods that the projection takes one by one: the median length, rounded up.

        A shorter run's later differences count as zero. A longer run's enter through its mean.
        """
        if len(self.lengths) == 1:
            return self.lengths[0]
        shares = np.cumsum([self.of_length(length).weight for length in self.lengths]) / self.weight
        # If exactly half are shorter, the median lies between two lengths.
        lower, upper = np.searchsorted(shares, [0.5 - 1e-12, 0.5 + 1e-12])
        return (self.lengths[lower] + self.lengths[upper] + 1) // 2


def stratify(
    partitions: Partitions, n_columns: Callable[[Stratum], int], by_start: bool
) -> list[Stratum]:
    """Group the entities by length of run, the shortest first, and then ``by_start`` if asked."""
    everyone = Stratum(tuple(find_patterns(partitions)))

    def is_large(stratum: Stratum) -> bool:
        return stratum.n_entities >= _PER_COLUMN * n_columns(stratum) + _SPARE

    def is_large_share(stratum: Stratum) -> bool:
        return is_large(stratum) and stratum.n_entities >= _PER_ROOT * everyone.n_entities**0.5

    longest_first = [everyone.of_length(length) for length in everyone.lengths[::-1]]
    strata = _gather(longest_first, is_large)[::-1]
    if not by_start:
        return strata
    split = []
    for stratum in strata:
        split += _gather([stratum.starting_in(start) for start in stratum.starts], is_large_share)
    return split


def _gather(groups: Sequence[Stratum], is_enough: Callable[[Stratum], bool]) -> list[Stratum]:
    """Join groups in turn until they are enough for a stratum. A remainder joins the last."""
    strata: list[Stratum] = []
    waiting: tuple[RunPattern, ...] = ()
    for group in groups:
        waiting += group.patterns
        joined = Stratum(waiting)
        if is_enough(joined):
            strata.append(joined)
            waiting = ()
    if waiting:
        last = strata.pop().patterns if strata else ()
        strata.append(Stratum(last + waiting))
    return strata
