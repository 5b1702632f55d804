"""The one door to `dynpanel.panel.dask`: read a model's table, wherever its rows are."""

from typing import Any

from dynpanel.panel.grids import needs_memory
from dynpanel.panel.read.other_libraries import is_dask
from dynpanel.panel.read.source import Arguments, Source, read_source


def read_any_table(
    data: Any, given: Arguments, weights: Any, weights_may_vary: bool, memory_for: str | None
) -> Source:
    """Return the source with its weights. ``memory_for`` names an estimator that takes no Dask."""
    if not is_dask(data):
        source = read_source(data, given, weights)
        return source if weights is None else source.weighted_by(weights, weights_may_vary)
    if memory_for is not None:
        raise needs_memory(memory_for)
    from dynpanel.panel.dask.source import read_dask_source  # loads Dask

    return read_dask_source(data, given, weights, weights_may_vary)
