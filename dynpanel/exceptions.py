"""Errors and warnings."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE = f"{Path(__file__).parent}{os.sep}"


class DynpanelError(ValueError):
    """The root of every error that dynpanel raises for bad input.

    Examples
    --------
    >>> import dynpanel as dp
    >>> try:
    ...     dp.datasets.load("wage")
    ... except dp.DynpanelError as error:
    ...     print(error)
    name must be 'democracy', 'empluk', 'fdi', 'snmesp' or 'wages', not 'wage'.
    """


class FormulaError(DynpanelError):
    """The formula is malformed, or asks for something that the estimator cannot do."""


class PanelDataError(DynpanelError):
    """The data do not form a panel on which the formula can be evaluated."""


class IdentificationError(DynpanelError):
    """The data and the instruments do not determine every coefficient."""


class DynpanelWarning(UserWarning):
    """The root of every warning that dynpanel gives.

    Examples
    --------
    >>> import warnings
    >>> import dynpanel as dp
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", dp.DynpanelWarning)
    """


class CollinearityWarning(DynpanelWarning):
    """A regressor was dropped, because the ones before it determine it."""


class InstrumentWarning(DynpanelWarning):
    """Instruments are too many or seem invalid, or a weighting matrix is singular."""


class ConvergenceWarning(DynpanelWarning):
    """An iteration stopped before it reached an optimum."""


# If it is set, warnings go into this list, as in a task whose warnings the user could not see.
held_warnings: ContextVar[list[tuple[str, type[DynpanelWarning]]] | None] = ContextVar(
    "held_warnings", default=None
)
_given: ContextVar[set[str] | None] = ContextVar("given_warnings", default=None)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Drop a warning that repeats one of this block's, as when two stages read the same data."""
    token = _given.set(set())
    try:
        yield
    finally:
        _given.reset(token)


def warn(message: str, category: type[DynpanelWarning] = DynpanelWarning) -> None:
    """Warn at the first line of the call stack that lies outside the package."""
    if (given := _given.get()) is not None:
        if message in given:
            return
        given.add(message)
    if (held := held_warnings.get()) is not None:
        held.append((message, category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def warn_all(messages: list[str], category: type[DynpanelWarning] = DynpanelWarning) -> list[str]:
    """Warn of each message, and return them as notes for the summary."""
    for message in messages:
        warn(message, category)
    return messages
