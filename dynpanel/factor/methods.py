"""The GMM methods by name, and the panels in which they identify a model."""

from collections.abc import Callable

from dynpanel.factor.arrays import FactorArrays, FactorProblem
from dynpanel.factor.criterion import count_parameters
from dynpanel.factor.moments import FactorMoments
from dynpanel.factor.moments_differenced import Linearised, QuasiDifferences, common_periods
from dynpanel.factor.moments_iv import ProjectedIV, RestrictedIV, UnrestrictedIV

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
_MOST_ADDED_PERIODS = 16  # in the search for a length that identifies a model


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


def periods_needed(
    problem: FactorProblem, identifies: Callable[[FactorArrays], bool]
) -> int | None:
    """Return the least length of a balanced panel that identifies a model, if there is one."""
    arrays = problem.arrays
    for n_periods in range(arrays.n_observed + 1, arrays.n_periods + _MOST_ADDED_PERIODS):
        if identifies(problem.with_periods(n_periods).arrays):
            return n_periods
    return None
