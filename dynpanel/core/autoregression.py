"""The process ``y_t = A_1 y_t-1 + ... + A_p y_t-p + u_t``. ``lags`` holds the A, in that order."""

import numpy as np

from dynpanel._typing import Array


def companion_eigenvalues(lags: Array) -> Array:
    """Return the eigenvalues of the companion matrix, the smallest modulus first."""
    if not len(lags):
        return np.zeros(0)
    n_lags, n_responses = lags.shape[:2]
    companion = np.eye(n_lags * n_responses, k=-n_responses)
    companion[:n_responses] = np.hstack(list(lags))
    values = np.linalg.eigvals(companion)
    return values[np.argsort(np.abs(values), kind="stable")]


def propagate(lags: Array, impulses: Array) -> Array:
    """Return y from rest, given u. The first axes of both are periods and responses."""
    path = np.array(impulses, float)
    for t in range(1, len(path)):
        for lag, matrix in enumerate(lags[:t], 1):
            path[t] += matrix @ path[t - lag]
    return path


def moving_average(lags: Array, periods: int) -> Array:
    """Return ``Psi_0 = I`` to ``Psi_periods``, where ``Psi_h = sum_j A_j Psi_h-j``."""
    impulses = np.zeros((periods + 1, *lags.shape[1:]))
    impulses[0] = np.eye(lags.shape[1])
    return propagate(lags, impulses)
