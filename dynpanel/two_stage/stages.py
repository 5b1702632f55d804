"""Share out a formula between the two stages."""

from collections import Counter
from dataclasses import replace

from dynpanel._options import listing
from dynpanel.exceptions import FormulaError
from dynpanel.formula.roles import looks_ahead
from dynpanel.formula.spec import Instrument, Regressor, Role, Spec
from dynpanel.formula.terms import Across, Term
from dynpanel.panel.build_design import build_design, varies
from dynpanel.panel.design import Column, Design
from dynpanel.panel.evaluate import Evaluator
from dynpanel.panel.source import Source

SECOND = (Role.INTERCEPT, Role.INVARIANT)


def split_instruments(source: Source) -> tuple[tuple[Instrument, ...], tuple[Instrument, ...]]:
    """Return part 3's instruments for each stage.

    Unless ``stage`` says otherwise, the second takes each ``iv()`` of a time-invariant term.
    Unless ``eq`` says otherwise, any other ``iv()`` is kept out of the first stage's level
    equation, whose error holds ``f'gamma``.
    """
    evaluator = Evaluator(source.panel, source.scope, dict(source.memory))

    def moves(term: Term) -> bool:
        for node in term.factors:
            factor = evaluator(node)
            cells = source.panel.selected & ~evaluator.missing(node)
            is_mean = isinstance(node, Across) and node.function == "mean"
            if not is_mean and any(varies(values.array, cells) for values in factor.columns):
                return True
        return False

    def place(instrument: Instrument, term: Term) -> tuple[int, str | None]:
        """Return the term's stage and its equation."""
        if instrument.stage == 2 and instrument.eq == "diff":
            raise FormulaError(
                f'The second stage is in levels, so {instrument} cannot have eq="diff".'
            )
        if instrument.stage == 2 or instrument.kind == "gmm" or instrument.eq == "diff":
            return instrument.stage or 1, instrument.eq
        if not moves(term):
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


def check_constant(source: Source, spec: Spec, design: Design) -> None:
    """Refuse ``0 +`` where it would give part 1 a dummy for every level, and so a constant.

    The first stage cannot estimate that dummy. Leaving it out would force the constant to zero.
    """
    if spec.intercept:
        return
    own, shared = (
        Counter(c.regressor.term for c in columns if c.role not in SECOND)
        for columns in (build_design(source, spec).columns, design.columns)
    )
    if fuller := [term for term in own if own[term] > shared[term]]:
        raise FormulaError(
            f"Without an intercept, {fuller[0]} has a dummy for every level, but the first stage "
            "estimates only their differences. Take 0 + out: the second stage then estimates the "
            "base level."
        )
