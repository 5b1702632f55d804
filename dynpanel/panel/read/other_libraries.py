"""Turn a table of polars, Arrow or DuckDB into a DataFrame that means the same."""

from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

from dynpanel._options import listing
from dynpanel.exceptions import PanelDataError


def is_dask(data: Any) -> bool:
    """Say whether a table is one of Dask's, without importing Dask."""
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "map_partitions")


def _library(data: Any) -> str:
    return type(data).__module__.lstrip("_").partition(".")[0]


class LazyTable:
    """A table of polars or DuckDB, of which only the columns that are asked for are computed."""

    def __init__(self, table: Any, types: dict[str, str]) -> None:
        self._table = table
        self.types = types  # of all its columns

    @classmethod
    def of(cls, data: Any) -> "LazyTable | None":
        """Return the lazy table, or None if the data are of another kind."""
        if _library(data) == "polars" and hasattr(data, "lazy"):
            table = data.lazy()
            return cls(table, {name: str(kind) for name, kind in table.collect_schema().items()})
        if _library(data) == "duckdb" and hasattr(data, "project"):
            data = data.project("*").project("*")  # which renames a join's second id, as df() does
            return cls(data, dict(zip(data.columns, map(str, data.types), strict=True)))
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the table behind: a pickled model cannot take a connection with it."""
        return LazyTable, (None, self.types)

    def __deepcopy__(self, memo: dict[int, Any]) -> "LazyTable":
        return self

    def read(self, wanted: Collection[Any]) -> pd.DataFrame:
        """Compute those of these columns that the table has."""
        names = [name for name in self.types if name in wanted] or list(self.types)[:1]
        long = [name for name in names if _is_long_integer(self.types[name])]
        if _library(self._table) == "polars":
            frame = self._from_polars(names, long)
        else:
            quoted = {name: '"' + name.replace('"', '""') + '"' for name in names}
            quoted |= {name: f"{quoted[name]}::VARCHAR AS {quoted[name]}" for name in long}
            frame = self._table.project(", ".join(quoted.values())).df()
        for name in long:
            numbers = [int(text) if isinstance(text, str) else None for text in frame[name]]
            frame[name] = pd.Series(numbers, dtype=object)
        return frame

    def _from_polars(self, names: list[str], as_text: list[str]) -> pd.DataFrame:
        """Ask for columns by their places, since polars reads * and ^...$ as patterns of names."""
        from polars import nth

        chosen = []
        for place, name in enumerate(self.types):
            if name in names:
                column = nth(place).alias(str(place))
                chosen.append(column.cast(str) if name in as_text else column)
        return _converted(self._table.select(chosen).collect()).set_axis(names, axis=1)

    def later_column(self, name: str, keys: Sequence[pd.Series]) -> pd.Series:
        """Compute one more column for the rows with these keys, in whatever order they come."""
        remedy = "Compute the table first, with .collect() or .df(), and make the model from that."
        key_names = [str(key.name) for key in keys]
        try:
            later = self.read([*key_names, name])
        except Exception as error:  # such as a closed connection, or a file that is gone
            raise PanelDataError(
                f"Cannot read {name!r} from the table any more. {remedy}"
            ) from error
        earlier = pd.concat(keys, axis=1)
        if earlier.equals(later[key_names]):
            return later[name]
        distinct = later.dropna(subset=key_names).drop_duplicates()
        matched = earlier.dropna().merge(distinct, on=key_names)
        if len(later) != len(earlier) or len(matched) != len(earlier.dropna()):
            raise PanelDataError(
                f"The table gives other values of {listing(key_names)} than when the model was "
                f"made, so {name!r} cannot be matched with its rows. {remedy}"
            )
        return earlier.merge(distinct, how="left", on=key_names)[name]


def _is_long_integer(kind: str) -> bool:
    """Say whether a type holds whole numbers that would reach pandas as floats, or not at all."""
    return kind.endswith(("Int128", "HUGEINT", "BIGNUM", "VARINT", ",0)"))


def to_pandas(data: Any, wanted: Collection[Any] | None) -> Any:
    """Return another library's table as a DataFrame, and anything else as it is."""
    if lazy := LazyTable.of(data):
        return lazy.read(lazy.types if wanted is None else wanted)
    if _library(data) == "duckdb" and hasattr(data, "df"):  # the result of execute()
        return data.df()
    return _converted(data) if hasattr(data, "to_pandas") else data


def _converted(data: Any) -> Any:
    frame = data.to_pandas()
    if not isinstance(frame, pd.DataFrame) or not frame.columns.is_unique:
        return frame
    frame = frame.copy(deep=False)
    for name, column in frame.items():
        if _library(data) in ("polars", "pyarrow") and column.dtype.kind == "f":
            if column.abs().max() >= 2**53:
                frame[name] = _with_all_digits(data[name], column)
        elif isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = sorted_dictionary(column)
    return frame


def sorted_dictionary(column: pd.Series) -> pd.Series:
    """Sort the categories of an unordered dictionary, which are in the order they turned up."""
    if column.cat.ordered:
        return column
    return column.cat.reorder_categories(column.cat.categories.sort_values())


def _with_all_digits(original: Any, column: pd.Series) -> pd.Series:
    """Return integers that became floats, to make room for a missing value, as integers again."""
    values = original.to_pylist() if hasattr(original, "to_pylist") else original.to_list()
    if not any(isinstance(value, int) for value in values):
        return column
    return pd.Series(values, column.index, object)
