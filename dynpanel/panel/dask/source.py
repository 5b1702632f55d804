"""Read a formula against a Dask DataFrame, into a `Source` whose grids are all remote."""

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import cloudpickle
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.dispatch import make_meta

from dynpanel.exceptions import PanelDataError
from dynpanel.panel.checks.review import spelt_like_terms
from dynpanel.panel.dask.design import scanned_design
from dynpanel.panel.dask.pieces import Reading
from dynpanel.panel.dask.remote import Remote
from dynpanel.panel.dask.rows import without_index
from dynpanel.panel.dask.rowwise import with_subset
from dynpanel.panel.dask.table import DaskTable
from dynpanel.panel.panel import Panel, completed
from dynpanel.panel.read import table as tables
from dynpanel.panel.read.source import Arguments, Source, check_arguments, never_filled
from dynpanel.panel.read.values import Values
from dynpanel.panel.weights import WeightColumn, check_weights_name


@dataclass(frozen=True)
class DaskSource(Source):
    """A source whose table is a Dask DataFrame."""

    columns: tuple[str, ...] = ()  # all of the table's

    @property
    def _table(self) -> DaskTable:
        assert isinstance(self.pieces, DaskTable)
        return self.pieces

    def other_column(self, name: str) -> Any:
        """Return the grid of a column that is spelt like a term, if the table has it."""
        table = self._table
        if name not in table.reading.compared:
            return None
        return table.read(lambda piece: piece.numbers[name].array)

    def groups(self, groups: Any) -> Values:
        """Return the grid of a grouping, which must be a column's name."""
        if not isinstance(groups, str):
            raise PanelDataError(
                "With a Dask DataFrame, the groups must be named columns. Put them in the data, "
                "as with data.assign(group=...)."
            )
        tables.column(pd.DataFrame(columns=list(self.columns)), groups)
        table = self._table
        table.add_clusters(groups)
        codes = table.read(lambda piece: piece.groupings[groups].array)
        if groups == table.reading.nested:
            return Values(table.nested_codes(np.asarray, codes), levels=())
        return table.reading.grouping_kinds[groups].holding(codes)


class _Labels(Remote):
    """The entities' labels, of which the client knows only what they are called."""

    def __init__(self, table: DaskTable) -> None:
        super().__init__(table, attrgetter("index.entities"), table.root)
        self.names = list(table.reading.entity)


def read_dask_source(data: Any, given: Arguments, weights: Any, weights_may_vary: bool) -> Source:
    """Do as `read_source` and `Source.weighted_by` do, with a scan in place of the whole table."""
    if not isinstance(data, dd.DataFrame):
        raise PanelDataError(f"data must be a DataFrame, not a Dask {type(data).__name__}.")
    if weights is not None:
        check_weights_name(weights)
    # A copy, since data["x"] = ... changes a Dask DataFrame in place.
    renamed = {name: str(name) for name in data.columns if not isinstance(name, str)}
    data = data.rename(columns=renamed) if renamed else data.copy()
    names = [*data.columns, *tables.index_names(make_meta(data))]
    data, subset = with_subset(data, names, given.subset, given.scope)
    meta = without_index(make_meta(data), names)
    checked = check_arguments(meta, given)
    # The pieces run the user's code in every pass, so it must not see later changes.
    scope, subset = cloudpickle.loads(cloudpickle.dumps((checked.scope, subset)))
    spec = checked.spec
    time_effects = checked.time_effects
    reading = Reading(
        entity=tuple(checked.entity),
        time=checked.time,
        time_step=given.time_step,
        variables=tuple(checked.variables),
        factors=tuple(checked.factors),
        subset=subset,
        weights=weights,
        compared=tuple(name for _, name in spelt_like_terms(spec) if name in meta.columns),
        groupings=(time_effects,) if isinstance(time_effects, str) else (),
    )
    for name in reading.columns:
        tables.column(make_meta(data), name)
    table = DaskTable(data, reading)
    with table.progress():
        panel = completed(_panel(table), given.time_step, never_filled(spec))
    if weights is not None:
        grid = table.read(lambda piece: piece.numbers[weights].array)
        panel = replace(panel, weights=WeightColumn(weights, grid, weights_may_vary))
    source = DaskSource(
        given.formula,
        time_effects,
        spec,
        panel,
        scope,
        presample=checked.presample,
        scan=scanned_design,
        columns=tuple(meta.columns),
    )
    return source.with_period_groups()


def _panel(table: DaskTable) -> Panel:
    """Return the pieces' grids as one panel."""
    labels: Any = _Labels(table)
    index = replace(
        table.examples.index,
        entities=labels,
        offsets=table.read(attrgetter("index.offsets")),
        present=table.read(attrgetter("index.present")),
    )
    variables = {
        name: example.holding(table.read(lambda piece, name=name: piece.variables[name].array))
        for name, example in table.examples.variables.items()
    }
    return Panel(index, variables, table.read(attrgetter("selected")), table.empty)
