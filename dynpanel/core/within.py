"""The within transformation Q, which takes deviations from each entity's mean over its usable rows.

The variables are a response y and then the regressors X.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynpanel._typing import Array, Codes, Mask
from dynpanel.panel.design import Design
from dynpanel.panel.partitions import Partition, Variable
from dynpanel.panel.transforms import clear


@dataclass(frozen=True)
class WithinSums:
    """Sums over the entities of the sample. Entity i has ``T_i`` usable rows."""

    gram: Array  # [y, X]' Q [y, X]
    means: Array  # of the entities' means of [y, X]
    reciprocals: float  # of 1 / T_i
    nobs: int
    n_entities: int
    n_single: int  # the entities that have one row


@dataclass(frozen=True)
class Demeaned:
    """A partition's means, and the deviations from them. Both are zero outside the sample."""

    part: Partition
    means: Array  # entities by variables
    varying: Codes  # the places of the variables that have a value for each period
    deviations: Array  # those variables by periods by entities

    @classmethod
    def of(cls, part: Partition, variables: Sequence[Variable]) -> Demeaned:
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
        first = _first_usable(values, part.usable)
        values -= first[:, None]
        clear(values, part.usable)
        mean_change = values.sum(axis=1) / np.maximum(part.counts, 1)
        values -= mean_change[:, None]
        clear(values, part.usable)
        means[varying] = first + mean_change
        return cls(part, means.T, np.array(varying, int), values)

    @classmethod
    def of_design(cls, part: Partition, design: Design) -> Demeaned:
        """Split a design's response and regressors."""
        return cls.of(part, design.responses + design.columns)

    def sums(self) -> WithinSums:
        """Return the partition's terms of the sums."""
        rows = self.deviations.reshape(len(self.varying), self.part.usable.size)
        gram = np.zeros((self.means.shape[1],) * 2)
        gram[self.varying[:, None], self.varying] = rows @ rows.T
        counts = self.part.counts[self.part.counts > 0]
        return WithinSums(
            gram=gram,
            means=self.means.sum(axis=0),
            reciprocals=float((1 / counts).sum()),
            nobs=int(counts.sum()),
            n_entities=len(counts),
            n_single=int(np.count_nonzero(counts == 1)),
        )

    def residuals(self, params: Array) -> Array:
        """Return ``Qe``, periods by entities, where ``e = y - X params``."""
        weights = np.concatenate([[1], -params])[self.varying]
        rows = self.deviations.reshape(len(weights), -1)
        return (weights @ rows).reshape(self.part.usable.shape)

    def mean_residuals(self, params: Array) -> Array:
        """Return each entity's mean of e."""
        return self.means[:, 0] - self.means[:, 1:] @ params

    def scores(self, residuals: Array) -> Array:
        """Return ``X_i' Q e_i``, entities by regressors."""
        products = np.zeros(self.means.T.shape)
        products[self.varying] = np.einsum("ktn,tn->kn", self.deviations, residuals)
        return products[1:].T

    def squares(self, residuals: Array) -> Array:
        """Return ``e_i' Q e_i`` for each entity."""
        return np.einsum("tn,tn->n", residuals, residuals)


def _first_usable(values: Array, usable: Mask) -> Array:
    """Return each entity's values in its first usable row."""
    earliest = usable.any(axis=1).argmax()
    first = values[:, earliest].copy()
    late = np.flatnonzero(~usable[earliest])
    if len(late):
        first[:, late] = values[:, usable[:, late].argmax(axis=0), late]
    return first


def within_sums(design: Design) -> WithinSums:
    """Return the sums for a design's response and regressors."""
    return design.partitions.sum(lambda part: Demeaned.of_design(part, design).sums())
