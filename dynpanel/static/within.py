"""The split of a panel into entity means and deviations from them, and the within estimator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dynpanel._linalg import inverse
from dynpanel._typing import Array, Codes, Mask
from dynpanel.panel.design import CHUNK, stack
from dynpanel.panel.transforms import clear, entity_means

ROUNDING = 1e-12  # a mean or a difference that is this small beside its terms is zero


class Split:
    """The entity means of some variables, and the cross-products of their deviations.

    Each array broadcasts to periods by entities. An entity outside the sample has zero means.
    """

    def __init__(self, arrays: Sequence[Array], usable: Mask) -> None:
        self.usable, self.counts = usable, usable.sum(axis=0)
        self.nobs, self.n_entities = int(self.counts.sum()), int((self.counts > 0).sum())
        self._moving = [j for j, values in enumerate(arrays) if len(values) > 1]
        self._arrays = [arrays[j] for j in self._moving]
        means = np.empty((len(arrays), len(self.counts)))
        for row, values in zip(means, arrays, strict=True):
            row[:] = values[0]
        self.gram = np.zeros((len(arrays),) * 2)
        for entities, values in self._chunks():
            means[self._moving, entities] = entity_means(values, usable[:, entities])[:, 0]
            flat = self._deviations(values, means, entities).reshape(len(values), values[0].size)
            self.gram[np.ix_(self._moving, self._moving)] += flat @ flat.T
        means[:, self.counts == 0] = 0
        # The means of within(x) are rounding errors, which must not pass for an instrument.
        means[means**2 @ self.counts < ROUNDING**2 * np.diag(self.gram)] = 0
        self.means = means.T  # entities by variables

    def _chunks(self) -> Iterator[tuple[slice, Array]]:
        for start in range(0, len(self.counts), CHUNK):
            entities = slice(start, start + CHUNK)
            yield entities, stack(self._arrays, self.usable, entities)

    def _deviations(self, values: Array, means: Array, entities: slice) -> Array:
        values -= means[self._moving, None, entities]
        clear(values, self.usable[:, entities])
        return values

    def scores(self, params: Array) -> tuple[Array, float]:
        """Return each entity's ``X'Qe``, and ``e'Qe``, where the first variable is the response."""
        weights = np.append(1, -params)[self._moving]
        scores, squares = np.zeros(self.means.T.shape), 0.0
        for entities, values in self._chunks():
            deviations = self._deviations(values, self.means.T, entities)
            residuals = np.tensordot(weights, deviations, 1)
            scores[self._moving, entities] = np.einsum("ktn,tn->kn", deviations, residuals)
            squares += float(np.vdot(residuals, residuals))
        return scores[1:].T, squares

    def mean_residuals(self, params: Array) -> Array:
        """Return each entity's mean residual."""
        return self.means @ np.append(1, -params)

    @property
    def reciprocals(self) -> Array:
        """``1 / T_i``, and zero for an entity outside the sample."""
        return (self.counts > 0) / np.maximum(self.counts, 1)


@dataclass(frozen=True)
class Within:
    """The within estimate. Its arrays span all regressors, with zeros for those not ``kept``."""

    kept: Codes
    params: Array
    bread: Array  # (X'QX)^-1
    influence: Array
    squares: float  # the sum of squared residuals
    variance: float  # that sum over n - N - k


def fit_within(split: Split, kept: Codes) -> Within:
    """Return ``(X'QX)^-1 X'Qy`` for these regressors, whose deviations must be independent."""
    gram, block = split.gram[1:, 1:], np.ix_(kept, kept)
    bread = np.zeros_like(gram)
    bread[block] = inverse(gram[block])
    params = bread @ split.gram[1:, 0]
    scores, squares = split.scores(params)
    variance = squares / (split.nobs - split.n_entities - len(kept))
    return Within(kept, params, bread, scores @ bread, squares, variance)


def effect_variance(split: Split, residuals: Array, error_variance: float, k: int) -> float:
    """Return the effect's variance, from the entities' mean residuals after fitting k terms.

    A mean residual has the variance ``sigma2_alpha + sigma2_u / T_i``. The result may be negative.
    """
    total = residuals @ residuals / max(split.n_entities - k, 1)
    return float(total - error_variance * split.reciprocals.sum() / split.n_entities)
