"""Turn results of format 1 into those of format 2.

Format 1 held string-keyed dicts. Each family's module turns its own into records. They are written
as `Stored`, not as today's classes, so that this step stays as it is when those change.
"""

from typing import Any

from dynpanel.saving.format1 import factor, gmm, qml, static, two_stage, var
from dynpanel.saving.format1.common import Version1, fit_record
from dynpanel.saving.format1.findings import with_kinds
from dynpanel.saving.plain import Held, Stored, decode, encode

# By the name of the results class: changes a Version1 in place, and returns the details.
_FAMILIES = {
    "GMMResults": gmm.details,
    "QMLResults": qml.details,
    "StaticResults": static.details,
    "StaticIVResults": static.details,
    "TwoStageResults": two_stage.details,
    "PanelVARResults": var.details,
    "LikelihoodVARResults": var.details,
    "GMMVARResults": var.details,
    "TwoStageVARResults": var.details,
    "FactorGMMResults": factor.details,
    "FactorQMLResults": factor.details,
}


def migrate(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the same results in format 2."""
    old = Version1(
        results_class=saved["class"],
        state=decode(saved["state"]),
        details=decode(saved["details"]),
        kept=decode(saved["kept"]),
    )
    old.state["options"] |= {name: Held(held) for name, held in saved["held_options"].items()}
    old.details |= {name: Held(held) for name, held in saved["held_details"].items()}
    if old.kept.get("diagnosis"):
        old.kept["diagnosis"] = with_kinds(old.kept["diagnosis"])
    details: Any = old.details
    if old.results_class in _FAMILIES:
        details = _FAMILIES[old.results_class](old)
    data = decode(saved["data"])
    parts = {
        "results_class": old.results_class,
        "record": fit_record(old),
        "details": details,
        "kept": old.kept,
        "data": None if data is None else Stored("SavedData", data),
        "scope": {name: decode(plain) for name, (plain,) in saved["scope"].items()},
    }
    versions = {"format_version": 2, "dynpanel_version": saved["dynpanel_version"]}
    return versions | {name: encode(value) for name, value in parts.items()}
