"""From a design to the record of a likelihood fit, for one response."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dynpanel._record import Record
from dynpanel._typing import Array
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.estimate import Estimate
from dynpanel.core.search import RIVAL
from dynpanel.core.weak_iv.score_profile import EstimatingEquations, restricted_maximum
from dynpanel.findings import report
from dynpanel.qml import checks
from dynpanel.qml.components import ComponentsLikelihood
from dynpanel.qml.levels import LevelsLikelihood
from dynpanel.qml.period_variances import LevelsPeriodVariancesLikelihood, PeriodVariancesLikelihood
from dynpanel.qml.search import LocalMaximum, fit_likelihood
from dynpanel.qml.sums import PanelSums, ProjectionSize
from dynpanel.qml.variables import Variables
from dynpanel.qml.variance_check import check_constant_variance

_REMEDY = "To allow for it, pass period_variances=True, or use DifferenceGMM or SystemGMM."


@dataclass(frozen=True)
class VarianceParameter(Record):
    """A variance, a covariance or a ratio of them."""

    name: str
    estimate: float
    std_err: float


@dataclass(frozen=True)
class QMLDetails(Record):
    """The details of `FixedEffectsQML` and `RandomEffectsQML`."""

    llf: float
    n_params: int
    variances: list[VarianceParameter]
    error_variances: pd.Series | None  # by period; None if there is one for all
    maxima: list[LocalMaximum]
    projection: str | list[str]  # the option
    projections: list[ProjectionSize]


def panel_likelihood(variables: Variables, period_variances: bool = False) -> ComponentsLikelihood:
    """Return the likelihood, having read the data."""
    sums = PanelSums(variables, by_start=period_variances)
    if variables.levels:
        return LevelsPeriodVariancesLikelihood(sums) if period_variances else LevelsLikelihood(sums)
    return PeriodVariancesLikelihood(sums) if period_variances else ComponentsLikelihood(sums)


def estimate_qml(
    likelihood: ComponentsLikelihood, root: str, cov_options: CovarianceOptions
) -> tuple[Estimate, QMLDetails]:
    """Maximise the likelihood, and warn of whatever makes the fit unreliable."""
    variables = likelihood.variables
    design = variables.design
    k = likelihood.n_coefs
    fit = fit_likelihood(likelihood, root)
    biased_by_groups = checks.unbalanced_groups(design, fit)
    report(checks.check_fit(fit, root, needs_four_waves=not variables.levels) + biased_by_groups)
    error_variances = None
    periods: list[str] = []
    if isinstance(likelihood, PeriodVariancesLikelihood):
        periods = [design.index.calendar.label(period) for period in likelihood.periods]
        times = pd.Index(design.index.times.loc[likelihood.periods], name=design.index.time)
        error_variances = pd.Series(fit.params[-len(times) :], times, name="sigma2_u")
    elif not biased_by_groups:  # their cells' sizes alone would make the variance seem to change
        patterns = likelihood.sums.patterns
        report(check_constant_variance(design, patterns, fit, cov_options, _REMEDY))

    cov_robust = fit.influence.outer(cov_options.clusters)
    values, by_variances = variance_parameters(fit.params[k:], variables.levels, periods)
    jacobian = np.hstack([np.zeros((len(values), k)), by_variances])
    variances = fit.estimate(np.array(list(values.values())), jacobian, cov_robust)
    std_errs = np.sqrt(np.diag(cov_options.covariance(variances)))
    details = QMLDetails(
        llf=fit.mode.llf,
        n_params=len(fit.mode.params) + design.n_absorbed,
        variances=list(map(VarianceParameter, values, variances.params, std_errs)),
        error_variances=error_variances,
        maxima=fit.local_maxima(),
        projection=variables.projection,
        projections=likelihood.sums.projection_sizes,
    )
    return fit.select(np.arange(k), cov_robust), details


def equations_of(likelihood: ComponentsLikelihood, root: str) -> EstimatingEquations:
    """Return the likelihood's equations, having found its maxima again."""
    fit = fit_likelihood(likelihood, root)
    estimate = fit.mode.params
    coefs, jacobian = likelihood.coefficients(estimate)
    rivals = [
        mode.params
        for mode in fit.modes
        if 2 * (fit.mode.llf - mode.llf) <= RIVAL and mode.admissible >= fit.mode.admissible
    ]
    solve = partial(restricted_maximum, likelihood.gaussian)
    origin = coefs - jacobian @ estimate
    return EstimatingEquations(estimate, jacobian, solve, likelihood.scores, rivals, origin)


def variance_parameters(
    variances: Array, levels: bool, periods: Sequence[str] = ()
) -> tuple[dict[str, float], Array]:
    """Return the variance parameters as reported, and their Jacobian in a fit's own.

    Those are sigma2_u and the effect's. If ``periods`` have a variance each, these follow, after
    that of a run's first period.
    """
    if not levels and not periods:
        sigma, delta = variances
        values = {"sigma2_u": sigma, "sigma2_initial": sigma + delta, "omega": 1 + delta / sigma}
        return values, np.array([[1, 0], [1, 1], [-delta / sigma**2, 1 / sigma]])
    unit = np.eye(len(variances))
    if levels:
        names = "sigma2_u", "sigma2_alpha", "cov_initial", "sigma2_initial"
        rows = dict(zip(names, unit, strict=False))
    else:
        by_sigma, by_delta, by_first_period = unit[:3]
        rows = {"sigma2_u": by_sigma, "sigma2_initial": by_delta + by_first_period}
    for label, row in zip(periods, unit[len(unit) - len(periods) :], strict=True):
        rows[f"sigma2_u[{label}]"] = row
    jacobian = np.array(list(rows.values()))
    return dict(zip(rows, jacobian @ variances, strict=True)), jacobian
