"""Bias and coverage of the likelihood estimators in unbalanced panels.

Nothing is stationary: the process starts far from its mean, entities enter and leave in different
periods, and rows go missing at random. Those who leave early are noisier.
Run as ``python -m docs.studies.qml_unbalanced``.
"""

import warnings

import numpy as np
import pandas as pd

import dynpanel as dp

WAVES, BETA = 9, 0.3
SIZES = {100: 400, 1_000: 200, 10_000: 100}  # entities, and replications


def draw(rng, n, lam, correlated):
    """Draw y = lam L.y + 0.3 x + f + time effect + effect + error, with a skewed error."""
    effect, f = rng.normal(size=(2, n))
    late, early = rng.integers(0, 3, (2, n))
    x, y = np.empty((2, WAVES, n))
    x[0] = 2 * rng.normal(size=n) + correlated * effect
    y[0] = 0.5 * effect + x[0] + rng.normal(size=n)
    for t in range(1, WAVES):
        x[t] = 0.5 * x[t - 1] + 0.5 * correlated * effect + rng.normal(size=n)
        error = (rng.chisquare(4, n) - 4) / 8**0.5 * (0.6 + 0.4 * early)
        y[t] = lam * y[t - 1] + BETA * x[t] + f + np.sin(t) + effect + error
    year, entity = np.indices((WAVES, n))
    seen = (year >= late) & (year < WAVES - early)
    seen &= rng.random(seen.shape) > 0.05
    columns = {"id": entity, "year": year, "y": y, "x": x, "f": f[entity]}
    return pd.DataFrame({name: values[seen] for name, values in columns.items()})


def fit(data, correlated, **options):
    kind, formula = dp.FixedEffectsQML, "y ~ L.y + x"
    if "cre" in options:
        kind, formula = dp.RandomEffectsQML, "y ~ L.y + x | f"
    if not correlated:
        kind, formula = dp.RandomEffectsQML, "y ~ L.y + uncorr(x) | f"
    keys = {"entity": "id", "time": "year", "time_effects": True}
    return kind.from_formula(formula, data, **keys, **options).fit()


def row(label, n, lam, correlated, **options):
    rng = np.random.default_rng([n, int(100 * lam)])
    errors, bse, failed = [], [], 0
    for _ in range(SIZES[n]):
        res = fit(draw(rng, n, lam, correlated), correlated, **options)
        errors.append(res.params[["L.y", "x"]] - [lam, BETA])
        bse.append(res.bse[["L.y", "x"]])
        failed += not res.converged
    errors = np.array(errors)
    bias, sd, cover = errors.mean(0), errors.std(0), (np.abs(errors) < 1.96 * np.array(bse)).mean(0)
    cells = [f"{b:.4f} | {s:.4f} | {c:.2f}" for b, s, c in zip(bias, sd, cover, strict=True)]
    print(f"| {label} | {lam} | {n:,} | {' | '.join(cells)} | {failed} |", flush=True)


def main():
    warnings.simplefilter("ignore", dp.DynpanelWarning)
    print("| Estimator | λ | N | Bias, λ | SD | Coverage | Bias, β | SD | Coverage | Unconverged |")
    print("| --- |" + " ---: |" * 9)
    for label, correlated in ("Fixed effects", True), ("Random effects", False):
        for lam in 0.4, 0.8:
            for n in SIZES:
                row(label, n, lam, correlated)
    row('Fixed effects, `projection="mean"`', 10_000, 0.4, True, projection="mean")
    row("Fixed effects, `projection=[]`", 10_000, 0.4, True, projection=[])
    row('Random effects, `cre="mundlak"`', 10_000, 0.4, True, cre="mundlak")


if __name__ == "__main__":
    main()
