"""Which GMM fits have confidence sets, and what their summaries say of the persistence."""

from collections.abc import Callable

import numpy as np

from dynpanel.core.fit import Fit
from dynpanel.core.k_statistic import WhitenedMoments, moment_pencil
from dynpanel.core.k_test import KTest
from dynpanel.exceptions import DynpanelError, IdentificationError
from dynpanel.gmm import spec_tests
from dynpanel.gmm.estimate import GMMDetails
from dynpanel.postestimation.confidence_sets import WAYS_OUT, ConfidenceSet, PersistenceCheck
from dynpanel.postestimation.diagnosis import LEVEL
from dynpanel.postestimation.set_targets import Target, persistence, read_target

MOST_UNASKED = 1000  # instruments; with more, the set takes longer than a summary should
_ROUNDING = 1e-24  # in the moments' variance, as a share of the response's explained squares
_INVALID = "Hansen's test rejects, and the set too needs valid instruments: mend those first."


def k_test(moments: WhitenedMoments, target: Target, n_clusters: int) -> KTest:
    """Make the one pass over the data."""
    no_variance = IdentificationError(
        f"There is no confidence set for {target.name}: the moments that bear on it have no "
        "variance, as when the model fits exactly."
    )
    try:
        pencil = moment_pencil(moments, target.combinations, target.centre)
        if np.trace(pencil.products[0, 0]) <= _ROUNDING * (moments.constant @ moments.constant):
            raise no_variance
        return KTest.of(pencil, target.numerator, target.denominator, n_clusters)
    except np.linalg.LinAlgError:
        raise no_variance from None


def require_set(fit: Fit, details: GMMDetails) -> None:
    """Refuse a fit for which the K statistic is not valid, or not defined."""
    if reason := _other_model(fit, details) or _two_way(fit) or _too_few_clusters(fit, details):
        raise DynpanelError(reason)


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


def _two_way(fit: Fit) -> str:
    if fit.two_way is None:
        return ""
    return (
        "There is no identification-robust confidence set, since it is not valid under two-way "
        "clusters. To check the Wald interval, fit with one of the two."
    )


def _too_few_clusters(fit: Fit, details: GMMDetails) -> str:
    """With no more clusters than moments, the criterion is the number of clusters everywhere."""
    if fit.clusters.count > details.n_instruments:
        return ""
    by_entity = fit.clusters.count == fit.n_entities
    advice = "Use fewer instruments (collapse=True, max_lag)"
    if not by_entity:
        advice += ", or more clusters"
    return (
        "There are too few clusters for an identification-robust confidence set: it needs more "
        f"than the {details.n_instruments:,} instruments, and there are {fit.clusters.count:,}"
        f"{' entities' if by_entity else ''}. {advice}."
    )


def check_persistence(
    fit: Fit, details: GMMDetails, make_set: Callable[[Target], ConfidenceSet | None]
) -> PersistenceCheck | None:
    """Return None if the model has no set for a persistence, or ``make_set`` lacks the data."""
    if _other_model(fit, details) or not persistence(fit).any():
        return None
    if _two_way(fit):
        return PersistenceCheck("not available", _two_way(fit))
    target = read_target(fit, None, False)
    term = target.name
    unreliable = f"The Wald interval and p-value of {term} are not reliable"
    if reason := _too_few_clusters(fit, details):
        remedy = (
            "If the regressors are strictly exogenous, FixedEffectsQML and BiasCorrected need no "
            "instruments."
        )
        return PersistenceCheck("warning", reason, f"{unreliable} with so few.", remedy)
    if details.n_instruments > MOST_UNASKED:
        return PersistenceCheck(
            "not available",
            f"With over {MOST_UNASKED:,} instruments the Wald interval of {term} is not checked, "
            "since that is slow. confidence_set() does it.",
        )
    try:
        found = make_set(target)
    except IdentificationError as error:
        return PersistenceCheck("not available", str(error))
    if found is None:
        return None
    if found.wald_is_reliable:
        return PersistenceCheck("ok", found.statement)
    warning = (
        f"{unreliable}: the robust 95% set {found.doubt}. That puts those of the other "
        "coefficients in doubt too."
    )
    remedy = WAYS_OUT
    if spec_tests.hansen(fit, details).pvalue < LEVEL:
        remedy = f"{_INVALID} {WAYS_OUT}"
    return PersistenceCheck("warning", found.statement, warning, remedy)
