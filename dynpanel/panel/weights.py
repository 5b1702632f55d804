"""Sampling weights: the inverse of each entity's probability of being in the sample.

A sum such as ``Z'X`` or a likelihood takes the weight once. An entity's moments and influence do
too, so their covariance takes it on each side. Counts stay unweighted.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel._record import Record
from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import PanelDataError
from dynpanel.panel.grids import Joined, entitywise, total
from dynpanel.panel.index import PanelIndex
from dynpanel.panel.read.values import comparable, convert

_SAME_WEIGHT = 1e-6  # weights that differ by a smaller share are one weight, in two precisions


@dataclass(frozen=True)
class WeightColumn:
    """The column of weights, as the data have it."""

    name: str
    values: Array  # periods by entities; NaN where it is missing
    may_vary: bool  # whether the estimator takes weights that vary within an entity

    def take(self, entities: Codes) -> WeightColumn:
        """Return the weights of these entities."""
        return replace(self, values=self.values[:, entities])


@dataclass(frozen=True)
class WeightFacts(Record):
    """What results say of the weights."""

    name: str
    effective_entities: float  # Kish's: (sum w)^2 / sum w^2

    def matches(self, other: WeightFacts) -> bool:
        """Say whether these are the same weights, in whatever order they were added up."""
        same_size = math.isclose(self.effective_entities, other.effective_entities, rel_tol=1e-9)
        return self.name == other.name and same_size


@dataclass(frozen=True)
class Weights:
    """The weights of a sample, scaled to a mean of 1 over its rows. Outside it they are 0."""

    name: str
    by_entity: Array  # the entity's mean, if they vary
    by_row: Array | None  # periods by entities; None unless they vary within an entity

    @property
    def facts(self) -> WeightFacts:
        """The name, and the effective number of entities."""
        return WeightFacts(
            self.name, float(self.by_entity.sum() ** 2 / np.square(self.by_entity).sum())
        )


def check_weights_name(name: object) -> None:
    """Refuse weights that are not given as the name of a column."""
    if not isinstance(name, str):
        raise PanelDataError(
            f"weights must be the name of a column, not a {type(name).__name__}. Put them in "
            "the data, as with data.assign(weight=...)."
        )


def as_numbers(column: pd.Series, name: str) -> Array:
    """Return a column of weights as floats."""
    values = convert(comparable(column), name)
    if values.levels is not None:
        raise PanelDataError(
            f"The weights {name!r} must be numbers, not {column.dtype} such as "
            f"{listing(map(repr, values.levels[:3]))}. Read the file with decimal=, thousands= or "
            "na_values=, or with convert_categoricals=False."
        )
    return values.array


def sample_weights(
    column: WeightColumn, index: PanelIndex, usable: Mask, selected: Mask
) -> Weights:
    """Check the weights of the usable rows, and scale them by their mean."""
    largest, n_rows = total(_largest_valid, column, index, usable)
    by_row = np.where(usable, column.values, 0) / largest.value  # so that no sum can overflow
    weight_sum, varies = total(_sum_and_variation, column, index, by_row, usable, selected)
    by_row *= n_rows / weight_sum
    return Weights(column.name, entitywise(_means, by_row, usable), by_row if varies else None)


def _means(by_row: Array, usable: Mask) -> Array:
    return by_row.sum(axis=0) / np.maximum(usable.sum(axis=0), 1)


def _largest_valid(column: WeightColumn, index: PanelIndex, usable: Mask) -> tuple[Joined, int]:
    """Refuse an invalid weight. Return the largest, and the number of usable rows."""
    name = column.name
    values = column.values
    missing = usable & np.isnan(values)
    if missing.any():
        raise PanelDataError(
            f"The weight {name!r} is missing for {index.describe(missing)}. Fill it in, or "
            "set it to 0 to leave the entity out."
        )
    invalid = usable & ((values < 0) | np.isinf(values))
    if invalid.any():
        raise PanelDataError(
            f"The weight {name!r} is negative or infinite for {index.describe(invalid)}. If "
            "that is a code for a missing weight, set it to 0 to leave the entity out."
        )
    return Joined(max, values.max(where=usable, initial=0)), int(np.count_nonzero(usable))


def _sum_and_variation(
    column: WeightColumn, index: PanelIndex, by_row: Array, usable: Mask, selected: Mask
) -> tuple[float, bool]:
    """Return the sum of the weights, and whether they vary within an entity, if they may."""
    name = column.name
    by_entity = _means(by_row, usable)
    varies = usable & (np.abs(by_row - by_entity) > _SAME_WEIGHT * by_entity)
    if column.may_vary:
        return by_row.sum(), bool(varies.any())
    varies |= selected & (column.values == 0) & (by_entity > 0)
    if varies.any():
        entity = index.name(int(varies.any(axis=0).argmax()))
        raise PanelDataError(
            f"The weight {name!r} varies within {entity}. Only FixedEffects takes weights that "
            "vary over time. Give each entity one weight, such as its longitudinal weight, or its "
            f"first: data.groupby(entity)[{name!r}].transform('first')."
        )
    return by_row.sum(), False
