"""The specification tests of a GMM fit."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from dynpanel._linalg import inverse, inverse_root, quadratic_form
from dynpanel._options import listing
from dynpanel._typing import Array, Codes, Mask
from dynpanel.core import cue
from dynpanel.core.fit import ONE_WAY_ONLY
from dynpanel.core.gmm import weight_effect
from dynpanel.core.influence import Influence
from dynpanel.core.moments import Moments, root_among, step_at, take_step
from dynpanel.core.serial_correlation import LaggedProducts, lagged_products
from dynpanel.core.spec_tests import NOT_IDENTIFIED, HansenDifference, difference_table
from dynpanel.exceptions import DynpanelError
from dynpanel.formula.spec import Role
from dynpanel.gmm import conventions
from dynpanel.gmm.conditions import identifies_invariant
from dynpanel.gmm.instruments.instrument_set import InstrumentGroup
from dynpanel.gmm.moments import LinearMoments, MappedMoments
from dynpanel.gmm.state import GMMState
from dynpanel.inference import HypothesisTest, chi2_test
from dynpanel.panel.clusters import Clusters, by_entity

ALL_LEVELS = "all level instruments"
_ONLY_DIFFERENCES = (
    "unreliable: without this block the time-invariant regressors are not identified but by "
    "differences"
)
SINGULAR_COVARIANCE = "the moments' covariance is singular: use fewer instruments"
_RANK_STARTS = 6


def sargan(state: GMMState) -> HypothesisTest:
    """Return the one-step criterion over the variance of the errors."""
    details = state.details
    options = details.fit_options
    if options.conventions in conventions.OFFICIAL and options.steps != 1:
        return replace(state.hansen(), name="Sargan test after two steps")
    sigma = conventions.error_variance(state.equations, details.first_params, options)
    if len(sigma) == 1:
        statistic = details.first_criterion * inverse(sigma)[0, 0]
    else:
        conditions = state.conditions
        whitened = conditions.raw.residual_weights(details.first_params) @ conditions.whitened.T
        statistic = np.vdot(inverse(sigma), whitened @ whitened.T)
    null = "all instruments are valid, and the errors are homoskedastic"
    return chi2_test("Sargan test", null, statistic, details.n_linear - len(details.first_params))


def serial_correlation(state: GMMState, order: int) -> dict[int, LaggedProducts]:
    """Return what Arellano and Bond's test rests on, for this order and any that come with it."""
    fit = state.record
    design = state.design
    options = state.details.fit_options
    if options.conventions not in ("xtabond2", *conventions.OFFICIAL):
        influence = _influence_for_ar(state)
        return lagged_products(design, fit.params, fit.cov, influence, state.clusters(), order)
    cov = fit.cov / fit.small_factor
    if options.steps == 1 and fit.cov_type == "nonrobust":
        variance = conventions.error_variance(state.equations, fit.params, options).item()
        variance *= fit.small_factor
        products = conventions.classical_products
        return {order: products(state.conditions, options.weight, variance, cov, order)}
    cov *= state.cluster_factor
    entities = by_entity(design.index, design.sampled)
    return lagged_products(design, fit.params, cov, state.influence(), entities, order)


def _influence_for_ar(state: GMMState) -> Influence:
    """Return the influence function. xtdpdgmm's includes the term of Windmeijer's correction."""
    options = state.details.fit_options
    is_corrected = options.correction == "windmeijer" and state.record.cov_type != "nonrobust"
    if options.conventions != "xtdpdgmm" or options.steps != 2 or not is_corrected:
        return state.influence()
    moments = state.conditions.moments
    first = take_step(moments, state.conditions.root)
    final = step_at(moments, inverse_root(state.moment_cov), state.record.params)
    d = weight_effect(moments, moments, first.params, final, state.weight_clusters)
    of_weight = moments.influence(first.params, d @ first.moments_to_params)
    direct = state.influence()
    return Influence(state.design.partitions, len(d), lambda p: direct.of(p) + of_weight.of(p))


def difference_in_hansen(
    state: GMMState, terms: list[str] | None, corrected: bool = False
) -> pd.DataFrame:
    """Return the table of `GMMResults.diff_hansen_test`."""
    groups = state.conditions.instruments.groups
    subsets = _each_block(groups) if terms is None else _named_blocks(groups, terms)
    moment_cov = state.candidate_covariance()
    return difference_table(
        {name: _without(state, moment_cov, dropped, corrected) for name, dropped in subsets.items()}
    )


def _each_block(groups: tuple[InstrumentGroup, ...]) -> dict[str, Mask]:
    """Return the groups that each row of the table leaves out."""
    alone = np.eye(len(groups), dtype=bool)
    subsets = {group.name: row for group, row in zip(groups, alone, strict=True)}
    levels = np.array([group.kind == "gmm" and group.equation == "level" for group in groups])
    if levels.any():
        subsets[ALL_LEVELS] = levels
    return subsets


def _named_blocks(groups: tuple[InstrumentGroup, ...], terms: list[str]) -> dict[str, Mask]:
    if not terms or not all(isinstance(term, str) for term in terms):
        raise DynpanelError(f"terms must name variables or blocks, not {terms!r}.")
    spellings = [group.spellings for group in groups]
    unknown = [term for term in terms if not any(term in names for names in spellings)]
    if unknown:
        raise DynpanelError(
            f"No instrument is made from {listing(unknown)}. The blocks are "
            f"{listing((group.name for group in groups), most=20)}."
        )
    return {" + ".join(terms): np.array([not names.isdisjoint(terms) for names in spellings])}


def _without(
    state: GMMState, moment_cov: Array, dropped: Mask, corrected: bool = False
) -> HansenDifference:
    """Return the test of the ``dropped`` groups, given the others.

    The ``corrected`` test takes S again, at the estimate without them. The full model's estimate
    is biased in small samples, and the test over-rejects with the S that it gives.
    """
    details = state.details
    params = state.record.params
    instruments = state.conditions.instruments
    moments = state.conditions.candidates
    starts = len(instruments.group) * np.arange(len(state.record.responses))
    keep: Codes = (starts[:, None] + instruments.among(~dropped)).ravel()
    df = details.n_instruments - len(keep)
    df_without = max(len(keep) - len(params), 0)

    def undefined(note: str) -> HansenDifference:
        return HansenDifference.undefined(df, df_without, note)

    if details.fit_options.conventions == "pvar":
        return undefined("pvar's weighting matrix is not clustered")
    if df == 0:
        return undefined("the other instruments imply this block")
    if len(keep) < len(params):
        return undefined(NOT_IDENTIFIED)
    if details.weight_rank < details.n_instruments:
        return undefined(SINGULAR_COVARIANCE)
    step = take_step(moments, root_among(moment_cov, keep), params)
    if step.rank < len(params):
        return undefined(NOT_IDENTIFIED)
    with_all = details.hansen
    converged = step.converged
    if corrected and converged:
        moment_cov = state.candidate_covariance(step.params)
        counted = (starts[:, None] + instruments.counted).ravel()
        full = take_step(moments, root_among(moment_cov, counted), params)
        if len(full.weight_root) < len(counted):
            return undefined(SINGULAR_COVARIANCE)
        step = take_step(moments, root_among(moment_cov, keep), step.params)
        with_all = full.criterion
        converged = full.converged and step.converged
    if not converged:
        return undefined("the fit without this block did not converge")
    factor = state.cluster_factor
    row = HansenDifference.of(with_all / factor, df, step.criterion / factor, df_without)
    if state.record.two_way is not None:
        return row._replace(note=ONE_WAY_ONLY.removesuffix("."))
    gone = [group for group in compress(instruments.groups, dropped) if group.kind != "constant"]
    has_invariant = bool(gone and state.design.having(Role.INVARIANT))
    if has_invariant and not identifies_invariant(state.conditions, state.design, gone):
        return row._replace(note=_ONLY_DIFFERENCES)
    return row


def cross_section_dependence(state: GMMState) -> HypothesisTest:
    """Return the difference test of all the moments that are made from the response."""
    name = "Cross-section dependence test"
    null = "common shocks affect all entities alike"
    spec = state.design.spec
    of_response = {term.variable for term in spec.responses}
    of_response |= {
        regressor.term.variable for regressor in spec.regressors if regressor.from_response
    }
    dropped = np.array(
        [
            group.kind == "ahn_schmidt"
            or (group.term is not None and group.term.variable in of_response)
            for group in state.conditions.instruments.groups
        ]
    )
    if not dropped.any() or state.details.options.pca:
        return HypothesisTest(name, null, reason="the response has no instrument block of its own")
    row = _without(state, state.candidate_covariance(), dropped)
    if row.note is NOT_IDENTIFIED:
        reason = "the model is not identified without the response's instruments"
        return HypothesisTest(name, null, reason=f"{reason}; give the regressors gmm() ones")
    if row.note:
        return HypothesisTest(name, null, reason=row.note)
    caveat = ""
    if not spec.having(Role.TIME):
        caveat = "without time effects, a shock that all entities share also makes it reject."
    return chi2_test(name, null, row.statistic, row.df, caveat)


def underidentification(state: GMMState) -> HypothesisTest:
    """Return the test that the linear instruments leave the model one rank short."""
    name = "Underidentification test"
    null = "the instruments do not identify the coefficients"
    conditions = state.conditions
    raw = conditions.raw
    linear = conditions.instruments.linear
    if len(linear) >= state.clusters().count:
        return HypothesisTest(name, null, reason="there are no more clusters than instruments")
    matrix = conditions.linear_matrix
    pairs = zip(raw.regressors, state.design.columns, strict=True)
    slopes = [j for j, column in pairs if column.role not in (Role.INTERCEPT, Role.TIME)]
    regressions: list[Moments] = []
    for j in slopes or raw.regressors[-1:]:
        others = [k for k in raw.regressors if k != j]
        regressions.append(MappedMoments(LinearMoments(raw.layout, raw.sums, [j], others), matrix))
    n_params = len(raw.regressors)
    try:
        statistic = _cragg_donald(regressions, n_params, conditions.linear_root, state.clusters())
    except np.linalg.LinAlgError:
        statistic = np.nan
    if np.isnan(statistic):
        return HypothesisTest(name, null, reason="the moments' covariance is singular")
    return chi2_test(name, null, statistic, len(linear) - n_params + 1)


def _cragg_donald(regressions: list[Moments], k: int, root: Array, clusters: Clusters) -> float:
    """Return the robust Cragg-Donald statistic for the null that ``Z'X`` has rank ``k - 1``.

    It is the least continuously updated criterion of a regression of one regressor on the others,
    with the model's instruments. The choice of regressor only normalises, but the criterion has
    local minima, so each choice's two-step estimate is a start. Far beyond any critical value,
    the best start is enough.
    """
    if k == 1:
        (moments,) = regressions
        no_params = np.zeros(0)
        return quadratic_form(moments.total(no_params), moments.covariance(no_params, clusters))[0]
    starts = []
    for moments in regressions:
        first = take_step(moments, root)
        second = take_step(moments, inverse_root(moments.covariance(first.params, clusters)))
        if second.rank == k - 1:
            starts.append((moments, second))
    starts.sort(key=lambda pair: pair[1].criterion)
    least = np.nan
    for moments, start in starts[:_RANK_STARTS]:
        least = np.fmin(least, cue.least_criterion(moments, start, clusters))
        if least > 10 * root.shape[1] + 100:
            break
    return float(least)


def andrews_lu(statistic: float, df: int, n: int) -> dict[str, float]:
    """Return the model and moment selection criteria of Andrews and Lu (2001)."""
    penalties = {"aic": 2.0, "bic": np.log(n), "hqic": 2.01 * np.log(np.log(n))}
    return {name: float(statistic - penalty * df) for name, penalty in penalties.items()}
