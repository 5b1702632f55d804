"""The GMM methods by name, the panels in which they identify a model, and the choice of L."""

from dataclasses import dataclass

import numpy as np

from dynpanel._linalg import inverse_root
from dynpanel._record import Record
from dynpanel.core.moments import take_step
from dynpanel.exceptions import IdentificationError
from dynpanel.factor.arrays import FactorArrays
from dynpanel.factor.moments import FactorMoments, count_parameters
from dynpanel.factor.moments_differenced import Linearised, QuasiDifferences, common_periods
from dynpanel.factor.moments_iv import ProjectedIV, RestrictedIV, UnrestrictedIV
from dynpanel.factor.search import FactorCriterion
from dynpanel.factor.starts import FirstStep, Starts, prepare_first_step
from dynpanel.inference import chi2_test
from dynpanel.panel.clusters import Clusters
from dynpanel.runtime.progress import SearchProgress

METHODS = {
    "fivu": "unrestricted factor IV",
    "fivr": "restricted factor IV",
    "qld": "quasi-long-differences",
    "qd": "quasi-differences",
    "linear": "linearised",
    "projection": "projection",
}
DIFFERENCING = ("qld", "qd", "linear")
_KEEPING_FACTORS = {"fivu": UnrestrictedIV, "fivr": RestrictedIV, "projection": ProjectedIV}
ALWAYS_TRIED = 3  # the search goes on to more factors only while the criterion is still falling


def identifying_moments(method: str, arrays: FactorArrays, n_factors: int) -> FactorMoments | None:
    """Return a method's moments if they identify theta, and None if not."""
    if arrays.n_periods <= arrays.n_observed + n_factors:
        return None
    moments: FactorMoments
    if method in _KEEPING_FACTORS:
        moments = _KEEPING_FACTORS[method](arrays, n_factors)
    elif method == "qd":
        moments = QuasiDifferences(arrays, n_factors, None)
    else:
        common = common_periods(arrays)
        if len(common) < n_factors:
            return None
        anchors = common[len(common) - n_factors :]
        kind = QuasiDifferences if method == "qld" else Linearised
        moments = kind(arrays, n_factors, anchors)
    return moments if count_parameters(moments).identified else None


@dataclass(frozen=True)
class FactorCandidate(Record):
    """One number of factors in the search for the best."""

    n_factors: int
    hansen: float
    df: int
    pvalue: float
    bic: float
    converged: bool


def possible_counts(method: str, arrays: FactorArrays) -> range:
    """Return the numbers of factors that may be tried."""
    return range(2 if method == "qd" else arrays.n_periods)


def choose_factors(
    method: str, arrays: FactorArrays, starts: Starts, clusters: Clusters, progress: SearchProgress
) -> tuple[FirstStep, list[FactorCandidate]]:
    """Fit 0, 1, 2 and more factors, as far as they are identified. Return the best, and all.

    The criterion is of the kind of Ahn, Lee and Schmidt's.
    """
    first_steps = []
    candidates: list[FactorCandidate] = []
    for n_factors in possible_counts(method, arrays):
        if n_factors > ALWAYS_TRIED and candidates[-1].bic > min(c.bic for c in candidates):
            break
        moments = identifying_moments(method, arrays, n_factors)
        if moments is None:
            break
        first_steps.append(prepare_first_step(moments, starts, progress))
        candidates.append(_candidate(first_steps[-1], clusters, progress))
    best = min(candidates, key=lambda candidate: candidate.bic)
    return first_steps[best.n_factors], candidates


def _candidate(
    first_step: FirstStep, clusters: Clusters, progress: SearchProgress
) -> FactorCandidate:
    """Return ``J - 0.75 T^-0.3 log(N) df``, with J the two-step criterion."""
    moments = first_step.moments
    criterion = FactorCriterion(moments, first_step.starts, progress)
    first = take_step(criterion, first_step.weight_root)
    root = inverse_root(criterion.covariance(first.params, clusters))
    n_moments = len(first_step.weight_root)
    if len(root) < n_moments:
        raise IdentificationError(
            f"n_factors='bic' needs Hansen's statistic, but the covariance of the {n_moments} "
            f"moments is singular, with {clusters.count} entities or clusters. Use max_lag, or "
            "give the number of factors."
        )
    second = take_step(criterion, root, first.params)
    df = criterion.count.df
    reward = 0.75 * moments.arrays.n_periods**-0.3 * np.log(clusters.count)
    return FactorCandidate(
        n_factors=moments.n_factors,
        hansen=second.criterion,
        df=df,
        pvalue=chi2_test("", "", second.criterion, df).pvalue,
        bic=second.criterion - reward * df,
        converged=first.converged and second.converged,
    )
