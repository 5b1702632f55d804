"""Sampling weights in the likelihoods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dynpanel as dp
from docs.studies.period_variances import draw
from tests.panels import KEYS, simulate

DATA = simulate(240, 5).query("year >= 2000 + (id % 3 == 0)").eval("w = 1 + id % 4")
RANDOM = "y ~ L.y + uncorr(x) | f"
MODELS = {
    "fixed": (dp.FixedEffectsQML, "y ~ L.y + x", {}),
    "random": (dp.RandomEffectsQML, RANDOM, {}),
    "fixed by period": (dp.FixedEffectsQML, "y ~ L.y + x", {"period_variances": True}),
    "random by period": (dp.RandomEffectsQML, RANDOM, {"period_variances": True}),
}


def make(name, data, **more):
    kind, formula, options = MODELS[name]
    return kind.from_formula(formula, data, **KEYS, time_effects=True, **options, **more)


def copied(data):
    copies = [data[data["w"] > k].assign(original=data["id"]) for k in range(data["w"].max())]
    return pd.concat(own.assign(id=own["id"] + 1000 * k) for k, own in enumerate(copies))


@pytest.mark.parametrize("name", MODELS)
def test_integer_weights_are_copied_entities_and_their_scale_is_nothing(name):
    res = make(name, DATA, weights="w").fit()
    copies = make(name, copied(DATA)).fit("cluster", {"groups": "original"})
    assert_allclose(res.params, copies.params, rtol=1e-7)
    assert_allclose(res.bse, copies.bse, rtol=1e-7)
    assert_allclose(res.llf / res.nobs, copies.llf / copies.nobs, rtol=1e-10)
    assert (res.nobs, res.n_entities) == (880, 240)
    scaled = make(name, DATA.eval("w = w * 1e-9"), weights="w").fit()
    assert_allclose([scaled.llf, *scaled.tvalues], [res.llf, *res.tvalues], rtol=1e-7)
    assert_allclose(res.variance_params, copies.variance_params, rtol=1e-7)


def test_a_shared_projection_spans_the_weighted_median_length():
    data = simulate(29, 5).query("year >= 2000 + (id > 13)")
    data = data.assign(w=np.where(data["id"] > 13, 1, 2))
    res, copies = make("fixed", data, weights="w").fit(), make("fixed", copied(data)).fit()
    assert res.projections["columns"].item() == copies.projections["columns"].item() == 7
    assert_allclose(res.params, copies.params, rtol=1e-7)


@pytest.mark.filterwarnings("error")
def test_weights_undo_sampling_on_the_response():
    """Entities whose last response jumps are sampled most, which also looks like a new variance."""
    rng = np.random.default_rng(0)
    data = draw(rng, 20_000, np.ones(5), 0.5)
    jump = np.diff(data["y"].to_numpy().reshape(5, -1), axis=0)[-1]
    chance = np.where(jump > 2, 1, 0.15)
    data["w"] = 1 / chance[data["id"]]
    sample = data[(rng.random(20_000) < chance)[data["id"]]]
    res = make("fixed", sample, weights="w").fit()
    truth = pd.Series({"L.y": 0.5, "x": 1.0, "C(year)[T.4]": 0.0})
    assert ((res.params - truth) / res.bse).abs().max() < 3
    assert "AIC and BIC then lack" in " ".join(str(res.summary()).split())
    with pytest.warns(dp.DynpanelWarning, match="changes over time"):
        plain = make("fixed", sample).fit()
    assert ((plain.params - truth) / plain.bse).abs().max() > 10


@pytest.mark.parametrize("method", ["tml", "tml-stationary"])
def test_the_vars_likelihoods_take_weights(method):
    def model(data, **options):
        return dp.PanelVAR.from_formula(
            "x + x1 ~ L.x + L.x1", data, **KEYS, method=method, **options
        )

    res = model(DATA, weights="w").fit()
    copies = model(copied(DATA)).fit("cluster", {"groups": "original"})
    assert_allclose([res.params, res.bse], [copies.params, copies.bse], rtol=1e-6)
    assert_allclose(res.sigma_u, copies.sigma_u, rtol=1e-6)
    assert "sampling weights" in res.stationarity_test().reason
