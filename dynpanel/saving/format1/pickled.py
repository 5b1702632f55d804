"""The attributes of the first version's other pickles: what its results returned.

Those were pickled as any object is. A ``state`` is what ``__setstate__`` is given, by any version.
"""

from collections.abc import Callable, Iterable
from dataclasses import astuple
from typing import Any, NamedTuple

from dynpanel.core.fit import Estimates, Fit

State = dict[str, Any]
_KINDS = {
    "Convergence": "convergence",
    "Instrument count": "instruments",
    "Stability": "stability",
    "Within and pooled OLS bounds": "bounds",
}


def derived_results(state: State, fit_of: Callable[[Any], Fit]) -> State:
    """Return the attributes of long-run effects, a nonlinear test or a bootstrap."""
    state = dict(state)
    if "_state" not in state:
        return state
    state["record"] = Estimates(**state.pop("_state"))
    state["title"] = state.pop("_title")
    if state.get("_fit") is not None:  # a bootstrap held whole results
        state["_fit"] = fit_of(state["_fit"]).bare()
    return state


def diagnosis(state: State) -> list[tuple[Any, ...]]:
    """Return the findings of a diagnosis."""
    if "_findings" in state:
        return with_kinds(map(astuple, state["_findings"]))
    return state["findings"]


class OldComparison(NamedTuple):
    """A comparison that held the results themselves, and its cells by section and by fit."""

    results: dict[str, Any]
    params: list[str]
    labels: dict[str, str]
    sections: list[list[Any]]  # the headings, the coefficients, the facts and the tests
    notes: list[str]


def comparison(state: State) -> OldComparison | None:
    """Return what a comparison of the first version held, or None for a later one."""
    if "_sections" not in state:
        return None
    return OldComparison(
        state["_fits"], state["_params"], state["_labels"], state["_sections"], state["_notes"]
    )


def with_kinds(findings: Iterable[tuple[Any, ...]]) -> list[tuple[str, ...]]:
    """Return each topic, status, finding and remedy, followed by the kind that it lacked."""
    return [(*entry[:4], _kind(entry[0])) for entry in findings]


def _kind(topic: str) -> str:
    if topic.startswith("Instruments of "):
        return "instruments"
    return _KINDS.get(topic, "test")
