"""What each multi-factor method cannot do, and which one can."""

from typing import Any

import numpy as np

from dynpanel._options import choice, count, listing
from dynpanel.exceptions import DynpanelError, FormulaError, IdentificationError, PanelDataError
from dynpanel.factor.estimation import common_periods
from dynpanel.factor.reading import SLOPES, period_labels
from dynpanel.factor.stack import MAX_MOMENTS, MAX_PERIODS, Problem, Stack
from dynpanel.formula.spec import Role, Spec
from dynpanel.panel.design import Design

_FOR_UNBALANCED = "FactorGMM with method='qd', 'fivu' or 'fivr' takes any unbalanced panel."
DIFFERENCING = ("qld", "qd", "linear")


def number_of_factors(n_factors: Any, method: str) -> int | None:
    """Return the option of `FactorGMM`, with None for a number that is to be chosen."""
    if isinstance(n_factors, str):
        if n_factors != "bic":
            raise DynpanelError(f"n_factors must be a whole number or 'bic', not {n_factors!r}.")
        return None
    if count("n_factors", n_factors, 0) > 1 and method == "qd":
        raise DynpanelError(
            f"method='qd' removes one factor, not {n_factors}. Use method='qld' or 'fivu'."
        )
    return _factor_count(n_factors)


def given_number_of_factors(n_factors: Any) -> int:
    """Return the option of `FactorQML`."""
    if isinstance(n_factors, str) and n_factors == "bic":
        raise DynpanelError(
            "FactorQML does not choose the number of factors. FactorGMM does, with n_factors='bic'."
        )
    return _factor_count(n_factors)


def _factor_count(n_factors: Any) -> int:
    """Refuse a number that no panel within the limit identifies, before it sizes any array."""
    if count("n_factors", n_factors, 0) >= MAX_PERIODS:
        raise IdentificationError(
            f"n_factors={n_factors} needs more periods than the {MAX_PERIODS} that a factor model "
            "takes. Use fewer factors."
        )
    return int(n_factors)


def steps(steps: Any, cov_type: str, method: str) -> None:
    """Refuse classical errors for a first-step weight that no error covariance makes efficient."""
    if (
        choice("steps", steps, (1, 2)) == 1
        and cov_type == "nonrobust"
        and method not in DIFFERENCING
    ):
        raise DynpanelError(
            f"One step of method={method!r} has no classical covariance, since its moments hold "
            "the loadings. Use cov_type='robust', steps=2 or method='qld'."
        )


def regressors(spec: Spec, estimator: str) -> None:
    """Refuse part 2."""
    if spec.invariant:
        raise FormulaError(
            f"{estimator} cannot tell part 2 ({listing(r.term for r in spec.invariant)}) from the "
            "loading on a constant factor. Leave it to entity_effects=True, or use TwoStage."
        )


def some_slope(design: Design) -> None:
    """Refuse a model of time effects alone."""
    if not design.having(*SLOPES):
        raise FormulaError("The model has no time-varying regressor. Add one, such as L.y.")


def short_panel(design: Design, estimator: str) -> None:
    """Refuse more periods than a parameter for each can serve, before any array is made."""
    if (length := len(design.index.periods_in(design.usable))) > MAX_PERIODS:
        raise PanelDataError(
            f"{estimator} estimates the factors of each period, and takes at most {MAX_PERIODS} "
            f"periods; the sample has {length:,}. Choose fewer with subset."
        )


def few_moments(stack: Stack) -> None:
    """Refuse more moments than the search can handle."""
    if stack.n_moments > MAX_MOMENTS:
        raise IdentificationError(
            f"The model has {stack.n_moments:,} moments, and FactorGMM takes at most "
            f"{MAX_MOMENTS:,}. Use max_lag, or fewer periods."
        )


def instruments(spec: Spec) -> None:
    """Refuse a part 3 that is more than ranges of lags."""
    for given in spec.instruments:
        if given.kind == "iv" or given.collapse or given.eq == "diff" or given.stage:
            raise FormulaError(
                f"FactorGMM cannot use {given}: each instrument must serve several periods of the "
                "equation in levels. Write gmm(z, lags=(a, b)) with no other option; "
                "lags=(None, None) says that z is strictly exogenous."
            )


def balanced(design: Design, who: str) -> None:
    """Refuse a panel in which an entity lacks a period that another has."""
    periods = design.index.periods_in(design.usable)
    short = design.sampled & (design.usable.sum(axis=0) < len(periods))
    if short.any():
        raise PanelDataError(
            f"{who} needs a balanced panel, but {short.sum():,} entities, such as "
            f"{design.index.name(int(short.argmax()))}, lack some of the {len(periods)} periods "
            f"that have an equation. {_FOR_UNBALANCED}"
        )


def method_applies(method: str, design: Design, problem: Problem) -> None:
    """Refuse a model or a panel that a GMM method cannot take."""
    own_lags = [lag - problem.columns[0][1] for source, lag in problem.columns[1:] if source == 0]
    if method == "projection":
        balanced(design, "method='projection'")
    if method == "fivr" and min(own_lags, default=0) < 1:
        raise FormulaError(
            "method='fivr' takes its restrictions from the lags of the response, so these must be "
            "regressors, and its leads must not. Use method='fivu'."
        )
    if method == "linear" and len(own_lags) == len(problem.columns) - 1:
        raise FormulaError(
            "method='linear' does not identify a pure autoregression: its free coefficients "
            "use up all that the instruments predict. Use method='qld' or 'fivu'."
        )


def anchors(method: str, design: Design, stack: Stack, n_factors: int, static: bool) -> None:
    """Refuse a panel whose entities do not share the periods that quasi-long-differences need."""
    if not stack.usable.all() and len(common_periods(stack, static)) < n_factors:
        needed = n_factors + stack.observed.shape[1]
        last = listing(period_labels(design, stack.periods[-needed:]))
        which = f"{needed} periods in common" if static else f"the last periods ({last})"
        raise PanelDataError(
            f"method={method!r} with n_factors={n_factors} needs all entities to have {which}, "
            f"and these do not. {_FOR_UNBALANCED}"
        )


def likelihood_roles(spec: Spec, initial: bool) -> None:
    """Refuse regressors under which Bai's likelihood is inconsistent."""
    response, own_lag, _ = spec.responses[0].split()
    for regressor in spec.varying:
        variable, lag, _ = regressor.term.split()
        is_lag = variable == response and lag > own_lag
        if regressor.role is Role.ENDOGENOUS or (regressor.from_response and not is_lag):
            raise FormulaError(
                f"FactorQML cannot take {regressor}, which is endogenous or nonlinear in the "
                "response. Use FactorGMM."
            )
        if regressor.role is Role.PREDETERMINED and not initial:
            raise FormulaError(
                f"projection='all' needs strictly exogenous regressors, not {regressor}. Use "
                "FactorGMM, or projection='initial' if its assumptions hold."
            )


def likelihood_sample(design: Design, problem: Problem, stack: Stack) -> None:
    """Refuse a sample in which the projection's variables are incomplete, or too many."""
    if (gaps := np.diff(stack.periods) > 1).any():
        after = period_labels(design, stack.periods[1:][gaps])[0]
        raise PanelDataError(
            f"FactorQML needs consecutive periods, but there is a gap before {after}. Use subset "
            f"or time_step. {_FOR_UNBALANCED}"
        )
    used = stack.chosen.any(axis=0)
    for number, variable in enumerate(problem.variables):
        own = used & (stack.owner == number)
        if variable.lags is not None and not (own.any() and stack.present[own].all()):
            raise PanelDataError(
                f"projection='initial' needs {variable.name} in the period before the first "
                "equation, for every entity. Start a period later, or use projection='all'."
            )
    if used.sum() + len(stack.periods) >= stack.usable.shape[1]:
        raise IdentificationError(
            f"The projection has {used.sum()} columns, too many for {stack.usable.shape[1]} "
            f"entities and {len(stack.periods)} periods. Use fewer regressors, or "
            "projection='initial'."
        )


def unidentified(
    design: Design, problem: Problem, what: str, needed: int | None, advice: str
) -> DynpanelError:
    """Return the error for a model that is not identified, given the periods that it would need."""
    have = int(problem.usable.any(axis=1).sum())
    if needed is not None and needed > have:
        lost = max(lag for _, lag in problem.columns) - min(lag for _, lag in problem.columns)
        return PanelDataError(
            f"Too few periods: {what} needs at least {needed + lost} periods of data, of which "
            f"{needed} have an equation; the panel has {have} with an equation. Use fewer factors "
            f"or lags.{advice}"
        )
    cause = (
        "in a panel of any length. Allow more instruments, or use fewer factors"
        if needed is None
        else "in these data. There are too few entities with several periods, or a regressor "
        "moves only with the calendar or the observed factors"
    )
    names = listing(column.name for column in design.having(*SLOPES))
    return IdentificationError(
        f"{what} does not identify the coefficients of {names} {cause}.{advice}"
    )
