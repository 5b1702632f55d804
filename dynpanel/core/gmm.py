"""The GMM solver of every family: one step, two steps, iterated and continuously updated.

Notation: ``g_i`` are entity i's moments, ``g`` their sum, ``J = dg/dtheta'``, and ``S`` the sum
of ``g_i g_i'`` (over clusters, if there are any). A weight is held as its root ``R``, with
``W = R'R``. Nothing is divided by the number of entities.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, optimize

from dynpanel._linalg import inverse_root, left_inverse
from dynpanel._typing import Array, Codes
from dynpanel.exceptions import IdentificationError

STEPS = (1, 2, "iterated", "cue")
MAX_ITERATIONS = 1000
STEP_TOLERANCE = 1e-8  # in standard errors, so that the units of a variable do not matter
Criterion = Callable[[Array], tuple[float, Array]]  # a value with its gradient


class Minimum(NamedTuple):
    """Where a minimiser stopped."""

    params: Array
    converged: bool = True


class Spread(Protocol):
    """An estimate of the moments' covariance, as a function of the parameters."""

    def covariance(self, params: Array, clusters: Codes | None) -> Array:
        """Return ``S``."""

    def covariance_slope(
        self, params: Array, q: Array, clusters: Codes | None
    ) -> tuple[Array, Array]:
        """Return ``sum J_i (g_i'q)`` and ``sum g_i (q'J_i)``. They add up to ``d(Sq)/dtheta'``."""


class Moments(Spread, Protocol):
    """A set of moment conditions."""

    def total(self, params: Array) -> Array:
        """Return ``g``."""

    def jacobian(self, params: Array) -> Array:
        """Return ``J``, moments by parameters."""

    def minimise(self, root: Array, start: Array | None) -> Minimum:
        """Minimise ``|root g|^2``. ``start`` is the estimate of the step before, if any."""

    def project(self, params: Array, matrix: Array) -> Array:
        """Return ``matrix g_i`` for each entity, one row each."""


@dataclass(frozen=True)
class Step:
    """The estimate under one weight."""

    params: Array
    root: Array
    gain: Array  # B = -(J'WJ)^-1 J'W, so that the estimation error is about B g
    bread: Array  # (J'WJ)^-1
    criterion: float  # g'Wg
    rank: int  # of RJ: the number of parameters that this weight determines
    converged: bool


@dataclass(frozen=True)
class Solution:
    """A GMM estimate, with what its covariances and tests need."""

    first: Step
    final: Step
    efficient: Step | None  # weighted by the inverse of S; its criterion is Hansen's statistic
    moment_cov: Array  # the S of that weight
    cov_robust: Array
    influence: Array  # B g_i at the final estimate, entities by parameters
    iterations: int
    converged: bool
    filled: Array | None = None  # what was added to S for the moments that few entities have


class _Filled:
    """Moments whose covariance is ``S + F``."""

    def __init__(self, inner: Moments, filled: Array) -> None:
        self._inner = inner
        self._added = filled
        self.total = inner.total
        self.jacobian = inner.jacobian
        self.minimise = inner.minimise
        self.project = inner.project
        self.covariance_slope = inner.covariance_slope

    def covariance(self, params: Array, clusters: Codes | None) -> Array:
        return self._inner.covariance(params, clusters) + self._added


def evaluate(moments: Moments, root: Array, found: Minimum) -> Step:
    """Describe the estimate ``found`` under the weight ``root'root``."""
    solver, rank = left_inverse(root @ moments.jacobian(found.params))
    whitened = root @ moments.total(found.params)
    criterion = float(whitened @ whitened)
    bread = solver @ solver.T
    return Step(found.params, root, -solver @ root, bread, criterion, rank, found.converged)


def take_step(moments: Moments, root: Array, start: Array | None = None) -> Step:
    """Minimise the criterion under the weight ``root'root``."""
    return evaluate(moments, root, moments.minimise(root, start))


def solve(
    moments: Moments,
    root: Array,
    steps: int | str = 2,
    clusters: Codes | None = None,
    spread: Spread | None = None,
    correct: bool = True,
    linear: bool = True,
    fill: Callable[[Array], Array | None] | None = None,
) -> Solution:
    """Estimate by GMM, from the first-step weight ``root'root``.

    ``spread`` replaces ``S`` in the weight of the later steps, though not in the covariance.
    Without ``correct``, the work of the finite-sample correction is skipped. Without
    ``linear``, the correction does not rely on both steps having the same Jacobian. ``fill``
    takes the first step's ``S``, and may return an F for ``S + F`` to replace it.
    """
    first = take_step(moments, root)
    moment_cov = moments.covariance(first.params, clusters)
    one_step_cov = first.gain @ moment_cov @ first.gain.T
    filled = fill(moment_cov) if fill else None
    if filled is not None:
        moments = _Filled(moments, filled)
        moment_cov = moment_cov + filled
    efficient = take_step(moments, inverse_root(moment_cov), first.params)
    final, iterations, weighting = first, 1, spread or moments
    if steps != 1:
        second = efficient if spread is None else _update(moments, spread, first, clusters)
        final, iterations = _later_steps(moments, weighting, first, second, steps, clusters)
        if steps != 2:
            moment_cov = moments.covariance(final.params, clusters)
            efficient = final if spread is None else _update(moments, moments, final, clusters)
    if steps == 1:
        cov = one_step_cov
    elif not correct or (steps == "cue" and not final.converged):
        cov = final.bread
    elif steps == "cue":
        cov = _newey_windmeijer(moments, weighting, final, moment_cov, clusters)
    else:
        origin, textbook = first if steps == 2 else None, linear and spread is None
        cov = _windmeijer(moments, weighting, origin, final, moment_cov, clusters, textbook)
    hansen = efficient if efficient.rank >= first.rank else None
    influence = moments.project(final.params, final.gain)
    converged = final.converged and (steps != 2 or first.converged)
    return Solution(first, final, hansen, moment_cov, cov, influence, iterations, converged, filled)


def _update(moments: Moments, spread: Spread, step: Step, clusters: Codes | None) -> Step:
    """Estimate again, under the weight that this step's estimate gives."""
    return take_step(moments, inverse_root(spread.covariance(step.params, clusters)), step.params)


def _later_steps(
    moments: Moments,
    spread: Spread,
    first: Step,
    second: Step,
    steps: int | str,
    clusters: Codes | None,
) -> tuple[Step, int]:
    """Go on from the second step. Return the estimate and the number of iterations."""
    if second.rank < first.rank:
        raise IdentificationError(
            f"The second-step weight has rank {len(second.root)}, too low for {first.rank} "
            "coefficients: there are too few entities or clusters, or the model fits "
            "exactly. Use steps=1."
        )
    if steps == 2:
        return second, 2
    if steps == "iterated":
        return _iterate(moments, spread, second, clusters, STEP_TOLERANCE, MAX_ITERATIONS)
    return _update_continuously(moments, spread, second, clusters)


def _windmeijer(
    moments: Moments,
    spread: Spread,
    first: Step | None,
    final: Step,
    moment_cov: Array,
    clusters: Codes | None,
    textbook: bool,
) -> Array:
    """Return the covariance that allows for the estimate inside the weight.

    With ``D = -B d(Sq)/dtheta'`` and ``q = Wg``, the two-step error is ``(B2 + D B1) g``
    (Windmeijer 2005). At the fixed point of the iteration, where ``first`` is None, it is
    ``(I - D)^-1 B g``. The ``textbook`` form uses ``B2 S B1' = V2``, as other programs do.
    """
    q = final.root.T @ (final.root @ moments.total(final.params))
    left, right = spread.covariance_slope((first or final).params, q, clusters)
    d = -final.gain @ (left + right)
    if first is None:
        scale = np.sqrt(np.diag(final.bread))[:, None]
        gain = scale * np.linalg.solve(np.eye(len(d)) - d / scale * scale.T, final.gain / scale)
    elif not textbook:
        gain = final.gain + d @ first.gain
    else:
        v1, v2 = first.gain @ moment_cov @ first.gain.T, final.bread
        return v2 + d @ v2 + v2 @ d.T + d @ v1 @ d.T
    return gain @ moment_cov @ gain.T


def _iterate(
    moments: Moments,
    spread: Spread,
    step: Step,
    clusters: Codes | None,
    tolerance: float,
    most: int,
) -> tuple[Step, int]:
    """Update the weight until the estimate stops moving."""
    for iteration in range(3, most + 1):
        before, step = step, _update(moments, spread, step, clusters)
        if _distance(before, step) <= tolerance:
            return step, iteration
    return replace(step, converged=False), most


def _distance(a: Step, b: Step) -> float:
    """Return the largest difference between two estimates, in the first's standard errors."""
    return float(np.max(np.abs(b.params - a.params) / np.sqrt(np.diag(a.bread))))


def _cue_terms(
    moments: Moments, spread: Spread, params: Array, clusters: Codes | None
) -> tuple[Array, Array, Array]:
    """Return ``R``, ``Rg`` and ``R (J - sum J_i g_i'q)``, with the weight taken at ``params``.

    The product of the last two is the gradient of half the continuously updated criterion.
    """
    root = inverse_root(spread.covariance(params, clusters))
    whitened = root @ moments.total(params)
    left, _ = spread.covariance_slope(params, root.T @ whitened, clusters)
    return root, whitened, root @ (moments.jacobian(params) - left)


def _standard_axes(cov: Array) -> Array:
    """Return ``A`` with ``AA' = cov``: a unit step along a column is one standard error."""
    scale = np.sqrt(np.diag(cov))
    return scale[:, None] * np.linalg.cholesky(cov / np.outer(scale, scale))


def _curvature(gradient: Callable[[Array], Array], at: Array) -> Array:
    """Return the Hessian, by central differences of a gradient in standard-error units."""
    h = 1e-4
    rows = np.array([gradient(at + h * e) - gradient(at - h * e) for e in np.eye(len(at))])
    return (rows + rows.T) / (4 * h)


def _cue_criterion(
    moments: Moments, spread: Spread, origin: Step, clusters: Codes | None
) -> Criterion:
    """Return half of ``g' S(theta)^-1 g`` with its gradient, on the standard axes of a step."""
    axes = _standard_axes(origin.bread)

    def criterion(z: Array) -> tuple[float, Array]:
        _, whitened, slope = _cue_terms(moments, spread, origin.params + axes @ z, clusters)
        return float(whitened @ whitened) / 2, whitened @ slope @ axes

    return criterion


def _descend(criterion: Criterion, start: Array) -> optimize.OptimizeResult:
    options = {"gtol": 1e-6, "maxiter": MAX_ITERATIONS}
    return optimize.minimize(criterion, start, jac=True, options=options)


def least_cue_criterion(moments: Moments, start: Step, clusters: Codes | None) -> float:
    """Return the local minimum of ``g' S(theta)^-1 g`` that lies downhill from a step."""
    criterion = _cue_criterion(moments, moments, start, clusters)
    return 2 * float(_descend(criterion, np.zeros(len(start.params))).fun)


def _update_continuously(
    moments: Moments, spread: Spread, start: Step, clusters: Codes | None
) -> tuple[Step, int]:
    """Minimise ``g' S(theta)^-1 g`` (Hansen, Heaton and Yaron 1996).

    It can have several minima. The search starts from the two-step estimate, and again from the
    iterated one if that is a standard error away.
    """
    axes, criterion = _standard_axes(start.bread), _cue_criterion(moments, spread, start, clusters)
    iterated, _ = _iterate(moments, spread, start, clusters, 1e-2, 100)
    starts = [np.zeros(len(axes))]
    if _distance(start, iterated) > 1:
        starts.append(linalg.solve_triangular(axes, iterated.params - start.params, lower=True))
    found = min((_descend(criterion, z) for z in starts), key=lambda found: found.fun)
    # The criterion flattens out far away, so a small gradient is not enough: the Newton step
    # must be small too, and the curvature positive.
    hessian = _curvature(lambda z: criterion(z)[1], found.x)
    curved = bool(np.linalg.eigvalsh(hessian)[0] > 1e-8)
    newton = np.linalg.solve(hessian, found.jac) if curved else np.inf * np.ones(len(axes))
    converged = bool(np.abs(newton).max() < 1e-3)
    params = start.params + axes @ (found.x - newton if converged else found.x)
    root = inverse_root(spread.covariance(params, clusters))
    return evaluate(moments, root, Minimum(params, converged)), int(found.nit)


def _newey_windmeijer(
    moments: Moments, spread: Spread, final: Step, moment_cov: Array, clusters: Codes | None
) -> Array:
    """Return the continuously updated estimator's covariance ``H^-1 D'WSWD H^-1``.

    ``H`` is the Hessian of half the criterion, and ``D`` the Jacobian less its regression on the
    moments. It stays valid under many weak moments (Newey and Windmeijer 2009).
    """
    axes, criterion = _standard_axes(final.bread), _cue_criterion(moments, spread, final, clusters)
    hessian = _curvature(lambda z: criterion(z)[1], np.zeros(len(axes)))
    slope = _cue_terms(moments, spread, final.params, clusters)[2] @ axes
    half = axes @ np.linalg.pinv(hessian) @ slope.T @ final.root
    return half @ moment_cov @ half.T
