"""Assemble the summary of any results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dynpanel._options import listing
from dynpanel._tables import PanelSummary, Table, facts_table, hypothesis_table, legend, number
from dynpanel.base.state import State
from dynpanel.exceptions import warn
from dynpanel.panel.design import Design

if TYPE_CHECKING:
    from dynpanel.base.results import PanelResults


def check_covariance(state: State) -> None:
    """Warn of variances that give no standard error, and note them for the summary."""
    bad = [name for name, v in zip(state["names"], np.diag(state["cov"]), strict=True) if not v > 0]
    if bad:
        state["notes"].append(
            f"The estimated variance of {listing(bad)} is not positive: the sample is too small "
            "for this model, or the model fits exactly."
        )
        warn(state["notes"][-1])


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
    columns = results._state["columns"]
    letter = "t" if results.use_t else "z"
    header = (
        "",
        "role",
        "coef",
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    )
    numbers = np.column_stack(
        [results.params, results.bse, results.tvalues, results.pvalues, results.conf_int(alpha)]
    )
    body = []
    for row in rows:
        column, (b, se, t, p, low, high) = columns[row % len(columns)], numbers[row]
        ratio = f"{t:.2f}" if abs(t) < 1e4 else f"{t:.0e}"
        body.append(
            (
                column["name"],
                column["label"],
                number(b),
                number(se),
                ratio,
                f"{p:.3f}",
                number(low, 3),
                number(high, 3),
            )
        )
    return Table(title, header, body, "lrrrrrrr")


def coefficient_tables(results: PanelResults, alpha: float) -> list[Table]:
    """Return a table for each response."""
    responses, k = results._state["responses"], len(results._state["columns"])
    titles = [f"Equation of {y['name']}" * (len(responses) > 1) for y in responses]
    return [
        coefficient_table(results, alpha, range(i * k, i * k + k), t) for i, t in enumerate(titles)
    ]


def summarise(results: PanelResults, alpha: float, title: str | None) -> PanelSummary:
    """Return the summary: facts, coefficients, tests and notes."""
    state, tests = results._state, results._tests()
    facts = [
        ("Dep. variable", ", ".join(response["name"] for response in state["responses"])),
        ("Observations", results.nobs),
        ("Entities", results.n_entities),
        *results._extent.items(),
        ("Covariance", results.cov_type),
        *results._facts(),
    ]
    tables = [
        facts_table(title or state["title"], facts),
        *results._tables(alpha),
        hypothesis_table(tests),
    ]
    notes = ["The fit did not converge: do not rely on these numbers."] * (not results.converged)
    notes += [f"Standard errors: {state['cov_description']}."]
    notes += [legend([column["label"] for column in state["columns"]])]
    notes += [f"{test.name}: {test.reason}." for test in tests if test.reason]
    notes += [f"{test.name}: {test.caveat}" for test in tests if test.caveat]
    left_out = results.sample.drop("used")
    if left_out["rows"].sum():
        reasons = "; ".join(f"{reason} ({n:,})" for reason, n in left_out["rows"].items() if n)
        entities = f" Entities left out: {left_out['entities'].sum():,}." * bool(
            left_out["entities"].sum()
        )
        notes.append(f"Rows left out: {reasons}.{entities}")
    return PanelSummary(tables, list(dict.fromkeys(notes + results._notes())))
