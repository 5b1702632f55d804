"""statsmodels' tests on our results, against its own on the same regression."""

import copy

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import dynpanel as dp
from tests.families import family, fit, quick
from tests.panels import KEYS, simulate


@pytest.fixture
def pair(data):
    data["kind"] = np.digitize(data["x1"], [-0.5, 0.5])
    ours = fit(
        "FixedEffects",
        "y ~ x + x:p + C(kind)",
        data,
        None,
        {"cov_type": "nonrobust", "use_t": True},
    )
    return ours, smf.ols("y ~ x + x:p + C(kind) + C(id)", data).fit()


def test_tests_and_intervals_match_least_squares_with_dummies(pair):
    ours, theirs = pair
    hypothesis = "x = 1, C(kind)[T.1] - 2 * C(kind)[T.2] = x:p"
    assert_allclose(
        ours.t_test(hypothesis).summary_frame(), theirs.t_test(hypothesis).summary_frame()
    )
    for use_f in (None, False):
        a, b = (res.wald_test(hypothesis, use_f=use_f, scalar=True) for res in pair)
        assert_allclose([a.statistic, a.pvalue], [b.statistic, b.pvalue])
    assert_allclose(ours.conf_int(0.2), theirs.conf_int(0.2).loc[ours.params.index])
    a, b = (res.wald_test_terms(scalar=True, combine_terms=["x"]).table for res in pair)
    assert list(a.index) == ["x", "x:p", "C(kind)", "x"]
    assert_allclose(a.iloc[:3], b.iloc[:-1].loc[a.index[:3]].astype(float))
    assert_allclose(a.iloc[-1], b.iloc[-1].astype(float))


def test_terms_can_be_skipped_and_added():
    res = family("difference")
    table = res.wald_test_terms(True, [("unit root", "L.y = 1")]).summary_frame()
    assert list(table.index) == ["C(year)", "unit root"]
    assert_allclose(table.loc["unit root", "chi2"], res.t_test("L.y = 1").tvalue.item() ** 2)
    assert list(family("var_tml").wald_test_terms().table.index[:2]) == ["y:L.y", "y:L.p"]


def test_the_formula_engine_of_statsmodels_does_not_matter(monkeypatch):
    options = getattr(pytest.importorskip("statsmodels.formula"), "options", None)
    if options is None:
        pytest.skip("this statsmodels has one formula engine")
    res = quick("y ~ L.y + L.y:x1 + x")
    monkeypatch.setattr(options, "formula_engine", "formulaic")
    assert_allclose(res.t_test("L.y:x1 = 0").tvalue, res.tvalues["L.y:x1"])


def test_t_and_f_have_one_degree_of_freedom_less_than_the_clusters():
    res = quick(
        "y ~ L.y + x", fit_options={"cov_type": "cluster", "cov_kwds": {"groups": "region"}}
    )
    twin = copy.copy(res)
    twin.use_t = True
    assert not res.use_t and "P>|t|" in str(twin.summary())
    assert_allclose(twin.pvalues, 2 * stats.t.sf(res.tvalues.abs(), 29))
    assert twin.wald_test("x = 0").df_denom == twin.long_run().wald_test("x = 0").df_denom == 29


def test_a_singular_covariance_of_restrictions_is_reported():
    res = family("two_stage")
    with pytest.warns(dp.DynpanelWarning, match="3 restrictions has rank 2"):
        test = res.wald_test("x = 0, f = 0, x + f = 0")
    assert_allclose([test.statistic, test.df_denom], [res.wald_test("x = 0, f = 0").statistic, 2])


def test_an_undefined_variance_spoils_no_other_test():
    res = family("two_stage")
    expected = res.wald_test("x = 1").statistic
    res._record.cov[0] = res._record.cov[:, 0] = np.nan
    assert res.wald_test("x = 1").statistic == expected and "nan" in str(res.summary())
    with pytest.raises(dp.DynpanelError, match="no positive variance"):
        res.wald_test("L.y = 1")


def test_the_options_of_cov_params():
    res = family("two_stage")
    cov, r = res.cov_params(), np.eye(2, len(res.params))
    assert res.cov_params(column="x") == res.cov_params(column=1) == cov.loc["x", "x"]
    assert res.cov_params(column=["f", 0]).equals(cov.loc[["f", "L.y"], ["f", "L.y"]])
    assert_allclose(res.cov_params(r, other=r[:1]), cov.iloc[:2, :1])
    assert_allclose(res.cov_params(scale=2), 2 * cov)
    assert_allclose(res.t_test("x = 0", cov_p=4 * cov.iloc[::-1, ::-1]).sd, 2 * res.bse["x"])
    assert_allclose(res.wald_test("x = 0", invcov=np.eye(1)).statistic, res.params["x"] ** 2)


def test_editing_what_is_returned_changes_nothing():
    res = family("system")
    for read in (lambda: res.params, res.cov_params, lambda: res.resid, lambda: res.sample):
        before, edited = read().copy(), read()
        edited.iloc[0] = -1
        assert read().equals(before)


def test_the_test_of_projections_is_a_wald_test():
    res = family("system")
    assert_allclose(res._summary_tests()[-1].statistic, res.wald_test("mean(x) = 0").statistic)


@pytest.mark.parametrize(
    "action, words",
    [
        (lambda res: res.t_test("L1.y = 0"), "The parameters are L.y"),
        (lambda res: res.wald_test(np.eye(2)), "Cannot read"),
        (lambda res: res.conf_int(95), "alpha must"),
        (lambda res: res.summary("0.1"), "alpha must"),
        (lambda res: res.cov_params(column="z"), "no parameter 'z'"),
        (lambda res: res.cov_params(other=np.eye(2)), "Give column"),
        (lambda res: res.t_test("x = 0", cov_p=np.eye(2)), "cov_p must"),
        (lambda res: res.wald_test_terms(combine_terms="zz"), "no term's name"),
        (lambda res: res.predict(entity_effects="no"), "True or False"),
        (lambda res: res.forecast(0), "at least 1"),
    ],
)
def test_bad_arguments_are_refused(action, words):
    with pytest.raises(dp.DynpanelError, match=words):
        action(family("two_stage"))


@pytest.mark.parametrize("model", [dp.DifferenceGMM, dp.FixedEffects])
def test_an_exact_fit_warns(model):
    data = simulate().assign(y=lambda d: 2 * d["x"] + d["id"] % 7)
    with pytest.warns(dp.DynpanelWarning, match="variance of x .* fits exactly"):
        res = model.from_formula("y ~ x", data, **KEYS).fit()
    assert "Warning: No standard error." in str(res.summary())


def test_two_stages_point_to_the_first_for_its_tests():
    res = dp.TwoStage.from_formula("y ~ L.y + x | f", simulate(), **KEYS).fit()
    with pytest.raises(AttributeError, match=r"use results\.first_stage\.ar_test"):
        res.ar_test(2)
    with pytest.raises(AttributeError, match=r"no 'llf'\.$"):
        _ = res.llf


@pytest.mark.parametrize("model", [dp.TwoStage, dp.FEF, dp.PanelVAR])
def test_calling_a_class_points_to_from_formula(model):
    with pytest.raises(dp.DynpanelError, match=f"{model.__name__}.from_formula"):
        model("y ~ L.y", simulate())
