"""The arrays that every multi-factor estimator works on. They hold all the sampled entities.

A *variable* is a periods-by-entities array, and a *series* is one period of one variable. The
response and each regressor are variables at some lag. The instruments are series, so all lags of
a variable share them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dynpanel._linalg import inverse_root
from dynpanel._typing import Array, Codes, Mask
from dynpanel.core.gaussian import CrossProducts
from dynpanel.panel.partitions import Partitions, partitions_of

MAX_PERIODS = 60
MAX_MOMENTS = 2000  # each step of a search costs the square of the moments
CONSTANT = -1  # stands for the constant instrument among the numbers of the variables
_LARGE_TURNOVER = 0.1  # see docs/studies/factor_unbalanced.py
_CANCELLED = 1e-12  # what is left of a series, relative to its size, once it has cancelled


class LagRange(NamedTuple):
    """The lags at which a variable instruments the error of a period. An open end is infinite."""

    nearest: float
    deepest: float


@dataclass(frozen=True)
class FactorVariable:
    """A variable that supplies the response, regressors or instruments."""

    name: str
    values: Array  # calendar periods by entities, NaN where missing
    lags: LagRange | None  # None if it is no instrument
    initial_only: bool = False  # keep just the values that instrument the first period


class LaggedVariable(NamedTuple):
    """The response or a regressor. The response's variable has the number 0."""

    variable: int
    lag: int


@dataclass(frozen=True)
class FactorArrays:
    """The data of the T periods that have an equation, each variable in units of its own size."""

    periods: Codes  # their positions in the calendar
    data: Array  # T by (response, regressors) by entities, zero where not usable
    usable: Mask  # T by entities
    observed: Array  # T by observed factors
    series: Array  # series by entities, zero where missing
    present: Mask  # series by entities
    is_instrument: Mask  # T by series: which series instrument which period
    variable_of: Codes  # by series: the number of its variable, or CONSTANT
    series_of: Codes  # T by (response, regressors): the series that holds each
    scale: Array  # the unit of the response and of each regressor
    centred: bool  # each period's mean has been removed
    always_valid: bool  # every instrument is valid in every period

    @property
    def n_periods(self) -> int:
        """T."""
        return len(self.periods)

    @property
    def n_slopes(self) -> int:
        """The length of theta."""
        return self.data.shape[1] - 1

    @property
    def n_observed(self) -> int:
        """The number of observed factors."""
        return self.observed.shape[1]

    @property
    def n_entities(self) -> int:
        """N."""
        return self.usable.shape[1]

    @property
    def n_moments(self) -> int:
        """The pairs of a period and its instrument that any entity has. No method has more."""
        return int(np.count_nonzero(self.n_with_both[self.is_instrument]))

    @property
    def units(self) -> Array:
        """What turns each slope back into the units of the data."""
        return self.scale[0] / self.scale[1:]

    @cached_property
    def partitions(self) -> Partitions:
        """These arrays' entities, in the pieces that a sum of their moments runs over."""
        everyone = slice(0, self.n_entities)
        return partitions_of([(0, everyone)], self.usable, self.usable, None)

    @cached_property
    def n_with_both(self) -> Array:
        """The number of entities that have both a period's equation and a series: T by series."""
        return self.usable.astype(float) @ self.present.T

    @cached_property
    def series_gram(self) -> Array:
        """The cross-products of the series."""
        return self.series @ self.series.T

    def gram_among(self, chosen: Codes, entities: Mask) -> Array:
        """Return the cross-products of some series, over some entities."""
        if entities.all():
            return self.series_gram[np.ix_(chosen, chosen)]
        z = self.series[chosen] * entities
        return z @ z.T

    def series_times(self, data: Array, weights: Array | None = None) -> Array:
        """Return sums over entities, as series by periods by columns, for data like ``data``."""
        series = self.series if weights is None else self.series * weights
        products = series @ data.reshape(-1, self.n_entities).T
        return products.reshape(len(series), *data.shape[:2])

    def orthonormal_series(self, chosen: Codes) -> Array:
        """Return a basis of some series whose second moments are the identity."""
        second_moments = self.series_gram[np.ix_(chosen, chosen)] / self.n_entities
        return inverse_root(second_moments) @ self.series[chosen]

    @cached_property
    def with_instruments(self) -> tuple[Array, CrossProducts]:
        """Each entity's data, then its orthonormal instruments; and their cross-products."""
        z = self.orthonormal_series(np.flatnonzero(self.is_instrument.any(axis=0)))
        vectors = np.vstack([*self.data, z])
        return vectors, CrossProducts(vectors @ vectors.T, self.n_entities)

    @cached_property
    def second_moments(self) -> Array:
        """The mean products of ``data``, indexed by period, column, period and column."""
        n_periods, n_columns, n_entities = self.data.shape
        flat = self.data.reshape(-1, n_entities)
        products = (flat @ flat.T).reshape(n_periods, n_columns, n_periods, n_columns)
        usable = self.usable.astype(float)
        counts = np.maximum(usable @ usable.T, 1)
        return products / counts[:, None, :, None]

    def residual_moments(self, theta: Array) -> Array:
        """Return the mean of ``u u'``, where ``u = y - w' theta`` still holds the factors."""
        weights = residual_weights(theta)
        return weights @ (self.second_moments @ weights)

    @property
    def has_large_turnover(self) -> bool:
        """Whether `turnover_noise` is enough to bias FIVU and FIVR noticeably."""
        return self.turnover_noise > _LARGE_TURNOVER

    @cached_property
    def turnover_noise(self) -> float:
        """How far the entry and exit of entities disturbs the moments that keep the factors.

        Those moments take ``E[z lambda]`` to be the same in each period's sample. Its sampling
        error grows with the loadings, and vanishes at a unit root, which draws the estimate there.
        This is a rule of thumb: the moments per entity, times the share of an instrument's
        entities that lack its period, times ``R^2 / (1 - R^2)`` of the response on its second lag.
        """
        has_both = self.usable[2:] & self.usable[:-2]
        y = self.data[2:, 0] * has_both
        y_before = self.data[:-2, 0] * has_both
        squares = np.einsum("tn,tn->t", y_before, y_before)
        products = np.einsum("tn,tn->t", y, y_before)
        explained = np.sum(products[squares > 0] ** 2 / squares[squares > 0])
        persistence = explained / max(np.vdot(y, y) - explained, _CANCELLED)

        share_lacking = 1 - self.n_with_both / np.maximum(self.present.sum(axis=1), 1)
        is_moment = self.is_instrument & (self.n_with_both > 0)
        return float(share_lacking[is_moment].sum() / self.n_entities * persistence)


@dataclass(frozen=True)
class FactorRegression:
    """A model on the calendar: ``y_it = w_it' theta + eta_i' h_t + lambda_i' f_t + e_it``."""

    variables: Sequence[FactorVariable]
    columns: Sequence[LaggedVariable]  # y, then each column of w
    usable: Mask  # calendar periods by entities
    observed: Array  # h_t: calendar periods by observed factors
    time_effects: bool
    has_constant: bool  # among the instruments. Time effects remove it.

    @cached_property
    def arrays(self) -> FactorArrays:
        """The data, laid out by period and by series."""
        return _lay_out(self)

    @property
    def periods(self) -> Codes:
        """The periods of the calendar that have an equation."""
        return np.flatnonzero(self.usable.any(axis=1))

    def with_periods(self, n_periods: int) -> "FactorRegression":
        """Return the same model on balanced noise, to count what so many periods identify."""
        rng = np.random.default_rng(0)
        lags = [column.lag for column in self.columns]
        start = max(*lags, int(self.periods[0]))
        length = start + n_periods - min(lags)
        shape = length, 3 * length * len(self.variables) + 20
        usable = np.zeros(shape, bool)
        usable[start : start + n_periods] = True
        variables = [replace(v, values=rng.normal(size=shape)) for v in self.variables]
        observed = rng.normal(size=(length, self.observed.shape[1]))
        return replace(self, variables=variables, usable=usable, observed=observed)


def residual_weights(theta: Array) -> Array:
    """Return ``(1, -theta)``, which turns a period's data into its residual."""
    return np.concatenate(([1.0], -theta))


def clear_rounding(after: Array, before: Array) -> Array:
    """Set to zero, in place, each row that a transformation has left as mere rounding."""
    is_rounding = np.abs(after).max(axis=-1) <= _CANCELLED * np.abs(before).max(axis=-1)
    after[is_rounding] = 0
    return after


def _filled(values: Array, present: Mask, centre: bool) -> Array:
    """Return rows with zero where they are not present, about their means if asked."""
    filled = np.where(present, values, 0.0)
    if not centre:
        return filled
    means = filled.sum(axis=-1) / np.maximum(present.sum(axis=-1), 1)
    return clear_rounding(np.where(present, filled - means[..., None], 0.0), filled)


def _dates(variable: FactorVariable, lags: list[int], periods: Codes) -> Codes:
    """Return the periods in which a variable supplies a series, given its lags in the equation.

    A regressor supplies the values that the equations read (Remark 1), and earlier ones only if
    the first period would otherwise have no instrument from it.
    """
    if not lags:
        return np.arange(len(variable.values))
    deepest: float = max(lags)
    if variable.lags is not None:
        deepest = max(deepest, variable.lags.nearest)
    first = max(periods[0] - int(deepest), 0)
    last = periods[-1] - min(lags)
    return np.arange(first, last + 1)


def _is_instrument(variable: FactorVariable, dates: Codes, periods: Codes) -> Mask:
    """Say which of a variable's series instrument which period."""
    lag = periods[:, None] - dates
    if variable.lags is None:
        return np.zeros(lag.shape, bool)
    is_valid = lag >= variable.lags.nearest
    if variable.initial_only:
        return np.broadcast_to(is_valid[0], lag.shape)
    return is_valid & (lag <= variable.lags.deepest)


def _orthonormal(observed: Array) -> Array:
    """Return orthonormal columns of the same span. Rows that are zero, or equal, remain so."""
    if not observed.size:
        return observed
    triangle = np.linalg.qr(observed, mode="r")
    return observed @ np.linalg.inv(triangle) * np.sqrt(len(observed))


def _lay_out(regression: FactorRegression) -> FactorArrays:
    periods = regression.periods
    usable = regression.usable[periods]
    n_periods, n_entities = usable.shape
    centre = regression.time_effects

    # The constant is the first series, if there is one. Each variable's series follow.
    n_constants = int(regression.has_constant)
    series = [np.ones((n_constants, n_entities))]
    present = [np.ones((n_constants, n_entities), bool)]
    is_instrument = [np.ones((n_periods, n_constants), bool)]
    variable_of = [CONSTANT] * n_constants

    data = np.empty((n_periods, len(regression.columns), n_entities))
    series_of = np.empty((n_periods, len(regression.columns)), int)
    scale = np.empty(len(regression.columns))
    for number, variable in enumerate(regression.variables):
        lag_of = {j: c.lag for j, c in enumerate(regression.columns) if c.variable == number}
        dates = _dates(variable, list(lag_of.values()), periods)
        values = variable.values[dates]
        is_finite = np.isfinite(values)
        values = _filled(values, is_finite, centre)
        unit = np.sqrt(np.vdot(values, values) / max(int(np.count_nonzero(is_finite)), 1)) or 1.0
        for j, lag in lag_of.items():
            np.divide(_filled(variable.values[periods - lag], usable, centre), unit, out=data[:, j])
            series_of[:, j] = len(variable_of) + periods - lag - dates[0]
            scale[j] = unit
        values /= unit
        series.append(values)
        present.append(is_finite)
        is_instrument.append(_is_instrument(variable, dates, periods))
        variable_of += [number] * len(dates)
    return FactorArrays(
        periods=periods,
        data=data,
        usable=usable,
        observed=_orthonormal(regression.observed[periods]),
        series=np.vstack(series),
        present=np.vstack(present),
        is_instrument=np.hstack(is_instrument),
        variable_of=np.array(variable_of),
        series_of=series_of,
        scale=scale,
        centred=centre,
        always_valid=all(v.lags is None or v.lags.nearest == -np.inf for v in regression.variables),
    )
