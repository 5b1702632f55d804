"""The likelihood in levels of Bhargava and Sargan (1983).

The model ``y_t = lambda y_t-1 + x_t' beta + f' gamma + alpha + u_t`` is completed by a projection
of the initial observation, ``y_0 = z' pi + v``. Delta is the covariance matrix of ``(alpha, v)``.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dynpanel._typing import Array
from dynpanel.qml.components import Components
from dynpanel.qml.projection import Projection, stratify
from dynpanel.qml.runs import Runs, Variables
from dynpanel.qml.search import LikelihoodFit, estimate


def levels_components(
    variables: Variables, invariant: Sequence[Array], intercept: bool, projection: Projection
) -> tuple[Components, Array]:
    """Set up the likelihood of centred data, and return the centre too.

    Means far from zero would swamp the cross-products, so the intercepts take them.
    """
    runs = Runs(variables.usable, variables.period)
    kept = runs.length > 0
    within, means = runs.split([*variables.responses, *variables.lags, *variables.regressors])
    between = np.vstack([means, *invariant])
    centre = between[:, kept].mean(axis=1) * intercept
    between = np.vstack([between - centre[:, None], *[np.ones(len(kept))] * intercept])
    initial = runs.at(variables.lags[0], 1)[None]
    initial = initial - initial[:, kept].mean()
    strata = stratify(variables, runs, projection, means[2:], invariant)
    return Components(within, between, 1, runs.length, strata, initial), centre


def fit_levels(
    variables: Variables,
    invariant: Sequence[Array],
    intercept: bool = True,
    projection: Projection | None = None,
    root: str = "admissible",
) -> LikelihoodFit:
    """Maximise the likelihood of one response.

    ``invariant`` holds a value per entity for each time-invariant regressor. The coefficients are
    those of the lag, the regressors, ``invariant``, and last the intercept.
    """
    projection = Projection.full(variables) if projection is None else projection
    components, centre = levels_components(variables, invariant, intercept, projection)
    fit = estimate(components, map(components.complete, components.candidates(exact=False)), root)
    return _uncentre(fit, centre) if intercept else fit


def _uncentre(fit: LikelihoodFit, centre: Array) -> LikelihoodFit:
    """Add ``mean(y) - mean(w)' theta`` to the intercept, which is the last coefficient."""
    k = len(centre)
    jacobian, shift = np.eye(len(fit.params)), np.zeros(len(fit.params))
    jacobian[k - 1, : k - 1] -= centre[1:]
    shift[k - 1] = centre[0]
    return replace(
        fit,
        params=jacobian @ fit.params + shift,
        cov=jacobian @ fit.cov @ jacobian.T,
        influence=fit.influence @ jacobian.T,
        modes=[m._replace(coefs=m.coefs @ jacobian[:k, :k].T + shift[:k]) for m in fit.modes],
    )
