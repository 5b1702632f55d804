"""How often two warnings of the factor models are given, when they should be and when not.

Run as ``python -m docs.studies.factor_warnings normalisation``, or with ``variance``.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import dynpanel as dp
from docs.studies.reproduction.shared import markdown
from tests.factor.panels import TRUTH, model, panel, scaled_errors

REPLICATIONS = 200
VARIANCE_REPLICATIONS = 75
DIVISORS = {"qld": slice(-1, None), "linear": slice(-1, None), "qd": slice(-1)}
VARIANCE_DESIGNS = {
    "Normal errors": {},
    "t(5) errors": {"draw": lambda rng, n: rng.standard_t(5, n)},
    "Chi-squared(1) errors": {"draw": lambda rng, n: rng.chisquare(1, n) - 1},
    "Each entity has its own variance": {"unequal": 0.5},
    "Standard deviation falls 5% a period": {"growth": 0.95},
    "Standard deviation falls 15% a period": {"growth": 0.85},
}


def fit(unfitted, phrase, n_starts):
    """Return the results, and whether a warning has this phrase."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        results = unfitted.fit(n_starts=n_starts)
    return results, any(phrase in str(warning.message) for warning in seen)


def normalisation_draws(n_entities, seed):
    """Yield a row for each method, in a design with random factors and in one with fixed ones."""
    data, truth = dp.simulation.JuodisSarafidis(n_entities=n_entities, rho=0.6)(seed=seed)
    factor = data["f1"].to_numpy()[1:5]
    sizes = np.abs(factor) / np.sqrt(np.mean(factor**2))
    for method, divisors in DIVISORS.items():
        formula = "y ~ L.y + x" if method == "linear" else "y ~ L.y + pred(x)"
        least = sizes[divisors].min()
        group = "under 0.2" if least < 0.2 else "0.2 to 0.5" if least < 0.5 else "over 0.5"
        models = [(group, dp.FactorGMM.from_formula(formula, data, method=method), truth)]
        if seed % 2:
            fixed = model(panel(n_entities, 4, seed=seed), method, formula)
            models.append(("fixed", fixed, pd.Series(TRUTH)))
        for name, unfitted, true in models:
            results, warned = fit(unfitted, "normalisation", 3)
            z = (results.params - true[results.params.index]) / results.bse
            yield method, n_entities, name, warned, np.mean(np.abs(z) > 1.96)


def normalisation():
    rows = [
        row for n in (200, 800) for s in range(REPLICATIONS) for row in normalisation_draws(n, s)
    ]
    draws = pd.DataFrame(rows, columns=["method", "n", "group", "warned", "rejects"])
    table = []
    for (method, n), own in draws.groupby(["method", "n"], sort=False):
        random = own[own["group"] != "fixed"]
        quiet = random[~random["warned"]]
        rates = [random["rejects"].mean(), quiet["rejects"].mean()]
        rates.append(quiet["rejects"].sum() / len(random))
        warned = own.groupby("group")["warned"]
        groups = "under 0.2", "0.2 to 0.5", "over 0.5", "fixed"
        counts = [f"{warned.sum()[g]} of {warned.size()[g]}" for g in groups]
        table.append([f"`{method}`", n, *(f"{rate:.1%}" for rate in rates), *counts])
    header = ["Method", "N", "Rejects", "If no warning", "Silently"]
    print(markdown([*header, "Under 0.2", "0.2 to 0.5", "Over 0.5", "Fixed"], table))


def variance():
    table = []
    for name, options in VARIANCE_DESIGNS.items():
        rates = []
        for n_entities, last in ((100, 8), (1000, 5)):
            seeds = range(VARIANCE_REPLICATIONS)
            samples = (scaled_errors(n_entities, last, seed, **options) for seed in seeds)
            warned = [fit(model(data, "qml"), "period_variances", 1)[1] for data in samples]
            rates.append(f"{sum(warned)} of {len(warned)}")
        table.append([name, *rates])
    print(markdown(["Design", "N = 100, T = 8", "N = 1,000, T = 5"], table))


if __name__ == "__main__":
    {"normalisation": normalisation, "variance": variance}[sys.argv[1]]()
