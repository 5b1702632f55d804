"""Which GMM fits have confidence sets, and what their summaries say of the Wald intervals."""

from collections.abc import Callable

import numpy as np

from dynpanel._options import listing
from dynpanel.core.fit import Fit
from dynpanel.core.weak_iv.k_statistic import WhitenedMoments, moment_pencil
from dynpanel.core.weak_iv.k_test import KTest
from dynpanel.exceptions import DynpanelError, IdentificationError, InstrumentWarning
from dynpanel.findings import Finding, warning
from dynpanel.formula.spec import Role
from dynpanel.gmm.diagnostics import spec_tests
from dynpanel.gmm.diagnostics.spec_tests import FittedGMM
from dynpanel.gmm.diagnostics.strength import first_stage_f, instrumented
from dynpanel.gmm.estimate import GMMDetails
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
_EXACT_FIT = 1e-24  # the moments' variance, as a share of the response's explained squares
_INVALID = "Hansen's test rejects, and the set too needs valid instruments: mend those first."
_NO_INSTRUMENTS = (
    "If the regressors are strictly exogenous, FixedEffectsQML and BiasCorrected need no "
    "instruments."
)
# Returns the set of a term, or of the persistence given None. It returns None without the data.
MakeSet = Callable[[str | None], ConfidenceSet | None]


def k_test(moments: WhitenedMoments, target: Target, n_clusters: int) -> KTest:
    """Make the one pass over the data."""
    no_variance = IdentificationError(
        f"There is no confidence set for {target.name}: the moments that bear on it have no "
        "variance, as when the model fits exactly."
    )
    try:
        pencil = moment_pencil(moments, target.combinations, target.centre)
        if np.trace(pencil.products[0, 0]) <= _EXACT_FIT * (moments.constant @ moments.constant):
            raise no_variance
        return KTest.of(pencil, target.numerator, target.denominator, n_clusters)
    except np.linalg.LinAlgError:
        raise no_variance from None


def require_set(fit: Fit, details: GMMDetails) -> None:
    """Refuse a fit for which the K statistic is not valid, or not defined."""
    if reason := _other_model(fit, details) or two_way_refusal(fit):
        raise DynpanelError(reason)
    if reason := _too_few_clusters(fit, details):
        raise DynpanelError(f"{reason} {_ways_to_enough_clusters(fit, details)}")


def _other_model(fit: Fit, details: GMMDetails) -> str:
    if len(fit.responses) > 1:
        return (
            "confidence_set() takes one response, but this fit has several responses. Fit each "
            "equation on its own, with the other responses' lags in pred()."
        )
    if details.options.ahn_schmidt:
        return (
            "confidence_set() needs moments that are linear in the coefficients, and those of "
            "ahn_schmidt are not. Fit without ahn_schmidt."
        )
    return ""


def _too_few_clusters(fit: Fit, details: GMMDetails) -> str:
    """With no more clusters than moments, the criterion is the number of clusters everywhere."""
    if fit.clusters.count > details.n_instruments:
        return ""
    units = " entities" if fit.clusters.count == fit.n_entities else ""
    return (
        "There are too few clusters for an identification-robust confidence set: it needs more "
        f"than the {details.n_instruments:,} instruments, and there are {fit.clusters.count:,}"
        f"{units}."
    )


def _ways_to_enough_clusters(fit: Fit, details: GMMDetails) -> str:
    or_more = "" if fit.clusters.count == fit.n_entities else ", or more clusters"
    return f"Use fewer instruments ({details.options.ways_to_fewer_instruments}){or_more}."


def regressors_to_check(fitted: FittedGMM) -> list[str]:
    """Return the instrumented regressors whose instruments may be weak.

    The response's lags have the persistence's check, and a term in an ``iv()`` instruments itself.
    """
    design = fitted.design
    written = design.spec.instruments
    in_iv = {term for instrument in written if instrument.kind == "iv" for term in instrument.terms}
    places = {}
    for name, place in instrumented(fitted.equations).items():
        column = design.columns[place]
        if column.role is not Role.RESPONSE and column.regressor.term not in in_iv:
            places[name] = place
    df = fitted.details.n_instruments - len(design.columns) + 1
    if not places or fitted.clusters.count < STRONG * df:  # the robust F is at most their ratio
        return list(places)
    least_effective = max(STRONG, _STRONG_PER_DF * df)
    return [
        name
        for name, f in first_stage_f(fitted, places).items()
        if not (f.robust >= STRONG and f.effective >= least_effective)
    ]


def wald_findings(
    fit: Fit, details: GMMDetails, find_regressors: Callable[[], list[str]], make_set: MakeSet
) -> list[Finding]:
    """Check the Wald interval of the persistence, and then those of the regressors that are found.

    A warning on the persistence covers them all, so their sets are not computed after one.
    """
    if _other_model(fit, details):
        return []
    found = _check_persistence(fit, details, make_set) if persistence(fit).any() else []
    if any(entry.status == "warning" for entry in found):
        return found
    if (
        two_way_refusal(fit)
        or _too_few_clusters(fit, details)
        or details.n_instruments > MOST_UNASKED
    ):
        return found
    regressors = find_regressors()
    if len(regressors) * details.n_instruments > MOST_UNASKED_FOR_REGRESSORS:
        names = listing(regressors)
        text = f"With so many instruments, the Wald interval of {names} is not checked."
        return [*found, _note(names, text, f"confidence_set({regressors[0]!r}) does it.")]
    for regressor in regressors:
        found += _check_against_set(fit, details, regressor, make_set)
    return found


def _check_persistence(fit: Fit, details: GMMDetails, make_set: MakeSet) -> list[Finding]:
    if reason := two_way_refusal(fit):
        return [_note("", reason)]
    term = read_target(fit, None, False).name
    if reason := _too_few_clusters(fit, details):
        text = f"{_unreliable(term)}: there are too few clusters to check for weak instruments."
        detail = f"{reason} {_without_instruments(fit)}"
        return [_warning("", text, _ways_to_enough_clusters(fit, details), detail)]
    if details.n_instruments > MOST_UNASKED:
        text = f"With so many instruments, the Wald interval of {term} is not checked."
        return [_note("", text, "confidence_set() does it.")]
    return _check_against_set(fit, details, "", make_set)


def _check_against_set(
    fit: Fit, details: GMMDetails, regressor: str, make_set: MakeSet
) -> list[Finding]:
    """Check a regressor, or the persistence if none is named. That takes the set or the data.

    The verdict needs only a few p-values. The set's ends are found only if they are shown.
    """
    try:
        found = make_set(regressor or None)
    except IdentificationError as error:
        return [_note(regressor, str(error))]
    if found is None:
        return []
    if found.wald_is_reliable:
        return [_without_doubt(found, regressor)]
    fewer = f"fewer instruments ({details.options.ways_to_fewer_instruments})"
    remedy = f"Report each term's confidence_set(), or use {fewer}."
    detail = "That puts the other coefficients and the long-run effects in doubt too. "
    detail += _without_instruments(fit)
    if regressor:
        remedy = f"Report confidence_set({regressor!r}), or find it a stronger instrument."
        detail = f"That puts its long-run effect in doubt too. It may help to use {fewer}."
    detail = f"The set {found.doubt}. {detail}"
    if spec_tests.hansen(fit, details).pvalue < LEVEL:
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
