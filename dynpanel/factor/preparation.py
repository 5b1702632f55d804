"""From a formula and its data to arrays: what each method refuses, and which one takes it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._options import choice, count, flag, listing
from dynpanel._record import Record
from dynpanel.base.model import PanelModel, one_response
from dynpanel.exceptions import DynpanelError, FormulaError, IdentificationError, PanelDataError
from dynpanel.factor.arrays import MAX_MOMENTS, MAX_PERIODS, FactorArrays, FactorRegression
from dynpanel.factor.methods import DIFFERENCING, identifying_moments
from dynpanel.factor.moments import FactorMoments
from dynpanel.factor.moments_differenced import common_periods
from dynpanel.factor.variables import (
    SLOPES,
    Observed,
    observed_matrix,
    observed_table,
    on_calendar,
    period_labels,
    read_variables,
)
from dynpanel.formula.spec import Role, Spec
from dynpanel.panel.design.build import build_design
from dynpanel.panel.design.design import Design
from dynpanel.panel.read.source import Source
from dynpanel.panel.transforms import demeaned

_MOST_ADDED_PERIODS = 16  # in the search for a length that identifies a model
_FOR_UNBALANCED = "FactorGMM with method='qd', 'fivu' or 'fivr' takes any unbalanced panel."


@dataclass(frozen=True)
class FactorOptions(Record):
    """The options of both models. ``n_factors`` is None if it is to be chosen."""

    n_factors: int | None
    entity_effects: bool
    observed_factors: pd.DataFrame | None  # by period of the sample


class FactorModel(PanelModel):
    """A multi-factor model."""

    regression: FactorRegression

    def _prepare(
        self,
        n_factors: int | None,
        entity_effects: bool,
        observed: Observed,
        max_lag: int | None = None,
        projection: str | None = None,
    ) -> None:
        """Build the design and the regression. ``projection`` is that of the loadings, if any."""
        entity_effects = flag("entity_effects", entity_effects)
        design = _factor_design(self.source, entity_effects, type(self).__name__)
        table = observed_table(self.source, design, observed)
        # The table replaces the names of columns, which resampled and reopened models lack.
        self.options["observed_factors"] = table
        self.factor_options = FactorOptions(n_factors, entity_effects, table)
        self.design = design
        time_effects = bool(design.spec.having(Role.TIME))
        self.regression = FactorRegression(
            *read_variables(design, max_lag, projection),
            usable=on_calendar(design, design.usable, False),
            observed=observed_matrix(design, table, entity_effects),
            time_effects=time_effects,
            has_constant=projection is not None and not time_effects,
        )


def _factor_design(source: Source, entity_effects: bool, estimator: str) -> Design:
    """Return the design, which has an intercept only if it has time effects."""
    spec = source.spec
    one_response(spec, estimator)
    if spec.invariant:
        terms = listing(regressor.term for regressor in spec.invariant)
        raise FormulaError(
            f"{estimator} cannot tell the time-invariant regressors ({terms}) from the loading on "
            "a constant factor. Leave them to entity_effects=True, or use TwoStage."
        )
    needs = (2, "a model with entity effects") if entity_effects else (1, "the model")
    design = build_design(
        source, spec, spec.instruments, absorbs_levels=not spec.having(Role.TIME), needs=needs
    )
    length = len(design.index.periods_in(design.usable))
    if length > MAX_PERIODS:  # before any array is made
        raise PanelDataError(
            f"{estimator} estimates the factors of each period, and takes at most {MAX_PERIODS} "
            f"periods; the sample has {length:,}. Choose fewer with subset."
        )
    if entity_effects:
        varying = [column for column in design.columns if column.role is not Role.INTERCEPT]
        design = design.without_collinear(demeaned, varying)
    else:
        design = design.without_collinear()
    if not design.having(*SLOPES):
        raise FormulaError("The model has no time-varying regressor. Add one, such as L.y.")
    return design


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
    return given_number_of_factors(n_factors)


def given_number_of_factors(n_factors: Any) -> int:
    """Refuse a number that no panel within the limit identifies, before it sizes any array."""
    if isinstance(n_factors, str) and n_factors == "bic":
        raise DynpanelError(
            "FactorQML does not choose the number of factors. FactorGMM does, with n_factors='bic'."
        )
    if count("n_factors", n_factors, 0) >= MAX_PERIODS:
        raise IdentificationError(
            f"n_factors={n_factors} needs more periods than the {MAX_PERIODS} that a factor model "
            "takes. Use fewer factors."
        )
    return int(n_factors)


def check_steps(steps: Any, cov_type: str, method: str, fell_back: bool = False) -> None:
    """Refuse classical standard errors for a first weighting matrix that is never efficient."""
    choice("steps", steps, (1, 2))
    if steps == 1 and cov_type == "nonrobust" and method not in DIFFERENCING:
        or_two_steps = "max_lag, so that there can be a second step," if fell_back else "steps=2"
        raise DynpanelError(
            f"One step of method={method!r} has no classical covariance, since its moments hold "
            f"the loadings. Use cov_type='robust', {or_two_steps} or method='qld'."
        )


def check_instruments(spec: Spec) -> None:
    """Refuse instruments that are more than ranges of lags."""
    for given in spec.instruments:
        if given.kind == "iv" or given.collapse or given.eq == "diff" or given.stage:
            raise FormulaError(
                f"FactorGMM cannot use {given}: each instrument must serve several periods of the "
                "equation in levels. Write gmm(z, lags=(a, b)) with no other option; "
                "lags=(None, None) says that z is strictly exogenous."
            )


def _require_balanced(design: Design, who: str) -> None:
    """Refuse a panel in which an entity lacks a period that another has."""
    periods = design.index.periods_in(design.usable)
    short = design.sampled & (design.usable.sum(axis=0) < len(periods))
    if short.any():
        raise PanelDataError(
            f"{who} needs a balanced panel, but {short.sum():,} entities, such as "
            f"{design.index.name(int(short.argmax()))}, lack some of the {len(periods)} periods "
            f"that have an equation. {_FOR_UNBALANCED}"
        )


def check_method(method: str, design: Design, regression: FactorRegression) -> None:
    """Refuse a model or a panel that a GMM method cannot take."""
    response, *regressors = regression.columns
    response_lags = [w.lag - response.lag for w in regressors if w.variable == response.variable]
    if method == "projection":
        _require_balanced(design, "method='projection'")
    if method == "fivr" and min(response_lags, default=0) < 1:
        raise FormulaError(
            "method='fivr' takes its restrictions from the lags of the response, so these must be "
            "regressors, and its leads must not. Use method='fivu'."
        )
    if method == "linear" and len(response_lags) == len(regressors):
        raise FormulaError(
            "method='linear' does not identify a pure autoregression: its free coefficients "
            "use up all that the instruments predict. Use method='qld' or 'fivu'."
        )
    if regression.arrays.n_moments > MAX_MOMENTS:
        raise IdentificationError(
            f"The model has {regression.arrays.n_moments:,} moments, and FactorGMM takes at most "
            f"{MAX_MOMENTS:,}. Use max_lag, or fewer periods."
        )


def moments_or_refusal(
    method: str, design: Design, regression: FactorRegression, n_factors: int
) -> FactorMoments:
    """Return the moments for so many factors, or say why they do not identify the model."""
    moments = identifying_moments(method, regression.arrays, n_factors)
    if moments is not None:
        return moments
    if method in ("qld", "linear"):
        _require_anchors(method, design, regression.arrays, n_factors)
    advice = ""
    if method != "fivu" and identifying_moments("fivu", regression.arrays, n_factors):
        advice = " method='fivu' identifies this model."

    def identifies(arrays: FactorArrays) -> bool:
        return identifying_moments(method, arrays, n_factors) is not None

    what = f"method={method!r} with n_factors={n_factors}"
    raise unidentified(design, regression, what, identifies, advice)


def _require_anchors(method: str, design: Design, arrays: FactorArrays, n_factors: int) -> None:
    """Refuse a panel whose entities do not share the periods that quasi-long-differences need."""
    if arrays.usable.all() or len(common_periods(arrays)) >= n_factors:
        return
    needed = n_factors + arrays.n_observed
    if arrays.always_valid:
        which = f"{needed} periods in common"
    else:
        which = f"the last periods ({listing(period_labels(design, arrays.periods[-needed:]))})"
    raise PanelDataError(
        f"method={method!r} with n_factors={n_factors} needs all entities to have {which}, "
        f"and these do not. {_FOR_UNBALANCED}"
    )


def check_likelihood_roles(spec: Spec, initial: bool) -> None:
    """Refuse regressors under which Bai's likelihood is inconsistent."""
    response, response_lag, _ = spec.responses[0].split()
    for regressor in spec.varying:
        variable, lag, _ = regressor.term.split()
        is_lag = variable == response and lag > response_lag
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


def check_likelihood_sample(design: Design, regression: FactorRegression) -> None:
    """Refuse a sample in which the projection's variables are incomplete, or too many."""
    _require_balanced(design, "FactorQML")
    arrays = regression.arrays
    follows_gap = np.diff(arrays.periods) > 1
    if follows_gap.any():
        after = period_labels(design, arrays.periods[1:][follows_gap])[0]
        raise PanelDataError(
            f"FactorQML needs consecutive periods, but there is a gap before {after}. Use subset "
            f"or time_step. {_FOR_UNBALANCED}"
        )
    in_projection = arrays.is_instrument.any(axis=0)
    for number, variable in enumerate(regression.variables):
        projected = in_projection & (arrays.variable_of == number)
        is_complete = projected.any() and arrays.present[projected].all()
        if variable.lags is not None and not is_complete:
            raise PanelDataError(
                f"projection='initial' needs {variable.name} in the period before the first "
                "equation, for every entity. Start a period later, or use projection='all'."
            )
    n_columns = in_projection.sum()
    if n_columns + arrays.n_periods >= arrays.n_entities:
        raise IdentificationError(
            f"The projection has {n_columns} columns, too many for {arrays.n_entities} entities "
            f"and {arrays.n_periods} periods. Use fewer regressors, or projection='initial'."
        )


def unidentified(
    design: Design,
    regression: FactorRegression,
    what: str,
    identifies: Callable[[FactorArrays], bool],
    advice: str = "",
) -> DynpanelError:
    """Return the error for a model that is not identified, with the periods that it would need."""
    have = regression.arrays.n_periods
    lengths = range(regression.arrays.n_observed + 1, have + _MOST_ADDED_PERIODS)
    needed = next((n for n in lengths if identifies(regression.with_periods(n).arrays)), None)
    if needed is not None and needed > have:
        lags = [column.lag for column in regression.columns]
        lost = max(lags) - min(lags)
        return PanelDataError(
            f"Too few periods: {what} needs at least {needed + lost} periods of data, of which "
            f"{needed} have an equation; the panel has {have} with an equation. Use fewer factors "
            f"or lags.{advice}"
        )
    if needed is None:
        cause = "in a panel of any length. Allow more instruments, or use fewer factors"
    else:
        cause = (
            "in these data. There are too few entities with several periods, or a regressor "
            "moves only with the calendar or the observed factors"
        )
    names = listing(column.name for column in design.having(*SLOPES))
    return IdentificationError(
        f"{what} does not identify the coefficients of {names} {cause}.{advice}"
    )
