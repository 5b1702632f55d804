"""Regressors through which the effect of a time-invariant regressor changes over time."""

import numpy as np

from dynpanel.formula.spec import Role
from dynpanel.formula.terms import Term
from dynpanel.panel.panel import Panel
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
    recorded = panel.selected & ~values.missing
    periods = np.broadcast_to(panel.index.period, recorded.shape)[recorded]
    one_of_each_period = np.zeros(periods.max() + 1)
    one_of_each_period[periods] = values.array[recorded]
    return bool(np.all(one_of_each_period[periods] == values.array[recorded]))
