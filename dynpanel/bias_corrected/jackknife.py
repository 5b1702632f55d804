"""The half-panel jackknife (Dhaene and Jochmans 2015; Chudik, Pesaran and Yang 2018).

The within estimator's bias is about ``B / T``, whatever the feedback from the errors to the
regressors. It is twice that on either half of each entity's rows, so

    theta = 2 theta_within - (theta_first + theta_second) / 2

is left with a bias of the order ``1 / T^2``. Time effects, and any strictly exogenous regressor
that one half cannot identify, come from the within regression given the other coefficients.
"""

from dataclasses import replace

import numpy as np

from dynpanel._linalg import inverse, unit_diagonal
from dynpanel._options import listing
from dynpanel._typing import Array, Mask
from dynpanel.bias_corrected.estimate import BiasCorrectedDetails
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.estimate import Estimate
from dynpanel.core.influence import Influence
from dynpanel.core.weak_iv.score_profile import EstimatingEquations, Restricted
from dynpanel.core.within import Demeaned, WithinSums
from dynpanel.exceptions import IdentificationError
from dynpanel.findings import Finding, report, warning
from dynpanel.formula.spec import Role
from dynpanel.panel.design.design import Design
from dynpanel.panel.partitions import Partition
from dynpanel.postestimation.confidence_sets import persistence_of

LEAST_ROWS = 4  # two for each half
_SHARES = (2.0, -0.5, -0.5)  # of the whole and of the halves
_SHORT = 10  # periods; with fewer, the expansion of the bias is no guide
_TOLERATED_BIAS = 0.4  # in standard errors: a 5% test then rejects 7% of true values


def estimate_jackknife(
    design: Design, cov_options: CovarianceOptions
) -> tuple[Estimate, BiasCorrectedDetails]:
    """Return the estimate, having warned if the panel is too short for it."""

    def read(part: Partition) -> list[Demeaned]:
        return [Demeaned.of_design(rows, design) for rows in (part, *_halves(part))]

    sums = design.partitions.sum(lambda part: tuple(data.sums() for data in read(part)))
    whole = sums[0]
    whole.check_degrees_of_freedom(len(design.columns))
    breads = [inverse(rows.gram[1:, 1:]) for rows in sums]
    estimates = [bread @ rows.gram[1:, 0] for bread, rows in zip(breads, sums, strict=True)]
    to_all = _completion(whole.gram[1:, 1:], _is_jackknifed(design, sums[1:]))
    # Each estimate's share in the result, which is the within estimate plus the completed change.
    maps = [share * to_all for share in _SHARES]
    maps[0] += np.eye(len(to_all)) - to_all
    params = sum(map(np.matmul, maps, estimates), np.zeros(len(to_all)))

    def rows_of(part: Partition) -> Array:
        pieces = zip(read(part), estimates, breads, maps, strict=True)
        terms = [data.scores(data.residuals(at)) @ bread @ to.T for data, at, bread, to in pieces]
        return np.sum(terms, axis=0)

    influence = Influence(design.partitions, len(params), rows_of)
    cov = influence.outer(cov_options.clusters)
    n_periods = whole.nobs / whole.n_entities
    report(_remaining_bias(design, params, params - estimates[0], cov, n_periods))
    to_residual = np.append(1, -params)
    error_variance = whole.error_variance(to_residual @ whole.gram @ to_residual, len(params))
    estimate = Estimate(params, cov, influence, whole.nobs, cov_robust=cov)
    return estimate, BiasCorrectedDetails(error_variance)


def _halves(part: Partition) -> list[Partition]:
    """Return each entity's earlier and later rows. The earlier half takes an odd one."""
    is_early = 2 * part.usable.cumsum(axis=0) <= part.counts + 1
    halves = [part.usable & is_early, part.usable & ~is_early]
    return [replace(part, usable=rows, read=rows) for rows in halves]


def _is_jackknifed(design: Design, halves: tuple[WithinSums, ...]) -> Mask:
    """Return the regressors, other than time effects, that both halves identify."""
    chosen = np.array([column.role is not Role.TIME for column in design.columns])
    for half in halves:
        gram, _ = unit_diagonal(half.gram[1:, 1:])
        chosen &= np.isclose(inverse(gram) @ gram, np.eye(len(gram)), atol=1e-4).all(axis=1)
    lost = [
        column.name
        for column, is_chosen in zip(design.columns, chosen, strict=True)
        if not is_chosen and column.role not in (Role.TIME, Role.EXOGENOUS)
    ]
    if lost:
        raise IdentificationError(
            f"The jackknife needs {listing(lost)} to vary within both halves of the entities' "
            "periods, beyond what the other regressors explain. Use PredeterminedQML."
        )
    return chosen


def _completion(xqx: Array, chosen: Mask) -> Array:
    """Return the map from a change in the chosen coefficients to the change in them all."""
    to_all = np.diag(chosen.astype(float))
    others = np.ix_(~chosen, ~chosen)
    to_all[np.ix_(~chosen, chosen)] = -inverse(xqx[others]) @ xqx[np.ix_(~chosen, chosen)]
    return to_all


def _remaining_bias(
    design: Design, params: Array, correction: Array, cov: Array, n_periods: float
) -> list[Finding]:
    """Warn if the bias that is left may matter.

    The bias expands in powers of ``1 / (T (1 - persistence))``. As a rule of thumb, what is
    left is half that share of the correction.
    """
    persistence = float(np.clip(persistence_of(design) @ params, 0, 0.99))
    left = np.abs(correction) / (2 * n_periods * (1 - persistence))
    is_slope = [column.role is not Role.TIME for column in design.columns]
    if n_periods >= _SHORT and (left <= _TOLERATED_BIAS * np.sqrt(np.diag(cov)))[is_slope].all():
        return []
    return [
        warning(
            "Too short for the jackknife",
            "bias",
            f"With {n_periods:.0f} periods for each entity, the jackknife leaves a bias that is "
            "not small beside its standard errors.",
            "Use PredeterminedQML.",
        )
    ]


def linear_equations(params: Array, influence: Influence) -> EstimatingEquations:
    """Return ``estimate - params = 0``, whose sets are Wald's, and Fieller's for a ratio."""
    unit = np.eye(len(params))

    def solve(start: Array, held: Array) -> Restricted:
        shift = held * (held @ (start - params)) / (held @ held)
        return Restricted(params + shift, -shift, -unit)

    return EstimatingEquations(params, unit, solve, lambda _, to: influence.through(to.T).of)
