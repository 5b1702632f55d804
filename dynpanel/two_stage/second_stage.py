"""The second stage, and the covariance of both stages (Kripfganz and Schwarz 2015, section 4).

It regresses ``y - W theta`` on the time-invariant regressors F, with instruments Z. With several
responses each has its own regression, and the moments run through them in turn.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynpanel._linalg import TOLERANCE, independent_columns, inverse_root, left_inverse, outer_sum
from dynpanel._typing import Array, Codes, Mask
from dynpanel.base.estimate import Inference
from dynpanel.exceptions import IdentificationError
from dynpanel.gmm.moments import LinearMoments
from dynpanel.gmm.problem import Problem
from dynpanel.gmm.solver import Spread
from dynpanel.gmm.weights import check_definite
from dynpanel.static.between import partial_f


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
    n_informative: int  # the moments that the first stage and the other moments do not imply
    xi_rank: int


class _Moments:
    """The second stage's moments at the first stage's estimate, and their covariance."""

    def __init__(
        self, problem: Problem, first: FirstStage, invariant: Mask, clusters: Codes | None
    ) -> None:
        self.moments, self.first, self.invariant = problem.moments, first, invariant
        self.clusters = clusters
        self.known = np.zeros(len(invariant))
        self.known[~invariant] = first.theta
        slope = -self.moments.jacobian(self.known)
        self.s, self.zf = slope[:, ~invariant], slope[:, invariant]
        self.e = first.cov - self.outer(first.influence)  # what V holds beyond psi

    def outer(self, values: Array) -> Array:
        return self.first.factor * outer_sum(values, self.clusters)

    def regress(self, root: Array) -> tuple[Array, Array, bool]:
        """Return equation (16), its map B from the moments to gamma, and whether it exists."""
        solver, rank = left_inverse(root @ self.zf)
        params = self.known.copy()
        params[self.invariant] = solver @ root @ self.moments.total(self.known)
        return params, solver @ root, rank == self.zf.shape[1]

    def spread(self, params: Array) -> tuple[Array, Array]:
        """Return ``sum m m'`` and ``sum v v'``."""
        m = self.moments.project(params, np.eye(len(self.s)))
        return self.outer(m), self.outer(m - self.first.influence @ self.s.T)

    def joint(self, params: Array, b: Array) -> tuple[Array, Array, Array]:
        """Return both stages' influence function and covariance, and gamma's uncorrected one."""
        own = self.moments.project(params, b)
        j = np.empty((len(params), len(self.e)))
        j[~self.invariant], j[self.invariant] = np.eye(len(self.e)), -b @ self.s
        influence = self.first.influence @ j.T
        influence[:, self.invariant] += own
        return influence, self.outer(influence) + j @ self.e @ j.T, self.outer(own)


def _informative(mm: Array, vv: Array, n_clusters: int) -> Codes:
    """Return the moments whose ``v`` the others do not determine, if there are clusters to tell.

    The within estimator, say, makes the moment of a regressor that all entities share hold exactly.
    """
    if n_clusters <= len(vv):
        return np.arange(len(vv))
    alive = np.diag(vv) > TOLERANCE * np.diag(mm)
    return independent_columns(vv * np.outer(alive, alive))


def _root_among(cov: Array, keep: Codes) -> Array:
    """Return the root of the inverse covariance of some moments, with zeros for the others."""
    return inverse_root(cov[np.ix_(keep, keep)]) @ np.eye(len(cov))[keep]


def estimate_second_stage(
    problem: Problem,
    first: FirstStage,
    invariant: Mask,
    steps: int,
    inference: Inference,
    homoskedastic: Spread | None = None,
) -> SecondStage:
    """Estimate gamma, equation (16). ``invariant`` says which parameters are gamma's."""
    stage = _Moments(problem, first, invariant, inference.clusters)
    params, b, _ = stage.regress(problem.root)
    mm, vv = stage.spread(params)
    xi = vv + stage.s @ stage.e @ stage.s.T  # equation (21)
    keep = _informative(mm, vv, inference.n_clusters)
    root = _root_among(xi, keep)
    efficient, efficient_b, exists = stage.regress(root)
    whitened = root @ problem.moments.total(efficient)
    hansen = float(whitened @ whitened) if exists else np.nan  # equation (27)
    if homoskedastic is not None:
        restricted = xi - mm + first.factor * homoskedastic.covariance(params, None)
        check_definite(restricted[np.ix_(keep, keep)], "second_homoskedastic")
        efficient, efficient_b, exists = stage.regress(_root_among(restricted, keep))
    if steps == 2:
        if not exists:
            raise IdentificationError(
                "The second stage's two-step weight has too low a rank. Use second_steps=1."
            )
        params, b = efficient, efficient_b
    influence, cov, uncorrected = stage.joint(params, b)
    return SecondStage(params, cov, influence, uncorrected, hansen, len(keep), len(root))


def instrument_strength(
    problem: Problem, regressor: int, others: list[int], clusters: Codes | None
) -> tuple[float, int]:
    """Return one regressor's partial F, given the others. Positions are in the layout's data."""
    layout = problem.raw.layout
    matrix = problem.instruments.matrix[problem.instruments.counted]
    raw = LinearMoments(layout, problem.raw.sums, [regressor], others)

    def scores(delta: Array, pi: Array) -> Array:
        each = np.zeros((layout.usable.shape[1], layout.n_columns))
        for chunk in layout.chunks():
            fitted = chunk.combine(matrix.T @ pi) * chunk.exists
            unexplained = raw.residuals(chunk, delta)[0] - fitted
            each[chunk.entities, chunk.cohort.columns] = chunk.scores(unexplained).T
        return each @ matrix.T

    sums = matrix @ problem.raw.sums[:, [regressor, *others]]
    return partial_f(sums, problem.linear_root, scores, clusters)
