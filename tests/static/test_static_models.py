"""What the static estimators recover, ignore, refuse and report."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dynpanel as dp
from tests.panels import KEYS, simulate, static_panel

CLASSIFIED = "y ~ x + uncorr(x1 + x2) | f + corr(g)"
MODELS = {
    "within": (dp.FixedEffects, "y ~ x + x1 + x2", {}),
    "ht": (dp.HausmanTaylor, CLASSIFIED + " | iv(z)", {}),
    "am": (dp.HausmanTaylor, CLASSIFIED, {"method": "am"}),
    "bms": (dp.HausmanTaylor, CLASSIFIED, {"method": "bms"}),
    "fef": (dp.FEF, CLASSIFIED + " | iv(z)", {}),
    "fevd": (dp.FEVD, "y ~ x + x1 + x2 | f + z", {}),
}
TRUTH = pd.Series({"Intercept": 1, "x": 1, "x1": 0.5, "x2": -1, "f": 1, "g": 0.5})
pytestmark = pytest.mark.filterwarnings("ignore:FEVD's standard errors")


def fit(name, data, **options):
    kind, formula, own = MODELS[name]
    return kind.from_formula(formula, data, **KEYS, **own, **options).fit()


def text(res):
    return " ".join(str(res.summary()).split())


@pytest.mark.parametrize("name", ["within", "ht", "am", "bms", "fef"])
def test_recovers_the_truth(name):
    res = fit(name, static_panel(n=20_000, missing=0 if name in ("am", "bms") else 0.3))
    assert ((res.params - TRUTH).abs() / res.bse).max() < 3.5


def test_the_arithmetic_mean_gives_the_effects_variance_and_the_harmonic_says_it_does_not():
    model = dp.HausmanTaylor.from_formula(CLASSIFIED, static_panel(20_000, missing=0.5), **KEYS)
    consistent = model.fit("nonrobust", mean_periods="arithmetic")
    # Both variances are 1, and are estimated with a standard error of about 0.015.
    assert_allclose(consistent.variance_components, [1, 1, 0.5], atol=0.05)
    assert "overstates" not in text(consistent)
    with pytest.warns(dp.DynpanelWarning, match="overstates the effect's variance by 2"):
        assert model.fit("nonrobust").variance_components["sigma2_alpha"] > 1.15
    assert "mean_periods='arithmetic'" in text(model.fit())


def test_a_wrong_class_is_detected():
    formula = "y ~ uncorr(x + x1 + x2) | f + corr(g)"
    for kind in (dp.HausmanTaylor, dp.FEF):
        res = kind.from_formula(formula, static_panel(1000), **KEYS).fit()
        assert max(res.hansen_test().pvalue, res.sargan_test().pvalue) < 1e-6


def test_exactly_identified_hausman_taylor_is_fef_and_two_stages():
    data, formula = static_panel(), "y ~ x + x1 + x2 | f + corr(g) | iv(z)"
    ht, fef = (
        kind.from_formula(formula, data, **KEYS).fit() for kind in (dp.HausmanTaylor, dp.FEF)
    )
    two = dp.TwoStage.from_formula(formula, data, first_stage="within", **KEYS).fit()
    names = ht.params.index
    assert_allclose([fef.params, two.params[names]], [ht.params] * 2)
    assert_allclose(two.cov_params().loc[names, names], ht.cov_params())
    assert_allclose(fef.influence_function, ht.influence_function, atol=1e-12)
    assert "exactly identified" in ht.hansen_test().reason


def test_with_nothing_correlated_hausman_taylor_is_random_effects():
    data = static_panel(n=40).assign(Intercept=1.0)
    res = dp.HausmanTaylor.from_formula("y ~ uncorr(x1 + x2) | f", data, **KEYS).fit()
    error, effect, _ = res.variance_components
    omega = np.kron(np.eye(40), error * np.eye(5) + effect)
    assert_allclose(res.params, sm.GLS(data["y"], data[res.params.index], omega).fit().params)


@given(st.sampled_from(list(MODELS)), st.lists(st.integers(-8, 8), min_size=7, max_size=7))
def test_units_row_order_and_labels_change_no_t_statistic(name, powers):
    data = static_panel(n=60)
    other = data.sample(frac=1, random_state=0).assign(id=lambda d: (-d["id"]).astype(str))
    other[["y", "x", "x1", "x2", "f", "g", "z"]] *= 10.0 ** np.array(powers)
    a, b = fit(name, data), fit(name, other)
    assert_allclose(b.tvalues, a.tvalues, rtol=1e-6)
    assert_allclose(
        [t.statistic for t in b._summary_tests()],
        [t.statistic for t in a._summary_tests()],
        rtol=1e-6,
    )


@pytest.mark.parametrize("name", MODELS)
def test_entities_outside_the_sample_have_no_say(name):
    data = static_panel()
    holed = data.assign(x=data["x"].where(data["id"] % 5 > 0))
    a, b = fit(name, holed, subset="id > 7"), fit(name, holed.dropna().query("id > 7"))
    assert_allclose(a.cov_params(), b.cov_params())
    pd.testing.assert_frame_equal(a.influence_function, b.influence_function)


@pytest.mark.parametrize("name", ["within", "ht", "fef"])
def test_a_large_rotating_panel_gives_what_the_aligned_one_does(name):
    data = static_panel(n=12_000, periods=3, missing=0.1)
    rotating = data.assign(year=data["year"] + data["id"] * 7 % 60)
    a, b = fit(name, data), fit(name, rotating)
    assert b.model.design.index.offsets.any()
    assert_allclose(a.params, b.params)
    assert_allclose(a.influence_function, b.influence_function, atol=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_results_survive_saving_and_refit_from_their_explicit_formula(name):
    data = static_panel()
    res = fit(name, data, time_effects=True)
    kind, _, options = MODELS[name]
    again = kind.from_formula(res.model.explicit_formula, data, **KEYS, **options).fit()
    assert_allclose(again.cov_params(), res.cov_params())
    opened = pickle.loads(pickle.dumps(res))
    assert_allclose(opened.predict(data), res.fittedvalues)
    opened.remove_data()
    assert (text(opened), opened.df_resid) == (text(res), res.df_resid)
    assert max(map(len, str(res.summary()).splitlines())) <= 80


def test_hausman_taylor_estimates_age_beside_time_effects():
    data = static_panel()
    data["age"] = data["g"] + data["year"] - 2000
    keys = {"time_effects": True, **KEYS}
    aged = dp.HausmanTaylor.from_formula("y ~ x + uncorr(x1 + x2) + age | f", data, **keys).fit()
    born = dp.HausmanTaylor.from_formula(CLASSIFIED, data, **keys).fit()
    assert_allclose(aged.tvalues[["x", "f", "age"]], born.tvalues[["x", "f", "g"]])
    assert aged.partial_f.loc["age", "statistic"] == pytest.approx(
        born.partial_f.loc["g", "statistic"]
    )
    with pytest.raises(dp.IdentificationError, match="other regressors determine age"):
        dp.HausmanTaylor.from_formula("y ~ x + age | f", data, **keys).fit()
    for kind, formula in ((dp.FixedEffects, "y ~ x + age"), (dp.FEF, "y ~ x + age | f")):
        with pytest.warns(dp.CollinearityWarning, match="age is dropped.*time effects"):
            assert "age" not in kind.from_formula(formula, data, **keys).fit().params


def test_full_time_effects_stand_in_for_the_intercept():
    data = static_panel(missing=0.2)
    a, b = (
        dp.HausmanTaylor.from_formula(
            CLASSIFIED.replace("~", start), data, time_effects=True, **KEYS
        ).fit()
        for start in ("~", "~ 0 +")
    )
    assert_allclose(b.tvalues[["x", "f", "g"]], a.tvalues[["x", "f", "g"]])


def test_periods_alone_can_identify():
    data = static_panel(n=2000)
    data["g"] += 2 * data.groupby("id")["x"].transform(lambda x: x.iloc[-1] - x.iloc[0])
    data["y"] += data["g"] * 0.5 - static_panel(n=2000)["g"] * 0.5
    formula = "y ~ x + x1 + x2 | f + corr(g)"
    res = dp.HausmanTaylor.from_formula(formula, data, method="bms", **KEYS).fit()
    assert abs(res.params["g"] - 0.5) < 3 * res.bse["g"] < 0.05
    # The effect's variance is 1, and is estimated with a standard error of about 0.04.
    assert res.variance_components["sigma2_alpha"] == pytest.approx(1, abs=0.15)


def test_a_time_varying_outside_instrument_enters_by_its_mean():
    data = static_panel(missing=0.2)
    a, b = (
        dp.HausmanTaylor.from_formula(f"y ~ x | f + corr(g) | iv({z} + z)", data, **KEYS).fit()
        for z in ("x1", "mean(x1)")
    )
    assert_allclose(a.tvalues, b.tvalues)


@pytest.mark.parametrize("kind", [dp.HausmanTaylor, dp.FEF])
def test_part_1_may_be_empty(kind):
    data = static_panel()
    bar = data.groupby("id").mean()
    between = sm.OLS(bar["y"], sm.add_constant(bar["f"])).fit(cov_type="HC0")
    assert_allclose(kind.from_formula("y ~ 1 | f", data, **KEYS).fit().tvalues, between.tvalues)


@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        (dp.FixedEffects, "y ~ L.y + x"),
        (dp.FixedEffects, "y ~ x + L.y:x"),
        (dp.HausmanTaylor, "y ~ L2.y + x | f"),
        (dp.FEF, "y ~ L.y + x | f"),
        (dp.FEVD, "y ~ L.y + x | f"),
    ],
)
def test_a_lagged_response_warns_of_the_nickell_bias(kind, formula):
    with pytest.warns(dp.DynpanelWarning, match="Nickell bias.*FixedEffectsQML") as caught:
        model = kind.from_formula(formula, simulate(50), **KEYS)
    assert caught[0].filename == __file__
    assert "Nickell" in text(model.fit())


def test_a_lagged_regressor_does_not_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = dp.FixedEffects.from_formula("y ~ L.x", static_panel(), **KEYS).fit()
    assert res.nobs == 480


def test_the_summary_reports_what_needs_care():
    data = static_panel(missing=0.5)
    single = (data.groupby("id").size() == 1).sum()
    assert f"do not affect the coefficients: {single}." in text(fit("within", data))
    data["noise"] = data["id"] % 2
    weak = dp.HausmanTaylor.from_formula("y ~ x | corr(g) | iv(noise)", data, **KEYS).fit()
    assert "instruments of g are weak" in text(weak)
    few = dp.HausmanTaylor.from_formula(CLASSIFIED, data, **KEYS).fit(
        "cluster", {"groups": data["id"] % 4}
    )
    assert "too few clusters" in few.hansen_test().reason


def test_a_negative_variance_of_the_effect_gives_pooled_least_squares():
    data = static_panel()
    data["y"] = data["x1"] + data["x2"] - data.groupby("id")["x2"].transform("mean")
    res = dp.HausmanTaylor.from_formula("y ~ uncorr(x1) | f", data, **KEYS).fit()
    assert res.variance_components["sigma2_alpha"] == 0
    assert "negative, so it is set to 0" in text(res)
    assert_allclose(res.params, sm.OLS(data["y"], sm.add_constant(data[["x1", "f"]])).fit().params)


@pytest.mark.parametrize(
    ("kind", "formula", "error", "message"),
    [
        (dp.FixedEffects, "y ~ x | f", dp.FormulaError, "cannot identify the time-invariant"),
        (dp.FixedEffects, "y ~ x + f", dp.PanelDataError, "f never varies"),
        (dp.FixedEffects, "f ~ x", dp.PanelDataError, "response f never varies"),
        (dp.FixedEffects, "y ~ x | iv(z)", dp.FormulaError, "takes no instruments"),
        (dp.FixedEffects, "y + x ~ x1", dp.FormulaError, "one response"),
        (dp.FixedEffects, "y ~ pred(x)", dp.FormulaError, "x is predetermined. Use Predetermined"),
        (dp.FixedEffects, "y ~ L4.x", dp.PanelDataError, "Too few periods"),
        (dp.HausmanTaylor, "y ~ endog(x) | f", dp.FormulaError, "x is endogenous"),
        (
            dp.HausmanTaylor,
            "y ~ x | corr(g)",
            dp.IdentificationError,
            r"for g\..*uncorr\(\).*iv\(\)",
        ),
        (dp.HausmanTaylor, "y ~ uncorr(x1) | corr(g + z)", dp.IdentificationError, "g and z"),
        (dp.HausmanTaylor, "y ~ uncorr(within(x)) | corr(g)", dp.IdentificationError, "for g"),
        (dp.HausmanTaylor, "y ~ x | f + corr(g) | iv(I(2 * f))", dp.IdentificationError, "for g"),
        (dp.HausmanTaylor, "y ~ x | corr(g) | gmm(x1)", dp.FormulaError, "plain iv"),
        (dp.FEF, 'y ~ x | corr(g) | iv(x1, eq="diff")', dp.FormulaError, "plain iv"),
        (dp.FEF, "y ~ x | corr(g)", dp.IdentificationError, "for g"),
        (dp.FEF, "y ~ 0 + C(x > 0) | f", dp.FormulaError, r"Take 0 \+ out"),
        (dp.FEF, "y ~ 0 + x", dp.FormulaError, "nothing to estimate"),
        (dp.FEVD, "y ~ x | corr(g) | iv(z)", dp.FormulaError, r"corr\(g\) and iv\(z\). Use FEF"),
    ],
)
@pytest.mark.filterwarnings("ignore::dynpanel.CollinearityWarning")
def test_refusals(kind, formula, error, message):
    with pytest.raises(error, match=message):
        kind.from_formula(formula, static_panel(), **KEYS).fit()


def test_who_is_missing_when_identifies_nothing():
    model = dp.HausmanTaylor.from_formula(
        "y ~ x | corr(g)", static_panel(missing=0.3), time_effects=True, **KEYS
    )
    with pytest.raises(dp.IdentificationError, match="Too few instruments for g"):
        model.fit()


@pytest.mark.parametrize("method", ["am", "bms"])
def test_instruments_by_period_need_a_balanced_sample(method):
    data = static_panel().query("not (id == 7 and year == 2002)")
    with pytest.raises(
        dp.PanelDataError, match=r"id 7 has no usable row for year 2002.*method='ht'"
    ):
        fit(method, data)
    assert fit(method, data, subset="id != 7").n_entities == 119


def test_degenerate_samples_and_bad_options_are_refused():
    data = static_panel()
    with pytest.raises(dp.IdentificationError, match="no degrees of freedom"):
        fit("within", data.query("id < 3 and year < 2002"))
    with pytest.raises(dp.IdentificationError, match="fit the response exactly"):
        fit("ht", data.assign(y=data["x"] + data["z"]))
    with pytest.raises(dp.DynpanelError, match="method must be 'ht', 'am' or 'bms'"):
        dp.HausmanTaylor.from_formula(CLASSIFIED, data, method="HT", **KEYS)
    with pytest.raises(dp.DynpanelError, match="mean_periods must be"):
        dp.HausmanTaylor.from_formula(CLASSIFIED, data, **KEYS).fit(mean_periods="mean")


def test_a_close_fit_keeps_the_digits_of_its_error_variance():
    data = static_panel()
    close = data.assign(y=data["y"] + 1e7 * data["x"])
    for estimator in (dp.HausmanTaylor, dp.FEF):
        fits = [estimator.from_formula(CLASSIFIED, own, **KEYS).fit() for own in (data, close)]
        assert_allclose(fits[1].variance_components, fits[0].variance_components, rtol=1e-6)


@pytest.mark.parametrize("estimator", [dp.HausmanTaylor, dp.FEF])
def test_the_size_of_a_block_of_entities_changes_nothing(estimator, monkeypatch):
    model = estimator.from_formula(CLASSIFIED, static_panel(missing=0.2), **KEYS)
    whole = model.fit()
    monkeypatch.setattr("dynpanel.static.within._BLOCK", 7)
    in_blocks = model.fit()
    assert_allclose([in_blocks.params, in_blocks.bse], [whole.params, whole.bse], rtol=1e-9)
    assert_allclose(in_blocks.partial_f["statistic"], whole.partial_f["statistic"], rtol=1e-9)
