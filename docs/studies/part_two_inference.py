"""Standard errors of time-invariant regressors, and the size of the tests that compare two fits.

Run as ``python -m docs.studies.part_two_inference [replications] [study ...]``.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import dynpanel as dp

PERIODS = 6
KEYS = {"entity": "id", "time": "year"}


def long_form(**columns):
    """Return periods-by-entities arrays, or ones that broadcast to those, as a table."""
    arrays = np.broadcast_arrays(*columns.values())
    year, entity = np.indices(arrays[0].shape).reshape(2, -1)
    flat = {name: array.ravel() for name, array in zip(columns, arrays, strict=True)}
    return pd.DataFrame({"id": entity, "year": year, **flat})


def fit(kind, formula, data, **options):
    return kind.from_formula(formula, data, **KEYS, **options).fit()


def errors_table(draws, truth):
    """Return each variant's SE over its standard deviation, and the size of its z test."""
    table = {}
    for label in draws[0]:
        estimates, errors = np.transpose([draw[label] for draw in draws])
        rejected = np.abs(estimates - truth) > 1.96 * errors
        table[label] = {"SE/SD": errors.mean() / estimates.std(), "size": 100 * rejected.mean()}
    return pd.DataFrame(table).T.round(2)


def second_step(rng, replications, n=150):
    """Ten instruments for g, and errors whose variance grows with the first of them."""
    formula = f"y ~ L.y + x | corr(g) | iv({' + '.join(f'z{j}' for j in range(10))})"
    draws = []
    for _ in range(replications):
        z = rng.normal(size=(10, n))
        effect = rng.normal(size=n) * np.sqrt(0.5 + 0.5 * z[0] ** 2)
        g = 0.3 * effect + 0.5 * z.sum(axis=0) + rng.normal(size=n)
        x, u = rng.normal(size=(2, 20 + PERIODS, n))
        y = x + 0.5 * g + effect + u
        for t in range(1, len(y)):
            y[t] += 0.5 * y[t - 1]
        instruments = {f"z{j}": values for j, values in enumerate(z)}
        data = long_form(y=y[-PERIODS:], x=x[-PERIODS:], g=g, **instruments)
        first = fit(dp.FixedEffectsQML, "y ~ L.y + x", data)
        model = dp.TwoStage.from_formula(formula, data, first_stage=first, **KEYS)
        fits = {
            "2SLS": model.fit(),
            "two steps": model.fit(second_steps=2),
            "two steps, uncorrected": model.fit(second_steps=2, second_corrected=False),
        }
        draws.append({label: (res.params["g"], res.bse["g"]) for label, res in fits.items()})
    return errors_table(draws, 0.5)


def fef(rng, replications, n=500):
    """The regressor has a trend that depends on f, and the errors shrink over time."""
    trend, scale = np.linspace([0, 2], [3, 0.5], PERIODS).T[:, :, None]
    draws = []
    for _ in range(replications):
        f, effect = rng.normal(size=(2, n))
        x = f * trend + 0.5 * rng.normal(size=(PERIODS, n))
        y = x + f + 0.5 * effect + scale * rng.normal(size=(PERIODS, n))
        model = dp.FEF.from_formula("y ~ x | f", long_form(y=y, x=x, f=f), **KEYS)
        fits = {"FEF": model.fit(), "no cross term": model.fit(cross_term=False)}
        draws.append({label: (res.params["f"], res.bse["f"]) for label, res in fits.items()})
    return errors_table(draws, 1)


def hausman(rng, replications, n=1000):
    """Hausman-Taylor fits with instruments that are irrelevant to x, which carries the effect."""
    formula = "y ~ x + uncorr(w) | f + corr(g) | iv(z)"
    draws = []
    for _ in range(replications):
        effect, f, z, own = rng.normal(size=(4, n))
        x, w, u = rng.normal(size=(3, PERIODS, n))
        x, w, g = x + effect + 0.6 * f, w + 0.7 * z, z + 0.5 * effect + own
        full = long_form(y=x + w + 0.5 * f + 0.3 * g + effect + u, x=x, w=w, f=f, g=g, z=z)
        ragged = full[rng.random(len(full)) > 0.15]
        amemiya = fit(dp.HausmanTaylor, formula, full, method="am")
        pairs = {
            "time effects, unbalanced, against within": (
                fit(dp.HausmanTaylor, formula, ragged, time_effects=True),
                fit(dp.FixedEffects, "y ~ x + w", ragged, time_effects=True),
            ),
            "am against within": (amemiya, fit(dp.FixedEffects, "y ~ x + w", full)),
            "am against ht": (amemiya, fit(dp.HausmanTaylor, formula, full)),
        }
        draws.append(
            {
                (label, df or "default"): dp.hausman_test(*pair, df=df).pvalue
                for label, pair in pairs.items()
                for df in (None, 2)
            }
        )
    pvalues = pd.DataFrame(draws)
    rates = {"size": (pvalues < 0.05).mean(), "no test": pvalues.isna().mean()}
    return (100 * pd.DataFrame(rates)).round(1)


STUDIES = {study.__name__: study for study in (second_step, fef, hausman)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", dp.DynpanelWarning)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    for name in sys.argv[2:] or STUDIES:
        print(name, STUDIES[name](np.random.default_rng(0), count), sep="\n", flush=True)
