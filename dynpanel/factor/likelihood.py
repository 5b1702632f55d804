"""Bai's quasi-likelihood (3.8 and A.2.3).

With the loadings projected on ``z_i``, the residuals ``v_i = y_i - W_i theta - F Phi z_i`` have
covariance ``F C C' F' + diag(sigma^2)``, where ``F`` begins with the observed factors. The paper
sets ``C = I``. Holding some rows of ``F`` instead gives the same maximum, and stays regular when
``z_i`` explains all of a loading.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dynpanel._linalg import independent_columns, inverse, inverse_root
from dynpanel._progress import SearchProgress
from dynpanel._typing import Array, Codes
from dynpanel.factor.search import End, distinct
from dynpanel.factor.stack import Stack, contrast
from dynpanel.factor.starts import Guess, Starts, guesses, rotated
from dynpanel.qml.gaussian import Block, Jet, Likelihood, Maximum, Sample

_ROUNDS, _ITERATIONS = 8, 25  # the rows of F that are held are chosen afresh in each round
_ROUNDING = 1e-8  # of a log-likelihood


@dataclass(frozen=True)
class LikelihoodFit:
    """The maximum, in the units of the data."""

    params: Array
    cov: Array  # from the inverse Hessian
    influence: Array
    llf: float
    n_params: int
    factors: Array
    variances: Array  # of the idiosyncratic error, by period
    units: Array
    optima: list[End]  # in standardised units; a criterion is twice the shortfall in llf


class FactorLikelihood:
    """The likelihood of a balanced stack, whose instruments are the ``z_i``.

    The parameters are theta, the unobserved factors by period, Phi by factor, the lower triangle
    of ``C``, and one sigma or one for each period.
    """

    def __init__(self, stack: Stack, n_factors: int, by_period: bool) -> None:
        self.stack, self.n_factors, self.k = stack, n_factors, stack.n_regressors
        self.length, _, n = stack.data.shape
        self.width = stack.observed.shape[1] + n_factors
        z = stack.series[stack.chosen.any(axis=0)]
        z = inverse_root(z @ z.T / n) @ z if len(z) else z
        self.sample = Sample(np.vstack([stack.data.reshape(-1, n), z]), np.arange(n))
        self.z_start = self.length * (1 + self.k)
        self.lower = np.tril_indices(self.width)
        sizes = self.k, self.length * n_factors, self.width * len(z), len(self.lower[0])
        self.size = sum(sizes) + (self.length if by_period else 1)
        self.theta, f, phi, self.c, self.sigma = np.split(np.arange(self.size), np.cumsum(sizes))
        self.f, self.phi = f.reshape(self.length, n_factors), phi.reshape(self.width, len(z))
        self.unobserved = np.arange(self.width - n_factors, self.width)
        self.rows = np.arange(self.length)[:, None]
        self.likelihood = Likelihood([Block(self.sample, self.residual, self.covariance)], n)

    @property
    def least_bytes(self) -> int:
        """The memory of the residual's slopes, and of the two products that a Hessian takes."""
        in_residual = self.k + self.f.size + self.phi.size
        return 3 * 8 * in_residual * self.length * len(self.sample.gram)

    def _factors(self, params: Array) -> Array:
        return np.hstack([self.stack.observed, params[self.f]])

    def residual(self, params: Array) -> Jet:
        """Return the matrix that turns an entity's data into ``v_i``."""
        factors, phi = self._factors(params), params[self.phi]
        value = np.hstack(
            [np.kron(np.eye(self.length), contrast(params[self.theta])), -factors @ phi]
        )
        size = self.k + self.f.size + self.phi.size
        slopes = np.zeros((size, *value.shape))
        slopes[self.theta, self.rows, self.rows * (1 + self.k) + 1 + self.theta] = -1
        slopes[self.f, self.rows, self.z_start :] = -phi[self.unobserved]
        slopes[self.phi, :, self.z_start + np.arange(phi.shape[1])] = -factors.T[:, None]

        def curvature(weight: Array) -> Array:
            half = np.zeros((size, size))
            half[self.f[..., None], self.phi[self.unobserved]] = -weight[:, None, self.z_start :]
            return half + half.T

        return Jet(value, np.arange(size), slopes, curvature)

    def covariance(self, params: Array) -> Jet:
        """Return ``B B'``, where ``B = [F C, diag(sigma)]``."""
        factors, c = self._factors(params), np.zeros((self.width, self.width))
        c[self.lower] = params[self.c]
        root = np.hstack([factors @ c, np.eye(self.length) * params[self.sigma]])
        index = np.concatenate([self.f.ravel(), self.c, self.sigma])
        by_f, by_c = self.f - self.k, self.f.size + np.arange(len(self.c))
        periods = np.arange(self.length)
        change = np.zeros((len(index), *root.shape))
        change[by_f, self.rows, : self.width] = c[self.unobserved]
        change[by_c, :, self.lower[1]] = factors.T[self.lower[0]]
        change[np.arange(-len(self.sigma), 0), periods, self.width + periods] = 1

        def curvature(weight: Array) -> Array:
            meets = self.unobserved[:, None] == self.lower[0]
            half = np.tensordot(change, weight @ change, ((1, 2), (1, 2)))
            half[by_f[..., None], by_c] += 2 * (weight @ root)[:, None, self.lower[1]] * meets
            return half + half.T

        half = change @ root.T
        return Jet(root @ root.T, index, half + half.transpose(0, 2, 1), curvature)

    def start(self, guess: Guess) -> Array:
        """Complete a guess with the least-squares values of the other parameters."""
        params = np.zeros(self.size)
        params[self.theta], params[self.f] = guess
        factors, matrix = self._factors(params), self.residual(params).value
        products = matrix @ self.sample.gram / self.sample.count
        total, with_z = products @ matrix.T, products[:, self.z_start :]
        solver = inverse(factors.T @ factors) @ factors.T
        variance = np.trace(total - factors @ solver @ total) / (self.length - self.width)
        variance = max(variance, 1e-12)
        spread = solver @ (total - with_z @ with_z.T + variance / 100 * np.eye(self.length))
        params[self.phi] = solver @ with_z
        params[self.c] = np.linalg.cholesky(spread @ solver.T)[self.lower]
        params[self.sigma] = np.sqrt(variance)
        return params

    def free(self, params: Array) -> Codes:
        """Return the parameters that move. The best-conditioned rows of F fix the rotation."""
        basis = np.linalg.qr(self._factors(params))[0]
        held = linalg.qr(basis.T, mode="r", pivoting=True)[1][: self.width] if basis.size else []
        return np.setdiff1d(np.arange(self.size), self.f[held])

    def identified(self) -> bool:
        """Say whether the information matrix has full rank at an arbitrary point."""
        if self.length <= self.width:
            return False
        params = np.random.default_rng(0).uniform(0.2, 1, self.size)
        free = self.free(params)
        information = self.likelihood.derivatives(params).information[np.ix_(free, free)]
        return len(independent_columns(information)) == len(free)

    def climb(self, guess: Guess) -> Maximum:
        """Go up from one start."""
        params = self.start(guess)
        for _ in range(_ROUNDS):
            found = self.likelihood.maximize(params, self.free(params), _ITERATIONS)
            params = found.params
            if found.converged or found.iterations < _ITERATIONS:
                break
        return found

    def fit(self, starts: Starts, progress: SearchProgress) -> LikelihoodFit:
        """Maximise from several starts."""
        stack = self.stack
        found = guesses(stack, self.n_factors, starts)
        maxima = [self.climb(guess) for guess in progress.track(found)]
        top = max(maximum.llf for maximum in maxima)
        ends = (End(m.params, 2 * (top - m.llf), _ROUNDING, m.converged) for m in maxima)
        optima = distinct(ends, self.k)
        params, units = optima[0].params, stack.units
        free, hessian = self.free(params), self.likelihood.derivatives(params).hessian
        cov = np.zeros((self.size, self.k))
        cov[free] = inverse(-hessian[np.ix_(free, free)])[:, : self.k]
        return LikelihoodFit(
            params[self.theta] * units,
            cov[: self.k] * np.outer(units, units),
            self.likelihood.scores(params, cov) * units,
            top - stack.usable.size * float(np.log(stack.scale[0])),
            len(free) + self.length * stack.centred,
            rotated(stack, params[self.theta], params[self.f], np.ones(self.length, bool)),
            np.ones(self.length) * (params[self.sigma] * stack.scale[0]) ** 2,
            units,
            optima,
        )
