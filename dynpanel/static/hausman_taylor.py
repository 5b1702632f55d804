"""The estimator of Hausman and Taylor (1981), and those that add instruments to it.

Q takes deviations from the entity means. X1 are the time-varying regressors that are uncorrelated
with the effect, and R the instruments that have one value for each entity.
"""

import numpy as np
from scipy import linalg

from dynpanel._linalg import inverse_root
from dynpanel._typing import Array
from dynpanel.core.linear_iv import efficient_criterion, linear_iv
from dynpanel.exceptions import IdentificationError
from dynpanel.formula.spec import Role
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design import Design
from dynpanel.static.between import ROUNDING, CrossSection, within_scores
from dynpanel.static.instruments import (
    EntityInstruments,
    InstrumentedFit,
    check_identified,
    further_instruments,
    own_instruments,
    uncorrelated,
)


def hausman_taylor(
    design: Design, section: CrossSection, method: str, mean_periods: float, clusters: Clusters
) -> InstrumentedFit:
    """Return 2SLS of ``Qy + phi ybar`` on ``QX + phi xbar``, with the instruments QX and R.

    ``phi_i^2 = sigma2_u / (sigma2_u + T_i sigma2_alpha)``. The two sets of instruments are
    orthogonal, so the moments are ``X'Qe`` and ``sum T_i phi_i r_i ebar_i``.
    """
    sums = section.within.sums
    kept = section.within.kept
    own = own_instruments(design, section)
    instruments = _instruments(design, section, own, method)
    effects = _auxiliary_residuals(design, section, own, instruments)
    error_variance, effect_variance = _variance_components(section, effects, mean_periods)
    phi = np.sqrt(error_variance / (error_variance + section.counts * max(effect_variance, 0)))

    ybar = phi * section.means[:, 0]
    xbar = phi[:, None] * section.means[:, 1:]
    zy = np.append(sums.gram[1 + kept, 0], instruments.cross(ybar))
    zx = np.vstack([sums.gram[1 + kept, 1:], instruments.cross(xbar)])
    within_root = inverse_root(sums.gram[np.ix_(1 + kept, 1 + kept)])
    solution = linear_iv(zy, zx, linalg.block_diag(within_root, instruments.root))

    scores, within_squares = within_scores(design, solution.params)
    ebar = ybar - xbar @ solution.params
    moments = np.column_stack([scores[:, kept], instruments.moments(ebar)])
    influence = moments @ solution.moments_to_params.T
    squares = within_squares + section.weighted_counts @ ebar**2
    unexplained = _unexplained_cov(xbar, instruments, sums.n_entities)
    design_effect = section.weighted_counts @ section.weights / sums.nobs  # 1 without weights
    idle_gain = error_variance * design_effect**2 * solution.bread @ unexplained @ solution.bread
    return InstrumentedFit(
        instruments=instruments,
        params=solution.params,
        cov_model=squares / (sums.nobs - len(solution.params)) * solution.bread,
        cov_robust=clusters.outer(influence),
        influence=influence,
        error_variance=error_variance,
        effect_variance=effect_variance,
        hansen=efficient_criterion(zy, zx, clusters.outer(moments)),
        sargan=solution.criterion / error_variance,
        idle_gain=idle_gain,
    )


def check_error_remains(section: CrossSection) -> None:
    """Refuse an exact fit within entities."""
    if section.within_squares <= ROUNDING**2 * section.within.sums.gram[0, 0]:
        raise IdentificationError(
            "The regressors fit the response exactly within entities, so there is no error "
            "variance to weight by. Check that none is computed from the response."
        )


def _instruments(
    design: Design, section: CrossSection, own: Array, method: str
) -> EntityInstruments:
    """Return R, having checked that it identifies the model."""
    candidates = [own, *further_instruments(design, section, method)]
    instruments = EntityInstruments.among(candidates, section.weighted_counts)
    check_identified(design, section, instruments)
    # The means of the period dummies are instruments, but identify only by who is missing when.
    time_effects = uncorrelated(design, Role.TIME)
    if not len(time_effects):
        return instruments
    candidates = [instruments.values, section.means_of(time_effects)]
    return EntityInstruments.among(candidates, instruments.weights)


def _auxiliary_residuals(
    design: Design, section: CrossSection, own: Array, instruments: EntityInstruments
) -> Array:
    """Return consistent estimates of the entities' mean errors.

    They are the residuals of a 2SLS regression, over all rows, of what the within step leaves. Its
    instruments are X1 in levels and ``own``. If those do not identify it, they are R.
    """
    x1 = uncorrelated(design, Role.EXOGENOUS, Role.TIME)
    zbar = np.column_stack([section.means_of(x1), own])
    weighted = zbar.T * instruments.weights
    zz = weighted @ zbar
    zz[: len(x1), : len(x1)] += section.within.sums.gram[np.ix_(1 + x1, 1 + x1)]
    solution = linear_iv(weighted @ section.y, weighted @ section.f, inverse_root(zz))
    if not solution.is_identified:
        solution = instruments.regress(section.y, section.f)
    return section.y - section.f @ solution.params


def _variance_components(
    section: CrossSection, effects: Array, mean_periods: float
) -> tuple[float, float]:
    """Return the variances of the idiosyncratic error and of the effect, which may be negative."""
    sums = section.within.sums
    error_variance = section.within_squares / (sums.nobs - sums.weights)
    between_variance = section.weighted_counts @ effects**2 / sums.weights
    return error_variance, float((between_variance - error_variance) / mean_periods)


def _unexplained_cov(xbar: Array, instruments: EntityInstruments, n_entities: int) -> Array:
    """Return one degree of freedom of the regressors' means: what an irrelevant instrument fits."""
    explained = instruments.root @ instruments.cross(xbar)
    unexplained = (xbar.T * instruments.weights) @ xbar - explained.T @ explained
    return unexplained / max(n_entities - len(explained), 1)
