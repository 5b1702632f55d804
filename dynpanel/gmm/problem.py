"""A Design as a GMM problem: its moments, its instrument set and its first-step weight."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from dynpanel._linalg import independent_columns, left_inverse
from dynpanel._options import listing
from dynpanel._typing import Array, Codes
from dynpanel.core.gmm import Moments
from dynpanel.exceptions import IdentificationError
from dynpanel.gmm.instruments import Group, InstrumentSet, principal_components, sheets_of
from dynpanel.gmm.layout import Layout, Sheet
from dynpanel.gmm.moments import LinearMoments, Mapped, selection
from dynpanel.gmm.nonlinear import AhnSchmidtMoments
from dynpanel.gmm.size import check_size
from dynpanel.gmm.weights import cross_products, error_covariance, exact_products
from dynpanel.panel.design import Block, Design
from dynpanel.panel.transforms import Transform


@dataclass(frozen=True)
class Problem:
    """What the solver needs. With several responses, each has the whole instrument set."""

    raw: LinearMoments  # one for each column of the layout, then any nonlinear ones
    instruments: InstrumentSet
    linear_root: Array  # the first-step weight of one response's linear moments

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The map from the raw moments to those that count."""
        return self.matrix_of(self.instruments.counted)

    def matrix_of(self, candidates: Codes) -> sparse.csr_array:
        """Return the map from the raw moments to these candidates, for each response."""
        rows, m = self.instruments.matrix[candidates], len(self.raw.responses)
        return rows if m == 1 else sparse.csr_array(sparse.block_diag([rows] * m))

    @cached_property
    def moments(self) -> Moments:
        """The moments that count."""
        found = self.instruments
        every = len(found.counted) * len(self.raw.responses) == self.raw.size
        return self.raw if every and found.pooled_from is None else Mapped(self.raw, self.matrix)

    @cached_property
    def whitened(self) -> Array:
        """``R Z'data``, with R the root of one response's first-step weight."""
        sums, found = self.raw.sums, self.instruments
        padded = np.zeros((found.matrix.shape[1], sums.shape[1]))
        padded[: len(sums)] = sums
        return self.linear_root @ (found.matrix @ padded)[found.whitening[0]]

    @cached_property
    def root(self) -> Array:
        """The first-step weight, which ignores the nonlinear moments.

        Several responses are each weighted in their own units. That changes no estimate, but
        keeps the rounding in one equation out of the others.
        """
        extra = len(self.instruments.counted) - self.linear_root.shape[1]
        root = np.pad(self.linear_root, ((0, 0), (0, extra))) if extra else self.linear_root
        if len(self.raw.responses) == 1:
            return root
        units = np.linalg.norm(self.whitened[:, self.raw.responses], axis=0)
        return linalg.block_diag(*[root / (unit or 1) for unit in units])

    def with_ahn_schmidt(self, design: Design, kind: str, collapse: bool) -> "Problem":
        """Add the nonlinear moments, but for those that the others imply at the first step."""
        linear = self.raw
        raw = AhnSchmidtMoments(linear.layout, linear.sums, _data(design), kind, collapse)
        name = f'ahn_schmidt="{kind}"'
        added = linear.size + np.flatnonzero(raw.forms.any(axis=(1, 2)))
        trial = Problem(
            raw, self.instruments.with_nonlinear(name, added, raw.size), self.linear_root
        )
        n_linear = len(self.instruments.counted)
        if design.sampled.sum() > n_linear + len(added):
            first = self.moments.minimise(self.root, None).params
            keep = independent_columns(trial.moments.covariance(first, None))
            added = added[keep[keep >= n_linear] - n_linear]
        return Problem(
            raw, self.instruments.with_nonlinear(name, added, raw.size), self.linear_root
        )


def _data(design: Design) -> list[Array]:
    return [column.values for column in (*design.responses, *design.columns)]


def set_up(
    design: Design,
    blocks: Sequence[Block],
    transform: Transform | None,
    levels: bool,
    time_equation: str | None,
    weight: str = "full",
    variance_ratio: float = 0.0,
    pca: bool | int | float = False,
    further: Sequence[tuple[Group, list[Sheet]]] = (),
    announce: bool = False,
) -> Problem:
    """Lay out the instruments and make their cross-products, in one pass over the entities.

    Redundancy is always judged under the full H. Its ``sum Z'HZ`` is singular exactly when some
    combination of the moments vanishes whatever the errors, so counts do not depend on the weight.
    """
    sheets, groups, group_of_sheet = sheets_of(design, blocks, time_equation, further)
    layout = Layout(
        _data(design),
        sheets,
        design.usable,
        design.index.cohorts,
        transform,
        levels,
        design.presample,
        design.instrumented,
    )
    check_size(layout.n_columns, len(design.responses), design.sampled.sum(), bool(pca), announce)
    full, plain, chosen = ("full", 0.0), ("identity", 0.0), (weight, variance_ratio)
    kinds = list(dict.fromkeys([full, chosen, plain if pca else full]))
    sums, found = cross_products(layout, [error_covariance(layout, *kind) for kind in kinds])
    grams, m, size = dict(zip(kinds, found, strict=True)), len(design.responses), layout.n_columns
    gram = exact_products(layout, grams[full])
    instruments = InstrumentSet(
        tuple(groups), group_of_sheet[layout.sheet], gram, selection(np.arange(size), size)
    )
    if pca:
        instruments = principal_components(instruments, grams[plain], pca, len(design.columns))
    own = grams[chosen] is gram
    root = instruments.whitening[1] if own else instruments.weight_root(grams[chosen])
    moments = LinearMoments(layout, sums, range(m), range(m, layout.n_data))
    return Problem(moments, instruments, root)


def check_rank(whitened: Array, names: Sequence[str], advice: str) -> None:
    """Refuse coefficients that the instruments do not determine. ``whitened`` is ``R Z'X``."""
    n, k = whitened.shape
    if n and left_inverse(whitened)[1] == k:
        return
    norms = np.linalg.norm(whitened, axis=0)
    _, values, vt = np.linalg.svd(
        np.vstack([whitened / np.where(norms > 0, norms, 1), np.zeros((k, k))]), False
    )
    lost = np.abs(vt[values <= 1e-10]).max(axis=0) > 1e-6
    count = (
        f"There are {n} instruments for {k} coefficients, so they" if n < k else "The instruments"
    )
    raise IdentificationError(f"{count} do not identify {listing(np.array(names)[lost])}. {advice}")
