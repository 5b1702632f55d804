"""Check a first stage's results, and join them to the second stage's entities and clusters."""

from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel._typing import Codes, Mask
from dynpanel.base.results import PanelResults
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.estimate import Estimate
from dynpanel.exceptions import DynpanelError, PanelDataError
from dynpanel.panel.design import Design
from dynpanel.two_stage.second_stage import FirstStage

_SCALE = 30  # sum psi psi' may differ from V by this factor; on the paper's scale it is N^2


class Copied(TypedDict):
    """The numbers of another package's results. They are plain data, so they can be saved."""

    title: str
    params: pd.Series
    cov: pd.DataFrame
    influence: pd.DataFrame | None
    converged: bool


class OutsideResults:
    """Stands in for a first stage from another package."""

    def __init__(self, copied: Copied) -> None:
        self._title, self._cov = copied["title"], copied["cov"]
        self.params, self.influence_function = copied["params"].copy(), copied["influence"]
        self.converged = copied["converged"]

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance that the results reported."""
        return self._cov.copy()


def opened(held: Any) -> Any:
    """Return the results that a model or results hold as their first stage."""
    return OutsideResults(held) if isinstance(held, dict) else held  # type: ignore[arg-type]


def to_hold(results: Any) -> PanelResults | Copied:
    """Return dynpanel's own results as they are, and a copy of the numbers of any others."""
    if isinstance(results, dict) and results.keys() == Copied.__annotations__.keys():
        results = opened(results)
    _check_fitted(results)
    if isinstance(results, PanelResults):
        return results
    params = results.params.astype(float).drop(["const", "Intercept"], errors="ignore")
    names, influence = params.index, results.influence_function
    if lacking := [name for name in names if name not in influence.columns]:
        raise DynpanelError(f"The first stage's influence_function lacks {listing(lacking)}.")
    if not influence.index.is_unique:
        raise DynpanelError(
            "The first stage's influence_function must have one row for each entity, under its "
            "label. Add up each entity's rows."
        )
    cov = pd.DataFrame(results.cov_params(), results.params.index, results.params.index, float)
    cov, influence = cov.loc[names, names].copy(), influence[names].astype(float)
    if not all(np.isfinite(values.to_numpy()).all() for values in (params, cov, influence)):
        raise DynpanelError("The first stage has missing or infinite values. Fit it again.")
    _check_scale((influence**2).sum(), np.diag(cov))
    return {
        "title": getattr(results, "_title", type(results).__name__),
        "params": params,
        "cov": cov,
        "influence": influence,
        "converged": bool(getattr(results, "converged", True)),
    }


def _check_scale(squares: pd.Series, variances: np.ndarray) -> None:
    if len(squares) and not 1 / _SCALE < (ratio := (squares / variances).median()) < _SCALE:
        raise DynpanelError(
            f"The squares of the first stage's influence_function add up to {ratio:.3g} times its "
            "variances. Scale it so that its rows add up to the estimation error: if their mean "
            "does, divide it by the number of entities."
        )


def _check_fitted(results: Any) -> None:
    """Refuse a first stage that is neither a name nor results with an influence function."""
    if not (
        isinstance(getattr(results, "influence_function", None), pd.DataFrame)
        and isinstance(getattr(results, "params", None), pd.Series)
        and hasattr(results, "cov_params")
    ):
        raise DynpanelError(
            "first_stage must be 'system', 'conditional', 'difference', 'qml', 'within', or fitted "
            "results that have params (a Series), cov_params() and an influence_function (a "
            "DataFrame of entities by parameters), which remove_data() takes away."
        )


def has_presample(held: PanelResults | Copied) -> bool:
    """Say whether a first stage was fitted with ``presample=True``."""
    return isinstance(held, PanelResults) and held.record.recipe.presample


def entities_of(results: Any, design: Design) -> Mask:
    """Return which entities of the grid a fitted first stage has."""
    found = design.index.entities.isin(results.influence_function.index)
    if not found.any():
        raise PanelDataError(
            f"The first stage has none of these data's entities, such as {design.index.name(0)}. "
            "The stages are matched by label: fit both with the same entity column."
        )
    return found


def align(
    held: PanelResults | Copied, names: list[str], design: Design, cov_options: CovarianceOptions
) -> tuple[FirstStage, list[str]]:
    """Return the first stage's part in the second, matching entities by label, and any notes."""
    first, labels = _numbers(held, names)
    entities = design.index.entities
    places = np.arange(len(labels)) if labels.equals(entities) else entities.get_indexer(labels)
    inside = places >= 0
    lacking = f"{(~inside).sum():,} entities of the first stage are not in these data"
    if cov_options.clusters.codes is not None and not inside.all():
        raise PanelDataError(
            f"{lacking}, so their clusters are unknown. Pass all the data, and choose the second "
            "stage's with subset."
        )
    if isinstance(held, PanelResults):
        _check_clusters(held, cov_options, places)
    psi = np.zeros((len(entities), len(names)))
    psi[places[inside]] = first.influence[inside]
    note = (
        f"{lacking}. The covariance allows for them, but the influence function lacks their rows."
    )
    return first._replace(influence=psi), [note] * (not inside.all())


def _numbers(held: PanelResults | Copied, names: list[str]) -> tuple[FirstStage, pd.Index]:
    """Return what a first stage holds for these parameters, and the labels of its entities."""
    if isinstance(held, PanelResults):
        state = held.record
        known, labels, factor = state.names, state.entities, state.small_factor
        theta, cov, psi = state.params, state.cov, state.influence
    else:
        known, influence, factor = list(held["params"].index), held["influence"], 1.0
        assert influence is not None, "to_hold has checked it"
        theta, cov = held["params"].to_numpy(), held["cov"].to_numpy()
        labels, psi = influence.index, influence.to_numpy()
    if psi is None:
        raise DynpanelError("The first stage lost its influence function to remove_data().")
    own = [known.index(name) for name in names]
    return FirstStage(theta[own], cov[np.ix_(own, own)], psi[:, own], factor), labels


def _check_clusters(results: PanelResults, cov_options: CovarianceOptions, places: Codes) -> None:
    """Refuse stages that group the first one's entities in different ways."""
    first, second = results.record.clusters.codes, cov_options.clusters.codes
    if first is None and second is None:
        return
    if second is not None:
        first = np.arange(len(places)) if first is None else first
        second = second[places]
        pairs = first.astype(np.int64) * cov_options.clusters.count + second
        if len(np.unique(pairs)) == len(np.unique(first)) == len(np.unique(second)):
            return
    raise DynpanelError(
        f"The first stage's errors are {results.record.cov_description}, and the second stage "
        "has other clusters. Fit both with the same cov_type and cov_kwds."
    )


def describe_errors(results: Any) -> str:
    """Say how the first stage's covariance was computed."""
    own = isinstance(results, PanelResults)
    return results.record.cov_description if own else "as its results report them"


@dataclass(frozen=True)
class JointCovarianceOptions(CovarianceOptions):
    """The covariance options of both stages. An estimate's ``correction`` describes the first's."""

    def describe(self, estimate: Estimate) -> str:
        """Say how the covariance was computed. The second stage's own part is always robust."""
        return (
            f"in stage 1 {estimate.correction}; in stage 2 clustered by {self.clusters.name}, and "
            "corrected for the first stage's estimation error"
        )
