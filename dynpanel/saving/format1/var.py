"""The panel VAR results of format 1."""

from dynpanel.saving.format1 import gmm, two_stage
from dynpanel.saving.format1.common import Version1
from dynpanel.saving.plain import Stored


def details(old: Version1) -> Stored | None:
    """Return the record of the method's family. Least squares has none."""
    if old.results_class == "TwoStageVARResults":  # its first stage has the process
        return two_stage.details(old)
    process = Stored("ProcessEstimate", old.kept.pop("dynamics"))
    if old.results_class == "LikelihoodVARResults":
        old.state["notes"] = old.state["notes"] + old.details["notes"]
        fields = {name: old.details[name] for name in ("llf", "n_params", "maxima", "stationarity")}
        fields["root"] = old.state["fit_options"]["root"]
        return Stored("LikelihoodVARDetails", fields | {"process": process})
    old.kept["process"] = process
    return gmm.details(old) if old.results_class == "GMMVARResults" else None
