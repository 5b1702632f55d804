"""The bias corrections of least squares without the entity effects.

With the other regressors partialled out, each is a function of a few sums: the least-squares Phi,
the lags' cross-products Q, the residuals' cross-products E, and two counts. Each comes with its
derivative in an entity's weight. That is its influence function, so the standard errors allow for
the correction.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dynpanel._linalg import inverse
from dynpanel._typing import Array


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
class Derivatives:
    """Some first-order changes of `Pooled`, one after another along the first axis."""

    phi: Array
    q: Array
    e: Array
    entities: Array
    periods: Array


@dataclass(frozen=True)
class Jacobian:
    """The slopes of the corrected Phi in the parts of `Pooled`. Matrices are read row by row."""

    phi: Array
    q: Array
    e: Array
    counts: Array  # the entities, then the periods


@dataclass(frozen=True)
class Corrected:
    """An estimate of Phi. It is not ``solved`` if its estimating equations have no root."""

    phi: Array
    derivative: Callable[[Derivatives], Array]
    solved: bool = True

    def jacobian(self) -> Jacobian:
        """Return `derivative` as matrices, which is quicker to apply to many entities."""
        m = len(self.phi)
        unit = np.eye(3 * m * m + 2)
        phi, q, e = unit[:-2].reshape(3, m, m, -1).transpose(0, 3, 1, 2)
        jacobian = self.derivative(Derivatives(phi, q, e, unit[-2], unit[-1])).reshape(-1, m * m).T
        by_phi, by_q, by_e = jacobian[:, :-2].reshape(m * m, 3, -1).swapaxes(0, 1)
        return Jacobian(by_phi, by_q, by_e, jacobian[:, -2:])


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

    def derivative(d: Derivatives) -> Array:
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

    def derivative(d: Derivatives) -> Array:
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
