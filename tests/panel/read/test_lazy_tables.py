"""Of a polars or DuckDB table only the model's columns are computed, and codes stay exact."""

import pickle

import pytest

import dynpanel as dp
from tests.panel.disguises import clean
from tests.panel.fits import assert_same, quiet
from tests.panels import KEYS

duckdb = pytest.importorskip("duckdb")
pl = pytest.importorskip("polars")
DATA = clean(80, 5).assign(state=lambda d: d["id"] // 2, size=lambda d: 1 + d["id"] % 3)
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "state"}}


def in_duckdb(select="*", rest=""):
    table = duckdb.connect().from_df(DATA)
    return table.query("panel", f"SELECT {select} FROM panel {rest}")


def model(data, formula="y ~ x", **options):
    return dp.FixedEffects.from_formula(formula, data, **KEYS | options)


TABLES = {
    "polars": lambda: pl.from_pandas(DATA).lazy().with_columns(bad=pl.col("kind").cast(int)),
    "duckdb": lambda: in_duckdb("*, kind::INTEGER AS bad"),
    "in a new order each time": lambda: in_duckdb(rest="ORDER BY random()"),
}


@pytest.mark.parametrize("name", TABLES)
def test_only_the_named_columns_are_computed(name):
    options = {"subset": "p > -2", "weights": "size", "time_effects": "size"}
    res = model(TABLES[name](), **options).fit(**CLUSTERED)
    assert_same(res, model(DATA, **options).fit(**CLUSTERED))
    assert_same(pickle.loads(pickle.dumps(res.model)).fit(), model(DATA, **options).fit())
    assert res.predict(TABLES[name]()).sum() == pytest.approx(res.predict(DATA).sum())


@pytest.mark.parametrize("name", ["*", "^x$", "^.*$", "0"])
@pytest.mark.parametrize(
    "convert", [pl.from_pandas, lambda d: pl.from_pandas(d).lazy(), duckdb.from_df]
)
def test_a_name_is_never_taken_for_a_pattern(convert, name):
    data = DATA.rename(columns={"state": name})
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": name}}
    for formula in ("y ~ x * p", f"y ~ x + x:Q({name!r})"):
        res = model(convert(data), formula).fit(**clustered)
        assert_same(res, model(data, formula).fit(**clustered))
        assert res.predict(convert(data)).sum() == pytest.approx(res.predict(data).sum())


def test_a_mistyped_name_is_compared_with_all_the_columns():
    for arguments in ({"formula": "y ~ stat"}, {"entity": "stat"}, {"weights": "stat"}):
        with pytest.raises(dp.DynpanelError, match="Did you mean 'state'"):
            model(in_duckdb(), **arguments)
    with pytest.raises(dp.DynpanelError, match="Did you mean 'state'"):
        model(in_duckdb(), time_effects="stat")


def test_a_later_column_is_refused_if_the_rows_are_gone():
    connection = duckdb.connect()
    connection.from_df(DATA).create("panel")
    made = model(connection.table("panel"))
    connection.execute("UPDATE panel SET id = id + 1")
    with pytest.raises(dp.PanelDataError, match="'state' cannot be matched"):
        made.fit(**CLUSTERED)
    connection.close()
    with pytest.raises(dp.PanelDataError, match=r"Cannot read 'state'.*\.df\(\)"):
        made.fit(**CLUSTERED)


@pytest.mark.parametrize("kind", ["HUGEINT", "DECIMAL(30, 0)", "Int128"])
def test_long_identifiers_stay_exact(kind):
    if kind == "Int128":
        long = pl.col("id", "state").cast(pl.Int128) + pl.lit(10**22, pl.Int128)
        table = pl.from_pandas(DATA).with_columns(long, pl.col("year").cast(pl.Int128))
    else:
        columns = (f"({name} + {10**22})::{kind} AS {name}" for name in ("id", "state"))
        table = in_duckdb(f"* REPLACE ({', '.join(columns)}, year::{kind} AS year)")
    assert_same(quiet(table), quiet(DATA))
    assert_same(model(table).fit(**CLUSTERED), model(DATA).fit(**CLUSTERED))


def test_a_later_column_is_read_once():
    with duckdb.connect() as connection:
        made = model(connection.from_df(DATA))
        made.fit(**CLUSTERED)
    for again in (made, pickle.loads(pickle.dumps(made))):
        assert_same(again.fit(**CLUSTERED), model(DATA).fit(**CLUSTERED))


def test_a_join_that_has_a_name_twice():
    connection = duckdb.connect()
    rows = connection.from_df(DATA[["id", "year", "y", "x"]]).set_alias("a")
    states = connection.from_df(DATA[["id", "state"]].drop_duplicates()).set_alias("b")
    res = model(rows.join(states, "a.id = b.id")).fit(**CLUSTERED)
    assert_same(res, model(DATA).fit(**CLUSTERED))
