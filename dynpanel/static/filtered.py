"""Pesaran and Zhou's fixed-effects filtered estimator, and the vector decomposition."""

import numpy as np

from dynpanel._linalg import inverse
from dynpanel._typing import Array
from dynpanel.core.linear_iv import efficient_criterion, linear_iv
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design import Design
from dynpanel.static.between import CrossSection, within_scores
from dynpanel.static.instruments import (
    EntityInstruments,
    InstrumentedFit,
    check_identified,
    further_instruments,
    own_instruments,
)


def fixed_effects_filtered(
    design: Design, section: CrossSection, clusters: Clusters, cross_term: bool
) -> InstrumentedFit:
    """Return FEF-IV: 2SLS of ``ybar - xbar' beta`` on F, with the instruments R. FEF has R = F.

    With the residuals ``c_i``, ``S = sum r_i xbar_i'`` and the within estimator's influence
    function ``psi_i``, the second step's moments are ``r_i c_i - S psi_i``. The two terms are
    uncorrelated under homoskedastic error components. Without ``cross_term`` the robust covariance
    takes them to be so too, as that of Pesaran and Zhou (2018) does.
    """
    within = section.within
    candidates = [own_instruments(design, section), *further_instruments(design, section, "ht")]
    instruments = EntityInstruments.among(candidates, section.weights)
    check_identified(design, section, instruments)

    ry = instruments.cross(section.y)
    rf = instruments.cross(section.f)
    s = instruments.cross(section.means[:, 1:])
    second = linear_iv(ry, rf, instruments.root)
    c = section.y - section.f @ second.params
    moments = instruments.moments(c)
    psi = section.within_influence

    # The derivatives of all the coefficients in the second step's moments, and in beta.
    identity = np.eye(len(within.params))
    placement = identity[:, section.remaining]
    by_moments = placement @ second.moments_to_params
    by_beta = identity - by_moments @ s
    influence = psi @ by_beta.T + moments @ by_moments.T

    def with_uncorrelated_steps(beta_cov: Array, moment_cov: Array) -> tuple[Array, float]:
        """Return the covariance, and the statistic of the overidentifying restrictions."""
        cov = by_beta @ beta_cov @ by_beta.T + by_moments @ moment_cov @ by_moments.T
        return cov, efficient_criterion(ry, rf, moment_cov + s @ beta_cov @ s.T)

    if cross_term:
        cov_robust = clusters.outer(influence)
        hansen = efficient_criterion(ry, rf, clusters.outer(moments - psi @ s.T))
    else:
        cov_robust, hansen = with_uncorrelated_steps(clusters.outer(psi), clusters.outer(moments))

    error_variance = within.error_variance(section.within_squares)
    effect_variance = within.effect_variance(
        float(section.weights @ c**2), error_variance, len(second.params)
    )
    c_variances = max(effect_variance, 0) + error_variance / np.maximum(section.counts, 1)
    cov_model, sargan = with_uncorrelated_steps(
        error_variance * within.bread, instruments.values.T @ instruments.moments(c_variances)
    )
    return InstrumentedFit(
        instruments=instruments,
        params=within.params + placement @ second.params,
        cov_model=cov_model,
        cov_robust=cov_robust,
        influence=influence,
        error_variance=error_variance,
        effect_variance=effect_variance,
        hansen=hansen,
        sargan=sargan,
    )


def decomposition_covariances(
    design: Design, section: CrossSection, params: Array, clusters: Clusters
) -> tuple[Array, Array]:
    """Return FEVD's classical and clustered covariances, given the FEF estimate.

    The last step of Plümper and Troeger (2007) is pooled OLS with the entities' mean residuals as
    one more regressor. That repeats the estimate, and leaves the within residuals as the error.
    """
    sums = section.within.sums
    xbar = np.column_stack([section.means[:, 1:], section.mean_residuals(params)])
    xx = (xbar.T * section.weighted_counts) @ xbar
    xx[:-1, :-1] += sums.gram[1:, 1:]
    bread = inverse(xx)[:-1, :-1]
    scores, squares = within_scores(design, params)
    return squares / (sums.nobs - len(xx)) * bread, clusters.outer(scores @ bread)
