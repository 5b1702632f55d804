"""The bias-corrected moments of the lags, and their root.

Q takes deviations from the means of an entity's ``T_i`` usable rows. Let ``psi_j(d)`` be the effect
of an error on the j-th lag of the response d periods later, and ``n_i(d)`` the number of the
entity's pairs of usable rows that are d periods apart. Then

    E y_ij' Q e_i = -sigma2_i sum_d psi_j(d) n_i(d) / T_i,

and ``e_i' Q e_i / (T_i - 1)`` estimates ``sigma2_i``. So the moment of that lag is

    y_ij' Q e_i + c_ij e_i' Q e_i,    where c_ij = sum_d psi_j(d) n_i(d) / (T_i (T_i - 1)).

Without gaps, this is the moment of Breitung, Kripfganz and Hayakawa (2022).
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.polynomial import polypow
from scipy import linalg, optimize

from dynpanel._linalg import inverse, inverse_root
from dynpanel._typing import Array
from dynpanel.core.search import GRADIENT_TOLERANCE, LEAST_CURVATURE, STEP_TOLERANCE, Optimum
from dynpanel.core.within import Demeaned, within_sums
from dynpanel.formula.spec import Role
from dynpanel.formula.terms import Term
from dynpanel.panel.design.design import Design
from dynpanel.panel.partitions import Partition

_MOST_STEPS = 30  # of Newton's method
_EPSILON = float(np.finfo(float).eps)


def _polynomials(terms: Sequence[Term], length: int) -> Array:
    """Return the terms as polynomials in L: ``L2.y`` is ``L^2``, and ``D.y`` is ``1 - L``.

    The lags count from the first term's.
    """
    _, origin, _ = terms[0].split()
    orders = []
    for term in terms:
        _, lag, diff = term.split()
        orders.append((lag - origin, diff))
    polynomials = np.zeros((len(terms), length + max(lag + diff for lag, diff in orders)))
    for polynomial, (lag, diff) in zip(polynomials, orders, strict=True):
        polynomial[lag : lag + diff + 1] = polypow([1, -1], diff)
    return polynomials[:, :length]


def pair_shares(part: Partition) -> Array:
    """Return ``n_i(d) / (T_i (T_i - 1))``, as distances from 0 by entities. At 0 it is unused."""
    usable = part.usable
    pairs = np.zeros(usable.shape)
    for distance in range(1, len(usable)):
        pairs[distance] = (usable[distance:] & usable[:-distance]).sum(axis=0)
    return pairs / np.maximum(part.counts * (part.counts - 1), 1)


class CorrectedMoments:
    """The moments. `value` is the sum of the lags', once those of the other regressors are solved.

    V holds the response and the lags, less their within regression on the other regressors. The
    residuals are then ``e = V (1, -lambda)'``. Here ``coefs`` are lambda, and ``params`` all the
    coefficients.

    Attributes
    ----------
    lags : ndarray
        The places of the lags among the regressors.
    gram : ndarray
        ``V'QV``.
    pair_grams : ndarray
        For each distance d, the sum of ``V_i'QV_i n_i(d) / (T_i (T_i - 1))``.
    """

    def __init__(self, design: Design) -> None:
        self.sums = within_sums(design)
        self.sums.check_degrees_of_freedom(len(design.columns))
        self.lags = np.flatnonzero([column.role is Role.RESPONSE for column in design.columns])
        lag_terms = [design.columns[j].regressor.term for j in self.lags]
        self._polynomials = _polynomials([*design.spec.responses, *lag_terms], len(design.usable))

        gram = self.sums.gram
        dynamic = np.append(0, 1 + self.lags)
        others = np.setdiff1d(np.arange(len(gram)), dynamic)
        to_v = np.eye(len(gram))[:, dynamic]
        to_v[others] = -inverse(gram[np.ix_(others, others)]) @ gram[np.ix_(others, dynamic)]
        self._to_v = to_v

        def terms(part: Partition) -> tuple[Array, Array]:
            v = Demeaned.of_design(part, design).combined(to_v.T)
            grams = part.weighted(np.einsum("atn,btn->abn", v, v))
            return grams.sum(axis=2), np.tensordot(pair_shares(part), grams, (1, 2))

        self.gram, self.pair_grams = design.partitions.sum(terms)

    def impulse_responses(self, coefs: Array) -> Array:
        """Return ``psi_j(d)``, as lags by the distances from 0."""
        response = self._polynomials[0]
        lags = self._polynomials[1:]
        autoregressive = np.trim_zeros(response - coefs @ lags, "b")
        bands = np.outer(autoregressive, np.ones(len(response)))  # of I - sum lambda_j L^j
        psi, _ = linalg.lapack.dtbtrs(bands, lags.T, uplo="L")
        return psi.T

    def params(self, coefs: Array) -> Array:
        """Return all the coefficients, given those of the lags."""
        return -(self._to_v @ np.append(1, -coefs))[1:]

    def squares(self, coefs: Array) -> float:
        """Return ``e'Qe``."""
        a = np.append(1, -coefs)
        return float(a @ self.gram @ a)

    def value(self, coefs: Array) -> Array:
        """Return the moments."""
        a = np.append(1, -coefs)
        psi = self.impulse_responses(coefs)
        return self.gram[1:] @ a + psi @ (self.pair_grams @ a @ a)

    def jacobian(self, coefs: Array) -> Array:
        """Return the moments' derivatives in the lags' coefficients."""
        a = np.append(1, -coefs)
        psi = self.impulse_responses(coefs)
        through_squares = -2 * psi @ (self.pair_grams @ a)[:, 1:]
        return -self.gram[1:, 1:] + through_squares + self._through_psi(coefs, psi)

    def _through_psi(self, coefs: Array, psi: Array) -> Array:
        """Hold the residuals fixed. The slope of ``psi_j`` in lambda_k convolves it with psi_k."""
        a = np.append(1, -coefs)
        slopes = np.array([[np.convolve(j, k)[: len(j)] for k in psi] for j in psi])
        return slopes @ (self.pair_grams @ a @ a)

    def by_entity(self, data: Demeaned, residuals: Array, psi: Array) -> tuple[Array, Array]:
        """Return each ``m_i``, and the Jacobian of the corrections' sum through ``e_i'Qe_i``."""
        c = psi @ pair_shares(data.part)
        m = data.scores(residuals)
        through_squares = -2 * c @ m
        m[:, self.lags] += (c * data.squares(residuals)).T
        return m, through_squares

    def whole_jacobian(self, coefs: Array, through_squares: Array) -> Array:
        """Return the derivatives of all the moments in all the coefficients."""
        through_psi = self._through_psi(coefs, self.impulse_responses(coefs))
        jacobian = -self.sums.gram[1:, 1:]
        jacobian[self.lags] += through_squares
        jacobian[np.ix_(self.lags, self.lags)] += through_psi
        return jacobian


def find_root(moments: CorrectedMoments) -> Optimum:
    """Return the root at which the Jacobian is negative definite, from the within estimate.

    The moments are polynomials, with other roots too. A trust region keeps the search to the
    nearest. Where there is none, it ends unconverged at the point that comes closest.
    """
    whitener = inverse_root(moments.gram[1:, 1:])
    within = whitener.T @ whitener @ moments.gram[1:, 0]
    if moments.squares(within) <= _EPSILON * moments.gram[0, 0]:
        return Optimum(within, 0.0)  # an exact fit has no bias
    # In these units the uncorrected moments are -z, whatever the units of the data.
    scale = np.sqrt(moments.squares(within))

    def coefs(z: Array) -> Array:
        return within + scale * whitener.T @ z

    def value(z: Array) -> Array:
        return whitener @ moments.value(coefs(z)) / scale

    def jacobian(z: Array) -> Array:
        return whitener @ moments.jacobian(coefs(z)) @ whitener.T

    with np.errstate(over="ignore", invalid="ignore"):  # a trial step may be explosive
        end = optimize.least_squares(
            value, np.zeros(len(within)), jacobian, ftol=1e-14, xtol=1e-14, gtol=1e-14
        )
    distance = float(np.linalg.norm(end.fun) * np.sqrt(moments.sums.nobs))  # in standard errors
    is_root = distance < GRADIENT_TOLERANCE
    is_negative_definite = np.linalg.eigvalsh(end.jac + end.jac.T)[-1] < -LEAST_CURVATURE
    return Optimum(coefs(end.x), distance, bool(is_root and is_negative_definite), int(end.njev))


def restricted_root(moments: CorrectedMoments, start: Array, held: Array) -> Array | None:
    """Solve the moments of the other combinations of lags, with ``held' coefs`` as at the start."""
    free = linalg.null_space(held[None])
    if not free.size:
        return start
    coefs = start
    for _ in range(_MOST_STEPS):
        with np.errstate(over="ignore", invalid="ignore"):  # a step may be explosive
            value = moments.value(coefs) @ free
            jacobian = free.T @ moments.jacobian(coefs) @ free
        if not np.isfinite(jacobian).all():
            return None
        step = free @ np.linalg.pinv(jacobian) @ value
        coefs = coefs - step
        if np.abs(step).max() < STEP_TOLERANCE:
            return coefs
    return None
