"""The two-stage results of format 1."""

from typing import Any

from dynpanel.saving.format1 import gmm
from dynpanel.saving.format1.common import Version1, strengths
from dynpanel.saving.plain import Stored


def details(old: Version1) -> Stored:
    """Return the `TwoStageDetails`. Their notes join the fit's."""
    state = old.state
    state["notes"] = state["notes"] + old.details["notes"]
    if "first_stage" in state["options"]:
        state["options"]["first_stage"] = _first_stage(state["options"]["first_stage"])
    fit_options = state["fit_options"]
    if "second_steps" in fit_options:  # a second step had the paper's form; a VAR has none
        fit_options["second_corrected"] = False
    names = ("second_steps", "second_homoskedastic", "second_corrected")
    options = {name: fit_options[name] for name in names if name in fit_options}
    second = {
        "options": Stored("SecondStageOptions", options),
        "is_gamma": old.details["second"],
        "cov_uncorrected": old.details["cov_uncorrected"],
        "hansen": old.details["hansen"],
        "n_instruments": old.details["n_instruments"],
        "blocks": gmm.blocks(old.details["instruments"]),
        "strengths": strengths(old.details["partial_f"]),
        "level_test": None,
    }
    stages = {
        "first_stage": _first_stage(old.details["first_stage"]),
        "second_stage": Stored("SecondStageDetails", second),
    }
    return Stored("TwoStageDetails", stages)


def _first_stage(held: Any) -> Any:
    """The numbers of another package's results were a dict."""
    if not isinstance(held, dict):
        return held
    fields = dict(held)
    fields["influence_function"] = fields.pop("influence")
    return Stored("OutsideResults", fields)
