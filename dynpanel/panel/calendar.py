"""Place the values of a time column on an evenly spaced calendar."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._options import count
from dynpanel._typing import Codes
from dynpanel.exceptions import DynpanelError, PanelDataError
from dynpanel.panel.dates import read_times

MAX_SPAN = 10_000
MAX_STRAY_GAP = 100
_UNITS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day", "s": "second"}
_WAYS_OUT = (
    "Give time_step (a number, or 'Y', 'Q', 'M', 'W' or 'D') to keep the gaps, or "
    "time_step='observed' to treat the times that occur as consecutive."
)


@dataclass(frozen=True)
class Calendar:
    """Consecutive periods, numbered from 0.

    A time is held as an ordinal: the number itself, the ordinal of a pandas Period of frequency
    ``unit``, or a position among ``categories``.
    """

    unit: str  # "number", "category" or a key of _UNITS
    step: int | None  # None if the times that occur count as consecutive
    ordinals: Codes  # of each period
    categories: tuple[Any, ...] = ()

    @property
    def is_numeric(self) -> bool:
        """Whether the labels are numbers."""
        return self.unit in ("number", "Y")

    def label(self, period: int) -> Any:
        """Return the name of a period, such as 1980 or "2001Q3". It may lie beyond the end."""
        beyond = max(period - len(self.ordinals) + 1, 0)
        ordinal = int(self.ordinals[period - beyond]) + beyond * (self.step or 1)
        if beyond and (self.step is None or (self.categories and ordinal >= len(self.categories))):
            return f"{self.label(period - beyond)}+{beyond}"
        if self.unit == "category":
            return self.categories[ordinal]
        if self.is_numeric:
            return ordinal + 1970 * (self.unit == "Y")
        return str(pd.Period(ordinal=ordinal, freq=self.unit))

    @property
    def step_text(self) -> str:
        """The step, in words."""
        if self.step is None:
            return "as observed"
        unit = _UNITS.get(self.unit)
        return f"{self.step} {unit}{'s' * (self.step > 1)}" if unit else str(self.step)


def place(values: pd.Index, name: str, time_step: Any) -> tuple[Calendar, Codes]:
    """Return the calendar of these distinct times, and the period of each.

    ``time_step`` is the user's option, or the calendar of an earlier fit, to be kept to.
    """
    known = time_step if isinstance(time_step, Calendar) else None
    unit, step = (known.unit, known.step) if known else _read_option(time_step)
    infer = time_step is None
    rule, ordinals = _ordinals(values, name, unit, known, observed=not infer and step is None)
    distinct = np.unique(ordinals)
    if infer:
        step = _infer_step(replace(rule, ordinals=distinct), name)
    if step is None:
        distinct = np.union1d(distinct, known.ordinals) if known else distinct
        _check_span(replace(rule, ordinals=distinct), len(distinct), name)
        return replace(rule, step=None, ordinals=distinct), np.searchsorted(distinct, ordinals)
    found = replace(rule, step=step, ordinals=distinct)
    if (off := np.flatnonzero((distinct - distinct[0]) % step)).size:
        raise PanelDataError(
            f"In the time column {name!r}, {found.label(off[0])} is not a whole number of steps "
            f"of {found.step_text} after {found.label(0)}. Correct it, or change time_step."
        )
    _check_span(found, (distinct[-1] - distinct[0]) // step + 1, name)
    if infer:
        _check_stray(found, name)
    every = np.arange(distinct[0], distinct[-1] + 1, step)
    return replace(found, ordinals=every), (ordinals - distinct[0]) // step


def _read_option(time_step: Any) -> tuple[str | None, int | None]:
    if not isinstance(time_step, str):
        return None, None if time_step is None else count("time_step", time_step)
    if time_step == "observed":
        return None, None
    if match := re.fullmatch("([1-9][0-9]{0,5})?([YQMWD])", time_step):
        return match[2], int(match[1] or 1)
    raise DynpanelError(
        "time_step must be a whole number, a frequency such as 'Y', '5Y', 'Q', 'M', 'W' or 'D', "
        f"or 'observed', not {time_step!r}."
    )


def _ordinals(
    values: pd.Index, name: str, unit: str | None, known: Calendar | None, observed: bool
) -> tuple[Calendar, Codes]:
    """Return a calendar that has only its unit, and the ordinal of each value."""
    empty = np.zeros(0, int)
    times = None if unit == "category" else _times(values, name, observed)
    if times is None:
        if unit not in (None, "category"):
            raise PanelDataError(
                f"The time column {name!r} holds categories, such as {values[0]!r}, but the fit "
                "or time_step counts in numbers or dates."
            )
        categories, ordinals = _positions(values, known)
        return Calendar("category", None, empty, categories), ordinals
    if not isinstance(times, pd.DatetimeIndex):
        if unit not in (None, "number", "Y"):
            raise PanelDataError(
                f"The time column {name!r} holds numbers, but the step is in {_UNITS[str(unit)]}s. "
                "Convert it to dates, or give time_step as a number."
            )
        return Calendar(unit or "number", None, empty), times - 1970 * (unit == "Y")
    if unit == "number":
        raise PanelDataError(
            f"The time column {name!r} holds dates, but held numbers in the fit. Convert it."
        )
    unit = unit or _date_unit(times)
    return Calendar(unit, None, empty), times.to_period(unit).asi8


def _times(values: pd.Index, name: str, observed: bool) -> Codes | pd.DatetimeIndex | None:
    """Read sorted values as numbers or dates. None means that only their order counts."""
    ordered = isinstance(values, pd.CategoricalIndex) and values.ordered
    try:
        times = read_times(values, name)
    except PanelDataError:
        if ordered or (observed and values.dtype.kind in "fm" and np.isfinite(values).all()):
            return None
        raise
    if ordered and (back := np.flatnonzero(times[1:] < times[:-1])).size:
        first, second = values[back[0] : back[0] + 2].tolist()
        raise PanelDataError(
            f"The categories of the time column {name!r} put {first!r} before {second!r}. Reorder "
            "them, or number the periods: use .cat.codes if that order is meant."
        )
    return times


def _positions(values: pd.Index, known: Calendar | None) -> tuple[tuple[Any, ...], Codes]:
    """Return the ordered categories of a time column, and the position of each value."""
    declared = getattr(values, "categories", values).tolist()
    categories = tuple(declared)
    if known and list(known.categories) != declared[: len(known.categories)]:
        # Other data may lack some of the fit's periods, or declare later ones.
        ordered = getattr(values, "ordered", False) or values.dtype.kind in "fm"
        seen = [i for i, value in enumerate(declared) if value in known.categories]
        later = declared[seen[-1] + 1 :] if seen and ordered else []
        categories = (*known.categories, *later)
    ordinals = pd.Index(categories).get_indexer(values.tolist())
    if (ordinals < 0).any():
        raise PanelDataError(
            f"The time {values[ordinals < 0].tolist()[0]!r} is not among the fit's periods. Make "
            "the column an ordered categorical that has those first."
        )
    return categories, ordinals


def _date_unit(dates: pd.DatetimeIndex) -> str:
    """Return the longest unit in which the dates all have about the same place."""
    dates = dates.unique()
    if not dates.normalize().is_unique:
        return "s"
    months, day = np.asarray(dates.year * 12 + dates.month), np.asarray(dates.day)
    # The first or last working day of a month moves by up to three days.
    aligned = np.ptp(day) == 0 or day.max() <= 4 or (dates.days_in_month - day).max() <= 3
    if not aligned or len(set(months)) < len(months):
        return "D"
    step = np.gcd.reduce(months - months[0])
    return "Y" if step % 12 == 0 else "Q" if step % 3 == 0 else "M"


def _infer_step(found: Calendar, name: str) -> int:
    """Return the shortest distance between the times, if all the others are multiples of it."""
    gaps = np.diff(found.ordinals)
    if found.unit == "category" or not gaps.size:
        return 1
    if found.unit == "number":
        _check_packed(found.ordinals, name)
    if found.unit == "D":
        dates = pd.DatetimeIndex(found.ordinals.astype("datetime64[D]"))
        if dates.day.max() <= 12 and dates.month.nunique() == 1 and dates.year.nunique() > 1:
            raise PanelDataError(
                f"In the time column {name!r}, day and month look swapped: every date, such as "
                f"{found.label(1)}, falls in the first twelve days of one month. Read the dates "
                "again with pd.to_datetime(..., format=...)."
            )
    step = int(gaps.min())
    sparse = found.unit in ("D", "s") and gaps.sum() > 2 * step * len(gaps)
    if (gaps % step).any() or sparse:
        short, odd = int(gaps.argmin()), int((gaps if sparse else gaps % step).argmax())
        raise PanelDataError(
            f"The times in {name!r} are irregular: {found.label(short)} is followed by "
            f"{found.label(short + 1)}, but {found.label(odd)} by {found.label(odd + 1)}. "
            f"{_WAYS_OUT}"
        )
    return step


def _check_packed(numbers: Codes, name: str) -> None:
    """Refuse 200112, 200201 and the like, where a new year or century would read as a gap."""
    if numbers[0] == 0 and numbers[-1] == 99 and np.diff(numbers).max() > 20:
        raise PanelDataError(
            f"The time column {name!r} seems to hold two-digit years, so 0 would come before 99. "
            "Write them with four digits, or give time_step."
        )
    if not 15_000 <= numbers[0] <= numbers[-1] < 25_000_000:
        return
    for base, last, form in ((10, 4, "YYYYQ"), (100, 53, "YYYYMM"), (10_000, 1231, "YYYYMMDD")):
        years, parts = np.divmod(numbers, base)
        dated = years[0] >= 1500 and years[-1] < 2500 and parts.min() >= 1 and parts.max() <= last
        if dated and np.ptp(years) and np.ptp(parts):
            raise PanelDataError(
                f"The time column {name!r} seems to hold dates written {form}, as in {numbers[0]}, "
                "so each new year would be a gap. Convert it to dates, or give "
                "time_step='observed'."
            )


def _check_stray(found: Calendar, name: str) -> None:
    """Refuse a gap that dwarfs the rest of the calendar, as from 219 typed for 2019."""
    gaps = np.diff(found.ordinals) // (found.step or 1)
    if gaps.size and gaps.max() > max(MAX_STRAY_GAP, 10 * len(found.ordinals)):
        at = int(gaps.argmax())
        raise PanelDataError(
            f"The time column {name!r} jumps from {found.label(at)} to {found.label(at + 1)}, over "
            f"{gaps[at] - 1:,} periods in which no entity has data. Correct a mistyped time, or "
            "give time_step to keep that gap."
        )


def _check_span(found: Calendar, span: int, name: str) -> None:
    if span > MAX_SPAN:
        raise PanelDataError(
            f"The time column {name!r} runs from {found.label(0)} to "
            f"{found.label(len(found.ordinals) - 1)}, a span of {span:,} periods; the limit is "
            f"{MAX_SPAN:,}. Correct a mistyped time, or give a longer time_step."
        )
