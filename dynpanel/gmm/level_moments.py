"""Tests of two assumptions behind a system's level moments that only the data can refute."""

import numpy as np

from dynpanel._linalg import quadratic_form
from dynpanel._options import listing
from dynpanel._typing import Array
from dynpanel.core.gmm import Solution
from dynpanel.core.influence import Influence
from dynpanel.core.moments import root_among, take_step
from dynpanel.formula.spec import Role, Spec
from dynpanel.gmm.problem import Problem
from dynpanel.inference import WARNING_LEVEL, chi2_test
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design import Design
from dynpanel.panel.partitions import Partition


def selective_entry(
    design: Design, params: Array, influence: Influence, clusters: Clusters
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
    is_dummy = np.array([column.role is Role.TIME for column in design.columns])
    weights = design.residual_weights(params)

    def means(part: Partition) -> Array:
        """Return entities by the responses and regressors."""
        sums = part.stack([*design.responses, *design.columns]).sum(axis=1)
        return (sums / np.maximum(part.counts, 1)).T

    def products(part: Partition) -> tuple[float, Array, Array]:
        own = means(part)
        weighted = part.weighted(own.T)
        return part.weighted(part.counts > 0).sum(), weighted.sum(axis=1), weighted @ own

    size, sums, gram = design.partitions.sum(products)
    centre = sums / size
    dummies_by_data = (gram - np.outer(sums, centre))[n_responses:][is_dummy]
    total = (weights @ dummies_by_data.T).ravel()
    jacobian = -np.kron(np.eye(n_responses), dummies_by_data[:, n_responses:])

    def scores(part: Partition) -> Array:
        centred = np.where(part.counts[:, None] > 0, means(part) - centre, 0)
        residuals = part.weighted(weights @ centred.T).T
        moments = residuals[:, :, None] * centred[:, None, n_responses:][..., is_dummy]
        return moments.reshape(part.n_entities, -1) + influence.of(part) @ jacobian.T

    statistic, df = quadratic_form(total, design.partitions.outer(clusters, scores))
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
    if not dropped.any() or full is None or len(full.weight_root) < len(dropped):
        return []
    root = root_among(solution.moment_cov, np.flatnonzero(~dropped))
    rest = take_step(problem.moments, root, full.params)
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
