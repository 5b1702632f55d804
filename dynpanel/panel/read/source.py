"""A Source: a formula together with the panel it reads. Every model starts from one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._options import flag
from dynpanel._typing import Array
from dynpanel.exceptions import FormulaError, PanelDataError
from dynpanel.findings import Finding, warning
from dynpanel.formula.expressions import candidate_names
from dynpanel.formula.names import look_up, unquoted_column
from dynpanel.formula.parser import Parsed, parse
from dynpanel.formula.roles import resolve
from dynpanel.formula.spec import Spec
from dynpanel.formula.terms import Code, Node, Term, leaves
from dynpanel.panel.design.groups import GroupColumn
from dynpanel.panel.design.precision import restore_variables
from dynpanel.panel.design.user_code import read_column
from dynpanel.panel.grids import Pieces, needs_memory, pieces_of
from dynpanel.panel.panel import Panel, Placement, load_panel
from dynpanel.panel.read import table as tables
from dynpanel.panel.read.other_libraries import LazyTable
from dynpanel.panel.read.values import Values, categories, convert
from dynpanel.panel.time.calendar import Calendar
from dynpanel.panel.weights import WeightColumn, as_numbers, check_weights_name


@dataclass(frozen=True)
class Source:
    """What `from_formula` reads before an estimator has any say."""

    formula: str
    time_effects: bool | str
    spec: Spec
    panel: Panel
    scope: dict[str, Any]  # the caller's functions and constants that the formula uses
    # The table and the place of its rows, for columns that the formula does not read.
    frame: pd.DataFrame | None = None
    placement: Placement | None = None
    learnt: dict[str, Any] = field(default_factory=dict)  # levels and contrasts to keep to
    presample: bool = False  # a row outside the subset may be the earlier row of a difference
    # For a Dask DataFrame: what takes the source and a `DesignRules`, and gives the design.
    scan: Callable[..., Any] | None = None
    lazy: LazyTable | None = None  # the table, if ``frame`` has only the columns that were named
    intervals: str = "wald"  # which the tables show, also those of a first stage or a refit

    @property
    def pieces(self) -> Pieces | None:
        """The pieces of a Dask DataFrame, or None if the grids are in memory."""
        return pieces_of(self.panel.selected)

    @property
    def in_memory(self) -> bool:
        """Whether the rows are at hand, and not in a Dask DataFrame."""
        return self.pieces is None

    def progress(self) -> AbstractContextManager[None]:
        """Return a context that shows how far the passes over a Dask DataFrame have come."""
        return nullcontext() if self.pieces is None else self.pieces.progress()

    def require_memory(self, what: str) -> None:
        """Refuse something that cannot work on a Dask DataFrame, if the data are one."""
        if not self.in_memory:
            raise needs_memory(what)

    def weighted_by(self, name: Any, may_vary: bool) -> Source:
        """Return the source with the sampling weights in this column."""
        check_weights_name(name)
        assert self.frame is not None and self.placement is not None  # it has just been read
        values = self.placement.scatter(as_numbers(tables.column(self.frame, name), name), np.nan)
        return replace(
            self, panel=replace(self.panel, weights=WeightColumn(name, values, may_vary))
        )

    def with_period_groups(self) -> Source:
        """Return the source with the groups that ``time_effects`` names, if it names a column."""
        if not isinstance(self.time_effects, str):
            return self
        groups = GroupColumn(self.time_effects, self.groups(self.time_effects))
        return replace(self, panel=replace(self.panel, groups=groups))

    def other_column(self, name: str) -> Array | None:
        """Return the grid of a column that the formula does not read, if the table has it."""
        if self.frame is None or self.placement is None:
            return None
        if name not in (self.frame.columns if self.lazy is None else self.lazy.types):
            return None
        return self.placement.grid(convert(self._column(self.frame, name), name)).array

    def groups(self, groups: Any) -> Values:
        """Return the grid of a grouping: a column's name, or a value for each row."""
        if isinstance(groups, Values):
            return groups
        name = groups if isinstance(groups, str) else "groups"
        if self.frame is None or self.placement is None:
            raise PanelDataError(f"This model has no table in which to look up {name!r}.")
        if isinstance(groups, str):
            series = self._column(self.frame, groups)
        else:
            series = tables.aligned(groups, self.frame, name)
        return self.placement.grid(categories(series, name))

    def _column(self, frame: pd.DataFrame, name: str) -> pd.Series:
        """Return a column of the table, which a lazy one computes when it is first named."""
        if self.lazy is not None and name not in frame.columns:
            tables.column(pd.DataFrame(columns=list(self.lazy.types)), name)
            index = self.panel.index
            keys = [frame[key] for key in (*index.entities.names, index.time)]
            frame[name] = self.lazy.later_column(name, keys)
        return tables.column(frame, name)


@dataclass(frozen=True)
class Arguments:
    """The arguments of `from_formula` that say how to read a table."""

    formula: str
    subset: Any
    entity: Any
    time: Any
    time_effects: bool | str
    time_step: Any
    scope: Mapping[str, Any]
    presample: bool = False


@dataclass(frozen=True)
class CheckedArguments:
    """What the `Arguments` mean for a table with certain columns."""

    entity: list[str]
    time: str
    spec: Spec
    time_effects: bool | str
    presample: bool
    scope: dict[str, Any]  # the caller's functions and constants that the formula uses
    outside: set[str]  # the variables that are the caller's arrays, not columns

    @property
    def variables(self) -> list[str]:
        """The columns that the formula reads, other than the time."""
        return sorted({name for term in self.spec.terms for name in term.columns} - {self.time})

    @property
    def factors(self) -> list[Node]:
        """The factors of all the formula's terms."""
        return [factor for term in self.spec.terms for factor in term.factors]


def read_source(data: Any, given: Arguments, weights: Any = None) -> Source:
    """Parse the formula against the data, and lay out the columns that it reads.

    Of a lazy table, only the columns that the arguments and ``weights`` name are computed.
    """
    lazy = LazyTable.of(data)
    if lazy is not None:
        data = lazy.read(_named_columns(lazy, given, weights))
    frame = tables.as_frame(data).copy(deep=False)
    checked = check_arguments(frame, given, () if lazy is None else lazy.types)
    spec = checked.spec
    keys = [tables.column(frame, name) for name in (*checked.entity, checked.time)]

    columns = {}
    for name in checked.variables:
        if name in checked.outside:
            columns[name] = tables.aligned(given.scope[name], frame, name)
        else:
            columns[name] = tables.column(frame, name)
    selected = tables.subset_mask(frame, given.subset, given.scope)
    factors = checked.factors
    rows = {name: read_column(column, name, factors) for name, column in columns.items()}

    panel, placement = load_panel(
        keys,
        rows,
        given.time_step,
        selected,
        never_filled(spec),
        in_cohorts=isinstance(checked.time_effects, bool),
    )
    if not isinstance(given.time_step, Calendar):  # the data of an earlier fit stay as they were
        restore_variables(panel, spec)
    source = Source(
        given.formula,
        checked.time_effects,
        spec,
        panel,
        checked.scope,
        frame,
        placement,
        presample=checked.presample,
        lazy=lazy,
    )
    return source.with_period_groups()


def _named_columns(lazy: LazyTable, given: Arguments, weights: Any) -> list[str]:
    """Return the columns that the arguments name. It refuses a name that the table lacks."""
    header = pd.DataFrame(columns=list(lazy.types))
    entity, time = tables.key_names(header, given.entity, given.time)
    names = [*entity, time, *(name for name in [weights] if isinstance(name, str))]
    for name in names:
        tables.column(header, name)
    for text in (given.formula, given.subset, given.time_effects):
        if isinstance(text, str):
            names += tables.named_in(text, lazy.types)
    return names


def check_arguments(
    frame: pd.DataFrame, given: Arguments, unread: Iterable[str] = ()
) -> CheckedArguments:
    """Find the keys, and parse the formula. An empty table of the same columns will do.

    ``unread`` are the table's other columns, which a mistyped name may have meant.
    """
    entity, time = tables.key_names(frame, given.entity, given.time)
    for name in (*entity, time):
        if name not in frame.columns:
            tables.column(frame, name)  # which refuses it, unless it is a level of the index
    if not isinstance(given.formula, str):
        raise FormulaError(f"The formula must be a string, not {type(given.formula).__name__}.")
    columns = dict.fromkeys([*unread, *frame.columns.tolist(), *tables.index_names(frame)])
    try:
        parsed, outside = _parse(given.formula, frame, time, given.scope)
        scope = look_up(parsed, given.scope, columns) if parsed.free else {}
    except FormulaError as error:
        raise unquoted_column(error, given.formula, columns) from None
    time_effects = _time_effects(given.time_effects)
    spec = resolve(parsed, time, time_effects is True)
    if ratios := tuple(_ratios(parsed, frame)):
        spec = replace(spec, findings=spec.findings + ratios)
    presample = flag("presample", given.presample)
    return CheckedArguments(entity, time, spec, time_effects, presample, scope, outside)


def _time_effects(option: Any) -> bool | str:
    if isinstance(option, str) and option.lower() not in ("true", "false"):
        return option
    if pd.api.types.is_list_like(option):
        raise PanelDataError(
            "time_effects takes True, False or the name of one column of groups. For the cells of "
            "two columns, combine them into one. For a second set of effects, add a term such as "
            "C(importer):C(year)."
        )
    return flag("time_effects", option)


def _ratios(parsed: Parsed, frame: pd.DataFrame) -> Iterator[Finding]:
    """Warn of ``a / b`` where both are numbers, since only categories are nested on purpose."""

    def is_number(term: Term) -> bool:
        if any(isinstance(node, Code) and node.is_categorising for node in term.nodes):
            return False
        return all(frame[name].dtype.kind in "iuf" for name in term.columns if name in frame)

    for a, b in parsed.nested:
        if is_number(a) and is_number(b):
            finding = f"In a formula {a} / {b} is no ratio: it stands for {a} + {a}:{b}."
            remedy = f"For the ratio write I({a} / {b}). Otherwise write out the two terms."
            yield warning("Ratio read as nesting", "data", finding, remedy)


def never_filled(spec: Spec) -> set[str]:
    """Return the columns whose missing values must stay missing, even if they look invariant.

    They are the responses', and those that a time-varying regressor asks about, as
    ``treated.fillna(0)`` does.
    """
    names = {name for response in spec.responses for name in response.columns}
    for regressor in spec.varying:
        for node in regressor.term.nodes:
            if isinstance(node, Code) and node.sees_missing:
                names.update(name for name, _ in leaves(node))
    return names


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
