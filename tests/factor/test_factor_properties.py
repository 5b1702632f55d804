"""Derivatives, invariances, and the results' interface."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dynpanel as dp
from dynpanel.factor import search
from dynpanel.factor.moments_differenced import annihilator
from dynpanel.panel import index, partitions
from tests.factor.fits import METHODS, model, moments_of
from tests.factor.test_factor_dense import derivative
from tests.panels import FACTORS, entering_and_leaving, known_factors

ALL = [*METHODS, "qml"]
DATA = known_factors(300, 5)
SLOPES = ["L.y", "x"]


def fit(data, method, **options):
    return model(data, method, **options).fit(n_starts=2)


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-6, atol=1e-6 * np.abs(expected).max(initial=1e-3))


@pytest.mark.parametrize("method", METHODS)
def test_gmm_derivatives(method):
    data = known_factors(60, 7)
    if method != "projection":
        data = data[(np.random.default_rng(0).random(len(data)) > 0.1) | (data["year"] > 3)]
    gmm = model(data, method, entity_effects=True, time_effects=True)
    moments = moments_of(gmm, 1 if method == "qd" else 2)
    rng, everyone = np.random.default_rng(0), slice(None)
    p, q = rng.normal(size=moments.n_params) / 2, rng.normal(size=moments.layout.n_moments)
    assert_close(moments.total(p), moments.by_entity(p, everyone).sum(axis=1))
    assert_close(moments.jacobian(p), derivative(moments.total, p))
    assert_close(moments.curvature(p, q), derivative(lambda p: q @ moments.jacobian(p), p))
    slopes = derivative(lambda p: q @ moments.by_entity(p, everyone), p)
    assert_close(moments.gradient_by_entity(p, q, everyone).T, slopes)
    weights = rng.normal(size=moments.arrays.n_entities)
    weighted = derivative(lambda p: moments.by_entity(p, everyone) @ weights, p)
    assert_close(moments.jacobian(p, weights), weighted)


def test_likelihood_derivatives():
    qml = model(DATA, "qml", n_factors=2, entity_effects=True, period_variances=True)
    found = qml._likelihood(qml.regression.arrays)
    likelihood, p = found.gaussian, np.random.default_rng(0).uniform(0.3, 1, found.n_params)
    assert_close(likelihood.derivatives(p).score, derivative(likelihood.value, p))
    hessian = derivative(lambda p: likelihood.derivatives(p).score, p)
    assert_close(likelihood.derivatives(p).hessian, hessian)


@given(st.lists(st.lists(st.sampled_from([0.0, 1.0, -2.5]), min_size=2, max_size=2), min_size=3))
def test_observed_factors_cost_one_period_each(rows):
    observed = np.array(rows[:8])
    matrix, first = annihilator(observed)
    assert_allclose(matrix @ observed, 0, atol=1e-9)
    assert len(matrix) == len(observed) - np.linalg.matrix_rank(observed)
    assert ((matrix != 0).argmax(axis=1) == first).all()


@pytest.mark.parametrize("method", ALL)
@settings(max_examples=3)
@given(st.sampled_from([1e9, -1e-7, 3.0]), st.sampled_from([1e-7, -1e9]))
def test_units_change_no_statistic(method, a, b):
    plain, scaled = fit(DATA, method), fit(DATA.assign(y=a * DATA["y"], x=b * DATA["x"]), method)
    assert_allclose(scaled.params, plain.params * [1, a / b], rtol=1e-6)
    assert_allclose(scaled.tvalues.abs(), plain.tvalues.abs(), rtol=1e-6)
    assert_allclose(scaled.factors, plain.factors, atol=1e-6)


@pytest.mark.parametrize("method", ALL)
def test_time_effects_absorb_common_shifts(method):
    shifts = np.array([3.0, -1, 4, 1, -5, 9])
    plain = fit(DATA, method, time_effects=True)
    moved = fit(DATA.assign(y=DATA["y"] + shifts[DATA["year"]]), method, time_effects=True)
    assert_allclose(moved.params[SLOPES], plain.params[SLOPES], rtol=1e-6)
    assert_allclose(moved.bse[SLOPES], plain.bse[SLOPES], rtol=1e-6)
    assert_allclose(moved.resid.groupby(level="year").mean(), 0, atol=1e-10)
    assert "Intercept" in moved.params and "Intercept" not in fit(DATA, method).params


@pytest.mark.parametrize("method", ALL)
def test_entity_effects_are_the_observed_factor_one(method):
    effects = fit(DATA, method, entity_effects=True, observed_factors="year")
    table = pd.DataFrame({"a": 1e6 + np.arange(6.0), "b": 1e-7})
    assert_allclose(fit(DATA, method, observed_factors=table).params, effects.params, rtol=1e-6)


@pytest.mark.parametrize("method", ["fivu", "qd", "qml"])
def test_order_chunks_and_empty_entities_change_nothing(method, monkeypatch):
    data = DATA.assign(region=DATA["id"] % 100)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "region"}, "n_starts": 2}
    plain = model(data, method, time_effects=True).fit(**options)
    monkeypatch.setattr(partitions, "PARTITION_SIZE", 70)
    empty = pd.DataFrame({"id": [-1], "year": 2, "y": 1.0, "x": 1.0, "region": 0})
    other = model(
        pd.concat([data, empty]).sample(frac=1, random_state=0), method, time_effects=True
    )
    other = other.fit(**options)
    assert_allclose(other.params, plain.params, rtol=1e-6)
    assert_allclose(other.cov_params(), plain.cov_params(), rtol=1e-6)
    assert other.n_entities == 300


def test_a_rotating_panel_is_laid_out_by_the_calendar(monkeypatch):
    data = known_factors(1200, 11)
    data = data[(data["year"] - data["id"] % 8).between(0, 4)]
    plain = fit(data, "qd", time_effects=True)
    monkeypatch.setattr(index, "SMALL_GRID", 0)
    packed = fit(data, "qd", time_effects=True)
    assert packed.model.design.index.offsets.any()
    assert_allclose(packed.params, plain.params, rtol=1e-6)
    assert_allclose(packed.influence_function, plain.influence_function, atol=1e-8)


@pytest.mark.parametrize("method", ["fivu", "qld", "qml"])
def test_respelling_a_model_changes_nothing(method):
    lags = fit(DATA, method, formula="y ~ L.y + x + L.x").params
    changes = fit(DATA, method, formula="y ~ L.y + x + D.x").params
    assert_allclose([changes["L.y"], -changes["D.x"]], lags[["L.y", "L.x"]], rtol=1e-6)
    growth = fit(DATA, method, formula="D.y ~ L.y + x").params
    assert_allclose(growth, fit(DATA, method).params - [1, 0], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The normalisation")  # the model leaves out the lagged response
def test_a_filled_in_lag_keeps_its_own_values():
    filled = DATA.assign(w=DATA.groupby("id")["x"].shift().fillna(0))
    coded = fit(DATA, "qld", formula="y ~ x + I((L.x).fillna(0))")
    assert_allclose(coded.params, fit(filled, "qld", formula="y ~ x + w").params, rtol=1e-6)


def test_fits_are_deterministic_and_count_their_starts(snmesp):
    firms = dp.FactorGMM.from_formula(
        "n ~ L.n + w", snmesp, entity="firm", time="year", method="qd"
    )
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    res = firms.fit()
    assert res.params.equals(firms.fit().params)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert 1 < res.n_starts_at_optimum < res.n_starts == 10
    assert f"{res.n_starts_at_optimum} of 10" in str(res.summary())
    assert_allclose(firms.fit(n_starts=15, seed=5).params, res.params, rtol=1e-6)


@pytest.mark.parametrize("method", ["fivr", "qld", "qml"])
def test_results_can_be_saved_and_stripped(method):
    res = fit(DATA.assign(h=DATA["year"] ** 2), method, observed_factors=["h"], time_effects=True)
    text, reopened = str(res.summary()), pickle.loads(pickle.dumps(res))
    assert_allclose(reopened.model.fit(n_starts=2).params, res.params)
    assert_allclose(res.predict(DATA).dropna(), res.fittedvalues)
    assert res.wald_test("L.y = 0.5, x = 1").pvalue > 0.001
    table = method != "qml" and res.diff_hansen_test()
    reopened.remove_data()
    assert str(reopened.summary()) == text
    assert reopened.factors.equals(res.factors)
    assert method == "qml" or reopened.diff_hansen_test().equals(table)


def test_the_plot_shows_each_factor():
    res = fit(known_factors(300, 6, 2), "fivu", n_factors=2)
    lines = res.plot_factors().axes[0].lines
    assert_allclose([line.get_ydata() for line in lines[1:]], res.factors.T)
    with pytest.raises(dp.DynpanelError, match="no unobserved factor"):
        fit(DATA, "fivu", n_factors=0).plot_factors()


def test_a_period_with_too_few_instruments_has_no_factors():
    factors = fit(known_factors(2000, 8, 2), "fivu", formula="y ~ L.y", n_factors=2).factors
    assert factors.isna().any(axis=1).tolist() == [True] + [False] * 7


def test_tests_that_do_not_apply_say_why():
    res = fit(DATA, "fivu")
    assert "factors" in res.ar_test(2).reason
    assert "first-step weight" in res.sargan_test().reason
    with pytest.raises(dp.DynpanelError, match="No instrument is made from w"):
        res.diff_hansen_test("w")
    assert "not identified" in res.diff_hansen_test(["y", "x"])["note"].item()


@pytest.mark.parametrize(("method", "year"), [("qld", 5), ("linear", 5), ("qd", 3)])
def test_a_singular_normalisation_warns(method, year):
    factors = FACTORS.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(known_factors(2000, 5, factors=factors), method)
    factors[year] = 0
    with pytest.warns(dp.DynpanelWarning, match=f"near singular.* year {year},"):
        res = fit(known_factors(2000, 5, factors=factors), method)
    assert "Near singular" in str(res.summary())


def test_collinear_last_factors_warn():
    factors = FACTORS.copy()
    factors[6] = 2 * factors[5]
    with pytest.warns(dp.DynpanelWarning, match="year 5 and 6"):
        fit(known_factors(2000, 6, 2, factors=factors), "qld", n_factors=2)


def test_an_unfinished_search_warns(monkeypatch):
    monkeypatch.setattr(search, "MAX_ITERATIONS", 1)
    with pytest.warns(dp.ConvergenceWarning):
        res = fit(DATA, "fivu")
    assert not res.converged and "did not converge" in str(res.summary())


def test_steps_at_different_optima_warn(snmesp):
    firms = dp.FactorGMM.from_formula("n ~ L.n + pred(w)", snmesp, entity="firm", time="year")
    with pytest.warns(dp.DynpanelWarning, match="far apart"):
        one, two = (firms.fit(steps=steps, n_starts=4).params["L.n"] for steps in (1, 2))
    assert one - two > 0.3


def test_errors_that_a_small_anchor_shrinks_warn():
    """With large loadings, the error in theta is a large part of that in a small factor."""
    data = entering_and_leaving(5, share=0, dip=0.15)
    with pytest.warns(dp.DynpanelWarning, match="normalisation is near singular"):
        assert fit(data, "qd").bse["L.y"] < 0.6 * fit(data, "fivu").bse["L.y"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(entering_and_leaving(5, share=0, dip=0.15, n=20_000), "qd")


def test_a_level_far_above_the_spread_does_not_stop_the_search():
    near, far = (
        fit(DATA.assign(y=DATA["y"] + level, x=DATA["x"] + level), "fivu", entity_effects=True)
        for level in (300, 3000)
    )
    assert far.converged
    # A level changes the instruments, by an amount that falls as its inverse.
    assert_allclose(far.params, near.params, atol=1e-3)


def test_other_warnings():
    with pytest.warns(dp.InstrumentWarning, match="biased towards zero"):
        fit(DATA, "linear", formula="y ~ L.y + pred(x)")
    with pytest.warns(dp.InstrumentWarning, match="singular"):
        assert fit(known_factors(30, 5), "fivu").hansen_test().reason
    with pytest.warns(dp.CollinearityWarning):
        assert list(fit(DATA, "fivu", formula="y ~ L.y + x + I(2 * x)").params.index) == SLOPES


def test_equally_good_roots_warn():
    with pytest.warns(dp.DynpanelWarning, match="equally well"):
        res = model(known_factors(100, 4), formula="y ~ L.y + pred(x)", n_factors=2).fit()
    assert res.hansen_test().df == 0
