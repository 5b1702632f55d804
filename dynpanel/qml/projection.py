"""The projection of an entity's first period on its regressors.

Its coefficients and its error variance depend on how many periods it spans, so each length of run
has its own. Lengths with too few entities for that share one, and form a stratum together. As N
grows every length comes to stand alone, and consistency then needs no stationarity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynpanel._linalg import ordered_root
from dynpanel._typing import Array, Codes, Mask
from dynpanel.qml.runs import Runs, Variables

# A stratum has at least this many entities for each column of its projection, and this many more.
_PER_COLUMN, _SPARE = 2, 20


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


class Stratum(NamedTuple):
    """Entities that share a projection, and an orthonormal basis (columns by entities) of it."""

    entities: Codes
    basis: Array


def stratify(
    variables: Variables,
    runs: Runs,
    projection: Projection,
    means: Array,
    fixed: Sequence[Array] | None = None,
) -> list[Stratum]:
    """Group the entities by length of run, and build each group's projection.

    ``means`` holds the regressors' entity means. The transformed likelihood measures these from
    period 0, and projects on differences. The likelihood in levels passes its time-invariant
    regressors as ``fixed``, and projects on them and on levels.
    """
    cohort = runs.cohort if len(variables.time_effects) else np.zeros_like(runs.cohort)
    paths = [variables.regressors[k] for k in projection.by_period]
    starts = [runs.initial(x) for x in paths]
    common = [means[k] for k in (*projection.by_mean, *projection.by_period)]
    common += [] if fixed is None else [*fixed, *starts]
    strata = []
    others, least = len(common) - len(paths), len(variables.regressors)
    for entities in _pool(runs.length, cohort, len(paths), others, least):
        length = runs.length[entities]
        steps = np.minimum(np.arange(1, _span(length) + 1)[:, None], length)
        intercepts = np.unique(cohort[entities])[:, None] == cohort[entities]
        columns = [
            np.diff(runs.at(x, steps, entities), axis=0, prepend=[start[entities]])
            for x, start in zip(paths, starts, strict=True)
        ]
        columns += [values[entities] for values in common]
        strata.append(Stratum(entities, _orthonormal(intercepts, columns)))
    return strata


def _span(length: Codes) -> int:
    """Return the periods that a stratum projects on: its median length.

    A shorter run's later differences count as zero. A longer run's enter through its mean.
    """
    return int(np.ceil(np.median(length)))


def _pool(length: Codes, cohort: Codes, per_period: int, others: int, least: int) -> list[Codes]:
    """Gather lengths, from the longest down, until there are enough entities for a stratum.

    It counts as having at ``least`` a column for each regressor, so that these cannot fit it.
    """
    groups: list[Codes] = []
    waiting = np.empty(0, dtype=np.intp)
    for periods in np.unique(length[length > 0])[::-1]:
        waiting = np.append(waiting, np.flatnonzero(length == periods))
        columns = len(np.unique(cohort[waiting])) + per_period * _span(length[waiting]) + others
        if len(waiting) >= _PER_COLUMN * max(columns, least) + _SPARE:
            groups.append(waiting)
            waiting = waiting[:0]
    return [*groups[:-1], np.concatenate([*groups[-1:], waiting])][::-1]


def _orthonormal(intercepts: Mask, others: Sequence[Array]) -> Array:
    """Return a basis with unit mean squares, without the collinear columns."""
    columns = np.vstack([intercepts, *others], dtype=float)
    # Centring keeps a large level out of the cross-products. Of a constant it leaves only rounding.
    rest = columns[len(intercepts) :]
    centre = rest.mean(axis=1)
    rest -= centre[:, None]
    rest[np.abs(rest).max(axis=1) <= 1e-9 * np.abs(centre)] = 0
    keep, root = ordered_root(columns @ columns.T / columns.shape[1])
    return root @ columns[keep]
