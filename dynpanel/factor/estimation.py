"""Fit a multi-factor model by GMM, and choose its number of factors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dynpanel._linalg import inverse_root
from dynpanel._progress import SearchProgress
from dynpanel._typing import Array, Codes
from dynpanel.core.estimate import Estimate
from dynpanel.core.gmm import Solution, solve
from dynpanel.core.moments import Step, step_at, take_step
from dynpanel.exceptions import IdentificationError
from dynpanel.factor.criterion import Count, Criterion, count
from dynpanel.factor.differenced import Differences, Linearised, without_observed
from dynpanel.factor.equations import Equations
from dynpanel.factor.instrumental import Projected, Restricted, Unrestricted
from dynpanel.factor.search import End
from dynpanel.factor.stack import Problem, Stack, build_stack
from dynpanel.factor.starts import Guess, Starts, guesses, rotated
from dynpanel.gmm.thin import where_zero
from dynpanel.panel.clusters import Clusters

_KEEPING = {"fivu": Unrestricted, "fivr": Restricted, "projection": Projected}
PILOT_STARTS_PER_FACTOR = 4
ALWAYS_TRIED = 3  # the criterion goes on to more factors only while it is still falling
_MOST_PERIODS = 16  # beyond the panel's own, in the search for a length that identifies a model


def common_periods(stack: Stack, static: bool) -> Codes:
    """Return the periods that can anchor quasi-long-differences (3.9.1).

    Every entity must have them. Unless all instruments are always valid, they must be the last.
    """
    usable = without_observed(stack)[2]
    complete = np.asarray(usable[:, usable.any(axis=0)].all(axis=1))
    return np.flatnonzero(complete if static else np.cumprod(complete[::-1])[::-1])


def set_up(method: str, stack: Stack, n_factors: int, static: bool) -> Equations | None:
    """Return a method's equations if they identify theta, and None if not."""
    equations: Equations
    if len(stack.periods) <= stack.observed.shape[1] + n_factors:
        return None
    if method in _KEEPING:
        equations = _KEEPING[method](stack, n_factors)
    elif method == "qd":
        equations = Differences(stack, n_factors, None)
    else:
        common = common_periods(stack, static)
        if len(common) < n_factors:
            return None
        kind = Differences if method == "qld" else Linearised
        equations = kind(stack, n_factors, common[len(common) - n_factors :])
    return equations if count(equations).identified else None


def periods_needed(problem: Problem, identifies: Callable[[Stack], bool]) -> int | None:
    """Return the least length of a balanced panel that identifies a model, if there is one."""
    first = problem.observed.shape[1] + 1
    lengths = range(first, int(problem.usable.any(axis=1).sum()) + _MOST_PERIODS)
    return next((n for n in lengths if identifies(build_stack(problem.lengthened(n)))), None)


@dataclass
class Plan:
    """A method's equations with their starts and first-step weight."""

    equations: Equations
    starts: list[Array]
    root: Array
    progress: SearchProgress
    weighted_at: Array | None = None  # the parameters in a first-step weight that has any
    weak: Codes = field(default_factory=lambda: np.zeros(0, int))  # see Differences.weak_anchors
    bound: Array | float = 0.0  # the pilot's estimate of the least variances that theta can have

    def criterion(self) -> Criterion:
        """Return what the solver minimises."""
        return Criterion(
            self.equations, self.starts, count(self.equations).parameters, self.progress
        )


def _pilot(
    equations: Equations, found: list[Guess], progress: SearchProgress
) -> tuple[Criterion, Step]:
    """Return one-step FIVU, which needs no normalisation and is the least prone to stall.

    Where the turnover of entities would bias that, differenced equations are their own pilot.
    """
    stack, n_factors = equations.stack, equations.n_factors
    pilot: Equations
    if isinstance(equations, Differences) and stack.disturbed:
        pilot = equations.restricted
    else:
        pilot = Unrestricted(stack, n_factors)
        found = found[: PILOT_STARTS_PER_FACTOR * n_factors]
    starts = [pilot.start(*guess) for guess in found]
    criterion = Plan(pilot, starts, pilot.root, progress).criterion()
    return criterion, take_step(criterion, pilot.root)


def plan(equations: Equations, starts: Starts, progress: SearchProgress) -> Plan:
    """Find starting values (Appendix A.1) and the first-step weight.

    The differenced errors' covariance depends on the factors, so their weight takes these from
    a pilot estimate.
    """
    k, found = equations.k, guesses(equations.stack, equations.n_factors, starts)
    planned = Plan(equations, [], equations.root, progress)
    if equations.n_factors and isinstance(equations, Restricted | Differences):
        criterion, step = _pilot(equations, found, progress)
        factors = criterion.equations.factors
        found = [Guess(step.params[:k], factors(step.params)), *found[:-1]]
        if isinstance(equations, Differences):
            spread = criterion.covariance(step.params, Clusters("", 0))
            cov = step.sandwich(spread)
            efficient = step_at(criterion, inverse_root(spread), step.params)
            planned.weak = equations.weak_anchors(factors, step.params, cov)
            planned.bound = np.diag(efficient.bread)[:k]
    planned.starts = [equations.start(*g) for g in found[: 1 if equations.linear.all() else None]]
    if isinstance(equations, Differences):
        planned.weighted_at = equations.removing(*found[0])
        planned.root = equations.homoskedastic_root(planned.weighted_at)
    return planned


class Candidate(NamedTuple):
    """One number of factors in the search for the best."""

    plan: Plan
    hansen: float
    df: int
    bic: float
    converged: bool


def _candidate(planned: Plan, clusters: Clusters, n_clusters: int) -> Candidate:
    """Return ``J - 0.75 T^-0.3 log(N) df``, with J the two-step criterion."""
    criterion, df = planned.criterion(), count(planned.equations).df
    first = take_step(criterion, planned.root)
    root = inverse_root(criterion.covariance(first.params, clusters))
    if len(root) < len(planned.root):
        raise IdentificationError(
            f"n_factors='bic' needs Hansen's statistic, but the covariance of the "
            f"{len(planned.root)} moments is singular, with {n_clusters} entities or clusters. "
            "Use max_lag, or give the number of factors."
        )
    second = take_step(criterion, root, first.params)
    bonus = 0.75 * len(planned.equations.stack.periods) ** -0.3 * np.log(n_clusters)
    converged = first.converged and second.converged
    return Candidate(planned, second.criterion, df, second.criterion - bonus * df, converged)


def candidates(
    method: str,
    stack: Stack,
    static: bool,
    starts: Starts,
    clusters: Clusters,
    n_clusters: int,
    progress: SearchProgress,
) -> list[Candidate]:
    """Fit 0, 1, 2 and more factors, as far as they are identified and might still be best."""
    found: list[Candidate] = []
    for n_factors in range(2 if method == "qd" else len(stack.periods)):
        if n_factors > ALWAYS_TRIED and found[-1].bic > min(c.bic for c in found):
            break
        equations = set_up(method, stack, n_factors, static)
        if equations is None:
            break
        found.append(_candidate(plan(equations, starts, progress), clusters, n_clusters))
    return found


@dataclass(frozen=True)
class GMMFit:
    """A solution, with the optima of its last step and the counts behind Hansen's test."""

    plan: Plan
    solution: Solution
    steps: int
    optima: list[End]
    count: Count

    def slopes(self, nobs: int) -> Estimate:
        """Return the estimate of theta, in the units of the data."""
        solution, units = self.solution, self.plan.equations.stack.units
        k, squared = len(units), np.outer(units, units)
        variance = self.error_variance if self.steps == 1 else 1
        return Estimate(
            solution.final.params[:k] * units,
            variance * solution.final.bread[:k, :k] * squared,
            self.plan.criterion().project(
                solution.final.params, solution.final.moments_to_params[:k]
            )
            * units,
            nobs,
            cov_robust=solution.cov_robust[:k, :k] * squared,
            correction="with Windmeijer's correction" * (self.steps == 2),
            converged=solution.converged,
        )

    @property
    def factors(self) -> Array:
        """The factors, but for periods with fewer instruments than factors."""
        equations, params = self.plan.equations, self.solution.final.params
        known = equations.stack.chosen.sum(axis=1) >= equations.n_factors
        return rotated(equations.stack, params[: equations.k], equations.factors(params), known)

    @cached_property
    def error_variance(self) -> float:
        """What scales the first-step weight to the classical one. NaN for a weight that is not."""
        equations, at = self.plan.equations, self.plan.weighted_at
        if at is None or not isinstance(equations, Differences):
            return np.nan
        return equations.error_variance(self.solution.first.params, at)


def fit_gmm(
    planned: Plan, steps: int, clusters: Clusters, n_clusters: int, correct: bool
) -> GMMFit:
    """Estimate in one or two steps."""
    criterion = planned.criterion()

    def fill(moment_cov: Array) -> Array | None:
        """A period that a few entities have leaves its factors without a weight."""
        entities = planned.equations.stack.usable.sum(axis=1)
        if n_clusters <= len(moment_cov) or entities.min() > len(moment_cov):
            return None
        return where_zero(moment_cov, planned.root)

    try:
        solution = solve(
            criterion, planned.root, steps, clusters, correct=correct, linear=False, fill=fill
        )
    except IdentificationError:
        weight = criterion.covariance(criterion.searches[0][0].params, clusters)
        if len(inverse_root(weight)) < len(weight):
            raise
        raise IdentificationError(
            "The two-step optimum lies where the factors are not identified. The data have fewer "
            "factors than the model: lower n_factors, or use n_factors='bic'."
        ) from None
    return GMMFit(planned, solution, steps, criterion.searches[steps - 1], count(planned.equations))
