"""Impulse responses and the other results, against statsmodels' VAR and by their properties."""

import copy
import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR

import dynpanel as dp
from dynpanel.var.process import Bands, Process
from dynpanel.var.results import process_estimate
from tests import families
from tests.panels import KEYS, PHI, var_panel
from tests.var.fits import METHODS, PURE, fit, model

MILD = [PHI / 3]  # every method converges on it


@pytest.fixture(scope="module")
def data():
    return var_panel(coefs=MILD)


@pytest.fixture(scope="module")
def res(data):
    return fit(data)


@pytest.fixture(scope="module")
def series():
    """statsmodels' VAR of one long series, and our responses to the same estimates."""
    coefs = [np.array([[0.4, 0.15, 0], [-0.1, 0.5, 0.1], [0.2, 0, 0.3]]), -0.2 * np.eye(3)]
    sigma = np.array([[1, 0.3, -0.2], [0.3, 2, 0], [-0.2, 0, 0.5]])
    theirs = VAR(var_panel(1, 200, coefs=coefs, sigma=sigma)[list("abc")].to_numpy()).fit(
        2, trend="n"
    )
    lags = np.arange(18).reshape(2, 3, 3).swapaxes(1, 2).ravel()
    triangle = [0, 1, 3, 2, 4, 5]  # statsmodels goes down the columns
    cov = np.zeros((24, 24))
    cov[:18, :18] = theirs._cov_alpha[np.ix_(lags, lags)]
    cov[18:, 18:] = theirs._cov_sigma[np.ix_(triangle, triangle)] / theirs.nobs
    return theirs, Bands(Process(theirs.coefs, theirs.sigma_u), cov, None)


@pytest.mark.parametrize("orth", [False, True])
def test_responses_and_errors_equal_the_analytic_ones_of_statsmodels(series, orth):
    theirs, ours = series[0].irf(6), dp.ImpulseResponses(series[1], list("abc"), 6, [0, 1, 2])
    for name in ("irfs", "cum_effects", "lr_effects"):
        assert_allclose(
            *(getattr(irf, "orth_" * orth + name) for irf in (ours, theirs)), atol=1e-12
        )
    for name in ("stderr", "cum_effect_stderr"):
        assert_allclose(*(getattr(irf, name)(orth) for irf in (ours, theirs)), 1e-6, 1e-12)
    assert_allclose(ours.lr_effect_stderr(), theirs.lr_effect_stderr(), rtol=1e-6)


def test_shares_equal_those_of_statsmodels(series):
    ours = dp.VarianceDecomposition(series[1], list("abc"), 5, [0, 1, 2], "orthogonal")
    assert_allclose(ours.decomp, series[0].fevd(5).decomp, atol=1e-12)


def test_the_names_of_statsmodels():
    res = fit(var_panel(periods=6, slope=1), "difference", "a + b ~ L2.b + x + L.b + L.a")
    p = res.params
    lags = [[[p[f"{y}:L.a"], p[f"{y}:L.b"]] for y in "ab"], [[0, p[f"{y}:L2.b"]] for y in "ab"]]
    assert res.coefs.tolist() == lags
    assert (res.names, res.neqs, res.k_ar) == (["a", "b"], 2, 2)
    assert res.coefs_exog.to_dict() == {"x": {"a": p["a:x"], "b": p["b:x"]}}
    for z in res.roots[1:]:
        assert abs(np.linalg.det(np.eye(2) - res.coefs[0] * z - res.coefs[1] * z**2)) < 1e-9
    assert res.is_stable() and np.isinf(res.roots[0]) and abs(res.roots[-1]) > 1
    assert_allclose(res.ma_rep(200).sum(axis=0), res.long_run_effects())
    assert_allclose(res.orth_ma_rep(0)[0], np.linalg.cholesky(res.sigma_u))
    assert_allclose(res.long_run().params, res.long_run_effects() @ res.coefs_exog["x"])
    assert_allclose(res.irf(1).stderr()[1, :, 1], res.bse[["a:L.b", "b:L.b"]], rtol=1e-6)


def test_a_generalised_shock_is_the_first_of_a_cholesky_order(res):
    irf, turned = res.irf(4), res.irf(4, var_order=["b", "a"])
    assert_allclose(irf.gen_irfs[..., 0], irf.orth_irfs[..., 0])
    assert_allclose(irf.gen_cum_effects[..., 1], turned.orth_cum_effects[..., 1])
    assert_allclose(irf.stderr(generalized=True)[..., 1], turned.stderr(True)[..., 1], rtol=1e-6)
    parts = np.square(irf.gen_irfs).sum(axis=0)
    assert_allclose(res.fevd(5, generalized=True).decomp[:, -1], parts / parts.sum(1)[:, None])


@pytest.mark.parametrize("method", METHODS)
def test_the_order_of_the_formula_is_only_a_labelling(data, method):
    one = fit(data, method).irf(3, var_order=["b", "a"])
    other = fit(data, method, "b + a ~ L.a + L.b").irf(3)
    frames = [irf.summary_frame(orth=True).sort_index() for irf in (one, other)]
    assert_allclose(*frames, rtol=1e-6, atol=1e-12)


def test_bands_use_the_covariance_between_phi_and_sigma(res):
    cov, (phi,), sigma = process_estimate(res._state).cov, res.coefs, res.sigma_u.to_numpy()
    # The first orthogonal response at horizon 1 is (phi_11 s_11 + phi_12 s_21) / sqrt(s_11).
    s = np.sqrt(sigma[0, 0])
    by_variance = (phi[0, 0] - phi[0, 1] * sigma[1, 0] / s**2) / (2 * s)
    slopes = np.array([s, sigma[1, 0] / s, 0, 0, by_variance, phi[0, 1] / s, 0])
    assert_allclose(res.irf(1).stderr(True)[1, 0, 0] ** 2, slopes @ cov @ slopes, rtol=1e-6)
    assert cov[0, 4] > 0.2 * np.sqrt(cov[0, 0] * cov[4, 4])


def test_tables_and_bands(data, res):
    irf, fevd = res.irf(3), res.fevd(3)
    row = irf.summary_frame(0.1, orth=True, cumulative=True).loc["a", "b", 2]
    value, error = irf.orth_cum_effects[2, 1, 0], irf.cum_effect_stderr(True)[2, 1, 0]
    assert_allclose(row, [value, error, value - 1.64485363 * error, value + 1.64485363 * error])
    lower, upper = fevd.conf_int()
    assert np.all((lower >= 0) & (lower <= fevd.decomp) & (fevd.decomp <= upper) & (upper <= 1))
    assert fevd.summary_frame().loc["a", "b", 3]["estimate"] == fevd.decomp[1, 2, 0]
    assert f"{fevd.decomp[1, 2, 0]:.3f} ({fevd.stderr()[1, 2, 0]:.3f})" in str(fevd.summary())
    with_t = model(data).fit(use_t=True).irf(3).conf_int()[1]
    assert np.all(with_t[1:] > irf.conf_int()[1][1:])


def test_bootstrap_bands(data):
    res = fit(data, "within-corrected")
    irf = res.irf(2, bands="bootstrap", replications=150, seed=0, progress=False)
    # A standard deviation from 150 draws has a relative error of 6%.
    assert_allclose(irf.stderr(True), res.irf(2).stderr(True), rtol=0.25)
    draws = res.bootstrap(150, 0, progress=False).draws
    assert_allclose(np.array(irf.conf_int(0.1))[:, 1, 0, 1], draws["a:L.b"].quantile([0.05, 0.95]))


@pytest.mark.parametrize("method", ["tml", "system"])
def test_the_bootstrap_refits_both_stages_with_the_same_options(data, method):
    options = {"root": "smallest"} if method == "tml" else {"steps": 1, "weight": "block"}
    res = model(data, method, PURE + " | f").fit(**options)
    same = res.bootstrap(
        2, seed=0, statistic=lambda draw: abs(draw.params - draw.model.fit(**options).params)
    )
    assert_allclose(same.draws, 0, atol=1e-10)
    fevd = res.fevd(2, bands="bootstrap", replications=3, seed=0, progress=False)
    assert "3 draws" in repr(fevd) and fevd.stderr()[1].min() > 0


def test_causality_tests():
    sigma = np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    data = var_panel(300, 6, coefs=[np.eye(3) / 2], sigma=sigma)
    res = fit(data, "difference", "a + b + c ~ L(1/2).(a + b) + L.c", collapse=True)
    test, wald = res.test_causality("a"), res.wald_test("a:L.b, a:L2.b, a:L.c")
    assert test.df == 3 and test == res.test_causality(0, ["b", 2])
    assert_allclose([test.statistic, test.pvalue], [wald.statistic, wald.pvalue])
    assert res.test_causality(["a", "b"], "c").df == 2
    assert res.test_inst_causality("c").df == 2 and res.test_inst_causality("c").pvalue > 0.01
    assert res.test_inst_causality("a").pvalue < 1e-6
    assert "no lag of b" in fit(data, "difference", "a + b ~ L.a").test_causality("a").reason


def test_forecasts_run_all_the_equations_forward(data, res):
    forecast = res.forecast(2).loc[7]
    last = data[data["id"] == 7][["a", "b"]].to_numpy()[-1]
    effect = res.entity_effects.loc[7].to_numpy()
    first = res.coefs[0] @ last + effect
    means = forecast.xs("mean", axis=1, level=1)
    assert_allclose(means, [first, res.coefs[0] @ first + effect])
    assert np.all(forecast.xs("std_err", axis=1, level=1).iloc[0] ** 2 > np.diag(res.sigma_u))


def shape(res):
    """Return what must not depend on the entities' levels."""
    return np.append(res.irf(3).summary_frame(orth=True), res.fevd(3).summary_frame())


@pytest.mark.parametrize("method", METHODS[:-2])
@settings(max_examples=3)
@given(entity=st.integers(0, 149), shift=st.floats(1, 1e5))
def test_a_constant_added_to_one_entity_moves_no_response(method, entity, shift):
    data = var_panel(coefs=MILD, missing=0.05)
    moved = data.assign(a=data["a"] + shift * (data["id"] == entity))
    assert_allclose(shape(fit(moved, method)), shape(fit(data, method)), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_units_and_the_order_of_the_rows_change_no_test(data, method):
    scaled = data.assign(a=data["a"] * 1e9, b=data["b"] * 1e-7).sample(frac=1, random_state=0)
    one, other = fit(data, method), fit(scaled, method)
    assert_allclose(other.tvalues, one.tvalues, rtol=1e-6)
    assert_allclose(other.roots, one.roots, rtol=1e-6)
    assert_allclose(other.fevd().summary_frame(), one.fevd().summary_frame(), 1e-6, 1e-12)
    units = np.array([[1e9], [1e-7]])
    assert_allclose(other.irf().stderr(True) / units, one.irf().stderr(True), rtol=1e-6)
    assert_allclose(other.irf().orth_lr_effects / units, one.irf().orth_lr_effects, rtol=1e-6)
    tests = [
        [t.statistic for t in (*r._summary_tests(), r.test_inst_causality(0))] for r in (one, other)
    ]
    assert_allclose(*tests, rtol=1e-6)


@pytest.mark.parametrize("method", ["tml", "within-corrected", "difference"])
def test_a_copy_of_each_entity_in_its_cluster_changes_no_band(data, method):
    twice = pd.concat([data, data.assign(id=data["id"] + 1000)]).assign(
        pair=lambda d: d["id"] % 1000
    )
    clustered = model(twice, method).fit("cluster", {"groups": "pair"})
    assert_allclose(shape(clustered), shape(fit(data, method)), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("part", ["", " | f"])
@pytest.mark.parametrize("method", METHODS)
def test_saving_and_removing_the_data(data, method, part):
    res = fit(data, method, PURE + part)
    reopened, bare = pickle.loads(pickle.dumps(fit(data, method, PURE + part))), copy.deepcopy(res)
    bare.remove_data()
    text = " ".join(str(res.summary()).split())
    assert "This estimator is" in text and "consistent" in text and f"Method: {method} " in text
    for other in (reopened, pickle.loads(pickle.dumps(bare))):
        assert type(other) is type(res) and str(other.summary()) == str(res.summary())
        assert_allclose(shape(other), shape(res))
        first = other.first_stage if part else other
        if method.startswith("tml"):
            assert first.stationarity_test().df == 3
        if method in METHODS[-2:]:
            assert np.isfinite(first.ar_test(2, "b").statistic)
    assert isinstance(reopened.model, dp.PanelVAR)
    assert_allclose(reopened.model.fit().params, res.params)


def test_results_hand_out_copies(res):
    before = shape(res)
    res.coefs[:] = 0
    sigma = res.sigma_u
    sigma.iloc[:] = 0
    assert_allclose(shape(res), before)


def test_comparison_tables(data, res):
    text = str(dp.compare([res, fit(data, "system"), fit(data, "fdls")]))
    assert all(word in text for word in ("a:L.b", "Hansen", "Granger"))


def test_responses_may_be_expressions(data):
    res = fit(data.assign(level=np.exp(data["b"])), "tml", "D.a + log(level) ~ LD.a + L.log(level)")
    plain = data.assign(a=data.groupby("id")["a"].diff())
    assert_allclose(shape(res), shape(fit(plain)), rtol=1e-6, atol=1e-12)
    binary = [fit(data.assign(b=(data["b"] > 0).astype(kind)), "within") for kind in (bool, float)]
    assert_allclose(*map(shape, binary))


def test_plots(data):
    res = fit(data.rename(columns={"b": "$b^$"}), "tml", "a + Q('$b^$') ~ L.a + L.Q('$b^$')")
    irf, fevd = res.irf(4), res.fevd(4)
    figure = irf.plot(orth=True)
    assert_allclose(figure.axes[2].lines[0].get_ydata(), irf.orth_irfs[:, 1, 0])
    heights = figure.axes[2].collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(heights.max(), irf.conf_int(orth=True)[1][:, 1, 0].max())
    single = irf.plot_cum_effects(impulse=1, response="a", plot_stderr=False)
    (ax,) = single.axes
    assert_allclose(ax.lines[0].get_ydata(), irf.cum_effects[:, 0, 1])
    assert not ax.collections
    bars, roots = fevd.plot(), res.plot_roots()
    assert_allclose([bar.get_height() for bar in bars.axes[1].patches], fevd.decomp[1].T.ravel())
    assert_allclose(roots.axes[0].collections[0].get_offsets() @ [1, 1j], 1 / res.roots)
    assert len(fevd.plot(plot_stderr=True).axes) == 4
    for drawn in (single, bars):
        drawn.canvas.draw()  # which fails if a name is read as mathematics
    plt.close("all")


@pytest.mark.parametrize("method", METHODS[:-2])
@pytest.mark.parametrize("extra", ["L2.a", "pred(x)", "endog(x)"])
def test_only_gmm_takes_a_second_lag_or_a_marker(data, method, extra):
    with pytest.raises(dp.FormulaError, match="method='difference' or method='system'"):
        model(data, method, f"{PURE} + {extra}")


@pytest.mark.parametrize(
    ("method", "formula", "options", "message"),
    [
        ("ols", PURE, {}, "method must be 'tml'"),
        ("tml", "a + b ~ L.a", {}, "add L.b"),
        ("system", "a + b ~ x", {}, "add L.a \\+ L.b"),
        ("system", PURE + " + L.a:x", {}, "cannot use L.a:x"),
        ("system", PURE + " + LD.a", {}, "cannot use LD.a"),
        ("system", PURE + " + F.a", {}, "F.a"),
        ("system", "a + D.a ~ L.a", {}, "made of one variable"),
        ("fdls", PURE + " + x", {}, "without regressors"),
        ("tml-stationary", PURE + " + x", {}, "without regressors"),
        ("within", PURE + " | iv(x)", {}, "takes no instruments"),
        ("within", PURE + " + f", {}, "never varies"),
        ("within", PURE + " | x", {}, "varies within"),
        ("tml", PURE, {"collapse": True}, "collapse is an option of the methods 'difference'"),
        ("system", PURE, {"projection": "mean"}, "projection is an option of the methods 'tml'"),
        ("fdols", PURE, {"subset": "year == 2001"}, "Too few periods"),
        ("fdols", PURE, {"subset": "year in [2001, 2003]"}, "Too few periods"),
    ],
)
def test_refused_models(data, method, formula, options, message):
    with pytest.raises(dp.DynpanelError, match=message):
        model(data, method, formula, **options)


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
def test_a_response_that_repeats_another(data):
    twice = data.assign(b=2 * data["a"])
    for method in ("tml", "within"):
        with pytest.raises(dp.IdentificationError, match=r"determine L\.b|b is dropped"):
            fit(twice, method)
    with pytest.raises(dp.IdentificationError, match="sigma_u is singular"):
        model(twice, "difference").fit(steps=1).orth_ma_rep()
    exact = fit(data.assign(b=data["f"] * 0.7 ** (data["year"] - 2000)), "within")
    with pytest.raises(dp.IdentificationError, match="sigma_u is singular"):
        exact.orth_ma_rep()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.model.fit(steps=1), "steps is an option"),
        (lambda r: r.model.fit(root="first"), "root must be"),
        (lambda r: r.model.select_order(2), "takes only one lag"),
        (lambda r: r.irf(-1), "periods must be"),
        (lambda r: r.fevd(0), "periods must be"),
        (lambda r: r.irf(10**9), "periods"),
        (lambda r: r.irf(var_order=["a", "a"]), "each of a and b once"),
        (lambda r: r.irf(bands="mc"), "bands must be"),
        (lambda r: r.irf(seed=1), "goes with bands='bootstrap'"),
        (lambda r: r.irf().stderr(True, generalized=True), "only one"),
        (lambda r: r.irf().conf_int(95), "alpha"),
        (lambda r: r.irf().plot(impulse="x"), "'x' is no response"),
        (lambda r: r.test_causality(2), "2 is no response"),
        (lambda r: r.test_causality(["a", "b"]), "one is empty"),
    ],
)
def test_refused_calls(res, call, message):
    with pytest.raises(dp.DynpanelError, match=message):
        call(res)


def test_other_refusals(data, res):
    with pytest.raises(dp.DynpanelError, match="no classical standard errors"):
        model(data, "fdls").fit(cov_type="nonrobust")
    with pytest.raises(dp.PanelDataError, match="order 4 needs"):
        model(data, "difference").select_order(4)
    with pytest.raises(TypeError, match="option of fit"):
        dp.PanelVAR.from_formula(PURE, data, **KEYS, root="global")
    bands = res.irf()._bands
    explosive = replace(bands, process=bands.process._replace(coefs=1.1 * np.eye(2)[None]))
    with pytest.raises(dp.DynpanelError, match="not stable"):
        dp.ImpulseResponses(explosive, res.names, 2, [0, 1]).lr_effect_stderr()


def test_one_equation_shows_the_sets_of_its_method():
    options = {"collapse": True, "intervals": "inverted"}
    var = families.fit("PanelVAR", "y ~ L.y + x", method="difference", **options)
    gmm = families.fit("DifferenceGMM", "y ~ L.y + x", **options)
    assert_allclose(var.conf_int(), gmm.conf_int(), rtol=1e-6)
    assert_allclose(var.conf_int().loc["L.y"], var.confidence_set().intervals[0])


def test_a_second_stage_has_no_sensitivity():
    with pytest.raises(dp.DynpanelError, match="this is PanelVAR"):
        families.family("var_two_stage").sensitivity("y:f")
