"""Sampling weights and two-way clusters across both stages."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynpanel as dp
from tests.gmm.test_gmm_weights import copied
from tests.panels import KEYS, country_pairs, oversampled, simulate

FORMULA = "y ~ L.y + x + uncorr(x1) | f + corr(g) | iv(z)"
DATA = simulate(n=160, periods=5, missing=0.08).eval("w = 1 + id % 3")
DATA.loc[DATA["id"] < 8, "f"] = np.nan  # entities of the first stage alone
TWO_WAYS = {"cov_type": "cluster", "cov_kwds": {"groups": ["exporter", "importer"]}}


def model(data=DATA, weights="w", formula=FORMULA, **options):
    return dp.TwoStage.from_formula(formula, data, **KEYS, weights=weights, **options)


def numbers(res):
    tests = [test.statistic for test in res._summary_tests() if "Sargan" not in test.name]
    return np.hstack([res.params, res.bse, res.bse_uncorrected, res.partial_f["statistic"], tests])


@pytest.mark.parametrize(
    ("first_stage", "fit"),
    [
        ("system", {"steps": 1}),
        ("system", {"second_steps": 2}),
        ("conditional", {"second_steps": 2, "second_corrected": False}),
        ("difference", {}),
    ],
)
def test_integer_weights_are_clustered_copies(first_stage, fit):
    options = {"first_stage": first_stage, "time_effects": True, "collapse": True}
    weighted = model(**options).fit(**fit)
    copies = model(copied(DATA), None, **options).fit("cluster", {"groups": "original"}, **fit)
    assert_allclose(numbers(weighted), numbers(copies), rtol=1e-6)
    assert (weighted._details.second_stage.level_test is None) == (first_stage != "system")


@pytest.mark.parametrize(("weights", "like"), [("w * 1e9", "w"), ("7.0", None)])
def test_their_scale_changes_nothing(weights, like):
    fit = {"second_steps": 2, "second_homoskedastic": "components"}
    res = model(DATA.eval(f"v = {weights}"), "v", collapse=True).fit(**fit)
    assert_allclose(numbers(res), numbers(model(weights=like, collapse=True).fit(**fit)), 1e-7)
    assert_allclose(pickle.loads(pickle.dumps(res)).model.fit(**fit).bse, res.bse)


def test_a_fitted_first_stage_must_have_the_same_weights():
    named = model(first_stage="difference").fit()
    rescaled = model(DATA.eval("v = 5 * w"), "v", first_stage=named.first_stage).fit()
    assert_allclose(numbers(rescaled), numbers(named))
    unweighted = model(weights=None, first_stage="difference").fit().first_stage
    for data, weights, first in (
        (DATA, None, named.first_stage),
        (DATA, "w", unweighted),
        (DATA.eval("w = w + 1"), "w", named.first_stage),
    ):
        with pytest.raises(dp.DynpanelError, match="different sampling weights"):
            model(data, weights, first_stage=first)


def test_an_unequal_probability_sample_recovers_the_population():
    data = oversampled(np.random.default_rng(0), n=8000)
    plain, res = (model(data, w, "y ~ x | f", first_stage="difference").fit() for w in (None, "w"))
    for name in ("x", "f"):
        assert abs(res.params[name] - 1.2) < 3 * res.bse[name]
        assert plain.params[name] - 1.2 > 10 * plain.bse[name]


def test_two_way_standard_errors_match_the_spread_on_country_pairs():
    """docs/studies/two_stage_pairs.py measures the size of the tests in many more samples."""
    rng = np.random.default_rng(0)
    z, by_pair = [], []
    for _ in range(40):
        data = country_pairs(rng, countries=30, periods=3, country_sd=1)
        res = model(data, None, "y ~ L.y + x | f", first_stage="difference").fit(**TWO_WAYS)
        error = res.params["f"] - 1
        z.append(error / res.bse["f"])
        by_pair.append(error / np.linalg.norm(res.influence_function["f"]))
    # The root mean square of 40 standard normal draws is within 0.34 of 1, in 99.7% of cases.
    assert abs(np.sqrt(np.mean(np.square(z))) - 1) < 0.34
    assert np.sqrt(np.mean(np.square(by_pair))) > 1.34


def test_two_way_clusters_reach_all_that_the_second_stage_reports():
    data = DATA.eval("exporter = id % 40\nimporter = id")  # nested, so the first alone counts
    made = model(data, collapse=True)
    res = made.fit(**TWO_WAYS, steps=1)
    one_way = made.fit("cluster", {"groups": "exporter"}, steps=1)
    assert_allclose(res.cov_params(), one_way.cov_params())
    assert_allclose(res.bse_uncorrected, one_way.bse_uncorrected)
    assert_allclose(res.partial_f["statistic"], one_way.partial_f["statistic"])
    assert all("two-way" in test.caveat for test in res._summary_tests())
    assert "in stage 2 clustered by exporter and by importer" in res.cov_kwds["description"]
    small = made.fit(**TWO_WAYS, small=True)
    assert_allclose(small.bse["L.y"], small.first_stage.bse["L.y"])


def test_a_fitted_first_stage_must_have_the_same_two_ways():
    data = country_pairs(np.random.default_rng(0), periods=3)
    named = model(data, None, "y ~ L.y + x | f", first_stage="difference").fit(**TWO_WAYS)
    fitted = model(data, None, "y ~ L.y + x | f", first_stage=named.first_stage)
    assert_allclose(fitted.fit("cluster", {"groups": ["importer", "exporter"]}).bse, named.bse)
    for other in ((), ("cluster", {"groups": ["exporter", "id"]})):
        with pytest.raises(dp.DynpanelError, match="other clusters"):
            fitted.fit(*other)
