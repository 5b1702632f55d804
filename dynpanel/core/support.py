"""How many clusters stand behind a robust standard error.

A clustered variance adds up each cluster's squared score. If one cluster alone determines a
coefficient, as it does that of its own dummy, the fit makes that score zero and the variance is
estimated as next to nothing. A cluster's share in a coefficient is its share in the squares of
what the other regressors leave of that regressor (its partial leverage; MacKinnon, Nielsen and Webb
2023). The inverse of the sum of the squared shares is the effective number of clusters.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, compress

import numpy as np

from dynpanel._linalg import ordered_root
from dynpanel._options import listing
from dynpanel._typing import Array, Mask
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.findings import Finding, warning
from dynpanel.formula.spec import Role
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design.design import Column, Design
from dynpanel.panel.partitions import Partition

FEW_CLUSTERS = 30
_FEW_BEHIND_A_COEFFICIENT = 5
_PLENTY = 25
_TIME_INVARIANT = (Role.INTERCEPT, Role.INVARIANT)
ONE_CLUSTER = 1.5  # an effective number below this is one cluster, but for the others' small part


@dataclass(frozen=True)
class PartialLeverage:
    """How the partial leverage in a regressor's coefficient is spread over the clusters."""

    column: Column
    effective: float  # their effective number
    entities: Mask  # those of the clusters that have a sizeable share
    exclusive: bool  # those clusters are few, and have all but the whole of it

    @property
    def is_doubtful(self) -> bool:
        """Whether `thin_coefficients` warns of its standard error."""
        return self.effective < _FEW_BEHIND_A_COEFFICIENT


def too_few_clusters(
    design: Design, cov_options: CovarianceOptions, names: Sequence[str]
) -> list[Finding]:
    """Check the robust standard errors of the named regressors, in each clustering."""
    found = []
    for clusters in cov_options.counted:
        found += few_clusters(clusters)
    for clusters in cov_options.dimensions:
        thin = [t for t in thin_columns(design, clusters) if t.column.name in names]
        found += thin_coefficients(design, clusters, thin)
    groups = design.groups
    if groups and all(clusters.count > len(groups.labels) for clusters in cov_options.counted):
        found += groups.unless_clustered
    weights = None if design.weights is None else design.weights.facts
    if weights and weights.effective_entities < FEW_CLUSTERS <= cov_options.clusters.count:
        finding = (
            f"The weights {weights.name} are so unequal that the sample counts as "
            f"{weights.effective_entities:.1f} entities. Standard errors are then too small."
        )
        remedy = "Look for a mistyped weight, or trim the largest."
        found.append(warning("Very unequal weights", "inference", finding, remedy))
    return found


def classical_under_weights(design: Design) -> list[Finding]:
    """Warn if the design has weights, which classical standard errors misread."""
    if design.weights is None:
        return []
    finding = (
        "Classical standard errors take the weights for inverse error variances. They are not "
        "valid for sampling weights."
    )
    remedy = "Use cov_type='robust'."
    return [warning("Classical errors with weights", "inference", finding, remedy)]


def few_clusters(clusters: Clusters) -> list[Finding]:
    """Warn if the clusters are too few for robust standard errors."""
    if clusters.count >= FEW_CLUSTERS:
        return []
    return [
        warning(
            "Few clusters",
            "inference",
            f"There are only {clusters.count} values of {clusters.name}, so standard errors are "
            "too small.",
            "Cluster at a finer level if that can be defended. use_t=True helps a little.",
            detail=f"With fewer than {FEW_CLUSTERS} clusters, tests reject too often.",
        )
    ]


def thin_coefficients(
    design: Design, clusters: Clusters, thin: Sequence[PartialLeverage]
) -> list[Finding]:
    """Warn of those of these regressors that rest on one cluster, or on a few."""
    one = [found.column.name for found in thin if found.effective < ONE_CLUSTER]
    several = [
        found.column.name
        for found in thin
        if ONE_CLUSTER <= found.effective < _FEW_BEHIND_A_COEFFICIENT
    ]
    remedy = "Merge rare categories, leave out a period that so few have, or look for an outlier."
    detail = "If the base level of a category is the rare one, choose another."
    found = []
    if one:
        finding = (
            f"There is no valid standard error for {listing(one, most=30)}: in effect one value of "
            f"{clusters.name} determines each."
        )
        topic = "Coefficient rests on one cluster"
        invalid = _parameters(design, one)
        found.append(
            warning(topic, "inference", finding, remedy, detail=detail, invalid_errors=invalid)
        )
    if several:
        finding = (
            f"The standard error is probably too small for {listing(several, most=30)}: in effect "
            f"fewer than {_FEW_BEHIND_A_COEFFICIENT} values of {clusters.name} determine each."
        )
        topic = "Coefficient rests on few clusters"
        found.append(warning(topic, "inference", finding, remedy, detail=detail))
    return found


def _parameters(design: Design, regressors: list[str]) -> list[str]:
    """Return the names of the regressors' coefficients, in every equation."""
    if len(design.responses) == 1:
        return regressors
    return [f"{y.name}:{x}" for y in design.responses for x in regressors]


def thin_columns(design: Design, clusters: Clusters) -> list[PartialLeverage]:
    """Return the regressors that rest on few clusters, and on far fewer than the sample has."""
    columns, by_entity = _partial_leverages(design, clusters)
    if not columns:
        return []
    by_cluster = clusters.sums(by_entity)
    sums, sums_of_squares = clusters.total(_first_two_moments, by_cluster)
    effective = sums**2 / sums_of_squares
    is_thin = effective < min(max(clusters.count / 6, ONE_CLUSTER), _PLENTY)
    if not is_thin.any():
        return []
    sizeable = 0.1 * sums / effective  # more than this is a sizeable share
    count, held = clusters.total(
        lambda s: ((s > sizeable).sum(axis=0), np.sum(s, 0, where=s > sizeable)), by_cluster
    )
    exclusive = (count <= _PLENTY) & (held > 0.8 * sums)
    found = []
    for j in np.flatnonzero(is_thin).tolist():
        members = clusters.members(lambda s, j=j: s[:, j] > sizeable[j], by_cluster)
        found.append(PartialLeverage(columns[j], effective[j], members, exclusive[j]))
    return sorted(found, key=lambda thin: design.names.index(thin.column.name))


@dataclass(frozen=True)
class _Regression:
    """Regressors, and those of them whose partial leverage is judged among these."""

    columns: Sequence[Column]
    is_judged: Mask
    demeans: bool

    def x(self, part: Partition) -> Array:
        """Return columns by cells."""
        x = part.stack(self.columns)
        if self.demeans:
            x -= x.sum(axis=1, keepdims=True) / np.maximum(part.counts, 1)
            x *= part.usable
        return part.weighted(x, 0.5).reshape(len(self.columns), -1)

    def gram(self, part: Partition) -> Array:
        """Return ``X'X``."""
        x = self.x(part)
        return x @ x.T

    def partialling(self, gram: Array) -> tuple[list[Column], Array]:
        """Return the judged columns that are not collinear, and their rows of ``(X'X)^-1``.

        Such a row times X is what the other regressors leave of the column, up to a factor.
        """
        keep, root = ordered_root(gram)
        judged = self.is_judged[keep]
        rows = np.zeros((judged.sum(), len(gram)))
        rows[:, keep] = root.T[judged] @ root
        return [self.columns[j] for j in keep[judged]], rows

    def within(self, part: Partition) -> tuple[list[Column], Array]:
        """Return the judged columns and their leverages, as if one partition were the sample."""
        x = self.x(part)
        columns, rows = self.partialling(x @ x.T)
        return columns, _squares_by_entity(rows @ x, part)

    def is_in_doubt(self, part: Partition, clusters: Clusters) -> bool:
        """Say whether this partition alone leaves some column without plenty of clusters."""
        columns, by_entity = self.within(part)
        sums, sums_of_squares = _first_two_moments(clusters.take(part.entities).sums(by_entity))
        is_collinear = len(columns) < self.is_judged.sum()
        return bool(is_collinear or np.any(sums**2 < _PLENTY * sums_of_squares))


def _regressions(design: Design) -> list[_Regression]:
    """A regressor that may be correlated with the effect is judged by its variation within."""
    is_varying = np.array([column.role not in _TIME_INVARIANT for column in design.columns])
    in_levels = ~is_varying
    if in_levels.any():
        in_levels |= [column.regressor.uncorrelated for column in design.columns]
    within = _Regression(list(compress(design.columns, is_varying)), ~in_levels[is_varying], True)
    levels = _Regression(design.columns, in_levels, False)
    return [regression for regression in (within, levels) if regression.is_judged.any()]


def _partial_leverages(design: Design, clusters: Clusters) -> tuple[list[Column], Array]:
    """Return the columns in doubt, and each entity's leverage in each, up to a factor.

    One partition is read: the only one, or the first if that gives every column plenty of clusters.
    Failing that, a pass over all the entities finds X'X, and another the leverages.
    """
    partitions = design.partitions
    regressions = _regressions(design)
    if not partitions.are_several:
        columns, leverages = zip(*(r.within(partitions.parts[0]) for r in regressions), strict=True)
        return list(chain(*columns)), np.hstack(leverages)

    in_doubt = partitions.head().sum(
        lambda part: tuple(r.is_in_doubt(part, clusters) for r in regressions)
    )
    doubtful = list(compress(regressions, in_doubt))
    if not doubtful:
        return [], np.zeros(0)
    grams = partitions.sum(lambda part: tuple(r.gram(part) for r in doubtful))
    columns, rows = zip(*map(_Regression.partialling, doubtful, grams), strict=True)

    def of_partition(part: Partition) -> Array:
        left = [of_x @ r.x(part) for r, of_x in zip(doubtful, rows, strict=True)]
        return _squares_by_entity(np.vstack(left), part)

    return list(chain(*columns)), partitions.collect(of_partition)


def _squares_by_entity(values: Array, part: Partition) -> Array:
    """Given variables by cells, return each entity's sum of squares of each."""
    grids = values.reshape(len(values), *part.usable.shape)
    return np.einsum("ktn,ktn->nk", grids, grids)


def _first_two_moments(by_cluster: Array) -> tuple[Array, Array]:
    return by_cluster.sum(axis=0), np.square(by_cluster).sum(axis=0)
