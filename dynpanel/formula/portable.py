"""Let a model be pickled and copied with the caller's modules and functions that it uses."""

from __future__ import annotations

import importlib
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NoReturn

from dynpanel.exceptions import DynpanelError

_CANNOT_PICKLE = (pickle.PicklingError, TypeError, AttributeError, NotImplementedError)


class Scope(dict[str, Any]):
    """The caller's objects that a formula uses, by name. A copy shares them."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Scope:
        return Scope(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Scope, ({name: _portable(name, value) for name, value in self.items()},)


def _portable(name: str, value: Any) -> Any:
    """Return the value, or something that pickles in its place.

    A module goes by its name. A lambda or a local function goes by cloudpickle, if that is there.
    """
    try:
        pickle.dumps(value)
    except _CANNOT_PICKLE:
        pass
    else:
        return value
    if isinstance(value, ModuleType) and getattr(value, "__spec__", None):
        return _Remade(importlib.import_module, value.__name__)
    for package in ("cloudpickle", "joblib.externals.cloudpickle"):
        try:
            return _Remade(pickle.loads, importlib.import_module(package).dumps(value))
        except (ImportError, *_CANNOT_PICKLE):
            continue
    return LeftBehind(name)


@dataclass(frozen=True)
class _Remade:
    """Unpickles as ``make(argument)``."""

    make: Callable[[Any], Any]
    argument: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return self.make, (self.argument,)


class LeftBehind:
    """Holds the place of an object that could not be pickled. The model's columns are kept."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self, *args: Any, **options: Any) -> NoReturn:
        raise DynpanelError(
            f"This needs {self._name}, which could not be pickled with the model. Define it at "
            "the top of a module, or install cloudpickle, and make the model again."
        )

    __getitem__ = __call__

    def __getattr__(self, attribute: str) -> NoReturn:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        self()
