"""Settle a design for a whole Dask DataFrame, so that every piece can keep to it.

1. Each piece finds its sample, and sends a few *examples*: for each level of a category, say, one
   entity that has it. Together they show all that the whole panel has.
2. The client codes the examples as it would any panel. That gives the levels, the contrasts and
   the names, and the errors of a formula that does not suit the data.
3. Each piece codes its own entities in the same way.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np

from dynpanel._options import listing
from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import DynpanelError, PanelDataError
from dynpanel.formula import patsy_bridge
from dynpanel.formula.terms import Across, Code, Node, Product, Term, children, walk
from dynpanel.panel.dask.pieces import Piece, joined
from dynpanel.panel.dask.remote import Remote
from dynpanel.panel.dask.rowwise import (
    ReadsOtherRowsError,
    evenly_spaced,
    needs_trial,
    passes_trial,
    probes,
)
from dynpanel.panel.dask.table import DaskTable
from dynpanel.panel.design import contrasts
from dynpanel.panel.design.build import coded_design
from dynpanel.panel.design.design import Column, Design, too_few_periods
from dynpanel.panel.design.evaluate import MAX_COLUMNS, Evaluator, warn_of_undefined
from dynpanel.panel.design.precision import blurred_variables, restore_terms
from dynpanel.panel.design.sample import DesignRules, Sample, Stage, sample_under
from dynpanel.panel.grids import needs_memory
from dynpanel.panel.read.source import Source
from dynpanel.panel.read.values import Values


@dataclass(frozen=True)
class _Survey:
    """What one piece has to say before anything is settled."""

    examples: Piece
    reasons: list[str]  # of its stages
    most_periods: int  # usable ones of any entity
    undefined: dict[Node, tuple[int, str]]  # the number of rows without a value, and the first
    transforms: dict[Code, dict[str, Any]]  # the states of center() and its kin, on its own rows


def scanned_design(source: Source, rules: DesignRules) -> Design:
    """Find the sample and code the terms, for a source whose grids are remote."""
    table = source.pieces
    assert isinstance(table, DaskTable)
    source, surveys = _surveyed(table, source, rules)
    reasons = max((survey.reasons for survey in surveys), key=len)
    if max(survey.most_periods for survey in surveys) < rules.needs[0]:
        sample = table.remote(sample_under, source, rules)
        raise too_few_periods(source.panel, _stages(table, sample, reasons), *rules.needs)
    table.examples = joined([survey.examples for survey in surveys])
    example = table.on_examples(_example_design, source, rules)

    # A level that only unused rows have must not become a reason to leave them out.
    learnt = contrasts.with_contrasts_of(example.learnt, ()) | source.learnt
    sample = table.remote(sample_under, replace(source, learnt=learnt), rules)
    coded = table.remote(_piece_design, source, rules, sample, example.learnt)
    presample = None if example.presample is None else table.grid(attrgetter("presample"), sample)
    return replace(
        _with_remote_columns(table, example, coded),
        panel=source.panel,
        usable=table.grid(attrgetter("usable"), sample),
        stages=_stages(table, sample, reasons),
        presample=presample,
    )


# ----- Step 1: each piece's sample and examples


def _surveyed(table: DaskTable, source: Source, rules: DesignRules) -> tuple[Source, list[_Survey]]:
    """Return the surveys, and the source with what transforms learn from all the rows."""
    share = table.examples_per_piece
    surveys = table.each(_survey, table.root, source, rules, share)
    learnt = dict(source.learnt)
    for node in dict.fromkeys(node for survey in surveys for node in survey.transforms):
        states = [survey.transforms[node] for survey in surveys if node in survey.transforms]
        inner = [part for child in children(node) for part in walk(child)]
        is_nested = any(part in survey.transforms for part in inner for survey in surveys)
        pooled = None if is_nested else patsy_bridge.pooled(node.source, source.scope, states)
        if pooled is None:
            raise _reads_all_rows(node)
        learnt[str(node)] = {"transforms": pooled}
    if len(learnt) > len(source.learnt):
        source = replace(source, learnt=learnt)
        surveys = table.each(_survey, table.root, source, rules, share)
    for factor in dict.fromkeys(node for survey in surveys for node in survey.undefined):
        found = [survey.undefined[factor] for survey in surveys if factor in survey.undefined]
        warn_of_undefined(factor, sum(n_rows for n_rows, _ in found), found[0][1])
    return source, surveys


def _reads_all_rows(node: Node) -> DynpanelError:
    refusal = needs_memory(f"{node}, which depends on all the rows at once,")
    return DynpanelError(
        f"{refusal} Or compute it as a column. center(), standardize() and splines with given "
        "knots and bounds do work, unless one stands inside another."
    )


def _survey(piece: Piece, source: Source, rules: DesignRules, n_examples: int) -> _Survey:
    undefined: dict[Node, tuple[int, str]] = {}
    known = set(source.learnt)

    def note_undefined(node: Node, n_rows: int, first: str) -> None:
        undefined[node] = n_rows, first

    sample = sample_under(source, rules, note_undefined)
    evaluator = sample.evaluator
    usable = sample.usable
    sampled = np.logical_or.reduce(usable, axis=0)
    terms = rules.terms
    counts = usable.sum(axis=0)
    chosen = [
        evenly_spaced(sampled, n_examples),
        counts.argmax(keepdims=True),
        *_representatives(sample, terms),
    ]
    transforms = {}
    for node in _code_in(terms):
        chosen.append(_check_rowwise(node, evaluator))
        learnt = evaluator.learnt.get(str(node), {})
        if "transforms" in learnt and str(node) not in known:
            transforms[node] = learnt["transforms"]
    return _Survey(
        examples=piece.take(np.unique(np.concatenate(chosen)).astype(int)),
        reasons=[stage.reason for stage in sample.stages],
        most_periods=int(counts.max()),
        undefined=undefined,
        transforms=transforms,
    )


def _representatives(sample: Sample, terms: Sequence[Term]) -> Iterator[Codes]:
    """Yield entities that have each period, a value of each factor, and each level."""
    evaluator = sample.evaluator
    panel = evaluator.panel
    present = panel.index.present
    sampled = sample.read.any(axis=0)
    of_sampled = present & sampled
    of_selected = present & panel.selected.any(axis=0)
    cell_sets = (sample.read, of_sampled, of_selected)
    for cells in (sample.usable, *cell_sets):
        yield cells.argmax(axis=1)
    factors = [factor for term in terms for factor in term.factors]
    for node in [node for term in terms for node in term.nodes]:
        if isinstance(node, Product | Across):
            factors += children(node)
        if isinstance(node, Across) and node.function == "periods":
            yield (evaluator.missing(node.child) & sample.usable.any(axis=0)).argmax(axis=1)
    for node in dict.fromkeys(factors):
        values = evaluator.value(node).columns[0]
        if values.levels is None:
            yield np.flatnonzero((~values.missing & of_sampled).any(axis=0))[:1]
        elif values.array.shape[1] == present.shape[1]:
            codes = np.broadcast_to(values.array, present.shape)
            for cells in cell_sets:
                first = np.unique(codes[cells], return_index=True)[1]
                yield np.nonzero(cells)[1][first[: MAX_COLUMNS + 2]]


def _code_in(terms: Sequence[Term]) -> list[Code]:
    nodes = (node for term in terms for node in term.nodes)
    return list(dict.fromkeys(node for node in nodes if isinstance(node, Code)))


def _check_rowwise(node: Code, evaluator: Evaluator) -> Codes:
    """Refuse code that reads other entities' rows. Return the entities to try it on again."""
    evaluator.value(node)
    columns = [f"_{number}" for number, _ in enumerate(children(node))]
    try:
        if not needs_trial(node.source, columns, evaluator.scope):
            return np.zeros(0, int)
    except ReadsOtherRowsError:
        raise _reads_all_rows(node) from None

    def run(entities: Codes) -> list[Values]:
        panel = evaluator.panel.take(entities, None)
        among = Evaluator(panel, evaluator.scope, copy.deepcopy(evaluator.learnt))
        among.set_sample(evaluator.sample[:, entities])
        results = among.value(node).columns
        return [grid.holding(np.broadcast_to(grid.array, panel.index.shape)) for grid in results]

    present = evaluator.panel.index.present
    inputs = [
        np.where(present, evaluator.value(c).columns[0].array, np.nan) for c in children(node)
    ]
    if evaluator.learnt[str(node)].get("whole") or not passes_trial(run, inputs):
        raise _reads_all_rows(node)
    return probes(inputs)


# ----- Step 2: the design of the examples


def _example_design(source: Source, rules: DesignRules) -> Design:
    sample = sample_under(source, rules)
    for node in _code_in(rules.terms):
        _check_rowwise(node, sample.evaluator)
    design = coded_design(source, rules, sample, is_whole=False)
    by_term: dict[Term, list[Column]] = {}
    for column in design.columns:
        by_term.setdefault(column.regressor.term, []).append(column)
    blurred = blurred_variables(source.panel, rules.spec)
    if names := [*blurred, *restore_terms(by_term, design.index, sample.read)]:
        raise PanelDataError(
            f"The other variables determine {listing(names[:1])} within entities, but for rounding "
            "to single precision. With a Dask DataFrame that rounding cannot be undone, and would "
            "pass for variation. Take the term out, or compute it again in double precision."
        )
    return design


# ----- Step 3: each piece's design


def _piece_design(
    source: Source, rules: DesignRules, sample: Sample, learnt: dict[str, Any]
) -> Design:
    sample.evaluator.learnt.update(learnt)
    return coded_design(source, rules, sample, is_whole=False)


def _values_of(design: Design, place: int) -> Array:
    return design.all_columns[place].values


def _kept(sample: Sample, reason: str) -> Mask:
    kept = np.ones(sample.read.shape, bool)
    for stage in sample.stages:
        if stage.reason == reason:
            kept &= stage.kept
    return kept


def _stages(table: DaskTable, sample: Remote, reasons: Sequence[str]) -> tuple[Stage, ...]:
    return tuple(Stage(reason, table.grid(_kept, sample, reason)) for reason in reasons)


def _with_remote_columns(table: DaskTable, example: Design, coded: Remote) -> Design:
    """Return the design of the examples, with remote grids in the place of theirs."""

    def values(place: int, column: Column) -> Array:
        of_time_alone = column.regressor.term.columns <= {example.index.time}
        if of_time_alone and column.values.shape[1] == 1 < example.usable.shape[1]:
            return column.values
        return table.grid(_values_of, coded, place)

    return example.with_values(values)
