"""Estimate the second stage on top of any first one, and say what the user should know of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynpanel._linalg import inverse_root
from dynpanel._options import choice, flag
from dynpanel._record import Record
from dynpanel._typing import Array, Mask
from dynpanel.core.covariance import CovarianceOptions, read_covariance_options
from dynpanel.core.estimate import Estimate
from dynpanel.core.linear_iv import linear_iv
from dynpanel.core.strength import Strength
from dynpanel.core.support import few_clusters, thin_coefficients, thin_columns
from dynpanel.exceptions import DynpanelError, InstrumentWarning, warn_all
from dynpanel.gmm.blocks import InstrumentBlock
from dynpanel.gmm.homoskedastic import HOMOSKEDASTIC, Homoskedastic
from dynpanel.gmm.moments import MappedCovariance
from dynpanel.gmm.problem import Problem
from dynpanel.inference import WARNING_LEVEL, HypothesisTest
from dynpanel.panel.design import Design
from dynpanel.panel.partitions import Partition
from dynpanel.panel.source import Source
from dynpanel.two_stage import spec_tests
from dynpanel.two_stage.first_stage import FirstResults, FirstStage
from dynpanel.two_stage.preparation import SECOND, SecondEquation
from dynpanel.two_stage.second_stage import SecondMoments, SecondStep, estimate_second_stage

_ROUNDING = 1e-10  # in the share of a constant that the time-invariant regressors leave unexplained


@dataclass(frozen=True)
class SecondStageOptions(Record):
    """The options of ``fit`` that belong to the second stage."""

    second_steps: int = 1
    second_homoskedastic: str | None = None
    second_corrected: bool = True

    def __post_init__(self) -> None:
        choice("second_steps", self.second_steps, (1, 2))
        choice("second_homoskedastic", self.second_homoskedastic, HOMOSKEDASTIC)
        corrected = flag("second_corrected", self.second_corrected)
        object.__setattr__(self, "second_corrected", corrected)
        if self.second_homoskedastic and self.second_steps == 1:
            raise DynpanelError(
                "second_homoskedastic sets the second step's weighting matrix. Use second_steps=2."
            )


@dataclass(frozen=True)
class SecondStageDetails(Record):
    """What is known of the second stage beyond its estimates."""

    options: SecondStageOptions
    is_gamma: Mask  # which parameters it estimates
    cov_uncorrected: Array
    hansen: HypothesisTest
    n_instruments: int
    blocks: list[InstrumentBlock]
    strengths: list[Strength]
    level_test: HypothesisTest | None  # of a system first stage against f
    # The slope of both stages' error in the first stage's. Format 1 did not save it.
    slope_in_theta: Array | None = None


@dataclass(frozen=True)
class TwoStageDetails(Record):
    """What two-stage results hold beyond the common record."""

    first_stage: FirstResults
    second_stage: SecondStageDetails


@dataclass(frozen=True)
class JointCovarianceOptions(CovarianceOptions):
    """The covariance options of both stages. An estimate's ``correction`` describes the first's."""

    def describe(self, estimate: Estimate) -> str:
        """Say how the covariance was computed. The second stage's own part is always robust."""
        return (
            f"in stage 1 {estimate.correction}; in stage 2 clustered by {self.clusters.name}, and "
            "corrected for the first stage's estimation error"
        )


def joint_covariance_options(
    source: Source,
    equation: SecondEquation,
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    use_t: bool,
) -> CovarianceOptions:
    """Read the covariance options. An entity of the first stage alone needs a cluster too."""
    cov_options = read_covariance_options(source, equation.rows, cov_type, cov_kwds, use_t)
    return JointCovarianceOptions(**vars(cov_options))


def estimate_two_stage(
    equation: SecondEquation,
    first: FirstStage,
    options: SecondStageOptions,
    cov_options: CovarianceOptions,
    levels: spec_tests.LevelEquation | None,
    cure: str,
) -> tuple[Estimate, SecondStageDetails]:
    """Return the estimate of both stages, having warned of all that its notes say is wrong.

    ``levels`` is the first stage's level equation, if that is to be tested. ``cure`` names the
    options that do without it.
    """
    design = equation.design
    problem = equation.problem()
    moments = SecondMoments(problem, first, equation.is_gamma, equation.partitions)
    second_step = _second_step(design, problem, options)
    stage = estimate_second_stage(moments, cov_options.clusters, second_step)

    level_test = None
    if levels is not None:
        level_test = spec_tests.level_instruments_test(levels, design, stage.params)
    notes = warn_all(_level_bias(level_test, cure), InstrumentWarning)
    estimate = Estimate(
        stage.params,
        stage.cov,
        stage.influence,
        int(design.usable.sum()),
        cov_robust=stage.cov,
        correction=first.cov_description,
        converged=first.converged,
        notes=(*first.notes, *notes),
    )
    details = SecondStageDetails(
        options=options,
        is_gamma=equation.is_gamma,
        cov_uncorrected=stage.cov_uncorrected,
        hansen=spec_tests.second_stage_hansen(stage),
        n_instruments=problem.root.shape[1],
        blocks=problem.instruments.blocks(),
        strengths=spec_tests.instrument_strengths(design, problem, cov_options.clusters),
        level_test=level_test,
        slope_in_theta=stage.slope_in_theta,
    )
    return estimate, details


def _second_step(
    design: Design, problem: Problem, options: SecondStageOptions
) -> SecondStep | None:
    if options.second_steps == 1:
        return None
    homoskedastic = None
    if options.second_homoskedastic:
        of_raw = Homoskedastic(problem.raw, options.second_homoskedastic)
        homoskedastic = MappedCovariance(of_raw, problem.matrix)
    return SecondStep(homoskedastic, _centres(design) if options.second_corrected else None)


def _centres(design: Design) -> Array:
    """Return the A for which ``W - F A`` is W less its mean, or zeros if F spans no constant."""
    in_f = np.array([column.role in SECOND for column in design.columns])

    def sums(part: Partition) -> tuple[int, Array, Array]:
        x = part.stack(design.columns).reshape(len(in_f), -1)
        return int(part.counts.sum()), x.sum(axis=1), x[in_f] @ x[in_f].T

    n_rows, totals, ff = design.partitions.sum(sums)
    constant = linear_iv(totals[in_f], ff, inverse_root(ff)).params  # the regression of ones on F
    if 1 - constant @ totals[in_f] / n_rows > _ROUNDING:
        constant = np.zeros(len(constant))
    return np.outer(constant, totals[~in_f] / n_rows)


def _level_bias(test: HypothesisTest | None, cure: str) -> list[str]:
    if test is None or not test.pvalue < WARNING_LEVEL:
        return []
    return [
        "The first stage's level instruments are correlated with the time-invariant regressors "
        f"(p = {test.pvalue:.2g}), as when entry into the panel or the response's growth depends "
        f"on them. Both stages are then biased. Use {cure}."
    ]


def doubtful_in_second_stage(
    design: Design, cov_options: CovarianceOptions, first: Design | None
) -> list[str]:
    """Return messages on the second stage's standard errors, which are always robust.

    ``first`` is the design of a first stage that was fitted in the same call. If it is robust too,
    what it has warned of is not said again.
    """
    clusters = cov_options.clusters
    names = [column.name for column in design.having(*SECOND)]
    thin = thin_coefficients(design, clusters, names)
    if first is None or not cov_options.is_robust:
        return few_clusters(clusters) + thin
    if not thin:
        return []
    told = {support.column.name for support in thin_columns(first, clusters) if support.is_doubtful}
    return thin_coefficients(design, clusters, [name for name in names if name not in told])
