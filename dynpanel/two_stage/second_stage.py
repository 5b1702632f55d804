"""The second stage, and the covariance of both stages (Kripfganz and Schwarz 2015, section 4).

Given the first stage's theta, it regresses ``y - W theta`` on the time-invariant regressors F, with
instruments Z. With several responses each has its own regression, and the moments run through them
in turn. Nothing is divided by the number of entities::

    m_i = Z_i'(y_i - W_i theta - F_i gamma)     the moments
    S   = sum Z_i'W_i                           their slope in theta, but for the sign
    psi_i, V                                    the first stage's influence function and covariance
    v_i = m_i - S psi_i                         the moments, with the first stage's error
    Xi  = Var(sum v_i)                          equation (21)
    B                                           the map from the moments to gamma's error
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dynpanel._linalg import TOLERANCE, independent_columns, pivoted_columns
from dynpanel._typing import Array, Codes, Mask
from dynpanel.core.covariance import carry_covariance
from dynpanel.core.influence import Influence
from dynpanel.core.moments import MomentCovariance, Step, linear_iv, root_among
from dynpanel.core.singular import (
    BY_ENTITY,
    FALLBACK,
    FIRST_STEP,
    PIVOT,
    efficient_weight,
    generalised_inverse,
)
from dynpanel.core.spec_tests import hansen_test
from dynpanel.exceptions import IdentificationError
from dynpanel.findings import needs_inference
from dynpanel.gmm.conditions import MomentConditions
from dynpanel.gmm.instruments.matrices import Matrices
from dynpanel.gmm.weighting import check_definite
from dynpanel.inference import HypothesisTest
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.partitions import Partition, Partitions, Scattered
from dynpanel.two_stage.first_stage import FirstStage


@dataclass(frozen=True)
class SecondStage:
    """Both stages' estimates, in the order of the design's columns."""

    params: Array
    cov: Array
    influence: Influence
    slope_in_theta: Array  # of both stages' error, in the first stage's
    # Those of gamma, if theta and the weighting matrix were known.
    cov_uncorrected: Array
    influence_uncorrected: Influence
    hansen: HypothesisTest
    n_informative: int  # the moments that the first stage and the other moments do not imply
    substitute: str  # for the efficient weight, as `core.singular` names it

    @staticmethod
    def without_inference(params: Array, partitions: Partitions) -> "SecondStage":
        """Return an estimate whose covariance nobody will read."""
        unknown = np.full((len(params),) * 2, np.nan)
        influence = Influence.undefined(partitions, len(params))
        hansen = HypothesisTest("", "")
        return SecondStage(params, unknown, influence, unknown, unknown, influence, hansen, 0, "")


@dataclass(frozen=True)
class SecondStepWeighting:
    """How a second step weights the moments."""

    homoskedastic: MomentCovariance | None  # replaces sum m m' in Xi
    # The A for which W - F A is W less its mean. With it, W is centred in Xi and the covariance
    # allows for the error in Xi. The paper does neither.
    centres: Array | None


@dataclass(frozen=True)
class Linearisation:
    """The estimation error of both stages, to first order: the sum of ``A m_i + J psi_i``."""

    params: Array  # at which m_i is taken
    moments_to_gamma: Array  # B
    slope_in_moments: Array  # A
    slope_in_theta: Array  # J


@dataclass(frozen=True)
class _Products:
    """Sums of squares and cross-products, by cluster."""

    m: Array
    v: Array
    psi: Array
    error: Array
    b_m: Array


@dataclass(frozen=True)
class SecondMoments:
    """The second stage's moments, at the first stage's estimate."""

    conditions: MomentConditions
    first: FirstStage
    is_gamma: Mask
    partitions: Partitions  # of the entities of either stage

    def params(self, gamma: Array | float) -> Array:
        """Return the parameters of both stages."""
        params = np.empty(len(self.is_gamma))
        params[~self.is_gamma] = self.first.theta
        params[self.is_gamma] = gamma
        return params

    @cached_property
    def _zx(self) -> Array:
        return -self.conditions.moments.jacobian(self.params(0))

    @property
    def s(self) -> Array:
        """``Z'W``."""
        return self._zx[:, ~self.is_gamma]

    @property
    def zf(self) -> Array:
        """``Z'F``."""
        return self._zx[:, self.is_gamma]

    def regress(self, root: Array) -> Step:
        """Return gamma under the weighting matrix ``root'root``, equation (16)."""
        return linear_iv(self.conditions.moments.total(self.params(0)), self.zf, root)


def estimate_second_stage(
    moments: SecondMoments,
    clusters: Clusters,
    entities: Clusters,
    singular: str,
    second_step: SecondStepWeighting | None,
) -> SecondStage:
    """Estimate gamma by 2SLS, and perhaps again under the weighting matrix ``Xi^-1``.

    If the ``clusters`` are too few for Xi, ``singular`` says what to do, as in `core.gmm.solve`.
    """
    first = moments.first
    if second_step is not None and second_step.centres is not None:
        first.influence.collect()  # the correction needs all its rows
    two_sls = moments.regress(moments.conditions.root)
    params = moments.params(two_sls.params)
    if second_step is None and not needs_inference():
        return SecondStage.without_inference(params, moments.partitions)
    error = _linearised(moments, params, two_sls.moments_to_params)
    products = _products(moments, error, moments.s, clusters)

    xi = carry_covariance(products.v, moments.s, first.cov, products.psi)  # equation (21)
    informative = _informative(products, clusters.count)
    root = _root(xi, informative, singular)
    efficient = moments.regress(root)
    has_enough_clusters = _are_enough(moments, params, products, clusters, singular)
    criterion = np.nan
    substitute = ""
    if has_enough_clusters:
        criterion = efficient.criterion if efficient.is_identified else np.nan
        substitute = generalised_inverse(singular, len(root), len(informative))
    df = max(len(informative) - len(efficient.params), 0)
    hansen = hansen_test(  # equation (27)
        criterion,
        df,
        singular=df > 0 and len(root) < len(informative),
        name="Hansen test, stage 2",
        null="the second stage's instruments are valid",
        undefined="the moments' covariance has too low a rank, as with too few clusters",
    )

    second = None
    if second_step is not None and (has_enough_clusters or second_step.homoskedastic):
        second = _second_step(moments, error, informative, second_step, clusters, singular)
    elif second_step is not None and entities.count > clusters.count:
        by_entity = _products(moments, error, moments.s, entities)
        if _are_enough(moments, params, by_entity, entities, singular):
            substitute = BY_ENTITY
            # The first stage's own covariance follows the clusters.
            unclustered = replace(moments, first=replace(first, cov=by_entity.psi))
            kept = _informative(by_entity, entities.count)
            second = _second_step(unclustered, error, kept, second_step, entities, singular)
    if second is not None:
        params, error = second
        products = _products(moments, error, moments.s, clusters)
    elif second_step is not None:
        substitute = FIRST_STEP
    return SecondStage(
        params=params,
        cov=carry_covariance(products.error, error.slope_in_theta, first.cov, products.psi),
        influence=_influence(moments, error),
        slope_in_theta=error.slope_in_theta,
        cov_uncorrected=products.b_m,
        influence_uncorrected=moments.conditions.moments.influence(
            error.params, error.moments_to_gamma
        ),
        hansen=hansen,
        n_informative=len(informative),
        substitute=substitute,
    )


def _are_enough(
    moments: SecondMoments, at: Array, products: _Products, clusters: Clusters, singular: str
) -> bool:
    """Say whether Xi may be inverted. The first stage's errors add up to zero, so v and m agree."""
    v_v = products.v / moments.first.small_factor
    if not np.isfinite(v_v).all():  # the first stage has no standard errors, and has said why
        return True
    return (
        efficient_weight(singular, v_v, moments.conditions.moments.total(at), clusters) is not None
    )


def _root(xi: Array, informative: Codes, singular: str) -> Array:
    """Return the root of the inverse of Xi."""
    if singular == PIVOT:
        informative = informative[pivoted_columns(xi[np.ix_(informative, informative)])]
    return root_among(xi, informative)


def _linearised(moments: SecondMoments, at: Array, b: Array) -> Linearisation:
    """Theta errs by ``psi_i``, and gamma by ``B v_i``."""
    is_gamma = moments.is_gamma
    n_theta = len(moments.first.theta)
    a = np.zeros((len(is_gamma), b.shape[1]))
    a[is_gamma] = b
    j = np.empty((len(is_gamma), n_theta))
    j[~is_gamma] = np.eye(n_theta)
    j[is_gamma] = -b @ moments.s
    return Linearisation(at, b, a, j)


def _influence(moments: SecondMoments, error: Linearisation) -> Influence:
    through_m = moments.conditions.moments.influence(error.params, error.slope_in_moments)
    psi = moments.first.influence
    return Influence(
        moments.partitions,
        len(error.params),
        lambda part: through_m.of(part) + psi.of(part) @ error.slope_in_theta.T,
    )


def _products(
    moments: SecondMoments, error: Linearisation, s: Array, clusters: Clusters
) -> _Products:
    """Make them all in one pass, since ``psi_i`` is costly. ``s`` is the S in ``v_i``."""
    each = moments.conditions.moments.influence(error.params, np.eye(len(s)))

    def rows(part: Partition) -> Array:
        m = each.of(part)
        psi = moments.first.influence.of(part)
        v = m - psi @ s.T
        both_stages = m @ error.slope_in_moments.T + psi @ error.slope_in_theta.T
        return np.hstack([m, v, psi, both_stages, m @ error.moments_to_gamma.T])

    gram = moments.first.small_factor * moments.partitions.outer(clusters, rows)
    n_moments, n_theta = s.shape
    edges = np.cumsum(
        [0, n_moments, n_moments, n_theta, len(error.params), len(error.moments_to_gamma)]
    )
    return _Products(*(gram[block, block] for block in map(slice, edges, edges[1:])))


def _informative(products: _Products, n_clusters: int) -> Codes:
    """Return the moments whose ``v`` the others do not determine, if there are clusters to tell.

    The within estimator, say, makes the moment of a regressor that all entities share hold exactly.
    """
    if n_clusters <= len(products.v):
        return np.arange(len(products.v))
    varies = np.diag(products.v) > TOLERANCE * np.diag(products.m)
    return independent_columns(np.where(np.outer(varies, varies), products.v, 0))


def _second_step(
    moments: SecondMoments,
    start: Linearisation,
    informative: Codes,
    step: SecondStepWeighting,
    clusters: Clusters,
    singular: str,
) -> tuple[Array, Linearisation] | None:
    """Return the estimate under ``Xi^-1`` and its error, or None if it must fall back.

    Xi is taken at the 2SLS estimate. Centring W in it changes only the intercept, which would
    otherwise take up the means of W times a revision of theta that is never made.
    """
    first = moments.first
    if np.isnan(first.cov).any():
        raise IdentificationError(
            "second_steps=2 weights by the first stage's covariance, and this first stage has "
            "none: see its warning. Use another first stage."
        )
    s = moments.s if step.centres is None else moments.s - moments.zf @ step.centres
    products = _products(moments, start, s, clusters)
    xi = carry_covariance(products.v, s, first.cov, products.psi)
    if step.homoskedastic is not None:
        xi += (
            first.small_factor * step.homoskedastic.covariance(start.params, clusters) - products.m
        )
        check_definite(xi[np.ix_(informative, informative)], "second_homoskedastic")
    root = _root(xi, informative, singular)
    if singular == FALLBACK and clusters.count < len(informative) and len(root) < len(informative):
        return None
    efficient = moments.regress(root)
    if not efficient.is_identified:
        raise IdentificationError(
            "The second stage's two-step weighting matrix has too low a rank. Use second_steps=1."
        )
    params = moments.params(efficient.params)
    b = efficient.moments_to_params
    if step.centres is None:
        return params, _linearised(moments, params, b)

    # Windmeijer (2005): the error gains D times that of the start, with D = -B d(Xi q)/dparams'.
    q = root.T @ (root @ moments.conditions.moments.total(params))
    of_m = step.homoskedastic or moments.conditions.moments
    left, right = of_m.covariance_slope(start.params, q, clusters)
    slope = left + right - _cross_slope(moments, start.params, s, q, clusters)
    d = np.zeros((len(params), len(params)))
    d[moments.is_gamma] = -first.small_factor * b @ slope
    plain = _linearised(moments, start.params, b)
    return params, replace(
        plain,
        slope_in_moments=plain.slope_in_moments + d @ start.slope_in_moments,
        slope_in_theta=plain.slope_in_theta + d @ start.slope_in_theta,
    )


def _cross_slope(
    moments: SecondMoments, at: Array, s: Array, q: Array, clusters: Clusters
) -> Array:
    """Return the slope of ``sum (m u' + u m') q``, where ``u = S psi``. There is one response.

    With J the Jacobian of m, it is ``sum J (u'q) + sum u (q'J)``, over the clusters.
    """
    raw = moments.conditions.raw
    counted = moments.conditions.matrix
    layout = raw.layout
    psi = moments.first.influence
    partitions = layout.design_partitions
    by_cluster = partitions.cluster_sums_by_entity(clusters, psi.through(q[None] @ s).of)
    u_q = partitions.collect(lambda part: by_cluster(part)[:, 0])

    def j_u_q(matrices: Matrices) -> Scattered:
        zx = matrices.cross_data(u_q[matrices.part.entities])[:, raw.regressors]
        return Scattered((raw.size, len(at)), raw.places(matrices), -zx)

    def q_j(part: Partition) -> Array:
        return raw.times_q(layout.matrices(part), at, counted.T @ q)[1:].T

    left = counted @ np.asarray(layout.sum(j_u_q))
    right = s @ clusters.outer(psi.collect(), layout.partitions.collect(q_j))
    return left + right
