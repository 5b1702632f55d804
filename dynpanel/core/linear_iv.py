"""Linear instrumental variables, from cross-products. A weight is held as its root: ``W = R'R``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dynpanel._linalg import inverse_root, left_inverse
from dynpanel._options import listing
from dynpanel._typing import Array
from dynpanel.exceptions import IdentificationError


@dataclass(frozen=True)
class LinearIV:
    """The minimum of ``g'Wg``, where ``g = Z'y - Z'X params``."""

    params: Array
    moments_to_params: Array  # B = (X'ZWZ'X)^-1 X'ZW, so that the estimation error is B Z'e
    bread: Array  # (X'ZWZ'X)^-1
    criterion: float
    rank: int  # the number of parameters that the weighted moments determine

    @property
    def is_identified(self) -> bool:
        """Whether the weighted moments determine every parameter."""
        return self.rank == len(self.params)


def linear_iv(zy: Array, zx: Array, root: Array) -> LinearIV:
    """Return ``(X'ZWZ'X)^-1 X'ZWZ'y``, equation (7) of Kripfganz and Schwarz (2015)."""
    whitened_x = root @ zx
    whitened_y = root @ zy
    solver, rank = left_inverse(whitened_x)
    params = solver @ whitened_y
    residual = root @ (zy - zx @ params)
    return LinearIV(params, solver @ root, solver @ solver.T, float(residual @ residual), rank)


def efficient_criterion(zy: Array, zx: Array, moment_cov: Array) -> float:
    """Return the least ``g' S^-1 g``, which is Hansen's statistic. It is NaN if S is singular."""
    root = inverse_root(moment_cov)
    if len(root) < len(moment_cov):
        return np.nan
    return linear_iv(zy, zx, root).criterion


def partial_f(
    zf: Array, z_others: Array, root: Array, moment_cov: Callable[[Array, Array], Array]
) -> tuple[float, int]:
    """Return the robust F of a regressor f's excluded instruments, and its degrees of freedom.

    The other regressors F are partialled out by 2SLS, as Sanderson and Windmeijer (2016) do, so
    that one strong instrument is not counted for two regressors. ``root'root`` inverts ``Z'Z``, and
    ``moment_cov(delta, pi)`` is the covariance of ``Z'(f - F delta - Z pi)``.
    """
    delta = linear_iv(zf, z_others, root).params
    pi = root.T @ (root @ (zf - z_others @ delta))
    df = len(root) - len(delta)
    return efficient_criterion(zf, z_others, moment_cov(delta, pi)) / df, df


def check_rank(whitened: Array, names: Sequence[str], advice: str) -> None:
    """Refuse coefficients that the instruments do not determine. ``whitened`` is ``R Z'X``."""
    n_instruments, n_params = whitened.shape
    if n_instruments and left_inverse(whitened)[1] == n_params:
        return
    norms = np.linalg.norm(whitened, axis=0)
    scaled = whitened / np.where(norms > 0, norms, 1)
    # The rows of zeros make the decomposition give every direction, however few the instruments.
    _, values, directions = np.linalg.svd(np.vstack([scaled, np.zeros((n_params,) * 2)]), False)
    lost = np.abs(directions[values <= 1e-10]).max(axis=0) > 1e-6
    subject = "The instruments"
    if n_instruments < n_params:
        subject = f"There are {n_instruments} instruments for {n_params} coefficients, so they"
    raise IdentificationError(
        f"{subject} do not identify {listing(np.array(names)[lost])}. {advice}"
    )
