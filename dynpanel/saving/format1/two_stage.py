"""The two_stage results of format 1."""

from typing import Any

from dynpanel.saving.format1 import gmm
from dynpanel.saving.format1.common import Version1, strengths


def details(old: Version1) -> Any:
    """Return the family's record."""
    if "partial_f" in old.details:
        old.details["partial_f"] = strengths(old.details["partial_f"])
    old.details["instruments"] = gmm.blocks(old.details["instruments"])
    return old.details | {"filled": None, "level_test": None}
