"""A report, in plain words, on whether to trust a GMM fit."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from dynpanel._linalg import inverse
from dynpanel._markup import escape_html
from dynpanel._options import listing
from dynpanel.exceptions import DynpanelError
from dynpanel.formula.spec import Role
from dynpanel.gmm.checks import ALL_LEVELS
from dynpanel.inference import HypothesisTest
from dynpanel.panel.design import Design
from dynpanel.panel.transforms import demeaned

if TYPE_CHECKING:
    from dynpanel.base.results import PanelResults
    from dynpanel.gmm.results import GMMResults

LEVEL = 0.05


class Finding(NamedTuple):
    """One line of the report."""

    topic: str
    status: str  # "ok", "warning" or "not available"
    finding: str
    remedy: str = ""


class Diagnosis:
    """What ``diagnose()`` found. Printing it gives the report; tests are judged at 5%.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year").fit()
    >>> list(res.diagnose().table.columns)
    ['status', 'finding', 'remedy']
    """

    def __init__(self, findings: Iterable[tuple[str, ...]]) -> None:
        self._findings = [Finding(*found) for found in findings]

    @property
    def table(self) -> pd.DataFrame:
        """The status, the finding and the remedy, by topic."""
        return pd.DataFrame(self._findings).set_index("topic")

    def __repr__(self) -> str:
        lines = []
        for topic, status, *texts in self._findings:
            lines.append(f"[{status}] {topic}")
            for text in filter(None, texts):
                lines.append(textwrap.indent(textwrap.fill(text, 76), "    "))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{escape_html(self)}</pre>"


def finding(topic: str, bad: bool, text: str, remedy: str) -> Finding:
    """Return a finding, which keeps its remedy only if it is a warning."""
    return Finding(topic, "warning", text, remedy) if bad else Finding(topic, "ok", text)


def of_test(
    test: HypothesisTest, good: str, bad: str, remedy: str, should_reject: bool = False
) -> Finding:
    """Return what a test means."""
    if test.reason:
        return Finding(test.name, "not available", f"There is no test: {test.reason}.")
    failed = (test.pvalue < LEVEL) != should_reject
    text = f"{test._outcome}. {bad if failed else good}" + f" But {test.caveat}" * bool(test.caveat)
    return finding(test.name, failed or bool(test.caveat), text, remedy)


def gmm_findings(results: GMMResults) -> Iterator[Finding]:
    """Yield the findings on a GMM fit."""
    design = results._live_model()._design
    y = design.responses[0].name
    deeper = (
        max(
            (c["lag"] for c in results._state["columns"] if c["role"] == Role.RESPONSE.value),
            default=0,
        )
        + 1
    )
    lag = f"L{deeper if deeper > 1 else ''}.{y}"
    if not results.converged:
        yield finding(
            "Convergence", True, "The fit did not converge.", "Use steps=2, or collapse=True."
        )
    yield of_test(
        results.ar_test(2),
        "There is no sign of serial correlation in the errors.",
        f"The errors seem serially correlated, so the second lag of {y} is not a valid instrument.",
        f"Add {lag} to part 1, or start the instruments later: gmm({y}, lags=(3, None)).",
    )
    yield of_test(
        results.hansen_test(),
        "The instruments agree with one another.",
        "The instruments disagree: some are invalid, or the model is misspecified.",
        f"Wrap a doubtful regressor in pred() or endog(), add {lag}"
        + (
            ", or set time_effects=True."
            if not design.having(Role.TIME)
            else ", or lag a regressor."
        ),
    )
    yield _differences(results)
    yield _count(results, y)
    yield of_test(
        results.underidentification_test(),
        "The instruments are related to the regressors, though they may still be weak.",
        "The instruments may not identify every coefficient, so the estimates may be biased.",
        f"Keep to near lags, as in gmm({y}, lags=(2, 3)), use fewer endog() terms, or add level "
        "instruments with SystemGMM.",
        should_reject=True,
    )
    yield stability(results)
    yield _bounds(results, design, y)


def _differences(results: GMMResults) -> Finding:
    topic, table = "Difference-in-Hansen tests", results.diff_hansen_test()
    tested = table[table["pvalue"].notna()]
    if tested.empty:
        return Finding(topic, "not available", f"No block can be tested: {table['note'].iloc[-1]}.")
    rejected = tested[tested["pvalue"] < LEVEL]
    if rejected.empty:
        text = f"None of the {len(tested)} sets of instruments conflicts with the others."
        return Finding(topic, "ok", text)
    equations = {**results.instruments["equation"], ALL_LEVELS: "level"}
    remedies = {
        ("gmm", True): 'Keep a level block out with gmm(..., eq="diff"), or use DifferenceGMM.',
        ("gmm", False): "Start a gmm() one lag later, or turn pred() into endog().",
        ("iv(", True): "Take the term out of uncorr(), or put it in corr().",
        ("iv(", False): "Wrap the regressor in pred() or endog().",
    }
    kinds = {
        (name[:3].replace("all", "gmm"), equations[name] == "level") for name in rejected.index
    }
    advice = [text for kind, text in remedies.items() if kind in kinds]
    blocks = listing((f"{name} (p = {p:.3f})" for name, p in rejected["pvalue"].items()), most=6)
    text = f"Of {len(tested)} sets of instruments, these conflict with the others: {blocks}."
    return Finding(topic, "warning", text, " ".join(advice) or "Add a lag of the response.")


def _count(results: GMMResults, y: str) -> Finding:
    n, groups = results.n_instruments, results._state["n_clusters"]
    units = "entities" if groups == results.n_entities else "clusters"
    many = n > groups / 2
    text = f"There are {n:,} instruments for {groups:,} {units}."
    text += " So many can bias the estimates and keep Hansen's test from rejecting." * many
    return finding("Instrument count", many, text, f"Use collapse=True, or gmm({y}, lags=(2, 4)).")


def stability(results: PanelResults) -> Finding:
    """Return whether shocks die out."""
    from dynpanel.postestimation.dynamics import largest_root

    try:
        root = largest_root(results)
    except DynpanelError:
        return Finding("Stability", "not available", "The model is not linear in the response.")
    y = results._state["responses"][0]["name"]
    text = f"The largest root has modulus {root:.3f}, so shocks "
    text += "die out." if root < 1 else "do not die out, and there are no long-run effects."
    remedy = f"Allow for trends with time_effects=True, or model the change: D.{y} ~ LD.{y} + ..."
    return finding("Stability", root >= 1, text, remedy)


def _bounds(results: GMMResults, design: Design, y: str) -> Finding:
    """Compare the lag coefficients' sum with two estimates that err on opposite sides of it."""
    topic = "Within and pooled OLS bounds"
    diff = design.responses[0].regressor.term.split()[2]
    lags = np.array(
        [c.role is Role.RESPONSE and c.regressor.term.split()[2] <= diff for c in design.columns]
    )
    if not lags.any():
        return Finding(topic, "not available", "The model has no lag of the response.")
    columns = (design.responses[0], *design.columns)
    within, pooled = np.zeros((len(columns),) * 2), np.zeros((len(columns) + 1,) * 2)
    for entities in design.chunks():
        values, usable = design.stack(columns, entities), design.usable[:, entities]
        for gram, stacked in (
            (within, demeaned(values, usable)),
            (pooled, np.vstack([values, usable[None]])),
        ):
            flat = stacked.reshape(len(stacked), -1)
            gram += flat @ flat.T
    low, high = ((inverse(g[1:, 1:]) @ g[1:, 0])[: len(lags)][lags].sum() for g in (within, pooled))
    value = results._state["params"][: len(lags)][lags].sum()
    place = "below" if value < min(low, high) else "above" if value > max(low, high) else "between"
    text = (
        f"The lag coefficient{'s sum to' if lags.sum() > 1 else ' is'} {value:.3f}, {place} the "
        f"within estimate ({low:.3f}, biased down) and pooled OLS ({high:.3f}, biased up)."
    )
    remedy = (
        f"This points to weak instruments: try SystemGMM, or near lags as in gmm({y}, lags=(2, 3))."
        if place == "below"
        else f"This points to invalid instruments: try gmm({y}, lags=(3, None)), or endog()."
    )
    return finding(topic, place != "between", text, remedy)
