"""The transformed likelihood under covariance stationarity, and the test of that restriction."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dynpanel._typing import Array, Codes
from dynpanel.core.gaussian import Linear, MatrixDerivatives
from dynpanel.inference import HypothesisTest, chi2_test
from dynpanel.panel.design.design import Design
from dynpanel.qml.components import ComponentsLikelihood
from dynpanel.qml.estimate import panel_likelihood
from dynpanel.qml.search import SAME_HEIGHT, LikelihoodFit, fit_likelihood
from dynpanel.qml.variables import Variables

STATIONARITY = "Stationarity LR test", "the process is covariance stationary from its first period"


class StationaryLikelihood(ComponentsLikelihood):
    """The likelihood in which Phi and Sigma determine Delta (Juodis 2018, section 4.2.1).

    The restriction holds only without regressors, time dummies aside. The projection keeps its
    intercept, so the ``free`` fit nests this one, and has a parameter more for each restriction.
    Phi is not confined to the stable region; outside it the mode is not admissible.
    """

    def __init__(self, free: LikelihoodFit) -> None:
        super().__init__(free.likelihood.sums)
        self.effects = [StationaryEffect(self.phi_index, sigma) for sigma in self.sigmas]
        self._free_maxima = [mode.phi for mode in free.modes]

    def starts(self) -> Iterable[Array]:
        """Start from the free maxima, and from the within and the between estimate."""
        return map(self.complete, self._free_maxima + self.candidates(exact=False)[-3:])

    def complete(self, phi: Array) -> Array:
        """Take the free likelihood's values, with Phi shrunk into the stable region."""
        stable = phi / max(np.abs(np.linalg.eigvals(phi)).max() / 0.95, 1)
        return super().complete(stable)[: self.n_shared]


@dataclass(frozen=True)
class StationaryEffect:
    """Delta as a function of Phi and Sigma, for a process that started in the infinite past.

    It is ``P (sum_t Phi^t Sigma Phi^t') P'`` with ``P = I - Phi``, and so solves
    ``Delta - Phi Delta Phi' = P Sigma P'``. Its derivatives solve equations of the same form.
    """

    phi_index: Codes
    sigma: Linear

    def __call__(self, params: Array) -> MatrixDerivatives:
        phi = params[self.phi_index]
        sigma, sigma_index, by_sigma, _ = self.sigma(params)
        m = len(phi)
        p = np.eye(m) - phi
        d_phi = np.vstack([np.zeros_like(by_sigma), np.eye(m * m).reshape(-1, m, m)])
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

        return MatrixDerivatives(delta, np.append(sigma_index, self.phi_index), d_delta, curvature)


def stationarity_test(design: Design, root: str) -> HypothesisTest:
    """Fit a design without regressors freely and under stationarity, and compare the two."""
    free = fit_likelihood(panel_likelihood(Variables(design, "all", levels=False)), root)
    return likelihood_ratio(design, free, fit_likelihood(StationaryLikelihood(free), root))


def likelihood_ratio(
    design: Design, free: LikelihoodFit, restricted: LikelihoodFit
) -> HypothesisTest:
    """Return the likelihood-ratio test of the restricted fit.

    The alternative is the maximum that ``root`` chose, since a false one can be higher even under
    the null. If the restricted fit lies above it, the next maximum up takes its place.
    """
    df = len(free.mode.params) - len(restricted.mode.params)
    if not np.isclose(design.design_effect, 1, rtol=1e-12, atol=0):  # unequal weights
        reason = "a likelihood ratio is not chi-squared under sampling weights"
        return HypothesisTest(*STATIONARITY, df=df, reason=reason)
    floor = max(restricted.mode.llf, free.mode.llf)
    above = [mode.llf for mode in free.modes if mode.llf >= floor - SAME_HEIGHT]
    if not (free.converged and restricted.converged and above):
        return HypothesisTest(*STATIONARITY, df=df, reason="a maximum was not found")
    caveat = "it needs normal errors with the same covariance for all entities."
    return chi2_test(*STATIONARITY, max(2 * (min(above) - restricted.mode.llf), 0), df, caveat)
