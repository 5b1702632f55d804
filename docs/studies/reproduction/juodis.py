"""Juodis (2018), Tables C.1 to C.6, and what `PanelVAR`'s own search gives in two of the cells."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

import dynpanel as dp
from docs.studies.reproduction import juodis_estimators
from docs.studies.reproduction.shared import SEED, Figure, failures, markdown, published
from dynpanel import simulation

REPLICATIONS = 1000  # the paper has 10,000
PANEL_VAR_REPLICATIONS = 300
# Multiples of the effects' variance in equation (5.2). The second was fitted to Tables C.1 to C.3.
VARIANCES = {"printed": 1.0, "fitted": 2.4}
ORDER = ["AB-GMM", "Sys-GMM", "FDLS", "TMLE", "TMLEc", "TMLEs", "TMLEr"]
NAMES = ["a:L.a", "a:L.b"]
HEADER = ["bias of φ11", "RMSE of φ11", "bias of φ12", "RMSE of φ12"]
KEYS = ["design", "n_entities", "n_periods", "pi"]
PAPER = published("juodis").set_index([*KEYS, "estimator", "name"])


class Rounded(Figure):
    """A figure whose band allows for the paper's two decimals, and that has one for the bias."""

    @property
    def outside(self):
        band = 3 * self.mcse if self.measure == "bias" else 0.10 * self.paper + 0.005
        return not np.isnan(self.paper) and not abs(self.ours - self.paper) <= band


class Both(NamedTuple):
    """One figure under each of `VARIANCES`."""

    printed: Rounded
    fitted: Rounded

    def __str__(self):
        ours = []
        for figure in self:
            text = str(figure._replace(paper=np.nan))
            ours.append(f"**{text}**" if figure.outside else text)
        paper = self.printed.paper
        theirs = "illegible" if np.isnan(paper) else f"{paper:.{self.printed.digits}f}"
        return f"{', '.join(ours)} / {theirs}"


def figures(summary, design, estimator):
    found = []
    for name in NAMES:
        row = summary.loc[estimator, name]
        key = (*(getattr(design, key) for key in KEYS), estimator, name)
        found.append(Rounded.of(row, "bias", PAPER["bias"].get(key, np.nan), scale=100, digits=1))
        found.append(Rounded.of(row, "rmse", PAPER["rmse"].get(key, np.nan)))
    return found


def papers_draws(design, replications):
    """Return the estimates by the paper's search, in the layout of `simulation.replicate`."""
    # Entities are independent, so one large panel can be cut into all the samples.
    data, truth = replace(design, n_entities=replications * design.n_entities)(SEED)
    y = data.to_numpy().reshape(replications, design.n_entities, -1, 2)
    draws = []
    for estimator, phi in juodis_estimators.estimates(y).items():
        for name, estimate in zip(NAMES, phi[:, 0].T, strict=True):
            columns = {
                "replication": range(replications),
                "estimator": estimator,
                "name": name,
                "true": truth[name],
                "estimate": estimate,
                "std_err": np.nan,
                "pvalue": np.nan,
                "failure": np.where(np.isnan(estimate), "no search converged", ""),
                "warning": "",
            }
            draws.append(pd.DataFrame(columns))
    return pd.concat(draws, ignore_index=True)


def table(number, replications):
    """Return the rows of one of the paper's tables, and the draws behind them."""
    rows, cells = [], []
    for n, t, pi in product((100, 250), (3, 6), (1.0, 3.0)):
        design = simulation.Juodis(
            design=number, n_entities=n, n_periods=t, pi=pi, covariances="printed"
        )
        summaries = []
        for multiple in VARIANCES.values():
            cells.append(papers_draws(replace(design, pi=pi * multiple**0.5), replications))
            summaries.append(simulation.summarize(cells[-1]))
        for estimator in ORDER:
            printed, fitted = (figures(summary, design, estimator) for summary in summaries)
            rows.append([n, t, f"{pi:g}", estimator, *map(Both, printed, fitted)])
    return rows, cells


def inside(rows):
    """Count the biases and then the RMSEs inside their bands, under each variance."""
    cells = [cell for row in rows for cell in row[4:] if not np.isnan(cell.printed.paper)]
    counts = []
    for measure, variance in product(("bias", "rmse"), VARIANCES):
        own = [getattr(cell, variance) for cell in cells if cell.printed.measure == measure]
        counts.append(sum(not figure.outside for figure in own))
    return [len(cells) // 2, *counts]


def papers_tables(replications):
    tables = {number: table(number, replications) for number in range(1, 7)}
    header = ["figures", *(f"{m}, as {v}" for m, v in product(("bias", "RMSE"), VARIANCES))]
    by_design = [[number, *inside(rows)] for number, (rows, _) in tables.items()]
    every_row = [row for rows, _ in tables.values() for row in rows]
    by_estimator = [[name, *inside(r for r in every_row if r[3] == name)] for name in ORDER]
    parts = [
        f"### Figures inside their bands\n\n{replications:,} replications a cell.",
        markdown(["design", *header], by_design),
        markdown(["estimator", *header], by_estimator),
    ]
    for number, (rows, cells) in tables.items():
        parts.append(f"### Table C.{number}: design {number}\n\n{failures(cells)}")
        parts.append(markdown(["N", "T", "π", "estimator", *HEADER], rows))
    return "\n\n".join(parts)


def fit(method, data):
    # The paper's model has no intercept, and its effects have a mean of zero.
    return dp.PanelVAR.from_formula("a + b ~ 0 + L.a + L.b", data, method=method).fit()


class Roots:
    """Three estimators from one search, since its maxima do not depend on ``root``."""

    def __init__(self):
        self.last = None, None

    def admissible(self, data):
        if self.last[0] is None or not data.equals(self.last[0]):
            self.last = data, fit("tml", data)
        return self.last[1]

    def other(self, root, data):
        results = self.admissible(data)
        if not results.converged:
            return results
        maxima = results.maxima  # the smallest comes first
        return maxima.loc[maxima["llf"].idxmax() if root == "global" else 1, NAMES].astype(float)


def in_differences():
    """Return `PanelVAR`'s versions of the estimators that the effects of design 2 do not move."""
    roots = Roots()
    return {
        "FDLS": partial(fit, "fdls"),
        "TMLE": partial(roots.other, "global"),
        "TMLEc": partial(fit, "tml-stationary"),
        "TMLEs": partial(roots.other, "smallest"),
        "TMLEr": roots.admissible,
    }


def by_panel_var(run):
    rows, cells = [], []
    for covariances, t in ("printed", 3), ("printed", 6), ("formula", 3):
        design = simulation.Juodis(design=2, n_entities=250, n_periods=t, covariances=covariances)
        estimators = in_differences()
        cells.append(run(design, estimators, PANEL_VAR_REPLICATIONS, tests=False))
        summary = simulation.summarize(cells[-1])
        rows += [[covariances, t, name, *figures(summary, design, name)] for name in estimators]
    title = "### Design 2 by `PanelVAR`'s own search, at N = 250 and π = 1"
    count = f"{cells[0]['replication'].nunique()} replications. {failures(cells)}"
    return "\n\n".join([title, count, markdown(["`covariances`", "T", "estimator", *HEADER], rows)])


def report(run):
    replications = min(REPLICATIONS, run.most or REPLICATIONS)
    return f"{papers_tables(replications)}\n\n{by_panel_var(run)}"
