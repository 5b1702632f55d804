"""How often the likelihoods warn that the error variance changes over time.

Run as ``python -m docs.studies.changing_variance``.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import dynpanel as dp

BURN_IN = 30
ERRORS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "skewed": lambda rng, shape: (rng.chisquare(1, shape) - 1) / np.sqrt(2),
    "heavy": lambda rng, shape: rng.standard_t(3, shape) / np.sqrt(3),
}


def draw(rng, n, waves=7, lam=0.5, errors="normal", scale=0.0, ragged=False, fall=1.0):
    """Return a panel whose error variance falls by the factor ``fall`` from first wave to last."""
    effect, size = rng.normal(size=(2, n))
    variances = np.interp(np.arange(-BURN_IN, waves), [0, waves - 1], [fall, 1])
    x, y, w, rows = np.zeros(n), np.zeros(n), np.zeros(n), []
    for variance in variances / variances[BURN_IN:].mean():
        u, v = ERRORS[errors](rng, (2, n)) * np.exp(scale * (size - scale)) * np.sqrt(variance)
        x = 0.5 * x + 0.3 * rng.normal(size=n)
        w = 0.4 * w + 0.5 * u + v
        y = lam * y + x + effect + u
        rows.append([y, x, w])
    year, entity = np.indices((waves, n)).reshape(2, -1)
    y, x, w = np.array(rows[BURN_IN:]).transpose(1, 0, 2).reshape(3, -1)
    data = pd.DataFrame({"id": entity, "year": year, "y": y, "x": x, "w": w})
    if ragged:  # the noisy entities enter late
        data = data[(year >= 2 * (size > 0)[entity]) & (rng.random(len(data)) > 0.05)]
    return data


MODELS = {
    "fixed": (dp.FixedEffectsQML, "y ~ L.y + x"),
    "random": (dp.RandomEffectsQML, "y ~ L.y + uncorr(x)"),
    "var": (dp.PanelVAR, "y + w ~ L.y + L.w + x"),
}
HARD = {"errors": "skewed", "scale": 0.5, "ragged": True}
VALID = [
    ("fixed", {"n": 100}),
    ("fixed", {"n": 1000}),
    ("fixed", {"n": 1000, "waves": 4, "lam": 0.9}),
    ("fixed", {"n": 100, "errors": "heavy"}),
    ("fixed", {"n": 300, "waves": 15, "errors": "skewed"}),
    ("fixed", {"n": 1000, **HARD}),
    ("random", {"n": 300, **HARD}),
    ("var", {"n": 300, "errors": "skewed", "scale": 0.5}),
]
CHANGING = [
    ("fixed", {"n": n, "lam": 0.8, "fall": fall})
    for n, falls in ((300, (1.5, 2, 4)), (3000, (1.1, 1.25, 1.5)), (40_000, (1.1, 1.25, 1.5)))
    for fall in falls
]


def one_fit(rng, model, design):
    """Return whether the fit warns, and the error of its lag coefficient, also in SEs."""
    kind, formula = MODELS[model]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = kind.from_formula(formula, draw(rng, **design), entity="id", time="year").fit()
    lag = res.params.filter(like="L.y").index[0]
    error = res.params[lag] - design.get("lam", 0.5)
    return any("changes over time," in str(w.message) for w in caught), error, error / res.bse[lag]


def main(replications=400):
    print("model, design, samples, percent warned, mean error, mean z")
    for number, (model, design) in enumerate(VALID + CHANGING):
        rng = np.random.default_rng(number)
        count = min(replications, 400_000 // design["n"])
        warned, error, z = np.mean([one_fit(rng, model, design) for _ in range(count)], axis=0)
        print(model, design, count, f"{100 * warned:.1f} {error:.4f} {z:.1f}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
