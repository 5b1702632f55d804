"""Regressors through which the effect of a time-invariant regressor changes over time."""

import numpy as np

from dynpanel._typing import Array, Mask
from dynpanel.formula.spec import Role
from dynpanel.formula.terms import Term
from dynpanel.panel.index import PanelIndex
from dynpanel.panel.panel import Panel
from dynpanel.panel.remote import Joined, total
from dynpanel.panel.source import Source


def changing_effects(source: Source) -> set[Term]:
    """Return the terms made of time-invariant regressors and functions of time, as f:post is."""
    panel = source.panel
    moving = {*panel.varying, panel.index.time}
    invariant = {name for regressor in source.spec.invariant for name in regressor.term.columns}
    terms = set()
    for regressor in source.spec.having(Role.EXOGENOUS):
        fixed = regressor.term.columns - moving
        others = regressor.term.columns & moving
        if fixed & invariant and all(_is_function_of_time(panel, name) for name in others):
            terms.add(regressor.term)
    return terms


def _is_function_of_time(panel: Panel, name: str) -> bool:
    """Say whether all entities have the same value of a column in each period."""
    if name == panel.index.time:
        return True
    values = panel.variables[name]
    least, most = total(
        _range_by_period, panel.selected & ~values.missing, values.array, panel.index
    )
    return not np.any(least.value < most.value)


def _range_by_period(recorded: Mask, values: Array, index: PanelIndex) -> tuple[Joined, Joined]:
    by_period = index.to_calendar(np.where(recorded, values, np.nan))
    least = np.fmin.reduce(by_period, axis=1)
    most = np.fmax.reduce(by_period, axis=1)
    return Joined(np.fmin, least), Joined(np.fmax, most)
