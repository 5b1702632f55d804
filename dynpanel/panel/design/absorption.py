"""Remove an effect for each group and period from a design's variables, without any dummies.

Each variable v is regressed on the entity effects and the cell effects. Within entities that
leaves, for each group, the normal equations ``A delta = b`` with a row for each period::

    A = sum_i  W_i - w_i w_i' / (1'w_i)          b = sum_i  W_i (v_i - mean(v_i))

where ``w_i`` are the weights of the entity's rows, 0 where it has none, and ``W_i = diag(w_i)``.
The cell effects also take the group's mean. The variable then gives way to ``v - delta``, so by
Frisch and Waugh's theorem the within estimator gives the coefficients of explicit dummies.

Mundlak's projection needs each entity's means of those dummies as well, or the regressors' trends
would pass for differences between entities that are seen in different periods. They are absorbed
too: what is left of ``mean(v_i)`` is regressed on them, group by group.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dynpanel._linalg import NOTHING_LEFT
from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import IdentificationError
from dynpanel.findings import Finding, note, report, warning
from dynpanel.formula.spec import Role, Spec
from dynpanel.formula.terms import Across
from dynpanel.panel.design.design import Column, Design, TermBlock, dropped_regressor
from dynpanel.panel.design.groups import Groups
from dynpanel.panel.grids import entitywise, total
from dynpanel.panel.partitions import Partition
from dynpanel.panel.transforms import first_usable
from dynpanel.runtime import memory

_MANY_EFFECTS = 0.1  # as a share of the observations


def absorb(design: Design) -> Design:
    """Return the design net of its cell effects, and without the regressors that they absorb."""
    assert design.groups is not None
    regressors = [c for c in design.columns if c.role not in (Role.INTERCEPT, Role.TIME)]
    instruments = [column for block in design.blocks for column in block.columns]
    standard = [c for block in design.blocks if _is_like_regressor(block) for c in block.columns]
    distinct = list({id(c): c for c in (*design.responses, *regressors, *standard)}.values())
    effects, means, n_absorbed, sizes = _cell_effects(design, design.groups, distinct)
    of_means, n_of_means = _mean_effects(design, design.groups, distinct, effects)
    net = {
        id(c): _net(design, c, effects[j], means[j], of_means[j]) for j, c in enumerate(distinct)
    }

    absorbed = [
        c for c in regressors if not total(_is_ever_nonzero, net[id(c)].values, design.sampled)
    ]
    what = f"the {design.groups.name}-by-period effects"
    messages = [f"{column.name} is dropped: {what} absorb it." for column in absorbed]
    names = [column.name for column in absorbed]
    columns = tuple(net[id(c)] for c in regressors if c.name not in names)
    if not columns:
        raise IdentificationError(f"No regressor is left. {' '.join(messages)}")
    gone = {column.variable for column in absorbed}
    kept = {id(c): net.get(id(c), c) for c in instruments if c.variable not in gone}
    blocks = []
    for block in design.blocks:
        left = [column for column in block.columns if id(column) in kept]
        if _is_like_regressor(block):
            left = [kept[id(column)] for column in left]
        blocks.append(replace(block, columns=tuple(left)))
    small_cells = _small_cells(design, design.groups, sizes, n_of_means)
    groups = replace(design.groups, n_absorbed=n_absorbed, unless_clustered=small_cells)
    report([*map(dropped_regressor, messages), *_findings(design, groups, sizes)])
    return replace(
        design,
        responses=tuple(net[id(column)] for column in design.responses),
        columns=columns,
        blocks=tuple(block for block in blocks if block.columns),
        groups=groups,
    )


def imbalance(design: Design) -> float:
    """Return the share of the degrees of freedom within entities that unbalanced groups cost.

    The effects of a balanced group take exactly one entity's, and leave the residuals' pattern of
    correlation as it was. What they take beyond that distorts it.
    """
    groups = design.groups
    if groups is None:
        return 0.0

    def by_group(part: Partition) -> Array:
        each = np.array([part.counts > 0, np.maximum(part.counts - 1, 0)], float)
        return each @ part.members(len(groups.labels))

    entities, df = design.partitions.sum(by_group)
    return design.design_effect * (design.n_absorbed - np.sum(df / entities)) / df.sum()


def _is_like_regressor(block: TermBlock) -> bool:
    return block.instrument.kind == "iv" and block.instrument.transform


def _row_weights(part: Partition) -> Array:
    return part.weighted(part.read.astype(float)) if part.row_weights is None else part.row_weights


def _cell_effects(
    design: Design, groups: Groups, columns: Sequence[Column]
) -> tuple[Array, Array, int, Codes]:
    """Return delta, the plain cell means, delta's rank, and the cell sizes.

    The first two are columns by periods by groups, and NaN in an empty cell.
    """
    n_periods = len(design.usable)
    what = f"The effects of {len(groups.labels):,} groups in {n_periods:,} periods"
    memory.require(16 * len(groups.labels) * n_periods**2, what, "Use fewer groups or periods.")

    def terms(part: Partition) -> tuple[Array, ...]:
        members = part.members(len(groups.labels))

        def by_cell(values: Array) -> Array:
            return (values.reshape(-1, part.n_entities) @ members).reshape(*values.shape[:2], -1)

        w = _row_weights(part)
        shares = w / np.maximum(w.sum(axis=0), np.finfo(float).tiny)
        v = part.stack(columns, part.read)
        means = np.einsum("ktn,tn->kn", v, shares)
        cell_sums = by_cell(v * w)
        v -= means[:, None]
        v *= w
        return (
            np.array([(row * shares) @ members for row in w]),
            by_cell(v),
            cell_sums,
            w @ members,
            part.read.astype(float) @ members,
        )

    shared, b, cell_sums, cell_weights, sizes = design.partitions.sum(terms)
    a = -shared.transpose(2, 0, 1)
    periods = np.arange(len(cell_weights))
    a[:, periods, periods] += cell_weights.T
    delta, rank = _solve(a, b, cell_weights.max(axis=0))
    totals = cell_sums.sum(axis=1)
    delta += ((totals - (delta * cell_weights).sum(axis=1)) / cell_weights.sum(axis=0))[:, None]
    cell_means = cell_sums / np.where(sizes > 0, cell_weights, np.nan)
    return np.where(sizes > 0, delta, np.nan), cell_means, rank, sizes.astype(int)


def _solve(a: Array, b: Array, scale: Array) -> tuple[Array, int]:
    """Solve each group's singular normal equations, and return the sum of their ranks.

    ``a`` is groups by periods by periods, and ``b`` is columns by periods by groups.
    """
    values, vectors = np.linalg.eigh(a)
    informative = values > NOTHING_LEFT * scale[:, None]
    inverse = vectors * np.where(informative, 1 / np.where(informative, values, 1), 0)[:, None]
    solution = np.einsum("gts,ksg->ktg", inverse @ vectors.transpose(0, 2, 1), b)
    return solution, int(informative.sum())


def _has_mundlak(spec: Spec) -> bool:
    added = [regressor.term.node for regressor in spec.invariant if regressor.added]
    return any(isinstance(node, Across) and node.function == "mean" for node in added)


def _mean_effects(
    design: Design, groups: Groups, columns: Sequence[Column], delta: Array
) -> tuple[Sequence[Array | None], int]:
    """Return each column's coefficients on the means of the cells' dummies, and their rank."""
    if design.spec.edition < 3 or not _has_mundlak(design.spec):
        return [None] * len(columns), 0

    def products(part: Partition) -> Array:
        members = part.members(len(groups.labels))
        dummy_means = part.usable / np.maximum(part.counts, 1)
        means = (*dummy_means, *part.means(part.stack(columns)))
        return np.array([part.weighted(mean * part.usable) @ members for mean in means])

    gram, cross = np.split(design.partitions.sum(products), [len(design.usable)])
    cross = cross - np.einsum("stg,ksg->ktg", gram, np.nan_to_num(delta))
    coefficients, rank = _solve(gram.transpose(2, 0, 1), cross, gram.max(axis=(0, 1)))
    return list(coefficients), rank


def _net(
    design: Design, column: Column, effects: Array, cell_means: Array, of_means: Array | None
) -> Column:
    """Return a column less its cell effects. What rounding alone keeps from being exact is."""
    assert design.groups is not None
    rows = design.read
    known = np.nan_to_num(effects)
    if len(column.values) == 1:
        known = np.nanmean(effects, axis=0, keepdims=True)
    values = entitywise(
        lambda grid, codes: grid - known[:, codes], column.values, design.groups.codes
    )
    if of_means is not None:
        values = values - np.nan_to_num(design.groups.means(of_means, design.usable))
    tolerance = NOTHING_LEFT * np.abs(np.where(rows, column.values, 0)).max()
    first = entitywise(_first_values, values, rows, design.sampled)
    if not np.any((np.abs(values - first) > tolerance) & rows):
        if np.abs(first).max() <= tolerance:
            first = entitywise(np.zeros_like, first)
        elif _is_alike_in_cells(design, column, cell_means, tolerance):
            # Cohorts that share no period each keep a constant, which the cells absorb too.
            first = entitywise(np.zeros_like, first)
            effects = cell_means
        values = entitywise(lambda row, like: np.broadcast_to(row, like.shape), first, values)
    return replace(
        column, values=values, cell_effects=effects, mean_effects=of_means, unabsorbed=column.values
    )


def _is_alike_in_cells(design: Design, column: Column, cell_means: Array, tolerance: float) -> bool:
    assert design.groups is not None
    gaps = entitywise(
        lambda grid, codes: grid - cell_means[:, codes], column.values, design.groups.codes
    )
    return not np.any((np.abs(gaps) > tolerance) & design.read)


def _first_values(values: Array, rows: Mask, sampled: Mask) -> Array:
    return np.where(sampled, first_usable(values, rows)[0], 0)


def _is_ever_nonzero(values: Array, entities: Mask) -> bool:
    return bool(values[..., entities].any())


def _findings(design: Design, groups: Groups, sizes: Codes) -> list[Finding]:
    n_cells = np.count_nonzero(sizes)
    absorbed = (
        f"{n_cells:,} effects of {groups.name} by period are absorbed, and with them the intercept "
        f"and all differences between the values of {groups.name}."
    )
    if design.having(Role.INVARIANT):
        absorbed += (
            " The coefficients of the time-invariant regressors compare entities that have the "
            f"same {groups.name}."
        )
    found = [note("Absorbed effects", absorbed)]
    alone = np.argwhere(sizes == 1)
    if len(alone):
        finding = (
            f"{len(alone):,} of the {n_cells:,} cells of {groups.name} by period have a single "
            f"entity, the first in {groups.name} {groups.labels[alone[0, 1]]!r}. Their effects fit "
            "those rows exactly, so the rows say nothing about the coefficients."
        )
        found.append(warning("Cells of one entity", "method", finding))
    return found


def _small_cells(
    design: Design, groups: Groups, sizes: Codes, n_of_means: int
) -> tuple[Finding, ...]:
    shared = sizes[sizes > 1]
    many_in_rows = len(shared) > _MANY_EFFECTS * shared.sum()
    if not many_in_rows and n_of_means <= _MANY_EFFECTS * design.sampled.sum():
        return ()
    finding = (
        f"The cells of {groups.name} by period have only {sizes[sizes > 0].mean():.1f} entities "
        "on average, so standard errors by entity are too small."
    )
    remedy = f"Cluster by {groups.name}, or merge groups."
    return (warning("Small cells", "inference", finding, remedy),)
