"""Smooth functions of the parameters, with errors by the delta method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dynpanel._tables import PanelSummary
from dynpanel._typing import Array
from dynpanel.core.covariance import delta_method
from dynpanel.core.fit import Estimates
from dynpanel.postestimation.coefficients import Coefficients, standard_errors
from dynpanel.postestimation.figures import plot_coefficients
from dynpanel.postestimation.reports import NOT_CONVERGED, Report

if TYPE_CHECKING:
    from dynpanel.base.results import PanelResults

STEP = 1e-4  # in standard errors, so that the units of a variable do not matter


@dataclass(frozen=True)
class Origin:
    """What tables say of the fit that results were derived from."""

    estimator: str
    responses: Sequence[str]
    nobs: int | None
    n_entities: int | None
    converged: bool


class DerivedModel:
    """Stands where statsmodels' tables look for a model, and knows the names that they ask for."""

    def __init__(self, responses: Sequence[str], names: Sequence[str]) -> None:
        self.endog_names = responses[0] if len(responses) == 1 else list(responses)
        self.exog_names = list(names)
        self.data = SimpleNamespace(param_names=list(names))
        self.k_constant = int("Intercept" in names)


class DerivedResults(Coefficients):
    """Functions of a fit's parameters, as `PanelResults.long_run` returns them.

    They have ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int``, ``cov_params``,
    ``t_test``, ``wald_test``, ``f_test``, ``summary``, ``summary_frame`` and ``plot_coefficients``,
    as a fit has.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.DifferenceGMM.from_formula("n ~ L.n + k", firms, entity="firm", time="year").fit()
    >>> res.long_run().summary_frame().columns.tolist()
    ['coef', 'std_err', 'statistic', 'pvalue', 'lower', 'upper']
    """

    _origin = Origin("", (), None, None, True)  # for pickles that hold none

    def __init__(
        self,
        fit: PanelResults,
        title: str,
        names: Sequence[str],
        values: Array,
        jacobian: Array,
        notes: Sequence[str] = (),
        responses: Sequence[str] | None = None,
    ) -> None:
        state = fit.record
        self._origin = replace(fit._origin, responses=responses or fit._origin.responses)
        cov = delta_method(jacobian, state.cov)
        self.record = Estimates(list(names), values, cov, fit.use_t)
        self.df_resid_inference, self._title = fit.df_resid_inference, title
        self._remarks = [NOT_CONVERGED] * (not fit.converged) + list(notes)
        self._remarks.append(f"Standard errors: delta method; {state.cov_description}.")

    plot_coefficients = plot_coefficients

    @property
    def model(self) -> DerivedModel:
        """The names of the response and of the parameters, where statsmodels looks for them."""
        return DerivedModel(self._origin.responses, self.record.names)

    @property
    def k_constant(self) -> int:
        """1 if the intercept is among the parameters, and otherwise 0."""
        return self.model.k_constant

    @property
    def nobs(self) -> int | None:
        """The number of the fit's observations."""
        return self._origin.nobs

    @property
    def n_entities(self) -> int | None:
        """The number of the fit's entities."""
        return self._origin.n_entities

    def report(self) -> Report:
        """Return the results as a column of a table of several fits."""
        return Report(
            self.params,
            self.bse,
            self.pvalues,
            self.conf_int,
            estimator=self._origin.estimator,
            responses=self._origin.responses,
            remarks=[f"{self._title}.", *self._remarks],
            nobs=self.nobs,
            n_entities=self.n_entities,
            converged=self._origin.converged,
        )

    def summary(self, alpha: float = 0.05) -> PanelSummary:
        """Return the table, to print or to write with ``as_html`` and ``as_latex``."""
        return PanelSummary([self._table(alpha, self._title)], self._remarks)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def jacobian(function: Callable[[Array], Array], params: Array, cov: Array) -> Array:
    """Return central differences, values by parameters. Complex steps would miss ``abs``."""
    errors = standard_errors(cov)
    steps = np.maximum(STEP * np.nan_to_num(errors), 1e-9 * np.abs(params))
    columns = []
    for step in np.diag(np.where(steps > 0, steps, STEP)):
        above, below = params + step, params - step
        columns.append((function(above) - function(below)) / (above - below).sum())
    return np.stack(columns, axis=-1)


def band(
    name: str, values: Array, errors: Array, critical: float, index: pd.Index, responses: list[str]
) -> pd.DataFrame:
    """Tabulate responses by rows with their intervals. Several stand each under its name."""
    columns, half = [name, "std_err", "lower", "upper"], critical * errors
    stacked = np.stack([values, errors, values - half, values + half], axis=-1)
    tables = [pd.DataFrame(rows, index, columns) for rows in stacked]
    return tables[0] if len(tables) == 1 else pd.concat(tables, axis=1, keys=responses)
