"""Run the Python code of a formula, such as ``log(x)`` or ``C(g)``, on a panel."""

import ast
import datetime
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._typing import Codes, Mask
from dynpanel.exceptions import DynpanelError, FormulaError, PanelDataError
from dynpanel.findings import report, warning
from dynpanel.formula import patsy_bridge
from dynpanel.formula.terms import Code, Node, Shift, Variable, children
from dynpanel.panel.panel import Panel
from dynpanel.panel.read.values import Values, categories, comparable, convert, plain


def run_code(
    node: Code, inputs: Sequence[Values], cells: Mask, scope: Mapping[str, Any], learnt: dict
) -> tuple[list[Values], Any]:
    """Return the code's columns, with a value for each of the cells, and any contrast of C().

    ``learnt`` keeps what the code learns from its first data.
    """
    first = inputs[0]
    is_plain_c = node.is_categorising and len(node.parts) == 4 and "C" not in scope
    if is_plain_c and first.levels is None and not first.boolean:  # as for the time effects
        numbers = np.broadcast_to(first.array, cells.shape)[cells]
        levels = np.unique(numbers)
        return [Values(levels.searchsorted(numbers), tuple(map(plain, levels.tolist())))], None
    rowwise = _is_rowwise(node, scope)
    problems = (values.problem for values in inputs if values.problem and not _holds_dates(values))
    problem = next(problems, "")
    if problem and rowwise and not _reads_text(node):
        raise PanelDataError(problem)
    data = [_argument(values, cells, node, f"_{i}") for i, values in enumerate(inputs)]
    try:
        columns, contrast = _run(node, data, scope, learnt)
        if not rowwise:
            _check_rows(node, data, columns, scope, learnt)
    except DynpanelError:
        raise
    except Exception as error:
        if problem:
            raise PanelDataError(problem) from None
        reason = patsy_bridge.reason(error)
        if not {"&", "|", "and", "or", "not"}.isdisjoint(node.parts):
            reason += " Join conditions with & or |, each in brackets: I((a > 1) & (b == 2))."
        elif reason.startswith("AttributeError") and not isinstance(node.parts[0], str):
            reason += f" If that is the name of a column, write Q({str(node)!r})."
        raise FormulaError(f"Cannot evaluate {node}. {reason}") from error
    return columns, contrast


def _argument(values: Values, cells: Mask, node: Code, name: str) -> pd.Series:
    """Return what code gets to see. Numbers are floats, which cannot overflow unnoticed."""
    series = values.holding(np.broadcast_to(values.array, cells.shape)[cells]).series()
    if _holds_dates(values) and not node.is_categorising:
        return _as_dates(series, node)
    if values.levels is not None:
        if node.is_categorising or (values.ordered and "cat" in node.parts):
            return series
        return comparable(series) if values.ordered else pd.Series(np.asarray(series))
    logical = (node.is_categorising and values.boolean) or name in _logical_operands(node.source)
    return series.astype(bool) if logical and series.isin([0, 1]).all() else series


@lru_cache(maxsize=256)
def _logical_operands(source: str) -> set[str]:
    """Return the names that stand next to ``&``, ``|`` or ``~``, which floats do not have."""
    operands: list[ast.expr] = []
    for node in ast.walk(ast.parse(source, mode="eval")):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            operands += [node.left, node.right]
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            operands.append(node.operand)
    return {operand.id for operand in operands if isinstance(operand, ast.Name)}


def _run(
    node: Code, data: Sequence[pd.Series], scope: Mapping[str, Any], learnt: dict
) -> tuple[list[Values], Any]:
    with np.errstate(all="ignore"):
        named = {f"_{i}": series for i, series in enumerate(data)}
        result = patsy_bridge.run(node.source, scope, named, learnt)
    categorised = patsy_bridge.unbox(result)
    if categorised:
        result = categorised.data
    if np.ndim(result) not in (1, 2) or len(result) != len(data[0]) or not np.size(result):
        raise FormulaError(f"{node} must give one value, or one row of values, for each row.")
    if isinstance(result, pd.Series | pd.DataFrame) and not result.index.is_monotonic_increasing:
        result = result.sort_index()
    if np.ndim(result) == 1:
        series = [pd.Series(result)]
    else:
        series = [column for _, column in pd.DataFrame(result).items()]
    if len(series) == 1 and categorised:
        values = _with_levels(categories(series[0], str(node)), categorised.levels, node)
        return [values], categorised.contrast
    if len(series) == 1 and pd.api.types.is_bool_dtype(series[0].dtype):
        return [categories(series[0], str(node))], None
    columns = [convert(column, str(node)) for column in series]
    if len(columns) > 1 and (categorised or any(values.levels is not None for values in columns)):
        raise FormulaError(f"{node} gives several columns, so they must all be numbers.")
    return columns, None


def _with_levels(values: Values, levels: Any, node: Code) -> Values:
    """Order the categories as ``C(x, levels=...)`` asks."""
    if levels is None:
        return values
    levels = tuple(plain(level) for level in levels)
    if unknown := [level for level in values.levels or () if level not in levels]:
        raise PanelDataError(f"{node} meets the value {unknown[0]!r}. Add it to the levels.")
    codes = np.array([levels.index(level) for level in values.levels or ()] + [-1])
    return Values(codes[values.array], levels)


def _reads_text(node: Code) -> bool:
    """Say whether the code is meant for text: it has ``C()`` or a quoted word."""
    return "C" in node.parts or bool(_quoted(node))


def _is_rowwise(node: Code, scope: Mapping[str, Any]) -> bool:
    """Say whether the code plainly takes one row at a time: it has only ufuncs and patsy's own."""
    for before, word in zip(("", *node.parts), node.parts, strict=False):
        if not isinstance(word, str) or not word.isidentifier():
            continue
        if before == ".":
            if not isinstance(vars(np).get(word), np.ufunc):
                return False
        elif word in scope:
            if scope[word] is not np and not isinstance(scope[word], Real | str | np.ufunc):
                return False
        elif patsy_bridge.is_builtin(word):
            return False
    return True


def _check_rows(
    node: Code,
    data: Sequence[pd.Series],
    columns: Sequence[Values],
    scope: Mapping[str, Any],
    learnt: dict,
) -> None:
    """Refuse code whose result depends on the order of the rows, which is not the caller's.

    Code such as ``x - x.mean()`` depends on all rows. It means something else on other data,
    and says so there: ``learnt["whole"]`` keeps a fingerprint of its first data, or None for code
    that takes one row at a time.
    """

    def agrees(rows: Codes) -> bool:
        again, _ = _run(node, [s.iloc[rows].reset_index(drop=True) for s in data], scope, learnt)
        pairs = zip(columns, again, strict=True)
        return all(same_values(first.holding(first.array[rows]), second) for first, second in pairs)

    with np.errstate(over="ignore"):
        sums = [float(np.nansum(s)) if s.dtype.kind == "f" else 0.0 for s in data]
    fingerprint = [len(data[0]), *sums]
    if "whole" in learnt:
        if learnt["whole"] and not np.allclose(learnt["whole"], fingerprint, rtol=1e-9, atol=0):
            finding = (
                f"{node} depends on all rows at once, so on these data it is not the variable of "
                "the fit."
            )
            remedy = "Use center() or standardize(), or compute it as a column."
            report([warning("Term differs from the fit's", "data", finding, remedy)])
        return
    shuffled = np.random.default_rng(0).permutation(len(data[0]))
    try:
        rowwise = agrees(shuffled[: len(shuffled) // 2 + 1])
    except Exception:  # it may need more rows than that
        rowwise = False
    if not rowwise and not agrees(shuffled):
        raise FormulaError(
            f"{node} depends on the order of the rows, or on an array that is not a column. Write "
            "lags, leads and differences as L.x, F.x and D.x, or compute it as a column."
        )
    learnt["whole"] = None if rowwise else fingerprint


def same_values(first: Values, second: Values) -> bool:
    """Say whether two variables have the same values, but for rounding."""
    if first.levels is None and second.levels is None:
        size = np.abs(first.array[np.isfinite(first.array)]).max(initial=0)
        return np.allclose(first.array, second.array, rtol=0, atol=1e-7 * size, equal_nan=True)
    if first.levels is None or second.levels is None:
        return False
    position = {level: code for code, level in enumerate(first.levels)}
    codes = np.array([position.get(level, -2) for level in second.levels] + [-1])
    return np.array_equal(first.array, codes[second.array])


# ----- A condition sees dates and long codes as ``subset`` sees them

_DATES = (datetime.date, np.datetime64, pd.Period)
_DATE_MAKERS = {"date", "Timestamp", "to_datetime", "datetime64", "datetime", "Period"}
_MATCHING = {"==", "!=", "isin"}


def _quoted(node: Code) -> list[str]:
    """Return the texts that stand in quotes in the code."""
    return [ast.literal_eval(p) for p in node.parts if isinstance(p, str) and p[-1] in "'\""]


def _holds_dates(values: Values) -> bool:
    """Say whether a variable's levels are dates."""
    if not values.levels:
        return False
    return isinstance(values.levels[0], _DATES)


def _as_dates(series: pd.Series, node: Code) -> pd.Series:
    """Return a categorical of dates in a type that the code can compare with text."""
    dates = series.cat.categories
    if dates.dtype == object and (_quoted(node) or "dt" in node.parts):
        dates = pd.to_datetime(dates)
    return pd.Series(dates.array.take(series.cat.codes.to_numpy(), allow_fill=True))


def own_times(node: Code, panel: Panel, scope: Mapping[str, Any]) -> Values | None:
    """Return the time as the data write it, if the code sets it against a date.

    Otherwise code sees a year as a number, and any other period as its label.
    """
    index = panel.index
    numbers = index.times.dtype.kind in "iuf" and not index.merged
    if numbers or node.is_categorising or index.calendar.unit == "category":
        return None
    if not _names_a_date(node, panel, scope):
        return None
    if index.merged:
        raise PanelDataError(
            f"{node} needs each row's own date, but different dates of {index.time!r} share a "
            "period. Copy them to another column, and use that in the condition."
        )
    times = categories(pd.Series(np.asarray(index.times)), index.time)
    codes = np.full(index.period.max() + len(index.calendar.ordinals), -1)
    codes[index.times.index] = times.array
    return times.holding(codes[index.period])


def _names_a_date(node: Code, panel: Panel, scope: Mapping[str, Any]) -> bool:
    """Say whether code has a whole date beside the time, or asks the time for a part of one."""
    columns = [panel.variables[name] for c in children(node) if (name := plain_column(c))]
    levels = {level for values in columns for level in values.levels or ()}
    if any(_is_a_time(text) and text not in levels for text in _quoted(node)):
        return True
    for part, following in zip(node.parts, (*node.parts[1:], ""), strict=True):
        name = None if isinstance(part, str) else plain_column(part)
        if name == panel.index.time:
            dated = following == "." and "dt" in node.parts
        elif name:
            dated = following != "." and _holds_dates(panel.variables[name])
        else:
            value = scope.get(str(part))
            dated = following != "." and (part in _DATE_MAKERS or _is_dated(value, levels))
        if dated:
            return True
    return False


def _is_a_time(text: Any) -> bool:
    return sum(map(str.isdigit, text)) >= 4


def _is_dated(value: Any, levels: set[Any]) -> bool:
    """Say whether an object of the caller's is a date, or several, perhaps as text."""
    if isinstance(value, list | tuple | pd.Index) and len(value):
        value = value[0]
    if isinstance(value, str):
        return _is_a_time(value) and value not in levels
    return isinstance(value, _DATES)


def plain_column(node: Node) -> str | None:
    """Return the name of a column, if the node is that column or a lag or lead of it."""
    if isinstance(node, Shift) and not node.diff:
        node = node.child
    return node.name if isinstance(node, Variable) else None


def read_column(column: pd.Series, name: str, factors: Iterable[Node]) -> Values:
    """Read a column for these factors. Integers that no float holds stay exact as codes."""
    values = convert(column, name)
    if values.levels is None:
        if column.dtype.kind == "f" or not (np.abs(values.array) >= 2**53).any():
            return values
    elif not all(isinstance(level, int) for level in values.levels):
        return values
    exact = categories(column, name)
    if all(float(level) == level for level in exact.levels or ()):
        return values
    uses = {as_code for factor in factors for as_code in _uses(factor, name, False)}
    if uses == {True, False}:
        raise PanelDataError(
            f"{name} has more digits than a float holds, and the formula uses it both as a code "
            "and as a number. Copy it to another column for one of the two."
        )
    return exact if True in uses else values


def _uses(node: Node, name: str, as_code: bool) -> Iterable[bool]:
    """Yield, for each place where a column is read, whether it only names or matches there."""
    if plain_column(node) == name:
        yield as_code
        return
    matching = isinstance(node, Code) and (node.is_categorising or _MATCHING & set(node.parts))
    for child in children(node):
        yield from _uses(child, name, bool(matching))
