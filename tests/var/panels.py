"""Simulated panels for the tests of the panel VAR."""

import numpy as np
import pandas as pd

import dynpanel as dp
from tests.panels import KEYS

PHI = np.array([[0.4, 0.15], [-0.1, 0.6]])
SIGMA = np.array([[1.0, 0.5], [0.5, 2.0]])
PURE = "a + b ~ L.a + L.b"
LEAST_SQUARES = ["fdols", "fdls", "fdols-corrected", "within", "within-corrected"]
METHODS = ["tml", "tml-stationary", *LEAST_SQUARES, "difference", "system"]


def simulate(n=150, periods=5, seed=0, coefs=(PHI,), sigma=SIGMA, slope=0.0, missing=0.0):
    """Return a stationary VAR in a, b and so on, with ``slope`` times x and f in each equation."""
    rng, m = np.random.default_rng(seed), len(sigma)
    effect, (f, z) = rng.normal(size=(m, n)), rng.normal(size=(2, n))
    past, x, rows = [np.zeros((m, n))] * len(coefs), np.zeros(n), []
    for t in range(-40, periods):
        x = 0.5 * x + 0.3 * effect[0] + rng.normal(size=n)
        y = sum(a @ lag for a, lag in zip(coefs, past, strict=True)) + slope * (x + f) + effect
        past = [y + np.linalg.cholesky(sigma) @ rng.normal(size=(m, n)), *past[:-1]]
        if t >= 0:
            columns = dict(zip("abc", past[0], strict=False)) | {"x": x, "f": f, "z": z + f}
            rows.append(pd.DataFrame({"id": np.arange(n), "year": 2000 + t, **columns}))
    data = pd.concat(rows).sort_values(["id", "year"])
    data["region"] = data["id"] // 2
    return data[rng.random(len(data)) >= missing].reset_index(drop=True)


def model(data, method="tml", formula=PURE, **options):
    return dp.PanelVAR.from_formula(formula, data, **KEYS, method=method, **options)


def fit(data, method="tml", formula=PURE, **options):
    return model(data, method, formula, **options).fit()
