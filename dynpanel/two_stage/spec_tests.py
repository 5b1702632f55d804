"""The tests of the two-stage estimator: of each stage's instruments, and of their strength."""

from dataclasses import replace

import numpy as np

from dynpanel._linalg import independent_columns
from dynpanel._typing import Array
from dynpanel.base.state import FitState
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.moments import partial_f, root_among, take_step
from dynpanel.core.weak_iv.strength import Strength
from dynpanel.formula.roles import looks_ahead
from dynpanel.formula.spec import Role
from dynpanel.gmm.conditions import MomentConditions, set_up
from dynpanel.gmm.instruments.instrument_set import grouped_instruments
from dynpanel.gmm.moments import LinearMoments, MappedMoments
from dynpanel.gmm.state import GMMState
from dynpanel.inference import HypothesisTest, chi2_test
from dynpanel.panel.design.design import Design
from dynpanel.panel.partitions import Partition
from dynpanel.two_stage.preparation import SECOND

_LEVEL_TEST = (
    "Test of stage 1's level instruments",
    "the first stage's level instruments are uncorrelated with the time-invariant regressors",
)


def instrument_strengths(
    design: Design, conditions: MomentConditions, cov_options: CovarianceOptions
) -> list[Strength]:
    """Return the partial F of each time-invariant regressor that does not instrument itself."""
    places = zip(conditions.raw.regressors, design.columns, strict=True)
    f = {place: column for place, column in places if column.role in SECOND}
    strengths = []
    for place, column in f.items():
        if not column.regressor.uncorrelated:
            others = [other for other in f if other != place]
            strengths.append(
                Strength(column.name, *_partial_f(conditions, place, others, cov_options))
            )
    return strengths


def _partial_f(
    conditions: MomentConditions, regressor: int, others: list[int], cov_options: CovarianceOptions
) -> tuple[float, int]:
    """Return one regressor's partial F, given the others. They are places in the layout's data."""
    layout = conditions.raw.layout
    counted = conditions.linear_matrix
    raw = LinearMoments(layout, conditions.raw.sums, [regressor], others)

    def moment_cov(delta: Array, pi: Array) -> Array:
        def scores(part: Partition) -> Array:
            matrices = layout.matrices(part)
            fitted = matrices.combine(counted.T @ pi) * matrices.exists
            unexplained = raw.residuals(matrices, delta)[0] - fitted
            return (counted[:, raw.places(matrices)] @ matrices.moments(unexplained)).T

        return cov_options.outer(layout.partitions, scores)

    sums = counted @ conditions.raw.sums[:, [regressor, *others]]
    return partial_f(sums[:, 0], sums[:, 1:], conditions.linear_root, moment_cov)


def level_instruments_test(first: FitState, second: Design, params: Array) -> HypothesisTest | None:
    """Return Hansen's test of ``E[z (f'gamma - c)] = 0``, over the level instruments z.

    The level error is ``f'gamma + alpha + u``. Time effects are correlated with it if entry into
    the panel depends on f, and differences are if the response's growth does. Since f is observed,
    that can be tested. Under the null every combination of f is uncorrelated with z, so gamma's
    estimation error does not matter.

    The test is for a system first stage that has an intercept, and leaves ``f'gamma`` in its error.
    There is none without an f, or if the intercept is in effect the only level instrument.
    """
    if not (isinstance(first, GMMState) and first.details.options.system):
        return None
    fit = first.record
    has_constant = fit.having(Role.INTERCEPT) or fit.cell_effects is not None
    if fit.having(Role.INVARIANT) or not has_constant or not first.has_model:
        return None
    sampled = second.sampled
    coefficients = params.reshape(len(second.responses), -1)
    f_gamma = [_invariant_part(second, gamma) for gamma in coefficients]
    if not any(values.any() for values in f_gamma):
        return None
    weights = sampled if second.weights is None else second.weights.by_entity
    means = [(values * weights).sum() / weights.sum() for values in f_gamma]
    f_gamma = [
        np.where(sampled, values - mean, np.nan)
        for values, mean in zip(f_gamma, means, strict=True)
    ]
    if first.design.index is not second.index:
        places = second.index.entities.get_indexer(first.design.index.entities)
        f_gamma = [np.where(places >= 0, values[:, places], np.nan) for values in f_gamma]

    pairs = zip(first.design.responses, f_gamma, strict=True)
    design = replace(
        first.design,
        responses=tuple(replace(column, values=values) for column, values in pairs),
        columns=first.design.having(Role.INTERCEPT, Role.TIME),
        usable=first.design.usable & ~np.isnan(f_gamma[0]),
        presample=None,
    )
    blocks = [block for block in design.blocks if block.instrument.eq != "diff"]
    conditions = set_up(design, grouped_instruments(design, blocks, "level"), None, True)
    raw = conditions.raw
    on_intercept = LinearMoments(raw.layout, raw.sums, raw.responses, raw.regressors[:1])
    moments = MappedMoments(on_intercept, conditions.matrix)
    n_constants = len(raw.responses) * len(on_intercept.regressors)  # absorbed effects leave none
    moment_cov = moments.covariance(np.zeros(n_constants), first.clusters())

    n_clusters = first.clusters().count_among(design.sampled)
    if n_clusters <= len(moment_cov):
        return HypothesisTest(*_LEVEL_TEST, reason="there are no more clusters than instruments")
    # In a balanced panel the time effects' moments are multiples of the intercept's.
    keep = independent_columns(moment_cov)
    if len(keep) <= n_constants:
        return None
    statistic = take_step(moments, root_among(moment_cov, keep)).criterion
    return chi2_test(*_LEVEL_TEST, statistic, len(keep) - n_constants)


def _invariant_part(design: Design, coefficients: Array) -> Array:
    """Return one response's ``f'gamma``, as a row of entities that is zero outside the sample.

    Means over time stand for the effect, not beside it, so they are no part of f.
    """
    places = [
        j
        for j, column in enumerate(design.columns)
        if column.role is Role.INVARIANT and not looks_ahead(column.regressor.term)
    ]
    return design.combine_invariant([design.columns[j] for j in places], coefficients[places])
