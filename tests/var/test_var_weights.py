"""Sampling weights and two-way clusters in the panel VAR and its bands."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynpanel as dp
from dynpanel.var.results import process_estimate
from tests.gmm.test_gmm_weights import copied
from tests.panels import PHI, var_panel
from tests.var.fits import METHODS, PURE, model

DATA = var_panel(n=120, coefs=[PHI / 3], missing=0.05).eval("w = 1 + id % 3")
BALANCED = var_panel(n=120, coefs=[PHI / 3]).eval("w = 1 + id % 3")
TWO_WAYS = {"cov_type": "cluster", "cov_kwds": {"groups": ["g", "h"]}}


def numbers(res):
    bands = res.irf(2).stderr(orth=True)
    return np.hstack([res.params, res.bse, res.sigma_u.to_numpy().ravel(), bands.ravel()])


@pytest.mark.parametrize(
    ("method", "formula"),
    [(m, PURE) for m in METHODS] + [(m, f"{PURE} + x | f") for m in ("tml", "within-corrected")],
)
def test_integer_weights_are_clustered_copies_whatever_their_scale(method, formula):
    # The likelihood pools the projections of short runs by their unweighted count.
    data = BALANCED if method.startswith("tml") else DATA
    weighted = model(data.eval("w = w / 7"), method, formula, weights="w", time_effects=True).fit()
    copies = model(copied(data), method, formula, time_effects=True)
    expected = copies.fit("cluster", {"groups": "original"})
    assert_allclose(numbers(weighted), numbers(expected), rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("method", ["tml", "fdols-corrected", "difference"])
def test_an_unequal_probability_sample_recovers_the_population(method):
    """Entities whose errors are twice as large are a fifth of all, and half the sample."""
    data = var_panel(n=3000, periods=4, coefs=[PHI / 2], sigma=np.eye(2))
    large = data["id"] % 2
    data = data.assign(a=data["a"] * (1 + large), b=data["b"] * (1 + large), w=4 - 3 * large)
    res = model(data, method, weights="w").fit()
    truth = np.append(PHI / 2, [1.6, 0, 1.6])
    errors = res._process().vector - truth
    assert (np.abs(errors) < 4 * np.sqrt(np.diag(process_estimate(res._state).cov))).all()


@pytest.mark.parametrize("method", ["tml", "within-corrected", "difference"])
def test_the_joint_covariance_adds_up_two_ways(method):
    data = var_panel(n=1200, periods=4).eval("g = id % 150\nh = id // 7 % 140")
    made = model(data.eval("both = 1000 * g + h"), method)
    options = {"steps": 1} if method == "difference" else {}
    g, h, both = (
        process_estimate(made.fit("cluster", {"groups": name}, **options)._state).cov
        for name in ("g", "h", "both")
    )
    assert_allclose(
        process_estimate(made.fit(**TWO_WAYS, **options)._state).cov, g + h - both, 1e-6
    )


def test_what_two_way_clusters_spoil_is_said():
    data = DATA.eval("g = id % 3\nh = id // 7 % 3")
    res = model(data, "within").fit(**TWO_WAYS)
    with pytest.warns(dp.DynpanelWarning, match="widens the bands"):
        assert np.isfinite(res.irf(2).stderr(orth=True)).all()
    with pytest.raises(dp.DynpanelError, match="not valid under two-way"):
        model(data, "difference").select_order(1, **TWO_WAYS)
