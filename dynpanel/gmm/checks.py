"""Run the specification tests on GMM results."""

from __future__ import annotations

from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from dynpanel._linalg import inverse
from dynpanel._options import listing
from dynpanel._typing import Array, Mask
from dynpanel.core.gmm import Moments
from dynpanel.exceptions import DynpanelError
from dynpanel.formula.spec import Role
from dynpanel.gmm import statistics
from dynpanel.gmm.identification import reaches_part_two
from dynpanel.gmm.instruments import Group
from dynpanel.gmm.moments import LinearMoments, Mapped
from dynpanel.gmm.problem import Problem
from dynpanel.inference import HypothesisTest, chi2_test, normal_test
from dynpanel.panel.design import stack
from dynpanel.panel.transforms import FirstDifferences

if TYPE_CHECKING:
    from dynpanel.gmm.results import GMMResults

ALL_LEVELS = "all level instruments"
_NOT_IDENTIFIED = "the model is not identified without this block"
_ONLY_DIFFERENCES = "unreliable: without this block part 2 is not identified but by differences"


class Difference(NamedTuple):
    """A row of the table of difference-in-Hansen tests."""

    statistic: float
    df: int
    pvalue: float
    hansen_without: float
    df_without: int
    pvalue_without: float
    note: str = ""


def _problem(results: GMMResults) -> Problem:
    return results.live_model()._problem(
        results.record.fit_options["weight"], results.variance_ratio
    )


def sargan(results: GMMResults) -> HypothesisTest:
    """Return the one-step criterion over the variance of the errors."""
    details, model = results.details, results.live_model()
    sigma = model._error_variance(details["first_params"], results.record.fit_options["weight"])
    if len(sigma) == 1:
        statistic = details["first_criterion"] * inverse(sigma)[0, 0]
    else:
        problem = _problem(results)
        whitened = problem.raw.weights(details["first_params"]) @ problem.whitened.T
        statistic = np.vdot(inverse(sigma), whitened @ whitened.T)
    null = "all instruments are valid, and the errors are homoskedastic"
    return chi2_test(
        "Sargan test", null, statistic, details["n_linear"] - len(details["first_params"])
    )


def serial_correlation(results: GMMResults, order: int, response: int = 0) -> HypothesisTest:
    """Return Arellano and Bond's test for the equation of one response."""
    design, state = results.live_model().design, results.record
    name = f"Arellano-Bond AR({order}) test"
    null = f"the differenced errors have no serial correlation of order {order}"
    k, columns = len(design.columns), (design.responses[response], *design.columns)
    own = slice(response * k, response * k + k)
    products, slope = np.zeros(design.index.shape[1]), np.zeros(k)
    rows = design.transformed_rows(FirstDifferences)
    for entities in design.chunks() if order < len(design.usable) - 1 else ():
        data = stack([column.values for column in columns], design.read, entities)
        products[entities], part = statistics.serial_terms(
            data, rows[:, entities], state.params[own], order
        )
        slope += part
    if not products.any():
        return HypothesisTest(
            name, null, reason=f"no entity has differenced residuals {order} periods apart"
        )
    products, influence = products[design.index.order(design.sampled)], state.influence
    assert influence is not None
    variance = statistics.serial_variance(
        products, slope, influence[:, own], state.cov[own, own], state.clusters.codes
    )
    if not variance > 0:
        return HypothesisTest(name, null, reason="the estimate of its variance is not positive")
    return normal_test(name, null, products.sum() / np.sqrt(variance))


def difference_in_hansen(results: GMMResults, terms: list[str] | None) -> pd.DataFrame:
    """Return the table of `GMMResults.diff_hansen_test`."""
    problem, details = _problem(results), results.details
    instruments, m = problem.instruments, len(problem.raw.responses)
    everything = np.arange(len(instruments.group))
    moments = Mapped(problem.raw, problem.matrix_of(everything))
    moment_cov = moments.covariance(details["weight_params"], results._grid_clusters)
    if details["filled"] is not None:
        from_counted = np.kron(np.eye(m), instruments.from_counted())
        moment_cov += from_counted @ details["filled"] @ from_counted.T
    design, rows = results.live_model().design, {}
    for name, dropped in _subsets(instruments.groups, terms).items():
        keep = (instruments.among(~dropped) + len(everything) * np.arange(m)[:, None]).ravel()
        row = rows[name] = _difference(results, moments, moment_cov, keep)
        gone = [g for g in compress(instruments.groups, dropped) if g.kind != "constant"]
        doubtful = gone and not row.note and design.having(Role.INVARIANT)
        if doubtful and not reaches_part_two(problem, design, gone):
            rows[name] = row._replace(note=_ONLY_DIFFERENCES)
    return difference_table(rows)


def _subsets(groups: tuple[Group, ...], terms: list[str] | None) -> dict[str, Mask]:
    """Return the groups that each row of the table leaves out."""
    if terms is not None:
        if not terms or not all(isinstance(term, str) for term in terms):
            raise DynpanelError(f"terms must name variables or blocks, not {terms!r}.")
        names = [{g.name, *([str(g.term), str(g.term.variable)] if g.term else [])} for g in groups]
        if unknown := [term for term in terms if not any(term in own for own in names)]:
            raise DynpanelError(
                f"No instrument is made from {listing(unknown)}. The blocks are "
                f"{listing((group.name for group in groups), most=20)}."
            )
        return {" + ".join(terms): np.array([not own.isdisjoint(terms) for own in names])}
    subsets = {
        group.name: row for group, row in zip(groups, np.eye(len(groups), dtype=bool), strict=True)
    }
    levels = np.array([group.kind == "gmm" and group.equation == "level" for group in groups])
    return subsets | ({ALL_LEVELS: levels} if levels.any() else {})


def _difference(
    results: GMMResults, moments: Moments, moment_cov: Array, keep: Array
) -> Difference:
    """Return one row of the table."""
    params = results.record.params
    df, df_without = results.n_instruments - len(keep), max(len(keep) - len(params), 0)
    if df == 0:
        note = "the other instruments imply this block"
    elif len(keep) < len(params):
        note = _NOT_IDENTIFIED
    elif results.details["weight_rank"] < results.n_instruments:
        note = "the weight is singular: use fewer instruments"
    elif (step := statistics.restricted_fit(moments, moment_cov, keep, params)).rank < len(params):
        note = _NOT_IDENTIFIED
    elif not step.converged:
        note = "the fit without this block did not converge"
    else:
        return difference_row(results.details["hansen"], df, step.criterion, df_without)
    return Difference(np.nan, df, np.nan, np.nan, df_without, np.nan, note)


def difference_row(hansen: float, df: int, without: float, df_without: int) -> Difference:
    """Return the test of ``df`` moments, from Hansen's statistic with and without them."""
    rest = chi2_test("", "", without, df_without)
    test = chi2_test("", "", max(hansen - rest.statistic, 0), df)
    return Difference(test.statistic, df, test.pvalue, rest.statistic, df_without, rest.pvalue)


def difference_table(rows: dict[str, Difference]) -> pd.DataFrame:
    """Return the rows as a table, by block."""
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="block"))


def cross_section_dependence(results: GMMResults) -> HypothesisTest:
    """Return the difference test of all the moments that are made from the response."""
    name, null = "Cross-section dependence test", "common shocks affect all entities alike"
    spec = results.live_model().design.spec
    own = {term.variable for term in spec.responses}
    own |= {r.term.variable for r in spec.regressors if r.from_response}
    blocks = [
        group.name
        for group in _problem(results).instruments.groups
        if group.kind == "ahn_schmidt" or (group.term and group.term.variable in own)
    ]
    if not blocks or results.record.options["pca"]:
        return HypothesisTest(name, null, reason="the response has no instrument block of its own")
    row = difference_in_hansen(results, blocks).iloc[0]
    if row["note"] == _NOT_IDENTIFIED:
        reason = "the model is not identified without the response's instruments"
        return HypothesisTest(name, null, reason=f"{reason}; give the regressors gmm() ones")
    if row["note"]:
        return HypothesisTest(name, null, reason=row["note"])
    caveat = "without time effects, a shock that all entities share also makes it reject."
    return chi2_test(name, null, row["statistic"], row["df"], caveat * (not spec.having(Role.TIME)))


def underidentification(results: GMMResults) -> HypothesisTest:
    """Return the test that the linear instruments leave the model one rank short."""
    name, null = "Underidentification test", "the instruments do not identify the coefficients"
    problem, design = _problem(results), results.live_model().design
    raw, keep = problem.raw, problem.instruments.whitening[0]
    if len(keep) >= results.record.clusters.count:
        return HypothesisTest(name, null, reason="there are no more clusters than instruments")
    matrix = problem.instruments.matrix[keep][:, : raw.layout.n_columns]
    pairs = zip(raw.regressors, design.columns, strict=True)
    varied = [j for j, column in pairs if column.role not in (Role.INTERCEPT, Role.TIME)]
    others = {j: [k for k in raw.regressors if k != j] for j in varied or raw.regressors[-1:]}
    auxiliary: list[Moments] = [
        Mapped(LinearMoments(raw.layout, raw.sums, [j], rest), matrix) for j, rest in others.items()
    ]
    k = len(raw.regressors)
    try:
        statistic = statistics.rank_statistic(
            auxiliary, k, problem.linear_root, results._grid_clusters
        )
    except np.linalg.LinAlgError:
        statistic = np.nan
    if np.isnan(statistic):
        return HypothesisTest(name, null, reason="the moments' covariance is singular")
    return chi2_test(name, null, statistic, len(keep) - k + 1)
