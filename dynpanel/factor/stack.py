"""The arrays that every multi-factor estimator works on.

A *variable* is a periods-by-entities array, and a *series* is one period of one variable. The
response and each regressor are variables at some lag. The instruments are series, so all lags of
a variable share them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dynpanel._typing import Array, Codes, Mask
from dynpanel.panel.design import CHUNK

EVERYONE = slice(None)
MAX_PERIODS, MAX_MOMENTS = 60, 2000  # each step of a search costs the square of the moments
_TURNOVER = 0.1  # see docs/studies/factor_unbalanced.py
_ROUNDING = 1e-12  # what is left of a series, relative to its size, once it has cancelled


class Variable(NamedTuple):
    """A variable, and the lags at which it instruments the error of a period."""

    name: str
    values: Array  # periods by entities, NaN where missing
    lags: tuple[float, float] | None  # an open end is infinite; None if it is no instrument
    initial_only: bool = False  # keep just the values that instrument the first period


@dataclass(frozen=True)
class Problem:
    """A model on arrays: ``y_it = w_it' theta + eta_i' h_t + lambda_i' f_t + e_it``."""

    variables: Sequence[Variable]
    columns: Sequence[tuple[int, int]]  # the variable and lag of y, then of each column of w
    usable: Mask  # periods by entities
    observed: Array  # h_t, periods by observed factors
    time_effects: bool = False
    constant: bool = False  # a constant is among the instruments

    @property
    def static(self) -> bool:
        """Whether every instrument is valid in every period."""
        return all(v.lags is None or v.lags[0] == -np.inf for v in self.variables)

    def lengthened(self, n_periods: int) -> "Problem":
        """Return the same model on balanced noise, to count what so many periods identify."""
        rng = np.random.default_rng(0)
        lags = [lag for _, lag in self.columns]
        start = max(*lags, int(np.flatnonzero(self.usable.any(axis=1))[0]))
        length = start + n_periods - min(lags)
        shape = length, 3 * length * len(self.variables) + 20
        usable = np.zeros(shape, bool)
        usable[start : start + n_periods] = True
        variables = [v._replace(values=rng.normal(size=shape)) for v in self.variables]
        observed = rng.normal(size=(length, self.observed.shape[1]))
        return replace(self, variables=variables, usable=usable, observed=observed)


@dataclass(frozen=True)
class Stack:
    """The data of the T periods that have an equation, each variable in units of its own size."""

    periods: Codes  # their positions in the calendar
    data: Array  # T by (response, regressors) by entities, zero where not usable
    usable: Mask  # T by entities
    observed: Array  # T by observed factors
    series: Array  # series by entities, zero where missing
    present: Mask  # series by entities
    chosen: Mask  # T by series: which series instrument which period
    owner: Codes  # the variable of each series, and -1 for the constant
    position: Codes  # T by (response, regressors): the series that holds each
    scale: Array  # the unit of the response and of each regressor
    centred: bool  # each period's mean has been removed

    @property
    def n_regressors(self) -> int:
        """The length of theta."""
        return self.data.shape[1] - 1

    @property
    def units(self) -> Array:
        """What turns each coefficient back into the units of the data."""
        return self.scale[0] / self.scale[1:]

    @cached_property
    def shared(self) -> Array:
        """The number of entities that have both a period's equation and a series."""
        return self.usable.astype(float) @ self.present.T

    @property
    def n_moments(self) -> int:
        """The pairs of a period and its instrument that any entity has. No method has more."""
        return int(np.count_nonzero(self.shared[self.chosen]))

    def parts(self) -> list[slice]:
        """Return the entities a few thousand at a time."""
        return [slice(first, first + CHUNK) for first in range(0, self.data.shape[2], CHUNK)]

    @cached_property
    def second_moments(self) -> Array:
        """The mean products of ``data``, indexed by period, column, period and column."""
        flat = self.data.reshape(-1, self.data.shape[2])
        usable = self.usable.astype(float)
        counts = np.maximum(usable @ usable.T, 1)
        return (flat @ flat.T).reshape(self.data.shape[:2] * 2) / counts[:, None, :, None]

    def residual_moments(self, theta: Array) -> Array:
        """Return the mean of ``u u'``, where ``u = y - w' theta`` still holds the factors."""
        c = contrast(theta)
        return c @ (self.second_moments @ c)

    @property
    def disturbed(self) -> bool:
        """Whether `turnover_noise` is enough to bias FIVU and FIVR noticeably."""
        return self.turnover_noise > _TURNOVER

    @cached_property
    def turnover_noise(self) -> float:
        """How far the entry and exit of entities disturbs the moments that keep the factors.

        Those moments take ``E[z lambda]`` to be the same in each period's sample. Its sampling
        error grows with the loadings, and vanishes at a unit root, which draws the estimate there.
        This is a rule of thumb: the moments per entity, times the share of an instrument's
        entities that lack its period, times ``R^2 / (1 - R^2)`` of the response on its second lag.
        """
        if self.usable.all():
            return 0.0
        both = self.usable[2:] & self.usable[:-2]
        now, before = self.data[2:, 0] * both, self.data[:-2, 0] * both
        sizes = np.einsum("tn,tn->t", before, before)
        explained = np.sum(np.einsum("tn,tn->t", now, before)[sizes > 0] ** 2 / sizes[sizes > 0])
        persistence = explained / max(np.vdot(now, now) - explained, _ROUNDING)
        lacking = 1 - self.shared / np.maximum(self.present.sum(axis=1), 1)
        exposure = lacking[self.chosen & (self.shared > 0)].sum() / self.usable.shape[1]
        return float(exposure * persistence)


def contrast(theta: Array) -> Array:
    """Return ``(1, -theta)``, which turns a period's data into its residual."""
    return np.concatenate(([1.0], -theta))


def cancelled(after: Array, before: Array) -> Array:
    """Set to zero, in place, each row that a transformation has left as mere rounding."""
    after[np.abs(after).max(axis=-1) <= _ROUNDING * np.abs(before).max(axis=-1)] = 0
    return after


def _filled(values: Array, present: Mask, centre: bool) -> Array:
    """Return rows with zero where they are not present, about their means if asked."""
    filled = np.where(present, values, 0.0)
    if not centre:
        return filled
    means = filled.sum(axis=-1) / np.maximum(present.sum(axis=-1), 1)
    return cancelled(np.where(present, filled - means[..., None], 0.0), filled)


def _dates(variable: Variable, lags: list[int], periods: Codes) -> Codes:
    """Return the periods in which a variable supplies a series.

    A regressor supplies the values that the equations read (the paper's Remark 1), and earlier
    ones only if the first period would otherwise have no instrument from it.
    """
    if not lags:
        return np.arange(len(variable.values))
    deepest = max(*lags, variable.lags[0] if variable.lags else -np.inf)
    return np.arange(max(periods[0] - int(deepest), 0), periods[-1] - min(lags) + 1)


def _chosen(variable: Variable, dates: Codes, periods: Codes) -> Mask:
    """Say which of a variable's series instrument which period."""
    lag = periods[:, None] - dates
    if variable.lags is None:
        return np.zeros(lag.shape, bool)
    valid = lag >= variable.lags[0]
    if variable.initial_only:
        return np.broadcast_to(valid[0], lag.shape)
    return valid & (lag <= variable.lags[1])


def _orthonormal(observed: Array) -> Array:
    """Return orthonormal columns of the same span. Rows that are zero, or equal, remain so."""
    if not observed.size:
        return observed
    return observed @ np.linalg.inv(np.linalg.qr(observed, mode="r")) * np.sqrt(len(observed))


def build_stack(problem: Problem) -> Stack:
    """Lay a problem out by period and by series."""
    periods = np.flatnonzero(problem.usable.any(axis=1))
    usable, centre = problem.usable[periods], problem.time_effects
    n_constants = int(problem.constant and not centre)
    series = [np.ones((n_constants, usable.shape[1]))]
    present = [series[0] > 0]
    chosen = [np.ones((len(periods), n_constants), bool)]
    owner = [-1] * n_constants
    data = np.empty((len(periods), len(problem.columns), usable.shape[1]))
    position, scale = np.empty(data.shape[:2], int), np.empty(data.shape[1])
    for number, variable in enumerate(problem.variables):
        lags = {k: lag for k, (source, lag) in enumerate(problem.columns) if source == number}
        dates = _dates(variable, list(lags.values()), periods)
        present.append(np.isfinite(variable.values[dates]))
        filled = _filled(variable.values[dates], present[-1], centre)
        unit = np.sqrt(np.vdot(filled, filled) / max(present[-1].sum(), 1)) or 1.0
        for k, lag in lags.items():
            data[:, k] = _filled(variable.values[periods - lag], usable, centre) / unit
            position[:, k], scale[k] = len(owner) + periods - lag - dates[0], unit
        series.append(filled / unit)
        chosen.append(_chosen(variable, dates, periods))
        owner += [number] * len(dates)
    return Stack(
        periods,
        data,
        usable,
        _orthonormal(problem.observed[periods]),
        np.vstack(series),
        np.vstack(present),
        np.hstack(chosen),
        np.array(owner),
        position,
        scale,
        centre,
    )
