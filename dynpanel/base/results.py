"""The statsmodels results class that every estimator's results subclass."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, Model

from dynpanel._tables import Facts, Table
from dynpanel._typing import Array
from dynpanel.base import summary, wald
from dynpanel.base.model import PanelModel
from dynpanel.base.recording import record_fit
from dynpanel.base.reopening import DetachedModel, rebuild_model
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.estimate import Estimate
from dynpanel.core.fit import Fit
from dynpanel.core.influence import Influence
from dynpanel.exceptions import DynpanelError, FormulaError
from dynpanel.formula.spec import Role
from dynpanel.inference import HypothesisTest
from dynpanel.panel.clusters import Clusters
from dynpanel.postestimation import (
    bootstrap,
    effects,
    figures,
    forecasts,
    nonlinear,
    prediction,
    residuals,
)
from dynpanel.postestimation.coefficients import Coefficients
from dynpanel.postestimation.derived import Origin
from dynpanel.postestimation.reports import Report, panel_report
from dynpanel.postestimation.residuals import Labelled
from dynpanel.postestimation.restrictions import Restrictions
from dynpanel.saving import file
from dynpanel.saving.file import Contents, SavedData

T = TypeVar("T")
R = TypeVar("R", bound="PanelResults")
_RESULTS: dict[str, type[PanelResults]] = {}  # by name, for reopening saved results
_ROW_RESULTS = ("resid", "fittedvalues", "entity_effects", "resid_transformed")


class PanelResults(Coefficients, LikelihoodModelResults):
    """The results of any dynpanel estimator.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    nobs, n_entities : int
    cov_type : str
    use_t : bool
        Whether tests and intervals use t and F, with one degree of freedom less than there are
        clusters; for classical errors, with ``df_resid``.
    converged : bool
    model : Model

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.DifferenceGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
    >>> res.nobs, res.n_entities
    (751, 140)
    """

    record: Fit
    details: Any  # the family's own record

    def __init_subclass__(cls) -> None:
        _RESULTS.setdefault(cls.__name__, cls)

    def __init__(
        self,
        model: PanelModel,
        estimate: Estimate,
        cov_options: CovarianceOptions,
        fit_options: Mapping[str, Any],
        details: Any,
    ) -> None:
        influence = estimate.influence
        if not isinstance(influence, Influence):
            influence = Influence.from_rows(model.design.partitions, influence)
        record = record_fit(model, estimate, influence, cov_options, fit_options)
        contents = Contents(type(self).__name__, record, details, {}, None, model.source.scope)
        self._start(contents, model, influence)

    @classmethod
    def of_contents(
        cls: type[R],
        contents: Contents,
        model: PanelModel | None = None,
        influence: Influence | None = None,
    ) -> R:
        """Return results that are reopened or copied."""
        results = cls.__new__(cls)
        cls._start(results, contents, model, influence)
        return results

    def _start(
        self, contents: Contents, model: PanelModel | None, influence: Influence | None
    ) -> None:
        """Set all that results hold."""
        state = self.record = contents.record
        self.details = contents.details
        self.scope = contents.scope
        self._kept = contents.kept
        self._data = contents.data
        self._model = model
        self._influence = influence
        self.nobs, self.n_entities = state.nobs, state.n_entities
        self.cov_type, self.converged = state.cov_type, state.converged
        self.cov_kwds = {"description": state.cov_description}
        self.df_model = len(state.names) - len(self.record.having(Role.INTERCEPT))
        self.df_resid = self.nobs - len(state.columns)
        self.df_resid_inference = (
            self.df_resid if self.cov_type == "nonrobust" else state.clusters.count - 1
        )
        self.k_constant = int(bool(self.record.having(Role.INTERCEPT)))
        self.scale = 1.0

    # ----- Estimates and inference

    @property
    def llf(self) -> float:
        """The log-likelihood, which only likelihood estimators have."""
        raise AttributeError(f"{self.record.model} has no likelihood.")

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients, since ``scale`` is 1."""
        return self.cov_params()

    @property
    def influence_function(self) -> pd.DataFrame | None:
        """Each entity's share in the estimation error. Its cross-product is a robust covariance."""
        state = self.record
        if state.influence is None:
            return None
        return pd.DataFrame(state.influence, state.entities, state.names, copy=True)

    @property
    def _slopes(self) -> list[str]:
        return self.record.slopes

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse, since statsmodels' version needs its own formula objects."""
        raise DynpanelError(
            "t_test_pairwise is not supported. Name the pairs, as in "
            't_test("C(g)[T.b] = C(g)[T.c]"), or test the whole term with wald_test_terms().'
        )

    def initialize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse, since other parameters would not match the covariance and the tests."""
        raise DynpanelError("Results cannot be given other parameters. Fit the model again.")

    # ----- What is done with any results

    wald_test_terms = wald.wald_test_terms
    nonlinear_test = nonlinear.nonlinear_test
    long_run = effects.long_run
    response_to = effects.response_to
    bootstrap = bootstrap.bootstrap
    predict = prediction.predict
    forecast = forecasts.forecast
    plot_coefficients = figures.plot_coefficients
    plot_response = figures.plot_response
    plot_gaps = figures.plot_gaps
    resid = property(residuals.resid)
    fittedvalues = property(residuals.fittedvalues)
    entity_effects = property(residuals.entity_effects)
    resid_idiosyncratic = property(residuals.resid_idiosyncratic)
    resid_transformed = property(residuals.resid_transformed)
    _effects_on = residuals.effects_on

    # ----- The model and its data

    @property
    def model(self) -> Model:
        """The model. Once the data are removed, a stand-in that knows only its names."""
        try:
            return self.live_model()
        except DynpanelError:
            return DetachedModel(self.record)

    def require_data(self) -> None:
        if self._model is None and self._data is None:
            raise DynpanelError("This needs the data, which remove_data() removed. Fit again.")

    def live_model(self) -> Any:
        """Return the model with its data, or raise an error that says why they are gone."""
        self.require_data()
        if self._model is None and self._data is not None:
            try:
                self._model = rebuild_model(self.record, self._data, self.scope)
            except FormulaError as error:
                raise DynpanelError(
                    "This needs the model, whose formula uses a function or object of yours. "
                    "Those are not saved with the results. Fit again."
                ) from error
        return self._model

    def _keep(self, name: str, compute: Callable[[], T]) -> T:
        """Return a value that needs the data, computing it once. It is saved with the results."""
        if name not in self._kept:
            self._kept[name] = compute()
        return copy.copy(self._kept[name])

    def _keep_all(self) -> None:
        """Compute what must outlive the model, other than what has a value for each row."""
        self._keep_sample()
        self.summary_tests()

    def _keep_sample(self) -> None:
        """Count the rows now: a saved file lacks those that had no data."""
        _ = self.sample, self._extent

    def _row_results(self) -> tuple[str, ...]:
        """Return the names of the kept attributes that are as large as the data."""
        return _ROW_RESULTS

    def grid_influence(self) -> Influence:
        """Return the influence function on the model's partitions."""
        partitions = self.live_model().design.partitions
        if self._influence is None:
            assert self.record.influence is not None  # it goes only with the data
            self._influence = Influence.from_rows(partitions, self._on_grid(self.record.influence))
        return self._influence

    def grid_clusters(self) -> Clusters:
        """Return the clusters of the entities of the model's grid."""
        self.require_data()
        clusters = self.record.clusters
        if clusters.codes is None:
            return clusters
        return replace(clusters, codes=self._on_grid(clusters.codes))

    def _on_grid(self, rows: Array) -> Array:
        """Spread a row for each entity of the sample over the entities of the grid."""
        model = self.live_model()
        spread = np.zeros((len(model.sampled), *rows.shape[1:]), rows.dtype)
        spread[model.design.index.order(model.sampled)] = rows
        return spread

    def _residual_grids(self) -> Array:
        """Return the level residuals, responses by periods by entities; zero outside the sample."""
        return self.live_model().design.residuals(self.record.params)

    def _labelled(self, values: Array, labels: pd.Index) -> Labelled:
        """Label responses by rows: a Series for one response, a DataFrame for several."""
        names = [response.name for response in self.record.responses]
        return pd.DataFrame(values.T, labels, names).squeeze(axis=1)

    def _by_row(self, grids: Array, cells: Array | None = None) -> Labelled:
        design = self.live_model().design
        (t, entity), labels = design.index.rows(design.usable if cells is None else cells)
        return self._labelled(grids[:, t, entity], labels)

    @property
    def sample(self) -> pd.DataFrame:
        """The number of rows and entities used, and of those left out, by reason."""
        return self._keep("sample", lambda: self.live_model().design.account(self.nobs))

    @property
    def _extent(self) -> dict[str, str]:
        return self._keep("extent", lambda: summary.extent(self.live_model().design))

    # ----- The summary. A family overrides the four private methods.

    def summary_facts(self) -> Facts:
        """Return the family's own entries for the head of the summary."""
        return []

    def summary_tables(self, alpha: float) -> list[Table]:
        """Return the tables of coefficients."""
        return summary.coefficient_tables(self, alpha)

    def summary_tests(self) -> list[HypothesisTest]:
        """Return the tests that summaries and comparison tables show."""
        return wald.added_terms_test(self.record)

    def summary_notes(self) -> list[str]:
        """Return the notes below the tables."""
        return list(self.record.notes)

    _remarks = property(summary.remarks)
    summary = summary.summary

    def restrictions(self, names: Sequence[str]) -> Restrictions:
        """Return the overidentifying restrictions on these coefficients, for `hausman_test`."""
        return Restrictions()

    def report(self) -> Report:
        """Return the fit as a column of a table of several fits."""
        return panel_report(self)

    @property
    def _origin(self) -> Origin:
        state = self.record
        responses = [response.name for response in state.responses]
        return Origin(state.model, responses, self.nobs, self.n_entities, self.converged)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.record.model}: {self.record.formula}>"

    # ----- Saving

    def _contents(self) -> Contents:
        name = type(self).__name__
        return Contents(name, self.record, self.details, self._kept, self._data, self.scope)

    def to_saved(self) -> dict[str, Any]:
        """Return the plain data that `save` pickles and `dynpanel.from_saved` opens."""
        if self._model is None or self._data is not None:
            return file.write(self._contents())
        self._keep_sample()
        if not all(map(file.is_plain, self.scope.values())):
            self._keep_for_lost_model()
        data = SavedData(*self._model.source.panel.to_frame())
        return file.write(replace(self._contents(), data=data))

    def _keep_for_lost_model(self) -> None:
        """Compute all that needs the model: the caller's functions will not be there to make it."""
        self._keep_all()
        for name in self._row_results():
            getattr(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_saved, (self.to_saved(),)

    def __deepcopy__(self: R, memo: dict[int, Any]) -> R:
        """Copy the numbers. The model never changes, so the copy shares it."""
        record, details, kept = copy.deepcopy((self.record, self.details, self._kept), memo)
        contents = replace(self._contents(), record=record, details=details, kept=kept)
        return self.of_contents(contents, self._model, self._influence)

    def __copy__(self: R) -> R:
        return self.__deepcopy__({})

    def remove_data(self) -> None:
        """Free all that is as large as the data. Estimates, tests and the summary remain."""
        self._keep_all()
        self._kept.update(dict.fromkeys(self._row_results()))
        self.record = self.record.without_data()
        self._model = None
        self._data = None
        self._influence = None
        self._remove_held_data()

    def _remove_held_data(self) -> None:
        """Put `without_data` in the place of any other results that these hold."""

    def without_data(self: R) -> R:
        """Return a copy after `remove_data`. These results keep their data."""
        light = copy.copy(self)
        light.remove_data()
        return light


_RESULTS[PanelResults.__name__] = PanelResults


def from_saved(saved: dict[str, Any]) -> PanelResults:
    """Open the plain data that a saved result consists of.

    ``load`` and ``pickle`` call this. It is the only part of dynpanel that a saved file names.

    Parameters
    ----------
    saved : dict
        What ``results.to_saved()`` returned, in this or an earlier version.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year").fit()
    >>> dp.from_saved(res.to_saved()).params.equals(res.params)
    True
    """
    contents = file.read(saved, from_saved)
    return _RESULTS[contents.results_class].of_contents(contents)


from_saved.__module__ = "dynpanel"
