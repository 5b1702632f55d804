"""How results are made, copied and saved."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from dynpanel._linalg import NOTHING_LEFT
from dynpanel._options import listing
from dynpanel._record import Deferred
from dynpanel._typing import Array
from dynpanel.base import summary
from dynpanel.base.model import PanelModel
from dynpanel.base.state import FitState
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.estimate import Estimate
from dynpanel.core.fit import CellEffects, ColumnFacts, Fit, Recipe
from dynpanel.core.influence import Influence
from dynpanel.exceptions import DynpanelError
from dynpanel.findings import Finding, needs_inference, report, warning
from dynpanel.formula.spec import Role
from dynpanel.postestimation.coefficients import Coefficients
from dynpanel.postestimation.derived import DetachedModel
from dynpanel.saving import file
from dynpanel.saving.file import Contents, SavedData

R = TypeVar("R", bound="StoredResults")
# The kept attributes that are as large as the data.
ROW_RESULTS = "resid", "fittedvalues", "entity_effects", "resid_transformed"


class StoredResults(Coefficients):
    """Results as they are made, copied and saved.

    A family computes what needs the data through its state's ``keep``, and lists it in
    `_keep_all`, so that it outlives `remove_data`.
    """

    _state_class: ClassVar[type[FitState]] = FitState
    _state: FitState
    _record: Fit
    _row_results: tuple[str, ...] = ROW_RESULTS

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
        record = _record_fit(model, estimate, influence, cov_options, fit_options)
        name = type(self).__name__
        scope = model.source.scope
        given = cov_options.cov_kwds
        state = self._state_class(name, record, details, {}, None, scope, given, model, influence)
        self._start(state)

    def __setstate__(self, contents: Contents) -> None:
        self._start(self._state_class(**vars(contents)))

    def _start(self, state: FitState) -> None:
        """Take on a state, and set what statsmodels' results have."""
        self._state = state
        fit = state.record
        self.nobs = fit.nobs
        self.n_entities = fit.n_entities
        self.cov_type = fit.cov_type
        self.cov_kwds = {"description": fit.cov_description}
        n_intercepts = len(fit.having(Role.INTERCEPT))
        self.k_constant = min(n_intercepts, 1)
        self.df_model = len(fit.names) - n_intercepts
        self.df_resid = fit.nobs - len(fit.columns)
        is_classical = fit.cov_type == "nonrobust"
        self.df_resid_inference = self.df_resid if is_classical else fit.n_clusters - 1
        self.scale = 1.0

    @property
    def _details(self) -> Any:
        return self._state.details

    @property
    def converged(self) -> bool:
        """Whether every iteration converged."""
        return self._record.converged

    @converged.setter
    def converged(self, value: bool) -> None:
        self._state.record = replace(self._record, converged=bool(value))

    @property
    def model(self) -> Model:
        """The model. Once the data are removed, a stand-in that knows only its names."""
        try:
            return self._state.model()
        except DynpanelError:
            fit = self._record
            regressors = [column.name for column in fit.columns]
            return DetachedModel(fit.response_names, regressors, fit.names, fit.formula)

    # ----- What is computed from the data on demand

    def _keep_all(self) -> None:
        """Compute what must outlive the model, other than what has a value for each row."""
        self._keep_sample()

    def _keep_sample(self) -> None:
        """Count the rows now: a saved file lacks those that had no data."""
        _ = self.sample, self._extent

    @property
    def sample(self) -> pd.DataFrame:
        """The number of rows and entities used, and of those left out, by reason."""
        return self._state.keep("sample", lambda: self._state.design.account(self.nobs))

    @property
    def _extent(self) -> dict[str, str]:
        return self._state.keep("extent", lambda: summary.extent(self._state.design))

    # ----- Saving

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a file. If that fails, an earlier file of that name is unchanged.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool, default False
            Leave out the data, and once the file is written, remove them from these results too.
        """
        if not remove_data:
            file.save(self, fname)
            return
        self._keep_all()  # once, for the copy too
        file.save(without_data(self), fname)
        self.remove_data()

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open what `save` wrote, in this or an earlier version. Open only files that you trust."""
        return file.load(fname)

    def to_saved(self) -> dict[str, Any]:
        """Return the plain data that `save` pickles and `dynpanel.from_saved` opens."""
        state = self._state
        if state.is_remote:  # the rows stay where they are
            self._keep_all()
            return without_data(self).to_saved()
        if state.data is not None or not state.has_data:
            return file.write(state)
        self._keep_sample()
        if not all(map(file.is_plain, state.scope.values())):
            self._keep_for_lost_model()
        return file.write(replace(state, data=SavedData(*state.model().source.panel.to_frame())))

    def _keep_for_lost_model(self) -> None:
        """Compute all that needs the model: the caller's functions will not be there to make it."""
        self._keep_all()
        for name in self._row_results:
            getattr(self, name)

    def __deepcopy__(self: R, memo: dict[int, Any]) -> R:
        twin = type(self).__new__(type(self))
        twin._start(copy.deepcopy(self._state, memo))
        return twin

    def __copy__(self: R) -> R:
        return self.__deepcopy__({})

    def remove_data(self) -> None:
        """Free all that is as large as the data. Estimates, tests and the summary remain."""
        self._keep_all()
        self._state.kept.update(dict.fromkeys(self._row_results))
        self._state.remove_data()


def without_data(results: R) -> R:
    """Return a copy after ``remove_data``. The results keep their data."""
    light = copy.copy(results)
    light.remove_data()
    return light


# ----- The record of a new fit


def _record_fit(
    model: PanelModel,
    estimate: Estimate,
    influence: Influence,
    cov_options: CovarianceOptions,
    fit_options: Mapping[str, Any],
) -> Fit:
    """Return the record, having reported what is wrong with the standard errors."""
    design = model.design
    cov = cov_options.covariance(estimate)
    if estimate.converged or not np.isnan(cov).all():  # else the estimator has said why
        report(_without_variance(model.param_names, estimate.params, cov))
    if needs_inference():
        report(model.doubtful_standard_errors(cov_options) + cov_options.findings(estimate))
    given = model.given_variables
    fit = Fit(
        names=model.param_names,
        params=estimate.params,
        cov=cov,
        use_t=cov_options.use_t or estimate.small,
        model=type(model).__name__,
        title=model.title,
        formula=model.formula,
        time_effects=model.source.time_effects,
        options=dict(model.options),
        fit_options=dict(fit_options),
        recipe=Recipe.of(model.source, design),
        responses=[ColumnFacts.of(column) for column in design.responses],
        columns=[ColumnFacts.of(column, given) for column in design.columns],
        dropped=list(design.dropped),
        transform=model.transform_name,
        cov_type=cov_options.cov_type,
        cov_description=cov_options.describe(estimate),
        small_factor=cov_options.factor(estimate),
        nobs=int(estimate.nobs),
        n_entities=int(design.sampled.sum()),
        converged=bool(estimate.converged),
        clusters=cov_options.clusters,
        entities=None,
        deferred_influence=None,
        two_way=cov_options.two_way,
        weights=None if design.weights is None else design.weights.facts,
        cell_effects=CellEffects.of(design, estimate.params),
    )
    return _with_entities(fit, model, influence) if model.source.in_memory else fit


def _with_entities(fit: Fit, model: PanelModel, influence: Influence) -> Fit:
    """Add what has a row for each entity of the sample. That of a Dask DataFrame stays remote."""
    index = model.design.index
    sample = index.order(model.sampled)
    is_whole_grid = np.array_equal(sample, np.arange(len(model.sampled)))
    rows = slice(None) if is_whole_grid else sample
    return replace(
        fit,
        clusters=fit.clusters.take(rows),
        entities=index.entities[rows],
        deferred_influence=Deferred(lambda: influence.collect()[rows]),
        two_way=None if fit.two_way is None else fit.two_way.take(rows),
    )


def _without_variance(names: list[str], params: Array, cov: Array) -> list[Finding]:
    is_omitted = (params == 0) & (np.diag(cov) == 0)  # the estimator has said why
    sound = (np.diag(cov) > (NOTHING_LEFT * params) ** 2) | is_omitted
    unsound = [name for name, is_sound in zip(names, sound, strict=True) if not is_sound]
    if not unsound:
        return []
    finding = (
        f"The estimated variance of {listing(unsound)} is negative or all but zero, so standard "
        "errors and tests mean nothing: the sample is too small for this model, or the model fits "
        "exactly."
    )
    return [warning("No standard error", "inference", finding, invalid_errors=unsound)]
