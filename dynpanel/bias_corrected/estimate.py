"""The bias-corrected estimate and its sandwich covariance, from three passes over the data."""

from dataclasses import dataclass

import numpy as np

from dynpanel._linalg import inverse_root
from dynpanel._record import Record
from dynpanel._typing import Array
from dynpanel.bias_corrected.moments import CorrectedMoments, find_root, restricted_root
from dynpanel.bias_corrected.spec_tests import check_constant_variance, omitted_moments
from dynpanel.core.covariance import CovarianceOptions, delta_method
from dynpanel.core.estimate import Estimate
from dynpanel.core.influence import Influence
from dynpanel.core.weak_iv.score_profile import EstimatingEquations, Restricted, Rows
from dynpanel.core.within import Demeaned
from dynpanel.exceptions import ConvergenceWarning
from dynpanel.findings import report, warning
from dynpanel.panel.design.design import Design
from dynpanel.panel.partitions import Partition

_EXPLODED = 1e50  # in a long panel, an explosive root's impulse responses go on to overflow
_NO_ROOT = warning(
    "No root found",
    "convergence",
    "The search found no root of the bias-corrected moments. The coefficients come closest, and "
    "have no standard errors.",
    "Report confidence_set(), which needs no root.",
    detail="A root must have a negative definite Jacobian. There may be none when the response is "
    "persistent and the periods or entities are few, or when the errors are serially correlated "
    "or their variance changes over time.",
    category=ConvergenceWarning,
)


@dataclass(frozen=True)
class BiasCorrectedDetails(Record):
    """What bias-corrected results hold beyond the common record."""

    sigma2_u: float


def estimate_bias_corrected(
    design: Design, cov_options: CovarianceOptions
) -> tuple[Estimate, BiasCorrectedDetails]:
    """Return the root of the moments. Without one, it warns and has no standard errors."""
    moments = CorrectedMoments(design)
    sums = moments.sums
    root = find_root(moments)
    params = moments.params(root.params)
    if root.converged:
        cov, influence = _sandwich(design, moments, params, cov_options)
    else:
        k = len(params)
        cov = np.full((k, k), np.nan)
        influence = Influence.undefined(design.partitions, k)
        report([_NO_ROOT])
    report(sums.single_rows())
    estimate = Estimate(params, cov, influence, sums.nobs, cov_robust=cov, converged=root.converged)
    error_variance = sums.error_variance(moments.squares(root.params), len(params))
    return estimate, BiasCorrectedDetails(error_variance)


def _sandwich(
    design: Design, moments: CorrectedMoments, params: Array, cov_options: CovarianceOptions
) -> tuple[Array, Influence]:
    """Return ``J^-1 (sum m m') J^-1'`` and the influence ``-J^-1 m_i``, and check the variance."""
    partitions = design.partitions
    k = len(params)
    lags = moments.lags
    psi = moments.impulse_responses(params[lags])

    def terms(part: Partition) -> tuple[Array, ...]:
        data = Demeaned.of_design(part, design)
        residuals = data.residuals(params)
        m, through_squares = moments.by_entity(data, residuals, psi)
        omitted, omitted_jacobian = omitted_moments(data, residuals, psi)
        return np.hstack([m, omitted]), through_squares, omitted.sum(axis=0), omitted_jacobian

    totals = partitions.outer_and_sums(cov_options.clusters, terms)
    outer, through_squares, omitted, omitted_jacobian = totals
    jacobian = moments.whole_jacobian(params[lags], through_squares)
    whitener = inverse_root(moments.sums.gram[1:, 1:])  # takes the units out of the inversion
    to_params = -whitener.T @ np.linalg.solve(whitener @ jacobian @ whitener.T, whitener)
    cov = to_params @ outer[:k, :k] @ to_params.T

    def influence(part: Partition) -> Array:
        data = Demeaned.of_design(part, design)
        m, _ = moments.by_entity(data, data.residuals(params), psi)
        return m @ to_params.T

    # The check of a changing variance clusters as the reported covariance does.
    if cov_options.two_way is not None:
        outer = cov_options.outer(partitions, lambda part: terms(part)[0])
    params_cov = delta_method(to_params, outer[:k, :k])
    omitted_cov = delta_method(np.hstack([omitted_jacobian @ to_params, np.eye(len(lags))]), outer)
    bias = -to_params[:, lags] @ omitted
    (response,) = design.responses
    report(check_constant_variance(response.name, omitted, omitted_cov, bias, params_cov))
    return cov, Influence(partitions, k, influence)


def moment_equations(design: Design, estimate: Array) -> EstimatingEquations:
    """Return the moments as equations. ``estimate`` need not be a root."""
    moments = CorrectedMoments(design)
    lags = moments.lags

    def each(part: Partition, params: Array) -> tuple[Array, Array]:
        data = Demeaned.of_design(part, design)
        psi = moments.impulse_responses(params[lags])
        return moments.by_entity(data, data.residuals(params), psi)

    def solve(start: Array, held: Array) -> Restricted | None:
        coefs = restricted_root(moments, start[lags], held[lags])
        if coefs is None or not np.abs(moments.impulse_responses(coefs)).max() < _EXPLODED:
            return None
        params = moments.params(coefs)
        total = np.zeros(len(params))
        total[lags] = moments.value(coefs)
        through_squares = design.partitions.sum(lambda part: each(part, params)[1])
        return Restricted(params, total, moments.whole_jacobian(coefs, through_squares))

    def scores(params: Array, directions: Array) -> Rows:
        return lambda part: each(part, params)[0] @ directions

    return EstimatingEquations(estimate, np.eye(len(estimate)), solve, scores)
