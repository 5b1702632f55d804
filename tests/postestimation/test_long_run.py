"""Long-run effects, the response over time and functions of the parameters."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.stats._delta_method import NonlinearDeltaCov

import dynpanel as dp
from dynpanel.postestimation.dynamics import largest_root
from tests.families import family, fit, quick, with_params


def delta(res, function):
    """statsmodels' delta method, which differentiates by complex steps."""
    names = list(res.params.index)

    def on_array(values):
        return np.array(function(dict(zip(names, values, strict=True))))

    found = NonlinearDeltaCov(on_array, res.params.to_numpy(), res.cov_params().to_numpy())
    return found.predicted(), found.cov()


def test_lags_are_summed_and_the_covariance_spans_both_stages():
    res = fit(
        "TwoStage", "y ~ L(1/2).y + L(0/2).x + L.x1 | f", time_effects=True, first_stage="within"
    )

    def by_hand(b):
        sums = [b["x"] + b["L.x"] + b["L2.x"], b["L.x1"], b["f"]]
        return [total / (1 - b["L.y"] - b["L2.y"]) for total in sums]

    values, cov = delta(res, by_hand)
    found = res.long_run()
    assert list(found.params.index) == ["x", "x1", "f"]
    assert_allclose(found.params, values)
    assert_allclose(found.cov_params(), cov)
    assert_allclose(found.t_test("x = f").sd, np.sqrt(cov[0, 0] + cov[2, 2] - 2 * cov[0, 2]))


def test_a_var_inverts_its_lag_matrix():
    res = family("var_two_stage")

    def by_hand(b):
        lags, inputs = (
            np.array([[b[f"{y}:{x}"] for x in names] for y in "yp"])
            for names in (("L.y", "L.p"), "xf")
        )
        return np.linalg.solve(np.eye(2) - lags, inputs).ravel()

    values, cov = delta(res, by_hand)
    found = res.long_run()
    assert list(found.params.index) == ["y:x", "y:f", "p:x", "p:f"]
    assert_allclose(found.params, values)
    assert_allclose(found.cov_params(), cov)
    assert_allclose(largest_root(res._record), np.abs(np.linalg.eigvals(res.coefs[0])).max())
    last = res.response_to("x", 200).iloc[-1]
    assert_allclose(last.xs("effect", level=1), found.params[["y:x", "p:x"]])
    assert_allclose(last.xs("std_err", level=1), found.bse[["y:x", "p:x"]], rtol=1e-6)


@pytest.mark.parametrize(
    "formula",
    ["D.y ~ L.y + LD.y + D.x + L.x", "y ~ L.y + LD.y + x + D.x", "D.y ~ L2.y + LD.y + L(0/1).x"],
)
def test_spellings_of_one_model_have_one_long_run(formula):
    levels, other = (fit("FixedEffects", f) for f in ("y ~ L(1/2).y + L(0/1).x", formula))
    assert_allclose(other.long_run().summary_frame(), levels.long_run().summary_frame(), atol=1e-9)
    assert_allclose(other.response_to("x"), levels.response_to("x"), rtol=1e-6)
    assert_allclose(largest_root(other._record), largest_root(levels._record))
    assert "effects on y\n" in repr(other.long_run())


def test_what_appears_only_in_differences_keeps_its_operator():
    res = fit("FixedEffects", "D.y ~ LD.y + D.x + LD.x + D.(x1:p)")
    b, found = res.params, res.long_run()
    assert list(found.params.index) == ["D.x", "D.(x1:p)"] and "effects on D.y" in repr(found)
    assert_allclose(found.params["D.x"], (b["D.x"] + b["LD.x"]) / (1 - b["LD.y"]))


def test_a_transformed_response_and_categories_are_matched_across_spellings(data):
    data = data.assign(e=np.exp(data["y"] / 9), kind=np.where(data["x"] > 0, "hi", "lo"))
    res = fit("FixedEffects", "log(e) ~ log(L.e) + kind + L.kind", data)
    b = res.params
    expected = (b["kind[T.lo]"] + b["L.kind[T.lo]"]) / (1 - b["log(L.e)"])
    assert res.long_run().params.to_dict() == pytest.approx({"kind[T.lo]": expected})


def test_projections_and_nuisance_terms_have_no_row():
    assert list(family("system").long_run().params.index) == ["x", "f"]
    assert "no lag of the response" in repr(family("fef").long_run())
    assert largest_root(family("fef")._record) == 0


def test_an_interaction_is_pointed_out():
    res = quick("y ~ L.y + x + x:f + I(x ** 2) + x1 | f")
    text = " ".join(repr(res.long_run()).split())
    assert "effect of x holds x:f and I(x ** 2) fixed" in text and "effect of x1" not in text
    with pytest.warns(dp.DynpanelWarning, match="holds x:f fixed"):
        res.response_to("f")


@pytest.mark.parametrize(
    "formula, words",
    [
        ("y ~ L.y + L.y:x1 + x", "with L.y:x1, its persistence"),
        ("y ~ L.y + I(L.y ** 2) + x", "not linear"),
        ("y ~ L.y + F.y + x", "F.y reads its present or future"),
    ],
)
def test_other_dynamics_are_refused(formula, words):
    res = quick(formula)
    for action in (res.long_run, res.forecast, lambda: res.response_to("x")):
        with pytest.raises(dp.DynpanelError, match=words):
            action()


def test_stability_is_judged_by_the_roots_and_not_by_the_sum():
    res = quick("y ~ L(1/2).y + x")
    with pytest.warns(dp.DynpanelWarning, match="not stable"):
        assert "not stable" in repr(with_params(res, {"L.y": -0.9, "L2.y": 0.3}).long_run())
    cycling = with_params(res, {"L.y": 1.2, "L2.y": -0.8}).long_run()
    assert not [found for found in cycling.findings if found.kind == "stability"]
    with pytest.warns(dp.DynpanelWarning, match="unit root cannot be rejected"):
        assert "unit root" in repr(with_params(res, {"L.y": 0.999, "L2.y": 0}).long_run())
    with pytest.raises(dp.DynpanelError, match="unit root"):
        with_params(res, {"L.y": 0.75, "L2.y": 0.25}).long_run()
    with pytest.raises(dp.DynpanelError, match="no regressor besides"):
        quick("y ~ L.y").long_run()


@pytest.fixture(scope="module")
def distributed():
    return quick("y ~ L(1/2).y + L(0/1).x + L2.p + F.x1")


@given(st.floats(-1.5, 1.5), st.floats(-1, 1), st.booleans())
def test_the_path_is_that_of_a_linear_filter(distributed, first, second, permanent):
    res = with_params(distributed, {"L.y": first, "L2.y": second})
    b, poles = res.params, [1, -first, -second]
    change = np.ones(8) if permanent else np.eye(8)[0]
    for name, zeros, start in (
        ("x", b[["x", "L.x"]], 0),
        ("p", [0, 0, b["L2.p"]], 0),
        ("x1", [b["F.x1"]], -1),
    ):
        path = res.response_to(name, 7 + start, permanent=permanent)["effect"]
        assert list(path.index) == list(range(start, start + 8))
        assert_allclose(path, signal.lfilter(zeros, poles, change), atol=1e-10)
    assert largest_root(res._record) == pytest.approx(np.abs(np.roots(poles)).max(), abs=1e-7)


def test_the_band_is_the_delta_methods():
    res = family("two_stage")
    _, cov = delta(res, lambda b: b["f"] * b["L.y"] ** np.arange(5))
    path = res.response_to("f", 4, permanent=False, alpha=0.1)
    assert_allclose(path["std_err"], np.sqrt(np.diag(cov)), rtol=1e-6)
    assert_allclose(path["upper"] - path["effect"], stats.norm.isf(0.05) * path["std_err"])
    with pytest.raises(dp.DynpanelError, match="without their lags: x, x1, f and g"):
        res.response_to("L.x")
    with pytest.raises(dp.DynpanelError, match="at most 500"):
        res.response_to("x", 10**9)


def test_a_marginal_effect_at_a_mean():
    res = quick("y ~ L.y + x + x:f | f")
    values, cov = delta(res, lambda b: [(b["f"] - 0.12 * b["x:f"]) / (1 - b["L.y"])])
    for function, value in (
        ("(f - 0.12 * x:f) / (1 - L.y) = 4 / 2", 0),
        ("(f-0.12*x:f)/(1-L.y)", 2),
        (lambda b: (b["f"] - 0.12 * b["x:f"]) / (1 - b["L.y"]), 2),
    ):
        test = res.nonlinear_test(function, value)
        assert_allclose([*test.params, *test.bse**2], [*values, cov[0, 0]], rtol=1e-6)
        assert_allclose(test.statistic, (values[0] - 2) ** 2 / cov[0, 0], rtol=1e-6)
        assert test.pvalues.iloc[0] == pytest.approx(test.pvalue) and test.df == 1
        assert "= 2\nchi2(1)" in repr(test)


@pytest.mark.parametrize("use_t", [False, True])
def test_linear_functions_give_the_wald_test(use_t):
    res = family("within")
    res.use_t = use_t
    hypotheses = ["x = L.x", "C(x1 > 0)[T.True] + x = 1"]
    test, wald = res.nonlinear_test(hypotheses), res.wald_test(hypotheses)
    assert_allclose([test.statistic, test.pvalue], [wald.statistic, wald.pvalue], rtol=1e-6)
    assert list(test.params.index) == ["x - (L.x)", "C(x1 > 0)[T.True] + x"] and test.df == 2


def test_functions_may_take_absolute_values_powers_and_names():
    res = family("two_stage")
    test = res.nonlinear_test(lambda b: {"size": np.abs(-b["x"]), "half": b["x1"] / 2})
    assert test.bse.to_dict() == pytest.approx({"size": res.bse["x"], "half": res.bse["x1"] / 2})
    found = res.nonlinear_test("x^2 + np.log(x1) + 1e-3").params.iloc[0]
    assert found == pytest.approx(res.params["x"] ** 2 + np.log(res.params["x1"]) + 1e-3)


@pytest.mark.parametrize("unit", [1e9, 1e-7])
def test_units_change_no_statistic(data, unit):
    def statistics(res):
        path = res.response_to("x", 3)
        return [
            *res.long_run().tvalues,
            *path["effect"] / path["std_err"],
            res.nonlinear_test(["x / (1 - L.y)", "x1 / x"]).statistic,
            res.wald_test("x = 0, x1 = 0").statistic,
        ]

    formula = "y ~ L.y + x + x1"
    scaled = quick(formula, data.assign(x=data["x"] * unit))
    assert_allclose(statistics(scaled), statistics(quick(formula, data)), rtol=1e-6)


@pytest.mark.parametrize(
    "arguments, words",
    [
        (["nope / x"], "parameters are L.y, x"),
        (["x +"], "Cannot evaluate"),
        (["x = 1 = 2"], "Cannot evaluate"),
        (["x, f"], "as one number"),
        (["log(-x)"], "not finite"),
        (["2"], "no positive variance"),
        ([["x", "x = 1"]], "given twice"),
        ([3], "must be text"),
        ([[]], "real number"),
        ([lambda b: "x"], "real number"),
        (["x", [1, 2]], "value must be"),
    ],
)
def test_bad_functions_are_refused(arguments, words):
    with pytest.raises(dp.DynpanelError, match=words):
        family("two_stage").nonlinear_test(*arguments)
