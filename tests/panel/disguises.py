"""The same panel as users hold it. Each function takes clean data and changes only their form."""

import numpy as np
import pandas as pd
import pyarrow as pa

from tests.panels import simulate

QUARTERS = pd.period_range("2001Q3", periods=12, freq="Q")
MONTHS = pd.period_range("2001-10", periods=12, freq="M")
YEARS = pd.period_range("1997", periods=12, freq="Y")

# By name: the times of periods t = 0, 1, ..., and the step that the summary shows.
TIMES = {
    "float": (lambda t: 1980.0 + t, "1"),
    "text": (lambda t: (t + 7).astype(str), "1"),  # "10" sorts before "7"
    "five-yearly": (lambda t: 1960 + 5 * t, "5"),
    "quarter text": (lambda t: QUARTERS.astype(str)[t], "1 quarter"),
    "month text": (lambda t: MONTHS.astype(str)[t], "1 month"),
    "period": (lambda t: QUARTERS[t], "1 quarter"),
    "year starts": (lambda t: YEARS.start_time[t], "1 year"),
    "month ends": (lambda t: MONTHS.end_time.normalize()[t], "1 month"),
    "ordered": (lambda t: pd.Categorical.from_codes(t + 1, [*"zyxwvutsrqponm"], ordered=True), "1"),
}


def _categorical_ids(data):
    labels = data["id"].map("firm {}".format)
    return data.assign(id=pd.Categorical(labels, ["unused", *labels.unique()[::-1]])), "id"


# Each returns the data and the option ``entity``.
ENTITIES = {
    "text": lambda data: (data.assign(id=data["id"].map("firm {}".format)), "id"),
    "categorical": _categorical_ids,
    "two columns": lambda data: (
        data.assign(land=(data["id"] % 7).map("land {}".format), id=data["id"] // 7),
        ["land", "id"],
    ),
    "sparse": lambda data: (data.assign(id=10**12 - 10**6 * data["id"]), "id"),
}
_VALUES = ["y", "x", "x1", "p", "f", "g", "z", "on", "kind"]


def _converted(data, **options):
    return data.assign(**data[_VALUES].convert_dtypes(**options))


DTYPES = {
    "nullable": _converted,
    "arrow": lambda data: _converted(data, dtype_backend="pyarrow"),
    "float32": lambda data: data.astype(dict.fromkeys(_VALUES[:-1], "float32")),
    "boolean and categorical": lambda data: data.assign(
        on=data["on"].astype("boolean"),
        kind=pd.Categorical(data["kind"], ["unused", "a", "b", "spare"]),
    ),
    "object": lambda data: data.astype(dict.fromkeys(_VALUES, object)),
}


class Foreign:
    """A table of another library."""

    def __init__(self, data):
        self.table = pa.Table.from_pandas(data, preserve_index=False)

    def to_pandas(self):
        return self.table.to_pandas()


def clean(n=120, periods=5, seed=0, missing=0.0):
    """Return a panel with a dummy and a category too. Single precision holds it exactly."""
    data = simulate(n, periods, seed, missing=missing)
    data[_VALUES[:-2]] = data[_VALUES[:-2]].astype("float32").astype(float)
    rng = np.random.default_rng(seed)
    return data.assign(on=1.0 * (rng.random(len(data)) < 0.5), kind=rng.choice([*"ab"], len(data)))


def with_blank_rows(data):
    """Return the panel with a row of missing values for each row that it lacks."""
    every = pd.MultiIndex.from_product([data["id"].unique(), data["year"].unique()])
    return data.set_index(["id", "year"]).reindex(every.set_names(["id", "year"])).reset_index()


def recorded_once(data, names, rng):
    """Return the panel with these time-invariant columns in one row of each entity."""
    kept = data.sample(frac=1, random_state=rng).drop_duplicates("id").index
    return data.assign(**{name: data[name].where(data.index.isin(kept)) for name in names})


def with_empty_rows(data):
    """Return the table with wholly empty rows, as below a spreadsheet's data."""
    return data.reset_index(drop=True).reindex(range(len(data) + 3))
