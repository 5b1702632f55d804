"""The runs' data within entities and between them, and their cross-products, in one pass.

The projection's columns are summed as they are. Their cross-products then give the linear map to
an orthonormal basis, so no array has a column for every entity.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from dynpanel._linalg import ordered_root
from dynpanel._options import listing
from dynpanel._record import Record
from dynpanel._typing import Array, Codes
from dynpanel.core.gaussian import CrossProducts
from dynpanel.exceptions import IdentificationError
from dynpanel.panel.partitions import Partition
from dynpanel.qml.runs import Stratum, stratify
from dynpanel.qml.variables import Variables

_CONSTANT = 1e-9  # a column whose coefficient of variation is less varies only by rounding


class RunData(NamedTuple):
    """Some of a partition's runs, which have one length and lie in one stratum."""

    stratum: int
    length: int
    start: int  # that of the first of them, and of all if they were read by start
    entities: Codes
    weights: Array | None
    within: Array  # the variables less their means over the run, by periods by entities
    between: Array  # as `Variables.split` lists them, by entities


class CentredProducts:
    """The weight, mean and centred cross-products of some vectors.

    Adding two merges them. Plain sums of squares would lose a variance that the means dwarf. It
    is no dataclass, since `Partitions.sum` would add one up field by field.
    """

    def __init__(self, weight: float, mean: Array, centred: Array) -> None:
        self.weight = weight
        self.mean = mean
        self.centred = centred

    @classmethod
    def of(cls, data: Array, weights: Array | None) -> "CentredProducts":
        """Return those of variables by entities."""
        each = np.ones(data.shape[1]) if weights is None else weights
        weight = float(each.sum())
        mean = data @ each / weight
        return cls(weight, mean, weighted_gram(data - mean[:, None], weights))

    def __add__(self, other: "CentredProducts") -> "CentredProducts":
        weight = self.weight + other.weight
        share = other.weight / weight
        gap = other.mean - self.mean
        centred = self.centred + other.centred + self.weight * share * gap[:, None] * gap
        return CentredProducts(weight, self.mean + share * gap, centred)

    def about(self, origin: Array) -> Array:
        """Return the cross-products of the vectors less ``origin``."""
        gap = self.mean - origin
        return self.centred + self.weight * np.outer(gap, gap)


def weighted_gram(data: Array, weights: Array | None) -> Array:
    """Return ``sum w d d'``. The first axis runs over the variables, and the last over entities."""
    if weights is not None:
        data = data * np.sqrt(weights)
    flat = data.reshape(len(data), -1)
    return flat @ flat.T


@dataclass(frozen=True)
class StratumSums(Stratum):
    """A stratum with its cross-products.

    Its between vector is ``transform @ (between - origin)``. That holds the model's rows, and then
    ``n_columns`` of the projection, which are orthogonal with mean squares of 1. In levels it ends
    with what these leave of the initial response.
    """

    within: CrossProducts
    between: dict[int, CrossProducts]  # by length of run
    transform: Array
    origin: Array
    n_columns: int

    @cached_property
    def pooled(self) -> CrossProducts:
        """The cross-products of the between vector, over all lengths."""
        gram = sum(products.gram for products in self.between.values())
        return CrossProducts(np.asarray(gram), self.weight)

    def between_vectors(self, runs: RunData) -> Array:
        """Return the between vectors of some of its runs."""
        return self.transform @ (runs.between - self.origin[:, None])

    @cached_property
    def longest_supported(self) -> int:
        """The largest T that its covariances ``Delta + Sigma / T`` may use.

        A negative Delta makes the longest runs' covariance singular first. If they are so few that
        the projection can fit them exactly, the likelihood is unbounded there. So they take the
        covariance of the next length down, until together they outnumber the variables.
        """
        n_entities = 0
        for length in self.lengths[::-1]:
            n_entities += self.of_length(length).n_entities
            if n_entities > len(self.transform):
                break
        return length


@dataclass(frozen=True)
class ProjectionSize(Record):
    """A projection of the first period: the lengths of run that share it, and its size."""

    shortest: int
    longest: int
    entities: int
    columns: int


class PanelSums:
    """The cross-products of all strata.

    Attributes
    ----------
    strata : list of StratumSums
    centre : ndarray
        What is subtracted from the model's rows. It is their mean if the model has an intercept,
        since means far from zero would swamp the cross-products.
    """

    def __init__(self, variables: Variables, *, by_start: bool = False) -> None:
        self.variables = variables
        self.partitions = variables.design.partitions
        self._strata = stratify(self.partitions, variables.n_columns, by_start)
        self.patterns = [pattern for stratum in self._strata for pattern in stratum.patterns]
        longest = max(pattern.length for pattern in self.patterns)
        latest = max(pattern.start for pattern in self.patterns)
        self._stratum_of = np.zeros((longest + 1, latest + 1), int)
        for k, stratum in enumerate(self._strata):
            for pattern in stratum.patterns:
                self._stratum_of[pattern.length, pattern.start] = k
        within, between = self.partitions.sum(self._terms)
        self.centre = np.zeros(variables.n_model)
        if variables.has_intercept:
            means = [products.mean[: variables.n_model - 1] for products in between.values()]
            self.centre[:-1] = np.average(means, 0, [each.weight for each in between.values()])
        self.strata = [
            self._stratum_sums(stratum, within[k], {t: between[k, t] for t in stratum.lengths})
            for k, stratum in enumerate(self._strata)
        ]

    @property
    def projection_sizes(self) -> list[ProjectionSize]:
        """The size of each stratum's projection."""
        return [
            ProjectionSize(
                stratum.lengths[0], stratum.lengths[-1], stratum.n_entities, stratum.n_columns
            )
            for stratum in self.strata
        ]

    def read(self, part: Partition, by_start: bool = False) -> Iterator[RunData]:
        """Yield a partition's runs by stratum and length, or by pattern if ``by_start``."""
        varying, invariant = self.variables.stack(part)
        first_row = part.usable.argmax(axis=0)
        start = (part.first_period + first_row) * (part.counts > 0)
        stratum = self._stratum_of[part.counts, start]
        groups = (first_row if by_start else stratum) * (len(part.usable) + 1) + part.counts
        for group in np.flatnonzero(np.bincount(groups, part.counts)):
            entities = np.flatnonzero(groups == group)
            length = int(part.counts[entities[0]])
            k = int(stratum[entities[0]])
            starts = start[entities]
            rows = np.maximum(first_row[entities] + np.arange(-1, length)[:, None], 0)
            paths = varying.reshape(len(varying), -1).take(rows * part.n_entities + entities, 1)
            data = self.variables.split(paths, invariant[:, 0, entities], starts, self._strata[k])
            weights = None if part.weights is None else part.weights[entities]
            yield RunData(k, length, int(starts[0]), entities, weights, *data)

    def _terms(
        self, part: Partition
    ) -> tuple[dict[int, Array], dict[tuple[int, int], CentredProducts]]:
        """Return the within cross-products by stratum, and the between ones by length too."""
        within: dict[int, Array] = {}
        between = {}
        for runs in self.read(part):
            k = runs.stratum
            within[k] = within.get(k, 0) + weighted_gram(runs.within, runs.weights)
            between[k, runs.length] = CentredProducts.of(runs.between, runs.weights)
        return within, between

    def _stratum_sums(
        self, stratum: Stratum, within: Array, between: dict[int, CentredProducts]
    ) -> StratumSums:
        n_model = self.variables.n_model
        pooled = reduce(add, between.values())
        origin = pooled.mean.copy()
        origin[:n_model] = self.centre
        origin[n_model : n_model + self.variables.n_intercepts(stratum)] = 0
        basis = self._orthonormal_basis(stratum, pooled, origin)
        transform = np.vstack([np.eye(n_model, len(origin)), basis])
        df = sum(pattern.weight * (pattern.length - 1) for pattern in stratum.patterns)
        by_length = {
            length: CrossProducts(transform @ products.about(origin) @ transform.T, products.weight)
            for length, products in between.items()
        }
        n_columns = len(basis) - 1 if self.variables.levels else len(basis)
        return StratumSums(
            stratum.patterns, CrossProducts(within, df), by_length, transform, origin, n_columns
        )

    def _orthonormal_basis(self, stratum: Stratum, pooled: CentredProducts, origin: Array) -> Array:
        """Return the map to a basis of the projection, which leaves out collinear columns."""
        mean_squares = pooled.about(origin) / pooled.weight
        is_column = mean_squares.diagonal() > (_CONSTANT * origin) ** 2
        is_column[: self.variables.n_model] = False
        columns = np.flatnonzero(is_column)
        keep, root = ordered_root(mean_squares[columns[:, None], columns])
        basis = np.zeros((len(keep), len(origin)))
        basis[:, columns[keep]] = root
        if self.variables.levels:
            if not basis[-1, -1]:
                raise saturated(stratum, len(basis) + 1, spare=2)
            basis[-1] /= basis[-1, -1]  # the initial response keeps its units
        return basis


def _among(stratum: Stratum) -> str:
    lengths = listing(stratum.lengths, "or")
    return f"Among the {stratum.n_entities} entities with {lengths} usable periods"


def collinear(stratum: Stratum) -> IdentificationError:
    """Explain why the within part of the likelihood is unbounded."""
    return IdentificationError(
        f"{_among(stratum)}, the changes in the response, its lag and the regressors are "
        "exactly collinear, so the likelihood has no maximum. Check that the response varies over "
        "time, that no regressor restates it, and that there are more rows than coefficients."
    )


def saturated(stratum: Stratum, n_columns: int, spare: int) -> IdentificationError:
    """Explain why the between part of the likelihood is unbounded."""
    if stratum.n_entities < n_columns + spare:
        return IdentificationError(
            f"The {stratum.n_entities} entities are too few for the projection of the first "
            f"period, which needs at least {spare} more entities than it has columns. Narrow it "
            "with projection='mean' or a list of terms, or use a GMM estimator."
        )
    return IdentificationError(
        f"{_among(stratum)}, the first period's projection fits the response exactly, so "
        "the likelihood has no maximum. This happens when they all start from the same value, "
        "when they share a response, or when a regressor restates it. Leave out that period, that "
        "response or that regressor, or use a GMM estimator."
    )
