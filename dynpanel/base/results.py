"""The statsmodels results class that every estimator's results subclass."""

from __future__ import annotations

import copy
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from dynpanel._tables import Facts, PanelSummary, Table
from dynpanel._typing import Array, Codes
from dynpanel.base import saving, summary
from dynpanel.base.estimate import Estimate, Inference
from dynpanel.base.model import PanelModel
from dynpanel.base.prediction import regressors_on
from dynpanel.base.state import State, make_state
from dynpanel.base.wald import Wald, added_terms_test
from dynpanel.exceptions import DynpanelError, PanelDataError
from dynpanel.formula.patsy_bridge import caller_scope
from dynpanel.inference import HypothesisTest
from dynpanel.panel.transforms import TRANSFORMS, entity_means
from dynpanel.panel.values import Values
from dynpanel.postestimation import effects

T = TypeVar("T")
R = TypeVar("R", bound="PanelResults")
Labelled: TypeAlias = pd.Series | pd.DataFrame


class PanelResults(LikelihoodModelResults):
    """The results of any dynpanel estimator.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    nobs, n_entities : int
    cov_type : str
    use_t : bool
        Whether tests and intervals use t and F, with one degree of freedom less than there are
        clusters.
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
    _KEPT: ClassVar[tuple[str, ...]] = ("sample", "_extent")
    _KEPT_WITH_DATA: ClassVar[tuple[str, ...]] = (
        "resid",
        "fittedvalues",
        "entity_effects",
        "resid_transformed",
    )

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
        self.df_model = sum(not name.endswith("Intercept") for name in state["names"])
        self.df_resid = self.nobs - len(state["columns"])
        self.df_resid_inference = (
            self.df_resid if self.cov_type == "nonrobust" else state["n_clusters"] - 1
        )
        self.scale = 1.0

    # ----- Estimates and inference

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t and F distributions."""
        return self._state["use_t"]

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._state["use_t"] = bool(value)

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return pd.Series(self._state["params"], self._state["names"], copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        variances = np.diag(self._state["cov"])
        return pd.Series(np.sqrt(np.where(variances >= 0, variances, np.nan)), self._state["names"])

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def _distribution(self) -> Any:
        return stats.t(self.df_resid_inference) if self.use_t else stats.norm

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        return pd.Series(2 * self._distribution.sf(self.tvalues.abs()), self._state["names"])

    @property
    def llf(self) -> float:
        """The log-likelihood, which only likelihood estimators have."""
        raise AttributeError(f"{self._state['model']} has no likelihood.")

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients, since ``scale`` is 1."""
        return self.cov_params()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower and upper ends of intervals with coverage ``1 - alpha``."""
        if not 0 < alpha < 1:
            raise DynpanelError(f"alpha must lie between 0 and 1, as 0.05 does, not at {alpha!r}.")
        half = self._distribution.ppf(1 - alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the coefficients, of some columns, or of ``r_matrix @ params``."""
        names = self._state["names"]
        cov = pd.DataFrame(
            self._state["cov"] if cov_p is None else np.asarray(cov_p), names, names, copy=True
        )
        if column is not None:
            chosen = [c if isinstance(c, str) else names[c] for c in np.atleast_1d(column).tolist()]
            return cov.loc[chosen, chosen] if np.ndim(column) else cov.loc[chosen[0], chosen[0]]
        if r_matrix is not None:
            return (
                np.asarray(r_matrix)
                @ cov.to_numpy()
                @ np.asarray(r_matrix if other is None else other).T
            )
        return cov

    def _wald(self, cov: Any = None) -> Wald:
        return Wald(self._state, self.df_resid_inference, self.use_t, cov)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one at a time, as in ``t_test("L.y = 1")``."""
        return self._wald(cov_p).t_test(r_matrix, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, as in ``wald_test("L.y = 1, x = f")``."""
        if invcov is not None:
            raise DynpanelError("invcov is not supported. Pass the covariance itself, as cov_p.")
        return self._wald(cov_p).wald_test(
            r_matrix, use_f=use_f, df_constraints=df_constraints, scalar=scalar
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test, for each term, that the coefficients of all its columns are zero."""
        return self._wald().terms(skip_single, extra_constraints, combine_terms, scalar)

    @property
    def influence_function(self) -> pd.DataFrame | None:
        """Each entity's share in the estimation error. Its cross-product is a robust covariance."""
        state = self._state
        if state["influence"] is None:
            return None
        return pd.DataFrame(state["influence"], state["entities"], state["names"], copy=True)

    long_run = effects.long_run

    # ----- The model and its data

    @property
    def model(self) -> Model:
        """The model. Once the data are removed, a stand-in that knows only its names."""
        try:
            return self._live_model()
        except DynpanelError:
            return saving.DetachedModel(self._state)

    def _live_model(self) -> Any:
        """Return the model with its data, or raise an error that says why they are gone."""
        if self._model is None:
            if self._data is None:
                raise DynpanelError("This needs the data, which remove_data() removed. Fit again.")
            self._model = saving.rebuild_model(self._state, self._data, self._scope)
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

    def _refit(self: R, model: PanelModel, clusters: Codes | None) -> R:
        """Fit a resampled model as this one was fitted. ``clusters`` has a code for each entity."""
        groups = None if clusters is None else {"groups": Values(clusters[None], ())}
        return model.fit(cov_type=self.cov_type, cov_kwds=groups, **self._state["fit_options"])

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
    def resid(self) -> Labelled:
        """The residuals in levels, entity effects included, by entity and period."""
        return self._keep("resid", lambda: self._by_row(self._residual_grids()))

    @property
    def fittedvalues(self) -> Labelled:
        """The regressors times their coefficients, in levels, by entity and period."""

        def compute() -> Labelled:
            design = self._live_model()._design
            return self._by_row(
                np.array([design.combine(design.columns, b) for b in self._coefficients])
            )

        return self._keep("fittedvalues", compute)

    @property
    def entity_effects(self) -> Labelled:
        """Each entity's mean residual. With few periods it is a noisy estimate of the effect."""

        def compute() -> Labelled:
            design = self._live_model()._design
            order = design.index.order(design.sampled)
            means = entity_means(self._residual_grids(), design.usable)[:, 0, order]
            return self._labelled(means, design.index.entities[order])

        return self._keep("entity_effects", compute)

    @property
    def resid_idiosyncratic(self) -> Labelled | None:
        """The residuals less their entity's mean, by entity and period."""
        resid = self.resid
        if resid is None:
            return None
        return resid - self.entity_effects.reindex(resid.index.droplevel(-1)).to_numpy()

    @property
    def resid_transformed(self) -> Labelled:
        """First differences of the residuals, or forward deviations if the model uses those.

        A difference is labelled with its later period, a deviation with the period that deviates.
        """

        def compute() -> Labelled:
            usable = self._live_model()._design.usable
            name = self._state["options"].get("transform") or "fd"
            grids, cells = self._residual_grids(), np.zeros_like(usable)
            rows = slice(1, None) if name == "fd" else slice(None, -1)
            grids[:, rows], cells[rows] = (
                TRANSFORMS[name].apply(grids, usable),
                TRANSFORMS[name].rows(usable),
            )
            return self._by_row(grids, cells)

        return self._keep("resid_transformed", compute)

    @property
    def sample(self) -> pd.DataFrame:
        """The number of rows and entities used, and of those left out, by reason."""
        return self._keep("sample", lambda: self._live_model()._design.account(self.nobs))

    @property
    def _extent(self) -> dict[str, str]:
        return self._keep("extent", lambda: summary.extent(self._live_model()._design))

    def predict(
        self,
        exog: Any = None,
        *,
        entity_effects: bool = False,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> Labelled:
        """Predict one step ahead, rebuilding the lags from the data given.

        Parameters
        ----------
        exog : DataFrame, optional
            A panel with the formula's columns. By default, the estimation sample.
        entity_effects : bool, default False
            Add each entity's estimated effect. Every entity must then be one of the fit's.
        eval_env : int or mapping, default 0
            Where reopened results look for functions that the formula took from a scope.

        Returns
        -------
        Series
            With the index of ``exog``, and NaN where a regressor or its lag is missing.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> res = dp.SystemGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
        >>> res.predict(firms.head(3)).isna().tolist()
        [True, False, False]
        """
        if (exog is None or entity_effects) and self._state["entities"] is None:
            self._live_model()
        if exog is None:
            return self.fittedvalues + (
                self.resid - self.resid_idiosyncratic if entity_effects else 0
            )
        new = regressors_on(self._state, exog, ChainMap(self._scope, caller_scope(eval_env)))
        index, frame, placement = new.source.panel.index, new.source.frame, new.source.placement
        assert frame is not None and placement is not None
        grids = new.combine(self._coefficients)
        if entity_effects:
            known = pd.DataFrame(self.entity_effects).reindex(index.entities).to_numpy().T
            if (unknown := np.isnan(known[0]) & new.complete.any(axis=0)).any():
                raise PanelDataError(
                    f"The fit has no effect for {index.name(int(unknown.argmax()))}. Leave it out, "
                    "or predict without entity_effects."
                )
            grids += known[:, None]
        return self._labelled(
            np.array([placement.gather(g, len(frame)) for g in grids]), frame.index
        )

    # ----- The summary. A family overrides the four private methods.

    def _facts(self) -> Facts:
        """Return the family's own entries for the head of the summary."""
        return []

    def _tables(self, alpha: float) -> list[Table]:
        """Return the tables of coefficients."""
        return summary.coefficient_tables(self, alpha)

    def _tests(self) -> list[HypothesisTest]:
        """Return the tests that summaries and comparison tables show."""
        return added_terms_test(self._state)

    def _notes(self) -> list[str]:
        """Return the notes below the tables."""
        return list(self._state["notes"])

    def summary(self, alpha: float = 0.05, title: str | None = None) -> PanelSummary:
        """Return the tables of the fit, to print or to write with ``as_html`` and ``as_latex``.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage of the intervals.
        title : str, optional

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> res = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year").fit()
        >>> "Hansen" in str(res.summary())
        True
        """
        return summary.summarise(self, alpha, title)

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
