"""The var results of format 1."""

from typing import Any

from dynpanel.saving.format1 import gmm, two_stage
from dynpanel.saving.format1.common import Version1


def details(old: Version1) -> Any:
    """Return the family's record."""
    if old.results_class == "GMMVARResults":
        return gmm.details(old)
    if old.results_class == "TwoStageVARResults":
        return two_stage.details(old)
    return old.details
