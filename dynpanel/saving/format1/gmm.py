"""The GMM results of format 1."""

from typing import Any

from dynpanel.saving.format1.common import Version1
from dynpanel.saving.plain import Stored

_OPTIONS = ("transform", "collapse", "max_lag", "auto_instruments", "ahn_schmidt", "pca")
_KEPT_AS_THEY_WERE = (
    *("n_instruments", "n_linear", "hansen", "weight_rank", "first_criterion", "first_params"),
    *("weight_params", "variance_ratio", "iterations"),
)


def details(old: Version1) -> Stored:
    """Return the `GMMDetails`. Their notes join the fit's."""
    state = old.state
    state["notes"] = state["notes"] + old.details["notes"]
    options = {name: state["options"][name] for name in _OPTIONS if name in state["options"]}
    options["system"] = state["model"] == "SystemGMM" or state["options"].get("method") == "system"
    defaults = {"variance_ratio": None, "homoskedastic": None}
    fields = {name: old.details[name] for name in _KEPT_AS_THEY_WERE}
    fields["options"] = Stored("GMMOptions", options)
    fields["fit_options"] = Stored("GMMFitOptions", defaults | state["fit_options"])
    fields["blocks"] = blocks(old.details["instruments"])
    fields["filled"] = None
    return Stored("GMMDetails", fields)


def blocks(instruments: dict[str, Any]) -> list[Stored]:
    """Return each `InstrumentBlock`. Only its name told its kind."""
    found = []
    for name, (equation, columns, count) in instruments.items():
        kind = _kind(name)
        ending = f', eq="{equation}")'
        plain_iv = None
        if kind == "iv" and name.endswith(ending):
            plain_iv = name.removeprefix("iv(").removesuffix(ending)
        fields = {"name": name, "kind": kind, "equation": equation, "columns": columns}
        found.append(Stored("InstrumentBlock", fields | {"count": count, "plain_iv": plain_iv}))
    return found


def _kind(name: str) -> str:
    if name.startswith(("gmm(", "principal components")):
        return "gmm"
    if name.startswith("iv("):
        return "iv"
    if name.startswith("ahn_schmidt"):
        return "ahn_schmidt"
    return "constant"
