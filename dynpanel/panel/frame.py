"""Check the caller's table and its keys. Nothing here changes the table."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._typing import Mask
from dynpanel.exceptions import PanelDataError
from dynpanel.formula.scope import no_column


def as_frame(data: Any) -> pd.DataFrame:
    """Return a DataFrame for a DataFrame, a dict of columns or anything with ``to_pandas()``."""
    if not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        data = pd.DataFrame(data)
    if not isinstance(data, pd.DataFrame):
        raise PanelDataError(
            f"data must be a DataFrame, or have a to_pandas() method; {type(data).__name__} is not."
        )
    if not len(data):
        raise PanelDataError("The data have no rows.")
    return data


def key_names(frame: pd.DataFrame, entity: Any, time: Any) -> tuple[list[Hashable], Hashable]:
    """Return the names of the entity columns and of the time column."""
    if entity is None and time is None and frame.index.nlevels == 2:
        first, second = index_names(frame)
        return [first], second
    if entity is None or time is None:
        raise PanelDataError(
            "Name both keys, as in entity='firm', time='year', or give the data a two-level "
            "index of entity and time."
        )
    entities = list(entity) if isinstance(entity, list | tuple) else [entity]
    if not entities or not all(isinstance(name, str | int) for name in (*entities, time)):
        raise PanelDataError(
            "entity takes the name of a column, or a list of them; time takes one."
        )
    if len({*entities, time}) <= len(entities):
        raise PanelDataError(
            f"entity and time must name different columns, not {entity!r} and {time!r}."
        )
    return entities, time


def index_names(frame: pd.DataFrame) -> list[Hashable]:
    """Return the names of the index's levels. Two unnamed ones are "entity" and "time"."""
    names = list(frame.index.names)
    if len(names) == 2:
        pairs = zip(names, ("entity", "time"), strict=True)
        return [name or (default + "_" * (default in frame.columns)) for name, default in pairs]
    return [name for name in names if name is not None]


def column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return a column or a level of the index, with rows numbered from 0."""
    if name in frame.columns:
        found = frame[name]
        if isinstance(found, pd.DataFrame):
            raise PanelDataError(
                f"The data have {found.shape[1]} columns called {name!r}. Keep one."
            )
    elif name in (levels := index_names(frame)):
        found = frame.index.get_level_values(
            levels.index(name) if len(levels) == frame.index.nlevels else name
        )
    else:
        raise PanelDataError(no_column(name, [*frame.columns, *levels]))
    values = found.to_numpy() if isinstance(found.dtype, np.dtype) else found.array
    return pd.Series(values, name=name, dtype=found.dtype, copy=False)


def aligned(values: Any, frame: pd.DataFrame, name: str) -> pd.Series:
    """Return an outside array or Series, which has a value for each row, as a column."""
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        if not values.index.is_unique or not frame.index.isin(values.index).all():
            raise PanelDataError(f"The index of {name} is not that of the data. Make it a column.")
        values = values.reindex(frame.index)
    if np.ndim(values) != 1 or len(values) != len(frame):
        raise PanelDataError(f"{name} must have one value for each of the {len(frame):,} rows.")
    return pd.Series(values).reset_index(drop=True)


def subset_mask(frame: pd.DataFrame, subset: Any) -> Mask | None:
    """Return the rows that ``subset`` selects: by booleans, by row labels or by a query."""
    if subset is None:
        return None
    if isinstance(subset, str):
        try:
            subset = frame.eval(subset)
        except Exception as error:
            raise PanelDataError(f"Cannot evaluate subset={subset!r}: {error}") from None
    if np.ndim(subset) == 0:
        raise PanelDataError("subset takes a boolean for each row, row labels, or a query.")
    if pd.api.types.infer_dtype(subset, skipna=True) == "boolean":
        return aligned(subset, frame, "subset").astype("boolean").fillna(False).to_numpy(bool)
    labels = pd.Index(subset)
    if len(labels) == len(frame) > 2 and labels.isin([0, 1]).all():
        raise PanelDataError("subset holds zeros and ones. Pass booleans, as in subset == 1.")
    if (unknown := ~labels.isin(frame.index)).any():
        raise PanelDataError(f"subset names the row {labels[unknown][0]!r}, which the data lack.")
    return frame.index.isin(labels)
