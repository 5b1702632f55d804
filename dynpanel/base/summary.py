"""Assemble the summary of any results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dynpanel._tables import PanelSummary, Table, facts_table, hypothesis_table, legend
from dynpanel.panel.design import Design
from dynpanel.postestimation.reports import NOT_CONVERGED

if TYPE_CHECKING:
    from dynpanel.base.results import PanelResults


def extent(design: Design) -> dict[str, str]:
    """Describe the periods of the sample."""
    calendar, periods = design.index.calendar, design.index.periods_in(design.usable)
    counts = design.usable.sum(axis=0)[design.sampled]
    lengths = f"{counts.min()} to {counts.max()}, mean {counts.mean():.1f}"
    return {
        "Periods": f"{calendar.label(periods[0])} to {calendar.label(periods[-1])}",
        "Periods per entity": lengths if np.ptp(counts) else str(counts[0]),
        "Time step": calendar.step_text,
    }


def coefficient_table(
    results: PanelResults, alpha: float, rows: Sequence[int], title: str = ""
) -> Table:
    """Return the table of these parameters."""
    columns, table = results.record.columns, results._table(alpha)
    body = [
        (column.name, column.label, *table.rows[row][1:])
        for row, column in ((row, columns[row % len(columns)]) for row in rows)
    ]
    return Table(title, ("", "role", *(table.header or ())[1:]), body, "lr" + table.align[1:])


def coefficient_tables(results: PanelResults, alpha: float) -> list[Table]:
    """Return a table for each response."""
    responses, k = results.record.responses, len(results.record.columns)
    titles = [f"Equation of {y.name}" * (len(responses) > 1) for y in responses]
    return [
        coefficient_table(results, alpha, range(i * k, i * k + k), t) for i, t in enumerate(titles)
    ]


def summary(self: PanelResults, alpha: float = 0.05, title: str | None = None) -> PanelSummary:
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
    state = self.record
    facts = [
        ("Dep. variable", ", ".join(response.name for response in state.responses)),
        ("Observations", self.nobs),
        ("Entities", self.n_entities),
        *self._extent.items(),
        ("Covariance", self.cov_type),
        *self.summary_facts(),
    ]
    tables = [
        facts_table(str(title or state.title), facts),
        *self.summary_tables(alpha),
        hypothesis_table(self.summary_tests()),
    ]
    roles = legend([column.label for column in state.columns])
    notes = [*remarks(self), roles, _left_out(self.sample), *self.summary_notes()]
    return PanelSummary(tables, list(dict.fromkeys(filter(None, notes))))


def remarks(self: PanelResults) -> list[str]:
    """Return what must be said wherever the coefficients and the tests are shown."""
    notes = [NOT_CONVERGED] * (not self.converged)
    notes += [f"Standard errors: {self.record.cov_description}."]
    for test in self.summary_tests():
        notes += [f"{test.name}: {test.reason}."] * bool(test.reason)
        notes += [f"{test.name}: {test.caveat}"] * bool(test.caveat)
    return notes


def _left_out(sample: pd.DataFrame) -> str:
    rows, entities = (sample.drop("used")[unit] for unit in ("rows", "entities"))
    reasons = "; ".join(f"{reason} ({n:,})" for reason, n in rows.items() if n)
    whole = f" Entities left out: {entities.sum():,}." * bool(entities.sum())
    return f"Rows left out: {reasons}.{whole}" if reasons else ""
