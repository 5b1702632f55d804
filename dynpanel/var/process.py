"""The process ``y_t = A_1 y_t-1 + ... + A_p y_t-p + u_t``, its estimate, and its bands.

The lag matrices are among a fit's parameters. Sigma comes from residuals that are free of the
entity effects, unless a likelihood has its own.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynpanel._linalg import combined, independent_columns, lower_triangle, row_products
from dynpanel._record import Record
from dynpanel._typing import Array, Codes
from dynpanel.core.autoregression import companion_eigenvalues, moving_average
from dynpanel.core.covariance import carry_covariance, two_way_covariance
from dynpanel.core.fit import ColumnFacts, Fit
from dynpanel.core.influence import Influence
from dynpanel.exceptions import IdentificationError
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design.design import Design
from dynpanel.panel.partitions import Partition
from dynpanel.panel.transforms import Transform
from dynpanel.postestimation.coefficients import null_distribution, read_alpha
from dynpanel.postestimation.derived import jacobian as numerical_jacobian
from dynpanel.qml.variance_check import NO_SHOCK


class Process(NamedTuple):
    """The lag matrices, lags by equations by responses, and the covariance of ``u``."""

    coefs: Array
    sigma: Array

    @property
    def vector(self) -> Array:
        """The lag matrices, then the lower triangle of Sigma."""
        return np.append(self.coefs, self.sigma[lower_triangle(len(self.sigma))])

    def at(self, vector: Array) -> Process:
        """Return the process of the same shape that has this `vector`."""
        rows, columns = lower_triangle(len(self.sigma))
        sigma = np.empty_like(self.sigma)
        sigma[rows, columns] = sigma[columns, rows] = vector[self.coefs.size :]
        return Process(vector[: self.coefs.size].reshape(self.coefs.shape), sigma)

    def impact(self, shock: str, order: Sequence[int]) -> Array:
        """Return the immediate effect of each shock, responses by impulses.

        A ``"unit"`` shock moves one error by 1. An ``"orthogonal"`` one is a column of Sigma's
        Cholesky factor, with the responses taken in ``order``. A ``"generalized"`` one moves one
        error by its standard deviation, and the others by their regression on it (Pesaran and
        Shin 1998).
        """
        if shock == "unit":
            return np.eye(len(self.sigma))
        if len(independent_columns(self.sigma)) < len(self.sigma):
            raise IdentificationError(
                "sigma_u is singular, so the shocks cannot be told apart. Take out a response "
                "that the others, or the regressors, determine exactly."
            )
        if shock == "generalized":
            return self.sigma / np.sqrt(self.sigma.diagonal())
        square = np.ix_(order, order)
        factor = np.empty_like(self.sigma)
        factor[square] = np.linalg.cholesky(self.sigma[square])
        return factor

    def long_run(self) -> Array:
        """Return ``(I - sum_j A_j)^-1``, which is the sum of a stable moving average."""
        return np.linalg.inv(np.eye(len(self.sigma)) - self.coefs.sum(axis=0))

    def shares(self, periods: int, shock: str, order: Sequence[int]) -> Array:
        """Return each shock's share in the forecast variance: responses by steps by impulses."""
        effects = moving_average(self.coefs, periods - 1) @ self.impact(shock, order)
        variances = np.square(effects).cumsum(axis=0)
        return (variances / variances.sum(axis=2, keepdims=True)).swapaxes(0, 1)


def largest_modulus(coefs: Array) -> float:
    """Return that of the companion matrix's eigenvalues. Below 1, the process is stable."""
    return float(abs(companion_eigenvalues(coefs)[-1]))


def lag_columns(responses: Sequence[ColumnFacts], columns: Sequence[ColumnFacts]) -> Codes:
    """Return the column of each lag of each response, lags by responses; -1 where there is none.

    Lags count from the response's own, so ``L2.y`` is the first lag of the response ``L.y``.
    """
    found = {}
    for j, column in enumerate(columns):
        for place, response in enumerate(responses):
            same_variable = (column.variable, column.diff) == (response.variable, response.diff)
            if same_variable and column.lag > response.lag:
                found[column.lag - response.lag, place] = j
    order = max((lag for lag, _ in found), default=1)
    places = np.full((order, len(responses)), -1)
    for (lag, place), j in found.items():
        places[lag - 1, place] = j
    return places


def lag_columns_of(design: Design) -> Codes:
    """Return the `lag_columns` of a design."""
    responses = [ColumnFacts.of(column) for column in design.responses]
    return lag_columns(responses, [ColumnFacts.of(column) for column in design.columns])


def lag_params(columns: Codes, n_columns: int) -> Codes:
    """Return the place among the parameters of each entry of the lag matrices, or -1.

    ``columns`` are the `lag_columns`. The result is lags by equations by responses.
    """
    in_equation = columns[:, None, :]
    starts = n_columns * np.arange(columns.shape[1])[:, None]
    return np.where(in_equation < 0, -1, starts + in_equation)


@dataclass(frozen=True)
class ProcessEstimate(Record):
    """What the impulse responses and their bands need, beside the lag matrices."""

    sigma: Array
    cov: Array  # of `Process.vector`: the lag matrices, then the lower triangle of Sigma
    n_clipped: int = 0  # the negative eigenvalues of a two-way covariance, which are set to zero


@dataclass(frozen=True)
class ResidualCovariance:
    """Sigma, and the first-order changes of its lower triangle."""

    sigma: Array
    influence: Influence  # with the coefficients held fixed
    jacobian: Array  # in the coefficients


def transformed_data(part: Partition, design: Design, transform: Transform) -> Array:
    """Return the responses and regressors without the effects, times the root of any weight."""
    levels = part.stack([*design.responses, *design.columns])
    return part.weighted(transform.apply(levels, part.usable), 0.5)


def gram(data: Array) -> Array:
    """Return the cross-products of a stack's variables."""
    rows = data.reshape(len(data), -1)
    return row_products(rows, rows)


def products(left: Array, right: Array) -> Array:
    """Return each entity's cross-products of two stacks: left by right by entities."""
    return np.einsum("atn,btn->abn", left, right)


def residual_covariance(design: Design, params: Array, transform: Transform) -> ResidualCovariance:
    """Return the mean product of the transformed residuals, scaled to that of the errors.

    Under first differences this is equation (B.1) of Juodis (2018). Under forward deviations it
    is the within residuals' cross-product over ``sum (T_i - 1)``.
    """
    m = len(design.responses)
    to_residuals = design.residual_weights(params)
    rows, columns = lower_triangle(m)

    def divisors(part: Partition) -> Array:
        return part.weighted(transform.variance * transform.rows(part.usable).sum(axis=0))

    def sums(part: Partition) -> tuple[Array, Array, Array, float]:
        data = transformed_data(part, design, transform)
        e = combined(to_residuals, data)
        with_data = e.reshape(m, -1) @ data.reshape(len(data), -1).T
        squares = np.einsum("atn,atn->a", data[:m], data[:m])
        return gram(e), with_data[:, m:], squares, divisors(part).sum()

    ee, ex, yy, divisor = design.partitions.sum(sums)
    has_shock = np.diag(ee) >= NO_SHOCK * yy
    sigma = np.where(np.outer(has_shock, has_shock), ee / divisor, 0)

    def influence(part: Partition) -> Array:
        e = combined(to_residuals, transformed_data(part, design, transform))
        e[~has_shock] = 0
        deviations = products(e, e) - sigma[:, :, None] * divisors(part)
        return deviations[rows, columns].T / divisor

    # Entry (a, b) of e'e falls by x'e_b with the coefficients of equation a, and the reverse.
    slopes = np.einsum("ac,bj->abcj", np.eye(m), ex).reshape(m, m, -1)
    jacobian = -(slopes[rows, columns] + slopes[columns, rows]) / divisor
    jacobian[~(has_shock[rows] & has_shock[columns])] = 0
    return ResidualCovariance(sigma, Influence(design.partitions, len(rows), influence), jacobian)


def estimate_process(
    design: Design, transform: Transform, fit: Fit, influence: Influence, clusters: Clusters
) -> ProcessEstimate:
    """Return Sigma, and its joint covariance with the lag matrices.

    Sigma errs by its own influence function, and through the coefficients' error. What their
    covariance holds beyond that error, such as Windmeijer's correction, takes the second way too.
    """
    residuals = residual_covariance(design, fit.params, transform)
    lags = lag_params(lag_columns(fit.responses, fit.columns), len(fit.columns))

    def joint(part: Partition) -> Array:
        psi = influence.of(part)
        return np.hstack([psi, residuals.influence.of(part) + psi @ residuals.jacobian.T])

    n_params = len(fit.params)
    entries = np.append(lags, n_params + np.arange(len(residuals.jacobian)))  # of `Process.vector`
    is_estimated = entries >= 0
    if fit.two_way is not None:
        rows = design.partitions.collect(joint)[design.index.order(design.sampled)]
        rows = np.where(is_estimated, rows[:, entries], 0) * np.sqrt(fit.small_factor)
        return ProcessEstimate(residuals.sigma, *two_way_covariance(fit.two_way, rows))
    outer = fit.small_factor * design.partitions.outer(clusters, joint)
    jacobian = np.vstack([np.eye(n_params), residuals.jacobian])
    cov = carry_covariance(outer, jacobian, fit.cov, outer[:n_params, :n_params])
    cov = np.where(np.outer(is_estimated, is_estimated), cov[np.ix_(entries, entries)], 0)
    return ProcessEstimate(residuals.sigma, cov)


Function = Callable[[Process], Array]


@dataclass(frozen=True)
class Bands:
    """An estimated process, with the covariance of its vector or bootstrap draws of it."""

    process: Process
    cov: Array
    df: int | None  # of the t distribution, if intervals use it
    draws: Array | None = None

    @property
    def name(self) -> str:
        """How the bands are made."""
        return "delta method" if self.draws is None else f"bootstrap, {len(self.draws):,} draws"

    def _resampled(self, function: Function) -> Array:
        assert self.draws is not None
        return np.array([function(self.process.at(draw)) for draw in self.draws])

    def standard_errors(self, function: Function) -> Array:
        """Return the standard error of each of the function's values."""
        if self.draws is not None:
            return self._resampled(function).std(axis=0, ddof=1)
        slopes = numerical_jacobian(
            lambda v: function(self.process.at(v)), self.process.vector, self.cov
        )
        variances = np.sum(slopes @ self.cov * slopes, axis=-1)
        return np.sqrt(np.where(variances >= 0, variances, np.nan))

    def interval(self, function: Function, alpha: float) -> tuple[Array, Array]:
        """Return the lower and the upper ends of pointwise intervals."""
        tail = read_alpha(alpha) / 2
        if self.draws is not None:
            lower, upper = np.quantile(self._resampled(function), [tail, 1 - tail], axis=0)
            return lower, upper
        value = function(self.process)
        distribution = null_distribution(self.df is not None, self.df or 0)
        half = distribution.isf(tail) * self.standard_errors(function)
        return value - half, value + half
