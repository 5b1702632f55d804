"""Compute the factors of a formula on a panel."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from dynpanel._options import listing
from dynpanel._typing import Array, Mask
from dynpanel.exceptions import FormulaError, PanelDataError
from dynpanel.findings import report, warning
from dynpanel.formula.terms import Across, Code, Node, Product, Shift, Variable, children, walk
from dynpanel.panel.design.user_code import own_times, plain_column, run_code
from dynpanel.panel.panel import Panel
from dynpanel.panel.read.values import Values
from dynpanel.panel.transforms import differenced, entity_means, lagged

MAX_COLUMNS = 2000
MAX_VALUES = 2_000_000_000  # in all the columns of a design together
_BALANCE = "Use a balanced panel, or means (cre='mundlak')."
Named = list[tuple[str, Array]]  # columns of numbers, each with the suffix of its name


@dataclass(frozen=True)
class FactorValue:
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

    @property
    def named_arrays(self) -> Named:
        """Its numeric columns, each with the suffix of its name."""
        return list(zip(self.suffixes, (values.array for values in self.columns), strict=False))


class Evaluator:
    """Evaluates factors, each once. Arrays may have length 1 on an axis where they do not vary.

    ``learnt`` keeps, by factor, what was learnt from the data. Given that of an earlier
    fit, the same factors mean the same on new data. ``periods()`` covers the sample's periods, and
    ``reach`` more before and after them.
    """

    def __init__(
        self,
        panel: Panel,
        scope: dict[str, Any],
        learnt: dict[str, Any],
        reach: tuple[int, int] = (1, 0),
    ) -> None:
        self.panel = panel
        self.scope = scope
        self.learnt = learnt
        self.reach = reach
        self.sample = panel.selected  # the rows that mean() averages over
        self.on_undefined: Callable[[Node, int, str], None] = warn_of_undefined
        self._remembered = set(learnt)
        self._cache: dict[Node, FactorValue] = {}
        self._varying = learnt.setdefault("varying columns", list(panel.varying))

    def set_sample(self, sample: Mask) -> bool:
        """Move to another sample. Returns whether that changes any value."""
        stale = [node for node in self._cache if any(isinstance(n, Across) for n in walk(node))]
        self.sample = sample
        for node in stale:
            del self._cache[node]
            if str(node) not in self._remembered:
                self.learnt.pop(str(node), None)
        return bool(stale)

    def __call__(self, node: Node) -> FactorValue:
        """Return the value of a factor that stands in a term."""
        factor = self.value(node)
        if problem := factor.columns[0].problem:
            raise PanelDataError(problem)
        return factor

    def numeric(self, node: Node) -> Array | None:
        """Return a factor's values, or None unless it is one column of numbers."""
        factor = self.value(node)
        if factor.levels is not None or len(factor.columns) > 1:
            return None
        return factor.columns[0].array

    def missing(self, node: Node) -> Mask:
        """Return where a factor is missing."""
        factor = self(node)
        masks = [values.missing for values in factor.columns]
        if factor.pending:
            masks = [np.isnan(self.finish(factor, np.where(masks[0], np.nan, 0)))]
        return reduce(np.logical_or, masks)

    def finish(self, factor: FactorValue, coded: Array) -> Array:
        """Apply the pending operators of a categorical factor to one of its coded columns."""
        for node in factor.pending:
            coded = self._operate(node, coded)
        return coded

    def value(self, node: Node) -> FactorValue:
        """Return the value of a factor, or of a part of one."""
        factor = self._cache.get(node)
        if factor is None:
            factor = self._compute(node)
            self._cache[node] = factor
        return factor

    def _compute(self, node: Node) -> FactorValue:
        if isinstance(node, Variable):
            return FactorValue((self._finite(self._column(node.name), node),))
        if isinstance(node, Code):
            return self._run(node)
        if isinstance(node, Product):
            return _factor(self._product(node))
        if isinstance(node, Across) and node.function == "periods":
            return _factor(self._periods(node))
        child = self.value(node.child)
        if child.levels is None:
            columns = tuple(Values(self._operate(node, v.array)) for v in child.columns)
            if isinstance(node, Shift) and not node.diff:
                columns = tuple(replace(v, boolean=child.columns[0].boolean) for v in columns)
            return replace(child, columns=columns)
        if isinstance(node, Shift) and not node.diff and not child.pending:
            codes = child.columns[0]
            return replace(child, columns=(codes.holding(self._lag(codes.array, node.lag, -1)),))
        return replace(child, pending=(*child.pending, node))

    def _column(self, name: str) -> Values:
        """Return a column. One that varied in the fit is not filled in, however it looks here."""
        values = self.panel.variables[name]
        if name in self.panel.filled and name in self._varying:
            return values.holding(np.where(self.panel.filled[name], values.fill, values.array))
        return values

    def _tall(self, array: Array) -> Array:
        height = self.panel.index.shape[0]
        return array if len(array) == height else np.broadcast_to(array, (height, array.shape[1]))

    def _lag(self, array: Array, lag: int, fill: float = np.nan) -> Array:
        if abs(lag) >= self.panel.index.shape[0]:
            return np.full((1, 1), fill)
        return lagged(self._tall(array), lag, fill)

    def _operate(self, node: Shift | Across, array: Array) -> Array:
        array = self._tall(array)
        if isinstance(node, Shift):
            for _ in range(node.diff):
                array = differenced(array)
            return self._lag(array, node.lag)
        means = entity_means(array, self.sample & ~np.isnan(array))
        return means if node.function == "mean" else array - means

    def _selected_rows(self) -> Mask:
        """Return every row of the entities in the subset, since lags reach beyond it."""
        present = self.panel.index.present
        selected = self.panel.selected
        return present if selected is present else present & selected.any(axis=0)

    def _levels(self, node: Node, user: Node) -> list[Any] | None:
        """Return the levels of a categorical factor, which are remembered under ``user``."""
        factor = self(node)
        learnt = self.learnt.setdefault(str(user), {})
        if factor.levels is not None and str(node) not in learnt:
            codes = np.broadcast_to(factor.columns[0].array, self.sample.shape)
            seen = np.unique(codes[self._selected_rows()])
            learnt[str(node)] = [factor.levels[code] for code in seen if code >= 0]
        return learnt.get(str(node))

    def _width(self, node: Node, user: Node) -> int:
        """Return the number of columns that `_numbers` would make."""
        if isinstance(node, Product):
            return math.prod(self._width(factor, node) for factor in node.factors)
        return len(self._levels(node, user) or self(node).columns)

    def _numbers(self, node: Node, user: Node) -> Named:
        """Return a factor as numbers: if it is categorical, a dummy for every level."""
        factor = self(node)
        levels = self._levels(node, user)
        if levels is None:
            return factor.named_arrays
        codes = factor.columns[0].array
        present = factor.levels or ()
        position = {level: i for i, level in enumerate(levels)}
        places = np.array([position.get(level, np.nan) for level in present] + [np.nan])
        place_of_cell = places[codes] if present else np.full((1, 1), np.nan)
        missing = np.isnan(place_of_cell)
        return [
            (f"[{level}]", self.finish(factor, np.where(missing, np.nan, place_of_cell == place)))
            for place, level in enumerate(levels)
        ]

    def _product(self, node: Product) -> Named:
        """Multiply out an interaction that stands under a difference or a mean."""
        width = self._width(node, node)
        check_size(width, width * self.sample.size, node)
        products: Named = [("", np.ones((1, 1)))]
        for factor in node.factors:
            columns = self._numbers(factor, node)
            products = [
                (left_suffix + right_suffix, left * right)
                for right_suffix, right in columns
                for left_suffix, left in products
            ]
        return products

    def _periods(self, node: Across) -> Named:
        """Return a variable's value in each period that the sample's equations read."""
        index = self.panel.index
        child = node.child
        factors = child.factors if isinstance(child, Product) else [child]
        labels = {str(index.calendar.label(t)): t for t in range(len(index.calendar.ordinals))}
        learnt = self.learnt.setdefault(str(node), {})
        if "periods" not in learnt:
            rows = self._complete_periods(node, reduce(np.logical_or, map(self.missing, factors)))
            learnt["periods"] = [label for label, t in labels.items() if t in rows]
        known = learnt["periods"]
        if absent := [label for label in known if label not in labels]:
            raise PanelDataError(f"{node} needs data for {listing(absent)}.")
        width = self._width(child, node)
        has_base = width > 1 and not isinstance(child, Product) and self(child).levels is not None
        check_size((width - has_base) * max(len(known), 1), width * self.sample.size, node)
        columns = self._numbers(child, node)
        if has_base:
            columns = columns[1:]
        return [
            (f"{suffix}[{label}]", index.in_period(array, labels[label])[None])
            for suffix, array in columns
            for label in known
        ]

    def _complete_periods(self, node: Across, missing: Mask) -> set[int]:
        """Return the periods within reach of the sample in which no entity lacks the variable."""
        index = self.panel.index
        sampled = self.sample.any(axis=0)
        periods = index.periods_in(self.sample)
        array = np.where(missing, np.nan, 0)
        complete = set()
        back, ahead = self.reach
        for period in np.unique(periods[:, None] + np.arange(-back, ahead + 1)).tolist():
            lacking = sampled & np.isnan(index.in_period(array, period))
            if not lacking.any():
                complete.add(period)
            # The first pass only finds the sample; the periods are chosen in a later one.
            elif period in periods and self.sample is not self.panel.selected:
                raise PanelDataError(
                    f"{node} needs every period for every entity, but {node.child} is missing for "
                    f"{index.name(int(lacking.argmax()))}, {index.time} "
                    f"{index.calendar.label(period)}. {_BALANCE}"
                )
        return complete

    def _run(self, node: Code) -> FactorValue:
        """Run Python code on the cells where all that it reads is present.

        Otherwise a missing value would compare as False, or spoil a mean that the code takes.
        """
        inputs = [self._input(child, node) for child in children(node)]
        if not inputs:
            raise FormulaError(f"{node} reads no column of the data, so it cannot be a term.")
        cells = self._selected_rows()
        shape = np.broadcast_shapes(*(values.array.shape for values in inputs))
        if node.is_categorising and shape != cells.shape:
            cells = np.ones(shape, bool)  # so that period dummies stay small
        if not node.sees_missing:
            for values in inputs:
                cells = cells & ~values.missing
        learnt = self.learnt.setdefault(str(node), {})
        if not cells.any():
            suffixes = learnt.get("suffixes", [""])
            return _factor([(suffix, np.full((1, 1), np.nan)) for suffix in suffixes])
        if self.panel.drawn and "whole" in learnt:
            # A draw may take its own mean, with no warning that it differs.
            learnt = learnt | {"whole": None}
        results, contrast = run_code(node, inputs, cells, self.scope, learnt)
        columns = [self._finite(_on_grid(values, cells), node) for values in results]
        undefined = columns[0].missing & cells & self.panel.selected
        if undefined.any() and not node.sees_missing:
            self.on_undefined(node, int(undefined.sum()), self.panel.index.describe(undefined))
        suffixes = [""] if len(columns) == 1 else [f"[{i}]" for i in range(len(columns))]
        if learnt.setdefault("suffixes", suffixes) != suffixes:
            raise PanelDataError(
                f"{node} gives {len(suffixes)} columns here, but gave {len(learnt['suffixes'])} "
                "in the fit. Compute them in the data."
            )
        return FactorValue(tuple(columns), tuple(suffixes), contrast)

    def _input(self, child: Node, node: Code) -> Values:
        learnt = self.learnt.setdefault(str(node), {})
        # Code that saw the periods' labels in an earlier fit goes on seeing them.
        may_see_dates = "suffixes" not in learnt or "dates" in learnt
        is_time = plain_column(child) == self.panel.index.time
        if is_time and may_see_dates and (times := own_times(node, self.panel, self.scope)):
            learnt["dates"] = True
            lag = child.lag if isinstance(child, Shift) else 0
            return times.holding(self._lag(times.array, lag, -1))
        factor = self.value(child)
        if len(factor.columns) > 1 or factor.pending:
            raise FormulaError(f"In {node}, {child} must be one column. Compute it in the data.")
        return factor.columns[0]

    def _finite(self, values: Values, node: Node) -> Values:
        """Refuse infinity in the subset. Outside it, where only lags reach, it is missing."""
        if values.levels is not None or not (infinite := np.isinf(values.array)).any():
            return values
        if (inside := infinite & self.panel.selected).any():
            raise PanelDataError(
                f"{node} is infinite for {self.panel.index.describe(inside)} (rows in all: "
                f"{inside.sum():,}), as from log(0) or a division by zero. Transform it in "
                "another way, set those values to NaN, or leave the rows out with subset."
            )
        return values.holding(np.where(infinite, np.nan, values.array))


def warn_of_undefined(node: Node, n_rows: int, example: str) -> None:
    """Warn of the rows in which code gives no value."""
    finding = f"{node} is undefined in {n_rows:,} rows, such as {example}. They count as missing."
    report([warning("Undefined values", "data", finding)])


def check_size(columns: int, values: int, culprit: object) -> None:
    """Refuse too many columns, before they are made."""
    if columns > MAX_COLUMNS or values > MAX_VALUES:
        raise FormulaError(
            f"With {culprit} there would be {columns:,} columns or more, with {values:,} values. "
            f"The limits are {MAX_COLUMNS:,} columns and {MAX_VALUES:,} values. Entity effects "
            "need no dummies. Merge rare categories."
        )


def _factor(columns: Named) -> FactorValue:
    """Return the factor of these columns. With none, it is a zero that has no name."""
    values = tuple(Values(array) for _, array in columns) or (Values(np.zeros((1, 1))),)
    return FactorValue(values, tuple(suffix for suffix, _ in columns))


def _on_grid(values: Values, cells: Mask) -> Values:
    grid = np.full(cells.shape, values.fill, values.array.dtype)
    grid[cells] = values.array
    return values.holding(grid)
