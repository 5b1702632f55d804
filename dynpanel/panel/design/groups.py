"""The groups of ``time_effects="column"``. A *cell* is one group in one period."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import PanelDataError
from dynpanel.findings import Finding
from dynpanel.panel.grids import distinct, entitywise
from dynpanel.panel.index import PanelIndex
from dynpanel.panel.read.values import Values
from dynpanel.panel.transforms import entity_means


@dataclass(frozen=True)
class GroupColumn:
    """The column of groups, as the data have it."""

    name: str
    values: Values  # categories, periods by entities

    def take(self, entities: Codes) -> GroupColumn:
        """Return the groups of these entities."""
        return replace(self, values=self.values.holding(self.values.array[:, entities]))


@dataclass(frozen=True)
class Groups:
    """The group of each entity of a sample."""

    name: str
    labels: list[Any]
    codes: Codes  # positions among the labels; 0 outside the sample
    n_absorbed: int = 0  # how many cell effects the entity effects do not determine
    unless_clustered: tuple[Finding, ...] = ()  # what holds of clusters finer than the groups

    def means(self, by_cell: Array, rows: Mask) -> Array:
        """Return each entity's mean, over its rows, of values by period and group."""
        return entitywise(
            lambda codes, kept: entity_means(by_cell[:, codes], kept), self.codes, rows
        )


def sample_groups(column: GroupColumn, index: PanelIndex, rows: Mask) -> Groups:
    """Return the groups of the entities that have such rows."""
    if column.name == index.time:
        raise PanelDataError("For one effect in each period, write time_effects=True.")
    subject = f"The group {column.name!r} of the time effects"
    levels, codes = one_for_each_entity(column.values, index, rows, subject, "group")
    return Groups(column.name, [(column.values.levels or ())[level] for level in levels], codes)


def one_for_each_entity(
    column: Values, index: PanelIndex, rows: Mask, subject: str, unit: str
) -> tuple[Codes, Codes]:
    """Return the levels that the entities with such rows have, and each entity's place among them.

    Each must have exactly one. ``subject`` names the column in messages, and ``unit`` a level.
    """
    level = entitywise(level_of_each, column.array, index, rows, subject, unit)
    levels = distinct(level)
    levels = levels[levels >= 0]
    return levels, entitywise(np.searchsorted, levels, level)


def level_of_each(codes: Codes, index: PanelIndex, rows: Mask, subject: str, unit: str) -> Codes:
    """Return each entity's level, and -1 for one that has no such row."""
    sampled = rows.any(axis=0)
    level = np.where(rows, codes, -1).max(axis=0)
    level = np.where(level < 0, codes.max(axis=0), level)
    lacking = sampled & (level < 0)
    if lacking.any():
        raise PanelDataError(
            f"{subject} is missing for {index.name(int(lacking.argmax()))}. Fill it in, or leave "
            "the entity out with subset."
        )
    moves = rows & (codes >= 0) & (codes != level)
    if moves.any():
        raise PanelDataError(
            f"{subject} changes within an entity, at {index.describe(moves)}. Each entity must lie "
            f"in one {unit}: use, say, its first."
        )
    return np.where(sampled, level, -1)
