"""The six panel VAR designs of Juodis (2018, section 5)."""

from dataclasses import dataclass
from math import sqrt

import numpy as np
import pandas as pd
from scipy import linalg

from dynpanel._options import choice
from dynpanel._typing import Array
from dynpanel.exceptions import DynpanelError
from dynpanel.simulation.design import Sample, Seed, check_between, check_size, to_frame

_START = {3: 0.5, 4: 1.5}  # E: the multiple of its long-run mean at which an entity starts
# The paper's figures for the covariance of the long-run means: two variances, then the covariance.
_PRINTED_STATIONARY = {1: (0.123, 0.123, 0.015), 2: (0.079, 0.100, 0.052)}
_PRINTED_BY_PERIODS = {
    (3, 3): (0.090, 0.144, 0.059),
    (3, 6): (0.083, 0.122, 0.055),
    (4, 3): (0.069, 0.074, 0.045),
    (4, 6): (0.074, 0.083, 0.049),
}


def _symmetric(first: float, second: float, between: float) -> Array:
    return np.array([[first, between], [between, second]])


@dataclass(frozen=True, kw_only=True)
class Juodis:
    r"""The bivariate panel VAR designs of Juodis (2018, section 5).

    Call it with a seed. It returns a DataFrame with ``a`` and ``b``, indexed by entity and time,
    and a Series of the true parameters of ``a + b ~ L.a + L.b``.

    Parameters
    ----------
    design : {1, 2, 3, 4, 5, 6}, default 2
        1 is stationary, with a symmetric ``phi @ sigma``. 2 is stationary without that symmetry,
        and the rest vary it. In 3 and 4 an entity starts at 0.5 or 1.5 times its long-run mean.
        In 5 the errors' variance differs between entities, and in 6 it grows over time.
    n_entities : int, default 250
    n_periods : int, default 6
        The paper's T. Time runs from 0 to T.
    pi : float, default 1
        The scale of the entities' long-run means.
    covariances : {"formula", "printed"}
        Take the covariances of the initial deviations and of the means from equations (5.1) and
        (5.3), or as the paper prints them. Beyond design 1 the two differ. The paper's tables
        follow the printed ones, under which the process is not covariance stationary.

    Notes
    -----
    .. math::

        y_{it} &= (I - \Phi) \mu_i + \Phi y_{i,t-1} + \varepsilon_{it} \\
        y_{i0} &= E \mu_i + C_i \varepsilon_{i0}, \qquad
        \mu_i = \pi \eta_i (q_i - 1) / \sqrt 2, \qquad q_i \sim \chi^2(1)

    Examples
    --------
    >>> import dynpanel as dp
    >>> data, truth = dp.simulation.Juodis(design=3, n_periods=3)(seed=1)
    >>> data.shape, float(truth["a:L.b"])
    ((1000, 2), 0.15)
    """

    design: int = 2
    n_entities: int = 250
    n_periods: int = 6
    pi: float = 1.0
    covariances: str = "formula"

    def __post_init__(self) -> None:
        choice("design", self.design, range(1, 7))
        check_size(self.n_entities, self.n_periods)
        check_between("pi", self.pi, 0, closed=True)
        printed = choice("covariances", self.covariances, ("formula", "printed")) == "printed"
        if printed and self.design in _START and self.n_periods not in (3, 6):
            raise DynpanelError(
                f"The paper prints the covariances of design {self.design} only for n_periods of "
                "3 and 6. Use covariances='formula'."
            )
        if self.design == 6 and self.n_periods > 20:
            raise DynpanelError(
                "Design 6 takes at most 20 periods: beyond, its first variance is not positive."
            )

    @property
    def phi(self) -> Array:
        """The lag matrix."""
        rows = [[0.6, 0.2], [0.2, 0.6]] if self.design == 1 else [[0.4, 0.15], [-0.1, 0.6]]
        return np.array(rows)

    @property
    def sigma(self) -> Array:
        """The errors' covariance, on average over the entities and periods."""
        return _symmetric(0.07, 0.07, -0.02 if self.design == 1 else 0.05)

    def _covariances(self) -> tuple[Array, Array]:
        """Return those of the initial deviation and of eta: Juodis (2018), (5.1) and (5.3)."""
        if self.covariances == "printed":
            initial = _PRINTED_STATIONARY[min(self.design, 2)]
            means = _PRINTED_BY_PERIODS.get((self.design, self.n_periods), initial)
            return _symmetric(*initial), _symmetric(*means)
        stationary = linalg.solve_discrete_lyapunov(self.phi, self.sigma)
        loadings = [
            np.linalg.matrix_power(self.phi, t) * (_START.get(self.design, 1) - 1) + np.eye(2)
            for t in range(1, self.n_periods + 1)
        ]
        mean_square = np.mean([np.kron(loading, loading) for loading in loadings], axis=0)
        return stationary, np.linalg.solve(mean_square, stationary.ravel()).reshape(2, 2)

    def __call__(self, seed: Seed = None) -> Sample:
        """Draw a sample."""
        rng = np.random.default_rng(seed)
        n = self.n_entities
        last = self.n_periods
        phi = self.phi
        initial_factor, eta_factor = map(np.linalg.cholesky, self._covariances())
        skewed = (rng.chisquare(1, n) - 1) / sqrt(2)
        mu = self.pi * skewed * (eta_factor @ rng.standard_normal((2, n)))

        shocks = rng.standard_normal((last + 1, 2, n))
        shocks[0] = initial_factor @ shocks[0]
        shocks[1:] = np.linalg.cholesky(self.sigma) @ shocks[1:]
        if self.design == 5:
            shocks *= np.sqrt(rng.chisquare(1, n))
        if self.design == 6:
            variances = 0.95 - 0.05 * last + 0.1 * np.arange(1, last + 1)
            shocks[1:] *= np.sqrt(variances)[:, None, None]

        y = shocks  # each period's shock is replaced by the series, in turn
        y[0] += _START.get(self.design, 1) * mu
        for t in range(1, last + 1):
            y[t] += mu + phi @ (y[t - 1] - mu)
        names = [f"{response}:L.{lag}" for response in "ab" for lag in "ab"]
        return to_frame({"a": y[:, 0], "b": y[:, 1]}), pd.Series(phi.ravel(), names)
