"""The entities' data as the likelihood reads them, and the few rows that stand for them all."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynpanel._typing import Array, Codes, Mask
from dynpanel.formula.spec import Role
from dynpanel.panel.design.build import varies
from dynpanel.panel.design.design import Column, Design
from dynpanel.panel.partitions import Partition
from dynpanel.panel.transforms import first_usable
from dynpanel.predetermined.deviations import has_equation

_NO_SPREAD = 1e-20  # an instrument is constant if its variance is a smaller share of its square


class Entities:
    """Some entities, along the last axis of each array. Sums over partitions add them with ``+``.

    The likelihood needs only the cross-products among the entities that have the same usable
    periods. So those can be rotated into as many made-up entities as they have variables.
    """

    def __init__(self, usable: Mask, z: Array, data: Array, n_varying: int) -> None:
        self.usable = usable  # by period
        self.z = z  # the constant, then every instrument of any period
        self.data = data  # the response and the regressors, by period
        self.n_varying = n_varying  # the others are time effects, multiples of the constant

    @cached_property
    def equations(self) -> Mask:
        """The periods that have a forward deviation."""
        return has_equation(self.usable)

    def __add__(self, other: Entities) -> Entities:
        return self._joined([self, other]).compressed()

    def scaled(self, factors: Array) -> Entities:
        """Return the entities with each one's data multiplied by its factor."""
        return Entities(self.usable, self.z * factors, self.data * factors, self.n_varying)

    def compressed(self) -> Entities:
        """Return the fewest entities that have the same cross-products."""
        n_variables = len(self.z) + self.n_varying * len(self.usable)
        packed = np.ascontiguousarray(np.packbits(self.usable, axis=0).T)
        labels = packed.view(f"V{packed.shape[1]}").ravel()
        _, patterns, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        pieces = [self._take((sizes <= n_variables)[patterns] & self.usable.any(axis=0))]
        for pattern in np.flatnonzero(sizes > n_variables):
            pieces.append(self._take(patterns == pattern)._rotated())
        return self._joined(pieces)

    def _rotated(self) -> Entities:
        varying = self.data[: self.n_varying, self.usable[:, 0]]
        rotation, _ = np.linalg.qr(np.vstack([self.z, *varying]).T)
        usable = self.usable[:, : rotation.shape[1]]
        return Entities(usable, self.z @ rotation, self.data @ rotation, self.n_varying)

    def _take(self, chosen: Mask) -> Entities:
        if chosen.all():
            return self
        arrays = (self.usable, self.z, self.data)
        usable, z, data = (array[..., chosen] for array in arrays)
        return Entities(usable, z, data, self.n_varying)

    def _joined(self, pieces: list[Entities]) -> Entities:
        usable = np.concatenate([piece.usable for piece in pieces], axis=-1)
        z = np.concatenate([piece.z for piece in pieces], axis=-1)
        data = np.concatenate([piece.data for piece in pieces], axis=-1)
        return Entities(usable, z, data, self.n_varying)


@dataclass(frozen=True)
class History:
    """A variable's values in some periods, as instruments."""

    column: Column
    periods: Codes | None  # None for a time-invariant variable, which has one value
    first_lag: float  # the value of period s is valid in the equation of t if t - s is this or more

    def on(self, part: Partition) -> Array:
        """Return values by entities, with NaN for an entity that lacks one or is not sampled."""
        values = np.where(part.counts > 0, self.column.on(part), np.nan)
        if self.periods is None:
            return first_usable(values, part.usable)
        return _in_periods(values, part, self.periods, np.nan)

    def serves(self, periods: Codes, max_lag: int | None) -> Mask:
        """Return which values instrument the equation of each period."""
        if self.periods is None:
            return np.ones((len(periods), 1), bool)
        lags = periods[:, None] - self.periods
        return (lags >= self.first_lag) & (np.abs(lags) <= (max_lag or np.inf))


class EntityReader:
    """Turns a partition into `Entities`.

    Each instrument is taken less its mean, and as 0 where it is missing. So the estimate does not
    depend on the variables' origins.
    """

    def __init__(self, design: Design, max_lag: int | None) -> None:
        """Find the instruments and their means, in one pass."""
        periods = design.index.periods_in(design.usable)
        histories = _histories(design, periods)

        def sums(part: Partition) -> Array:
            values = np.vstack([history.on(part) for history in histories])
            is_there = ~np.isnan(values)
            values[~is_there] = 0
            return part.weighted(np.array([is_there, values])).sum(axis=2)

        sizes, totals = design.partitions.sum(sums)
        means = totals / np.where(sizes > 0, sizes, 1)
        serves = np.hstack([history.serves(periods, max_lag) for history in histories])
        self.design = design
        self.periods = periods  # those of the calendar that have a usable row
        self._histories = histories
        self._kept = serves[:-1].any(axis=0) & (sizes > 0)  # the values that serve an equation
        self._means = means[self._kept, None]
        constant = np.ones((len(periods), 1), bool)
        self.serves = np.hstack([constant, serves[:, self._kept]])  # periods by the rows of z

    def __call__(self, part: Partition) -> Entities:
        design = self.design
        values = np.vstack([history.on(part) for history in self._histories])[self._kept]
        values -= self._means
        values[~(values**2 > _NO_SPREAD * self._means**2)] = 0  # missing, or off by rounding
        z = np.vstack([part.counts > 0, values])
        data = part.stack([*design.responses, *design.columns])
        n_varying = len(data) - len(design.having(Role.TIME))
        usable = _in_periods(part.usable, part, self.periods, False)
        return Entities(usable, z, _in_periods(data, part, self.periods, 0.0), n_varying)

    def summarise(self) -> tuple[Entities, Codes]:
        """Return the weighted sample, compressed, and how many entities each equation has."""

        def terms(part: Partition) -> tuple[Entities, Codes]:
            entities = self(part)
            weighted = entities if part.weights is None else entities.scaled(part.weights**0.5)
            return weighted.compressed(), entities.equations.sum(axis=1)

        return self.design.partitions.sum(terms)


def _histories(design: Design, periods: Codes) -> list[History]:
    """Return each instrumenting variable once. A block with no first lag is strictly exogenous."""
    histories: dict[str, History] = {}
    for block in design.blocks:
        first_lag = block.lags[0]
        for column in block.columns:
            if first_lag is not None:
                histories[column.name] = History(column, np.arange(periods[-1] + 1), first_lag)
            elif not varies(column.values, design.usable):
                histories[column.name] = History(column, None, -np.inf)
            else:
                read = periods - block.instrument.terms[0].lag
                earlier = histories.get(column.name)
                if earlier is not None and earlier.periods is not None:
                    read = np.union1d(read, earlier.periods)
                histories[column.name] = History(column, read, -np.inf)
    return list(histories.values())


def _in_periods(values: Array, part: Partition, periods: Codes, outside: float) -> Array:
    """Return the rows that stand for these periods of the calendar."""
    values = np.broadcast_to(values, (*values.shape[:-2], *part.usable.shape))
    rows = periods - part.first_period
    is_inside = (rows >= 0) & (rows < len(part.usable))
    chosen = values[..., np.where(is_inside, rows, 0), :]
    chosen[..., ~is_inside, :] = outside
    return chosen
