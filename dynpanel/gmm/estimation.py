"""Fit a GMM problem under the options of ``fit``, and say what the user should know of it."""

from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, TypedDict

import numpy as np

from dynpanel._options import choice
from dynpanel._typing import Array
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.estimate import Estimate
from dynpanel.core.gmm import STEPS, Solution, solve
from dynpanel.exceptions import ConvergenceWarning, DynpanelError, InstrumentWarning, warn
from dynpanel.gmm.instruments import Blocks
from dynpanel.gmm.moments import MappedSpread
from dynpanel.gmm.problem import Problem
from dynpanel.gmm.thin import thin_covariance
from dynpanel.gmm.weights import HOMOSKEDASTIC, WEIGHTS, Homoskedastic, check_definite
from dynpanel.panel.design import Design

_CORRECTIONS = {
    2: "with Windmeijer's correction",
    "iterated": "with Windmeijer's correction at the fixed point",
    "cue": "in Newey and Windmeijer's form",
}


@dataclass(frozen=True)
class FitOptions:
    """The options of `GMMModel.fit`, checked."""

    steps: Any
    weight: str
    variance_ratio: Any
    homoskedastic: str | None
    small: bool

    def __post_init__(self) -> None:
        choice("steps", self.steps, STEPS)
        choice("weight", self.weight, WEIGHTS)
        choice("homoskedastic", self.homoskedastic, HOMOSKEDASTIC)
        ratio = self.variance_ratio
        is_number = (
            isinstance(ratio, Real) and not isinstance(ratio, bool) and 0 <= float(ratio) < np.inf
        )
        if not (ratio is None or is_number or (isinstance(ratio, str) and ratio == "estimate")):
            raise DynpanelError(
                f"variance_ratio must be a number from 0 up, or 'estimate', not {ratio!r}."
            )
        if self.steps == 1 and self.homoskedastic:
            raise DynpanelError("homoskedastic sets the weight of the second step. Use steps=2.")


class GMMDetails(TypedDict):
    """What GMM results hold beyond the common state."""

    n_instruments: int
    instruments: Blocks
    n_linear: int
    hansen: float  # NaN if the two-step weight does not identify the model
    weight_rank: int
    first_criterion: float
    first_params: Array
    weight_params: Array  # at which the moments' covariance behind Hansen's test was taken
    filled: Array | None  # what was added to that covariance, for the thin moments
    variance_ratio: float
    iterations: int
    notes: list[str]


def run_solver(
    problem: Problem, design: Design, options: FitOptions, cov_options: CovarianceOptions
) -> Solution:
    """Solve the problem, with a homoskedastic second-step weight if that is asked for."""
    moments, spread = problem.moments, None
    if options.homoskedastic:
        spread = MappedSpread(Homoskedastic(problem.raw, options.homoskedastic), problem.matrix)
        first = moments.minimise(problem.root, None).params
        check_definite(spread.covariance(first, None), "homoskedastic")
    robust = cov_options.cov_type != "nonrobust"
    fill = partial(
        thin_covariance, problem, design, cov_options, iterates=options.steps not in (1, 2)
    )
    return solve(
        moments,
        problem.root,
        options.steps,
        cov_options.clusters.codes,
        spread,
        correct=robust,
        fill=fill,
    )


def to_estimate(solution: Solution, options: FitOptions, nobs: int, cov_model: Array) -> Estimate:
    """Return the estimate that a solution stands for."""
    return Estimate(
        solution.final.params,
        cov_model,
        solution.influence,
        nobs,
        cov_robust=solution.cov_robust,
        correction=_CORRECTIONS.get(options.steps, ""),
        converged=solution.converged,
        small=options.small,
    )


def to_details(
    problem: Problem, solution: Solution, options: FitOptions, ratio: float, notes: list[str]
) -> GMMDetails:
    """Return what the tests need of a solution."""
    efficient = solution.efficient
    return {
        "n_instruments": len(solution.moment_cov),
        "instruments": problem.instruments.blocks(),
        "n_linear": len(problem.instruments.whitening[0]) * len(problem.raw.responses),
        "hansen": efficient.criterion if efficient else np.nan,
        "weight_rank": len(efficient.root) if efficient else 0,
        "first_criterion": solution.first.criterion,
        "first_params": solution.first.params,
        "weight_params": (solution.first if options.steps in (1, 2) else solution.final).params,
        "filled": solution.filled,
        "variance_ratio": ratio,
        "iterations": solution.iterations,
        "notes": notes,
    }


def cautions(
    solution: Solution, options: FitOptions, cov_options: CovarianceOptions, n_entities: int
) -> list[str]:
    """Warn of too many instruments, a singular weight and a failure to converge."""
    n, notes = len(solution.moment_cov), []
    if n > n_entities:
        notes.append(
            f"The {n} instruments outnumber the {n_entities} entities, which biases the estimates "
            "and weakens Hansen's test. Use collapse=True, max_lag or pca."
        )
    step = solution.final if options.steps != 1 else solution.efficient
    if step is None or len(step.root) < n:
        rank = f"rank {len(step.root)}" if step else "too low a rank"
        notes.append(
            f"The covariance of the {n} moments is singular ({rank}, from "
            f"{cov_options.clusters.count} "
            "clusters), so the two-step weight and Hansen's test rest on a generalised inverse. "
            "Use fewer instruments."
        )
    for note in notes:
        warn(note, InstrumentWarning)
    if solution.filled is not None:
        notes.append(
            "Some moments rest on too few clusters for their variance to be estimated, so they "
            "have the variance that the first step assumes."
        )
    if not solution.converged:
        notes.append(
            f"GMM with steps={options.steps!r} did not converge in {solution.iterations} "
            "iterations, so its estimates and standard errors are not valid. Use fewer or "
            "stronger instruments, or two steps with linear moments."
        )
        warn(notes[-1], ConvergenceWarning)
    return notes
