"""Check a formula for a static estimator, and turn its design into arrays."""

from collections.abc import Sequence

import numpy as np

from dynpanel._linalg import independent_columns
from dynpanel._options import listing
from dynpanel._typing import Array, Codes
from dynpanel.core.linear_iv import check_rank
from dynpanel.core.strength import Strength
from dynpanel.exceptions import FormulaError, IdentificationError, PanelDataError, warn
from dynpanel.formula.spec import Role, Spec
from dynpanel.panel.build_design import build_design, varies
from dynpanel.panel.design import Column, Design
from dynpanel.panel.source import Source
from dynpanel.static.between import Between, period_changes
from dynpanel.static.within import Split, Within, fit_within

CONSTANT = (Role.INTERCEPT, Role.INVARIANT)
WAYS_TO_IDENTIFY = (
    "Each needs an instrument of its own. Mark time-varying regressors that are uncorrelated with "
    "the effect with uncorr(), or add an outside instrument with iv()."
)


def check_static(spec: Spec, estimator: str) -> None:
    """Refuse regressors that are not strictly exogenous, and instruments that are not plain."""
    for regressor in spec.having(Role.PREDETERMINED, Role.ENDOGENOUS):
        if regressor.role is Role.ENDOGENOUS or not regressor.from_response:
            raise FormulaError(
                f"{estimator} needs strictly exogenous regressors, and {regressor.term} is "
                f"{regressor.role.value}. Use DifferenceGMM, SystemGMM, or TwoStage with one of "
                "them as its first stage."
            )
    for instrument in spec.instruments:
        if instrument.kind == "gmm" or instrument.eq == "diff" or instrument.stage == 1:
            raise FormulaError(
                f"{estimator} takes instruments only for part 2, in a plain iv(), so it cannot use "
                f"{instrument}. Use SystemGMM or TwoStage."
            )


def static_design(source: Source, absorbs_levels: bool) -> Design:
    """Return the design, with a warning and a note if the model is dynamic."""
    spec = source.spec
    design = build_design(
        source,
        spec,
        spec.instruments,
        absorbs_levels=absorbs_levels,
        needs=(2, "removing the entity means"),
    )
    (response,) = design.responses
    if not varies(response.values, design.usable):
        raise PanelDataError(
            f"The response {response.name} never varies within an entity. Use a cross-section "
            "regression, with one row for each entity."
        )
    if dynamic := [regressor.term for regressor in spec.regressors if regressor.from_response]:
        design = design.noting(
            f"This estimator is for static models. With {listing(dynamic)} it has the Nickell "
            "bias, which is of order 1/T and does not shrink with more entities. Use "
            "FixedEffectsQML, DifferenceGMM, SystemGMM, or TwoStage with one of them."
        )
        warn(design.notes[-1])
    return design


def split_of(design: Design, columns: Sequence[Column]) -> Split:
    """Return the means and deviations of these columns."""
    return Split([column.values for column in columns], design.usable)


def within_step(design: Design, split: Split) -> Within:
    """Return the within estimate of the regressors that it identifies, time effects first."""
    order = np.argsort([c.role is not Role.TIME for c in design.columns], kind="stable")
    kept = np.sort(order[independent_columns(split.gram[np.ix_(1 + order, 1 + order)])])
    if split.nobs <= split.n_entities + len(kept):
        raise IdentificationError(
            f"The {split.nobs:,} observations leave no degrees of freedom after "
            f"{split.n_entities:,} entity means and {len(kept)} coefficients. Use fewer regressors."
        )
    return fit_within(split, kept)


def check_balanced(design: Design, method: str) -> None:
    """Refuse a sample whose entities do not all have the same periods."""
    index, usable = design.index, design.usable
    periods, counts = index.periods_in(usable), usable.sum(axis=0)
    if (short := design.sampled & (counts < len(periods))).any():
        entity = int(short.argmax())
        own = index.offsets[entity] + np.flatnonzero(usable[:, entity])
        raise PanelDataError(
            f"method={method!r} makes an instrument of every period, so it needs a balanced "
            f"sample. But {index.name(entity)} has no usable row for {index.time} "
            f"{index.calendar.label(np.setdiff1d(periods, own)[0])} (incomplete entities in all: "
            f"{short.sum():,}). Use method='ht', or keep the complete entities with subset."
        )


def uncorrelated(design: Design, *roles: Role) -> Codes:
    """Return the places of the regressors with these roles that are unrelated to the effect."""
    return np.flatnonzero([c.role in roles and c.regressor.uncorrelated for c in design.columns])


def _outside(design: Design) -> list[Column]:
    return [column for block in design.blocks for column in block.columns]


def own_instruments(design: Design, split: Split) -> Array:
    """Return the intercept, part 2 outside ``corr()``, and the means of each ``iv()``."""
    own = split.means[:, 1 + uncorrelated(design, *CONSTANT)]
    outside = _outside(design)
    if not outside:
        return own
    means = split_of(design, [*design.responses, *outside]).means[:, 1:]
    return np.column_stack([own, means])


def further_instruments(design: Design, split: Split, method: str) -> list[Array]:
    """Return the entity-level instruments that the time-varying regressors give."""
    x1 = uncorrelated(design, Role.EXOGENOUS)
    by_period = {
        "am": [*(design.columns[j] for j in x1), *_outside(design)],
        "bms": [*design.having(Role.EXOGENOUS), *_outside(design)],
    }.get(method, [])
    changes = [period_changes(c.values, design) for c in by_period if len(c.values) > 1]
    return [split.means[:, 1 + x1], *changes]


def calendar_instruments(design: Design, split: Split, between: Between) -> list[str]:
    """Name the regressors that depend on the period alone, and whose means add an instrument.

    Such a mean differs between entities only by who is observed when.
    """
    places = [
        j
        for j in uncorrelated(design, Role.EXOGENOUS, Role.TIME)
        if _shared_by_all(design.columns[j], design)
    ]
    means = np.column_stack([design.sampled, split.means[:, 1 + np.array(places, int)]])
    varying = Between.among(means, between.weights)
    # FEF does not use the time effects' means.
    explained = np.square(between.root @ between.cross(varying.values)).sum(axis=0)
    is_instrument = np.isclose(explained, between.weights @ varying.values**2, rtol=1e-8, atol=0)
    return [design.columns[places[k - 1]].name for k in varying.kept[is_instrument] if k > 0]


def _shared_by_all(column: Column, design: Design) -> bool:
    """Say whether all entities have the same value in each period."""
    if column.role is Role.TIME:
        return True
    shape, usable = design.index.shape, design.usable
    periods = np.broadcast_to(design.index.period, shape)[usable]
    values = np.broadcast_to(column.values, shape)[usable]
    by_period = np.zeros(periods.max() + 1)
    by_period[periods] = values
    return bool(np.array_equal(by_period[periods], values))


def check_identified(design: Design, between: Between, left: Array, kept: Codes) -> None:
    """Refuse coefficients that neither the within step nor the entity-level moments determine.

    ``left`` is what the within step leaves of the response and of the regressors not ``kept``.
    """
    rest = [column for j, column in enumerate(design.columns) if j not in kept]
    needed = sum(column.role is not Role.TIME for column in rest)
    lacking = [c for c in rest if not c.regressor.uncorrelated]
    if len(between.kept) < needed:
        moving = [column.name for column in lacking if column.role is not Role.INVARIANT]
        why = f"Within entities, other regressors determine {listing(moving)}. " * bool(moving)
        raise IdentificationError(
            f"Too few instruments for {listing(c.name for c in lacking or rest)}. {why}"
            + WAYS_TO_IDENTIFY
        )
    places = [j for j, column in enumerate(rest) if column.role is not Role.TIME]
    if places:
        whitened = between.root @ between.cross(left[:, 1:][:, places])
        check_rank(whitened, [rest[j].name for j in places], WAYS_TO_IDENTIFY)


def instrument_strength(
    design: Design, between: Between, left: Array, kept: Codes, clusters: Codes | None
) -> list[Strength]:
    """Return the partial F of each regressor that only the entity-level instruments identify."""
    rest = [column for j, column in enumerate(design.columns) if j not in kept]
    return [
        Strength(column.name, *between.partial_f(np.roll(left[:, 1:], -j, axis=1), clusters))
        for j, column in enumerate(rest)
        if not column.regressor.uncorrelated
    ]
