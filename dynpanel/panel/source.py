"""A Source: a formula together with the panel it reads. Every model starts from one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._options import flag
from dynpanel._typing import Codes
from dynpanel.exceptions import FormulaError, PanelDataError
from dynpanel.formula.names import look_up
from dynpanel.formula.parser import Parsed, parse
from dynpanel.formula.roles import resolve
from dynpanel.formula.spec import Spec
from dynpanel.formula.terms import Code, leaves, walk
from dynpanel.formula.tokens import candidate_names
from dynpanel.panel import table as tables
from dynpanel.panel.calendar import Calendar
from dynpanel.panel.conditions import read_column
from dynpanel.panel.panel import Panel, Placement, load_panel
from dynpanel.panel.precision import restore_variables
from dynpanel.panel.values import Values, categories


@dataclass(frozen=True)
class Source:
    """What `from_formula` reads before an estimator has any say."""

    formula: str
    time_effects: bool
    spec: Spec
    panel: Panel
    scope: dict[str, Any]  # the caller's functions and constants that the formula uses
    # The table and the place of its rows, for columns that the formula does not read.
    frame: pd.DataFrame | None = None
    placement: Placement | None = None
    memory: dict[str, Any] = field(default_factory=dict)  # levels and contrasts to keep to
    presample: bool = False  # a row outside the subset may be the earlier row of a difference

    def take(self, entities: Codes, labels: Codes | None = None) -> Source:
        """Return the source of these entities, given in rising order, as for a bootstrap draw."""
        return replace(self, panel=self.panel.take(entities, labels), frame=None, placement=None)

    def groups(self, groups: Any) -> Values:
        """Return the grid of a grouping: a column's name, or a value for each row."""
        if isinstance(groups, Values):
            return groups
        name = groups if isinstance(groups, str) else "groups"
        if self.frame is None or self.placement is None:
            raise PanelDataError(f"This model has no table in which to look up {name!r}.")
        if isinstance(groups, str):
            series = tables.column(self.frame, groups)
        else:
            series = tables.aligned(groups, self.frame, name)
        found = categories(series, name)
        return found.holding(self.placement.scatter(found.array, -1))


def read_source(
    formula: str,
    data: Any,
    subset: Any,
    entity: Any,
    time: Any,
    time_effects: bool,
    time_step: Any,
    scope: Mapping[str, Any],
    presample: bool = False,
) -> Source:
    """Parse the formula against the data, and lay out the columns that it reads."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string, not {type(formula).__name__}.")
    frame = tables.as_frame(data).copy(deep=False)
    entity, time = tables.key_names(frame, entity, time)
    keys = [tables.column(frame, name) for name in (*entity, time)]
    parsed, outside = _parse(formula, frame, time, scope)
    used = (
        look_up(parsed, scope, [*frame.columns, *tables.index_names(frame)]) if parsed.free else {}
    )
    spec = resolve(parsed, time, flag("time_effects", time_effects))
    columns = {
        name: tables.aligned(scope[name], frame, name)
        if name in outside
        else tables.column(frame, name)
        for name in sorted({name for term in spec.terms for name in term.columns} - {time})
    }
    mask = tables.subset_mask(frame, subset, scope)
    factors = [factor for term in spec.terms for factor in term.factors]
    rows = {name: read_column(column, name, factors) for name, column in columns.items()}
    panel, placement = load_panel(keys, rows, time_step, mask, _never_filled(spec))
    if not isinstance(time_step, Calendar):  # the data of an earlier fit stay as they were
        restore_variables(panel, spec)
    presample = flag("presample", presample)
    return Source(formula, bool(time_effects), spec, panel, used, frame, placement, {}, presample)


def _never_filled(spec: Spec) -> set[str]:
    """Return the columns whose missing values must stay missing, even if they look invariant.

    They are the responses', and those that part 1 asks about, as ``treated.fillna(0)`` does.
    """
    nodes = (node for regressor in spec.varying for node in walk(regressor.term.node))
    asking = [node for node in nodes if isinstance(node, Code) and node.sees_missing]
    return {
        name for node in (*asking, *(y.node for y in spec.responses)) for name, _ in leaves(node)
    }


def _parse(
    formula: str, frame: pd.DataFrame, time: str, scope: Mapping[str, Any]
) -> tuple[Parsed, set[str]]:
    """Parse, taking as columns those of the data and then the scope's arrays of their length."""
    names = candidate_names(formula)
    inside = {name for name in names if name in frame.columns} | {*tables.index_names(frame), time}
    outside = {
        name
        for name in names - inside
        if name in scope
        and isinstance(scope[name], np.ndarray | pd.Series | pd.Categorical)
        and scope[name].shape == (len(frame),)
    }
    return parse(formula, frozenset(inside | outside)), outside
