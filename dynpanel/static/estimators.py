"""The estimators that add entity-level moments to the within estimator's.

The first variable of a `Split` is the response. Q takes deviations from the entity means.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dynpanel._linalg import inverse, inverse_root, left_inverse, outer_sum
from dynpanel._typing import Array, Codes
from dynpanel.static.between import Between, criterion, regress
from dynpanel.static.within import Split, Within, effect_variance


@dataclass(frozen=True)
class StaticFit:
    """An estimate of all coefficients, and its overidentification statistics."""

    params: Array
    cov_model: Array
    cov_robust: Array
    influence: Array
    hansen: float
    sargan: float
    idle_gain: Array | None = None  # the covariance that one irrelevant instrument seems to save


def levels(split: Split, within: Within) -> Array:
    """Return what the within estimator leaves: entities by the response and the other regressors.

    A regressor whose deviations others determine, as time effects do those of age, leaves the part
    of its mean that they do not. Its coefficient is then found as a time-invariant one's is.
    """
    rest = np.setdiff1d(np.arange(len(split.gram)), 1 + within.kept)
    return split.means[:, rest] - split.means[:, 1:] @ (within.bread @ split.gram[1:, rest])


def auxiliary_residuals(left: Array, split: Split, outside: Array, x1: Codes) -> Array | None:
    """Return the residuals of Hausman and Taylor's 2SLS of the entity effects, if it is identified.

    It runs over all rows. Its instruments are ``outside``, and the regressors ``x1`` in levels.
    """
    z = np.column_stack([split.means[:, 1 + x1], outside])
    weighted = z.T * split.counts
    gram = weighted @ z
    gram[: len(x1), : len(x1)] += split.gram[np.ix_(1 + x1, 1 + x1)]
    gamma, _, rank = regress(weighted @ left, inverse_root(gram))
    return left @ np.append(1, -gamma) if rank == len(gamma) else None


def variance_components(
    split: Split, within: Within, residuals: Array, periods: float
) -> tuple[float, float]:
    """Return the variances of the idiosyncratic error and of the effect, which may be negative.

    ``residuals`` are the auxiliary regression's, and ``periods`` is the mean of ``T_i``.
    """
    error = within.squares / (split.nobs - split.n_entities)
    return error, float((residuals**2 @ split.counts / split.n_entities - error) / periods)


def hausman_taylor(
    split: Split, between: Between, kept: Codes, error: float, effect: float, clusters: Codes | None
) -> StaticFit:
    """Return 2SLS of ``Qy + phi ybar`` on ``QX + phi xbar``, with the instruments QX and R.

    The two sets are orthogonal, so the moments are ``X'Qe`` and ``sum T phi r ebar``.
    """
    phi = np.sqrt(error / (error + split.counts * effect))
    sums = np.vstack([split.gram[1 + kept], between.cross(phi[:, None] * split.means)])
    root = linalg.block_diag(inverse_root(split.gram[np.ix_(1 + kept, 1 + kept)]), between.root)
    solver, _ = left_inverse(root @ sums[:, 1:])
    params = solver @ (root @ sums[:, 0])
    scores, squares = split.scores(params)
    means = phi * split.mean_residuals(params)
    moments = np.column_stack([scores[:, kept], between.scores(means)])
    influence = moments @ (solver @ root).T
    scale = (squares + means**2 @ split.counts) / (split.nobs - len(params))
    whitened = root @ (sums @ np.append(1, -params))
    # An irrelevant instrument explains one degree of freedom of the regressors' means.
    weighted = phi[:, None] * split.means[:, 1:]
    explained = between.root @ between.cross(weighted)
    unexplained = (weighted.T * split.counts) @ weighted - explained.T @ explained
    unexplained /= max(split.n_entities - len(explained), 1)
    bread = solver @ solver.T
    return StaticFit(
        params,
        scale * bread,
        outer_sum(influence, clusters),
        influence,
        criterion(sums, outer_sum(moments, clusters)),
        float(whitened @ whitened) / error,
        error * bread @ unexplained @ bread,
    )


def filtered(
    split: Split, between: Between, within: Within, clusters: Codes | None, cross_term: bool
) -> tuple[StaticFit, float]:
    """Return Pesaran and Zhou's FEF-IV, and the effect's variance. FEF has ``R = F``.

    The second step's moments at the within estimate are ``r_i c_i - S psi_i``. The two terms are
    uncorrelated under homoskedastic error components. Without ``cross_term`` the robust
    covariance takes them to be so too, as Pesaran and Zhou's does.
    """
    second = np.setdiff1d(np.arange(len(within.params)), within.kept)
    left = levels(split, within)
    sums, slope = between.cross(left), between.cross(split.means[:, 1:])
    gamma, solver, _ = regress(sums, between.root)
    residuals = left @ np.append(1, -gamma)
    place = np.eye(len(within.params))[:, second]
    own, carried = place @ solver, np.eye(len(within.params)) - place @ solver @ slope

    def combine(first: Array, moments: Array) -> tuple[Array, float]:
        cov = carried @ first @ carried.T + own @ moments @ own.T
        return cov, criterion(sums, moments + slope @ first @ slope.T)

    scores = between.scores(residuals)
    influence = within.influence @ carried.T + scores @ own.T
    if cross_term:
        robust = outer_sum(influence, clusters)
        hansen = criterion(sums, outer_sum(scores - within.influence @ slope.T, clusters))
    else:
        robust, hansen = combine(outer_sum(within.influence, clusters), outer_sum(scores, clusters))
    effect = effect_variance(split, residuals, within.variance, len(gamma))
    variances = max(effect, 0) + within.variance * split.reciprocals
    classical, sargan = combine(
        within.variance * within.bread, between.values.T @ between.scores(variances)
    )
    params = within.params + place @ gamma
    return StaticFit(params, classical, robust, influence, hansen, sargan), effect


def decomposed(split: Split, params: Array, clusters: Codes | None) -> tuple[Array, Array]:
    """Return FEVD's classical and clustered covariances, given the FEF estimate.

    Its last step is pooled OLS with the entities' mean residuals as one more regressor. That
    repeats the estimate, and leaves the within residuals alone as the error.
    """
    means = np.column_stack([split.means[:, 1:], split.mean_residuals(params)])
    gram = (means.T * split.counts) @ means
    gram[:-1, :-1] += split.gram[1:, 1:]
    bread = inverse(gram)[:-1, :-1]
    scores, squares = split.scores(params)
    return squares / (split.nobs - len(gram)) * bread, outer_sum(scores @ bread, clusters)
