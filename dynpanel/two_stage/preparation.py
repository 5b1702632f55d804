"""Share out a formula between the stages, and find the second's columns, instruments and sample."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel._typing import Codes, Mask
from dynpanel.core.dropped import left_in_effect
from dynpanel.core.fit import Fit
from dynpanel.core.moments import check_rank
from dynpanel.exceptions import FormulaError, IdentificationError, PanelDataError
from dynpanel.findings import report
from dynpanel.formula.instruments import effect_free_instruments
from dynpanel.formula.roles import looks_ahead
from dynpanel.formula.spec import Instrument, Regressor, Role, Spec
from dynpanel.formula.terms import Term
from dynpanel.formula.validity import invalid_instruments
from dynpanel.gmm.conditions import WAYS_TO_IDENTIFY, MomentConditions, set_up
from dynpanel.gmm.instruments.instrument_set import grouped_instruments
from dynpanel.panel.design.build import build_design, check_variation, term_varies
from dynpanel.panel.design.contrasts import with_contrasts_of
from dynpanel.panel.design.design import Column, Design
from dynpanel.panel.panel import Panel
from dynpanel.panel.partitions import Partitions
from dynpanel.panel.read.source import Source

SECOND = (Role.INTERCEPT, Role.INVARIANT)  # the roles of the columns of F
_ADVICE = f"{WAYS_TO_IDENTIFY} An iv() that varies over time needs stage=2."


def split_instruments(source: Source) -> tuple[tuple[Instrument, ...], tuple[Instrument, ...]]:
    """Return the formula's instruments for each stage.

    Unless ``stage`` says otherwise, the second takes each ``iv()`` of a time-invariant term.
    Unless ``eq`` says otherwise, any other ``iv()`` is kept out of the first stage's level
    equation, whose error holds ``f'gamma``.
    """

    def place(instrument: Instrument, term: Term) -> tuple[int, str | None]:
        """Return the term's stage and its equation."""
        if instrument.stage == 2 and instrument.eq == "diff":
            raise FormulaError(
                f'The second stage is in levels, so {instrument} cannot have eq="diff".'
            )
        if instrument.stage == 2 or instrument.kind == "gmm" or instrument.eq == "diff":
            return instrument.stage or 1, instrument.eq
        if not term_varies(source, term):
            return instrument.stage or 2, instrument.eq
        if source.spec.invariant and source.spec.edition > 1:
            return 1, instrument.eq or "diff"
        return 1, instrument.eq

    stages: dict[int, list[Instrument]] = {1: [], 2: []}
    for instrument in source.spec.instruments:
        places = {term: place(instrument, term) for term in instrument.terms}
        for stage, eq in dict.fromkeys(places.values()):
            terms = tuple(term for term in instrument.terms if places[term] == (stage, eq))
            stages[stage].append(replace(instrument, terms=terms, eq=eq, stage=None))
    return tuple(stages[1]), tuple(stages[2])


def nuisance_regressors(spec: Spec) -> tuple[Regressor, ...]:
    """Return the time-invariant regressors as a conditional first stage holds them.

    Each instruments itself, whether or not it is correlated with the effect. Means over time stay
    out: they are correlated with the differences that instrument the level equation.
    """
    kept = [regressor for regressor in spec.invariant if not looks_ahead(regressor.term)]
    return tuple(replace(regressor, uncorrelated=True) for regressor in kept)


@dataclass(frozen=True)
class FirstEquation:
    """What a first stage is fitted to, as far as the second stage's design depends on it."""

    names: Sequence[str]  # of its regressors
    dropped: Sequence[str]  # those that it found collinear
    invariant: Sequence[str]  # its own time-invariant ones, which the second stage estimates anew
    learnt: Mapping[str, Any]  # what it learnt from the data, such as the contrasts
    rows: Mask  # on the second stage's grid

    @staticmethod
    def of_design(design: Design) -> "FirstEquation":
        """Describe a first stage on the same grid."""
        terms = {str(r.term) for r in design.spec.regressors if r.role is not Role.INVARIANT}
        return FirstEquation(
            names=design.names,
            dropped=design.dropped,
            invariant=[column.name for column in design.having(Role.INVARIANT)],
            learnt=with_contrasts_of(design.learnt, terms),
            rows=design.usable,
        )

    @staticmethod
    def of_record(fit: Fit, source: Source) -> "FirstEquation":
        """Describe a first stage that came fitted."""
        if fit.response_names != [str(term) for term in source.spec.responses]:
            raise FormulaError(
                f"The first stage explains {listing(fit.response_names)}. Give the formula that "
                "response."
            )
        terms = {column.term for column in fit.columns if column.role is not Role.INVARIANT}
        return FirstEquation(
            names=[column.name for column in fit.columns],
            dropped=fit.dropped,
            invariant=[column.name for column in fit.columns if column.role is Role.INVARIANT],
            learnt=with_contrasts_of(fit.recipe.memory, terms),
            rows=_rows_of(fit.entities, source),
        )

    @staticmethod
    def of_outside(influence: pd.DataFrame, source: Source) -> "FirstEquation":
        """Describe a first stage from another package, given its influence function."""
        return FirstEquation(list(influence), (), (), {}, _rows_of(influence.index, source))


def _rows_of(labels: pd.Index, source: Source) -> Mask:
    """Return all the rows of the entities that have these labels."""
    index = source.panel.index
    matched = index.entities.isin(labels)
    if not matched.any():
        raise PanelDataError(
            f"The first stage has none of these data's entities, such as {index.name(0)}. "
            "The stages are matched by label: fit both with the same entity column."
        )
    return index.present & matched


@dataclass(frozen=True)
class SecondEquation:
    """``y - W theta = F gamma + e``, for any number of responses. The design has W, then F."""

    design: Design
    instruments: tuple[Instrument, ...]
    rows: Mask  # its usable rows, and the first stage's of the entities that only that one has

    @cached_property
    def entities(self) -> Mask:
        """The entities of either stage."""
        return np.logical_or.reduce(self.rows, axis=0)

    @cached_property
    def partitions(self) -> Partitions:
        """The partitions for a sum over the entities of either stage."""
        return replace(self.design, usable=self.rows, presample=None).partitions

    @property
    def is_gamma(self) -> Mask:
        """Which parameters the second stage estimates."""
        in_f = [column.role in SECOND for column in self.design.columns]
        return np.tile(in_f, len(self.design.responses))

    @property
    def theta_names(self) -> list[str]:
        """The names of the first stage's parameters."""
        design = self.design
        names = [column.name for column in design.columns if column.role not in SECOND]
        if len(design.responses) == 1:
            return names
        return [f"{response.name}:{name}" for response in design.responses for name in names]

    def take(self, panel: Panel, entities: Codes) -> "SecondEquation":
        """Return the equation of some entities, as `Design.take` does."""
        design = self.design.take(panel, entities)
        check_variation(design)
        design = design.without_collinear(among=design.having(*SECOND))
        return SecondEquation(design, self.instruments, self.rows.take(entities, axis=1))

    def explicit(self, first: Sequence[Instrument]) -> Spec:
        """Return the formula with these instruments of the first stage, and all of the second."""
        spec = self.design.spec
        used = {column.regressor for column in self.design.columns}
        idle = {r.term for r in spec.regressors if r.added and r not in used}
        instruments = [replace(instrument, stage=1) for instrument in first]
        for instrument in self.instruments:
            terms = tuple(term for term in instrument.terms if term not in idle)
            if terms:
                instruments.append(replace(instrument, terms=terms))
        regressors = tuple(r for r in spec.regressors if r.term not in idle)
        return replace(spec, regressors=regressors, instruments=tuple(instruments))

    def conditions(self) -> MomentConditions:
        """Return the moments ``Z'(y - W theta - F gamma)``, if they identify gamma."""
        design = self.design
        blocks = [block for block in design.blocks if block.instrument.stage == 2]
        conditions = set_up(design, grouped_instruments(design, blocks, None), None, True)
        f = design.having(*SECOND)
        names = [column.name for column in f]
        zf = conditions.raw.sums[conditions.instruments.counted, -len(f) :]
        if len(zf) < len(f):
            correlated = [column.name for column in f if not column.regressor.uncorrelated]
            counted = ", counting the intercept in both" if design.having(Role.INTERCEPT) else ""
            raise IdentificationError(
                f"Too few instruments for {listing(correlated or names)}: the second stage has "
                f"{len(zf)} for {len(f)} coefficients{counted}. {_ADVICE}"
            )
        check_rank(conditions.linear_root @ zf, names, _ADVICE)
        return conditions


def prepare_second_stage(
    source: Source,
    spec: Spec,
    given: tuple[Instrument, ...],
    first: FirstEquation,
    auto_instruments: bool,
) -> SecondEquation:
    """Write out the instruments, and find the sample and the columns.

    ``spec`` has the formula's instruments for both stages, and ``given`` are the second's.
    """
    automatic = effect_free_instruments(spec) if auto_instruments else ()
    instruments = tuple(replace(i, eq="level", stage=2) for i in (*automatic, *given))
    # Rows that lack an iv() of either stage are not usable, unless no level row needs it.
    needed = [replace(i, stage=1) for i in spec.instruments if i.kind == "iv" and i not in given]
    if spec.edition > 1:
        needed = [i for i in needed if i.transform or i.eq != "diff"]
    with_contrasts = replace(source, learnt={**first.learnt, **source.learnt})
    design = build_design(with_contrasts, spec, [*instruments, *needed])
    f = design.having(*SECOND)
    if not f:
        raise FormulaError(
            "The second stage has nothing to estimate. Add time-invariant regressors, as in "
            "y ~ L.y + x | f."
        )
    _check_constant(source, spec, design)
    w = _first_stage_columns(design, first)
    dropped = [c.name for c in design.columns if c.role not in SECOND and c.name in first.dropped]
    design = replace(design, columns=(*w, *f), dropped=tuple(dropped))

    in_levels = replace(spec, instruments=tuple(replace(i, eq="level") for i in given))
    report(left_in_effect(design))
    report(invalid_instruments(in_levels, transform=None, levels=True))
    design = design.without_collinear(among=f)
    return SecondEquation(design, instruments, design.usable | (first.rows & ~design.sampled))


def _first_stage_columns(design: Design, first: FirstEquation) -> list[Column]:
    """Return the time-varying columns that the first stage estimates, if the two stages match."""
    varying = [column for column in design.columns if column.role not in SECOND]
    lacking = [c.name for c in varying if c.name not in (*first.names, *first.dropped)]
    known = {*design.names, *first.invariant, "Intercept"}
    extra = [name for name in first.names if name not in known]
    if lacking or extra:
        cause = f"it lacks {listing(lacking)}" if lacking else f"the formula lacks {listing(extra)}"
        raise FormulaError(
            f"The first stage does not match the formula: {cause}. Give both the same "
            "time-varying terms and the same time_effects."
        )
    return [column for column in varying if column.name in first.names]


def _check_constant(source: Source, spec: Spec, design: Design) -> None:
    """Refuse ``0 +`` where it would give a time-varying term a dummy for every level.

    The first stage cannot estimate that dummy. Leaving it out would force the constant to zero.
    """
    if spec.intercept:
        return
    alone = _columns_by_term(build_design(source, spec))
    shared = _columns_by_term(design)
    fuller = [term for term in alone if alone[term] > shared[term]]
    if fuller:
        raise FormulaError(
            f"Without an intercept, {fuller[0]} has a dummy for every level, but the first stage "
            "estimates only their differences. Take 0 + out: the second stage then estimates the "
            "base level."
        )


def _columns_by_term(design: Design) -> Counter[Any]:
    return Counter(column.regressor.term for column in design.columns if column.role not in SECOND)
