"""The covariance that the user asks for, and how one is carried into a later estimate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynpanel._options import choice, flag
from dynpanel._typing import Array, Mask
from dynpanel.core.estimate import Estimate
from dynpanel.exceptions import DynpanelError, PanelDataError
from dynpanel.panel.clusters import Clusters, by_column, by_entity
from dynpanel.panel.source import Source


@dataclass(frozen=True)
class CovarianceOptions:
    """The options ``cov_type``, ``cov_kwds`` and ``use_t`` of every ``fit``."""

    cov_type: str
    use_t: bool
    clusters: Clusters  # of the entities of the grid

    @property
    def is_robust(self) -> bool:
        """Whether the covariance is a sandwich."""
        return self.cov_type != "nonrobust"

    def covariance(self, estimate: Estimate) -> Array:
        """Return the covariance of an estimate."""
        if not self.is_robust:
            cov = estimate.cov_model
        elif estimate.cov_robust is not None:
            cov = estimate.cov_robust
        elif isinstance(estimate.influence, np.ndarray):
            cov = self.clusters.outer(estimate.influence)
        else:
            cov = estimate.influence.outer(self.clusters)
        return (cov + cov.T) / 2 * self.factor(estimate)

    def factor(self, estimate: Estimate) -> float:
        """Return the small-sample factor."""
        if not estimate.small:
            return 1.0
        n = estimate.nobs
        g = self.clusters.count
        return (n - 1) / max(n - len(estimate.params), 1) * g / (g - 1)

    def describe(self, estimate: Estimate) -> str:
        """Say how the covariance was computed."""
        words = ["classical, not robust"]
        if self.is_robust:
            words = [
                f"robust, clustered by {self.clusters.name} ({self.clusters.count:,} clusters)"
            ]
            if estimate.correction:
                words.append(estimate.correction)
        if estimate.small:
            words.append("with a small-sample factor")
        return ", ".join(words)


def read_covariance_options(
    source: Source, usable: Mask, cov_type: str, cov_kwds: Mapping[str, Any] | None, use_t: bool
) -> CovarianceOptions:
    """Check the covariance options of ``fit``, and find each entity's cluster."""
    choice("cov_type", cov_type, ("robust", "cluster", "nonrobust"))
    use_t = flag("use_t", use_t)
    index = source.panel.index
    if cov_type != "cluster" and not cov_kwds:
        clusters = by_entity(index, np.any(usable, axis=0))
    elif cov_type == "cluster" and isinstance(cov_kwds, Mapping) and set(cov_kwds) == {"groups"}:
        groups = cov_kwds["groups"]
        name = groups if isinstance(groups, str) else str(getattr(groups, "name", None) or "groups")
        clusters = by_column(index, usable, source.groups(groups), name)
    else:
        raise DynpanelError("cov_type='cluster' and cov_kwds={'groups': 'column'} go together.")
    if clusters.count < 2:
        raise PanelDataError(
            f"The sample has only one value of {clusters.name!r}. Standard errors need many "
            "entities or clusters: check entity, subset and cov_kwds."
        )
    return CovarianceOptions(cov_type, use_t, clusters)


def delta_method(jacobian: Array, cov: Array) -> Array:
    """Return ``J V J'``. An undefined variance spoils only what depends on it."""
    used = (jacobian != 0).any(axis=0)
    return jacobian[:, used] @ cov[np.ix_(used, used)] @ jacobian[:, used].T


def carry_covariance(later: Array, jacobian: Array, cov: Array, earlier: Array) -> Array:
    """Return the covariance of a later estimate that depends on an earlier one.

    The earlier one reports the covariance ``cov``, which may hold more than the cross-product
    ``earlier`` of its influence function, such as Windmeijer's correction. That excess reaches the
    later estimate through its ``jacobian`` in the earlier parameters. ``later`` is the
    cross-product of the later estimate's whole influence function.
    """
    return later + jacobian @ (cov - earlier) @ jacobian.T
