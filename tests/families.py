"""One small fit of every estimator, made once and copied for each test."""

import copy
import warnings
from functools import cache

import dynpanel as dp
from tests.panels import KEYS, simulate

DYNAMIC, STATIC, BOTH = "y ~ L.y + x", "y ~ x + uncorr(x1)", "y + p ~ L.y + L.p + x"
FEW = {"collapse": True}
CASES = {
    "difference": ("DifferenceGMM", f"{DYNAMIC} + pred(p)", FEW | {"time_effects": True}),
    "system": ("SystemGMM", f"{DYNAMIC} | f", FEW | {"transform": "fod", "cre": "mundlak"}),
    "two_stage": ("TwoStage", f"{DYNAMIC} + uncorr(x1) | f + corr(g) | iv(z)", FEW),
    "two_stage_qml": ("TwoStage", f"{DYNAMIC} | f", {"first_stage": "qml"}),
    "fe_qml": ("FixedEffectsQML", DYNAMIC, {"time_effects": True}),
    "re_qml": ("RandomEffectsQML", f"{DYNAMIC} | f", {"cre": "chamberlain"}),
    "bias_corrected": ("BiasCorrected", f"{DYNAMIC} + L2.y", {}),
    "jackknife": ("BiasCorrected", f"{DYNAMIC} + pred(p)", {"method": "jackknife"}),
    "predetermined": ("PredeterminedQML", f"{DYNAMIC} + pred(p)", {"time_effects": True}),
    "within": ("FixedEffects", "y ~ L(0/1).x + C(x1 > 0)", {}),
    "hausman_taylor": ("HausmanTaylor", f"{STATIC} | f + corr(g) | iv(z)", {}),
    "fef": ("FEF", "y ~ x | f + corr(g) | iv(z)", {}),
    "fevd": ("FEVD", "y ~ x | f", {}),
    "var_tml": ("PanelVAR", BOTH, {}),
    "var_within": ("PanelVAR", BOTH, {"method": "within"}),
    "var_gmm": ("PanelVAR", BOTH, FEW | {"method": "difference"}),
    "var_two_stage": ("PanelVAR", f"{BOTH} | f", FEW | {"method": "system"}),
    "factor_gmm": ("FactorGMM", "y ~ L.y + x", {"method": "qld"}),
    "factor_qml": ("FactorQML", DYNAMIC, {}),
}


@cache
def _panel():
    return simulate(n=120, periods=7)


def panel():
    """The last period, 2006, is left out of each family's sample."""
    return _panel().copy()


def fit(model, formula, data=None, subset=None, fit_options=None, **options):
    """Fit without the warnings that small samples draw."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dp.DynpanelWarning)
        data = panel() if data is None else data
        made = getattr(dp, model).from_formula(formula, data, subset, **(KEYS | options))
        return made.fit(**fit_options or {})


def quick(formula, data=None, subset=None, **options):
    """A cheap fit of a dynamic model."""
    return fit("SystemGMM", formula, data, subset, collapse=True, **options)


@cache
def _family(name):
    model, formula, options = CASES[name]
    classical = {"cov_type": "nonrobust"} if model == "FEVD" else {}  # its robust one is singular
    return fit(model, formula, None, "year < 2006", classical, **options)


def family(name):
    return copy.deepcopy(_family(name))


def with_params(res, values):
    """Return a copy with some coefficients replaced, to reach cases that data seldom give."""
    twin = copy.deepcopy(res)
    for name, value in values.items():
        twin._record.params[twin._record.names.index(name)] = value
    return twin
