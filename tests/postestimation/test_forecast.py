"""Predictions and forecasts, against computations by pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tools.numdiff import approx_fprime

import dynpanel as dp
from docs.studies import forecast_coverage
from dynpanel.panel import index as panel_index
from tests.families import family, fit, quick
from tests.panels import KEYS, simulate

PAST = "year < 2005"


def dense(b, rows, steps):
    """Forecast y ~ L(1/2).y + L(0/1).x | f for one entity, a period at a time."""
    y, x, f = rows["y"].tolist()[:-steps], rows["x"].tolist(), rows["f"].iloc[0]

    def mean(t):
        return np.dot(b, [1, y[t - 1], y[t - 2], x[t], x[t - 1], f])

    effect = np.mean([y[t] - mean(t) for t in range(2, len(y))])
    for _ in range(steps):
        y.append(mean(len(y)) + effect)
    return np.array(y[-steps:])


def test_forecasts_and_their_errors_match_a_dense_recursion(data):
    data = data[data["year"] >= 2000 + data["id"] % 2]
    res = quick("y ~ L(1/2).y + L(0/1).x | f", data, PAST)
    table, b = res.forecast(2, alpha=0.1), res.params.to_numpy()
    sigma2 = (res.resid_idiosyncratic**2).sum() / (len(res.resid) - 120)
    for entity, periods in ((0, 3), (7, 2)):
        rows = data[data["id"] == entity]
        slopes = approx_fprime(b, dense, args=(rows, 2), centered=True)
        shocks = np.array([1 + 1 / periods, 1 + b[1] ** 2 + (1 + b[1]) ** 2 / periods])
        variance = sigma2 * shocks + np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T)
        assert_allclose(table.loc[entity, "mean"], dense(b, rows, 2))
        assert_allclose(table.loc[entity, "std_err"], np.sqrt(variance))
    assert_allclose(table["mean"] - table["lower"], 1.6448536270 * table["std_err"])


def test_a_var_matches_a_dense_recursion(data):
    res = fit("PanelVAR", "y + p ~ L.y + L.p + x", data, PAST, method="within")
    rows, table = data[data["id"] == 3], res.forecast(2).loc[3]
    values, x = rows[["y", "p"]].to_numpy(), rows["x"].to_numpy()

    def path(params):
        a, b = params.reshape(2, 3)[:, :2], params.reshape(2, 3)[:, 2]
        effect = np.mean([values[t] - a @ values[t - 1] - b * x[t] for t in range(1, 5)], axis=0)
        first = a @ values[4] + b * x[5] + effect
        return np.concatenate([first, a @ first + b * x[6] + effect])

    within, a, one = res.resid_idiosyncratic.to_numpy(), res.coefs[0], np.eye(2)
    sigma = within.T @ within / (len(within) - 120)
    shocks = [sigma * 1.25, sigma + a @ sigma @ a.T + (one + a) @ sigma @ (one + a).T / 4]
    slopes = approx_fprime(res.params.to_numpy(), path, centered=True)
    variance = np.ravel([*map(np.diag, shocks)]) + np.diag(slopes @ res._record.cov @ slopes.T)
    assert_allclose(np.ravel(table.xs("mean", axis=1, level=1)), path(res.params.to_numpy()))
    assert_allclose(np.ravel(table.xs("std_err", axis=1, level=1)) ** 2, variance)


def test_intervals_cover():
    covered = forecast_coverage.coverage(np.random.default_rng(0), "system", 4000, 5, 0.5)
    assert_allclose(covered, 0.95, atol=0.012)  # 3.5 binomial standard errors


def test_a_differenced_response_is_forecast_as_written(data):
    levels = fit("FixedEffects", "y ~ L(1/2).y + x", data, PAST).forecast(2)
    changes = fit("FixedEffects", "D.y ~ L.y + LD.y + x", data, PAST).forecast(2)
    last = data.query("year == 2004")["y"].to_numpy()
    assert_allclose(changes["mean"].groupby("id").cumsum() + last.repeat(2), levels["mean"])
    assert_allclose(changes["std_err"].iloc[::2], levels["std_err"].iloc[::2])


def test_a_true_or_false_response_is_its_own_lag(data):
    coded = quick("I(y > 0) ~ L.I(y > 0) + x", data, PAST)
    numeric = quick("up ~ L.up + x", data.assign(up=1.0 * (data["y"] > 0)), PAST)
    assert_allclose(coded.forecast(2), numeric.forecast(2))
    assert_allclose(coded.long_run().bse, numeric.long_run().bse)


def test_a_static_forecast_of_a_difference_needs_no_history(data):
    res = fit("FixedEffects", "D.y ~ D.x", data, PAST)
    expected = res.predict(data, entity_effects=True)[data["year"] >= 2005]
    assert_allclose(res.forecast(2)["mean"], expected)


def test_the_three_sources_of_the_future_agree(data):
    data["kind"] = np.where(data["x1"] > 0, "up", "down")
    formula = "y ~ L.y + center(x) + D.p + kind + x:f + year | f + mean(x)"
    held_out, short = quick(formula, data, PAST), quick(formula, data.query(PAST))
    future = data.loc[data["year"] >= 2005, ["id", "year", "x", "p", "kind"]]
    expected = held_out.forecast(2)
    assert_frame_equal(held_out.forecast(2, future.iloc[::-1].set_index(["id", "year"])), expected)
    assert_allclose(short.forecast(2, data)["mean"], short.forecast(2, future)["mean"])
    assert_allclose(held_out.forecast(1, future.query("id == 9")), expected.loc[[(9, 2005)]])
    last = data.query("year == 2004")
    frozen = pd.concat([last.assign(year=2005), last.assign(year=2006)])
    for res in (held_out, short):
        assert_frame_equal(res.forecast(2, "last"), res.forecast(2, frozen))
    only_up = short.forecast(1, future.assign(kind="up")) - short.forecast(
        1, future.assign(kind="down")
    )
    assert_allclose(only_up["mean"], short.params["kind[T.up]"])


def test_a_lead_reads_beyond_the_last_step(data):
    res = quick("y ~ L.y + F.x", data, PAST)
    expected = res.predict(data, entity_effects=True)[data["year"] == 2005]
    assert_allclose(res.forecast(1, data)["mean"], expected)


def test_each_entity_starts_after_its_own_last_period(empluk):
    res = fit("SystemGMM", "n ~ L.n", empluk, entity="firm", time="year", time_effects=True)
    with pytest.warns(dp.DynpanelWarning, match="latest one stands in"):
        table = res.forecast()
    last = empluk.groupby("firm").last()
    assert table.index.get_level_values("year").tolist() == (last["year"] + 1).tolist()
    b = res.params
    common = [b[f"C(year)[T.{min(year + 1, 1984)}]"] for year in last["year"]]
    expected = b["Intercept"] + b["L.n"] * last["n"] + common + res.entity_effects
    assert_allclose(table["mean"], expected)


LETTERS = list("gfedcba")
TIMES = {
    "five-yearly": (lambda t: 1960 + 5 * t, {}, [1985, 1990]),
    "quarters": (lambda t: [f"{2000 + k // 4}Q{k % 4 + 1}" for k in t], {}, ["2001Q2", "2001Q3"]),
    "year ends": (lambda t: pd.to_datetime([f"{2000 + k}-12-31" for k in t]), {}, [2005, 2006]),
    "periods": (lambda t: [pd.Period("2000-09", "M") + k for k in t], {}, ["2001-02", "2001-03"]),
    "observed": (lambda t: 1990 + t**2, {"time_step": "observed"}, ["2006+1", "2006+2"]),
    "ordered": (lambda t: pd.Categorical.from_codes(t, LETTERS, ordered=True), {}, ["b", "a"]),
}


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
@pytest.mark.parametrize("kind", TIMES)
def test_any_calendar_runs_on(data, kind):
    spell, options, labels = TIMES[kind]
    past = data["year"] < 2005
    expected = quick("y ~ L.y + x", data[past], time_effects=True).forecast(2, data)
    data["year"] = spell(data["year"].to_numpy() - 2000)
    res = quick("y ~ L.y + x", data[past], time_effects=True, **options)
    found = res.forecast(2, data[~past])
    assert_allclose(found, expected)
    assert found.index.tolist() == data[~past].set_index(["id", "year"]).index.tolist()
    assert res.forecast(2, "last").loc[0].index.tolist() == labels
    assert_allclose(res.predict(data[past]).dropna(), res.fittedvalues)


def test_two_entity_columns_and_cohorts(data, monkeypatch):
    data = data.assign(
        year=data["year"] + 9 * (data["id"] % 5), a=data["id"] // 10, b=data["id"] % 10
    )
    past = data.groupby("id").cumcount() < 5
    expected = fit("FixedEffects", "y ~ L.y + x", data[past]).forecast(2, data)
    monkeypatch.setattr(panel_index, "SMALL_GRID", 0)
    res = fit("FixedEffects", "y ~ L.y + x", data[past], entity=["a", "b"])
    assert res.model.design.index.offsets.any()
    found = res.forecast(2, data)
    assert found.index.tolist() == data[~past].set_index(["a", "b", "year"]).index.tolist()
    assert_allclose(found, expected)
    assert_allclose(res.predict(data, entity_effects=True)[~past][::2], found["mean"][::2])
    picture = res.plot_gaps().axes[0].images[0].get_array()
    assert picture.shape == (120, 41) and (picture == 2).sum() == res.nobs


def test_a_missing_future_is_reported(data):
    res = quick("y ~ L.y + x", data.query(PAST))
    with pytest.raises(dp.PanelDataError, match=r"x is missing.*id 0, year 2005.*exog='last'"):
        res.forecast()
    with pytest.warns(
        dp.DynpanelWarning, match=r"2 of 240 forecasts are NaN: x .* id 4, year 2005"
    ):
        table = res.forecast(2, data.query("id != 4 or year != 2005"))
    assert table.loc[4].isna().all(axis=None) and table.drop(4).notna().all(axis=None)
    assert "Missing forecasts" in table.attrs["warnings"]
    table = quick("y ~ L.y + L.x", data.query(PAST)).forecast()
    assert table.notna().all(axis=None) and "Missing forecasts" not in table.attrs["warnings"]


@pytest.mark.parametrize(
    "spoil, words",
    [
        (lambda d: d.rename(columns={"x": "X"}), "Did you mean 'X'"),
        (lambda d: d.assign(id=d["id"] + 1), "entity 120"),
        (lambda d: d.assign(x=d["x"].astype(str)), "held numbers"),
        (lambda d: d.assign(x=np.inf), "infinite"),
        (lambda d: pd.concat([d, d]), "more than one row for id 0, year 2005"),
        (lambda d: d.assign(year=d["year"].where(d["id"] > 0)), "missing in a row"),
        (lambda d: d.drop(columns="year"), "no column 'year'"),
        (lambda d: "mean", "must be 'last'"),
        (lambda d: np.ones(3), "must be a DataFrame"),
    ],
)
def test_a_bad_future_is_refused(data, spoil, words):
    with pytest.raises(dp.DynpanelError, match=words):
        quick("y ~ L.y + x", data, PAST).forecast(1, spoil(data))


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
def test_code_that_forgets_what_it_learnt_is_refused(data):
    with pytest.raises(dp.FormulaError, match="center"):
        quick("y ~ L.y + I(x - x.mean())", data.query(PAST)).forecast(1, data)


def test_prediction_rebuilds_lags_by_the_calendar(data):
    res = quick("y ~ L.y + L(0/1).x + center(p) | f", data)
    new = simulate(n=9, seed=1, missing=0.3).assign(id=lambda d: d["id"] + 500)
    before = new.copy()
    lags = new[["id", "year"]].merge(new.assign(year=new["year"] + 1), how="left")
    columns = [np.ones(len(new)), lags["y"], new["x"], lags["x"], new["p"] - data["p"].mean()]
    assert_allclose(res.predict(new), np.column_stack([*columns, new["f"]]) @ res.params)
    assert_frame_equal(new, before)
    with pytest.raises(dp.PanelDataError, match="no effect for id 500"):
        res.predict(new, entity_effects=True)


def test_prediction_invents_no_regressor(data):
    res = quick("y ~ L.y + L(0/1).x | f", data)
    new = data.query("year >= 2005").copy()
    new.loc[new["year"] == 2006, "f"] = np.nan
    assert res.predict(new).count() == 120
    new.loc[new["year"] == 2005, "x"] = np.nan
    assert res.predict(new).count() == 0


def test_the_response_is_needed_only_for_its_lags(data):
    assert family("fef").predict(data.drop(columns="y")).notna().all()
    with pytest.raises(dp.FormulaError, match="no column 'y'"):
        family("system").predict(data.drop(columns="y"))


def test_effects_come_with_the_means_that_they_were_estimated_beside(data):
    res = family("system")
    found = res.predict(data.query("year in (2003, 2004)"), entity_effects=True).dropna()
    assert_allclose(found, res.predict(entity_effects=True).xs(2004, level="year"))


def test_prediction_refuses_what_has_no_estimate(data):
    with pytest.raises(dp.PanelDataError, match=r"period with no estimate.*2006.*forecast"):
        family("difference").predict(data)
    data["kind"] = np.where(data["x"] > 0, "a", "b")
    with pytest.raises(dp.PanelDataError, match="level with no estimate"):
        quick("y ~ L.y + kind", data).predict(data.assign(kind="c"))


def test_a_users_function_is_found_again_or_missed_clearly(data):
    def halved(values):
        return values / 2

    res = dp.DifferenceGMM.from_formula("y ~ L.y + halved(x)", data, **KEYS).fit()
    reopened = pickle.loads(pickle.dumps(res))
    assert reopened.predict(data).equals(res.predict(data))
    assert repr(reopened.long_run()) == repr(res.long_run())
    with pytest.raises(dp.DynpanelError, match="not saved"):
        reopened.forecast(1, "last")


@pytest.mark.parametrize("transform", ["fd", "fod"])
def test_transformed_residuals(transform):
    res = quick("y ~ L.y + x", simulate(n=40, periods=8, missing=0.15), transform=transform)
    resid, expected = res.resid, {}
    for (entity, year), value in resid.items():
        own = resid.loc[entity]
        if transform == "fd" and year - 1 in own:
            expected[entity, year] = value - own[year - 1]
        elif transform == "fod" and len(later := own[own.index > year]):
            expected[entity, year] = np.sqrt(len(later) / (len(later) + 1)) * (value - later.mean())
    assert res.resid_transformed.to_dict() == pytest.approx(expected)
