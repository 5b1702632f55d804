"""Estimate the second stage on top of any first one, and say what the user should know of it."""

from dataclasses import dataclass, replace

import numpy as np

from dynpanel._linalg import NOTHING_LEFT, inverse_root
from dynpanel._options import choice, flag
from dynpanel._record import Record
from dynpanel._typing import Array, Mask
from dynpanel.core.covariance import CovarianceOptions, two_way_covariance
from dynpanel.core.estimate import Estimate
from dynpanel.core.moments import linear_iv
from dynpanel.core.singular import FIRST_STEP, SINGULAR, singular_findings
from dynpanel.core.support import thin_coefficients, thin_columns, too_few_clusters
from dynpanel.core.weak_iv.strength import Strength
from dynpanel.exceptions import DynpanelError, InstrumentWarning
from dynpanel.findings import Finding, needs_inference, report, warning
from dynpanel.gmm.conditions import MomentConditions
from dynpanel.gmm.instruments.instrument_set import InstrumentBlock
from dynpanel.gmm.moments import MappedCovariance
from dynpanel.gmm.weighting import HOMOSKEDASTIC, Homoskedastic
from dynpanel.inference import WARNING_LEVEL, HypothesisTest
from dynpanel.panel.clusters import DyadicClusters, by_entity
from dynpanel.panel.design.design import Design
from dynpanel.panel.partitions import Partition
from dynpanel.postestimation.coefficients import state_of
from dynpanel.two_stage import spec_tests
from dynpanel.two_stage.first_stage import FirstResults, OutsideResults, from_outside, from_state
from dynpanel.two_stage.preparation import SECOND, SecondEquation
from dynpanel.two_stage.second_stage import (
    SecondMoments,
    SecondStepWeighting,
    estimate_second_stage,
)


@dataclass(frozen=True)
class SecondStageOptions(Record):
    """The options of ``fit`` that belong to the second stage."""

    second_steps: int = 1
    second_homoskedastic: str | None = None
    second_corrected: bool = True
    singular: str = "fallback"

    def __post_init__(self) -> None:
        choice("second_steps", self.second_steps, (1, 2))
        choice("second_homoskedastic", self.second_homoskedastic, HOMOSKEDASTIC)
        choice("singular", self.singular, SINGULAR)
        corrected = flag("second_corrected", self.second_corrected)
        object.__setattr__(self, "second_corrected", corrected)
        if self.second_homoskedastic and self.second_steps == 1:
            raise DynpanelError(
                "second_homoskedastic sets the second step's weighting matrix. Use second_steps=2."
            )


@dataclass(frozen=True)
class SecondStageDetails(Record):
    """What is known of the second stage beyond its estimates."""

    options: SecondStageOptions  # with the steps that were taken
    is_gamma: Mask  # which parameters it estimates
    cov_uncorrected: Array
    hansen: HypothesisTest
    n_instruments: int
    blocks: list[InstrumentBlock]
    strengths: list[Strength]
    level_test: HypothesisTest | None  # of a system first stage against f
    # The slope of both stages' error in the first stage's. Format 1 did not save it.
    slope_in_theta: Array | None = None
    substitute: str = ""  # for the efficient weight, as `core.singular` names it


@dataclass(frozen=True)
class TwoStageDetails(Record):
    """What two-stage results hold beyond the common record."""

    first_stage: FirstResults
    second_stage: SecondStageDetails


@dataclass(frozen=True)
class JointCovarianceOptions(CovarianceOptions):
    """The covariance options of both stages. An estimate's ``correction`` describes the first's."""

    small_factor: float = 1.0  # the first stage's

    def factor(self, estimate: Estimate) -> float:
        """Return the small-sample factor. Any covariance but the two-way one holds it already."""
        return 1.0 if self.two_way is None else self.small_factor

    def describe(self, estimate: Estimate) -> str:
        """Say how the covariance was computed. The second stage's own part is always robust."""
        names = " and by ".join(clusters.name for clusters in self.dimensions)
        if isinstance(self.two_way, DyadicClusters):
            names = self.two_way.description
        return (
            f"in stage 1 {estimate.correction}; in stage 2 clustered by {names}, and corrected for "
            "the first stage's estimation error"
        )


def estimate_two_stage(
    equation: SecondEquation,
    results: FirstResults,
    options: SecondStageOptions,
    cov_options: CovarianceOptions,
    cure: str,
    came_fitted: bool = False,
) -> tuple[Estimate, JointCovarianceOptions, TwoStageDetails]:
    """Return the estimate of both stages, given the first's ``results``, and report its faults.

    ``cure`` names the options that do without the first stage's level equation.

    Under two-way clusters, weighting matrices and tests take the entities as independent, and the
    covariance comes from the influence function alone.
    """
    cov_options = JointCovarianceOptions(**vars(cov_options))
    if isinstance(results, OutsideResults):
        first = from_outside(equation, results, cov_options)
    else:
        first = from_state(equation, state_of(results), cov_options, came_fitted)
        use_t = cov_options.use_t or results.use_t
        cov_options = replace(cov_options, use_t=use_t, small_factor=first.small_factor)
    design = equation.design
    conditions = equation.conditions()
    two_way = cov_options.two_way
    if two_way is not None:
        cov_by_entity = cov_options.clusters.outer(first.influence.collect())
        first = replace(first, cov=first.small_factor * cov_by_entity)
    moments = SecondMoments(conditions, first, equation.is_gamma, equation.partitions)
    second_step = _second_step(design, conditions, options)
    clusters = cov_options.clusters
    entities = by_entity(design.index, equation.entities)
    stage = estimate_second_stage(moments, clusters, entities, options.singular, second_step)
    if stage.substitute == FIRST_STEP:
        options = replace(options, second_steps=1, second_homoskedastic=None)
    if stage.hansen.df:  # or else the weight does not matter
        fewer = "fewer instruments in that stage, more clusters, or a robust first stage"
        report(singular_findings(stage.substitute, stage.n_informative, clusters, fewer, "stage 2"))
    cov_uncorrected = stage.cov_uncorrected
    if two_way is not None:
        rows = stage.influence_uncorrected.collect()
        cov_uncorrected = first.small_factor * two_way_covariance(two_way, rows)[0]

    level_test = None
    if not isinstance(results, OutsideResults) and needs_inference():
        level_test = spec_tests.level_instruments_test(state_of(results), design, stage.params)
    if two_way is None:  # or else the test may reject only because the entities are dependent
        report(_level_bias(level_test, cure))
    estimate = Estimate(
        stage.params,
        stage.cov,
        stage.influence,
        int(design.usable.sum()),
        cov_robust=stage.cov,
        correction=first.cov_description,
        converged=first.converged,
    )
    details = SecondStageDetails(
        options=options,
        is_gamma=equation.is_gamma,
        cov_uncorrected=cov_uncorrected,
        hansen=stage.hansen,
        n_instruments=conditions.root.shape[1],
        blocks=conditions.instruments.blocks(),
        strengths=spec_tests.instrument_strengths(design, conditions, cov_options),
        level_test=level_test,
        slope_in_theta=stage.slope_in_theta,
        substitute=stage.substitute,
    )
    return estimate, cov_options, TwoStageDetails(results, details)


def _second_step(
    design: Design, conditions: MomentConditions, options: SecondStageOptions
) -> SecondStepWeighting | None:
    if options.second_steps == 1:
        return None
    homoskedastic = None
    if options.second_homoskedastic:
        of_raw = Homoskedastic(conditions.raw, options.second_homoskedastic)
        homoskedastic = MappedCovariance(of_raw, conditions.matrix)
    return SecondStepWeighting(
        homoskedastic, _centres(design) if options.second_corrected else None
    )


def _centres(design: Design) -> Array:
    """Return the A for which ``W - F A`` is W less its mean, or zeros if F spans no constant."""
    in_f = np.array([column.role in SECOND for column in design.columns])

    def sums(part: Partition) -> tuple[float, Array, Array]:
        x = part.stack(design.columns)
        weighted = part.weighted(x)
        ff = np.tensordot(weighted[in_f], x[in_f], ((1, 2), (1, 2)))
        return part.weighted(part.counts).sum(), weighted.sum(axis=(1, 2)), ff

    n_rows, totals, ff = design.partitions.sum(sums)
    constant = linear_iv(totals[in_f], ff, inverse_root(ff)).params  # the regression of ones on F
    if 1 - constant @ totals[in_f] / n_rows > NOTHING_LEFT:
        constant = np.zeros(len(constant))
    return np.outer(constant, totals[~in_f] / n_rows)


def _level_bias(test: HypothesisTest | None, cure: str) -> list[Finding]:
    if test is None or not test.pvalue < WARNING_LEVEL:
        return []
    return [
        warning(
            "Biased first stage",
            "test",
            "The first stage's level instruments are correlated with the time-invariant "
            f"regressors (p = {test.pvalue:.2g}), so both stages are biased.",
            f"Use {cure}.",
            detail="That happens when entry into the panel or the response's growth depends on "
            "them.",
            category=InstrumentWarning,
        )
    ]


def doubtful_in_second_stage(
    design: Design, cov_options: CovarianceOptions, first: Design | None
) -> list[Finding]:
    """Check the second stage's standard errors, which are always robust.

    ``first`` is the design of a first stage that was fitted in the same call. If it is robust too,
    what it has warned of is not said again.
    """
    names = [column.name for column in design.having(*SECOND)]
    if first is None or not cov_options.is_robust:
        return too_few_clusters(design, cov_options, names)
    found = []
    for clusters in cov_options.dimensions:
        thin = [t for t in thin_columns(design, clusters) if t.column.name in names]
        if thin:
            told = {t.column.name for t in thin_columns(first, clusters) if t.is_doubtful}
            untold = [t for t in thin if t.column.name not in told]
            found += thin_coefficients(design, clusters, untold)
    return found
