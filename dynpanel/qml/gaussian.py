"""A Gaussian log-likelihood on cross-products, with its derivatives and its maximisation.

The likelihood is a sum over blocks. In a block, the data vectors ``d`` have residuals ``A d`` with
covariance ``Omega``, where both matrices are smooth functions of the parameters. With ``n``
vectors, ``r`` residuals in each and ``C = sum d d'``, the block adds

    -(n r log(2 pi) + n log|Omega| + tr(Omega^-1 A C A')) / 2.

Only the entities' scores need the data again, so an iteration costs nothing in ``n``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dynpanel._typing import Array, Codes
from dynpanel.core.search import Optimum
from dynpanel.panel.partitions import PARTITION_SIZE

MOST_STEPS = 200
# The Newton decrement g' (-H)^-1 g is the squared distance to the maximum in standard errors.
_NEAR = 1e-4
_ARRIVED = 1e-16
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


class CrossProducts:
    """All that the likelihood needs of a block's data: ``C`` and ``n``."""

    def __init__(self, gram: Array, count: float) -> None:
        self.gram = gram
        self.count = count


class Sample(CrossProducts):
    """Cross-products with their data vectors, for an estimator that holds all entities at once.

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
        flat = self.data.reshape(len(data), -1)
        super().__init__(flat @ flat.T, float(self.draws.sum()))


@dataclass(frozen=True)
class Score:
    """An entity's score in a block, as a function of its data.

    With ``u = Omega^-1 A d``, it is

        u' (dOmega Omega^-1 A / 2 - dA) d - tr(Omega^-1 dOmega) / 2.
    """

    weighted_residual: Array  # Omega^-1 A
    forms: Array  # by direction: the matrix between u and d, flattened
    traces: Array  # by direction: the last term

    def __call__(self, data: Array, draws: Array | int) -> Array:
        """Return entities by directions, for ``data`` and ``draws`` as in `Sample`."""
        n_entities = data.shape[-1]
        d = data.reshape(len(data), -1, n_entities)
        u = (self.weighted_residual @ d.reshape(len(d), -1)).reshape(-1, *d.shape[1:])
        products = np.einsum("atn,btn->abn", u, d).reshape(-1, n_entities)
        return (self.forms @ products - self.traces[:, None] * draws).T


class Block(NamedTuple):
    """A sample, the map ``A`` from its data to its residuals, and their covariance ``Omega``."""

    sample: CrossProducts
    residual: MatrixFunction
    covariance: MatrixFunction

    def moments(self, params: Array) -> Array:
        """Return the sum of the residuals' outer products."""
        matrix = self.residual(params).value
        return matrix @ self.sample.gram @ matrix.T

    def score(self, params: Array, directions: Array) -> Score:
        """Return an entity's score along the columns of ``directions``."""
        a = self.residual(params)
        omega = self.covariance(params)
        precision = _precision(omega.value)[0]
        d_a = np.tensordot(directions[a.index], a.slopes, (0, 0))
        d_omega = np.tensordot(directions[omega.index], omega.slopes, (0, 0))
        weighted_residual = precision @ a.value
        forms = (d_omega @ weighted_residual / 2 - d_a).reshape(len(d_a), -1)
        return Score(weighted_residual, forms, _inner(d_omega, precision[None])[:, 0] / 2)


class Derivatives(NamedTuple):
    """The gradient and Hessian, and a positive semidefinite stand-in for minus the Hessian."""

    score: Array
    hessian: Array
    information: Array


@dataclass(frozen=True)
class Maximum(Optimum):
    """Where an ascent ended. It converged if the score is zero and the Hessian is negative."""

    hessian: Array = field(kw_only=True)

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return -self.value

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
    ``n_entities`` is the number of rows that `scores` returns.
    """

    blocks: Sequence[Block]
    n_entities: int = 0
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
        and the scores of the nuisance parameters are never stored. Each block must have a `Sample`.
        """
        directions = np.eye(len(params)) if directions is None else directions
        total = np.zeros((self.n_entities, directions.shape[1]))
        for block in self.blocks:
            sample = block.sample
            assert isinstance(sample, Sample)
            score = block.score(params, directions)
            for first in range(0, len(sample.entities), PARTITION_SIZE):
                own = slice(first, first + PARTITION_SIZE)
                total[sample.entities[own]] += score(sample.data[:, :, own], sample.draws[own])
        return total

    def maximize(
        self,
        start: Array,
        free: Codes | None = None,
        maxiter: int = MOST_STEPS,
        known: Sequence[Maximum] = (),
    ) -> Maximum:
        """Climb from a point of finite value by Newton's method, moving the ``free`` parameters.

        Where the surface is not concave, the step is damped by the information matrix, so the
        path does not depend on the parameters' units. A step is halved until it gains. The
        last steps are not checked, because their gain is below the rounding of the value. An ascent
        that comes to a ``known`` maximum returns that one.
        """
        free = np.arange(len(start)) if free is None else free
        params = start
        llf = self.value(start)
        previous = np.inf
        if not np.isfinite(llf):
            return Maximum(start, np.inf, False, hessian=np.full((len(start),) * 2, np.nan))
        for iteration in range(maxiter + 1):
            for top in known:
                if top.is_at(params):
                    return replace(top, n_starts=1)
            slope = self.derivatives(params)
            step, concave = _ascent(slope, free)
            decrement = float(slope.score @ step)
            near = concave and decrement < _NEAR
            if near and (decrement < _ARRIVED or decrement >= previous):
                return Maximum(params, -llf, True, iteration, hessian=slope.hessian)
            previous = decrement if near else np.inf
            moved = self._search(params, step, -np.inf if near else llf, decrement)
            if moved is None or iteration == maxiter:
                break
            params, llf = moved
        return Maximum(params, -llf, False, iteration, hessian=slope.hessian)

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


def _add_derivatives(total: Derivatives, sample: CrossProducts, a: Jet, omega: Jet) -> None:
    """Add one block's derivatives, by the chain rule through ``A`` and ``Omega``.

    With ``P = Omega^-1`` and ``S = A C A'``, the gradient is ``-P A C`` in A, and
    ``(P S P - n P) / 2`` in Omega.
    """
    n = sample.count
    precision = _precision(omega.value)[0]
    pac = precision @ a.value @ sample.gram
    psp = pac @ a.value.T @ precision
    relative_slopes = precision @ omega.slopes

    information_a = _inner(a.slopes, precision @ a.slopes @ sample.gram)
    _add_term(total, a, -pac, information_a, -information_a)

    information_omega = _inner(omega.slopes, relative_slopes @ precision) * (n / 2)
    hessian_omega = information_omega - _inner(omega.slopes, relative_slopes @ psp)
    _add_term(total, omega, (psp - n * precision) / 2, information_omega, hessian_omega)

    cross = _inner(a.slopes, relative_slopes @ pac)
    total.hessian[a.index[:, None], omega.index] += cross
    total.hessian[omega.index[:, None], a.index] += cross.T


def _add_term(
    total: Derivatives, jet: Jet, gradient: Array, information: Array, hessian: Array
) -> None:
    """Add what comes through one matrix. ``hessian`` lacks that matrix's own curvature."""
    if jet.curvature is not None:
        hessian = hessian + jet.curvature(gradient)
    square = jet.index[:, None], jet.index
    total.score[jet.index] += _inner(jet.slopes, gradient[None])[:, 0]
    total.information[square] += information
    total.hessian[square] += hessian


def _ascent(slope: Derivatives, free: Codes) -> tuple[Array, bool]:
    """Return a step uphill, and whether it is Newton's own on a concave surface."""
    square = free[:, None], free
    hessian = slope.hessian[square]
    metric = slope.information[square]
    # The ridge gives a finite step along directions that the likelihood does not identify.
    metric = metric + np.diag(np.where(metric.diagonal() > 0, 1e-8 * metric.diagonal(), 1.0))
    step = np.zeros(len(slope.score))
    for damping in _DAMPING:
        factor, failed = lapack.dpotrf(damping * metric - hessian, lower=True)
        if not failed:
            step[free] = lapack.dpotrs(factor, slope.score[free], lower=True)[0]
            return step, damping == 0
    return step, False
