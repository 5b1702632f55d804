"""What the second stage needs of any first one, on the second stage's grid.

A first stage that the model fits itself has the same grid, so its influence function is read a
partition at a time. One that came fitted may have other entities, and is matched by label.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel._record import Record
from dynpanel._typing import Array, Codes
from dynpanel.base.model import PanelModel
from dynpanel.base.results import PanelResults
from dynpanel.base.state import FitState
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.fit import Fit
from dynpanel.core.influence import Influence
from dynpanel.exceptions import DynpanelError, PanelDataError
from dynpanel.findings import note, report
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design.design import Design
from dynpanel.postestimation.coefficients import state_of
from dynpanel.two_stage.preparation import SecondEquation

_SCALE = 30  # sum psi psi' may differ from V by this factor; on the paper's scale it is N^2
_SAME_WEIGHT = 1e-6  # the largest relative difference, once their scales are the same


@dataclass(frozen=True, eq=False)
class OutsideResults(Record):
    """A copy of the numbers of another package's results, so that they can be saved."""

    title: str
    params: pd.Series
    cov: pd.DataFrame
    influence_function: pd.DataFrame | None  # None once the data are removed
    converged: bool

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance that the results reported."""
        return self.cov.copy()


FirstResults = PanelResults | OutsideResults


def has_what_it_takes(results: Any) -> bool:
    """Say whether an object has estimates, their covariance and an influence function."""
    return (
        isinstance(getattr(results, "influence_function", None), pd.DataFrame)
        and isinstance(getattr(results, "params", None), pd.Series)
        and hasattr(results, "cov_params")
    )


def copy_numbers(results: Any) -> OutsideResults:
    """Check and copy all but the intercept, of results that have what it takes."""
    params = results.params.astype(float).drop(["const", "Intercept"], errors="ignore")
    names = params.index
    influence = results.influence_function
    lacking = [name for name in names if name not in influence.columns]
    if lacking:
        raise DynpanelError(f"The first stage's influence_function lacks {listing(lacking)}.")
    if not influence.index.is_unique:
        raise DynpanelError(
            "The first stage's influence_function must have one row for each entity, under its "
            "label. Add up each entity's rows."
        )
    influence = influence[names].astype(float)
    cov = pd.DataFrame(results.cov_params(), results.params.index, results.params.index, float)
    cov = cov.loc[names, names].copy()
    if not all(np.isfinite(values.to_numpy()).all() for values in (params, cov, influence)):
        raise DynpanelError("The first stage has missing or infinite values. Fit it again.")
    _check_scale(influence, cov)
    title = results.title if isinstance(results, OutsideResults) else type(results).__name__
    return OutsideResults(title, params, cov, influence, bool(getattr(results, "converged", True)))


def _check_scale(influence: pd.DataFrame, cov: pd.DataFrame) -> None:
    if cov.empty:
        return
    ratio = ((influence**2).sum() / np.diag(cov)).median()
    if not 1 / _SCALE < ratio < _SCALE:
        raise DynpanelError(
            f"The squares of the first stage's influence_function add up to {ratio:.3g} times its "
            "variances. Scale it so that its rows add up to the estimation error: if their mean "
            "does, divide it by the number of entities."
        )


@dataclass(frozen=True)
class FirstStage:
    """The estimate of theta, the coefficients of the time-varying regressors."""

    theta: Array
    cov: Array  # V, as reported
    influence: Influence  # psi
    small_factor: float  # the one in V
    cov_description: str
    converged: bool


def from_state(
    equation: SecondEquation, state: FitState, cov_options: CovarianceOptions, came_fitted: bool
) -> FirstStage:
    """Return one of dynpanel's first stages."""
    fit = state.record
    of_theta = fit.places(equation.theta_names)
    if not came_fitted:
        influence = state.influence()
        psi = Influence(
            equation.partitions, len(of_theta), lambda part: influence.of(part)[:, of_theta]
        )
    elif fit.influence is None or fit.entities is None:
        raise DynpanelError("The first stage lost its influence function to remove_data().")
    else:
        places = _places(equation, fit.entities, cov_options)
        _check_clusters(fit, cov_options, places)
        psi = _on_grid(equation, fit.influence[:, of_theta], places)
    return FirstStage(
        theta=fit.params[of_theta],
        cov=fit.cov[np.ix_(of_theta, of_theta)],
        influence=psi,
        small_factor=fit.small_factor,
        cov_description=fit.cov_description,
        converged=fit.converged,
    )


def from_outside(
    equation: SecondEquation, results: OutsideResults, cov_options: CovarianceOptions
) -> FirstStage:
    """Return a first stage from another package."""
    names = equation.theta_names
    influence = results.influence_function
    assert influence is not None  # the model has its own copy, which keeps it
    places = _places(equation, influence.index, cov_options)
    psi = _on_grid(equation, influence[names].to_numpy(), places)
    if equation.design.weights is not None:
        same = "The first stage is from another package, and is taken to have the same weights."
        report([note("Sampling weights", same)])
    description = "as its results report them"
    if cov_options.two_way is not None:
        description = "from its influence function"
    return FirstStage(
        theta=results.params[names].to_numpy(),
        cov=results.cov.loc[names, names].to_numpy(),
        influence=psi,
        small_factor=1.0,
        cov_description=description,
        converged=results.converged,
    )


def _places(equation: SecondEquation, labels: pd.Index, cov_options: CovarianceOptions) -> Codes:
    """Return the place in the grid of each of the first stage's entities, or -1."""
    places = equation.design.index.entities.get_indexer(labels)
    if cov_options.cov_type == "cluster" and (places < 0).any():
        raise PanelDataError(
            f"{_unmatched(places)}, so their clusters are unknown. Pass all the data, and choose "
            "the second stage's with subset."
        )
    return places


def _on_grid(equation: SecondEquation, rows: Array, places: Codes) -> Influence:
    matched = places >= 0
    if not matched.all():
        effect = "The covariance allows for them, but the influence function lacks their rows."
        report([note("Entities of stage 1", f"{_unmatched(places)}. {effect}")])
    psi = np.zeros((len(equation.entities), rows.shape[1]))
    psi[places[matched]] = rows[matched]
    return Influence.from_rows(equation.partitions, psi)


def _unmatched(places: Codes) -> str:
    return f"{(places < 0).sum():,} entities of the first stage are not in these data"


def _check_clusters(fit: Fit, cov_options: CovarianceOptions, places: Codes) -> None:
    """Refuse stages that group the first one's entities in different ways."""
    first = [fit.clusters] if fit.two_way is None else [fit.two_way.first, fit.two_way.second]
    second = [clusters.take(places) for clusters in cov_options.dimensions]
    if type(fit.two_way) is type(cov_options.two_way):
        for order in (second, second[::-1]):
            if all(map(_same_groups, first, order)):
                return
    raise DynpanelError(
        f"The first stage's standard errors are {fit.cov_description}, and the second stage has "
        "other clusters. Fit both with the same cov_type and cov_kwds."
    )


def _same_groups(first: Clusters, second: Clusters) -> bool:
    """Say whether two clusterings of the same entities differ only in their labels."""
    if second.codes is None:
        return first.codes is None
    codes = np.arange(len(second.codes)) if first.codes is None else first.codes
    pairs = codes.astype(np.int64) * second.count + second.codes
    return len(np.unique(pairs)) == len(np.unique(codes)) == len(np.unique(second.codes))


def check_weights(first: PanelResults, second: Design) -> None:
    """Refuse a fitted first stage whose sampling weights are not the second stage's."""
    weights = state_of(first).record.weights
    first_name = None if weights is None else weights.name
    second_name = None if second.weights is None else second.weights.name
    same = first_name == second_name  # all that can be told if its model cannot be made again
    if first_name and second_name and isinstance(first.model, PanelModel):
        same = _same_weights(first.model.design, second)
    if not same:
        raise DynpanelError(
            f"The stages have different sampling weights: weights={first_name!r} in the first "
            f"stage's data, and weights={second_name!r} in these. Fit both with the same."
        )


def _same_weights(first: Design, second: Design) -> bool:
    """Say whether the entities of both samples have the same weights, up to their scale."""
    assert first.weights is not None and second.weights is not None
    if first.weights.by_row is not None:
        return False
    places = second.index.entities.get_indexer(first.index.entities)
    shared = first.sampled & (places >= 0) & second.sampled[places]
    ratios = first.weights.by_entity[shared] / second.weights.by_entity[places[shared]]
    return bool(np.allclose(ratios, ratios[:1], rtol=_SAME_WEIGHT, atol=0))
