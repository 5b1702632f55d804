"""The estimators of time-invariant coefficients: Hausman and Taylor's (1981), FEF and FEVD.

Q takes deviations from the entity means. X1 are the time-varying regressors that are uncorrelated
with the effect, and R the instruments that have one value for each entity.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dynpanel._linalg import inverse, inverse_root
from dynpanel._typing import Array
from dynpanel.core.estimate import Estimate
from dynpanel.core.influence import Influence
from dynpanel.core.moments import efficient_criterion, linear_iv
from dynpanel.core.within import Demeaned
from dynpanel.exceptions import IdentificationError
from dynpanel.formula.spec import Role
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design.design import Design
from dynpanel.panel.partitions import Partition
from dynpanel.static.instruments import (
    EntityInstruments,
    identifying_instruments,
    invariant_instruments,
    uncorrelated,
)
from dynpanel.static.within import CANCELLED, CrossSection, cross_products


@dataclass(frozen=True)
class InstrumentedFit:
    """An estimate of all coefficients from these instruments and the within moments."""

    estimate: Estimate
    instruments: EntityInstruments
    error_variance: float
    effect_variance: float  # may be negative
    hansen: float
    sargan: float
    idle_gain: Array | None = None  # the covariance that one irrelevant instrument seems to save


def hausman_taylor(
    design: Design, section: CrossSection, method: str, mean_periods: float, clusters: Clusters
) -> InstrumentedFit:
    """Return 2SLS of ``Qy + phi ybar`` on ``QX + phi xbar``, with the instruments QX and R.

    ``phi_i^2 = sigma2_u / (sigma2_u + T_i sigma2_alpha)``. The two sets of instruments are
    orthogonal, so the moments are ``X'Qe`` and ``sum T_i phi_i r_i ebar_i``.
    """
    _check_error_remains(section)
    sums = section.within.sums
    kept = section.within.kept
    invariant = invariant_instruments(design, section)
    instruments = _instruments(design, section, invariant, method)
    mean_errors = _auxiliary_residuals(design, section, invariant, instruments)
    between_squares = float(section.weighted_counts @ mean_errors**2)
    error_variance = section.within_squares / (sums.nobs - sums.weights)
    effect_variance = (between_squares / sums.weights - error_variance) / mean_periods
    phi = np.sqrt(error_variance / (error_variance + section.counts * max(effect_variance, 0)))

    # The products of the instruments with the transformed [y, X].
    r_data = cross_products(instruments.values, instruments.weights * phi, section.means)
    z_data = np.vstack([sums.gram[1 + kept], r_data])
    zy = z_data[:, 0]
    zx = z_data[:, 1:]
    solution = linear_iv(zy, zx, linalg.block_diag(section.within.root, instruments.root))
    params = solution.params
    to_params = solution.moments_to_params

    def entity_terms(part: Partition) -> tuple[Array, Array, float]:
        """Return the influence function, the moments, and the transformed residuals' squares."""
        data = Demeaned.of_design(part, design)
        residuals = data.residuals(params)
        ebar = phi[part.entities] * data.mean_residuals(params)
        moments = np.hstack([data.scores(residuals)[:, kept], instruments.moments(part, ebar)])
        squares = data.squares(residuals).sum() + instruments.weights[part.entities] @ ebar**2
        return (to_params @ moments.T).T, moments, float(squares)

    def side_by_side(part: Partition) -> tuple[Array, float]:
        influence, moments, squares = entity_terms(part)
        return np.hstack([influence, moments]), squares

    k = len(params)
    outer, squares = design.partitions.outer_and_sums(clusters, side_by_side)
    explained = instruments.root @ r_data[:, 1:]
    cov_model = squares / (sums.nobs - k) * solution.bread
    influence = Influence(design.partitions, k, lambda part: entity_terms(part)[0])
    return InstrumentedFit(
        estimate=Estimate(params, cov_model, influence, sums.nobs, cov_robust=outer[:k, :k]),
        instruments=instruments,
        error_variance=error_variance,
        effect_variance=effect_variance,
        hansen=efficient_criterion(zy, zx, outer[k:, k:]),
        sargan=solution.criterion / error_variance,
        idle_gain=error_variance * _idle_gain(section, phi, explained, solution.bread),
    )


def _check_error_remains(section: CrossSection) -> None:
    """Refuse an exact fit within entities."""
    if section.within_squares <= CANCELLED**2 * section.within.sums.gram[0, 0]:
        raise IdentificationError(
            "The regressors fit the response exactly within entities, so there is no error "
            "variance to weight by. Check that none is computed from the response."
        )


def _instruments(
    design: Design, section: CrossSection, invariant: Array, method: str
) -> EntityInstruments:
    """Return R. The period dummies' means join it, but identify only by who is missing when."""
    weights = section.weighted_counts
    instruments = identifying_instruments(design, section, invariant, method, weights)
    time_effects = uncorrelated(design, Role.TIME)
    if not len(time_effects):
        return instruments
    candidates = [instruments.values, section.means_of(time_effects)]
    return EntityInstruments.among(candidates, instruments.weights)


def _auxiliary_residuals(
    design: Design, section: CrossSection, invariant: Array, instruments: EntityInstruments
) -> Array:
    """Return consistent estimates of the entities' mean errors.

    They are the residuals of a 2SLS regression, over all rows, of what the within step leaves. Its
    instruments are X1 in levels and ``invariant``. If those do not identify it, they are R.
    """
    x1 = uncorrelated(design, Role.EXOGENOUS, Role.TIME)
    zbar = np.column_stack([section.means_of(x1), invariant])
    zy = cross_products(zbar, instruments.weights, section.y)
    zf = cross_products(zbar, instruments.weights, section.f)
    zz = cross_products(zbar, instruments.weights, zbar)
    zz[: len(x1), : len(x1)] += section.within.sums.gram[np.ix_(1 + x1, 1 + x1)]
    solution = linear_iv(zy, zf, inverse_root(zz))
    if not solution.is_identified:
        solution = instruments.regress(section.y, section.f)
    return section.y - section.f @ solution.params


def _idle_gain(section: CrossSection, phi: Array, explained: Array, bread: Array) -> Array:
    """Return the covariance that one irrelevant instrument seems to save, over ``sigma2_u``.

    It fits one degree of freedom of what R leaves of ``phi xbar``. ``explained`` holds the products
    of ``phi xbar`` with the whitened R.
    """
    sums = section.within.sums
    xbar = section.means[:, 1:]
    total = cross_products(xbar, section.weighted_counts * phi**2, xbar)
    unexplained = (total - explained.T @ explained) / max(sums.n_entities - len(explained), 1)
    design_effect = section.weighted_counts @ section.weights / sums.nobs  # 1 without weights
    return design_effect**2 * bread @ unexplained @ bread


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
    invariant = invariant_instruments(design, section)
    instruments = identifying_instruments(design, section, invariant, "ht", section.weights)

    ry = instruments.cross(section.y)
    rf = instruments.cross(section.f)
    s = instruments.cross(section.means[:, 1:])
    second = linear_iv(ry, rf, instruments.root)
    c = section.y - section.f @ second.params

    # The derivatives of all the coefficients in the second step's moments, and in beta.
    identity = np.eye(len(within.params))
    placement = identity[:, section.remaining]
    by_moments = placement @ second.moments_to_params
    by_beta = identity - by_moments @ s
    to_influence = np.hstack([by_beta, by_moments])

    def each_step(part: Partition) -> Array:
        """Return ``psi_i`` and ``r_i c_i``, side by side."""
        data = Demeaned.of_design(part, design)
        psi = data.scores(data.residuals(within.params)) @ within.bread
        return np.hstack([psi, instruments.moments(part, c[part.entities])])

    def with_uncorrelated_steps(beta_cov: Array, moment_cov: Array) -> tuple[Array, float]:
        """Return the covariance, and the statistic of the overidentifying restrictions."""
        cov = by_beta @ beta_cov @ by_beta.T + by_moments @ moment_cov @ by_moments.T
        return cov, efficient_criterion(ry, rf, moment_cov + s @ beta_cov @ s.T)

    k = len(within.params)
    if cross_term:
        to_moments = np.hstack([-s, np.eye(len(s))])
        to_both = np.vstack([to_influence, to_moments])
        outer = design.partitions.outer(clusters, lambda part: each_step(part) @ to_both.T)
        cov_robust = outer[:k, :k]
        hansen = efficient_criterion(ry, rf, outer[k:, k:])
    else:
        outer = design.partitions.outer(clusters, each_step)
        cov_robust, hansen = with_uncorrelated_steps(outer[:k, :k], outer[k:, k:])

    error_variance = within.error_variance(section.within_squares)
    effect_variance = within.effect_variance(
        float(section.weights @ c**2), error_variance, len(second.params)
    )
    c_variances = max(effect_variance, 0) + error_variance / np.maximum(section.counts, 1)
    moment_cov = cross_products(
        instruments.values, section.weights * c_variances, instruments.values
    )
    cov_model, sargan = with_uncorrelated_steps(error_variance * within.bread, moment_cov)
    params = within.params + placement @ second.params
    influence = Influence(design.partitions, k, lambda part: each_step(part) @ to_influence.T)
    correction = "" if cross_term else "with no term between the two steps"
    estimate = Estimate(params, cov_model, influence, within.sums.nobs, cov_robust, correction)
    return InstrumentedFit(estimate, instruments, error_variance, effect_variance, hansen, sargan)


def decomposition_covariances(
    design: Design, section: CrossSection, params: Array, clusters: Clusters
) -> tuple[Array, Array]:
    """Return FEVD's classical and clustered covariances, given the FEF estimate.

    The last step of Plümper and Troeger (2007) is pooled OLS with the entities' mean residuals as
    one more regressor. That repeats the estimate, and leaves the within residuals as the error.
    """
    sums = section.within.sums
    xbar = np.column_stack([section.means[:, 1:], section.means @ np.append(1, -params)])
    xx = cross_products(xbar, section.weighted_counts, xbar)
    xx[:-1, :-1] += sums.gram[1:, 1:]
    bread = inverse(xx)[:-1, :-1]

    def influence(part: Partition) -> Array:
        data = Demeaned.of_design(part, design)
        return data.scores(data.residuals(params)) @ bread

    cov_model = section.within_squares / (sums.nobs - len(xx)) * bread
    return cov_model, design.partitions.outer(clusters, influence)
