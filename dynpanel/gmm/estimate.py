"""Estimate a GMM model under the options of ``fit``, and say what the user should know of it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dynpanel._linalg import left_inverse
from dynpanel._record import Record
from dynpanel._typing import Array
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.estimate import Estimate
from dynpanel.core.gmm import Solution, solve
from dynpanel.core.moments import take_step
from dynpanel.core.singular import BY_ENTITY, FALLBACK, FIRST_STEP, PIVOT, singular_findings
from dynpanel.exceptions import (
    ConvergenceWarning,
    DynpanelError,
    IdentificationError,
    InstrumentWarning,
)
from dynpanel.findings import Finding, needs_inference, note, report, warning
from dynpanel.gmm import conventions, double_correction
from dynpanel.gmm.conditions import MomentConditions, invariant_in_disguise
from dynpanel.gmm.diagnostics.level_moments import (
    invalid_products,
    selection_on_effect,
    selective_entry,
)
from dynpanel.gmm.instruments.instrument_set import InstrumentBlock
from dynpanel.gmm.moment_gram import QuadraticCovariance, saves_work
from dynpanel.gmm.moments import MappedCovariance
from dynpanel.gmm.options import GMMFitOptions, GMMOptions
from dynpanel.gmm.preparation import Equations
from dynpanel.gmm.thin import thin_covariance
from dynpanel.gmm.weighting import (
    Homoskedastic,
    check_definite,
    error_covariance,
    squares_and_pairs,
    variance_components,
)
from dynpanel.panel.clusters import Clusters, by_entity
from dynpanel.panel.partitions import Partition

_USUAL_PASSES: dict[int | str, int] = {"iterated": 5, "cue": 45}
_CORRECTIONS = {
    2: "with Windmeijer's correction",
    "iterated": "with Windmeijer's correction at the fixed point",
    "cue": "in Newey and Windmeijer's form",
}
_THIN_MOMENTS = note(
    "Thin moments",
    "Some moments rest on too few clusters for their variance to be estimated, so they have the "
    "variance that the first step assumes.",
)


@dataclass(frozen=True)
class GMMDetails(Record):
    """What GMM results hold beyond the common record."""

    options: GMMOptions
    fit_options: GMMFitOptions  # with the steps that were taken
    n_instruments: int
    blocks: list[InstrumentBlock]
    n_linear: int
    hansen: float  # NaN if the clusters are too few for a two-step estimate
    weight_rank: int
    first_criterion: float
    first_params: Array
    weight_params: Array  # at which the moments' covariance behind Hansen's test was taken
    filled: Array | None  # what was added to that covariance, for the thin moments
    variance_ratio: float
    iterations: int
    substitute: str = ""  # for the efficient weight, as `core.singular` names it


def estimate_gmm(
    equations: Equations, options: GMMFitOptions, cov_options: CovarianceOptions
) -> tuple[Estimate, GMMDetails]:
    """Return the estimate, and report what is wrong with it."""
    _check_options(equations, options)
    if options.correction == "double":
        double_correction.check_options(equations.options, options, cov_options.is_robust)
    design = equations.design
    ratio = _variance_ratio(equations, options)
    conditions = equations.conditions(options, ratio, announce=True)
    entities = by_entity(design.index, design.sampled)
    if options.conventions == "pvar":
        solution = conventions.solve_by_row(conditions, cov_options)
    else:
        solution = _solve(equations, conditions, options, cov_options, entities)
    if solution.substitute == FIRST_STEP:
        options = replace(options, steps=1, homoskedastic=None)
    final = solution.final
    influence = conditions.moments.influence(final.params, final.moments_to_params)

    cov_model = final.bread
    if options.steps == 1 and not cov_options.is_robust:
        solver, _ = left_inverse(conditions.whitened[:, conditions.raw.regressors])
        variance = conventions.error_variance(equations, final.params, options)
        cov_model = np.kron(variance, solver @ solver.T)

    if equations.options.system:
        report(invariant_in_disguise(conditions, design))
    if equations.options.system and needs_inference():
        report(selective_entry(design, final.params, influence, cov_options))
        report(selection_on_effect(design, final.params, influence, cov_options))
        report(invalid_products(conditions, solution, design.spec))
    n_moments = conditions.n_moments
    fewer = equations.options.ways_to_fewer_instruments
    report(
        singular_findings(solution.substitute, n_moments, cov_options.clusters, f"{fewer} or pca")
    )
    if options.conventions == "xtabond2":
        report(conventions.omitted_coefficients(solution, design.names))
    report(_too_many(n_moments, entities.count, fewer))
    report([] if solution.filled is None else [_THIN_MOMENTS])
    report(_not_converged(solution, options))

    estimate = Estimate(
        final.params,
        cov_model,
        influence,
        conventions.counted_rows(equations, options.conventions),
        cov_robust=solution.cov_robust,
        correction="" if options.conventions == "pvar" else _CORRECTIONS.get(options.steps, ""),
        converged=solution.converged,
        small=options.small,
        small_factor=conventions.small_factor(equations, options, cov_options),
    )
    if options.correction == "double":
        _check_regular(solution, options, equations.options)
        estimate = _doubly_corrected(
            estimate, conditions, solution, options, ratio, cov_options, entities
        )
    efficient = solution.efficient
    details = GMMDetails(
        options=equations.options,
        fit_options=options,
        n_instruments=n_moments,
        blocks=conditions.instruments.blocks(),
        n_linear=len(conditions.instruments.linear) * len(design.responses),
        hansen=efficient.criterion if efficient else np.nan,
        weight_rank=len(efficient.weight_root) if efficient else 0,
        first_criterion=solution.first.criterion,
        first_params=solution.first.params,
        weight_params=solution.first.params if options.steps in (1, 2) else final.params,
        filled=solution.filled,
        variance_ratio=ratio,
        iterations=solution.iterations,
        substitute=solution.substitute,
    )
    return estimate, details


def _check_options(equations: Equations, options: GMMFitOptions) -> None:
    if equations.options.ahn_schmidt and (options.steps == 1 or options.homoskedastic):
        raise DynpanelError(
            "The nonlinear moments of ahn_schmidt enter through the unrestricted second-step "
            "weighting matrix, so it goes with neither steps=1 nor homoskedastic."
        )
    needs_one_response = options.homoskedastic or options.variance_ratio == "estimate"
    if needs_one_response and len(equations.design.responses) > 1:
        raise DynpanelError("homoskedastic and variance_ratio='estimate' need one response.")
    if options.conventions == "pvar":
        is_plain = options == GMMFitOptions(small=options.small, conventions="pvar")
        if not is_plain or equations.options.ahn_schmidt:
            raise DynpanelError(
                "conventions='pvar' takes two steps of its own, with linear moments. Of the other "
                "options of fit it takes small and those of the covariance."
            )
    elif options.conventions and len(equations.design.responses) > 1:
        raise DynpanelError(f"conventions={options.conventions!r} needs one response.")


def _solve(
    equations: Equations,
    conditions: MomentConditions,
    options: GMMFitOptions,
    cov_options: CovarianceOptions,
    entities: Clusters,
) -> Solution:
    clusters = cov_options.clusters
    too_many = conditions.n_moments > entities.count
    if too_many and options.singular == FALLBACK and not options.homoskedastic:
        return _without_inverse(conditions, options, clusters)
    weighting = None
    if options.homoskedastic:
        homoskedastic = Homoskedastic(conditions.raw, options.homoskedastic)
        weighting = MappedCovariance(homoskedastic, conditions.matrix)
        check_definite(weighting.covariance(conditions.first_params, clusters), "homoskedastic")
    iterates = options.steps not in (1, 2)
    is_plain = not (iterates or options.homoskedastic or equations.options.ahn_schmidt)
    pivots = is_plain and options.singular == PIVOT
    solution = solve(
        conditions.moments,
        conditions.root,
        options.steps,
        clusters,
        entities,
        options.singular,
        weighting=weighting,
        shortcut=_shortcut(equations, conditions, options, clusters),
        correct=cov_options.is_robust and options.correction == "windmeijer" and needs_inference(),
        fill=partial(thin_covariance, conditions, equations.design, iterates=iterates),
        omit=pivots and options.conventions == "xtabond2",
    )
    is_official = options.conventions in conventions.OFFICIAL
    if pivots and is_official and options.steps == 2 and solution.substitute == PIVOT:
        return conventions.corrected_among_kept(solution, conditions.moments, clusters)
    return solution


def _without_inverse(
    conditions: MomentConditions, options: GMMFitOptions, clusters: Clusters
) -> Solution:
    """Stop after the first step, as `solve` would, but spare forming an S that has no inverse."""
    first = take_step(conditions.moments, conditions.root)
    cov = conditions.moments.influence(first.params, first.moments_to_params).outer(clusters)
    substitute = "" if options.steps == 1 else FIRST_STEP
    return Solution(first, first, None, np.zeros((0, 0)), cov, 1, True, substitute=substitute)


def _check_regular(solution: Solution, options: GMMFitOptions, model_options: GMMOptions) -> None:
    rank = len(solution.final.weight_root)
    if options.steps != 1 and rank < len(solution.moment_cov):
        raise IdentificationError(
            "correction='double' needs a regular weighting matrix, but the covariance of the "
            f"{len(solution.moment_cov)} moments has rank {rank}. Use "
            f"{model_options.ways_to_fewer_instruments} or steps=1."
        )


def _doubly_corrected(
    estimate: Estimate,
    conditions: MomentConditions,
    solution: Solution,
    options: GMMFitOptions,
    variance_ratio: float,
    cov_options: CovarianceOptions,
    entities: Clusters,
) -> Estimate:
    """Replace the influence function, whose cross-product is then the covariance."""
    final = solution.final
    h = error_covariance(conditions.raw.layout, options.weight, variance_ratio)
    weight_clusters = entities if solution.substitute == BY_ENTITY else cov_options.clusters
    influence = double_correction.doubly_corrected(
        conditions, h, options.steps, solution.first.params, final, weight_clusters
    )
    cov = None
    if options.steps != 1 and solution.filled is not None:
        # The thin moments' residuals are fitted away, so their influence hides their variance.
        cov = influence.outer(cov_options.clusters) + final.sandwich(solution.filled)
    correction = "with Hwang, Kang and Lee's double correction"
    return replace(estimate, influence=influence, cov_robust=cov, correction=correction)


def _shortcut(
    equations: Equations, conditions: MomentConditions, options: GMMFitOptions, clusters: Clusters
) -> MappedCovariance | None:
    """Return S as a quadratic form, if that saves an estimator that iterates any work."""
    design = equations.design
    if options.homoskedastic or equations.options.ahn_schmidt or len(design.responses) > 1:
        return None
    n_passes = _USUAL_PASSES.get(options.steps, 0)
    if not saves_work(conditions.raw.size, len(design.columns), clusters.count, n_passes):
        return None
    quadratic = QuadraticCovariance(conditions.raw, conditions.first_params, clusters)
    return MappedCovariance(quadratic, conditions.matrix)


def _variance_ratio(equations: Equations, options: GMMFitOptions) -> float:
    """Return tau of equation (48) of Kripfganz and Schwarz (2015).

    An estimate comes from a first step with tau = 0.
    """
    if not options.variance_ratio:
        return 0.0
    if not equations.options.system:
        unused = "variance_ratio has no effect: the transformation removes the entity effect."
        report([note("Variance ratio", unused)])
        return 0.0
    if options.variance_ratio != "estimate":
        return float(options.variance_ratio)
    design = equations.design
    first_params = equations.conditions(options, 0.0, announce=True).first_params
    weights = design.residual_weights(first_params)

    def products(part: Partition) -> tuple[Array, Array]:
        data = part.weighted(part.stack([*design.responses, *design.columns]), 0.5)
        return squares_and_pairs(part, np.tensordot(weights, data, 1), part.usable)

    effect, error = variance_components(*design.partitions.sum(products), len(design.columns))
    if error <= 0:
        raise IdentificationError(
            "The estimated variance of the idiosyncratic error is not positive, so there is "
            "no estimate of variance_ratio. Give it as a number."
        )
    if effect < 0:
        negative = "The estimated variance of the effect is negative, so the variance ratio is 0."
        report([note("Variance ratio", negative)])
        return 0.0
    return effect / error


def _too_many(n_moments: int, n_entities: int, fewer: str) -> list[Finding]:
    if n_moments <= n_entities:
        return []
    return [
        warning(
            "Too many instruments",
            "instruments",
            f"The {n_moments} instruments outnumber the {n_entities} entities, which biases the "
            "estimates towards least squares.",
            f"Use {fewer} or pca.",
            category=InstrumentWarning,
        )
    ]


def _not_converged(solution: Solution, options: GMMFitOptions) -> list[Finding]:
    if solution.converged:
        return []
    return [
        warning(
            "Not converged",
            "convergence",
            f"GMM with steps={options.steps!r} did not converge in {solution.iterations} "
            "iterations, so its estimates and standard errors are not valid.",
            "Use fewer or stronger instruments, or two steps with linear moments.",
            category=ConvergenceWarning,
        )
    ]
