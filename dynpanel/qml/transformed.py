"""The transformed likelihood, for any number of responses.

The model ``y_t = Phi y_t-1 + B x_t + alpha + u_t`` is differenced, and its first difference is
projected: ``Dy_1 = B Dx_1 + G z + v``, with ``Var v = Psi``. Adding up the differences gives

    y_t - y_0 = Phi (y_t-1 - y_0) + B (x_t - x_0) + G z + (v - u_1) + u_t,

an error-components model whose effect has covariance ``Delta = Psi - Sigma``. That is Theorem 4.1
of Juodis (2018), with ``Theta = Sigma + T Delta``. With one response it is the estimator of Hsiao,
Pesaran and Tahmiscioglu (2002).
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from dynpanel._typing import Array, Codes
from dynpanel.qml.components import Components
from dynpanel.qml.gaussian import Jet, Linear
from dynpanel.qml.projection import Projection, stratify
from dynpanel.qml.runs import Runs, Variables
from dynpanel.qml.search import LikelihoodFit, estimate


def transformed_components(variables: Variables, projection: Projection) -> Components:
    """Set up the likelihood of each entity's longest run."""
    runs, m = Runs(variables.usable, variables.period), len(variables.responses)
    within, means = runs.split([*variables.responses, *variables.lags, *variables.regressors])
    initial = [runs.at(lag, 1) for lag in variables.lags]
    between = means - [*initial, *initial, *map(runs.initial, variables.regressors)]
    strata = stratify(variables, runs, projection, between[2 * m :])
    return Components(within, between, m, runs.length, strata)


def fit_transformed(
    variables: Variables,
    projection: Projection | None = None,
    root: str = "admissible",
    starts: Sequence[Array] = (),
) -> LikelihoodFit:
    """Maximise the likelihood with Psi unrestricted.

    The regressors must be linearly independent within the runs that `longest_runs` keeps.
    ``projection`` defaults to the full one. The search needs no ``starts``, but tries any
    further values of Phi given there.
    """
    full = Projection.full(variables)
    projection = full if projection is None else projection
    components = transformed_components(variables, projection)
    # B concentrates out if the projection spans the regressors' means, and Sigma is common.
    spanned = {*projection.by_period, *projection.by_mean} >= {*full.by_period}
    strata = len(components.strata)
    unpooled = len(components.likelihood.blocks) == 2 * strata
    exact = unpooled and spanned and (strata == 1 or not len(variables.regressors))
    candidates = [*components.candidates(exact), *starts]
    return estimate(components, map(components.complete, candidates), root)


def fit_stationary(unrestricted: LikelihoodFit, root: str = "admissible") -> LikelihoodFit:
    """Refit under covariance stationarity (Juodis 2018, section 4.2.1).

    The restriction holds only without regressors, time dummies aside. The projection keeps its
    intercept, so the two fits are nested, and differ in ``n_params`` by the number of restrictions.
    Phi is not confined to the stable region; outside it the mode is not admissible.
    """
    free = unrestricted.components
    restricted = copy(free)
    del restricted.likelihood
    restricted.effects = [StationaryEffect(free.phi_index, sigma) for sigma in free.sigmas]
    candidates = [*(mode.phi for mode in unrestricted.modes), *free.candidates(exact=False)[-3:]]
    starts = [free.complete(_stable(phi))[: free.n_shared] for phi in candidates]
    return estimate(restricted, starts, root)


def _stable(phi: Array) -> Array:
    """Shrink Phi until its roots are inside the unit circle."""
    return phi / max(np.abs(np.linalg.eigvals(phi)).max() / 0.95, 1)


@dataclass(frozen=True)
class StationaryEffect:
    """Delta as a function of Phi and Sigma, for a process that started in the infinite past.

    It is ``P (sum_t Phi^t Sigma Phi^t') P'`` with ``P = I - Phi``, and so solves
    ``Delta - Phi Delta Phi' = P Sigma P'``. Its derivatives solve equations of the same form.
    """

    phi_index: Codes
    sigma: Linear

    def __call__(self, params: Array) -> Jet:
        phi, (sigma, sigma_index, by_sigma, _) = params[self.phi_index], self.sigma(params)
        m = len(phi)
        p = np.eye(m) - phi
        d_phi = np.vstack([0 * by_sigma, np.eye(m * m).reshape(-1, m, m)])
        d_sigma = np.vstack([by_sigma, np.zeros((m * m, m, m))])
        try:
            solver = np.linalg.inv(np.eye(m * m) - np.kron(phi, phi))
        except np.linalg.LinAlgError:
            solver = np.full((m * m, m * m), np.nan)

        def solve(right: Array) -> Array:
            return (right.reshape(-1, m * m) @ solver.T).reshape(right.shape)

        delta = solve(p @ sigma @ p.T)
        half = d_phi @ (delta @ phi.T - sigma @ p.T)
        d_delta = solve(half + half.swapaxes(1, 2) + p @ d_sigma @ p.T)

        def curvature(weight: Array) -> Array:
            left = (weight.ravel() @ solver).reshape(m, m) @ d_phi
            right = phi @ d_delta - p @ d_sigma + d_phi @ (delta + sigma) / 2
            mixed = 2 * np.einsum("jab,kab->jk", left, right)
            return mixed + mixed.T

        return Jet(delta, np.append(sigma_index, self.phi_index), d_delta, curvature)
