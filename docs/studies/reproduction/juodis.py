"""Juodis (2018), Tables C.1 to C.3."""

from dataclasses import replace
from functools import partial
from itertools import product

import pandas as pd

import dynpanel as dp
from docs.studies.reproduction.shared import Figure, failures, markdown, published
from dynpanel import simulation

REPLICATIONS = {1: 300, 2: 300, 3: 100}  # by design; the paper has 10,000
ORDER = ["AB-GMM", "Sys-GMM", "FDLS", "TMLE", "TMLEc", "TMLEs", "TMLEr"]
NAMES = ["a:L.a", "a:L.b"]
HEADER = ["bias of φ11", "RMSE of φ11", "bias of φ12", "RMSE of φ12"]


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
    roots = Roots()
    return {
        "FDLS": partial(fit, "fdls"),
        "TMLE": partial(roots.other, "global"),
        "TMLEc": partial(fit, "tml-stationary"),
        "TMLEs": partial(roots.other, "smallest"),
        "TMLEr": roots.admissible,
    }


GMM = {"AB-GMM": partial(fit, "difference"), "Sys-GMM": partial(fit, "system")}


class Rounded(Figure):
    """A figure whose band allows for the paper's two decimals, and that has one for the bias."""

    @property
    def outside(self):
        band = 3 * self.mcse if self.measure == "bias" else 0.10 * self.paper + 0.005
        return not abs(self.ours - self.paper) <= band


def cell(run, design):
    """Return the draws. In designs 1 and 2, pi moves nothing that is in differences."""
    same = replace(design, pi=1.0) if design.design < 3 else design
    return pd.concat(
        [
            run(design, GMM, REPLICATIONS[design.design], tests=False),
            run(same, in_differences(), REPLICATIONS[design.design], tests=False),
        ]
    )


def figures(draws, design, estimator):
    keys = ["design", "n_entities", "n_periods", "pi"]
    paper = published("juodis").set_index([*keys, "estimator", "name"])
    ours = simulation.summarize(draws[draws["estimator"] == estimator])
    found = []
    for name in NAMES:
        row = ours.loc[estimator, name]
        theirs = paper.loc[(*(getattr(design, key) for key in keys), estimator, name)]
        found.append(Rounded.of(row, "bias", theirs["bias"], scale=100, digits=1))
        found.append(Rounded.of(row, "rmse", theirs["rmse"]))
    return found


def table(run, number):
    rows, cells = [], []
    for n, t, pi in product((100, 250), (3, 6), (1.0, 3.0)):
        design = simulation.Juodis(
            design=number, n_entities=n, n_periods=t, pi=pi, covariances="printed"
        )
        cells.append(cell(run, design))
        rows += [[n, t, f"{pi:g}", name, *figures(cells[-1], design, name)] for name in ORDER]
    inside = [sum(not f.outside for row in rows for f in row[start::2]) for start in (4, 5)]
    counts = (
        f"{REPLICATIONS[number]} replications. Inside the band, of {2 * len(rows)} each: "
        f"bias {inside[0]}, RMSE {inside[1]}."
    )
    body = markdown(["N", "T", "π", "estimator", *HEADER], rows)
    return f"### Table C.{number}: design {number}\n\n{counts} {failures(cells)}\n\n{body}"


def stationary_start(run):
    """Show what design 2 gives if it does start from its stationary distribution."""
    design = simulation.Juodis(design=2, n_entities=250, n_periods=3)
    estimators = {name: in_differences()[name] for name in ("FDLS", "TMLEc")}
    draws = run(design, estimators, 100, tests=False)
    rows = [[name, *figures(draws, design, name)] for name in estimators]
    title = '### Design 2 with `covariances="formula"`, at N = 250 and T = 3'
    return f"{title}\n\n100 replications.\n\n{markdown(['estimator', *HEADER], rows)}"


def report(run):
    kept = {}

    def once(design, estimators, *args, **options):
        key = design, *estimators
        if key not in kept:
            kept[key] = run(design, estimators, *args, **options)
        return kept[key]

    return "\n\n".join([*(table(once, number) for number in (1, 2, 3)), stationary_start(once)])
