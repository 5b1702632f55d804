"""The test that a system first stage may leave the time-invariant regressors in its error.

Its level equation has the error ``f'gamma + alpha + u``, so its level instruments must be
uncorrelated with ``f'gamma``. Time effects are not if entry into the panel depends on f, and
differences are not if the response's growth does. Since f is observed, that can be tested.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from dynpanel._linalg import independent_columns, inverse_root
from dynpanel._typing import Array
from dynpanel.core.moments import take_step
from dynpanel.formula.roles import looks_ahead
from dynpanel.formula.spec import Role
from dynpanel.gmm.instruments import grouped_instruments
from dynpanel.gmm.moments import LinearMoments, MappedMoments
from dynpanel.gmm.problem import set_up
from dynpanel.inference import WARNING_LEVEL, HypothesisTest, chi2_test
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design import Design

_NAME = "Test of stage 1's level instruments"
_NULL = "the first stage's level instruments are uncorrelated with the time-invariant regressors"


def invariant_part(design: Design, params: Array) -> pd.DataFrame | None:
    """Return each entity's ``f'gamma`` for each response, or None if the model has no f.

    Means over time stand for the effect, not beside it, so they are no part of f.
    """
    gammas = params.reshape(len(design.responses), -1)
    part = np.zeros((len(design.sampled), len(gammas)))
    for column, gamma in zip(design.columns, gammas.T, strict=True):
        if column.role is Role.INVARIANT and not looks_ahead(column.regressor.term):
            part += column.values.T * gamma
    part = part[design.sampled]
    return pd.DataFrame(part, design.index.entities[design.sampled]) if part.any() else None


def level_instruments_test(
    first: Design, invariant: pd.DataFrame, clusters: Clusters
) -> HypothesisTest | None:
    """Return Hansen's test of ``E[z (f'gamma - c)] = 0``, over the level instruments z.

    Under the null every combination of f is uncorrelated with z, so gamma's estimation error does
    not matter. There is no test if the intercept is in effect the only level instrument.
    """
    values = invariant.reindex(first.index.entities).to_numpy()
    values = values - np.nanmean(values, axis=0)
    pairs = zip(first.responses, values.T, strict=True)
    design = replace(
        first,
        responses=tuple(replace(column, values=part[None]) for column, part in pairs),
        columns=first.having(Role.INTERCEPT, Role.TIME),
        usable=first.usable & ~np.isnan(values[:, 0]),
        presample=None,
    )
    blocks = [block for block in first.blocks if block.instrument.eq != "diff"]
    problem = set_up(design, grouped_instruments(design, blocks, "level"), None, True)
    raw = problem.raw
    moments = MappedMoments(
        LinearMoments(raw.layout, raw.sums, raw.responses, raw.regressors[:1]), problem.matrix
    )
    n_constants = len(raw.responses)
    moment_cov = moments.covariance(np.zeros(n_constants), clusters)
    n_clusters = design.sampled.sum()
    if clusters.codes is not None:
        n_clusters = len(np.unique(clusters.codes[design.sampled]))
    if n_clusters <= len(moment_cov):
        return HypothesisTest(_NAME, _NULL, reason="there are no more clusters than instruments")
    # In a balanced panel the time effects' moments are multiples of the intercept's.
    keep = independent_columns(moment_cov)
    if len(keep) <= n_constants:
        return None
    root = inverse_root(moment_cov[np.ix_(keep, keep)]) @ np.eye(len(moment_cov))[keep]
    return chi2_test(_NAME, _NULL, take_step(moments, root).criterion, len(keep) - n_constants)


def rejection_note(test: HypothesisTest | None, cure: str) -> list[str]:
    """Return the message of a test that rejects."""
    if test is None or not test.pvalue < WARNING_LEVEL:
        return []
    return [
        "The first stage's level instruments are correlated with the time-invariant regressors "
        f"(p = {test.pvalue:.2g}), as when entry into the panel or the response's growth depends "
        f"on them. Both stages are then biased. Use {cure}."
    ]
