"""The likelihoods with an error variance for each period."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import dynpanel as dp
from docs.studies.period_variances import draw
from tests.panels import KEYS, simulate
from tests.qml.dense import DenseByPeriod

FALLING = np.linspace(4, 1, 6)


def fit(data, levels=False, **options):
    kind, formula = dp.FixedEffectsQML, "y ~ L.y + x"
    if levels:
        kind, formula = dp.RandomEffectsQML, "y ~ L.y + uncorr(x) | f"
    return kind.from_formula(formula, data, **KEYS, **{"period_variances": True} | options).fit()


def text(res):
    return " ".join(str(res.summary()).split())


@pytest.mark.parametrize("levels", [False, True])
def test_staggered_entry_against_the_dense_likelihood(levels):
    data = simulate(200, 5, seed=1, lam=0.3).query("year >= 2000 + id % 2")
    res = fit(data, levels, time_effects=True)
    dense = DenseByPeriod(data, levels, range(2002, 2005))
    params = dense.maximise()
    own = [dense.names.index(name) for name in res.params.index]
    assert res.n_params == len(params)
    assert_allclose(res.llf, dense.densities(params).sum(), rtol=1e-10)
    # The dense maximum comes from a quasi-Newton search, and its derivatives are numerical.
    assert_allclose(res.params, params[own], atol=1e-5)
    bread = np.linalg.inv(-approx_hess3(params, lambda p: dense.densities(p).sum(), 1e-3))
    influence = (approx_fprime(params, dense.densities, centered=True) @ bread)[:, own]
    assert_allclose(res.bse, np.hypot.reduce(influence), rtol=1e-3)
    late, early = params[dense.k :][:3], params[dense.k + dense.ends[0] :][:4]
    assert_allclose(res.error_variances, [early[0], *(early[1:] + late) / 2], rtol=1e-4)


@pytest.mark.filterwarnings("error")
def test_recovers_the_truth_when_cohorts_differ_too():
    """The late cohort has the same length of run, but four times the variance."""
    rng = np.random.default_rng(0)
    early, late = draw(rng, 6000, FALLING, 0.8), draw(rng, 6000, 4 * FALLING, 0.8)
    data = pd.concat([early, late.assign(id=late["id"] + 6000, year=late["year"] + 2)])
    res = fit(data)
    assert abs(res.params["L.y"] - 0.8) < 3 * res.bse["L.y"] < 0.03
    truth = pd.concat(
        [pd.Series(FALLING[1:], range(1, 6)), pd.Series(4 * FALLING[1:], range(3, 8))]
    )
    table = res.variance_params.loc[[f"sigma2_u[{year}]" for year in res.error_variances.index]]
    assert_allclose(table["estimate"], res.error_variances)
    assert (
        abs(res.error_variances - truth.groupby(level=0).mean()) < 3 * table["std err"].values
    ).all()
    assert "2 groups by length and first period" in text(res)
    with pytest.warns(dp.DynpanelWarning, match="pass period_variances=True"):
        constant = fit(data, period_variances=False)
    assert abs(constant.params["L.y"] - 0.8) > 3 * constant.bse["L.y"]
    assert constant.error_variances is None and constant.llf < res.llf


def test_a_period_with_few_rows_shares_a_variance():
    res = fit(simulate(100, 6).query("year < 2005 or id < 2"), time_effects=True)
    assert res.converged and "fewer than 10 rows" in text(res)
    assert res.error_variances[2005] == pytest.approx(res.error_variances[2004])
    assert res.error_variances.round(8).nunique() == 4


def test_first_stage_profile_and_saving(monkeypatch):
    data = simulate(150, 5, missing=0.03)
    res = fit(data)
    assert_allclose(res.profile(res.params["L.y"]), res.llf, rtol=1e-12)
    monkeypatch.setattr("dynpanel.panel.partitions.PARTITION_SIZE", 40)
    stages = dp.TwoStage.from_formula(
        "y ~ L.y + x | f", data, **KEYS, first_stage="qml", period_variances=True
    ).fit()
    assert_allclose(stages.first_stage.variance_params, res.variance_params, rtol=1e-7)
    assert_allclose(stages.bse[res.params.index], res.bse, rtol=1e-7)
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(again.profile([0.5]), res.profile([0.5]))
    again.remove_data()
    assert text(again) == text(res) and again.error_variances.equals(res.error_variances)


def test_refusals():
    with pytest.raises(dp.IdentificationError, match=r"four consecutive waves.*DifferenceGMM"):
        fit(simulate(100, 3))
    with pytest.raises(dp.DynpanelError, match="period_variances must be"):
        fit(simulate(100, 5), period_variances="year")
