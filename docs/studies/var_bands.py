"""How often the 95% bands of a panel VAR cover the truth, and how often its tests reject it.

    python -m docs.studies.var_bands [delta | bootstrap | tests]

Each figure is a mean over the entries of a matrix, leaving out those that are fixed by
construction. The truth is computed here, from matrix powers.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import dynpanel as dp
from docs.studies.reproduction.shared import markdown
from dynpanel.simulation import Juodis

FORMULA = "a + b ~ L.a + L.b"
BASE = Juodis(design=2, n_entities=250, n_periods=6)
# A column's options, and its horizon.
COLUMNS = {
    "plain, 1": ({}, 1),
    "plain, 4": ({}, 4),
    "orth., 0": ({"orth": True}, 0),
    "orth., 1": ({"orth": True}, 1),
    "orth., 4": ({"orth": True}, 4),
    "gen., 1": ({"generalized": True}, 1),
    "orth. cum., 4": ({"orth": True, "cumulative": True}, 4),
}


def true_responses(design, orth=False, generalized=False, cumulative=False):
    sigma = design.sigma
    impact = np.linalg.cholesky(sigma) if orth else np.eye(2)
    impact = sigma / np.sqrt(np.diag(sigma)) if generalized else impact
    path = np.array([np.linalg.matrix_power(design.phi, h) @ impact for h in range(5)])
    return path.cumsum(axis=0) if cumulative else path


def covered(truth, lower, upper):
    return np.mean(((lower <= truth) & (truth <= upper))[upper > lower])


def coverage(design, irf, fevd):
    found = {}
    for name, (options, h) in COLUMNS.items():
        lower, upper = irf.conf_int(**options)
        found[name] = covered(true_responses(design, **options)[h], lower[h], upper[h])
    parts = np.square(true_responses(design, orth=True)[:4]).sum(axis=0)
    lower, upper = fevd.conf_int()
    found["shares, 4"] = covered(parts / parts.sum(1, keepdims=True), lower[:, 3], upper[:, 3])
    return found


def fits(design, method, samples):
    for seed in range(samples):
        results = dp.PanelVAR.from_formula(FORMULA, design([1, seed])[0], method=method).fit()
        if results.converged:
            yield seed, results


def delta_bands(results, seed):
    return results.irf(4), results.fevd(4)


def block_diagonal_bands(results, seed):
    """The bands of a time-series VAR, which ignore the covariance of Phi and Sigma."""
    irf, fevd = delta_bands(results, seed)
    cov = irf._bands.cov.copy()
    cov[:4, 4:] = cov[4:, :4] = 0
    irf._bands = fevd._bands = replace(irf._bands, cov=cov)
    return irf, fevd


def bootstrap_bands(results, seed):
    options = {"bands": "bootstrap", "replications": 199, "seed": seed, "progress": False}
    return results.irf(4, **options), results.fevd(4, **options)


def rows(design, method, samples, **bands):
    found = {label: [] for label in bands}
    for seed, results in fits(design, method, samples):
        for label, make in bands.items():
            found[label].append(coverage(design, *make(results, seed)))
    size = design.design, design.n_entities, design.n_periods
    return [
        [*size, method, label.replace("_", " "), len(each), *pd.DataFrame(each).mean().map(percent)]
        for label, each in found.items()
    ]


def percent(share):
    return f"{100 * share:.1f}"


def table(cells):
    header = ["design", "N", "T", "method", "bands", "samples", *COLUMNS, "shares, 4"]
    return markdown(header, [row for cell in cells for row in cell])


def delta():
    cells = [rows(BASE, "tml", 1000, delta=delta_bands, block_diagonal=block_diagonal_bands)]
    for design, method in [
        (replace(BASE, n_entities=2000), "tml"),
        (replace(BASE, design=5), "tml"),
        (replace(BASE, n_entities=100, n_periods=3), "tml"),
        (BASE, "fdols-corrected"),
        (BASE, "difference"),
        (BASE, "system"),
    ]:
        cells.append(rows(design, method, 1000, delta=delta_bands))
    return table(cells)


def bootstrap():
    cells = [(BASE, "tml", 100), (BASE, "difference", 100), (replace(BASE, design=1), "fdls", 200)]
    return table(rows(*cell, bootstrap=bootstrap_bands) for cell in cells)


def tests():
    found = []
    for design in (BASE, replace(BASE, design=5), replace(BASE, design=3, pi=3.0)):
        pvalues = [r.stationarity_test().pvalue for _, r in fits(design, "tml-stationary", 400)]
        rejected = percent(np.mean(np.array(pvalues) < 0.05))
        found.append(["stationarity", design.design, f"{design.pi:g}", len(pvalues), rejected])
    pvalues = [results.ar_test(2).pvalue for _, results in fits(BASE, "difference", 1000)]
    found.append(["joint AR(2)", 2, 1, len(pvalues), percent(np.mean(np.array(pvalues) < 0.05))])
    return markdown(["test", "design", "π", "samples", "rejected at 5%"], found)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dp.DynpanelWarning)
    parts = {"delta": delta, "bootstrap": bootstrap, "tests": tests}
    for part in sys.argv[1:] or parts:
        print(parts[part](), end="\n\n", flush=True)
