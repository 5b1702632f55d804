"""The online appendix to Kripfganz and Schwarz's paper, Tables 9 to 13."""

import pandas as pd

import dynpanel as dp
from docs.studies.reproduction.shared import Figure, failures, markdown, published, tally
from dynpanel.simulation import KripfganzSchwarzAppendix, summarize

QML_REPLICATIONS, GMM_REPLICATIONS = 3000, 500
HEADER = ["Of", "Estimator", "Bias", "RMSE", "Size", "SE/SD"]
TABLES = {
    9: ("no mean stationarity", KripfganzSchwarzAppendix(mean_stationary=False)),
    10: ("omega = 1", KripfganzSchwarzAppendix(variance_ratio=1.0)),
    11: ("omega = 1/3", KripfganzSchwarzAppendix(variance_ratio=1 / 3)),
    12: ("effect variance 2", KripfganzSchwarzAppendix(effect_variance=2.0)),
    13: ("tau = 2", KripfganzSchwarzAppendix(signal_to_noise=2.0)),
}

# The appendix does not give its lag depths. These are five collapsed lags of each variable.
MODEL = "y ~ L.y + uncorr(x1) + x2 | f1 + corr(f2)"
SYSTEM = f"{MODEL} | gmm(y, lags=(2, 6)) + gmm(x1 + x2, lags=(0, 4), eq='diff') + iv(z, eq='level')"
SYSTEM += " + gmm(D.x1 + D.x2, lags=(0, 0), eq='level')"
NONLINEAR = f"{MODEL} | gmm(y, lags=(2, 6), eq='diff') + gmm(x1 + x2, lags=(0, 4), eq='diff')"
NONLINEAR += " + iv(z, eq='level')"


def gmm(kind, formula, **options):
    def fit(data):
        return kind.from_formula(formula, data, collapse=True, **options).fit(weight="block")

    return fit


def two_stage_qml(data):
    return dp.TwoStage.from_formula(f"{MODEL} | iv(z)", data, first_stage="qml").fit()


GMM = {
    "sGMM1": gmm(dp.SystemGMM, SYSTEM),
    "sGMM2": gmm(dp.TwoStage, SYSTEM),
    "nlGMM1": gmm(dp.SystemGMM, NONLINEAR, ahn_schmidt="noserial"),
    "nlGMM2": gmm(dp.TwoStage, NONLINEAR, first_stage="difference", ahn_schmidt="noserial"),
}


def report(run):
    paper, parts = published("appendix"), []
    for number, (title, design) in TABLES.items():
        draws = [
            run(design, {"QML2": two_stage_qml}, QML_REPLICATIONS, long_run=True, tests=False),
            run(design, GMM, GMM_REPLICATIONS, long_run=True, tests=False),
        ]
        ours, qml, others = summarize(pd.concat(draws)), [], []
        for p in paper[paper["table"] == number].itertuples():
            row = ours.loc[p.estimator, p.name]
            figures = [
                Figure.of(row, measure, getattr(p, measure), digits=digits)
                for measure, digits in {"bias": 4, "rmse": 4, "size": 3, "se_sd": 3}.items()
            ]
            (others if p.estimator in GMM else qml).append([p.name, p.estimator, *figures])
        others.sort(key=lambda row: list(GMM).index(row[1]))
        parts += [
            f"### Table {number}: {title}",
            f"QML2. {tally(qml)} {failures(draws[:1])}",
            f"GMM. {tally(others)} {failures(draws[1:])}",
            markdown(HEADER, qml + others),
        ]
    return "\n\n".join(parts)
