"""The estimators, with what their pages say that they bear. To add one, add it to ESTIMATORS."""

from dataclasses import replace

import dynpanel as dp
from tests.sweep.records import Estimator, Response, Setting, Trait
from tests.sweep.terms import HIDDEN_F, LAGGED_P, F, R, X

TIME_EFFECTS = Setting("time effects", {"time_effects": True}, traits=Trait.TIME_EFFECTS)
CLUSTERS = Setting(
    "clusters",
    fit={"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}},
    traits=Trait.CLUSTERS,
)
ONE_VARIANCE = Trait.CHANGING_VARIANCE | Trait.UNEQUAL_VARIANCE | Trait.CLUSTERS
FOD = Setting("fod", {"transform": "fod"})
COLLAPSE = Setting("collapse", {"collapse": True})
ONE_STEP = Setting("one step", fit={"steps": 1})
LINEAR_GMM = (
    FOD,
    COLLAPSE,
    ONE_STEP,
    Setting("max_lag", {"max_lag": 3}),
    Setting("fod, one step", FOD.model, ONE_STEP.fit),
    Setting("identity weight", fit={"weight": "identity"}),
    Setting("block weight", fit={"weight": "block"}),
)
GMM = (
    *LINEAR_GMM,
    Setting("pca", {"pca": True}),
    Setting("variance ratio", fit={"variance_ratio": "estimate"}),
    Setting("iterated", fit={"steps": "iterated"}),
    Setting("cue", COLLAPSE.model, {"steps": "cue"}),
    Setting("components", fit={"steps": 2, "homoskedastic": "components"}, rules_out=ONE_VARIANCE),
    Setting("classical", fit={"steps": 2, "cov_type": "nonrobust"}, rules_out=Trait.CLUSTERS),
    Setting("noserial", {"ahn_schmidt": "noserial"}, {"steps": 2, "homoskedastic": None}),
    Setting(
        "iid",
        {"ahn_schmidt": "iid"},
        {"steps": 2, "homoskedastic": None},
        rules_out=Trait.CHANGING_VARIANCE,
    ),
)
SELECTION = Trait.SELECTION_ON_F | Trait.SELECTION_ON_EFFECT
NOT_PROJECTED = Trait.CORRELATED_F | Trait.INSTRUMENTS | SELECTION
MUNDLAK = Setting("mundlak", {"cre": "mundlak"}, {}, Trait.PROJECTED_EFFECT, NOT_PROJECTED)
CHAMBERLAIN = Setting(
    "chamberlain",
    {"cre": "chamberlain"},
    traits=Trait.PROJECTED_EFFECT,
    rules_out=NOT_PROJECTED | Trait.UNBALANCED,
)
CRE = (MUNDLAK, CHAMBERLAIN)
# An effect that depends on the sample's own values of x is correlated with the response's growth.
# So a system first stage gets data in which the projection is needless, but true.
STATIONARY_CRE = tuple(replace(setting, traits=Trait.INDEPENDENT_F) for setting in CRE)
# A likelihood keeps one run of an entity's periods, and so takes its mean over other rows.
ONE_RUN_CRE = tuple(replace(setting, rules_out=setting.rules_out | Trait.GAPS) for setting in CRE)
PERIOD_VARIANCES = {"period_variances": True}
SECOND_STEPS = Setting("second_steps=2", fit={"second_steps": 2})

# What every estimator bears, unless its entry takes it away.
BASIC = (
    Trait.CORRELATED_X
    | Trait.UNBALANCED
    | Trait.GAPS
    | Trait.SHORT_RUNS
    | Trait.SELECTION_ON_F
    | Trait.GROWTH_ON_F
    | Trait.OFF_MEAN
    | Trait.TRENDING_PRODUCT
    | Trait.UNEQUAL_VARIANCE
    | Trait.CLUSTERS
    | Trait.TIME_EFFECTS
    | Trait.INDEPENDENT_F
)
FEEDBACK = Trait.PREDETERMINED | Trait.ENDOGENOUS
VAR_GMM = BASIC | Trait.CHANGING_VARIANCE | Trait.LAG | Trait.ENDOGENOUS
WITHIN = BASIC | Trait.CHANGING_VARIANCE
LIKELIHOOD = BASIC | Trait.LAG
DYNAMICS = Trait.LAG | Trait.MORE_LAGS | Trait.DYNAMICS
DIFFERENCE = WITHIN | DYNAMICS | FEEDBACK | Trait.INSTRUMENTS
BY_PERIOD = LIKELIHOOD | Trait.CHANGING_VARIANCE
SYSTEM = DIFFERENCE & ~(Trait.OFF_MEAN | Trait.TRENDING_PRODUCT)
LEVELS = Trait.PART_2 | Trait.CORRELATED_F | Trait.UNCORR | Trait.PROJECTED_EFFECT
DEPENDS_ON_F = Trait.SELECTION_ON_F | Trait.GROWTH_ON_F
NO_LEVELS = Trait.SELECTION_ON_EFFECT
VARIANCE = Trait.CHANGING_VARIANCE
ANY_LAGS = LIKELIHOOD | Trait.MORE_LAGS | NO_LEVELS
# What makes a level equation's instruments invalid, without and with f in its error.
BAD_LEVELS = Trait.SELECTION_ON_EFFECT | Trait.TRENDING_PRODUCT
BAD_FIRST_STAGE = BAD_LEVELS | DEPENDS_ON_F


def one_stage(name: str, model_class: type, bears: Trait, *settings: Setting) -> Estimator:
    f = F if Trait.PART_2 in bears else HIDDEN_F
    return Estimator(name, model_class, bears, settings, terms=(X, f))


def two_stage(first_stage: str, bears: Trait, *settings: Setting) -> Estimator:
    name = f"TwoStage {first_stage}"
    estimator = one_stage(name, dp.TwoStage, bears | LEVELS, *settings, SECOND_STEPS)
    return replace(estimator, options={"first_stage": first_stage})


def panel_var(method: str, bears: Trait, *settings: Setting) -> Estimator:
    """A VAR of y and p, of which the equation of y is checked."""
    return Estimator(
        f"PanelVAR {method}",
        dp.PanelVAR,
        bears | Trait.PART_2 | Trait.CORRELATED_F | Trait.UNCORR,
        settings,
        options={"method": method},
        terms=(LAGGED_P, X, F),
        responses=(Response("y + p", "L.y", "L.y"),),
        prefix="y:",
    )


def factor(name: str, model_class: type, bears: Trait, **options: str) -> Estimator:
    common = Trait.FACTOR | Trait.LAG | Trait.CORRELATED_X | Trait.TIME_EFFECTS
    return Estimator(
        name,
        model_class,
        bears | common | Trait.OFF_MEAN | Trait.UNEQUAL_VARIANCE,
        options={"time_effects": True, **options},
        terms=(X,),
        traits=Trait.FACTOR | Trait.TIME_EFFECTS,
    )


RANDOM_EFFECTS = (LIKELIHOOD | LEVELS) & ~Trait.CORRELATED_F
SYSTEM_STAGE = (*GMM, *STATIONARY_CRE)
ESTIMATORS = (
    one_stage("DifferenceGMM", dp.DifferenceGMM, DIFFERENCE | NO_LEVELS, *GMM),
    replace(one_stage("SystemGMM", dp.SystemGMM, SYSTEM | LEVELS, *GMM, *CRE), notices=BAD_LEVELS),
    replace(
        two_stage("default", SYSTEM & ~DEPENDS_ON_F, *SYSTEM_STAGE),
        options={},
        notices=BAD_FIRST_STAGE,
    ),
    replace(two_stage("system", SYSTEM & ~DEPENDS_ON_F, *SYSTEM_STAGE), notices=BAD_FIRST_STAGE),
    replace(two_stage("conditional", SYSTEM, *SYSTEM_STAGE), notices=BAD_LEVELS),
    two_stage("difference", DIFFERENCE | NO_LEVELS, *GMM, *CRE),
    replace(two_stage("qml", LIKELIHOOD | NO_LEVELS, *ONE_RUN_CRE), notices=VARIANCE),
    replace(two_stage("bias-corrected", ANY_LAGS, *CRE), notices=VARIANCE),
    two_stage("within", WITHIN | NO_LEVELS, *CRE),
    replace(
        one_stage("FixedEffectsQML", dp.FixedEffectsQML, LIKELIHOOD | NO_LEVELS),
        notices=VARIANCE,
    ),
    Estimator(
        "RandomEffectsQML",
        dp.RandomEffectsQML,
        RANDOM_EFFECTS & ~Trait.CORRELATED_X,
        notices=VARIANCE,
        terms=(R, F),
    ),
    Estimator(
        "RandomEffectsQML cre",
        dp.RandomEffectsQML,
        RANDOM_EFFECTS & ~(Trait.GAPS | NOT_PROJECTED),
        (CHAMBERLAIN,),
        options=MUNDLAK.model,
        notices=VARIANCE,
        terms=(X, F),
        traits=Trait.PROJECTED_EFFECT,
    ),
    replace(one_stage("BiasCorrected", dp.BiasCorrected, ANY_LAGS), notices=VARIANCE),
    replace(
        one_stage("FixedEffectsQML by period", dp.FixedEffectsQML, BY_PERIOD | NO_LEVELS),
        options=PERIOD_VARIANCES,
    ),
    Estimator(
        "RandomEffectsQML by period",
        dp.RandomEffectsQML,
        (RANDOM_EFFECTS | VARIANCE) & ~Trait.CORRELATED_X,
        options=PERIOD_VARIANCES,
        terms=(R, F),
    ),
    replace(
        two_stage("qml by period", BY_PERIOD | NO_LEVELS),
        options={"first_stage": "qml", **PERIOD_VARIANCES},
    ),
    one_stage("FixedEffects", dp.FixedEffects, WITHIN | NO_LEVELS),
    one_stage(
        "HausmanTaylor",
        dp.HausmanTaylor,
        WITHIN | LEVELS,
        Setting("am", {"method": "am"}, rules_out=Trait.UNBALANCED),
        Setting("arithmetic", fit={"mean_periods": "arithmetic"}),
    ),
    one_stage("FEF", dp.FEF, WITHIN | LEVELS | NO_LEVELS),
    replace(panel_var("tml", LIKELIHOOD | NO_LEVELS), notices=VARIANCE),
    panel_var("difference", VAR_GMM | NO_LEVELS, *LINEAR_GMM),
    replace(
        panel_var("system", VAR_GMM & ~(Trait.OFF_MEAN | DEPENDS_ON_F), *LINEAR_GMM),
        notices=BAD_FIRST_STAGE,
    ),
    factor("FactorGMM fivu", dp.FactorGMM, VARIANCE | FEEDBACK | DYNAMICS, method="fivu"),
    factor(
        "FactorGMM qd", dp.FactorGMM, VARIANCE | Trait.UNBALANCED | Trait.SHORT_RUNS, method="qd"
    ),
    replace(factor("FactorQML", dp.FactorQML, Trait.NONE), notices=VARIANCE),
)
