"""A Design: the arrays that an estimator works on, and the sample they share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._linalg import NO_PART, ordered_root
from dynpanel._options import listing
from dynpanel._typing import Array, Codes, Mask
from dynpanel.exceptions import CollinearityWarning, IdentificationError, PanelDataError
from dynpanel.findings import Finding, report, warning
from dynpanel.formula.spec import Instrument, Regressor, Role, Spec
from dynpanel.formula.terms import Term
from dynpanel.panel.design.groups import Groups
from dynpanel.panel.grids import Pieces, entitywise, pieces_of, total
from dynpanel.panel.index import PanelIndex
from dynpanel.panel.panel import Panel
from dynpanel.panel.partitions import Partition, Partitions, partitions_of
from dynpanel.panel.transforms import FirstDifferences, Transform, clear
from dynpanel.panel.weights import Weights, sample_weights

OUTSIDE = "outside the subset"  # the first reason for leaving rows out
INTERCEPT = Regressor(Term(()), Role.INTERCEPT, uncorrelated=True)


@dataclass(frozen=True)
class Column:
    """A named array that broadcasts to periods by entities. Missing values are NaN."""

    name: str
    values: Array
    regressor: Regressor  # the term it comes from, and that term's role
    variable: str  # its name without lags and differences
    cell_effects: Array | None = None  # periods by groups: what has been removed from ``values``
    mean_effects: Array | None = None  # likewise: each entity's mean of these has been removed too
    unabsorbed: Array | None = None  # the values before that, to their last digit

    @property
    def role(self) -> Role:
        """The role of its term."""
        return self.regressor.role

    def on(self, part: Partition) -> Array:
        """Return its values for the entities of a partition."""
        return self.values[:, part.entities] if self.values.shape[1] > 1 else self.values


@dataclass(frozen=True)
class TermBlock:
    """An instrument of one term, with that term's columns.

    For a ``gmm()`` the term's own lag has been moved into ``lags``.
    """

    instrument: Instrument
    columns: tuple[Column, ...]
    lags: tuple[int | None, int | None]


@dataclass(frozen=True)
class Design:
    """A formula evaluated on a panel."""

    panel: Panel
    spec: Spec
    responses: tuple[Column, ...]
    columns: tuple[Column, ...]  # the intercept; time-varying; time-invariant; the time effects
    blocks: tuple[TermBlock, ...]
    usable: Mask  # the level rows of the estimation sample
    stages: tuple[tuple[str, Mask], ...]  # each reason for leaving rows out, with those it kept
    learnt: dict[str, Any]  # levels, contrasts and other things learnt from the data
    dropped: tuple[str, ...] = ()  # the collinear columns
    presample: Mask | None = None  # rows without an equation, which a first difference reads
    instrumented: Mask | None = None  # the periods that have every untransformed instrument
    weights: Weights | None = None
    groups: Groups | None = None  # if so, the columns are net of their effects by period

    @property
    def index(self) -> PanelIndex:
        """The layout of the arrays."""
        return self.panel.index

    @property
    def pieces(self) -> Pieces | None:
        """The pieces of a Dask DataFrame, or None if the grids are in memory."""
        return pieces_of(self.usable)

    @property
    def names(self) -> list[str]:
        """The names of the regressors."""
        return [column.name for column in self.columns]

    @property
    def n_absorbed(self) -> int:
        """The degrees of freedom that absorbed effects take, beyond the entity effects'."""
        return 0 if self.groups is None else self.groups.n_absorbed

    @property
    def design_effect(self) -> float:
        """Kish's factor, by which unequal sampling weights raise the variance of a mean."""
        if self.weights is None:
            return 1.0
        return float(self.sampled.sum() / self.weights.facts.effective_entities)

    @cached_property
    def sampled(self) -> Mask:
        """The entities that have a usable row."""
        return np.logical_or.reduce(self.usable, axis=0)

    @cached_property
    def read(self) -> Mask:
        """The rows that the equations read: the usable ones and the presample."""
        return self.usable if self.presample is None else self.usable | self.presample

    def having(self, *roles: Role) -> tuple[Column, ...]:
        """Return the regressors that have one of these roles."""
        return tuple(column for column in self.columns if column.role in roles)

    @cached_property
    def partitions(self) -> Partitions:
        """The entities, in the pieces that every sum runs over."""
        dated = self.instrumented
        if self.presample is not None:
            dated = self.usable if dated is None else self.usable & dated
        groups = None if self.groups is None else self.groups.codes
        grids = (self.index, self.usable, self.read, dated, self.weights, groups)
        if self.pieces is None:
            return _partitions(*grids)
        return self.pieces.partitions(_partitions, *grids)

    @property
    def is_entitywise(self) -> bool:
        """Whether each entity's columns depend on its own data alone, as `take` needs."""
        of_code = (entry for entry in self.learnt.values() if isinstance(entry, dict))
        return self.groups is None and not any(entry.get("whole") for entry in of_code)

    @property
    def all_columns(self) -> list[Column]:
        """The responses, the regressors and the instruments."""
        return [*self.responses, *self.columns, *(c for b in self.blocks for c in b.columns)]

    def with_values(self, values: Callable[[int, Column], Array]) -> Design:
        """Return the design with the values given for each of `all_columns` and its place."""
        changed: dict[int, Column] = {}  # a regressor that instruments itself stays one object
        for place, column in enumerate(self.all_columns):
            if id(column) not in changed:
                changed[id(column)] = replace(column, values=values(place, column))

        def swapped(columns: Sequence[Column]) -> tuple[Column, ...]:
            return tuple(changed[id(column)] for column in columns)

        return replace(
            self,
            responses=swapped(self.responses),
            columns=swapped(self.columns),
            blocks=tuple(replace(block, columns=swapped(block.columns)) for block in self.blocks),
        )

    def take(self, panel: Panel, entities: Codes) -> Design:
        """Return the design of some entities, given the `Panel.take` of them."""

        def cut(grid: Any) -> Any:
            return grid if grid is None or grid.shape[-1] == 1 else grid.take(entities, axis=-1)

        usable = cut(self.usable)
        weights = None
        if panel.weights is not None:
            weights = sample_weights(panel.weights, panel.index, usable, panel.selected)
        return replace(
            self.with_values(lambda _, column: cut(column.values)),
            panel=panel,
            usable=usable,
            stages=tuple((reason, cut(kept)) for reason, kept in self.stages),
            presample=cut(self.presample),
            instrumented=cut(self.instrumented),
            weights=weights,
        )

    def residual_weights(self, params: Array) -> Array:
        """Return ``[I, -B]``, which turns the responses and regressors into the residuals."""
        n_responses = len(self.responses)
        return np.hstack([np.eye(n_responses), -params.reshape(n_responses, -1)])

    def absorbed(self, column: Column) -> Array:
        """Return what was removed from a column, by period and entity: NaN in an empty cell."""
        assert self.groups is not None and column.cell_effects is not None
        effects = column.cell_effects[:, self.groups.codes]
        if column.mean_effects is None:
            return effects
        return effects + self.groups.means(column.mean_effects, self.usable)

    def as_given(self, column: Column) -> Column:
        """Return a column with any absorbed effects put back."""
        if column.cell_effects is None:
            return column
        values = column.values + np.nan_to_num(self.absorbed(column))
        return replace(column, values=values, cell_effects=None, mean_effects=None)

    def combine(self, columns: Sequence[Column], weights: Array, rows: Mask | None = None) -> Array:
        """Return the weighted sum of the columns, and zeros outside ``rows`` or the sample."""

        def of_partition(part: Partition) -> Array:
            keep = None if rows is None else rows[:, part.entities]
            return np.tensordot(weights, part.stack(columns, keep), 1).T

        return self.partitions.collect(of_partition).T

    def combine_invariant(self, columns: Sequence[Column], weights: Array) -> Array:
        """Return the one row of such a sum of time-invariant columns."""

        def combined(sampled: Mask) -> Array:
            row = np.zeros((1, len(sampled)))
            for column, weight in zip(columns, weights, strict=True):
                row += weight * column.values
            return np.where(sampled, row, 0)

        return entitywise(combined, self.sampled)

    def residuals(self, params: Array, rows: Mask | None = None) -> Array:
        """Return level residuals, responses by periods by entities; zero outside the sample."""
        data = (*self.responses, *self.columns)
        return np.array(
            [self.combine(data, weights, rows) for weights in self.residual_weights(params)]
        )

    def transformed_rows(self, transform: Transform) -> Mask:
        """Return the rows of the transformed equation. None is dated in the presample."""
        rows = entitywise(transform.rows, self.read)
        if self.presample is not None:
            rows &= self.usable[1:]
        if self.instrumented is not None:
            rows &= self.instrumented[1:]
        return rows

    def differenced_rows(self) -> Mask:
        """Return the level rows that the first differences read."""
        return entitywise(FirstDifferences.read_by, self.transformed_rows(FirstDifferences))

    def transformed_residuals(self, transform: Transform, params: Array) -> Array:
        """Return the transformed equation's residuals, with zeros in the rows that it lacks."""
        levels = self.residuals(params, self.read)
        residuals = transform.apply(levels, self.read)
        clear(residuals, self.transformed_rows(transform))
        return residuals

    def without_collinear(
        self,
        transform: Callable[[Array, Mask], Array] | None = None,
        among: Sequence[Column] | None = None,
    ) -> Design:
        """Drop, with a warning, each regressor that those before it determine.

        The order is: intercept, time effects, then the formula's. ``transform`` is what the
        estimator does to the stacked columns and their usable rows, such as `demeaned`.
        """
        rank = {Role.INTERCEPT: 0, Role.TIME: 1}
        columns = sorted(
            self.columns if among is None else among,
            key=lambda column: (column.regressor.added, rank.get(column.role, 2)),
        )

        def products(part: Partition) -> Array:
            values = part.stack(columns, part.read)
            if transform:
                values = transform(values, part.read)
            if transform and part.dated is not None:
                clear(values, part.dated[1:])
            flat = values.reshape(len(columns), values.shape[1] * values.shape[2])
            return flat @ flat.T

        for partitions in self.partitions.head_then_all():
            gram = partitions.sum(products)
            keep, root = ordered_root(gram)
            if len(keep) == len(columns):
                return self
        dropped = np.setdiff1d(np.arange(len(columns)), keep)
        reasons = []
        for j in dropped:
            regressor = columns[j].regressor
            if regressor.added and regressor.term.columns == {self.index.time}:
                continue  # the mean of a period dummy, which only an unbalanced panel needs
            coefficients = root.T @ (root @ gram[keep, j])
            sizes = np.abs(coefficients) * np.sqrt(np.diag(gram)[keep])
            partners = [columns[k] for k in keep[sizes > NO_PART * np.sqrt(gram[j, j])]]
            reasons.append(self._collinearity(columns[j], partners, transform is not None))
        report(map(dropped_regressor, reasons))
        names = [columns[j].name for j in dropped]
        left = tuple(column for column in self.columns if column.name not in names)
        if not left:
            raise IdentificationError(f"No regressor is left. {' '.join(reasons)}")
        return replace(self, columns=left, dropped=(*self.dropped, *names))

    def _collinearity(self, column: Column, partners: list[Column], transformed: bool) -> str:
        names = dict.fromkeys(
            "the time effects" if c.role is Role.TIME else c.name for c in partners
        )
        cause = f"collinear with {listing(names)}" if names else "always zero"
        removed = ["the entity effects"] if transformed else []
        if self.groups is not None:
            removed.append(f"the {self.groups.name}-by-period effects")
        where = f"once {listing(removed)} are removed" if removed else "in the sample"
        return f"{column.name} is dropped: it is {cause} {where}."

    def account(self, nobs: int) -> pd.DataFrame:
        """Count the rows and entities used, and those left out by reason.

        Each is counted once, under the first reason that applies.
        """
        sizes = total(_sizes, self.index.present, [mask for _, mask in self.stages])
        lost = {"no data in the formula's columns": np.array(self.panel.empty)}
        for (reason, _), before, after in zip(self.stages, sizes, sizes[1:], strict=False):
            lost[reason] = before - after
        left = sizes[-1]
        lost[OUTSIDE] += self.panel.unread
        lost["used up by the transformation"] = np.array([max(left[0] - nobs, 0), 0])
        table = {"used": np.array([min(left[0], nobs), left[1]])}
        table |= {reason: counts for reason, counts in lost.items() if counts.any()}
        frame = pd.DataFrame.from_dict(table, orient="index", columns=["rows", "entities"])
        return frame.rename_axis("reason")

    def lazy_table(self, function: Callable[[Design], pd.DataFrame]) -> Any:
        """Return the Dask DataFrame of what a function gives for each piece that has a sample."""
        assert self.pieces is not None
        return self.pieces.frame(lambda d: function(d) if d.usable.any() else None, self)

    def too_few_periods(self, needed: int, purpose: str) -> PanelDataError:
        """Return the error for a panel in which no entity has enough usable periods."""
        return too_few_periods(self.panel, self.stages, needed, purpose)


def dropped_regressor(reason: str) -> Finding:
    """Return the warning that a regressor is dropped, which changes what the others mean."""
    return warning("Collinear regressor dropped", "method", reason, category=CollinearityWarning)


def _partitions(index: PanelIndex, *grids: Any) -> Partitions:
    return partitions_of(index.cohorts, *grids)


def _sizes(present: Mask, masks: Sequence[Mask]) -> Array:
    """Return the numbers of rows and entities at first, and as each mask has left them."""
    sizes = [(np.count_nonzero(present), present.shape[1])]
    kept = present
    for mask in masks:
        kept = kept & mask
        sizes.append((np.count_nonzero(kept), np.count_nonzero(kept.any(axis=0))))
    return np.array(sizes)


def too_few_periods(
    panel: Panel, stages: Sequence[tuple[str, Mask]], needed: int, purpose: str
) -> PanelDataError:
    """Return an error that says which requirement used up the rows."""
    index = panel.index
    weights = panel.weights
    selected = index.present & panel.selected
    if weights is not None and selected.any() and not (selected & (weights.values != 0)).any():
        return PanelDataError(
            f"Every weight in {weights.name!r} is 0, which leaves every entity out. Check the "
            "column, and any subset."
        )
    kept = index.present
    losses = []
    for reason, mask in stages:
        lost = np.count_nonzero(kept & ~mask)
        if lost:
            losses.append(f"{reason}: {lost:,}")
        kept = kept & mask
    void = [name for name, values in panel.variables.items() if values.missing.all()]
    cause = f"Every value of {listing(void)} is missing. " if void else ""
    return PanelDataError(
        f"{cause}Too few periods: {purpose} needs an entity with {needed} or more usable ones. The "
        f"longest has {index.present.sum(axis=0).max()} rows, and the step of {index.time!r} is "
        f"{index.calendar.step_text}. Of {index.present.sum():,} rows, these are left out: "
        f"{'; '.join(losses) or 'none'}. Use fewer lags, or check time_step, entity and time."
    )
