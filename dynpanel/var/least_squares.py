"""Least squares without the entity effects, and its bias corrections.

The model is ``y_t = Phi y_t-1 + B x_t + u_t``, in first differences or forward deviations. The
latter have the cross-products of deviations from the entity's mean. With x partialled out, Phi is
least squares or a correction of it. B is then least squares, given Phi.

A correction is a function of a few sums: the least-squares Phi, the lags' cross-products Q, the
residuals' cross-products E, and two counts. Each comes with its derivative in an entity's weight.
That is its influence function, so the standard errors allow for the correction.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dynpanel._linalg import combined, inverse
from dynpanel._typing import Array
from dynpanel.core.estimate import Estimate
from dynpanel.core.influence import Influence
from dynpanel.formula.spec import Role
from dynpanel.panel.design.design import Design
from dynpanel.panel.partitions import Partition
from dynpanel.panel.transforms import FirstDifferences, Transform
from dynpanel.var.process import (
    gram,
    lag_columns_of,
    products,
    residual_covariance,
    transformed_data,
)


@dataclass(frozen=True)
class Pooled:
    """Least squares of the responses on their lags."""

    phi: Array
    q: Array
    e: Array
    entities: float
    periods: float  # of all entities together
    has_regressors: bool  # other than the lags and the time effects


@dataclass(frozen=True)
class PooledChanges:
    """Some first-order changes of `Pooled`, one after another along the first axis."""

    phi: Array
    q: Array
    e: Array
    entities: Array
    periods: Array


@dataclass(frozen=True)
class Corrected:
    """An estimate of Phi. It is not ``solved`` if its estimating equations have no root."""

    phi: Array
    derivative: Callable[[PooledChanges], Array]
    solved: bool = True

    def jacobian(self) -> Array:
        """Return `derivative` as a matrix, which is quicker to apply to many entities.

        Its columns are the fields of `PooledChanges`, with each matrix read row by row.
        """
        m = len(self.phi)
        unit = np.eye(3 * m * m + 2)
        phi, q, e = unit[:-2].reshape(3, m, m, -1).transpose(0, 3, 1, 2)
        return self.derivative(PooledChanges(phi, q, e, unit[-2], unit[-1])).reshape(-1, m * m).T


Correction = Callable[[Pooled], Corrected]


def uncorrected(pooled: Pooled) -> Corrected:
    """Return least squares itself: the within estimator, or equation (3.1) of Juodis (2018)."""
    return Corrected(pooled.phi, lambda d: d.phi)


def han_phillips(pooled: Pooled) -> Corrected:
    """Return ``2 Phi + I``, equation (3.4) of Juodis (2018)."""
    return Corrected(2 * pooled.phi + np.eye(len(pooled.phi)), lambda d: 2 * d.phi)


def fixed_point(pooled: Pooled) -> Corrected:
    """Solve ``sum e (y_-1 + e / 2)' = 0`` in differences, equation (B.2) of Juodis (2018).

    The root is ``Phi + C Q^-1``, where ``2 C = E + C Q^-1 C``. Along axes on which Q is I and E is
    diagonal, C is ``1 - sqrt(1 - E)``: the limit of the paper's iteration, in closed form. Where E
    exceeds 1 there is no root, and C = 1 comes closest.
    """
    e, axes = linalg.eigh(pooled.e, pooled.q)
    c = 1 - np.sqrt(np.maximum(1 - e, 0))
    from_axes = pooled.q @ axes  # the inverse of axes'

    def derivative(d: PooledChanges) -> Array:
        d_e = axes.T @ d.e @ axes
        d_q = axes.T @ d.q @ axes
        slack = 2 - c[:, None] - c
        d_c = np.divide(d_e - np.outer(c, c) * d_q, slack, out=d_q.copy(), where=slack > 0)
        return d.phi + from_axes @ (d_c - c[:, None] * d_q) @ axes.T

    phi = pooled.phi + from_axes @ np.diag(c) @ axes.T
    return Corrected(phi, derivative, solved=bool(e.max() < 1))


def hahn_kuersteiner(pooled: Pooled) -> Corrected:
    """Add ``Omega (I - Phi')^-1 Q^-1 / T`` to the within estimate (Hahn and Kuersteiner 2002).

    T is the entities' mean number of periods. They take Omega from the stationary variance, as
    ``Q - Phi Q Phi'``. With regressors that is not the errors' part alone, so it is taken from the
    residuals, as ``E T / (T - 1)``.
    """
    phi = pooled.phi
    if pooled.has_regressors:
        omega = pooled.e
        n_rows = pooled.periods - pooled.entities
    else:
        omega = pooled.q - phi @ pooled.q @ phi.T
        n_rows = pooled.periods
    share = pooled.entities / n_rows
    long_run = np.linalg.inv(np.eye(len(phi)) - phi.T)
    q_inverse = inverse(pooled.q)
    correction = share * omega @ long_run @ q_inverse

    def derivative(d: PooledChanges) -> Array:
        if pooled.has_regressors:
            d_omega = d.e
            d_rows = d.periods - d.entities
        else:
            through_phi = d.phi @ pooled.q @ phi.T
            d_omega = d.q - phi @ d.q @ phi.T - through_phi - through_phi.swapaxes(1, 2)
            d_rows = d.periods
        d_log_share = d.entities / pooled.entities - d_rows / n_rows
        d_numerator = share * (d_omega + omega @ long_run @ d.phi.swapaxes(1, 2)) @ long_run
        d_correction = (d_numerator - correction @ d.q) @ q_inverse
        return d.phi + d_correction + d_log_share[:, None, None] * correction

    return Corrected(phi + correction, derivative)


def fit_least_squares(
    design: Design, transform: Transform, correct: Correction, is_robust: bool
) -> Estimate:
    """Estimate from one pass of cross-products. The design has one lag of every response."""
    m = len(design.responses)
    k = len(design.columns)
    (lag_columns,) = lag_columns_of(design)
    x_columns = np.delete(np.arange(k), lag_columns)
    # Places in the transformed data.
    y_and_lags = np.append(np.arange(m), m + lag_columns)
    x = m + x_columns

    def sums(part: Partition) -> tuple[Array, Array, int]:
        data = transformed_data(part, design, transform)
        n_rows = np.count_nonzero(transform.rows(part.usable))
        return gram(data), _counts(part).sum(axis=1), int(n_rows)

    total, (n_entities, n_periods), n_rows = design.partitions.sum(sums)
    xx_inverse = inverse(total[x][:, x])
    on_x = total[y_and_lags][:, x] @ xx_inverse
    partialled = total[y_and_lags][:, y_and_lags] - on_x @ total[x][:, y_and_lags]
    q = partialled[m:, m:]
    q_inverse = inverse(q)
    ols = partialled[:m, m:] @ q_inverse
    ee = partialled[:m, :m] - ols @ partialled[m:, :m]
    has_regressors = bool(design.having(Role.EXOGENOUS))
    corrected = correct(Pooled(ols, q, ee, n_entities, n_periods, has_regressors))
    phi = corrected.phi
    coefs = np.empty((m, k))
    coefs[:, lag_columns] = phi
    coefs[:, x_columns] = on_x[:m] - phi @ on_x[m:]

    # These rows make, of the data, what x leaves of the responses and of their lags.
    unit = np.eye(m + k)
    to_y = unit[:m] - on_x[:m] @ unit[x]
    to_lag = unit[m + lag_columns] - on_x[m:] @ unit[x]
    jacobian = corrected.jacobian()

    def influence(part: Partition) -> Array:
        """Return the derivative of the coefficients in each entity's weight."""
        data = transformed_data(part, design, transform)
        lag = combined(to_lag, data)
        e = combined(to_y - ols @ to_lag, data)
        d_ols = q_inverse @ products(e, lag)
        changes = np.vstack([*d_ols, *products(lag, lag), *products(e, e), _counts(part)])
        d_phi = (jacobian @ changes).reshape(m, m, -1)
        d_coefs = np.empty((m, k, part.n_entities))
        d_coefs[:, lag_columns] = d_phi
        if len(x):
            u = combined(to_y - phi @ to_lag, data)
            d_coefs[:, x_columns] = xx_inverse @ products(u, data[x]) - on_x[m:].T @ d_phi
        return d_coefs.reshape(m * k, -1).T

    params = coefs.ravel()
    cov_model = np.zeros((m * k, m * k))
    if not is_robust:
        sigma = residual_covariance(design, params, transform).sigma
        cov_model = np.kron(sigma * n_rows / max(n_rows - k, 1), inverse(total[m:, m:]))
    nobs = n_rows if transform is FirstDifferences else int(np.count_nonzero(design.usable))
    rows = Influence(design.partitions, m * k, influence)
    return Estimate(params, cov_model, rows, nobs, converged=corrected.solved)


def _counts(part: Partition) -> Array:
    """Return what each entity adds to the weighted numbers of entities and of periods."""
    return part.weighted(np.array([part.counts > 0, part.counts], float))
