"""The generalised Hausman test, from the influence functions of two fits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from dynpanel._linalg import inverse_root, quadratic_form
from dynpanel._options import count, flag, listing
from dynpanel._typing import Array
from dynpanel.base.results import PanelResults
from dynpanel.base.state import FitState, Restrictions
from dynpanel.core.covariance import carry_covariance
from dynpanel.core.fit import Fit
from dynpanel.exceptions import DynpanelError
from dynpanel.formula.spec import Role
from dynpanel.inference import HypothesisTest, chi2_test
from dynpanel.panel.clusters import Clusters
from dynpanel.postestimation.coefficients import shown_topics, state_of

# A contrast whose variance is a smaller share than this of the fits' own is rounding error.
NEGLIGIBLE = 1e-11
RELEVANCE_LEVEL = 0.001  # of the test that the added instruments inform a direction


@dataclass(frozen=True)
class Contrast:
    """The difference of two fits' coefficients, in uncorrelated directions with variance one."""

    names: list[str]
    directions: Array  # directions by names
    shares: Array  # how much each varies relative to the fits themselves; the largest first
    entities: pd.Index  # of either fit
    clusters: Clusters  # of those
    same_entities: bool


def hausman_test(
    a: PanelResults,
    b: PanelResults,
    params: str | Sequence[str] | None = None,
    *,
    df: int | None = None,
    corrected: bool | None = None,
) -> HypothesisTest:
    r"""Test whether two fits estimate the same coefficients. Neither need be efficient.

    This is the generalised Hausman test of Kripfganz and Schwarz's online appendix (D.1, D.2).
    The contrast's variance is :math:`\sum_i (\psi_i - \phi_i)(\psi_i - \phi_i)'`, from the two
    influence functions, summed by cluster if either fit has clusters. For linear GMM these are
    doubly corrected (Hwang, Kang and Lee 2022), since the test otherwise over-rejects badly in
    small samples. Where that cannot be done, its ``caveat`` says that it over-rejects.

    Parameters
    ----------
    a, b : results
        Fits of one response, in either order. Entities are matched by label.
    params : str or list of str, optional
        The coefficients to contrast. By default the time-varying ones that both fits have,
        without the time effects; if those are identical, the time-invariant ones.
    df : int, optional
        The number of directions to test, which are those where the fits vary most apart. By
        default all, but no more than the restrictions that one fit has beyond the other's and
        that bear on these coefficients, since nested fits can differ in only so many.
    corrected : bool, optional
        By default the double correction, with the factor ``G / (G - r)`` for G clusters and r
        overidentifying restrictions. False uses each fit's ``influence_function`` as it is. True
        uses each fit's reported covariance, with Windmeijer's correction, for its own part of
        (D.2), and tends to reject too seldom.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Kripfganz, S. and Schwarz, C. (2019). Estimation of linear dynamic panel data models with
    time-invariant regressors. Journal of Applied Econometrics 34, 526-546.

    Hwang, J., Kang, B. and Lee, S. (2022). A doubly corrected robust variance estimator for linear
    GMM. Journal of Econometrics 229, 276-298.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> fits = [
    ...     model.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
    ...     for model in (dp.DifferenceGMM, dp.SystemGMM)
    ... ]
    >>> dp.hausman_test(*fits).df
    2
    """
    for results in (a, b):
        if not isinstance(results, PanelResults):
            kind = type(results).__name__
            raise DynpanelError(f"hausman_test takes two dynpanel fits, not {kind}.")
        state_of(results).require_data()
        state_of(results).require_memory("hausman_test")
    states = state_of(a), state_of(b)
    first, second = (state.record for state in states)
    contrast = _contrast(first, second, params)
    names = contrast.names
    name = "Hausman test"
    null = f"both fits are consistent for {listing(names)}"
    rank = len(contrast.directions)
    if rank == 0:
        return HypothesisTest(name, null, reason="the two fits do not differ")

    if df is None:
        sides = [(state.record, state.restrictions(names)) for state in states]
        directions, remarks = _informed(contrast, sides)
    elif count("df", df) > rank:
        raise DynpanelError(f"df cannot exceed {rank}, the rank of the contrast's variance.")
    else:
        directions = contrast.directions[:df]
        remarks = []
    df = len(directions)
    if df == 0:
        reason = "no added instrument bears on these coefficients; see hansen_test()"
        return HypothesisTest(name, null, reason=reason)

    cov = np.eye(df)
    holds_size = False
    if corrected is None:
        cov, holds_size = _doubly_corrected(states, contrast, directions)
    elif flag("corrected", corrected):
        holds_size = True
        for fit in (first, second):
            cov = _with_correction(cov, directions, fit, names)
    if not holds_size:
        remarks.insert(0, "It over-rejects in small samples.")
    if not np.linalg.eigvalsh(cov)[0] > 0:
        return HypothesisTest(name, null, df=df, reason="the corrected variance is not positive")
    difference = _coefficients(first, names) - _coefficients(second, names)
    statistic, _ = quadratic_form(directions @ difference, cov)
    if not (first.converged and second.converged):
        remarks.append("A fit did not converge.")
    test = chi2_test(name, null, statistic, df, " ".join(remarks))
    test = replace(test, warnings=shown_topics(a, b))
    return (second if first.two_way is None else first).qualified(test)


def _contrast(a: Fit, b: Fit, params: Any) -> Contrast:
    """Return the contrast of the first set of coefficients in which the fits differ."""
    entities = _all_entities(a, b)
    clusters = _common_clusters(a, b, entities)
    for names in _candidates(a, b, params):
        psi = _influence(a, names, entities)
        phi = _influence(b, names, entities)
        # Scaling by the fits' own variances makes the shares free of units.
        scale = inverse_root(clusters.outer(psi) + clusters.outer(phi))
        variances, vectors = np.linalg.eigh(clusters.outer((psi - phi) @ scale.T))
        keep = np.flatnonzero(variances > NEGLIGIBLE)[::-1]
        if keep.size:
            break
    directions = (vectors[:, keep] / np.sqrt(variances[keep])).T @ scale
    same_entities = len(entities) == a.n_entities == b.n_entities
    return Contrast(names, directions, variances[keep], entities, clusters, same_entities)


def _informed(contrast: Contrast, sides: list[tuple[Fit, Restrictions]]) -> tuple[Array, list[str]]:
    """Return the directions that the added restrictions bear on, and remarks for the user.

    An instrument that is irrelevant to a direction still gives it a variance, of order 1/G beside
    the others' with G clusters. The contrast there is that instrument's bias, and is not normal.
    """
    directions = contrast.directions
    shares = contrast.shares
    rank = len(directions)
    (_, fewer), (restricted, more) = sorted(sides, key=lambda side: side[1].count)
    added = more.count - fewer.count
    if not added:
        return directions, []
    bearing = max(added - abs(more.idle - fewer.idle), 0)
    why = "It leaves out directions in which the fits hardly differ."
    remarks = []
    if bearing <= rank and contrast.same_entities:
        kept = directions[:bearing]
        why = "It takes the fits as nested."
    elif more.idle_gain is not None:
        # In a direction with no relevant instrument, 1/noise is about chi-squared with added df.
        places = restricted.places(contrast.names)
        idle_gain = more.idle_gain[np.ix_(places, places)]
        noise, vectors = np.linalg.eigh(directions @ idle_gain @ directions.T)
        kept = vectors[:, noise * special.chdtri(added, RELEVANCE_LEVEL) < 1].T @ directions
    else:
        kept = directions[shares >= shares[0] / np.sqrt(contrast.clusters.count)]
        if bearing > rank and contrast.clusters.count * shares[0] < bearing:
            remarks.append(
                "The added instruments hardly move these coefficients. If they are irrelevant it "
                "over-rejects in any sample: prefer difference_test."
            )
    if len(kept) < rank:
        remarks.append(f"{why} To test all directions, pass df={rank}.")
    return kept, remarks


def _all_entities(a: Fit, b: Fit) -> pd.Index:
    """Return the entities of either fit, and refuse fits that have nothing in common."""
    if set(a.response_names) != set(b.response_names):
        raise DynpanelError(
            f"The fits explain {listing(a.response_names)} and {listing(b.response_names)}. "
            "Give both one response."
        )
    first = a.entities
    second = b.entities
    assert first is not None and second is not None  # they go only with the data
    if first.nlevels != second.nlevels or (second.get_indexer(first) < 0).all():
        raise DynpanelError(
            f"The fits share no entity: one has {first.tolist()[0]!r}, the other "
            f"{second.tolist()[0]!r}. Label the entities alike in both."
        )
    return first.union(second, sort=False)


def _candidates(a: Fit, b: Fit, params: Any) -> list[list[str]]:
    """Return the sets of coefficients to contrast, in order of preference."""
    if params is None:
        shared = [name for name in a.slopes if name in b.slopes]
        invariant = a.having(Role.INVARIANT)
        candidates = [
            [name for name in shared if name not in invariant],
            [name for name in shared if name in invariant],
        ]
    else:
        chosen = list(dict.fromkeys([params] if isinstance(params, str) else params))
        names = [a.names[j] for j in a.places(chosen)]
        b.places(names)  # refuses one that it lacks
        candidates = [names]
    if not any(candidates):
        raise DynpanelError("The fits share no coefficient to contrast. Name some in params.")
    return [names for names in candidates if names]


def _common_clusters(a: Fit, b: Fit, entities: pd.Index) -> Clusters:
    """Return the clusters of all entities. If both fits have clusters, the coarser ones count."""
    clustered = [fit for fit in (a, b) if fit.clusters.codes is not None]
    if not clustered:
        return Clusters(a.clusters.name, len(entities))
    # Link each entity to the first one of its cluster, in each fit.
    members = []
    heads = []
    for fit in clustered:
        places = entities.get_indexer(fit.entities)
        given = np.asarray(fit.clusters.codes)
        _, first, codes = np.unique(given, return_index=True, return_inverse=True)
        members.append(places)
        heads.append(places[first[codes]])
    links = np.concatenate(members), np.concatenate(heads)
    graph = sparse.coo_matrix((np.ones(len(links[0])), links), (len(entities), len(entities)))
    n_clusters, codes = sparse.csgraph.connected_components(graph, directed=False)
    if n_clusters < min(fit.clusters.count for fit in clustered):
        raise DynpanelError(
            f"The fits are clustered by {a.clusters.name} and by {b.clusters.name}, which "
            "cut across each other. Fit both with the same clusters."
        )
    return Clusters(clustered[0].clusters.name, n_clusters, codes)


def _coefficients(fit: Fit, names: list[str]) -> Array:
    return fit.params[fit.places(names)]


def _influence(fit: Fit, names: list[str], entities: pd.Index, rows: Array | None = None) -> Array:
    """Return the influence function, or ``rows``, with zeros for entities that the fit lacks."""
    of_fit = np.asarray(fit.influence if rows is None else rows)[:, fit.places(names)]
    if not np.isfinite(of_fit).all():
        raise DynpanelError(
            f"{fit.model} of {fit.formula!r} has no finite influence function, so there is no test."
        )
    influence = np.zeros((len(entities), len(names)))
    influence[entities.get_indexer(fit.entities)] = of_fit
    return influence


def _doubly_corrected(
    states: Sequence[FitState], contrast: Contrast, directions: Array
) -> tuple[Array, bool]:
    """Return the directions' covariance, and whether each overidentified fit is corrected in it."""
    corrections = [state.corrected_influence(contrast.names) for state in states]
    if not any(corrections):
        return np.eye(len(directions)), False
    influences = []
    is_complete = True
    for state, correction in zip(states, corrections, strict=True):
        rows = None if correction is None else correction.rows
        influences.append(_influence(state.record, contrast.names, contrast.entities, rows))
        if correction is None and state.restrictions(contrast.names).count:
            is_complete = False
    psi, phi = influences
    factor = max(correction.variance_factor for correction in corrections if correction)
    return factor * contrast.clusters.outer((psi - phi) @ directions.T), is_complete


def _with_correction(cov: Array, directions: Array, fit: Fit, names: list[str]) -> Array:
    """Add what a fit's robust covariance has beyond its influence function's cross-product."""
    if fit.cov_type == "nonrobust":
        raise DynpanelError("corrected=True needs robust or clustered covariances in both fits.")
    places = fit.places(names)
    reported = fit.cov[np.ix_(places, places)]
    cross_product = fit.clusters.outer(np.asarray(fit.influence)[:, places])
    return carry_covariance(cov, directions, reported, cross_product)
