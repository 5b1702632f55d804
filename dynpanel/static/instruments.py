"""Instruments that have one value for each entity: which there are, and what they identify."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dynpanel._linalg import ordered_root
from dynpanel._options import listing
from dynpanel._typing import Array, Codes
from dynpanel.core.moments import Step, check_rank, linear_iv, partial_f
from dynpanel.core.weak_iv.strength import Strength
from dynpanel.exceptions import IdentificationError
from dynpanel.formula.spec import Role
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design.design import Column, Design
from dynpanel.panel.partitions import Partition
from dynpanel.static.within import CANCELLED, CrossSection, cross_products, entity_means

TIME_INVARIANT = (Role.INTERCEPT, Role.INVARIANT)
_WAYS_TO_IDENTIFY = (
    "Each needs an instrument of its own. Mark time-varying regressors that are uncorrelated with "
    "the effect with uncorr(), or add an outside instrument with iv()."
)


@dataclass(frozen=True)
class EntityInstruments:
    """Independent instruments ``r_i``, and the weight ``w_i`` of each entity in their moments."""

    values: Array  # entities by instruments
    weights: Array
    kept: Codes  # their places among the candidates
    root: Array  # root'root inverts sum w r r'

    @classmethod
    def among(cls, candidates: list[Array], weights: Array) -> EntityInstruments:
        """Keep the candidates' columns that those before them do not determine."""
        values = np.column_stack(candidates)
        kept, root = ordered_root(cross_products(values, weights, values))
        if len(kept) < values.shape[1]:
            values = values[:, kept]
        return cls(values, weights, kept, root)

    def cross(self, variables: Array) -> Array:
        """Return ``sum w r v'``."""
        return cross_products(self.values, self.weights, variables)

    def moments(self, part: Partition, residuals: Array) -> Array:
        """Return ``w r e`` for each entity of a partition, given their residuals."""
        return self.values[part.entities] * (self.weights[part.entities] * residuals)[:, None]

    def regress(self, y: Array, x: Array) -> Step:
        """Return the 2SLS regression of y on x."""
        return linear_iv(self.cross(y), self.cross(x), self.root)


def uncorrelated(design: Design, *roles: Role) -> Codes:
    """Return the places of the regressors with these roles that are unrelated to the effect."""
    return np.flatnonzero([c.role in roles and c.regressor.uncorrelated for c in design.columns])


def invariant_instruments(design: Design, section: CrossSection) -> Array:
    """Return the time-invariant regressors outside ``corr()``, and the means of each ``iv()``."""
    exogenous = section.means_of(uncorrelated(design, *TIME_INVARIANT))
    outside = _outside(design)
    if not outside:
        return exogenous
    means, _ = entity_means(design, outside, section.counts)
    return np.column_stack([exogenous, means])


def identifying_instruments(
    design: Design, section: CrossSection, invariant: Array, method: str, weights: Array
) -> EntityInstruments:
    """Add those that the time-varying regressors give, and check that they identify the model."""
    x1 = uncorrelated(design, Role.EXOGENOUS)
    by_period: list[Column] = []
    if method == "am":
        by_period = [*(design.columns[j] for j in x1), *_outside(design)]
    elif method == "bms":
        by_period = [*design.having(Role.EXOGENOUS), *_outside(design)]
    changes = [_period_changes(design, column) for column in by_period]
    instruments = EntityInstruments.among([invariant, section.means_of(x1), *changes], weights)
    _check_identified(design, section, instruments)
    return instruments


def _outside(design: Design) -> list[Column]:
    return [column for block in design.blocks for column in block.columns]


def _period_changes(design: Design, column: Column) -> Array:
    """Return, as entities by periods, each change since the first period of a balanced sample.

    They span the same space as the deviations from the mean, one of which is redundant.
    """

    def rows(part: Partition) -> Array:
        values = part.stack([column])[0, part.usable.any(axis=1)]
        changes = values[1:] - values[0]
        return np.where(abs(changes) > CANCELLED * abs(values[0]), changes, 0).T

    return design.partitions.collect(rows)


def _check_identified(
    design: Design, section: CrossSection, instruments: EntityInstruments
) -> None:
    """Refuse coefficients that neither the within step nor the instruments determine."""
    remaining = [design.columns[j] for j in section.remaining]
    needed = [j for j, column in enumerate(remaining) if column.role is not Role.TIME]
    if len(instruments.kept) < len(needed):
        correlated = [column for column in remaining if not column.regressor.uncorrelated]
        varying = [column.name for column in correlated if column.role is not Role.INVARIANT]
        message = f"Too few instruments for {listing(c.name for c in correlated or remaining)}."
        if varying:
            message += f" Within entities, other regressors determine {listing(varying)}."
        raise IdentificationError(f"{message} {_WAYS_TO_IDENTIFY}")
    if needed:
        whitened = instruments.root @ instruments.cross(section.f[:, needed])
        check_rank(whitened, [remaining[j].name for j in needed], _WAYS_TO_IDENTIFY)


def instrument_strengths(
    design: Design, section: CrossSection, instruments: EntityInstruments, clusters: Clusters
) -> list[Strength]:
    """Return the partial F of each regressor that only these instruments identify."""
    rf = instruments.cross(section.f)

    def strength(name: str, j: int) -> Strength:
        others = np.arange(rf.shape[1]) != j

        def moment_cov(delta: Array, pi: Array) -> Array:
            on_f = np.ones(len(others))
            on_f[others] = -delta

            def moments(part: Partition) -> Array:
                fitted = instruments.values[part.entities] @ pi
                return instruments.moments(part, section.f[part.entities] @ on_f - fitted)

            return design.partitions.outer(clusters, moments)

        return Strength(name, *partial_f(rf[:, j], rf[:, others], instruments.root, moment_cov))

    remaining = [design.columns[j] for j in section.remaining]
    return [
        strength(column.name, j)
        for j, column in enumerate(remaining)
        if not column.regressor.uncorrelated
    ]


def calendar_instruments(
    design: Design, section: CrossSection, instruments: EntityInstruments
) -> list[str]:
    """Name the regressors that depend on the period alone, and whose means add an instrument.

    Such a mean differs between entities only by who is observed when.
    """
    candidates = uncorrelated(design, Role.EXOGENOUS, Role.TIME)
    places = np.array([j for j in candidates if _is_shared(design, design.columns[j])], int)
    if not len(places):
        return []
    constant = section.counts > 0
    varying = EntityInstruments.among([constant, section.means_of(places)], instruments.weights)
    # FEF does not use the time effects' means, so ask which of them the instruments span.
    explained = np.square(instruments.root @ instruments.cross(varying.values)).sum(axis=0)
    total = instruments.weights @ varying.values**2
    spanned = varying.kept[np.isclose(explained, total, rtol=1e-8, atol=0)]
    return [design.columns[places[k - 1]].name for k in spanned if k > 0]


def _is_shared(design: Design, column: Column) -> bool:
    """Say whether all entities have the same value in each period."""
    if column.role is Role.TIME:
        return True

    def extremes(part: Partition) -> dict[tuple[int, float], bool]:
        """Return the periods, each paired with its least and its greatest value."""
        occupied = part.usable.any(axis=1)
        values = np.broadcast_to(column.on(part), part.usable.shape)
        least = values.min(axis=1, where=part.usable, initial=np.inf)
        greatest = values.max(axis=1, where=part.usable, initial=-np.inf)
        periods = part.periods[occupied].tolist()
        lows = zip(periods, least[occupied].tolist(), strict=True)
        highs = zip(periods, greatest[occupied].tolist(), strict=True)
        return dict.fromkeys([*lows, *highs], True)

    # The first partition is enough to rule out most regressors.
    for partitions in design.partitions.head_then_all():
        pairs = partitions.sum(extremes)
        if len(pairs) > len({period for period, _ in pairs}):
            return False
    return True
