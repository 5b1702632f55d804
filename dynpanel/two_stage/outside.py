"""A first stage that another package fitted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel._record import Record
from dynpanel.exceptions import DynpanelError

_SCALE = 30  # sum psi psi' may differ from V by this factor; on the paper's scale it is N^2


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
