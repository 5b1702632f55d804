"""Simulated panels that the tests share."""

import numpy as np
import pandas as pd

KEYS = {"entity": "id", "time": "year"}


def simulate(n=200, periods=6, seed=0, lam=0.5, missing=0.0):
    """Return a stationary panel with y = lam L.y + x + p + 0.5 x1 + f + 0.5 g + effect + error.

    x is strictly exogenous and p predetermined, and both carry the effect. x1 and f do not. g is
    time-invariant and correlated with the effect; z and x1 are its instruments.
    """
    rng = np.random.default_rng(seed)
    effect, f, z, own = rng.normal(size=(4, n))
    g = 0.5 * effect + z + own
    x, x1, p, y, u = np.zeros((5, n))
    rows = []
    for t in range(-30, periods):
        x = 0.5 * x + 0.3 * effect + rng.normal(size=n)
        x1 = 0.3 * x1 + 0.5 * own + rng.normal(size=n)
        p = 0.5 * p + 0.3 * effect + 0.3 * u + rng.normal(size=n)
        u = rng.normal(size=n)
        y = lam * y + x + p + 0.5 * x1 + f + 0.5 * g + effect + u
        if t >= 0:
            columns = {"y": y, "x": x, "x1": x1, "p": p, "f": f, "g": g, "z": z}
            rows.append(pd.DataFrame({"id": np.arange(n), "year": 2000 + t, **columns}))
    data = pd.concat(rows).sort_values(["id", "year"])
    data["region"] = data["id"] % max(n // 4, 2)
    return data[rng.random(len(data)) >= missing].reset_index(drop=True)
