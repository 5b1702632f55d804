"""All that the package has to tell the user about a fit: one record, and one way to report it.

A check is a function that returns a list of `Finding`, and its caller hands that list to `report`.
Whatever is reported while a model is made or fitted becomes ``results.findings``. Python's
warnings, the summary, tables, plots and ``diagnose()`` are views of that one list.
"""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType
from typing import Literal, get_args

from dynpanel._record import Record
from dynpanel.exceptions import DynpanelWarning

Status = Literal["warning", "note", "ok", "not available"]
# What a finding is about, the most serious first.
Kind = Literal[
    "convergence",  # the numbers are not an optimum, or not the only one
    "bias",  # the formula or the counts show that the estimate is biased
    "test",  # a specification test
    "data",  # the data or the formula may not be what the user meant
    "inference",  # standard errors, tests and intervals
    "instruments",  # their number and their strength
    "stability",
    "bounds",  # the comparison with the within and pooled estimates
    "method",  # which rows, terms and weights made the estimate
]
_PACKAGE = f"{Path(__file__).parent}{os.sep}"


@dataclass(frozen=True)
class Finding(Record):
    """One thing that a user should know about a fit.

    Attributes
    ----------
    topic : str
        A few words, which every view of a warning shows.
    status : str
        ``"warning"`` if a printed number may mislead, and ``"note"`` for bookkeeping.
        ``diagnose()`` also lists checks that are ``"ok"`` or ``"not available"``.
    finding : str
        What was found, in a sentence or two.
    remedy : str
        What to do about it.
    detail : str
        The evidence and the reasons, which ``diagnose()`` adds.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.FixedEffects.from_formula("n ~ w", firms, entity="firm", time="year").fit()
    >>> [found.topic for found in res.findings if found.kind == "bias"]
    []
    """

    topic: str
    status: Status
    finding: str
    remedy: str = ""
    kind: Kind = "test"  # code tells findings apart by this, never by their text
    detail: str = ""
    # The parameters whose standard errors are not valid. Each set of estimates has its own names.
    invalid_errors: tuple[str, ...] = field(default=(), compare=False)
    category: type[DynpanelWarning] = DynpanelWarning
    bootstrap_cures: bool = False  # whether the draws give those parameters valid errors

    @property
    def message(self) -> str:
        """The text of Python's warning."""
        return " ".join(filter(None, [f"{self.topic}:", self.finding, self.detail, self.remedy]))

    @property
    def line(self) -> str:
        """The text below a summary, which leaves the detail to ``diagnose()``."""
        lead = f"Warning: {self.topic}." if self.status == "warning" else ""
        return " ".join(filter(None, [lead, self.finding, self.remedy]))


def warning(
    topic: str,
    kind: Kind,
    finding: str,
    remedy: str = "",
    *,
    detail: str = "",
    invalid_errors: Iterable[str] = (),
    category: type[DynpanelWarning] = DynpanelWarning,
) -> Finding:
    """Return the finding that a printed number may mislead."""
    return Finding(topic, "warning", finding, remedy, kind, detail, tuple(invalid_errors), category)


def note(topic: str, finding: str, remedy: str = "") -> Finding:
    """Return a finding that is only bookkeeping."""
    return Finding(topic, "note", finding, remedy, "method")


def by_seriousness(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Return each finding once: the warnings first, and the most serious of them first."""

    def rank(found: Finding) -> tuple[int, int]:
        return get_args(Status).index(found.status), get_args(Kind).index(found.kind)

    return tuple(sorted(dict.fromkeys(findings), key=rank))


def warnings_among(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Return the warnings alone, the most serious first."""
    return by_seriousness(found for found in findings if found.status == "warning")


def warning_topics(findings: Iterable[Finding]) -> tuple[str, ...]:
    """Return the topic of every warning, which is the least that any view shows."""
    return tuple(dict.fromkeys(found.topic for found in warnings_among(findings)))


def topics_line(topics: Iterable[str]) -> str:
    """Return what a plot, a test or a set says of its fit's warnings. Empty if there are none."""
    listed = "; ".join(topics)
    return f"Warning: {listed}. See the fit's diagnose()." if listed else ""


@dataclass(frozen=True)
class _Collection:
    found: list[Finding]
    outer: _Collection | None
    passes_on: bool


_collection: ContextVar[_Collection | None] = ContextVar("findings", default=None)
_needs_inference = ContextVar("needs_inference", default=True)


@contextmanager
def collecting(pass_on: bool = True) -> Iterator[list[Finding]]:
    """Gather what is reported in this block, each finding once. Other threads are not affected.

    The findings go on to the enclosing block, and from the outermost to Python's warnings. With
    ``pass_on=False`` they stop here, as those of an auxiliary fit or of a bootstrap draw must.
    """
    collection = _Collection([], _collection.get(), pass_on)
    token = _collection.set(collection)
    try:
        yield collection.found
    finally:
        _collection.reset(token)


@contextmanager
def coefficients_only() -> Iterator[None]:
    """Let the fits in this block skip their covariances, their tests and the checks of those."""
    token = _needs_inference.set(False)
    try:
        yield
    finally:
        _needs_inference.reset(token)


def needs_inference() -> bool:
    """Say whether anyone will read the tests and the standard errors of the fit in the making."""
    return _needs_inference.get()


def report(findings: Iterable[Finding]) -> None:
    """Add findings to the model or fit in the making, and give each new warning as Python's."""
    for found in findings:
        if _reaches_user(found) and found.status == "warning":
            _warn_at_caller(found)


def _reaches_user(found: Finding) -> bool:
    """Add a finding to the open collections, until one has it already or keeps it to itself."""
    collection = _collection.get()
    while collection is not None:
        if found in collection.found:
            return False
        collection.found.append(found)
        if not collection.passes_on:
            return False
        collection = collection.outer
    return True


def _warn_at_caller(found: Finding) -> None:
    """Warn at the first line of the call stack that lies outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(found.message, found.category, stacklevel=level)
