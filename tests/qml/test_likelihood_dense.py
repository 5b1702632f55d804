"""Both estimators against the dense likelihood, on panels with gaps and time effects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import dynpanel as dp
from tests.panels import KEYS, simulate
from tests.qml.dense import Dense


@pytest.fixture(scope="module")
def ragged():
    """Runs of 2 to 4 periods, with absent rows, missing regressors and trending levels."""
    data = simulate(400, 5, seed=1, lam=0.3, missing=0.12)
    rng = np.random.default_rng(2)
    data["y"] += np.sin(data["year"])
    data.loc[rng.random(len(data)) < 0.05, "x"] = np.nan
    return data


@pytest.mark.parametrize(
    ("levels", "time_effects", "projection"),
    [
        (False, True, "all"),
        (False, False, "mean"),
        (False, True, []),
        (True, True, "all"),
        (True, False, "mean"),
    ],
)
def test_estimates_errors_and_influence(ragged, levels, time_effects, projection):
    kind, formula = dp.FixedEffectsQML, "y ~ x + L.y"
    if levels:
        kind, formula = dp.RandomEffectsQML, "y ~ uncorr(x) + L.y | f"
    model = kind.from_formula(
        formula, ragged, **KEYS, time_effects=time_effects, projection=projection
    )
    res = model.fit()
    assert res.projections["shortest"].tolist() == [2, 3, 4]

    dense = Dense(ragged, levels, range(2002, 2005) if time_effects else (), str(projection))
    params = dense.maximise()
    shares = res.projections["entities"].to_numpy() / res.n_entities
    names = ["sigma2_u", "sigma2_initial", "sigma2_alpha", "cov_initial"][: dense.shape[1]]
    own = linalg.block_diag(
        np.eye(dense.k)[[dense.names.index(name) for name in res.params.index]],
        np.kron(shares, np.eye(len(names))),
    )
    bread = np.linalg.inv(-approx_hess3(params, lambda p: dense.densities(p).sum(), 1e-3))
    influence = (approx_fprime(params, dense.densities, centered=True) @ bread) @ own.T

    assert (res.nobs, res.n_entities, res.n_params) == (dense.nobs, len(influence), len(params))
    assert_allclose(res.llf, dense.densities(params).sum(), rtol=1e-10)
    # The dense maximum comes from a quasi-Newton search, and its derivatives are numerical.
    variances, k = res.variance_params.loc[names], len(res.params)
    assert_allclose([*res.params, *variances["estimate"]], own @ params, rtol=1e-5, atol=1e-5)
    assert_allclose([*res.bse, *variances["std err"]], np.hypot.reduce(influence), rtol=1e-3)
    assert_allclose(res.influence_function.loc[dense.entities], influence[:, :k], atol=1e-5)
    assert_allclose(model.fit("nonrobust").bse ** 2, np.diag(own @ bread @ own.T)[:k], rtol=1e-3)


@pytest.mark.parametrize("levels", [False, True])
def test_lengths_that_share_a_projection(levels):
    data = simulate(40, 6, seed=1, lam=0.3).query("year < 2004 + id % 3")
    kind, formula = dp.FixedEffectsQML, "y ~ x + L.y"
    if levels:
        kind, formula = dp.RandomEffectsQML, "y ~ uncorr(x) + L.y | f"
    res = kind.from_formula(formula, data, **KEYS, projection="mean").fit()
    assert res.projections[["shortest", "longest"]].to_numpy().tolist() == [[3, 5]]

    dense = Dense(data, levels, projection="mean", pooled=True)
    params = dense.maximise()
    own = [dense.names.index(name) for name in res.params.index]
    bread = np.linalg.inv(-approx_hess3(params, lambda p: dense.densities(p).sum(), 1e-4))
    influence = (approx_fprime(params, dense.densities, centered=True) @ bread)[:, own]
    assert_allclose(res.llf, dense.densities(params).sum(), rtol=1e-10)
    # As above, the dense maximum and its derivatives are numerical.
    assert_allclose(res.params, params[own], atol=1e-5)
    assert_allclose(res.bse, np.hypot.reduce(influence), rtol=1e-3)


def test_gaps_keep_the_longest_run():
    data = simulate(400, 8, seed=3, missing=0.15)
    res = dp.FixedEffectsQML.from_formula("y ~ L.y + x", data, **KEYS).fit()
    dense = Dense(data, levels=False)
    assert (res.nobs, res.n_entities) == (dense.nobs, len(dense.entities))
    assert res.sample["rows"].sum() == len(data)
    assert res.sample.loc["outside the entity's longest run", "rows"] > 0
    assert res.sample.loc["no two consecutive usable periods", "entities"] > 0
    assert "longest run" in " ".join(str(res.summary()).split())
