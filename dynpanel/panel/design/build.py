"""Evaluate a Spec on a panel: find the sample, code the terms, check how they vary."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from dynpanel._typing import Array, Mask
from dynpanel.exceptions import FormulaError, PanelDataError
from dynpanel.findings import note, report
from dynpanel.formula.spec import Instrument, Regressor, Role, Spec
from dynpanel.formula.terms import Across, Term
from dynpanel.panel.checks.leverage import refuse_overflow, refuse_underflow
from dynpanel.panel.design import contrasts
from dynpanel.panel.design.absorption import absorb
from dynpanel.panel.design.design import (
    INTERCEPT,
    Column,
    Design,
    TermBlock,
    dropped_regressor,
    too_few_periods,
)
from dynpanel.panel.design.evaluate import Evaluator
from dynpanel.panel.design.groups import sample_groups
from dynpanel.panel.design.precision import restore_terms
from dynpanel.panel.design.sample import DesignRules, Narrow, Sample, sample_under
from dynpanel.panel.grids import Joined, entitywise, total
from dynpanel.panel.index import PanelIndex
from dynpanel.panel.panel import Panel
from dynpanel.panel.partitions import PARTITION_SIZE
from dynpanel.panel.read.source import Source
from dynpanel.panel.transforms import backward_deviations, first_usable, lagged
from dynpanel.panel.weights import sample_weights

_SAME = 1e-12  # values that differ by a smaller share are equal


def build_design(
    source: Source,
    spec: Spec,
    instruments: Sequence[Instrument] = (),
    *,
    absorbs_levels: bool = False,
    narrow: Narrow | None = None,
    needs: tuple[int, str] = (1, "the model"),
    excused: Sequence[Instrument] = (),
    earlier: Mask | None = None,
) -> Design:
    """Return the design of ``spec``, with a block for each term of ``instruments``.

    An estimator that ``absorbs_levels`` gets no intercept, though categories are coded as if it
    had one. ``needs`` is the number of usable periods that some entity must have, and what for.
    A usable row needs each ``iv()`` that is not ``excused``. The ``earlier`` rows are not usable,
    but a first difference may read them.
    """
    rules = DesignRules(spec, instruments, absorbs_levels, narrow, needs, excused, earlier)
    scan = source.scan or _design_in_memory
    design = scan(source, rules)
    panel = source.panel
    if panel.weights is not None:
        weights = sample_weights(panel.weights, panel.index, design.usable, panel.selected)
        design = replace(design, weights=weights)
    check_variation(design)
    refuse_underflow(design)
    if panel.groups is None:
        return design
    return absorb(replace(design, groups=sample_groups(panel.groups, panel.index, design.read)))


def _design_in_memory(source: Source, rules: DesignRules) -> Design:
    sample = sample_under(source, rules)
    usable = sample.usable
    least_periods, purpose = rules.needs
    if not usable.any() or (least_periods > 1 and not _any_entity_has(usable, least_periods)):
        raise too_few_periods(source.panel, sample.stages, least_periods, purpose)
    return coded_design(source, rules, sample, is_whole=True)


def coded_design(source: Source, rules: DesignRules, sample: Sample, is_whole: bool) -> Design:
    """Code the terms. Unless the panel ``is_whole``, skip what some entities cannot decide."""
    spec = rules.spec
    evaluator = sample.evaluator
    read = sample.read
    terms = [regressor.term for regressor in spec.regressors]
    with_intercept = spec.intercept or rules.absorbs_levels or source.panel.groups is not None
    contrasts.learn(evaluator, [*terms, *spec.absorbed], read, with_intercept)
    responses = tuple(_response(evaluator, term) for term in spec.responses)
    by_term = {regressor.term: term_columns(evaluator, regressor) for regressor in spec.regressors}
    refuse_overflow(chain(responses, *by_term.values()), read, source.panel.index)
    if is_whole:
        by_term |= _restored_terms(by_term, evaluator, source, read)
    columns = []
    if spec.intercept and not rules.absorbs_levels:
        columns.append(Column("Intercept", np.ones((1, 1)), INTERCEPT, "Intercept"))
    for regressor in spec.regressors:
        columns += _checked(by_term[regressor.term], regressor, source, read)
    _check_names([column.name for column in columns])

    blocks = tuple(
        _block(evaluator, replace(instrument, terms=(term,)), by_term, read, with_intercept)
        for instrument in rules.instruments
        for term in instrument.terms
    )
    return Design(
        source.panel,
        spec,
        responses,
        tuple(columns),
        blocks,
        sample.usable,
        sample.stages,
        evaluator.learnt,
        presample=sample.presample,
    )


def _restored_terms(
    by_term: dict[Term, list[Column]], evaluator: Evaluator, source: Source, rows: Mask
) -> dict[Term, list[Column]]:
    """Return the terms whose columns change if a dependence that rounding blurred is made exact."""
    if source.learnt and "restored" not in source.learnt:
        return {}  # an earlier fit keeps the columns that it had
    restored = restore_terms(by_term, source.panel.index, rows)
    if restored:
        evaluator.learnt["restored"] = True
    return restored


def _check_names(names: list[str]) -> None:
    if not names:
        raise FormulaError("The model has no coefficient. Add a regressor, such as L.y.")
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise FormulaError(f"Two regressors are called {repeated}. Rename the column or the level.")


def _any_entity_has(usable: Mask, periods: int) -> bool:
    return any(rows.sum(axis=0).max() >= periods for rows in _head_then_all(usable))


def _head_then_all(array: Array) -> tuple[Array, Array]:
    """Return the first entities, which settle most questions quickly, and then all of them."""
    return array[:, :PARTITION_SIZE], array


def term_columns(evaluator: Evaluator, regressor: Regressor) -> list[Column]:
    """Return the columns of a term that has been learnt."""
    term = regressor.term
    variable = term.variable
    return [
        Column(coded.name(term), coded.values, regressor, coded.name(variable))
        for coded in contrasts.columns(evaluator, term)
    ]


def _response(evaluator: Evaluator, term: Term) -> Column:
    factor = evaluator(term.node)
    values = factor.columns[0].array
    if factor.levels is not None and set(factor.levels) <= {False, True} and not factor.pending:
        values = np.array([*factor.levels, np.nan], float)[values]
    elif factor.levels is not None or len(factor.columns) > 1:
        raise FormulaError(
            f"The response {term} must be one numeric column. Convert it to numbers."
        )
    return Column(str(term), values, Regressor(term, Role.RESPONSE), str(term.variable))


def variation(values: Array, usable: Mask) -> tuple[Array, Mask]:
    """Return each entity's first usable value, and the usable cells that differ from it."""
    first = first_usable(values, usable)
    differs = (values != first) & usable
    if differs.any():
        differs &= np.abs(values - first) > _SAME * np.abs(first)
    return first, differs


def varies(values: Array, usable: Mask) -> bool:
    """Say whether a column varies within any entity."""
    return total(_varies, values, usable)


def _varies(values: Array, usable: Mask) -> bool:
    if len(values) == 1:
        return False
    first_entity = values[usable[:, 0], 0]
    if len(first_entity) and abs(first_entity[-1] - first_entity[0]) > _SAME * abs(first_entity[0]):
        return True
    pairs = zip(_head_then_all(values), _head_then_all(usable), strict=True)
    return any(variation(*pair)[1].any() for pair in pairs)


def term_varies(source: Source, term: Term) -> bool:
    """Say whether a term varies within any entity, in the selected rows."""
    return total(_term_varies, source, term)


def _term_varies(source: Source, term: Term) -> bool:
    evaluator = Evaluator(source.panel, source.scope, dict(source.learnt))
    for node in term.factors:
        factor = evaluator(node)
        cells = source.panel.selected & ~evaluator.missing(node)
        is_mean = isinstance(node, Across) and node.function == "mean"
        if not is_mean and any(varies(values.array, cells) for values in factor.columns):
            return True
    return False


def _checked(
    columns: list[Column], regressor: Regressor, source: Source, usable: Mask
) -> list[Column]:
    """Refuse a term without columns. A time-invariant column must be so, and gets one row."""
    term = regressor.term
    if regressor.role is Role.TIME:
        return columns
    if not columns:
        raise PanelDataError(f"{term} has only one level in the sample. Take it out.")
    if regressor.role is Role.INVARIANT:
        return [_per_entity(column, source, usable) for column in columns]
    return columns


class NeverVaries(PanelDataError):
    """A time-varying regressor is constant within each of the sample's ``entities``."""

    term: Term
    entities: Mask


def check_variation(design: Design) -> None:
    """Refuse a time-varying regressor that varies only between entities."""
    moves = total(_which_vary, design)
    for regressor in design.spec.varying:
        if moves[regressor.term] or not total(_any_entity_has, design.read, 2):
            continue
        # A dummy for a period outside the sample is the same for all, and is dropped as collinear.
        columns = (column for column in design.columns if column.regressor == regressor)
        firsts = (entitywise(_first_values, column.values, design.read) for column in columns)
        if any(first.min() < first.max() for first in firsts):
            term = regressor.term
            error = NeverVaries(
                f"{term} never varies within an entity, so it is no time-varying regressor. Move "
                f"it to the time-invariant regressors, as in y ~ L.y + x | {term}, and use "
                "TwoStage or SystemGMM."
            )
            error.term = term
            error.entities = design.sampled
            raise error


def _which_vary(design: Design) -> dict[Term, bool]:
    """Say of each time-varying regressor whether any of its columns varies within an entity."""
    moves = {regressor.term: False for regressor in design.spec.varying}
    for column in design.columns:
        if moves.get(column.regressor.term) is False:
            moves[column.regressor.term] = bool(_varies(column.values, design.read))
    return moves


def _first_values(values: Array, rows: Mask) -> Array:
    """Return the first value of each entity that has such rows."""
    return first_usable(values, rows)[0, rows.any(axis=0)]


def without_varying(source: Source, found: NeverVaries, moves: bool) -> Source:
    """Return the source with a regressor moved to the time-invariant ones, or dropped."""
    spec = source.spec
    term = found.term
    (regressor,) = [r for r in spec.varying if r.term == term]
    kept = [r for r in (*spec.varying, *spec.invariant) if r is not regressor]
    if moves:
        kept.append(replace(regressor, role=Role.INVARIANT))
        report([note("Time-invariant regressor", f"{term} is taken as time-invariant.")])
    else:
        report([dropped_regressor(f"{term} is dropped: it never varies within an entity.")])
        # The entities that lack it stay out of the sample.
        selected = source.panel.selected & found.entities
        source = replace(source, panel=replace(source.panel, selected=selected))
    history = tuple(past for past in spec.history if past[0] != term.variable)
    spec = replace(spec, regressors=(*kept, *spec.having(Role.TIME)), history=history)
    return replace(source, spec=spec, formula=str(spec))


def _per_entity(column: Column, source: Source, usable: Mask) -> Column:
    first, differs = variation(column.values, usable)
    if differs.any():
        entity = differs.any(axis=0).argmax()
        values = np.broadcast_to(column.values, usable.shape)[:, entity]
        raise PanelDataError(
            f"{column.regressor.term} stands among the time-invariant regressors but varies within "
            f"entities: {column.name} moves from {first[0, entity]:.10g} to "
            f"{values[differs[:, entity].argmax()]:.10g} at "
            f"{source.panel.index.describe(differs)}. The terms after the first | are neither "
            "instruments nor fixed effects. Move it to the time-varying regressors, put an "
            "instrument in iv() or gmm(), or use time_effects=True."
        )
    return replace(column, values=first)


def _block(
    evaluator: Evaluator,
    instrument: Instrument,
    by_term: dict[Term, list[Column]],
    rows: Mask,
    intercept: bool,
) -> TermBlock:
    """Evaluate an instrument. A term that is a regressor too keeps the regressor's contrasts."""
    (term,) = instrument.terms
    first, last = instrument.lags
    is_gmm = instrument.kind == "gmm"
    sample = rows
    lag = term.lag
    if is_gmm:
        first = None if first is None else first + term.lag
        last = None if last is None else last + term.lag
        term = term.variable.shifted(0, term.diff)
        # Its lags reach every row of an entity in the sample.
        rows = rows.any(axis=0) & evaluator.panel.index.present
    if term not in by_term:
        contrasts.learn(evaluator, [term], rows, intercept or is_gmm)
        by_term[term] = term_columns(evaluator, Regressor(term, Role.EXOGENOUS))
    refuse_overflow(by_term[term], rows, evaluator.panel.index)
    columns = by_term[term]
    if instrument.needs_row:
        stored = _stored(instrument, evaluator.panel.index.present)
        columns = [replace(c, values=np.where(stored, c.values, np.nan)) for c in columns]
    if instrument.backward:
        sample = lagged(sample, -lag, False)
        columns = [replace(c, values=backward_deviations(c.values, sample)) for c in columns]
    return TermBlock(instrument, tuple(columns), (first, last))


def _stored(instrument: Instrument, present: Mask) -> Mask:
    """Return the periods whose values a ready-made column of the lagged term would hold."""
    (term,) = instrument.terms
    stored = lagged(present, -term.lag, False)
    if term.diff and instrument.eq == "level":  # it is the difference of that column
        return stored & lagged(present, 1 - term.lag, False)
    return stored


def changing_effects(source: Source) -> set[Term]:
    """Return the terms made of time-invariant regressors and functions of time, as f:post is."""
    panel = source.panel
    moving = {*panel.varying, panel.index.time}
    invariant = {name for regressor in source.spec.invariant for name in regressor.term.columns}
    terms = set()
    for regressor in source.spec.having(Role.EXOGENOUS):
        fixed = regressor.term.columns - moving
        others = regressor.term.columns & moving
        if fixed & invariant and all(_is_function_of_time(panel, name) for name in others):
            terms.add(regressor.term)
    return terms


def _is_function_of_time(panel: Panel, name: str) -> bool:
    """Say whether all entities have the same value of a column in each period."""
    if name == panel.index.time:
        return True
    values = panel.variables[name]
    recorded = panel.selected & ~values.missing
    differ, least, most = total(_by_period, recorded, values.array, panel.index)
    return not (differ or np.any(least.value < most.value))


def _by_period(recorded: Mask, values: Array, index: PanelIndex) -> tuple[bool, Joined, Joined]:
    """Say whether a period has two values, and give one of each to compare with other pieces'."""
    periods = np.broadcast_to(index.period, recorded.shape)[recorded]
    one_of_each = np.full(index.n_calendar_periods, np.nan)
    one_of_each[periods] = values[recorded]
    differ = bool(np.any(one_of_each[periods] != values[recorded]))
    return differ, Joined(np.fmin, one_of_each), Joined(np.fmax, one_of_each)
