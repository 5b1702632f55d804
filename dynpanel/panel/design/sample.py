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
from dynpanel.panel.design.evaluate import Evaluator, warn_of_undefined
from dynpanel.panel.grids import entitywise
from dynpanel.panel.read.source import Source

# Given the usable rows, an estimator's further reasons to leave rows out, each with those it keeps.
Narrow = Callable[[Mask], Iterable[tuple[str, Mask]]]


@dataclass(frozen=True)
class DesignRules:
    """What an estimator asks of its design: the terms to code, and the rules of the sample."""

    spec: Spec
    instruments: Sequence[Instrument]
    absorbs_levels: bool
    narrow: Narrow | None
    needs: tuple[int, str]
    excused: Sequence[Instrument]
    earlier: Mask | None

    @property
    def terms(self) -> list[Term]:
        """Every term that is coded. A ``gmm()`` reads its variable at no lag."""
        spec = self.spec
        terms = [*spec.responses, *(r.term for r in spec.regressors), *spec.absorbed]
        for instrument in self.instruments:
            for term in instrument.terms:
                terms.append(
                    term.variable.shifted(0, term.diff) if instrument.kind == "gmm" else term
                )
        return terms


class Stage(NamedTuple):
    """A requirement on the rows: its failure in words, and the rows that meet it."""

    reason: str
    kept: Mask


@dataclass(frozen=True)
class Sample:
    """The rows that meet every requirement, and the requirements in the order they apply."""

    evaluator: Evaluator  # whose means are over these rows
    usable: Mask
    presample: Mask | None  # rows without an equation, which a first difference reads
    read: Mask  # the usable rows and the presample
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


def sample_under(
    source: Source, rules: DesignRules, on_undefined: Callable[..., None] = warn_of_undefined
) -> Sample:
    """Return the sample of a design."""
    spec = rules.spec
    evaluator = Evaluator(source.panel, source.scope, dict(source.learnt), spec.reach)
    evaluator.on_undefined = on_undefined
    required = [*spec.responses, *(regressor.term for regressor in spec.regressors)]
    for instrument in rules.instruments:
        if instrument.kind == "iv" and instrument not in rules.excused:
            required += instrument.terms
    outside = rules.earlier
    if source.presample:
        differenced = differenced_terms(spec, rules.instruments)
        outside = source.panel.index.present & _having(evaluator, differenced)
    return find_sample(evaluator, required, rules.narrow, outside)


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
    presample = None if outside is None else _just_before(usable, outside)
    read = usable if presample is None else usable | presample
    return Sample(evaluator, usable, presample, read, tuple(stages.values()), tuple(recorded))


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
        read = usable if outside is None else usable | _just_before(usable, outside)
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


def cells_having(source: Source, terms: Sequence[Term]) -> Mask:
    """Return the cells of the grid in which none of these terms is missing."""

    def cells(local: Source) -> Mask:
        return _having(Evaluator(local.panel, local.scope, dict(local.learnt)), terms)

    return entitywise(cells, source)


def _having(evaluator: Evaluator, terms: Sequence[Term]) -> Mask:
    rows = np.ones(evaluator.panel.index.shape, bool)
    for term in terms:
        for factor in term.factors:
            rows &= ~evaluator.missing(factor)
    return rows


def _just_before(usable: Mask, candidates: Mask) -> Mask:
    """Return the candidates that are not usable, but that a usable row follows."""
    rows = np.zeros_like(usable)
    rows[:-1] = candidates[:-1] & ~usable[:-1] & usable[1:]
    return rows
