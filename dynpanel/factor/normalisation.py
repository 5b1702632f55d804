"""Tell whether a differenced method divides by factors that are too near zero.

Its ``phi`` is the base period's factor over the anchor's. Where the anchor's is small beside its
own sampling error, ``phi`` is far from normal, and tests of theta reject too often. The judge is a
pilot, at best one that needs no normalisation: a failed one hides its own failure, by moving theta
until the anchors' residuals can be predicted.
"""

from dataclasses import dataclass

import numpy as np

from dynpanel._linalg import inverse_root
from dynpanel._typing import Array, Codes
from dynpanel.core.moments import step_at
from dynpanel.factor.first_step import Pilot
from dynpanel.factor.moments_differenced import QuasiDifferences
from dynpanel.panel.clusters import Clusters

# The size of an equation's anchors is the least singular value of their factors, relative to a
# typical period's. They are weak if it is below _SINGULAR, or within _SIGNIFICANT standard errors
# of zero. Below _SMALL, they are weak within _CLEAR standard errors of zero.
_SINGULAR = 0.05
_SMALL = 1 / 3
_SIGNIFICANT = 2
_CLEAR = 4
_TOO_PRECISE = 2 / 3  # of the standard error of efficient GMM on the pilot's moments
_STEP = 1e-4  # of a numerical derivative, in standard errors


@dataclass(frozen=True)
class Normalisation:
    """What the pilot says of a differenced method's normalisation."""

    weak_periods: Codes  # positions among the T periods
    efficient_variances: Array  # the least that the estimates of theta can have

    def is_too_precise(self, variances: Array) -> bool:
        """Say whether one of theta's variances is well below what the moments allow."""
        return bool((variances < _TOO_PRECISE**2 * self.efficient_variances).any())


def judge_normalisation(moments: QuasiDifferences, pilot: Pilot) -> Normalisation:
    """Return the anchors whose factors are singular, or too nearly so for the sample."""
    params = pilot.step.params
    each_entity = Clusters("entity", moments.arrays.n_entities)
    moment_cov = pilot.criterion.covariance(params, each_entity)
    efficient = step_at(pilot.criterion, inverse_root(moment_cov), params)

    def anchor_sizes(at: Array) -> Array:
        relative = moments.relative_factors(pilot.criterion.moments.factors(at))
        return np.linalg.svd(relative[:, 1:], compute_uv=False)[:, -1]

    # The delta method, along the principal axes of the pilot's covariance.
    sizes = anchor_sizes(params)
    variances, directions = np.linalg.eigh(pilot.step.sandwich(moment_cov))
    axes = directions * np.sqrt(np.abs(variances))
    changes = [anchor_sizes(params + _STEP * axis) - sizes for axis in axes.T]
    std_errors = np.linalg.norm(changes, axis=0) / _STEP

    is_weak = sizes < np.clip(_CLEAR * std_errors, _SINGULAR, _SMALL)
    is_weak |= sizes < _SIGNIFICANT * std_errors
    n_instruments = np.array([len(series) for series in moments.layout.instruments])
    has_phi = n_instruments >= moments.n_factors
    weak_periods = np.unique(moments.anchor_periods[is_weak & has_phi])
    return Normalisation(weak_periods, np.diag(efficient.bread)[: moments.k])
