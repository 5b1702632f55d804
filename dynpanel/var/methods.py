"""The estimators of a panel VAR: what each is called, what it takes, and when it is consistent."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from dynpanel._options import listing
from dynpanel.base.model import no_instruments
from dynpanel.exceptions import DynpanelError, FormulaError
from dynpanel.findings import Finding, note, warning
from dynpanel.formula.spec import Role, Spec
from dynpanel.formula.terms import Term
from dynpanel.gmm.options import GMMFitOptions, GMMOptions
from dynpanel.panel.transforms import FirstDifferences, ForwardDeviations, Transform
from dynpanel.qml.preparation import check_dynamics
from dynpanel.var import least_squares

LIKELIHOOD = "likelihood"
LEAST_SQUARES = "least squares"
GMM = "GMM"
USE_GMM = "Use method='difference' or method='system'."


class Method(NamedTuple):
    """One value of the option ``method``."""

    family: str
    title: str
    consistency: str  # completes "This estimator is ..."
    regressors: bool = True  # whether it takes any beside the lags and the time effects
    # What removes the effects from the residuals behind Sigma, and from least squares' data.
    transform: Transform = ForwardDeviations
    correction: least_squares.Correction = least_squares.uncorrected  # of least squares
    needs_constant_variance: bool = False  # for that correction to be consistent
    is_biased: bool = False  # with few periods, whatever the process


METHODS = {
    "tml": Method(
        LIKELIHOOD,
        "transformed likelihood",
        "consistent with few periods if the errors are serially uncorrelated, their covariance "
        "does not change over time, and any regressors are strictly exogenous",
    ),
    "tml-stationary": Method(
        LIKELIHOOD,
        "transformed likelihood under stationarity",
        "consistent with few periods only if the process is covariance stationary from its first "
        "period on, which the stationarity test examines",
        regressors=False,
    ),
    "fdols": Method(
        LEAST_SQUARES,
        "least squares in first differences",
        "not consistent, however many entities and periods there are: the differenced lag is "
        "correlated with the differenced error",
        transform=FirstDifferences,
        is_biased=True,
    ),
    "fdls": Method(
        LEAST_SQUARES,
        "first-difference least squares (Han-Phillips)",
        "consistent only if the process is covariance stationary and Phi Sigma is symmetric, as "
        "it is with one response, or if the process is a random walk",
        regressors=False,
        transform=FirstDifferences,
        correction=least_squares.han_phillips,
        needs_constant_variance=True,
    ),
    "fdols-corrected": Method(
        LEAST_SQUARES,
        "bias-corrected least squares in first differences",
        "consistent with few periods if the errors are serially uncorrelated, their covariance "
        "does not change over time, any regressors are strictly exogenous, and the truth is the "
        "root of its equations that lies nearest to least squares",
        transform=FirstDifferences,
        correction=least_squares.fixed_point,
        needs_constant_variance=True,
    ),
    "within": Method(
        LEAST_SQUARES,
        "within estimator",
        "consistent only as the number of periods T grows: its bias is of order 1/T, however many "
        "entities there are",
        is_biased=True,
    ),
    "within-corrected": Method(
        LEAST_SQUARES,
        "bias-corrected within estimator (Hahn-Kuersteiner)",
        "consistent only as the number of periods T grows, and for a stable process: the "
        "correction removes the bias of order 1/T, but not the rest",
        correction=least_squares.hahn_kuersteiner,
        is_biased=True,
    ),
    "difference": Method(
        GMM,
        "difference GMM",
        "consistent with few periods if the errors are serially uncorrelated and the regressors "
        "have the roles shown. Its instruments are weak near a unit root",
    ),
    "system": Method(
        GMM,
        "system GMM",
        "consistent with few periods if the errors are serially uncorrelated, the regressors "
        "have the roles shown, and neither their changes nor the first period's deviations from "
        "the long-run means are related to the entity effects",
    ),
}

# The options that belong to one family, with their defaults.
_FAMILY_OPTIONS: dict[str, dict[str, Any]] = {
    LIKELIHOOD: {"projection": "all", "root": "admissible"},
    GMM: asdict(GMMOptions(system=False)) | asdict(GMMFitOptions()),
}


def consistency(method: str) -> Finding:
    """Say when the method is consistent, and warn if it never is with few periods."""
    finding = f"This estimator is {METHODS[method].consistency}."
    if METHODS[method].is_biased:
        return warning("Biased in short panels", "bias", finding, "Use method='tml'.")
    return note("Consistency", finding)


def family_options(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of this method's family. Any other must be at its default."""
    family = METHODS[method].family
    for other, defaults in _FAMILY_OPTIONS.items():
        if other == family:
            continue
        for name, default in defaults.items():
            given = options.get(name, default)
            if given is not default and not np.array_equal(given, default):
                methods = [repr(key) for key, value in METHODS.items() if value.family == other]
                raise DynpanelError(
                    f"{name} is an option of the methods {listing(methods)}, not of {method!r}. "
                    "Leave it out, or change the method."
                )
    return {
        name: value for name, value in options.items() if name in _FAMILY_OPTIONS.get(family, ())
    }


def _is_lag(term: Term, response: Term) -> bool:
    variable, lag, diff = term.split()
    response_variable, response_lag, response_diff = response.split()
    return (variable, diff) == (response_variable, response_diff) and lag > response_lag


def check_autoregression(spec: Spec) -> None:
    """Refuse a formula whose responses enter the right-hand side other than by their lags."""
    variables = [response.variable for response in spec.responses]
    if repeated := [y for y in spec.responses if variables.count(y.variable) > 1]:
        raise FormulaError(
            f"The responses {listing(repeated)} are made of one variable. Keep one of them."
        )
    lags = " + ".join(str(response.shifted(1)) for response in spec.responses)
    for term in (regressor.term for regressor in spec.varying if regressor.from_response):
        if not any(_is_lag(term, response) for response in spec.responses):
            raise FormulaError(
                f"In PanelVAR the responses enter only by their own lags, such as {lags}, so it "
                f"cannot use {term}. Fit such an equation alone, with DifferenceGMM or SystemGMM."
            )
    if not spec.having(Role.RESPONSE):
        raise FormulaError(f"PanelVAR is for a dynamic model: add {lags} to the regressors.")


def check_first_order(spec: Spec, method: str) -> None:
    """Refuse all that only GMM can do, and regressors for a method that takes none."""
    name = f"PanelVAR with method={method!r}"
    check_dynamics(spec, name, USE_GMM)
    exogenous = spec.having(Role.EXOGENOUS)
    if exogenous and not METHODS[method].regressors:
        raise FormulaError(
            f"method={method!r} rests on a stationary process without regressors, so it cannot "
            f"use {listing(r.term for r in exogenous)}. Use method='tml'."
        )
    no_instruments(spec, name)
