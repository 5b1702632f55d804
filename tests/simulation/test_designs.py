"""Large samples must have the moments that the papers state.

Each tolerance is four or more standard errors of the moment at the sample's size.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dynpanel as dp
from dynpanel.simulation import KripfganzSchwarz, KripfganzSchwarzAppendix, PesaranZhou

N = 40_000


def draw(kind, **options):
    """Return each variable as periods by entities, and the errors at the true parameters."""
    data, truth = kind(n_entities=N, **options)(0)
    v = {name: column.to_numpy().reshape(N, -1).T for name, column in data.items()}
    errors = v["y"] - sum(truth[name] * v[name] for name in truth.index if name in v)
    if "L.y" in truth:
        errors = errors[1:] - truth["L.y"] * v["y"][:-1]
    return v, errors - truth.get("Intercept", 0)


def cov(a, b):
    return np.cov(a, b)[0, 1]


def corr(a, b):
    return np.corrcoef(a, b)[0, 1]


@pytest.mark.parametrize("kind", [KripfganzSchwarz, KripfganzSchwarzAppendix, PesaranZhou])
def test_a_seed_fixes_the_sample(kind):
    design = kind(n_entities=7, n_periods=3)
    data = design(5)[0]
    pd.testing.assert_frame_equal(data, design(np.random.default_rng(5))[0])
    assert not data.equals(design(6)[0])
    periods = [1, 2, 3] if kind is PesaranZhou else [0, 1, 2, 3]
    assert list(data.index) == [(entity, t) for entity in range(7) for t in periods]
    data.iloc[0] = 0.0  # the caller may edit it


@pytest.mark.parametrize("x_shock", ["sd", "variance"])
def test_kripfganz_schwarz(x_shock):
    lam, phi, rho = 0.5, 0.3, 0.6
    v, e = draw(KripfganzSchwarz, lam=lam, phi=phi, rho=rho, x_shock=x_shock)
    shock = (0.25 * (1 + phi) * (1 - lam * phi) / (1 - lam) ** 2) ** (2 if x_shock == "sd" else 1)
    spread = 0.25 + (1 - phi) / (1 + phi) * shock
    assert_allclose(v["x"].var(axis=1), spread / (1 - phi) ** 2, rtol=0.03)  # equation (31)
    assert_allclose(corr(v["x"][0], v["f"][0]), rho * np.sqrt(0.25 / spread), atol=0.02)  # (32)
    assert_allclose(np.cov(e), 3 + np.eye(4), atol=0.12)
    with_effect = np.sqrt(1 - rho**2) / (1 - phi) * np.sqrt(3 * 0.25) / 2
    assert_allclose([cov(v["x"][0], e[0]), cov(v["f"][0], e[0])], [with_effect, 0], atol=0.06)
    if x_shock == "variance":  # only then is the R-squared of (35) 0.2
        assert_allclose(1 - 2 / (1 + lam) / np.diff(v["y"], axis=0).var(), 0.2, atol=0.02)


def test_appendix():
    options = {"variance_ratio": 2, "signal_to_noise": 1.5, "effect_variance": 2}
    v, e = draw(KripfganzSchwarzAppendix, lam=0.6, rho_z_alpha=0.25, **options)
    e /= 0.8  # now the effect plus an error of variance sigma_u^2
    sigma2_u = (4 + 2 * 0.3 * np.sqrt(2)) / 2
    assert_allclose(np.cov(e), 2 + sigma2_u * np.eye(6), atol=0.13)
    r_squared = 1 - 2 * 0.4 * sigma2_u / np.diff(v["y"], axis=0).var()  # equation (E.9)
    assert_allclose(r_squared, 1.5 / 2.5, atol=0.01)
    names = ["x1", "x2", "f1", "f2", "z"]
    with_f2 = [corr(v[name][0], v["f2"][0]) for name in names]
    assert_allclose(with_f2, [0.2, 0, 0, 1, 0.4], atol=0.02)
    with_effect = [
        cov(v[name][0], e.mean(axis=0)) / v[name][0].std() / np.sqrt(2) for name in names
    ]
    assert_allclose(with_effect, [0, 0.3, 0, 0.3, 0.25], atol=0.025)


@pytest.mark.parametrize("stationary", [True, False])
def test_level_moments_need_mean_stationarity(stationary):
    v, e = draw(KripfganzSchwarzAppendix, mean_stationary=stationary)
    related = abs(corr(v["y"][1] - v["y"][0], e[1]))
    assert related < 0.02 if stationary else related > 0.3
    assert all(v[name][0].any() == stationary for name in ("y", "x1", "x2"))


@pytest.mark.parametrize(
    ("errors", "lagged", "kurtosis"),
    [("homoskedastic", 0, 3), ("heteroskedastic", 0, 3.75), ("serial", 0.49, None)],
)
def test_pesaran_zhou_errors(errors, lagged, kurtosis):
    _, e = draw(PesaranZhou, errors=errors)
    assert_allclose(e.mean(), 0, atol=0.03)
    assert_allclose(e.var(axis=1), 2, atol=0.08)
    change = e[1] - e[0]
    assert_allclose(change.var(), 2 * (1 - lagged), rtol=0.05)
    if kurtosis:
        assert_allclose(np.mean(change**4) / change.var() ** 2, kurtosis, rtol=0.08)


@pytest.mark.parametrize(
    ("dgp", "endogenous", "follows_x"),
    [("A", [0, 0], None), ("B", [1, 1], False), ("C", [1, 1], True), ("section-c", [0, 1], False)],
)
def test_pesaran_zhou_regressors(dgp, endogenous, follows_x):
    v, e = draw(PesaranZhou, dgp=dgp)
    effect = e.mean(axis=0)
    assert_allclose([cov(v[z][0], effect) for z in ("z1", "z2")], endogenous, atol=0.09)
    assert corr(v["x1"].mean(axis=0), effect) > 0.2
    instruments = [values[0] for name, values in v.items() if name.startswith("r")]
    assert len(instruments) == {"A": 0, "section-c": 1}.get(dgp, 4)
    for r in instruments:
        assert abs(corr(r, effect)) < 0.02 < corr(r, v["z1"][0] + v["z2"][0])
        assert (corr(r, v["x1"].mean(axis=0)) > 0.02) == follows_x


def test_loadings_are_fixed_across_samples():
    def loadings(seed, **options):
        data = PesaranZhou(n_entities=N, dgp="section-c", **options)(seed)[0]
        effect = (data["z2"] - data["r"]).to_numpy()[::3]
        return effect @ data["x1"].to_numpy().reshape(N, 3) / (effect @ effect)

    assert_allclose(loadings(1), loadings(2), atol=0.07)
    assert not np.allclose(loadings(1), loadings(1, loading_seed=1), atol=0.07)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (KripfganzSchwarz, {"lam": 1}),
        (KripfganzSchwarz, {"phi": "0.4"}),
        (KripfganzSchwarz, {"effect_variance": np.inf}),
        (KripfganzSchwarz, {"n_entities": 50.5}),
        (KripfganzSchwarz, {"x_shock": "var"}),
        (KripfganzSchwarzAppendix, {"variance_ratio": 0}),
        (KripfganzSchwarzAppendix, {"rho_x1_f2": 0.97}),
        (KripfganzSchwarzAppendix, {"rho_z_alpha": -0.9}),
        (KripfganzSchwarzAppendix, {"mean_stationary": "False"}),
        (PesaranZhou, {"dgp": "D"}),
        (PesaranZhou, {"errors": 3}),
    ],
)
def test_bad_options_are_named(kind, options):
    with pytest.raises(dp.DynpanelError, match=next(iter(options))):
        kind(**options)
