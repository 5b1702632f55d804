"""Weights of the form ``(sum Z_i' H Z_i)^-1``, from Appendix B of Kripfganz and Schwarz (2015)."""

from collections.abc import Callable, Sequence

import numpy as np

from dynpanel._linalg import independent_columns, unit_diagonal
from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import IdentificationError
from dynpanel.gmm.layout import Chunk, Cohort, Layout
from dynpanel.gmm.moments import LinearMoments, add_block
from dynpanel.panel.transforms import ForwardDeviations

WEIGHTS = ("full", "block", "identity")
HOMOSKEDASTIC = (None, "unrestricted", "components")
ErrorCovariance = Callable[[Cohort], Array]  # H, rows by rows


def error_covariance(layout: Layout, weight: str, variance_ratio: float = 0.0) -> ErrorCovariance:
    """Return the H of a first-step weight, equations (48) and (49).

    ``"full"`` is ``[[DD', D], [D', I]]``, ``"block"`` lacks its cross blocks, and ``"identity"``
    is I. The variance ratio is added throughout the level block, which the effect alone reaches.
    """
    split, periods = layout.n_transformed, layout.periods
    ends = (
        c.offset + np.flatnonzero(layout.usable[:, c.entities].any(axis=1))[-1]
        for c in layout.cohorts
    )
    end = max(ends) + 1

    def of(cohort: Cohort) -> Array:
        h = np.eye(layout.n_rows)
        if layout.transform and weight != "identity":
            h[:split, :split] = layout.transform.covariance(periods)
            if layout.levels and weight == "full":
                h[:split, split:] = layout.transform.matrix(periods, end - cohort.offset)
                h[split:, :split] = h[:split, split:].T
        h[split:, split:] += variance_ratio
        return h

    return of


def cross_products(
    layout: Layout, covariances: Sequence[ErrorCovariance]
) -> tuple[Array, list[Array]]:
    """Return ``Z'data``, and ``sum Z_i' H Z_i`` for each H, in one pass over the entities."""
    size = layout.n_columns
    sums, grams = np.zeros((size, layout.n_data)), [np.zeros(size * size) for _ in covariances]
    for cohort in layout.cohorts:
        matrices = [of(cohort) for of in covariances]
        pairs = _pairs(cohort, np.any(matrices, axis=0))
        products = [np.zeros((a.stop - a.start, b.stop - b.start)) for _, a, b in pairs]
        for chunk in layout.chunks(cohort):
            sums[cohort.columns] += chunk.cross(chunk.data)
            z = chunk.masked()
            for product, (_, a, b) in zip(products, pairs, strict=True):
                product += z[a] @ z[b].T
        for product, (row, a, b) in zip(products, pairs, strict=True):
            places = (cohort.column[a, None] * size + cohort.column[b]).ravel()
            # The transpose is added below, so a row's product with itself counts by half.
            product *= np.where(cohort.row[b] == row, 0.5, 1)
            for gram, h in zip(grams, matrices, strict=True):
                np.add.at(gram, places, (product * h[row, cohort.row[b]]).ravel())
    halves = (gram.reshape(size, size) for gram in grams)
    return sums, [half + half.T for half in halves]


def _pairs(cohort: Cohort, linked: Array) -> list[tuple[int, slice, slice]]:
    """Return each row and its entries, with each later run of entries that H links to it."""
    pairs = []
    for number, (row, own) in enumerate(cohort.spans):
        runs: list[slice] = []
        for other, span in cohort.spans[number:]:
            if linked[row, other]:
                joined = runs and runs[-1].stop == span.start
                runs.append(slice(runs.pop().start if joined else span.start, span.stop))
        pairs += [(row, own, run) for run in runs]
    return pairs


def exact_products(layout: Layout, zhz: Array) -> Array:
    """Return a matrix that is singular exactly where the moments are redundant.

    That is ``zhz``, the full weight's, but for a system in forward deviations. There each entity
    has a D of its own, whereas the weight has that of a complete run and can miss a redundancy.
    """
    if not (layout.levels and layout.transform is ForwardDeviations):
        return zhz
    if len(layout.cohorts) == 1 and np.all(layout.usable[1:] >= layout.usable[:-1]):
        return zhz  # every entity's run is complete to the end
    rank, exact = len(independent_columns(zhz)), np.zeros_like(zhz)
    for chunk in layout.chunks():
        exact += shock_products(layout, chunk)
        if len(independent_columns(exact)) >= rank:
            return zhz
    return exact


def shock_products(layout: Layout, chunk: Chunk, among: Mask | bool = True) -> Array:
    """Return ``sum Z_i'HZ_i`` over some of a chunk's entities, each under its own exact H.

    It adds up the products of the moments that a unit error in each period would give.
    """
    read = layout.read[:, chunk.entities]
    products = np.zeros((layout.n_columns, layout.n_columns))
    for t in np.flatnonzero(read.any(axis=1)):
        shock = np.zeros(read.shape)
        shock[t] = read[t] & among
        errors = [layout.transform.apply(shock, read)] if layout.transform else []
        if layout.levels:
            errors.append(shock)
        moments = chunk.scores(np.vstack(errors) * chunk.exists)
        add_block(products, chunk.cohort.columns, moments @ moments.T)
    return products


def variance_components(residuals: Array, counts: Codes, k: int) -> tuple[float, float]:
    """Return the variances of the effect and of the idiosyncratic error, equations (50) to (52).

    ``residuals`` are in levels, periods by entities, and ``counts`` are each entity's rows.
    """
    squares = float(np.vdot(residuals, residuals))
    products = (float(np.square(residuals.sum(axis=0)).sum()) - squares) / 2
    total = squares / max(counts.sum() - k, 1)
    effect = products / max((counts * (counts - 1)).sum() / 2 - k, 1)
    return effect, total - effect


class Homoskedastic:
    """``S = sum Z_i' H Z_i``, where H estimates an error covariance that all entities share.

    H is linear in the residuals' sums of products, which are quadratic in the parameters. So
    the cross-products of the data are made once, and give H and its derivatives.
    """

    def __init__(self, moments: LinearMoments, form: str) -> None:
        self.moments, self.layout, self.form = moments, moments.layout, form
        self.products: dict[int, Array] = {}  # by cohort: data, rows, data, rows
        self.counts: dict[int, Array] = {}  # by cohort: entities that have both rows
        shape = (self.layout.n_data, self.layout.n_rows) * 2
        for chunk in self.layout.chunks():
            key, exists = chunk.cohort.offset, chunk.exists.astype(float)
            flat = chunk.data.reshape(-1, exists.shape[1])
            self.products[key] = self.products.get(key, 0) + (flat @ flat.T).reshape(shape)
            self.counts[key] = self.counts.get(key, 0) + exists @ exists.T
        self.cells = _calendar_cells(self.layout)

    def _pooled(self, by_cohort: dict[int, Array]) -> Array:
        """Add up the elements that stand for the same two rows of the calendar."""
        totals = np.bincount(self.cells.ravel(), np.ravel(list(by_cohort.values())))
        return totals[self.cells]

    def _matrices(self, left: Array, right: Array) -> dict[int, Array]:
        """Return H by cohort, for the products of two combinations of the data."""
        sums = {key: right @ np.tensordot(left, p, 1) for key, p in self.products.items()}
        sums = {key: (value + value.T) / 2 for key, value in sums.items()}
        if self.form == "unrestricted":
            means = self._pooled(sums) / np.maximum(self._pooled(self.counts), 1)
            return dict(zip(sums, means, strict=True))
        effect, idiosyncratic = self._components(
            *(np.sum([*d.values()], axis=0) for d in (sums, self.counts))
        )
        pure, mixed = (error_covariance(self.layout, "full", ratio) for ratio in (0, 1))
        return {
            c.offset: idiosyncratic * pure(c) + effect * (mixed(c) - pure(c))
            for c in self.layout.cohorts
        }

    def _components(self, sums: Array, counts: Array) -> tuple[float, float]:
        """Return equations (51) and (52). Without a level equation the effect does not matter."""
        layout, k = self.layout, len(self.moments.regressors)
        if layout.transform and not layout.levels:
            return 0.0, np.trace(sums) / np.trace(counts) / layout.transform.variance
        sums, counts = (a[layout.n_transformed :, layout.n_transformed :] for a in (sums, counts))
        effect = np.triu(sums, 1).sum() / max(np.triu(counts, 1).sum() - k, 1)
        return effect, np.trace(sums) / max(np.trace(counts) - k, 1) - effect

    def covariance(self, params: Array, clusters: Codes | None) -> Array:
        """Return ``S``."""
        (weights,) = self.moments.weights(params)
        matrices = self._matrices(weights, weights)
        return cross_products(self.layout, [lambda cohort: matrices[cohort.offset]])[1][0]

    def covariance_slope(
        self, params: Array, q: Array, clusters: Codes | None
    ) -> tuple[Array, Array]:
        """Return ``d(Sq)/dtheta'``, in two equal halves."""
        (weights,) = self.moments.weights(params)
        slopes = [
            self._matrices(-unit, weights) for unit in np.eye(len(weights))[self.moments.regressors]
        ]
        half = np.zeros((self.layout.n_columns, len(params)))
        for chunk in self.layout.chunks():
            h = np.array([slope[chunk.cohort.offset] for slope in slopes])
            half[chunk.cohort.columns] += chunk.cross(
                h @ (chunk.combine(q) * chunk.exists) * chunk.exists
            )
        return half, half


def _calendar_cells(layout: Layout) -> Codes:
    """Number the pairs of rows, by cohort, so that those of the same dates share a number."""
    level = np.arange(layout.n_rows) >= layout.n_transformed
    period = np.arange(layout.n_rows) - layout.n_transformed * level
    rows = np.array([2 * (cohort.offset + period) + level for cohort in layout.cohorts])
    pairs = rows[:, :, None] * (rows.max() + 1) + rows[:, None, :]
    return np.unique(pairs, return_inverse=True)[1].reshape(pairs.shape)


def check_definite(cov: Array, option: str) -> None:
    """Refuse a homoskedastic estimate of the moments' covariance that is no covariance."""
    if np.diag(cov).min() < 0 or np.linalg.eigvalsh(unit_diagonal(cov)[0])[0] < -1e-10:
        raise IdentificationError(
            "The homoskedastic estimate of the moments' covariance is not positive definite, as "
            f"can happen in a small or unbalanced panel. Leave {option} out, or try its other form."
        )
