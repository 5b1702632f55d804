"""Estimators for short dynamic panels, in the style of statsmodels."""

from dynpanel import datasets, simulation
from dynpanel._version import __version__
from dynpanel.base.hausman import hausman_test
from dynpanel.base.resampling import BootstrapResults
from dynpanel.base.results import PanelResults, from_saved
from dynpanel.base.sensitivity import Sensitivity
from dynpanel.bias_corrected.model import BiasCorrected
from dynpanel.bias_corrected.results import BiasCorrectedResults
from dynpanel.choosing.auto import auto
from dynpanel.exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    DynpanelError,
    DynpanelWarning,
    FormulaError,
    IdentificationError,
    InstrumentWarning,
    PanelDataError,
)
from dynpanel.factor.model import FactorGMM, FactorQML
from dynpanel.factor.results import FactorGMMResults, FactorQMLResults
from dynpanel.findings import Finding
from dynpanel.gmm.diagnostics.nested import difference_test
from dynpanel.gmm.model import DifferenceGMM, SystemGMM
from dynpanel.gmm.results import GMMResults
from dynpanel.inference import HypothesisTest
from dynpanel.postestimation.comparison import Comparison, compare
from dynpanel.postestimation.confidence_sets import ConfidenceSet
from dynpanel.postestimation.derived import DerivedResults
from dynpanel.postestimation.diagnosis import Diagnosis
from dynpanel.predetermined.model import PredeterminedQML
from dynpanel.predetermined.results import PredeterminedResults
from dynpanel.qml.model import FixedEffectsQML, RandomEffectsQML
from dynpanel.qml.results import QMLResults
from dynpanel.saving import old_paths as _old_paths
from dynpanel.saving import returned as _returned
from dynpanel.stata.api import from_stata, translate_stata
from dynpanel.static.model import FEF, FEVD, FixedEffects, HausmanTaylor
from dynpanel.static.results import StaticIVResults, StaticResults
from dynpanel.two_stage.model import TwoStage
from dynpanel.two_stage.results import TwoStageResults
from dynpanel.var.model import PanelVAR
from dynpanel.var.order import LagOrder
from dynpanel.var.responses import ImpulseResponses, VarianceDecomposition
from dynpanel.var.results import PanelVARResults

_returned.register(from_saved)
_old_paths.register()

__all__ = [
    "FEF",
    "FEVD",
    "BiasCorrected",
    "BiasCorrectedResults",
    "BootstrapResults",
    "CollinearityWarning",
    "Comparison",
    "ConfidenceSet",
    "ConvergenceWarning",
    "DerivedResults",
    "Diagnosis",
    "DifferenceGMM",
    "DynpanelError",
    "DynpanelWarning",
    "FactorGMM",
    "FactorGMMResults",
    "FactorQML",
    "FactorQMLResults",
    "Finding",
    "FixedEffects",
    "FixedEffectsQML",
    "FormulaError",
    "GMMResults",
    "HausmanTaylor",
    "HypothesisTest",
    "IdentificationError",
    "ImpulseResponses",
    "InstrumentWarning",
    "LagOrder",
    "PanelDataError",
    "PanelResults",
    "PanelVAR",
    "PanelVARResults",
    "PredeterminedQML",
    "PredeterminedResults",
    "QMLResults",
    "RandomEffectsQML",
    "Sensitivity",
    "StaticIVResults",
    "StaticResults",
    "SystemGMM",
    "TwoStage",
    "TwoStageResults",
    "VarianceDecomposition",
    "__version__",
    "auto",
    "compare",
    "datasets",
    "difference_test",
    "from_saved",
    "from_stata",
    "hausman_test",
    "simulation",
    "translate_stata",
]
