"""The process ``y_t = A_1 y_t-1 + ... + A_p y_t-p + u_t``, and what a shock does to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynpanel._linalg import independent_columns, lower_triangle
from dynpanel._typing import Array
from dynpanel.core.autoregression import companion_eigenvalues, moving_average
from dynpanel.exceptions import IdentificationError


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
