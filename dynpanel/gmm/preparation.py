"""From a formula to the equations of GMM: its instruments, its sample and its moments."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dynpanel._options import listing
from dynpanel._typing import Array, Codes, Mask
from dynpanel.core.moments import check_rank
from dynpanel.exceptions import DynpanelError, IdentificationError
from dynpanel.findings import report
from dynpanel.formula.instruments import by_equation, gmm_instruments, named_variables
from dynpanel.formula.spec import Instrument, Role, Spec
from dynpanel.formula.terms import Term
from dynpanel.formula.validity import (
    invalid_instruments,
    unmarked_beside_outside_instrument,
    without_level_instrument,
)
from dynpanel.gmm.ahn_schmidt import equal_variance_instruments
from dynpanel.gmm.conditions import WAYS_TO_IDENTIFY, MomentConditions, identifies_invariant, set_up
from dynpanel.gmm.instruments.instrument_set import InstrumentGroup, grouped_instruments
from dynpanel.gmm.options import GMMFitOptions, GMMOptions
from dynpanel.panel.design.build import build_design, check_variation
from dynpanel.panel.design.design import Design
from dynpanel.panel.design.sample import cells_having, differenced_terms
from dynpanel.panel.panel import Panel
from dynpanel.panel.partitions import Partition
from dynpanel.panel.read.source import Source
from dynpanel.panel.stack import Stack
from dynpanel.panel.transforms import TRANSFORMS, FirstDifferences, Transform


@dataclass(frozen=True)
class Equations:
    """A GMM model, for any number of responses."""

    design: Design
    options: GMMOptions
    explicit: Spec  # with every instrument written out
    # The latest conditions, by weight and variance ratio, since the tests need them again.
    _latest: dict[tuple[Any, ...], MomentConditions] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": {}}

    @property
    def transform(self) -> Transform:
        """What removes the entity effect."""
        return TRANSFORMS[self.options.transform]

    @property
    def has_levels(self) -> bool:
        """Whether any moment reads the residuals in levels."""
        return _has_levels(self.design.spec, self.options)

    @property
    def given_variables(self) -> set[Term]:
        """The variables whose instruments the formula gives, in place of those of their roles."""
        spec = self.design.spec
        if self.options.auto_instruments:
            return named_variables(spec)
        return {regressor.term.variable for regressor in spec.varying}

    @property
    def used_rows(self) -> Mask:
        """The rows that enter an equation."""
        if self.has_levels or self.transform is not FirstDifferences:
            return self.design.read
        return self.design.differenced_rows()

    @property
    def nobs(self) -> int:
        """The number of level rows in a system, and of transformed rows otherwise."""
        if self.options.system:
            return int(np.count_nonzero(self.design.usable))
        return self.n_transformed

    @property
    def n_transformed(self) -> int:
        """The number of rows of the transformed equation."""
        return int(np.count_nonzero(self.design.transformed_rows(self.transform)))

    def take(self, panel: Panel, entities: Codes) -> "Equations":
        """Return the equations of some entities, which must pass the checks of any sample."""
        design = self.design.take(panel, entities)
        check_variation(design)
        return replace(self, design=_estimable(design, self.options))

    def conditions(
        self, fit: GMMFitOptions, variance_ratio: float, announce: bool = False
    ) -> MomentConditions:
        """Return the moments and the first-step weighting, having checked that they identify.

        With ``announce``, it warns before the work if the instruments are far too many.
        """
        key = (fit.weight, variance_ratio, fit.conventions == "xtabond2")
        if key not in self._latest:
            self._latest.clear()
            self._latest[key] = self._set_up(*key, announce)
        return self._latest[key]

    def _set_up(self, weight: str, ratio: float, centred: bool, announce: bool) -> MomentConditions:
        design = self.design
        options = self.options
        groups = grouped_instruments(design, design.blocks, self._time_effects_equation)
        if options.ahn_schmidt == "iid":
            group = InstrumentGroup('ahn_schmidt="iid", linear', "ahn_schmidt", "diff")
            groups[group] = equal_variance_instruments(design, self.transform, options.collapse)
        conditions = set_up(
            design,
            groups,
            self.transform,
            self.has_levels,
            weight=weight,
            variance_ratio=ratio,
            pca=options.pca,
            centred=centred,
            announce=announce,
        )
        self._check_identified(conditions)
        if options.ahn_schmidt:
            return conditions.with_ahn_schmidt(design, options.ahn_schmidt, options.collapse)
        return conditions

    @property
    def _time_effects_equation(self) -> str | None:
        """The equation in which the time effects instrument themselves, unless they are named."""
        spec = self.design.spec
        if any(r.term.variable in named_variables(spec) for r in spec.having(Role.TIME)):
            return None
        return "level" if self.options.system else "diff"

    def _check_identified(self, conditions: MomentConditions) -> None:
        design = self.design
        correlated = [c.name for c in design.having(Role.INVARIANT) if not c.regressor.uncorrelated]
        if correlated and not identifies_invariant(conditions, design):
            raise IdentificationError(
                f"Too few instruments for {listing(correlated)}. {WAYS_TO_IDENTIFY}"
            )
        advice = (
            "Add instruments to the formula, allow deeper lags, or drop terms. "
            "model.explicit_formula lists the instruments."
        )
        check_rank(conditions.whitened[:, conditions.raw.regressors], design.names, advice)

    def error_variance(self, params: Array, weight: str, in_levels: bool = False) -> Array:
        """Return the factor that turns the first step's H into the errors' covariance.

        It comes from the transformed residuals, or those ``in_levels``, and has a row and a column
        for each response.
        """
        design = self.design
        weights = design.residual_weights(params)

        def squares(part: Partition) -> tuple[Array, int]:
            data = Stack.of(part, [*design.responses, *design.columns], part.read)
            rows = part.usable if in_levels else part.transformed_rows(self.transform)
            levels = data.combined(weights)
            residuals = levels * rows if in_levels else part.transformed(self.transform, levels)
            flat = part.weighted(residuals, 0.5).reshape(len(weights), -1)
            return flat @ flat.T, int(np.count_nonzero(rows))

        products, n_rows = design.partitions.sum(squares)
        diagonal_of_h = 1.0 if weight == "identity" else self.transform.variance
        return products / n_rows / diagonal_of_h


def _has_levels(spec: Spec, options: GMMOptions) -> bool:
    """The nonlinear moments read residuals in levels, and so need an intercept."""
    return options.system or bool(options.ahn_schmidt and spec.intercept)


def prepare(source: Source, spec: Spec, options: GMMOptions) -> Equations:
    """Write out the instruments, and find the sample and the columns."""
    transform = TRANSFORMS[options.transform]
    plain_differences = transform is FirstDifferences and not options.ahn_schmidt
    if source.presample and not plain_differences:
        raise DynpanelError(
            "presample=True supplies the earlier row of a first difference, so it goes with "
            "neither transform='fod' nor ahn_schmidt. Leave it out, or widen subset."
        )
    nonstationary: set[Term] = set()
    if options.system:
        nonstationary = without_level_instrument(
            spec, source.panel.index.time, source.panel.varying
        )
    instruments = gmm_instruments(
        spec,
        levels=options.system,
        auto=options.auto_instruments,
        collapse=options.collapse,
        max_lag=options.max_lag,
        nonstationary=nonstationary,
    )
    blocks = [block for given in instruments for block in by_equation(given, options.system)]
    needs = Untransformed()
    if options.ahn_schmidt != "iid":  # its linear moments each span several transformed rows
        needs = untransformed_instruments(source, spec, blocks, differences=plain_differences)
    design = build_design(
        source,
        spec,
        blocks,
        absorbs_levels=not _has_levels(spec, options),
        narrow=None if options.system else partial(_transformable, transform, needs.instrumented),
        excused=needs.excused,
        earlier=needs.earlier,
    )
    if needs.instrumented is not None:
        design = replace(design, instrumented=needs.instrumented)
    report(invalid_instruments(spec, transform=options.transform, levels=options.system))
    if options.auto_instruments:
        report(unmarked_beside_outside_instrument(spec))
    explicit = replace(spec, instruments=instruments)
    return Equations(_estimable(design, options), options, explicit)


def _estimable(design: Design, options: GMMOptions) -> Design:
    """Refuse a sample that the equations cannot use, and drop the collinear regressors."""
    transform = TRANSFORMS[options.transform]
    if not design.transformed_rows(transform).any():
        raise design.too_few_periods(2, f"taking {transform.name}")
    _check_cells(design, options)
    if options.system:
        return design.without_collinear()
    varying = [column for column in design.columns if column.role is not Role.INTERCEPT]
    return design.without_collinear(transform.apply, varying)


def _check_cells(design: Design, options: GMMOptions) -> None:
    """Refuse the moments from which cell means do not remove the effects of groups by period."""
    if design.groups is None:
        return
    effects = f"effects of {design.groups.name} by period"
    if options.ahn_schmidt:
        raise DynpanelError(f"The moments of ahn_schmidt cannot absorb {effects}. Leave one out.")
    usable = design.usable[: design.index.periods_in(design.usable)[-1] + 1]
    missing_later = usable[:-1] & ~usable[1:]
    if options.transform == "fod" and missing_later.any():
        raise DynpanelError(
            f"Forward deviations mix the {effects} differently for an entity that has a gap or "
            f"ends early, as after {design.index.describe(missing_later)}. Use transform='fd'."
        )


def _transformable(
    transform: Transform, instrumented: Mask | None, usable: Mask
) -> list[tuple[str, Mask]]:
    """Keep the entities that have a transformed equation, and the rows that one reads."""
    rows = transform.rows(usable)
    stages: list[tuple[str, Mask]] = [
        (f"too few periods for {transform.name}", np.any(rows, axis=0))
    ]
    if instrumented is not None:
        left = rows & instrumented[1:]
        lost = transform.read_by(rows) & ~transform.read_by(left)
        stages.append(("an untransformed instrument is missing", ~lost & left.any(axis=0)))
    return stages


@dataclass(frozen=True)
class Untransformed:
    """What a model's untransformed instruments ask of its sample.

    An ``iv(x, transform=False)`` stands as it is in the equation of one period. So that period
    needs it, and the other periods that the transformation reads do not.
    """

    excused: tuple[Instrument, ...] = ()  # those that no level row needs
    instrumented: Mask | None = None  # the periods in which a transformed equation has them all
    earlier: Mask | None = None  # rows that lack one, but can be the earlier row of a difference


def untransformed_instruments(
    source: Source, spec: Spec, blocks: Sequence[Instrument], *, differences: bool
) -> Untransformed:
    """Return the needs of these instruments, each of one term. ``differences`` rules out fod."""
    untransformed = [b for b in blocks if b.kind == "iv" and not b.transform and b.eq != "level"]
    if not untransformed or spec.edition == 1:
        return Untransformed()
    instrumented = cells_having(source, [block.terms[0] for block in untransformed])
    excused = tuple(block for block in untransformed if block.eq == "diff")
    earlier = None
    if differences and len(excused) < len(untransformed):
        differenceable = cells_having(source, differenced_terms(spec, blocks))
        earlier = differenceable & source.panel.selected & ~instrumented
    return Untransformed(excused, instrumented, earlier)
