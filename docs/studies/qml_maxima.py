"""How often the transformed likelihood has several maxima, and what each choice of root gives.

The first table's panels are balanced, stationary and without regressors, which is the hardest case.
The second checks the search against the peaks of the profile, where there is no closed form.
Run as ``python -m docs.studies.qml_maxima``.
"""

import warnings

import numpy as np
import pandas as pd

import dynpanel as dp
from tests.panels import KEYS

ROOTS = "admissible", "global", "smallest"
REPLICATIONS, PROFILED = 500, 60


def draw(rng, n, waves, lam):
    y = rng.normal(size=(waves, n))
    y[0] /= (1 - lam**2) ** 0.5
    for t in range(1, waves):
        y[t] += lam * y[t - 1]
    year, entity = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"id": entity, "year": year, "y": (y + rng.normal(size=n)).ravel()})


def root_row(n, waves, lam):
    rng = np.random.default_rng([n, waves, int(100 * lam)])
    errors, bse, several, inadmissible = [], [], 0, 0
    for _ in range(REPLICATIONS):
        model = dp.FixedEffectsQML.from_formula("y ~ L.y", draw(rng, n, waves, lam), **KEYS)
        fits = [model.fit()]
        maxima = fits[0].maxima
        fits += [model.fit(root=root) if len(maxima) > 1 else fits[0] for root in ROOTS[1:]]
        errors.append([res.params["L.y"] - lam for res in fits])
        bse.append(fits[0].bse["L.y"])
        several += len(maxima) > 1
        inadmissible += not maxima["admissible"].any()
    errors = np.array(errors)
    rmse = " | ".join(f"{value:.3f}" for value in np.sqrt((errors**2).mean(axis=0)))
    cover = np.mean(np.abs(errors[:, 0]) < 1.96 * np.array(bse))
    shares = f"{several / REPLICATIONS:.2f} | {inadmissible / REPLICATIONS:.2f}"
    print(f"| {n:,} | {waves} | {lam} | {shares} | {rmse} | {cover:.2f} |", flush=True)


def search_row(label, kind, formula, missing):
    """Count the maxima, and the peaks of the profile that are not among them."""
    rng, step = np.random.default_rng(0), 0.04
    found = missed = failed = 0
    for _ in range(PROFILED):
        data = draw(rng, 60, 5, rng.uniform(0.1, 0.9))
        data["x"] = rng.normal(size=len(data))
        res = kind.from_formula(formula, data[rng.random(len(data)) >= missing], **KEYS).fit()
        profile = res.profile(np.arange(-0.2, 1.7, step))
        peaks = profile.index[(profile.diff() > 0) & (profile.diff(-1) > 0)]
        found, failed = found + len(res.maxima), failed + (not res.converged)
        missed += sum((res.maxima["L.y"] - peak).abs().min() > step for peak in peaks)
    print(f"| {label} | {PROFILED} | {found} | {missed} | {failed} |", flush=True)


def main():
    warnings.simplefilter("ignore", dp.DynpanelWarning)
    roots = " | ".join(f"RMSE, {root}" for root in ROOTS)
    print(f"| N | Waves | λ | Two maxima | None admissible | {roots} | Coverage |")
    print("|" + " ---: |" * 9)
    for n, waves in (100, 4), (100, 7), (1000, 7):
        for lam in 0.4, 0.9:
            root_row(n, waves, lam)
    print("\n| Estimator | Samples | Maxima found | Peaks missed | Unconverged |")
    print("| --- |" + " ---: |" * 4)
    search_row("Fixed effects, gaps", dp.FixedEffectsQML, "y ~ L.y + x", 0.1)
    search_row("Random effects", dp.RandomEffectsQML, "y ~ L.y + uncorr(x)", 0)
    search_row("Random effects, gaps", dp.RandomEffectsQML, "y ~ L.y + uncorr(x)", 0.1)


if __name__ == "__main__":
    main()
