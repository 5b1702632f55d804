"""Tests of two assumptions behind a system's level moments that only the data can refute."""

import numpy as np

from dynpanel._linalg import outer_sum, quadratic_form
from dynpanel._options import listing
from dynpanel._typing import Array, Codes
from dynpanel.core.gmm import Solution
from dynpanel.formula.spec import Role, Spec
from dynpanel.gmm.problem import Problem
from dynpanel.gmm.statistics import restricted_fit
from dynpanel.inference import WARNING_LEVEL, chi2_test
from dynpanel.panel.design import Design


def selective_entry(
    design: Design, params: Array, influence: Array, clusters: Codes | None
) -> list[str]:
    """Return a message if the mean level residuals depend on the means of the period dummies.

    The time effects instrument the level equation, so the entity effect must have the same mean
    among the entities of every period. That fails if, say, the better firms enter later.
    """
    dummies = design.having(Role.TIME)
    counts = design.usable.sum(axis=0)
    periods = design.index.periods_in(design.usable)
    if not dummies or np.all(counts[design.sampled] == len(periods)):
        return []
    n_responses = len(design.responses)
    means = np.empty((len(counts), n_responses + len(design.columns)))
    for entities in design.chunks():
        sums = design.stack([*design.responses, *design.columns], entities).sum(axis=1)
        means[entities] = (sums / np.maximum(counts[entities], 1)).T
    means[design.sampled] -= means[design.sampled].mean(axis=0)
    x = means[:, n_responses:]
    residuals = means[:, :n_responses] - x @ params.reshape(n_responses, -1).T
    patterns = x[:, [column.role is Role.TIME for column in design.columns]]
    moments = (residuals[:, :, None] * patterns[:, None, :]).reshape(len(x), -1)
    jacobian = -np.kron(np.eye(n_responses), patterns.T @ x)
    moment_cov = outer_sum(moments + influence @ jacobian.T, clusters)
    statistic, df = quadratic_form(moments.sum(axis=0), moment_cov)
    pvalue = chi2_test("", "", statistic, df).pvalue
    if not pvalue < WARNING_LEVEL:
        return []
    return [
        f"The entities' effects differ with the periods in which they are seen (p = {pvalue:.2g}). "
        "The time effects are then invalid instruments for the level equation, and system GMM is "
        "biased. Use difference GMM, or a balanced panel. If entry depends on a time-invariant "
        "variable, holding that fixed is enough."
    ]


def invalid_products(problem: Problem, solution: Solution, spec: Spec) -> list[str]:
    """Return a message if the difference-in-Hansen test rejects the products' level instruments.

    The instrument of ``L.y:h`` is ``h Dy``. If y has a common trend, that is correlated with the
    entity effect whenever h is.
    """
    instruments = problem.instruments
    variables = [variable for variable, _ in spec.history if len(variable.factors) > 1]
    suspects = {variable.shifted(0, 1): variable for variable in variables}
    tested = np.array([g.equation == "level" and g.term in suspects for g in instruments.groups])
    dropped = np.tile(tested[instruments.group[instruments.counted]], len(spec.responses))
    full = solution.efficient
    if not dropped.any() or full is None or len(full.root) < len(dropped):
        return []
    rest = restricted_fit(
        problem.moments, solution.moment_cov, np.flatnonzero(~dropped), full.params
    )
    pvalue = chi2_test("", "", full.criterion - rest.criterion, int(dropped.sum())).pvalue
    if not pvalue < WARNING_LEVEL:
        return []
    written = " + ".join(
        f'gmm({v}, lags=({first}, None), eq="diff")' for v, first in spec.history if v in variables
    )
    return [
        f"The data reject the level instruments of {listing(variables)} (p = {pvalue:.2g}), as "
        "they do if the variable has a trend and its time-invariant factor is correlated with the "
        f"entity effect. The estimates are then biased. Add the instruments {written}."
    ]
