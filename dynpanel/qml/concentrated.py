"""The maxima of the transformed likelihood once all but Phi is concentrated out.

Juodis (2018, section 4.1) shows that what remains is

    -sum_k n_k log|[I, -Phi] S_k [I, -Phi]'| / 2,

where ``S_k`` holds cross-products of the responses and their lags: for each stratum, a term
from within the entities and one from between them. Each has one peak; their sum can have more.
"""

from itertools import islice, product

import numpy as np
from scipy import linalg

from dynpanel._typing import Array

_ROTATIONS, _MOST_CORNERS = 6, 96


def peaks(grams: Array) -> Array:
    """Return the least-squares Phi of each term."""
    m = grams.shape[-1] // 2
    return np.linalg.solve(grams[..., m:, m:], grams[..., m:, :m]).swapaxes(-1, -2)


def halves(grams: Array) -> Array:
    """Add up the within terms, which come first, and the between terms."""
    return grams.reshape(2, -1, *grams.shape[1:]).sum(axis=1)


def maxima(counts: Array, grams: Array) -> Array:
    """Return the local maxima, as a stack of matrices."""
    if grams.shape[-1] == 2:
        return _scalar_maxima(counts, grams)[:, None, None]
    # In these coordinates neither the starts nor the tolerances depend on the responses' units.
    m = grams.shape[-1] // 2
    within, between = halves(grams)[:, :m, :m]
    axes = linalg.eigh(between, within)[1].T
    both = linalg.block_diag(axes, axes)
    grams = both @ grams @ both.T
    found = _climb(counts / counts.sum(), grams, _starts(grams))
    apart = np.abs(found[:, None] - found).max(axis=(2, 3)) > 1e-4
    distinct = found[~np.tril(~apart, -1).any(axis=1)]
    return np.linalg.solve(axes, distinct @ axes)


def _scalar_maxima(counts: Array, grams: Array) -> Array:
    """Solve the first-order condition, a polynomial: with two terms, a cubic.

    The condition is ``sum_k n_k (phi - c_k) / ((phi - c_k)^2 + w_k^2) = v' (phi I - D)^-1 v = 0``,
    where D has the blocks ``[[c_k, w_k], [-w_k, c_k]]``. Its roots are the eigenvalues of D on
    the complement of v. The polynomial's own coefficients would lose them at ten terms.
    """
    centres = grams[:, 0, 1] / grams[:, 1, 1]
    widths = np.sqrt(grams[:, 0, 0] / grams[:, 1, 1] - centres**2)
    d, v = np.diag(centres.repeat(2)), np.zeros((2 * len(counts), 1))
    d[::2, 1::2], d[1::2, ::2], v[::2, 0] = np.diag(widths), -np.diag(widths), counts**0.5
    complement = np.linalg.qr(v, "complete")[0][:, 1:]
    roots = np.linalg.eigvals(complement.T @ d @ complement)
    # The condition's sign changes at each root, so maxima and minima take turns.
    return np.sort(roots[roots.imag == 0].real)[::2]


def _starts(grams: Array) -> Array:
    """Mix the within and between estimators, taking each direction from one or the other.

    The maxima lie near such corners. Their midpoint, the Hahn-Kuersteiner-like step from the
    within estimator towards I, and I itself (the usual place of the false maximum) are added.
    """
    within, between = peaks(halves(grams))
    m = len(within)
    eye = np.eye(m)
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(_ROTATIONS, m, m)))[0]
    sides = [*islice(product([0, 1], repeat=m), 1, min(2**m - 1, _MOST_CORNERS))]
    mixes = [(turn * side) @ turn.T for turn in (eye, *turns) for side in sides][:_MOST_CORNERS]
    corners = within + np.array([0 * eye, eye / 2, eye, *mixes]) @ (between - within)
    return np.concatenate([corners, [within + (eye - within) / 3, eye]])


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


def _climb(counts: Array, grams: Array, starts: Array, maxiter: int = 100) -> Array:
    """Climb from all the starts at once.

    A GLS step never loses, but crawls where the surface is flat. So each round also tries Newton's
    step, with the Hessian's eigenvalues made negative, at three lengths, and takes the best.
    """
    phi, active = starts.copy(), np.arange(len(starts))
    for _ in range(maxiter):
        score, hessian, gls = derivatives(counts, grams, phi[active])
        values, vectors = np.linalg.eigh(hessian)
        sizes = np.maximum(np.abs(values), 1e-10)
        newton = np.einsum("sab,sb->sa", vectors, np.einsum("sab,sa->sb", vectors, score) / sizes)
        safe = np.linalg.solve(gls, score[..., None])[..., 0]
        reach = np.maximum(np.abs(newton).max(axis=1, keepdims=True), 0.25)
        steps = np.array([*(newton * 0.25 / reach / cut for cut in (1, 3, 10)), safe])
        trials = phi[active] + steps.reshape(len(steps), -1, *phi.shape[1:])
        gains = value(counts, grams, trials.reshape(-1, *phi.shape[1:])).reshape(len(steps), -1)
        phi[active] = trials[gains.argmax(axis=0), np.arange(len(active))]
        active = active[np.abs(newton).max(axis=1) > 1e-5]
        if not len(active):
            break
    return phi
