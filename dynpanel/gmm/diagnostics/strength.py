"""How well the instruments identify the coefficients, in closed form.

Each test asks whether a combination ``u = Xv`` of the regressors is uncorrelated with all the
instruments. Its statistic is Hansen's, for a regression of u on the remaining directions of X with
the model's linear instruments. The tests differ in how they choose v:

- Kleibergen and Paap (2006) take the least canonical correlation of X with the instruments.
- Sanderson and Windmeijer (2016) take one regressor, less its 2SLS fit on the others.

The cross-products of the fit give every v, but for the scale ``X'X`` of the correlations. One pass
over the instruments then gives all the moments' covariances.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from dynpanel._linalg import inverse_root
from dynpanel._typing import Array, Mask
from dynpanel.core.fit import ONE_WAY_ONLY
from dynpanel.core.moments import efficient_criterion, linear_iv
from dynpanel.formula.spec import Role
from dynpanel.gmm.instruments.layout import Layout
from dynpanel.gmm.instruments.matrices import Matrices
from dynpanel.gmm.preparation import Equations
from dynpanel.gmm.state import GMMState
from dynpanel.gmm.weighting import error_covariance, h_z_q
from dynpanel.inference import HypothesisTest, chi2_test
from dynpanel.panel.partitions import Partition, Scores
from dynpanel.panel.transforms import FirstDifferences

JOINT = "Kleibergen-Paap"
_VALUES_IN_A_PASS = 30_000_000  # at most, in the sums that one pass holds


class FirstStageF(NamedTuple):
    """Two measures of how well the instruments predict a regressor, given the other regressors."""

    robust: float  # Sanderson and Windmeijer's statistic over its degrees of freedom
    effective: float  # in whichever of the fit's steps it is lower


class _RankRegression(NamedTuple):
    """A regression of ``Xv - Z pi`` on ``X others``, where Z is the instruments in levels."""

    v: Array
    others: Array  # regressors by directions
    pi: Array | None = None  # by column of the layout


class _ReducedForm:
    """The cross-products of the regressors with the linear instruments that count.

    They are weighted under the full H, so that no option of ``fit`` but the clusters matters.
    """

    def __init__(self, state: GMMState) -> None:
        conditions = state.conditions
        linear, self.root = conditions.instruments.whitening
        self.layout = conditions.raw.layout
        self.clusters = state.clusters()
        self.regressors = conditions.raw.regressors
        self.matrix = conditions.linear_matrix
        self.zx = self.matrix @ conditions.raw.sums[:, self.regressors]
        self.df = len(linear) - len(self.regressors) + 1

    def weakest(self) -> _RankRegression:
        """Return the canonical variate with the least correlation, on the other variates."""
        gram = self.layout.sum(_regressor_products, self.layout, self.regressors)
        axes = inverse_root(gram).T
        _, _, rotation = np.linalg.svd(self.root @ self.zx @ axes, full_matrices=False)
        variates = axes @ rotation.T
        return _RankRegression(variates[:, -1], variates[:, :-1])

    def conditional(self, j: int) -> _RankRegression:
        """Return what 2SLS on the other regressors leaves of regressor j, on those."""
        unit = np.eye(len(self.regressors))
        others = np.delete(unit, j, axis=1)
        delta = linear_iv(self.zx[:, j], self.zx @ others, self.root).params
        return _RankRegression(unit[j] - others @ delta, others)

    def unexplained(self, regression: _RankRegression) -> _RankRegression:
        """Take out what the instruments explain, which makes the criterion a Wald statistic."""
        pi = self.root.T @ (self.root @ (self.zx @ regression.v))
        return regression._replace(pi=self.matrix.T @ pi)

    def criterion(self, regression: _RankRegression, moment_cov: Array) -> float:
        """Return Hansen's statistic. It is NaN if the covariance is singular."""
        return efficient_criterion(self.zx @ regression.v, self.zx @ regression.others, moment_cov)

    def criteria(self, regressions: Sequence[_RankRegression]) -> Array:
        """Return the `criterion` of each regression."""
        if len(self.zx) >= self.clusters.count:
            return np.full(len(regressions), np.nan)
        return np.array(list(map(self.criterion, regressions, self.covariances(regressions))))

    def covariances(self, regressions: Sequence[_RankRegression]) -> Iterator[Array]:
        """Yield each regression's S. It takes further passes only where they would fill memory."""
        layout = self.layout
        size = layout.n_columns
        h = error_covariance(layout, "full")

        def scores(part: Partition, batch: Sequence[_RankRegression]) -> Iterator[Scores]:
            matrices = layout.matrices(part)
            weights = np.zeros((1, len(layout.data)))
            for regression in batch:
                weights[0, self.regressors] = regression.v
                (u,) = matrices.data.combined(weights)
                if regression.pi is not None:
                    u -= h_z_q(matrices, h, regression.pi)
                yield Scores(matrices.moments(u).T, matrices.pattern.columns, size)

        n_rows = size if self.clusters.codes is None else self.clusters.count
        at_once = max(_VALUES_IN_A_PASS // (n_rows * size), 1)
        for start in range(0, len(regressions), at_once):
            batch = regressions[start : start + at_once]
            of_batch = partial(scores, batch=batch)
            for raw in layout.partitions.outer_and_sums(self.clusters, of_batch, len(batch)):
                yield self.matrix @ (self.matrix @ raw).T


def _effective_f(z_u: Array, z_others: Array, moment_cov: Array, root: Array) -> float:
    """Return the criterion over its mean were the instruments irrelevant.

    Under the weighting matrix of 2SLS it is the effective F of Montiel Olea and Pflueger (2013). A
    strong instrument to which GMM gives little weight counts for little.
    """
    fit = linear_iv(z_u, z_others, root)
    net_of_others = root - root @ z_others @ fit.moments_to_params
    noise = float(np.vdot(net_of_others @ moment_cov, net_of_others))
    return fit.criterion / noise if noise > 0 else 0.0


def _regressor_products(matrices: Matrices, layout: Layout, regressors: list[int]) -> Array:
    """Return ``X'X``: in levels if there is a level equation, and else within entities."""
    x = matrices.data.dense[regressors]
    if layout.rows.levels:
        x = x[:, layout.rows.n_transformed :]
    elif layout.rows.transform is FirstDifferences:
        x = _backward_deviations(x, matrices.exists)
    flat = x.reshape(len(x), -1)
    return flat @ flat.T


def _backward_deviations(differences: Array, exists: Mask) -> Array:
    """Return whitened differences: each value less the mean of its run so far, at unit variance."""
    deviations = np.empty_like(differences)
    n_earlier = np.zeros(exists.shape[1])
    total = np.zeros_like(differences[:, 0])  # n_earlier times the deviation
    for row, has_row in enumerate(exists):
        n_earlier = np.where(has_row, n_earlier + 1, 0)
        total = np.where(has_row, total + n_earlier * differences[:, row], 0)
        deviations[:, row] = total / np.sqrt(np.maximum(n_earlier * (n_earlier + 1), 1))
    return deviations


def instrumented(equations: Equations) -> dict[str, int]:
    """Return the places of the regressors that are not their own instruments, by name."""
    given = equations.given_variables
    places = {}
    for j, column in enumerate(equations.design.columns):
        if column.role in (Role.INTERCEPT, Role.TIME):
            continue
        if column.role is Role.INVARIANT:
            instruments_itself = column.regressor.uncorrelated
        else:
            is_automatic = column.regressor.term.variable not in given
            instruments_itself = column.role is Role.EXOGENOUS and is_automatic
        if not instruments_itself:
            places[column.name] = j
    return places


def _as_test(state: GMMState, reduced: _ReducedForm, statistic: float) -> HypothesisTest:
    name = "Rank test"
    null = "the instruments leave the model one rank short"
    if len(reduced.zx) >= reduced.clusters.count:
        return HypothesisTest(name, null, reason="there are no more clusters than instruments")
    if np.isnan(statistic):
        return HypothesisTest(name, null, reason="the moments' covariance is singular")
    return state.record.qualified(chi2_test(name, null, statistic, reduced.df))


def rank_tests(state: GMMState, places: dict[str, int]) -> list[HypothesisTest]:
    """Return the joint test, and then that of each of these regressors."""
    reduced = _ReducedForm(state)
    regressions = [reduced.weakest(), *map(reduced.conditional, places.values())]
    return [_as_test(state, reduced, statistic) for statistic in reduced.criteria(regressions)]


def first_stage_f(state: GMMState, places: dict[str, int]) -> dict[str, FirstStageF]:
    """Return the F statistics of these regressors, from one pass over the data."""
    roots = [state.conditions.linear_root]
    if state.details.fit_options.steps != 1:
        roots.append(inverse_root(state.moment_cov))
    reduced = _ReducedForm(state)
    regressions = [reduced.conditional(j) for j in places.values()]
    found = {}
    for name, regression, moment_cov in zip(
        places, regressions, reduced.covariances(regressions), strict=True
    ):
        z_u = reduced.zx @ regression.v
        z_others = reduced.zx @ regression.others
        effective = min(_effective_f(z_u, z_others, moment_cov, root) for root in roots)
        found[name] = FirstStageF(reduced.criterion(regression, moment_cov) / reduced.df, effective)
    return found


def instrument_strength(state: GMMState) -> pd.DataFrame:
    """Return the table of `GMMResults.instrument_strength`."""
    reduced = _ReducedForm(state)
    places = instrumented(state.equations)
    regressions = [reduced.weakest(), *map(reduced.conditional, places.values())]
    criteria = reduced.criteria([*regressions, *map(reduced.unexplained, regressions)])
    score, wald = np.split(criteria, 2)
    tests = [_as_test(state, reduced, statistic) for statistic in score]
    caveat = "" if state.record.two_way is None else ONE_WAY_ONLY.removesuffix(".")
    columns = {
        "statistic": score,
        "df": reduced.df,
        "pvalue": [test.pvalue for test in tests],
        "partial_f": wald / reduced.df,
        "note": [test.reason or caveat for test in tests],
    }
    return pd.DataFrame(columns, [JOINT, *places])
