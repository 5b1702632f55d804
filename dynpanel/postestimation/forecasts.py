"""Run a fit's dynamics forward from each entity's last period."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dynpanel._options import choice
from dynpanel._typing import Array, Codes
from dynpanel.exceptions import FormulaError, PanelDataError, warn
from dynpanel.formula.spec import Role
from dynpanel.panel.design import CHUNK, Design
from dynpanel.panel.evaluate import Evaluator
from dynpanel.panel.transforms import entity_means
from dynpanel.postestimation.derived import NOT_CONVERGED, band
from dynpanel.postestimation.dynamics import Dynamics, read_dynamics, read_horizon
from dynpanel.postestimation.future import Future, continue_panel
from dynpanel.postestimation.prediction import regressor_values

if TYPE_CHECKING:
    from dynpanel.base.results import PanelResults


def forecast(
    self: PanelResults, steps: int = 1, exog: Any = None, *, alpha: float = 0.05
) -> pd.DataFrame:
    """Forecast the periods after each entity's last one in the sample, with its own effect.

    The intervals allow for future shocks and for the errors in the entity's effect and in the
    coefficients. They take the regressors' future as known, and shocks as normal with one
    variance. A period without an estimated time effect gets the latest one, with a warning.

    Parameters
    ----------
    steps : int, default 1
    exog : DataFrame or "last", optional
        The future of the time-varying regressors, with the entity and time columns. Only the
        entities in it are forecast. ``"last"`` holds each regressor at its last value. By default
        the future comes from the model's own data, such as rows that ``subset`` left out.
    alpha : float, default 0.05
        One less the coverage of the intervals.

    Returns
    -------
    DataFrame
        ``mean``, ``std_err``, ``lower`` and ``upper`` by entity and period. With several
        responses, these four stand under the name of each.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.SystemGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
    >>> res.forecast(2, "last").loc[1].index.tolist()
    [1984, 1985]
    """
    steps = read_horizon("steps", steps, 1)
    if isinstance(exog, str):
        choice("exog, unless it is a table,", exog, ("last",))
    critical, dynamics = self.critical_value(alpha), read_dynamics(self.record)
    model = self.live_model()
    design, future = model.design, continue_panel(model.design, steps, exog)
    evaluator = Evaluator(future.panel, model.source.scope, dict(design.memory))
    evaluator.set_sample(future.sample)
    regressors = _future_regressors(design, evaluator, future, steps)
    history = _history(design, dynamics, evaluator, future)
    mean, variance = _moments(self, design, dynamics, future.entities, regressors, history)
    labels = _labels(future, steps)
    _report_gaps(mean, regressors, design, future)
    if not self.converged:
        warn(NOT_CONVERGED)
    # From steps by responses by entities to responses by rows.
    mean, variance = (a.transpose(1, 2, 0).reshape(a.shape[1], -1) for a in (mean, variance))
    names = [response.name for response in self.record.responses]
    return band("mean", mean, np.sqrt(variance), critical, labels, names)


def _future_regressors(design: Design, evaluator: Evaluator, future: Future, steps: int) -> Array:
    """Return steps by columns by entities, with zeros for the lags of the responses."""
    values, shape = regressor_values(evaluator, design.spec), future.sample.shape
    rows, entities = future.origins + np.arange(steps + 1)[:, None], future.entities
    path, held = np.zeros((steps + 1, len(design.columns), len(entities))), False
    for j, column in enumerate(design.columns):
        path[:, j] = last = np.broadcast_to(column.values, design.usable.shape)[rows[0], entities]
        if column.role is Role.RESPONSE:
            path[:, j] = 0
        elif column.role is not Role.INVARIANT:
            path[:, j] = np.broadcast_to(values[column.name], shape)[rows, entities]
            if not np.allclose(path[0, j], last, rtol=0, atol=1e-9 * np.abs(last).max()):
                raise FormulaError(
                    f"{column.name} changes in the sample when later rows are added. Use center() "
                    "or standardize(), which remember what they learn, or compute it in the data."
                )
        for h in range(1, steps + 1) if column.role is Role.TIME else ():
            unknown = np.isnan(path[h, j])
            path[h, j, unknown], held = path[h - 1, j, unknown], held or unknown.any()
    if held:
        warn(
            "Some forecast periods have no estimated time effect, so the latest one stands in. "
            "The intervals do not allow for new shocks or a trend that all entities share."
        )
    return path[1:]


def _history(design: Design, dynamics: Dynamics, evaluator: Evaluator, future: Future) -> Array:
    """Return the last values of the variables behind the responses: lags by those by entities."""
    rows = future.origins + np.arange(2 - len(dynamics.left), 1)[:, None]
    grids = []
    for response, order in zip(design.responses, dynamics.orders, strict=True):
        variable, lag, _ = response.regressor.term.split()
        factor = evaluator(variable.shifted(lag, order).node)
        values = factor.columns[0].array
        grid = values if factor.levels is None else np.array([*factor.levels, np.nan])[values]
        grids.append(np.where(rows >= 0, grid[np.maximum(rows, 0), future.entities], np.nan))
    return np.stack(grids, axis=1)


def _moments(
    results: PanelResults,
    design: Design,
    dynamics: Dynamics,
    entities: Codes,
    regressors: Array,
    history: Array,
) -> tuple[Array, Array]:
    """Return the forecasts and their mean squared errors, steps by responses by entities."""
    coefficients, cov = results.record.coefficients, results.record.cov
    residuals, counts = results._residual_grids(), design.usable.sum(axis=0)
    effects = entity_means(residuals, design.usable)
    within = (residuals - effects)[:, design.usable]
    df = within.shape[1] - np.count_nonzero(counts)
    sigma = within @ within.T / (df or np.nan)
    sums = np.hstack([design.stack(design.columns, part).sum(axis=1) for part in design.chunks()])
    psi = dynamics.moving_average(coefficients, len(regressors))
    mean, variance = np.empty((2, len(psi), len(sigma), len(entities)))
    for start in range(0, len(entities), CHUNK):
        part, chosen = np.s_[..., start : start + CHUNK], entities[start : start + CHUNK]
        mean[part], path = run_forward(
            dynamics, coefficients, regressors[part], history[part], effects[:, 0, chosen]
        )
        means = sums[:, chosen] / counts[chosen]
        variance[part] = error_variance(psi, sigma, cov, path - means, counts[chosen])
    return mean, variance


def run_forward(
    dynamics: Dynamics, coefficients: Array, regressors: Array, history: Array, effects: Array
) -> tuple[Array, Array]:
    """Return the responses' path, and the regressors' with the lagged responses filled in."""
    past, path, responses = list(history), regressors.copy(), []
    for columns in path:
        # Only the lags that a term reads are touched, so that a gap elsewhere does no harm.
        for lag, column, variable in np.argwhere(dynamics.feedback):
            columns[column] += dynamics.feedback[lag, column, variable] * past[-lag][variable]
        responses.append(coefficients @ columns + effects)
        level = responses[-1].copy()
        for lag, variable, _ in np.argwhere(dynamics.left[1:]):
            level[variable] -= dynamics.left[lag + 1, variable, variable] * past[-lag - 1][variable]
        past.append(level)
    return np.array(responses), path


def error_variance(psi: Array, sigma: Array, cov: Array, deviations: Array, counts: Array) -> Array:
    r"""Return the mean squared error of each step, response and entity.

    With moving-average weights :math:`\Psi_j`, their running sum :math:`C_h` and :math:`T_i`
    residuals in the effect, it is :math:`\sum_j \Psi_j \Sigma \Psi_j' + C_h \Sigma C_h' / T_i +
    G V G'`. G weights by :math:`\Psi` the regressors' ``deviations`` from the entity's means.
    """
    total = psi.cumsum(axis=0)
    shocks = np.einsum("hab,bc,hac->ha", psi, sigma, psi).cumsum(axis=0)
    effect = np.einsum("hab,bc,hac->ha", total, sigma, total)
    variance = shocks[..., None] + effect[..., None] / counts
    for h in range(len(psi)):
        slopes = np.tensordot(psi[h::-1], deviations[: h + 1], (0, 0))
        slopes = slopes.reshape(len(sigma), len(cov), -1)
        variance[h] += np.einsum("akn,akn->an", slopes, cov @ slopes)
    return variance


def _labels(future: Future, steps: int) -> pd.MultiIndex:
    """Label by entity and period. Times are as the data write them, if the data have them all."""
    index, entities = future.panel.index, future.entities
    periods = (future.origins + index.offsets[entities])[:, None] + np.arange(1, steps + 1)
    distinct, codes = np.unique(periods.ravel(), return_inverse=True)
    if np.isin(distinct, index.times.index).all():
        times = pd.Index(index.times.loc[distinct])
    else:
        times = pd.Index([index.calendar.label(period) for period in distinct])
    who = index.entities[entities].repeat(steps)
    keys = [who.get_level_values(level) for level in range(who.nlevels)]
    return pd.MultiIndex.from_arrays([*keys, times[codes]], names=[*who.names, index.time])


def _report_gaps(mean: Array, regressors: Array, design: Design, future: Future) -> None:
    """Warn of forecasts that lack a regressor. Refuse if a whole step does."""
    missing = np.isnan(mean.sum(axis=1))
    if not missing.any():
        return
    step, entity = np.argwhere(missing)[0]
    cell = np.zeros_like(future.sample)
    cell[future.origins[entity] + step + 1, future.entities[entity]] = True
    lacking = [design.names[j] for j in np.flatnonzero(np.isnan(regressors[step, :, entity]))]
    cause = (
        f"{lacking[0] if lacking else 'a lag of the response'} is missing, or has a level that "
        f"the fit did not see, for {future.panel.index.describe(cell)}. Give the regressors' "
        "future in exog, or hold them fixed with exog='last'."
    )
    if missing.all(axis=1).any():
        raise PanelDataError(f"Cannot forecast: {cause}")
    warn(f"{missing.sum():,} of {missing.size:,} forecasts are NaN: {cause}")
