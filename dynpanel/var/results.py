"""The results of a panel VAR."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, cast

import numpy as np
import pandas as pd

from dynpanel._linalg import lower_triangle, quadratic_form
from dynpanel._options import choice, flag, listing
from dynpanel._typing import Array, Codes
from dynpanel.base.results import PanelResults
from dynpanel.base.serial_correlation import arellano_bond_tests
from dynpanel.base.state import FitState
from dynpanel.core.autoregression import companion_eigenvalues
from dynpanel.exceptions import DynpanelError
from dynpanel.findings import Finding, report, warning
from dynpanel.inference import HypothesisTest, chi2_test
from dynpanel.postestimation.coefficients import shown_topics, standard_errors, state_of
from dynpanel.postestimation.diagnosis import of_test
from dynpanel.postestimation.dynamics import read_horizon
from dynpanel.postestimation.plots import add_warnings, axes
from dynpanel.tables.summary import Facts, Table, number
from dynpanel.two_stage.estimate import TwoStageDetails
from dynpanel.var.estimate import LikelihoodVARDetails
from dynpanel.var.methods import GMM, METHODS, consistency
from dynpanel.var.process import (
    Bands,
    Process,
    ProcessEstimate,
    estimate_process,
    lag_columns,
    lag_params,
    largest_modulus,
)
from dynpanel.var.responses import ImpulseResponses, VarianceDecomposition, position, stable

Responses = str | int | Sequence[str | int]
_CLIPPED = warning(
    "Adjusted covariance of sigma_u",
    "inference",
    "The two-way covariance of the lag matrices and sigma_u had negative eigenvalues, which are "
    "set to zero. That raises the standard errors of sigma_u, and widens the bands.",
)


class PanelVARResults(PanelResults):
    """The results of `PanelVAR`, with the names of statsmodels' VAR results.

    The likelihood methods add ``llf``, ``aic``, ``bic``, ``maxima`` and ``stationarity_test()``.
    GMM adds all that `GMMResults` has. With time-invariant regressors they add all that
    `TwoStageResults` has, and the method's own members are those of ``first_stage``.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.PanelVAR.from_formula(
    ...     "n + w ~ L.n + L.w", dp.datasets.load("snmesp"),
    ...     entity="firm", time="year", time_effects=True,
    ... ).fit()
    >>> res.coefs.round(2)
    array([[[1.01, 0.08],
            [0.01, 0.68]]])
    """

    def _keep_all(self) -> None:
        super()._keep_all()
        process_estimate(self._state)

    def _checks(self) -> list[Finding]:
        # Results that earlier versions saved lack what is reported with a new fit.
        found = [consistency(self.method), *process_findings(self._state), *super()._checks()]
        method = METHODS[self.method]
        is_tested = method.family == GMM or self._inner_fits()
        # A bias alone would correlate the residuals.
        if is_tested or method.is_biased or not (self.converged and self._state.has_model):
            return found
        return [*found, self._serial_correlation()]

    def _serial_correlation(self) -> Finding:
        """Test all the equations together, by Arellano and Bond's statistic of order 2."""
        test = self._record.qualified(arellano_bond_tests(self._state, 2)["ar2"])
        finding = "The errors seem serially correlated, which biases the estimates."
        remedy = "Add a second lag, with method='difference' or 'system'."
        rejected = warning("Serial correlation", "test", finding, remedy)
        passed = "There is no sign of serial correlation in the errors."
        return of_test(test, passed, rejected)

    # ----- The process

    @property
    def _lag_columns(self) -> Codes:
        return lag_columns(self._record.responses, self._record.columns)

    @property
    def method(self) -> str:
        """The estimator."""
        return self._record.options["method"]

    @property
    def names(self) -> list[str]:
        """The responses."""
        return self._record.response_names

    @property
    def neqs(self) -> int:
        """The number of equations."""
        return len(self.names)

    @property
    def k_ar(self) -> int:
        """The lag order."""
        return len(self._lag_columns)

    @property
    def _lag_params(self) -> Codes:
        """The position in ``params`` of each entry of `coefs`; -1 for a lag that is left out."""
        return lag_params(self._lag_columns, len(self._record.columns))

    @property
    def coefs(self) -> Array:
        """The lag matrices: ``coefs[l - 1, i, j]`` multiplies lag l of response j in equation i."""
        return np.append(self._record.params, 0)[self._lag_params]

    @property
    def coefs_exog(self) -> pd.DataFrame:
        """All other coefficients, equations by regressors."""
        columns = [column.name for column in self._record.columns]
        table = pd.DataFrame(self._record.coefficients, self.names, columns, copy=True)
        return table.iloc[:, np.setdiff1d(np.arange(len(columns)), self._lag_columns)]

    def _process(self) -> Process:
        """Return the lag matrices and Sigma."""
        return Process(self.coefs, process_estimate(self._state).sigma)

    def _process_vector(self) -> Array:
        return self._process().vector

    @property
    def sigma_u(self) -> pd.DataFrame:
        """The covariance of the errors, from residuals that are free of the entity effects."""
        return pd.DataFrame(process_estimate(self._state).sigma, self.names, self.names, copy=True)

    @property
    def roots(self) -> Array:
        """The roots of ``|I - A_1 z - ... - A_p z^p|``, the largest first.

        As in statsmodels, they are the reciprocals of the companion matrix's eigenvalues, and
        lie outside the unit circle if the process is stable.
        """
        values = companion_eigenvalues(self.coefs)
        return np.divide(1, values, out=np.full_like(values, np.inf), where=values != 0)

    def is_stable(self) -> bool:
        """Say whether shocks die out: whether all `roots` lie outside the unit circle."""
        return largest_modulus(self.coefs) < 1

    def plot_roots(self, ax: Any = None) -> Any:
        """Draw the companion matrix's eigenvalues and the unit circle, and return the Figure."""
        values = companion_eigenvalues(self.coefs)
        ax = axes(ax, (4.5, 4.5))
        angles = np.linspace(0, 2 * np.pi, 200)
        ax.plot(np.cos(angles), np.sin(angles), color="0.4", linewidth=0.8)
        ax.axhline(0, color="0.8", linewidth=0.8)
        ax.axvline(0, color="0.8", linewidth=0.8)
        ax.scatter(values.real, values.imag, zorder=3)
        ax.set_title("Eigenvalues of the companion matrix", fontsize="medium")
        ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
        return add_warnings(ax, shown_topics(self))

    def ma_rep(self, maxn: int = 10) -> Array:
        """Return the moving-average matrices of lags 0 to ``maxn``."""
        return self.irf(read_horizon("maxn", maxn, 0)).irfs

    def orth_ma_rep(self, maxn: int = 10) -> Array:
        """Return `ma_rep` times the Cholesky factor of `sigma_u`."""
        return self.irf(read_horizon("maxn", maxn, 0)).orth_irfs

    def long_run_effects(self) -> Array:
        """Return the sum of all moving-average matrices. For regressors, see `long_run`."""
        return stable(self._process()).long_run()

    # ----- Shocks

    def irf(
        self, periods: int = 10, *, var_order: Responses | None = None, **bands: Any
    ) -> ImpulseResponses:
        """Return the impulse responses: plain, orthogonalised, generalised and cumulative.

        Parameters
        ----------
        periods : int, default 10
            The last horizon.
        var_order : list of str or int, optional
            The Cholesky order: a response is moved at once only by its own shock and those before
            it. By default it is the formula's. The arrays keep the formula's order either way.
        bands : {"delta", "bootstrap"}
            The delta method on the joint covariance of `coefs` and `sigma_u`, or percentiles of
            fits to resampled entities.
        replications, seed, n_jobs, progress
            For the bootstrap, as in `bootstrap`.

        Returns
        -------
        ImpulseResponses

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.PanelVAR.from_formula(
        ...     "n + w ~ L.n + L.w", dp.datasets.load("snmesp"),
        ...     entity="firm", time="year", time_effects=True,
        ... ).fit()
        >>> res.irf(5).irfs[:3, 0, 1].round(3)
        array([0.   , 0.083, 0.14 ])
        """
        periods = read_horizon("periods", periods, 0)
        order = self._cholesky_order(var_order)
        return ImpulseResponses(
            self._bands(**bands), self.names, periods, order, shown_topics(self)
        )

    def fevd(
        self,
        periods: int = 10,
        *,
        var_order: Responses | None = None,
        generalized: bool = False,
        **bands: Any,
    ) -> VarianceDecomposition:
        """Return each shock's share in the variance of the forecast errors.

        Parameters
        ----------
        periods : int, default 10
            The last horizon; the first is 1.
        generalized : bool, default False
            Use generalised shocks, which need no order. They overlap, so their shares are scaled
            to add up to 1.
        var_order, bands, replications, seed, n_jobs, progress
            As in `irf`.

        Returns
        -------
        VarianceDecomposition

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.PanelVAR.from_formula(
        ...     "n + w ~ L.n + L.w", dp.datasets.load("snmesp"),
        ...     entity="firm", time="year", time_effects=True,
        ... ).fit()
        >>> res.fevd(5).decomp.shape
        (2, 5, 2)
        """
        periods = read_horizon("periods", periods, 1)
        order = self._cholesky_order(var_order)
        shock = "generalized" if flag("generalized", generalized) else "orthogonal"
        estimated = self._bands(**bands)
        return VarianceDecomposition(
            estimated, self.names, periods, order, shock, shown_topics(self)
        )

    def _bands(self, bands: str = "delta", **bootstrap: Any) -> Bands:
        """Return the bands that the options of `irf` and `fevd` ask for."""
        unknown = sorted(set(bootstrap) - {"replications", "seed", "n_jobs", "progress"})
        if unknown:
            raise TypeError(
                f"There is no option {unknown[0]!r}. The bands take bands, replications, seed, "
                "n_jobs and progress."
            )
        report(self._invalidating(self._lag_params))
        draws = None
        if choice("bands", bands, ("delta", "bootstrap")) == "bootstrap":
            resampled = self.bootstrap(statistic=PanelVARResults._process_vector, **bootstrap)
            draws = np.ascontiguousarray(resampled.draws)  # as when reopened, so they round alike
        elif bootstrap:
            raise DynpanelError(f"{next(iter(bootstrap))} goes with bands='bootstrap'.")
        estimate = process_estimate(self._state)
        if estimate.n_clipped:
            report([_CLIPPED])
        df = self.df_resid_inference if self.use_t else None
        return Bands(self._process(), estimate.cov, df, draws)

    def _invalidating(self, places: Codes) -> list[Finding]:
        return self._record.invalidating(np.isin(np.arange(len(self._record.names)), places))

    def _positions(self, responses: Responses) -> list[int]:
        one = isinstance(responses, str | Integral) or not np.iterable(responses)
        listed: Any = [responses] if one else responses
        return list(dict.fromkeys(position(response, self.names) for response in listed))

    def _cholesky_order(self, var_order: Responses | None) -> list[int]:
        order = self._positions(self.names if var_order is None else var_order)
        if len(order) != self.neqs:
            raise DynpanelError(f"var_order must list each of {listing(self.names)} once.")
        return order

    # ----- Tests

    def test_causality(
        self, caused: Responses, causing: Responses | None = None, kind: str = "wald"
    ) -> HypothesisTest:
        """Test that no lag of some responses enters the equations of others (Granger 1969).

        Parameters
        ----------
        caused : str, int or a list of them
        causing : str, int or a list of them, optional
            By default, all the other responses.
        kind : {"wald"}
            The statistic is chi-squared. For an F statistic, use `f_test`.

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.PanelVAR.from_formula(
        ...     "n + w ~ L.n + L.w", dp.datasets.load("snmesp"),
        ...     entity="firm", time="year", time_effects=True,
        ... ).fit()
        >>> print(res.test_causality("n", "w"))
        Granger test, w to n
        H0: the past of w does not help to predict n
        chi2(1) = 5.51, p = 0.019
        Warning: Stability. See the fit's diagnose().
        """
        choice("kind", kind, ("wald",))
        rows, columns = self._two_groups(caused, causing)
        effects = self._listing(rows)
        causes = self._listing(columns)
        name = f"Granger test, {causes} to {effects}"
        null = f"the past of {causes} does not help to predict {effects}"
        chosen = self._lag_params[:, rows][:, :, columns]
        chosen = chosen[chosen >= 0]
        if not chosen.size:
            return HypothesisTest(name, null, reason=f"the model has no lag of {causes}")
        test = _wald(name, null, self._record.params, self._record.cov, chosen)
        caveat = "its standard errors are not valid." if self._invalidating(chosen) else ""
        return replace(test, caveat=caveat, warnings=shown_topics(self))

    def test_inst_causality(self, causing: Responses) -> HypothesisTest:
        """Test that the errors of some responses are uncorrelated with those of all the others.

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.PanelVAR.from_formula(
        ...     "n + w ~ L.n + L.w", dp.datasets.load("snmesp"),
        ...     entity="firm", time="year", time_effects=True,
        ... ).fit()
        >>> res.test_inst_causality("w").df
        1
        """
        group, others = self._two_groups(causing, None)
        rows, columns = lower_triangle(self.neqs)
        across_groups = np.isin(rows, group) != np.isin(columns, group)
        chosen = self.coefs.size + np.flatnonzero(across_groups)
        ours = self._listing(group)
        null = f"the errors of {ours} are uncorrelated with those of {self._listing(others)}"
        cov = process_estimate(self._state).cov
        return _wald("Instantaneous causality test", null, self._process_vector(), cov, chosen)

    def _listing(self, places: Sequence[int]) -> str:
        return listing(self.names[i] for i in places)

    def _two_groups(self, first: Responses, second: Responses | None) -> tuple[list[int], ...]:
        group = self._positions(first)
        rest = [i for i in range(self.neqs) if i not in group]
        other = rest if second is None else self._positions(second)
        if not group or not other:
            raise DynpanelError(
                f"Causality runs between two groups of responses, and one is empty. The responses "
                f"are {listing(self.names)}."
            )
        return group, other

    # ----- The summary

    def _summary_facts(self) -> Facts:
        return [
            ("Method", self.method),
            ("Lag order", self.k_ar),
            ("Largest eigenvalue", largest_modulus(self.coefs)),
            *super()._summary_facts(),
        ]

    def _sigma_table(self) -> Table:
        estimate = process_estimate(self._state)
        std_errs = standard_errors(estimate.cov)[self.coefs.size :]
        rows = []
        for i, j, std_err in zip(*lower_triangle(self.neqs), std_errs, strict=True):
            label = f"var({self.names[i]})" if i == j else f"cov({self.names[j]}, {self.names[i]})"
            rows.append((label, number(estimate.sigma[i, j]), number(std_err)))
        return Table("", ("Error covariance", "estimate", "std err"), rows, "lrr")

    def _summary_tables(self, alpha: float) -> list[Table]:
        return [*super()._summary_tables(alpha), self._sigma_table()]

    def _summary_tests(self, sargan: bool = True) -> list[HypothesisTest]:
        return self._granger_tests() + super()._summary_tests(sargan)

    def _granger_tests(self) -> list[HypothesisTest]:
        if self.neqs == 1:
            return []
        return [self.test_causality(name) for name in self.names]


def process_estimate(state: FitState) -> ProcessEstimate:
    """Return Sigma, and its joint covariance with the lag matrices."""
    if isinstance(state.details, TwoStageDetails):
        return process_estimate(state_of(cast(PanelResults, state.details.first_stage)))
    if isinstance(state.details, LikelihoodVARDetails):  # which estimates Sigma itself
        return state.details.process

    def compute() -> ProcessEstimate:
        fit = state.record
        transform = METHODS[fit.options["method"]].transform
        return estimate_process(state.design, transform, fit, state.influence(), state.clusters())

    return state.keep("process", compute)


def process_findings(state: FitState) -> list[Finding]:
    """Warn if the covariance of the fitted process had to be adjusted."""
    if state.record.two_way is not None and process_estimate(state).n_clipped:
        return [_CLIPPED]
    return []


def _wald(name: str, null: str, values: Array, cov: Array, chosen: Codes) -> HypothesisTest:
    """Return the test that the chosen values are zero."""
    statistic, df = quadratic_form(values[chosen], cov[np.ix_(chosen, chosen)])
    if df < len(chosen):
        return HypothesisTest(name, null, df=len(chosen), reason="the covariance is singular")
    return chi2_test(name, null, statistic, df)
