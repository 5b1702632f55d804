"""Starting values (Appendix A.1), and the rotation in which factors are reported."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dynpanel._linalg import inverse
from dynpanel._typing import Array, Mask
from dynpanel.factor.differenced import Linearised, annihilator
from dynpanel.factor.search import concentrate
from dynpanel.factor.stack import MAX_MOMENTS, Stack

STARTS_PER_FACTOR = 10


@dataclass(frozen=True)
class Starts:
    """How many starts to take, None for the default, and the seed of the random ones."""

    number: int | None = None
    seed: int = 0

    def count(self, n_factors: int) -> int:
        """Return the number of starts for a model with so many factors."""
        return self.number or STARTS_PER_FACTOR * max(n_factors, 1)


class Guess(NamedTuple):
    """A value of theta and of the unobserved factors, periods by factors."""

    theta: Array
    factors: Array


def least_squares(stack: Stack) -> Array:
    """Return pooled least squares, after the observed factors are projected out."""
    outside = _outside(stack.observed)
    gram = np.einsum("ts,tjsk->jk", outside @ outside.T, stack.second_moments)
    return inverse(gram[1:, 1:]) @ gram[1:, 0]


def linear_gmm(stack: Stack, n_factors: int) -> list[Array]:
    """Return the one-step linearised estimator, unless it has no moments or too many."""
    length = len(annihilator(stack.observed)[1])
    if length <= n_factors or stack.n_moments > MAX_MOMENTS:
        return []
    equations = Linearised(stack, n_factors, np.arange(length - n_factors, length))
    if not len(equations.root):
        return []
    params = concentrate(equations, equations.root, np.zeros(len(equations.linear))).params
    return [params[: stack.n_regressors]]


def _outside(observed: Array) -> Array:
    """Return an orthonormal basis of what the observed factors leave unexplained."""
    return linalg.null_space(observed.T) if observed.size else np.eye(len(observed))


def principal_components(stack: Stack, theta: Array, n_factors: int) -> Array:
    """Return the residuals' leading eigenvectors, apart from the observed factors."""
    outside = _outside(stack.observed)
    vectors = np.linalg.eigh(outside.T @ stack.residual_moments(theta) @ outside)[1]
    return outside @ vectors[:, ::-1][:, :n_factors]


def guesses(stack: Stack, n_factors: int, starts: Starts) -> list[Guess]:
    """Return starts: from least squares, from the linearised estimator, then at random.

    An estimate comes with the principal components of its residuals. A random theta is uniform
    on [-1, 1] in standardised units. It takes such components and uniform factors in turn.
    """
    rng = np.random.default_rng(starts.seed)
    n_starts = starts.count(n_factors)
    thetas = [least_squares(stack), *linear_gmm(stack, n_factors)][:n_starts]
    found = [Guess(theta, principal_components(stack, theta, n_factors)) for theta in thetas]
    for number in range(n_starts - len(found)):
        theta = rng.uniform(-1, 1, stack.n_regressors)
        factors = rng.uniform(-1, 1, (len(stack.periods), n_factors))
        found.append(
            Guess(theta, principal_components(stack, theta, n_factors) if number % 2 else factors)
        )
    return found


def rotated(stack: Stack, theta: Array, factors: Array, known: Mask) -> Array:
    """Return the factors as every method reports them, with NaN in periods that are not known.

    They are orthogonal to the observed factors and to each other, and have a mean square of one.
    They are ordered by how much of the residuals they explain, and the largest entry is positive.
    """
    result = np.full(factors.shape, np.nan)
    outside = _outside(stack.observed[known])
    if not 0 < factors.shape[1] <= outside.shape[1]:
        return result
    basis = outside @ np.linalg.qr(outside.T @ factors[known])[0]
    explained = basis.T @ stack.residual_moments(theta)[np.ix_(known, known)] @ basis
    basis = basis @ np.linalg.eigh(explained)[1][:, ::-1]
    signs = np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])])
    result[known] = basis * signs * np.sqrt(len(basis))
    return result
