"""A GMM fit together with its data, as its tests, a second stage and the Hausman test read it."""

from collections.abc import Sequence

import numpy as np

from dynpanel._linalg import inverse_root
from dynpanel._typing import Array
from dynpanel.base.state import CorrectedInfluence, FitState, Restrictions, RobustTest
from dynpanel.core.moments import step_at
from dynpanel.core.singular import BY_ENTITY
from dynpanel.core.spec_tests import hansen_test
from dynpanel.core.weak_iv.k_test import KTest
from dynpanel.exceptions import DynpanelError
from dynpanel.gmm.conditions import MomentConditions
from dynpanel.gmm.double_correction import doubly_corrected, not_differentiable
from dynpanel.gmm.estimate import GMMDetails
from dynpanel.gmm.moment_gram import whitened_moments
from dynpanel.gmm.preparation import Equations
from dynpanel.gmm.weighting import error_covariance
from dynpanel.inference import HypothesisTest
from dynpanel.panel.clusters import Clusters, by_entity
from dynpanel.postestimation.confidence_sets import Target, two_way_refusal


class GMMState(FitState):
    """The state of a GMM fit."""

    details: GMMDetails

    @property
    def equations(self) -> Equations:
        """The model's equations."""
        return self.model().equations

    @property
    def conditions(self) -> MomentConditions:
        """The moments, and the first step's weighting matrix."""
        return self.equations.conditions(self.details.fit_options, self.details.variance_ratio)

    @property
    def weight_clusters(self) -> Clusters:
        """The clusters of the weighting matrix."""
        if self.details.substitute == BY_ENTITY:
            return by_entity(self.design.index, self.design.sampled)
        return self.clusters()

    @property
    def moment_cov(self) -> Array:
        """The S of the weighting matrix, for the moments that count."""
        details = self.details
        moment_cov = self.conditions.moments.covariance(details.weight_params, self.weight_clusters)
        return moment_cov if details.filled is None else moment_cov + details.filled

    def candidate_covariance(self, params: Array | None = None) -> Array:
        """Return S for every instrument, redundant or not; by default, that of Hansen's test."""
        conditions = self.conditions
        if params is None:
            if len(conditions.instruments.counted) == len(conditions.instruments.group):
                return self.moment_cov
            params = self.details.weight_params
        moment_cov = conditions.candidates.covariance(params, self.clusters())
        if self.details.filled is not None:
            each = conditions.instruments.from_counted()
            from_counted = np.kron(np.eye(len(self.record.responses)), each)
            moment_cov += from_counted @ self.details.filled @ from_counted.T
        return moment_cov

    @property
    def cluster_factor(self) -> float:
        """The part of ``small`` that xtabond2 puts into S. It divides every two-step criterion."""
        fit = self.record
        options = self.details.fit_options
        if options.conventions == "xtabond2" and options.small and fit.cov_type == "cluster":
            return fit.n_clusters / (fit.n_clusters - 1)
        return 1.0

    def hansen(self) -> HypothesisTest:
        """Return the two-step criterion as a test."""
        details = self.details
        statistic = details.hansen / self.cluster_factor
        df = details.n_instruments - len(self.record.params)
        singular = details.weight_rank < details.n_instruments
        return self.record.qualified(hansen_test(statistic, df, singular=singular))

    # ----- For the Hausman test

    def restrictions(self, names: Sequence[str]) -> Restrictions:
        return Restrictions(self.hansen().df or 0)

    def corrected_influence(self, names: Sequence[str]) -> CorrectedInfluence | None:
        """Return the influence function of ``correction="double"``, whichever the fit has.

        Principal components and an estimated variance ratio are taken as given.
        """
        details = self.details
        options = details.fit_options
        if not_differentiable(details.options, options) or options.conventions == "pvar":
            return None
        if not self.has_model:  # reopened without the functions that the formula calls
            return None
        conditions = self.conditions
        params = self.record.params
        clusters = self.weight_clusters
        root = conditions.root
        factor = 1.0
        if options.steps != 1:
            n_left = clusters.count - (details.n_instruments - len(params))
            factor = clusters.count / max(n_left, 1)
            root = inverse_root(self.moment_cov)
            if len(root) < details.n_instruments:
                return None
        final = step_at(conditions.moments, root, params)
        h = error_covariance(conditions.raw.layout, options.weight, details.variance_ratio)
        influence = doubly_corrected(
            conditions, h, options.steps, details.first_params, final, clusters
        )
        sample = self.design.index.order(self.design.sampled)
        return CorrectedInfluence(influence.collect()[sample], factor)

    # ----- For confidence sets

    def robust_test(self, target: Target) -> RobustTest:
        self.require_set()

        def compute() -> KTest:
            moments = whitened_moments(self.conditions, self.clusters())
            return target.k_test(moments, self.record.clusters.count)

        return self.keep(target.key, compute), self.details.fit_options.is_efficient

    def require_set(self) -> None:
        """Refuse a fit for which the K statistic is not valid, or not defined."""
        if reason := self.why_no_k_statistic or two_way_refusal(self.record):
            raise DynpanelError(reason)
        if self.too_few_clusters:
            raise DynpanelError(f"{self.too_few_clusters} {self.ways_to_enough_clusters}")

    @property
    def why_no_k_statistic(self) -> str:
        """What in the model rules it out. Empty if nothing."""
        if len(self.record.responses) > 1:
            return (
                "confidence_set() takes one response, but this fit has several responses. Fit each "
                "equation on its own, with the other responses' lags in pred()."
            )
        if self.details.options.ahn_schmidt:
            return (
                "confidence_set() needs moments that are linear in the coefficients, and those of "
                "ahn_schmidt are not. Fit without ahn_schmidt."
            )
        return ""

    @property
    def too_few_clusters(self) -> str:
        """With no more clusters than moments, the criterion is their number everywhere."""
        n_clusters = self.record.clusters.count
        n_instruments = self.details.n_instruments
        if n_clusters > n_instruments:
            return ""
        units = " entities" if n_clusters == self.record.n_entities else ""
        return (
            "There are too few clusters for an identification-robust confidence set: it needs more "
            f"than the {n_instruments:,} instruments, and there are {n_clusters:,}{units}."
        )

    @property
    def ways_to_enough_clusters(self) -> str:
        """The remedy for `too_few_clusters`."""
        fit = self.record
        or_more = "" if fit.clusters.count == fit.n_entities else ", or more clusters"
        return f"Use fewer instruments ({self.details.options.ways_to_fewer_instruments}){or_more}."
