"""The results of the multi-factor estimators."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._options import count, listing
from dynpanel._tables import Facts, Table, number
from dynpanel._typing import Array
from dynpanel.base.results import PanelResults
from dynpanel.exceptions import DynpanelError, warn
from dynpanel.factor import loadings, report, subsets
from dynpanel.inference import HypothesisTest, chi2_test
from dynpanel.panel.index import PanelIndex
from dynpanel.postestimation.plots import axes, literal
from dynpanel.postestimation.restrictions import Restrictions
from dynpanel.qml.results import LikelihoodResults

_MOST_TICKS = 12


class FactorResults(PanelResults):
    """What the results of `FactorGMM` and `FactorQML` share. Their residuals hold the factors."""

    details: report.FactorDetails

    def _row_results(self) -> tuple[str, ...]:
        return (*super()._row_results(), "loadings")

    @property
    def factors(self) -> pd.DataFrame:
        """The unobserved factors, by period.

        Only their span is identified. They are shown orthogonal to each other and to the observed
        factors, with a mean square of one, in the order of how much of the residuals they explain.
        A period with fewer instruments than factors has NaN.
        """
        return self.details["factors"].copy()

    @property
    def n_factors(self) -> int:
        """The number of unobserved factors."""
        return self.details["factors"].shape[1]

    @property
    def _all_factors(self) -> pd.DataFrame:
        """The entity effects' factor of one, the observed factors and the unobserved ones."""
        options, factors = self.record.options, self.details["factors"]
        ones = pd.DataFrame(1.0, factors.index, ["entity effect"] * options["entity_effects"])
        return pd.concat([ones, options["observed_factors"], factors], axis=1)

    @property
    def loadings(self) -> pd.DataFrame:
        """Each entity's loadings on the observed and unobserved factors.

        They are the least-squares fit of its residuals, so with few periods they are noisy. An
        entity with fewer periods than factors has NaN.
        """

        def compute() -> pd.DataFrame:
            design, factors = self.live_model().design, self._all_factors
            grid, order = (
                loadings.on_grid(factors, design.index),
                design.index.order(design.sampled),
            )
            values = loadings.least_squares(grid, self._residual_grids()[0], design.usable)
            return pd.DataFrame(values[order], design.index.entities[order], factors.columns)

        return self._keep("loadings", compute)

    @property
    def resid_idiosyncratic(self) -> pd.Series | None:
        """The residuals less the `loadings` times the factors, by entity and period."""
        resid = self.resid
        if resid is None:
            return None
        own = self.loadings.reindex(resid.index.droplevel(-1)).to_numpy()
        factors = self._all_factors.reindex(resid.index.get_level_values(-1)).to_numpy()
        return resid - (own * factors).sum(axis=1)

    def _effects_on(self, index: PanelIndex) -> Array:
        """Return the loadings times the factors, which are known in the sample's periods only."""
        own = self.loadings.reindex(index.entities).to_numpy()
        return (loadings.on_grid(self._all_factors, index) * own).sum(axis=2)[None]

    def forecast(self, steps: int = 1, exog: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Forecast as `PanelResults.forecast` does, with the factors at their past means.

        The model says nothing of the factors' future, so this warns. The intervals count the
        factors' past variation among the shocks, equally for all entities.

        Parameters
        ----------
        steps : int, default 1
        exog : DataFrame or "last", optional
        alpha : float, default 0.05

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("snmesp")
        >>> res = dp.FactorGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
        >>> res.forecast(2, "last").shape
        (1476, 4)
        """
        table = super().forecast(steps, exog, alpha=alpha)
        if self.n_factors or self.record.options["observed_factors"] is not None:
            warn(
                "The factors' future is unknown, so their means over each entity's periods stand "
                "in. The intervals do not allow for a trend or persistence in them."
            )
        return table

    @property
    def optima(self) -> pd.DataFrame:
        """Each point where a start ended, the reported one first.

        The columns are the slopes, the ``criterion``, the number of ``starts`` and whether they
        ``converged``. The criterion is the last step's, or twice the shortfall in ``llf``.
        """
        return self.details["optima"].copy()

    @property
    def n_starts(self) -> int:
        """The number of starting values. It is 1 where the estimate has a closed form."""
        return int(self.details["optima"].iloc[:, -2].sum())

    @property
    def n_starts_at_optimum(self) -> int:
        """How many of the starts led to the reported optimum."""
        return int(self.details["optima"].iloc[0, -2])

    def plot_factors(self, ax: Any = None) -> Any:
        """Plot the factors over time.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("snmesp")
        >>> res = dp.FactorGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
        >>> res.plot_factors().axes[0].get_xlabel()
        'year'
        """
        factors = self.factors
        if not self.n_factors:
            raise DynpanelError("The model has no unobserved factor to plot.")
        ax = axes(ax)
        periods = factors.index
        if not (pd.api.types.is_numeric_dtype(periods) or isinstance(periods, pd.DatetimeIndex)):
            periods = periods.map(literal).astype(str)
        elif len(periods) <= _MOST_TICKS and not isinstance(periods, pd.DatetimeIndex):
            ax.set_xticks(periods, [f"{period:.12g}" for period in periods])
        ax.axhline(0, color="grey", linewidth=0.8)
        for name, values in factors.items():
            ax.plot(periods, values.to_numpy(), marker="o", label=name)
        ax.set(xlabel=literal(factors.index.name), ylabel="Factor (mean square of 1)")
        ax.legend(frameon=False)
        return ax.figure

    def summary_facts(self) -> Facts:
        options = self.record.options
        table = options["observed_factors"]
        observed = ["entity effects"] * bool(options["entity_effects"])
        observed += [] if table is None else list(table.columns)
        return [
            *super().summary_facts(),
            ("Unobserved factors", self.n_factors),
            ("Observed factors", listing(observed, most=3) or "none"),
            ("Converged", "yes" if self.converged else "no"),
            ("Starts at the optimum", f"{self.n_starts_at_optimum} of {self.n_starts}"),
        ]

    def summary_notes(self) -> list[str]:
        notes = super().summary_notes() + self.details["notes"]
        if self.n_starts_at_optimum == 1 < self.n_starts:
            notes.append(
                "Only one start reached this optimum. Raise n_starts to look for a better one."
            )
        return notes


class FactorGMMResults(FactorResults):
    """The results of `FactorGMM`.

    Beyond `PanelResults`, they have the factors, the instruments and the specification tests.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("snmesp")
    >>> res = dp.FactorGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
    >>> res.instruments["count"].to_dict()
    {'gmm(n, lags=(1, None))': 28, 'gmm(w, lags=(None, None))': 49}
    >>> res.n_params, res.factors.shape
    (22, (7, 1))
    """

    details: report.FactorGMMDetails

    def _keep_all(self) -> None:
        super()._keep_all()
        _ = self._further_tests

    @property
    def instruments(self) -> pd.DataFrame:
        """Each block of instruments: its equation, its ``columns``, and how many ``count``."""
        return self.details["instruments"].copy()

    @property
    def n_instruments(self) -> int:
        """The number of moments, not counting redundant ones."""
        return len(self.details["moment_cov"])

    @property
    def n_params(self) -> int:
        """The number of identifiable parameters, nuisance ones included but not time effects."""
        return self.details["n_params"]

    @property
    def factor_selection(self) -> pd.DataFrame | None:
        """Hansen's test and the ``bic`` for each number of factors. None if that was given."""
        table = self.details["selection"]
        return None if table is None else table.copy()

    def restrictions(self, names: Sequence[str]) -> Restrictions:
        """Return the overidentifying restrictions, for `hausman_test`."""
        return Restrictions(self.hansen_test().df or 0)

    def hansen_test(self) -> HypothesisTest:
        """Test the overidentifying restrictions by the two-step criterion.

        Too few factors make it reject, as invalid instruments do.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("snmesp")
        >>> res = dp.FactorGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
        >>> res.hansen_test().df
        55
        """
        name, null = "Hansen test", "all instruments are valid, given the number of factors"
        details, df = self.details, self.n_instruments - self.n_params
        if df and np.isnan(details["hansen"]):
            return HypothesisTest(name, null, df=df, reason="there is no two-step estimate")
        caveat = ""
        if details["weight_rank"] < self.n_instruments:
            caveat = "its weight is singular, so its p-value is unreliable."
        elif not details["hansen_converged"]:
            caveat = "the two-step search did not converge, so it may be too large."
        return chi2_test(name, null, details["hansen"], df, caveat)

    def sargan_test(self) -> HypothesisTest:
        """Test the same by the one-step criterion, for the methods that difference the factors out.

        It needs errors with one variance.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("snmesp")
        >>> model = dp.FactorGMM.from_formula(
        ...     "n ~ L.n + w", firms, entity="firm", time="year", method="qld"
        ... )
        >>> model.fit().sargan_test().df
        55
        """
        name, null = "Sargan test", "all instruments are valid, and the errors are homoskedastic"
        df, statistic = self.n_instruments - self.n_params, self.details["sargan"]
        if np.isnan(statistic):
            reason = "this method's first-step weight is never efficient; use hansen_test()"
            return HypothesisTest(name, null, df=df, reason=reason)
        return chi2_test(name, null, statistic, df)

    def ar_test(self, order: int = 2) -> HypothesisTest:
        """Return Arellano and Bond's test as unavailable, since factors are serially correlated.

        Parameters
        ----------
        order : int, default 2

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("snmesp")
        >>> res = dp.FactorGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
        >>> res.ar_test(2).pvalue
        nan
        """
        return HypothesisTest(
            f"Arellano-Bond AR({count('order', order)}) test",
            f"the differenced errors have no serial correlation of order {order}",
            reason="differencing leaves the factors in the residuals; test the response's "
            "instruments with diff_hansen_test()",
        )

    def diff_hansen_test(self, terms: str | list[str] | None = None) -> pd.DataFrame:
        """Test each block of instruments, given that the others are valid.

        Parameters
        ----------
        terms : str or list of str, optional
            Test instead, in one row, the instruments of these variables or blocks.

        Returns
        -------
        DataFrame
            As for `GMMResults.diff_hansen_test`. The degrees of freedom allow for the nuisance
            parameters that go with a block.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("snmesp")
        >>> res = dp.FactorGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
        >>> res.diff_hansen_test("n")["df"].to_dict()
        {'n': 21}
        """
        if terms is None:
            return self._keep("diff_hansen", lambda: self._differences(None))
        return self._differences([terms] if isinstance(terms, str) else list(terms))

    def _differences(self, terms: list[str] | None) -> pd.DataFrame:
        model = self.live_model()
        equations = model._equations(self.n_factors)
        return subsets.difference_in_hansen(model._problem, equations, self.details, terms)

    @property
    def _further_tests(self) -> pd.DataFrame:
        """The test that the summary does not show, so that it too outlives the data."""
        return self.diff_hansen_test()

    def summary_facts(self) -> Facts:
        return [
            ("Method", report.METHODS[self.record.options["method"]]),
            ("Estimator", "one step" if self.record.fit_options["steps"] == 1 else "two steps"),
            ("Instruments", self.n_instruments),
            ("Identified parameters", self.n_params),
            *super().summary_facts(),
        ]

    def summary_tables(self, alpha: float) -> list[Table]:
        tables = [
            *super().summary_tables(alpha),
            Table(
                "",
                ("Instruments", "count"),
                [(str(name), str(n)) for name, n in self.instruments["count"].items()],
                "lr",
            ),
        ]
        if (selection := self.factor_selection) is not None:
            rows = [
                (
                    f"{n}{' (chosen)' * (n == self.n_factors)}",
                    f"{j:.2f}",
                    str(df),
                    f"{p:.3f}",
                    f"{bic:.2f}",
                )
                for n, j, df, p, bic, _ in selection.itertuples()
            ]
            tables.append(Table("", ("Factors", "Hansen", "df", "p", "BIC"), rows, "lrrrr"))
        return tables

    def summary_tests(self) -> list[HypothesisTest]:
        sargan = [] if np.isnan(self.details["sargan"]) else [self.sargan_test()]
        return [self.hansen_test(), *sargan, *super().summary_tests()]


class FactorQMLResults(FactorResults, LikelihoodResults):
    """The results of `FactorQML`. Beyond `PanelResults`, they have the factors and the likelihood.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("snmesp")
    >>> res = dp.FactorQML.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
    >>> res.n_params, round(res.aic, 1)
    (19, -8506.4)
    """

    details: report.FactorQMLDetails

    @property
    def error_variances(self) -> pd.Series:
        """The idiosyncratic error's variance in each period."""
        return self.details["variances"].copy()

    def summary_facts(self) -> Facts:
        options = self.record.options
        variance = (
            "by period" if options["period_variances"] else number(self.error_variances.iloc[0])
        )
        return [
            *super().summary_facts(),
            ("Projection", options["projection"]),
            ("Error variance", variance),
        ]
