"""The estimators against lavaan, dense formulas, the one-equation classes, and the truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import dynpanel as dp
from dynpanel.gmm.diagnostics.spec_tests import serial_correlation
from dynpanel.var.results import process_estimate
from tests import panels
from tests.panels import KEYS, PHI, SIGMA, var_panel
from tests.var import dense
from tests.var.fits import LEAST_SQUARES, PURE, fit, model

LOWER = np.tril_indices(2)


def test_the_likelihood_agrees_with_lavaan(snmesp):
    """R's lavaan fitted it as a structural equation model, and stops at about three digits."""
    var = dp.PanelVAR.from_formula(
        "n + w ~ L.n + L.w", snmesp, entity="firm", time="year", time_effects=True
    )
    names, robust = ["n:L.n", "n:L.w", "w:L.n", "w:L.w"], var.fit()
    close = {"rtol": 1e-3, "atol": 1e-5}
    assert_allclose(robust.params[names], [1.0118133, 0.0825314, 0.0059196, 0.6822359], **close)
    assert_allclose(robust.bse[names], [0.0439323, 0.0351685, 0.0241726, 0.0399326], **close)
    hessian = var.fit(cov_type="nonrobust").bse[names]
    assert_allclose(hessian, [0.0313922, 0.0213140, 0.0190438, 0.0217567], **close)


def joint_in_rows(cov, k):
    """Keep Phi and Sigma, from a covariance of the rows of [Phi, B] and then Sigma."""
    keep = [0, 1, k, k + 1, 2 * k, 2 * k + 1, 2 * k + 2]
    return cov[np.ix_(keep, keep)]


@pytest.mark.parametrize(("method", "x"), [("tml", ""), ("tml", "x"), ("tml-stationary", "")])
def test_the_likelihood_is_that_of_the_block_tridiagonal_form(method, x):
    """Second differences give the Hessian to about five digits."""
    data, stationary = var_panel(periods=4, slope=len(x)), method != "tml"
    var = model(data, method, PURE + " + x" * len(x))
    res, arrays = var.fit(), dense.arrays(data, "ab", x)
    known = np.append(res.params, res.sigma_u.to_numpy()[LOWER])

    def each(params):
        return dense.log_densities(params, *arrays, stationary)

    start = np.append(np.zeros(2 + 6 * len(x)), [] if stationary else [5.0, 1.0, 6.0])
    rest = optimize.minimize(
        lambda p: -each(np.append(known, p)).mean(), start, jac="3-point", tol=1e-8
    )
    params = np.append(known, rest.x)
    scores = dense.derivative(each, params)
    hessian = dense.derivative(lambda p: dense.derivative(each, p, 1e-4).sum(0), params, 1e-4)
    bread = np.linalg.inv(-hessian)
    assert res.n_params == len(params)
    assert_allclose(res.llf, each(params).sum(), rtol=1e-8)
    assert np.abs(bread @ scores.sum(axis=0))[: len(known)].max() < 1e-6
    k, close = 2 + len(x), {"rtol": 1e-3, "atol": 1e-6}
    assert_allclose(res.influence_function, (scores @ bread)[:, : 2 * k], **close)
    sandwich = bread @ scores.T @ scores @ bread
    assert_allclose(process_estimate(res._state).cov, joint_in_rows(sandwich, k), **close)
    classical = process_estimate(var.fit(cov_type="nonrobust")._state).cov
    assert_allclose(classical, joint_in_rows(bread, k), **close)


@pytest.mark.parametrize(
    ("method", "x"), [(m, x) for m in LEAST_SQUARES for x in ("", "x") if (m, x) != ("fdls", "x")]
)
def test_least_squares_and_its_influence_function(method, x):
    data = var_panel(n=25, periods=7, slope=len(x), coefs=[PHI / 3])
    res, arrays = fit(data, method, PURE + " + x" * len(x)), dense.arrays(data, "ab", x)

    def estimates(weights):
        coefs, sigma = dense.least_squares(method, *arrays, weights)
        return np.append(coefs, sigma[LOWER])

    influence = dense.derivative(estimates, np.ones(25), 1e-4).T
    assert_allclose(np.append(res.params, res.sigma_u.to_numpy()[LOWER]), estimates(np.ones(25)))
    assert_allclose(res.influence_function, influence[:, :-3], rtol=1e-6, atol=1e-9)
    expected = joint_in_rows(influence.T @ influence, 2 + len(x))
    assert_allclose(process_estimate(res._state).cov, expected, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("method", LEAST_SQUARES)
def test_the_influence_function_with_gaps_and_time_effects(method):
    """One more copy of an entity, less one fewer, is twice its influence up to third order."""
    data = var_panel(n=1500, periods=6, missing=0.15)
    res = fit(data, method, time_effects=True)
    entity = (data.groupby("id").size() == 5).idxmax()
    own = data[data["id"] == entity]
    more = data.merge(own.assign(id=-1), how="outer")
    ends = [fit(d, method, time_effects=True).params for d in (more, data.drop(own.index))]
    expected = (ends[0] - ends[1]) / 2
    assert_allclose(res.influence_function.loc[entity], expected, atol=2e-3 * expected.abs().max())


@pytest.mark.parametrize("method", ["tml", "tml-stationary", *LEAST_SQUARES])
def test_time_effects_amount_to_demeaning_each_period(method):
    data = var_panel(coefs=[PHI / 3])
    data["a"] += (data["year"] - 2000) ** 2
    demeaned = data.assign(**data[["a", "b"]] - data.groupby("year")[["a", "b"]].transform("mean"))
    with_effects, without = fit(data, method, time_effects=True), fit(demeaned, method)
    assert_allclose(with_effects.coefs, without.coefs, rtol=1e-6)
    assert_allclose(with_effects.sigma_u, without.sigma_u, rtol=1e-6)


@pytest.mark.parametrize(("method", "lags"), [("difference", 1), ("difference", 2), ("system", 1)])
def test_gmm_is_joint_across_the_equations(method, lags):
    data = var_panel(periods=5)
    terms = " + ".join(f"L{lag}.{y}" for lag in range(1, lags + 1) for y in "ab")
    res, (y,) = fit(data, method, f"a + b ~ 0 + {terms}"), dense.arrays(data, "ab")
    params, cov, hansen, psi = dense.gmm(y, lags, method == "system")
    assert_allclose(res.params, params, rtol=1e-6)
    assert_allclose(res.cov_params(), cov, rtol=1e-6, atol=1e-10)
    assert_allclose(res.hansen_test().statistic, hansen, rtol=1e-6)
    assert_allclose(res.influence_function, psi, rtol=1e-6, atol=1e-10)
    assert_allclose(np.hstack(list(res.coefs)).ravel(), params, rtol=1e-6)


def test_sigma_under_gmm_carries_the_error_of_the_coefficients():
    data = var_panel(n=60, periods=4)
    res, (y,) = model(data, "difference").fit(steps=1), dense.arrays(data, "ab")

    def sigma(weights):
        phi = res.params.to_numpy() + (weights - 1) @ res.influence_function.to_numpy()
        e = y[:, 1:] - y[:, :-1] @ phi.reshape(2, 2).T
        e -= e.mean(axis=1, keepdims=True)
        return np.append(phi, (dense.moments(weights, e, e) / weights.sum() / 2)[LOWER])

    influence = dense.derivative(sigma, np.ones(60))
    assert_allclose(res._process().vector, sigma(np.ones(60)))
    assert_allclose(process_estimate(res._state).cov, influence @ influence.T, rtol=1e-6)
    two_steps = fit(data, "difference")
    assert_allclose(process_estimate(two_steps._state).cov[:4, :4], two_steps.cov_params())


CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}
GMM = "y ~ L(1/2).y + x + pred(p)"
IDENTITIES = [
    ("tml", "FixedEffectsQML", "y ~ L.y + x", {}, {}),
    ("tml", "FixedEffectsQML", "y ~ x + L.y", {"time_effects": True}, CLUSTERED),
    ("tml", "FixedEffectsQML", "y ~ L.y + x", {"projection": "mean"}, {"cov_type": "nonrobust"}),
    ("within", "FixedEffects", "y ~ x + L.y", {"time_effects": True}, {"cov_type": "nonrobust"}),
    ("difference", "DifferenceGMM", GMM, {}, {}),
    ("difference", "DifferenceGMM", GMM, {"transform": "fod", "collapse": True}, CLUSTERED),
    ("difference", "DifferenceGMM", GMM, {"max_lag": 3}, {"steps": 1, "cov_type": "nonrobust"}),
    ("system", "SystemGMM", GMM, {"time_effects": True}, {}),
    ("system", "SystemGMM", GMM, {"collapse": True}, {"weight": "block", "small": True}),
]


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
@pytest.mark.parametrize(("method", "name", "formula", "options", "fitting"), IDENTITIES)
def test_one_response_gives_the_one_equation_class(method, name, formula, options, fitting):
    data = panels.simulate(periods=7, missing=0.05)
    ours = model(data, method, formula, **options).fit(**fitting)
    theirs = getattr(dp, name).from_formula(formula, data, **KEYS, **options).fit(**fitting)
    assert list(ours.params.index) == list(theirs.params.index)
    assert_allclose(ours.params, theirs.params, rtol=1e-9)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-8, atol=1e-14)
    if method == "tml":
        assert (ours.llf, ours.aic, ours.nobs) == (theirs.llf, theirs.aic, theirs.nobs)
        assert ours.sigma_u.iloc[0, 0] == theirs.variance_params.loc["sigma2_u", "estimate"]
    elif method != "within":
        assert ours.nobs == theirs.nobs
        assert (ours.hansen_test(), ours.ar_test()) == (theirs.hansen_test(), theirs.ar_test())


@pytest.mark.parametrize("method", ["difference", "system"])
def test_one_step_of_gmm_is_equation_by_equation(method):
    data, options = var_panel(slope=1, missing=0.1), {"transform": "fod", "time_effects": True}
    res = model(data, method, PURE + " + pred(x)", **options).fit(steps=1)
    single = dp.SystemGMM if method == "system" else dp.DifferenceGMM
    formula = "b ~ L.a + L.b + pred(x) | gmm(a, lags=(2, None))"
    own = single.from_formula(formula, data, **KEYS, **options).fit(steps=1)
    assert_allclose(res.params["b:" + own.params.index], own.params)
    assert_allclose(res.bse["b:" + own.params.index], own.bse)
    assert_allclose(res.ar_test(2, "b").statistic, own.ar_test(2).statistic)
    assert res.n_instruments == 2 * own.n_instruments


def test_the_joint_statistics_ignore_how_the_responses_are_combined():
    data = var_panel(periods=6)
    mixed = data.assign(a=data["a"] + 2 * data["b"], b=data["a"] - data["b"])
    one, other = fit(data, "difference"), fit(mixed, "difference")
    for name in ("hansen_test", "sargan_test"):
        assert_allclose(getattr(one, name)().statistic, getattr(other, name)().statistic)
    joint, each = one.ar_test(2), [one.ar_test(2, y).statistic for y in "ab"]
    assert joint.df == 2 and joint.statistic >= max(np.square(each))
    single = fit(data, "difference", "a ~ L.a")
    assert_allclose(
        serial_correlation(single._state, 2)[2].joint_test().statistic,
        single.ar_test(2).statistic ** 2,
    )


@pytest.mark.parametrize(("method", "first"), [("tml", "qml"), ("system", "system")])
def test_part_two_with_one_response_is_two_stage(method, first):
    data, formula = panels.simulate(), "y ~ L.y + x + uncorr(x1) | f + corr(g) | iv(z)"
    ours = model(data, method, formula).fit(**CLUSTERED)
    theirs = dp.TwoStage.from_formula(formula, data, **KEYS, first_stage=first).fit(**CLUSTERED)
    assert_allclose(ours.params, theirs.params)
    assert_allclose(ours.cov_params(), theirs.cov_params())
    assert ours.hansen_test() == theirs.hansen_test()


def test_part_two_is_estimated_equation_by_equation():
    data = var_panel(slope=1)
    res = model(data, "difference", PURE + " + x | corr(f) | iv(z)").fit(steps=1)
    formula = "b ~ L.a + L.b + x | corr(f) | gmm(a, lags=(2, None)) + iv(z)"
    own = dp.TwoStage.from_formula(formula, data, **KEYS, first_stage="difference").fit(steps=1)
    names = "b:" + own.params.index
    assert_allclose(res.params[names], own.params)
    assert_allclose(res.cov_params().loc[names, names], own.cov_params())
    first = model(data, "difference", PURE + " + x").fit(steps=1)
    assert_allclose(res.irf().summary_frame(orth=True), first.irf().summary_frame(orth=True))
    assert list(res.coefs_exog.columns) == ["x", "Intercept", "f"]


@pytest.mark.parametrize("method", ["tml", "fdols-corrected", "difference", "system"])
def test_consistent_methods_recover_three_unbalanced_responses(method):
    phi = np.array([[0.4, 0.15, 0], [-0.1, 0.5, 0.1], [0.2, 0, 0.3]])
    sigma = np.array([[1, 0.3, -0.2], [0.3, 2, 0], [-0.2, 0, 0.5]])
    data = var_panel(6000, 6, coefs=[phi], sigma=sigma, slope=1, missing=0.05)
    res = fit(data, method, "a + b + c ~ L.(a + b + c) + x | f")
    errors = np.sqrt(np.diag(process_estimate(res._state).cov))
    assert errors.max() < 0.06
    assert np.all(
        np.abs(res._process().vector - np.append(phi, sigma[np.tril_indices(3)])) < 4 * errors
    )
    others = [f"{y}:{x}" for y in "abc" for x in "xf"]
    assert np.all((res.params[others] - 1).abs() < 4 * res.bse[others])


def test_the_inconsistent_methods_have_the_limits_that_theory_gives():
    """The tolerances are about four standard errors."""
    symmetric = np.array([[0.5, 0.2], [0.2, 0.5]])
    data = var_panel(10_000, 5, coefs=[symmetric], sigma=np.eye(2))
    assert_allclose(fit(data, "fdols").coefs[0], (symmetric - np.eye(2)) / 2, atol=0.025)
    assert_allclose(fit(data, "fdls").coefs[0], symmetric, atol=0.05)
    long = var_panel(2000, 21)
    variance = linalg.solve_discrete_lyapunov(PHI, SIGMA)
    nickell = -SIGMA @ np.linalg.inv(variance @ (np.eye(2) - PHI.T)) / 20
    assert_allclose(fit(long, "within").coefs[0], PHI + nickell, atol=0.025)
    assert_allclose(fit(long, "within-corrected").coefs[0], PHI, atol=0.025)
    within, corrected = (fit(long, m, "a ~ L.a").params.item() for m in LEAST_SQUARES[3:])
    assert_allclose(corrected, (21 * within + 1) / 20)


def test_the_stationarity_test_is_the_likelihood_ratio():
    data = var_panel(n=600)
    free, restricted = fit(data), fit(data, "tml-stationary")
    test = restricted.stationarity_test()
    assert test == free.stationarity_test() and test.df == 3 and test.pvalue > 0.01
    assert_allclose(test.statistic, 2 * (free.llf - restricted.llf))
    assert_allclose(restricted.sigma_u, SIGMA, atol=0.25)  # four standard errors
    assert "Stationarity LR test" in str(restricted.summary())
    started_apart = dp.simulation.Juodis(design=3, pi=3)(0)[0]
    assert dp.PanelVAR.from_formula(PURE, started_apart).fit().stationarity_test().pvalue < 1e-6
    assert "regressors" in fit(data, "tml", PURE + " + x").stationarity_test().reason


def test_root_chooses_among_all_the_maxima():
    seen = 0
    for seed in range(6):
        data = dp.simulation.Juodis(n_entities=100, n_periods=3)(seed)[0]
        var = dp.PanelVAR.from_formula(PURE, data)
        maxima = var.fit().maxima
        admissible = maxima[maxima["admissible"]] if maxima["admissible"].any() else maxima
        assert var.fit().llf == admissible["llf"].max()
        assert var.fit(root="global").llf == maxima["llf"].max()
        assert_allclose(var.fit(root="smallest").params, maxima.iloc[0, :4].astype(float))
        seen += len(maxima) > 1
    assert seen


def test_three_waves_draw_a_warning():
    data = var_panel(n=400, periods=3)
    with pytest.warns(dp.DynpanelWarning, match="Theorem 4.2"):
        res = fit(data, time_effects=True)
    assert "three consecutive waves" in " ".join(str(res.summary()).split())


def test_a_correction_without_a_fixed_point_says_so():
    data = var_panel()
    data["a"] *= 3.0 ** (data["year"] - 2000)
    with pytest.warns(dp.ConvergenceWarning, match="no fixed point"):
        res = fit(data, "fdols-corrected")
    assert not res.converged and "did not converge" in str(res.summary())
    with pytest.warns(dp.ConvergenceWarning, match="did not converge"):
        res.irf()


def test_a_stationary_fit_outside_the_stable_region_says_so(snmesp):
    var = dp.PanelVAR.from_formula(
        "n + w ~ L.n + L.w", snmesp, entity="firm", time="year", method="tml-stationary"
    )
    with pytest.warns(dp.DynpanelWarning, match="contradicts the stationarity"):
        assert not var.fit().is_stable()


@pytest.mark.parametrize("order", [1, 2])
def test_lag_selection(order):
    data = var_panel(1500, 7, coefs=[PHI, -0.2 * np.eye(2)][:order], slope=1)
    found = model(data, "difference", PURE + " + x | f", collapse=True).select_order(3)
    assert (found.bic, found.nobs) == (order, 1500 * 3)
    assert np.diff(found.table["df"]).tolist() == [-4, -4]
    highest = fit(data, "difference", "a + b ~ L(1/3).(a + b) + x", collapse=True)
    assert_allclose(found.table.loc[3, ["aic", "bic", "hqic"]], highest.andrews_lu())
    lowest = fit(data, "difference", PURE + " + x", collapse=True, subset="year >= 2003")
    assert_allclose(found.table.loc[1, "hansen"], lowest.hansen_test().statistic)
    assert str(found).count("*") == 4


@pytest.mark.parametrize("method", ["within", "difference"])
def test_lags_count_from_the_responses_own(method):
    data = var_panel(periods=6)
    lagged = fit(data, method, "L.a + b ~ L2.a + L.b")
    assert lagged.k_ar == 1
    assert_allclose(lagged.coefs.ravel(), lagged.params)


@pytest.mark.parametrize("method", ["fdls", "fdols-corrected"])
@pytest.mark.parametrize("growth", [1.0, 0.85])
def test_a_correction_warns_if_the_variance_changes(method, growth, recwarn):
    rng = np.random.default_rng(0)
    y = np.zeros((27, 1500, 2))
    for t in range(1, 27):
        y[t] = 0.2 * y[t - 1] + growth ** max(t - 20, 0) * rng.normal(size=y.shape[1:])
    year, entity = np.indices((7, 1500)).reshape(2, -1)
    data = pd.DataFrame(y[20:].reshape(-1, 2), columns=["a", "b"]).assign(id=entity, year=year)
    res = fit(data.sample(frac=0.95, random_state=0), method)
    messages = [str(w.message) for w in recwarn if "changes over time" in str(w.message)]
    assert len(messages) == (growth != 1)
    assert set(messages) <= {found.message for found in res.findings if method in found.message}


def test_one_response_has_the_confidence_sets_of_two_stage():
    data, formula = var_panel(), "a ~ L.a | f"
    ours = fit(data, "difference", formula)
    theirs = dp.TwoStage.from_formula(formula, data, **KEYS, first_stage="difference").fit()
    for term in ("L.a", "f"):
        assert_allclose(*(res.confidence_set(term).intervals for res in (ours, theirs)))
    verdicts = [res.diagnose().table.loc["Wald interval"] for res in (ours, theirs)]
    pd.testing.assert_series_equal(*verdicts)
