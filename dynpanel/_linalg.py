"""Linear algebra whose decisions do not depend on the units of the variables.

It uses SciPy's routines only for matrices too small to be shared among threads. SciPy's wheels
bring a second pool of threads, and the two pools spin against each other when calls alternate.
"""

from functools import cache

import numpy as np
from scipy.linalg import lapack

from dynpanel._typing import Array, Codes, Mask

# A cross-product matrix with a unit diagonal is singular in a direction whose Rayleigh quotient
# is below this. Rounding in sums over millions of rows stays a hundred times smaller.
TOLERANCE = 1e-13
NOTHING_LEFT = 1e-10  # a smaller share of a quantity is what rounding leaves when it cancels
NO_PART = 1e-6  # a column with a smaller share in an exact dependence has no part in it
_FEW_ROWS = 5
_SMALLEST_SINGULAR_VALUE = 1e-10  # of a matrix whose columns have unit length
_BAND = 64


def unit_diagonal(gram: Array) -> tuple[Array, Array]:
    """Return ``s gram s`` with ones on its diagonal, and ``s``. An empty column stays zero."""
    diagonal = gram.diagonal()
    filled = diagonal > 0
    scale = np.zeros(len(diagonal))
    scale[filled] = diagonal[filled] ** -0.5
    unit = gram * scale[:, None]
    unit *= scale
    return unit, scale


def _inverse_cholesky(unit: Array) -> Array | None:
    """Return the inverse of the lower Cholesky factor, or None if the matrix is singular."""
    if not len(unit):
        return unit
    try:
        root = np.linalg.cholesky(unit)
    except np.linalg.LinAlgError:
        return None
    _invert_lower(root)
    return root if np.einsum("ij,ij->i", root, root).max() * TOLERANCE < 1 else None


def _invert_lower(lower: Array) -> None:
    """Invert a lower-triangular matrix in place, a band of rows at a time."""
    for start in range(0, len(lower), _BAND):
        band = slice(start, start + _BAND)
        lower[band, band] = lapack.dtrtri(lower[band, band], lower=True)[0]
        if start:
            lower[band, :start] = -lower[band, band] @ _times_lower(lower[band, :start], lower)


def _times_lower(left: Array, lower: Array) -> Array:
    """Multiply by the leading square of a lower-triangular matrix, skipping its zeros."""
    size = left.shape[1]
    product = np.empty(left.shape)
    for start in range(0, size, _BAND):
        band = slice(start, min(start + _BAND, size))
        product[:, band] = left[:, start:] @ lower[start:size, band]
    return product


def ordered_root(gram: Array) -> tuple[Codes, Array]:
    """Find the columns that the ones before them do not determine, and whiten them.

    Returns their positions ``keep`` and a lower-triangular ``R`` for which ``R'R`` is the
    inverse of ``gram[keep][:, keep]``.
    """
    unit, scale = unit_diagonal(gram)
    (filled,) = scale.nonzero()
    if len(filled) < len(unit):
        unit = unit[np.ix_(filled, filled)]
        scale = scale[filled]
    root = _inverse_cholesky(unit)
    if root is None:
        keep, root = _gram_schmidt(unit)
        filled = filled[keep]
        scale = scale[keep]
    root *= scale
    return filled, root


def _gram_schmidt(unit: Array) -> tuple[Codes, Array]:
    """Regress a band of columns at a time on those kept, and keep the ones that leave a residual.

    In ``Z'HZ`` a band is linked only to the instruments of nearby periods.
    """
    keep = np.zeros(0, int)
    root = np.zeros(unit.shape)
    for start in range(0, len(unit), _BAND):
        band = slice(start, start + _BAND)
        k = len(keep)
        linked = np.flatnonzero(unit[keep, band].any(axis=1))
        projections = root[:k, linked] @ unit[keep[linked], band]
        coefficients = _times_lower(projections.T, root)
        residual_gram = unit[band, band] - projections.T @ projections
        kept, within = _within_band(residual_gram, coefficients @ coefficients.T)
        keep = np.append(keep, start + kept)
        root[k : len(keep), :k] = -within @ coefficients[kept]
        root[k : len(keep), k : len(keep)] = within
    return keep, root[: len(keep), : len(keep)]


def _within_band(gram: Array, coefficient_gram: Array) -> tuple[Codes, Array]:
    """Go on a column at a time. A residual is judged beside its coefficients on all the columns."""
    root = np.zeros_like(gram)
    for column, products in enumerate(gram):
        projection = root[:column] @ products
        weights = -projection @ root[:column]
        weights[column] = 1
        residual = products[column] - projection @ projection
        if residual > TOLERANCE * (weights @ weights + weights @ coefficient_gram @ weights):
            root[column] = weights / np.sqrt(residual)
    (kept,) = root.diagonal().nonzero()
    return kept, root[np.ix_(kept, kept)]


def independent_columns(gram: Array) -> Codes:
    """Return the positions of the columns that the ones before them do not determine."""
    return ordered_root(gram)[0]


def pivoted_columns(gram: Array) -> Codes:
    """Return the columns that a Cholesky factorisation picks by the largest remaining diagonal.

    Unlike all else here, that choice depends on the units. A regular matrix keeps every column.
    """
    if _inverse_cholesky(unit_diagonal(gram)[0]) is not None:
        return np.arange(len(gram))
    remaining = gram.diagonal().copy()
    factor = np.zeros_like(gram)
    picked: list[int] = []
    while (is_left := remaining > NOTHING_LEFT * gram.diagonal()).any():
        k = len(picked)
        pivot = int(np.argmax(remaining * is_left))
        factor[k] = (gram[pivot] - factor[:k, pivot] @ factor[:k]) / np.sqrt(remaining[pivot])
        remaining -= factor[k] ** 2
        picked.append(pivot)
    # After a small pivot, rounding can pass for variance.
    return np.array(picked, int)[independent_columns(gram[np.ix_(picked, picked)])]


def inverse_root(gram: Array) -> Array:
    """Return ``R``, with as many rows as ``gram`` has rank, for which ``R'R`` inverts ``gram``.

    A singular matrix gets the Moore-Penrose inverse of its unit-diagonal form.
    """
    unit, scale = unit_diagonal(gram)
    root = _inverse_cholesky(unit)
    if root is None:
        values, vectors = np.linalg.eigh(unit)
        keep = values > TOLERANCE * max(values[-1] / 10, 1)
        root = vectors[:, keep].T / np.sqrt(values[keep, None])
    root *= scale
    return root


def inverse(gram: Array) -> Array:
    """Return the generalised inverse that `inverse_root` defines."""
    root = inverse_root(gram)
    return root.T @ root


def left_inverse(matrix: Array) -> tuple[Array, int]:
    """Return the least-squares map ``(A'A)^-1 A'`` and the rank of ``A``, without forming A'A."""
    scaled, norms = _unit_columns(matrix)
    u, values, vt = np.linalg.svd(scaled, full_matrices=False)
    rank = int(np.count_nonzero(values > _SMALLEST_SINGULAR_VALUE))  # the largest come first
    return (vt[:rank].T / values[:rank] / norms[:, None]) @ u[:, :rank].T, rank


def _unit_columns(matrix: Array) -> tuple[Array, Array]:
    """Return the matrix with columns of length 1, and their lengths. That of an empty one is 1."""
    norms = np.sqrt(np.square(matrix).sum(axis=0))
    norms[norms == 0] = 1
    return matrix / norms, norms


@cache
def lower_triangle(size: int) -> tuple[Codes, Codes]:
    """Return `np.tril_indices`, which is slow beside the arithmetic of a small fit."""
    return np.tril_indices(size)


def symmetric_basis(size: int) -> Array:
    """Return the slopes of a symmetric matrix in its lower triangle, as `np.tril_indices` runs."""
    rows, columns = lower_triangle(size)
    basis = np.zeros((len(rows), size, size))
    each = np.arange(len(rows))
    basis[each, rows, columns] = 1
    basis[each, columns, rows] = 1
    return basis


def combined(weights: Array, variables: Array) -> Array:
    """Return weighted sums of variables by rows by entities. The weights are on the last axis."""
    n_variables, n_rows, n_entities = variables.shape
    sums = weights @ variables.reshape(n_variables, n_rows * n_entities)
    return sums.reshape(*weights.shape[:-1], n_rows, n_entities)


def row_products(left: Array, right: Array) -> Array:
    """Return ``left @ right.T`` for long rows, such as those with a value for each entity."""
    if len(left) < len(right):
        return row_products(right, left).T
    if len(right) > _FEW_ROWS:
        return left @ right.T
    # BLAS copies the factors of a product of matrices, which then takes longer than the sums.
    return (left @ right[:, :, None])[:, :, 0].T


def quadratic_form(vector: Array, cov: Array) -> tuple[float, int]:
    """Return ``v' cov^-1 v`` and the rank of ``cov``."""
    whitened = inverse_root(cov) @ vector
    return float(whitened @ whitened), len(whitened)


def column_rank(matrix: Array) -> int:
    """Return the rank that `left_inverse` finds. An empty matrix has none."""
    if not matrix.size:
        return 0
    values = np.linalg.svd(_unit_columns(matrix)[0], compute_uv=False)
    return int(np.count_nonzero(values > _SMALLEST_SINGULAR_VALUE))


def undetermined_columns(matrix: Array) -> Mask:
    """Return the columns that have a part in a combination which `column_rank` takes for zero."""
    # The rows of zeros make the decomposition give every direction, however few the rows.
    padded = np.vstack([_unit_columns(matrix)[0], np.zeros((matrix.shape[1],) * 2)])
    _, values, directions = np.linalg.svd(padded, full_matrices=False)
    null_space = directions[values <= _SMALLEST_SINGULAR_VALUE]
    return np.abs(null_space).max(axis=0) > NO_PART


def inner_products(left: Array, right: Array) -> Array:
    """Return ``sum(left[j] * right[k])`` for two stacks of matrices."""
    size = left.shape[1] * left.shape[2]
    return left.reshape(len(left), size) @ right.reshape(len(right), size).T
