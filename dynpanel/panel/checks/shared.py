"""Notice a response that many entities share, such as an oil price or their country's rate.

Their errors are then the same too, and a covariance that takes them as independent counts each
many times. Entities also tie by chance in a response that takes few values. Those ties soon break,
while entities that share a response have equal values in the next period as well.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from dynpanel._typing import Array, Codes
from dynpanel.findings import Finding, warning
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design.design import Column, Design
from dynpanel.panel.partitions import Partitions

_COPIES = 2  # so many clusters to a path of the response, on average, get a warning
_SPLITS = 1.25  # one more period multiplies the number of shared paths by less than this
_MOVES = 1 / 3  # a response that changes in a smaller share of its rows says too little


def shared_responses(design: Design, clusterings: Sequence[Clusters]) -> list[Finding]:
    """Warn of each response that entities share, unless one clustering keeps them together."""
    found = []
    for response in design.responses:
        if not design.partitions.on_head(_is_shared, response, clusterings):
            continue
        name = response.name
        prefix = f"{name}:" if len(design.responses) > 1 else ""
        found.append(
            warning(
                "Response shared by entities",
                "inference",
                f"Many entities have the same {name} in each period, but count as independent. Its "
                "equation's standard errors and tests are not valid.",
                "Cluster by the group that shares it. If all entities do, use it only as a "
                "regressor.",
                invalid_errors=[prefix + regressor for regressor in design.names],
            )
        )
    return found


def _is_shared(head: Partitions, response: Column, clusterings: Sequence[Clusters]) -> bool:
    """Judge by the first entities' paths, which are their values in three consecutive periods."""
    (part,) = head.parts
    values = np.broadcast_to(response.on(part), part.usable.shape)
    values = np.where(part.counts > 0, values, np.nan)
    recorded = values[np.isfinite(values)]
    n_values = len(np.unique(recorded))
    if _COPIES * n_values > len(recorded):
        return False
    windows = sliding_window_view(values, min(3, len(values)), axis=0)
    period, entity = np.nonzero(np.isfinite(windows).all(axis=2))
    paths = windows[period, entity]
    moves = paths[:, 0] != paths[:, min(1, len(values) - 1)]
    if not moves.any():
        return False
    start = reduce(_numbered, paths.T[:-1], period)
    path = _numbered(start, paths[:, -1])
    is_common = _n_distinct(path) == _n_distinct(period)
    if not is_common and (n_values <= 2 or moves.mean() < _MOVES):
        return False
    n_paths = _n_distinct(path[moves])
    if n_paths >= _SPLITS * _n_distinct(start[moves]):
        return False
    for clusters in clusterings:
        cluster = entity if clusters.codes is None else clusters.codes[part.entities][entity]
        if _n_distinct(_numbered(path, cluster)[moves]) < _COPIES * n_paths:
            return False
    return True


def _numbered(codes: Codes, values: Array | Codes) -> Codes:
    """Number the distinct pairs of a code and a value."""
    levels, distinct = pd.factorize(values)
    return pd.factorize(codes * len(distinct) + levels)[0]


def _n_distinct(codes: Codes) -> int:
    return int(np.count_nonzero(np.bincount(codes)))
