"""Run the specification tests on GMM results."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dynpanel._linalg import inverse
from dynpanel._options import listing
from dynpanel._typing import Array, Mask
from dynpanel.exceptions import DynpanelError, IdentificationError
from dynpanel.formula.spec import Role
from dynpanel.gmm import statistics
from dynpanel.gmm.instruments import Group
from dynpanel.gmm.moments import LinearMoments, Mapped
from dynpanel.gmm.problem import Problem
from dynpanel.gmm.solver import Moments
from dynpanel.inference import HypothesisTest, chi2_test, normal_test

if TYPE_CHECKING:
    from dynpanel.gmm.results import GMMResults

ALL_LEVELS = "all level instruments"
_COLUMNS = ["statistic", "df", "pvalue", "hansen_without", "df_without", "pvalue_without", "note"]


def _problem(results: GMMResults) -> Problem:
    return results._live_model()._problem(
        results._state["fit_options"]["weight"], results.variance_ratio
    )


def sargan(results: GMMResults) -> HypothesisTest:
    """Return the one-step criterion over the variance of the errors."""
    details, model = results._details, results._live_model()
    sigma = model._error_variance(details["first_params"])
    if len(sigma) == 1:
        statistic = details["first_criterion"] * inverse(sigma)[0, 0]
    else:
        problem = _problem(results)
        whitened = (problem.root @ problem.moments.total(details["first_params"])).reshape(
            len(sigma), -1
        )
        statistic = np.vdot(inverse(sigma), whitened @ whitened.T)
    null = "all instruments are valid, and the errors are homoskedastic"
    return chi2_test(
        "Sargan test", null, statistic, details["n_linear"] - len(details["first_params"])
    )


def serial_correlation(results: GMMResults, order: int, response: int = 0) -> HypothesisTest:
    """Return Arellano and Bond's test for the equation of one response."""
    design, state = results._live_model()._design, results._state
    name = f"Arellano-Bond AR({order}) test"
    null = f"the differenced errors have no serial correlation of order {order}"
    k, columns = len(design.columns), (design.responses[response], *design.columns)
    own = slice(response * k, response * k + k)
    products, slope = np.zeros(design.index.shape[1]), np.zeros(k)
    for entities in design.chunks() if order < len(design.usable) - 1 else ():
        data, usable = design.stack(columns, entities), design.usable[:, entities]
        products[entities], part = statistics.serial_terms(
            data, usable, state["params"][own], order
        )
        slope += part
    if not products.any():
        return HypothesisTest(
            name, null, reason=f"no entity has differenced residuals {order} periods apart"
        )
    products, influence = products[design.index.order(design.sampled)], state["influence"]
    assert influence is not None
    variance = statistics.serial_variance(
        products, slope, influence[:, own], state["cov"][own, own], state["clusters"]
    )
    if not variance > 0:
        return HypothesisTest(name, null, reason="the estimate of its variance is not positive")
    return normal_test(name, null, products.sum() / np.sqrt(variance))


def difference_in_hansen(results: GMMResults, terms: list[str] | None) -> pd.DataFrame:
    """Return the table of `GMMResults.diff_hansen_test`."""
    problem, details = _problem(results), results._details
    instruments, m = problem.instruments, len(problem.raw.responses)
    everything = np.arange(len(instruments.group))
    moments = Mapped(problem.raw, problem.matrix_of(everything))
    moment_cov = moments.covariance(details["weight_params"], results._grid_clusters)
    rows = {}
    for name, dropped in _subsets(instruments.groups, terms).items():
        keep = (instruments.among(~dropped) + len(everything) * np.arange(m)[:, None]).ravel()
        rows[name] = _difference(results, moments, moment_cov, keep)
    return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS).rename_axis("block")


def _subsets(groups: tuple[Group, ...], terms: list[str] | None) -> dict[str, Mask]:
    """Return the groups that each row of the table leaves out."""
    if terms is not None:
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
) -> list[object]:
    """Return one row of the table."""
    params, nan = results._state["params"], np.nan
    df, df_without = results.n_instruments - len(keep), len(keep) - len(params)
    if df == 0:
        return [nan, 0, nan, nan, df_without, nan, "the other instruments imply this block"]
    if results._details["weight_rank"] < results.n_instruments:
        return [nan, df, nan, nan, df_without, nan, "the weight is singular: use fewer instruments"]
    step = statistics.restricted_fit(moments, moment_cov, keep, params) if df_without >= 0 else None
    if step is None or step.rank < len(params):
        return [
            nan,
            df,
            nan,
            nan,
            max(df_without, 0),
            nan,
            "the model is not identified without this block",
        ]
    if not step.converged:
        return [nan, df, nan, nan, df_without, nan, "the fit without this block did not converge"]
    without = step.criterion if df_without else 0.0
    test = chi2_test("", "", max(results._details["hansen"] - without, 0), df)
    return [
        test.statistic,
        df,
        test.pvalue,
        without,
        df_without,
        chi2_test("", "", without, df_without).pvalue,
        "",
    ]


def underidentification(results: GMMResults) -> HypothesisTest:
    """Return the test that the linear instruments leave the model one rank short."""
    name, null = "Underidentification test", "the instruments do not identify the coefficients"
    problem, design = _problem(results), results._live_model()._design
    raw, keep = problem.raw, problem.instruments.whitening[0]
    if len(keep) >= results._state["n_clusters"]:
        return HypothesisTest(name, null, reason="there are no more clusters than instruments")
    matrix = problem.instruments.matrix[keep][:, : raw.layout.n_columns]
    # Nothing can be short of an instrument that is its own, such as the intercept.
    own = {id(c.values) for b in design.blocks if b.instrument.kind == "iv" for c in b.columns}
    doubtful = [
        j
        for j, c in zip(raw.regressors, design.columns, strict=True)
        if c.role not in (Role.INTERCEPT, Role.TIME) and id(c.values) not in own
    ]
    auxiliary: list[Moments] = [
        Mapped(
            LinearMoments(raw.layout, raw.sums, [j], [k for k in raw.regressors if k != j]), matrix
        )
        for j in doubtful or raw.regressors[-1:]
    ]
    k = len(raw.regressors)
    try:
        statistic = statistics.rank_statistic(
            auxiliary, k, problem.linear_root, results._grid_clusters
        )
    except (IdentificationError, np.linalg.LinAlgError):
        return HypothesisTest(name, null, reason="the moments' covariance is singular")
    return chi2_test(name, null, statistic, len(keep) - k + 1)
