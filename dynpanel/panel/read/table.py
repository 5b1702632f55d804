"""Check the caller's table and its keys. Nothing here changes the table."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from dynpanel._options import listing
from dynpanel._typing import Mask
from dynpanel.exceptions import PanelDataError
from dynpanel.formula.names import no_column
from dynpanel.panel.grids import needs_memory
from dynpanel.panel.read.other_libraries import is_dask, to_pandas
from dynpanel.panel.read.values import comparable

_TIME_NAME = re.compile(r"t|time|year|yr|date|period|quarter|month|wave", re.I)
# A stub, a separator, and a year or the number of a wave: 1990 [YR1990], gdp_1990, wage3.
_BY_PERIOD = re.compile(r"(.*?)([_ .]?)((?:1[89]|20)\d\d|\d\d?)(\s\[.*\]|[-Q/ ][-\d: ]+|\.0)?")
_TWO_LEVELS = re.compile(r"\(.*, '?(1[89]|20)\d\d'?\)")  # as pivot() names its columns


def as_frame(data: Any, wanted: Collection[Any] | None = None) -> pd.DataFrame:
    """Return a DataFrame for a DataFrame, a dict of columns or another library's table.

    Its columns are named by text. Of a lazy table only the ``wanted`` ones are computed.
    """
    if is_dask(data):
        raise needs_memory("Anything but fitting, such as predicting from new data,")
    if not isinstance(data, pd.DataFrame):
        data = to_pandas(data, wanted)
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            data = pd.DataFrame(data)
        except (ValueError, TypeError) as error:
            raise PanelDataError(f"data cannot be made into a table: {error}.") from None
    if not isinstance(data, pd.DataFrame):
        raise PanelDataError(
            f"data must be a DataFrame, or have a to_pandas() method; {type(data).__name__} is "
            "not. Read a file or run a lazy query first, as with .collect(), .df() or .compute()."
        )
    if not len(data):
        raise PanelDataError("The data have no rows.")
    if data.columns.inferred_type != "string":
        return data.set_axis([str(name) for name in data.columns], axis=1)
    return data


def key_names(frame: pd.DataFrame, entity: Any, time: Any) -> tuple[list[str], str]:
    """Return the names of the entity columns and of the time column."""
    if entity is None and time is None and isinstance(frame.index, pd.MultiIndex):
        return _index_keys(frame)
    entities = list(entity) if isinstance(entity, list | tuple) else [entity]
    if entity is None or time is None:
        wide = ""
        if time is None:
            wide = wide_table(frame, [str(name) for name in entities], None)
        raise PanelDataError(
            "Name both keys, as in entity='firm', time='year', or give the data a two-level "
            f"index of entity and time. {wide}".strip()
        )
    if not entities or not all(isinstance(name, str | int) for name in (*entities, time)):
        raise PanelDataError("entity takes a column's name, or a list of names; time takes one.")
    if len({*entities, time}) <= len(entities):
        raise PanelDataError(
            f"entity and time must name different columns, not {entity!r} and {time!r}."
        )
    entities = [str(name) for name in entities]
    time = str(time)
    is_there = time in frame.columns or time in index_names(frame)
    if not is_there and (wide := wide_table(frame, entities, time)):
        names = [*frame.columns, *index_names(frame)]
        raise PanelDataError(f"{no_column(time, names)} {wide}")
    return entities, time


def _index_keys(frame: pd.DataFrame) -> tuple[list[str], str]:
    """Take the keys from an index, unless it looks as if time came first."""
    if frame.index.nlevels != 2:
        raise PanelDataError(
            f"The index has {frame.index.nlevels} levels, not the two of entity and time. Name "
            "the keys, as in entity=['country', 'firm'], time='year'."
        )
    first, second = index_names(frame)
    if _time_signs(frame.index.levels[0]) > _time_signs(frame.index.levels[1]):
        raise PanelDataError(
            f"The index must be entity, then time, but its first level, {first!r}, looks like "
            f"time. Use data.swaplevel(), or name the keys: entity={second!r}, time={first!r}."
        )
    return [first], second


def _time_signs(level: pd.Index) -> int:
    """Weigh the signs that a level of the index holds times: its name, and dates or years."""
    signs = 0
    if _TIME_NAME.fullmatch(str(level.name)):
        signs += 2
    if level.dtype.kind == "M" or isinstance(level, pd.PeriodIndex):
        signs += 1
    elif level.dtype.kind in "iuf" and len(level):
        values = level.to_numpy()
        if 1800 <= values.min() <= values.max() <= 2100:
            signs += 1
    return signs


def index_names(frame: pd.DataFrame) -> list[str]:
    """Return the names of the index's levels. Two unnamed ones are "entity" and "time"."""
    names = list(frame.index.names)
    if len(names) == 2:
        for level, default in enumerate(("entity", "time")):
            if names[level] is None:
                names[level] = f"{default}_" if default in frame.columns else default
    return [str(name) for name in names if name is not None]


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return a column or a level of the index. It is to be read by position, not by label."""
    if name in frame.columns:
        values = frame[name]
        if isinstance(values, pd.DataFrame):
            raise PanelDataError(f"The data have {values.shape[1]} columns {name!r}. Keep one.")
        return values
    levels = index_names(frame)
    if name not in levels:
        raise PanelDataError(no_column(name, [*frame.columns, *levels]))
    if len(levels) < frame.index.nlevels:  # unnamed levels count for the position too
        levels = [str(level) for level in frame.index.names]
    return pd.Series(frame.index.get_level_values(levels.index(name)), name=name, copy=False)


def aligned(values: Any, frame: pd.DataFrame, name: str) -> pd.Series:
    """Return an outside array or Series, which has a value for each row, as a column."""
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        alike = values.index.is_unique and values.index.nlevels == frame.index.nlevels
        if not alike or not frame.index.isin(values.index).all():
            raise PanelDataError(f"The index of {name} is not that of the data. Make it a column.")
        values = values.reindex(frame.index)
    values = _from_other_library(values)
    if np.ndim(values) != 1 or len(values) != len(frame):
        raise PanelDataError(f"{name} must have one value for each of the {len(frame):,} rows.")
    return pd.Series(values)


def _from_other_library(values: Any) -> Any:
    """Return the values of a polars or Arrow column, whose rows have no labels."""
    return values.to_pandas().to_numpy() if hasattr(values, "to_pandas") else values


def subset_mask(frame: pd.DataFrame, subset: Any, scope: Mapping[str, Any]) -> Mask | None:
    """Return the rows that ``subset`` selects: by booleans, by row labels or by a query."""
    if subset is None:
        return None
    if isinstance(subset, str):
        subset = _query(frame, subset, scope)
    subset = _from_other_library(subset)
    if not types.is_list_like(subset, allow_sets=False) or getattr(subset, "ndim", 1) != 1:
        raise PanelDataError("subset takes a boolean for each row, row labels, or a query.")
    if not hasattr(subset, "__len__"):
        subset = list(subset)
    if types.infer_dtype(subset, skipna=True) == "boolean":
        return aligned(subset, frame, "subset").astype("boolean").fillna(False).to_numpy(bool)
    return _labelled_rows(frame, subset if isinstance(subset, pd.Index) else pd.Index(subset))


def _labelled_rows(frame: pd.DataFrame, labels: pd.Index) -> Mask:
    if len(labels) == len(frame) > 2 and labels.dropna().isin([0, 1]).all():
        raise PanelDataError("subset holds zeros and ones. Pass booleans, as in subset == 1.")
    # As with .loc, single labels name the first level of an index that has several.
    rows = frame.index if labels.nlevels == frame.index.nlevels else frame.index.get_level_values(0)
    if (unknown := ~labels.isin(rows)).any():
        label = labels[unknown].tolist()[0]
        raise PanelDataError(f"subset names the row {label!r}, which the data lack.")
    return rows.isin(labels)


def _widened(values: pd.Series, query: str) -> pd.Series:
    """Return a column in a type in which the query cannot overflow, and can name a date."""
    if ".cat." not in query:
        values = comparable(values)
    kind = values.dtype.kind
    is_numpy = isinstance(values.dtype, np.dtype)
    if kind == "f":
        return values.astype("float64" if is_numpy else "Float64")
    if kind == "i" or (kind == "u" and not (values.astype("UInt64") >= 2**63).any()):
        return values.astype("int64" if is_numpy else "Int64")
    if re.search("['\"]", query) and types.infer_dtype(values, skipna=True) == "date":
        return pd.to_datetime(values.astype(object))
    return values


def named_in(text: str, names: Iterable[str]) -> list[str]:
    """Return the names that stand as words in a query or a formula."""
    return [n for n in names if n in text and re.search(rf"(?<![\w@]){re.escape(n)}(?!\w)", text)]


def _query(frame: pd.DataFrame, query: str, scope: Mapping[str, Any]) -> Any:
    """Evaluate a condition, in which ``@name`` stands for an object of the caller's scope."""
    names = {name: scope[name] for name in re.findall(r"@(\w+)", query) if name in scope}
    try:
        table = frame.copy(deep=False)
        for name in named_in(query, {*frame.columns, *index_names(frame)}):
            if list(frame.columns).count(name) < 2:
                table[name] = _widened(column(frame, name), query).array
        selected = table.eval(query, local_dict=names, global_dict={})
    except Exception as error:
        raise PanelDataError(f"Cannot evaluate subset={query!r}: {error}") from None
    if not isinstance(selected, pd.Series) or types.infer_dtype(selected) != "boolean":
        raise PanelDataError(f"subset={query!r} must be a condition, as in 'year >= 1980'.")
    return selected


def wide_table(frame: pd.DataFrame, entity: Sequence[str], time: str | None) -> str:
    """Return the advice for a table that lacks its time column, if it looks wide."""
    if any(_TWO_LEVELS.fullmatch(name) for name in frame.columns):
        return "The table seems to be wide. Move its periods to the rows with data.stack()."
    entity = [name for name in entity if name in frame.columns]
    one_row_each = bool(entity) and not frame.duplicated(entity).any()
    groups = _columns_by_period(frame, one_row_each)
    if not groups:
        return ""
    (stub, separator), names = max(groups.items(), key=lambda group: len(group[1]))
    time = time or "year"
    others = [name for name in frame.columns if name not in names]
    if stub:
        stubs = [other for other, between in groups if other and between == separator]
        line = (
            f"pd.wide_to_long(data, {stubs}, i={entity or others[:1]}, j={time!r}, "
            f"sep={separator!r}).reset_index()"
        )
    else:
        line = f"data.melt(id_vars={others}, var_name={time!r})"
    advice = (
        f"The table seems to be wide, with a column for each period: {listing(names, most=3)}. "
        f"Give it a row for each entity and period, with {line}."
    )
    if entity and not one_row_each:
        advice += " If each variable has rows of its own, .pivot() them into columns after that."
    return advice


def _columns_by_period(frame: pd.DataFrame, waves: bool) -> dict[tuple[str, str], list[str]]:
    """Return, by stub and separator, the columns that differ only in a year or perhaps a wave."""
    groups: dict[tuple[str, str], list[str]] = {}
    for name in frame.columns:
        if match := _BY_PERIOD.fullmatch(name):
            stub, separator, period, _ = match.groups()
            if (waves or len(period) == 4) and not stub[-1:].isdigit():
                groups.setdefault((stub, separator), []).append(name)
    return {key: names for key, names in groups.items() if len(names) > 1}
