"""A Gaussian log-likelihood on cross-products, with its derivatives and its maximisation.

The likelihood is a sum over blocks. In a block, the data vectors ``d`` have residuals ``A d`` with
covariance ``Omega``, where both matrices are smooth functions of the parameters. With ``n``
vectors, ``r`` residuals in each and ``C = sum d d'``, the block adds

    -(n r log(2 pi) + n log|Omega| + tr(Omega^-1 A C A')) / 2.

Only `Likelihood.scores` reads the data again, so an iteration costs nothing in ``n``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dynpanel._typing import Array, Codes
from dynpanel.panel.design import CHUNK

# The Newton decrement g' (-H)^-1 g is the squared distance to the maximum in standard errors.
_NEAR, _ARRIVED = 1e-4, 1e-16
_DAMPING = (0.0, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 1e2, 1e3, 1e5, 1e8)


class Jet(NamedTuple):
    """A matrix function of the parameters at one point, with its derivatives.

    ``slopes[j]`` is the derivative by the parameter at ``index[j]``; no position may repeat.
    ``curvature(W)`` is the Hessian of ``sum(W * value)`` in those parameters, and None stands
    for zero. Only derivatives call it, so it is the place for any costly work.
    """

    value: Array
    index: Codes  # type: ignore[assignment]
    slopes: Array
    curvature: Callable[[Array], Array] | None = None


MatrixFunction = Callable[[Array], Jet]


@dataclass(frozen=True)
class Linear:
    """The matrix function ``offset + sum_j params[index[j]] slopes[j]``."""

    offset: Array
    index: Codes
    slopes: Array

    def __call__(self, params: Array) -> Jet:
        change = params[self.index] @ self.slopes.reshape(len(self.index), self.offset.size)
        return Jet(self.offset + change.reshape(self.offset.shape), self.index, self.slopes)


@cache
def lower_triangle(size: int) -> tuple[Codes, Codes]:
    """Return `np.tril_indices`, which is slow beside the arithmetic of a small fit."""
    return np.tril_indices(size)


def symmetric_basis(size: int) -> Array:
    """Return the slopes of a symmetric matrix in its lower triangle, as `np.tril_indices` runs."""
    rows, columns = lower_triangle(size)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
    return basis


class Sample:
    """The data vectors of a group of entities, and their cross-products.

    Parameters
    ----------
    data : ndarray
        Variables by entities, or variables by repeats by entities if an entity has several
        independent vectors. Unused repeats are zero.
    entities : ndarray
        The position of each entity in the panel, none of them twice.
    draws : ndarray, optional
        Each entity's degrees of freedom, if not its number of repeats. T deviations from an
        entity's mean count as T - 1 draws.
    """

    def __init__(self, data: Array, entities: Codes, draws: Array | None = None) -> None:
        self.data = data[:, None] if data.ndim == 2 else data
        self.entities = entities
        self.draws = np.full(len(entities), self.data.shape[1]) if draws is None else draws
        self.count = float(self.draws.sum())
        flat = self.data.reshape(len(data), -1)
        self.gram = flat @ flat.T


class Block(NamedTuple):
    """A sample, the map ``A`` from its data to its residuals, and their covariance ``Omega``."""

    sample: Sample
    residual: MatrixFunction
    covariance: MatrixFunction

    def moments(self, params: Array) -> Array:
        """Return the sum of the residuals' outer products."""
        matrix = self.residual(params).value
        return matrix @ self.sample.gram @ matrix.T


class Derivatives(NamedTuple):
    """The gradient and Hessian, and a positive semidefinite stand-in for minus the Hessian."""

    score: Array
    hessian: Array
    information: Array


class Maximum(NamedTuple):
    """Where an ascent ended. It converged if the score is zero and the Hessian is negative."""

    params: Array
    llf: float
    hessian: Array
    converged: bool
    iterations: int

    def is_at(self, params: Array) -> bool:
        """Tell whether a point is within a hundredth of a standard error of this maximum."""
        gap = params - self.params
        return self.converged and bool(-gap @ self.hessian @ gap < _NEAR)


def _precision(covariance: Array) -> tuple[Array, float]:
    """Return the inverse and the log determinant, which is NaN unless the matrix is positive."""
    factor, failed = lapack.dpotrf(covariance, lower=True)
    if failed or not np.isfinite(factor).all():
        return covariance, np.nan
    root = lapack.dtrtri(factor, lower=True)[0]
    return root.T @ root, 2 * float(np.log(factor.diagonal()).sum())


def _inner(left: Array, right: Array) -> Array:
    """Return ``sum(left[j] * right[k])`` for two stacks of matrices."""
    size = left.shape[1] * left.shape[2]
    return left.reshape(len(left), size) @ right.reshape(len(right), size).T


@dataclass(frozen=True)
class Likelihood:
    """The sum of the blocks' log-likelihoods. An entity may have a part in several blocks.

    ``constant`` is added to the value: the log Jacobian of any transformation of the data.
    """

    blocks: Sequence[Block]
    n_entities: int
    constant: float = 0.0

    def value(self, params: Array) -> float:
        """Return the log-likelihood, or minus infinity where a covariance is not positive."""
        total = 0.0
        for block in self.blocks:
            precision, logdet = _precision(block.covariance(params).value)
            if np.isnan(logdet):
                return -np.inf
            total += block.sample.count * (len(precision) * np.log(2 * np.pi) + logdet)
            total += np.vdot(precision, block.moments(params))
        return float(self.constant - total / 2)

    def derivatives(self, params: Array) -> Derivatives:
        """Return the analytic derivatives at a point where the value is finite."""
        size = len(params)
        total = Derivatives(np.zeros(size), np.zeros((size, size)), np.zeros((size, size)))
        for block in self.blocks:
            _add_derivatives(total, block.sample, block.residual(params), block.covariance(params))
        return total

    def scores(self, params: Array, directions: Array | None = None) -> Array:
        """Return each entity's score (entities by parameters), times ``directions`` if given.

        With columns of ``(-H)^-1`` as directions, this is those parameters' influence function,
        and the scores of the nuisance parameters are never stored.
        """
        directions = np.eye(len(params)) if directions is None else directions
        total = np.zeros((self.n_entities, directions.shape[1]))
        for sample, residual, covariance in self.blocks:
            total[sample.entities] += _scores(
                sample, residual(params), covariance(params), directions
            )
        return total

    def maximize(
        self,
        start: Array,
        free: Codes | None = None,
        maxiter: int = 200,
        known: Sequence[Maximum] = (),
    ) -> Maximum:
        """Climb from a point of finite value by Newton's method, moving the ``free`` parameters.

        Where the surface is not concave, the step is damped by the information matrix, so the
        path does not depend on the parameters' units. A step is halved until it gains. The
        last steps are not checked, because their gain is below the rounding of the value. An ascent
        that comes to a ``known`` maximum returns that one.
        """
        free = np.arange(len(start)) if free is None else free
        params, llf, previous = start, self.value(start), np.inf
        if not np.isfinite(llf):
            return Maximum(start, -np.inf, np.full((len(start),) * 2, np.nan), False, 0)
        for iteration in range(maxiter + 1):
            if reached := next((top for top in known if top.is_at(params)), None):
                return reached
            slope = self.derivatives(params)
            step, concave = _ascent(slope, free)
            decrement = float(slope.score @ step)
            near = concave and decrement < _NEAR
            if near and (decrement < _ARRIVED or decrement >= previous):
                return Maximum(params, llf, slope.hessian, True, iteration)
            previous = decrement if near else np.inf
            moved = self._search(params, step, -np.inf if near else llf, decrement)
            if moved is None or iteration == maxiter:
                break
            params, llf = moved
        return Maximum(params, llf, slope.hessian, False, iteration)

    def _search(
        self, params: Array, step: Array, floor: float, decrement: float
    ) -> tuple[Array, float] | None:
        """Halve a step until it rises above the floor by a share of the gain it promised."""
        for length in 0.5 ** np.arange(40):
            trial = params + length * step
            llf = self.value(trial)
            if llf > floor + 1e-4 * length * decrement:
                return trial, llf
        return None


def _add_derivatives(total: Derivatives, sample: Sample, a: Jet, omega: Jet) -> None:
    """Add one block's derivatives, by the chain rule through ``A`` and ``Omega``."""
    n, precision = sample.count, _precision(omega.value)[0]
    pac = precision @ a.value @ sample.gram
    psp = pac @ a.value.T @ precision
    by_a, by_omega = -pac, (psp - n * precision) / 2
    relative = precision @ omega.slopes
    mean = _inner(a.slopes, precision @ a.slopes @ sample.gram)
    variance = _inner(omega.slopes, relative @ precision) * (n / 2)
    observed = variance - _inner(omega.slopes, relative @ psp)
    for jet, gradient, expected, second in (
        (a, by_a, mean, -mean),
        (omega, by_omega, variance, observed),
    ):
        square = jet.index[:, None], jet.index
        total.score[jet.index] += _inner(jet.slopes, gradient[None])[:, 0]
        total.information[square] += expected
        total.hessian[square] += second + jet.curvature(gradient) if jet.curvature else second
    cross = _inner(a.slopes, relative @ pac)
    total.hessian[a.index[:, None], omega.index] += cross
    total.hessian[omega.index[:, None], a.index] += cross.T


def _scores(sample: Sample, a: Jet, omega: Jet, directions: Array) -> Array:
    """Return ``-u' dA d + (u' dOmega u - tr(Omega^-1 dOmega)) / 2``, with ``u = Omega^-1 A d``."""
    precision = _precision(omega.value)[0]
    weighted = precision @ a.value
    da = np.tensordot(directions[a.index], a.slopes, (0, 0))
    domega = np.tensordot(directions[omega.index], omega.slopes, (0, 0))
    forms = (domega @ weighted / 2 - da).reshape(len(da), -1)
    scores = np.outer(sample.draws, -_inner(domega, precision[None]) / 2)
    for first in range(0, len(scores), CHUNK):
        data = sample.data[:, :, first : first + CHUNK]
        products = np.einsum("atn,btn->abn", np.tensordot(weighted, data, 1), data)
        scores[first : first + CHUNK] += products.reshape(weighted.size, -1).T @ forms.T
    return scores


def _ascent(slope: Derivatives, free: Codes) -> tuple[Array, bool]:
    """Return a step uphill, and whether it is Newton's own on a concave surface."""
    square = free[:, None], free
    hessian, metric = slope.hessian[square], slope.information[square]
    # The ridge gives a finite step along directions that the likelihood does not identify.
    metric = metric + np.diag(np.where(metric.diagonal() > 0, 1e-8 * metric.diagonal(), 1.0))
    step = np.zeros(len(slope.score))
    for damping in _DAMPING:
        factor, failed = lapack.dpotrf(damping * metric - hessian, lower=True)
        if not failed:
            step[free] = lapack.dpotrs(factor, slope.score[free], lower=True)[0]
            return step, damping == 0
    return step, False
