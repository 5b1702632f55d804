"""The findings on whether to trust a GMM fit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from dynpanel._linalg import inverse
from dynpanel._options import listing
from dynpanel._typing import Array
from dynpanel.formula.spec import Role
from dynpanel.gmm.checks import ALL_LEVELS
from dynpanel.inference import chi2_test
from dynpanel.panel.design import Design
from dynpanel.panel.transforms import demeaned
from dynpanel.postestimation.diagnosis import LEVEL, Diagnosis, Finding, finding, of_test, stability

if TYPE_CHECKING:
    from dynpanel.gmm.results import GMMResults

# Diagnoses that version 0.1 pickled name these two in this module.
__all__ = ["Diagnosis", "Finding", "gmm_findings"]


def gmm_findings(results: GMMResults) -> Iterator[Finding]:
    """Yield the findings on a GMM fit."""
    model = results.live_model()
    design, y = model.design, model.design.responses[0].name
    lags = [c.lag for c in results.record.columns if c.role is Role.RESPONSE]
    next_lag = f"L{max(lags) + 1 if lags else ''}.{y}"
    strengthen = f"keep to near lags, as in gmm({y}, lags=(2, 3)), or use fewer endog() terms."
    strengthen = "Add level instruments with SystemGMM, " * (not model._system) + strengthen
    strengthen = strengthen[0].upper() + strengthen[1:]
    if not results.converged:
        remedy = "Use steps=2, or collapse=True."
        yield Finding("Convergence", "warning", "The fit did not converge.", remedy, "convergence")
    yield _serial_correlation(results, design, y, next_lag)
    last_resort = "lag a regressor" if design.having(Role.TIME) else "set time_effects=True"
    yield of_test(
        results.hansen_test(),
        "The instruments agree with one another.",
        "The instruments disagree: some are invalid, or the model is misspecified.",
        f"Wrap a doubtful regressor in pred() or endog(), add {next_lag}, or {last_resort}.",
    )
    yield from _differences(results)
    yield _count(results, y)
    yield of_test(
        results.underidentification_test(),
        "The instruments are related to the regressors, though they may still be weak.",
        "The instruments may not identify every coefficient, so the estimates may be biased.",
        strengthen,
        should_reject=True,
    )
    yield stability(results.record)
    yield _bounds(results, design, y, strengthen)


def _serial_correlation(results: GMMResults, design: Design, y: str, next_lag: str) -> Finding:
    """Test at the order that the nearest lag among the response's instruments rests on."""
    own = design.responses[0].variable
    nearest = [
        block.lags[0] or 0
        for block in design.blocks
        if (block.instrument.kind, block.instrument.eq) == ("gmm", "diff")
        and any(column.variable == own for column in block.columns)
    ]
    order = max(min(nearest, default=2), 2)
    later = f"gmm({y}, lags=({order + 1}, None))"
    return of_test(
        results.ar_test(order),
        f"There is no sign of serial correlation that would spoil lag {order} as an instrument.",
        f"The errors seem serially correlated, so lag {order} of {y} is not a valid instrument.",
        f"Add {next_lag} to part 1, or start the instruments later: {later}.",
    )


def _differences(results: GMMResults) -> Iterator[Finding]:
    """Judge the level instruments together, and then the blocks by Bonferroni's bound."""
    topic, table = "Difference-in-Hansen tests", results.diff_hansen_test()
    tested = table[table["note"] == ""]
    if ALL_LEVELS in tested.index:
        row, tested = tested.loc[ALL_LEVELS], tested.drop(ALL_LEVELS)
        yield of_test(
            chi2_test("Level instruments", "", row["statistic"], row["df"]),
            "What system GMM assumes of the initial values is not contradicted.",
            "They conflict with the others: the initial values may be related to the effects.",
            'Give each gmm() eq="diff", or use DifferenceGMM.',
        )
    if tested.empty:
        yield Finding(topic, "not available", f"No block can be tested: {table['note'].iloc[-1]}.")
        return
    rejected = tested.loc[tested["pvalue"] < LEVEL / len(tested), "pvalue"].sort_values()
    blocks = listing((f"{name} (p = {p:.3f})" for name, p in rejected.items()), most=6)
    text = f"Of {len(tested)} blocks of instruments, each judged at {LEVEL / len(tested):.2%}, "
    text += f"these conflict with the others: {blocks}." if blocks else "none conflicts."
    equations = results.instruments["equation"]
    remedies = dict.fromkeys(_block_remedy(name, equations[name]) for name in rejected.index)
    yield finding(topic, bool(blocks), text, " ".join(remedies))


def _block_remedy(name: str, equation: str) -> str:
    if name.startswith("gmm(") and equation == "level":
        return 'Keep a level block out with gmm(..., eq="diff").'
    if name.startswith("gmm("):
        return "Start a gmm() one lag later, or turn pred() into endog()."
    if name.startswith("iv(") and equation == "level":
        return "Take the term out of uncorr() or iv(), or put it in corr()."
    if name.startswith("iv("):
        return "Wrap the regressor in pred() or endog(), and take it out of iv()."
    if name.startswith("ahn_schmidt"):
        return "Leave ahn_schmidt out, or use its weaker form, 'noserial'."
    return "Add a lag of the response."


def _count(results: GMMResults, y: str) -> Finding:
    n, groups = results.n_instruments, results.record.clusters.count
    units = "entities" if groups == results.n_entities else "clusters"
    many = n > groups / 2
    text = f"There are {n:,} instruments for {groups:,} {units}."
    text += " So many can bias the estimates and keep Hansen's test from rejecting." * many
    option = "max_lag" if results.record.options["collapse"] else "collapse=True"
    remedy = f"Use {option}, or gmm({y}, lags=(2, 4))."
    return finding("Instrument count", many, text, remedy, "instruments")


def _bounds(results: GMMResults, design: Design, y: str, strengthen: str) -> Finding:
    """Compare the lag coefficients' sum with two estimates that err on opposite sides of it."""
    topic = "Within and pooled OLS bounds"
    variable, _, diff = design.responses[0].regressor.term.split()
    parts = [column.regressor.term.split() for column in design.columns]
    lags = [j for j, (v, lag, d) in enumerate(parts) if (v, d) == (variable, diff) and lag > 0]
    if not lags:
        return Finding(
            topic, "not available", "The model has no lag of the response.", kind="bounds"
        )
    low, high = (params[lags].sum() for params in _least_squares(design))
    value = results.record.params[lags].sum()
    place = "below" if value < min(low, high) else "above" if value > max(low, high) else "between"
    text = (
        f"The lag coefficient{'s sum to' if len(lags) > 1 else ' is'} {value:.3f}, {place} the "
        f"within estimate ({low:.3f}, biased down) and pooled OLS ({high:.3f}, biased up)."
    )
    remedy = (
        f"This points to weak instruments. {strengthen}"
        if place == "below"
        else f"This points to invalid instruments: try gmm({y}, lags=(3, None)), or endog()."
    )
    return finding(topic, place != "between", text, remedy, "bounds")


def _least_squares(design: Design) -> list[Array]:
    """Return the within and the pooled estimates. The latter end with an intercept."""
    columns = (design.responses[0], *design.columns)
    grams = [np.zeros((len(columns) + extra,) * 2) for extra in (0, 1)]
    for entities in design.chunks():
        values, usable = design.stack(columns, entities), design.usable[:, entities]
        both = demeaned(values, usable), np.vstack([values, usable[None]])
        for gram, stacked in zip(grams, both, strict=True):
            flat = stacked.reshape(len(stacked), -1)
            gram += flat @ flat.T
    return [inverse(gram[1:, 1:]) @ gram[1:, 0] for gram in grams]
