"""Read a formula without data."""

from dynpanel.formula.parser import parse
from dynpanel.formula.roles import resolve

COLUMNS = frozenset([*"yxwzabfgnLDFC", "emp", "year", "exp", "odd name", "c|d"])


def read(formula, time_effects=False):
    return resolve(parse(formula, COLUMNS), "year", time_effects)
