"""The second stage, and the covariance of both stages (Kripfganz and Schwarz 2015, section 4).

It regresses ``y - W theta`` on the time-invariant regressors F, with instruments Z. With several
responses each has its own regression, and the moments run through them in turn.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynpanel._linalg import TOLERANCE, independent_columns, inverse_root, left_inverse, outer_sum
from dynpanel._typing import Array, Codes, Mask
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.linear_iv import partial_f
from dynpanel.core.moments import MomentCovariance
from dynpanel.exceptions import IdentificationError
from dynpanel.gmm.homoskedastic import check_definite
from dynpanel.gmm.moments import LinearMoments
from dynpanel.gmm.problem import Problem
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design import Design
from dynpanel.panel.partitions import Partition, Scores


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


@dataclass(frozen=True)
class SecondWeight:
    """How a second step weights the moments."""

    homoskedastic: MomentCovariance | None  # replaces sum m m' in the weight
    corrected: bool  # centre the weight, and allow for its error; the paper does neither
    centres: Array  # see `centres`


class _Linearised(NamedTuple):
    """The estimation error of both stages, to first order."""

    influence: Array
    j: Array  # its derivative in the first stage's error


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
        m = self.moments.influence(params, np.eye(len(self.s))).collect()
        return self.outer(m), self.outer(m - self.first.influence @ self.s.T)

    def xi(self, params: Array, s: Array, homoskedastic: MomentCovariance | None) -> Array:
        """Return equation (21) for the slope ``s``, perhaps with a homoskedastic ``sum m m'``."""
        m = self.moments.influence(params, np.eye(len(s))).collect()
        xi = self.outer(m - self.first.influence @ s.T) + s @ self.e @ s.T
        if homoskedastic is not None:
            xi += self.first.factor * homoskedastic.covariance(
                params, Clusters("", 0)
            ) - self.outer(m)
        return xi

    def linearise(self, params: Array, b: Array) -> _Linearised:
        """Return both stages' error, if gamma's is ``b`` times the moments at these params."""
        own = np.zeros((len(self.first.influence), len(params)))
        own[:, self.invariant] = self.moments.influence(params, b).collect()
        j = np.empty((len(params), len(self.e)))
        j[~self.invariant] = np.eye(len(self.e))
        j[self.invariant] = -b @ self.s
        return _Linearised(own + self.first.influence @ j.T, j)

    def covariance(self, error: _Linearised) -> Array:
        return self.outer(error.influence) + error.j @ self.e @ error.j.T

    def uncorrected(self, params: Array, b: Array) -> Array:
        """Return gamma's covariance if theta and the weight were known."""
        return self.outer(self.moments.influence(params, b).collect())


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


def centres(design: Design, invariant: Mask) -> Array:
    """Return the A for which ``W - F A`` is W less its mean, or zeros if F spans no constant."""
    sums = sum(design.stack(design.columns, part).sum(axis=(1, 2)) for part in design.chunks())
    means = sums / design.usable.sum()
    by_entity = [
        np.broadcast_to(design.columns[j].values[0], design.sampled.shape)[design.sampled]
        for j in np.flatnonzero(invariant)
    ]
    f = np.column_stack(by_entity)
    constant = left_inverse(f)[0].sum(axis=1)  # the regression of ones on F
    if not np.allclose(f @ constant, 1):
        constant = np.zeros(len(constant))
    return np.outer(constant, means[~invariant])


def estimate_second_stage(
    problem: Problem,
    first: FirstStage,
    invariant: Mask,
    cov_options: CovarianceOptions,
    weight: SecondWeight | None = None,
) -> SecondStage:
    """Estimate gamma, equation (16), by 2SLS or in a second step under ``weight``.

    ``invariant`` says which parameters are gamma's.
    """
    stage = _Moments(problem, first, invariant, cov_options.clusters.codes)
    params, b, _ = stage.regress(problem.root)
    mm, vv = stage.spread(params)
    xi = vv + stage.s @ stage.e @ stage.s.T  # equation (21)
    keep = _informative(mm, vv, cov_options.clusters.count)
    root = _root_among(xi, keep)
    efficient, _, exists = stage.regress(root)
    whitened = root @ problem.moments.total(efficient)
    hansen = float(whitened @ whitened) if exists else np.nan  # equation (27)
    error = stage.linearise(params, b)
    if weight is None:
        uncorrected = stage.uncorrected(params, b)
    else:
        params, error, uncorrected = _second_step(stage, params, error, keep, weight)
    cov = stage.covariance(error)
    return SecondStage(params, cov, error.influence, uncorrected, hansen, len(keep), len(root))


def _second_step(
    stage: _Moments, start: Array, start_error: _Linearised, keep: Codes, weight: SecondWeight
) -> tuple[Array, _Linearised, Array]:
    """Return the estimate under the weight ``Xi^-1``, its error, and its uncorrected covariance.

    Xi is taken at ``start``, the 2SLS estimate. Centring W in it changes only the intercept, which
    would otherwise take up the means of W times a revision of theta that is never made.
    """
    s = stage.s - stage.zf @ weight.centres if weight.corrected else stage.s
    xi = stage.xi(start, s, weight.homoskedastic)
    if weight.homoskedastic is not None:
        check_definite(xi[np.ix_(keep, keep)], "second_homoskedastic")
    root = _root_among(xi, keep)
    params, b, exists = stage.regress(root)
    if not exists:
        raise IdentificationError(
            "The second stage's two-step weight has too low a rank. Use second_steps=1."
        )
    if not weight.corrected:
        return params, stage.linearise(params, b), stage.uncorrected(params, b)

    # Windmeijer (2005): the error gains D times that of start, with D = -B d(Xi q)/dparams'.
    # Xi is quadratic in the parameters, so a central difference of any width is exact.
    q = root.T @ (root @ stage.moments.total(params))
    widths = np.linalg.norm(start_error.influence, axis=0)
    d = np.zeros((len(params), len(params)))
    for k in np.flatnonzero(widths):
        step = widths[k] * np.eye(len(params))[k]
        above = stage.xi(start + step, s, weight.homoskedastic)
        below = stage.xi(start - step, s, weight.homoskedastic)
        d[stage.invariant, k] = -b @ (above - below) @ q / (2 * widths[k])
    plain = stage.linearise(start, b)
    error = _Linearised(plain.influence + start_error.influence @ d.T, plain.j + d @ start_error.j)
    return params, error, stage.uncorrected(start, b)


def instrument_strength(
    problem: Problem, regressor: int, others: list[int], clusters: Clusters
) -> tuple[float, int]:
    """Return one regressor's partial F, given the others. Positions are in the layout's data."""
    layout = problem.raw.layout
    matrix = problem.instruments.matrix[problem.instruments.counted]
    raw = LinearMoments(layout, problem.raw.sums, [regressor], others)

    def moment_cov(delta: Array, pi: Array) -> Array:
        def scores(part: Partition) -> Scores:
            matrices = layout.matrices(part)
            fitted = matrices.combine(matrix.T @ pi) * matrices.exists
            unexplained = raw.residuals(matrices, delta)[0] - fitted
            return Scores(matrices.moments(unexplained).T, raw.places(matrices), raw.size)

        return matrix @ (matrix @ layout.partitions.outer(clusters, scores)).T

    sums = matrix @ problem.raw.sums[:, [regressor, *others]]
    return partial_f(sums[:, 0], sums[:, 1:], problem.linear_root, moment_cov)
