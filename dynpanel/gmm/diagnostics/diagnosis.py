"""The checks of a GMM fit that are made on first use, and those that only ``diagnose()`` makes.

The latter can take as long as the fit. They show where the trouble lies and never warn, so that no
summary lacks a warning for want of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dynpanel._linalg import inverse
from dynpanel._options import listing
from dynpanel._typing import Array
from dynpanel.core.fit import Fit
from dynpanel.exceptions import InstrumentWarning
from dynpanel.findings import Finding, Kind, warning
from dynpanel.formula.spec import Role
from dynpanel.gmm.diagnostics import spec_tests
from dynpanel.gmm.diagnostics.confidence import MOST_UNASKED
from dynpanel.gmm.diagnostics.spec_tests import ALL_LEVELS, SINGULAR_COVARIANCE
from dynpanel.gmm.diagnostics.strength import instrumented, rank_tests
from dynpanel.gmm.instruments.instrument_set import InstrumentBlock
from dynpanel.gmm.state import GMMState
from dynpanel.inference import HypothesisTest, chi2_test
from dynpanel.panel.design.design import Design
from dynpanel.panel.partitions import Partition
from dynpanel.panel.transforms import demeaned
from dynpanel.postestimation.diagnosis import LEVEL, of_test

# Each regressor's own test costs up to half a fit. Beyond this many they are made only to explain
# a joint test that fails.
_FEW_REGRESSORS = 4


def further_checks(state: GMMState) -> Iterator[Finding]:
    """Yield the checks that only ``diagnose()`` makes."""
    yield _blocks(state)
    yield _count(state)
    yield from _identification(state)
    if len(state.record.responses) == 1:  # least squares bounds a coefficient, but not a matrix
        yield _bounds(state)


def _verdict(topic: str, kind: Kind, is_doubtful: bool, text: str, remedy: str) -> Finding:
    if is_doubtful:
        return Finding(topic, "note", text, remedy, kind)
    return Finding(topic, "ok", text, kind=kind)


def _invalid(topic: str, finding: str, remedy: str) -> Finding:
    return warning(topic, "test", finding, remedy, category=InstrumentWarning)


def _next_lag(fit: Fit) -> str:
    lags = [column.lag for column in fit.columns if column.role is Role.RESPONSE]
    y = fit.responses[0].name
    return f"L{max(lags) + 1}.{y}" if lags else f"L.{y}"


def _ways_to_strengthen(state: GMMState) -> str:
    fit = state.record
    or_fewer = ", or use fewer endog() terms" if fit.having(Role.ENDOGENOUS) else ""
    near_lags = f"to near lags, as in gmm({fit.responses[0].name}, lags=(2, 3)){or_fewer}."
    if state.details.options.system:
        return f"Keep {near_lags}"
    return f"Add level instruments with SystemGMM, keep {near_lags}"


def overidentification(state: GMMState) -> Finding:
    """Return what Hansen's test means."""
    fit = state.record
    last_resort = "lag a regressor" if fit.time_effects else "set time_effects=True"
    rejected = _invalid(
        "Hansen test",
        "It rejects: some instruments seem invalid, or the model misspecified.",
        f"Wrap a doubtful regressor in pred() or endog(), add {_next_lag(fit)}, or {last_resort}.",
    )
    return of_test(state.hansen(), "The instruments agree with one another.", rejected)


def order_to_test(design: Design) -> int | None:
    """Return the order of serial correlation that would spoil the response's instruments.

    It is their nearest lag. It is None if the response's past instruments nothing.
    """
    response = design.responses[0].variable
    nearest = [
        block.lags[0] or 0
        for block in design.blocks
        if (block.instrument.kind, block.instrument.eq) == ("gmm", "diff")
        and any(column.variable == response for column in block.columns)
    ]
    return max(min(nearest), 2) if nearest else None


def serial_correlation(fit: Fit, test: HypothesisTest, order: int) -> Finding:
    """Return what Arellano and Bond's test of this order means."""
    y = fit.responses[0].name
    rejected = _invalid(
        test.name,
        f"The errors seem serially correlated, so lag {order} of {y} is not a valid instrument.",
        f"Add {_next_lag(fit)}, or use gmm({y}, lags=({order + 1}, None)).",
    )
    passed = f"There is no sign of serial correlation that spoils lag {order} as an instrument."
    return of_test(test, passed, rejected)


def level_instruments(state: GMMState) -> list[Finding]:
    """Test a system's GMM-style level instruments together, if they can be tested."""
    blocks = state.details.blocks
    names = [block.name for block in blocks if (block.kind, block.equation) == ("gmm", "level")]
    if not names:
        return []
    row = spec_tests.difference_in_hansen(state, names, corrected=True).iloc[0]
    if row["note"]:
        return []
    rejected = _invalid(
        "Level instruments",
        "They conflict with the others: the initial values may be related to the effects.",
        'Give each gmm() eq="diff", or use DifferenceGMM.',
    )
    test = chi2_test("test of the level instruments", "", row["statistic"], row["df"])
    passed = "What system GMM assumes of the initial values is not contradicted."
    return [of_test(test, passed, rejected)]


def _blocks(state: GMMState) -> Finding:
    """Judge the blocks by Bonferroni's bound."""
    topic = "Difference-in-Hansen tests"
    if state.details.weight_rank < state.details.n_instruments:
        return Finding(topic, "not available", f"No block can be tested: {SINGULAR_COVARIANCE}.")
    table = spec_tests.difference_in_hansen(state, None).drop(ALL_LEVELS, errors="ignore")
    tested = table[table["note"] == ""]
    if tested.empty:
        return Finding(topic, "not available", f"No block can be tested: {table['note'].iloc[-1]}.")
    level = LEVEL / len(tested)
    rejected = tested.loc[tested["pvalue"] < level, "pvalue"].sort_values()
    names = listing((f"{name} (p = {p:.3f})" for name, p in rejected.items()), most=6)
    text = f"Of {len(tested)} blocks of instruments, each judged at {level:.2%}, "
    text += f"these conflict with the others: {names}." if names else "none conflicts."
    blocks = {block.name: block for block in state.details.blocks}
    remedies = dict.fromkeys(_block_remedy(blocks[name]) for name in rejected.index)
    return _verdict(topic, "test", bool(names), text, " ".join(remedies))


def _block_remedy(block: InstrumentBlock) -> str:
    if block.kind == "gmm" and block.equation == "level":
        return 'Keep a level block out with gmm(..., eq="diff").'
    if block.kind == "gmm":
        return "Start a gmm() one lag later, or turn pred() into endog()."
    if block.kind == "iv" and block.equation == "level":
        return "Take the term out of uncorr() or iv(), or put it in corr()."
    if block.kind == "iv":
        return "Take the term out of iv(). If it is a regressor, wrap it in pred() or endog()."
    if block.kind == "ahn_schmidt":
        return "Leave ahn_schmidt out, or use its weaker form, 'noserial'."
    return "Add a lag of the response."


def _count(state: GMMState) -> Finding:
    y = state.record.responses[0].name
    n_instruments = state.details.n_instruments
    n_clusters = state.clusters().count
    units = "entities" if n_clusters == state.record.n_entities else "clusters"
    many = n_instruments > n_clusters / 2
    text = f"There are {n_instruments:,} instruments for {n_clusters:,} {units}."
    if many:
        text += " So many can bias the estimates and keep Hansen's test from rejecting."
    remedy = f"Use {state.details.options.ways_to_fewer_instruments}, or gmm({y}, lags=(2, 4))."
    return _verdict("Instrument count", "instruments", many, text, remedy)


def underidentification(state: GMMState, wald: Sequence[Finding]) -> list[Finding]:
    """Warn if the coefficients may not be identified, unless confidence sets have settled that."""
    is_settled = wald and all(found.status != "warning" for found in wald)
    if is_settled or state.details.n_instruments > MOST_UNASKED:
        return []
    test = rank_tests(state, {})[0]
    found = _joint_relevance(test, _ways_to_strengthen(state))
    # The statistic is at most the number of clusters, however strong the instruments are.
    at_most = chi2_test("", "", state.clusters().count, test.df or 0)
    if found.status != "note" or at_most.pvalue >= LEVEL:
        return [found]
    return [replace(found, status="warning", category=InstrumentWarning)]


def _identification(state: GMMState) -> Iterator[Finding]:
    """Judge the coefficients together, and name the regressors that lack relevant instruments."""
    strengthen = _ways_to_strengthen(state)
    places = instrumented(state.equations)
    is_many = len(places) > _FEW_REGRESSORS
    joint, *by_regressor = rank_tests(state, {} if is_many else places)
    if is_many and joint.pvalue >= LEVEL:
        joint, *by_regressor = rank_tests(state, places)
    yield _joint_relevance(joint, strengthen)
    tests = zip(places, by_regressor, strict=False)  # there may be none
    pvalues = {name: test.pvalue for name, test in tests if not test.reason}
    if len(pvalues) < 2:  # the joint test has said it all
        return
    doubtful = [f"{name} (p = {p:.3f})" for name, p in pvalues.items() if p >= LEVEL]
    text = "By Sanderson and Windmeijer's tests, each given the other regressors, the instruments "
    if doubtful:
        text += f"may be unrelated to {listing(doubtful, most=6)}."
    else:
        text += f"are related to {listing(pvalues, most=6)}."
    remedy = f"Find an outside iv() that predicts it, or report its confidence_set(). {strengthen}"
    yield _verdict("Instruments by regressor", "instruments", bool(doubtful), text, remedy)


def _joint_relevance(test: HypothesisTest, remedy: str) -> Finding:
    topic = "Underidentification test"
    if test.reason:
        return Finding(topic, "not available", f"There is no test: {test.reason}.")
    is_doubtful = test.pvalue >= LEVEL
    text = "The instruments are related to the regressors, though they may still be weak."
    if is_doubtful:
        text = "The instruments may not identify every coefficient, so the estimates may be biased."
    evidence = f"Kleibergen and Paap's {test.outcome}."
    if test.caveat:
        evidence += f" But {test.caveat}"
    return replace(_verdict(topic, "instruments", is_doubtful, text, remedy), detail=evidence)


def _bounds(state: GMMState) -> Finding:
    """Compare the lag coefficients' sum with two estimates that err on opposite sides of it."""
    topic = "Within and pooled OLS bounds"
    response = state.record.responses[0]
    y = response.name
    lags = [
        j
        for j, column in enumerate(state.record.columns)
        if (column.variable, column.diff) == (response.variable, response.diff) and column.lag > 0
    ]
    if not lags:
        return Finding(
            topic, "not available", "The model has no lag of the response.", kind="bounds"
        )
    within, pooled = (params[lags].sum() for params in _least_squares(state.design))
    value = state.record.params[lags].sum()
    place = "between"
    remedy = ""
    if value < min(within, pooled):
        place = "below"
        remedy = f"This points to weak instruments. {_ways_to_strengthen(state)}"
    elif value > max(within, pooled):
        place = "above"
        remedy = f"This points to invalid instruments: try gmm({y}, lags=(3, None)), or endog()."
    subject = "The lag coefficients sum to" if len(lags) > 1 else "The lag coefficient is"
    text = (
        f"{subject} {value:.3f}, {place} the within estimate ({within:.3f}, biased down) and "
        f"pooled OLS ({pooled:.3f}, biased up)."
    )
    return _verdict(topic, "bounds", bool(remedy), text, remedy)


def _least_squares(design: Design) -> list[Array]:
    """Return the within and the pooled estimates. The latter end with an intercept."""

    def grams(part: Partition) -> tuple[Array, Array]:
        data = part.stack([design.responses[0], *design.columns])
        within = part.weighted(demeaned(data, part.usable), 0.5).reshape(len(data), -1)
        pooled = part.weighted(np.vstack([data, part.usable[None]]), 0.5).reshape(len(data) + 1, -1)
        return within @ within.T, pooled @ pooled.T

    return [inverse(gram[1:, 1:]) @ gram[1:, 0] for gram in design.partitions.sum(grams)]
