"""Each entity's loadings, and the part of its errors that they explain."""

import numpy as np
import pandas as pd

from dynpanel._typing import Array, Mask
from dynpanel.panel.index import PanelIndex

_SINGULAR = 1e-12  # the least eigenvalue of an entity's cross-products, the whole panel's being 1


def on_grid(factors: pd.DataFrame, index: PanelIndex) -> Array:
    """Return the factors of a grid's cells: periods by entities (or 1) by factors, or NaN."""
    by_period = factors.reindex(index.times).set_axis(index.times.index)
    by_period = by_period.reindex(np.arange(index.period.max() + 1))
    return by_period.to_numpy(float)[index.period if index.offsets.any() else index.period[:, :1]]


def least_squares(factors: Array, residuals: Array, usable: Mask) -> Array:
    """Regress each entity's residuals on its periods' factors. NaN if these are collinear."""
    width, known = factors.shape[2], np.isfinite(factors).all(axis=2)
    if not width or not known.any():
        return np.full((usable.shape[1], width), np.nan)
    # In an orthonormal basis, the units of an observed factor do not matter.
    basis = np.linalg.pinv(np.linalg.qr(factors[known], mode="r"), 0) * known.sum() ** 0.5
    rows = np.nan_to_num(factors) @ basis * (usable & known)[..., None]
    gram = np.einsum("tna,tnb->nab", rows, rows)
    regular = np.linalg.eigvalsh(gram)[:, 0] > _SINGULAR
    gram[~regular] = np.eye(width)
    loadings = np.linalg.solve(gram, np.einsum("tna,tn->na", rows, residuals)[..., None])[..., 0]
    return np.where(regular[:, None], loadings @ basis.T, np.nan)
