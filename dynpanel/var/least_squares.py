"""Least squares without the entity effects.

The model is ``y_t = Phi y_t-1 + B x_t + u_t``, in first differences or forward deviations. The
latter have the cross-products of deviations from the entity's mean. With x partialled out, Phi is
least squares or one of the `corrections`. B is then least squares, given Phi.
"""

from dataclasses import dataclass

import numpy as np

from dynpanel._linalg import inverse
from dynpanel._typing import Array
from dynpanel.core.influence import Influence
from dynpanel.formula.spec import Role
from dynpanel.panel.design import Design
from dynpanel.panel.partitions import Partition
from dynpanel.panel.transforms import Transform
from dynpanel.var.corrections import Correction, Derivatives, Pooled
from dynpanel.var.lags import lag_columns_of
from dynpanel.var.sigma import gram, products, transformed_data


@dataclass(frozen=True)
class LeastSquaresFit:
    """The coefficients of the design's columns, response by response."""

    params: Array
    influence: Influence
    regressor_gram: Array  # the cross-products of the transformed columns
    solved: bool


def fit_least_squares(design: Design, transform: Transform, correct: Correction) -> LeastSquaresFit:
    """Estimate from one pass of cross-products. The design has one lag of every response."""
    m = len(design.responses)
    k = len(design.columns)
    (lag_columns,) = lag_columns_of(design)
    x_columns = np.setdiff1d(np.arange(k), lag_columns)
    # The places in the transformed data of the responses and their lags, and of x.
    own = np.append(np.arange(m), m + lag_columns)
    x = m + x_columns

    def counts(part: Partition) -> tuple[Array, Array]:
        return part.weighted(np.where(part.counts > 0, 1.0, 0.0)), part.weighted(part.counts)

    def sums(part: Partition) -> tuple[Array, float, float]:
        data = transformed_data(part, design, transform)
        entities, periods = counts(part)
        return gram(data, data), entities.sum(), periods.sum()

    total, n_entities, n_periods = design.partitions.sum(sums)
    xx_inverse = inverse(total[np.ix_(x, x)])
    on_x = total[np.ix_(own, x)] @ xx_inverse
    partialled = total[np.ix_(own, own)] - on_x @ total[np.ix_(x, own)]
    q = partialled[m:, m:]
    q_inverse = inverse(q)
    ols = partialled[:m, m:] @ q_inverse
    ee = partialled[:m, :m] - ols @ partialled[m:, :m]
    has_regressors = bool(design.having(Role.EXOGENOUS))
    corrected = correct(Pooled(ols, q, ee, n_entities, n_periods, has_regressors))
    phi = corrected.phi

    def by_column(of_phi: Array, of_b: Array) -> Array:
        joined = np.empty((*of_phi.shape[:-1], k))
        joined[..., lag_columns] = of_phi
        joined[..., x_columns] = of_b
        return joined

    def influence(part: Partition) -> Array:
        data = transformed_data(part, design, transform)
        y, lag = np.split(data[own] - np.tensordot(on_x, data[x], 1), 2)
        e = y - np.tensordot(ols, lag, 1)
        d_ols = products(e, lag) @ q_inverse
        d_phi = corrected.derivative(
            Derivatives(d_ols, products(lag, lag), products(e, e), *counts(part))
        )
        d_b = products(y - np.tensordot(phi, lag, 1), data[x]) @ xx_inverse - d_phi @ on_x[m:]
        return by_column(d_phi, d_b).reshape(part.n_entities, -1)

    b = on_x[:m] - phi @ on_x[m:]
    return LeastSquaresFit(
        params=by_column(phi, b).ravel(),
        influence=Influence(design.partitions, m * k, influence),
        regressor_gram=total[m:, m:],
        solved=corrected.solved,
    )
