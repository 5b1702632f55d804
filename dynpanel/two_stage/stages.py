"""Share out a formula between the two stages, and join a first stage's results to the second."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel.base.estimate import Inference
from dynpanel.base.results import PanelResults
from dynpanel.exceptions import DynpanelError, FormulaError, PanelDataError
from dynpanel.formula.nodes import Term
from dynpanel.formula.spec import Instrument, Role
from dynpanel.panel.build import varies
from dynpanel.panel.design import Column, Design
from dynpanel.panel.evaluate import Evaluator
from dynpanel.panel.source import Source
from dynpanel.two_stage.second_stage import FirstStage

SECOND = (Role.INTERCEPT, Role.INVARIANT)


def split_instruments(source: Source) -> tuple[tuple[Instrument, ...], tuple[Instrument, ...]]:
    """Return part 3's instruments for each stage.

    Unless ``stage`` says otherwise, the second takes each ``iv()`` of a time-invariant term.
    """
    evaluator = Evaluator(source.panel, source.scope, dict(source.memory))

    def stage_of(instrument: Instrument, term: Term) -> int:
        if instrument.stage == 2 and instrument.eq == "diff":
            raise FormulaError(
                f'The second stage is in levels, so {instrument} cannot have eq="diff".'
            )
        if instrument.stage or instrument.kind == "gmm" or instrument.eq == "diff":
            return instrument.stage or 1
        factors = [
            (evaluator(node), source.panel.selected & ~evaluator.missing(node))
            for node in term.factors
        ]
        moves = any(
            varies(values.array, cells) and not (factor.pending and str(node).startswith("mean("))
            for node, (factor, cells) in zip(term.factors, factors, strict=True)
            for values in factor.columns
        )
        return 1 if moves else 2

    stages: dict[int, list[Instrument]] = {1: [], 2: []}
    for instrument in source.spec.instruments:
        for stage, found in stages.items():
            if terms := tuple(t for t in instrument.terms if stage_of(instrument, t) == stage):
                found.append(replace(instrument, terms=terms, stage=None))
    return tuple(stages[1]), tuple(stages[2])


def part_one_memory(memory: dict[str, Any], terms: set[str]) -> dict[str, Any]:
    """Return what a first stage learnt, keeping the contrasts of these terms alone."""
    return {
        key: value
        for key, value in memory.items()
        if not key.startswith("term ") or key[5:] in terms
    }


def check_fitted(results: Any) -> None:
    """Refuse a first stage that is neither a name nor results with an influence function."""
    influence = getattr(results, "influence_function", None)
    if not isinstance(influence, pd.DataFrame) or not hasattr(results, "cov_params"):
        raise DynpanelError(
            "first_stage must be 'system', 'difference', 'qml', 'within', or fitted results that "
            "have params, cov_params() and an influence_function, which remove_data() takes away."
        )


def first_stage_columns(
    design: Design, names: list[str], dropped: list[str], foreign: list[str]
) -> list[Column]:
    """Return the columns of part 1 that the first stage estimates, having checked that they match.

    ``names`` are its regressors, ``dropped`` those it found collinear, and ``foreign`` its own
    time-invariant ones, which the second stage estimates anew.
    """
    columns = [column for column in design.columns if column.role not in SECOND]
    own = {column.name for column in design.columns}
    lacking = [c.name for c in columns if c.name not in names and c.name not in dropped]
    extra = [name for name in names if name not in own and name not in (*foreign, "Intercept")]
    if lacking or extra:
        cause = f"it lacks {listing(lacking)}" if lacking else f"the formula lacks {listing(extra)}"
        raise FormulaError(
            f"The first stage does not match part 1: {cause}. Give both the same time-varying "
            "terms and the same time_effects."
        )
    return [column for column in columns if column.name in names]


def align(
    results: Any, names: list[str], design: Design, inference: Inference
) -> tuple[FirstStage, list[str]]:
    """Return the first stage's part in the second, matching entities by label, and any notes."""
    entities, factor, notes = design.index.entities, 1.0, []
    influence = results.influence_function[names]
    if isinstance(results, PanelResults):
        state, factor = results._state, results._state["small_factor"]
        clustered = "cluster" in (results.cov_type, inference.cov_type)
        if clustered and (results.cov_type, state["clustered_by"]) != (
            inference.cov_type,
            inference.by,
        ):
            raise DynpanelError(
                f"The first stage's errors are {state['cov_description']}. Fit both stages with "
                "the same cov_type and cov_kwds."
            )
    if not influence.index.equals(entities):
        if outside := int((~influence.index.isin(entities)).sum()):
            notes.append(
                f"{outside:,} entities of the first stage are not in these data. The covariance "
                "allows for them, but the influence function has no rows for them."
            )
        influence = influence.reindex(entities, fill_value=0.0)
    cov = pd.DataFrame(results.cov_params()).loc[names, names].to_numpy()
    return FirstStage(results.params[names].to_numpy(), cov, influence.to_numpy(), factor), notes


def first_stage_entities(results: Any, design: Design) -> np.ndarray:
    """Return which entities of the grid a fitted first stage has."""
    found = design.index.entities.isin(results.influence_function.index)
    if not found.any():
        raise PanelDataError(
            f"The first stage has none of these data's entities, such as {design.index.name(0)}. "
            "The stages are matched by label: fit both with the same entity column."
        )
    return found
