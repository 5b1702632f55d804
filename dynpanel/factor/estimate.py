"""Fit a multi-factor model: a design and its arrays go in, and frozen records come out."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dynpanel._linalg import inverse_root, left_inverse
from dynpanel._record import Record
from dynpanel._typing import Array, Mask
from dynpanel.core.covariance import CovarianceOptions, carry_covariance
from dynpanel.core.estimate import Estimate
from dynpanel.core.gmm import Solution, solve
from dynpanel.core.singular import FIRST_STEP, singular_findings
from dynpanel.exceptions import IdentificationError
from dynpanel.factor import checks
from dynpanel.factor.arrays import FactorArrays, FactorRegression
from dynpanel.factor.likelihood import FactorLikelihood, check_one_variance
from dynpanel.factor.methods import FactorCandidate, choose_factors
from dynpanel.factor.moments import FactorMoments
from dynpanel.factor.moments_differenced import QuasiDifferences
from dynpanel.factor.preparation import FactorModel, FactorOptions, check_steps, moments_or_refusal
from dynpanel.factor.search import FactorCriterion, SearchEnd
from dynpanel.factor.starts import Starts, prepare_first_step, rotated
from dynpanel.factor.variables import SLOPES, block_names, on_calendar, period_labels
from dynpanel.findings import report
from dynpanel.gmm.thin import where_zero
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design.design import Design
from dynpanel.runtime.progress import SearchProgress


@dataclass(frozen=True)
class FactorOptimum(Record):
    """A point where some of the starts ended."""

    slopes: Array
    criterion: float  # the last step's, or twice the shortfall in the log-likelihood
    n_starts: int
    converged: bool


@dataclass(frozen=True)
class FactorInstruments(Record):
    """The instruments that one variable supplies."""

    name: str
    equation: str  # "diff" or "level"
    columns: int
    count: int  # without those that others determine


@dataclass(frozen=True)
class FactorDetails(Record):
    """What all multi-factor results hold."""

    options: FactorOptions
    factors: pd.DataFrame  # the unobserved ones, by period
    optima: list[FactorOptimum]  # the reported one first
    n_params: int


@dataclass(frozen=True)
class FactorGMMDetails(FactorDetails):
    """The details of `FactorGMM`. Its arrays are in standardised units, with all parameters."""

    method: str
    steps: int  # those that were taken
    instruments: list[FactorInstruments]
    hansen: float  # NaN if the two-step weighting matrix does not identify the model
    hansen_converged: bool
    sargan: float  # NaN for the methods that have none
    weight_rank: int
    candidates: list[FactorCandidate] | None  # None if the number of factors was given
    moment_cov: Array
    efficient_params: Array
    substitute: str = ""  # for the efficient weight, as `core.singular` names it


@dataclass(frozen=True)
class FactorQMLDetails(FactorDetails):
    """The details of `FactorQML`."""

    projection: str
    period_variances: bool
    llf: float
    variances: pd.Series  # of the idiosyncratic error, by period


def estimate_gmm(
    model: FactorModel,
    steps: int,
    singular: str,
    starts: Starts,
    cov_options: CovarianceOptions,
    progress: SearchProgress,
) -> tuple[Estimate, FactorGMMDetails]:
    """Estimate by GMM in one or two steps, and warn of whatever makes the fit unreliable."""
    design = model.design
    arrays = model.regression.arrays
    method = model.options["method"]
    n_factors = model.factor_options.n_factors
    clusters = cov_options.clusters.take(design.sampled)
    candidates = None
    if n_factors is None:
        moments_or_refusal(method, design, model.regression, 1)  # or there is no choice to make
        first_step, candidates = choose_factors(method, arrays, starts, clusters, progress)
    else:
        moments = moments_or_refusal(method, design, model.regression, n_factors)
        first_step = prepare_first_step(moments, starts, progress)
    moments = first_step.moments
    criterion = FactorCriterion(moments, first_step.starts, progress)
    solution = _solve(
        criterion, first_step.weight_root, steps, singular, clusters, cov_options.is_robust
    )
    if solution.substitute == FIRST_STEP:
        steps = 1
        check_steps(steps, cov_options.cov_type, method, fell_back=True)
    ends = criterion.searches[steps - 1]

    report(singular_findings(solution.substitute, criterion.count.moments, clusters, "max_lag"))
    report(checks.factor_findings(design, method, first_step, solution))
    report(checks.search_findings(solution, ends, steps, moments.k))
    report(checks.gmm_notes(moments, candidates))

    error_variance = np.nan  # what scales the first weighting matrix to the classical one, if any
    if isinstance(moments, QuasiDifferences) and first_step.weighted_at is not None:
        error_variance = moments.error_variance(solution.first.params, first_step.weighted_at)
    k = moments.k
    final = solution.final
    slopes = Estimate(
        final.params[:k],
        final.bread[:k, :k] * (error_variance if steps == 1 else 1),
        criterion.influence(final.params, final.moments_to_params[:k]),
        nobs=int(design.usable.sum()),
        cov_robust=solution.cov_robust[:k, :k],
        correction="with Windmeijer's correction" if steps == 2 else "",
        converged=solution.converged,
    )
    is_known = arrays.is_instrument.sum(axis=1) >= moments.n_factors  # by period
    factors = rotated(arrays, slopes.params, moments.factors(final.params), is_known)
    efficient = solution.efficient
    details = FactorGMMDetails(
        options=model.factor_options,
        factors=_factor_table(design, arrays, factors),
        optima=_optima(ends, arrays.units, zero=0.0),
        n_params=criterion.count.parameters,
        method=method,
        steps=steps,
        instruments=_instruments(moments, model.regression),
        hansen=efficient.criterion if efficient else np.nan,
        hansen_converged=bool(efficient and efficient.converged),
        sargan=solution.first.criterion / (error_variance or np.nan),
        weight_rank=len(efficient.weight_root) if efficient else 0,
        candidates=candidates,
        moment_cov=solution.moment_cov,
        efficient_params=(efficient or solution.first).params,
        substitute=solution.substitute,
    )
    return _as_reported(design, slopes, arrays.units, cov_options.clusters), details


def estimate_qml(
    model: FactorModel,
    likelihood: FactorLikelihood,
    starts: Starts,
    cov_options: CovarianceOptions,
    progress: SearchProgress,
) -> tuple[Estimate, FactorQMLDetails]:
    """Maximise Bai's likelihood, and warn of whatever makes the fit unreliable."""
    design = model.design
    arrays = model.regression.arrays
    ends = likelihood.maxima(starts, progress)
    best = ends[0]
    theta = best.params[likelihood.theta_index]
    cov, influence = likelihood.slope_inference(best.params)

    every_period = np.ones(arrays.n_periods, bool)
    factors = rotated(arrays, theta, best.params[likelihood.f_index], every_period)
    factor_table = _factor_table(design, arrays, factors)
    variances = pd.Series(likelihood.variances(best.params), factor_table.index, name="variance")
    report(checks.likelihood_findings(ends, np.linalg.norm(influence, axis=0), variances))
    if best.converged:
        clusters = (cov_options.two_way or cov_options.clusters).take(design.sampled)
        report(check_one_variance(design, likelihood, best.params, clusters))

    slopes = Estimate(theta, cov, influence, int(design.usable.sum()), converged=best.converged)
    least = min(end.value for end in ends)
    n_time_effects = arrays.n_periods if arrays.centred else 0
    details = FactorQMLDetails(
        options=model.factor_options,
        factors=factor_table,
        optima=_optima(ends, arrays.units, zero=least),
        n_params=len(likelihood.free(best.params)) + n_time_effects,
        projection=model.options["projection"],
        period_variances=likelihood.period_variances,
        llf=-least / 2 - arrays.usable.size * float(np.log(arrays.scale[0])),
        variances=variances,
    )
    return _as_reported(design, slopes, arrays.units, cov_options.clusters), details


def _solve(
    criterion: FactorCriterion,
    first_root: Array,
    steps: int,
    singular: str,
    clusters: Clusters,
    correct: bool,
) -> Solution:
    def fill(moment_cov: Array, rank: int, clusters: Clusters) -> Array | None:
        # If few entities have a period, S is singular in its moments, which then get no weight.
        fewest_entities = criterion.moments.arrays.usable.sum(axis=1).min()
        if fewest_entities <= len(moment_cov) < clusters.count:
            return where_zero(moment_cov, first_root)
        return None

    entities = Clusters("entity", criterion.moments.arrays.n_entities)
    try:
        return solve(
            criterion,
            first_root,
            steps,
            clusters,
            entities,
            singular,
            correct=correct,
            linear=False,
            fill=fill,
        )
    except IdentificationError:
        moment_cov = criterion.covariance(criterion.searches[0][0].params, clusters)
        if len(inverse_root(moment_cov)) < len(moment_cov):
            raise IdentificationError(
                f"The covariance of the {len(moment_cov)} moments is singular, with "
                f"{clusters.count} entities or clusters, and its inverse does not identify the "
                "model. Use steps=1 or max_lag."
            ) from None
        raise IdentificationError(
            "The two-step optimum lies where the factors are not identified. The data have fewer "
            "factors than the model: lower n_factors, or use n_factors='bic'."
        ) from None


def _factor_table(design: Design, arrays: FactorArrays, factors: Array) -> pd.DataFrame:
    names = [f"f{number + 1}" for number in range(factors.shape[1])]
    return pd.DataFrame(factors, period_labels(design, arrays.periods), names)


def _optima(ends: list[SearchEnd], units: Array, zero: float) -> list[FactorOptimum]:
    """Return the ends in the units of the data, with their values measured from ``zero``."""
    k = len(units)
    return [
        FactorOptimum(end.params[:k] * units, end.value - zero, end.n_starts, bool(end.converged))
        for end in ends
    ]


def _instruments(moments: FactorMoments, regression: FactorRegression) -> list[FactorInstruments]:
    equation = "diff" if isinstance(moments, QuasiDifferences) else "level"
    offered = moments.arrays.variable_of[moments.layout.offered]
    kept = moments.arrays.variable_of[moments.layout.series]
    return [
        FactorInstruments(
            name, equation, int(np.sum(offered == number)), int(np.sum(kept == number))
        )
        for number, name in block_names(regression).items()
    ]


def _as_reported(design: Design, slopes: Estimate, units: Array, clusters: Clusters) -> Estimate:
    """Return all coefficients in the data's units, with an influence for each entity of the grid.

    With time effects, the slopes come from data that are centred in each period. A period's effect
    is then its mean residual, which takes the loadings to have mean zero.

    The influence of ``slopes`` is an array over the sampled entities. ``clusters`` are the grid's.
    """
    params = slopes.params * units
    influence = _on_grid(design, slopes.influence_rows() * units)
    cov_model = slopes.cov_model * np.outer(units, units)
    cov_robust = None if slopes.cov_robust is None else slopes.cov_robust * np.outer(units, units)
    is_slope = np.array([column.role in SLOPES for column in design.columns])
    if not is_slope.all():
        params, jacobian, direct_influence = _all_coefficients(design, params, is_slope)
        slope_outer = clusters.outer(influence)
        influence = influence @ jacobian.T + _on_grid(design, direct_influence)
        outer = clusters.outer(influence)
        cov_model = carry_covariance(outer, jacobian, cov_model, slope_outer)
        if cov_robust is not None:
            cov_robust = carry_covariance(outer, jacobian, cov_robust, slope_outer)
    return replace(
        slopes, params=params, cov_model=cov_model, influence=influence, cov_robust=cov_robust
    )


def _on_grid(design: Design, rows: Array) -> Array:
    on_grid = np.zeros((len(design.sampled), rows.shape[1]))
    on_grid[design.sampled] = rows
    return on_grid


def _all_coefficients(design: Design, theta: Array, is_slope: Mask) -> tuple[Array, Array, Array]:
    """Return all coefficients, their derivative by the slopes, and the rest of their influence."""
    periods = design.index.periods_in(design.usable)
    usable = on_calendar(design, design.usable, False)[periods]
    shares = usable / usable.sum(axis=1, keepdims=True)

    def by_period(values: Array) -> Array:
        return np.where(usable, on_calendar(design, values)[periods], 0)

    def period_means(values: Array) -> Array:
        return np.einsum("tn,tn->t", shares, values)

    params = np.zeros(len(is_slope))
    params[is_slope] = theta
    residuals = by_period(design.residuals(params)[0])
    effects = period_means(residuals)
    means = np.column_stack([period_means(by_period(c.values)) for c in design.columns])

    # The intercept and the dummies reproduce the effects.
    effects_to_params = np.zeros((len(is_slope), len(periods)))
    effects_to_params[~is_slope] = left_inverse(means[:, ~is_slope])[0]
    jacobian = np.eye(len(is_slope))[:, is_slope] - effects_to_params @ means[:, is_slope]
    direct_influence = (shares * (residuals - effects[:, None])).T @ effects_to_params.T
    return params + effects_to_params @ effects, jacobian, direct_influence
