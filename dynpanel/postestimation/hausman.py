"""The generalised Hausman test, from the influence functions of two fits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from dynpanel._linalg import inverse_root, outer_sum
from dynpanel._options import count, listing
from dynpanel._typing import Array, Codes
from dynpanel.exceptions import DynpanelError
from dynpanel.formula.spec import Role
from dynpanel.inference import HypothesisTest, chi2_test

if TYPE_CHECKING:
    from dynpanel.base.results import PanelResults
    from dynpanel.base.state import State

# A contrast whose variance is a smaller share than this of the fits' own is rounding error.
NEGLIGIBLE = 1e-11


def hausman_test(
    a: PanelResults,
    b: PanelResults,
    params: str | Sequence[str] | None = None,
    *,
    df: int | None = None,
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
        default all, but no more than the overidentifying restrictions that one fit has beyond
        the other's, since nested fits can differ in only so many.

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
    entities = a._state["entities"].union(b._state["entities"], sort=False)  # type: ignore[union-attr]
    clusters = _common_clusters(a._state, b._state, entities)
    for names in _candidates(a, b, params):
        variances, contrasts = _directions(a, b, names, entities, clusters)
        if len(variances):
            break
    name, null = "Hausman test", f"both fits are consistent for {listing(names)}"
    if not len(variances):
        return HypothesisTest(name, null, reason="the two fits do not differ")
    rank, caveat = len(variances), "It over-rejects in small samples."
    if df is not None and count("df", df) > rank:
        raise DynpanelError(f"df cannot exceed {rank}, the rank of the contrast's variance.")
    if df is None and len(entities) == a.n_entities == b.n_entities:
        df = min(abs(_restrictions(a, names) - _restrictions(b, names)), rank)
        caveat += f" It takes the fits as nested; if not, pass df={rank}." * (0 < df < rank)
    if not (a.converged and b.converged):
        caveat += " A fit did not converge: do not rely on it."
    df = df or rank
    return chi2_test(name, null, np.sum(contrasts[:df] ** 2 / variances[:df]), df, caveat)


def _check_fits(a: Any, b: Any) -> None:
    for fit in (a, b):
        if not hasattr(fit, "_require_data"):
            raise DynpanelError(f"hausman_test takes two dynpanel fits, not {type(fit).__name__}.")
        fit._require_data()
    first, second = ([y["name"] for y in fit._state["responses"]] for fit in (a, b))
    if set(first) != set(second):
        raise DynpanelError(
            f"The fits explain {listing(first)} and {listing(second)}. Give both one response."
        )
    first, second = (fit._state["entities"] for fit in (a, b))
    if first.nlevels != second.nlevels or (second.get_indexer(first) < 0).all():
        raise DynpanelError(
            f"The fits share no entity: one has {first.tolist()[0]!r}, the other "
            f"{second.tolist()[0]!r}. Label the entities alike in both."
        )


def _candidates(a: PanelResults, b: PanelResults, params: Any) -> list[list[str]]:
    """Return the sets of coefficients to contrast, in order of preference."""
    if params is not None:
        chosen = list(dict.fromkeys([params] if isinstance(params, str) else params))
        found = [[a._state["names"][j] for j in a._places(chosen)]]
        b._places(found[0])
    else:
        shared = [name for name in a._slopes if name in b._slopes]
        invariant = a._having(Role.INVARIANT)
        found = [[name for name in shared if (name in invariant) == part] for part in (False, True)]
    if not any(found):
        raise DynpanelError("The fits share no coefficient to contrast. Name some in params.")
    return [names for names in found if names]


def _common_clusters(a: State, b: State, entities: pd.Index) -> Codes | None:
    """Return the cluster of each entity. If both fits have clusters, the coarser ones count."""
    clustered = [state for state in (a, b) if state["clusters"] is not None]
    if not clustered:
        return None
    places = [entities.get_indexer(state["entities"]) for state in clustered]
    # Link each entity to the first one of its cluster.
    heads = []
    for state, place in zip(clustered, places, strict=True):
        _, first, codes = np.unique(np.asarray(state["clusters"]), True, True)
        heads.append(place[first[codes]])
    links = np.concatenate(places), np.concatenate(heads)
    graph = sparse.coo_matrix((np.ones(len(links[0])), links), (len(entities),) * 2)
    n_clusters, clusters = sparse.csgraph.connected_components(graph, directed=False)
    if n_clusters < min(state["n_clusters"] for state in clustered):
        raise DynpanelError(
            f"The fits are clustered by {a['clustered_by']} and by {b['clustered_by']}, which "
            "cut across each other. Fit both with the same clusters."
        )
    return clusters


def _directions(
    a: PanelResults, b: PanelResults, names: list[str], entities: pd.Index, clusters: Codes | None
) -> tuple[Array, Array]:
    """Return the contrast's principal variances, the largest first, and its part along each.

    Both are relative to the sum of the fits' own variances, so that units do not matter.
    """
    psi, phi = (_influence(fit, names, entities) for fit in (a, b))
    root = inverse_root(outer_sum(psi, clusters) + outer_sum(phi, clusters))
    variances, vectors = np.linalg.eigh(outer_sum((psi - phi) @ root.T, clusters))
    contrasts = vectors.T @ root @ (a.params[names] - b.params[names]).to_numpy()
    keep = np.flatnonzero(variances > NEGLIGIBLE)[::-1]
    return variances[keep], contrasts[keep]


def _influence(fit: PanelResults, names: list[str], entities: pd.Index) -> Array:
    influence = np.zeros((len(entities), len(names)))
    own = np.asarray(fit._state["influence"])[:, fit._places(names)]
    if not np.isfinite(own).all():
        raise DynpanelError(f"{fit!r} has no finite influence function, so there is no test.")
    influence[entities.get_indexer(fit._state["entities"])] = own
    return influence


def _restrictions(fit: Any, names: list[str]) -> int:
    """Count the overidentifying restrictions that have a say in these coefficients."""
    own = fit.hansen_test().df if hasattr(fit, "hansen_test") else 0
    if not hasattr(fit, "first_stage"):
        return own
    return _restrictions(fit.first_stage, names) + own * any(
        name in names for name in fit._having(Role.INVARIANT)
    )
