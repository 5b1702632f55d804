"""A design's moment conditions, their first-step weighting, and what their levels identify."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from dynpanel._linalg import column_rank, independent_columns, ordered_root
from dynpanel._options import listing
from dynpanel._typing import Array, Codes
from dynpanel.exceptions import InstrumentWarning
from dynpanel.findings import Finding, warning
from dynpanel.formula.spec import Role
from dynpanel.gmm.ahn_schmidt import AhnSchmidtMoments
from dynpanel.gmm.instruments.instrument_set import (
    InstrumentGroup,
    InstrumentGroups,
    InstrumentSet,
    principal_components,
)
from dynpanel.gmm.instruments.layout import Layout, check_size
from dynpanel.gmm.instruments.matrices import Matrices
from dynpanel.gmm.moments import LinearMoments, MappedMoments, selection
from dynpanel.gmm.weighting import cross_products, error_covariance, exact_products
from dynpanel.panel.clusters import by_entity
from dynpanel.panel.design.design import Design
from dynpanel.panel.partitions import Partition, Scattered
from dynpanel.panel.transforms import Transform

WAYS_TO_IDENTIFY = (
    "Each corr() column needs an instrument of its own. Mark time-varying regressors that are "
    "uncorrelated with the effect with uncorr(), add an outside instrument with iv(), or take the "
    "term out of corr(), perhaps with cre='mundlak'. Beside cre, an uncorr() regressor is part of "
    "the projection, and no instrument."
)
_LEVEL_ROLES = (Role.INTERCEPT, Role.TIME, Role.INVARIANT)


@dataclass(frozen=True)
class MomentConditions:
    """What the solver needs. With several responses, each has the whole instrument set."""

    raw: LinearMoments  # one for each column of the layout, then any nonlinear ones
    instruments: InstrumentSet
    linear_root: Array  # of the first step's weighting matrix for one response's linear moments

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The map from the raw moments to those that count."""
        return self.matrix_of(self.instruments.counted)

    def matrix_of(self, candidates: Codes) -> sparse.csr_array:
        """Return the map from the raw moments to these candidates, for each response."""
        rows = self.instruments.matrix[candidates]
        n_responses = len(self.raw.responses)
        if n_responses == 1:
            return rows
        return sparse.csr_array(sparse.block_diag([rows] * n_responses))

    @property
    def n_moments(self) -> int:
        """The number of moments that count."""
        return len(self.instruments.counted) * len(self.raw.responses)

    @cached_property
    def moments(self) -> LinearMoments | MappedMoments:
        """The moments that count."""
        if self.n_moments == self.raw.size and self.instruments.pooled_from is None:
            return self.raw
        return MappedMoments(self.raw, self.matrix)

    @cached_property
    def candidates(self) -> MappedMoments:
        """The moments of every instrument, redundant or not."""
        return MappedMoments(self.raw, self.matrix_of(np.arange(len(self.instruments.group))))

    def on_raw(self, coefficients: Array) -> Array:
        """Turn coefficients of the moments that count, on the last axis, into the raw moments'."""
        return coefficients if self.moments is self.raw else coefficients @ self.matrix

    @cached_property
    def linear_matrix(self) -> sparse.csr_array:
        """The map from the layout's columns to one response's linear moments that count."""
        n_columns = self.raw.layout.n_columns
        if self.instruments.pooled_from is None:
            return selection(self.instruments.linear, n_columns)
        return self.instruments.matrix[self.instruments.linear][:, :n_columns]

    @cached_property
    def whitened(self) -> Array:
        """``R Z'data``, with R the `linear_root`."""
        return self.linear_root @ (self.linear_matrix @ self.raw.sums)

    @cached_property
    def root(self) -> Array:
        """The root of the first step's weighting matrix, which ignores the nonlinear moments.

        Several responses are each weighted in their own units. That changes no estimate, but
        keeps the rounding in one equation out of the others.
        """
        root = self.linear_root
        n_nonlinear = len(self.instruments.counted) - root.shape[1]
        if n_nonlinear:
            root = np.pad(root, ((0, 0), (0, n_nonlinear)))
        if len(self.raw.responses) == 1:
            return root
        units = np.linalg.norm(self.whitened[:, self.raw.responses], axis=0)
        return linalg.block_diag(*[root / (unit or 1) for unit in units])

    @property
    def first_params(self) -> Array:
        """The one-step estimate."""
        return self.moments.minimise(self.root, None).params

    def with_ahn_schmidt(self, design: Design, kind: str, collapse: bool) -> "MomentConditions":
        """Add the nonlinear moments, but for those that the others imply at the first step."""
        raw = AhnSchmidtMoments(self.raw.layout, self.raw.sums, kind, collapse)

        def adding(nonlinear: Codes) -> MomentConditions:
            instruments = self.instruments.with_nonlinear(
                f'ahn_schmidt="{kind}"', nonlinear, raw.size
            )
            return MomentConditions(raw, instruments, self.linear_root)

        added = self.raw.size + np.flatnonzero(raw.forms.any(axis=(1, 2)))
        n_linear = len(self.instruments.counted)
        entities = by_entity(design.index, design.sampled)
        if entities.count > n_linear + len(added):
            keep = independent_columns(
                adding(added).moments.covariance(self.first_params, entities)
            )
            added = added[keep[keep >= n_linear] - n_linear]
        return adding(added)


def set_up(
    design: Design,
    groups: InstrumentGroups,
    transform: Transform | None,
    levels: bool,
    *,
    weight: str = "full",
    variance_ratio: float = 0.0,
    pca: bool | int | float = False,
    centred: bool = False,
    announce: bool = False,
) -> MomentConditions:
    """Lay out the instruments and make their cross-products, in one pass over the entities.

    Redundancy is always judged under the full H. Its ``sum Z'HZ`` is singular exactly when some
    combination of the moments vanishes whatever the errors, so counts do not depend on ``weight``.
    """
    variables = [variable for members in groups.values() for variable in members]
    group_of_variable = np.repeat(
        np.arange(len(groups)), [len(members) for members in groups.values()]
    )
    data = [*design.responses, *design.columns]
    n_groups = 0 if design.groups is None else len(design.groups.labels)
    layout = Layout(design.partitions, data, variables, transform, levels, n_groups)
    n_responses = len(design.responses)
    check_size(
        layout.n_columns,
        n_responses,
        design.sampled.sum(),
        pca=bool(pca),
        are_collapsed=layout.is_collapsed,
        announce=announce,
    )

    full = ("full", 0.0)
    chosen = (weight, variance_ratio)
    plain = ("identity", 0.0)
    kinds = list(dict.fromkeys([full, chosen, plain if pca else full]))
    sums, products = cross_products(layout, [error_covariance(layout, *kind) for kind in kinds])
    zhz = dict(zip(kinds, products, strict=True))

    gram = exact_products(layout, zhz[full])
    every_column = selection(np.arange(layout.n_columns), layout.n_columns)
    group_of_column = group_of_variable[layout.instrument_of_column]
    instruments = InstrumentSet(tuple(groups), group_of_column, gram, every_column)
    if pca:
        centre = _centre(layout) if centred else None
        k = len(design.columns)
        instruments = principal_components(instruments, zhz[plain], pca, k, centre)
    root = instruments.whitening[1] if zhz[chosen] is gram else instruments.weight_root(zhz[chosen])
    moments = LinearMoments(layout, sums, range(n_responses), range(n_responses, len(data)))
    return MomentConditions(moments, instruments, root)


def _centre(layout: Layout) -> Array:
    """Return the part of ``Z'Z`` that the columns' means account for."""

    def totals(matrices: Matrices) -> tuple[Scattered, float]:
        rows = matrices.exists[None] * 1.0
        sums = matrices.cross(matrices.part.weighted(rows, 0.5))[:, 0]
        weight = matrices.part.weighted(rows, 1).sum()
        return Scattered((layout.n_columns,), matrices.pattern.columns, sums), weight

    sums, weight = map(np.asarray, layout.sum(totals))
    return np.outer(sums, sums) / weight


def _level_sums(conditions: MomentConditions, without: Collection[InstrumentGroup]) -> Array:
    """Return ``Z'X`` for the level instruments other than differences, each at unit scale."""
    found = conditions.instruments.pooled_from or conditions.instruments
    allowed = [
        group.equation != "diff"
        and not (group.kind == "ahn_schmidt" or group in without)
        and not (group.term and group.term.split()[2])
        for group in found.groups
    ]
    keep = found.among(np.array(allowed))
    sums = conditions.raw.sums[keep][:, conditions.raw.regressors]
    return sums / np.sqrt(np.diag(found.gram))[keep, None]


def identifies_invariant(
    conditions: MomentConditions, design: Design, without: Collection[InstrumentGroup] = ()
) -> bool:
    """Say whether the level instruments other than differences identify the time-invariant part.

    Whatever the transformation removes is time-invariant. A difference that is unrelated to the
    effect is unrelated to such a variable too, so it would identify by sampling noise alone. The
    instruments need not tell the time effects from the intercept: with a presample,
    differences do that.
    """
    zx = _level_sums(conditions, without)
    in_levels = np.array([column.role in _LEVEL_ROLES for column in design.columns])
    invariant = np.array([column.role is Role.INVARIANT for column in design.columns])
    gain = column_rank(zx[:, in_levels]) - column_rank(zx[:, in_levels & ~invariant])
    return gain == len(design.having(Role.INVARIANT))


def invariant_in_disguise(conditions: MomentConditions, design: Design) -> list[Finding]:
    """Find the regressors that difference GMM would drop."""
    names = _told_apart_by_differences(conditions, design)
    if not names:
        return []
    return [
        warning(
            "Regressor barely identified",
            "bias",
            f"Within entities the other regressors determine {listing(names)}, as time effects "
            "determine age.",
            "Drop the term, mark it uncorr(), or put its time-invariant part among the "
            "time-invariant regressors.",
            detail="Only differences in the level equation tell them apart, so their "
            "coefficients, and those of the time-invariant regressors, may be noise.",
            category=InstrumentWarning,
        )
    ]


def _told_apart_by_differences(conditions: MomentConditions, design: Design) -> list[str]:
    """Return the time-varying regressors that only differences tell from those before them.

    Age beside time effects is one: it is the year of birth plus a trend.
    """
    layout = conditions.raw.layout
    columns = design.columns
    order = [j for j, column in enumerate(columns) if column.role is Role.TIME]
    order += [j for j, column in enumerate(columns) if column.role not in _LEVEL_ROLES]
    if len(order) < 2:
        return []
    places = np.array(conditions.raw.regressors)[order]

    def transformed_products(part: Partition) -> Array:
        transformed = layout.matrices(part).data.dense[places, : layout.rows.n_transformed]
        flat = transformed.reshape(len(order), -1)
        return flat @ flat.T

    for partitions in layout.partitions.head_then_all():
        gram = partitions.sum(transformed_products)
        if len(independent_columns(gram)) == len(order):
            return []
    keep, root = ordered_root(gram)
    zx = _level_sums(conditions, ())
    identified = zx[:, [column.role in _LEVEL_ROLES for column in columns]]
    names = []
    for j in np.setdiff1d(np.arange(len(order)), keep):
        on_the_others = root.T @ (root @ gram[keep, j])
        invariant_part = zx[:, order[j]] - zx[:, order][:, keep] @ on_the_others
        wider = np.column_stack([identified, invariant_part])
        if column_rank(wider) > column_rank(identified):
            identified = wider
        elif columns[order[j]].role is not Role.TIME:
            names.append(columns[order[j]].name)
    return names
