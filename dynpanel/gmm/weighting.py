"""Weighting matrices ``(sum Z_i' H Z_i)^-1``, from Appendix B of Kripfganz and Schwarz (2015).

In the first step H is given. In a homoskedastic later one all entities share an estimate of it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynpanel._linalg import independent_columns, row_products, unit_diagonal
from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import IdentificationError
from dynpanel.gmm.instruments.layout import Layout
from dynpanel.gmm.instruments.matrices import EntryPattern, EquationRows, Matrices
from dynpanel.gmm.moments import LinearMoments
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.partitions import Partition, Scattered, square_block
from dynpanel.panel.transforms import FirstDifferences, ForwardDeviations
from dynpanel.runtime import memory

WEIGHTS = ("full", "block", "identity")
HOMOSKEDASTIC = (None, "unrestricted", "components")
_FEW_ROWS = 1000  # an H of no more rows is cheap to form
_ZERO_EIGENVALUE = 1e-10  # of a matrix with a unit diagonal


@dataclass(frozen=True)
class FirstStepH:
    """The H of equations (48) and (49). It is applied, not formed, since a panel may be long.

    ``"full"`` is ``[[DD', D], [D', I]]``, ``"block"`` lacks its cross blocks, and ``"identity"``
    is I. The effect's variance is added throughout the level block, which it alone reaches.
    """

    rows: EquationRows
    weight: str
    run: int  # D is the transformation of a complete run of so many periods
    effect_variance: float
    error_variance: float

    def __matmul__(self, values: Array) -> Array:
        """Return H times values whose last two axes are rows and entities."""
        rows = self.rows
        transformed, level = np.split(values, [rows.n_transformed], axis=-2)
        product = values.copy()
        into_transformed, into_level = np.split(product, [rows.n_transformed], axis=-2)
        if rows.transform and self.weight != "identity":
            # Only forward deviations depend on where the run ends.
            end = self.run if rows.transform is ForwardDeviations else rows.n_periods
            usable = np.arange(rows.n_periods)[:, None] < end
            beyond = max(end - rows.n_periods, 0)
            undone = rows.transform.transposed(transformed, usable, beyond)
            if rows.transform is FirstDifferences:  # otherwise DD' is I
                into_transformed[:] = rows.transform.apply(undone, usable)
            if rows.levels and self.weight == "full":
                into_transformed += rows.transform.apply(level, usable, beyond=beyond)
                into_level += undone
        product *= self.error_variance
        into_level += self.effect_variance * level.sum(axis=-2, keepdims=True)
        return product


ErrorCovariance = Mapping[int, Array | FirstStepH]  # H, by a partition's first period
_OfProducts = Callable[[Array, Array], ErrorCovariance]  # H, from two combinations of the data


def error_covariance(
    layout: Layout, weight: str, effect_variance: float = 0.0, error_variance: float = 1.0
) -> ErrorCovariance:
    """Return the H of a first step."""
    end = layout.last_period + 1
    return {
        first: FirstStepH(layout.rows, weight, end - first, effect_variance, error_variance)
        for first in layout.patterns
    }


def cross_products(
    layout: Layout, covariances: Sequence[ErrorCovariance], as_covariance: bool = False
) -> tuple[Array, list[Array]]:
    """Return ``Z'data``, and ``sum Z_i' H Z_i`` for each H, in one pass over the entities.

    ``as_covariance`` of the moments, the latter takes any sampling weight twice.
    """
    products = _products_by_column if _is_long(layout) else _products_by_row
    return products(layout, covariances, 0.5 if as_covariance else 0)


def _is_long(layout: Layout) -> bool:
    """Say whether H would be large, and far larger than an entity's instrument matrix."""
    return layout.rows.count > max(_FEW_ROWS, 10 * layout.n_columns)


def _products_by_column(
    layout: Layout, covariances: Sequence[ErrorCovariance], power: float
) -> tuple[Array, list[Array]]:
    """Form each ``Z_i``, and apply H to it."""

    def terms(matrices: Matrices) -> tuple[Scattered, ...]:
        columns = matrices.pattern.columns
        products = np.zeros((len(covariances), len(columns), len(columns)))
        for _, z in matrices.dense_z(power):
            for product, h in zip(products, covariances, strict=True):
                product += np.tensordot(z, h[matrices.part.first_period] @ z, ([1, 2], [1, 2]))
        squares = (square_block(product, columns, layout.n_columns) for product in products)
        return _z_data(matrices, layout), *squares

    sums, *squares = map(np.asarray, layout.sum(terms))
    return sums, squares


def _products_by_row(
    layout: Layout, covariances: Sequence[ErrorCovariance], power: float
) -> tuple[Array, list[Array]]:
    """Form H, and multiply the entries of each two rows that it links."""
    size = layout.n_columns
    unit = np.eye(layout.rows.count)
    formed = {first: np.array([h[first] @ unit for h in covariances]) for first in layout.patterns}
    pairs = {
        first: _linked_rows(pattern, np.logical_or.reduce(formed[first] != 0))
        for first, pattern in layout.patterns.items()
    }

    def terms(matrices: Matrices) -> tuple[Scattered, dict[int, tuple[Array, ...]]]:
        first = matrices.part.first_period
        z = matrices.part.weighted(matrices.masked_z(), power)
        products = tuple(row_products(z[span], z[others]) for _, span, others in pairs[first])
        return _z_data(matrices, layout), {first: products}

    sums, products = layout.sum(terms)
    halves = [np.zeros(size * size) for _ in covariances]
    for first, pattern in layout.patterns.items():
        starts = pattern.column * size
        # The transpose is added below, so a row's product with itself counts by half.
        half_hs = formed[first] * (1 - unit / 2)
        for product, (row, span, others) in zip(products[first], pairs[first], strict=True):
            places = (starts[span, None] + pattern.column[others]).ravel()
            for half, h in zip(halves, half_hs, strict=True):
                np.add.at(half, places, (product * h[row, pattern.row[others]]).ravel())
    squares = (half.reshape(size, size) for half in halves)
    return np.asarray(sums), [half + half.T for half in squares]


def _z_data(matrices: Matrices, layout: Layout) -> Scattered:
    shape = (layout.n_columns, len(layout.data))
    return Scattered(shape, matrices.pattern.columns, matrices.cross_data())


def h_z_q(matrices: Matrices, h: ErrorCovariance, q: Array) -> Array:
    """Return ``H Z_i q`` in the rows that each entity has. Its moments are ``Z_i'HZ_i q``."""
    z_q = matrices.combine(q) * matrices.exists
    return h[matrices.part.first_period] @ z_q * matrices.exists


def _linked_rows(pattern: EntryPattern, linked: Array) -> list[tuple[int, slice, slice]]:
    """Return each row and its entries, with each later run of entries that H links to it."""
    pairs = []
    for number, (row, entries) in enumerate(pattern.spans):
        runs: list[slice] = []
        for other, span in pattern.spans[number:]:
            if not linked[row, other]:
                continue
            if runs and runs[-1].stop == span.start:
                runs[-1] = slice(runs[-1].start, span.stop)
            else:
                runs.append(span)
        pairs += [(row, entries, run) for run in runs]
    return pairs


def exact_products(layout: Layout, zhz: Array) -> Array:
    """Return a matrix that is singular exactly where the moments are redundant.

    That is ``zhz``, under the full H, but for a system in forward deviations. There each entity has
    a D of its own, whereas H has that of a complete run and can miss a redundancy.
    """
    if not (layout.rows.levels and layout.rows.transform is ForwardDeviations):
        return zhz
    ends_early = layout.partitions.sum(
        lambda part: bool(np.any(part.usable[1:] < part.usable[:-1]))
    )
    if len(layout.patterns) == 1 and not ends_early:
        return zhz
    rank = len(independent_columns(zhz))
    for partitions in layout.partitions.head_then_all():
        exact = np.asarray(partitions.sum(lambda p: shock_products(layout.matrices(p), layout)))
        if len(independent_columns(exact)) >= rank:
            return zhz
    return exact


def shock_products(matrices: Matrices, layout: Layout, among: Mask | bool = True) -> Scattered:
    """Return ``sum Z_i'HZ_i`` over some of a partition's entities, each under its own exact H.

    That is ``AA'``, where A turns an entity's errors by period into those of its rows.
    """
    read = matrices.part.read
    columns = matrices.pattern.columns
    products = np.zeros((len(columns), len(columns)))
    for entities, z in matrices.dense_z(0.5, among):
        transformed, level = np.split(z, [layout.rows.n_transformed], axis=1)
        z_a = level
        if layout.rows.transform:
            z_a = layout.rows.transform.transposed(transformed, read[:, entities])
            z_a += level if layout.rows.levels else 0
        flat = z_a.reshape(len(columns), -1)
        products += flat @ flat.T
    return square_block(products, columns, layout.n_columns)


class VarianceComponents(NamedTuple):
    """The variances of the entity effect and of the idiosyncratic error."""

    effect: float
    error: float


def squares_and_pairs(part: Partition, data: Array, exists: Mask) -> tuple[Array, Array]:
    """Return the sums of products within rows and between each two rows, and their counts.

    The data are variables by rows by entities, times the root of any weight.
    """
    squares = np.tensordot(data, data, ([1, 2], [1, 2]))
    totals = data.sum(axis=1)
    n_rows = exists.sum(axis=0)
    counts = part.weighted(np.array([n_rows, n_rows * (n_rows - 1) / 2])).sum(axis=1)
    return np.array([squares, (totals @ totals.T - squares) / 2]), counts


def variance_components(products: Array, counts: Array, n_params: int) -> VarianceComponents:
    """Return equations (51) and (52), given the `squares_and_pairs` of the level residuals."""
    total, effect = products.ravel() / np.maximum(counts - n_params, 1)
    return VarianceComponents(float(effect), float(total - effect))


class Homoskedastic:
    """``S = sum Z_i' H Z_i``, where H estimates an error covariance that all entities share.

    H is linear in the residuals' sums of products, which are quadratic in the parameters. So
    the cross-products of the data are made once, and give H and its derivatives.
    """

    def __init__(self, moments: LinearMoments, form: str) -> None:
        self._moments = moments
        self._layout = moments.layout
        self._h = (_unrestricted if form == "unrestricted" else _of_components)(moments)

    def covariance(self, params: Array, clusters: Clusters | None = None) -> Array:
        """Return ``S``. The clusters have no part in it."""
        (weights,) = self._moments.residual_weights(params)
        _, (zhz,) = cross_products(self._layout, [self._h(weights, weights)], as_covariance=True)
        return zhz

    def covariance_slope(self, params: Array, q: Array, clusters: Clusters) -> tuple[Array, Array]:
        """Return ``d(Sq)/dtheta'``, in two equal halves."""
        (weights,) = self._moments.residual_weights(params)
        slopes = [
            self._h(-unit, weights) for unit in np.eye(len(weights))[self._moments.regressors]
        ]

        def terms(matrices: Matrices) -> Scattered:
            z_q = matrices.combine(q) * matrices.exists
            hzq = np.array([h[matrices.part.first_period] @ z_q for h in slopes]) * matrices.exists
            shape = (self._layout.n_columns, len(params))
            return Scattered(
                shape, matrices.pattern.columns, matrices.cross(matrices.part.weighted(hzq))
            )

        half = np.asarray(self._layout.sum(terms))
        return half, half


def _unrestricted(moments: LinearMoments) -> _OfProducts:
    """H has the mean product of the residuals in each two rows of the calendar."""
    layout = moments.layout
    n_values = len(layout.patterns) * (len(layout.data) * layout.rows.count) ** 2
    what = f"The covariances between all {layout.rows.n_periods:,} periods"
    memory.require(8 * n_values, what, "Use 'components' in place of 'unrestricted'.")
    sums = layout.sum(_row_products)
    cells = _calendar_cells(layout, list(sums))

    def pooled(values: Array) -> Array:
        return np.bincount(cells.ravel(), values.ravel())[cells]

    counts = pooled(np.array([counts for _, counts in sums.values()]))

    def h(left: Array, right: Array) -> ErrorCovariance:
        products = np.array([right @ np.tensordot(left, data, 1) for data, _ in sums.values()])
        means = pooled(products + products.transpose(0, 2, 1)) / np.where(counts > 0, 2 * counts, 1)
        return dict(zip(sums, means, strict=True))

    return h


def _of_components(moments: LinearMoments) -> _OfProducts:
    """H is that of the first step, under estimated variances of the effect and the error."""
    layout = moments.layout
    rows = layout.rows
    read = slice(rows.n_transformed if rows.levels else 0, None)
    products, counts = layout.sum(
        lambda m: squares_and_pairs(m.part, m.data.dense[:, read], m.exists[read])
    )

    def h(left: Array, right: Array) -> ErrorCovariance:
        sums = left @ products @ right
        if rows.transform and not rows.levels:  # the effect then does not matter
            return error_covariance(
                layout, "full", 0, sums[0] / counts[0] / rows.transform.variance
            )
        effect, error = variance_components(sums, counts, len(moments.regressors))
        return error_covariance(layout, "full", effect, error)

    return h


def _row_products(matrices: Matrices) -> dict[int, tuple[Array, Array]]:
    """Return the products as data, rows, data, rows; and the entities that have each two rows."""
    exists = matrices.exists.astype(float)
    data = matrices.data.dense
    flat = data.reshape(-1, exists.shape[1])
    products = (flat @ flat.T).reshape(data.shape[:2] * 2)
    return {matrices.part.first_period: (products, matrices.part.weighted(exists) @ exists.T)}


def _calendar_cells(layout: Layout, first_periods: list[int]) -> Codes:
    """Number each pattern's pairs of rows, so that those of the same dates share a number."""
    dates = np.array(first_periods)[:, None] + layout.rows.dates
    rows = 2 * dates + layout.rows.is_level
    pairs = rows[:, :, None] * (rows.max() + 1) + rows[:, None, :]
    return np.unique(pairs, return_inverse=True)[1].reshape(pairs.shape)


def check_definite(cov: Array, option: str) -> None:
    """Refuse a homoskedastic estimate of the moments' covariance that is no covariance."""
    if np.diag(cov).min() < 0 or np.linalg.eigvalsh(unit_diagonal(cov)[0])[0] < -_ZERO_EIGENVALUE:
        raise IdentificationError(
            "The homoskedastic estimate of the moments' covariance is not positive definite, as "
            f"can happen in a small or unbalanced panel. Leave {option} out, or try its other form."
        )
