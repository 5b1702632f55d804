"""The findings of a diagnosis in format 1, which had a topic but no kind."""

from collections.abc import Iterable
from typing import Any

_KINDS = {
    "Convergence": "convergence",
    "Instrument count": "instruments",
    "Stability": "stability",
    "Within and pooled OLS bounds": "bounds",
}


def with_kinds(findings: Iterable[tuple[Any, ...]]) -> list[tuple[str, ...]]:
    """Return each topic, status, finding and remedy, followed by its kind."""
    return [(*entry[:4], _kind(entry[0])) for entry in findings]


def _kind(topic: str) -> str:
    if topic.startswith("Instruments of "):
        return "instruments"
    return _KINDS.get(topic, "test")
