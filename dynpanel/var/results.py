"""The results of a panel VAR."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._linalg import quadratic_form
from dynpanel._options import choice, flag, listing
from dynpanel._tables import Facts, Table, number
from dynpanel._typing import Array, Codes
from dynpanel.base.model import PanelModel
from dynpanel.base.results import PanelResults
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.estimate import Estimate
from dynpanel.exceptions import DynpanelError
from dynpanel.formula.spec import Role
from dynpanel.inference import HypothesisTest, chi2_test
from dynpanel.panel.transforms import FirstDifferences, ForwardDeviations
from dynpanel.postestimation.coefficients import standard_errors
from dynpanel.postestimation.dynamics import read_horizon
from dynpanel.var import plots
from dynpanel.var.bands import make_bands
from dynpanel.var.methods import METHODS
from dynpanel.var.process import Process, eigenvalues
from dynpanel.var.responses import ImpulseResponses, VarianceDecomposition, position, stable
from dynpanel.var.shocks import joint_covariance, residual_covariance

Responses = str | int | Sequence[str | int]


class PanelVARResults(PanelResults):
    """The results of `PanelVAR`, with the names of statsmodels' VAR results.

    The likelihood methods add ``llf``, ``aic``, ``bic``, ``maxima`` and ``stationarity_test()``.
    GMM adds all that `GMMResults` has. With a part 2 they add all that `TwoStageResults` has, and
    the method's own members are those of ``first_stage``.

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

    details: Any  # the family's own, and "lag_columns"

    def _keep_all(self) -> None:
        super()._keep_all()
        _ = self._dynamics

    def __init__(
        self,
        model: PanelModel,
        estimate: Estimate,
        cov_options: CovarianceOptions,
        fit_options: dict[str, Any],
        details: Any,
    ) -> None:
        own = {
            k: v
            for k, v in fit_options.items()
            if k in ("root", "steps", "weight", "small", "correction")
        }
        super().__init__(model, estimate, cov_options, own, details)
        title = f"Panel VAR: {METHODS[self.method].title}"
        self.record = replace(self.record, model="PanelVAR", title=title)

    # ----- The process

    @property
    def _lag_columns(self) -> Array:
        """The place of each lag of each response among the regressors, or -1."""
        fit = self.record
        responses = [(y.variable, y.diff) for y in fit.responses]
        lags = {j: c for j, c in enumerate(fit.columns) if c.role is Role.RESPONSE}
        places = np.full((max(c.lag for c in lags.values()), len(responses)), -1)
        for j, column in lags.items():
            places[column.lag - 1, responses.index((column.variable, column.diff))] = j
        return places

    @property
    def method(self) -> str:
        """The estimator."""
        return self.record.options["method"]

    @property
    def names(self) -> list[str]:
        """The responses."""
        return [response.name for response in self.record.responses]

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
        columns = self._lag_columns[:, None]
        starts = len(self.record.columns) * np.arange(self.neqs)[:, None]
        return np.where(columns < 0, -1, starts + columns)

    @property
    def coefs(self) -> Array:
        """The lag matrices: ``coefs[l - 1, i, j]`` multiplies lag l of response j in equation i."""
        return np.append(self.record.params, 0)[self._lag_params]

    @property
    def coefs_exog(self) -> pd.DataFrame:
        """All other coefficients, equations by regressors."""
        columns = [column.name for column in self.record.columns]
        table = pd.DataFrame(self.record.coefficients, self.names, columns, copy=True)
        return table.iloc[:, np.setdiff1d(np.arange(len(columns)), self._lag_columns)]

    def _joint(self) -> tuple[Array, Array]:
        """Return Sigma, and the covariance of the parameters and its lower triangle."""
        state, design = self.record, self.live_model().design
        transform = FirstDifferences if self.method.startswith("fd") else ForwardDeviations
        sigma, own, jacobian = residual_covariance(design, state.params, transform)
        psi, own = state.influence, own[design.index.order(design.sampled)]
        assert psi is not None
        clusters, factor = state.clusters.codes, state.small_factor
        return sigma, joint_covariance(state.cov, psi, own, jacobian, clusters, factor)

    @property
    def _dynamics(self) -> dict[str, Any]:
        """``sigma``, and the ``cov`` of the process's vector."""

        def compute() -> dict[str, Array]:
            sigma, cov = self._joint()
            chosen = np.append(self._lag_params, np.arange(len(self.record.params), len(cov)))
            return {"sigma": sigma, "cov": np.pad(cov, (0, 1))[np.ix_(chosen, chosen)]}

        return self._keep("dynamics", compute)

    @property
    def _process(self) -> Process:
        return Process(self.coefs, self._dynamics["sigma"])

    @property
    def sigma_u(self) -> pd.DataFrame:
        """The covariance of the errors, from residuals that are free of the entity effects."""
        return pd.DataFrame(self._dynamics["sigma"], self.names, self.names, copy=True)

    @property
    def roots(self) -> Array:
        """The roots of ``|I - A_1 z - ... - A_p z^p|``, the largest first.

        As in statsmodels, they are the reciprocals of the companion matrix's eigenvalues, and
        lie outside the unit circle if the process is stable.
        """
        values = eigenvalues(self.coefs)
        return np.divide(1, values, out=np.full_like(values, np.inf), where=values != 0)

    @property
    def _modulus(self) -> float:
        return float(abs(eigenvalues(self.coefs)[-1]))

    def is_stable(self) -> bool:
        """Say whether shocks die out: whether all `roots` lie outside the unit circle."""
        return self._modulus < 1

    def plot_roots(self, ax: Any = None) -> Any:
        """Draw the companion matrix's eigenvalues and the unit circle, and return the Figure."""
        return plots.plot_eigenvalues(eigenvalues(self.coefs), ax)

    def ma_rep(self, maxn: int = 10) -> Array:
        """Return the moving-average matrices of lags 0 to ``maxn``."""
        return self.irf(read_horizon("maxn", maxn, 0)).irfs

    def orth_ma_rep(self, maxn: int = 10) -> Array:
        """Return `ma_rep` times the Cholesky factor of `sigma_u`."""
        return self.irf(read_horizon("maxn", maxn, 0)).orth_irfs

    def long_run_effects(self) -> Array:
        """Return the sum of all moving-average matrices. For regressors, see `long_run`."""
        return stable(self._process).long_run()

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
        periods, order = read_horizon("periods", periods, 0), self._cholesky_order(var_order)
        return ImpulseResponses(make_bands(self, **bands), self.names, periods, order)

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
        periods, order = read_horizon("periods", periods, 1), self._cholesky_order(var_order)
        shock = "generalized" if flag("generalized", generalized) else "orthogonal"
        return VarianceDecomposition(make_bands(self, **bands), self.names, periods, order, shock)

    def _position(self, response: str | int) -> int:
        return position(response, self.names)

    def _positions(self, responses: Responses) -> list[int]:
        one = isinstance(responses, str | Integral) or not np.iterable(responses)
        listed: Any = [responses] if one else responses
        return list(dict.fromkeys(map(self._position, listed)))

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
        """
        choice("kind", kind, ("wald",))
        rows, columns = self._two_groups(caused, causing)
        effects, causes = (listing(self.names[i] for i in group) for group in (rows, columns))
        name = f"Granger test, {causes} to {effects}"
        null = f"the past of {causes} does not help to predict {effects}"
        chosen = self._lag_params[:, rows][:, :, columns]
        if not (chosen := chosen[chosen >= 0]).size:
            return HypothesisTest(name, null, reason=f"the model has no lag of {causes}")
        return _wald(name, null, self.record.params, self.record.cov, chosen)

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
        ours, theirs = (listing(self.names[i] for i in part) for part in (group, others))
        rows, columns = (np.isin(ends, group) for ends in np.tril_indices(self.neqs))
        chosen = self.coefs.size + np.flatnonzero(rows != columns)
        null = f"the errors of {ours} are uncorrelated with those of {theirs}"
        process, cov = self._process, self._dynamics["cov"]
        return _wald("Instantaneous causality test", null, process.vector, cov, chosen)

    def _two_groups(self, first: Responses, second: Responses | None) -> tuple[list[int], ...]:
        own = self._positions(first)
        rest = [i for i in range(self.neqs) if i not in own]
        other = rest if second is None else self._positions(second)
        if not own or not other:
            raise DynpanelError(
                f"Causality runs between two groups of responses, and one is empty. The responses "
                f"are {listing(self.names)}."
            )
        return own, other

    # ----- The summary

    def summary_facts(self) -> Facts:
        own = [("Lag order", self.k_ar), ("Largest eigenvalue", self._modulus)]
        return [("Method", self.method), *own, *super().summary_facts()]

    def _sigma_table(self) -> Table:
        names, lags = self.names, self.coefs.size
        values, errors = self._process.vector, standard_errors(self._dynamics["cov"])
        rows = [
            (f"var({names[i]})" if i == j else f"cov({names[j]}, {names[i]})", *map(number, pair))
            for i, j, *pair in zip(
                *np.tril_indices(self.neqs), values[lags:], errors[lags:], strict=True
            )
        ]
        return Table("", ("Error covariance", "estimate", "std err"), rows, "lrr")

    def summary_tables(self, alpha: float) -> list[Table]:
        return [*super().summary_tables(alpha), self._sigma_table()]

    def summary_tests(self) -> list[HypothesisTest]:
        granger = [self.test_causality(name) for name in self.names if self.neqs > 1]
        return granger + super().summary_tests()

    def summary_notes(self) -> list[str]:
        notes = [f"This estimator is {METHODS[self.method].consistency}."]
        if not self.is_stable():
            notes.append(
                "The estimated process is not stable: shocks do not die out, and there are no "
                "long-run effects."
            )
        return notes + super().summary_notes()


def _wald(name: str, null: str, values: Array, cov: Array, chosen: Codes) -> HypothesisTest:
    """Return the test that the chosen values are zero."""
    statistic, df = quadratic_form(values[chosen], cov[np.ix_(chosen, chosen)])
    if df < len(chosen):
        return HypothesisTest(name, null, df=len(chosen), reason="the covariance is singular")
    return chi2_test(name, null, statistic, df)
