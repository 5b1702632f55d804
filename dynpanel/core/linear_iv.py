"""Linear instrumental variables, from cross-products. A weight is held as its root: ``W = R'R``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynpanel._linalg import column_rank, inverse_root, left_inverse, undetermined_columns
from dynpanel._options import listing
from dynpanel._typing import Array
from dynpanel.exceptions import IdentificationError


@dataclass(frozen=True)
class LinearIV:
    """The minimum of ``g'Wg``, where ``g = Z'y - Z'X params``."""

    params: Array
    root: Array  # R
    solver: Array  # (X'ZWZ'X)^-1 X'ZR', which maps the whitened moments to the parameters
    criterion: float
    rank: int  # the number of parameters that the weighted moments determine

    @cached_property
    def moments_to_params(self) -> Array:
        """``B = (X'ZWZ'X)^-1 X'ZW``, so that the estimation error is ``B Z'e``."""
        return self.solver @ self.root

    @cached_property
    def bread(self) -> Array:
        """``(X'ZWZ'X)^-1``."""
        return self.solver @ self.solver.T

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
    return LinearIV(params, root, solver, float(residual @ residual), rank)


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
    if column_rank(whitened) == n_params:
        return
    lost = undetermined_columns(whitened)
    subject = "The instruments"
    if n_instruments < n_params:
        subject = f"There are {n_instruments} instruments for {n_params} coefficients, so they"
    raise IdentificationError(
        f"{subject} do not identify {listing(np.array(names)[lost])}. {advice}"
    )
