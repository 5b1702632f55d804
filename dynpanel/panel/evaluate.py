"""Compute the factors of a formula on a panel."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel._typing import Array, Mask
from dynpanel.exceptions import DynpanelError, FormulaError, PanelDataError, warn
from dynpanel.formula import patsy_bridge
from dynpanel.formula.nodes import Across, Code, Node, Product, Shift, Variable, children, walk
from dynpanel.panel.data import Panel
from dynpanel.panel.transforms import differenced, entity_means, lagged
from dynpanel.panel.values import Values, categories, convert, plain

# Code that uses one of these deals with missing values itself, so it gets to see them.
_SEES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "isfinite"}


@dataclass(frozen=True)
class Factor:
    """A factor's value: numeric columns, or one categorical variable."""

    columns: tuple[Values, ...]
    suffixes: tuple[str, ...] = ("",)
    contrast: Any = None
    # Differences and means of a categorical variable, to be taken once it is coded as numbers.
    pending: tuple[Shift | Across, ...] = ()

    @property
    def levels(self) -> tuple[Any, ...] | None:
        """The levels, if it is categorical."""
        return self.columns[0].levels


class Evaluator:
    """Evaluates factors, each once. Arrays may have length 1 on an axis where they do not vary.

    ``memory`` keeps, by factor, what was learnt from the data. Given the memory of an earlier
    fit, the same factors mean the same on new data.
    """

    def __init__(self, panel: Panel, scope: dict[str, Any], memory: dict[str, Any]) -> None:
        self.panel, self.scope, self.memory = panel, scope, memory
        self.sample = panel.selected  # the rows that mean() averages over
        self._given = set(memory)
        self._cache: dict[Node, Factor] = {}

    def set_sample(self, sample: Mask) -> bool:
        """Move to another sample. Returns whether that changes any value."""
        stale = [node for node in self._cache if any(isinstance(n, Across) for n in walk(node))]
        self.sample = sample
        for node in stale:
            del self._cache[node]
            if str(node) not in self._given:
                self.memory.pop(str(node), None)
        return bool(stale)

    def __call__(self, node: Node) -> Factor:
        """Return the value of a factor that stands in a term."""
        factor = self._value(node)
        if problem := factor.columns[0].problem:
            raise PanelDataError(problem)
        return factor

    def missing(self, node: Node) -> Mask:
        """Return where a factor is missing."""
        factor = self(node)
        masks = [values.missing for values in factor.columns]
        if factor.pending:
            masks = [np.isnan(self.finish(factor, np.where(masks[0], np.nan, 0)))]
        return reduce(np.logical_or, masks)

    def finish(self, factor: Factor, coded: Array) -> Array:
        """Apply the pending operators of a categorical factor to one of its coded columns."""
        for node in factor.pending:
            coded = self._operate(node, coded)
        return coded

    def _value(self, node: Node) -> Factor:
        if node not in self._cache:
            self._cache[node] = self._compute(node)
        return self._cache[node]

    def _compute(self, node: Node) -> Factor:
        if isinstance(node, Variable):
            values = self.panel.variables[node.name]
            return Factor((self._finite(values, node),))
        if isinstance(node, Code):
            return self._run(node)
        if isinstance(node, Product):
            arrays = [self._number(factor, node) for factor in node.factors]
            return Factor((Values(reduce(np.multiply, arrays)),))
        if isinstance(node, Across) and node.function == "periods":
            return self._periods(node)
        child = self._value(node.child)
        if child.levels is None:
            columns = tuple(Values(self._operate(node, v.array)) for v in child.columns)
            if isinstance(node, Shift) and not node.diff:
                columns = tuple(replace(v, boolean=child.columns[0].boolean) for v in columns)
            return replace(child, columns=columns)
        if isinstance(node, Shift) and not node.diff and not child.pending:
            codes = child.columns[0]
            return replace(
                child, columns=(codes.holding(lagged(self._tall(codes.array), node.lag, -1)),)
            )
        return replace(child, pending=(*child.pending, node))

    def _tall(self, array: Array) -> Array:
        return np.broadcast_to(array, (self.panel.index.shape[0], array.shape[1]))

    def _operate(self, node: Shift | Across, array: Array) -> Array:
        array = self._tall(array)
        if isinstance(node, Shift):
            for _ in range(node.diff):
                array = differenced(array)
            return lagged(array, node.lag)
        means = entity_means(array, self.sample & ~np.isnan(array))
        return means if node.function == "mean" else array - means

    def _number(self, node: Node, user: Node) -> Array:
        factor = self(node)
        if factor.levels is not None or len(factor.columns) > 1:
            raise FormulaError(
                f"In {user}, {node} must be one numeric column. Compute it in the data."
            )
        return factor.columns[0].array

    def _periods(self, node: Across) -> Factor:
        """Return a variable's value in each period of the sample, and in the one before it."""
        index, sampled = self.panel.index, self.sample.any(axis=0)
        array = np.broadcast_to(self._number(node.child, node), index.shape)
        rows = np.flatnonzero(self.sample.any(axis=1))
        known = self.memory.get(str(node), {}).get("periods")
        labels = {str(index.calendar.label(t)): t for t in range(index.shape[0])}
        complete = ~np.isnan(array[:, sampled]).any(axis=1)
        if known is None and not complete[rows].all() and self.sample is not self.panel.selected:
            lacking = np.isnan(array) & sampled & self.sample.any(axis=1, keepdims=True)
            raise PanelDataError(
                f"{node} needs every period for every entity, but {node.child} is missing for "
                f"{index.describe(lacking)}. Use a balanced panel, or means (cre='mundlak')."
            )
        if known is None:
            first = max(rows[0] - 1, 0) if rows.size else 0
            known = [
                label for label, t in labels.items() if complete[t] and (t == first or t in rows)
            ]
            self.memory[str(node)] = {"periods": known}
        elif absent := [label for label in known if label not in labels]:
            raise PanelDataError(f"{node} needs data for {listing(absent)}.")
        columns = tuple(Values(array[labels[label]][None]) for label in known)
        return Factor(
            columns or (Values(np.zeros((1, 1))),), tuple(f"[{label}]" for label in known)
        )

    def _run(self, node: Code) -> Factor:
        """Run Python code on the cells where all that it reads is present.

        Otherwise a missing value would compare as False, or spoil a mean that the code takes.
        """
        inputs = [self._input(child, node) for child in children(node)]
        if not inputs:
            raise FormulaError(f"{node} reads no column of the data, so it cannot be a term.")
        # Rows do not matter to C(), so a variable that is shared by all entities stays small.
        if _is_categorising(node):
            cells = np.ones(np.broadcast_shapes(*(values.array.shape for values in inputs)), bool)
        else:
            cells = self.panel.index.present
        sees_missing = not _SEES_MISSING.isdisjoint(node.parts)
        for values in () if sees_missing else inputs:
            cells = cells & ~values.missing
        if not cells.any():
            return Factor((Values(np.full((1, 1), np.nan)),))
        data = {f"_{i}": _argument(values, cells, node) for i, values in enumerate(inputs)}
        memory = self.memory.setdefault(str(node), {})
        try:
            with np.errstate(all="ignore"):
                result = patsy_bridge.run(node.source, self.scope, data, memory)
            return self._read_result(result, cells, node, sees_missing)
        except DynpanelError:
            raise
        except Exception as error:
            if problem := next((values.problem for values in inputs if values.problem), ""):
                raise PanelDataError(problem) from None
            raise FormulaError(f"Cannot evaluate {node}. {patsy_bridge.reason(error)}") from error

    def _input(self, child: Node, node: Code) -> Values:
        factor = self._value(child)
        return (
            factor.columns[0]
            if len(factor.columns) == 1 and not factor.pending
            else Values(self._number(child, node))
        )

    def _read_result(self, result: Any, cells: Mask, node: Code, sees_missing: bool) -> Factor:
        result, contrast, levels = (box := patsy_bridge.unbox(result)) or (result, None, None)
        if np.ndim(result) not in (1, 2) or len(result) != cells.sum():
            raise FormulaError(f"{node} must give one value, or one row of values, for each row.")
        if (
            isinstance(result, pd.Series | pd.DataFrame)
            and not result.index.is_monotonic_increasing
        ):
            result = result.sort_index()
        table = pd.DataFrame(result)
        columns = []
        for _, series in table.items():
            if box or pd.api.types.is_bool_dtype(series.dtype):
                values = _with_levels(categories(series, str(node)), levels, node)
            else:
                values = convert(series, str(node))
            grid = np.full(cells.shape, values.fill, values.array.dtype)
            grid[cells] = values.array
            columns.append(self._finite(values.holding(grid), node))
        undefined = columns[0].missing & cells & self.panel.selected
        if undefined.any() and not sees_missing:
            warn(
                f"{node} is undefined in {undefined.sum():,} rows, such as "
                f"{self.panel.index.describe(undefined)}. They count as missing."
            )
        suffixes = ("",) if len(columns) == 1 else tuple(f"[{i}]" for i in range(len(columns)))
        return Factor(tuple(columns), suffixes, contrast)

    def _finite(self, values: Values, node: Node) -> Values:
        """Refuse infinity in any row of a selected entity, since lags reach beyond the subset."""
        if values.levels is not None or not (infinite := np.isinf(values.array)).any():
            return values
        if (infinite := infinite & self.panel.selected.any(axis=0)).any():
            raise PanelDataError(
                f"{node} is infinite for {self.panel.index.describe(infinite)} (rows in all: "
                f"{infinite.sum():,}), as from log(0) or a division by zero. Transform it in "
                "another way, or set those values to NaN."
            )
        return values.holding(np.where(np.isinf(values.array), np.nan, values.array))


def _is_categorising(node: Code) -> bool:
    """Say whether the code is ``C()`` of one variable, with or without options."""
    return node.parts[:2] == ("C", "(") and node.parts[3:4] in ((",",), (")",))


def _argument(values: Values, cells: Mask, node: Code) -> pd.Series:
    """Return what code gets to see. Numbers are floats, which cannot overflow unnoticed."""
    series = values.holding(np.broadcast_to(values.array, cells.shape)[cells]).series()
    direct = _is_categorising(node)
    if values.levels is not None:
        return series if direct or values.ordered else pd.Series(np.asarray(series))
    logical = not {"&", "|", "~"}.isdisjoint(node.parts) and "+" not in node.parts
    if ((direct and values.boolean) or logical) and series.isin([0, 1]).all():
        return series.astype(bool)
    return series


def _with_levels(values: Values, levels: Any, node: Code) -> Values:
    """Order the categories as ``C(x, levels=...)`` asks."""
    if levels is None:
        return values
    levels = tuple(plain(level) for level in levels)
    if unknown := [level for level in values.levels or () if level not in levels]:
        raise PanelDataError(f"{node} meets the value {unknown[0]!r}. Add it to the levels.")
    codes = np.array([levels.index(level) for level in values.levels or ()] + [-1])
    return Values(codes[values.array], levels)
