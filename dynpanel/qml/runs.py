"""The likelihood estimators' sample: one unbroken run of periods for each entity."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynpanel._typing import Array, Codes, Mask


def longest_runs(usable: Mask, period: Codes) -> Mask:
    """Keep each entity's longest run of consecutive usable periods, the first among equals.

    A run of one period says nothing about the dynamics, so it is not kept.
    """
    joined = usable[:-1] & (np.diff(period, axis=0) == 1)
    streak = usable.astype(np.intp)
    for row in range(1, len(usable)):
        streak[row] *= 1 + streak[row - 1] * joined[row - 1]
    last, length = streak.argmax(axis=0), streak.max(axis=0)
    rows = np.arange(len(usable))[:, None]
    return (rows <= last) & (rows > last - length) & (length > 1)


@dataclass(frozen=True)
class Variables:
    """The arrays of ``y_t = Phi y_t-1 + B x_t + effect + u_t``, each periods by entities.

    Attributes
    ----------
    responses, lags : sequence of ndarray
        The responses, and their first lags in the same order.
    regressors : sequence of ndarray
        The strictly exogenous terms and the time dummies; each broadcasts to the full shape.
        A value in the period before an entity's run is used, where it is not NaN.
    usable : ndarray
        Where all of these are present.
    period : ndarray
        The calendar period of each cell, as integers that broadcast to the full shape.
    time_effects : sequence of int
        The positions of the time dummies among the regressors.
    """

    responses: Sequence[Array]
    lags: Sequence[Array]
    regressors: Sequence[Array]
    usable: Mask
    period: Codes
    time_effects: Sequence[int] = ()


class Runs:
    """Each entity's longest run, whose periods count from 1; period 0 is the one before it.

    Attributes
    ----------
    mask : ndarray
        The cells in the runs.
    length : ndarray
        Each entity's number of periods, which is 0 if it has no run.
    cohort : ndarray
        The calendar period in which each run starts.
    """

    def __init__(self, usable: Mask, period: Codes) -> None:
        self.mask = longest_runs(usable, period)
        self.length = self.mask.sum(axis=0)
        self._first = self.mask.argmax(axis=0)
        self._everyone = np.arange(usable.shape[1])
        self.cohort = self.at(period, 1)
        self._preceded = (self._first > 0) & (self.at(period, 0) == self.cohort - 1)

    def at(self, values: Array, step: int | Codes, entities: Codes | None = None) -> Array:
        """Return the values in a period of the run, or the nearest row if that is off the grid."""
        entities = self._everyone if entities is None else entities
        rows = np.minimum(np.maximum(self._first[entities] + (step - 1), 0), len(values) - 1)
        return values[rows, entities if values.shape[1] > 1 else 0]

    def initial(self, values: Array) -> Array:
        """Return the values in period 0; where they are not known, those in period 1."""
        before = self.at(values, 0)
        return np.where(self._preceded & np.isfinite(before), before, self.at(values, 1))

    def split(self, variables: Sequence[Array]) -> tuple[Array, Array]:
        """Return the deviations from the run's mean (zero off the run), and that mean.

        The first value is subtracted first, so what is constant has deviations of exactly zero.
        """
        deviations = np.zeros((len(variables), *self.mask.shape))
        means = np.empty((len(variables), len(self.length)))
        for values, out, mean in zip(variables, deviations, means, strict=True):
            first = np.where(self.length > 0, self.at(values, 1), 0.0)
            np.subtract(values, first, out=out, where=self.mask)
            shift = out.sum(axis=0) / np.maximum(self.length, 1)
            np.subtract(out, shift, out=out, where=self.mask)
            mean[:] = first + shift
        return deviations, means
