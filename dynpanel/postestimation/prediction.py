"""Residuals, entity effects and predictions one step ahead, in the sample or on other data."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel._typing import Array, Mask
from dynpanel.core.fit import CellEffects, Fit
from dynpanel.exceptions import DynpanelError, PanelDataError
from dynpanel.formula.expressions import candidate_names
from dynpanel.formula.spec import Role, Spec
from dynpanel.formula.terms import Across, Term
from dynpanel.panel.design import contrasts
from dynpanel.panel.design.build import term_columns
from dynpanel.panel.design.design import Design
from dynpanel.panel.design.evaluate import Evaluator
from dynpanel.panel.design.sample import find_sample
from dynpanel.panel.index import PanelIndex
from dynpanel.panel.read import table as tables
from dynpanel.panel.read.source import Arguments, Source, read_source
from dynpanel.panel.transforms import TRANSFORMS, entity_means

Labelled: TypeAlias = pd.Series | pd.DataFrame  # the latter has a column for each response


def labelled(fit: Fit, values: Array, labels: pd.Index) -> Labelled:
    """Label responses by rows: a Series for one response, a DataFrame for several."""
    return pd.DataFrame(values.T, labels, fit.response_names).squeeze(axis=1)


def _by_row(fit: Fit, design: Design, grids: Array, cells: Mask) -> Labelled:
    """Label some cells of responses by periods by entities."""
    (rows, entities), labels = design.index.rows(cells)
    return labelled(fit, grids[:, rows, entities], labels)


def level_residuals(fit: Fit, design: Design) -> Labelled:
    """Return ``y - X b``, which holds the entity effect."""
    return _by_row(fit, design, design.residuals(fit.params), design.usable)


def fitted_values(fit: Fit, design: Design) -> Labelled:
    """Return ``X b``, and any absorbed effects."""
    grids = np.array([design.combine(design.columns, b) for b in fit.coefficients])
    if design.groups is not None:
        (response,) = design.responses
        grids += design.as_given(response).values - response.values
    return _by_row(fit, design, grids, design.usable)


def entity_effects(fit: Fit, design: Design) -> Labelled:
    """Return each entity's mean residual."""
    order = design.index.order(design.sampled)
    residuals = design.residuals(fit.params)
    means = design.partitions.collect(lambda part: part.means(residuals[..., part.entities]).T)
    return labelled(fit, means[order].T, design.index.entities[order])


def idiosyncratic_residuals(fit: Fit, design: Design) -> Labelled:
    """Return the residuals less their entity's mean."""
    return less_effects(level_residuals(fit, design), entity_effects(fit, design))


def less_effects(levels: Labelled, effects: Labelled) -> Labelled:
    """Subtract its entity's effect from each row."""
    return levels - effects.reindex(levels.index.droplevel(-1)).to_numpy()


def fitted_with_effects(fit: Fit, design: Design) -> Labelled:
    """Return the fitted values plus the entity effects."""
    effects = level_residuals(fit, design) - idiosyncratic_residuals(fit, design)
    return fitted_values(fit, design) + effects


def lazily(compute: Callable[[Fit, Design], Labelled], fit: Fit, design: Design) -> Any:
    """Return such values of a Dask DataFrame as another, with their labels as columns."""
    bare = fit.bare()
    return design.lazy_table(lambda piece: compute(bare, piece).reset_index())


def transformed_residuals(fit: Fit, design: Design) -> Labelled:
    """Return differences under their later period, or deviations under the one that deviates."""
    transform = TRANSFORMS[fit.transform]
    rows = slice(1, None) if fit.transform == "fd" else slice(None, -1)
    grids = np.zeros((len(fit.responses), *design.usable.shape))
    grids[:, rows] = design.transformed_residuals(transform, fit.params)
    cells = np.zeros_like(design.usable)
    cells[rows] = design.transformed_rows(transform)
    return _by_row(fit, design, grids, cells)


# ----- Prediction from other data


def from_regressors(fit: Fit, exog: Any) -> Labelled | Array:
    """Return ``X b``, given X itself. Only a DataFrame gives labelled values."""
    if fit.cell_effects is not None:
        raise DynpanelError("Absorbed time effects need a panel, so they need transform=True.")
    names = [column.name for column in fit.columns]
    fitted = _design_matrix(exog, names) @ fit.coefficients.T
    if isinstance(exog, pd.DataFrame):
        return labelled(fit, fitted.T, exog.index)
    return fitted[:, 0] if fitted.shape[1] == 1 else fitted


def from_panel(
    fit: Fit, source: Source, effects: Array | None = None, design: Design | None = None
) -> Labelled:
    """Return ``X b`` for each row of what `read_new_data` gave, and NaN where X is incomplete.

    ``effects`` are added, and must broadcast to responses by periods by the new entities. Given
    the fit's ``design``, its `averaged_terms` stand in for those of the new data.
    """
    index = source.panel.index
    assert source.frame is not None and source.placement is not None
    evaluator = Evaluator(source.panel, source.scope, dict(fit.recipe.memory))
    complete = _complete_rows(evaluator, source.spec)
    columns = regressor_values(evaluator, source.spec)
    if design is not None:
        columns |= _fitted_means(design, source.spec, index)
    grids = np.zeros((len(fit.responses), *index.shape))
    if effects is not None:
        _check_effects(effects, index, complete)
        grids += effects
    if fit.cell_effects is not None:
        grids += _cell_effects(fit.cell_effects, source, complete)
        grids += _mean_effects(fit.cell_effects, source, evaluator.sample, design)
    for weights, column in zip(fit.coefficients.T, fit.columns, strict=True):
        grids += weights[:, None, None] * columns[column.name]
    grids = np.where(complete, grids, np.nan)
    rows = [source.placement.gather(grid, len(source.frame)) for grid in grids]
    return labelled(fit, np.array(rows), source.frame.index)


def _cell_effects(effects: CellEffects, source: Source, complete: Mask) -> Array:
    """Return the effect of each row's group and period, and refuse a cell that has none."""
    index = source.panel.index
    groups = source.groups(effects.name)
    labels = [index.calendar.label(t) for t in range(len(index.calendar.ordinals))]
    # The last place stands for whatever the fit did not see.
    group = np.append(pd.Index(effects.groups).get_indexer(list(groups.levels or ())), -1)
    period = np.append(pd.Index(effects.periods).get_indexer(labels), -1)
    known = np.pad(effects.values, (0, 1), constant_values=np.nan)
    dates = index.period_of(*np.indices(index.shape, sparse=True))
    values = known[period[np.minimum(dates, len(labels))], group[groups.array]]
    unknown = complete & np.isnan(values)
    if unknown.any():
        raise PanelDataError(
            f"The fit has no effect of {effects.name} by period for {index.describe(unknown)}. "
            "Leave such rows out; for later periods, use forecast()."
        )
    return values


def _mean_effects(
    effects: CellEffects, source: Source, rows: Mask, design: Design | None
) -> Array | float:
    """Return what Mundlak's projection adds, over the ``design``'s rows if it is given."""
    if effects.of_means is None:
        return 0.0
    if design is None:
        by_row = _cell_effects(replace(effects, values=effects.of_means), source, rows)
        return entity_means(by_row, rows)
    assert design.groups is not None
    places = design.index.entities.get_indexer(source.panel.index.entities)
    return design.groups.means(effects.of_means, design.usable)[:, places]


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


def read_new_data(fit: Fit, data: Any, scope: Mapping[str, Any]) -> Source:
    """Lay out new data with the fit's time step. The response is needed only if it is lagged."""
    if isinstance(data, np.ndarray) and not data.dtype.names:
        raise PanelDataError(
            "predict takes a table with the formula's columns. If this array holds the regressors "
            "themselves, pass transform=False."
        )
    recipe = fit.recipe
    wanted = {*candidate_names(recipe.formula), *recipe.entity, recipe.time, fit.time_effects}
    table = tables.as_frame(data, wanted)
    have = {*table.columns, *tables.index_names(table)}
    if not any(column.from_response for column in fit.columns):
        table = table.assign(**{y: np.nan for y in recipe.response_columns if y not in have})
    given = Arguments(
        recipe.formula, None, recipe.entity, recipe.time, False, recipe.calendar, scope
    )
    return _unfilled(read_source(table, given))


def _unfilled(source: Source) -> Source:
    """Keep filled-in values only in time-invariant regressors: in few rows, all look constant."""
    assert source.frame is not None and source.placement is not None
    varying = {name for r in source.spec.regressors for name in r.term.columns}
    for regressor in source.spec.invariant:
        if not _averages(regressor.term):
            varying -= regressor.term.columns
    variables = dict(source.panel.variables)
    for name in varying.intersection(source.frame.columns) - {source.panel.index.time}:
        lacking = source.placement.scatter(
            tables.column(source.frame, name).isna().to_numpy(), True
        )
        values = variables[name]
        variables[name] = values.holding(np.where(lacking, values.fill, values.array))
    return replace(source, panel=replace(source.panel, variables=variables))


def _averages(term: Term) -> bool:
    return any(isinstance(node, Across) for node in term.nodes)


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
                is_time = regressor.role is Role.TIME
                what = "period" if is_time else "level"
                advice = "; for later periods, use forecast()" if is_time else ""
                raise PanelDataError(
                    f"{node} has a {what} with no estimate, at {index.describe(cells)}. "
                    f"Leave such rows out{advice}."
                )
    return complete


def _check_effects(effects: Array, index: PanelIndex, complete: Mask) -> None:
    unknown = np.isnan(effects[0]) & complete
    if unknown.any():
        raise PanelDataError(
            f"The fit has no effect for {index.describe(unknown)}. Leave it out, or predict "
            "without entity_effects."
        )


def averaged_terms(spec: Spec) -> list[Term]:
    """Return the time-invariant regressors that are means over an entity's rows."""
    return [regressor.term for regressor in spec.invariant if _averages(regressor.term)]


def _fitted_means(design: Design, spec: Spec, index: PanelIndex) -> dict[str, Array]:
    """Return those means as the fit had them, since the effects are what they leave over."""
    terms = averaged_terms(spec)
    places = design.index.entities.get_indexer(index.entities)
    chosen = [column for column in design.columns if column.regressor.term in terms]
    given = map(design.as_given, chosen)
    return {column.name: entity_means(column.values, design.usable)[:, places] for column in given}
