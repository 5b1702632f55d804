"""The static results of format 1."""

from typing import Any

from dynpanel.saving.format1.common import Version1


def details(old: Version1) -> Any:
    """Return the family's record."""
    return old.details | {"filled": None, "level_test": None}
