"""How often the transformed likelihood has several maxima, and what each choice of root gives.

The panels are balanced, stationary and without regressors, which is the hardest case. The search is
checked against the peaks of the profile. Run as ``python -m tests.studies.qml_maxima``.
"""

import numpy as np
import pandas as pd

import dynpanel as dp

ROOTS = "admissible", "global", "smallest"
REPLICATIONS, PROFILED = 1000, 50


def draw(rng, n, waves, lam):
    y = rng.normal(size=(waves, n))
    y[0] /= (1 - lam**2) ** 0.5
    for t in range(1, waves):
        y[t] += lam * y[t - 1]
    year, entity = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"id": entity, "year": year, "y": (y + rng.normal(size=n)).ravel()})


def missed(res):
    """Count the peaks of the profile that are not among the maxima."""
    profile = res.profile(np.arange(-0.5, 2, 0.02))
    peaks = profile.index[(profile.diff() > 0) & (profile.diff(-1) > 0)]
    return sum((res.maxima["L.y"] - peak).abs().min() > 0.02 for peak in peaks)


def row(n, waves, lam):
    rng = np.random.default_rng([n, waves, int(100 * lam)])
    errors, bse, several, lost = [], [], 0, 0
    for replication in range(REPLICATIONS):
        data = draw(rng, n, waves, lam)
        model = dp.FixedEffectsQML.from_formula("y ~ L.y", data, entity="id", time="year")
        fits = [model.fit(root=root) for root in ROOTS]
        errors.append([res.params["L.y"] - lam for res in fits])
        bse.append(fits[0].bse["L.y"])
        several += len(fits[0].maxima) > 1
        lost += missed(fits[0]) if replication < PROFILED else 0
    errors = np.array(errors)
    rmse = " | ".join(f"{value:.3f}" for value in np.sqrt((errors**2).mean(axis=0)))
    cover = np.mean(np.abs(errors[:, 0]) < 1.96 * np.array(bse))
    share = several / REPLICATIONS
    print(f"| {n} | {waves} | {lam} | {share:.2f} | {rmse} | {cover:.2f} | {lost} |", flush=True)


def main():
    roots = " | ".join(f"RMSE, {root}" for root in ROOTS)
    print(f"| N | Waves | λ | Two maxima | {roots} | Coverage | Missed |")
    print("|" + " ---: |" * 9)
    for n, waves in (100, 4), (100, 7), (1000, 7):
        for lam in 0.4, 0.9:
            row(n, waves, lam)


if __name__ == "__main__":
    main()
