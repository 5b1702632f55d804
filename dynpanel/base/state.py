"""The facts that results hold. They are plain data, because they are what gets saved."""

from dataclasses import replace
from typing import Any, TypedDict

import pandas as pd

from dynpanel._typing import Array, Codes
from dynpanel.base.estimate import Estimate, Inference
from dynpanel.base.model import PanelModel
from dynpanel.formula.spec import Role
from dynpanel.formula.terms import Term
from dynpanel.panel.design import Column


class ColumnFacts(TypedDict):
    """A regressor or a response. ``variable``, ``lag`` and ``diff`` take its name apart."""

    name: str
    term: str
    role: str  # the value of a Role
    label: str  # the role as the summary shows it
    variable: str
    lag: int
    diff: int
    from_response: bool
    added: bool


class Recipe(TypedDict):
    """What it takes to compute the regressors on other data."""

    formula: str  # without part 3
    response_columns: list[str]
    entity: list[Any]
    time: str
    calendar: dict[str, Any]
    memory: dict[str, Any]
    presample: bool
    edition: int  # of the rules for automatic instruments


class State(TypedDict):
    """All that the results of any estimator know without their data."""

    model: str  # the name of the class
    title: str
    formula: str
    time_effects: bool
    options: dict[str, Any]
    fit_options: dict[str, Any]  # without those of the covariance
    recipe: Recipe
    responses: list[ColumnFacts]
    columns: list[ColumnFacts]
    dropped: list[str]
    names: list[str]
    params: Array
    cov: Array
    cov_type: str
    cov_description: str
    small_factor: float
    use_t: bool
    nobs: int
    n_entities: int
    n_clusters: int
    clustered_by: str
    converged: bool
    notes: list[str]
    # One row for each entity of the sample, in the order of their labels. None once removed.
    entities: pd.Index | None
    influence: Array | None
    clusters: Codes | None  # None also if each entity is its own cluster


_LABELS = {
    Role.INTERCEPT: "",
    Role.TIME: "time",
    Role.RESPONSE: "lag",
    Role.EXOGENOUS: "exog",
    Role.PREDETERMINED: "pred",
    Role.ENDOGENOUS: "endog",
}


def _role_label(column: Column, given: set[Term]) -> str:
    """Return the short name of a column's role. Part 3 instruments those in ``given``."""
    regressor = column.regressor
    if column.role is Role.INVARIANT:
        return "cre" if regressor.added else "inv" if regressor.uncorrelated else "corr"
    marked = regressor.uncorrelated and column.role not in (Role.INTERCEPT, Role.TIME)
    overridden = column.role is Role.EXOGENOUS and regressor.term.variable in given
    return ("given" if overridden else _LABELS[column.role]) + "*" * marked


def _facts(column: Column, given: set[Term]) -> ColumnFacts:
    regressor = column.regressor
    _, lag, diff = regressor.term.split()
    return {
        "name": column.name,
        "term": str(regressor.term),
        "role": column.role.value,
        "label": _role_label(column, given),
        "variable": column.variable,
        "lag": lag,
        "diff": diff,
        "from_response": regressor.from_response,
        "added": regressor.added,
    }


def make_state(
    model: PanelModel, estimate: Estimate, inference: Inference, fit_options: dict[str, Any]
) -> State:
    """Collect the facts of a fit."""
    design, index = model._design, model._design.index
    order = index.order(model._sampled)
    everyone = len(order) == index.shape[1] and not index.offsets.any()
    return {
        "model": type(model).__name__,
        "title": model._title,
        "formula": model.formula,
        "time_effects": model._source.time_effects,
        "options": dict(model._options),
        "fit_options": fit_options,
        "recipe": {
            "formula": str(replace(design.spec, instruments=())),
            "response_columns": sorted({c for term in design.spec.responses for c in term.columns}),
            "entity": list(index.entities.names),
            "time": index.time,
            "calendar": dict(vars(index.calendar)),
            "memory": design.memory,
            "presample": model._source.presample,
            "edition": design.spec.edition,
        },
        "responses": [_facts(column, set()) for column in design.responses],
        "columns": [_facts(column, model._given) for column in design.columns],
        "dropped": list(design.dropped),
        "names": model._param_names,
        "params": estimate.params,
        "cov": inference.covariance(estimate),
        "cov_type": inference.cov_type,
        "cov_description": inference.describe(estimate),
        "small_factor": inference.factor(estimate),
        "use_t": inference.use_t or estimate.small,
        "nobs": int(estimate.nobs),
        "n_entities": int(design.sampled.sum()),
        "n_clusters": inference.n_clusters,
        "clustered_by": inference.by,
        "converged": bool(estimate.converged),
        "notes": list(design.notes),
        "entities": index.entities if everyone else index.entities[order],
        "influence": estimate.influence if everyone else estimate.influence[order],
        "clusters": None if inference.clusters is None else inference.clusters[order],
    }
