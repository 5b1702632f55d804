"""Turn the saved results of one format version into those of the next."""

from collections.abc import Callable
from typing import Any

from dynpanel.base.plain import decode, encode

Saved = dict[str, Any]


def _from_version_1(saved: Saved) -> Saved:
    """Keep the first edition's instruments, and say that the later additions are absent."""
    state = decode(saved["state"])
    state["recipe"] |= {"presample": False, "edition": 1}
    details = decode(saved["details"])
    if saved["class"] in ("GMMResults", "GMMVARResults"):
        details["filled"] = None
    if saved["class"] in ("TwoStageResults", "TwoStageVARResults"):
        details["level_test"] = None
    return saved | {"state": encode(state), "details": encode(details)}


# By the version that each one reads. Results that a result holds have a version of their own.
MIGRATIONS: dict[int, Callable[[Saved], Saved]] = {1: _from_version_1}
