"""The static results of format 1."""

from dynpanel.saving.format1.common import Version1, strengths
from dynpanel.saving.plain import Stored


def details(old: Version1) -> Stored:
    """Return the family's record. Its notes join those of the fit."""
    old.state["notes"] = [*old.state["notes"], *old.details["notes"]]
    names = ("sigma2_u", "sigma2_alpha", "rsquared_within", "df_resid")
    common = {name: old.details[name] for name in names}
    if old.results_class == "StaticResults":
        return Stored("StaticDetails", common)
    instrumented = {
        "method": old.state["options"].get("method"),
        "n_instruments": old.details["n_instruments"],
        "hansen": old.details["hansen"],
        "sargan": old.details["sargan"],
        "strengths": strengths(old.details["partial_f"]),
        "calendar_instruments": [],
        "idle_gain": None,
    }
    return Stored("StaticIVDetails", common | instrumented)
