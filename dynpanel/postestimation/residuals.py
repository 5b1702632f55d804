"""Residuals, fitted values and entity effects, labelled by entity and period."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from dynpanel._typing import Array
from dynpanel.panel.transforms import TRANSFORMS, entity_means

if TYPE_CHECKING:
    from dynpanel.base.results import PanelResults
    from dynpanel.panel.index import PanelIndex

Labelled: TypeAlias = pd.Series | pd.DataFrame  # the latter has a column for each response


def resid(self: PanelResults) -> Labelled:
    """The residuals in levels, entity effects included, by entity and period."""
    return self._keep("resid", lambda: self._by_row(self._residual_grids()))


def fittedvalues(self: PanelResults) -> Labelled:
    """The regressors times their coefficients, in levels, by entity and period."""

    def compute() -> Labelled:
        design = self.live_model().design
        grids = [design.combine(design.columns, weights) for weights in self.record.coefficients]
        return self._by_row(np.array(grids))

    return self._keep("fittedvalues", compute)


def entity_effects(self: PanelResults) -> Labelled:
    """Each entity's mean residual. With few periods it is a noisy estimate of the effect."""

    def compute() -> Labelled:
        design = self.live_model().design
        order = design.index.order(design.sampled)
        means = entity_means(self._residual_grids(), design.usable)[:, 0, order]
        return self._labelled(means, design.index.entities[order])

    return self._keep("entity_effects", compute)


def resid_idiosyncratic(self: PanelResults) -> Labelled | None:
    """The residuals less their entity's mean, by entity and period."""
    levels = self.resid
    if levels is None:
        return None
    return levels - self.entity_effects.reindex(levels.index.droplevel(-1)).to_numpy()


def resid_transformed(self: PanelResults) -> Labelled:
    """First differences of the residuals, or forward deviations if the model uses those.

    A difference is labelled with its later period, a deviation with the period that deviates.
    """

    def compute() -> Labelled:
        design = self.live_model().design
        name = self.record.transform
        rows = slice(1, None) if name == "fd" else slice(None, -1)
        grids, cells = self._residual_grids(), np.zeros_like(design.usable)
        grids[:, rows] = design.transformed_residuals(TRANSFORMS[name], self.record.params)
        cells[rows] = design.transformed_rows(TRANSFORMS[name])
        return self._by_row(grids, cells)

    return self._keep("resid_transformed", compute)


def effects_on(self: PanelResults, index: PanelIndex) -> Array:
    """Return the effects on another grid: responses by 1 by entities, and NaN if unknown."""
    return pd.DataFrame(self.entity_effects).reindex(index.entities).to_numpy().T[:, None]
