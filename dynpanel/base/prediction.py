"""Compute a fitted model's regressors on other data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynpanel._typing import Array, Mask
from dynpanel.base.state import State
from dynpanel.exceptions import PanelDataError
from dynpanel.formula.spec import Role
from dynpanel.panel import coding, frame
from dynpanel.panel.build import find_sample, term_columns
from dynpanel.panel.calendar import Calendar
from dynpanel.panel.evaluate import Evaluator
from dynpanel.panel.source import Source, read_source


@dataclass(frozen=True)
class Regressors:
    """The regressors of a fit on new data, each broadcastable to periods by entities."""

    source: Source
    values: list[Array]  # in the order of the fit's columns; NaN where missing
    complete: Mask  # the cells in which none is missing

    def combine(self, coefficients: Array) -> Array:
        """Return responses by periods by entities, given responses by regressors."""
        total = np.zeros((len(coefficients), *self.complete.shape))
        for weights, values in zip(coefficients.T, self.values, strict=True):
            total += weights[:, None, None] * values
        return np.where(self.complete, total, np.nan)


def regressors_on(
    state: State, data: Any, scope: Mapping[str, Any], strict: bool = True
) -> Regressors:
    """Rebuild the regressors from new data, with the fit's time step, levels and transforms.

    A level or period that the fit has not seen is an error if ``strict``. Otherwise its columns
    are NaN. The response is needed only where a regressor reads it.
    """
    recipe = state["recipe"]
    table = frame.as_frame(data)
    have = {*table.columns, *frame.index_names(table)}
    read = {column["variable"] for column in state["columns"] if column["from_response"]}
    absent = [name for name in recipe["response_columns"] if name not in have and not read]
    source = read_source(
        recipe["formula"],
        table.assign(**dict.fromkeys(absent, np.nan)),
        None,
        recipe["entity"],
        recipe["time"],
        False,
        Calendar(**recipe["calendar"]),
        scope,
    )
    evaluator = Evaluator(source.panel, source.scope, dict(recipe["memory"]))
    regressors = source.spec.regressors
    terms = [regressor.term for regressor in regressors]
    _, stages = find_sample(evaluator, terms, None)
    present = source.panel.index.present.copy()
    for reason, mask in stages:
        present &= mask if reason.endswith("is missing") else True
    _average_as_in_the_fit(evaluator, source, present)
    for regressor in regressors if strict else ():
        for node, new in coding.unseen(evaluator, regressor.term):
            if (new := new & present).any():
                what = "period" if regressor.role is Role.TIME else "level"
                raise PanelDataError(
                    f"{node} has a {what} with no estimate, at {source.panel.index.describe(new)}. "
                    "Leave such rows out; for later periods, use forecast()."
                )
    columns = {c.name: c.values for r in regressors for c in term_columns(evaluator, r)}
    columns["Intercept"] = columns.get("Intercept", np.ones((1, 1)))
    return Regressors(source, [columns[column["name"]] for column in state["columns"]], present)


def _average_as_in_the_fit(evaluator: Evaluator, source: Source, complete: Mask) -> None:
    """Let mean() run over the rows that have the response too, for an entity that has any."""
    observed = complete.copy()
    for response in source.spec.responses:
        observed &= ~evaluator.missing(response.node)
    evaluator.set_sample(np.where(observed.any(axis=0), observed, complete))
