"""Set up and estimate a panel VAR by the likelihood or by least squares."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel._record import Record
from dynpanel._typing import Mask
from dynpanel.core.covariance import CovarianceOptions, two_way_covariance
from dynpanel.core.estimate import Estimate
from dynpanel.exceptions import ConvergenceWarning, DynpanelError, IdentificationError
from dynpanel.findings import report, warning
from dynpanel.inference import HypothesisTest
from dynpanel.panel.design.build import build_design
from dynpanel.panel.design.design import Design
from dynpanel.panel.read.source import Source
from dynpanel.panel.transforms import FirstDifferences
from dynpanel.qml.checks import check_fit
from dynpanel.qml.estimate import panel_likelihood
from dynpanel.qml.runs import find_patterns, longest_runs
from dynpanel.qml.search import fit_likelihood, maxima_table
from dynpanel.qml.variables import Variables
from dynpanel.qml.variance_check import check_constant_variance
from dynpanel.var.least_squares import fit_least_squares
from dynpanel.var.methods import METHODS
from dynpanel.var.process import ProcessEstimate, lag_columns_of, lag_params, largest_modulus
from dynpanel.var.stationarity import StationaryLikelihood, likelihood_ratio

_REMEDY = "PanelVAR allows for it with method='difference' or 'system'."
_NOT_STATIONARY = warning(
    "Estimate not stationary",
    "stability",
    "The maximum lies outside the stable region, which contradicts the stationarity that the "
    "method assumes.",
    "Use method='tml'.",
)
_NO_FIXED_POINT = warning(
    "Bias correction not solved",
    "convergence",
    "The bias correction has no fixed point in this sample. The estimates come closest to one, "
    "and their standard errors are not valid.",
    "Use method='tml'.",
    detail="That is common with persistent responses.",
    category=ConvergenceWarning,
)


@dataclass(frozen=True)
class LikelihoodVARDetails(Record):
    """What the likelihood's results hold beyond the common record."""

    root: str
    llf: float
    n_params: int
    process: ProcessEstimate
    maxima: pd.DataFrame
    stationarity: HypothesisTest | None  # None if only the unrestricted model was fitted


def estimate_likelihood(
    variables: Variables,
    stationary: bool,
    names: Sequence[str],
    root: str,
    cov_options: CovarianceOptions,
) -> tuple[Estimate, LikelihoodVARDetails]:
    """Maximise the transformed likelihood, Theorem 4.1 and section 4.2.1 of Juodis (2018)."""
    design = variables.design
    free = fit_likelihood(panel_likelihood(variables), root)
    fit = fit_likelihood(StationaryLikelihood(free), root) if stationary else free
    report(check_fit(fit, root, needs_four_waves=not stationary))
    report(check_constant_variance(design, fit.likelihood.sums.patterns, fit, cov_options, _REMEDY))
    if stationary and largest_modulus(fit.mode.phi[None]) >= 1:
        report([_NOT_STATIONARY])

    cov_robust = fit.influence.outer(cov_options.clusters)
    sigma = fit.likelihood.sigma(fit.mode.params)
    of_sigma = len(names) + np.arange(len(sigma.jacobian))  # it follows the coefficients
    of_lags = lag_params(lag_columns_of(design), len(design.columns))
    joint = fit.select(np.append(of_lags, of_sigma), cov_robust)
    if cov_options.two_way is None:
        process = ProcessEstimate(sigma.value, cov_options.covariance(joint))
    else:
        cov, n_clipped = two_way_covariance(cov_options.two_way, joint.influence_rows())
        process = ProcessEstimate(sigma.value, cov, n_clipped)
    maxima = maxima_table(fit.local_maxima(), names)
    test = likelihood_ratio(design, free, fit) if stationary else None
    details = LikelihoodVARDetails(root, fit.mode.llf, len(fit.mode.params), process, maxima, test)
    return fit.select(np.arange(len(names)), cov_robust), details


def least_squares_design(source: Source, method: str) -> Design:
    """Return the design of least squares, or of a correction of it."""
    transform = METHODS[method].transform

    def narrow(usable: Mask) -> list[tuple[str, Mask]]:
        kept = np.logical_or.reduce(transform.rows(usable), axis=0)
        return [("too few periods to remove the entity effect", kept)]

    needs = (2, "removing the entity effects")
    design = build_design(source, source.spec, absorbs_levels=True, narrow=narrow, needs=needs)
    design = design.without_collinear(transform.apply)
    if (lag_columns_of(design) < 0).any():
        raise IdentificationError(
            f"The model needs the lag of every response, but {listing(design.dropped)} is dropped "
            "as collinear. Take out the response or the regressor that repeats it."
        )
    return design


def estimate_least_squares(design: Design, name: str, cov_options: CovarianceOptions) -> Estimate:
    """Return the estimate by the method of this name, having warned of what is wrong with it."""
    method = METHODS[name]
    if method.transform is FirstDifferences and not cov_options.is_robust:
        raise DynpanelError(
            f"method={name!r} has no classical standard errors, because differenced "
            "errors are serially correlated. Use cov_type='robust' or 'cluster'."
        )
    estimate = fit_least_squares(design, method.transform, method.correction, cov_options.is_robust)
    if not estimate.converged:
        report([_NO_FIXED_POINT])
    if method.needs_constant_variance:  # check it as the likelihood does
        runs = replace(design, usable=longest_runs(design.usable))
        patterns = find_patterns(runs.partitions)
        who = f"the method {name!r}"
        report(check_constant_variance(runs, patterns, estimate, cov_options, _REMEDY, who))
    return estimate
