"""Read a design's regressors, instruments and observed factors (3.9.2) on the calendar."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dynpanel._linalg import column_rank
from dynpanel._options import listing
from dynpanel._typing import Array, Codes
from dynpanel.exceptions import DynpanelError, FormulaError, PanelDataError
from dynpanel.factor.arrays import (
    CONSTANT,
    FactorRegression,
    FactorVariable,
    LaggedVariable,
    LagRange,
)
from dynpanel.formula.spec import Role
from dynpanel.panel.design.design import Column, Design
from dynpanel.panel.read.source import Source
from dynpanel.panel.transforms import lagged

SLOPES = (Role.RESPONSE, Role.EXOGENOUS, Role.PREDETERMINED, Role.ENDOGENOUS)
Observed: TypeAlias = str | Sequence[str] | pd.Series | pd.DataFrame | None


def on_calendar(design: Design, values: Array, fill: float = np.nan) -> Array:
    """Return the sampled entities' values, with a row for each period of the calendar."""
    by_period = design.index.to_calendar(values, fill)
    return by_period if design.sampled.all() else by_period[:, design.sampled]


def period_labels(design: Design, periods: Codes) -> pd.Index:
    """Return calendar periods as the data write them."""
    return pd.Index(design.index.times.loc[periods], name=design.index.time)


def read_variables(
    design: Design, max_lag: int | None, projection: str | None
) -> tuple[list[FactorVariable], list[LaggedVariable]]:
    """Return the variables, and the variable and lag of the response and of each slope's column.

    Under a ``projection``, what is built from the response supplies only its initial values. Under
    ``"initial"``, the other regressors supply only those from before the first equation too.
    """
    variables: list[FactorVariable] = []
    columns: list[LaggedVariable] = []
    for column in (*design.responses, *design.having(*SLOPES)):
        name, lag, nearest = _taken_apart(design, column)
        values = lagged(on_calendar(design, column.values), -lag)
        number = _find(variables, name, values)
        if number is None:
            number = len(variables)
            variables.append(FactorVariable(name, values, None))
        else:
            values = np.where(np.isnan(values), variables[number].values, values)
        is_regressor = bool(columns)
        if is_regressor:
            lags = _latest_lags(nearest, max_lag)
            initial_only = projection is not None and column.regressor.from_response
            if projection == "initial" and not initial_only:
                lags = LagRange(1, np.inf)
                initial_only = True
            variables[number] = FactorVariable(name, values, lags, initial_only)
        columns.append(LaggedVariable(number, lag))
    given = _given_instruments(design, max_lag, {variable.name for variable in variables})
    return _with_given_instruments(variables, given), columns


def block_names(regression: FactorRegression) -> dict[int, str]:
    """Return the name of each block of instruments, by the number of its variable."""
    names = {CONSTANT: "constant"} if regression.has_constant else {}
    for number, variable in enumerate(regression.variables):
        if variable.lags is None:
            continue
        if variable.initial_only:
            names[number] = f"initial {variable.name}"
        else:
            lags = tuple(int(lag) if np.isfinite(lag) else None for lag in variable.lags)
            names[number] = f"gmm({variable.name}, lags={lags})"
    return names


def _nearest_lag(design: Design, column: Column) -> float:
    """Return the first lag of a column's variable that is unrelated to the current error."""
    if column.role is Role.EXOGENOUS:
        return -np.inf
    if column.role is Role.RESPONSE:
        _, response_lag, _ = design.spec.responses[0].split()
        return response_lag + 1
    variable, _, diff = column.regressor.term.split()
    history = dict(design.spec.history)
    nearest_in_differences = history.get(variable.shifted(0, diff), history.get(variable))
    if nearest_in_differences is None:
        raise FormulaError(
            f"{column.name} holds a mean over time of what is not strictly exogenous, so none of "
            "its values is a valid instrument. Use the variable itself, with entity_effects=True."
        )
    return nearest_in_differences - 1


def _taken_apart(design: Design, column: Column) -> tuple[str, int, float]:
    """Return the name of a column's variable, the column's lag, and the `_nearest_lag`."""
    _, lag, diff = column.regressor.term.split()
    nearest = _nearest_lag(design, column)
    # Code that fills in missing lags has values from before the first period.
    rows_without_lag = design.usable[:lag] if lag >= 0 else design.usable[lag:]
    if rows_without_lag.any():
        return column.name, 0, nearest - lag
    return "D." * diff + column.variable, lag, nearest


def _find(variables: list[FactorVariable], name: str, values: Array) -> int | None:
    """Return the number of this variable, if any. ``center(x)`` and ``center(L.x)`` are two."""
    for number, variable in enumerate(variables):
        if variable.name != name:
            continue
        differs = np.abs(variable.values - values) > 1e-12 * np.abs(variable.values)
        if not differs.any():
            return number
    return None


def _latest_lags(nearest: float, max_lag: int | None) -> LagRange:
    """Return the lags of the latest ``max_lag`` values. With no nearest lag, leads match lags."""
    if max_lag is None:
        return LagRange(nearest, np.inf)
    if nearest == -np.inf:
        return LagRange(1 - max_lag, max_lag - 1)
    return LagRange(nearest, nearest + max_lag - 1)


def _given_instruments(
    design: Design, max_lag: int | None, in_equation: set[str]
) -> list[FactorVariable]:
    """Return the variables that the formula's ``gmm()`` terms name, with their lags."""
    given = []
    for block in design.blocks:
        first, last = block.lags
        nearest = -np.inf if first is None else first
        lags = _latest_lags(nearest, max_lag) if last is None else LagRange(nearest, last)
        instrument = block.instrument
        for column in block.columns:
            name = "D." * instrument.terms[0].diff + column.variable
            if name in in_equation and (instrument.backward or instrument.needs_row):
                raise FormulaError(
                    f"FactorGMM cannot use {instrument}: {name} is in the equation, so it "
                    "instruments with the values that it has there. Give only its lags."
                )
            given.append(FactorVariable(name, on_calendar(design, column.values), lags))
    names = [variable.name for variable in given]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise FormulaError(
            f"The instruments name {listing(repeated)} twice. Give one range of lags."
        )
    return given


def _with_given_instruments(
    variables: list[FactorVariable], given: list[FactorVariable]
) -> list[FactorVariable]:
    """Give the variables that ``gmm()`` names its lags, in place of those of their roles."""
    given_lags = {variable.name: variable.lags for variable in given}
    in_levels = {name.removeprefix("D.") for name in given_lags}
    in_equation = [
        replace(v, lags=given_lags.get(v.name)) if v.name.removeprefix("D.") in in_levels else v
        for v in variables
    ]
    known = {variable.name for variable in variables}
    return in_equation + [variable for variable in given if variable.name not in known]


def observed_table(source: Source, design: Design, given: Observed) -> pd.DataFrame | None:
    """Return ``observed_factors`` as a table with a row for each period of the sample."""
    if given is None:
        return None
    periods = design.index.periods_in(design.usable)
    labels = period_labels(design, periods)
    if isinstance(given, pd.Series | pd.DataFrame):
        if not given.index.is_unique or isinstance(given.index, pd.MultiIndex):
            raise PanelDataError(
                f"A table of observed_factors needs one row for each {labels.name!r}, as its index."
            )
        table = pd.DataFrame(given).reindex(labels)
    else:
        names = [given] if isinstance(given, str) else given
        if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
            raise DynpanelError(
                "observed_factors must be a column's name, a list of names, or a Series or "
                f"DataFrame indexed by {labels.name!r}."
            )
        columns = {name: _common_values(source, design, name, periods) for name in names}
        table = pd.DataFrame(columns, labels)
    _require_numbers(table)
    return table.astype(float)


def observed_matrix(design: Design, table: pd.DataFrame | None, entity_effects: bool) -> Array:
    """Return the observed factors by calendar period. Entity effects are the factor 1."""
    periods = design.index.periods_in(design.usable)
    names = ["the entity effects"] if entity_effects else []
    in_sample = np.ones((len(periods), len(names)))
    if table is not None:
        names += map(str, table.columns)
        in_sample = np.hstack([in_sample, table.to_numpy()])
    if column_rank(in_sample) < len(names):
        raise PanelDataError(
            f"The observed factors ({listing(names)}) are zero or collinear over the "
            f"{len(periods)} periods of the sample. Drop one."
        )
    matrix = np.zeros((periods[-1] + 1, len(names)))
    matrix[periods] = in_sample
    return matrix


def _require_numbers(table: pd.DataFrame) -> None:
    for name, values in table.items():
        if not pd.api.types.is_numeric_dtype(values):
            raise PanelDataError(f"The observed factor {name!r} must be numeric.")
        is_finite = np.isfinite(values.to_numpy(float, na_value=np.nan))
        if not is_finite.all():
            raise PanelDataError(
                f"The observed factor {name!r} has no finite value for {table.index.name} "
                f"{listing(table.index[~is_finite])}. Fill it in, or leave those periods out with "
                "subset."
            )


def _common_values(source: Source, design: Design, name: str, periods: Codes) -> list[Any]:
    """Return a column's value in each period, having checked that all entities share it."""
    values = source.groups(name)
    missing = -1
    codes = on_calendar(design, np.where(design.usable, values.array, missing), missing)[periods]
    common = codes.max(axis=1)
    differs = ((codes != missing) & (codes != common[:, None])).any(axis=1)
    if differs.any():
        raise PanelDataError(
            f"The observed factor {name!r} differs between entities in {design.index.time} "
            f"{period_labels(design, periods)[differs][0]}. A factor is common to all entities: "
            "put anything else in the formula."
        )
    levels = list(values.levels or ())
    return [np.nan if code == missing else levels[code] for code in common]
