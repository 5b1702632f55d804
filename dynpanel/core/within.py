"""The within transformation Q, which takes deviations from each entity's mean over its usable rows.

The variables are a response y and then the regressors X. Sampling weights enter every product once,
and the means too if they vary within an entity.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynpanel._linalg import combined, row_products
from dynpanel._typing import Array, Codes
from dynpanel.exceptions import IdentificationError
from dynpanel.findings import Finding, note
from dynpanel.panel.design.design import Design
from dynpanel.panel.partitions import GridVariable, Partition
from dynpanel.panel.transforms import clear, first_usable


@dataclass(frozen=True)
class WithinSums:
    """Sums over the entities of the sample. Entity i has ``T_i`` usable rows and the weight w."""

    gram: Array  # [y, X]' Q [y, X]
    means: Array  # of w times the entity's mean of [y, X]
    reciprocals: float  # of w / T_i
    weights: float  # of w
    leverage: float  # the weighted rows that the means use up, which is N without weights
    nobs: int
    n_entities: int
    n_single: int  # the entities that have one row

    def check_degrees_of_freedom(self, n_params: int) -> None:
        """Refuse a sample that leaves no residual."""
        if self.nobs <= self.n_entities + n_params:
            raise IdentificationError(
                f"The {self.nobs:,} observations leave no degrees of freedom after "
                f"{self.n_entities:,} entity means and {n_params} coefficients. Use fewer "
                "regressors."
            )

    def error_variance(self, squares: float, n_params: int) -> float:
        """Return ``e'Qe / (n - N - k)``, with ``n - N`` counted as the weights count it."""
        rows = self.nobs - self.n_entities
        return squares / (rows - n_params) * (rows / (self.nobs - self.leverage))

    def single_rows(self) -> list[Finding]:
        """Return a note if any entity has no deviations."""
        if not self.n_single:
            return []
        finding = (
            "Entities with one usable row, which count but do not affect the coefficients: "
            f"{self.n_single:,}."
        )
        return [note("Single rows", finding)]


@dataclass(frozen=True)
class Demeaned:
    """A partition's means, and the deviations from them. Both are zero outside the sample."""

    part: Partition
    means: Array  # entities by variables
    varying: Codes  # the places of the variables that have a value for each period
    deviations: Array  # those variables by periods by entities

    @classmethod
    def of(cls, part: Partition, variables: Sequence[GridVariable]) -> Demeaned:
        """Split these variables. One that does not vary has deviations of exactly zero."""
        means = np.zeros((len(variables), part.n_entities))
        varying = []
        for j, variable in enumerate(variables):
            values = variable.on(part)
            if len(values) > 1:
                varying.append(j)
            else:
                np.copyto(means[j], values[0], where=part.counts > 0)
        values = part.stack([variables[j] for j in varying])
        first = first_usable(values, part.usable)
        values -= first
        clear(values, part.usable)
        mean_change = part.means(values)
        values -= mean_change[:, None]
        clear(values, part.usable)
        means[varying] = first[:, 0] + mean_change
        return cls(part, means.T, np.array(varying, int), values)

    @classmethod
    def of_design(cls, part: Partition, design: Design) -> Demeaned:
        """Split a design's response and regressors."""
        return cls.of(part, design.responses + design.columns)

    def sums(self) -> WithinSums:
        """Return the partition's terms of the sums."""
        part = self.part
        shape = (len(self.varying), part.usable.size)
        gram = np.zeros((self.means.shape[1],) * 2)
        rows = self._weighted(self.deviations, 0.5).reshape(shape)
        gram[self.varying[:, None], self.varying] = row_products(rows, rows)
        sampled = part.counts > 0
        counts = part.counts[sampled]
        weights = part.weighted(sampled.astype(float))
        leverage = weights
        if part.row_weights is not None:
            leverage = part.means(part.row_weights)
        return WithinSums(
            gram=gram,
            means=weights @ self.means,
            reciprocals=float((leverage[sampled] / counts).sum()),
            weights=float(weights.sum()),
            leverage=float(leverage.sum()),
            nobs=int(counts.sum()),
            n_entities=len(counts),
            n_single=int(np.count_nonzero(counts == 1)),
        )

    def combined(self, weights: Array) -> Array:
        """Return the deviations of sums of the variables, whose weights are on the last axis."""
        return combined(weights[..., self.varying], self.deviations)

    def residuals(self, params: Array) -> Array:
        """Return ``Qe``, periods by entities, where ``e = y - X params``."""
        return self.combined(np.concatenate([[1], -params]))

    def mean_residuals(self, params: Array) -> Array:
        """Return each entity's mean of e."""
        return self.means[:, 0] - self.means[:, 1:] @ params

    def scores(self, residuals: Array) -> Array:
        """Return ``X_i' Q e_i``, entities by regressors."""
        products = np.zeros(self.means.T.shape)
        products[self.varying] = np.einsum("ktn,tn->kn", self.deviations, self._weighted(residuals))
        return products[1:].T

    def squares(self, residuals: Array) -> Array:
        """Return ``e_i' Q e_i`` for each entity."""
        return np.einsum("tn,tn->n", residuals, self._weighted(residuals))

    def _weighted(self, values: Array, power: float = 1.0) -> Array:
        if self.part.row_weights is None:
            return self.part.weighted(values, power)
        return values * self.part.row_weights**power


def within_sums(design: Design) -> WithinSums:
    """Return the sums for a design's response and regressors."""
    return design.partitions.sum(lambda part: Demeaned.of_design(part, design).sums())
