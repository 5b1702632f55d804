"""Scan the rows of a Dask DataFrame, and have Dask bring each entity's rows together.

Under very many clusters the table is split by cluster, which then takes the entity's place here.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat, make_meta

from dynpanel._options import listing
from dynpanel._typing import Array
from dynpanel.exceptions import PanelDataError
from dynpanel.panel.conditions import read_column
from dynpanel.panel.index import MissingKeys, Times, missing_keys
from dynpanel.panel.panel import rows_with_data
from dynpanel.panel.pieces import Reading
from dynpanel.panel.values import Values, categories, convert, factorized, plain_texts

MAX_LEVELS = 100_000  # of a text column or a grouping, since the client gets a list of them
PIECE_ROWS = 2_000_000  # on average at most, after a shuffle
_PROBES = 100  # the entities by which a partition shows at once that it shares some with another
_KEY = "__entity__"


@dataclass(frozen=True)
class _Seen:
    """What the rows of one partition hold."""

    n_rows: int
    missing: dict[str, MissingKeys | None]  # by key
    times: pd.Series  # the distinct ones in the rows that have data
    levels: dict[str, pd.Series]  # the distinct values of the columns that may be categories
    span: tuple[Any, Any] | None  # the least and the greatest entity, if they are numbers
    n_entities: int
    probes: Array  # the lowest of the entities' keys


def scan_rows(data: Any, reading: Reading) -> tuple[list[Any], Reading, int]:
    """Return delayed tables of whole entities, the settled reading, and the number of rows."""
    frame = data[reading.columns]
    parts = frame.to_delayed()
    shared = as_one_task(reading)
    seen = dask.compute(*(dask.delayed(_scan)(part, shared) for part in parts))
    seen = [own for own in seen if own is not None]
    if not seen:
        raise PanelDataError("The data have no rows.")
    _check_keys(reading, seen)
    reading = _settled(reading, seen)
    n_rows = sum(own.n_rows for own in seen)
    if not _is_split(parts, seen, reading.split_by):
        meta = make_meta(frame).assign(**{_KEY: np.zeros(0, np.int64)})
        keyed = frame.map_partitions(_with_key, reading.split_by, meta=meta)
        n_pieces = max(len(parts), math.ceil(n_rows / PIECE_ROWS))
        parts = keyed.shuffle(_KEY, npartitions=n_pieces, ignore_index=True).to_delayed()
    return list(parts), reading, n_rows


def as_one_task(value: Any) -> Any:
    """Return a delayed value that many tasks share, and that Dask does not take apart."""
    return dask.delayed(cloudpickle.loads)(cloudpickle.dumps(value))


def _scan(frame: pd.DataFrame, reading: Reading) -> _Seen | None:
    if not len(frame):
        return None
    rows = {name: convert(frame[name], name) for name in reading.variables}
    with_data = rows_with_data(rows, reading.keys(frame))
    texts = [name for name in reading.variables if frame[name].dtype.kind not in "biufc"]
    levels = {name: _distinct(frame[name], name) for name in (*texts, *reading.groupings)}
    first = frame[reading.split_by[0]]
    span = None
    if first.dtype.kind in "iuf" and first.notna().any():
        span = (first.min(), first.max())
    keys = pd.unique(_keys(frame, reading.split_by))
    probes = np.partition(keys, _PROBES)[:_PROBES].copy() if len(keys) > _PROBES else keys
    times = frame[reading.time].iloc[with_data]
    missing = {}
    for key in reading.keys(frame):
        if key.dtype.kind not in "iu" or key.isna().any():
            codes, labels = pd.factorize(key.iloc[with_data])
            missing[str(key.name)] = missing_keys(codes, labels, with_data)
    return _Seen(
        len(frame), missing, _distinct(times, reading.time), levels, span, len(keys), probes
    )


def _distinct(column: pd.Series, name: str) -> pd.Series:
    factorized(column.iloc[:_PROBES], name)  # refuses lists and the like in its own words
    values = column.drop_duplicates().dropna().reset_index(drop=True)
    if len(values) > MAX_LEVELS:
        raise PanelDataError(
            f"{name} has more than {MAX_LEVELS:,} distinct values, such as {values.tolist()[0]!r}. "
            "That is too many categories or groups for a Dask DataFrame. If they are numbers, "
            "convert them. Of one model's clusters, only one column may have so many."
        )
    return values


def _check_keys(reading: Reading, seen: Sequence[_Seen]) -> None:
    """Refuse a missing key, while the rows are still in the table's order."""
    starts = np.cumsum([0, *(own.n_rows for own in seen)])
    for name in (*reading.entity, reading.time):
        each = (own.missing.get(name) for own in seen)
        gaps = [(start, gap) for start, gap in zip(starts, each, strict=False) if gap]
        if gaps:
            start, first = gaps[0]
            n_rows = sum(gap.n_rows for _, gap in gaps)
            may_be_na = any(gap.may_be_na for _, gap in gaps)
            raise MissingKeys(n_rows, start + first.first, may_be_na).error(name)


def _settled(reading: Reading, seen: Sequence[_Seen]) -> Reading:
    """Return the reading with the calendar and the levels that all the rows have together."""

    def whole(each: Sequence[pd.Series], name: str) -> pd.Series:
        # Dask's concat orders categories as data.compute() does.
        filled = [own for own in each if len(own)] or each[:1]
        return _distinct(concat(list(filled), ignore_index=True), name)

    times = whole([own.times for own in seen], reading.time)
    if not len(times):
        names = listing(name for name in reading.variables if name not in reading.entity)
        raise PanelDataError(f"Every value of {names} is missing. Check how it was read.")
    levels = {
        name: whole([own.levels[name] for own in seen if name in own.levels], name)
        for name in {name for own in seen for name in own.levels}
    }

    def kind(values: Values) -> Values:
        return values.holding(values.array[:0])

    return replace(
        reading,
        times=Times.of_column(times, reading.time_step),
        variable_kinds={
            name: kind(read_column(levels[name], name, reading.factors))
            for name in reading.variables
            if name in levels
        },
        grouping_kinds={name: kind(categories(levels[name], name)) for name in reading.groupings},
    )


def _is_split(parts: Sequence[Any], seen: Sequence[_Seen], split_by: Sequence[str]) -> bool:
    """Say whether no entity has rows in two partitions."""
    spans = sorted(own.span for own in seen if own.span is not None)
    in_ranges = len(spans) == len(seen) and all(a[1] < b[0] for a, b in pairwise(spans))
    if len(seen) == 1 or in_ranges:
        return True
    probes = np.concatenate([own.probes for own in seen])
    if len(np.unique(probes)) < len(probes):
        return False
    each = [dask.delayed(_distinct_keys)(part, split_by) for part in parts]
    keys = dd.from_delayed(each, meta=pd.DataFrame({_KEY: np.zeros(0, np.int64)}))
    n_entities = len(keys.drop_duplicates(split_out=len(parts)))
    return n_entities == sum(own.n_entities for own in seen)


def _keys(frame: pd.DataFrame, split_by: Sequence[str]) -> Array:
    """Return a hash of each row's entity. Labels that look alike share it, and so get compared."""
    keys = np.zeros(len(frame), np.uint64)
    for name in split_by:
        codes, labels = pd.factorize(frame[name])
        values = np.asarray(labels)
        if pd.api.types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float"):
            hashes = pd.util.hash_array(values.astype(float) + 0.0)  # which turns -0.0 into 0.0
        else:
            texts = plain_texts(labels.tolist(), ignore_case=True)
            if len(texts) != len(labels):  # there are none, or one holds the separator
                texts = [" ".join(plain_texts([label], ignore_case=True)) for label in labels]
            hashes = pd.util.hash_array(np.array(texts, object))
        keys = keys * np.uint64(31) + np.append(hashes, np.uint64(0))[codes]
    return keys.view(np.int64)


def _distinct_keys(frame: pd.DataFrame, split_by: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame({_KEY: pd.unique(_keys(frame, split_by))})


def _with_key(frame: pd.DataFrame, split_by: Sequence[str]) -> pd.DataFrame:
    return frame.assign(**{_KEY: _keys(frame, split_by)})
