"""Warn of what would surprise the user in a new model's sample, categories and names.

The checks change nothing. They run once, when a model is made from the user's table, and so not
for a bootstrap draw or a reopened result.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from dynpanel._options import listing
from dynpanel._typing import Array, Mask
from dynpanel.findings import Finding, note, report, warning
from dynpanel.formula.spec import Role, Spec
from dynpanel.formula.terms import (
    Across,
    Code,
    Node,
    Shift,
    Term,
    Variable,
    as_term,
    lags_read,
    walk,
)
from dynpanel.panel.checks.disguise import disguised_pasts
from dynpanel.panel.checks.labels import (
    doubtful_labels,
    missing_marks,
    numbers_as_categories,
    spelt_twice,
)
from dynpanel.panel.checks.leverage import decisive_rows
from dynpanel.panel.design import contrasts
from dynpanel.panel.design.design import Design
from dynpanel.panel.design.evaluate import Evaluator
from dynpanel.panel.grids import distinct, entitywise, total
from dynpanel.panel.index import PanelIndex
from dynpanel.panel.panel import Panel
from dynpanel.panel.read.source import Source
from dynpanel.panel.transforms import lagged

# A column that is blank in so many first or last periods is taken for a ready-made lag or lead.
_LONGEST_READY_MADE = 2
Check = Callable[[Source, Design], Iterable[Finding]]


def reviewed(source: Source, design: Design, used: Mask) -> None:
    """Report what the checks find. ``used`` are the rows of the design's equations."""
    checks: tuple[Check, ...] = (
        partial(_unused, used=used),
        disguised_pasts,
        decisive_rows,
        _doubtful_levels,
        _doubtful_groups,
        _filled_in,
        _passed_over,
        _presample,
        _written_means,
    )
    report(source.spec.findings)
    for check in checks:
        report(check(source, design))


def _presample(source: Source, design: Design) -> Iterator[Finding]:
    """Note the rows outside the subset that a difference reads."""
    if design.presample is None:
        return
    if count := np.count_nonzero(design.presample & ~source.panel.selected):
        finding = f"{count:,} rows outside the subset serve as the earlier row of a difference."
        yield note("Rows before the subset", finding)


def _written_means(source: Source, design: Design) -> Iterator[Finding]:
    """Warn of Mundlak's means without those of the period dummies, in an unbalanced panel."""
    spec = design.spec
    controls = [r.term.node for r in spec.invariant if r.uncorrelated and not r.added]

    def averaged(role: Role) -> list[Term]:
        return [r.term for r in spec.having(role) if Across("mean", r.term.node) in controls]

    terms = averaged(Role.EXOGENOUS)
    has_cre = any(regressor.added for regressor in spec.invariant)
    if not (terms and source.time_effects) or has_cre or averaged(Role.TIME):
        return
    counts = design.usable.sum(axis=0)
    if np.any(counts[design.sampled] < len(design.index.periods_in(design.usable))):
        finding = (
            f"Entities are seen in different periods, so any trend in {listing(terms)} enters "
            "its mean(), and biases the time-invariant regressors' coefficients."
        )
        remedy = "Use cre='mundlak', which allows for that."
        yield warning("Means over different periods", "bias", finding, remedy)


def _unused(source: Source, design: Design, used: Mask) -> Iterator[Finding]:
    """Return warnings and notes on the rows that have the response but go unused.

    Whole periods get a warning, and so do most of the rows. The rows that lags and leads use up
    are no surprise, but the formula does not show a ready-made lag, so its periods get a note.
    """
    panel = design.panel
    with_response = panel.selected.copy()
    if panel.weights is not None:
        with_response &= panel.weights.values != 0
    for name in {name for response in design.spec.responses for name in response.columns}:
        with_response &= ~panel.variables[name].missing
    terms = [*design.spec.responses, *(regressor.term for regressor in design.spec.regressors)]
    terms += [block.instrument.terms[0] for block in design.blocks if block.instrument.kind == "iv"]
    nodes = [term.node for term in terms]
    lost, unused = _losses(design.index, with_response, used, lags_read(nodes, {}))
    if lost:
        columns = {name for term in terms for name in term.columns}
        ready_made = {name: _ready_made_lags(panel, name) for name in columns}
        lags = lags_read(nodes, ready_made)
        still_lost, unused = _losses(design.index, with_response, used, lags)
        if used_up := [period for period in lost if period not in still_lost]:
            yield note("Periods used up", _lost_periods(design, with_response, used_up))
        lost = [period for period in lost if period in still_lost]
    if lost:
        remedy = "If that is meant, leave those periods out with subset."
        if len(design.index.times) < len(design.index.calendar.ordinals):
            remedy += " If the times that occur are consecutive, give time_step='observed'."
        yield warning(
            "Periods left out", "data", _lost_periods(design, with_response, lost), remedy
        )
    elif 2 * np.count_nonzero(unused) > np.count_nonzero(with_response):
        finding = (
            f"{np.count_nonzero(unused):,} of the {np.count_nonzero(with_response):,} rows that "
            f"have the response go unused, most often because {_reasons(design, unused)[0]}."
        )
        remedy = "The results' sample attribute counts them by reason."
        yield warning("Most rows unused", "data", finding, remedy)


def _ready_made_lags(panel: Panel, name: str) -> set[int]:
    """Return the lags and leads that would leave a column blank at the panel's ends, as it is."""
    index = panel.index
    periods = index.periods_in(index.present)
    recorded = index.periods_in(index.present & ~panel.variables[name].missing)
    if len(recorded) == 0:
        return {0}
    lag = int(recorded[0] - periods[0])
    lead = int(periods[-1] - recorded[-1])
    return {0} | {shift for shift in (lag, -lead) if abs(shift) <= _LONGEST_READY_MADE}


def _losses(
    index: PanelIndex, with_response: Mask, used: Mask, lags: set[int]
) -> tuple[list[int], Mask]:
    """Return the periods without an equation that the lags do not explain, and the rows unread."""
    read = used.copy()
    for lag in range(min(0, *lags), max(0, *lags) + 1):
        if lag != 0:
            read |= entitywise(lagged, used, -lag, False)
    recorded = set(index.periods_in(with_response).tolist())
    supplying = set(index.periods_in(read).tolist())
    lost = []
    for period in sorted(recorded.difference(index.periods_in(used).tolist())):
        has_its_lags = all(period - lag in recorded for lag in lags)
        if has_its_lags or period not in supplying:
            lost.append(period)
    return lost, with_response & ~read


def _lost_periods(design: Design, with_response: Mask, periods: list[int]) -> str:
    index = design.index
    labels = listing(map(index.calendar.label, periods), most=6)
    reasons = "; ".join(_reasons(design, with_response & np.isin(index.period, periods))[:3])
    return f"The sample has no row from {index.time} {labels}, though there are data: {reasons}."


def _reasons(design: Design, rows: Mask) -> list[str]:
    """Return the reasons that leave out these rows, the commonest first."""
    counts: Counter[str] = Counter()
    for reason, kept in design.stages:
        counts[reason] = int(np.count_nonzero(rows & ~kept))
        rows = rows & kept
    counts["no usable row is next to them"] = int(np.count_nonzero(rows))
    return [reason for reason, count in counts.most_common() if count]


def _filled_in(source: Source, design: Design) -> Iterator[Finding]:
    """Report values that were filled in, unless the formula declares them time-invariant."""
    declared = {name for regressor in source.spec.invariant for name in regressor.term.columns}
    for name, cells in source.panel.filled.items():
        if name not in declared:
            finding = (
                f"{name} is not among the time-invariant regressors, yet "
                f"{np.count_nonzero(cells):,} missing values were filled in with the entity's only "
                "recorded one."
            )
            remedy = (
                "If missing means 0, use .fillna(0) on the column. If it is time-invariant, fill "
                "it in yourself."
            )
            yield warning("Missing values filled in", "data", finding, remedy)


def _doubtful_levels(source: Source, design: Design) -> Iterator[Finding]:
    """Report categories that may not mean what the user meant."""
    variables = source.panel.variables
    coded = {design.index.time}
    for term in design.spec.terms:
        for node, levels in contrasts.learnt_levels(design.learnt, term):
            columns = as_term(node).columns
            if columns == {design.index.time}:
                continue
            name = listing(sorted(columns))
            code = [part for part in walk(node) if isinstance(part, Code)]
            exact = np.inf
            if all(part.is_categorising for part in code):  # the levels are the column's
                coded |= columns
                exact = min(variables[column].exact for column in columns)
            yield from doubtful_labels(levels, name, "categories", exact)
            if not code:
                yield from numbers_as_categories(levels, name)
    nodes = (node for term in design.spec.terms for node in term.nodes)
    in_code = {name for node in nodes if isinstance(node, Code) for name in as_term(node).columns}
    for name, values in variables.items():
        if values.levels and name not in coded:  # as in I(kind == "a") and D.(kind:x)
            yield from spelt_twice(values.levels, name, "categories")
            yield from _marks_in_sample(source, design, name)
            if name not in in_code:
                yield from numbers_as_categories(values.levels, name)


def _marks_in_sample(source: Source, design: Design, name: str) -> Iterable[Finding]:
    """Warn of missing answers in the sample, unless the formula names them."""
    values = source.panel.variables[name]
    levels = values.levels or ()
    codes = distinct(entitywise(np.where, design.usable, values.array, -1))
    occurring = (levels[code] for code in codes if code >= 0)
    unnamed = [level for level in occurring if str(level) not in source.formula]
    return missing_marks(unnamed, name, "categories")


def _doubtful_groups(source: Source, design: Design) -> list[Finding]:
    """Check the labels of the groups that have time effects of their own."""
    if design.groups is None or design.panel.groups is None:
        return []
    exact = design.panel.groups.values.exact
    return doubtful_labels(design.groups.labels, design.groups.name, "groups", exact)


def _passed_over(source: Source, design: Design) -> Iterator[Finding]:
    """Report a column, such as one called L.y, that is spelt like a term but is not that term."""
    for node, name in spelt_like_terms(source.spec):
        theirs = source.other_column(name)
        if theirs is not None and total(_differs, source, design.learnt, node, theirs):
            finding = (
                f"The data have a column {name!r}, but the formula computes {node} itself, "
                "and the two differ."
            )
            remedy = f"To use the column, write Q({name!r})."
            yield warning("Column passed over", "data", finding, remedy)


def _differs(source: Source, learnt: dict[str, Any], node: Node, theirs: Array) -> bool:
    ours = Evaluator(source.panel, source.scope, dict(learnt))(node).columns[0].array
    same = np.isclose(theirs, ours, rtol=1e-6, atol=0, equal_nan=True)
    return not same[source.panel.selected].all()


def spelt_like_terms(spec: Spec) -> list[tuple[Node, str]]:
    """Return each computed factor with each of its spellings that the formula does not read."""
    read = {name for term in spec.terms for name in term.columns}
    nodes = dict.fromkeys(node for term in spec.terms for node in term.nodes)
    return [(node, name) for node in nodes for name in _spellings(node) - read]


def _spellings(node: Node) -> set[str]:
    """Return the names under which a table may hold a computed factor, as L.y and L1.y."""
    if isinstance(node, Variable):
        return set()
    spellings = {str(node)}
    if isinstance(node, Shift) and abs(node.lag) + node.diff == 1:
        spellings.add(str(node).replace(".", "1.", 1))
    return spellings
