"""The maxima of the transformed likelihood once all but Phi is concentrated out.

Juodis (2018, section 4.1) shows that what remains is

    -sum_k n_k log|[I, -Phi] S_k [I, -Phi]'| / 2,

where ``S_k`` holds cross-products of the responses and their lags: for each stratum, a term
from within the entities and one from between them. Each has one peak; their sum can have more.
"""

from functools import cache
from itertools import islice, product

import numpy as np
from scipy import linalg

from dynpanel._typing import Array

_ROTATIONS = 6  # of the axes, beside none, in which the starts are laid out
_MOST_CORNERS = 96
_MOST_STEPS = 100
_LONGEST_STEP = 0.25  # in any element of Phi
_ARRIVED = 1e-5  # Newton's step is shorter at a maximum
_SAME_MAXIMUM = 1e-4


def _pooled(grams: Array) -> Array:
    """Add up the within terms, which come first, and the between terms."""
    return grams.reshape(2, -1, *grams.shape[1:]).sum(axis=1)


def within_and_between(grams: Array) -> Array:
    """Return the least-squares Phi of the within terms, and that of the between terms."""
    m = grams.shape[-1] // 2
    pooled = _pooled(grams)
    return np.linalg.solve(pooled[:, m:, m:], pooled[:, m:, :m]).swapaxes(1, 2)


def maxima(counts: Array, grams: Array) -> Array:
    """Return the local maxima, as a stack of matrices. The arguments hold the n_k and the S_k."""
    m = grams.shape[-1] // 2
    if m == 1:
        return _scalar_maxima(counts, grams)[:, None, None]
    # In these coordinates neither the starts nor the tolerances depend on the responses' units.
    within, between = _pooled(grams)[:, :m, :m]
    axes = linalg.eigh(between, within)[1].T
    with_lags = np.kron(np.eye(2), axes)
    grams = with_lags @ grams @ with_lags.T
    found = _climb(counts / counts.sum(), grams, _starts(grams))
    is_same = np.abs(found[:, None] - found).max(axis=(2, 3)) <= _SAME_MAXIMUM
    repeats_earlier = np.tril(is_same, -1).any(axis=1)
    return np.linalg.solve(axes, found[~repeats_earlier] @ axes)


def _scalar_maxima(counts: Array, grams: Array) -> Array:
    """Solve the first-order condition, a polynomial: with two terms, a cubic.

    The condition is ``sum_k n_k (phi - c_k) / ((phi - c_k)^2 + w_k^2) = v' (phi I - D)^-1 v = 0``,
    where D has the blocks ``[[c_k, w_k], [-w_k, c_k]]``. Its roots are the eigenvalues of D on
    the complement of v. The polynomial's own coefficients would lose them at ten terms.
    """
    centres = grams[:, 0, 1] / grams[:, 1, 1]
    widths = np.sqrt(grams[:, 0, 0] / grams[:, 1, 1] - centres**2)
    d = np.diag(centres.repeat(2))
    d[::2, 1::2] = np.diag(widths)
    d[1::2, ::2] = -np.diag(widths)
    v = np.zeros((len(d), 1))
    v[::2, 0] = np.sqrt(counts)
    complement = np.linalg.qr(v, "complete")[0][:, 1:]
    roots = np.linalg.eigvals(complement.T @ d @ complement)
    # The condition's sign changes at each root, so maxima and minima take turns.
    return np.sort(roots[roots.imag == 0].real)[::2]


def _starts(grams: Array) -> Array:
    """Mix the within and between estimators, taking each direction from one or the other.

    The maxima lie near such corners. Their midpoint, a step from the within estimator towards I
    like Hahn and Kuersteiner's, and I itself (the usual place of the false maximum) are added.
    """
    within, between = within_and_between(grams)
    eye = np.eye(len(within))
    corners = within + _corner_shares(len(within)) @ (between - within)
    return np.concatenate([corners, [within + (eye - within) / 3, eye]])


@cache
def _corner_shares(m: int) -> Array:
    """Return the matrices that take each start so far from the within estimator to the between."""
    eye = np.eye(m)
    rotations, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(_ROTATIONS, m, m)))
    # Each choice has a 1 for the directions that are the between estimator's: not none, nor all.
    choices = list(islice(product([0, 1], repeat=m), 1, min(2**m - 1, _MOST_CORNERS)))
    projectors = [(axes * choice) @ axes.T for axes in (eye, *rotations) for choice in choices]
    return np.array([np.zeros((m, m)), eye / 2, eye, *projectors[:_MOST_CORNERS]])


def _residual_moments(grams: Array, phi: Array) -> tuple[Array, Array]:
    """Return ``sum e e'`` and ``sum e y_-1'``, by point and by term."""
    m = phi.shape[-1]
    moments = grams[:, :m] - phi[:, None] @ grams[:, m:]
    cross = moments[..., m:]
    return moments[..., :m] - cross @ phi[:, None].swapaxes(-1, -2), cross


def value(counts: Array, grams: Array, phi: Array) -> Array:
    """Return the concentrated log-likelihood, up to a constant, at a stack of points."""
    return -np.linalg.slogdet(_residual_moments(grams, phi)[0])[1] @ counts / 2


def derivatives(counts: Array, grams: Array, phi: Array) -> tuple[Array, Array, Array]:
    """Return the score, the Hessian and the matrix of a GLS step, in the rows of Phi."""
    points, m = phi.shape[:2]
    squares, cross = _residual_moments(grams, phi)
    precision = np.linalg.inv(squares)
    slope = precision @ cross
    weighted = counts[:, None, None] * precision
    gls = np.einsum("skac,kbd->sabcd", weighted, grams[:, m:, m:])
    hessian = np.einsum("skac,skbd->sabcd", weighted, cross.swapaxes(-1, -2) @ slope) - gls
    hessian += np.einsum("skad,skcb->sabcd", counts[:, None, None] * slope, slope)
    shape = points, m * m, m * m
    score = np.einsum("k,skab->sab", counts, slope).reshape(shape[:2])
    return score, hessian.reshape(shape), gls.reshape(shape)


def _climb(counts: Array, grams: Array, starts: Array) -> Array:
    """Climb from all the starts at once.

    A GLS step never loses, but crawls where the surface is flat. So each round also tries Newton's
    step, with the Hessian's eigenvalues made negative, at three lengths, and takes the best.
    """
    m = starts.shape[-1]
    phi = starts.copy()
    active = np.arange(len(starts))
    for _ in range(_MOST_STEPS):
        score, hessian, gls = derivatives(counts, grams, phi[active])
        gls_step = np.linalg.solve(gls, score[..., None])[..., 0]

        eigenvalues, eigenvectors = np.linalg.eigh(hessian)
        curvatures = np.maximum(np.abs(eigenvalues), 1e-10)
        coordinates = np.einsum("sab,sa->sb", eigenvectors, score) / curvatures
        newton_step = np.einsum("sab,sb->sa", eigenvectors, coordinates)
        length = np.abs(newton_step).max(axis=1)
        newton_step *= _LONGEST_STEP / np.maximum(length, _LONGEST_STEP)[:, None]

        steps = np.array([newton_step, newton_step / 3, newton_step / 10, gls_step])
        trials = phi[active] + steps.reshape(len(steps), -1, m, m)
        values = value(counts, grams, trials.reshape(-1, m, m)).reshape(len(steps), -1)
        phi[active] = trials[values.argmax(axis=0), np.arange(len(active))]
        active = active[length > _ARRIVED]
        if not len(active):
            break
    return phi
