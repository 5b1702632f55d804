"""All that results hold, which is also all that other modules may read of them."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from dynpanel._typing import Array
from dynpanel.base.model import MODELS, PanelModel
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.fit import Fit
from dynpanel.core.influence import Influence
from dynpanel.core.weak_iv.k_test import KTest
from dynpanel.core.weak_iv.score_profile import ScoreTest
from dynpanel.exceptions import DynpanelError, FormulaError
from dynpanel.findings import collecting
from dynpanel.inference import HypothesisTest
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design.design import Design
from dynpanel.panel.read.source import Arguments, read_source
from dynpanel.postestimation.confidence_sets import Target
from dynpanel.postestimation.derived import Origin
from dynpanel.saving.file import Contents, SavedData

T = TypeVar("T")
# The tests that a confidence set inverts, and whether the estimate is efficient for their moments.
RobustTest = tuple[KTest | ScoreTest, bool]


@dataclass(frozen=True)
class Restrictions:
    """The overidentifying restrictions that have a say in some coefficients."""

    count: int = 0
    # Those among them that only say when entities are observed, and so bear on other coefficients.
    idle: int = 0
    # The covariance of all parameters that one irrelevant instrument would seem to save, if known.
    idle_gain: Array | None = None


@dataclass(frozen=True)
class CorrectedInfluence:
    """An influence function that allows for an estimated weighting matrix."""

    rows: Array  # the fit's entities by its parameters
    # G / (G - r), for G clusters and r restrictions. The weighting matrix has been fitted to each
    # cluster's own moments, which shrinks its influence as leverage shrinks a residual.
    variance_factor: float


@dataclass(eq=False, repr=False)
class FitState(Contents):
    """A fit's records, the values computed on demand, and its data. `state_of` returns it.

    A family's subclass adds what a second stage or a test of two fits asks of that family.
    """

    cov_kwds: Mapping[str, Any] | None = None  # as they were given to ``fit``
    _model: PanelModel | None = None
    _influence: Influence | None = None
    _clusters: Clusters | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "FitState":
        """Copy the numbers. The model never changes, so the copy shares it."""
        twin = copy.copy(self)
        numbers = self.record, self.details, self.kept
        twin.record, twin.details, twin.kept = copy.deepcopy(numbers, memo)
        return twin

    @property
    def origin(self) -> Origin:
        """What tables say of the fit."""
        return Origin.of(self.record)

    # ----- What is computed from the data on demand

    def keep(self, name: str, compute: Callable[[], T]) -> T:
        """Return a value that needs the data, computing it once. It is saved with the results."""
        return self.keep_among(name, lambda: {name: compute()})

    def keep_among(self, name: str, compute: Callable[[], Mapping[str, Any]]) -> Any:
        """Do as `keep` does, for a value that is computed together with others.

        A test among such values takes the entities as independent.
        """
        if name not in self.kept:
            for key, value in compute().items():
                if isinstance(value, HypothesisTest):
                    value = self.record.qualified(value)
                self.kept.setdefault(key, value)
        return copy.copy(self.kept[name])

    def can_give(self, name: str) -> bool:
        """Say whether a value is kept, or the model is there to compute it."""
        return name in self.kept or self.has_model

    # ----- What a family tells confidence sets and the Hausman test

    def robust_test(self, target: Target) -> RobustTest:
        """Return the tests behind a confidence set. They are kept, and outlive the data."""
        raise DynpanelError(f"{self.record.model} has no confidence sets.")

    def restrictions(self, names: Sequence[str]) -> Restrictions:
        """Return the overidentifying restrictions that have a say in these coefficients."""
        return Restrictions()

    def corrected_influence(self, names: Sequence[str]) -> CorrectedInfluence | None:
        """Return the influence function that allows for an estimated weighting matrix, if any."""
        return None

    # ----- The data

    def remove_data(self) -> None:
        """Free the model, and the record's rows for each entity."""
        self.record = self.record.without_data()
        self.data = None
        self.cov_kwds = None
        self._model = None
        self._influence = None
        self._clusters = None

    @property
    def has_model(self) -> bool:
        """Whether the model is there, or can be made again."""
        try:
            self.model()
        except DynpanelError:
            return False
        return True

    @property
    def has_data(self) -> bool:
        """Whether the data are still there."""
        return self._model is not None or self.data is not None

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

    def require_labels(self, what: str) -> None:
        """Refuse to match a table's entities with those of a bootstrap draw."""
        if self._model is not None and self._model.source.panel.drawn:
            raise DynpanelError(
                f"{what} finds entities by their labels, but a bootstrap draw numbers its own "
                "anew. Leave the table out, to use the draw's rows."
            )

    def model(self) -> Any:
        """Return the model with its data, or raise an error that says why they are gone."""
        self.require_data()
        if self._model is None:
            assert self.data is not None
            try:
                self._model = _rebuilt_model(self.record, self.data, self.scope)
            except FormulaError as error:
                raise DynpanelError(
                    "This needs the model, whose formula uses a function or object of yours. "
                    "Those are not saved with the results. Fit again."
                ) from error
        return self._model

    @property
    def design(self) -> Design:
        """The model's design."""
        return self.model().design

    def influence(self) -> Influence:
        """Return the influence function on the model's partitions."""
        partitions = self.design.partitions
        if self._influence is None:
            assert self.record.influence is not None  # it goes only with the data
            self._influence = Influence.from_rows(partitions, self._on_grid(self.record.influence))
        return self._influence

    def covariance(self) -> CovarianceOptions:
        """Return the options of the covariance, with the clusters of the model's grid."""
        self.require_data()
        fit = self.record
        clusters = fit.clusters
        two_way = fit.two_way
        if fit.entities is not None and fit.cov_type == "cluster":  # or they are on it already
            places = self._on_grid(np.arange(len(fit.entities)))
            clusters = clusters.take(places)
            two_way = None if two_way is None else two_way.take(places)
        return CovarianceOptions(fit.cov_type, fit.use_t, clusters, two_way)

    def clusters(self) -> Clusters:
        """Return the clusters of the entities of the model's grid."""
        if self._clusters is None:
            self._clusters = self.covariance().clusters
        return self._clusters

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
