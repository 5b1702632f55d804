"""The design of Juodis and Sarafidis, and the estimator of Sarafidis, Yamagata and Robertson."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynpanel as dp
from docs.studies.reproduction import juodis_sarafidis
from docs.studies.reproduction.shared import Runner, published
from dynpanel.simulation import JuodisSarafidis

X_ALONE = "y ~ L.y + pred(x) | gmm(x, lags=(1, None))"


@pytest.mark.parametrize(("lam", "delta"), [(0.4, 0), (0.4, 0.3), (0.8, 0.3)])
def test_the_signal_to_noise_ratio(lam, delta):
    data, _ = JuodisSarafidis(n_entities=50_000, lam=lam, delta=delta, n_factors=0)(1)
    # The variance of a variance of 6 in 50,000 draws is 0.04 squared.
    assert data["y"].groupby("time").var()[1:].mean() - 1 == pytest.approx(5, abs=0.12)


def test_the_errors_are_the_factors_times_correlated_loadings():
    data, truth = JuodisSarafidis(n_entities=40_000, delta=0.3, rho=0.6, n_factors=2)(1)
    y, x = (data[name].unstack().to_numpy() for name in "yx")
    f = data.loc[0, ["f1", "f2"]].to_numpy()[1:]
    u = y[:, 1:] - truth["L.y"] * y[:, :-1] - truth["x"] * x[:, 1:]
    v = x[:, 1:] - 0.3 * y[:, :-1] - 0.6 * x[:, :-1]
    close = {"rtol": 0.03, "atol": 0.04}  # about four standard errors
    assert_allclose(u.T @ u / len(u), f @ f.T + np.eye(4), **close)
    assert_allclose(v.T @ v / len(u), f @ f.T + 1.38 * np.eye(4), **close)
    assert_allclose(u.T @ v / len(u), 0.6 * f @ f.T, **close)


@pytest.mark.parametrize(
    "options", [{"lam": 1}, {"rho": 2}, {"n_factors": -1}, {"lam": 0.8, "signal_to_noise": 1}]
)
def test_impossible_designs(options):
    with pytest.raises(dp.DynpanelError, match=list(options)[-1]):
        JuodisSarafidis(**options)


def test_a_short_run_of_the_reproduction():
    paper = published("juodis_sarafidis").query("method == 'fivu' and delta == 0")
    _, (row,) = juodis_sarafidis.cell(Runner(), 0.0, paper, replications=16)
    for figure in row[3:]:
        assert abs(figure.ours - figure.paper) < 3 * figure.mcse


def system(data, formula=X_ALONE, **options):
    return dp.SystemGMM.from_formula(formula, data, **options).fit()


def test_instruments_from_x_alone_survive_unrelated_loadings():
    data, truth = JuodisSarafidis(n_entities=20_000)(1)
    res, names = system(data, auto_instruments=False, time_effects=True), ["L.y", "x"]
    assert (abs(res.params[names] - truth[names]) < 3.5 * res.bse[names]).all()
    assert res.bse[names].max() < 0.01 and res.hansen_test().pvalue > 0.001
    related, _ = JuodisSarafidis(n_entities=20_000, rho=0.6)(1)
    assert system(related, auto_instruments=False).hansen_test().pvalue < 1e-6


def test_instruments_from_x_alone_are_those_of_section_3_7():
    data, _ = JuodisSarafidis(n_periods=6)(1)
    data.loc[(slice(None), 0), "x"] = np.nan  # the paper's Remark 1
    res = system(data, X_ALONE.replace("~", "~ 0 +"), auto_instruments=False)
    assert res.n_instruments == 5 * 6 // 2 + 5
    y, x = (data[name].unstack().to_numpy() for name in "yx")
    w = np.stack([y[:, 1:], y[:, :-1], x[:, 1:]], axis=-1)  # periods 1 to 6
    moments = [
        (x[:, s, None] * (w[:, t - 1] - w[:, t - 2])) for t in range(2, 7) for s in range(1, t)
    ]
    moments += [(x[:, t] - x[:, t - 1])[:, None] * w[:, t - 1] for t in range(2, 7)]
    moments = np.stack(moments, axis=1)
    first = dp.SystemGMM.from_formula(res.model.formula, data, auto_instruments=False).fit(steps=1)
    g, sums = moments @ np.r_[1, -first.params], moments.sum(axis=0)
    weighted = np.linalg.solve(g.T @ g, sums[:, 1:]).T
    assert_allclose(res.params, np.linalg.solve(weighted @ sums[:, 1:], weighted @ sums[:, 0]))


@pytest.mark.parametrize("n_factors", [0, 1])
def test_cross_section_dependence(n_factors):
    data, _ = JuodisSarafidis(n_entities=2000, n_factors=n_factors)(1)
    data["y"] += np.sin(data.index.get_level_values("time"))  # a shock that all entities share
    res = system(data, "y ~ L.y + pred(x)", time_effects=True)
    test, row = res.cross_section_test(), res.diff_hansen_test("y").iloc[0]
    alone = system(data, auto_instruments=False, time_effects=True)
    assert test.df == res.n_instruments - alone.n_instruments
    assert test.statistic == pytest.approx(row["statistic"])
    assert test.pvalue < 1e-6 if n_factors else test.pvalue > 0.01
