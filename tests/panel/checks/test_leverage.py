"""A few rows that decide a coefficient are named, and honest heavy tails are left alone."""

import dask.dataframe as dd
import numpy as np
import pytest

import dynpanel as dp
from tests import families
from tests.panel.disguises import clean
from tests.panel.fits import fit

pytestmark = pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
DATA = clean(200, 6)
TEN = DATA.index % 121 == 8


def warnings_of(data, formula="y ~ L.y + x", estimator=dp.DifferenceGMM, **options):
    res = fit(data, formula, estimator, **options)
    return [found.message for found in res.findings if found.topic == "A few rows decide"]


def coded(name, code, rows=TEN, data=DATA):
    return data.assign(**{name: data[name].mask(rows, code)})


@pytest.mark.parametrize("code", [-99, 999, 1e9, 2.0**127])
@pytest.mark.parametrize("estimator", [dp.DifferenceGMM, dp.FixedEffects, dp.BiasCorrected])
def test_the_column_the_rows_and_the_value_are_named(code, estimator):
    (message,) = warnings_of(coded("x", code), estimator=estimator)
    assert f"In 9 of 1,000 rows x has values such as {code:.8g}," in message
    assert "id 1, year 2002; id 21, year 2003; id 41, year 2004." in message


def test_the_share_is_that_of_the_variation_within_entities():
    data = coded("x", -15)

    def squares(rows):
        return ((rows["x"] - rows.groupby("id")["x"].transform("mean")) ** 2).sum()

    (message,) = warnings_of(data, "y ~ x", dp.FixedEffects)
    assert f"hold {1 - squares(data[~TEN]) / squares(data):.0%} of" in message


@pytest.mark.parametrize(
    ("data", "formula", "name"),
    [
        (coded("y", -99), "y ~ L.y + x", "y"),
        (coded("y", -99, DATA.index == 0), "y ~ L.y + x", "L.y"),
        (coded("x", -99), "y ~ L(0/1).x + I(x ** 2)", "x"),
        (coded("x", -99), "y ~ L.y + x:kind", "x:kind"),
        (coded("x", -99, DATA["year"] == 2003), "y ~ L.y + x", "x"),
        (coded("on", 9), "y ~ L.y + on", "on"),
        (coded("z", -99), "y ~ L.y + endog(x) | iv(z)", "z"),
        (coded("f", -99, DATA["id"] % 20 == 1), "y ~ L.y + x | f", "f"),
        (coded("x", -99, DATA["id"] < 3), "y ~ L.y + x | f", "x"),
        (coded("p", 1e-6), "y ~ L.y + I(x / p)", "I(x / p)"),
        (coded("x", 0, data=DATA.assign(x=DATA["x"] + 20 + DATA["id"])), "y ~ L.y + x", "x"),
    ],
)
def test_wherever_the_rows_stand(data, formula, name):
    (message,) = warnings_of(data, formula, dp.SystemGMM)
    assert f" rows {name}" in message


def test_cell_effects_and_dask_change_nothing():
    data = coded("x", -99).assign(group=DATA["id"] % 20)
    expected = warnings_of(data)
    assert len(expected) == 1
    assert warnings_of(data, time_effects="group") == expected
    assert warnings_of(dd.from_pandas(data, npartitions=2)) == expected


def test_rows_that_decide_nothing():
    assert not warnings_of(coded("x", -99), subset="x > -99")
    assert not warnings_of(coded("x", -99), "y ~ L.y + x.where(x > -99)")
    assert not warnings_of(coded("x", -99, DATA["id"] < 3))  # the entity effect takes them


def test_a_series_that_all_entities_share_needs_a_wider_gap():
    oil = np.array([0.3, -0.2, 0.1, 0.5, -0.4, 1.9])[DATA["year"] - DATA["year"].min()]
    data = DATA.assign(oil=oil)
    assert not warnings_of(data, "y ~ x + oil", dp.FixedEffects)
    assert warnings_of(coded("oil", -99, oil > 1, data), "y ~ x + oil", dp.FixedEffects)


def test_honest_regressors():
    rng = np.random.default_rng(0)
    sizes = np.exp(2 * rng.normal(size=200)[DATA["id"]] + 0.3 * DATA["x"])
    data = DATA.assign(sales=sizes, patents=rng.poisson(sizes / 50), rare=TEN, age=40 + DATA["p"])
    assert not warnings_of(data, "y ~ sales + patents + rare + age:on", dp.FixedEffects)


@pytest.mark.parametrize(
    ("name", "entity", "formula"),
    [
        ("empluk", "firm", "n ~ L(1/2).n + w + k + ys + emp + capital + wage"),
        ("snmesp", "firm", "y ~ L.y + n + k + w"),
        ("democracy", "country", "democracy ~ L.democracy + L.income"),
        ("wages", "id", "lwage ~ L.lwage + wks + I(exp ** 2) + union + south | ed + black"),
        ("fdi", "id", "lrfdi ~ L.lrfdi + lgdt + lsimi + lrk + lrh + lrl + lkldist | ldist"),
    ],
)
def test_the_bundled_data(name, entity, formula):
    assert not warnings_of(dp.datasets.load(name), formula, dp.SystemGMM, entity=entity)


@pytest.mark.parametrize("formula", ["y ~ L.y + x", "x ~ y", "y ~ x:on", "y ~ L.y | gmm(x)"])
def test_a_value_that_cannot_be_squared_is_refused(formula):
    data = coded("x", 2.0**1023, data=DATA.astype({"y": "float32"}))
    with pytest.raises(dp.PanelDataError, match=r"x(:on)? is 8.99e\+307 for id \d+, year.*NaN"):
        fit(data, formula)
    assert not warnings_of(data, "y ~ L.y + x.where(x < 1e300)")


@pytest.mark.parametrize("unit", [1e100, 1e-100, 1e-200])
@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("y", "y ~ L.y + x"),
        ("x", "y ~ L.y + x"),
        ("x", "y ~ L.y | iv(x)"),
        ("x", "y ~ L.y | gmm(x)"),
    ],
)
def test_a_unit_whose_powers_leave_the_floats_is_refused(name, formula, unit):
    with pytest.raises(dp.PanelDataError, match=f"^{name} is .* to compute with.*hange .* unit"):
        fit(DATA.assign(**{name: DATA[name] * unit}), formula)


@pytest.mark.parametrize("name", families.CASES)
def test_every_family_is_right_in_the_units_that_are_allowed(name):
    model, formula, options = families.CASES[name]
    data = families.panel().assign(y=lambda d: 1e58 * d["y"], x=lambda d: 1e-59 * d["x"])
    expected = families.family(name)
    res = families.fit(
        model, formula, data, "year < 2006", {"cov_type": expected.cov_type}, **options
    )
    np.testing.assert_allclose(res.tvalues, expected.tvalues, rtol=1e-4)
    assert res.summary()


def test_a_variable_is_too_small_only_if_it_is_so_in_every_piece():
    is_early = DATA["id"] < DATA["id"].max() - 20
    tiny = DATA.assign(x=DATA["x"] * 1e-200)
    with pytest.raises(dp.PanelDataError, match="x is at most"):
        fit(dd.from_pandas(tiny, npartitions=2), "y ~ x", dp.FixedEffects)
    partly = tiny.where(is_early, DATA)
    res = fit(dd.from_pandas(partly, npartitions=2), "y ~ x", dp.FixedEffects)
    np.testing.assert_allclose(res.params, fit(partly, "y ~ x", dp.FixedEffects).params)


@pytest.mark.parametrize("lazy", [False, True])
def test_missing_values_that_code_hides(lazy):
    data = coded("x", 2.0**1023)
    data["kind"] = np.array(["yes", "no", "-9. Refused"])[data.index % 5 % 3]
    table = dd.from_pandas(data, npartitions=2) if lazy else data
    res = fit(table, "y ~ I(x > 0) + I(kind == 'yes')", dp.FixedEffects)
    said = " ".join(found.message for found in res.findings)
    assert f"In {TEN.sum()} rows x is beyond 1e60" in said
    assert "kind has '-9. Refused'" in said
