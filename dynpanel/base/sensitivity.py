"""How the effect of a time-invariant regressor moves with its correlation with the entity effect.

Let f~ be the regressor net of the other exogenous time-invariant ones. Write the entity effect as
``delta f~ + v``, where v is uncorrelated with every instrument. The fit then estimates
``gamma + delta``, under any weighting matrix, and its residuals hold v. With rho the correlation of
f~ and the effect::

    delta = rho / sqrt(1 - rho^2) * sd(v) / sd(f~)
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynpanel._linalg import inverse
from dynpanel._options import flag, listing
from dynpanel._typing import Array
from dynpanel.base.state import FitState
from dynpanel.base.stored import StoredResults
from dynpanel.core.covariance import delta_method
from dynpanel.core.fit import Estimates, Fit
from dynpanel.exceptions import DynpanelError
from dynpanel.findings import Finding, report, warning
from dynpanel.formula.spec import Role
from dynpanel.panel.design.design import Column
from dynpanel.panel.partitions import Partition, Partitions
from dynpanel.postestimation.coefficients import (
    null_distribution,
    read_alpha,
    report_of,
    shown_topics,
    state_of,
)
from dynpanel.postestimation.derived import DerivedResults, by_delta_method, delta_remarks
from dynpanel.postestimation.dynamics import long_run_findings, read_dynamics
from dynpanel.postestimation.plots import add_legend, add_warnings, axes, literal
from dynpanel.tables.summary import PanelSummary, coverage


class SecondRegression(NamedTuple):
    """How an estimator finds the coefficients of the time-invariant regressors."""

    exogenous: list[Column]  # those that instrument themselves, with the intercept
    partitions: Partitions  # of the entities of either stage
    by_row: bool  # whether an entity counts once for each of its rows, or only once


class Sensitivity:
    """A time-invariant effect under assumed correlations, as `PanelResults.sensitivity` gives it.

    Attributes
    ----------
    term : str
    correlations : ndarray
    alpha : float

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.FEF.from_formula(
    ...     "lwage ~ wks + union | ed + fem", dp.datasets.load("wages"), entity="id", time="year"
    ... ).fit()
    >>> res.sensitivity("ed", [0, 0.3]).summary_frame()["coef"].round(3).tolist()
    [0.068, 0.034]
    """

    def __init__(
        self, term: str, line: DerivedResults, correlations: Array, alpha: float, remarks: list[str]
    ) -> None:
        self.term = term
        self.correlations = correlations
        self.alpha = alpha
        self._line = line  # the effect at rho = 0, and its fall for each unit of `_tangent`
        self._remarks = remarks

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What was found about these estimates, and the warnings of their fit."""
        return self._line.findings

    def _at(self, correlations: Array, *remarks: str) -> DerivedResults:
        """Return the effect at each of these correlations."""
        line = state_of(self._line)
        names = [f"rho = {rho:g}" for rho in correlations]
        weights = np.column_stack([np.ones(len(names)), -_tangent(correlations)])
        found = [
            replace(f, invalid_errors=f.invalid_errors and tuple(names)) for f in self.findings
        ]
        cov = delta_method(weights, line.record.cov)
        estimates = Estimates(
            names, weights @ line.record.params, cov, line.record.use_t, findings=tuple(found)
        )
        df = self._line.df_resid_inference
        return DerivedResults(estimates, df, line.origin, self._line.title, remarks)

    def summary_frame(self, alpha: float | None = None) -> pd.DataFrame:
        """Return the columns of a fit's ``summary_frame``, with a row for each correlation."""
        frame = self._at(self.correlations).summary_frame(self.alpha if alpha is None else alpha)
        return frame.set_axis(pd.Index(self.correlations, name="correlation"))

    @property
    def breakdown(self) -> float:
        """The correlation nearest to 0 at which the interval holds zero. NaN if it is not valid."""
        effect, fall = self._line.params
        null = null_distribution(self._line.use_t, self._line.df_resid_inference)
        critical = null.isf(self.alpha / 2)
        # The interval holds zero where this quadratic form in (1, -tangent) is not positive.
        form = (
            np.outer([effect, fall], [effect, fall]) - critical**2 * state_of(self._line).record.cov
        )
        if any(found.invalid_errors for found in self.findings) or not np.isfinite(form).all():
            return np.nan
        if form[0, 0] <= 0:
            return 0.0
        return _correlation(min(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]).real, key=abs))

    def _verdict(self) -> str:
        effect, fall = self._line.params
        rho = self.breakdown
        interval = f"The {coverage(self.alpha)} interval"
        words = f"{interval} first holds zero at a correlation of {rho:.2f}."
        if rho == 0:
            words = f"{interval} holds zero even without any correlation."
        if np.isnan(rho):
            words = "The standard errors are not valid, so there is no breakdown point."
        if fall:
            words += f" The estimate itself is zero at {_correlation(effect / fall):.2f}."
        return words

    def summary(self) -> PanelSummary:
        """Return the table and its meaning, to print or to write with ``as_latex`` and the like."""
        meaning = (
            f"rho is the correlation of {self.term} with the entity effect, given the other "
            "time-invariant regressors outside corr(). The fit assumes 0, which no test can check."
        )
        return self._at(self.correlations, self._verdict(), meaning, *self._remarks).summary(
            self.alpha
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the effect and its band against the correlation, and return the Figure."""
        breakdown = self.breakdown
        marked = [0, np.nan_to_num(breakdown) * 1.05, *self.correlations]
        grid = np.linspace(max(min(marked), -0.999), min(max(marked), 0.999), 201)
        table = report_of(self._at(grid)).intervals(self.alpha)
        ax = axes(ax)
        ax.axhline(0, color="grey", linewidth=0.8)
        ax.axvline(0, color="grey", linewidth=0.8)
        (line,) = ax.plot(grid, table["coef"])
        area = ax.fill_between(grid, table["lower"], table["upper"], fc=line.get_c(), alpha=0.2)
        handles = {f"Estimate, with {coverage(self.alpha)} intervals": (area, line)}
        if abs(breakdown) > 0:
            mark = ax.axvline(breakdown, color="black", linestyle="--", linewidth=1)
            handles[f"The interval first holds zero at {breakdown:.2f}"] = mark
        ax.set_xlabel(literal(f"Correlation of {self.term} with the entity effect"))
        ax.set_ylabel(literal(self._line.title))
        add_legend(ax, list(handles.values()), list(handles))
        return add_warnings(ax, shown_topics(self))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _tangent(rho: Array) -> Array:
    return rho / np.sqrt(1 - rho**2)


def _correlation(tangent: float) -> float:
    return float(tangent / np.hypot(1, tangent))


def sensitivity(
    results: StoredResults,
    second: SecondRegression,
    findings: Callable[[], Sequence[Finding]],
    term: str,
    correlations: Any,
    long_run: bool,
    alpha: float,
) -> Sensitivity:
    """Return what `PanelResults.sensitivity` describes."""
    state = state_of(results)
    df = results.df_resid_inference
    fit = state.record
    rhos = _read_correlations(correlations)
    alpha = read_alpha(alpha)
    _check_term(fit, term, second)
    found = []
    # The effect is gamma over this, which is linear in the parameters.
    divisor = 1.0
    divisor_slope = np.zeros(len(fit.names))
    if flag("long_run", long_run):
        dynamics = read_dynamics(fit)
        divisor = dynamics.autoregressive(fit.coefficients).sum()
        divisor_slope = -dynamics.feedback.sum(axis=0)[:, 0]
        found += long_run_findings(fit, df, dynamics, [term])

    both = _with_variance_ratio(state, second, term)
    gamma, ratio = both.params[[fit.names.index(term), -1]]
    ratio_error = np.sqrt(both.cov[-1, -1])
    found += _imprecise_spread(ratio, ratio_error)
    report(found)
    values = np.array([gamma, np.sqrt(max(ratio, 0))]) / divisor
    slopes = np.outer(-values, np.append(divisor_slope, 0)) / divisor
    slopes[0, fit.names.index(term)] += 1 / divisor
    # A root's slope has no bound near zero. At half a standard error, a 95% interval around zero
    # just reaches the root of the ratio's upper limit.
    slopes[1, -1] = 1 / (2 * np.sqrt(max(ratio, ratio_error / 2)) * divisor)
    estimates = by_delta_method(both, ["effect", "fall"], values, slopes, found)
    title = f"{'Long-run effect' if long_run else 'Effect'} of {term} on {fit.response_names[0]}"
    line = DerivedResults(estimates, df, state.origin, title, [])
    state_of(line).inherit(findings)
    remarks = delta_remarks(fit)
    if fit.intervals == "inverted":
        remarks.append("These are Wald intervals, where the fit's own table has inverted sets.")
    return Sensitivity(term, line, rhos, alpha, remarks)


def _with_variance_ratio(state: FitState, second: SecondRegression, term: str) -> Fit:
    """Return the fit with ``Var(v) / Var(f~)`` as one more parameter.

    Var(v) is the mean product of an entity's residuals in two different periods. That needs no
    model of the errors' variances, but only that they are serially uncorrelated.
    """
    fit = state.record
    design = state.design
    data = (*design.responses, *design.columns)
    to_residual = np.append(1, -fit.params)
    place = [column.name for column in second.exogenous].index(term)

    def terms(part: Partition) -> tuple[Array, Array, Array, Array]:
        """Return the entities' weights, f, and the mean products of e with [y, X] by entity."""
        n = part.counts
        weights = part.weighted(n if second.by_row else np.minimum(n, 1))
        x = part.stack(data)
        e = np.tensordot(to_residual, x, 1)
        products = np.einsum("atn,tn->an", x, e.sum(axis=0) - e) / np.maximum(n * (n - 1), 1)
        f = part.stack(second.exogenous) * np.sqrt(weights / np.maximum(n, 1))
        return weights, f, weights * (n > 1), products

    def sums(part: Partition) -> tuple[float, Array, float, Array]:
        weights, f, paired, products = terms(part)
        return weights.sum(), np.einsum("atn,btn->ab", f, f), paired.sum(), products @ paired

    total, ff, total_paired, products = design.partitions.sum(sums)
    if not total_paired:
        raise design.too_few_periods(2, "telling the entity effect from the error")
    inverted = inverse(ff)[place]
    to_net = inverted / inverted[place]  # f~ is this combination of the columns
    f_variance = 1 / (inverted[place] * total)
    v_variance = to_residual @ products / total_paired
    ratio = v_variance / f_variance
    slope = -2 * products[1:] / total_paired / f_variance  # of the ratio, in the parameters
    psi = state.influence()

    def rows(part: Partition) -> Array:
        """Return the fit's influence function, and the ratio's if the parameters were known."""
        weights, f, paired, products = terms(design.partitions.matching(part))
        of_v = paired * (to_residual @ products - v_variance) / total_paired
        of_f = (np.square(np.tensordot(to_net, f, 1)).sum(axis=0) - weights * f_variance) / total
        return np.column_stack([psi.of(part), (of_v - ratio * of_f) / f_variance])

    cov = fit.small_factor * state.covariance().outer(second.partitions, rows)
    cov[:-1, :-1] = fit.cov  # which may hold a correction that the influence function lacks
    to_both = np.eye(len(cov))
    to_both[-1, :-1] = slope
    return replace(
        fit,
        names=[*fit.names, "the variance ratio"],
        params=np.append(fit.params, ratio),
        cov=to_both @ cov @ to_both.T,
    )


def _imprecise_spread(ratio: float, std_err: float) -> list[Finding]:
    if not ratio < 2 * std_err:
        return []
    finding = "The estimated variance of the entity effect is within two standard errors of zero."
    if ratio < 0:
        finding = "The estimated variance of the entity effect is negative, and is set to zero."
    remedy = "The intervals away from a correlation of 0 are only rough."
    return [warning("Uncertain effect variance", "inference", finding, remedy)]


def _read_correlations(correlations: Any) -> Array:
    if correlations is None:
        return np.arange(-5, 6) / 10
    rhos = np.atleast_1d(correlations)
    if rhos.ndim > 1 or rhos.dtype.kind not in "iuf" or not (len(rhos) and all(abs(rhos) < 1)):
        raise DynpanelError(
            f"correlations must list numbers between -1 and 1, as [0, 0.3] does, not {rhos}."
        )
    return rhos.astype(float)


def _check_term(fit: Fit, term: str, second: SecondRegression) -> None:
    """Refuse all but a time-invariant column that is assumed uncorrelated with the effect."""
    if not fit.having(Role.INTERCEPT) and fit.cell_effects is None:
        raise DynpanelError("A correlation needs a model with an intercept. Take 0 + out.")
    exogenous = [column.name for column in second.exogenous]
    allowed = [name for name in fit.slopes if name in exogenous]
    if term in allowed:
        return
    column = fit.column_of.get(str(term))
    if column is None:
        reason = "is not the name of one coefficient"
    elif column.added:
        reason = "is a term of cre, which is there to take up correlation with the effect"
    elif column.role is Role.INVARIANT:
        reason = "rests on other instruments, and may already be correlated with the effect"
    else:
        reason = "is not a time-invariant regressor"
    raise DynpanelError(
        "sensitivity() is for a time-invariant regressor that is assumed uncorrelated with the "
        f"entity effect: here {listing(allowed, 'or', most=30) or 'none'}. {term!r} {reason}."
    )
