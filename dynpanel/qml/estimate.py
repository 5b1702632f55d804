"""From a design to the record of a likelihood fit, for any number of responses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dynpanel._typing import Array, Codes
from dynpanel.core.estimate import Estimate
from dynpanel.core.influence import Influence
from dynpanel.inference import HypothesisTest, chi2_test
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design import Design
from dynpanel.qml import preparation, report
from dynpanel.qml.projection import Projection
from dynpanel.qml.search import LikelihoodFit
from dynpanel.qml.transformed import fit_stationary, fit_transformed
from dynpanel.qml.variance_check import check_constant_variance

STATIONARITY = "Stationarity LR test", "the process is covariance stationary from its first period"


@dataclass(frozen=True)
class TransformedEstimate:
    """A fit of the transformed likelihood."""

    coefficients: Estimate  # of the design's columns, response by response
    joint: Estimate  # those, and then the lower triangle of Sigma, as `np.tril_indices` runs
    sigma: Array
    llf: float
    n_params: int
    maxima: pd.DataFrame
    stationarity: HypothesisTest | None  # None if only the unrestricted model was fitted
    notes: tuple[str, ...]  # for the summary. Those that are problems have been warned of.


def estimate_transformed(
    design: Design,
    projection: Projection,
    names: Sequence[str],
    root: str,
    clusters: Clusters,
    *,
    stationary: bool = False,
) -> TransformedEstimate:
    """Maximise the transformed likelihood of what `preparation.transformed_design` returned.

    ``names`` are the parameters'. ``clusters`` serve the check that the variance is constant.
    """
    variables = preparation.to_variables(design)
    free = fit_transformed(variables, projection, root)
    fit = fit_stationary(free, root) if stationary else free
    order = preparation.design_order(design)
    m = len(design.responses)

    def part(chosen: Codes) -> Estimate:
        return Estimate(
            fit.params[chosen],
            fit.cov[np.ix_(chosen, chosen)],
            Influence.from_rows(design.partitions, fit.influence[:, chosen]),
            int(design.usable.sum()),
            converged=fit.converged,
        )

    responses = [column.name for column in design.responses]
    problems = report.check(fit, three_waves=not stationary)
    problems += check_constant_variance(variables, fit, responses, clusters.codes)
    return TransformedEstimate(
        coefficients=part(order),
        joint=part(np.append(order, len(order) + np.arange(m * (m + 1) // 2))),
        sigma=fit.mode.sigma,
        llf=fit.mode.llf,
        n_params=fit.n_params,
        maxima=report.maxima_table(fit, order, names),
        stationarity=_likelihood_ratio(free, fit) if stationary else None,
        notes=(*problems, *report.notes(fit, root)),
    )


def stationarity_test(design: Design, root: str) -> HypothesisTest:
    """Fit a design without regressors freely and under stationarity, and compare the two."""
    free = fit_transformed(preparation.to_variables(design), root=root)
    return _likelihood_ratio(free, fit_stationary(free, root))


def _likelihood_ratio(free: LikelihoodFit, restricted: LikelihoodFit) -> HypothesisTest:
    """Return the likelihood-ratio test of the restricted fit.

    The alternative is the maximum that ``root`` chose, since a false one can be higher even under
    the null. If the restricted fit lies above it, the next maximum up takes its place.
    """
    df = free.n_params - restricted.n_params
    floor = max(restricted.mode.llf, free.mode.llf)
    above = [mode.llf for mode in free.modes if mode.llf >= floor - 1e-6]
    if not (free.converged and restricted.converged and above):
        return HypothesisTest(*STATIONARITY, df=df, reason="a maximum was not found")
    caveat = "it needs normal errors with the same covariance for all entities."
    return chi2_test(*STATIONARITY, max(2 * (min(above) - restricted.mode.llf), 0), df, caveat)
