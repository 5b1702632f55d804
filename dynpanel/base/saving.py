"""Save results as plain data under a format version, and open those of every earlier version."""

from __future__ import annotations

import warnings
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from statsmodels.base.model import Model

from dynpanel._version import __version__
from dynpanel.base.migrations import MIGRATIONS
from dynpanel.base.model import MODELS, PanelModel
from dynpanel.base.plain import NotPlain, decode, encode
from dynpanel.base.state import State
from dynpanel.exceptions import DynpanelError, DynpanelWarning
from dynpanel.formula.spec import Role
from dynpanel.panel.calendar import Calendar
from dynpanel.panel.source import read_source

if TYPE_CHECKING:
    from dynpanel.base.results import PanelResults

FORMAT_VERSION = 2
RESULTS: dict[str, type[PanelResults]] = {}  # by name


def to_saved(results: PanelResults) -> dict[str, Any]:
    """Return results as plain data. Results that they hold, such as a first stage, come along."""
    results._keep_all()
    state = dict(results._state)
    options, held_options = _split(results._state["options"])
    details, held_details = _split(results._details)
    return {
        "format_version": FORMAT_VERSION,
        "dynpanel_version": __version__,
        "class": type(results).__name__,
        "state": encode(state | {"options": options}),
        "details": encode(details),
        "kept": encode(results._kept),
        "data": encode(results._saved_data()),
        "scope": {name: plain for name, value in results._scope.items() if (plain := _try(value))},
        "held_options": held_options,
        "held_details": held_details,
    }


def _try(value: Any) -> list[Any]:
    """Return the plain form in a list, which is empty for a function and the like."""
    try:
        return [encode(value)]
    except NotPlain:
        return []


def _split(values: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    held = {name: to_saved(v) for name, v in values.items() if type(v) in RESULTS.values()}
    return {name: value for name, value in values.items() if name not in held}, held


def from_saved(saved: dict[str, Any]) -> PanelResults:
    """Open the plain data that a saved result consists of.

    ``load`` and ``pickle`` call this. It is the only part of dynpanel that a saved file names.

    Parameters
    ----------
    saved : dict
        What ``results.to_saved()`` returned, in this or an earlier version.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year").fit()
    >>> dp.from_saved(res.to_saved()).params.equals(res.params)
    True
    """
    if saved["format_version"] > FORMAT_VERSION:
        raise DynpanelError(
            f"These results were saved by dynpanel {saved['dynpanel_version']} in format "
            f"{saved['format_version']}, which version {__version__} cannot open. Upgrade dynpanel."
        )
    for version in range(saved["format_version"], FORMAT_VERSION):
        saved = MIGRATIONS[version](saved)
    state, details = decode(saved["state"]), decode(saved["details"])
    state["options"].update({name: from_saved(v) for name, v in saved["held_options"].items()})
    details.update({name: from_saved(v) for name, v in saved["held_details"].items()})
    results = RESULTS[saved["class"]].__new__(RESULTS[saved["class"]])
    scope = {name: decode(plain[0]) for name, plain in saved["scope"].items()}
    results._start(state, details, scope, decode(saved["kept"]), None, decode(saved["data"]))
    return results


from_saved.__module__ = "dynpanel"


def rebuild_model(state: State, data: dict[str, Any], scope: dict[str, Any]) -> PanelModel:
    """Make the model of saved results again, from the columns that were saved with them."""
    recipe = state["recipe"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DynpanelWarning)  # they were given when it was first made
        source = read_source(
            state["formula"],
            data["frame"],
            data["subset"],
            recipe["entity"],
            recipe["time"],
            state["time_effects"],
            Calendar(**recipe["calendar"]),
            scope,
            recipe["presample"],
        )
        spec = replace(source.spec, edition=recipe["edition"])
        source = replace(source, spec=spec, memory=recipe["memory"])
        return MODELS[state["model"]](source, **state["options"])


class DetachedModel(Model):
    """Stands in for a model whose data are gone. It knows the names that tables ask for."""

    endog = exog = None

    def __init__(self, state: State) -> None:
        responses = [response["name"] for response in state["responses"]]
        self.formula = state["formula"]
        self.k_constant = sum(Role(c["role"]) is Role.INTERCEPT for c in state["columns"])
        self.data = SimpleNamespace(
            ynames=responses[0] if len(responses) == 1 else responses,
            xnames=[column["name"] for column in state["columns"]],
            param_names=state["names"],
        )
