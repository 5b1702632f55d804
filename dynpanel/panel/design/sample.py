"""Find the rows that a model can use, and the reasons why it cannot use the others.

A row outside the subset can be the earlier row of a difference, as under Stata's ``if``. It has no
equation of its own, so it can serve even if it lacks an instrument that is not differenced.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from dynpanel._typing import Mask
from dynpanel.formula.spec import Instrument, Spec
from dynpanel.formula.terms import Node, Term
from dynpanel.panel.design import contrasts
from dynpanel.panel.design.design import OUTSIDE
from dynpanel.panel.design.evaluate import Evaluator

# Given the usable rows, an estimator's further reasons to leave rows out, each with those it keeps.
Narrow = Callable[[Mask], Iterable[tuple[str, Mask]]]


class Stage(NamedTuple):
    """A requirement on the rows: its failure in words, and the rows that meet it."""

    reason: str
    kept: Mask


@dataclass(frozen=True)
class Sample:
    """The rows that meet every requirement, and the requirements in the order they apply."""

    usable: Mask
    stages: tuple[Stage, ...]
    recorded: tuple[Mask, ...]  # for each factor, the rows that are not left out for lack of it


class _Kind(Enum):
    SUBSET = auto()
    WEIGHT = auto()
    RECORDED = auto()
    KNOWN_LEVEL = auto()
    ESTIMATOR = auto()


class _Requirement(NamedTuple):
    """What identifies a stage from one round of the search to the next."""

    kind: _Kind
    subject: Node | int | None = None  # a factor, or a place among the estimator's requirements


def find_sample(
    evaluator: Evaluator,
    terms: Sequence[Term],
    narrow: Narrow | None = None,
    outside: Mask | None = None,
) -> Sample:
    """Return the rows in which every term is present, and the reasons that removed the rest.

    A mean depends on the sample and can be missing on it, so the two are settled in turn.
    ``narrow`` also sees those of the rows ``outside`` the sample that a difference would read.
    """
    usable, stages = _one_round(evaluator, terms, narrow, outside, evaluator.panel.selected)
    while evaluator.set_sample(usable):
        before = usable
        usable, latest = _one_round(evaluator, terms, narrow, outside, before)
        for requirement, stage in latest.items():
            # A later round must not blame a mean for rows that an earlier one had left out.
            kept = stage.kept | ~before
            if requirement in stages:
                kept &= stages[requirement].kept
            stages[requirement] = Stage(stage.reason, kept)
        if np.array_equal(usable, before):
            break
    recorded = [stage.kept for key, stage in stages.items() if key.kind is _Kind.RECORDED]
    return Sample(usable, tuple(stages.values()), tuple(recorded))


def _one_round(
    evaluator: Evaluator,
    terms: Sequence[Term],
    narrow: Narrow | None,
    outside: Mask | None,
    candidates: Mask,
) -> tuple[Mask, dict[_Requirement, Stage]]:
    """Return the candidates that meet every requirement, with means as the evaluator has them."""
    stages = {_Requirement(_Kind.SUBSET): Stage(OUTSIDE, evaluator.panel.selected)}
    if evaluator.panel.weights is not None:
        has_weight = evaluator.panel.weights.values != 0
        stages[_Requirement(_Kind.WEIGHT)] = Stage("the weight is 0", has_weight)
    for node in dict.fromkeys(factor for term in terms for factor in term.factors):
        stage = Stage(f"{node} is missing", ~evaluator.missing(node))
        stages[_Requirement(_Kind.RECORDED, node)] = stage
    for term in terms:
        for node, unseen in contrasts.unseen(evaluator, term):
            requirement = _Requirement(_Kind.KNOWN_LEVEL, node)
            kept = ~unseen
            if requirement in stages:
                kept &= stages[requirement].kept
            stages[requirement] = Stage(f"{node} has a level that the fit did not see", kept)
    usable = candidates.copy()
    for stage in stages.values():
        usable &= stage.kept
    if narrow is not None:
        read = usable if outside is None else usable | just_before(usable, outside)
        for position, (reason, kept) in enumerate(narrow(read)):
            stages[_Requirement(_Kind.ESTIMATOR, position)] = Stage(reason, kept)
            usable &= kept
    return usable, stages


def differenced_terms(spec: Spec, instruments: Sequence[Instrument]) -> list[Term]:
    """Return the terms that the earlier row of a first difference must have."""
    terms = [*spec.responses, *(regressor.term for regressor in spec.regressors)]
    for instrument in instruments:
        differenced = instrument.transform and instrument.eq != "level" and instrument.stage != 2
        if instrument.kind == "iv" and differenced:
            terms += instrument.terms
    return terms


def having(evaluator: Evaluator, terms: Sequence[Term]) -> Mask:
    """Return the cells in which none of these terms is missing."""
    rows = np.ones(evaluator.panel.index.shape, bool)
    for term in terms:
        for factor in term.factors:
            rows &= ~evaluator.missing(factor)
    return rows


def just_before(usable: Mask, candidates: Mask) -> Mask:
    """Return the candidates that are not usable, but that a usable row follows."""
    rows = np.zeros_like(usable)
    rows[:-1] = candidates[:-1] & ~usable[:-1] & usable[1:]
    return rows
