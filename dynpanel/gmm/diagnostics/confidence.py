"""What the summary of a GMM fit says of its Wald intervals."""

from collections.abc import Callable

from dynpanel._options import listing
from dynpanel.core.fit import Fit
from dynpanel.exceptions import IdentificationError, InstrumentWarning
from dynpanel.findings import Finding, warning
from dynpanel.formula.spec import Role
from dynpanel.gmm.diagnostics.strength import first_stage_f, instrumented
from dynpanel.gmm.state import GMMState
from dynpanel.postestimation.confidence_sets import (
    ConfidenceSet,
    Target,
    persistence,
    read_target,
    two_way_refusal,
)
from dynpanel.postestimation.diagnosis import LEVEL

MOST_UNASKED = 1000  # instruments; with more, the set takes longer than a summary should
# The same for the instruments times the instrumented regressors, whose sets each take a search.
MOST_UNASKED_FOR_REGRESSORS = 300
# With a first-stage F above this a regressor's set is not computed unasked. Even a single
# instrument's set stays within three standard errors of the estimate from an F of 32.
STRONG = 50.0
# The bias is up to the root of df / F in standard errors, so many instruments need a higher F.
_STRONG_PER_DF = 2.0
_INVALID = "Hansen's test rejects, and the set too needs valid instruments: mend those first."
_NO_INSTRUMENTS = (
    "If the regressors are strictly exogenous, FixedEffectsQML and BiasCorrected need no "
    "instruments."
)
SetOf = Callable[[Target, float], ConfidenceSet]


def regressors_to_check(state: GMMState) -> list[str]:
    """Return the instrumented regressors whose instruments may be weak.

    The response's lags have the persistence's check, and a term in an ``iv()`` instruments itself.
    """
    design = state.design
    written = design.spec.instruments
    in_iv = {term for instrument in written if instrument.kind == "iv" for term in instrument.terms}
    places = {}
    for name, place in instrumented(state.equations).items():
        column = design.columns[place]
        if column.role is not Role.RESPONSE and column.regressor.term not in in_iv:
            places[name] = place
    df = state.details.n_instruments - len(design.columns) + 1
    if not places or state.clusters().count < STRONG * df:  # the robust F is at most their ratio
        return list(places)
    least_effective = max(STRONG, _STRONG_PER_DF * df)
    return [
        name
        for name, f in first_stage_f(state, places).items()
        if not (f.robust >= STRONG and f.effective >= least_effective)
    ]


def wald_findings(state: GMMState, set_of: SetOf) -> list[Finding]:
    """Check the Wald interval of the persistence, and then those of the `regressors_to_check`.

    A warning on the persistence covers them all, so their sets are not computed after one.
    """
    if state.why_no_k_statistic:
        return []
    found = _check_persistence(state, set_of) if persistence(state.record).any() else []
    if any(entry.status == "warning" for entry in found):
        return found
    n_instruments = state.details.n_instruments
    if two_way_refusal(state.record) or state.too_few_clusters or n_instruments > MOST_UNASKED:
        return found
    if not state.can_give("regressors to check"):
        return found
    regressors = state.keep("regressors to check", lambda: regressors_to_check(state))
    if len(regressors) * n_instruments > MOST_UNASKED_FOR_REGRESSORS:
        names = listing(regressors)
        text = f"With so many instruments, the Wald interval of {names} is not checked."
        return [*found, _note(names, text, f"confidence_set({regressors[0]!r}) does it.")]
    for regressor in regressors:
        found += _check_against_set(state, regressor, set_of)
    return found


def _check_persistence(state: GMMState, set_of: SetOf) -> list[Finding]:
    fit = state.record
    if reason := two_way_refusal(fit):
        return [_note("", reason)]
    term = read_target(fit, None, False).name
    if reason := state.too_few_clusters:
        text = f"{_unreliable(term)}: there are too few clusters to check for weak instruments."
        detail = f"{reason} {_without_instruments(fit)}"
        return [_warning("", text, state.ways_to_enough_clusters, detail)]
    if state.details.n_instruments > MOST_UNASKED:
        text = f"With so many instruments, the Wald interval of {term} is not checked."
        return [_note("", text, "confidence_set() does it.")]
    return _check_against_set(state, "", set_of)


def _check_against_set(state: GMMState, regressor: str, set_of: SetOf) -> list[Finding]:
    """Check a regressor, or the persistence if none is named. That takes the set or the data.

    The verdict needs only a few p-values. The set's ends are found only if they are shown.
    """
    target = read_target(state.record, regressor or None, False)
    if not state.can_give(target.key):
        return []
    try:
        found = set_of(target, LEVEL)
    except IdentificationError as error:
        return [_note(regressor, str(error))]
    if found.wald_is_reliable:
        return [_without_doubt(found, regressor)]
    fewer = f"fewer instruments ({state.details.options.ways_to_fewer_instruments})"
    remedy = f"Report each term's confidence_set(), or use {fewer}."
    detail = "That puts the other coefficients and the long-run effects in doubt too. "
    detail += _without_instruments(state.record)
    if regressor:
        remedy = f"Report confidence_set({regressor!r}), or find it a stronger instrument."
        detail = f"That puts its long-run effect in doubt too. It may help to use {fewer}."
    detail = f"The set {found.doubt}. {detail}"
    if state.hansen().pvalue < LEVEL:
        detail = f"{_INVALID} {detail}"
    return [_warning(regressor, f"{_unreliable(found.term)}. {found.statement}", remedy, detail)]


def _without_doubt(found: ConfidenceSet, regressor: str) -> Finding:
    if not found.is_wider:
        text = f"The identification-robust confidence set for {found.term} bears it out."
        return Finding(_topic(regressor), "ok", text, kind="instruments")
    if regressor:  # the ends of its set take a search
        return _note(regressor, f"confidence_set({regressor!r}) is wider than the Wald interval.")
    return _note("", f"{found.statement} It is wider than the Wald interval.")


def _topic(regressor: str) -> str:
    return f"Wald interval of {regressor}" if regressor else "Wald interval"


def _note(regressor: str, text: str, remedy: str = "") -> Finding:
    return Finding(_topic(regressor), "note", text, remedy, "instruments")


def _warning(regressor: str, text: str, remedy: str, detail: str) -> Finding:
    topic = _topic(regressor)
    return warning(
        topic, "instruments", text, remedy, detail=detail.strip(), category=InstrumentWarning
    )


def _unreliable(term: str) -> str:
    return f"The Wald interval and p-value of {term} are not reliable"


def _without_instruments(fit: Fit) -> str:
    """Name the estimators that suffer less from weak instruments, and take the formula."""
    if fit.having(Role.ENDOGENOUS, Role.PREDETERMINED):
        return "PredeterminedQML is often more precise."
    return _NO_INSTRUMENTS
