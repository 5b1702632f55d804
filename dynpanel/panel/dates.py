"""Read the distinct values of a time column as whole numbers or as dates."""

import datetime
import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dynpanel.exceptions import PanelDataError

_NUMBER = re.compile(r"[-+]?\d+([.,]0+|\.\d+)?")
_QUARTER = re.compile(r"(?P<y>\d{4})[-: ]?q(?P<q>[1-4])|q(?P<q2>[1-4])[-/ ]?(?P<y2>\d{4})", re.I)
_CLOCK = re.compile(r"[ T]0?0:00(:00(\.0+)?)?(Z|\+00:?00)?$|\s12:00(:00)? AM$")
_PLAIN_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m", "%Y/%m", "%Ym%m", "%m/%Y", "%m-%Y"),
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M"),
    *(f.replace("%b", month) for month in ("%b", "%B") for f in (
        "%d%b%Y", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%b %d %Y", "%b %Y", "%b-%Y", "%Y %b", "%Y-%b"
    )),
)  # fmt: skip
# Each inner tuple holds readings that can be mistaken for one another.
_FORMATS = (
    *((f,) for f in _PLAIN_FORMATS),
    *((f"%d{s}%m{s}%Y", f"%m{s}%d{s}%Y") for s in "/.-"),
)


class UnreadableTime(PanelDataError):
    """The values are neither numbers nor dates."""


def read_times(values: list[Any], name: str) -> np.ndarray | pd.DatetimeIndex:
    """Return the values as integers or as dates. A Period stands for its last day."""
    if all(isinstance(v, pd.Period) for v in values):
        daily = values[0].end_time - values[0].start_time > pd.Timedelta(hours=23)
        return pd.DatetimeIndex([v.end_time.normalize() if daily else v.start_time for v in values])
    if all(isinstance(v, datetime.date | np.datetime64) for v in values):
        return pd.DatetimeIndex([pd.Timestamp(v).tz_localize(None) for v in values])
    if not all(isinstance(v, Real | Decimal) for v in values):
        texts = [_CLOCK.sub("", str(v).strip()) for v in values]
        if not all(map(_NUMBER.fullmatch, texts)):
            return _read_text(texts, name)
        values = [text.replace(",", ".") for text in texts]
    return _read_numbers(np.array(values, dtype=float), name)


def _read_numbers(numbers: np.ndarray, name: str) -> np.ndarray | pd.DatetimeIndex:
    """Accept whole numbers, and years with a fraction for the quarter or the month."""
    if (wild := ~(np.abs(numbers) < 2**53)).any():
        raise PanelDataError(
            f"The time column {name!r} holds {numbers[wild][0]}. Correct that row."
        )
    fractional = numbers != np.round(numbers)
    if not fractional.any():
        return numbers.astype(np.int64)
    months = np.round(numbers * 12).astype(int)
    if np.abs(numbers * 12 - months).max() < 0.05 and 1700 < numbers.min() <= numbers.max() < 2250:
        return pd.DatetimeIndex([pd.Timestamp(m // 12, m % 12 + 1, 1) for m in months])
    raise UnreadableTime(
        f"The time column {name!r} holds {numbers[fractional][0]:g}, which is neither a whole "
        "number nor a year with its quarter or month as a fraction. Convert it to integers or dates."
    )


def _parse_all(texts: list[str], form: str) -> list[datetime.datetime] | None:
    try:
        return [datetime.datetime.strptime(text, form) for text in texts]
    except ValueError:
        return None


def _read_text(texts: list[str], name: str) -> pd.DatetimeIndex:
    quarters = [match for text in texts if (match := _QUARTER.fullmatch(text))]
    if len(quarters) == len(texts):
        pairs = ((int(m["y"] or m["y2"]), int(m["q"] or m["q2"])) for m in quarters)
        return pd.DatetimeIndex([pd.Timestamp(year, 3 * quarter, 1) for year, quarter in pairs])
    for forms in _FORMATS:
        readings = [dates for form in forms if (dates := _parse_all(texts, form))]
        if readings and readings[0] != readings[-1]:
            text = next(t for t, a, b in zip(texts, *readings, strict=True) if a != b)
            raise PanelDataError(
                f"In the time column {name!r}, day and month could be swapped, as in {text!r}. "
                f"Convert it with pd.to_datetime(..., format={forms[0]!r}) or {forms[1]!r}."
            )
        if readings:
            return pd.DatetimeIndex(readings[0])
    odd = next((text for text in texts if not _NUMBER.fullmatch(text) and not _QUARTER.fullmatch(text)
                and not any(_parse_all([text], f) for forms in _FORMATS for f in forms)), None)  # fmt: skip
    cause = (
        "mixes ways of writing a date"
        if odd is None
        else f"holds {odd!r}, which is not a number or a date with a four-digit year"
    )
    raise UnreadableTime(
        f"The time column {name!r} {cause}. Convert it with pd.to_datetime(..., format=...), or "
        "make it an ordered categorical."
    )
