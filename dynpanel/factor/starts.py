"""A fit's starting values (Appendix A.1) and first weighting matrix, and the reported rotation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dynpanel._linalg import inverse
from dynpanel._typing import Array, Mask
from dynpanel.core.moments import Step, take_step
from dynpanel.factor.arrays import MAX_MOMENTS, FactorArrays
from dynpanel.factor.moments import FactorMoments
from dynpanel.factor.moments_differenced import Linearised, QuasiDifferences, annihilator
from dynpanel.factor.moments_iv import RestrictedIV, UnrestrictedIV
from dynpanel.factor.search import Concentrated, FactorCriterion
from dynpanel.runtime.progress import SearchProgress

STARTS_PER_FACTOR = 10
PILOT_STARTS_PER_FACTOR = 4


@dataclass(frozen=True)
class Starts:
    """How many starts to take, None for the default, and the seed of the random ones."""

    number: int | None = None
    seed: int = 0

    def count(self, n_factors: int) -> int:
        """Return the number of starts for a model with so many factors."""
        return self.number or STARTS_PER_FACTOR * max(n_factors, 1)


class Guess(NamedTuple):
    """A value of theta and of the unobserved factors, periods by factors."""

    theta: Array
    factors: Array


def guesses(arrays: FactorArrays, n_factors: int, starts: Starts) -> list[Guess]:
    """Return starts: from least squares, from the linearised estimator, then at random.

    An estimate comes with the principal components of its residuals. A random theta is uniform
    on [-1, 1] in standardised units. It takes uniform factors and such components in turn.
    """
    n_starts = starts.count(n_factors)
    estimates = [_least_squares(arrays)]
    if (linearised := _linearised_gmm(arrays, n_factors)) is not None:
        estimates.append(linearised)
    chosen = [
        Guess(theta, _principal_components(arrays, theta, n_factors))
        for theta in estimates[:n_starts]
    ]
    rng = np.random.default_rng(starts.seed)
    for number in range(n_starts - len(chosen)):
        theta = rng.uniform(-1, 1, arrays.n_slopes)
        factors = rng.uniform(-1, 1, (arrays.n_periods, n_factors))
        if number % 2:
            factors = _principal_components(arrays, theta, n_factors)
        chosen.append(Guess(theta, factors))
    return chosen


def rotated(arrays: FactorArrays, theta: Array, factors: Array, is_known: Mask) -> Array:
    """Return the factors as every method reports them, with NaN in periods that are not known.

    They are orthogonal to the observed factors and to each other, and have a mean square of one.
    They are ordered by how much of the residuals they explain, and the largest entry is positive.
    """
    reported = np.full(factors.shape, np.nan)
    n_factors = factors.shape[1]
    complement = _complement(arrays.observed[is_known])
    if not 0 < n_factors <= complement.shape[1]:
        return reported
    basis = complement @ np.linalg.qr(complement.T @ factors[is_known])[0]
    residual_moments = arrays.residual_moments(theta)[np.ix_(is_known, is_known)]
    basis = basis @ _eigenvectors(basis.T @ residual_moments @ basis)
    largest = basis[np.abs(basis).argmax(axis=0), np.arange(n_factors)]
    reported[is_known] = basis * np.sign(largest) * np.sqrt(len(basis))
    return reported


def _complement(observed: Array) -> Array:
    """Return an orthonormal basis of what the observed factors leave unexplained."""
    return linalg.null_space(observed.T) if observed.size else np.eye(len(observed))


def _eigenvectors(matrix: Array) -> Array:
    """Return the eigenvectors of a symmetric matrix, that of the largest eigenvalue first."""
    return np.linalg.eigh(matrix)[1][:, ::-1]


def _least_squares(arrays: FactorArrays) -> Array:
    """Return pooled least squares, after the observed factors are projected out."""
    complement = _complement(arrays.observed)
    gram = np.einsum("ts,tjsk->jk", complement @ complement.T, arrays.second_moments)
    return inverse(gram[1:, 1:]) @ gram[1:, 0]


def _linearised_gmm(arrays: FactorArrays, n_factors: int) -> Array | None:
    """Return the one-step linearised estimator, unless it has no moments or too many."""
    n_periods = len(annihilator(arrays.observed)[0])
    if n_periods <= n_factors or arrays.n_moments > MAX_MOMENTS:
        return None
    moments = Linearised(arrays, n_factors, np.arange(n_periods - n_factors, n_periods))
    if not moments.layout.n_moments:
        return None
    fitted = Concentrated(moments, moments.layout.weight_root, np.zeros(moments.n_params))
    return fitted.params[: arrays.n_slopes]


def _principal_components(arrays: FactorArrays, theta: Array, n_factors: int) -> Array:
    """Return the residuals' leading eigenvectors, apart from the observed factors."""
    complement = _complement(arrays.observed)
    vectors = _eigenvectors(complement.T @ arrays.residual_moments(theta) @ complement)
    return complement @ vectors[:, :n_factors]


@dataclass(frozen=True)
class Pilot:
    """A one-step estimate that gives a harder method its first start."""

    criterion: FactorCriterion
    step: Step

    @property
    def guess(self) -> Guess:
        """Its theta and its factors."""
        moments = self.criterion.moments
        return Guess(self.step.params[: moments.k], moments.factors(self.step.params))


@dataclass(frozen=True)
class FirstStep:
    """A method's moments, with what their first step needs."""

    moments: FactorMoments
    starts: list[Array]
    weight_root: Array
    weighted_at: Array | None  # the parameters in that weighting matrix, if it has any
    pilot: Pilot | None


def prepare_first_step(
    moments: FactorMoments, starts: Starts, progress: SearchProgress
) -> FirstStep:
    """Find the starts and the weighting matrix.

    The differenced errors' covariance depends on the factors, so their weighting matrix takes
    these from the pilot.
    """
    chosen = guesses(moments.arrays, moments.n_factors, starts)
    pilot = None
    if moments.n_factors and isinstance(moments, RestrictedIV | QuasiDifferences):
        pilot = _fit_pilot(moments, chosen, progress)
        chosen = [pilot.guess, *chosen[:-1]]
    if moments.is_linear.all():
        chosen = chosen[:1]
    start_params = [moments.start(*guess) for guess in chosen]
    if not isinstance(moments, QuasiDifferences):
        return FirstStep(moments, start_params, moments.layout.weight_root, None, pilot)
    weighted_at = moments.removing(*chosen[0])
    root = moments.homoskedastic_root(weighted_at)
    return FirstStep(moments, start_params, root, weighted_at, pilot)


def _fit_pilot(moments: FactorMoments, chosen: list[Guess], progress: SearchProgress) -> Pilot:
    """Return one-step FIVU, which needs no normalisation and is the least prone to stall.

    Where the turnover of entities would bias that, differenced moments are their own pilot.
    """
    pilot_moments: FactorMoments
    if isinstance(moments, QuasiDifferences) and moments.arrays.has_large_turnover:
        pilot_moments = moments.restricted
    else:
        pilot_moments = UnrestrictedIV(moments.arrays, moments.n_factors)
        chosen = chosen[: PILOT_STARTS_PER_FACTOR * moments.n_factors]
    starts = [pilot_moments.start(*guess) for guess in chosen]
    criterion = FactorCriterion(pilot_moments, starts, progress)
    return Pilot(criterion, take_step(criterion, pilot_moments.layout.weight_root))
