"""What must hold whatever the numbers are, and what a user is told when something goes wrong."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dynpanel as dp
from dynpanel.core import cue, gmm, search
from dynpanel.gmm import ahn_schmidt, estimate
from dynpanel.gmm.instruments import layout
from tests.gmm.cases import FORMULA, model_of, panel
from tests.panels import KEYS, simulate

DATA, GAPS = panel(), panel("gaps", 150)
PAPER = """y ~ L.y + x | f | gmm(x, lags=(None, None), eq="diff")
    + gmm(D.x, lags=(0, 0), eq="level") + gmm(f, lags=(0, 0), eq="diff")"""
# Each option once: those of from_formula, and those of fit.
OPTIONS = [
    ({"transform": "fod", "time_effects": True}, {"steps": 1, "cov_type": "nonrobust"}),
    ({"max_lag": 3}, {"weight": "identity", "small": True}),
    ({"pca": True}, {"weight": "block", "variance_ratio": 2}),
    ({"collapse": True}, {"variance_ratio": "estimate", "steps": "iterated"}),
    ({"collapse": True}, {"steps": "cue", "cov_type": "cluster", "cov_kwds": {"groups": "region"}}),
    ({"collapse": True}, {"homoskedastic": "unrestricted"}),
    ({"collapse": True}, {"homoskedastic": "components", "steps": "cue"}),
    ({"ahn_schmidt": "noserial"}, {}),
    ({"ahn_schmidt": "iid", "collapse": True}, {"steps": "iterated"}),
]
each_option = pytest.mark.parametrize("options, fit", OPTIONS, ids=str)
systems = pytest.mark.parametrize("system", [False, True], ids=["difference", "system"])


def statistics(res):
    tests = [res.hansen_test(), res.ar_test(1), res.ar_test(2), res.sargan_test()]
    return [*res.tvalues, res.n_instruments, *(test.statistic for test in tests)]


def same(a, b):
    assert_allclose(statistics(a), statistics(b), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("last, collapse, count", [(4, 0, 33), (4, 1, 15), (9, 0, 143), (9, 1, 30)])
def test_the_instrument_counts_of_kripfganz_and_schwarz(last, collapse, count):
    res = model_of(PAPER, simulate(200, last + 1), True, collapse=collapse).fit(weight="block")
    assert res.n_instruments == res.instruments["count"].sum() == count


@systems
@pytest.mark.parametrize("steps", [1, 2, "iterated"])
def test_forward_deviations_equal_differences_with_all_lags(system, steps):
    formula = "y ~ L.y + pred(p) + endog(x)"
    fits = (model_of(formula, DATA, system, transform=t).fit(steps=steps) for t in ("fd", "fod"))
    # Sargan's statistic comes last. It differs, since each has its own estimate of the variance.
    assert_allclose(*(statistics(res)[:-1] for res in fits), rtol=1e-6)


@systems
@each_option
def test_units_and_the_order_of_rows_change_nothing(system, options, fit):
    scaled = GAPS.assign(y=GAPS["y"] * 1e9, x=GAPS["x"] * 1e-8, p=GAPS["p"] * 1e5)
    scaled = scaled.assign(id=-scaled["id"]).sample(frac=1, random_state=0)
    one, other = (model_of(FORMULA, data, system, **options).fit(**fit) for data in (GAPS, scaled))
    same(one, other)
    assert_allclose(*(res.diff_hansen_test()["statistic"] for res in (one, other)), atol=1e-6)


@settings(max_examples=5)
@given(st.lists(st.integers(-9, 9), min_size=3, max_size=3), st.booleans())
def test_units_do_not_change_the_underidentification_test(powers, system):
    data = DATA[["id", "year"]].join(DATA[["y", "x", "p"]] * 10.0 ** np.array(powers))
    fits = (model_of(FORMULA, d, system, max_lag=2).fit() for d in (DATA, data))
    assert_allclose(*(res.underidentification_test().statistic for res in fits), rtol=1e-6)


@pytest.mark.parametrize("steps", [1, 2])
def test_the_units_of_one_response_do_not_reach_another(steps):
    scaled = DATA.assign(y=DATA["y"] * 1e9, p=DATA["p"] * 1e-7)
    formula, options = "y + p ~ L.y + L.p", KEYS | {"method": "system"}
    same(
        *(dp.PanelVAR.from_formula(formula, d, **options).fit(steps=steps) for d in (DATA, scaled))
    )


@systems
@each_option
def test_a_redundant_column_changes_nothing(system, options, fit):
    data = GAPS.assign(copy=-3 * GAPS["p"], twice=2 * GAPS["x"])
    listed = f"{FORMULA} | | gmm(p, lags=(1, None)) + iv(x, eq='diff')"
    more = f"{listed} + gmm(copy, lags=(1, 2)) + iv(twice, eq='diff')"
    more = more.replace("lags=(1, 2)", "lags=(1, None)") if options.get("collapse") else more
    same(*(model_of(f, data, system, **options).fit(**fit) for f in (listed, more)))


@systems
@pytest.mark.parametrize(
    "options", [{}, {"collapse": True, "time_effects": True}, {"max_lag": 2, "ahn_schmidt": "iid"}]
)
def test_the_explicit_formula_gives_the_same_fit(system, options):
    formula = "y ~ L.y + L(0/1).x + endog(p) + uncorr(x1)" + " | f + corr(g) | iv(z)" * system
    model = model_of(formula, panel("gaps", 300), system, **options)
    kept = {"auto_instruments": False, "ahn_schmidt": options.get("ahn_schmidt")}
    same(model.fit(), model_of(model.explicit_formula, panel("gaps", 300), system, **kept).fit())


@systems
@each_option
def test_each_option_serves_as_a_first_stage(system, options, fit):
    alone = model_of(FORMULA, GAPS, system, **options).fit(**fit)
    first_stage = "system" if system else "difference"
    res = dp.TwoStage.from_formula(
        f"{FORMULA} | f + corr(g) | iv(z)", GAPS, **KEYS, first_stage=first_stage, **options
    ).fit(**fit)
    same(alone, res.first_stage)
    names = ["L.y", "x", "p"]
    assert_allclose(res.cov_params().loc[names, names], alone.cov_params().loc[names, names])
    assert np.all(res.bse > 0) and "Hansen" in str(res.summary())


def two_stage_least_squares(y, x, z):
    fitted = z @ np.linalg.lstsq(z, x, rcond=None)[0]
    return np.linalg.solve(fitted.T @ x, fitted.T @ y)


@pytest.mark.parametrize("text", ["gmm(y, lags=(2, 2), collapse=True)", "iv(L2.y)"])
def test_anderson_hsiao(text):
    y, x = (DATA.pivot(index="year", columns="id", values=name) for name in "yx")
    instrument = y.shift(2) if "gmm" in text else y.diff().shift(2)
    columns = np.array(
        [v.to_numpy().ravel() for v in (y.diff(), y.diff().shift(), x.diff(), instrument)]
    )
    rows = columns.T[np.isfinite(columns).all(axis=0)]
    res = model_of(f"y ~ L.y + x | | {text}", DATA, False).fit()
    assert_allclose(res.params, two_stage_least_squares(rows[:, 0], rows[:, 1:3], rows[:, 2:]))
    assert "exactly identified" in res.hansen_test().reason


def test_dynamic_hausman_taylor():
    """Z and H as in section 3 of Kripfganz and Schwarz. The model is exactly identified."""
    formula = """y ~ L.y + x + x1 | f + corr(g) | gmm(y, lags=(2, 2), collapse=True, eq="diff")
        + iv(within(x + x1), eq="level") + iv(mean(x1) + f, eq="level")"""
    res = model_of(formula, DATA, True, auto_instruments=False).fit()
    rows = DATA.assign(lag=DATA.groupby("id")["y"].shift(), one=1).dropna()
    d, p = np.diff(np.eye(4), axis=0), np.full((4, 4), 1 / 4)
    moments = 0
    for _, own in rows.groupby("id"):
        data = own[["y", "one", "lag", "x", "x1", "f", "g"]].to_numpy()
        blocks = [data[:-1, 2] @ d, data[:, 3:5].T @ (np.eye(4) - p), data[:, [1, 4, 5]].T @ p]
        moments += np.vstack(blocks) @ data
    assert_allclose(res.params, np.linalg.solve(moments[:, 1:], moments[:, 0]))


def test_the_continuously_updated_criterion_is_below_the_iterated_one(wages):
    """From the two-step estimate alone, the search ends in a higher minimum."""
    model = model_of("lwage ~ L.lwage + wks + union | ed + fem", wages, True, time_effects=True)
    cue, iterated = (model.fit(steps=s).hansen_test().statistic for s in ("cue", "iterated"))
    assert cue < iterated


@pytest.mark.parametrize(
    "module, options, steps",
    [(gmm, {}, "iterated"), (search, {}, "cue"), (ahn_schmidt, {"ahn_schmidt": "noserial"}, 2)],
)
def test_a_fit_that_stops_early_says_so(monkeypatch, module, options, steps):
    monkeypatch.setattr(module, "MAX_ITERATIONS", 3 if steps == "iterated" else 1)
    with pytest.warns(dp.ConvergenceWarning):
        res = model_of(FORMULA, DATA, False, **options).fit(steps=steps)
    assert not res.converged and "did not converge" in str(res.summary())
    assert res.diagnose().table.loc["Convergence", "status"] == "warning"
    with pytest.warns(dp.ConvergenceWarning):
        res = dp.TwoStage.from_formula(
            f"{FORMULA} | f", DATA, **KEYS, first_stage="difference", **options
        ).fit(steps=steps)
    assert not res.converged and "did not converge" in str(res.summary())


def test_more_instruments_than_entities():
    model = model_of(FORMULA, simulate(15, 7), True)
    with pytest.warns(dp.InstrumentWarning) as caught:
        res = model.fit(singular="pinv")
    assert "singular" in str(caught[0].message) and "outnumber" in str(caught[1].message)
    assert "singular" in res.hansen_test().caveat and res.underidentification_test().reason
    assert res.diff_hansen_test()["pvalue"].isna().all()
    with pytest.warns(dp.DynpanelWarning) as caught:  # the criterion is 15 everywhere
        assert not model.fit(steps="cue", singular="pinv").converged
    assert dp.ConvergenceWarning in [warning.category for warning in caught]


def test_too_few_clusters_for_two_steps():
    model, clusters = model_of(FORMULA, DATA.assign(half=DATA["id"] % 2), False), {"groups": "half"}
    with pytest.raises(dp.IdentificationError, match="Use steps=1"):
        model.fit("cluster", clusters, singular="pinv")
    with pytest.warns(dp.DynpanelWarning, match="Few clusters"):
        assert "too few clusters" in model.fit("cluster", clusters, steps=1).hansen_test().reason


@pytest.mark.parametrize(
    "part_three, options",
    [
        ("", {}),
        ("", {"pca": True}),
        ("", {"ahn_schmidt": "iid"}),
        ("| iv(D.x1, eq='level')", {}),
        ("| iv(within(x1), eq='level')", {}),
    ],
)
def test_a_correlated_term_needs_an_instrument_in_levels(part_three, options):
    with pytest.raises(dp.IdentificationError, match=r"Too few instruments for g.*uncorr"):
        model_of(f"y ~ L.y + x | f + corr(g) {part_three}", DATA, True, **options).fit()


def test_rows_of_the_difference_table_say_why_there_is_no_test():
    notes = model_of("y ~ L.y + x", DATA, False).fit().diff_hansen_test()["note"]
    assert "not identified" in notes.iloc[0] and notes.iloc[1] == ""
    formula = "y ~ L.y + uncorr(x1) | f + corr(g) | iv(z) + iv(I(2 * z))"
    notes = model_of(formula, DATA, True).fit().diff_hansen_test()["note"]
    assert "imply" in notes["iv(z)"] and notes['iv(x1, eq="level")'] == ""
    notes = model_of("y ~ L.y | f", DATA, True).fit().diff_hansen_test()["note"]
    assert "not identified" in notes['iv(f, eq="level")']


def test_the_table_refuses_unknown_terms():
    res = model_of(FORMULA, DATA, False).fit()
    for terms, message in (
        ("q", "No instrument is made from q"),
        ([], "must name"),
        (3, "must name"),
    ):
        with pytest.raises(dp.DynpanelError, match=message):
            res.diff_hansen_test(terms)


@pytest.mark.parametrize(
    "options, fit, message",
    [
        ({"transform": "within"}, {}, "transform must be"),
        ({"pca": 1.5}, {}, "pca must be"),
        ({"pca": 1}, {}, "2 instruments for 3 coefficients"),
        ({"auto_instruments": False}, {}, "do not identify L.y, x and p"),
        ({"ahn_schmidt": True}, {}, "ahn_schmidt must be"),
        ({"ahn_schmidt": "iid"}, {"steps": 1}, "neither steps=1"),
        ({}, {"steps": 3}, "steps must be"),
        ({}, {"weight": "h2"}, "weight must be"),
        ({}, {"variance_ratio": -1}, "variance_ratio must be"),
        ({}, {"variance_ratio": np.nan}, "variance_ratio must be"),
        ({}, {"steps": 1, "homoskedastic": "components"}, "Use steps=2"),
        ({}, {"small": "no"}, "small must be"),
    ],
)
def test_bad_options(options, fit, message):
    with pytest.raises(dp.DynpanelError, match=message):
        model_of(FORMULA, DATA, False, **options).fit(**fit)


def test_an_indefinite_homoskedastic_weight_is_refused(empluk):
    formula = "n ~ L.n + endog(L(0/1).w + L(0/1).k)"
    model = model_of(formula, empluk.rename(columns={"firm": "id"}), True, time_effects=True)
    with pytest.raises(dp.IdentificationError, match="not positive definite"):
        model.fit(homoskedastic="unrestricted")


def test_a_variance_ratio_that_is_not_used_is_noted():
    assert "no effect" in str(model_of(FORMULA, DATA, False).fit(variance_ratio=2).summary())
    noise = np.random.default_rng(0).normal(size=len(DATA))
    data = DATA.assign(y=noise - pd.Series(noise).groupby(DATA["id"]).transform("mean"))
    res = model_of("y ~ x", data, True).fit(variance_ratio="estimate")
    assert res.variance_ratio == 0 and "negative" in str(res.summary())


def test_too_many_instruments_are_refused_before_they_are_built():
    with pytest.raises(dp.DynpanelError, match="collapse=True"):
        model_of("y ~ L.y", simulate(3, 160), False).fit()


def test_the_tests_outlive_the_data():
    res = model_of(FORMULA, DATA, True).fit(small=np.True_, steps=np.int64(2))
    reopened = pickle.loads(pickle.dumps(res))
    assert reopened.underidentification_test() == res.underidentification_test()
    reopened.remove_data()
    same(res, reopened)
    assert reopened.diff_hansen_test().equals(res.diff_hansen_test())
    assert reopened.cross_section_test() == res.cross_section_test()


@pytest.mark.filterwarnings("error")
def test_a_trend_beside_time_effects_needs_a_level_instrument(wages):
    with pytest.warns(dp.InstrumentWarning, match="determine exp"):
        res = model_of("lwage ~ L.lwage + exp + wks", wages, True, time_effects=True).fit()
    assert "exp" in res.params and "may be noise" in res._record.findings[0].message
    model_of("lwage ~ L.lwage + uncorr(exp) + wks", wages, True, time_effects=True).fit()
    model_of("lwage ~ L.lwage + exp + wks", wages, True).fit()


@pytest.mark.parametrize("steps", ["iterated", "cue"])
@pytest.mark.parametrize("groups", ["id", "region"])
def test_the_quadratic_covariance_changes_nothing(monkeypatch, steps, groups):
    model = model_of(FORMULA, DATA, True, collapse=True)
    fits = []
    for used in (True, False):
        monkeypatch.setattr(estimate, "saves_work", lambda *sizes, used=used: used)
        fits.append(model.fit("cluster", {"groups": groups}, steps=steps))
    assert_allclose(*([fit.params, fit.bse] for fit in fits), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
def test_nonlinear_moments_with_fewer_clusters_than_coefficients_are_refused():
    data = panel()
    model = model_of(FORMULA, data, False, ahn_schmidt="noserial", time_effects=True)
    with pytest.raises(dp.IdentificationError, match="too few entities or clusters"):
        model.fit("cluster", {"groups": data["id"] % 3}, singular="pinv")


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
@pytest.mark.parametrize("collapse", [False, True])
def test_refusals_advise_collapse_only_if_it_is_not_set(collapse, monkeypatch):
    data = simulate(8, 8)
    model = model_of(FORMULA, data, False, collapse=collapse)
    with pytest.raises(dp.IdentificationError, match="regular weighting") as double:
        model.fit(correction="double", singular="pinv")
    var = dp.PanelVAR.from_formula(
        "y + x ~ L.y + L.x", data, **KEYS, method="difference", collapse=collapse
    )
    with pytest.raises(dp.IdentificationError, match="no Hansen statistic") as order:
        var.select_order(3, steps=1)
    monkeypatch.setattr(layout, "MAX_INSTRUMENTS", 5)
    with pytest.raises(dp.DynpanelError, match="the limit is 5") as limit:
        model_of(FORMULA, data, False, collapse=collapse).fit()
    for error in (double, order, limit):
        assert ("collapse" in str(error.value)) is not collapse


def test_continuous_updating_refuses_a_singular_start():
    second = SimpleNamespace(params=np.zeros(2), bread=np.ones((2, 2)))
    with pytest.raises(dp.IdentificationError, match="singular covariance"):
        cue.update_continuously(None, None, second, None)
