"""The within transformation Q, which takes deviations from each entity's mean over its usable rows.

The variables are a response y and then the regressors X.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynpanel._typing import Array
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
    deviations: Array  # variables by periods by entities

    @classmethod
    def of(cls, part: Partition, variables: Sequence[Variable]) -> Demeaned:
        """Split these variables. One that does not vary has deviations of exactly zero."""
        values = part.stack(variables)
        first = values[:, part.usable.argmax(axis=0), np.arange(part.n_entities)]
        values -= first[:, None]
        clear(values, part.usable)
        mean_change = values.sum(axis=1) / np.maximum(part.counts, 1)
        values -= mean_change[:, None]
        clear(values, part.usable)
        return cls(part, (first + mean_change).T, values)

    @classmethod
    def of_design(cls, part: Partition, design: Design) -> Demeaned:
        """Split a design's response and regressors."""
        return cls.of(part, design.responses + design.columns)

    def sums(self) -> WithinSums:
        """Return the partition's terms of the sums."""
        rows = self.deviations.reshape(len(self.deviations), -1)
        counts = self.part.counts[self.part.counts > 0]
        return WithinSums(
            gram=rows @ rows.T,
            means=self.means.sum(axis=0),
            reciprocals=float(np.sum(1 / counts)),
            nobs=int(counts.sum()),
            n_entities=len(counts),
            n_single=int(np.sum(counts == 1)),
        )

    def residuals(self, params: Array) -> Array:
        """Return ``Qe``, periods by entities, where ``e = y - X params``."""
        return np.tensordot(np.append(1, -params), self.deviations, 1)

    def mean_residuals(self, params: Array) -> Array:
        """Return each entity's mean of e."""
        return self.means @ np.append(1, -params)

    def scores(self, residuals: Array) -> Array:
        """Return ``X_i' Q e_i``, entities by regressors."""
        return np.einsum("ktn,tn->kn", self.deviations[1:], residuals).T

    def squares(self, residuals: Array) -> Array:
        """Return ``e_i' Q e_i`` for each entity."""
        return np.einsum("tn,tn->n", residuals, residuals)


def within_sums(design: Design) -> WithinSums:
    """Return the sums for a design's response and regressors."""
    return design.partitions.sum(lambda part: Demeaned.of_design(part, design).sums())
