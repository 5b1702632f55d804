"""What simulation designs share.

A design is anything that, called with a seed, returns a DataFrame and the true parameters. Those
of the package are frozen dataclasses that check their fields in ``__post_init__``.
"""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dynpanel._options import count
from dynpanel._typing import Array
from dynpanel.exceptions import DynpanelError

Seed: TypeAlias = int | list[int] | np.random.Generator | None
Sample: TypeAlias = tuple[pd.DataFrame, pd.Series]
SimulationDesign: TypeAlias = Callable[[np.random.Generator], tuple[Any, Any]]

BURN_IN = 50  # the periods that are drawn and discarded before the sample starts
LONG_RUN = "long run: "  # goes before a variable's name, to name its long-run effect


def to_frame(variables: Mapping[str, Array], first_period: int = 0) -> pd.DataFrame:
    """Return a table indexed by entity and time.

    Each variable is periods by entities or, if it is time-invariant, has a value for each entity.
    """
    shape = np.broadcast_shapes(*(values.shape for values in variables.values()))
    periods, entities = shape
    index = pd.MultiIndex(
        [np.arange(entities), np.arange(periods) + first_period],
        np.divmod(np.arange(entities * periods), periods),
        names=["entity", "time"],
        verify_integrity=False,
    )
    columns = {name: np.broadcast_to(values, shape).T.ravel() for name, values in variables.items()}
    return pd.DataFrame(columns, index)


def autoregression(start: Array, persistence: Array | float, inputs: Array) -> Array:
    """Return ``v[0] = start`` and ``v[t] = persistence * v[t - 1] + inputs[t - 1]``."""
    values = np.concatenate([np.broadcast_to(start, inputs.shape[1:])[None], inputs])
    for t in range(1, len(values)):
        values[t] += persistence * values[t - 1]
    return values


def check_size(n_entities: int, n_periods: int) -> None:
    """Refuse a panel that is too small to be one."""
    count("n_entities", n_entities, 2)
    count("n_periods", n_periods, 2)


def check_between(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, closed: bool = False
) -> None:
    """Refuse anything but a finite number between the bounds, which ``closed`` includes."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if is_number else math.nan
    is_inside = low <= number <= high if closed else low < number < high
    if not (math.isfinite(number) and is_inside):
        left = "[" if closed else "("
        right = "]" if closed and high < math.inf else ")"
        raise DynpanelError(
            f"{name} must be a number in {left}{low:g}, {high:g}{right}, not {value!r}."
        )
