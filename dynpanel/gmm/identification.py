"""What the level equation of a system can identify.

Whatever the transformation removes is time-invariant. A difference that is unrelated to the effect
is unrelated to such a variable too, so it would identify its coefficient by sampling noise alone.
"""

from collections.abc import Collection

import numpy as np

from dynpanel._linalg import column_rank, independent_columns, ordered_root
from dynpanel._typing import Array
from dynpanel.formula.spec import Role
from dynpanel.gmm.instruments import Group
from dynpanel.gmm.problem import Problem
from dynpanel.panel.design import Design

_LEVEL_ROLES = (Role.INTERCEPT, Role.TIME, Role.INVARIANT)


def _level_sums(problem: Problem, without: Collection[Group]) -> Array:
    """Return ``Z'X`` for the level instruments other than differences, each at unit scale."""
    found = problem.instruments.pooled_from or problem.instruments
    allowed = [
        group.equation != "diff"
        and not (group.kind == "ahn_schmidt" or group in without)
        and not (group.term and group.term.split()[2])
        for group in found.groups
    ]
    keep = found.among(np.array(allowed))
    sums = problem.raw.sums[keep][:, problem.raw.regressors]
    return sums / np.sqrt(np.diag(found.gram))[keep, None]


def reaches_part_two(problem: Problem, design: Design, without: Collection[Group] = ()) -> bool:
    """Say whether the level instruments other than differences determine part 2's coefficients."""
    zf = _level_sums(problem, without)[:, [c.role in _LEVEL_ROLES for c in design.columns]]
    return column_rank(zf) == zf.shape[1]


def invariant_in_disguise(problem: Problem, design: Design) -> list[str]:
    """Return the columns of part 1 that only differences tell from the regressors before them.

    Age beside time effects is one: it is the year of birth plus a trend.
    """
    layout, columns = problem.raw.layout, design.columns
    order = [j for j, c in enumerate(columns) if c.role is Role.TIME]
    order += [j for j, c in enumerate(columns) if c.role not in _LEVEL_ROLES]
    if len(order) < 2:
        return []
    rows, gram = np.array(problem.raw.regressors)[order], np.zeros((len(order),) * 2)
    for chunk in layout.chunks():
        flat = chunk.data[rows, : layout.n_transformed].reshape(len(order), -1)
        gram += flat @ flat.T
        if len(independent_columns(gram)) == len(order):
            return []
    keep, root = ordered_root(gram)
    zx, lost = _level_sums(problem, ()), []
    known = zx[:, [c.role in _LEVEL_ROLES for c in columns]]
    for j in np.setdiff1d(np.arange(len(order)), keep):
        rest = zx[:, order[j]] - zx[:, order][:, keep] @ (root.T @ (root @ gram[keep, j]))
        wider = np.column_stack([known, rest])
        if column_rank(wider) > column_rank(known):
            known = wider
        elif columns[order[j]].role is not Role.TIME:
            lost.append(columns[order[j]].name)
    return lost
