"""Warn of what would surprise the user in a new model's sample, categories and names.

The checks change nothing. They run once, when a model is made from the user's table, and so not
for a bootstrap draw or a reopened result.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dynpanel._options import listing
from dynpanel._typing import Mask
from dynpanel.exceptions import warn
from dynpanel.formula.terms import Code, Node, Shift, Variable, children, walk
from dynpanel.panel import contrasts
from dynpanel.panel import table as tables
from dynpanel.panel.design import Design
from dynpanel.panel.evaluate import Evaluator
from dynpanel.panel.levels import doubts_about_levels
from dynpanel.panel.source import Source
from dynpanel.panel.transforms import lagged
from dynpanel.panel.values import convert


def reviewed(source: Source, design: Design, used: Mask) -> Design:
    """Return the design with a note for each warning. ``used`` are the rows of its equations."""
    notes = [
        *_unused(design, used),
        *_filled_in(source),
        *_doubtful_levels(design),
        *_passed_over(source, design),
    ]
    notes = list(dict.fromkeys(notes))
    for note in notes:
        warn(note)
    return design.noting(*notes)


def _lags(node: Node) -> set[int]:
    """Return the lags at which a factor reads the data. A lead is negative."""
    below = {lag for child in children(node) for lag in _lags(child)} or {0}
    if isinstance(node, Shift):
        return {lag + node.lag + step for lag in below for step in range(node.diff + 1)}
    return below


def _unused(design: Design, used: Mask) -> Iterator[str]:
    """Report whole periods, or else most of the rows, that have the response but go unused.

    The rows that lags and leads use up are no surprise.
    """
    panel, index, spec = design.panel, design.index, design.spec
    having = panel.selected.copy()
    for name in {name for response in spec.responses for name in response.columns}:
        having &= ~panel.variables[name].missing
    terms = [*spec.responses, *(regressor.term for regressor in spec.regressors)]
    terms += [b.instrument.terms[0] for b in design.blocks if b.instrument.kind == "iv"]
    lags = {lag for term in terms for lag in _lags(term.node)} | {0}
    reach = range(min(lags), max(lags) + 1)
    touched = used.copy()
    for lag in reach:
        if lag:
            touched |= lagged(used, -lag, False)
    recorded, supplying = index.periods_in(having), index.periods_in(touched)
    lost = [
        period
        for period in np.setdiff1d(recorded, index.periods_in(used))
        if period not in supplying or np.isin([period - lag for lag in lags], recorded).all()
    ]
    unused = having & ~touched
    if lost:
        periods = listing(map(index.calendar.label, lost), most=6)
        reason = "; ".join(_reasons(design, having & np.isin(index.period, lost))[:3])
        gaps = len(index.times) < len(index.calendar.ordinals)
        advice = " If the times that occur are consecutive, give time_step='observed'."
        yield (
            f"The sample has no row from {index.time} {periods}, though there are data: {reason}. "
            f"If that is meant, leave those periods out with subset.{advice if gaps else ''}"
        )
    elif 2 * np.count_nonzero(unused) > np.count_nonzero(having):
        yield (
            f"{np.count_nonzero(unused):,} of the {np.count_nonzero(having):,} rows that have the "
            f"response go unused, most often because {_reasons(design, unused)[0]}. The results' "
            "sample attribute counts them by reason."
        )


def _reasons(design: Design, rows: Mask) -> list[str]:
    """Return the reasons that leave out these rows, the commonest first."""
    counts: Counter[str] = Counter()
    for reason, kept in design.stages:
        counts[reason] = int(np.count_nonzero(rows & ~kept))
        rows = rows & kept
    counts["no usable row is next to them"] = int(np.count_nonzero(rows))
    return [reason for reason, count in counts.most_common() if count]


def _filled_in(source: Source) -> Iterator[str]:
    """Report values that were filled in, unless part 2 says that the variable is time-invariant."""
    declared = {name for regressor in source.spec.invariant for name in regressor.term.columns}
    for name, cells in source.panel.filled.items():
        if name not in declared:
            yield (
                f"{name} is not in part 2, yet {np.count_nonzero(cells):,} missing values were "
                "filled in with the entity's only recorded one. If missing means 0, use "
                ".fillna(0) on the column. If it is time-invariant, fill it in yourself."
            )


def _doubtful_levels(design: Design) -> Iterator[str]:
    """Report categories that may not mean what the user meant."""
    for regressor in design.spec.regressors:
        for node, levels in contrasts.learnt_levels(design.memory, regressor.term):
            below = list(walk(node))
            names = {part.name for part in below if isinstance(part, Variable)}
            asked = any(isinstance(part, Code) for part in below)
            if names != {design.index.time}:
                yield from doubts_about_levels(levels, listing(sorted(names)), asked)


def _passed_over(source: Source, design: Design) -> Iterator[str]:
    """Report a column, such as one called L.y, that is spelt like a term but is not that term."""
    table, placement = source.frame, source.placement
    if table is None or placement is None:
        return
    read = {name for term in source.spec.terms for name in term.columns}
    nodes = [node for term in source.spec.terms for node in walk(term.node)]
    evaluator = Evaluator(source.panel, source.scope, dict(design.memory))
    for node in nodes:
        spellings = {str(node)}
        if isinstance(node, Shift) and str(node)[1] == ".":
            spellings.add(f"{str(node)[0]}1{str(node)[1:]}")
        for name in spellings - read:
            if isinstance(node, Variable) or name not in table.columns:
                continue
            column = convert(tables.column(table, name), name)
            theirs = placement.scatter(column.array, column.fill)
            ours = evaluator(node).columns[0].array
            same = np.isclose(theirs, ours, rtol=1e-6, atol=0, equal_nan=True)
            if not same[source.panel.selected].all():
                yield (
                    f"The data have a column {name!r}, but the formula computes {node} itself, "
                    f"and the two differ. To use the column, write Q({name!r})."
                )
