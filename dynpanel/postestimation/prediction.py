"""Predict one step ahead, on the estimation sample or on other data."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dynpanel._options import flag, listing
from dynpanel._typing import Array, Mask
from dynpanel.exceptions import DynpanelError, PanelDataError
from dynpanel.formula.patsy_bridge import caller_scope
from dynpanel.formula.spec import Role, Spec
from dynpanel.formula.terms import Across, Term, walk
from dynpanel.panel import contrasts
from dynpanel.panel import table as tables
from dynpanel.panel.build_design import term_columns
from dynpanel.panel.evaluate import Evaluator
from dynpanel.panel.sample import find_sample
from dynpanel.panel.source import Source, read_source
from dynpanel.postestimation.residuals import Labelled

if TYPE_CHECKING:
    from dynpanel.base.results import PanelResults
    from dynpanel.core.fit import Fit
    from dynpanel.panel.index import PanelIndex


def predict(
    self: PanelResults,
    exog: Any = None,
    transform: bool = True,
    *,
    entity_effects: bool = False,
    eval_env: int | Mapping[str, Any] = 0,
) -> Labelled:
    """Predict one step ahead, rebuilding the lags from the data given.

    Parameters
    ----------
    exog : DataFrame, optional
        A panel with the formula's columns. By default, the estimation sample.
    transform : bool, default True
        If False, ``exog`` holds the regressors themselves, as ``model.exog`` does: lags, dummies
        and intercept included. An array then gives an array.
    entity_effects : bool, default False
        Add each entity's estimated effect. Every entity must then be one of the fit's. In a
        model without an intercept the effects hold the overall level too.
    eval_env : int or mapping, default 0
        Where reopened results look for functions that the formula took from a scope.

    Returns
    -------
    Series
        With the index of ``exog``, and NaN where a regressor or its lag is missing. Several
        responses give a DataFrame.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.SystemGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
    >>> res.predict(firms.head(3)).isna().tolist()
    [True, False, False]
    """
    with_effects = flag("entity_effects", entity_effects)
    if not flag("transform", transform) and exog is not None:
        if with_effects:
            raise DynpanelError("entity_effects needs a panel, so it needs transform=True.")
        names = [column.name for column in self.record.columns]
        fitted = _design_matrix(exog, names) @ self.record.coefficients.T
        if isinstance(exog, pd.DataFrame):
            return self._labelled(fitted.T, exog.index)
        return fitted[:, 0] if fitted.shape[1] == 1 else fitted
    if isinstance(exog, np.ndarray) and not exog.dtype.names:
        raise PanelDataError(
            "predict takes a table with the formula's columns. If this array holds the regressors "
            "themselves, pass transform=False."
        )
    if exog is None or with_effects:
        self.require_data()
    if exog is None:
        return self.fittedvalues + (self.resid - self.resid_idiosyncratic if with_effects else 0)
    source = _read(self.record, exog, ChainMap(self.scope, caller_scope(eval_env)))
    index, table, placement = source.panel.index, source.frame, source.placement
    assert table is not None and placement is not None
    evaluator = Evaluator(source.panel, source.scope, dict(self.record.recipe.memory))
    complete = _complete_rows(evaluator, source.spec)
    columns = regressor_values(evaluator, source.spec)
    grids = np.zeros((len(self.record.coefficients), *index.shape))
    if with_effects:
        grids += _known_effects(self, index, complete)
        columns |= _fitted_means(self, source.spec, index)
    for weights, column in zip(self.record.coefficients.T, self.record.columns, strict=True):
        grids += weights[:, None, None] * columns[column.name]
    rows = [placement.gather(grid, len(table)) for grid in np.where(complete, grids, np.nan)]
    return self._labelled(np.array(rows), table.index)


def _design_matrix(exog: Any, names: list[str]) -> Array:
    """Return rows by regressors. Named columns are taken by name, and others by position."""
    wanted = f"With transform=False, exog must hold the regressors {listing(names, most=30)}"
    if isinstance(exog, pd.Series) and len(names) > 1:
        exog = exog.to_frame().T
    elif isinstance(exog, Mapping) or hasattr(exog, "to_pandas"):
        exog = tables.as_frame(exog)
    if isinstance(exog, pd.DataFrame) and list(exog.columns) != list(range(exog.shape[1])):
        if lacking := [name for name in names if name not in exog.columns]:
            raise PanelDataError(f"{wanted}. It lacks {listing(lacking)}.")
        exog = exog[names]
    try:
        if isinstance(exog, pd.DataFrame):
            exog = exog.astype(float)
        matrix = np.asarray(exog, float)
    except (TypeError, ValueError) as error:
        raise PanelDataError(f"{wanted}, as numbers: {error}.") from None
    if matrix.ndim == 1:
        matrix = matrix[:, None] if len(names) == 1 else matrix[None]
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise PanelDataError(f"{wanted}, in {len(names)} columns. Its shape is {np.shape(exog)}.")
    return matrix


def regressor_values(evaluator: Evaluator, spec: Spec) -> dict[str, Array]:
    """Return the columns of a fit's terms by name, given an evaluator with the fit's memory."""
    columns = {c.name: c.values for r in spec.regressors for c in term_columns(evaluator, r)}
    return {"Intercept": np.ones((1, 1))} | columns


def _read(state: Fit, data: Any, scope: Mapping[str, Any]) -> Source:
    """Lay out new data with the fit's time step. The response is needed only if it is lagged."""
    recipe, table = state.recipe, tables.as_frame(data)
    have = {*table.columns, *tables.index_names(table)}
    if not any(column.from_response for column in state.columns):
        table = table.assign(**{y: np.nan for y in recipe.response_columns if y not in have})
    keys, calendar = (recipe.entity, recipe.time), recipe.calendar
    return _unfilled(read_source(recipe.formula, table, None, *keys, False, calendar, scope))


def _unfilled(source: Source) -> Source:
    """Keep filled-in values only in part 2. In a few rows of new data, anything looks constant."""
    assert source.frame is not None and source.placement is not None
    varying = {name for r in source.spec.regressors for name in r.term.columns}
    for regressor in source.spec.invariant:
        varying -= set() if _averages(regressor.term) else regressor.term.columns
    variables = dict(source.panel.variables)
    for name in varying.intersection(source.frame.columns) - {source.panel.index.time}:
        lacking = source.placement.scatter(
            tables.column(source.frame, name).isna().to_numpy(), True
        )
        values = variables[name]
        variables[name] = values.holding(np.where(lacking, values.fill, values.array))
    return replace(source, panel=replace(source.panel, variables=variables))


def _averages(term: Term) -> bool:
    return any(isinstance(node, Across) for node in walk(term.node))


def _complete_rows(evaluator: Evaluator, spec: Spec) -> Mask:
    """Return the cells that have every regressor, and refuse a level that has no estimate."""
    index = evaluator.panel.index
    complete = index.present.copy()
    for recorded in find_sample(evaluator, [r.term for r in spec.regressors]).recorded:
        complete &= recorded
    # As in the fit, mean() runs over the rows that have the response too, if an entity has any.
    observed = complete.copy()
    for response in spec.responses:
        observed &= ~evaluator.missing(response.node)
    evaluator.set_sample(np.where(observed.any(axis=0), observed, complete))
    for regressor in spec.regressors:
        for node, unseen in contrasts.unseen(evaluator, regressor.term):
            if (cells := unseen & complete).any():
                what = "period" if regressor.role is Role.TIME else "level"
                advice = "; for later periods, use forecast()" * (regressor.role is Role.TIME)
                raise PanelDataError(
                    f"{node} has a {what} with no estimate, at {index.describe(cells)}. "
                    f"Leave such rows out{advice}."
                )
    return complete


def _known_effects(results: PanelResults, index: PanelIndex, complete: Mask) -> Array:
    effects = results._effects_on(index)
    if (unknown := np.isnan(effects[0]) & complete).any():
        raise PanelDataError(
            f"The fit has no effect for {index.describe(unknown)}. Leave it out, or predict "
            "without entity_effects."
        )
    return effects


def _fitted_means(results: PanelResults, spec: Spec, index: PanelIndex) -> dict[str, Array]:
    """Return part 2's means as the fit had them, since the effects are what those leave over."""
    terms = [regressor.term for regressor in spec.invariant if _averages(regressor.term)]
    if not terms:
        return {}
    design = results.live_model().design
    places = design.index.entities.get_indexer(index.entities)
    chosen = [column for column in design.columns if column.regressor.term in terms]
    return {column.name: column.values[:, places] for column in chosen}
