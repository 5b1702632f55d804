"""System GMM's test that the regressors' changes are unrelated to the entity effect."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dynpanel as dp
from dynpanel.gmm.diagnostics import level_moments
from tests.panels import KEYS

pytestmark = pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
TOPIC = "Selection on entity effects"


def treated(selection, n=1000, periods=8, lasts=99, seed=0):
    """Return a panel in which d is adopted for ``lasts`` periods, p reacts to the last error and e
    to the present one. Only d's changes can be related to the effect.
    """
    rng = np.random.default_rng(seed)
    effect, taste, f = rng.normal(size=(3, n))
    start = np.where(selection * effect + taste > 0, rng.integers(2, periods - 2, n), 999)
    y, p, e, u = np.zeros((4, n))
    waves = []
    for year in range(-25, periods):
        p = 0.5 * p + 0.3 * effect + 0.8 * u + rng.normal(size=n)
        u = rng.normal(size=n)
        e = 0.6 * e + 0.3 * effect + 0.8 * u + rng.normal(size=n)
        d = 1.0 * ((start <= year) & (year < start + lasts))
        y = 0.5 * y + d + 0.3 * (p + e) + f + effect + u
        waves.append(np.array([range(n), [year] * n, y, d, p, e, f, effect]).T)
    columns = ["id", "year", "y", "d", "p", "e", "f", "effect"]
    data = pd.DataFrame(np.vstack(waves[25:]), columns=columns).astype({"id": int, "year": int})
    data["q"] = data["effect"] + rng.normal(size=len(data))
    return data.eval("w = 1 + id % 3").eval("region = id % 100").eval("trade = id // 10")


FORMULA = "y ~ L.y + d + pred(p) + endog(e)"


def warnings_of(res):
    return [found for found in res._record.findings if found.topic == TOPIC]


@pytest.fixture
def pvalues_of(monkeypatch):
    """Return the function that fits system GMM, and gives the test's p-values and the results."""
    found = []
    original = level_moments.selection_pvalues

    def recording(*arguments):
        found.append(original(*arguments))
        return found[-1]

    def fit(formula, data, fit_options=None, **options):
        model = dp.SystemGMM.from_formula(formula, data, **KEYS, **options)
        res = model.fit(**fit_options or {})
        return found[-1], res

    monkeypatch.setattr(level_moments, "selection_pvalues", recording)
    return fit


def system(data, fit_options=None, **options):
    model = dp.SystemGMM.from_formula(FORMULA, data, **KEYS, collapse=True, **options)
    return model.fit(**fit_options or {})


FITS = {
    "time effects": lambda data: system(data, time_effects=True),
    "one step, fod": lambda data: system(data, {"steps": 1}, transform="fod"),
    "gaps and weights": lambda data: system(data.sample(frac=0.9, random_state=0), weights="w"),
    "groups": lambda data: system(
        data.eval("y = y + year * (region % 7)"),
        {"cov_type": "cluster", "cov_kwds": {"groups": "region"}},
        time_effects="region",
    ),
    "two ways": lambda data: system(
        data, {"cov_type": "cluster", "cov_kwds": {"groups": ["region", "trade"]}}
    ),
    "two stages": lambda data: dp.TwoStage.from_formula(
        f"{FORMULA} | f", data, **KEYS, collapse=True
    ).fit(),
    "conditional": lambda data: dp.TwoStage.from_formula(
        f"{FORMULA} | f", data, **KEYS, collapse=True, first_stage="conditional"
    ).fit(),
    "VAR": lambda data: dp.PanelVAR.from_formula(
        "y + q ~ L.y + L.q + d + pred(p) + endog(e)", data, **KEYS, method="system", collapse=True
    ).fit(),
}


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_selection_is_reported_and_random_adoption_is_not(fit):
    with pytest.warns(dp.InstrumentWarning, match="Changes in d seem related"):
        (found,) = warnings_of(fit(treated(1)))
    assert found.status == "warning" and "difference GMM" in found.remedy
    assert not warnings_of(fit(treated(0)))


def test_a_treatment_that_ends_is_found_though_its_total_change_is_zero():
    data = treated(1, lasts=2)
    assert not data.query("year in (0, 1, 7)")["d"].any()
    assert warnings_of(system(data))


def test_a_long_panel_is_tested_in_spans():
    assert warnings_of(system(treated(1, n=400, periods=25, lasts=5), max_lag=3))


def test_the_cure_recovers_the_truth():
    data = treated(1, n=20_000)
    biased = dp.SystemGMM.from_formula(FORMULA, data, **KEYS, max_lag=3).fit()
    cured = dp.DifferenceGMM.from_formula(FORMULA, data, **KEYS, max_lag=3).fit()
    assert abs(biased.params["d"] - 1) > 4 * biased.bse["d"]
    assert abs(cured.params["d"] - 1) < 3 * cured.bse["d"]


@pytest.mark.parametrize(
    ("instruments", "options", "tested"),
    [
        ("", {}, ["d", "p"]),
        ('| | gmm(y, eq="diff")', {}, ["p"]),
        ('| | gmm(y, eq="diff") + gmm(p, lags=(1, 2), eq="diff")', {}, []),
        ('| | gmm(y + p, eq="diff") + iv(D.d, eq="level")', {}, ["d"]),
        ('| | gmm(p, lags=(1, 2), eq="diff")', {}, ["d", "p"]),
        ("", {"cre": "mundlak"}, []),
    ],
)
def test_only_what_the_level_instruments_rest_on_is_tested(
    pvalues_of, instruments, options, tested
):
    found, _ = pvalues_of(f"y ~ L.y + d + pred(p) {instruments}", treated(1, n=200), **options)
    assert list(found) == tested


def test_the_instruments_say_when_a_regressor_reacts(pvalues_of):
    data = treated(0, n=300)
    marked, _ = pvalues_of(FORMULA, data)
    written, _ = pvalues_of(
        "y ~ L.y + d + p + e | | gmm(p, lags=(1, None)) + gmm(e, lags=(2, None))", data
    )
    assert written == pytest.approx(marked)


def test_a_trend_or_an_exact_fit_has_nothing_to_test(pvalues_of):
    data = treated(1, n=300).eval("age = 0.1 * year + effect")
    assert pvalues_of("y ~ L.y + age", data)[0]["age"] >= 1
    exact = data.assign(y=data.groupby("id")["d"].cumsum())
    assert pvalues_of("y ~ L.y + d", exact, {"steps": 1})[0]["d"] >= 1


def test_against_a_plain_version(pvalues_of):
    data = treated(0.2, n=300).sample(frac=0.9, random_state=0)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}
    found, res = pvalues_of(FORMULA, data, clusters, weights="w", collapse=True)

    wide = {name: data.pivot(index="year", columns="id", values=name) for name in "ydpe"}
    wide["L.y"] = wide["y"].shift()
    wide["Intercept"] = 1 + 0 * wide["y"]
    wide = {name: values + 0 * wide["y"] * wide["L.y"] for name, values in wide.items()}
    by_entity = data.groupby("id").first()
    w = by_entity["w"]

    def moments(params, change):
        residuals = wide["y"] - sum(wide[name] * value for name, value in params.items())
        later = residuals[::-1].expanding().mean()[::-1]
        change = change.where(residuals.notna())
        means = (change * w).sum(axis=1) / (change.notna() * w).sum(axis=1)
        return (change.sub(means, axis=0) * later * w).dropna(how="all").fillna(0).T

    def pvalue(scores):
        total = scores.sum()
        sums = scores.groupby(by_entity["region"]).sum()
        return stats.chi2.sf(total @ np.linalg.solve(sums.T @ sums, total), len(total))

    for name, delay in {"d": 0, "p": 0, "e": 1}.items():
        change = wide[name].diff().shift(delay)
        scores = at_estimate = moments(res.params, change)
        for param, psi in res.influence_function.reindex(w.index, fill_value=0).items():
            moved = moments(res.params + (res.params.index == param), change)
            scores = scores + np.outer(psi, (moved - at_estimate).sum())
        scores = scores.loc[:, scores.any()]
        expected = 6 * min(pvalue(scores), pvalue(scores.sum(axis=1).to_frame()))
        assert_allclose(found[name], expected, rtol=1e-6)


def test_units_origins_and_dask_change_nothing(pvalues_of):
    dd = pytest.importorskip("dask.dataframe")
    data = treated(0.2, n=300).sample(frac=0.9, random_state=0).sort_values(["id", "year"])
    options = {"time_effects": True, "collapse": True, "weights": "w"}
    plain, _ = pvalues_of(FORMULA, data, **options)
    moved = data.eval("d = 1e6 * d + 1e5").eval("y = y / 1000")
    assert pvalues_of(FORMULA, moved, **options)[0] == pytest.approx(plain, rel=1e-5)
    assert pvalues_of(FORMULA, dd.from_pandas(data, 3), **options)[0] == pytest.approx(plain)
