"""Pickles of what results return: plain data for `from_saved`, which name no class or module.

A class is known by its name alone, wherever it stands. Its name and its attributes are the format.
"""

import copyreg
import sys
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import cache, partial
from typing import Any

from dynpanel._record import Record
from dynpanel.saving import file
from dynpanel.saving.plain import Pickled, Stored, decode, encode, stored

# What users are given, and on the last line the parts of those that are not Records.
NAMES = """
    BootstrapResults Comparison ConfidenceSet DerivedResults Diagnosis Finding HypothesisTest
    ImpulseResponses LagOrder NonlinearTest PanelSummary Sensitivity SummaryTable
    VarianceDecomposition
    Bands Origin Process Report _Cell _Line _Shown _linearmodels_interval _statsmodels_interval
""".split()  # noqa: SIM905


@cache
def known() -> dict[str, Any]:
    """Return the class or function of each name, once the whole package has been imported."""
    return {
        name: vars(module)[name]
        for path, module in list(sys.modules.items())
        if path.startswith("dynpanel.")
        for name in vars(module).keys() & NAMES
        if vars(module)[name].__module__ == path
    }


@cache
def restorers() -> dict[type, Callable[[Any, Any], None]]:
    """Return what gives each class's instance its attributes, once those are in this format."""
    classes = [cls for cls in known().values() if isinstance(cls, type)]
    return {cls: getattr(cls, "__setstate__", _set_attributes) for cls in classes}


def _set_attributes(value: Any, attributes: dict[str, Any]) -> None:
    vars(value).update(attributes)


def register(opener: Callable[[file.Plain], Any]) -> None:
    """Have pickle write each class's instances as a call of ``opener``, which calls `read`."""

    def reduce(value: Any) -> tuple[Any, ...]:
        if isinstance(value, list):  # a table whose cells point back to it, so it must exist first
            return opener, (_write(value, {}),), vars(value), iter(value)
        return opener, (_write(value, _attributes(value)),)

    for cls in restorers():
        copyreg.pickle(cls, reduce)


def _attributes(value: Any) -> dict[str, Any]:
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    if is_dataclass(value):
        return stored(value).fields
    return value.__getstate__() if hasattr(value, "__getstate__") else vars(value)


def _write(value: Any, attributes: dict[str, Any]) -> file.Plain:
    record = Stored(type(value).__name__, mapped(attributes, _savable))
    return file.versions() | {"returned": encode(record)}


def mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """Change all that nested lists, tuples and dicts hold."""
    if type(value) in (list, tuple):
        return type(value)(mapped(item, change) for item in value)
    if type(value) is dict:
        return {key: mapped(item, change) for key, item in value.items()}
    return change(value)


def _savable(value: Any) -> Any:
    """Leave to pickle what saves itself, and what is the user's or another package's."""
    if isinstance(value, Record):
        return Stored(type(value).__name__, mapped(stored(value).fields, _savable))
    if isinstance(value, partial) and value.func in known().values():
        return Stored(value.func.__name__, {"args": Pickled(value.args)})
    saves_itself = isinstance(value, list | tuple | dict) or hasattr(type(value), "to_saved")
    return Pickled(value) if saves_itself or not file.is_plain(value) else value


def read(saved: file.Plain) -> Any:
    """Return the object that `register` had pickled."""
    return decode(saved["returned"], make_record=live)


def live(name: str, attributes: dict[str, Any]) -> Any:
    """Return an instance of today's class."""
    cls = known().get(name) or Record.by_name[name]
    if not isinstance(cls, type):
        return partial(cls, *attributes["args"])
    if is_dataclass(cls) or issubclass(cls, tuple):
        return cls(**attributes)
    value = cls.__new__(cls)  # type: ignore[call-overload]
    restorers()[cls](value, attributes)
    return value
