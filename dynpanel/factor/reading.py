"""Turn a Design into the arrays of a multi-factor model, and its slopes into an Estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._linalg import left_inverse, outer_sum
from dynpanel._options import listing
from dynpanel._typing import Array, Codes
from dynpanel.core.estimate import Estimate
from dynpanel.exceptions import DynpanelError, FormulaError, PanelDataError
from dynpanel.factor.stack import Variable
from dynpanel.formula.spec import Role
from dynpanel.panel.design import Column, Design
from dynpanel.panel.source import Source
from dynpanel.panel.transforms import lagged

SLOPES = (Role.RESPONSE, Role.EXOGENOUS, Role.PREDETERMINED, Role.ENDOGENOUS)


def on_calendar(design: Design, values: Array, fill: float = np.nan) -> Array:
    """Return the sample's entities with a row for each calendar period, as factors need."""
    index = design.index
    values = np.broadcast_to(values, index.shape)
    if index.offsets.any():
        spread = np.full((index.period.max() + 1, index.shape[1]), fill, values.dtype)
        spread[index.period, np.arange(index.shape[1])] = values
        values = spread
    return values if design.sampled.all() else values[:, design.sampled]


def sampled_clusters(design: Design, clusters: Codes | None) -> Codes | None:
    """Return the clusters of the entities that `on_calendar` keeps."""
    return None if clusters is None else clusters[design.sampled]


def period_labels(design: Design, periods: Codes) -> pd.Index:
    """Return calendar periods as the data write them."""
    return pd.Index(design.index.times.loc[periods], name=design.index.time)


def nearest_lag(design: Design, column: Column) -> float:
    """Return the first lag of a column's variable that is unrelated to the current error."""
    variable, _, diff = column.regressor.term.split()
    if column.role is Role.EXOGENOUS:
        return -np.inf
    if column.role is Role.RESPONSE:
        return design.spec.responses[0].split()[1] + 1
    history = dict(design.spec.history)
    first = history.get(variable.shifted(0, diff), history.get(variable))
    if first is None:
        raise FormulaError(
            f"{column.name} holds a mean over time of what is not strictly exogenous, so none of "
            "its values is a valid instrument. Use the variable itself, with entity_effects=True."
        )
    return first - 1


def _taken_apart(design: Design, column: Column) -> tuple[str, int, float]:
    """Return the name of a column's variable, the column's lag, and the `nearest_lag`."""
    _, lag, diff = column.regressor.term.split()
    nearest = nearest_lag(design, column)
    # Code that fills in missing lags has values from before the first period.
    if (design.usable[:lag] if lag >= 0 else design.usable[lag:]).any():
        return column.name, 0, nearest - lag
    return "D." * diff + column.variable, lag, nearest


def _agree(values: Array, other: Array) -> bool:
    """Say whether two arrays are one variable. ``center(x)`` and ``center(L.x)`` are not."""
    return not (np.abs(values - other) > 1e-12 * np.abs(values)).any()


def read_variables(
    design: Design, max_lag: int | None, initial_only: bool
) -> tuple[list[Variable], list[tuple[int, int]]]:
    """Return the variables, and the variable and lag of the response and of each slope's column.

    With ``initial_only``, what is built from the response supplies only its initial values.
    """
    variables: list[Variable] = []
    columns: list[tuple[int, int]] = []
    for column in (*design.responses, *design.having(*SLOPES)):
        name, lag, nearest = _taken_apart(design, column)
        values = lagged(on_calendar(design, column.values), -lag)
        same = (i for i, v in enumerate(variables) if v.name == name and _agree(v.values, values))
        number = next(same, len(variables))
        if number == len(variables):
            variables.append(Variable(name, values, None))
        else:
            values = np.where(np.isnan(values), variables[number].values, values)
        if columns:
            first = initial_only and column.regressor.from_response
            variables[number] = Variable(name, values, _window(nearest, max_lag), first)
        columns.append((number, lag))
    return _with_part_three(design, variables, max_lag), columns


def _window(nearest: float, max_lag: int | None) -> tuple[float, float]:
    """Return the lags of the latest ``max_lag`` values. With no nearest lag, leads match lags."""
    if max_lag is None:
        return nearest, np.inf
    return (nearest, nearest + max_lag - 1) if nearest > -np.inf else (1 - max_lag, max_lag - 1)


def _with_part_three(
    design: Design, variables: list[Variable], max_lag: int | None
) -> list[Variable]:
    """Give the variables that ``gmm()`` names its lags, in place of those of their roles."""
    given = []
    for block in design.blocks:
        first, last = block.lags
        lags = _window(-np.inf if first is None else first, max_lag if last is None else None)
        lags = lags if last is None else (lags[0], last)
        prefix = "D." * block.instrument.terms[0].split()[2]
        given += [
            Variable(prefix + column.variable, on_calendar(design, column.values), lags)
            for column in block.columns
        ]
    names = [variable.name for variable in given]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise FormulaError(f"Part 3 names {listing(repeated)} twice. Give one range of lags.")
    named = {name.removeprefix("D.") for name in names}
    found = [v._replace(lags=None) if v.name.removeprefix("D.") in named else v for v in variables]
    for variable in given:
        own = [i for i, v in enumerate(found) if v.name == variable.name]
        for i in own:
            found[i] = found[i]._replace(lags=variable.lags)
        found += [variable] * (not own)
    return found


def read_observed(source: Source, design: Design, given: Any) -> pd.DataFrame | None:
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
        table = pd.DataFrame({n: _common_values(source, design, n, periods) for n in names}, labels)
    for name, values in table.items():
        if not pd.api.types.is_numeric_dtype(values):
            raise PanelDataError(f"The observed factor {name!r} must be numeric.")
        if not (finite := np.isfinite(values.to_numpy(float, na_value=np.nan))).all():
            raise PanelDataError(
                f"The observed factor {name!r} has no finite value for {labels.name} "
                f"{listing(labels[~finite])}. Fill it in, or leave those periods out with subset."
            )
    return table.astype(float)


def _common_values(source: Source, design: Design, name: str, periods: Codes) -> list[Any]:
    """Return a column's value in each period, having checked that all entities share it."""
    values = source.groups(name)
    codes = on_calendar(design, np.where(design.usable, values.array, -1), -1)[periods]
    common = codes.max(axis=1)
    if (differs := ((codes >= 0) & (codes != common[:, None])).any(axis=1)).any():
        raise PanelDataError(
            f"The observed factor {name!r} differs between entities in {design.index.time} "
            f"{period_labels(design, periods)[differs][0]}. A factor is common to all entities: "
            "put anything else in the formula."
        )
    levels = [*(values.levels or ()), np.nan]
    return [levels[code] for code in common]


def observed_matrix(design: Design, table: pd.DataFrame | None, entity_effects: bool) -> Array:
    """Return the observed factors by calendar period. Entity effects are the factor 1."""
    periods = design.index.periods_in(design.usable)
    known = np.ones((len(periods), int(entity_effects)))
    known = known if table is None else np.hstack([known, table.to_numpy()])
    if known.size and left_inverse(known)[1] < known.shape[1]:
        names = ["the entity effects"] * entity_effects + list(
            map(str, getattr(table, "columns", ()))
        )
        raise PanelDataError(
            f"The observed factors ({listing(names)}) are zero or collinear over the "
            f"{len(periods)} periods of the sample. Drop one."
        )
    matrix = np.zeros((int(design.index.period.max()) + 1, known.shape[1]))
    matrix[periods] = known
    return matrix


def completed(design: Design, slopes: Estimate, clusters: Codes | None) -> Estimate:
    """Spread an estimate of the slopes over the grid's entities, and add the time effects.

    A period's effect is its mean residual, which takes the loadings to have mean zero. Whatever
    a covariance adds to the slopes' ``sum psi psi'`` is carried over to the effects.
    """
    influence = np.zeros((len(design.sampled), len(slopes.params)))
    influence[design.sampled] = np.asarray(slopes.influence)
    is_slope = np.array([column.role in SLOPES for column in design.columns])
    if is_slope.all():
        return replace(slopes, influence=influence)
    params, carry, own = _time_effects(design, slopes.params, is_slope)
    joint = influence @ carry.T + own
    plain, both = outer_sum(influence, clusters), outer_sum(joint, clusters)
    model, robust = (
        None if cov is None else both + carry @ (cov - plain) @ carry.T
        for cov in (slopes.cov_model, slopes.cov_robust)
    )
    return replace(
        slopes, params=params, cov_model=np.asarray(model), influence=joint, cov_robust=robust
    )


def _time_effects(design: Design, theta: Array, is_slope: Array) -> tuple[Array, Array, Array]:
    """Return all coefficients, their derivative by the slopes, and the rest of their influence."""
    periods = design.index.periods_in(design.usable)
    usable = on_calendar(design, design.usable, False)[periods]
    shares = usable / usable.sum(axis=1, keepdims=True)

    def by_period(values: Array) -> Array:
        return np.where(usable, on_calendar(design, values)[periods], 0)

    means = np.array([np.einsum("tn,tn->t", shares, by_period(c.values)) for c in design.columns]).T
    params = np.zeros(len(is_slope))
    params[is_slope] = theta
    residuals = by_period(design.residuals(params)[0])
    effects = np.einsum("tn,tn->t", shares, residuals)
    solver = np.zeros(means.shape[::-1])
    solver[~is_slope] = left_inverse(means[:, ~is_slope])[0]
    own = np.zeros((len(design.sampled), len(is_slope)))
    own[design.sampled] = (shares * (residuals - effects[:, None])).T @ solver.T
    carry = np.eye(len(is_slope))[:, is_slope] - solver @ means[:, is_slope]
    return params + solver @ effects, carry, own
