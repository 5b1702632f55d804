"""What the second stage needs of any first one, on the second stage's grid.

A first stage that the model fits itself has the same grid, so its influence function is read a
partition at a time. One that came fitted may have other entities, and is matched by label.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dynpanel._typing import Array, Codes
from dynpanel.base.results import PanelResults
from dynpanel.core.fit import Fit
from dynpanel.core.influence import Influence
from dynpanel.exceptions import DynpanelError, PanelDataError
from dynpanel.panel.clusters import Clusters
from dynpanel.two_stage.outside import OutsideResults
from dynpanel.two_stage.preparation import SecondEquation

FirstResults = PanelResults | OutsideResults


@dataclass(frozen=True)
class FirstStage:
    """The estimate of theta, the coefficients of the time-varying regressors."""

    theta: Array
    cov: Array  # V, as reported
    influence: Influence  # psi
    small_factor: float  # the one in V
    cov_description: str
    converged: bool
    notes: tuple[str, ...] = ()


def on_same_grid(equation: SecondEquation, fit: Fit, influence: Influence) -> FirstStage:
    """Return a first stage that was fitted to the same panel."""
    own = fit.places(equation.theta_names)
    psi = Influence(equation.partitions, len(own), lambda part: influence.of(part)[:, own])
    return _of_record(fit, own, psi, ())


def by_label(equation: SecondEquation, fit: Fit, clusters: Clusters) -> FirstStage:
    """Return a first stage that came fitted."""
    if fit.influence is None or fit.entities is None:
        raise DynpanelError("The first stage lost its influence function to remove_data().")
    own = fit.places(equation.theta_names)
    places = _places(equation, fit.entities, clusters)
    _check_clusters(fit, clusters, places)
    psi = _on_grid(equation, fit.influence[:, own], places)
    return _of_record(fit, own, psi, _unmatched_note(places))


def from_outside(
    equation: SecondEquation, results: OutsideResults, clusters: Clusters
) -> FirstStage:
    """Return a first stage from another package."""
    names = equation.theta_names
    influence = results.influence_function
    assert influence is not None  # the model has its own copy, which keeps it
    places = _places(equation, influence.index, clusters)
    return FirstStage(
        theta=results.params[names].to_numpy(),
        cov=results.cov.loc[names, names].to_numpy(),
        influence=_on_grid(equation, influence[names].to_numpy(), places),
        small_factor=1.0,
        cov_description="as its results report them",
        converged=results.converged,
        notes=_unmatched_note(places),
    )


def _of_record(fit: Fit, own: list[int], psi: Influence, notes: tuple[str, ...]) -> FirstStage:
    return FirstStage(
        theta=fit.params[own],
        cov=fit.cov[np.ix_(own, own)],
        influence=psi,
        small_factor=fit.small_factor,
        cov_description=fit.cov_description,
        converged=fit.converged,
        notes=notes,
    )


def _places(equation: SecondEquation, labels: pd.Index, clusters: Clusters) -> Codes:
    """Return the place in the grid of each of the first stage's entities, or -1."""
    places = equation.design.index.entities.get_indexer(labels)
    if clusters.codes is not None and (places < 0).any():
        raise PanelDataError(
            f"{_unmatched(places)}, so their clusters are unknown. Pass all the data, and choose "
            "the second stage's with subset."
        )
    return places


def _on_grid(equation: SecondEquation, rows: Array, places: Codes) -> Influence:
    matched = places >= 0
    psi = np.zeros((len(equation.entities), rows.shape[1]))
    psi[places[matched]] = rows[matched]
    return Influence.from_rows(equation.partitions, psi)


def _unmatched(places: Codes) -> str:
    return f"{(places < 0).sum():,} entities of the first stage are not in these data"


def _unmatched_note(places: Codes) -> tuple[str, ...]:
    if (places >= 0).all():
        return ()
    return (
        f"{_unmatched(places)}. The covariance allows for them, but the influence function lacks "
        "their rows.",
    )


def _check_clusters(fit: Fit, clusters: Clusters, places: Codes) -> None:
    """Refuse stages that group the first one's entities in different ways."""
    first = fit.clusters.codes
    if first is None and clusters.codes is None:
        return
    if clusters.codes is not None:
        if first is None:
            first = np.arange(len(places))
        second = clusters.codes[places]
        pairs = first.astype(np.int64) * clusters.count + second
        if len(np.unique(pairs)) == len(np.unique(first)) == len(np.unique(second)):
            return
    raise DynpanelError(
        f"The first stage's standard errors are {fit.cov_description}, and the second stage has "
        "other clusters. Fit both with the same cov_type and cov_kwds."
    )
