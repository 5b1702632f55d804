"""Sigma from residuals that are free of the entity effects, and its joint covariance."""

from typing import NamedTuple

import numpy as np

from dynpanel._linalg import outer_sum
from dynpanel._typing import Array, Codes
from dynpanel.panel.design import Design
from dynpanel.panel.transforms import Transform
from dynpanel.var.least_squares import gram, products


class Shocks(NamedTuple):
    """Sigma, and the first-order changes of its lower triangle."""

    sigma: Array
    influence: Array  # of each entity of the grid, with the coefficients held fixed
    jacobian: Array  # by the coefficients


def residual_covariance(design: Design, params: Array, transform: Transform) -> Shocks:
    """Return the mean product of the transformed residuals, scaled to that of the errors.

    Under first differences this is equation (B.1) of Juodis (2018). Under forward deviations it
    is the within residuals' cross-product over ``sum (T_i - 1)``.
    """
    usable, m = design.usable, len(design.responses)
    e = transform.apply(design.residuals(params), usable)
    draws = transform.variance * transform.rows(usable).sum(axis=0)
    cross, totals = np.zeros((m, len(design.columns))), np.zeros(m)
    for some in design.chunks():
        data = design.stack([*design.responses, *design.columns], some)
        y, regressors = np.split(transform.apply(data, usable[:, some]), [m])
        cross += gram(e[..., some], regressors)
        totals += gram(y, y).diagonal()
    # An equation that fits exactly leaves only rounding, which must not pass for a shock.
    e[gram(e, e).diagonal() < 1e-20 * totals] = 0
    each, n = products(e, e), draws.sum()
    sigma = each.sum(axis=0) / n
    rows, columns = np.tril_indices(m)
    half = np.einsum("ac,bj->abcj", np.eye(m), cross).reshape(m, m, -1)
    influence = (each - draws[:, None, None] * sigma)[:, rows, columns] / n
    return Shocks(sigma, influence, -(half[rows, columns] + half[columns, rows]) / n)


def joint_covariance(
    cov: Array, psi: Array, own: Array, jacobian: Array, clusters: Codes | None, factor: float
) -> Array:
    """Return the covariance of the coefficients and Sigma, whose first block is ``cov``.

    Sigma errs by its ``own`` influence and by ``jacobian`` times the coefficients' error ``psi``.
    What ``cov`` holds beyond ``psi``, such as Windmeijer's correction, takes the second way too.
    """
    carry = np.vstack([np.eye(len(cov)), jacobian])
    influence = np.hstack([psi, own + psi @ jacobian.T])
    beyond = cov - factor * outer_sum(psi, clusters)
    return factor * outer_sum(influence, clusters) + carry @ beyond @ carry.T
