"""The doubly corrected influence function of linear GMM (Hwang, Kang and Lee 2022).

``psi_i`` is the derivative of the estimate in entity i's weight, where that weight multiplies the
entity's term in every sum. A step solves ``J'A^-1 g = 0``. With ``q = A^-1 g``, and B and
``V = (J'WJ)^-1`` as in `core.gmm`, the derivative at a given earlier estimate is::

    B (g_i - A_i q) - V J_i'q

The usual influence function is ``B g_i``; the other terms vanish with q, as the sample moments do.
In the first step ``A_i = Z_i'HZ_i``. In a later one ``A_i = g_i g_c'``, at the earlier estimate,
whose own influence then comes in through Windmeijer's D.
"""

from collections.abc import Callable

import numpy as np

from dynpanel._linalg import ordered_root
from dynpanel._typing import Array
from dynpanel.core.gmm import at_fixed_point, weight_effect
from dynpanel.core.influence import Influence
from dynpanel.core.moments import Step, linear_iv
from dynpanel.exceptions import DynpanelError
from dynpanel.gmm.conditions import MomentConditions
from dynpanel.gmm.instruments.matrices import Matrices
from dynpanel.gmm.options import GMMFitOptions, GMMOptions
from dynpanel.gmm.weighting import ErrorCovariance, cross_products, h_z_q
from dynpanel.panel.clusters import Clusters

InfluenceRows = Callable[[Matrices], Array]  # gives a partition's entities by parameters


def not_differentiable(options: GMMOptions, fit_options: GMMFitOptions) -> str | None:
    """Return the option, if any, under which the estimate does not solve the equations above."""
    if fit_options.steps == "cue":
        return "steps='cue'"
    if fit_options.homoskedastic:
        return "homoskedastic"
    return "ahn_schmidt" if options.ahn_schmidt else None


def check_options(options: GMMOptions, fit_options: GMMFitOptions, is_robust: bool) -> None:
    """Refuse what the correction would leave out of the derivative."""
    if not is_robust:
        raise DynpanelError(
            "correction='double' is a robust covariance. Use cov_type='robust' or 'cluster'."
        )
    option = "pca" if options.pca else not_differentiable(options, fit_options)
    if option:
        raise DynpanelError(
            f"correction='double' does not go with {option}. Leave one of the two out, or use "
            "the results' bootstrap()."
        )
    if options.system and fit_options.variance_ratio == "estimate":
        raise DynpanelError(
            "correction='double' does not go with variance_ratio='estimate'. Give the ratio as a "
            "number, such as the variance_ratio of a fit without the correction."
        )


def doubly_corrected(
    conditions: MomentConditions,
    h: ErrorCovariance,
    steps: int | str,
    first_params: Array,
    final: Step,
    clusters: Clusters,
) -> Influence:
    """Return the influence function of the ``final`` step. ``h`` is the first step's H."""
    layout = conditions.raw.layout
    n_params = len(final.params)
    if steps == 1:
        return layout.influence(n_params, _first_step(conditions, h, first_params))
    earlier = first_params if steps == 2 else final.params
    update = _update(conditions, earlier, final, clusters)
    d = weight_effect(conditions.moments, conditions.moments, earlier, final, clusters)
    if steps == 2:
        first = _first_step(conditions, h, first_params)
        return layout.influence(n_params, lambda matrices: update(matrices) + first(matrices) @ d.T)
    multiplier = at_fixed_point(d, final, np.eye(n_params))
    return layout.influence(n_params, lambda matrices: update(matrices) @ multiplier.T)


def _first_step(conditions: MomentConditions, h: ErrorCovariance, params: Array) -> InfluenceRows:
    """Each response has its own equation. Redundant instruments have a part in the weighting."""
    raw = conditions.raw
    matrix = conditions.instruments.matrix
    _, (zhz,) = cross_products(raw.layout, [h])
    used, root = ordered_root(matrix @ (matrix @ zhz).T)
    root = root @ matrix[used]
    zx = raw.sums[:, raw.regressors]
    step = linear_iv(raw.sums[:, 0], zx, root)  # B and V are the same for every response
    totals = raw.total(params).reshape(len(raw.responses), -1)
    q_by_response = totals @ root.T @ root

    def rows(matrices: Matrices) -> Array:
        b = step.moments_to_params[:, matrices.pattern.columns]
        psi = []
        for residuals, q in zip(raw.residuals(matrices, params), q_by_response, strict=True):
            moments = matrices.moments(residuals - h_z_q(matrices, h, q))
            x_z_q = matrices.data.times(matrices.combine(q))[raw.regressors]
            psi.append(b @ moments + step.bread @ x_z_q)
        return np.vstack(psi).T

    return rows


def _update(
    conditions: MomentConditions, earlier: Array, step: Step, clusters: Clusters
) -> InfluenceRows:
    """Return the derivative of a step that is weighted by ``S(earlier)^-1``, at given earlier."""
    raw = conditions.raw
    q = conditions.on_raw(step.weighted_total(conditions.moments))
    b = conditions.on_raw(step.moments_to_params)
    times_q = raw.cluster_times_q(earlier, q, clusters)

    def rows(matrices: Matrices) -> Array:
        entity_times_q = raw.times_q(matrices, earlier, q)
        cluster_g_q = entity_times_q[0] if clusters.codes is None else times_q(matrices)[0]
        moments = raw.each(matrices, step.params) - raw.each(matrices, earlier) * cluster_g_q
        return (b[:, raw.places(matrices)] @ moments - step.bread @ entity_times_q[1:]).T

    return rows
