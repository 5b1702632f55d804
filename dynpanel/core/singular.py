"""The weight that inverts the moments' covariance S, and what to do if the clusters are too few.

S adds up one product for each cluster, so its rank is at most their number. With more moments than
that, the efficient weight does not exist. A generalised inverse then keeps only as many
combinations of the moments as there are clusters, and can be far worse than the first step.

That is not so if S lacks a few dimensions because a moment is redundant, or because few entities
of a large panel have it. The generalised inverse then ignores what carries no information.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dynpanel._linalg import inverse_root, pivoted_columns
from dynpanel._typing import Array
from dynpanel.core.moments import Moments, Step, linear_iv, root_among
from dynpanel.exceptions import InstrumentWarning
from dynpanel.findings import Finding, warning
from dynpanel.panel.clusters import Clusters

FALLBACK = "fallback"
PIVOT = "pivot"
PINV = "pinv"
SINGULAR = (FALLBACK, PIVOT, PINV)
# A fit saves its substitute for the efficient weight: one of these, PIVOT, PINV or nothing.
BY_ENTITY = "entity"
FIRST_STEP = "first step"
_STEPS = {1: "one step", 2: "two steps", "iterated": "iterated", "cue": "continuously updated"}
_LABELS = {BY_ENTITY: "weighted by entity", PIVOT: "pivoted weight", PINV: "generalised inverse"}

_LARGE_PANEL = 2  # a large one has more clusters than this for each moment
_LEAST_RANK = 0.75  # in any other panel, as a share of the moments
# Takes S, its rank and its clusters, and may return an F for S + F to replace it.
Fill = Callable[[Array, int, Clusters], Array | None]


@dataclass(frozen=True)
class EfficientWeight:
    """The inverse ``root'root`` of S by these clusters. S holds whatever was ``filled`` in."""

    clusters: Clusters
    moment_cov: Array
    root: Array
    filled: Array | None = None


def efficient_weight(
    singular: str, moment_cov: Array, total: Array, clusters: Clusters, fill: Fill | None = None
) -> EfficientWeight | None:
    """Return the inverse of S, or None if the fit must fall back. ``total`` is the moments' sum."""
    n_moments = len(moment_cov)
    falls_back = singular == FALLBACK
    if falls_back and n_moments > clusters.count:
        return None
    if singular == PIVOT and len(kept := pivoted_columns(moment_cov)) < n_moments:
        return EfficientWeight(clusters, moment_cov, root_among(moment_cov, kept))
    root = inverse_root(moment_cov)
    # If each distinct cluster takes up a dimension, g'S^-g is the number of clusters. That shows
    # too few of them where some are copies of others, as in a bootstrap draw.
    is_singular = len(root) < n_moments
    if falls_back and is_singular and np.isclose(np.square(root @ total).sum(), clusters.count):
        return None
    filled = fill(moment_cov, len(root), clusters) if fill else None
    if filled is not None:
        moment_cov = moment_cov + filled
        root = inverse_root(moment_cov)
    # In an unbalanced panel, the entities that have the early periods can be too few by themselves.
    is_large = clusters.count > _LARGE_PANEL * n_moments
    if falls_back and len(root) < _LEAST_RANK * n_moments and not is_large:
        return None
    return EfficientWeight(clusters, moment_cov, root, filled)


def step_omitting(moments: Moments, root: Array, n_params: int) -> Step:
    """Minimise a criterion of linear moments over the parameters that pivoting picks from J'WJ.

    The others are 0 and have no variance, so all count as determined.
    """
    zero = np.zeros(n_params)
    zx = -moments.jacobian(zero)
    whitened = root @ zx
    places = np.eye(n_params)[:, pivoted_columns(whitened.T @ whitened)]
    fit = linear_iv(moments.total(zero), zx @ places, root)
    return Step(places @ fit.params, root, places @ fit.solver, fit.criterion, n_params)


def generalised_inverse(singular: str, rank: int, n_moments: int) -> str:
    """Return the kind of inverse that gave a weight of this rank, or nothing for a regular one."""
    if rank == n_moments:
        return ""
    return PIVOT if singular == PIVOT else PINV


def describe_weight(substitute: str) -> str:
    """Return what follows the name of an estimator whose later steps have this weight."""
    return f", {_LABELS[substitute]}" if substitute in _LABELS else ""


def describe_estimator(steps: int | str, substitute: str) -> str:
    """Name the steps that were taken, and their weight if that is not the efficient one."""
    return _STEPS[steps] + ("" if steps == 1 else describe_weight(substitute))


def singular_findings(
    substitute: str, n_moments: int, clusters: Clusters, fewer: str, stage: str = ""
) -> list[Finding]:
    """Say which estimator this is. ``fewer`` names the ways to fewer instruments."""
    if not substitute:
        return []
    remedy = f"Use {fewer}."
    if substitute == FIRST_STEP:
        topic = "One-step estimate"
        result = "this is the one-step estimate"
        detail = "Any nonlinear moments have no part in it, and there is no Hansen test."
    elif substitute == BY_ENTITY:
        topic = "Weighting matrix by entity"
        result = "the weighting matrix is clustered by entity"
        detail = "The standard errors follow the clusters, and there is no Hansen test."
    else:
        topic = "Singular weighting matrix"
        result = "the two-step weighting matrix and Hansen's test rest on a generalised inverse"
        detail = "It can be far worse than one step, and the standard errors are not reliable."
        if substitute == PIVOT:
            detail = f"It keeps some moments by pivoting, which depends on the units. {detail}"
        elif clusters.count > n_moments:
            detail = (
                "Some of them rest on a few entities, as the deepest lags and the periods at the "
                "ends of an unbalanced panel can."
            )
            remedy = f"Use {fewer}, or leave those periods out."
    finding = (
        f"The covariance of the {n_moments:,} moments is singular, with {clusters.count:,} values "
        f"of {clusters.name}, so {result}."
    )
    topic = f"{topic} in {stage}" if stage else topic
    return [
        warning(topic, "instruments", finding, remedy, detail=detail, category=InstrumentWarning)
    ]
