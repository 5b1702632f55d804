"""The generalised Hausman test, from the influence functions of two fits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from dynpanel._linalg import inverse_root, outer_sum, quadratic_form
from dynpanel._options import count, flag, listing
from dynpanel._typing import Array, Codes
from dynpanel.exceptions import DynpanelError
from dynpanel.formula.spec import Role
from dynpanel.inference import HypothesisTest, chi2_test

if TYPE_CHECKING:
    from dynpanel.base.results import PanelResults
    from dynpanel.core.fit import Fit

# A contrast whose variance is a smaller share than this of the fits' own is rounding error.
NEGLIGIBLE = 1e-11
RELEVANCE_LEVEL = 0.001  # of the test that the added instruments inform a direction


def hausman_test(
    a: PanelResults,
    b: PanelResults,
    params: str | Sequence[str] | None = None,
    *,
    df: int | None = None,
    corrected: bool = False,
) -> HypothesisTest:
    r"""Test whether two fits estimate the same coefficients. Neither need be efficient.

    This is the generalised Hausman test of Kripfganz and Schwarz's online appendix (D.1, D.2).
    The contrast's variance is :math:`\sum_i (\psi_i - \phi_i)(\psi_i - \phi_i)'`, from the two
    influence functions, summed by cluster if either fit has clusters. **It over-rejects in small
    samples.** Prefer a difference-in-Hansen test where there is one.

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
    corrected : bool, default False
        Use each fit's reported covariance, with Windmeijer's correction, for its own part of
        (D.2). After two-step GMM the test then tends to reject too seldom instead.

    Returns
    -------
    HypothesisTest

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
    _check_fits(a, b)
    entities = _entities(a, b)
    clusters = _common_clusters(a.record, b.record, entities)
    for names in _candidates(a, b, params):
        directions, shares = _directions(a, b, names, entities, clusters)
        if len(directions):
            break
    name, null = "Hausman test", f"both fits are consistent for {listing(names)}"
    if not len(directions):
        return HypothesisTest(name, null, reason="the two fits do not differ")
    if df is None:
        n_clusters = len(entities) if clusters is None else int(clusters.max()) + 1
        directions, remarks = _informed(a, b, names, directions, shares, n_clusters)
        df = len(directions)
    elif count("df", df) > len(shares):
        raise DynpanelError(f"df cannot exceed {len(shares)}, the rank of the contrast's variance.")
    else:
        remarks = []
    if df == 0:
        reason = "no added instrument bears on these coefficients; see hansen_test()"
        return HypothesisTest(name, null, reason=reason)
    directions, cov = directions[:df], np.eye(df)
    if flag("corrected", corrected):
        cov += directions @ (_correction(a, names) + _correction(b, names)) @ directions.T
    if not np.linalg.eigvalsh(cov)[0] > 0:
        return HypothesisTest(name, null, df=df, reason="the corrected variance is not positive")
    statistic, _ = quadratic_form(directions @ (a.params[names] - b.params[names]).to_numpy(), cov)
    caveats = ["It over-rejects in small samples."] * (not corrected) + remarks
    caveats += ["A fit did not converge."] * (not (a.converged and b.converged))
    return chi2_test(name, null, statistic, df, " ".join(caveats))


def _informed(
    a: PanelResults,
    b: PanelResults,
    names: list[str],
    directions: Array,
    shares: Array,
    n_clusters: int,
) -> tuple[Array, list[str]]:
    """Return the directions that the added restrictions bear on, and remarks for the user.

    An instrument that is irrelevant to a direction still gives it a variance, of order 1/G beside
    the others' with G clusters. The contrast there is that instrument's bias, and is not normal.
    """
    rank = len(directions)
    of_a, of_b = a.restrictions(names), b.restrictions(names)
    added = abs(of_a.count - of_b.count)
    if not added:
        return directions, []
    bearing = max(added - abs(of_a.idle - of_b.idle), 0)
    restricted, idle_gain = (a, of_a.idle_gain) if of_a.count > of_b.count else (b, of_b.idle_gain)
    why = "It leaves out directions in which the fits hardly differ."
    remarks = []
    if bearing <= rank and len(_entities(a, b)) == a.n_entities == b.n_entities:
        kept = directions[:bearing]
        why = "It takes the fits as nested."
    elif idle_gain is not None:
        # In a direction with no relevant instrument, 1/noise is about chi-squared with added df.
        places = np.ix_(restricted._places(names), restricted._places(names))
        noise, vectors = np.linalg.eigh(directions @ idle_gain[places] @ directions.T)
        kept = vectors[:, noise * special.chdtri(added, RELEVANCE_LEVEL) < 1].T @ directions
    else:
        kept = directions[shares >= shares[0] / np.sqrt(n_clusters)]
        if bearing > rank and n_clusters * shares[0] < bearing:
            remarks.append(
                "The added instruments hardly move these coefficients. If they are irrelevant it "
                "over-rejects in any sample: prefer difference_test."
            )
    if len(kept) < rank:
        remarks.append(f"{why} To test all directions, pass df={rank}.")
    return kept, remarks


def _entities(a: Any, b: Any) -> pd.Index:
    return a.record.entities.union(b.record.entities, sort=False)


def _check_fits(a: Any, b: Any) -> None:
    for fit in (a, b):
        if not hasattr(fit, "require_data"):
            raise DynpanelError(f"hausman_test takes two dynpanel fits, not {type(fit).__name__}.")
        fit.require_data()
    first, second = ([y.name for y in fit.record.responses] for fit in (a, b))
    if set(first) != set(second):
        raise DynpanelError(
            f"The fits explain {listing(first)} and {listing(second)}. Give both one response."
        )
    first, second = (fit.record.entities for fit in (a, b))
    if first.nlevels != second.nlevels or (second.get_indexer(first) < 0).all():
        raise DynpanelError(
            f"The fits share no entity: one has {first.tolist()[0]!r}, the other "
            f"{second.tolist()[0]!r}. Label the entities alike in both."
        )


def _candidates(a: PanelResults, b: PanelResults, params: Any) -> list[list[str]]:
    """Return the sets of coefficients to contrast, in order of preference."""
    if params is not None:
        chosen = list(dict.fromkeys([params] if isinstance(params, str) else params))
        found = [[a.record.names[j] for j in a._places(chosen)]]
        b._places(found[0])
    else:
        shared = [name for name in a._slopes if name in b._slopes]
        invariant = a.record.having(Role.INVARIANT)
        found = [[name for name in shared if (name in invariant) == part] for part in (False, True)]
    if not any(found):
        raise DynpanelError("The fits share no coefficient to contrast. Name some in params.")
    return [names for names in found if names]


def _common_clusters(a: Fit, b: Fit, entities: pd.Index) -> Codes | None:
    """Return the cluster of each entity. If both fits have clusters, the coarser ones count."""
    clustered = [state for state in (a, b) if state.clusters.codes is not None]
    if not clustered:
        return None
    places = [entities.get_indexer(state.entities) for state in clustered]
    # Link each entity to the first one of its cluster.
    heads = []
    for state, place in zip(clustered, places, strict=True):
        _, first, codes = np.unique(np.asarray(state.clusters.codes), True, True)
        heads.append(place[first[codes]])
    links = np.concatenate(places), np.concatenate(heads)
    graph = sparse.coo_matrix((np.ones(len(links[0])), links), (len(entities),) * 2)
    n_clusters, clusters = sparse.csgraph.connected_components(graph, directed=False)
    if n_clusters < min(state.clusters.count for state in clustered):
        raise DynpanelError(
            f"The fits are clustered by {a.clusters.name} and by {b.clusters.name}, which "
            "cut across each other. Fit both with the same clusters."
        )
    return clusters


def _directions(
    a: PanelResults, b: PanelResults, names: list[str], entities: pd.Index, clusters: Codes | None
) -> tuple[Array, Array]:
    """Return uncorrelated combinations of the contrast with a variance of one, and their shares.

    A share is how much one varies relative to the fits themselves, which is free of units. The
    largest comes first.
    """
    psi, phi = (_influence(fit, names, entities) for fit in (a, b))
    root = inverse_root(outer_sum(psi, clusters) + outer_sum(phi, clusters))
    variances, vectors = np.linalg.eigh(outer_sum((psi - phi) @ root.T, clusters))
    keep = np.flatnonzero(variances > NEGLIGIBLE)[::-1]
    return (vectors[:, keep] / np.sqrt(variances[keep])).T @ root, variances[keep]


def _correction(fit: PanelResults, names: list[str]) -> Array:
    """Return what a fit's robust covariance has beyond its influence function's cross-product."""
    if fit.cov_type == "nonrobust":
        raise DynpanelError("corrected=True needs robust or clustered covariances in both fits.")
    influence = np.asarray(fit.record.influence)[:, fit._places(names)]
    return fit.cov_params(column=names).to_numpy() - outer_sum(influence, fit.record.clusters.codes)


def _influence(fit: PanelResults, names: list[str], entities: pd.Index) -> Array:
    influence = np.zeros((len(entities), len(names)))
    own = np.asarray(fit.record.influence)[:, fit._places(names)]
    if not np.isfinite(own).all():
        raise DynpanelError(f"{fit!r} has no finite influence function, so there is no test.")
    influence[entities.get_indexer(fit.record.entities)] = own
    return influence
