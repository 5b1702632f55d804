"""The size of each specification test under its null, and its power under what it is to find.

Run as ``python -m docs.studies.gmm_tests [replications [study ...]]``. It prints the tables of
docs/test-size.md, which describes the design.
"""

import sys
import time
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import stats

import dynpanel as dp

SIZES, PERIODS, BURN_IN, LAMBDA = (100, 500), 5, 25, 0.5
KEYS = {"entity": "id", "time": "year"}
DYNAMIC = "y ~ L.y + pred(x)"
CLASSIFIED = "y ~ L.y + pred(x) + uncorr(x1) | corr(g) | iv(z)"


def draw(rng, n, *, ma=0, walk=0, scale=0, start=0, shock=0, leak=0, pi=0.5, phi=0.5, invariant=0):
    """Return a panel. With the defaults every null holds, but those of irrelevant instruments."""
    effect, z, own, loading, size = rng.normal(size=(5, n))
    g = 0.5 * effect + pi * z + own
    x, x1, w, y, u, v = np.zeros((6, n))
    rows = []
    for t in range(-BURN_IN, PERIODS):
        noise = rng.normal(size=(4, n))
        x = 0.5 * x + 0.3 * effect + noise[0]
        x1 = 0.3 * x1 + invariant * 0.5 * own + leak * effect + noise[1]
        w = phi * w + noise[2] + 0.5 * noise[3]
        u = walk * (t > 0) * u + (noise[3] + ma * v) * np.exp(scale * (size - scale))
        u, v = u + shock * loading * (-1) ** t, noise[3]
        y = LAMBDA * y + x + invariant * 0.5 * (x1 + g) + effect + u
        y = y - start * (t == 0) * effect / (1 - LAMBDA)
        rows.append([y, x, x1, w, g, z])
    data = np.array(rows[BURN_IN:]).transpose(1, 2, 0).reshape(6, -1)
    entity, year = np.indices((n, PERIODS)).reshape(2, -1)
    columns = dict(zip(["y", "x", "x1", "w", "g", "z"], data, strict=True))
    return pd.DataFrame({"id": entity, "year": year, **columns})


def model(estimator, data, formula=DYNAMIC, **options):
    return estimator.from_formula(formula, data, **KEYS, **options)


def serial(data):
    res = model(dp.DifferenceGMM, data).fit()
    tests = {"AR(2)": res.ar_test(2), "Hansen": res.hansen_test(), "Sargan": res.sargan_test()}
    return {name: test.pvalue for name, test in tests.items()}


def first_order(data):
    return {"AR(1)": model(dp.DifferenceGMM, data).fit().ar_test(1).pvalue}


def initial_values(data):
    system, difference = (model(m, data).fit() for m in (dp.SystemGMM, dp.DifferenceGMM))
    levels = system.diff_hansen_test().loc["all level instruments"]
    return {
        "Hansen, system": system.hansen_test().pvalue,
        "Difference-in-Hansen, all level instruments": levels["pvalue"],
        "`difference_test`, system and difference": dp.difference_test(system, difference).pvalue,
    }


def common_factor(data):
    res = model(dp.DifferenceGMM, data).fit()
    return {"`cross_section_test`": res.cross_section_test().pvalue}


def classification(data):
    one, two = (model(m, data, CLASSIFIED).fit() for m in (dp.SystemGMM, dp.TwoStage))
    block = one.diff_hansen_test('iv(x1, eq="level")')
    return {
        "Second-stage Hansen": two.hansen_test().pvalue,
        "Difference-in-Hansen, `uncorr(x1)`": block["pvalue"].iloc[0],
        "`difference_test`, one stage and two": dp.difference_test(one, two).pvalue,
    }


def correlated_effects(data):
    res = model(dp.TwoStage, data, f"{DYNAMIC} + x1", cre="mundlak").fit()
    return {"Wald test of the `cre` terms": res.wald_test("mean(x1) = 0").pvalue}


def rank(data):
    res = model(dp.DifferenceGMM, data, f"{DYNAMIC} + endog(w)", collapse=True).fit()
    return {"Underidentification": res.underidentification_test().pvalue}


def closed_form_rank(data):
    res = model(dp.DifferenceGMM, data, f"{DYNAMIC} + endog(w)", collapse=True).fit()
    p = res.instrument_strength()["pvalue"]
    return {"Kleibergen-Paap": p["Kleibergen-Paap"], "Sanderson-Windmeijer, of w": p["w"]}


def strength(data):
    res = model(dp.TwoStage, data, f"{DYNAMIC} + x1 | corr(g) | iv(z)").fit()
    f, df = res.partial_f.loc["g"].iloc[:2]
    p = stats.f.sf(f, df, res.n_entities - 1)
    return {"Partial F, at its 5% value": p, "Partial F, above 10": float(f <= 10)}


def t_tests(data):
    """Return the p-values of the true lambda, by estimator."""
    difference, system = (model(m, data) for m in (dp.DifferenceGMM, dp.SystemGMM))
    fits = {
        "Difference, one step": difference.fit(steps=1),
        "Difference, two steps, classical": difference.fit("nonrobust"),
        "Difference, two steps": difference.fit(),
        "Difference, iterated": difference.fit(steps="iterated"),
        "Difference, continuously updated": difference.fit(steps="cue"),
        "Difference, unrestricted weight": difference.fit(homoskedastic="unrestricted"),
        "System, two steps": system.fit(),
        "System, estimated variance ratio": system.fit(variance_ratio="estimate"),
    }
    for kind in ("noserial", "iid"):
        fits[f"Difference, `{kind}`"] = model(dp.DifferenceGMM, data, ahn_schmidt=kind).fit()
    z = {name: (res.params["L.y"] - LAMBDA) / res.bse["L.y"] for name, res in fits.items()}
    return {name: 2 * stats.norm.sf(abs(z[name])) if fits[name].converged else np.nan for name in z}


TWO = {"invariant": 1}
# What to test, the design under the null, and each departure from it.
STUDIES = [
    (serial, {}, {"moving-average errors": {"ma": 0.3}, "heteroskedasticity": {"scale": 0.4}}),
    (first_order, {"walk": 1}, {"uncorrelated errors": {"walk": 0}}),
    (initial_values, {}, {"start off the mean": {"start": 0.3}}),
    (common_factor, {}, {"a common factor": {"shock": 0.5}}),
    (classification, TWO, {"x1 carries the effect": {"leak": 0.15}}),
    (correlated_effects, {}, {"x1 carries the effect": {"leak": 0.15}}),
    (rank, {"phi": 0}, {"w is persistent": {"phi": 0.5}}),
    (strength, TWO | {"pi": 0}, {"z is relevant": {"pi": 0.3}}),
    (t_tests, {}, {}),
    (closed_form_rank, {"phi": 0}, {"w is persistent": {"phi": 0.5}}),
]


def rejections(tests, design, n, replications, seed):
    """Return each test's share of rejections at 5%, and how often there was no p-value."""
    rng = np.random.default_rng([*seed, n])
    p = pd.DataFrame([tests(draw(rng, n, **design)) for _ in range(replications)])
    return (p < 0.05).mean(), p.isna().sum()


def main(replications=700, *chosen):
    warnings.simplefilter("ignore", dp.DynpanelWarning)
    for number, (tests, null, departures) in enumerate(STUDIES):
        if chosen and tests.__name__ not in chosen:
            continue
        cells, missing = defaultdict(list), []
        for place, (label, change) in enumerate({"null": {}, **departures}.items()):
            for n in SIZES:
                shares, lacking = rejections(
                    tests, null | change, n, int(replications), (number, place)
                )
                for name, share in shares.items():
                    cells[name].append(f"{100 * share:.1f}")
                missing += [f"{name}, {label}, N = {n}: {k}" for name, k in lacking.items() if k]
        print(f"\n{tests.__name__}: {', '.join(['null', *departures])}; each at N = {SIZES}")
        for name, row in cells.items():
            print(f"| {name} | {' | '.join(row)} |")
        print("No p-value:", "; ".join(missing) or "never", flush=True)
    print(f"\n{time.process_time() / 60:.1f} CPU minutes")


if __name__ == "__main__":
    main(*sys.argv[1:])
