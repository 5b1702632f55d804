"""A model's instrument set: its blocks, their columns, and which of those count."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from dynpanel._linalg import ordered_root, unit_diagonal
from dynpanel._typing import Array, Codes, Mask
from dynpanel.formula.spec import Role
from dynpanel.formula.terms import Term
from dynpanel.gmm.layout import Sheet
from dynpanel.gmm.moments import selection
from dynpanel.panel.design import Block, Design

Blocks = dict[str, tuple[str, int, int]]  # by name: the equation, the columns, and those that count
_EQUATIONS = {"diff": ("diff",), "level": ("level",), None: ("diff", "level")}


@dataclass(frozen=True)
class Group:
    """A block of instruments, as tables and tests name it."""

    name: str
    kind: str  # "gmm", "iv", "constant" or "ahn_schmidt"
    equation: str  # "diff", "level" or "both"
    term: Term | None = None


def sheets_of(
    design: Design,
    blocks: Sequence[Block],
    time_equation: str | None,
    further: Sequence[tuple[Group, list[Sheet]]],
) -> tuple[list[Sheet], list[Group], Codes]:
    """Return the sheets, the groups, and the group of each sheet.

    The intercept and the time effects come first, so that they are never the redundant ones.
    """
    found: list[tuple[Group, list[Sheet]]] = []
    for role, equation in ((Role.INTERCEPT, "level"), (Role.TIME, time_equation)):
        if equation and (columns := design.having(role)):
            sheets = [Sheet(column.values, (equation,)) for column in columns]
            found.append((Group(role.value, "constant", equation), sheets))
    if time_equation == "level" and (sheets := _presample_periods(design)):
        found.append((Group("time effects of earlier rows", "constant", "diff"), sheets))
    for block in {block.instrument: block for block in blocks}.values():
        given = block.instrument
        lags = block.lags if given.kind == "gmm" else None if given.transform else (0, 0)
        collapse = given.kind == "iv" or bool(given.collapse)
        sheets = [Sheet(c.values, _EQUATIONS[given.eq], lags, collapse) for c in block.columns]
        name = str(replace(given, stage=None))
        found.append((Group(name, given.kind, given.eq or "both", given.terms[0]), sheets))
    found += further
    numbers = np.array([number for number, (_, sheets) in enumerate(found) for _ in sheets], int)
    return (
        [sheet for _, sheets in found for sheet in sheets],
        [group for group, _ in found],
        numbers,
    )


def _presample_periods(design: Design) -> list[Sheet]:
    """Return a dummy for each period that has a time effect, but no level equation to give it."""
    if design.presample is None or not design.having(Role.TIME):
        return []
    index = design.index
    periods = np.setdiff1d(index.periods_in(design.presample), index.periods_in(design.usable))
    return [Sheet((index.period == period).astype(float), ("diff",)) for period in periods]


@dataclass(frozen=True)
class InstrumentSet:
    """Candidate moments, each in a group. Those that the ones before them determine do not count.

    ``gram`` is singular exactly where the linear candidates are redundant. Nonlinear ones follow
    the linear ones, and all count.
    """

    groups: tuple[Group, ...]
    group: Codes  # of each candidate
    gram: Array
    matrix: sparse.csr_array  # candidates by the layout's moments
    pooled_from: "InstrumentSet | None" = None  # the set whose principal components these are

    @cached_property
    def whitening(self) -> tuple[Codes, Array]:
        """The linear candidates that count, and the inverse root of their gram."""
        return ordered_root(self.gram)

    @property
    def counted(self) -> Codes:
        """The candidates that count."""
        return np.append(self.whitening[0], np.arange(len(self.gram), len(self.group)))

    def weight_root(self, zhz: Array) -> Array:
        """Return the root of the weight ``zhz^-1``, as a weight of the moments that count.

        A column whose moment the others imply need not be a combination of their columns. It
        then has a part in the weight, so that the order of the instruments does not matter.
        """
        keep, whiten = self.whitening
        used, root = ordered_root(self.matrix @ (self.matrix @ zhz).T)
        if np.array_equal(used, keep):
            return root
        implied = self.gram[np.ix_(used, keep)] @ whiten.T @ whiten
        return np.linalg.qr(root @ implied)[1]

    def from_counted(self) -> Array:
        """Return the matrix that gives every candidate's moment from those that count."""
        keep, whiten = self.whitening
        linear = self.gram[:, keep] @ whiten.T @ whiten
        return linalg.block_diag(linear, np.eye(len(self.group) - len(self.gram)))

    def among(self, allowed: Mask) -> Codes:
        """Return the candidates that count if only the ``allowed`` groups are used."""
        chosen = np.flatnonzero(allowed[self.group])
        linear = chosen[chosen < len(self.gram)]
        keep = linear[ordered_root(self.gram[np.ix_(linear, linear)])[0]]
        return np.append(keep, chosen[len(linear) :])

    def blocks(self) -> Blocks:
        """Return the blocks, with the columns of each and how many of those count."""
        size = len(self.groups)
        columns = np.bincount(self.group, minlength=size).tolist()
        counts = np.bincount(self.group[self.counted], minlength=size).tolist()
        rows = zip(self.groups, columns, counts, strict=True)
        return {group.name: (group.equation, n, count) for group, n, count in rows}

    def with_nonlinear(self, name: str, columns: Codes, size: int) -> "InstrumentSet":
        """Return the set with these of the ``size`` moments added as one group."""
        wide = sparse.hstack(
            [self.matrix, sparse.csr_array((self.matrix.shape[0], size - self.matrix.shape[1]))]
        )
        matrix = sparse.csr_array(sparse.vstack([wide, selection(columns, size)]))
        group = np.append(self.group, np.full(len(columns), len(self.groups)))
        groups = (*self.groups, Group(name, "ahn_schmidt", "both"))
        return replace(self, groups=groups, group=group, matrix=matrix)


def principal_components(
    found: InstrumentSet, zz: Array, wanted: bool | int | float, k: int
) -> InstrumentSet:
    """Replace the GMM-style instruments by the principal components of their scaled ``Z'Z``.

    ``wanted`` is a number of components, a share of the variance, or True for those with an
    eigenvalue of at least 1. Ties are kept together, and True keeps enough for ``k`` coefficients.
    """
    counted = found.counted
    is_gmm = np.array([group.kind == "gmm" for group in found.groups])[found.group[counted]]
    pooled, others = counted[is_gmm], counted[~is_gmm]
    if not pooled.size:
        return found
    unit, scale = unit_diagonal(zz[np.ix_(pooled, pooled)])
    values, vectors = (a[..., ::-1] for a in np.linalg.eigh(unit))
    n = int(wanted)
    if wanted is True:
        n = max(int(np.sum(values > 1 - 1e-9)), k - len(others))
    elif isinstance(wanted, float):
        n = int(np.sum(np.cumsum(values) < wanted * len(values))) + 1
    n = int(np.sum(values >= values[min(n, len(values)) - 1] * (1 - 1e-9)))
    loadings = np.zeros((n, len(zz)))
    loadings[:, pooled] = vectors[:, :n].T * scale
    matrix = sparse.csr_array(
        sparse.vstack([selection(others, len(zz)), sparse.csr_array(loadings)])
    )
    kept = [number for number, group in enumerate(found.groups) if group.kind != "gmm"]
    name = f"principal components ({values[:n].sum() / len(values):.0%} of the variance)"
    groups = (*(found.groups[number] for number in kept), Group(name, "gmm", "both"))
    group = np.append(np.searchsorted(kept, found.group[others]), np.full(n, len(kept)))
    return InstrumentSet(groups, group, matrix @ (matrix @ found.gram).T, matrix, found)
