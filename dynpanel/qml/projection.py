"""The projection of an entity's first period on its regressors, and who shares one.

Its coefficients and its error variance depend on how many periods it spans, so each length of run
has its own. Lengths with too few entities for that share one, and form a stratum together. As N
grows every length comes to stand alone, and consistency then needs no stationarity.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynpanel.qml.runs import Pattern, Variables, find_patterns

# A stratum has at least this many entities for each column of its projection, and this many more.
_PER_COLUMN = 2
_SPARE = 20
# Split by the runs' starts, it has this many times the root of N, which bounds the strata's number.
_PER_ROOT = 5


@dataclass(frozen=True)
class Projection:
    """The positions of the regressors that enter period by period, and by their mean alone."""

    by_period: Sequence[int]
    by_mean: Sequence[int] = ()

    @classmethod
    def full(cls, variables: Variables) -> "Projection":
        """Project on every regressor in every period. Time dummies enter as cohort intercepts."""
        positions = range(len(variables.regressors))
        return cls([k for k in positions if k not in variables.time_effects])


@dataclass(frozen=True)
class Stratum:
    """Entities that share a projection and variances."""

    patterns: tuple[Pattern, ...]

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
    variables: Variables, projection: Projection, *, levels: bool, by_start: bool = False
) -> list[Stratum]:
    """Group the entities by length of run, the shortest first, and then ``by_start`` if asked.

    The likelihood in ``levels`` projects on the time-invariant and the initial regressors too.
    """
    everyone = Stratum(tuple(find_patterns(variables.partitions)))
    other_columns = len(projection.by_mean)
    if levels:
        other_columns += len(variables.invariant) + len(projection.by_period)

    def is_large(stratum: Stratum) -> bool:
        intercepts = len(stratum.starts) if len(variables.time_effects) else 1
        n_paths = len(projection.by_period) + len(variables.lag_gaps)
        columns = intercepts + n_paths * stratum.span + other_columns
        # It counts as having a column for each regressor, so that these cannot fit it.
        columns = max(columns, len(variables.regressors))
        return stratum.n_entities >= _PER_COLUMN * columns + _SPARE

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
    waiting: tuple[Pattern, ...] = ()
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
