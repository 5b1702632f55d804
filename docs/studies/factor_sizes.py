"""The sizes of the t and J tests of the multi-factor estimators, at N = 800.

The design is Juodis and Sarafidis's with correlated loadings and no feedback, in which every method
is consistent. Run as ``python -m docs.studies.factor_sizes``.
"""

from functools import partial

import dynpanel as dp
from docs.studies.reproduction.shared import markdown
from dynpanel import simulation

REPLICATIONS = 400
DESIGN = simulation.JuodisSarafidis(n_entities=800, rho=0.6)
METHODS = "fivu", "fivr", "qld", "qd", "linear", "projection", "qml"


def fit(method, data):
    if method == "qml":
        return dp.FactorQML.from_formula("y ~ L.y + x", data).fit()
    formula = "y ~ L.y + x" if method == "linear" else "y ~ L.y + pred(x)"
    return dp.FactorGMM.from_formula(formula, data, method=method).fit()


def sizes(draws):
    rates = (draws["pvalue"] < 0.05).groupby(draws["name"]).mean()
    return [f"{rates[name]:.3f}" if name in rates else "" for name in ("L.y", "x", "Hansen test")]


def main():
    estimators = {method: partial(fit, method) for method in METHODS}
    draws, rows = simulation.replicate(DESIGN, estimators, REPLICATIONS, seed=1, progress=False), []
    for method, own in draws.groupby("estimator", sort=False):
        used = own[own["failure"] == ""]
        quiet = used[used["warning"] == ""]
        n_used, n_quiet = used["replication"].nunique(), quiet["replication"].nunique()
        counts = REPLICATIONS - n_used, n_used - n_quiet
        rows.append([f"`{method}`", *sizes(used), *counts, ", ".join(filter(None, sizes(quiet)))])
    header = ["Method", "t of `L.y`", "t of `x`", "J", "Failed", "Warned", "Without a warning"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
