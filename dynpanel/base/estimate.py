"""What an estimator hands over, and the covariances that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynpanel._linalg import outer_sum
from dynpanel._options import choice, flag
from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import DynpanelError, PanelDataError
from dynpanel.panel.source import Source


@dataclass(frozen=True)
class Estimate:
    """Parameters, a model-based covariance and an influence function.

    With several responses, ``params`` runs through the design's columns once for each.
    """

    params: Array
    cov_model: Array  # the classical formula, or the inverse Hessian
    influence: Array  # a row for each entity of the grid, zero outside the sample
    nobs: int
    cov_robust: Array | None = None  # replaces sum psi psi', as Windmeijer's correction does
    correction: str = ""  # names that replacement in the summary
    converged: bool = True
    small: bool = False  # scale by (n - 1)/(n - k) G/(G - 1), and use t and F


@dataclass(frozen=True)
class Inference:
    """The user's choice of covariance."""

    cov_type: str
    use_t: bool
    clusters: Codes | None  # the cluster of each entity of the grid; None if each is its own
    n_clusters: int
    by: str  # the name of the clusters

    def covariance(self, estimate: Estimate) -> Array:
        """Return the covariance of an estimate."""
        cov = estimate.cov_model if self.cov_type == "nonrobust" else estimate.cov_robust
        cov = outer_sum(estimate.influence, self.clusters) if cov is None else cov
        return (cov + cov.T) / 2 * self.factor(estimate)

    def factor(self, estimate: Estimate) -> float:
        """Return the small-sample factor."""
        n, k, g = estimate.nobs, len(estimate.params), self.n_clusters
        return (n - 1) / max(n - k, 1) * g / (g - 1) if estimate.small else 1.0

    def describe(self, estimate: Estimate) -> str:
        """Say how the covariance was computed."""
        if self.cov_type == "nonrobust":
            words = ["classical, not robust"]
        else:
            words = [
                f"robust, clustered by {self.by} ({self.n_clusters:,} clusters)",
                estimate.correction,
            ]
        return ", ".join(filter(None, [*words, "with a small-sample factor" * estimate.small]))


def read_inference(
    source: Source, usable: Mask, cov_type: str, cov_kwds: Mapping[str, Any] | None, use_t: bool
) -> Inference:
    """Check the covariance options of ``fit``, and find each entity's cluster."""
    choice("cov_type", cov_type, ("robust", "cluster", "nonrobust"))
    use_t = flag("use_t", use_t)
    index, sampled = source.panel.index, usable.any(axis=0)
    if cov_type != "cluster" and not cov_kwds:
        by = "/".join(map(str, index.entities.names))
        return _enough(Inference(cov_type, use_t, None, int(sampled.sum()), by))
    if cov_type != "cluster" or not isinstance(cov_kwds, Mapping) or set(cov_kwds) != {"groups"}:
        raise DynpanelError("cov_type='cluster' and cov_kwds={'groups': 'column'} go together.")
    groups = cov_kwds["groups"]
    by = groups if isinstance(groups, str) else str(getattr(groups, "name", None) or "groups")
    codes = source.groups(groups).array
    cluster = np.where(usable, codes, -1).max(axis=0)
    cluster = np.where(cluster < 0, codes.max(axis=0), cluster)
    if (lacking := sampled & (cluster < 0)).any():
        raise PanelDataError(
            f"The cluster {by!r} is missing for {index.name(int(lacking.argmax()))}. Fill it in, "
            "or leave the entity out with subset."
        )
    if (moves := usable & (codes >= 0) & (codes != cluster)).any():
        raise PanelDataError(
            f"The cluster {by!r} changes within an entity, at {index.describe(moves)}. Each entity "
            "must lie in one cluster: use, say, its first."
        )
    distinct = np.unique(cluster[sampled])
    clusters = np.where(sampled, np.searchsorted(distinct, cluster), 0)
    return _enough(Inference(cov_type, use_t, clusters, len(distinct), by))


def _enough(inference: Inference) -> Inference:
    if inference.n_clusters < 2:
        raise PanelDataError(
            f"The sample has only one value of {inference.by!r}. Standard errors need many "
            "entities or clusters: check entity, subset and cov_kwds."
        )
    return inference
