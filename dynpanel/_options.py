"""Checks of keyword arguments, and the wording that messages share."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import TypeVar

import numpy as np

from dynpanel.exceptions import DynpanelError

T = TypeVar("T")


def listing(items: Iterable[object], last: str = "and", most: int = 8) -> str:
    """Join items as prose, cutting a long list short."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    if len(words) > 1:
        return f"{', '.join(words[:-1])} {last} {words[-1]}"
    return "".join(words)


def choice(name: str, value: T, allowed: Sequence[object]) -> T:
    """Return the value of an option, if it is one of those allowed."""
    if not (value is None or isinstance(value, str | Integral)) or value not in allowed:
        options = listing(map(repr, allowed), "or", most=20)
        raise DynpanelError(f"{name} must be {options}, not {value!r}.")
    return value


def flag(name: str, value: object) -> bool:
    """Return the value of a true-or-false option. The text "False" must not count as true."""
    if not isinstance(value, bool | np.bool_ | Integral) or value not in (0, 1):
        raise DynpanelError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def count(name: str, value: object, least: int = 1) -> int:
    """Return the value of a whole-number option."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DynpanelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
