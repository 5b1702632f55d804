"""Open the pickles of formats 1 and 2 that name modules and classes: what results returned.

The table says only where each name was. Today's class is found by its name, so a move needs no
change here. A class that is renamed, or whose fields change, needs a step in ``format2.py``, under
its old name. The step of a renamed named tuple gets its fields by position.
"""

import importlib
import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

from dynpanel._record import Record
from dynpanel.findings import Finding, collecting
from dynpanel.formula.spec import Role
from dynpanel.saving import format2, returned
from dynpanel.saving.plain import Stored

OLD_PATHS = {
    "_tables": "PanelSummary SummaryTable Table",
    "core.cell_effects": "CellEffects",
    "core.fit": "ColumnFacts Estimates Fit Recipe",
    "core.k_statistic": "MomentPencil",
    "core.k_test": "KTest Point",
    "formula.spec": "Role",
    "gmm.diagnosis": "Diagnosis Finding",
    "inference": "HypothesisTest",
    "panel.calendar": "Calendar",
    "panel.clusters": "Clusters TwoWayClusters",
    "panel.weights": "WeightFacts",
    "postestimation.bootstrap": "BootstrapResults",
    "postestimation.comparison": "Comparison _Cell _Line _Shown",
    "postestimation.confidence_sets": "ConfidenceSet",
    "postestimation.derived": "DerivedResults Origin",
    "postestimation.diagnosis": "Diagnosis Finding",
    "postestimation.nonlinear": "NonlinearTest",
    "postestimation.reports": "Report _linearmodels_interval _statsmodels_interval",
    "var.bands": "Bands",
    "var.order": "LagOrder",
    "var.process": "Process",
    "var.responses": "ImpulseResponses VarianceDecomposition",
}


class _Gone:
    """Stands in for a class that no longer has its name, until what holds it is opened."""

    def __new__(cls, *values: Any) -> Any:
        gone = super().__new__(cls)
        vars(gone).update(enumerate(values))  # type: ignore[arg-type]
        return gone


def register() -> None:
    """Let pickle find every old path, and bring the attributes that it sets up to date."""
    for cls, restore in returned.restorers().items():
        cls.__setstate__ = _upgrading(restore)  # type: ignore[attr-defined]
    Finding.__new__ = staticmethod(_finding_of_tuple)  # type: ignore[method-assign, assignment]
    for path, names in OLD_PATHS.items():
        vars(_module(f"dynpanel.{path}"))["__getattr__"] = partial(_find, path, names.split())


def _finding_of_tuple(cls: type, *values: Any, **named: Any) -> Any:
    """Findings were named tuples, whose pickles give their fields to ``__new__`` alone."""
    found: Any = object.__new__(cls)
    vars(found).update(zip(("topic", "status", "finding", "remedy", "kind"), values, strict=False))
    return found


def _module(path: str) -> ModuleType:
    """Return the module, or an empty one in the place of one that has gone."""
    try:
        return importlib.import_module(path)
    except ModuleNotFoundError:
        _module(path.rpartition(".")[0])
        return sys.modules.setdefault(path, ModuleType(path))


def _find(path: str, names: list[str], name: str) -> Any:
    """Return what stands for a name that its module no longer has."""
    if name not in names:
        raise AttributeError(f"module 'dynpanel.{path}' has no attribute {name!r}")
    return (returned.known() | {"Role": Role}).get(name) or type(name, (_Gone,), {})


def _upgrading(restore: Callable[[Any, Any], None]) -> Callable[[Any, Any], None]:
    def set_state(self: Any, state: dict[str, Any]) -> None:
        new = format2.record(type(self).__name__, returned.mapped(state, _migrated))
        with collecting(pass_on=False):  # opening gives no warnings
            restore(self, returned.mapped(new.fields, _opened))

    return set_state


def _migrated(value: Any) -> Any:
    """Put an inner record through its step, unless pickle has done so as it set its attributes."""
    is_known = type(value) in returned.known().values()
    if is_known and isinstance(value, tuple):
        fields = value._asdict()  # type: ignore[attr-defined]
    elif not is_known and isinstance(value, Record | _Gone):
        fields = {key: item for key, item in vars(value).items() if str(key)[0] != "_"}  # no caches
    else:
        return value
    return format2.record(type(value).__name__, returned.mapped(fields, _migrated))


def _opened(value: Any) -> Any:
    if not isinstance(value, Stored):
        return value
    if value.name == "Table":  # format 1 kept a second copy of a summary's cells
        return None
    return returned.live(value.name, returned.mapped(value.fields, _opened))
