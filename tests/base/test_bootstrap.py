"""A draw must equal a fit to the table that a user would get by copying the entities by hand."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dynpanel as dp

KEYS = {"entity": "entity", "time": "time"}
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}
BOTH = "y ~ L.y + uncorr(x1) + x2 | f1 + corr(f2) | iv(z)"
pytestmark = pytest.mark.filterwarnings("ignore:FEVD")


@pytest.fixture(scope="module")
def panel():
    """Shuffled rows of an unbalanced panel with text labels and clusters of unequal size."""
    design = dp.simulation.KripfganzSchwarzAppendix(n_entities=150, n_periods=4, lam=0.4)
    data = design(0)[0].reset_index().query("not (entity % 7 == 0 and time == 4)")
    data = data.assign(region=(data["entity"] % 53) ** 2, number=data["entity"])
    data = data.assign(weight=1 + data["number"] % 4, group=data["number"] % 3)
    return data.assign(entity=data["entity"].map("e{:03}".format)).sample(frac=1, random_state=0)


def by_hand(data, seed, number, by="entity"):
    groups = [rows for _, rows in data.groupby(by)]
    drawn = np.random.default_rng([seed, number]).integers(len(groups), size=len(groups))
    return pd.concat(
        groups[g].assign(entity=groups[g]["entity"] + f"/{i}", region=i)
        for i, g in enumerate(drawn)
    )


def fitter(kind, formula, fit=None, **options):
    def estimate(data, **covariance):
        model = getattr(dp, kind).from_formula(formula, data, **KEYS, **options)
        return model.fit(**covariance, **(fit or {}))

    return estimate


def on_fitted_stage(data, first="number >= 0", second="number >= 0", **covariance):
    model = dp.DifferenceGMM.from_formula("y ~ L.y + x1 + x2", data.query(first), **KEYS)
    stage = model.fit(**covariance)
    rows = (data, second) if covariance else (data.query(second),)  # clusters need every entity
    model = dp.TwoStage.from_formula(BOTH, *rows, **KEYS, first_stage=stage)
    return model.fit(**covariance, second_steps=2)


FITS = {
    "difference": fitter("DifferenceGMM", "y ~ L.y + x1", transform="fod", time_effects=True),
    "system": fitter("SystemGMM", BOTH, {"weight": "block"}, collapse=True),
    "nonlinear": fitter("DifferenceGMM", "y ~ L.y + x1", ahn_schmidt="noserial"),
    "weights, presample": fitter(
        "DifferenceGMM", "y ~ L.y + x1", weights="weight", subset="time > 1", presample=True
    ),
    "untransformed": fitter("DifferenceGMM", "y ~ L.y + x1 | | iv(L2.x2, transform=False)"),
    "code of all rows": fitter("SystemGMM", "y ~ L.y + I(x1 / x1.std())", collapse=True),
    "effects by group": fitter("DifferenceGMM", "y ~ L.y + x1", time_effects="group"),
    "two stages, 2SLS": fitter("TwoStage", BOTH, time_effects=True, weights="weight"),
    "two stages, means": fitter("TwoStage", "y ~ L.y + x2 | f1", cre="mundlak"),
    "two stages": fitter("TwoStage", BOTH, {"steps": 1, "second_steps": 2}, max_lag=2),
    "two stages, QML": fitter("TwoStage", "y ~ L.y + x2 | f1", first_stage="qml", cre="mundlak"),
    "fitted stage": on_fitted_stage,
    "fitted stage, other entities": lambda data, **covariance: on_fitted_stage(
        data, "number % 53 > 5 and number < 140", "number % 53 < 45 and number > 9", **covariance
    ),
    "fixed QML": fitter("FixedEffectsQML", "y ~ L.y + x1", {"root": "smallest"}),
    "random QML": fitter("RandomEffectsQML", "y ~ L.y + uncorr(x1) | f1"),
    "within": fitter("FixedEffects", "y ~ x1 + x2", subset="time > 0"),
    "Hausman-Taylor": fitter("HausmanTaylor", "y ~ uncorr(x1) + x2 | corr(f2) | iv(z)"),
    "FEF": fitter("FEF", "y ~ x1 | f1 + mean(x2)"),
    "FEVD": fitter("FEVD", "y ~ x1 | f1"),
    "VAR": fitter("PanelVAR", "y + x1 ~ L.y + L.x1"),
    "VAR, GMM": fitter("PanelVAR", "y + x1 ~ L.y + L.x1", method="system", collapse=True),
    "VAR, two stages": fitter("PanelVAR", "y + x1 ~ L.y + L.x1 | f1", method="difference"),
    "factor GMM": fitter("FactorGMM", "y ~ L.y + x1", subset="time < 4", method="qld"),
    "factor QML": fitter("FactorQML", "y ~ L.y + x1"),
}


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
@pytest.mark.parametrize(
    ("name", "by"),
    [(name, "region") for name in FITS] + [(name, "entity") for name in FITS if "stage" in name],
)
def test_a_draw_is_a_fit_to_copied_entities(panel, name, by):
    covariance = CLUSTERED if by == "region" else {}
    if name == "fitted stage, other entities":
        panel = panel.query(
            "(number % 53 > 5 and number < 140) or (number % 53 < 45 and number > 9)"
        )
    elif name == "factor QML":
        panel = panel.query("number % 7 > 0")

    def both(res):
        return np.append(res.params, res.bse)

    res = FITS[name](panel, **covariance)
    copied = FITS[name](by_hand(panel, 3, 1, by), **covariance)
    draws = res.bootstrap(2, seed=3, statistic=both, progress=False).draws
    assert_allclose(draws.loc[1], both(copied), 1e-6)
    assert_allclose(res.bootstrap(2, seed=3, progress=False).draws.loc[1], copied.params, 1e-6)


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        ("DifferenceGMM", "y ~ L.y + x1 + rare"),
        ("SystemGMM", "y ~ L.y + x1 + I(x1 + rare)"),
        ("SystemGMM", "y ~ L.y + x1 + I(f1 + rare)"),
        ("TwoStage", "y ~ L.y + x1 + rare | f1"),
        ("TwoStage", "y ~ L.y + x1 + I(f2 + rare) | f1"),
        ("TwoStage", "y ~ L.y + x1 | f1 + I(f1 + mean(rare))"),
    ],
)
def test_a_gmm_draw_fails_if_it_lacks_the_entity_that_identifies_a_term(panel, kind, formula):
    data = panel.assign(rare=(panel["number"] == 5) * panel["x2"])
    boot = fitter(kind, formula, collapse=True)(data).bootstrap(12, seed=0, progress=False)
    having = [n for n in range(12) if (by_hand(data, 0, n)["number"] == 5).any()]
    assert 1 < len(having) < 12 and boot.draws.index.tolist() == having
    (reason,) = boot.failures
    assert "rare" in reason


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
def test_a_draw_that_barely_identifies_a_regressor_warns(panel):
    data = panel.assign(age=panel["time"] + panel["f1"] + (panel["number"] == 5) * panel["x2"])
    res = fitter("SystemGMM", "y ~ L.y + x1 + age", time_effects=True, collapse=True)(data)
    lacking = sum(not (by_hand(data, 0, n)["number"] == 5).any() for n in range(12))
    with pytest.warns(dp.DynpanelWarning, match=rf"\({lacking}\): Regressor barely identified"):
        res.bootstrap(12, seed=0, progress=False)


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
def test_a_gmm_draw_fails_if_no_entity_has_a_difference(panel):
    data = panel.query("time < 2 or number == 5")
    res = fitter("SystemGMM", "y ~ L.y + uncorr(x1)", {"steps": 1}, collapse=True)(data)
    (reason,) = res.bootstrap(12, seed=0, progress=False).failures
    assert "Too few periods" in reason


@pytest.fixture(scope="module")
def res(panel):
    return FITS["two stages"](panel)


@pytest.fixture(scope="module")
def boot(res):
    return res.bootstrap(30, seed=1, progress=False)


def test_errors_and_intervals_come_from_the_draws(res, boot):
    draws = boot.draws
    pd.testing.assert_series_equal(boot.params, res.params)
    assert_allclose(boot.bse, draws.std())
    assert_allclose(boot.cov_params(), draws.cov())
    assert_allclose(boot.conf_int(0.1), draws.quantile([0.05, 0.95]).T)
    assert_allclose(boot.summary_frame(0.1)[["lower", "upper"]], boot.conf_int(0.1))
    difference = draws["x1"] - draws["f1"]
    expected = (res.params["x1"] - res.params["f1"]) ** 2 / difference.var()
    assert boot.wald_test("x1 = f1").statistic == pytest.approx(expected)
    assert "30 draws of 150" in repr(boot)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(boot)).draws, draws)


def test_long_run_effects_are_computed_in_each_draw(res, boot):
    effects, draws = boot.long_run(), boot.draws
    pd.testing.assert_series_equal(effects.params, res.long_run().params)
    assert_allclose(effects.draws, draws[effects.params.index].div(1 - draws["L.y"], axis=0))
    with pytest.raises(dp.DynpanelError, match="coefficients themselves"):
        effects.long_run()


def test_long_run_effects_of_several_responses(panel):
    res = dp.PanelVAR.from_formula("y + x1 ~ L.y + L.x1 + x2", panel, **KEYS).fit()
    direct = res.bootstrap(2, 1, statistic=lambda r: r.long_run().params, progress=False)
    pd.testing.assert_frame_equal(
        res.bootstrap(2, 1, progress=False).long_run().draws, direct.draws
    )


def test_unstable_draws_are_announced(empluk):
    res = dp.DifferenceGMM.from_formula("n ~ L.n + I(year % 2)", empluk, entity="firm", time="year")
    boot = res.fit().bootstrap(10, seed=1, progress=False)
    unstable = (boot.draws["L.n"].abs() >= 1).sum()
    with pytest.warns(dp.DynpanelWarning) as caught:
        boot.long_run()
    assert f"In {unstable} of 10 draws" in str(caught[-1].message)


def test_errors_agree_with_the_sandwich():
    data = dp.simulation.PesaranZhou(errors="serial")(0)[0]
    res = dp.FEF.from_formula("y ~ x1 + x2 | z1 + z2", data).fit()
    # A standard deviation of 200 draws has a relative error of 5%. Allow three of those.
    assert_allclose(res.bootstrap(200, seed=0, progress=False).bse, res.bse, rtol=0.15)


@pytest.mark.parametrize("rare", ["a", "z"], ids=["base level", "other level"])
def test_a_draw_that_loses_a_category_fails(panel, rare):
    kind = np.where(panel["number"] == 0, rare, np.where(panel["number"] % 2, "m", "n"))
    res = dp.FEF.from_formula("y ~ x1 | kind", panel.assign(kind=kind), **KEYS).fit()
    lost = [r for r in range(12) if 0 not in np.random.default_rng([2, r]).integers(150, size=150)]
    with pytest.warns(dp.DynpanelWarning, match=f"{len(lost)} of 12 bootstrap draws failed"):
        boot = res.bootstrap(12, seed=2, progress=False)
    assert boot.n_failed == len(lost) > 0
    assert sorted({*range(12)} - {*boot.draws.index}) == lost
    assert "failed" in str(boot.summary())


def test_warnings_of_the_draws_are_given_once(empluk):
    model = dp.SystemGMM.from_formula("n ~ L.n + pred(w + k)", empluk, entity="firm", time="year")
    res = model.fit()
    with pytest.warns(dp.DynpanelWarning, match="3 draws gave a warning.*One-step") as caught:
        assert res.bootstrap(3, seed=1).n_failed == 0
    assert len(caught) == 1


def test_a_centre_stays_where_the_sample_put_it(panel):
    centred = panel.assign(c=panel["f1"] - panel["f1"].mean())
    draws = [
        dp.FEF.from_formula(f"y ~ x1 | {term}", centred, **KEYS).fit().bootstrap(2, 0).draws
        for term in ("center(f1)", "c")
    ]
    assert_allclose(*draws)


def test_reopened_results_give_the_same_draws(panel):
    res = on_fitted_stage(panel, **CLUSTERED)
    reopened = pickle.loads(pickle.dumps(res))
    assert_allclose(reopened.bootstrap(2, 0).draws, res.bootstrap(2, 0).draws)
    reopened.remove_data()
    with pytest.raises(dp.DynpanelError, match="remove_data"):
        reopened.bootstrap(2)


def test_a_foreign_first_stage_is_refused(panel):
    own = dp.FixedEffects.from_formula("y ~ x1", panel, **KEYS).fit()
    foreign = SimpleNamespace(
        params=own.params, cov_params=own.cov_params, influence_function=own.influence_function
    )
    res = dp.TwoStage.from_formula("y ~ x1 | f1", panel, **KEYS, first_stage=foreign).fit()
    with pytest.raises(dp.DynpanelError, match="another package"):
        res.bootstrap(2)


def test_no_result_if_every_draw_fails(res):
    with pytest.raises(dp.DynpanelError, match=r"3 of 3 .* ZeroDivisionError"):
        res.bootstrap(3, statistic=lambda fit: 1 / (fit is res))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": 1}, "at least 2"),
        ({"seed": -1}, "seed"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"statistic": "params"}, "function"),
        ({"statistic": lambda res: res.cov_params()}, "flat"),
        ({"statistic": lambda res: np.nan}, "not finite"),
    ],
)
def test_bad_options(res, options, message):
    with pytest.raises(dp.DynpanelError, match=message):
        res.bootstrap(**options)


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
@pytest.mark.parametrize(
    "statistic",
    [
        lambda res, data: res.predict(data, entity_effects=True).mean(),
        lambda res, data: res.forecast(1, data.query("time == 4"))["mean"].mean(),
    ],
    ids=["predict", "forecast"],
)
def test_a_draw_does_not_take_its_numbers_for_the_labels_of_a_table(panel, statistic):
    data = panel.assign(entity=panel["number"])
    res = dp.DifferenceGMM.from_formula("y ~ L.y + x1", data, "time < 4", **KEYS).fit()
    with pytest.raises(dp.DynpanelError, match="numbers its own anew"):
        res.bootstrap(2, seed=0, statistic=lambda draw: statistic(draw, data), progress=False)
