"""Confidence sets of linear GMM: against a plain version, by properties, and in words."""

import pickle
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dynpanel as dp
from dynpanel.base.stored import without_data
from dynpanel.core.weak_iv.k_test import KTest
from dynpanel.gmm.diagnostics import confidence
from dynpanel.gmm.diagnostics.strength import first_stage_f, instrumented
from dynpanel.postestimation.confidence_sets import ConfidenceSet, Target, read_target
from tests.gmm.cases import FORMULA, model_of, pair, panel
from tests.gmm.diagnostics.plain_k import PlainK
from tests.panels import KEYS, simulate

pytestmark = pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
SET = "confidence set for L.y"
UNRELIABLE = "Wald interval and p-value of L.y are not reliable"


def words(printed):
    return " ".join(str(printed).split())


def statistic(res, value, term=None, long_run=False):
    return res._state.robust_test(read_target(res._record, term, long_run))[0].statistic(value)


def outside(strength, seed, n=1000):
    """Return a panel in which only z predicts the endogenous e, whose coefficient is 1."""
    rng = np.random.default_rng(seed)
    effect = 0.3 * rng.normal(size=n)
    y = np.zeros(n)
    rows = []
    for year in range(-20, 6):
        u, z, x, own = rng.normal(size=(4, n))
        e = strength * z + 0.7 * u + 0.7 * own
        y = 0.5 * y + e + x + effect + u
        rows.append(pd.DataFrame({"id": range(n), "year": year, "y": y, "e": e, "x": x, "z": z}))
    return pd.concat(rows[20:])


@pytest.fixture(scope="module")
def strong():
    return model_of("y ~ L.y + x + x1 + pred(p)", simulate(2000, 5), True).fit()


@pytest.fixture(scope="module")
def weak():
    """The past of a random walk says nothing of its changes."""
    data = simulate(80, 4)
    data["y"] = np.random.default_rng(0).normal(size=(80, 4)).cumsum(axis=1).ravel()
    return model_of("y ~ L.y", data, False).fit()


@pytest.mark.parametrize(
    ("system", "shape", "groups", "options"),
    [
        (False, "balanced", "id", {}),
        (True, "gaps", "id", {"time_effects": True, "max_lag": 3}),
        (True, "gaps", "region", {"transform": "fod", "collapse": True}),
    ],
)
def test_k_is_that_of_a_version_that_recomputes_everything(system, shape, groups, options):
    model, dense = pair(panel(shape, 200), system, groups, **options)
    res = model.fit("cluster", {"groups": groups})
    plain = PlainK.of_dense(dense)
    lag, x, p = (np.eye(len(dense.names))[dense.names.index(name)] for name in ("L.y", "x", "p"))
    for value in (-1.0, 0.45, 0.6, 1.0):
        assert_allclose(statistic(res, value), plain.of_persistence(lag, value), rtol=1e-6)
    for value in (0.8, 1.1):
        want = plain.of_other(lag, x, lambda _, value=value: value)
        assert_allclose(statistic(res, value, "x"), want, rtol=1e-5)
    want = plain.of_other(lag, x - 2 * p, lambda _: -0.9)
    assert_allclose(statistic(res, -0.9, "x - 2 * p"), want, rtol=1e-5)
    want = plain.of_other(lag, p, lambda lam: 2.2 * (1 - lam))
    assert_allclose(statistic(res, 2.2, "p", long_run=True), want, rtol=1e-5)


def test_an_exactly_identified_set_solves_anderson_and_rubins_quadratic():
    data = simulate(150, 3, lam=0.3)
    res = model_of("y ~ L.y", data, False).fit()
    y0, y1, y2 = data.pivot(index="id", columns="year", values="y").to_numpy().T
    terms = np.array([y0 * (y2 - y1), -y0 * (y1 - y0)])
    for alpha in (0.5, 0.05):
        totals = terms.sum(axis=1)
        form = np.outer(totals, totals) - stats.chi2.isf(alpha, 1) * terms @ terms.T
        roots = np.roots([form[1, 1], 2 * form[0, 1], form[0, 0]])
        ends = np.ravel(res.confidence_set(alpha=alpha).intervals)
        assert_allclose(ends[np.isfinite(ends)], np.sort(roots[np.isreal(roots)]), rtol=1e-6)
        assert np.isfinite(ends).all() == (form[1, 1] > 0)


@pytest.mark.parametrize(("term", "long_run"), [("L.y", False), ("x", False), ("p", True)])
def test_with_strong_instruments_it_is_close_to_the_wald_interval(strong, term, long_run):
    found = strong.confidence_set(term, long_run=long_run)
    table = strong.long_run() if long_run else strong
    assert_allclose(found.wald_interval, table.conf_int().loc[term])
    assert_allclose(found.intervals, [found.wald_interval], atol=0.8 * found.std_err)
    assert found.wald_is_reliable and found.is_bounded and "agrees" in repr(found)
    assert_allclose([found.pvalue(end) for end in found.intervals[0]], 0.05, rtol=1e-5)


def test_intervals_hold_just_the_values_that_are_not_rejected():
    shapes = set()
    for seed in range(8):
        res = model_of("y ~ L.y", simulate(60, 4, seed, lam=0.8), seed % 2).fit()
        test = res._state.robust_test(read_target(res._record, None, False))[0]
        for alpha in (0.05, 0.4):
            found = res.confidence_set(alpha=alpha)
            intervals = found.intervals
            for value in 0.8 + np.tan(np.linspace(-1.56, 1.56, 80)) / 2:
                assert (value in found) == any(low <= value <= high for low, high in intervals)
                assert (value in found) == test.accepts(value, alpha)
            assert (np.inf in found) == (not found.is_bounded)
            shapes.add((len(intervals) > 1, found.is_bounded))
    assert len(shapes) == 4


def test_it_covers_where_the_wald_interval_does_not():
    data = simulate(100 * 40, 5, lam=0.8)
    covers, wald_covers, misleads = [], [], []
    for _, sample in data.groupby(data["id"] // 100):
        found = model_of("y ~ L.y + x + x1 + pred(p)", sample, True).fit().confidence_set()
        covers.append(0.8 in found)
        wald_covers.append(found.wald_interval[0] < 0.8 < found.wald_interval[1])
        misleads.append(found.wald_is_reliable and not wald_covers[-1])
    assert np.mean(covers) > 0.85 and np.mean(wald_covers) < 0.6 and np.mean(misleads) < 0.1


def test_units_steps_and_spelling_change_nothing():
    data = simulate(300, 6)
    formula = "y ~ L(1/2).y + x + pred(p)"
    res = model_of(formula, data, True).fit()
    lags = res.confidence_set()
    assert lags.term == "L.y + L2.y"
    scaled = model_of(formula, data.assign(x=data["x"] * 1e6, y=data["y"] / 1e3), True)
    other = scaled.fit(steps=1)
    assert_allclose(other.confidence_set().intervals, lags.intervals, rtol=1e-6)
    assert_allclose(
        other.confidence_set("x", long_run=True).pvalue(2e-9),
        res.confidence_set("x", long_run=True).pvalue(2),
        rtol=1e-5,
    )
    doubled = res.confidence_set("-2 * L2.y - 2 * L.y")
    assert_allclose(doubled.pvalue(-1.1), lags.pvalue(0.55), rtol=1e-6)
    error_correction = model_of("D.y ~ L.y + LD.y + x + pred(p)", data, False).fit()
    levels = model_of(formula, data, False).fit()
    assert error_correction.confidence_set().term == "L.y"
    assert_allclose(
        np.add(error_correction.confidence_set().intervals, 1),
        levels.confidence_set().intervals,
        rtol=1e-6,
    )
    pvalues = [
        fit.confidence_set("x", long_run=True).pvalue(2) for fit in (error_correction, levels)
    ]
    assert_allclose(*pvalues, rtol=1e-5)


def test_a_weight_is_a_repeated_entity_in_one_cluster():
    data = simulate(150, 5)
    data["w"] = 1 + (data["id"] < 50)
    data["own"] = data["id"]
    repeated = data.loc[data.index.repeat(data["w"])]
    repeated = repeated.assign(id=repeated["id"] + 1000 * repeated.index.duplicated())
    weighted = model_of(FORMULA, data, True, weights="w").fit()
    clustered = model_of(FORMULA, repeated.reset_index(), True).fit("cluster", {"groups": "own"})
    assert_allclose(
        weighted.confidence_set().intervals, clustered.confidence_set().intervals, rtol=1e-6
    )


def test_a_period_that_one_entity_has_barely_moves_the_set():
    data = simulate(400, 6)
    data = data[(data["year"] < 2005) | (data["id"] == 0)]
    thin, without = (
        model_of(FORMULA, sample, True, time_effects=True).fit().confidence_set()
        for sample in (data, data[data["year"] < 2005])
    )
    assert_allclose(thin.intervals, without.intervals, atol=without.std_err / 2)


def test_invalid_instruments_do_not_empty_the_set():
    res = model_of("y ~ L.y + p", simulate(3000, 5), True).fit()
    assert res.hansen_test().pvalue < 1e-10
    cue = res.model.fit(steps="cue")
    assert cue.params["L.y"] in res.confidence_set()


def test_a_static_model_has_sets_but_prints_none():
    res = model_of("y ~ pred(p)", simulate(300, 4, lam=0), True).fit()
    assert res.confidence_set("p", long_run=True).intervals == res.confidence_set("p").intervals
    assert "confidence set" not in words(res.summary())
    with pytest.raises(dp.DynpanelError, match="no lag of the response"):
        res.confidence_set()


def test_reports_say_when_the_wald_interval_is_not_reliable(strong, weak):
    assert "too little" in repr(weak.confidence_set()) and not weak.confidence_set().is_bounded
    for report in (weak.summary(), weak.diagnose()):
        assert all(text in words(report) for text in (SET, UNRELIABLE, "fewer instruments"))
    table = words(dp.compare([weak, strong]))
    assert SET in table and "collapse" not in table
    assert UNRELIABLE in table
    assert weak.diagnose().table.loc["Wald interval", "status"] == "warning"

    assert SET not in words(strong.summary())
    assert "not reliable" not in words([str(strong.summary()), dp.compare([strong])])
    assert strong.diagnose().table.loc["Wald interval", "status"] == "ok"


def test_a_set_that_many_instruments_widen_gets_a_note_and_no_warning():
    data = simulate(150 * 8, 40)
    statuses = []
    for _, sample in data.groupby(data["id"] // 150):
        res = model_of("y ~ L.y + x + x1 + pred(p)", sample, False, collapse=True).fit()
        statuses += [found.status for found in res.findings if found.topic == "Wald interval"]
        assert res.confidence_set().wald_is_reliable
    assert len(statuses) >= 3 and set(statuses) == {"note"}


def test_a_sound_fit_needs_no_search_for_the_ends(strong, monkeypatch):
    monkeypatch.setattr(confidence, "STRONG", np.inf)
    monkeypatch.setattr(KTest, "_turning_points", None)
    statuses = strong.model.fit().diagnose().table["status"]
    assert statuses["Wald interval"] == statuses["Wald interval of p"] == "ok"


@pytest.mark.parametrize("shift", [-30, 30])
def test_an_inefficient_estimate_far_from_its_set_is_not_reliable(strong, shift):
    target = read_target(strong._record, None, False)
    moved = replace(target, numerator=target.numerator + np.array([shift * target.std_err, 0]))
    found = ConfidenceSet(
        strong._state.robust_test(target)[0], moved, 0.05, None, is_efficient=False
    )
    assert not found.wald_is_reliable and "shares no value" in words(found)


def test_too_few_clusters_are_said_plainly():
    data = simulate(100, 5)
    res = model_of(FORMULA, data, True).fit("cluster", {"groups": data["id"] % 20}, steps=1)
    with pytest.raises(
        dp.DynpanelError, match=r"too few clusters.*24 instruments.*are 20.*collapse"
    ):
        res.confidence_set()
    for report in (res.summary(), dp.compare([res]), res.diagnose()):
        assert "too few clusters" in words(report) and UNRELIABLE in words(report)


def test_fits_that_have_no_set_are_refused_by_name():
    data = simulate(200, 5)
    data["other"] = data["id"] // 5
    keys = {"entity": "id", "time": "year"}
    fits = {
        "ahn_schmidt": model_of("y ~ L.y", data, False, ahn_schmidt="noserial").fit(),
        "several responses": dp.PanelVAR.from_formula(
            "y + p ~ L.y + L.p", data, **keys, method="difference"
        ).fit(),
        "two-way": model_of(FORMULA, data, True).fit("cluster", {"groups": ["region", "other"]}),
    }
    for cause, res in fits.items():
        with pytest.raises(dp.DynpanelError, match=cause):
            res.confidence_set("L.y")
        assert SET not in words(res.summary())
    assert "no identification-robust confidence set" in words(fits["two-way"].summary())


def test_an_exact_fit_has_a_summary_but_no_set():
    data = simulate()
    data["y"] = data.groupby("id")["x"].cumsum()
    res = model_of("y ~ L.y + x", data, False).fit(steps=1)
    assert "There is no confidence set" in words(res.summary())
    with pytest.raises(dp.IdentificationError, match="fits exactly"):
        res.confidence_set()


def test_a_summary_does_not_wait_for_very_many_instruments(strong, monkeypatch):
    monkeypatch.setattr(confidence, "MOST_UNASKED", 10)
    assert "is not checked" in words(strong.model.fit().summary())
    assert strong.confidence_set().is_bounded


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"term": "nope"}, "The parameters are"),
        ({"term": "L.y = 1"}, "no constant"),
        ({"term": "x, p"}, "one linear combination"),
        ({"term": ["x"]}, "must be a name"),
        ({"alpha": 95}, "alpha"),
        ({"term": "L.y", "long_run": True}, "not among the regressors"),
        ({"long_run": True}, "Name the regressor"),
    ],
)
def test_bad_arguments(strong, arguments, message):
    with pytest.raises(dp.DynpanelError, match=message):
        strong.confidence_set(**arguments)


def test_the_sets_outlive_the_data():
    res = model_of(FORMULA, simulate(), True).fit()
    of_x = res.confidence_set("x")
    bare = pickle.loads(pickle.dumps(without_data(res)))
    assert bare.confidence_set("L.y", 0.2).intervals == res.confidence_set(alpha=0.2).intervals
    assert bare.confidence_set("x").pvalue(1) == pickle.loads(pickle.dumps(of_x)).pvalue(1)
    with pytest.raises(dp.DynpanelError, match="remove_data"):
        bare.confidence_set("p", long_run=True)
    with pytest.raises(dp.DynpanelError, match="one number"):
        of_x.pvalue(np.nan)


def test_old_results_without_their_data_print_no_set():
    old = dp.PanelResults.load(Path(__file__).parents[2] / "saved" / "v1" / "system.pickle")
    assert SET in words(old.summary())
    saved = without_data(old).to_saved()
    (pairs,) = saved["kept"].values()
    pairs[:] = [pair for pair in pairs if not pair[0].startswith(("K test", "checks"))]
    bare = dp.from_saved(saved)
    assert "Hansen" in words(bare.summary()) and "confidence set" not in words(bare.summary())


def test_the_plot_has_the_curve_and_the_wald_interval(strong, weak):
    for res in (strong, weak):
        found = res.confidence_set()
        (ax,) = found.plot().axes
        values, pvalues = ax.lines[0].get_data()
        assert_allclose(pvalues[::40], [found.pvalue(value) for value in values[::40]])
        (bar,) = ax.containers[0].lines[2][0].get_segments()
        assert_allclose(bar[:, 0], found.wald_interval)
    assert found.plot(limits=(0, 2)).axes[0].get_xlim() == (0, 2)
    with pytest.raises(dp.DynpanelError, match="limits"):
        found.plot(limits=(2, 0))
    plt.close("all")


@pytest.mark.parametrize("estimator", [dp.DifferenceGMM, dp.SystemGMM, dp.TwoStage])
def test_a_weak_outside_instrument_is_reported_though_the_persistence_is_sound(estimator):
    def fit(strength, seed):
        formula = "y ~ L.y + endog(e) + x | iv(z)"
        return estimator.from_formula(formula, outside(strength, seed), **KEYS, collapse=True).fit()

    fits = [fit(0.02, seed) for seed in range(4)]
    assert all("not reliable" in words(res.summary()) for res in fits)
    res = next(res for res in fits if res.confidence_set().wald_is_reliable)
    warning = "Wald interval and p-value of e are not reliable"
    ratio = res.nonlinear_test("e / x")
    for report in (res.summary(), res.diagnose(), dp.compare([res]), res.long_run(), ratio):
        assert res.confidence_set("e").statement in words(report) and warning in words(report)
    assert "confidence_set('e')" in words(res.summary())
    assert str(without_data(res).summary()) == str(res.summary())

    sound = fit(1.0, 0)
    assert "set for e" not in words(sound.summary()) and "reliable" not in words(sound.long_run())
    assert sound.confidence_set("e").wald_is_reliable
    assert "Wald interval of e" not in sound.diagnose().table.index  # its F shows that at once
    assert fit(0.3, 0).diagnose().table.loc["Wald interval of e", "status"] == "ok"


@pytest.mark.parametrize("strength", [0.02, 0.3, 1.0])
@pytest.mark.parametrize("groups", ["id", "region"])
def test_the_robust_f_is_that_of_the_table(strength, groups):
    data = outside(strength, 1).assign(region=lambda d: d["id"] % 200, w=lambda d: 1 + d["id"] % 3)
    model = model_of("y ~ L.y + endog(e) + x | iv(z)", data, True, collapse=True, weights="w")
    res = model.fit("cluster", {"groups": groups})
    table = res.instrument_strength().drop("Kleibergen-Paap")
    exact = table["statistic"] / table["df"]
    found = first_stage_f(res._state, instrumented(model.equations))
    assert_allclose([f.robust for f in found.values()], exact)
    assert (exact <= res._record.clusters.count / table["df"]).all()
    # A later fit of the model leaves these results their own weighting matrix.
    model.fit(steps="iterated")
    again = first_stage_f(res._state, instrumented(model.equations))
    assert_allclose(list(again.values()), list(found.values()))


def test_the_summary_says_which_regressors_it_does_not_check(strong, monkeypatch):
    monkeypatch.setattr(confidence, "MOST_UNASKED_FOR_REGRESSORS", 10)
    assert "is not checked" not in words(strong.model.fit().summary())  # p needs no check
    monkeypatch.setattr(confidence, "STRONG", np.inf)
    assert "Wald interval of p is not checked" in words(strong.model.fit().summary())


def test_long_run_effects_repeat_the_warning_but_only_compute_it_to_show_it(monkeypatch):
    data = simulate(100, 5, lam=0.8).assign(w=lambda d: 1 + d["id"] % 2)
    res = model_of("y ~ L.y + x + pred(p)", data, True, weights="w").fit()
    with monkeypatch.context() as patch:
        patch.delattr(Target, "k_test")
        effects = res.long_run()
        assert effects.bse.notna().all()
    pickled = pickle.dumps(effects)
    assert len(pickled) < 5000
    for report in (effects, dp.compare([effects]), pickle.loads(pickled)):
        assert UNRELIABLE in words(report) and "Weighted by w." in words(report)


@pytest.mark.parametrize("n_clusters", [5, 60])
def test_advice_names_no_option_that_is_set_and_no_estimator_that_is_ruled_out(n_clusters):
    data = simulate(60, 5, lam=0.9)
    model = model_of("y ~ L.y + pred(p)", data, False, collapse=True, max_lag=4)
    res = model.fit("cluster", {"groups": data["id"] % n_clusters}, steps=1)
    notes = words(res.summary().extra_txt)
    assert "fewer instruments (a lower max_lag)" in notes
    assert "collapse" not in notes and "BiasCorrected" not in notes


def test_only_regressors_that_are_not_their_own_instruments_are_checked():
    formula = "y ~ L(1/2).y + x + x1 + pred(p) | f + corr(g) | iv(x1 + z)"
    model = model_of(formula, simulate(), True)
    assert confidence.regressors_to_check(model.fit()._state) == ["p", "g"]


def noisy_where_strong(seed, noise, n=2000):
    """Return a panel in which z predicts e only for the entities whose errors have this scale."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(n), 5), "year": np.tile(range(5), n)})
    u, z, own = rng.normal(size=(3, len(data)))
    is_strong = data["id"] < n // 2
    data["e"] = np.where(is_strong, 3 * z, 0) + 0.8 * u + 0.6 * own
    data["y"] = data["e"] + np.where(is_strong, noise, 1) * u
    return data.assign(strong=z * is_strong, idle=z * ~is_strong)


def test_a_strong_instrument_that_gets_little_weight_spares_no_check():
    def fit(seed, noise):
        formula = "y ~ endog(e) | iv(strong) + gmm(idle, lags=(0, 1))"
        data = noisy_where_strong(seed, noise)
        return model_of(formula, data, False, auto_instruments=False).fit()

    fits = [fit(seed, 100) for seed in range(6)]
    assert all(first_stage_f(res._state, {"e": 0})["e"].robust > confidence.STRONG for res in fits)
    assert all("Wald interval of e" in res.diagnose().table.index for res in fits)
    missed = [res for res in fits if abs(res.params["e"] - 1) > 2 * res.bse["e"]]
    assert missed and all("Wald interval of e" in [f.topic for f in res.findings] for res in missed)
    assert any("of e are not reliable" in words(res.summary()) for res in missed)
    assert "Wald interval of e" not in fit(0, 1).diagnose().table.index


def test_the_effective_f_is_the_usual_one_if_errors_have_one_variance():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(5000), 2), "year": np.tile(range(2), 5000)})
    data[["a", "b", "c", "x", "u"]] = rng.normal(size=(len(data), 5))
    data = data.eval("e = 0.1 * a + x + u").eval("y = e + x + u")
    res = model_of("y ~ endog(e) + x | iv(a + b + c)", data, False).fit()
    usual = res.instrument_strength().loc["e", "partial_f"]
    assert_allclose(first_stage_f(res._state, {"e": 0})["e"].effective, usual, rtol=0.05)
