"""GMM for any moments: one step, two steps and iterated, with Windmeijer's (2005) correction.

Notation: ``g_i`` are entity i's moments, ``g`` their sum, ``J = dg/dtheta'``, and ``S`` the sum
of ``g_c g_c'`` over clusters. A weighting matrix is held as its root ``R``, with ``W = R'R``.
Nothing is divided by the number of entities.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dynpanel._linalg import inverse_root
from dynpanel._typing import Array
from dynpanel.core import cue
from dynpanel.core.moments import MomentCovariance, Moments, Step, iterate, take_step, update
from dynpanel.core.search import MAX_ITERATIONS, STEP_TOLERANCE
from dynpanel.exceptions import IdentificationError
from dynpanel.panel.clusters import Clusters

STEPS = (1, 2, "iterated", "cue")


@dataclass(frozen=True)
class Solution:
    """A GMM estimate, with what its covariances and tests need."""

    first: Step
    final: Step
    efficient: Step | None  # weighted by the inverse of S; its criterion is Hansen's statistic
    moment_cov: Array  # that S
    cov_robust: Array
    iterations: int
    converged: bool
    filled: Array | None = None  # what was added to S for the moments that few entities have


@dataclass(frozen=True)
class _Filled:
    """The covariance ``S + F``."""

    inner: MomentCovariance
    filled: Array

    def covariance(self, params: Array, clusters: Clusters) -> Array:
        return self.inner.covariance(params, clusters) + self.filled

    def covariance_slope(self, params: Array, q: Array, clusters: Clusters) -> tuple[Array, Array]:
        return self.inner.covariance_slope(params, q, clusters)


def solve(
    moments: Moments,
    first_root: Array,
    steps: int | str,
    clusters: Clusters,
    *,
    weighting: MomentCovariance | None = None,
    shortcut: MomentCovariance | None = None,
    correct: bool = True,
    linear: bool = True,
    fill: Callable[[Array, int], Array | None] | None = None,
) -> Solution:
    """Estimate by GMM, starting from the weighting matrix ``first_root' first_root``.

    ``weighting`` replaces S in the later steps' weighting matrices, though not in the covariance.
    A ``shortcut`` gives the same S as the moments do, more quickly.
    Without ``correct``, the work of the finite-sample correction is skipped. Without ``linear``,
    the correction does not rely on both steps having the same Jacobian. ``fill`` takes the first
    step's S and its rank, and may return an F for ``S + F`` to replace it.
    """
    first = take_step(moments, first_root)
    robust: MomentCovariance = shortcut or moments
    moment_cov = robust.covariance(first.params, clusters)
    one_step_cov = first.sandwich(moment_cov)
    root = inverse_root(moment_cov)
    filled = fill(moment_cov, len(root)) if fill else None
    if filled is not None:
        robust = _Filled(robust, filled)
        moment_cov = moment_cov + filled
        root = inverse_root(moment_cov)
    efficient = take_step(moments, root, first.params)
    if steps == 1:
        hansen = efficient if efficient.rank >= first.rank else None
        return Solution(first, first, hansen, moment_cov, one_step_cov, 1, first.converged, filled)

    second = efficient if weighting is None else update(moments, weighting, first, clusters)
    if second.rank < first.rank:
        raise IdentificationError(
            f"The second-step weighting matrix has rank {len(second.weight_root)}, too low for "
            f"{first.rank} coefficients: there are too few entities or clusters, or the model fits "
            "exactly. Use steps=1."
        )
    later = weighting or robust
    if steps == 2:
        final = replace(second, iterations=2)
    elif steps == "iterated":
        final = iterate(moments, later, second, clusters, STEP_TOLERANCE, MAX_ITERATIONS)
    else:
        final = cue.update_continuously(moments, later, second, clusters)
    if steps != 2:
        moment_cov = robust.covariance(final.params, clusters)
        efficient = final if weighting is None else update(moments, robust, final, clusters)

    if not correct or (steps == "cue" and not final.converged):
        cov = final.bread
    elif steps == "cue":
        cov = cue.newey_windmeijer(moments, later, final, moment_cov, clusters)
    elif steps == "iterated":
        d = weight_effect(moments, later, final.params, final, clusters)
        cov = _windmeijer_at_fixed_point(d, final, moment_cov)
    else:
        d = weight_effect(moments, later, first.params, final, clusters)
        cov = windmeijer(d, first, final, moment_cov, textbook=linear and weighting is None)
    hansen = efficient if efficient.rank >= first.rank else None
    converged = final.converged and (steps != 2 or first.converged)
    return Solution(first, final, hansen, moment_cov, cov, final.iterations, converged, filled)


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


def _windmeijer_at_fixed_point(d: Array, final: Step, moment_cov: Array) -> Array:
    """Return the covariance of the iterated estimator's error ``(I - D)^-1 B g``."""
    b = at_fixed_point(d, final, final.moments_to_params)
    return b @ moment_cov @ b.T


def at_fixed_point(d: Array, final: Step, effect: Array) -> Array:
    """Return ``(I - D)^-1 effect``: what an effect on one update does to the iterated estimate."""
    scale = np.sqrt(np.diag(final.bread))[:, None]  # so that the units do not matter
    scaled = np.eye(len(d)) - d / scale * scale.T
    return scale * np.linalg.solve(scaled, effect / scale)
