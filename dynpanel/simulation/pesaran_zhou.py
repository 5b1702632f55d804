"""The static designs of Pesaran and Zhou's supplement."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dynpanel._options import choice, count
from dynpanel._typing import Array
from dynpanel.simulation.design import BURN_IN, Sample, Seed, autoregression, check_size, to_frame


@dataclass(frozen=True, kw_only=True)
class PesaranZhou:
    r"""The static designs of Pesaran and Zhou (2016, supplement, sections B and C).

    Call it with a seed. It returns a DataFrame indexed by entity and time, and a Series of the
    true parameters, which are all 1. ``x1`` and ``x2`` vary over time and are correlated with the
    effect. ``z1`` and ``z2`` are time-invariant.

    Parameters
    ----------
    n_entities : int, default 500
    n_periods : int, default 3
        Time runs from 1 to this.
    dgp : {"A", "B", "C", "section-c"}
        In A, ``z1`` and ``z2`` are uncorrelated with the effect. In B and C both are correlated
        with it, and ``r1`` to ``r4`` are instruments, which in C also follow the means of ``x1``
        and ``x2``. In the design of section C only ``z2`` is, and ``r`` is its instrument.
    errors : {"homoskedastic", "heteroskedastic", "serial"}
        The supplement's cases 1 to 3. The last is heteroskedastic too.
    loading_seed : int, default 0
        Draws the loadings :math:`g_{jt}`, which are the same in every sample.

    Notes
    -----
    .. math::

        y_{it} &= 1 + \alpha_i + x_{1it} + x_{2it} + z_{1i} + z_{2i} + \varepsilon_{it} \\
        x_{jit} &= \alpha_i g_{jt} + w_{jit}

    The effect is a centred exponential, and each :math:`w_{ji}` an autoregression with its own
    mean, persistence and variance.

    Examples
    --------
    >>> import dynpanel as dp
    >>> data, truth = dp.simulation.PesaranZhou(dgp="B", errors="serial")(seed=1)
    >>> list(data.columns)
    ['y', 'x1', 'x2', 'z1', 'z2', 'r1', 'r2', 'r3', 'r4']
    """

    n_entities: int = 500
    n_periods: int = 3
    dgp: str = "A"
    errors: str = "homoskedastic"
    loading_seed: int = 0

    def __post_init__(self) -> None:
        check_size(self.n_entities, self.n_periods)
        choice("dgp", self.dgp, ("A", "B", "C", "section-c"))
        choice("errors", self.errors, ("homoskedastic", "heteroskedastic", "serial"))
        count("loading_seed", self.loading_seed, 0)

    def __call__(self, seed: Seed = None) -> Sample:
        """Draw a sample."""
        rng = np.random.default_rng(seed)
        alpha = (rng.chisquare(2, self.n_entities) - 2) / 2
        w = self._stochastic_parts(rng)
        # The spawn key keeps the loadings apart from the stream of a sample with the same seed.
        fixed = np.random.default_rng(np.random.SeedSequence(self.loading_seed, spawn_key=(0,)))
        uniform = fixed.uniform(size=(self.n_periods, 2, 1))
        if self.dgp == "section-c":
            x = 1 + alpha * 2 * uniform + w
            r = rng.integers(7, 13, self.n_entities).astype(float)
            invariant = {"z1": rng.normal(1, 1, self.n_entities), "z2": r + alpha, "r": r}
        else:
            x = alpha * (1 + uniform) + w
            invariant = self._invariant(rng, alpha, w.mean(axis=0).sum(axis=0))
        y = 1 + alpha + x.sum(axis=1) + invariant["z1"] + invariant["z2"] + self._errors(rng)
        data = to_frame({"y": y, "x1": x[:, 0], "x2": x[:, 1], **invariant}, first_period=1)
        return data, pd.Series(1.0, ["Intercept", "x1", "x2", "z1", "z2"])

    def _scales(self, rng: np.random.Generator) -> Array:
        """Return a standard deviation for each entity. Its square has the mean 1."""
        return np.sqrt((1 + rng.chisquare(2, self.n_entities) / 2) / 2)

    def _stochastic_parts(self, rng: np.random.Generator) -> Array:
        """Return w, as periods by regressors by entities."""
        shape = (2, self.n_entities)
        mu = rng.normal(0, np.sqrt(2), shape)
        rho = rng.uniform(0, 0.98, shape)
        shocks = self._scales(rng) * rng.standard_normal((1 + self.n_periods, *shape))
        return mu + autoregression(shocks[0], rho, np.sqrt(1 - rho**2) * shocks[1:])[1:]

    def _invariant(self, rng: np.random.Generator, alpha: Array, w_bar: Array) -> dict[str, Array]:
        """Return z and its instruments: equation (9) of Pesaran and Zhou's supplement.

        ``w_bar`` is the sum of both means of w.
        """
        zeta = rng.standard_normal((2, self.n_entities))
        z = 1 + w_bar + zeta
        if self.dgp == "A":
            return {"z1": z[0], "z2": z[1]}
        z1, z2 = z + alpha
        r = zeta.repeat(2, axis=0) + rng.standard_normal((4, self.n_entities))
        if self.dgp == "C":
            r += 10 * w_bar
        return {"z1": z1, "z2": z2} | {f"r{j}": values for j, values in enumerate(r, 1)}

    def _errors(self, rng: np.random.Generator) -> Array:
        n = self.n_entities
        periods = self.n_periods
        scales = 1 if self.errors == "homoskedastic" else self._scales(rng)
        if self.errors != "serial":
            return scales * rng.standard_normal((periods, n))
        rho = rng.uniform(0, 0.98, n)
        shocks = scales * np.sqrt(1 - rho**2) * rng.standard_normal((BURN_IN + periods, n))
        return autoregression(np.zeros(n), rho, shocks)[-periods:]
