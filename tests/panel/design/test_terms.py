"""The values of terms, against the same computed with pandas."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import dynpanel as dp
from tests.panel.disguises import clean
from tests.panels import KEYS

DATA = clean(60, 6, missing=0.12)
DATA["kind"] = np.random.default_rng(1).choice([*"abc"], len(DATA))
DATA["size"] = np.array(["large", "medium", "small"])[DATA["id"] % 3]
DATA.loc[::17, "x"] = np.nan
DATA.loc[::19, "kind"] = None
DATA = DATA.sample(frac=1, random_state=0)
D = DATA.set_index(["id", "year"]).sort_index()


def lag(values, k=1):
    """The value k years earlier, found by label."""
    ids, years = (values.index.get_level_values(i) for i in (0, 1))
    return values.reindex(pd.MultiIndex.from_arrays([ids, years - k])).set_axis(values.index)


def dummy(level):
    return (D["kind"] == level).astype(float).where(D["kind"].notna())


def model_of(formula, data=DATA, **options):
    return dp.SystemGMM.from_formula(formula, data, **KEYS, collapse=True, **options)


def columns(formula, data=DATA, **options):
    return model_of(formula, data, **options).data.orig_exog.drop(columns="Intercept")


VALUES = {
    "L.x": {"L.x": lag(D.x)},
    "L2.x + F.x": {"L2.x": lag(D.x, 2), "F.x": lag(D.x, -1)},
    "D.x": {"D.x": D.x - lag(D.x)},
    "LD.p": {"LD.p": lag(D.p) - lag(D.p, 2)},
    "D2.p": {"D2.p": D.p - 2 * lag(D.p) + lag(D.p, 2)},
    "L.exp(x) + sqrt(L.p ** 2)": {"L.exp(x)": np.exp(lag(D.x)), "sqrt(L.p ** 2)": lag(D.p).abs()},
    "L.y:x": {"L.y:x": lag(D.y) * D.x},
    "D.(x:p)": {"D.(x:p)": D.x * D.p - lag(D.x * D.p)},
    "I(L.x > 0)": {"I(L.x > 0)[T.True]": (lag(D.x) > 0).astype(float).where(lag(D.x).notna())},
    "np.where(x > 0, p, 0)": {"np.where(x > 0, p, 0)": D.p.where(D.x > 0, 0).where(D.x.notna())},
    "x.fillna(0)": {"x.fillna(0)": D.x.fillna(0)},
    "I(p * (on & (p > 0)))": {"I(p * (on & (p > 0)))": D.p * D.on * (D.p > 0)},
    "I(p * ~on)": {"I(p * ~on)": D.p * (1 - D.on)},
    "center(L.p)": {"center(L.p)": lag(D.p) - lag(D.p).mean()},
    "L.center(p)": {"L.center(p)": lag(D.p) - D.p.mean()},
    "I(year - 2000)": {"I(year - 2000)": pd.Series(D.index.get_level_values(1) - 2000.0, D.index)},
    "kind": {f"kind[T.{k}]": dummy(k) for k in "bc"},
    "L.C(kind, Treatment('c'))": {f"L.C(kind, Treatment('c'))[T.{k}]": lag(dummy(k)) for k in "ab"},
    "C(L.kind)": {f"C(L.kind)[T.{k}]": lag(dummy(k)) for k in "bc"},
    "D.kind": {f"D.kind[T.{k}]": dummy(k) - lag(dummy(k)) for k in "bc"},
    "D.(kind:p)": {f"D.(kind:p)[{k}]": dummy(k) * D.p - lag(dummy(k) * D.p) for k in "abc"},
}


@pytest.mark.parametrize("terms", VALUES)
def test_values_and_sample(terms):
    expected = pd.DataFrame(VALUES[terms]).dropna()
    pd.testing.assert_frame_equal(columns(f"y ~ {terms}"), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        "kind * p",
        "kind:p",
        "kind / p",
        "kind:C(on)",
        "C(kind, Sum) + C(on, Helmert):p",
        "C(kind, Poly)",
        "C(kind, levels=['c', 'a', 'b'])",
        "bs(p, df=4) + standardize(x1)",
        "cr(p, df=3, constraints='center'):C(on)",
    ],
)
def test_columns_are_patsys(terms):
    data = DATA.dropna().astype({"on": int}).sort_values(["id", "year"])
    expected = patsy.dmatrix(terms, data.astype({"kind": object}), return_type="dataframe")
    found = columns(f"y ~ {terms}", data)
    assert set(found) == set(expected) - {"Intercept"}
    assert_allclose(found, expected[found.columns], atol=1e-12)


def test_means_run_over_the_estimation_sample():
    found = columns("y ~ L.y + within(x) + kind | mean(x) + mean(kind)", subset="year < 2005")
    rows = pd.DataFrame({"lag": lag(D.y), "x": D.x, "c": dummy("c")}).dropna().query("year < 2005")
    means = rows.groupby("id").transform("mean")
    assert found.index.equals(rows.index)
    assert_allclose(found[["mean(x)", "mean(kind)[T.c]"]], means[["x", "c"]], atol=1e-12)
    assert_allclose(found["within(x)"], rows["x"] - means["x"], atol=1e-12)


def test_periods_are_an_entitys_values_in_each_period():
    data = clean(50, 4)
    found = columns("y ~ L.y + x | periods(x) + periods(kind)", data).groupby("id").first()
    wide = data.pivot(index="id", columns="year")
    assert_allclose(found.filter(like="periods(x)"), wide["x"].astype(float))
    assert_allclose(found["periods(kind)[b][2002]"], wide["kind"][2002] == "b")
    with pytest.raises(dp.PanelDataError, match="x is missing for id 0, year 2003"):
        columns("y ~ L.y + x | periods(x)", data.drop(3))


@pytest.mark.parametrize("term", ["periods(C(a))", "periods(C(a):x)", "periods(L.C(a))"])
def test_too_many_periods_of_levels_are_refused_before_any_is_made(term):
    data = clean(1500, 6).assign(a=lambda d: d.index % 1500)
    tracemalloc.start()
    try:
        with pytest.raises(dp.FormulaError, match="limits are 2,000 columns"):
            model_of(f"y ~ L.y + x | {term}", data)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 100 * data["x"].nbytes  # the dummies would take 1,500 times as much


def test_only_levels_of_the_sample_get_dummies():
    data = DATA.assign(kind=DATA["kind"].mask(DATA["year"] == 2000, "A"))
    names = model_of("y ~ L2.y + kind", data, time_effects=True).exog_names
    years = [f"C(year)[T.{year}]" for year in (2003, 2004, 2005)]
    assert names == ["Intercept", "L2.y", "kind[T.b]", "kind[T.c]", *years]


@pytest.mark.parametrize(
    ("formula", "by_hand"),
    [
        ("pred(kind)", "pred(b + c)"),
        ("endog(L.kind)", "endog(L.b + L.c)"),
        ("uncorr(kind) | corr(size)", "uncorr(b + c) | corr(medium + small)"),
        ("p | size | gmm(kind, lags=(0, 1))", "p | medium + small | gmm(b + c, lags=(0, 1))"),
        ("p | corr(g) | iv(size) + iv(D.kind)", "p | corr(g) | iv(medium + small + D.b + D.c)"),
    ],
)
def test_a_category_is_its_dummies_in_every_role(formula, by_hand):
    sizes = {size: 1.0 * (D["size"] == size) for size in ("medium", "small")}
    data = D.assign(b=dummy("b"), c=dummy("c"), **sizes)
    res, expected = (model_of(f"y ~ L.y + {f}", data).fit() for f in (formula, by_hand))
    assert res.n_instruments == expected.n_instruments
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], 1e-6)


def test_names_come_from_the_callers_scope():
    def shrunk(values, by):
        return values / by

    by, outside, p = 4, DATA["x1"].sort_index(), "a column wins"  # noqa: F841
    array = DATA["x"].to_numpy()  # noqa: F841
    model = dp.SystemGMM.from_formula("y ~ shrunk(p, by) + L.outside + array", DATA, **KEYS)
    expected = pd.concat([D.p / 4, lag(D.x1), D.x], axis=1).dropna()
    assert_allclose(model.exog[:, 1:], expected)


def test_columns_may_have_the_names_of_operators():
    data = DATA.rename(columns={"y": "L", "x": "D", "p": "exp", "kind": "C", "x1": "my x"})
    found = columns("L ~ L.L + D.D + exp(exp) + C(C) + L.Q('my x')", data)
    assert_allclose(found, columns("y ~ L.y + D.x + exp(p) + C(kind) + L.x1"))


@pytest.mark.parametrize("term", ["p.cumsum()", "before(p)", "I(p * table.x1)", "I(p * listed)"])
def test_code_that_depends_on_the_order_of_rows_is_refused(term):
    scope = {"before": lambda v: v.shift(), "table": DATA, "listed": DATA["x1"].tolist()}
    with pytest.raises(dp.FormulaError, match="depends on the order of the rows"):
        model_of(f"y ~ {term}", eval_env=scope)


def test_undefined_values_are_missing_with_a_warning():
    with pytest.warns(dp.DynpanelWarning, match=f"undefined in {(D.p < 0).sum()} rows, such as id"):
        assert len(columns("y ~ log(p)")) == (D.p > 0).sum()


@pytest.mark.parametrize(
    "terms",
    [
        "center(L.y) + standardize(p)",
        "L.y + bs(L.p, df=4) + L.cr(x1, df=3, constraints='center')",
        "L.y + kind * p + D.(kind:x1) | C(size, Sum)",
        "L.y + within(p) | mean(p) + center(mean(x1))",
    ],
)
def test_predict_uses_what_the_fit_learnt(terms):
    res = pickle.loads(pickle.dumps(model_of(f"y ~ {terms}", time_effects=True).fit()))
    few = D.loc[[3, 4]]
    assert_allclose(res.predict(few).dropna(), res.fittedvalues.loc[[3, 4]])
    assert res.predict(few.head(1)).isna().all()


def test_predict_warns_of_code_that_reads_all_rows():
    res = model_of("y ~ L.y + I(p / p.std())").fit()
    assert_allclose(res.predict(D).dropna(), res.fittedvalues)
    with pytest.warns(dp.DynpanelWarning, match="not the variable of the fit"):
        res.predict(D.loc[[3, 4]])


def test_predict_does_not_fill_a_varying_column_that_looks_constant():
    res = model_of("y ~ L.y + p | f").fit()
    new = pd.DataFrame({"id": 1, "year": [2001, 2002], "y": 1.0, "p": 2.0, "f": [3.0, np.nan]})
    assert res.predict(new).iloc[1] == pytest.approx(res.params @ [1, 1, 2, 3])
    assert res.predict(new.assign(p=[2.0, np.nan])).isna().all()
