"""The part of results that needs the data: their model, and what lies on its grid."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Generic, TypeVar, cast

import numpy as np

from dynpanel._typing import Array
from dynpanel.base.model import MODELS, PanelModel
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.fit import Fit
from dynpanel.core.influence import Influence
from dynpanel.exceptions import DynpanelError, FormulaError
from dynpanel.findings import collecting
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.read.source import Arguments, read_source
from dynpanel.saving.file import SavedData

M = TypeVar("M", bound=PanelModel, covariant=True)


class LiveFit(Generic[M]):
    """What needs a fit's data. Copies of results share it, and `remove_data` replaces it."""

    def __init__(
        self,
        fit: Fit,
        scope: dict[str, Any],
        saved: SavedData | None = None,
        model: M | None = None,
        influence: Influence | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> None:
        self.scope = scope  # the caller's objects that the formula uses
        self.saved = saved  # of reopened results: what their model is made from, once it is needed
        self.cov_kwds = cov_kwds  # as they were given to ``fit``; they are not saved
        self._fit = fit
        self._model = model
        self._influence = influence

    @property
    def has_data(self) -> bool:
        """Whether the data are still there."""
        return self._model is not None or self.saved is not None

    @property
    def is_remote(self) -> bool:
        """Whether the data are a Dask DataFrame."""
        return self._model is not None and not self._model.source.in_memory

    def require_data(self) -> None:
        """Refuse if the data are removed."""
        if not self.has_data:
            raise DynpanelError("This needs the data, which remove_data() removed. Fit again.")

    def require_memory(self, what: str) -> None:
        """Refuse something that cannot work on a Dask DataFrame, if the data are one."""
        if self._model is not None:
            self._model.source.require_memory(what)

    def model(self) -> M:
        """Return the model with its data, or raise an error that says why they are gone."""
        self.require_data()
        if self._model is None:
            assert self.saved is not None
            try:
                self._model = cast(M, _rebuilt_model(self._fit, self.saved, self.scope))
            except FormulaError as error:
                raise DynpanelError(
                    "This needs the model, whose formula uses a function or object of yours. "
                    "Those are not saved with the results. Fit again."
                ) from error
        return self._model

    def influence(self) -> Influence:
        """Return the influence function on the model's partitions."""
        partitions = self.model().design.partitions
        if self._influence is None:
            assert self._fit.influence is not None  # it goes only with the data
            self._influence = Influence.from_rows(partitions, self._on_grid(self._fit.influence))
        return self._influence

    def covariance(self) -> CovarianceOptions:
        """Return the options of the covariance, with the clusters of the model's grid."""
        self.require_data()
        fit = self._fit
        clusters = fit.clusters
        two_way = fit.two_way
        if fit.entities is not None and fit.cov_type == "cluster":  # or they are on it already
            places = self._on_grid(np.arange(len(fit.entities)))
            clusters = clusters.take(places)
            two_way = None if two_way is None else two_way.take(places)
        return CovarianceOptions(fit.cov_type, fit.use_t, clusters, two_way)

    def clusters(self) -> Clusters:
        """Return the clusters of the entities of the model's grid."""
        return self.covariance().clusters

    def _on_grid(self, rows: Array) -> Any:
        """Spread a row for each entity of the sample over the entities of the grid."""
        model = self.model()
        spread = np.zeros((len(model.sampled), *rows.shape[1:]), rows.dtype)
        spread[model.design.index.order(model.sampled)] = rows
        return spread


def _rebuilt_model(fit: Fit, data: SavedData, scope: dict[str, Any]) -> PanelModel:
    """Make the model again, from the columns that were saved with its results."""
    recipe = fit.recipe
    with collecting(pass_on=False):  # the fit has what was found when it was first made
        given = Arguments(
            fit.formula,
            data.subset,
            recipe.entity,
            recipe.time,
            fit.time_effects,
            recipe.calendar,
            scope,
            recipe.presample,
        )
        source = read_source(data.frame, given)
        spec = replace(source.spec, edition=recipe.edition)
        source = replace(source, spec=spec, learnt=recipe.memory, intervals=fit.intervals)
        if fit.weights is not None:
            source = source.weighted_by(fit.weights.name, may_vary=True)  # it has been checked
        return MODELS[fit.model].of_source(source, **fit.options)
