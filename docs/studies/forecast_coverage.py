"""How often 95% forecast intervals cover. Run as ``python -m docs.studies.forecast_coverage``."""

import warnings

import numpy as np
import pandas as pd

import dynpanel as dp

STEPS, REPLICATIONS = 5, 300
MODELS = {
    "system": (dp.SystemGMM, {"collapse": True}),
    "difference": (dp.DifferenceGMM, {"collapse": True}),
    "qml": (dp.FixedEffectsQML, {}),
}
# The estimator, entities, periods in the sample, the lag coefficient, and the shocks.
CELLS = [
    ("system", 100, 5, 0.5, "normal"),
    ("system", 1000, 5, 0.5, "normal"),
    ("system", 100, 10, 0.8, "normal"),
    ("difference", 100, 5, 0.8, "normal"),
    ("qml", 100, 5, 0.8, "normal"),
    ("system", 1000, 5, 0.5, "skewed"),
    ("system", 1000, 5, 0.5, "heteroskedastic"),
]


def draw(rng, n, periods, lam, shocks):
    """Draw y = lam L.y + x + effect + shock from its stationary law, with x carrying the effect."""
    effect, (x, y), rows = rng.normal(size=n), np.zeros((2, n)), []
    scale = np.where(np.arange(n) % 2, 2.0, 1.0) if shocks == "heteroskedastic" else 1.0
    for year in range(-50, periods):
        x = 0.5 * x + 0.3 * effect + rng.normal(size=n)
        shock = (rng.chisquare(4, n) - 4) / 8**0.5 if shocks == "skewed" else rng.normal(size=n)
        y = lam * y + x + effect + scale * shock
        if year >= 0:
            rows.append(pd.DataFrame({"id": range(n), "year": year, "y": y, "x": x}))
    return pd.concat(rows).set_index(["id", "year"])


def coverage(rng, estimator, n, periods, lam, shocks="normal"):
    """Return the share covered at each step. With two variances, of the noisier entities."""
    data, (model, options) = draw(rng, n, periods + STEPS, lam, shocks), MODELS[estimator]
    table = (
        model.from_formula("y ~ L.y + x", data, f"year < {periods}", **options)
        .fit()
        .forecast(STEPS)
    )
    covered = data["y"].reindex(table.index).between(table["lower"], table["upper"]).unstack()
    return covered.iloc[1::2].mean() if shocks == "heteroskedastic" else covered.mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", dp.DynpanelWarning)
    for number, cell in enumerate(CELLS):
        rng = np.random.default_rng(number)
        shares = 100 * np.array([coverage(rng, *cell) for _ in range(REPLICATIONS)])
        error = shares.std(axis=0).max() / REPLICATIONS**0.5
        print(*cell, shares.mean(axis=0).round(1), f"Monte Carlo error at most {error:.2f}")
