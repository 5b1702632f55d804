"""The bias-corrected estimate and its sandwich covariance, from three passes over the data."""

from dataclasses import dataclass

import numpy as np

from dynpanel._linalg import inverse_root
from dynpanel._record import Record
from dynpanel._typing import Array
from dynpanel.bias_corrected.moments import LagMoments, find_root, pair_shares
from dynpanel.bias_corrected.spec_tests import (
    changing_variance_note,
    later_effects,
    omitted_moments,
)
from dynpanel.core.covariance import CovarianceOptions, delta_method
from dynpanel.core.estimate import Estimate
from dynpanel.core.influence import Influence
from dynpanel.core.within import Demeaned, WithinSums, within_sums
from dynpanel.exceptions import ConvergenceWarning, warn_all
from dynpanel.panel.design import Design
from dynpanel.panel.partitions import Partition

_NO_ROOT = (
    "The search found no root of the bias-corrected moments with a negative definite Jacobian. "
    "The coefficients are the point that comes closest, and have no standard errors. That happens "
    "when the response is persistent and the periods or entities are few, or when the errors are "
    "serially correlated or their variance changes over time. Try another lag of the response, "
    "FixedEffectsQML or SystemGMM."
)


@dataclass(frozen=True)
class BiasCorrectedDetails(Record):
    """What bias-corrected results hold beyond the common record."""

    sigma2_u: float


def estimate_bias_corrected(
    design: Design, cov_options: CovarianceOptions
) -> tuple[Estimate, BiasCorrectedDetails]:
    """Return the root of the moments. Without one, it warns and has no standard errors."""
    sums = within_sums(design)
    sums.check_degrees_of_freedom(len(design.columns))
    moments = LagMoments.of(design, sums)
    root = find_root(moments, sums.nobs)
    params = moments.params(root.params)
    if root.converged:
        cov, influence, notes = _sandwich(design, sums, moments, params, cov_options)
    else:
        cov = np.full((len(params),) * 2, np.nan)
        influence = Influence(
            design.partitions, len(params), lambda part: np.tile(cov[0], (part.n_entities, 1))
        )
        notes = warn_all([_NO_ROOT], ConvergenceWarning)
    estimate = Estimate(
        params=params,
        cov_model=cov,
        influence=influence,
        nobs=sums.nobs,
        cov_robust=cov,
        converged=root.converged,
        notes=(*notes, *sums.single_row_notes()),
    )
    error_variance = sums.error_variance(moments.squares(root.params), len(params))
    return estimate, BiasCorrectedDetails(error_variance)


def _sandwich(
    design: Design,
    sums: WithinSums,
    moments: LagMoments,
    params: Array,
    cov_options: CovarianceOptions,
) -> tuple[Array, Influence, list[str]]:
    """Return ``J^-1 (sum m m') J^-1'``, the influence function ``-J^-1 m_i``, and any warning."""
    lags = moments.lags.places
    psi = moments.lags.impulse_responses(params[lags])
    effects = later_effects(psi)

    def entity_moments(data: Demeaned, residuals: Array) -> tuple[Array, Array]:
        """Return each ``m_i``, and the slope of the corrections' sum through ``e_i'Qe_i``."""
        c = psi @ pair_shares(data.part)
        m = data.scores(residuals)
        slope = -2 * c @ m
        m[:, lags] += (c * data.squares(residuals)).T
        return m, slope

    def terms(part: Partition) -> tuple[Array, ...]:
        data = Demeaned.of_design(part, design)
        residuals = data.residuals(params)
        m, slope = entity_moments(data, residuals)
        omitted, omitted_slope = omitted_moments(data, residuals, effects)
        return np.hstack([m, omitted]), slope, omitted.sum(axis=0), omitted_slope

    clusters = cov_options.clusters
    outer, slope, omitted, omitted_slope = design.partitions.outer_and_sums(clusters, terms)
    xqx = sums.gram[1:, 1:]
    jacobian = -xqx
    jacobian[lags] += slope
    jacobian[np.ix_(lags, lags)] += moments.slope_through_psi(params[lags], psi)
    root = inverse_root(xqx)  # takes the regressors' units out of the inversion
    to_params = -root.T @ np.linalg.solve(root @ jacobian @ root.T, root)
    cov = to_params @ outer[: len(params), : len(params)] @ to_params.T

    def influence(part: Partition) -> Array:
        data = Demeaned.of_design(part, design)
        m, _ = entity_moments(data, data.residuals(params))
        return m @ to_params.T

    if cov_options.two_way is not None:
        outer = cov_options.outer(design.partitions, lambda part: terms(part)[0])
    params_cov = delta_method(to_params, outer[: len(params), : len(params)])
    omitted_cov = delta_method(np.hstack([omitted_slope @ to_params, np.eye(len(lags))]), outer)
    bias = -to_params[:, lags] @ omitted
    notes = warn_all(changing_variance_note(omitted, omitted_cov, bias, params_cov))
    return cov, Influence(design.partitions, len(params), influence), notes
