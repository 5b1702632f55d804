"""Foresee how long a multi-factor fit will take, and say so before it starts.

The forecast counts operations and reads no clock, so a model warns on every machine or on none.
docs/studies/factor_duration.py sets it beside measured times.
"""

from contextlib import AbstractContextManager

from dynpanel._options import flag
from dynpanel.factor.arrays import FactorArrays
from dynpanel.factor.likelihood import FactorLikelihood
from dynpanel.factor.methods import ALWAYS_TRIED, DIFFERENCING, possible_counts
from dynpanel.factor.starts import PILOT_STARTS_PER_FACTOR, Starts
from dynpanel.findings import report, warning
from dynpanel.runtime.progress import SearchProgress, search_progress
from dynpanel.runtime.replications import in_replication

LONG_SECONDS = 10.0
_PRODUCT_SECONDS = 1.5e-10  # for each term of a matrix product, with the work around it
_ITERATION_SECONDS = 1.5e-3  # spent in Python, however small the model


def likelihood_seconds(likelihood: FactorLikelihood, starts: Starts) -> float:
    """Return the time of `FactorLikelihood.maxima`. Most of it goes on the Hessians."""
    n_params = likelihood.n_params
    n_periods = likelihood.arrays.n_periods
    n_series = len(likelihood.vectors)
    hessian = n_params * n_periods * n_series * (n_params + n_periods + n_series)
    iterations = 20 if likelihood.n_factors <= 1 else 100  # from one start
    return iterations * _iteration_seconds(hessian) * starts.count(likelihood.n_factors)


def gmm_seconds(method: str, arrays: FactorArrays, n_factors: int | None, starts: Starts) -> float:
    """Return the time of a GMM fit. If it chooses the factors, count those that it always tries."""
    if n_factors is None:
        tried = list(possible_counts(method, arrays)[: ALWAYS_TRIED + 1])
    else:
        tried = [n_factors]
    n_moments = arrays.n_moments
    weighting = _PRODUCT_SECONDS * n_moments**2 * (n_moments + arrays.n_entities / 2)
    return sum(weighting + _search_seconds(method, arrays, n, starts) for n in tried)


def _iteration_seconds(n_terms: float) -> float:
    return _ITERATION_SECONDS + _PRODUCT_SECONDS * n_terms


def _search_seconds(method: str, arrays: FactorArrays, n_factors: int, starts: Starts) -> float:
    """Return the time of both steps. It goes on products of the weighting root and Jacobian."""
    if not n_factors:
        return 0.0
    iterations = 10 if n_factors == 1 else 40  # from one start

    def from_one_start(n_params: int) -> float:
        # An iteration forms two such products, and reads the root as often as 20 columns would.
        n_terms = 2 * arrays.n_moments**2 * (arrays.n_slopes + n_params + 20)
        return iterations * _iteration_seconds(n_terms)

    n_starts = starts.count(n_factors)
    in_factors = n_factors * arrays.n_periods
    unrestricted = from_one_start(in_factors + n_factors * len(arrays.series))
    if method not in DIFFERENCING:
        return n_starts * unrestricted
    pilot = min(n_starts, PILOT_STARTS_PER_FACTOR * n_factors) * unrestricted / 2  # one step
    return pilot if method == "linear" else pilot + n_starts * from_one_start(in_factors)


def watched(
    estimator: str, seconds: float, advice: str, progress: bool
) -> AbstractContextManager[SearchProgress]:
    """Warn of a long fit, and return the context that shows its progress.

    A fit within a bootstrap or a simulation says nothing, since those have their own bar.
    """
    wanted = flag("progress", progress) and not in_replication()
    if wanted and seconds > LONG_SECONDS:
        forecast = (
            f"This {estimator} fit will be long: roughly {_in_words(seconds)} on one core, and "
            "several times that if the search is hard."
        )
        remedy = f"{advice} progress=False hides this warning."
        report([warning("Long fit", "method", forecast, remedy)])
    return search_progress(estimator, wanted)


def _in_words(seconds: float) -> str:
    """Write a time to one significant digit, which is all that the forecast has."""
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{float(f'{seconds / length:.0e}'):,.0f} {unit}"
    return f"{round(seconds, -1):.0f} seconds"
