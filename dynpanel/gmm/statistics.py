"""The statistics of the GMM specification tests."""

import numpy as np

from dynpanel._linalg import cluster_sums, inverse_root, quadratic_form
from dynpanel._typing import Array, Codes, Mask
from dynpanel.core.gmm import Moments, Step, least_cue_criterion, take_step

_STARTS = 6


def serial_terms(data: Array, rows: Mask, params: Array, order: int) -> tuple[Array, Array]:
    """Return each entity's ``De_lag' De``, and the sum over them of ``De_lag' DX``.

    ``data`` holds the response and the regressors in levels, and ``rows`` are the differences
    that exist.
    """
    flat = data.reshape(len(data), -1)
    residuals = (np.append(1, -params) @ flat).reshape(data.shape[1:])
    change = np.where(rows, np.diff(residuals, axis=0), 0)
    lag = np.where(rows[order:], change[:-order], 0)
    # De_lag' DX = (D' De_lag)' X, which spares differencing every regressor.
    undone = np.zeros(residuals.shape)
    undone[order + 1 :] = lag
    undone[order:-1] -= lag
    return np.einsum("tn,tn->n", lag, change[order:]), flat[1:] @ undone.ravel()


def serial_variance(
    products: Array, slope: Array, influence: Array, cov: Array, clusters: Codes | None
) -> float:
    """Return the three-term variance of ``sum De_lag' De`` (Arellano and Bond 1991, equation 9)."""
    products, influence = cluster_sums(products, clusters), cluster_sums(influence, clusters)
    return float(products @ products - 2 * slope @ (products @ influence) + slope @ cov @ slope)


def restricted_fit(moments: Moments, moment_cov: Array, keep: Codes, start: Array) -> Step:
    """Estimate from some moments alone, weighted by the inverse of their part of ``moment_cov``."""
    part = inverse_root(moment_cov[np.ix_(keep, keep)])
    root = np.zeros((len(part), len(moment_cov)))
    root[:, keep] = part
    return take_step(moments, root, start)


def rank_statistic(auxiliary: list[Moments], k: int, root: Array, clusters: Codes | None) -> float:
    """Return the robust Cragg-Donald statistic for the null that ``Z'X`` has rank ``k - 1``.

    It is the least continuously updated criterion of a regression of one regressor on the others,
    with the model's instruments. The choice of regressor only normalises, but the criterion has
    local minima, so each choice's two-step estimate is a start. Far beyond any critical value,
    the best start is enough.
    """
    if k == 1:
        (moments,), none = auxiliary, np.zeros(0)
        return quadratic_form(moments.total(none), moments.covariance(none, clusters))[0]
    starts = []
    for moments in auxiliary:
        first = take_step(moments, root)
        second = take_step(moments, inverse_root(moments.covariance(first.params, clusters)))
        starts += [(moments, second)] * (second.rank == k - 1)
    least = np.nan
    for moments, start in sorted(starts, key=lambda pair: pair[1].criterion)[:_STARTS]:
        least = np.fmin(least, least_cue_criterion(moments, start, clusters))
        if least > 10 * root.shape[1] + 100:
            break
    return float(least)


def andrews_lu(statistic: float, df: int, n: int) -> dict[str, float]:
    """Return the model and moment selection criteria of Andrews and Lu (2001)."""
    penalties = {"aic": 2.0, "bic": np.log(n), "hqic": 2.01 * np.log(np.log(n))}
    return {name: float(statistic - penalty * df) for name, penalty in penalties.items()}
