"""What a change in a regressor does to the response: in the long run, and on the way there."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dynpanel._options import flag, listing
from dynpanel._typing import Array
from dynpanel.core.covariance import delta_method
from dynpanel.exceptions import DynpanelError, warn
from dynpanel.postestimation.coefficients import standard_errors
from dynpanel.postestimation.derived import NOT_CONVERGED, DerivedResults, band, jacobian
from dynpanel.postestimation.dynamics import Dynamics, read_dynamics, read_horizon

if TYPE_CHECKING:
    from dynpanel.base.results import PanelResults


def long_run(self: PanelResults) -> DerivedResults:
    r"""Return the effects of lasting unit changes in the regressors, once the response has settled.

    Each is the sum of a regressor's coefficients over one less the sum of the response's,
    :math:`\sum_j \beta_j / (1 - \sum_j \lambda_j)`, or :math:`A(1)^{-1} B(1)` with several
    responses. The intercept, the time effects and the terms of ``cre`` are left out.

    A difference adds nothing to a sum that has the level too. A variable that appears only in
    differences keeps its ``D.``: the row is the effect of a lasting change in that difference.
    An interaction or a power has its own row. It warns if the dynamics are not stable.

    Returns
    -------
    DerivedResults
        With delta-method errors from the joint covariance.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> model = dp.DifferenceGMM.from_formula(
    ...     "n ~ L.n + L(0/1).w + k", firms, entity="firm", time="year"
    ... )
    >>> model.fit().long_run().params.round(2).to_dict()
    {'w': -0.51, 'k': 0.78}
    """
    dynamics, coefficients = read_dynamics(self.record), self.record.coefficients
    try:
        multiplier = np.linalg.inv(dynamics.autoregressive(coefficients).sum(axis=0))
    except np.linalg.LinAlgError:
        raise DynpanelError("The response has a unit root, so it has no long run.") from None
    inputs, feedback = dynamics.inputs.sum(axis=0), dynamics.feedback.sum(axis=0)
    effects = multiplier @ coefficients @ inputs
    # d effects = multiplier d(coefficients) (inputs + feedback effects), laid out row by row.
    slopes = np.kron(multiplier, (inputs + feedback @ effects).T)
    several = len(dynamics.responses) > 1
    names = [f"{y}:" * several + x for y in dynamics.responses for x in dynamics.regressors]
    if not names:
        raise DynpanelError("The model has no regressor besides the response's own past.")
    title = f"Long-run effects on {listing(dynamics.responses)}"
    notes = _stability_notes(self, dynamics) + _shared_variables(
        self, dynamics, dynamics.regressors
    )
    return DerivedResults(self, title, names, effects.ravel(), slopes, notes, dynamics.responses)


def response_to(
    self: PanelResults,
    regressor: str,
    periods: int = 10,
    *,
    permanent: bool = True,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Trace the response after a unit change in a regressor, with all the others held fixed.

    Parameters
    ----------
    regressor : str
        Without its lags, as `long_run` names it.
    periods : int, default 10
        The last period to show. The change comes in period 0, and a lead acts before that.
    permanent : bool, default True
        Whether the change lasts. If so the path tends to the long-run effect.
    alpha : float, default 0.05
        One less the coverage of the delta-method interval of each period.

    Returns
    -------
    DataFrame
        ``effect``, ``std_err``, ``lower`` and ``upper`` by period. With several responses,
        these four stand under the name of each.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> model = dp.DifferenceGMM.from_formula(
    ...     "n ~ L.n + L(0/1).w + k", firms, entity="firm", time="year"
    ... )
    >>> model.fit().response_to("k", 2)["effect"].round(2).tolist()
    [0.32, 0.51, 0.62]
    """
    dynamics, state = read_dynamics(self.record), self.record
    inputs = dynamics.inputs[..., dynamics.place(regressor)]
    start = min(np.flatnonzero(inputs.any(axis=1))[0], dynamics.lead)
    index = pd.RangeIndex(start - dynamics.lead, read_horizon("periods", periods, 0) + 1)
    changes = np.pad(inputs[start:], ((0, len(index)), (0, 0)))[: len(index)]
    changes = changes.cumsum(axis=0) if flag("permanent", permanent) else changes

    def path(params: Array) -> Array:
        coefficients = params.reshape(len(dynamics.responses), -1)
        return dynamics.propagate(coefficients, changes @ coefficients.T).T

    slopes = jacobian(path, state.params, state.cov)
    errors = np.array([standard_errors(delta_method(rows, state.cov)) for rows in slopes])
    for note in [NOT_CONVERGED] * (not self.converged) + _shared_variables(
        self, dynamics, [regressor]
    ):
        warn(note)
    critical, index = self.critical_value(alpha), index.rename("period")
    return band("effect", path(state.params), errors, critical, index, dynamics.responses)


def _stability_notes(results: PanelResults, dynamics: Dynamics) -> list[str]:
    """Warn of dynamics that are not stable, and note those that may not be."""
    state, shape = results.record, results.record.coefficients.shape
    root = dynamics.largest_root(results.record.coefficients)
    if root >= 1:
        message = (
            f"The dynamics are not stable: the largest root has modulus {root:.3f}. The response "
            "never settles, so these ratios are not long-run effects."
        )
        warn(message)
        return [message]
    if len(dynamics.left) == 1:
        return ["The model has no lag of the response, so these are sums of its coefficients."]

    def denominator(params: Array) -> Array:
        return np.linalg.det(dynamics.autoregressive(params.reshape(shape)).sum(axis=0))[None]

    slopes = jacobian(denominator, state.params, state.cov)
    margin = results.critical_value(0.05) * standard_errors(delta_method(slopes, state.cov))
    if denominator(state.params) < margin:
        return [
            "A unit root cannot be rejected at 5%, so the effects may be far larger than these "
            "intervals suggest."
        ]
    return []


def _shared_variables(results: PanelResults, dynamics: Dynamics, shown: list[str]) -> list[str]:
    """Say which of these regressors cannot change alone, as x cannot beside x:z."""
    columns, reads = results.record.columns, [c.reads for c in results.record.columns]
    behind = dynamics.inputs.any(axis=0).argmax(axis=0)
    made = {columns[j].term: set(reads[j]) for j in behind}
    notes = []
    for name in shown:
        own = columns[behind[dynamics.place(name)]].term
        others = [term for term in made if term != own and made[own] <= made[term]]
        if others:
            notes.append(
                f"The effect of {name} holds {listing(others)} fixed, although they share a "
                "variable. For the whole effect at a value of your choice, use nonlinear_test()."
            )
    return notes
