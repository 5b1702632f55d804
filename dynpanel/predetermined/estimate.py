"""Find the likelihood's maxima, choose one, and say what the user should know of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dynpanel._linalg import inner_products, inverse, inverse_root
from dynpanel._record import Record
from dynpanel._typing import Array, Codes
from dynpanel.core.estimate import Estimate
from dynpanel.core.influence import Influence
from dynpanel.core.search import RIVAL, Maximum, distinct_maxima
from dynpanel.core.weak_iv.score_profile import EstimatingEquations, restricted_maximum
from dynpanel.exceptions import ConvergenceWarning, IdentificationError, InstrumentWarning
from dynpanel.findings import Finding, note, report, warning
from dynpanel.postestimation.confidence_sets import persistence_of
from dynpanel.predetermined.deviations import WeightedDeviations
from dynpanel.predetermined.likelihood import ConcentratedLikelihood

_MOST_STEPS = 60
_HIGH_PERSISTENCE = 1.25  # a start beyond which the second optimum seldom lies
_LEAST_SPARE = 3  # entities that a period needs beyond its instruments
_NOT_CONVERGED = warning(
    "Not converged",
    "convergence",
    "The search found no maximum of the likelihood, so there are no standard errors.",
    "Use confidence_set(), or try period_variances=False or a lower max_lag.",
    category=ConvergenceWarning,
)


@dataclass(frozen=True)
class PredeterminedDetails(Record):
    """What these results hold beyond the common record."""

    optima: Array  # a row of coefficients and variances for each, by rising persistence
    criteria: Array  # their Q
    chosen: int
    error_variances: pd.Series
    n_instruments: int  # over all periods, with each one's constant
    n_restrictions: int


def estimate_predetermined(
    likelihood: ConcentratedLikelihood,
) -> tuple[Estimate, PredeterminedDetails]:
    """Return the estimate, having reported what is doubtful about it."""
    sizes = likelihood.sizes
    design = likelihood.read.design
    labels = [design.index.calendar.label(period) for period in likelihood.read.periods]
    report(_check_sizes(likelihood.n_instruments, sizes, labels))
    k = likelihood.n_coefs
    persistence = persistence_of(design)
    maxima = distinct_maxima(likelihood, _starts(likelihood), _MOST_STEPS)
    maxima.sort(key=lambda maximum: persistence @ maximum.params[:k])
    chosen = _choose(maxima, k)
    top = maxima[chosen]

    whitener = inverse_root(-top.hessian) if np.isfinite(top.hessian).all() else np.zeros((0, 0))
    converged = top.converged and len(whitener) == len(top.params)
    if converged:
        directions = whitener.T @ whitener[:, :k]
        cov = directions[:k]
        influence = Influence(design.partitions, k, likelihood.scores(top.params, directions))
    else:
        cov = np.full((k, k), np.nan)
        influence = Influence.undefined(design.partitions, k)
    variances = pd.Series(likelihood.variance_of_period @ top.params[k:], labels, name="variance")
    details = PredeterminedDetails(
        optima=np.array([maximum.params for maximum in maxima]),
        criteria=np.array([2 * maximum.value for maximum in maxima]),
        chosen=chosen,
        error_variances=variances.rename_axis(design.index.time),
        n_instruments=int(likelihood.n_instruments.sum()),
        n_restrictions=int((likelihood.n_instruments + 2)[sizes > 0].sum()) - len(top.params),
    )
    report(_check_optimum(details, converged))
    nobs = int(np.count_nonzero(design.usable))
    return Estimate(top.params[:k], cov, influence, nobs, converged=converged), details


def equations_of(
    likelihood: ConcentratedLikelihood, details: PredeterminedDetails, converged: bool
) -> EstimatingEquations:
    """Return the likelihood's equations. A search that did not converge may have strayed far."""
    to_coefs = np.eye(likelihood.n_coefs, details.optima.shape[1])
    solve = partial(restricted_maximum, likelihood)
    if not converged:
        return EstimatingEquations(next(_starts(likelihood)), to_coefs, solve, likelihood.scores)
    rivals = details.optima[details.criteria <= details.criteria.min() + RIVAL]
    estimate = details.optima[details.chosen]
    return EstimatingEquations(estimate, to_coefs, solve, likelihood.scores, list(rivals))


def _starts(likelihood: ConcentratedLikelihood) -> Iterator[Array]:
    """Yield 2SLS on forward deviations, the within estimate, and 2SLS at a high persistence."""
    sample = likelihood.sample
    equal = WeightedDeviations.of(sample.usable, sample.equations, np.ones(len(sample.usable)))
    assert equal is not None
    deviations, _ = equal(sample.data)
    explained = likelihood.on_instruments(deviations)
    within = inner_products(deviations, deviations)
    projected = inner_products(explained, explained)
    bread = inverse(projected[1:, 1:])
    if len(inverse_root(projected[1:, 1:])) < len(bread):
        raise IdentificationError(
            "The instruments do not determine every coefficient. A regressor in endog() needs an "
            "earlier period, or an iv(). Raise max_lag, or drop terms."
        )
    two_sls = bread @ projected[1:, 0]
    starts = [two_sls, inverse(within[1:, 1:]) @ within[1:, 0]]
    persistence = persistence_of(likelihood.read.design)
    if persistence.any():
        shift = (_HIGH_PERSISTENCE - persistence @ two_sls) / (persistence @ bread @ persistence)
        starts.append(two_sls + shift * bread @ persistence)
    for coefs in starts:
        to_residual = np.append(1, -coefs)
        variance = to_residual @ within @ to_residual / likelihood.n.sum()
        yield np.append(coefs, np.full(likelihood.variance_of_period.shape[1], variance))


def _choose(maxima: list[Maximum], k: int) -> int:
    """Return the least persistent of the high maxima, preferring positive variances."""
    highest = max(maximum.llf for maximum in maxima)
    rivals = [j for j, maximum in enumerate(maxima) if not 2 * (highest - maximum.llf) > RIVAL]
    admissible = [j for j in rivals if (maxima[j].params[k:] > 0).all()]
    return (admissible or rivals)[0]


def _check_sizes(n_instruments: Codes, sizes: Codes, labels: list[object]) -> list[Finding]:
    """Refuse a period whose regression would fit exactly, and warn of one that comes close."""
    spare = np.where(sizes > 0, sizes - n_instruments, np.inf)
    t = int(spare.argmin())
    if spare[t] < _LEAST_SPARE:
        raise IdentificationError(
            f"The equation of {labels[t]} has too few entities ({sizes[t]:,}) for its instruments. "
            "An entity counts if it has a later period too. Use fewer instruments, as with "
            "max_lag=2, or leave out the periods of few entities with subset."
        )
    if 3 * n_instruments.sum() <= sizes.sum():
        return []
    return [
        warning(
            "Many instruments",
            "instruments",
            f"An equation has {n_instruments.sum() / np.count_nonzero(sizes):.0f} instruments for "
            f"{sizes[sizes > 0].mean():.0f} entities on average, so tests reject too often.",
            "Lower max_lag.",
            category=InstrumentWarning,
        )
    ]


def _check_optimum(details: PredeterminedDetails, converged: bool) -> list[Finding]:
    if not converged:
        return [_NOT_CONVERGED]
    found = []
    variances = details.error_variances
    if variances.min() < 0:
        found.append(
            warning(
                "Negative variance",
                "convergence",
                f"The error variance of {variances.idxmin()} is estimated below zero, so the model "
                "may be wrong or weakly identified.",
                "Add a lag, or try period_variances=False.",
            )
        )
    if len(details.optima) > 1:
        found.append(
            note(
                "Several optima",
                f"The likelihood has {len(details.optima)} optima. The estimate is the least "
                "persistent of those that fit about equally well.",
                "The attribute optima lists them.",
            )
        )
    return found
