"""Juodis and Sarafidis (2014), the first rows of Tables A.3, A.5, A.7 and A.9."""

from functools import partial

import dynpanel as dp
from docs.studies.reproduction.shared import Figure, failures, markdown, published
from dynpanel.simulation import JuodisSarafidis, summarize

REPLICATIONS = 400  # the paper has 2,000
BAND = 0.25


class Median(Figure):
    """A root median squared error, which has a wider band than an RMSE."""

    @property
    def outside(self):
        return not abs(self.ours / self.paper - 1) <= BAND


def fit(method, data):
    return dp.FactorGMM.from_formula("y ~ L.y + pred(x)", data, method=method).fit()


def cell(run, delta, paper, replications=REPLICATIONS):
    """Return the draws of one design, and a row for each method."""
    estimators = {method: partial(fit, method) for method in paper["method"]}
    draws = run(JuodisSarafidis(delta=delta), estimators, replications, tests=False)
    ours, rows = summarize(draws), []
    for p in paper.itertuples():
        alpha, beta = ours.loc[p.method, "L.y"], ours.loc[p.method, "x"]
        pairs = (alpha, p.alpha), (beta, p.beta)
        figures = [Median.of(row, "median_abs_error", theirs) for row, theirs in pairs]
        rows.append([f"{delta:g}", f"`{p.method}`", p.table, *figures])
    return draws, rows


def report(run):
    cells = [
        cell(run, float(d), paper) for d, paper in published("juodis_sarafidis").groupby("delta")
    ]
    rows = [row for _, own in cells for row in own]
    inside = [not figure.outside for row in rows for figure in row[3:]]
    return "\n\n".join(
        [
            f"Inside the band: {sum(inside)} of {len(inside)}. {failures([d for d, _ in cells])}",
            markdown(["δ", "Method", "Table", "`L.y`", "`x`"], rows),
        ]
    )
