"""Every estimator of a dynamic model on the same samples, at the sizes that users have.

Run as ``python -m docs.studies.choosing [replications]``. It prints the tables of choosing.md.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import dynpanel as dp
from dynpanel.simulation import monte_carlo

SIZES = [(100, 5), (100, 10), (50, 30), (1000, 5)]  # entities, and periods with an equation
FEEDBACK = {"Strictly exogenous": 0.0, "Predetermined": 0.5}  # from the last error to x
TRUTH = {"L.y": 0.7, "x": 0.5}
BURN_IN = 40
FEW_INSTRUMENTS = {"collapse": True, "max_lag": 5}


def sample(n_entities, n_periods, feedback, rng):
    length = BURN_IN + n_periods + 1
    effect = rng.normal(size=n_entities)
    errors = rng.normal(size=(length, n_entities))
    x = np.zeros_like(errors)
    y = np.zeros_like(errors)
    for t in range(1, length):
        shock = rng.normal(size=n_entities)
        x[t] = 0.5 * x[t - 1] + 0.25 * effect + feedback * errors[t - 1] + shock
        y[t] = TRUTH["L.y"] * y[t - 1] + TRUTH["x"] * x[t] + effect + errors[t]
    index = pd.MultiIndex.from_product([range(n_periods + 1), range(n_entities)], names=["t", "i"])
    data = pd.DataFrame({"y": y[BURN_IN:].ravel(), "x": x[BURN_IN:].ravel()}, index)
    return data.reset_index(), TRUTH


def fit(model, formula, options, data):
    return model.from_formula(formula, data, entity="i", time="t", **options).fit()


def candidates(feedback):
    """GMM is told that x is predetermined. The others cannot be, which shows what that costs."""
    plain = "y ~ L.y + x"
    told = "y ~ L.y + pred(x)" if feedback else plain
    models = [
        (dp.FixedEffects, plain, {}),
        (dp.BiasCorrected, plain, {}),
        (dp.FixedEffectsQML, plain, {}),
        (dp.RandomEffectsQML, plain, {"cre": "chamberlain"}),
        (dp.DifferenceGMM, told, FEW_INSTRUMENTS),
        (dp.SystemGMM, told, FEW_INSTRUMENTS),
    ]
    return {model.__name__: partial(fit, model, *rest) for model, *rest in models}


def cell(row):
    text = f"{row['bias']:.3f}, {row['rmse']:.3f}, {1 - row['size']:.0%}"
    return f"{text} ({row['failed']:.0f} failed)" if row["failed"] else text


def main(replications=300):
    warnings.simplefilter("ignore", dp.DynpanelWarning)
    for case, feedback in FEEDBACK.items():
        estimators = candidates(feedback)
        tables = [
            monte_carlo(
                partial(sample, *size, feedback),
                estimators,
                replications,
                seed=0,
                tests=False,
                progress=False,
            )
            for size in SIZES
        ]
        for name in TRUTH:
            print(f"\n| {case}: `{name}` | {' | '.join(f'{n:,} x {t}' for n, t in SIZES)} |")
            print("| --- " * (len(SIZES) + 1) + "|")
            for label in estimators:
                cells = [cell(table.loc[label, name]) for table in tables]
                print(f"| `{label}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
