"""The instruments that roles imply, written out as if they stood in part 3."""

from collections.abc import Collection
from dataclasses import replace

from dynpanel._options import listing
from dynpanel.exceptions import FormulaError, InstrumentWarning, warn
from dynpanel.formula.roles import looks_ahead, only_past
from dynpanel.formula.spec import Instrument, Role, Spec
from dynpanel.formula.terms import Term


def _iv(terms: list[Term], eq: str | None) -> list[Instrument]:
    return [Instrument("iv", tuple(terms), eq=eq)] if terms else []


def named_variables(spec: Spec) -> set[Term]:
    """Return the variables that part 3 names, at whatever lag or difference."""
    return {term.variable for instrument in spec.instruments for term in instrument.terms}


def own_instruments(
    spec: Spec, max_lag: int | None, transformed_only: Collection[Term]
) -> list[Instrument]:
    """Return what the roles give the time-varying variables that part 3 does not name."""
    named = named_variables(spec)
    found = []
    for variable, first in spec.history:
        if variable.variable in named or (spec.edition > 1 and _leads_response(variable, spec)):
            continue
        if max_lag is not None and max_lag < first:
            raise FormulaError(
                f"max_lag={max_lag} leaves {variable} without instruments: its first valid lag "
                f"is {first}. max_lag is the deepest lag used, not the number of lags."
            )
        eq = "diff" if variable in transformed_only else None
        found.append(Instrument("gmm", (variable,), (first, max_lag), eq=eq))
    exogenous = [r.term for r in spec.having(Role.EXOGENOUS) if r.term.variable not in named]
    for variable in sorted(only_past(spec) - {y.variable for y in spec.responses}, key=str):
        if built := [term for term in exogenous if variable.columns <= term.columns]:
            warn(
                f"Part 3 uses only the past of {variable} as instruments, but {listing(built)} "
                "counts as strictly exogenous and instruments itself. If that is not meant, put "
                "the term in pred() or endog(), or name it in part 3.",
                InstrumentWarning,
            )
    return found + _iv(exogenous, "diff")


def _leads_response(variable: Term, spec: Spec) -> bool:
    """Say whether a variable is ahead of a response, as y is of the response L.y."""
    base, lag, _ = variable.split()
    return any(base == y.variable and lag < y.split()[1] for y in spec.responses)


def effect_free_instruments(spec: Spec) -> list[Instrument]:
    """Return the level instruments that are uncorrelated with the effect: x1 and f1.

    An endogenous x1 is correlated with the current error, so its lag stands in for it. Nothing
    stands in for one that holds a mean of such a variable. A projection of the effect cannot hold
    a predetermined x1, which may therefore be correlated with what the projection leaves.
    """
    free = [r for r in spec.varying if r.role is Role.EXOGENOUS or not looks_ahead(r.term)]
    if spec.edition > 1 and any(regressor.added for regressor in spec.invariant):
        free = list(spec.having(Role.EXOGENOUS))
    free = [r for r in (*free, *spec.invariant) if r.uncorrelated]
    late = [r.term for r in free if r.role is Role.ENDOGENOUS and r.term.split()[1] < 1]
    late += [r.term for r in free if r.role is Role.PREDETERMINED and r.term.split()[1] < 0]
    current = tuple(dict.fromkeys(term.shifted(-term.split()[1]) for term in late))
    lagged = [Instrument("gmm", current, (1, 1), True, "level")] if late else []
    return _iv([r.term for r in free if r.term not in late], "level") + lagged


def gmm_instruments(
    spec: Spec,
    *,
    levels: bool,
    auto: bool,
    collapse: bool,
    max_lag: int | None,
    nonstationary: Collection[Term] = (),
) -> tuple[Instrument, ...]:
    """Return all instruments of a GMM model, but for the intercept and the time effects.

    ``collapse`` and ``max_lag`` fill in what a ``gmm()`` of part 3 leaves open. The
    ``nonstationary`` variables get no differenced level instrument. Beside a projection of the
    entity effect none does: differences are correlated with the means in the projection, and so
    with what it leaves of the effect.
    """
    for instrument in spec.instruments:
        if instrument.stage == 2:
            raise FormulaError(f"{instrument} is for a second stage. Use TwoStage.")
        if instrument.eq == "level" and not levels:
            raise FormulaError(f"{instrument} needs a level equation. Use SystemGMM.")
    transformed_only: Collection[Term] = ()
    given = list(spec.instruments)
    if levels and spec.edition > 1:
        transformed_only = dict(spec.history) if spec.projection else nonstationary
        if any(regressor.added for regressor in spec.invariant):
            given = [replace(i, eq=i.eq or "diff") if i.kind == "gmm" else i for i in given]
    found = own_instruments(spec, max_lag, transformed_only) if auto else []
    found += given
    if auto and levels:
        found += effect_free_instruments(spec)
    return tuple(_with_defaults(i, collapse, max_lag) if i.kind == "gmm" else i for i in found)


def _with_defaults(instrument: Instrument, collapse: bool, max_lag: int | None) -> Instrument:
    first, last = instrument.lags
    if last is None and max_lag is not None:
        if first is not None and first > max_lag:
            raise FormulaError(f"max_lag={max_lag} leaves {instrument} empty. Give its last lag.")
        last = max_lag
    if instrument.collapse is None and collapse:
        instrument = replace(instrument, collapse=True)
    return replace(instrument, lags=(first, last))


def by_equation(instrument: Instrument, levels: bool) -> list[Instrument]:
    """Split an instrument into blocks of one term, with each ``gmm()`` in one equation.

    In a system, a ``gmm()`` with no ``eq`` that starts at lag a also gives the level equation the
    first difference at lag a - 1. With an open start, every difference is valid; that at lag 0 is
    used.
    """
    blocks = []
    for term in instrument.terms:
        block = replace(instrument, terms=(term,), stage=None)
        if block.eq is not None or (block.kind == "iv" and levels):
            blocks.append(block)
            continue
        blocks.append(replace(block, eq="diff"))
        if block.kind == "gmm" and levels:
            lag = 0 if block.lags[0] is None else block.lags[0] - 1
            blocks.append(replace(block, terms=(term.shifted(0, 1),), lags=(lag, lag), eq="level"))
    return blocks
