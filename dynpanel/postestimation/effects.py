"""What a change in a regressor does to the response: in the long run, and on the way there."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dynpanel._options import listing
from dynpanel.exceptions import DynpanelError, warn
from dynpanel.postestimation.derived import DerivedResults
from dynpanel.postestimation.dynamics import Dynamics, read_dynamics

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
    dynamics, coefficients = read_dynamics(self._state), self._coefficients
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
    notes = _stability_notes(self, dynamics)
    return DerivedResults(self, title, names, effects.ravel(), slopes, notes)


def _stability_notes(results: PanelResults, dynamics: Dynamics) -> list[str]:
    root = dynamics.largest_root(results._coefficients)
    if root >= 1:
        message = (
            f"The dynamics are not stable: the largest root has modulus {root:.3f}. The response "
            "never settles, so these ratios are not long-run effects."
        )
        warn(message)
        return [message]
    return []
