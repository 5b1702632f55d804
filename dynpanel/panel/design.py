"""A Design: the arrays that an estimator works on, and the sample they share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._linalg import ordered_root
from dynpanel._options import listing
from dynpanel._typing import Array, Mask
from dynpanel.exceptions import CollinearityWarning, IdentificationError, PanelDataError, warn
from dynpanel.formula.spec import Instrument, Regressor, Role, Spec
from dynpanel.formula.terms import Term
from dynpanel.panel.index import PanelIndex
from dynpanel.panel.panel import Panel
from dynpanel.panel.partitions import Partition, Partitions, partitions_of
from dynpanel.panel.transforms import Transform, clear
from dynpanel.panel.weights import Weights

CHUNK = 1000  # entities handled at a time, so that their arrays stay in the processor's cache
OUTSIDE = "outside the subset"  # the first reason for leaving rows out
INTERCEPT = Regressor(Term(()), Role.INTERCEPT, uncorrelated=True)


@dataclass(frozen=True)
class Column:
    """A named array that broadcasts to periods by entities. Missing values are NaN."""

    name: str
    values: Array
    regressor: Regressor  # the term it comes from, and that term's role
    variable: str  # its name without lags and differences

    @property
    def role(self) -> Role:
        """The role of its term."""
        return self.regressor.role

    def on(self, part: Partition) -> Array:
        """Return its values for the entities of a partition."""
        return self.values[:, part.entities] if self.values.shape[1] > 1 else self.values


@dataclass(frozen=True)
class Block:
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
    columns: tuple[Column, ...]  # the intercept, part 1, part 2, the time effects
    blocks: tuple[Block, ...]
    usable: Mask  # the level rows of the estimation sample
    stages: tuple[tuple[str, Mask], ...]  # each reason for leaving rows out, with those it kept
    memory: dict[str, Any]  # levels, contrasts and other things learnt from the data
    notes: tuple[str, ...] = ()  # for the summary
    dropped: tuple[str, ...] = ()  # the collinear columns
    presample: Mask | None = None  # rows without an equation, which a first difference reads
    instrumented: Mask | None = None  # the periods that have every untransformed instrument
    weights: Weights | None = None

    @property
    def index(self) -> PanelIndex:
        """The layout of the arrays."""
        return self.panel.index

    @property
    def names(self) -> list[str]:
        """The names of the regressors."""
        return [column.name for column in self.columns]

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
        return partitions_of(self.index.cohorts, self.usable, self.read, dated, self.weights)

    def residual_weights(self, params: Array) -> Array:
        """Return ``[I, -B]``, which turns the responses and regressors into the residuals."""
        n_responses = len(self.responses)
        return np.hstack([np.eye(n_responses), -params.reshape(n_responses, -1)])

    def chunks(self) -> Iterator[slice]:
        """Yield the entities a few thousand at a time, never across two cohorts."""
        for _, cohort in self.index.cohorts:
            for start in range(cohort.start, cohort.stop, CHUNK):
                yield slice(start, min(start + CHUNK, cohort.stop))

    def stack(self, columns: Sequence[Column], entities: slice = slice(None)) -> Array:
        """Return columns by periods by entities, with zeros outside the usable rows."""
        return stack([column.values for column in columns], self.usable, entities)

    def combine(self, columns: Sequence[Column], weights: Array) -> Array:
        """Return the weighted sum of the columns, with zeros outside the usable rows."""
        total = np.empty(self.usable.shape)
        for entities in self.chunks():
            total[:, entities] = np.tensordot(weights, self.stack(columns, entities), 1)
        return total

    def residuals(self, params: Array) -> Array:
        """Return level residuals, responses by periods by entities; zero outside the sample."""
        pairs = zip(self.responses, params.reshape(len(self.responses), -1), strict=True)
        return np.array([self.combine((y, *self.columns), np.append(1, -b)) for y, b in pairs])

    def transformed_rows(self, transform: Transform) -> Mask:
        """Return the rows of the transformed equation. None is dated in the presample."""
        rows = transform.rows(self.read)
        if self.presample is not None:
            rows &= self.usable[1:]
        if self.instrumented is not None:
            rows &= self.instrumented[1:]
        return rows

    def transformed_residuals(self, transform: Transform, params: Array) -> Array:
        """Return the transformed equation's residuals, with zeros in the rows that it lacks."""
        levels = replace(self, usable=self.read).residuals(params)
        residuals = transform.apply(levels, self.read)
        clear(residuals, self.transformed_rows(transform))
        return residuals

    def noting(self, *notes: str) -> Design:
        """Return the design with more notes for the summary."""
        return replace(self, notes=self.notes + notes)

    def without_collinear(
        self,
        transform: Callable[[Array, Mask], Array] | None = None,
        among: Sequence[Column] | None = None,
    ) -> Design:
        """Drop, with a warning, each regressor that those before it determine.

        The order is: intercept, time effects, then the formula's. ``transform`` is what the
        estimator does to the stacked columns and their usable rows, such as `demeaned`.
        """
        first = {Role.INTERCEPT: 0, Role.TIME: 1}
        columns = self.columns if among is None else among
        columns = sorted(columns, key=lambda c: (c.regressor.added, first.get(c.role, 2)))
        gram = np.zeros((len(columns),) * 2)
        for number, entities in enumerate(self.chunks()):
            values = stack([column.values for column in columns], self.read, entities)
            if transform:
                values = transform(values, self.read[:, entities])
                if self.presample is not None:
                    clear(values, self.usable[1:, entities])
                if self.instrumented is not None:
                    clear(values, self.instrumented[1:, entities])
            flat = values.reshape(len(columns), values.shape[1] * values.shape[2])
            gram += flat @ flat.T
            if number == 0 and len(ordered_root(gram)[0]) == len(columns):
                return self
        keep, root = ordered_root(gram)
        gone, notes = [], []
        for j in np.setdiff1d(np.arange(len(columns)), keep):
            gone.append(columns[j].name)
            if columns[j].regressor.added and columns[j].regressor.term.columns == {
                self.index.time
            }:
                continue  # the mean of a period dummy, which only an unbalanced panel needs
            shares = np.abs(root.T @ (root @ gram[keep, j])) * np.sqrt(np.diag(gram)[keep])
            partners = [columns[k] for k in keep[shares > 1e-6 * np.sqrt(gram[j, j])]]
            notes.append(_collinearity(columns[j], partners, transformed=transform is not None))
            warn(notes[-1], CollinearityWarning)
        left = tuple(column for column in self.columns if column.name not in gone)
        if not left:
            raise IdentificationError(f"No regressor is left. {' '.join(notes)}")
        return replace(self.noting(*notes), columns=left, dropped=(*self.dropped, *gone))

    def account(self, nobs: int) -> pd.DataFrame:
        """Count the rows and entities used, and those left out by reason.

        Each is counted once, under the first reason that applies.
        """
        kept = self.index.present
        rows, entities = int(kept.sum()), kept.shape[1]
        table = {"no data in the formula's columns": self.panel.empty}
        for reason, mask in self.stages:
            kept = kept & mask
            left = int(kept.sum()), int(kept.any(axis=0).sum())
            table[reason] = (rows - left[0], entities - left[1])
            rows, entities = left
        outside = np.add(table[OUTSIDE], self.panel.unread)
        table[OUTSIDE] = (int(outside[0]), int(outside[1]))
        if rows > nobs:
            table["used up by the transformation"], rows = (rows - nobs, 0), nobs
        table = {"used": (rows, entities)} | {k: v for k, v in table.items() if any(v)}
        frame = pd.DataFrame.from_dict(table, orient="index", columns=["rows", "entities"])
        return frame.rename_axis("reason")

    def too_few_periods(self, needed: int, purpose: str) -> PanelDataError:
        """Return the error for a panel in which no entity has enough usable periods."""
        return too_few_periods(self.panel, self.stages, needed, purpose)


def stack(
    arrays: Sequence[Array], keep: Mask, entities: slice = slice(None), out: Array | None = None
) -> Array:
    """Return arrays by periods by entities, with zeros where ``keep`` is false."""
    keep = keep[:, entities]
    stacked = np.empty((len(arrays), *keep.shape)) if out is None else out
    for target, values in zip(stacked, arrays, strict=True):
        target[:] = values[:, entities] if values.shape[1] > 1 else values
    clear(stacked, keep)
    return stacked


def too_few_periods(
    panel: Panel, stages: Sequence[tuple[str, Mask]], needed: int, purpose: str
) -> PanelDataError:
    """Return an error that says which requirement used up the rows."""
    index = panel.index
    kept, losses = index.present, []
    for reason, mask in stages:
        if lost := int((kept & ~mask).sum()):
            losses.append(f"{reason}: {lost:,}")
        kept = kept & mask
    void = [name for name, values in panel.variables.items() if values.missing.all()]
    cause = f"Every value of {listing(void)} is missing. " * bool(void)
    return PanelDataError(
        f"{cause}Too few periods: {purpose} needs an entity with {needed} or more usable ones. The "
        f"longest has {index.present.sum(axis=0).max()} rows, and the step of {index.time!r} is "
        f"{index.calendar.step_text}. Of {index.present.sum():,} rows, these are left out: "
        f"{'; '.join(losses) or 'none'}. Use fewer lags, or check time_step, entity and time."
    )


def _collinearity(column: Column, partners: list[Column], transformed: bool) -> str:
    names = dict.fromkeys("the time effects" if c.role is Role.TIME else c.name for c in partners)
    cause = f"collinear with {listing(names)}" if names else "always zero"
    where = " once the entity effects are removed" if transformed else " in the sample"
    return f"{column.name} is dropped: it is {cause}{where}."
