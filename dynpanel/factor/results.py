"""The results of the multi-factor estimators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._options import count, listing
from dynpanel._typing import Array, Mask
from dynpanel.base.results import PanelResults
from dynpanel.base.state import FitState, Restrictions
from dynpanel.base.stored import ROW_RESULTS
from dynpanel.core.singular import describe_estimator
from dynpanel.exceptions import DynpanelError, InstrumentWarning
from dynpanel.factor import spec_tests
from dynpanel.factor.estimate import (
    FactorDetails,
    FactorGMMDetails,
    FactorQMLDetails,
)
from dynpanel.factor.methods import METHODS, FactorCandidate
from dynpanel.factor.variables import SLOPES
from dynpanel.findings import Finding, report, warning
from dynpanel.inference import HypothesisTest
from dynpanel.panel.index import PanelIndex
from dynpanel.postestimation.coefficients import shown_topics
from dynpanel.postestimation.diagnosis import of_test
from dynpanel.postestimation.plots import add_warnings, axes, literal
from dynpanel.qml.results import LikelihoodResults
from dynpanel.tables.summary import Facts, Table, number

_MOST_TICKS = 12
_SINGULAR = 1e-12  # the least eigenvalue of an entity's cross-products, the whole panel's being 1


class FactorResults(PanelResults):
    """What the results of `FactorGMM` and `FactorQML` share. Their residuals hold the factors."""

    _details: FactorDetails
    _row_results = (*ROW_RESULTS, "loadings")

    @property
    def factors(self) -> pd.DataFrame:
        """The unobserved factors, by period.

        Only their span is identified. They are shown orthogonal to each other and to the observed
        factors, with a mean square of one, in the order of how much of the residuals they explain.
        A period with fewer instruments than factors has NaN.
        """
        return self._details.factors.copy()

    @property
    def n_factors(self) -> int:
        """The number of unobserved factors."""
        return self._details.factors.shape[1]

    @property
    def _all_factors(self) -> pd.DataFrame:
        """The entity effects' factor of one, the observed factors and the unobserved ones."""
        options = self._details.options
        names = ["entity effect"] if options.entity_effects else []
        ones = pd.DataFrame(1.0, self._details.factors.index, names)
        return pd.concat([ones, options.observed_factors, self._details.factors], axis=1)

    @property
    def loadings(self) -> pd.DataFrame:
        """Each entity's loadings on the observed and unobserved factors.

        They are the least-squares fit of its residuals, so with few periods they are noisy. An
        entity with fewer periods than factors has NaN.
        """

        def compute() -> pd.DataFrame:
            design = self._state.design
            factors = self._all_factors
            on_grid = _on_grid(factors, design.index)
            (residuals,) = design.residuals(self._record.params)
            loadings = _least_squares(on_grid, residuals, design.usable)
            order = design.index.order(design.sampled)
            return pd.DataFrame(loadings[order], design.index.entities[order], factors.columns)

        return self._state.keep("loadings", compute)

    @property
    def resid_idiosyncratic(self) -> pd.Series | None:
        """The residuals less the `loadings` times the factors, by entity and period."""
        resid = self.resid
        if resid is None:
            return None
        loadings = self.loadings.reindex(resid.index.droplevel(-1)).to_numpy()
        factors = self._all_factors.reindex(resid.index.get_level_values(-1)).to_numpy()
        return resid - (loadings * factors).sum(axis=1)

    def _effects_on(self, index: PanelIndex) -> Array:
        """Return the loadings times the factors, which are known in the sample's periods only."""
        loadings = self.loadings.reindex(index.entities).to_numpy()
        return (_on_grid(self._all_factors, index) * loadings).sum(axis=2)[None]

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
        if self.n_factors or self._details.options.observed_factors is not None:
            stand_in = (
                "The factors' future is unknown, so their means over each entity's periods stand "
                "in. The intervals do not allow for a trend or persistence in them."
            )
            report([warning("Future factors", "inference", stand_in)])
        return table

    @property
    def optima(self) -> pd.DataFrame:
        """Each point where a start ended, the reported one first.

        The columns are the slopes, the ``criterion``, the number of ``starts`` and whether they
        ``converged``. The criterion is the last step's, or twice the shortfall in ``llf``.
        """
        optima = self._details.optima
        slopes = pd.DataFrame([end.slopes for end in optima], columns=self._record.having(*SLOPES))
        rest = {
            "criterion": [end.criterion for end in optima],
            "starts": [end.n_starts for end in optima],
            "converged": [end.converged for end in optima],
        }
        return pd.concat([slopes, pd.DataFrame(rest)], axis=1)

    @property
    def n_starts(self) -> int:
        """The number of starting values. It is 1 where the estimate has a closed form."""
        return sum(end.n_starts for end in self._details.optima)

    @property
    def n_starts_at_optimum(self) -> int:
        """How many of the starts led to the reported optimum."""
        return self._details.optima[0].n_starts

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
        is_numeric = pd.api.types.is_numeric_dtype(periods)
        if is_numeric and len(periods) <= _MOST_TICKS:
            ax.set_xticks(periods, [f"{period:.12g}" for period in periods])
        elif not is_numeric and not isinstance(periods, pd.DatetimeIndex):
            periods = periods.map(literal).astype(str)
        ax.axhline(0, color="grey", linewidth=0.8)
        for name, values in factors.items():
            ax.plot(periods, values.to_numpy(), marker="o", label=name)
        ax.set(xlabel=literal(factors.index.name), ylabel="Factor (mean square of 1)")
        ax.legend(frameon=False)
        return add_warnings(ax, shown_topics(self))

    def _summary_facts(self) -> Facts:
        options = self._details.options
        observed = ["entity effects"] if options.entity_effects else []
        if options.observed_factors is not None:
            observed += list(options.observed_factors.columns)
        return [
            *super()._summary_facts(),
            ("Unobserved factors", self.n_factors),
            ("Observed factors", listing(observed, most=3) or "none"),
            ("Converged", "yes" if self.converged else "no"),
            ("Starts at the optimum", f"{self.n_starts_at_optimum} of {self.n_starts}"),
        ]


class _FactorGMMState(FitState):
    def restrictions(self, names: Sequence[str]) -> Restrictions:
        return Restrictions(spec_tests.hansen(self.details).df or 0)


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

    _state_class = _FactorGMMState
    _details: FactorGMMDetails

    def _keep_all(self) -> None:
        super()._keep_all()
        self.diff_hansen_test()  # which the summary does not show

    @property
    def instruments(self) -> pd.DataFrame:
        """Each block of instruments: its equation, its ``columns``, and how many ``count``."""
        blocks = self._details.instruments
        rows = [(block.equation, block.columns, block.count) for block in blocks]
        names = pd.Index([block.name for block in blocks], name="block")
        return pd.DataFrame(rows, names, ["equation", "columns", "count"])

    @property
    def n_instruments(self) -> int:
        """The number of moments, not counting redundant ones."""
        return len(self._details.moment_cov)

    @property
    def n_params(self) -> int:
        """The number of identifiable parameters, nuisance ones included but not time effects."""
        return self._details.n_params

    @property
    def factor_selection(self) -> pd.DataFrame | None:
        """Hansen's test and the ``bic`` for each number of factors. None if that was given."""
        if self._details.candidates is None:
            return None
        rows = [asdict(candidate) for candidate in self._details.candidates]
        return pd.DataFrame(rows).set_index("n_factors")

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
        return self._record.qualified(spec_tests.hansen(self._details))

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
        return self._record.qualified(spec_tests.sargan(self._details))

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
            return self._state.keep("diff_hansen", lambda: self._differences(None))
        return self._differences([terms] if isinstance(terms, str) else list(terms))

    def _differences(self, terms: list[str] | None) -> pd.DataFrame:
        model = self._state.model()
        return spec_tests.difference_in_hansen(model.design, model.regression, self._details, terms)

    def _summary_facts(self) -> Facts:
        return [
            ("Method", METHODS[self._details.method]),
            ("Estimator", describe_estimator(self._details.steps, self._details.substitute)),
            ("Instruments", self.n_instruments),
            ("Identified parameters", self.n_params),
            *super()._summary_facts(),
        ]

    def _summary_tables(self, alpha: float) -> list[Table]:
        counts = [(block.name, str(block.count)) for block in self._details.instruments]
        tables = [
            *super()._summary_tables(alpha),
            Table("", ("Instruments", "count"), counts, "lr"),
        ]
        if self._details.candidates is not None:
            rows = [self._candidate_row(candidate) for candidate in self._details.candidates]
            tables.append(Table("", ("Factors", "Hansen", "df", "p", "BIC"), rows, "lrrrr"))
        return tables

    def _candidate_row(self, candidate: FactorCandidate) -> tuple[str, ...]:
        label = str(candidate.n_factors)
        if candidate.n_factors == self.n_factors:
            label += " (chosen)"
        return (
            label,
            f"{candidate.hansen:.2f}",
            str(candidate.df),
            f"{candidate.pvalue:.3f}",
            f"{candidate.bic:.2f}",
        )

    def _checks(self) -> list[Finding]:
        rejected = warning(
            "Hansen test",
            "test",
            "Some instruments seem invalid, or the factors too few.",
            "Raise n_factors, or wrap a doubtful regressor in pred() or endog().",
            category=InstrumentWarning,
        )
        passed = "The instruments agree with one another."
        return [*super()._checks(), of_test(self.hansen_test(), passed, rejected)]

    def _summary_tests(self, sargan: bool = True) -> list[HypothesisTest]:
        tests = [self.hansen_test()]
        if sargan and not np.isnan(self._details.sargan):
            tests.append(self.sargan_test())
        return tests + super()._summary_tests()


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

    _details: FactorQMLDetails

    @property
    def error_variances(self) -> pd.Series:
        """The idiosyncratic error's variance in each period."""
        return self._details.variances.copy()

    def _summary_facts(self) -> Facts:
        variance = "by period"
        if not self._details.period_variances:
            variance = number(self.error_variances.iloc[0])
        return [
            *super()._summary_facts(),
            ("Projection", self._details.projection),
            ("Error variance", variance),
        ]


def _on_grid(factors: pd.DataFrame, index: PanelIndex) -> Array:
    """Return the factors of a grid's cells: periods by entities (or 1) by factors, or NaN."""
    by_period = factors.reindex(index.times).set_axis(index.times.index)
    by_period = by_period.reindex(np.arange(index.n_calendar_periods))
    return index.from_calendar(by_period.to_numpy(float))


def _least_squares(factors: Array, residuals: Array, usable: Mask) -> Array:
    """Return entities by factors, with NaN for an entity whose periods' factors are collinear."""
    n_factors = factors.shape[2]
    is_known = np.isfinite(factors).all(axis=2)
    if not n_factors or not is_known.any():
        return np.full((usable.shape[1], n_factors), np.nan)
    # In an orthonormal basis, the units of an observed factor do not matter.
    triangle = np.linalg.qr(factors[is_known], mode="r")
    basis = np.linalg.pinv(triangle, 0) * np.sqrt(is_known.sum())
    f = np.where((usable & is_known)[..., None], np.nan_to_num(factors) @ basis, 0)
    f_f = np.einsum("tna,tnb->nab", f, f)
    f_u = np.einsum("tna,tn->na", f, residuals)
    is_regular = np.linalg.eigvalsh(f_f)[:, 0] > _SINGULAR
    f_f[~is_regular] = np.eye(n_factors)
    loadings = np.linalg.solve(f_f, f_u[..., None])[..., 0]
    return np.where(is_regular[:, None], loadings @ basis.T, np.nan)
