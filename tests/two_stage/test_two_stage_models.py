"""The paper's propositions, the jackknife, and what TwoStage reports and refuses."""

import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dynpanel as dp
from tests.panels import KEYS, exogenous_panel, simulate
from tests.static.covariances import assert_same_covariance, jackknife
from tests.two_stage.cases import FIRST_STAGES, case

FORMULA = "y ~ L.y + x + uncorr(x1) | f + corr(g) | iv(z)"
THETA, GAMMA = ["L.y", "x", "x1"], ["Intercept", "f", "g"]
pytestmark = pytest.mark.filterwarnings("ignore:This estimator is for static models")


@pytest.fixture(scope="module")
def data():
    return exogenous_panel(300, missing=0).assign(region=lambda d: d["id"] % 50)


def two_stage(formula, data, **options):
    return dp.TwoStage.from_formula(formula, data, **KEYS, **options)


def text(res):
    return " ".join(str(res.summary()).split())


@pytest.mark.parametrize("first_stage", FIRST_STAGES)
def test_errors_agree_with_a_jackknife_over_entities(first_stage):
    data, fit, truth = case(first_stage, 10_000)
    res = fit(data)
    assert ((res.params - truth).abs() / res.bse).max() < 3.5
    psi = res.influence_function
    sums = psi.groupby(psi.index % 20).sum().to_numpy()
    correction = res.cov_params() - psi.T @ psi  # Windmeijer's, if there is one
    # To be quick it leaves out a 20th at a time, which scales the variance by 20/19. Terms of order
    # N^-1/2 remain. docs/studies/two_stage_jackknife.py leaves out each entity.
    expected = jackknife(fit, data.assign(block=data["id"] % 20), "block")
    assert_same_covariance(sums.T @ sums * 20 / 19 + correction, expected, 0.05)


@pytest.mark.parametrize(
    ("steps", "weight", "same_gamma"), [(1, "block", True), (1, "full", True), (2, "full", False)]
)
def test_propositions_2_and_3(data, steps, weight, same_gamma):
    """With just enough level instruments theta is the same, and gamma if the weight has blocks.

    The cross block of the full weight is ``Z'DX``, which the condition for theta cancels.
    """
    formula = 'y ~ L.y + x + uncorr(x1) | f + corr(g) | gmm(y, lags=(2, None), eq="diff")'
    one = dp.SystemGMM.from_formula(formula, data, **KEYS).fit(steps=steps, weight=weight)
    two = two_stage(formula, data, first_stage="difference").fit(steps=steps)
    assert_allclose(two.params[THETA], one.params[THETA])
    assert np.allclose(two.params[GAMMA], one.params[GAMMA], rtol=1e-7, atol=0) == same_gamma
    if same_gamma:
        names = THETA + GAMMA
        assert_same_covariance(two.cov_params(column=names), one.cov_params(column=names), 1e-7)


@pytest.mark.parametrize("first_stage", FIRST_STAGES)
def test_reclassifying_leaves_the_first_stage_untouched(data, first_stage):
    formulas = (FORMULA, "y ~ L.y + x + x1 | f + g", "y ~ L.y + uncorr(x + x1) | corr(f + g)")
    base, *others = (two_stage(f, data, first_stage=first_stage).fit() for f in formulas)
    for res in others:
        assert res.params[THETA].equals(base.params[THETA])
        assert_allclose(res.cov_params(column=THETA), base.first_stage.cov_params(column=THETA))
        assert abs(res.params["g"] - base.params["g"]) > 1e-3


def test_reclassifying_moves_the_one_stage_estimate(data):
    a, b = (
        dp.SystemGMM.from_formula(f"y ~ L.y + x + uncorr(x1) | f + {g}", data, **KEYS).fit()
        for g in ("g", "corr(g)")
    )
    assert not np.isclose(a.params[THETA], b.params[THETA]).any()


@pytest.mark.parametrize(
    ("formula", "options", "again"),
    [
        (FORMULA, {"time_effects": True, "collapse": True, "max_lag": 3}, {}),
        (FORMULA + " + gmm(x1, lags=(0, 1), stage=2)", {"cre": "chamberlain"}, {}),
        (FORMULA, {"cre": "mundlak", "time_effects": True}, {"first_stage": "qml"}),
        ("y ~ L.y + uncorr(endog(x1)) + pred(x) | corr(g)", {}, {"transform": "fod"}),
        (FORMULA + ' + iv(f, eq="level", stage=1)', {}, {}),
        ("y ~ x + x:C(z > 0) | C(z > 0)", {}, {"first_stage": "within"}),
    ],
)
def test_explicit_formula_refits_to_the_same_result(data, formula, options, again):
    res = two_stage(formula, data, **options, **again).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error", dp.DynpanelWarning)
        if "stage=1" in formula:  # f is in the first stage's level error
            warnings.filterwarnings("ignore", "Biased first stage|Selection on entity effects")
        refit = two_stage(res.model.explicit_formula, data, auto_instruments=False, **again).fit()
    assert_allclose(refit.params, res.params)
    assert_same_covariance(refit.cov_params(), res.cov_params(), 1e-8)


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize("first_stage", FIRST_STAGES)
def test_saved_results_keep_both_stages(data, first_stage, fitted):
    clustered = ("cluster", {"groups": "region"})
    res = two_stage(FORMULA, data, first_stage=first_stage).fit(*clustered)
    if fitted:
        res = two_stage(FORMULA, data, first_stage=res.first_stage).fit(*clustered)
    opened = pickle.loads(pickle.dumps(res))
    pd.testing.assert_frame_equal(opened.influence_function, res.influence_function)
    assert_allclose(opened.model.exog, res.model.exog)
    assert repr(opened.diagnose()) == repr(res.diagnose())
    second = two_stage(FORMULA, data, first_stage=opened.first_stage).fit(*clustered)
    assert_allclose(second.cov_params(), res.cov_params())
    opened.remove_data()
    assert text(opened) == text(res)
    assert opened.first_stage.influence_function is None


def test_units_change_no_statistic(data):
    other = data.assign(
        y=data["y"] * 1e6, x1=data["x1"] * 1e-7, g=data["g"] * 1e8, z=data["z"] / 1e8
    )
    a, b = (two_stage(FORMULA, d, cre="mundlak").fit(second_steps=2) for d in (data, other))
    assert_allclose(b.tvalues, a.tvalues, rtol=1e-6)
    assert_allclose(
        [t.statistic for t in b._summary_tests()],
        [t.statistic for t in a._summary_tests()],
        rtol=1e-6,
    )
    assert_allclose(b.partial_f["statistic"], a.partial_f["statistic"], rtol=1e-6)


@pytest.mark.parametrize("term", ["I((year - 2002) ** 2)", "within(I(x ** 2))"])
def test_a_moment_that_the_first_stage_makes_hold_is_not_tested(data, term):
    formula = "y ~ x + uncorr(x1) + {} | f + corr(g) | iv(z)"
    with warnings.catch_warnings():
        warnings.simplefilter("error", dp.DynpanelWarning)
        a, b = (
            two_stage(formula.format(t), data, first_stage="within").fit(second_steps=1)
            for t in (term, f"uncorr({term})")
        )
    assert (a.hansen_test().df, b.hansen_test().df, b.n_instruments) == (1, 1, a.n_instruments + 1)
    # The two 2SLS estimates at which Xi is taken differ by a little.
    assert b.hansen_test().statistic == pytest.approx(a.hansen_test().statistic, rel=1e-3)


def test_too_few_clusters_for_the_test(data):
    model = two_stage(FORMULA + " + iv(I(z ** 2) + I(z ** 3))", data, first_stage="within")
    four, two = ({"groups": data["id"] % count} for count in (4, 2))
    assert "too few clusters" in model.fit("cluster", four).hansen_test().reason
    with pytest.warns(dp.InstrumentWarning, match="6 moments is singular, with 4 values"):
        assert "unreliable" in model.fit("cluster", four, singular="pinv").hansen_test().caveat
    with pytest.warns(dp.InstrumentWarning):
        assert "too low a rank" in model.fit("cluster", two, singular="pinv").hansen_test().reason
    with pytest.raises(dp.IdentificationError, match="second_steps=1"):
        model.fit("cluster", two, second_steps=2, singular="pinv")


def test_the_tests_find_a_wrong_class_where_it_is():
    data = exogenous_panel(3000)
    firsts = set()
    for x1, wrong in (("x + uncorr(x1)", False), ("uncorr(x + x1)", True)):
        formula = f"y ~ L.y + {x1} | f + corr(g)"
        one = dp.SystemGMM.from_formula(formula + ' | iv(z, eq="level")', data, **KEYS).fit()
        two = two_stage(formula + " | iv(z)", data).fit()
        first, test = two.first_stage.hansen_test(), dp.difference_test(one, two)
        assert 0 <= test.statistic < one.hansen_test().statistic
        assert test.df == two.hansen_test().df == 1 + wrong
        firsts.add(first.statistic)
        assert [test.pvalue < 0.01, two.hansen_test().pvalue < 0.01] == [wrong, wrong]
    assert len(firsts) == 1


@pytest.mark.parametrize("cre", ["mundlak", "chamberlain"])
def test_system_gmm_with_correlated_random_effects(data, cre):
    added = data.pivot(index="id", columns="year", values=["x", "x1"])
    if cre == "mundlak":
        added = added.drop(columns=2000, level=1).T.groupby(level=0).mean().T
    added.columns = [f"added{k}" for k in range(added.shape[1])]
    by_hand = f'y ~ L.y + x + uncorr(x1) | f + {" + ".join(added)} | gmm(y, eq="diff")'
    expected = dp.SystemGMM.from_formula(by_hand, data.join(added, "id"), **KEYS).fit()
    res = dp.SystemGMM.from_formula("y ~ L.y + x + uncorr(x1) | f", data, cre=cre, **KEYS).fit()
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-6)
    wald, test = expected.wald_test(", ".join(added)), res._summary_tests()[-1]
    assert (test.statistic, test.df) == (pytest.approx(wald.statistic), added.shape[1])
    assert f"Wald test of the cre terms chi2({test.df}) {test.statistic:.2f}" in text(res)


@pytest.mark.parametrize("kind", [dp.TwoStage, dp.SystemGMM])
@pytest.mark.parametrize("cre", ["mundlak", "chamberlain"])
def test_cre_removes_a_bias_that_runs_through_the_regressors(kind, cre):
    rng = np.random.default_rng(0)
    level, own, noise = rng.normal(size=(3, 3000, 1))
    x = level + rng.normal(size=(3000, 5))
    f, effect = level + own, x[:, 1:].mean(axis=1, keepdims=True) + noise
    y = 2 * (level + f + effect) + rng.normal(size=x.shape)  # the first period is stationary
    for t in range(1, 5):
        y[:, [t]] = 0.5 * y[:, [t - 1]] + x[:, [t]] + f + effect + rng.normal(size=f.shape)
    index = pd.MultiIndex.from_product([range(3000), range(5)], names=["id", "year"])
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "f": f.repeat(5)}, index)
    formula = 'y ~ L.y + x | f | gmm(y, lags=(2, None), eq="diff")'
    plain, res = (kind.from_formula(formula, data, cre=c).fit() for c in (None, cre))
    assert plain.params["f"] - 1 > 5 * plain.bse["f"]
    assert abs(res.params["f"] - 1) < 3 * res.bse["f"]
    assert res._summary_tests()[-1].pvalue < 1e-6


def test_the_summary_says_how_each_stage_was_computed(data):
    small = text(two_stage(FORMULA, data).fit(small=True))
    assert "in stage 1 robust, clustered by id (300 clusters), with Windmeijer" in small
    assert "small-sample factor; in stage 2 clustered by id, and corrected for" in small
    first = dp.DifferenceGMM.from_formula("y ~ L.y + x + x1", data, **KEYS).fit("nonrobust")
    res = two_stage(FORMULA + " + iv(I(x1 ** 2))", data.query("id >= 10"), first_stage=first).fit()
    assert "in stage 1 classical, not robust; in stage 2 clustered" in text(res)
    assert 'did not read iv(I(x1 ** 2), eq="diff")' in text(res)
    assert "10 entities of the first stage are not in these data" in text(res)
    assert max(map(len, str(res.summary()).splitlines())) <= 80


def test_a_regressor_that_the_first_stage_drops_is_reported(data):
    aged = data.assign(age=data["z"] + data["year"])
    with pytest.warns(dp.CollinearityWarning, match="age is dropped"):
        model = two_stage("y ~ L.y + age | f", aged, first_stage="difference", time_effects=True)
    assert "dropped age" in text(model.fit())


def test_without_an_intercept_part_2_may_hold_the_constant(data):
    a, b = (
        two_stage(f"y ~ {start} + x | C(z > 0) + f", data, time_effects=True).fit()
        for start in ("L.y", "0 + L.y")
    )
    assert_allclose(b.fittedvalues, a.fittedvalues)
    assert "Intercept" not in two_stage("y ~ 0 + L.y | f", data).fit().params


def test_a_first_stage_on_fewer_periods_limits_the_second(data):
    keys = {"time_effects": True, **KEYS}
    first = dp.FixedEffects.from_formula("y ~ x", data, "year > 2001", **keys).fit()
    res = dp.TwoStage.from_formula("y ~ x | f", data, first_stage=first, **keys).fit()
    same = dp.TwoStage.from_formula("y ~ x | f", data, "year > 2001", first_stage="within", **keys)
    assert_allclose(res.tvalues, same.fit().tvalues)
    assert "did not see (600)" in text(res)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ L.y | f + corr(g)", {}, dp.IdentificationError, r"for g:.*uncorr\(\).*iv\(\).*cre="),
        ("y ~ L.y | corr(g) | iv(x1)", {}, dp.IdentificationError, "needs stage=2"),
        ("y ~ L.y | f + corr(g) | iv(I(2 * f))", {}, dp.IdentificationError, "for g"),
        ("y ~ L.y + uncorr(year) | corr(g)", {}, dp.IdentificationError, "do not identify.* g"),
        ("y ~ L.y | corr(g) | iv(x1)", {"first_stage": "qml"}, dp.FormulaError, "stage=2"),
        ("y ~ pred(x) | f", {"first_stage": "within"}, dp.FormulaError, "strictly exogenous"),
        ('y ~ L.y | f | iv(z, eq="diff", stage=2)', {}, dp.FormulaError, "in levels"),
        ("y ~ 0 + L.y", {}, dp.FormulaError, "nothing to estimate"),
        ("y ~ 0 + L.y | f", {"time_effects": True}, dp.FormulaError, r"C\(year\) has a dummy"),
        ("y ~ 0 + L.y + C(x > 0) | f", {}, dp.FormulaError, r"Take 0 \+ out"),
        ("y ~ L.y | f", {"first_stage": "gmm"}, dp.DynpanelError, "first_stage must be"),
        ("y ~ L.y | f", {"first_stage": 1}, dp.DynpanelError, "influence_function"),
        ("y ~ L.y | f", {"first_stage": "qml", "collapse": True}, TypeError, "no option"),
        ("y ~ L.y | f", {"cre": "mundlak"}, dp.FormulaError, "there are none"),
    ],
)
def test_refusals(data, formula, options, error, message):
    with pytest.raises(error, match=message):
        two_stage(formula, data, **options).fit()


def test_bad_options_of_fit(data):
    with pytest.raises(dp.DynpanelError, match="second_steps must be 1 or 2"):
        two_stage(FORMULA, data).fit(second_steps=3)
    with pytest.raises(dp.DynpanelError, match="Use second_steps=2"):
        two_stage(FORMULA, data).fit(second_homoskedastic="components")
    with pytest.raises(dp.PanelDataError, match="needs every period"):
        two_stage(FORMULA, simulate(missing=0.1), cre="chamberlain")


def test_a_fitted_first_stage_must_match(data):
    model = dp.FixedEffects.from_formula("y ~ x", data, **KEYS)
    first, clustered = model.fit(), model.fit("cluster", {"groups": data["region"]})
    for formula, message in (
        ("x1 ~ x", "explains y"),
        ("y ~ x + x1", "it lacks x1"),
        ("y ~ 1", "formula lacks x"),
    ):
        with pytest.raises(dp.FormulaError, match=message):
            two_stage(formula + " | f", data, first_stage=first)
    with pytest.raises(dp.PanelDataError, match="matched by label"):
        two_stage("y ~ x | f", data.astype({"id": str}), first_stage=first)
    with pytest.raises(dp.DynpanelError, match="already fitted, so steps"):
        two_stage("y ~ x | f", data, first_stage=first).fit(steps=1)
    other = ("cluster", {"groups": (data["id"] // 6).rename("region")})
    for one, two in ((first, other), (clustered, other), (clustered, ())):
        with pytest.raises(dp.DynpanelError, match="other clusters"):
            two_stage("y ~ x | f", data, first_stage=one).fit(*two)
    with pytest.raises(dp.PanelDataError, match="clusters are unknown"):
        fewer = two_stage("y ~ x | f", data.query("id > 9"), first_stage=clustered)
        fewer.fit("cluster", {"groups": "region"})
    later = two_stage("y ~ x | f", data, first_stage=first)
    first.remove_data()
    with pytest.raises(dp.DynpanelError, match="remove_data"):
        later.fit()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda psi: psi * len(psi), "divide it by the number of entities"),
        (lambda psi: pd.concat([psi, psi]) / 2, "one row for each entity"),
        (lambda psi: psi.shift(), "missing or infinite"),
        (lambda psi: psi.rename(columns={"x": "w"}), "lacks x"),
        (lambda psi: psi.to_numpy(), "a DataFrame"),
    ],
)
def test_an_influence_function_from_another_package_is_checked(data, spoil, message):
    own = dp.FixedEffects.from_formula("y ~ x", data, **KEYS).fit()
    first = SimpleNamespace(
        params=own.params,
        cov_params=own.cov_params,
        influence_function=spoil(own.influence_function),
    )
    with pytest.raises(dp.DynpanelError, match=message):
        two_stage("y ~ x | f", data, first_stage=first)


@pytest.mark.parametrize("first_stage", ["difference", "within"])
@pytest.mark.filterwarnings("ignore:.*Nickell bias")
def test_a_bootstrap_fits_a_fitted_first_stage_again(data, first_stage):
    named = two_stage(FORMULA, data, first_stage=first_stage).fit()
    fitted = two_stage(FORMULA, data, first_stage=named.first_stage).fit()
    a, b = (res.bootstrap(4, seed=0, progress=False).draws for res in (named, fitted))
    assert_allclose(b, a)


def test_wald_tests_and_long_run_effects_span_both_stages(data):
    res = two_stage(FORMULA, data).fit()
    (lam, gamma), cov = res.params[["L.y", "f"]], res.cov_params(column=["L.y", "f"]).to_numpy()
    slope = np.array([gamma / (1 - lam), 1]) / (1 - lam)
    assert res.long_run().bse["f"] == pytest.approx(np.sqrt(slope @ cov @ slope))
    assert res.wald_test("L.y + f = 1").statistic == pytest.approx(
        (lam + gamma - 1) ** 2 / cov.sum()
    )


@pytest.mark.parametrize("first_stage", ["system", "difference"])
def test_both_stages_do_not_warn_of_the_same_thing(data, first_stage, recwarn):
    thin = data.query("year > 2000 or id == 0")
    model = two_stage("y ~ L.y + x | f", thin, first_stage=first_stage, time_effects=True)
    model.fit("cluster", {"groups": data["id"] % 20}, steps=1)
    messages = [str(warning.message) for warning in recwarn]
    assert sum("no valid standard error for Intercept" in text for text in messages) == 1
    assert sum("There are only 20 values" in text for text in messages) == 1


def test_a_first_stage_without_standard_errors_leaves_the_second_without_them():
    growing = simulate(n=200, periods=3).eval("y = y * 30 ** (year - year.min())")
    model = two_stage("y ~ L.y | f + g + z", growing, first_stage="bias-corrected")
    with pytest.warns(dp.ConvergenceWarning, match="no root"):
        assert model.fit().bse.isna().all()
