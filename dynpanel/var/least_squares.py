"""Least squares without the entity effects, and its bias corrections.

The model is ``y_t = Phi y_t-1 + B x_t + u_t``, in first differences or forward deviations. With x
partialled out, each estimator of Phi is a function of the least-squares Phi, the lags'
cross-products Q and the residuals' cross-products E. B is then least squares, given Phi.

A name that starts with ``d_`` holds a quantity's derivative by each entity's weight, entities
first. For an estimate that is its influence function, so the errors allow for the correction.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dynpanel._linalg import inverse
from dynpanel._typing import Array


class Pooled(NamedTuple):
    """Least squares of the responses on their lags, with x partialled out."""

    phi: Array
    d_phi: Array
    d_q: Array
    d_e: Array


class Corrected(NamedTuple):
    """An estimate of Phi. It is not ``solved`` if its estimating equations have no root."""

    phi: Array
    d_phi: Array
    solved: bool = True


class LeastSquaresFit(NamedTuple):
    """The rows of ``[Phi, B]``, with their influence function."""

    params: Array
    influence: Array
    solved: bool


Correction = Callable[[Pooled], Corrected]


def products(left: Array, right: Array) -> Array:
    """Return each entity's cross-products of two stacks of variables by periods by entities."""
    return np.einsum("atn,btn->nab", left, right)


def gram(left: Array, right: Array) -> Array:
    """Return the sum of `products` over the entities."""
    return np.tensordot(left, right, ((1, 2), (1, 2)))


def fit_least_squares(data: Array, m: int, correct: Correction) -> LeastSquaresFit:
    """Estimate from transformed data: the m responses, their lags, then x."""
    own, x = data[: 2 * m], data[2 * m :]
    bread = inverse(gram(x, x))
    slopes = gram(own, x) @ bread
    y, lag = np.split(own - np.tensordot(slopes, x, 1), 2)
    q_inverse = inverse(gram(lag, lag))
    ols = gram(y, lag) @ q_inverse
    e = y - np.tensordot(ols, lag, 1)
    pooled = Pooled(ols, products(e, lag) @ q_inverse, products(lag, lag), products(e, e))
    phi, d_phi, solved = correct(pooled)
    b = slopes[:m] - phi @ slopes[m:]
    d_b = products(y - np.tensordot(phi, lag, 1), x) @ bread - d_phi @ slopes[m:]
    influence = np.concatenate([d_phi, d_b], axis=2).reshape(len(d_phi), -1)
    return LeastSquaresFit(np.hstack([phi, b]).ravel(), influence, solved)


def uncorrected(pooled: Pooled) -> Corrected:
    """Return least squares itself: the within estimator, or equation (3.1) of Juodis (2018)."""
    return Corrected(pooled.phi, pooled.d_phi)


def han_phillips(pooled: Pooled) -> Corrected:
    """Return ``2 Phi + I``, equation (3.4) of Juodis (2018)."""
    return Corrected(2 * pooled.phi + np.eye(len(pooled.phi)), 2 * pooled.d_phi)


def fixed_point(pooled: Pooled) -> Corrected:
    """Solve ``sum e (y_-1 + e / 2)' = 0`` in differences, equation (B.2) of Juodis (2018).

    The root is ``Phi + C Q^-1``, where ``2 C = E + C Q^-1 C``. Along axes on which Q is I and E is
    diagonal, C is ``1 - sqrt(1 - E)``: the limit of the paper's iteration, in closed form. Where E
    exceeds 1 there is no root, and C = 1 comes closest.
    """
    q = pooled.d_q.sum(axis=0)
    e, axes = linalg.eigh(pooled.d_e.sum(axis=0), q)
    c = 1 - np.sqrt(np.maximum(1 - e, 0))
    d_e, d_q = axes.T @ pooled.d_e @ axes, axes.T @ pooled.d_q @ axes
    slack = 2 - c[:, None] - c
    d_c = np.divide(d_e - np.outer(c, c) * d_q, slack, out=d_q.copy(), where=slack > 0)
    back = q @ axes
    d_step = back @ (d_c - c[:, None] * d_q) @ axes.T
    return Corrected(pooled.phi + (back * c) @ axes.T, pooled.d_phi + d_step, bool(e.max() < 1))


def hahn_kuersteiner(pooled: Pooled, periods: Array, regressors: bool) -> Corrected:
    """Add ``Omega (I - Phi')^-1 Q^-1 / T`` to the within estimate (Hahn and Kuersteiner 2002).

    T is the mean of the entities' ``periods``. They take Omega from the stationary variance, as
    ``Q - Phi Q Phi'``. With ``regressors`` that is not the errors' part alone, so it is taken from
    the residuals, as ``E T / (T - 1)``.
    """
    phi, d_phi, d_q, d_omega = pooled
    q, present = d_q.sum(axis=0), periods > 0
    omega, counts = d_omega.sum(axis=0), periods - present
    if not regressors:
        omega, counts = q - phi @ q @ phi.T, periods
        half = d_phi @ q @ phi.T
        d_omega = d_q - phi @ d_q @ phi.T - half - half.swapaxes(1, 2)
    share = present.sum() / counts.sum()
    d_log_share = (present / present.sum() - counts / counts.sum())[:, None, None]
    r, q_inverse = np.linalg.inv(np.eye(len(phi)) - phi.T), inverse(q)
    step = share * omega @ r @ q_inverse
    d_bias = share * (d_omega + omega @ r @ d_phi.swapaxes(1, 2)) @ r
    return Corrected(phi + step, d_phi + (d_bias - step @ d_q) @ q_inverse + d_log_share * step)
