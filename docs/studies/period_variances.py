"""Bias and test size of the likelihoods with and without a variance for each period.

Run as ``python -m docs.studies.period_variances``.
"""

import warnings

import numpy as np
import pandas as pd

import dynpanel as dp

KEYS = {"entity": "id", "time": "year"}
BETA = 1.0
REPLICATIONS = 1000
MODELS = {
    "Fixed effects": (dp.FixedEffectsQML, "y ~ L.y + x"),
    "Random effects": (dp.RandomEffectsQML, "y ~ L.y + uncorr(r)"),
}


def draw(rng, n, variances, lam, regressor="x"):
    """Return y = lam L.y + regressor + effect + u, where u has these variances in the waves.

    x carries the effect, and r does not. The process has run for 20 periods at the first variance.
    """
    waves = len(variances)
    effect = rng.normal(size=n)
    scale = np.sqrt(np.pad(variances, (20, 0), "edge"))
    x = rng.normal(size=(20 + waves, n))
    if regressor == "x":
        x += 0.3 * effect
    y = scale[:, None] * rng.normal(size=x.shape) + effect
    for t in range(1, len(y)):
        x[t] += 0.5 * x[t - 1]
        y[t] += lam * y[t - 1] + BETA * x[t]
    year, entity = np.indices((waves, n)).reshape(2, -1)
    return pd.DataFrame(
        {"id": entity, "year": year, "y": y[20:].ravel(), regressor: x[20:].ravel()}
    )


def row(name, lam, ratio, n=100, waves=5, replications=REPLICATIONS):
    """Print the figures for a variance that falls linearly, from ``ratio`` to 1."""
    kind, formula = MODELS[name]
    regressor = "x" if kind is dp.FixedEffectsQML else "r"
    rng = np.random.default_rng(0)
    truth = np.array([lam, BETA])
    errors = np.empty((2, replications, 2))
    rejected = np.empty_like(errors)
    unconverged = 0
    for number in range(replications):
        data = draw(rng, n, np.linspace(ratio, 1, waves), lam, regressor)
        for j, by_period in enumerate([True, False]):
            res = kind.from_formula(formula, data, **KEYS, period_variances=by_period).fit()
            errors[j, number] = res.params[["L.y", regressor]] - truth
            rejected[j, number] = np.abs(errors[j, number]) > 1.96 * res.bse[["L.y", regressor]]
            unconverged += by_period and not res.converged
    bias = errors[:, :, 0].mean(axis=1)
    size = rejected.mean(axis=1)
    print(
        f"| {name} | {lam} | {ratio} | {bias[0]:.3f} | {errors[0, :, 0].std():.3f} | "
        f"{size[0, 0]:.1%} | {size[0, 1]:.1%} | {unconverged} | {bias[1]:.3f} | {size[1, 0]:.1%} |",
        flush=True,
    )


def main():
    warnings.simplefilter("ignore", dp.DynpanelWarning)
    print(
        "| Estimator | λ | First variance over last | Bias, λ | SD | Size, λ | Size, β | "
        "Unconverged | One variance: bias | size |"
    )
    print("| --- |" + " ---: |" * 9)
    for name in MODELS:
        for lam, ratio in (0.5, 1), (0.5, 4), (0.8, 4):
            row(name, lam, ratio)


if __name__ == "__main__":
    main()
