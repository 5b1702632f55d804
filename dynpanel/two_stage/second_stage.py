"""The second stage, and the covariance of both stages (Kripfganz and Schwarz 2015, section 4).

It regresses ``y - W theta`` on the time-invariant regressors F, with instruments Z. With several
responses each has its own regression, and the moments run through them in turn.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynpanel._linalg import inverse_root, left_inverse, outer_sum
from dynpanel._typing import Array, Codes
from dynpanel.exceptions import IdentificationError
from dynpanel.gmm.moments import LinearMoments, Mapped
from dynpanel.gmm.problem import Problem
from dynpanel.gmm.solver import Spread
from dynpanel.gmm.weights import check_definite


class FirstStage(NamedTuple):
    """What the second stage needs of any first one."""

    theta: Array
    cov: Array  # V, as reported
    influence: Array  # psi, a row for each entity of the second stage's grid
    factor: float = 1.0  # the small-sample factor in V


@dataclass(frozen=True)
class SecondStage:
    """Both stages' estimates, in the order of the problem's parameters."""

    params: Array
    cov: Array
    influence: Array
    cov_uncorrected: Array  # of gamma alone
    hansen: float  # NaN if Xi has too low a rank
    xi_rank: int


def estimate_second_stage(
    problem: Problem,
    first: FirstStage,
    invariant: Array,
    steps: int,
    clusters: Codes | None,
    homoskedastic: Spread | None = None,
) -> SecondStage:
    """Estimate gamma, equation (16). ``invariant`` says which parameters are gamma's."""
    moments, size = problem.moments, problem.root.shape[1]
    known = np.zeros(len(invariant))
    known[~invariant] = first.theta
    slope = -moments.jacobian(known)
    s, zf, target = slope[:, ~invariant], slope[:, invariant], moments.total(known)
    psi = first.influence

    def outer(values: Array) -> Array:
        return first.factor * outer_sum(values, clusters)

    def regress(root: Array) -> tuple[Array, Array, int]:
        """Return the parameters, the map B from moments to gamma, and its rank."""
        solver, rank = left_inverse(root @ zf)
        params = known.copy()
        params[invariant] = solver @ root @ target
        return params, solver @ root, rank

    e = first.cov - outer(psi)  # what V holds beyond the influence function
    params, b, _ = regress(problem.root)
    m = moments.project(params, np.eye(size))
    xi = outer(m - psi @ s.T) + s @ e @ s.T  # equation (21)
    root = inverse_root(xi)
    efficient, efficient_b, rank = regress(root)
    whitened = root @ moments.total(efficient)
    hansen = float(whitened @ whitened) if rank == zf.shape[1] else np.nan  # equation (27)
    if steps == 2:
        if homoskedastic is not None:
            restricted = xi - outer(m) + first.factor * homoskedastic.covariance(params, None)
            check_definite(restricted, "second_homoskedastic")
            efficient, efficient_b, rank = regress(inverse_root(restricted))
        if rank < zf.shape[1]:
            raise IdentificationError(
                "The second stage's two-step weight has too low a rank. Use second_steps=1."
            )
        params, b = efficient, efficient_b
        m = moments.project(params, np.eye(size))
    influence = np.empty((len(psi), len(params)))
    influence[:, ~invariant], influence[:, invariant] = psi, m @ b.T - psi @ (b @ s).T
    j = np.empty((len(params), len(first.theta)))
    j[~invariant], j[invariant] = np.eye(len(first.theta)), -b @ s
    cov = outer(influence) + j @ e @ j.T
    return SecondStage(params, cov, influence, outer(m @ b.T), hansen, len(root))


def partial_f(
    problem: Problem, regressor: int, others: list[int], clusters: Codes | None
) -> tuple[float, int]:
    """Return the robust F of one regressor's excluded instruments, and its degrees of freedom.

    The other instrumented regressors are partialled out first, as Sanderson and Windmeijer (2016)
    do, so that one strong instrument is not counted for two regressors. Positions are in the
    layout's data.
    """
    layout, root = problem.raw.layout, problem.linear_root
    matrix = problem.instruments.matrix[problem.instruments.counted]
    raw = LinearMoments(layout, problem.raw.sums, [regressor], others)
    moments = Mapped(raw, matrix)
    delta = moments.minimise(root, None).params if others else np.zeros(0)
    pi = matrix.T @ (root.T @ (root @ moments.total(delta)))
    scores = np.zeros((layout.usable.shape[1], layout.n_columns))
    for chunk in layout.chunks():
        unexplained = raw.residuals(chunk, delta)[0] - chunk.combine(pi) * chunk.exists
        scores[chunk.entities, chunk.cohort.columns] = chunk.scores(unexplained).T
    robust = inverse_root(outer_sum(scores @ matrix.T, clusters))
    whitened = robust @ moments.total(moments.minimise(robust, None).params if others else delta)
    df = len(root) - len(others)
    return (float(whitened @ whitened) / df if len(robust) == len(root) else np.nan), df
