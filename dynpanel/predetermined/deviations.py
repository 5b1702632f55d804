"""Forward deviations when the error variance differs by period, and their derivatives.

The level residual ``u_t`` holds the entity effect. Over an entity's usable periods, with the
weights ``w_s = 1 / sigma2_s``::

    V_t = 1 / sum_{s>=t} w_s
    m_t = V_t sum_{s>=t} w_s u_s                        the mean of what is left
    a_t = (u_t - m_{t+1}) / sqrt(sigma2_t + V_{t+1})    the forward deviation, of variance 1

A period has an equation if it is usable and so is a later one. Elsewhere ``a_t`` is zero. The last
two axes of every array are periods and entities. One variance may be negative, as long as the
deviations' own variances are not.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynpanel._linalg import inner_products
from dynpanel._typing import Array, Mask
from dynpanel.panel.transforms import lagged


def has_equation(usable: Mask) -> Mask:
    """Return the usable periods that have a later one."""
    return usable & (_next(_from_here_on(usable.astype(int))) > 0)


@dataclass(frozen=True)
class WeightedDeviations:
    """The map from u to a and m, at given variances."""

    w: Array
    v: Array
    precision: Array  # 1 / (sigma2_t + V_{t+1}), or zero where there is no equation

    @staticmethod
    def of(usable: Mask, equations: Mask, variances: Array) -> "WeightedDeviations | None":
        """Return the map, or None if the variances give a deviation none that is positive."""
        if not variances.all():
            return None
        w = usable / variances[:, None]
        totals = _from_here_on(w)
        v = np.divide(1, totals, out=np.zeros_like(w), where=totals != 0)
        spread = np.where(equations, variances[:, None] + _next(v), 1.0)
        if not (spread > 0).all():
            return None
        return WeightedDeviations(w, v, equations / spread)

    def __call__(self, u: Array) -> tuple[Array, Array]:
        """Return a and m."""
        m = _from_here_on(self.w * u) * self.v
        return (u - _next(m)) * np.sqrt(self.precision), m

    def slopes_in_variances(self, u: Array, a: Array, m: Array) -> tuple[Array, Array]:
        """Return the derivatives of a and m in each period's variance, along a new first axis."""
        nu, kappa = self._log_slopes
        m_slopes = nu * (m - u[:, None])
        return kappa * a - np.sqrt(self.precision) * _next(m_slopes), m_slopes

    @cached_property
    def _log_slopes(self) -> tuple[Array, Array]:
        """The derivatives of ``log V_t`` and of the log of ``a_t``'s factor."""
        n_periods = len(self.w)
        nu = np.tri(n_periods)[:, :, None] * self.v * self.w[:, None] ** 2
        kappa = -self.precision / 2 * (np.eye(n_periods)[:, :, None] + _next(nu * self.v))
        return nu, kappa

    # The next three differentiate F = sum_t (alpha_t a_t + beta_t m_t), with alpha and beta fixed.

    def gradient_in_u(self, alpha: Array, beta: Array) -> Array:
        """Return the derivative of each entity's F in each of its residuals."""
        through_m = np.cumsum(self._on_m(alpha, beta) * self.v, axis=-2)
        return alpha * np.sqrt(self.precision) + self.w * through_m

    def gradient_in_variances(
        self, alpha: Array, beta: Array, u: Array, a: Array, m: Array
    ) -> Array:
        """Return the derivative of each entity's F in each period's variance."""
        on_spread = -alpha * self.precision / 2 * a
        on_m = self._on_m(alpha, beta) * self.v
        through_weight = np.cumsum(_previous(on_spread) * self.v**2 + on_m * m, axis=-2)
        return on_spread + self.w**2 * (through_weight - u * np.cumsum(on_m, axis=-2))

    def hessian_in_variances(
        self, alpha: Array, beta: Array, a: Array, a_slopes: Array, m_slopes: Array
    ) -> Array:
        """Return the second derivatives of the sum of F over the entities."""
        nu, kappa = self._log_slopes
        on_v = _previous(-alpha * self.precision / 2 * a) * self.v
        through_m_and_v = self._on_m(alpha, beta) * m_slopes + on_v * nu
        half = inner_products(kappa, alpha * (a_slopes + kappa * a / 2)) + inner_products(
            nu, through_m_and_v
        )
        return half + half.T - 2 * np.diag(np.einsum("stn,sn->s", through_m_and_v, self.w))

    def _on_m(self, alpha: Array, beta: Array) -> Array:
        """Return the whole weight of ``m_t`` in F, since ``a_{t-1}`` holds it too."""
        return beta - _previous(alpha * np.sqrt(self.precision))


def _from_here_on(values: Array) -> Array:
    return np.cumsum(values[..., ::-1, :], axis=-2)[..., ::-1, :]


def _next(values: Array) -> Array:
    return lagged(values, -1, 0)


def _previous(values: Array) -> Array:
    return lagged(values, 1, 0)
