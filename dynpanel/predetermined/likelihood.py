"""The concentrated log-likelihood ``-Q / 2`` and its derivatives.

In each period, the forward deviation a is regressed across the ``n_t`` entities on the instruments
Z and on m, the mean of the residuals that are left (see `deviations`)::

    a = Z pi + rho m + e,    v_t = a'a / n_t,    s_t = e'e / n_t
    Q = sum_t n_t (v_t - 1 - log s_t)

At the truth, a has variance 1 and nothing predicts it, so Q has its least value, 0. The parameters
are the coefficients, followed by the error variances. M takes residuals from Z, and a subscript j
marks the derivative in a parameter.

If the entities that come and go have larger errors than the rest, a's variance differs by period
even at the true variances. So ``n_t`` counts each entity by the mean of its own ``a^2``. On a
balanced panel that changes nothing.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from dynpanel._linalg import inner_products, ordered_root
from dynpanel._typing import Array
from dynpanel.core.search import Derivatives
from dynpanel.panel.design.design import Design
from dynpanel.panel.partitions import Partition
from dynpanel.predetermined.data import Entities, EntityReader
from dynpanel.predetermined.deviations import WeightedDeviations


class Regressions(NamedTuple):
    """Each period's regression, at some parameters. The last five have a row for each period."""

    deviations: WeightedDeviations
    u: Array
    a: Array
    m: Array
    m_net: Array  # Mm
    e: Array
    m_squares: Array  # m'Mm
    rho: Array
    n: Array
    s: Array


class Slopes(NamedTuple):
    """The derivatives of those regressions, with the parameters along the first axis."""

    a: Array
    m: Array
    r: Array  # a_j - rho m_j
    explained: Array  # the coordinates of r on the instruments
    rho: Array
    log_s: Array


class ConcentratedLikelihood:
    """The log-likelihood, less that of an unrestricted covariance matrix.

    Attributes
    ----------
    sizes, n : ndarray
        The number of entities in each period's equation; and their weighted number, as a column.
    variance_of_period : ndarray
        Periods by variance parameters: 1 where the period has that variance.
    n_instruments : ndarray
        The number in each period, with the constant.
    """

    def __init__(self, design: Design, period_variances: bool, max_lag: int | None) -> None:
        self.read = EntityReader(design, max_lag)
        self.sample, self.sizes = self.read.summarise()
        self.n = self.sample.equations @ self.sample.z[0][:, None] ** 2
        self.n_coefs = len(design.columns)
        n_periods = len(self.read.periods)
        self.variance_of_period = np.eye(n_periods) if period_variances else np.ones((n_periods, 1))
        # From the parameters to the coefficients and every period's variance.
        self._spread = linalg.block_diag(np.eye(self.n_coefs), self.variance_of_period)
        self._sample_imbalance = self._imbalance(self.sample)
        self.n_instruments = self._whiteners.any(axis=2).sum(axis=1)

    @cached_property
    def _pooling(self) -> Array:
        """The map that shares out a total by ``n``, among periods whose variances are linked."""
        links = np.hstack([self.sample.usable, self.variance_of_period])
        _, groups = connected_components(links @ links.T)
        shares = self.n * (groups[:, None] == groups)
        return shares / np.where(shares.any(axis=0), shares.sum(axis=0), 1)

    def _imbalance(self, entities: Entities) -> Array:
        """Return what a unit of each entity's ``a'a`` adds to each ``n_t``. It keeps their sum."""
        shares = entities.equations / np.maximum(entities.equations.sum(axis=0), 1)
        return shares - self._pooling @ shares

    @cached_property
    def _whiteners(self) -> Array:
        """By period, the matrix that turns z into orthonormal instruments, padded with zeros."""
        serves = self.read.serves
        whiteners = np.zeros((len(serves), serves.sum(axis=1).max(), serves.shape[1]))
        for t, whitener in enumerate(whiteners):
            (rows,) = serves[t].nonzero()
            z = self.sample.z[rows][:, self.sample.equations[t]]
            keep, root = ordered_root(z @ z.T)
            whitener[: len(keep), rows[keep]] = root
        return whiteners[:, whiteners.any(axis=(0, 2))]

    @cached_property
    def _basis(self) -> Array:
        return (self._whiteners @ self.sample.z) * self.sample.equations[:, None]

    def on_instruments(self, values: Array) -> Array:
        """Return the variables' coordinates, as variables by periods by instruments."""
        return (self._basis @ values.transpose(1, 2, 0)).transpose(2, 0, 1)

    def _residuals(
        self, entities: Entities, params: Array
    ) -> tuple[WeightedDeviations | None, Array]:
        variances = self.variance_of_period @ params[self.n_coefs :]
        u = np.tensordot(np.append(1, -params[: self.n_coefs]), entities.data, 1)
        return WeightedDeviations.of(entities.usable, entities.equations, variances), u

    def _regressions(self, params: Array) -> Regressions | None:
        """Return the regressions, or None outside the likelihood's domain."""
        deviations, u = self._residuals(self.sample, params)
        if deviations is None:
            return None
        a, m = deviations(u)
        both = np.array([a, m * self.sample.equations])
        fitted = self.on_instruments(both).swapaxes(0, 1) @ self._basis
        a_net, m_net = both - fitted.swapaxes(0, 1)
        is_empty = self.n == 0
        m_squares = _by_period(m_net, m_net) + is_empty
        n = self.n + is_empty + self._sample_imbalance @ (a**2).sum(axis=0)[:, None]
        if not m_squares.all() or n.min() <= 0:
            return None
        rho = _by_period(a_net, m_net) / m_squares
        e = a_net - rho * m_net
        s = _by_period(e, e) / n + is_empty
        return Regressions(deviations, u, a, m, m_net, e, m_squares, rho, n, s) if s.all() else None

    def value(self, params: Array) -> float:
        """Return ``-Q / 2``."""
        at = self._regressions(params)
        if at is None:
            return -np.inf
        return -float(np.vdot(at.a, at.a) - self.n.sum() - np.vdot(at.n, np.log(at.s))) / 2

    def _slopes(self, at: Regressions) -> Slopes:
        """Return the derivatives in the coefficients and in every period's variance."""
        in_coefs = at.deviations(-self.sample.data[1:])
        in_variances = at.deviations.slopes_in_variances(at.u, at.a, at.m)
        a, m = map(np.concatenate, zip(in_coefs, in_variances, strict=True))
        r = a - at.rho * self.sample.equations * m
        rho = (_by_period(r, at.m_net) + _by_period(m, at.e)) / at.m_squares
        n = 2 * np.einsum("jtn,tn->jn", a, at.a) @ self._sample_imbalance.T
        log_s = (2 * _by_period(r, at.e) / at.s - n[..., None]) / at.n
        return Slopes(a, m, r, self.on_instruments(r), rho, log_s)

    def derivatives(self, params: Array) -> Derivatives:
        """Return the gradient and the Hessian.

        The gradient is ``sum alpha'a_j + beta'm_j``, where ``beta = -rho e/s`` and
        ``alpha = e/s - (1 - h) a``. The factor h comes from a's part in ``n_t``. The Hessian has a
        part from the change in alpha and beta, and a part from the second derivatives of a and m.
        """
        at = self._regressions(params)
        assert at is not None
        slopes = self._slopes(at)
        h = np.log(at.s).T @ self._sample_imbalance
        alpha = at.e / at.s - (1 - h) * at.a
        beta = -at.rho * at.e / at.s
        score = np.tensordot(slopes.a, alpha) + np.tensordot(slopes.m, beta)

        information = inner_products(slopes.a, (1 - h) * slopes.a)
        hessian = (
            inner_products(slopes.r, slopes.r / at.s)
            - inner_products(slopes.explained, slopes.explained / at.s)
            - inner_products(slopes.rho, slopes.rho * at.m_squares / at.s)
            - inner_products(slopes.log_s, slopes.log_s * at.n / 2)
            - information
        )
        k = self.n_coefs
        cross = at.deviations.gradient_in_variances(
            alpha, beta, -self.sample.data[1:], slopes.a[:k], slopes.m[:k]
        ).sum(axis=2)
        hessian[:k, k:] += cross
        hessian[k:, :k] += cross.T
        hessian[k:, k:] += at.deviations.hessian_in_variances(
            alpha, beta, at.a, slopes.a[k:], slopes.m[k:]
        )
        spread = self._spread
        return Derivatives(score @ spread, *(spread.T @ m @ spread for m in (hessian, information)))

    def scores(self, params: Array, directions: Array) -> Callable[[Partition], Array]:
        """Return the function that gives a partition's weighted scores, times ``directions``.

        An entity's share of Q is ``sum_t a^2 - e^2 / s - n log s``. Its score lets pi, rho and s
        move with the parameters, so that the sandwich allows for their estimation.
        """
        at = self._regressions(params)
        assert at is not None
        slopes = self._slopes(at)
        directions = self._spread @ directions
        m_explained, a_explained = self.on_instruments(np.array([at.m, at.a]))
        pi = (a_explained - at.rho * m_explained)[:, None] @ self._whiteners
        pi_slopes = (slopes.explained - slopes.rho * m_explained).swapaxes(0, 1) @ self._whiteners
        pi_slopes = directions.T @ pi_slopes
        rho_slopes = slopes.rho[..., 0].T @ directions
        log_s_slopes = slopes.log_s[..., 0].T @ directions
        rho = at.rho
        s = at.s
        k = self.n_coefs

        def scores(part: Partition) -> Array:
            entities = self.read(part)
            deviations, u = self._residuals(entities, params)
            assert deviations is not None
            a, m = deviations(u)
            e = (a - pi[:, 0] @ entities.z - rho * m) * entities.equations
            imbalance = self._imbalance(entities)
            n = entities.equations + imbalance * (a**2 - entities.equations).sum(axis=0)
            alpha = e / s - (1 - np.log(s).T @ imbalance) * a
            beta = -rho * e / s
            in_u = deviations.gradient_in_u(alpha, beta)
            total = -np.einsum("ktn,tn->nk", entities.data[1:], in_u) @ directions[:k]
            total += deviations.gradient_in_variances(alpha, beta, u, a, m).T @ directions[k:]
            total -= np.einsum("tjn,tn->nj", pi_slopes @ entities.z, e / s)
            total -= (e / s * m).T @ rho_slopes
            total += (n - e**2 / s).T @ log_s_slopes / 2
            return part.weighted(total.T).T

        return scores


def _by_period(left: Array, right: Array) -> Array:
    """Return the sum of products over the entities, keeping their axis."""
    return np.einsum("...tn,tn->...t", left, right)[..., None]
