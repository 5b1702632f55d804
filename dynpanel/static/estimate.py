"""The static estimators: each takes a design, and returns an estimate and its details."""

from dataclasses import dataclass, replace

import numpy as np

from dynpanel._record import Record
from dynpanel._typing import Array
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.estimate import Estimate
from dynpanel.core.influence import Influence
from dynpanel.core.weak_iv.strength import Strength, strength_findings
from dynpanel.core.within import Demeaned, within_sums
from dynpanel.findings import Finding, note, report, warning, warnings_among
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design.design import Design
from dynpanel.panel.partitions import Partition
from dynpanel.static.instruments import calendar_instruments, instrument_strengths
from dynpanel.static.time_invariant import (
    InstrumentedFit,
    decomposition_covariances,
    fixed_effects_filtered,
    hausman_taylor,
)
from dynpanel.static.within import CrossSection, Within


@dataclass(frozen=True)
class StaticDetails(Record):
    """What static results hold beyond the common record."""

    sigma2_u: float
    sigma2_alpha: float
    rsquared_within: float
    df_resid: int


@dataclass(frozen=True)
class StaticIVDetails(StaticDetails):
    """What the estimators with instruments add."""

    method: str | None  # of HausmanTaylor
    n_instruments: int
    hansen: float
    sargan: float
    strengths: list[Strength]
    calendar_instruments: list[str]  # regressors of the period alone, whose means are instruments
    idle_gain: Array | None  # the covariance that one irrelevant instrument would seem to save


def estimate_fixed_effects(design: Design, clusters: Clusters) -> tuple[Estimate, StaticDetails]:
    """Return the within estimate. It takes two passes, and holds nothing for each entity."""
    sums = within_sums(design)
    within = Within(design, sums)
    params = within.params
    average_effect = sums.means @ np.append(1, -params) / sums.weights

    def terms(part: Partition) -> tuple[Array, float, float]:
        """Return ``(X'QX)^-1 X_i'Qe_i``, ``e'Qe``, and the squares of the centred effects."""
        data = Demeaned.of_design(part, design)
        residuals = data.residuals(params)
        influence = data.scores(residuals) @ within.bread
        effects = np.where(part.counts > 0, data.mean_residuals(params) - average_effect, 0)
        return (
            influence,
            float(data.squares(residuals).sum()),
            float(part.weighted(effects) @ effects),
        )

    cov_robust, squares, effect_squares = design.partitions.outer_and_sums(clusters, terms)
    error_variance = within.error_variance(squares)
    effect_variance = within.effect_variance(effect_squares, error_variance, 1)
    report(_negative_variance(effect_variance) + sums.single_rows())
    estimate = Estimate(
        params=params,
        cov_model=squares / within.df_resid * within.bread,
        influence=Influence(design.partitions, len(params), lambda part: terms(part)[0]),
        nobs=sums.nobs,
        cov_robust=cov_robust,
    )
    details = StaticDetails(
        sigma2_u=error_variance,
        sigma2_alpha=max(effect_variance, 0.0),
        rsquared_within=within.rsquared(squares),
        df_resid=within.df_resid,
    )
    return estimate, details


def estimate_hausman_taylor(
    design: Design, cov_options: CovarianceOptions, method: str, mean_periods: str
) -> tuple[Estimate, StaticIVDetails]:
    """Return the estimate of Hausman and Taylor, or of one of its extensions."""
    section = CrossSection(design)
    sums = section.within.sums
    arithmetic = sums.nobs / sums.weights
    harmonic = sums.weights / sums.reciprocals
    periods = harmonic if mean_periods == "harmonic" else arithmetic
    fit = hausman_taylor(design, section, method, periods, cov_options.clusters)
    if fit.effect_variance > 0:
        report(_overstated_variance(arithmetic / periods, cov_options))
    return fit.estimate, _iv_details(design, section, fit, cov_options.clusters, method)


def estimate_fef(
    design: Design, clusters: Clusters, cross_term: bool
) -> tuple[Estimate, StaticIVDetails]:
    """Return the fixed-effects filtered estimate."""
    section = CrossSection(design)
    fit = fixed_effects_filtered(design, section, clusters, cross_term)
    return fit.estimate, _iv_details(design, section, fit, clusters, None)


def estimate_fevd(design: Design, cov_options: CovarianceOptions) -> tuple[Estimate, StaticDetails]:
    """Return the vector decomposition, with a warning about its standard errors."""
    clusters = cov_options.clusters
    section = CrossSection(design)
    fit = fixed_effects_filtered(design, section, clusters, cross_term=True)
    cov_model, cov_robust = decomposition_covariances(
        design, section, fit.estimate.params, clusters
    )
    report([_too_small_errors(design, cov_options)])
    estimate = replace(fit.estimate, cov_model=cov_model, cov_robust=cov_robust)
    details = _details(section, fit)
    return estimate, replace(details, df_resid=details.df_resid - 1)


def _details(section: CrossSection, fit: InstrumentedFit) -> StaticDetails:
    report(_negative_variance(fit.effect_variance))
    return StaticDetails(
        sigma2_u=fit.error_variance,
        sigma2_alpha=max(fit.effect_variance, 0.0),
        rsquared_within=section.within.rsquared(section.within_squares),
        df_resid=section.within.sums.nobs - len(fit.estimate.params),
    )


def _iv_details(
    design: Design,
    section: CrossSection,
    fit: InstrumentedFit,
    clusters: Clusters,
    method: str | None,
) -> StaticIVDetails:
    strengths = instrument_strengths(design, section, fit.instruments, clusters)
    report(warnings_among(strength_findings(strengths)))
    return StaticIVDetails(
        **vars(_details(section, fit)),
        method=method,
        n_instruments=len(section.within.kept) + len(fit.instruments.kept),
        hansen=fit.hansen,
        sargan=fit.sargan,
        strengths=strengths,
        calendar_instruments=calendar_instruments(design, section, fit.instruments),
        idle_gain=fit.idle_gain,
    )


def _too_small_errors(design: Design, cov_options: CovarianceOptions) -> Finding:
    clustering = "Clustering shrinks them further; the published ones are cov_type='nonrobust'."
    found = warning(
        "Standard errors too small",
        "inference",
        "FEVD's standard errors are too small, because they treat the estimated entity effects as "
        "known.",
        "FEF has the same coefficients, with valid standard errors.",
        detail=clustering if cov_options.is_robust else "",
        invalid_errors=design.names,
    )
    return replace(found, bootstrap_cures=True)


def _negative_variance(effect_variance: float) -> list[Finding]:
    if effect_variance < 0:
        finding = "The estimated variance of the effect is negative, so it is set to 0."
        return [note("Variance set to zero", finding)]
    return []


def _overstated_variance(ratio: float, cov_options: CovarianceOptions) -> list[Finding]:
    """Return a note if the harmonic mean inflates the effect's variance, and warn if it matters."""
    if ratio < 1.01:
        return []
    found = warning(
        "Overstated effect variance",
        "inference",
        "In this unbalanced panel the harmonic mean of the periods overstates the effect's "
        f"variance by {ratio - 1:.0%}.",
        "For classical standard errors and Sargan's test use fit(mean_periods='arithmetic').",
        detail="The coefficients, robust standard errors and Hansen's test remain valid.",
    )
    matters = not cov_options.is_robust and ratio > 1.1
    return [found if matters else replace(found, status="note")]
