"""The transformed likelihood under effects of groups by period, with staggered entry."""

import numpy as np
import pandas as pd
import pytest

import dynpanel as dp

KEYS = {"entity": "id", "time": "t", "time_effects": "g"}


def cohorts(n):
    """Three cohorts in two groups, whose starting values differ by cohort and group."""
    rng = np.random.default_rng(0)
    g = rng.integers(2, size=n)
    entry = rng.integers(3, size=n)
    alpha = rng.normal(size=n)
    y = np.zeros(n)
    waves = []
    for t in range(7):
        x, u = rng.normal(size=(2, n))
        start = 5 * (2 * g - 1) * (entry - 1) + u
        y = np.where(t == entry, start, 0.6 * y + 0.3 * x + alpha + rng.normal(size=2)[g] + u)
        wave = pd.DataFrame({"id": np.arange(n), "t": t, "y": y, "x": x, "g": g})
        waves.append(wave[(t >= entry) & (t < entry + 5)])
    return pd.concat(waves)


@pytest.mark.parametrize("period_variances", [False, True])
def test_it_recovers_the_truth(period_variances):
    res = dp.FixedEffectsQML.from_formula(
        "y ~ L.y + x", cohorts(20_000), period_variances=period_variances, **KEYS
    ).fit()
    assert res.bse.max() < 0.01
    assert np.all(np.abs(res.params - [0.6, 0.3]) < 3 * res.bse)


def test_effects_added_to_the_response_change_nothing():
    data = cohorts(500)
    shifted = data.assign(y=data["y"] + 10 * (1 + data["g"]) * data["t"] ** 2)
    one, two = (
        dp.FixedEffectsQML.from_formula("y ~ L.y + x", d, **KEYS).fit() for d in (data, shifted)
    )
    np.testing.assert_allclose(two.params, one.params, rtol=1e-6)
    np.testing.assert_allclose(two.bse, one.bse, rtol=1e-6)
