"""The results of the likelihood estimators."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._typing import Array
from dynpanel.base.results import PanelResults
from dynpanel.base.score_sets import ScoreSetResults, ScoreState
from dynpanel.base.serial_correlation import UncorrelatedErrorsResults
from dynpanel.core.weak_iv.score_profile import EstimatingEquations
from dynpanel.exceptions import DynpanelError
from dynpanel.formula.spec import Role
from dynpanel.postestimation.coefficients import shown_topics
from dynpanel.postestimation.plots import add_warnings, axes, literal
from dynpanel.qml.estimate import QMLDetails, equations_of
from dynpanel.qml.search import maxima_table
from dynpanel.tables.summary import Facts, Table, number


class LikelihoodResults(PanelResults):
    """Results whose details hold ``llf`` and ``n_params``."""

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood, constants included."""
        return self._details.llf

    @property
    def n_params(self) -> int:
        """The number of free parameters, with the variances and the projection's coefficients."""
        return self._details.n_params

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``-2 llf + 2 n_params``."""
        return -2 * self.llf + 2 * self.n_params

    @property
    def bic(self) -> float:
        """Schwarz's criterion, ``-2 llf + log(nobs) n_params``."""
        return -2 * self.llf + float(np.log(self.nobs)) * self.n_params

    def _summary_facts(self) -> Facts:
        criteria = {"Log-likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
        return [(name, f"{value:,.2f}") for name, value in criteria.items()]


class _QMLState(ScoreState):
    def equations(self) -> EstimatingEquations:
        return equations_of(self.model().likelihood(), self.record.fit_options["root"])


class QMLResults(LikelihoodResults, ScoreSetResults, UncorrelatedErrorsResults):
    """The results of `FixedEffectsQML` and `RandomEffectsQML`.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.FixedEffectsQML.from_formula(
    ...     "n ~ L.n + w", dp.datasets.load("empluk"), entity="firm", time="year"
    ... ).fit()
    >>> list(res.variance_params.index)
    ['sigma2_u', 'sigma2_initial', 'omega']
    >>> list(res.maxima.columns)
    ['L.n', 'w', 'llf', 'admissible', 'chosen']
    """

    _state_class = _QMLState
    _details: QMLDetails

    @property
    def variance_params(self) -> pd.DataFrame:
        """The variance parameters and their standard errors.

        ``sigma2_u`` is the idiosyncratic error's variance, and ``sigma2_initial`` that of the first
        period's projection error. Fixed effects add their ratio ``omega``. Random effects add
        ``sigma2_alpha``, and the effect's covariance with the projection error, ``cov_initial``.
        They differ by length of run, and are averaged over the entities.

        With ``period_variances=True`` each period has a row, such as ``sigma2_u[1984]``.
        ``sigma2_u`` is then the mean over a run, and there is no ``omega``.
        """
        columns = {v.name: [v.estimate, v.std_err] for v in self._details.variances}
        return pd.DataFrame(columns, ["estimate", "std err"]).T

    @property
    def error_variances(self) -> pd.Series | None:
        """The error's variance in each period, or None without ``period_variances=True``."""
        variances = self._details.error_variances
        return None if variances is None else variances.copy()

    @property
    def maxima(self) -> pd.DataFrame:
        """Each maximum found: its coefficients, ``llf``, and if ``admissible`` and ``chosen``."""
        return maxima_table(self._details.maxima, self._record.names)

    @property
    def projections(self) -> pd.DataFrame:
        """Each first-period projection: the lengths of run that share it, and its size."""
        return pd.DataFrame([asdict(size) for size in self._details.projections])

    @property
    def _lag(self) -> str:
        return next(c.name for c in self._record.columns if c.role is Role.RESPONSE)

    def profile(self, grid: Any = None) -> pd.Series:
        """Return the log-likelihood at values of the lag coefficient, maximised over all else.

        Parameters
        ----------
        grid : array_like, optional
            The values. By default they include the maxima, and reach beyond them on both sides.

        Returns
        -------
        Series
            Indexed by the lag coefficient. It is NaN where no maximum was reached.

        Examples
        --------
        >>> import dynpanel as dp
        >>> model = dp.FixedEffectsQML.from_formula(
        ...     "n ~ L.n + w + k", dp.datasets.load("snmesp"), entity="firm", time="year"
        ... )
        >>> model.fit().profile([0.7, 0.8, 0.9]).idxmax().item()
        0.8
        """
        values = self._default_grid() if grid is None else _read_grid(grid)
        likelihood = self._state.model().likelihood()
        maxima = [likelihood.conditional(np.array([[value]])) for value in values]
        llf = [maximum.llf if maximum.converged else np.nan for maximum in maxima]
        return pd.Series(llf, pd.Index(values, name=self._lag), name="llf", dtype=float)

    def plot_profile(self, grid: Any = None, *, ax: Any = None) -> Any:
        """Draw the `profile` of the log-likelihood, with its maxima and the estimate.

        Parameters
        ----------
        grid : array_like, optional
            Values of the lag coefficient. The maxima in their range are added to them.
        ax : Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.FixedEffectsQML.from_formula(
        ...     "lwage ~ L.lwage", dp.datasets.load("wages"), entity="id", time="year"
        ... ).fit()
        >>> res.plot_profile().axes[0].get_ylabel()
        'Profile log-likelihood'
        """
        values = self._default_grid() if grid is None else _read_grid(grid)
        maxima = self._lag_maxima
        maxima = maxima[maxima["lag"].between(values.min(), values.max()) & self.converged]
        profile = self.profile(np.union1d(values, maxima["lag"]))
        ax = axes(ax)
        (line,) = ax.plot(profile.index, profile.to_numpy())
        colour = line.get_color()
        for admissible, group in maxima.groupby("admissible", sort=False):
            label = "Admissible maximum" if admissible else "Inadmissible maximum"
            face = colour if admissible else "white"
            ax.plot(group["lag"], group["llf"], "o", color=colour, mfc=face, label=label)
        estimate = self.params[self._lag]
        label = f"{'Estimate' if self.converged else 'Not converged'}: {estimate:.3f}"
        ax.axvline(estimate, color="grey", linestyle=":", zorder=1, label=label)
        ax.set(xlabel=literal(f"Coefficient of {self._lag}"), ylabel="Profile log-likelihood")
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.legend()
        return add_warnings(ax, shown_topics(self))

    @property
    def _lag_maxima(self) -> pd.DataFrame:
        """The maxima's lag coefficients and ``llf``, whatever the regressors are called."""
        lag = self._record.names.index(self._lag)
        rows = [
            (maximum.params[lag], maximum.llf, maximum.admissible)
            for maximum in self._details.maxima
        ]
        return pd.DataFrame(rows, columns=["lag", "llf", "admissible"])

    def _default_grid(self) -> Array:
        maxima = self._lag_maxima["lag"].to_numpy()
        margin = max(np.ptp(maxima) / 3, 0.25)
        return np.union1d(np.linspace(maxima.min() - margin, maxima.max() + margin, 80), maxima)

    def _summary_facts(self) -> Facts:
        projection = self._details.projection
        facts = [
            *super()._summary_facts(),
            ("Projection", projection if isinstance(projection, str) else "named terms"),
            ("Maxima found", len(self._details.maxima) if self.converged else 0),
        ]
        if self._details.error_variances is not None:
            facts.append(("Error variance", "by period"))
        return facts

    def _summary_tables(self, alpha: float) -> list[Table]:
        rows = [(v.name, number(v.estimate), number(v.std_err)) for v in self._details.variances]
        variances = Table("", ("Variance parameters", "estimate", "std err"), rows, "lrr")
        return [*super()._summary_tables(alpha), variances]


def _read_grid(grid: Any) -> Array:
    try:
        values = np.atleast_1d(np.asarray(grid, dtype=float))
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not len(values) or not (np.abs(values) < 1e6).all():
        raise DynpanelError(f"grid must list values of the lag coefficient, not {grid!r}.")
    return values
