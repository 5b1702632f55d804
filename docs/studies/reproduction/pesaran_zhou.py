"""Pesaran and Zhou (2016), supplement, Tables B1, B5, B7, B13 and C2."""

from statistics import NormalDist

import dynpanel as dp
from docs.studies.reproduction.shared import Figure, failures, markdown, published, tally
from dynpanel.simulation import PesaranZhou, summarize

REPLICATIONS = 1000
ALTERNATIVE = 0.95
HEADER = ["N", "T", "Estimator", "Bias", "RMSE", "Size", "Power"]


def estimator(kind, formula, cov_type="robust"):
    options = {"cross_term": False} if kind is dp.FEF else {}  # the paper's covariance
    return lambda data: kind.from_formula(formula, data).fit(cov_type, **options)


INSTRUMENTED = "y ~ x1 + x2 | corr(z1 + z2) | iv(r1 + r2 + r3 + r4)"
# The supplement does not say whether the estimated effects have a mean of zero. Here they do.
CENTRED = "center(y) ~ 0 + center(x1) + center(x2) | z1 + z2"
EXOGENOUS = {
    "FEF": estimator(dp.FEF, "y ~ x1 + x2 | z1 + z2"),
    "FEVD without": estimator(dp.FEVD, "y ~ 0 + x1 + x2 | z1 + z2", "nonrobust"),
    "FEVD without, centred": estimator(dp.FEVD, CENTRED, "nonrobust"),
    "FEVD": estimator(dp.FEVD, "y ~ x1 + x2 | z1 + z2", "nonrobust"),
}
ENDOGENOUS = {
    "FEF-IV": estimator(dp.FEF, INSTRUMENTED),
    "HTM": estimator(dp.HausmanTaylor, INSTRUMENTED, "nonrobust"),
}
SECTION_C = {
    "FEF-IV": estimator(dp.FEF, "y ~ x1 + x2 | z1 + corr(z2) | iv(r)"),
    "HT": estimator(dp.HausmanTaylor, "y ~ uncorr(x1 + x2) | z1 + corr(z2)", "nonrobust"),
}
TABLES = {
    "B1": ("z1", EXOGENOUS, {"dgp": "A", "errors": "homoskedastic"}),
    "B5": ("z1", EXOGENOUS, {"dgp": "A", "errors": "serial"}),
    "B7": ("z1", ENDOGENOUS, {"dgp": "B", "errors": "homoskedastic"}),
    "B13": ("z1", ENDOGENOUS, {"dgp": "C", "errors": "homoskedastic"}),
    "C2": ("z2", SECTION_C, {"dgp": "section-c", "errors": "homoskedastic"}),
}


def figures(draws, name, label, paper):
    """Return the bias, RMSE, size and power of one estimator of one coefficient."""
    own = draws[draws["estimator"] == label]
    row = summarize(own).loc[label, name]
    own = own[(own["name"] == name) & (own["failure"] == "")]
    rejects = abs(own["estimate"] - ALTERNATIVE) > NormalDist().inv_cdf(0.975) * own["std_err"]
    return [
        Figure.of(row, "bias", paper["bias"], digits=4),
        Figure.of(row, "rmse", paper["rmse"], digits=4),
        Figure.of(row, "size", paper["size"]),
        Figure("power", rejects.mean(), rejects.astype(float).sem(), paper["power"], digits=2),
    ]


def report(run):
    paper, parts = published("pesaran_zhou"), []
    for table, (name, estimators, options) in TABLES.items():
        rows, draws = [], []
        for (n, t), cell in paper[paper["table"] == table].groupby(["n_entities", "n_periods"]):
            design = PesaranZhou(n_entities=int(n), n_periods=int(t), **options)
            draws.append(run(design, estimators, REPLICATIONS, tests=False))
            for label in estimators:
                theirs = cell.set_index("estimator").loc[label.removesuffix(", centred")]
                rows.append([n, t, label, *figures(draws[-1], name, label, theirs)])
        parts += [
            f"### Table {table}: {name}, design {options['dgp']}, {options['errors']} errors",
            f"{tally(rows)} {failures(draws)}",
            markdown(HEADER, rows),
        ]
    return "\n\n".join(parts)
