"""GMM for any moments: one step, two steps and iterated, with Windmeijer's (2005) correction.

Notation: ``g_i`` are entity i's moments, ``g`` their sum, ``J = dg/dtheta'``, and ``S`` the sum
of ``g_c g_c'`` over clusters. A weighting matrix is held as its root ``R``, with ``W = R'R``.
Nothing is divided by the number of entities.
"""

from dataclasses import dataclass, replace

import numpy as np

from dynpanel._linalg import pivoted_columns
from dynpanel._typing import Array
from dynpanel.core import cue
from dynpanel.core.moments import MomentCovariance, Moments, Step, iterate, take_step, update
from dynpanel.core.search import MAX_ITERATIONS, STEP_TOLERANCE
from dynpanel.core.singular import (
    BY_ENTITY,
    FIRST_STEP,
    PINV,
    PIVOT,
    EfficientWeight,
    Fill,
    efficient_weight,
    generalised_inverse,
    step_omitting,
)
from dynpanel.exceptions import IdentificationError
from dynpanel.panel.clusters import Clusters

STEPS = (1, 2, "iterated", "cue")


@dataclass(frozen=True)
class Solution:
    """A GMM estimate, with what its covariances and tests need."""

    first: Step
    final: Step
    efficient: Step | None  # weighted by the inverse of S; its criterion is Hansen's statistic
    moment_cov: Array  # that S, by the clusters of the weighting matrix
    cov_robust: Array
    iterations: int
    converged: bool
    filled: Array | None = None  # what was added to S for the moments that few entities have
    substitute: str = ""  # for the efficient weight, as `core.singular` names it


@dataclass(frozen=True)
class _Adjusted:
    """The covariance ``S * kept + filled``, in which ``kept`` is 0 for the moments left out."""

    inner: MomentCovariance
    filled: Array | float = 0.0
    kept: Array | float = 1.0

    def covariance(self, params: Array, clusters: Clusters) -> Array:
        return self.inner.covariance(params, clusters) * self.kept + self.filled

    def covariance_slope(self, params: Array, q: Array, clusters: Clusters) -> tuple[Array, Array]:
        return self.inner.covariance_slope(params, q, clusters)


def solve(
    moments: Moments,
    first_root: Array,
    steps: int | str,
    clusters: Clusters,
    entities: Clusters,
    singular: str,
    *,
    weighting: MomentCovariance | None = None,
    shortcut: MomentCovariance | None = None,
    correct: bool = True,
    linear: bool = True,
    fill: Fill | None = None,
    omit: bool = False,
) -> Solution:
    """Estimate by GMM, starting from the weighting matrix ``first_root' first_root``.

    If the ``clusters`` are too few for S, ``singular`` says what to do. The weighting matrix may
    then follow the ``entities``, but the covariance always follows the clusters.
    ``weighting`` replaces S in the later steps' weighting matrices, though not in the covariance.
    A ``shortcut`` gives the same S as the moments do, more quickly.
    Without ``correct``, the work of the finite-sample correction is skipped where the caller can
    make up for it. Without ``linear``, the correction does not rely on both steps having the same
    Jacobian. With ``omit``, the second step sets to 0 the parameters that it does not determine.
    """
    first = take_step(moments, first_root)
    robust: MomentCovariance = shortcut or moments
    moment_cov = robust.covariance(first.params, clusters)
    n_moments = len(moment_cov)
    total = moments.total(first.params)
    one_step_cov = first.sandwich(moment_cov)
    one_step = Solution(first, first, None, moment_cov, one_step_cov, 1, first.converged)

    weight = efficient_weight(singular, moment_cov, total, clusters, fill)
    has_enough_clusters = weight is not None
    if weight is None and weighting is not None:  # which needs no inverse of S
        weight = efficient_weight(PINV, moment_cov, total, clusters, fill)
    if weight is None and steps != 1 and entities.count > clusters.count:
        robust = moments
        by_entity = robust.covariance(first.params, entities)
        weight = efficient_weight(singular, by_entity, total, entities, fill)
    if weight is None:
        return replace(one_step, substitute="" if steps == 1 else FIRST_STEP)
    if weight.filled is not None:
        robust = _Adjusted(robust, filled=weight.filled)
    moment_cov = weight.moment_cov
    efficient = take_step(moments, weight.root, first.params)
    if omit and efficient.rank < first.rank:
        efficient = step_omitting(moments, weight.root, len(first.params))
    if steps == 1:
        return replace(
            one_step,
            efficient=efficient if efficient.rank >= first.rank else None,
            moment_cov=moment_cov,
            filled=weight.filled,
            substitute=generalised_inverse(singular, len(weight.root), n_moments),
        )

    later = weighting or robust
    if singular == PIVOT:  # every later step keeps the moments that the second does
        is_kept = np.zeros(n_moments)
        is_kept[pivoted_columns(later.covariance(first.params, clusters))] = 1
        later = _Adjusted(later, kept=np.outer(is_kept, is_kept))
    second = efficient if weighting is None else update(moments, later, first, clusters)
    if weighting is not None and not has_enough_clusters and len(second.weight_root) < n_moments:
        return replace(one_step, substitute=FIRST_STEP)
    if steps == "cue" and weighting is None and singular != PINV:
        _check_criterion_varies(weight)
    final = _last_step(moments, later, steps, first, second, weight.clusters)
    weighted_at = first.params if steps == 2 else final.params
    if steps != 2:
        moment_cov = robust.covariance(weighted_at, weight.clusters)
        efficient = final if weighting is None else update(moments, robust, final, clusters)

    is_by_entity = weight.clusters is not clusters
    clustered_cov = robust.covariance(weighted_at, clusters) if is_by_entity else moment_cov
    if not (correct or is_by_entity) or (steps == "cue" and not final.converged):
        cov = final.bread
    elif steps == "cue":
        cov = cue.newey_windmeijer(moments, later, final, clustered_cov, weight.clusters)
    elif steps == "iterated":
        d = weight_effect(moments, later, weighted_at, final, weight.clusters)
        b = at_fixed_point(d, final, final.moments_to_params)
        cov = b @ clustered_cov @ b.T
    else:
        d = weight_effect(moments, later, weighted_at, final, weight.clusters)
        textbook = linear and weighting is None and not is_by_entity
        cov = windmeijer(d, first, final, clustered_cov, textbook)
    inverse = generalised_inverse(singular, len(final.weight_root), n_moments)
    return Solution(
        first,
        final,
        efficient if has_enough_clusters and efficient.rank >= first.rank else None,
        moment_cov,
        cov,
        final.iterations,
        final.converged and (steps != 2 or first.converged),
        weight.filled,
        BY_ENTITY if is_by_entity else inverse,
    )


def _check_criterion_varies(weight: EfficientWeight) -> None:
    if len(weight.root) >= weight.clusters.count:
        raise IdentificationError(
            f"steps='cue' needs more clusters than instruments. With {weight.clusters.count:,}, "
            "its criterion is the same for all coefficients. Use steps=2, or fewer instruments."
        )


def _last_step(
    moments: Moments,
    weighting: MomentCovariance,
    steps: int | str,
    first: Step,
    second: Step,
    clusters: Clusters,
) -> Step:
    """Go on from the second step, if that identifies the model."""
    if second.rank < first.rank:
        raise IdentificationError(
            f"The second-step weighting matrix has rank {len(second.weight_root)}, and does not "
            f"determine all {first.rank} coefficients: there are too few entities or clusters, or "
            "the model fits exactly. Use steps=1."
        )
    if steps == 2:
        return replace(second, iterations=2)
    if steps == "iterated":
        return iterate(moments, weighting, second, clusters, STEP_TOLERANCE, MAX_ITERATIONS)
    return cue.update_continuously(moments, weighting, second, clusters)


def weight_effect(
    moments: Moments, weighting: MomentCovariance, at: Array, step: Step, clusters: Clusters
) -> Array:
    """Return D, the derivative of an estimate in the parameters ``at`` inside its weighting matrix.

    It is ``-B d(Sq)/dtheta'``, with ``q = Wg`` (Windmeijer 2005).
    """
    left, right = weighting.covariance_slope(at, step.weighted_total(moments), clusters)
    return -step.moments_to_params @ (left + right)


def windmeijer(d: Array, first: Step, second: Step, moment_cov: Array, textbook: bool) -> Array:
    """Return the covariance of the two-step error ``(B2 + D B1) g``.

    The ``textbook`` form uses ``B2 S B1' = V2``, as other programs do.
    """
    if not textbook:
        b = second.moments_to_params + d @ first.moments_to_params
        return b @ moment_cov @ b.T
    v1 = first.sandwich(moment_cov)
    v2 = second.bread
    return v2 + d @ v2 + v2 @ d.T + d @ v1 @ d.T


def at_fixed_point(d: Array, final: Step, effect: Array) -> Array:
    """Return ``(I - D)^-1 effect``: what an effect on one update does to the iterated estimate."""
    scale = np.sqrt(np.diag(final.bread))[:, None]  # so that the units do not matter
    scaled = np.eye(len(d)) - d / scale * scale.T
    return scale * np.linalg.solve(scaled, effect / scale)
