"""Smooth functions of the parameters, with standard errors by the delta method."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from dynpanel._record import Deferred
from dynpanel._typing import Array
from dynpanel.core.covariance import delta_method
from dynpanel.core.fit import Estimates, Fit
from dynpanel.findings import Finding, by_seriousness, warnings_among
from dynpanel.postestimation.coefficients import (
    SETS_REMARK,
    Coefficients,
    standard_errors,
    state_of,
)
from dynpanel.postestimation.reports import InvertedTest, Report
from dynpanel.saving.format1 import pickled
from dynpanel.tables.summary import PanelSummary, estimates_table

STEP = 1e-4  # in standard errors, so that the units of a variable do not matter


@dataclass(frozen=True)
class Origin:
    """What tables say of the fit that results were derived from."""

    estimator: str
    responses: Sequence[str]
    nobs: int | None
    n_entities: int | None
    converged: bool

    @staticmethod
    def of(fit: Fit, responses: Sequence[str] | None = None) -> Origin:
        """Describe a fit. ``responses`` are those of the derived results, if not the fit's."""
        responses = responses or fit.response_names
        return Origin(fit.model, responses, fit.nobs, fit.n_entities, fit.converged)


class DetachedModel(Model):
    """Stands in for a model that has no data. It knows the names that tables ask for."""

    endog = exog = None

    def __init__(
        self, responses: Sequence[str], regressors: list[str], names: list[str], formula: str = ""
    ) -> None:
        self.formula = formula
        self.k_constant = int("Intercept" in regressors)
        self.data = SimpleNamespace(
            ynames=responses[0] if len(responses) == 1 else list(responses),
            xnames=regressors,
            param_names=names,
        )


@dataclass
class DerivedState:
    """All that derived results hold."""

    record: Estimates
    origin: Origin
    remarks: list[str]
    sets: Mapping[str, InvertedTest] = field(default_factory=dict)  # in place of Wald intervals
    inherited: Deferred[Sequence[Finding]] = Deferred(tuple)  # noqa: RUF009

    def inherit(
        self, findings: Callable[[], Sequence[Finding]], sets: Mapping[str, InvertedTest] = {}
    ) -> None:
        """Take on the fit's warnings, once they are asked for: finding them can take a search."""
        self.inherited = Deferred(findings)
        if sets:
            self.sets = sets
            self.remarks.append(SETS_REMARK)


class DerivedResults(Coefficients):
    """Functions of a fit's parameters, as `PanelResults.long_run` returns them.

    They have ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int``, ``cov_params``,
    ``t_test``, ``wald_test``, ``f_test``, ``summary``, ``summary_frame``, ``plot_coefficients``
    and ``findings``, as a fit has.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.DifferenceGMM.from_formula("n ~ L.n + k", firms, entity="firm", time="year").fit()
    >>> res.long_run().summary_frame().columns.tolist()
    ['coef', 'std_err', 'statistic', 'pvalue', 'lower', 'upper']
    """

    _state: DerivedState

    def __init__(
        self, estimates: Estimates, df: int, origin: Origin, title: str, remarks: Sequence[str]
    ) -> None:
        self._state = DerivedState(estimates, origin, list(remarks))
        self.df_resid_inference = df
        self.title = title

    @property
    def _sets(self) -> Mapping[str, InvertedTest]:
        return self._state.sets

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What was found about these estimates, and the warnings of their fit."""
        found = self._record.findings
        covered = {entry.topic for entry in found}
        inherited = warnings_among(self._state.inherited.value)
        others = [replace(f, invalid_errors=()) for f in inherited if f.topic not in covered]
        return by_seriousness([*found, *others])

    def __getstate__(self) -> dict[str, Any]:
        """Leave the fit and its data behind. These names are the saved format."""
        attributes = dict(vars(self))
        state = attributes.pop("_state")
        record = replace(state.record, findings=self.findings)
        held = {"origin": state.origin, "_remarks": state.remarks, "_inverted": state.sets}
        return {"record": record} | held | attributes

    def __setstate__(self, saved: dict[str, Any]) -> None:
        attributes = pickled.derived_results(saved, lambda results: state_of(results).record)
        self._state = DerivedState(
            attributes.pop("record"),
            attributes.pop("origin", Origin("", (), None, None, True)),  # format 1 has none
            attributes.pop("_remarks"),
            attributes.pop("_inverted", {}),
        )
        vars(self).update(attributes)

    @property
    def model(self) -> DetachedModel:
        """The names of the response and of the parameters, where statsmodels looks for them."""
        names = list(self._record.names)
        return DetachedModel(self._state.origin.responses, names, names)

    @property
    def k_constant(self) -> int:
        """1 if the intercept is among the parameters, and otherwise 0."""
        return self.model.k_constant

    @property
    def nobs(self) -> int | None:
        """The number of the fit's observations."""
        return self._state.origin.nobs

    @property
    def n_entities(self) -> int | None:
        """The number of the fit's entities."""
        return self._state.origin.n_entities

    def _report(self) -> Report:
        return replace(super()._report(), remarks=[f"{self.title}.", *self._state.remarks])

    def summary(self, alpha: float = 0.05) -> PanelSummary:
        """Return the table, to print or to write with ``as_html`` and ``as_latex``."""
        stubs = {"": self._record.names}
        table = estimates_table(self.title, stubs, self._tabulated(alpha), self.use_t, alpha)
        notes = [*(found.line for found in self.findings), *self._state.remarks]
        return PanelSummary([table], notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def by_delta_method(
    fit: Fit, names: Sequence[str], values: Array, slopes: Array, found: Sequence[Finding] = ()
) -> Estimates:
    """Return functions of a fit's parameters, given their values, Jacobian and own findings.

    A function of a parameter whose standard error is not valid has no valid one either.
    """
    inherited = []
    for entry in warnings_among(fit.known_findings):
        is_affected = slopes[:, np.isin(fit.names, entry.invalid_errors)].any(axis=1)
        inherited.append(replace(entry, invalid_errors=tuple(pd.Index(names)[is_affected])))
    cov = delta_method(slopes, fit.cov)
    return Estimates(list(names), values, cov, fit.use_t, findings=(*found, *inherited))


def weight_remarks(fit: Fit) -> list[str]:
    """Return what a table says of the sampling weights."""
    return [] if fit.weights is None else [f"Weighted by {fit.weights.name}."]


def delta_remarks(fit: Fit) -> list[str]:
    """Return what a table of functions of the parameters says below them."""
    return [f"Standard errors: delta method; {fit.cov_description}.", *weight_remarks(fit)]


def jacobian(function: Callable[[Array], Array], params: Array, cov: Array) -> Array:
    """Return central differences, values by parameters. Complex steps would miss ``abs``."""
    steps = np.maximum(STEP * np.nan_to_num(standard_errors(cov)), 1e-9 * np.abs(params))
    columns = []
    for step in np.diag(np.where(steps > 0, steps, STEP)):
        above = params + step
        below = params - step
        columns.append((function(above) - function(below)) / (above - below).sum())
    return np.stack(columns, axis=-1)


def band(
    name: str, values: Array, std_err: Array, critical: float, index: pd.Index, responses: list[str]
) -> pd.DataFrame:
    """Tabulate responses by rows with their intervals. Several stand each under its name."""
    half = critical * std_err
    stacked = np.stack([values, std_err, values - half, values + half], axis=-1)
    tables = [pd.DataFrame(rows, index, [name, "std_err", "lower", "upper"]) for rows in stacked]
    return tables[0] if len(tables) == 1 else pd.concat(tables, axis=1, keys=responses)
