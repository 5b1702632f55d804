"""A static panel for the tests, and the jackknife."""

import numpy as np
import pandas as pd


def static_panel(n=120, periods=5, seed=0, missing=0.0, heteroskedastic=True):
    """Return y = 1 + x + 0.5 x1 - x2 + f + 0.5 g + effect + error.

    x and g carry the effect, whose variance is 1. x1, x2 and z do not, and they predict g.
    """
    rng = np.random.default_rng(seed)
    effect, f, z, a, b = rng.normal(size=(5, n, 1))
    x, x1, x2, u = rng.normal(size=(4, n, periods))
    x, x1, x2 = x + effect + z, x1 + a + 0.5 * f, x2 + b
    g = 0.5 * effect + z + a - b
    u = u * np.sqrt(0.5 + 0.5 * f**2) if heteroskedastic else u
    y = 1 + x + 0.5 * x1 - x2 + f + 0.5 * g + effect + u
    columns = {"id": np.arange(n)[:, None], "year": 2000 + np.arange(periods)}
    columns |= {"y": y, "x": x, "x1": x1, "x2": x2, "f": f, "g": g, "z": z}
    data = pd.DataFrame({k: np.broadcast_to(v, y.shape).ravel() for k, v in columns.items()})
    data["region"] = data["id"] % (n // 3)
    return data[rng.random(len(data)) >= missing].reset_index(drop=True)


def jackknife(fit, data, by):
    """Return the covariance from leaving out each value of a column in turn."""
    draws = np.array([fit(data[data[by] != value]).params for value in data[by].unique()])
    return np.cov(draws.T, ddof=0) * (len(draws) - 1)


def assert_same_covariance(found, expected, tolerance):
    """Compare in units of the standard errors, so that correlations count as variances do."""
    errors = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(
        np.asarray(found) / np.outer(errors, errors),
        np.asarray(expected) / np.outer(errors, errors),
        atol=tolerance,
        rtol=0,
    )
