"""Sampling weights in GMM, and the checks of the weights that all estimators share."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dynpanel as dp
from tests.panels import KEYS, simulate

FORMULA = "y ~ L.y + x + x1 + pred(p)"
DATA = simulate(n=160, missing=0.08).eval("w = 1 + id % 3")


def model(kind=dp.SystemGMM, data=DATA, weights="w", **options):
    return kind.from_formula(FORMULA, data, **KEYS, weights=weights, collapse=True, **options)


def copied(data):
    """Give each entity as many copies as its weight. The copies of one form a cluster."""
    copies = [data[data["w"] > k].eval(f"original = id\nid = id + 1000 * {k}") for k in range(3)]
    return pd.concat(copies, ignore_index=True)


@pytest.mark.parametrize(
    ("kind", "options", "fit"),
    [
        (dp.DifferenceGMM, {"time_effects": True}, {"steps": 1}),
        (dp.DifferenceGMM, {"transform": "fod"}, {"steps": "iterated"}),
        (dp.DifferenceGMM, {"ahn_schmidt": "iid"}, {}),
        (dp.SystemGMM, {"time_effects": True}, {}),
        (dp.SystemGMM, {"pca": 8}, {"steps": "cue", "weight": "block"}),
    ],
)
def test_integer_weights_are_clustered_copies(kind, options, fit):
    weighted = model(kind, **options).fit(**fit)
    copies = model(kind, copied(DATA), None, **options).fit(
        "cluster", {"groups": "original"}, **fit
    )
    assert_allclose([weighted.params, weighted.bse], [copies.params, copies.bse], rtol=1e-5)
    for test in ("hansen_test", "ar_test"):
        assert_allclose(
            getattr(weighted, test)().statistic, getattr(copies, test)().statistic, 1e-5
        )
    assert weighted.nobs == model(kind, weights=None, **options).fit(steps=2).nobs


@pytest.mark.parametrize(
    "fit", [{}, {"homoskedastic": "components"}, {"variance_ratio": "estimate"}]
)
@pytest.mark.parametrize(("weights", "like"), [("w * 1e200", "w"), ("7.0", None)])
def test_their_scale_changes_nothing(fit, weights, like):
    res = model(data=DATA.eval(f"v = {weights}"), weights="v").fit(**fit)
    expected = model(weights=like).fit(**fit)
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-8)
    assert_allclose(res.sargan_test().statistic, expected.sargan_test().statistic)


def test_a_weight_of_zero_leaves_the_entity_out():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = model(data=DATA.eval("w = w * (id >= 100)")).fit()
    assert_allclose(res.bse, model(data=DATA.query("id >= 100")).fit().bse)
    assert res.sample.loc["the weight is 0", "entities"] == 100


def test_the_summary_the_file_and_the_bootstrap_have_them():
    res = model().fit()
    each = DATA.groupby("id")["w"].first()
    text = " ".join(str(res.summary()).split())
    assert "Weights: w" in text and f"entities: {each.sum() ** 2 / (each**2).sum():.1f}" in text
    reopened = pickle.loads(pickle.dumps(res))
    assert_allclose(reopened.model.fit().bse, res.bse)
    draws = res.bootstrap(2, 1, statistic=lambda r: r._record.weights.effective_entities)
    assert draws.draws.to_numpy().max() < 150


def test_an_unequal_probability_sample_recovers_the_population():
    """Entities with a steep slope are a fifth of the population and half of the sample."""
    rng = np.random.default_rng(0)
    rejected, estimates = [], []
    for _ in range(100):
        steep = np.arange(400) % 2
        x = rng.normal(size=(4, 400))
        y = (1 + steep) * x + rng.normal(size=400) + rng.normal(size=x.shape)
        index = pd.MultiIndex.from_product([range(4), range(400)], names=["year", "id"])
        data = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "w": np.tile(4 - 3 * steep, 4)}, index)
        options = {**KEYS, "weights": "w", "auto_instruments": False}
        res = dp.DifferenceGMM.from_formula("y ~ x | iv(x)", data, **options).fit()
        estimates.append(res.params["x"])
        rejected.append(abs(res.params["x"] - 1.2) > 1.96 * res.bse["x"])
    assert abs(np.mean(estimates) - 1.2) < 4 * np.std(estimates) / 10
    assert sum(rejected) <= 11


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (DATA["w"].mask(DATA["id"] == 7), "is missing for id 7.*set it to 0"),
        (DATA["w"].mask(DATA["id"] == 7, -9), "negative or infinite for id 7"),
        (DATA["w"] + (DATA["id"] == 7) * DATA["year"], "varies within id 7.*FixedEffects"),
        (DATA["w"].mask((DATA["id"] == 7) & (DATA["year"] == 2003), 0), "varies within id 7"),
        (DATA["w"].astype(str), "must be numbers"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(dp.PanelDataError, match=message):
        model(data=DATA.assign(w=weights))


def test_misuse_is_named():
    with pytest.raises(dp.PanelDataError, match="name of a column"):
        model(weights=DATA["w"])
    with pytest.raises(dp.DynpanelError, match="FactorGMM cannot take weights"):
        dp.FactorGMM.from_formula("y ~ L.y + x", DATA, **KEYS, weights="w")
    with pytest.warns(dp.DynpanelWarning, match="not valid for sampling weights"):
        model().fit("nonrobust")
    with pytest.warns(dp.DynpanelWarning, match="so unequal"):
        model(data=DATA.eval("w = w + 100 * (id < 12)")).fit(steps=1)


def test_nested_fits_have_the_same_weights_in_whatever_order_they_are_added():
    data = simulate(150).assign(w=lambda d: 2 + np.sin(d["id"]))

    def fit(formula, data):
        return dp.DifferenceGMM.from_formula(formula, data, **KEYS, weights="w").fit()

    full = fit("y ~ L.y + x + x1 + pred(p) | iv(f:x)", data)
    fewer = "y ~ L.y + x + x1 + pred(p)"
    expected = dp.difference_test(full, fit(fewer, data)).statistic
    for scale in (0.1, 0.3, 7, 11):
        scaled = fit(fewer, data.assign(w=scale * data["w"]))
        assert_allclose(dp.difference_test(full, scaled).statistic, expected)
    with pytest.raises(dp.DynpanelError, match="different sampling weights"):
        dp.difference_test(full, fit(fewer, data.assign(w=data["w"] ** 2)))
