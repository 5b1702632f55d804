"""Lower-case shortcuts for each estimator's ``from_formula``, as in ``statsmodels.formula.api``.

Examples
--------
>>> import dynpanel as dp
>>> import dynpanel.formula.api as dpf
>>> firms = dp.datasets.load("empluk")
>>> dpf.difference_gmm("n ~ L.n + w", firms, entity="firm", time="year").fit().nobs
751
"""

import dynpanel

difference_gmm = dynpanel.DifferenceGMM.from_formula
system_gmm = dynpanel.SystemGMM.from_formula
two_stage = dynpanel.TwoStage.from_formula
fixed_effects_qml = dynpanel.FixedEffectsQML.from_formula
random_effects_qml = dynpanel.RandomEffectsQML.from_formula
factor_gmm = dynpanel.FactorGMM.from_formula
factor_qml = dynpanel.FactorQML.from_formula

__all__ = [
    "difference_gmm",
    "factor_gmm",
    "factor_qml",
    "fixed_effects_qml",
    "random_effects_qml",
    "system_gmm",
    "two_stage",
]
