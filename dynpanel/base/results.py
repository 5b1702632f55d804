"""The statsmodels results class that every estimator's results subclass."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, Model

from dynpanel._tables import Facts, Table
from dynpanel._typing import Array
from dynpanel.base import saving, summary, wald
from dynpanel.base.estimate import Estimate, Inference
from dynpanel.base.model import PanelModel
from dynpanel.base.state import State, make_state
from dynpanel.exceptions import DynpanelError, FormulaError, warn_all
from dynpanel.formula.spec import Role
from dynpanel.inference import HypothesisTest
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

T = TypeVar("T")
R = TypeVar("R", bound="PanelResults")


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

    # Attributes that need the data, and that are therefore computed before saving. Those of the
    # second kind are as large as the data, and go with them.
    _KEPT: ClassVar[tuple[str, ...]] = ("sample", "_extent", "_reads")
    _KEPT_WITH_DATA: ClassVar[tuple[str, ...]] = (
        "resid",
        "fittedvalues",
        "entity_effects",
        "resid_transformed",
    )

    _state: State

    def __init_subclass__(cls) -> None:
        saving.RESULTS.setdefault(cls.__name__, cls)

    def __init__(
        self,
        model: PanelModel,
        estimate: Estimate,
        inference: Inference,
        fit_options: dict[str, Any],
        details: Any,
    ) -> None:
        state = make_state(model, estimate, inference, fit_options)
        self._start(state, details, model._source.scope, {}, model, None)
        summary.check_covariance(state)
        state["notes"] += warn_all(model._doubtful_standard_errors(inference))

    def _start(
        self,
        state: State,
        details: Any,
        scope: dict[str, Any],
        kept: dict[str, Any],
        model: PanelModel | None,
        data: dict[str, Any] | None,
    ) -> None:
        """Set all that results hold, whether they are new or reopened."""
        self._state, self._details, self._scope, self._kept = state, details, scope, kept
        self._model, self._data = model, data
        self.nobs, self.n_entities = state["nobs"], state["n_entities"]
        self.cov_type, self.converged = state["cov_type"], state["converged"]
        self.cov_kwds = {"description": state["cov_description"]}
        self.df_model = len(state["names"]) - len(self._having(Role.INTERCEPT))
        self.df_resid = self.nobs - len(state["columns"])
        self.df_resid_inference = (
            self.df_resid if self.cov_type == "nonrobust" else state["n_clusters"] - 1
        )
        self.k_constant = int(bool(self._having(Role.INTERCEPT)))
        self.scale = 1.0

    # ----- Estimates and inference

    @property
    def llf(self) -> float:
        """The log-likelihood, which only likelihood estimators have."""
        raise AttributeError(f"{self._state['model']} has no likelihood.")

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients, since ``scale`` is 1."""
        return self.cov_params()

    @property
    def influence_function(self) -> pd.DataFrame | None:
        """Each entity's share in the estimation error. Its cross-product is a robust covariance."""
        state = self._state
        if state["influence"] is None:
            return None
        return pd.DataFrame(state["influence"], state["entities"], state["names"], copy=True)

    def _having(self, *roles: Role) -> list[str]:
        """Return the names of the parameters whose regressors have one of these roles."""
        columns = self._state["columns"] * len(self._state["responses"])
        pairs = zip(self._state["names"], columns, strict=True)
        return [name for name, column in pairs if Role(column["role"]) in roles]

    @property
    def _slopes(self) -> list[str]:
        columns = self._state["columns"] * len(self._state["responses"])
        nuisance = self._having(Role.INTERCEPT, Role.TIME)
        pairs = zip(self._state["names"], columns, strict=True)
        return [name for name, column in pairs if not (column["added"] or name in nuisance)]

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
            return self._live_model()
        except DynpanelError:
            return saving.DetachedModel(self._state)

    def _require_data(self) -> None:
        if self._model is None and self._data is None:
            raise DynpanelError("This needs the data, which remove_data() removed. Fit again.")

    def _live_model(self) -> Any:
        """Return the model with its data, or raise an error that says why they are gone."""
        self._require_data()
        if self._model is None and self._data is not None:
            try:
                self._model = saving.rebuild_model(self._state, self._data, self._scope)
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
        """Compute all that must outlive the data or the functions of the caller's scope."""
        for name in self._KEPT + self._KEPT_WITH_DATA:
            getattr(self, name)
        self._tests()

    @property
    def _coefficients(self) -> Array:
        """The coefficients as responses by regressors."""
        return self._state["params"].reshape(len(self._state["responses"]), -1)

    def _on_grid(self, rows: Array) -> Array:
        """Spread a row for each entity of the sample over the entities of the grid."""
        model = self._live_model()
        order = model._design.index.order(model._sampled)
        spread = np.zeros((len(model._sampled), *rows.shape[1:]), rows.dtype)
        spread[order] = rows
        return spread

    def _residual_grids(self) -> Array:
        """Return the level residuals, responses by periods by entities; zero outside the sample."""
        return self._live_model()._design.residuals(self._state["params"])

    def _labelled(self, values: Array, labels: pd.Index) -> Labelled:
        """Label responses by rows: a Series for one response, a DataFrame for several."""
        names = [response["name"] for response in self._state["responses"]]
        return pd.DataFrame(values.T, labels, names).squeeze(axis=1)

    def _by_row(self, grids: Array, cells: Array | None = None) -> Labelled:
        design = self._live_model()._design
        (t, entity), labels = design.index.rows(design.usable if cells is None else cells)
        return self._labelled(grids[:, t, entity], labels)

    @property
    def sample(self) -> pd.DataFrame:
        """The number of rows and entities used, and of those left out, by reason."""
        return self._keep("sample", lambda: self._live_model()._design.account(self.nobs))

    @property
    def _extent(self) -> dict[str, str]:
        return self._keep("extent", lambda: summary.extent(self._live_model()._design))

    @property
    def _reads(self) -> list[list[str]]:
        """The columns of the data that each regressor is made from."""

        def compute() -> list[list[str]]:
            return [sorted(c.regressor.term.columns) for c in self._live_model()._design.columns]

        return self._keep("reads", compute)

    # ----- The summary. A family overrides the four private methods.

    def _facts(self) -> Facts:
        """Return the family's own entries for the head of the summary."""
        return []

    def _tables(self, alpha: float) -> list[Table]:
        """Return the tables of coefficients."""
        return summary.coefficient_tables(self, alpha)

    def _tests(self) -> list[HypothesisTest]:
        """Return the tests that summaries and comparison tables show."""
        return wald.added_terms_test(self._state)

    def _notes(self) -> list[str]:
        """Return the notes below the tables."""
        return list(self._state["notes"])

    _remarks = property(summary.remarks)
    summary = summary.summary

    def _report(self) -> Report:
        return panel_report(self)

    @property
    def _origin(self) -> Origin:
        state = self._state
        responses = [response["name"] for response in state["responses"]]
        return Origin(state["model"], responses, self.nobs, self.n_entities, self.converged)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._state['model']}: {self._state['formula']}>"

    # ----- Saving

    def _saved_data(self) -> dict[str, Any] | None:
        """Return the columns that the formula reads, and the subset."""
        if self._model is None or self._data is not None:
            return self._data
        frame, subset = self._model._source.panel.to_frame()
        return {"frame": frame, "subset": subset}

    def to_saved(self) -> dict[str, Any]:
        """Return the plain data that `save` pickles and `dynpanel.from_saved` opens."""
        return saving.to_saved(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.from_saved, (self.to_saved(),)

    def __deepcopy__(self: R, memo: dict[int, Any]) -> R:
        """Copy the numbers. The model never changes, so the copy shares it."""
        twin = type(self).__new__(type(self))
        state, details, kept = copy.deepcopy((self._state, self._details, self._kept), memo)
        twin._start(state, details, self._scope, kept, self._model, self._data)
        return twin

    def __copy__(self: R) -> R:
        return self.__deepcopy__({})

    def remove_data(self) -> None:
        """Free all that is as large as the data. Estimates, tests and the summary remain."""
        for name in self._KEPT:
            getattr(self, name)
        self._tests()
        self._kept.update(dict.fromkeys(self._KEPT_WITH_DATA))
        self._state.update({"entities": None, "influence": None, "clusters": None})
        self._model = self._data = None
        for holder in (self._details, self._state["options"]):
            for name, held in holder.items():
                if isinstance(held, PanelResults):
                    holder[name] = copy.copy(held)  # the caller may still want the original
                    holder[name].remove_data()
