"""Choose the lag order of a panel VAR by GMM."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dynpanel._options import count
from dynpanel._tables import PanelSummary, Table, number
from dynpanel.exceptions import IdentificationError
from dynpanel.formula.spec import Regressor, Role
from dynpanel.var.methods import lag_columns

if TYPE_CHECKING:
    from dynpanel.var.model import PanelVAR

_CRITERIA = ("aic", "bic", "hqic")


class LagOrder:
    """What `PanelVAR.select_order` found.

    Attributes
    ----------
    table : DataFrame
        By order: Hansen's statistic with its ``df`` and ``pvalue``, and the three criteria.
    selected_orders : dict
        The order with the lowest value of each criterion.
    aic, bic, hqic : int
        The same, one by one.
    nobs : int
        The number of rows, which all the orders share.

    Examples
    --------
    >>> import dynpanel as dp
    >>> model = dp.PanelVAR.from_formula(
    ...     "n + w ~ L.n + L.w", dp.datasets.load("snmesp"),
    ...     entity="firm", time="year", method="difference",
    ... )
    >>> model.select_order(2).table["df"].tolist()
    [76, 72]
    """

    def __init__(self, table: pd.DataFrame, nobs: int) -> None:
        self.table, self.nobs = table, nobs
        self.selected_orders = {name: int(table[name].idxmin()) for name in _CRITERIA}
        self.aic, self.bic, self.hqic = self.selected_orders.values()

    def summary(self) -> PanelSummary:
        """Return the table, to print or to write with ``as_html`` and ``as_latex``."""
        rows = [
            (
                str(order),
                number(row["hansen"], 2),
                f"{row['df']:.0f}",
                f"{row['pvalue']:.3f}",
                *(number(row[c], 2) + " *"[self.selected_orders[c] == order] for c in _CRITERIA),
            )
            for order, row in self.table.iterrows()
        ]
        header = ("Order", "Hansen", "df", "p-value", "AIC", "BIC", "HQIC")
        note = (
            "* marks the lowest value of each of Andrews and Lu's criteria. All orders use the "
            f"same {self.nobs:,} rows and the same instruments."
        )
        return PanelSummary([Table("Lag order", header, rows, "lrrrrrr")], [note])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def compare_orders(model: PanelVAR, maxlags: int, fit_options: dict[str, Any]) -> LagOrder:
    """Fit each order, by leaving columns out of the model of the highest."""
    highest = _with_lags(model, count("maxlags", maxlags))
    design, rows = highest.design, {}
    lags = lag_columns(design)
    for order in range(1, maxlags + 1):
        lower = copy(highest)
        columns = (c for j, c in enumerate(design.columns) if j not in lags[order:])
        lower.design = replace(design, columns=tuple(columns))
        results: Any = lower.fit(**fit_options)
        test = results.hansen_test()
        found = {"hansen": test.statistic, "df": test.df, "pvalue": test.pvalue}
        rows[order] = found | results.andrews_lu().to_dict()
        if not results.converged or np.isnan(test.statistic):
            raise IdentificationError(
                f"Order {order} has no Hansen statistic: {test.reason or 'it did not converge'}. "
                "Use collapse=True, max_lag or steps=2."
            )
    return LagOrder(pd.DataFrame.from_dict(rows, orient="index").rename_axis("order"), results.nobs)


def _with_lags(model: PanelVAR, order: int) -> PanelVAR:
    """Return the model with lags 1 to ``order`` of every response."""
    spec, design = model.source.spec, model.design
    if order > design.index.shape[0] - 2:
        raise design.too_few_periods(order + 2, f"order {order}")
    lags = [
        Regressor(response.shifted(lag), Role.RESPONSE, from_response=True)
        for lag in range(1, order + 1)
        for response in spec.responses
    ]
    others = [regressor for regressor in spec.regressors if regressor.role is not Role.RESPONSE]
    spec = replace(spec, regressors=(*lags, *others))
    source = replace(model.source, spec=spec, formula=str(spec), memory={})
    return type(model)(source, **model.options)
