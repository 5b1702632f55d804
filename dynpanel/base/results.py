"""The statsmodels results class that every estimator's results subclass."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import WaldTestResults

from dynpanel._options import flag
from dynpanel._typing import Array
from dynpanel.base import resampling, summary
from dynpanel.base.resampling import BootstrapResults
from dynpanel.base.robustness import robustness
from dynpanel.base.sensitivity import SecondRegression, Sensitivity, sensitivity
from dynpanel.base.shown_sets import ShownSets, find_sets
from dynpanel.base.stored import StoredResults
from dynpanel.core.fit import Fit
from dynpanel.exceptions import DynpanelError
from dynpanel.findings import Finding, by_seriousness, collecting, report, warning_topics
from dynpanel.formula.patsy_bridge import caller_scope
from dynpanel.formula.spec import Role
from dynpanel.inference import HypothesisTest
from dynpanel.panel.design.design import Design
from dynpanel.panel.index import PanelIndex
from dynpanel.postestimation import forecasts, plots, prediction, wald
from dynpanel.postestimation.coefficients import SETS_REMARK, shown_topics, state_of
from dynpanel.postestimation.comparison import Comparison
from dynpanel.postestimation.confidence_sets import ConfidenceSet, Target
from dynpanel.postestimation.derived import DerivedResults, weight_remarks
from dynpanel.postestimation.diagnosis import Diagnosis, stability
from dynpanel.postestimation.dynamics import long_run, read_dynamics, response_to
from dynpanel.postestimation.prediction import Labelled
from dynpanel.postestimation.reports import Report
from dynpanel.saving import file, returned
from dynpanel.tables.summary import (
    Facts,
    PanelSummary,
    Table,
    facts_table,
    hypothesis_table,
    legend,
)

_RESULTS: dict[str, type[PanelResults]] = {}  # by name, for reopening saved results


class PanelResults(StoredResults, LikelihoodModelResults):
    """The results of any dynpanel estimator.

    The residuals are None once the data are removed. Those of a Dask DataFrame are lazy: another,
    with the entity and the time as columns.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    nobs, n_entities : int
    cov_type : str
    use_t : bool
        Whether tests and intervals use t and F, with one degree of freedom less than there are
        clusters; for classical standard errors, with ``df_resid``.
    converged : bool
    model : Model

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.DifferenceGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
    >>> res.nobs, res.n_entities
    (751, 140)
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _RESULTS.setdefault(cls.__name__, cls)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_saved, (self.to_saved(),)

    # ----- Findings

    @property
    def findings(self) -> tuple[Finding, ...]:
        """All that a reader of this fit should know: the warnings, then the notes.

        The specification tests are made when this is first read, as a summary or a table does.
        """
        return by_seriousness(f for f in self._checked() if f.status in ("warning", "note"))

    def diagnose(self) -> Diagnosis:
        """Say in plain words whether to trust the fit, and what to change if not.

        Returns
        -------
        Diagnosis
            The `findings` with their details, and the checks that the fit passed.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> res = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year").fit()
        >>> res.diagnose().table.loc["Hansen test", "status"]
        'warning'
        """
        found = self._checked()
        covered = {entry.topic for entry in found}
        return Diagnosis(found + [e for e in self._checked_further() if e.topic not in covered])

    def _checked(self) -> list[Finding]:
        """Return the findings and the checks of these results, and of those that they hold."""
        known = list(self._record.known_findings)
        known += [found for fit in self._inner_fits() for found in fit._checked()]
        kept = self._state.kept
        if "checks" not in kept:
            with collecting(pass_on=False):
                checks = by_seriousness([*self._checks(), *self._shown.findings])
            kept["checks"] = [found for found in checks if found not in known]
            report(self._shown.reworded(kept["checks"]))
        return self._shown.reworded(known + kept["checks"])

    def _checked_further(self) -> list[Finding]:
        found = [entry for fit in self._inner_fits() for entry in fit._checked_further()]
        if self._state.can_give("further checks"):
            found += self._state.keep("further checks", self._further_checks)
        return found

    def _checks(self) -> list[Finding]:
        """Return the checks that are made on first use, whatever their status. Families add theirs.

        They are kept and saved, and every summary waits for them.
        """
        return stability(self._record)

    def _further_checks(self) -> list[Finding]:
        """Return the checks that only `diagnose` makes, which need the model. None may warn."""
        return []

    def _inner_fits(self) -> list[PanelResults]:
        """Return the fits that these results rest on, whose findings are theirs too."""
        return []

    # ----- Estimates and inference

    def _set_of(self, target: Target, alpha: float, topics: Sequence[str] = ()) -> ConfidenceSet:
        test, is_efficient = self._state.robust_test(target)
        df = self.df_resid_inference if self.use_t else None
        return ConfidenceSet(test, target, alpha, df, is_efficient, topics)

    @cached_property
    def _shown(self) -> ShownSets:
        return find_sets(self._record, self._set_of)

    @property
    def _sets(self) -> dict[str, ConfidenceSet]:
        return self._shown.sets

    def _wald_based_findings(self) -> list[Finding]:
        """Return the findings for what uses the standard errors, whatever the tables show."""
        return [*self.findings, *self._against_sets()]

    @property
    def llf(self) -> float:
        """The log-likelihood, which only likelihood estimators have."""
        raise AttributeError(f"{self._record.model} has no likelihood.")

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients, since ``scale`` is 1."""
        return self.cov_params()

    @property
    def influence_function(self) -> pd.DataFrame | None:
        """Each entity's share in the estimation error. Its cross-product is a robust covariance."""
        self._state.require_memory("influence_function")
        fit = self._record
        if fit.influence is None:
            return None
        return pd.DataFrame(fit.influence, fit.entities, fit.names, copy=True)

    def initialize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse, since other parameters would not match the covariance and the tests."""
        raise DynpanelError("Results cannot be given other parameters. Fit the model again.")

    def bootstrap(
        self,
        replications: int = 500,
        seed: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
        *,
        statistic: resampling.Statistic | None = None,
        progress: bool = True,
    ) -> BootstrapResults:
        """Draw entities with replacement, and repeat the whole estimation with the same options.

        After ``cov_type="cluster"`` it draws the clusters. Both stages of a two-stage fit are
        estimated again, also if the first came fitted.

        Parameters
        ----------
        replications : int, default 500
        seed : int, optional
            One seed gives the same draws on any number of workers.
        n_jobs : int, optional
            The number of joblib's workers, or -1 for every core. By default 1, unless
            ``joblib.parallel_config`` says otherwise.
        statistic : callable, optional
            Takes results and returns a number, a Series or a flat array, to bootstrap in place of
            the coefficients.
        progress : bool, default True
            Show a progress bar.

        Returns
        -------
        BootstrapResults

        Warns
        -----
        DynpanelWarning
            If a draw cannot be fitted, does not converge, or loses a regressor. It is left out.
            Warnings about the estimates of the draws that remain are given once, with their number.
            Those of specification tests are not, since draws do not satisfy the tests' nulls.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> model = dp.DifferenceGMM.from_formula("n ~ L.n + k", firms, entity="firm", time="year")
        >>> res = model.fit()
        >>> boot = res.bootstrap(10, seed=1)
        >>> boot.draws.shape, boot.long_run().conf_int().shape
        ((10, 2), (1, 2))
        """
        self._state.require_memory("bootstrap()")
        return resampling.bootstrap(self, replications, seed, n_jobs, statistic, progress)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test, for each term, that the coefficients of all its columns are zero.

        Parameters
        ----------
        skip_single : bool, default False
            Leave out the terms that have one column.
        extra_constraints : list of (name, hypothesis), optional
            Further rows, each with what `wald_test` takes.
        combine_terms : list of str, optional
            Further rows, each for all the terms whose names contain that text.
        scalar : bool, default True
        """
        hypotheses = wald.term_hypotheses(self._record, skip_single, combine_terms)
        hypotheses += list(extra_constraints or ())
        tests = [(name, self.wald_test(r_matrix, scalar=scalar)) for name, r_matrix in hypotheses]
        return wald.tabulated(tests, self.use_t)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse, since statsmodels' version needs its own formula objects."""
        raise DynpanelError(
            "t_test_pairwise is not supported. Name the pairs, as in "
            't_test("C(g)[T.b] = C(g)[T.c]"), or test the whole term with wald_test_terms().'
        )

    def nonlinear_test(
        self, function: str | Sequence[str] | wald.Function, value: Any = 0.0
    ) -> wald.NonlinearTest:
        """Estimate smooth functions of the parameters, and test them by the delta method.

        Parameters
        ----------
        function : str, list of str, or callable
            An expression in the parameters' names, such as ``"x / (1 - L.y)"``. It may end with
            ``= 1`` or another expression, may use ``exp``, ``log``, ``sqrt``, ``abs`` and ``np``,
            and is run as code. A callable takes ``params`` and returns a number, or several in a
            list, dict or Series.
        value : float or array_like, default 0
            What each function equals under the null hypothesis, unless its text says so.

        Returns
        -------
        DerivedResults
            With the joint test's ``statistic``, ``pvalue`` and ``df`` besides.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> model = dp.DifferenceGMM.from_formula(
        ...     "n ~ L.n + L(0/1).w + k", firms, entity="firm", time="year"
        ... )
        >>> round(model.fit().nonlinear_test("k / (1 - L.n) = 1").pvalue, 2)
        0.2
        """
        test = wald.nonlinear_test(self._record, self.df_resid_inference, function, value)
        state_of(test).inherit(self._wald_based_findings)
        return test

    def long_run(self) -> DerivedResults:
        r"""Return the effects of lasting unit changes in regressors, once the response settles.

        Each is the sum of a regressor's coefficients over one minus the sum of the response's,
        :math:`\sum_j \beta_j / (1 - \sum_j \lambda_j)`, or :math:`A(1)^{-1} B(1)` with several
        responses. The intercept, the time effects and the terms of ``cre`` are left out.

        A difference adds nothing to a sum that has the level too. A variable that appears only in
        differences keeps its ``D.``: the row is the effect of a lasting change in that difference.
        An interaction or a power has its own row. It warns if the dynamics are not stable.

        Returns
        -------
        DerivedResults
            With delta-method standard errors from the joint covariance. It repeats the fit's
            warnings. With ``intervals="inverted"`` it shows the effects' sets.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> model = dp.DifferenceGMM.from_formula(
        ...     "n ~ L.n + L(0/1).w + k", firms, entity="firm", time="year"
        ... )
        >>> model.fit().long_run().params.round(2).to_dict()
        {'w': -0.51, 'k': 0.78}
        """
        derived = long_run(self._record, self.df_resid_inference)
        sets = find_sets(self._record, self._set_of, list(derived.params.index)).sets
        findings = (lambda: self.findings) if sets else self._wald_based_findings
        state_of(derived).inherit(findings, sets)
        return derived

    def response_to(
        self, regressor: str, periods: int = 10, *, permanent: bool = True, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Trace the response after a unit change in a regressor, with all the others held fixed.

        Parameters
        ----------
        regressor : str
            Without its lags, as `long_run` names it.
        periods : int, default 10
            The last period to show. The change comes in period 0, and a lead acts before that.
        permanent : bool, default True
            Whether the change lasts. If so the path tends to the long-run effect.
        alpha : float, default 0.05
            The significance level of each period's delta-method interval.

        Returns
        -------
        DataFrame
            ``effect``, ``std_err``, ``lower`` and ``upper`` by period. With several responses,
            these four stand under the name of each.
            ``attrs["warnings"]`` has the topics of its warnings and the fit's.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> model = dp.DifferenceGMM.from_formula(
        ...     "n ~ L.n + L(0/1).w + k", firms, entity="firm", time="year"
        ... )
        >>> model.fit().response_to("k", 2)["effect"].round(2).tolist()
        [0.32, 0.51, 0.62]
        """
        critical = self._critical_value(alpha)
        return self._with_warnings(
            lambda: response_to(self._record, regressor, periods, permanent, critical)
        )

    def plot_response(
        self,
        regressor: str,
        periods: int = 10,
        *,
        permanent: bool = True,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Plot `response_to`, which describes the options, with its band.

        A dashed line marks the long-run effect of a permanent change, if the dynamics are stable.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> model = dp.DifferenceGMM.from_formula("n ~ L.n + k", firms, entity="firm", time="year")
        >>> res = model.fit()
        >>> res.plot_response("k").axes[0].get_ylabel()
        'Change in n'
        """
        with collecting() as found:
            paths = self.response_to(regressor, periods, permanent=permanent, alpha=alpha)
        if any(entry.invalid_errors for entry in found):
            paths.loc[:, paths.columns.get_level_values(-1) != "effect"] = np.nan
        dynamics = read_dynamics(self._record)
        limits = None
        if permanent and dynamics.largest_root(self._record.coefficients) < 1:
            effects = self.long_run().params.to_numpy().reshape(len(dynamics.responses), -1)
            limits = effects[:, dynamics.place(regressor)]
        change = f"a {'permanent' if permanent else 'one-period'} unit increase in {regressor}"
        topics = paths.attrs["warnings"]
        return plots.draw_response(paths, limits, dynamics.responses, change, alpha, topics, ax)

    def robustness(
        self,
        params: str | Sequence[str] | None = None,
        *,
        long_run: bool = False,
        progress: bool = True,
        **layout: Any,
    ) -> Comparison:
        """Fit again under each choice that a referee would ask about, and compare the fits.

        Each column changes one thing: the depth of the lags, collapsing, the transformation, the
        steps, the error variances, the method, the first stage, or the estimator. All keep the
        formula, subset, weights, clusters and time effects. A variant's warnings stand in its
        column, and are not given as Python's. One that cannot be fitted says why.

        Parameters
        ----------
        params : str or list of str, optional
            By default all but the intercept, the time effects and the terms of ``cre``.
        long_run : bool, default False
            Show the long-run effects, as `long_run` names them, in place of the coefficients.
        progress : bool, default True
            Show how far it has come, once it takes long.
        **layout
            ``labels``, ``digits`` and ``stars``, as in `compare`.

        Returns
        -------
        Comparison
            With this fit first. Its ``plot()`` has a panel for each coefficient.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> model = dp.DifferenceGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year")
        >>> model.fit().robustness().as_frame().columns[:3].tolist()
        ['This fit', 'Collapsed', 'Lags to 3']
        """
        shown = self._record.slopes if params is None and not long_run else params
        return robustness(self, long_run, progress, params=shown, **layout)

    def sensitivity(
        self, term: str, correlations: Any = None, *, long_run: bool = False, alpha: float = 0.05
    ) -> Sensitivity:
        r"""Show a time-invariant effect against the regressor's correlation with the entity effect.

        `TwoStage` and `FEF` assume that it is 0, which no test can check. At a partial correlation
        :math:`\rho` the effect is :math:`\hat\gamma - \rho (1 - \rho^2)^{-1/2} s_e / s_f`, after
        Kiviet (2020), where :math:`s_e` is the spread of the fitted entity effect and :math:`s_f`
        that of the regressor, given the others. The errors allow for both stages and both spreads.

        Parameters
        ----------
        term : str
            The coefficient of a time-invariant regressor outside ``corr()``.
        correlations : list of float, optional
            By default -0.5 to 0.5, in steps of 0.1.
        long_run : bool, default False
            Show the long-run effect.
        alpha : float, default 0.05
            The significance level: 0.05 gives 95% intervals.

        Returns
        -------
        Sensitivity

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.TwoStage.from_formula(
        ...     "lwage ~ L.lwage + wks + union | ed + fem + black", dp.datasets.load("wages"),
        ...     entity="id", time="year", time_effects=True,
        ... ).fit()
        >>> round(res.sensitivity("ed").breakdown, 2)
        0.48
        """
        second = self._second_regression()
        findings = self._wald_based_findings
        return sensitivity(self, second, findings, term, correlations, long_run, alpha)

    def _second_regression(self) -> SecondRegression:
        raise DynpanelError(
            f"sensitivity() is for the second stage of TwoStage or FEF, and this is "
            f"{self._record.model}. Fit one of those."
        )

    # ----- A value for each row

    def _keep_rows(self, name: str, compute: Callable[[Fit, Design], Labelled]) -> Labelled:
        if self._state.is_remote:
            return prediction.lazily(compute, self._record, self._state.design)
        return self._state.keep(name, lambda: compute(self._record, self._state.design))

    @property
    def resid(self) -> Labelled:
        """The residuals in levels, entity effects included, by entity and period."""
        return self._keep_rows("resid", prediction.level_residuals)

    @property
    def fittedvalues(self) -> Labelled:
        """The regressors times their coefficients, in levels, by entity and period."""
        return self._keep_rows("fittedvalues", prediction.fitted_values)

    @property
    def entity_effects(self) -> Labelled:
        """Each entity's mean residual. With few periods it is a noisy estimate of the effect."""
        return self._keep_rows("entity_effects", prediction.entity_effects)

    @property
    def resid_idiosyncratic(self) -> Labelled | None:
        """The residuals less their entity's mean, by entity and period."""
        if self._state.is_remote:
            return self._keep_rows("resid_idiosyncratic", prediction.idiosyncratic_residuals)
        levels = self.resid
        if levels is None:
            return None
        return prediction.less_effects(levels, self.entity_effects)

    @property
    def resid_transformed(self) -> Labelled:
        """First differences of the residuals, or forward deviations if the model uses those.

        A difference is labelled with its later period, a deviation with the period that deviates.
        """
        return self._keep_rows("resid_transformed", prediction.transformed_residuals)

    def _effects_on(self, index: PanelIndex) -> Array:
        """Return the effects on another grid: responses by 1 by entities, and NaN if unknown."""
        return pd.DataFrame(self.entity_effects).reindex(index.entities).to_numpy().T[:, None]

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        entity_effects: bool = False,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> Labelled:
        """Predict one step ahead, rebuilding the lags from the data given.

        Parameters
        ----------
        exog : DataFrame, optional
            A panel with the formula's columns. By default, the estimation sample.
        transform : bool, default True
            If False, ``exog`` holds the regressors themselves, as ``model.exog`` does: lags,
            dummies and intercept included. An array then gives an array.
        entity_effects : bool, default False
            Add each entity's estimated effect. Every entity must then be one of the fit's. In a
            model without an intercept the effects hold the overall level too.
        eval_env : int or mapping, default 0
            Where reopened results look for functions that the formula took from a scope.

        Returns
        -------
        Series
            With the index of ``exog``, and NaN where a regressor or its lag is missing. Several
            responses give a DataFrame.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> res = dp.SystemGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
        >>> res.predict(firms.head(3)).isna().tolist()
        [True, False, False]
        """
        with_effects = flag("entity_effects", entity_effects)
        if not flag("transform", transform) and exog is not None:
            if with_effects:
                raise DynpanelError("entity_effects needs a panel, so it needs transform=True.")
            return prediction.from_regressors(self._record, exog)
        if exog is None or with_effects:
            self._state.require_data()
        if exog is None and with_effects and self._state.is_remote:
            return self._keep_rows("fitted_with_effects", prediction.fitted_with_effects)
        if exog is None and with_effects:
            return self.fittedvalues + (self.resid - self.resid_idiosyncratic)
        if exog is None:
            return self.fittedvalues
        if with_effects:
            self._state.require_memory("predict() with other data and entity_effects=True")
            self._state.require_labels("predict() with other data and entity_effects=True")
        scope = ChainMap(self._state.scope, caller_scope(eval_env))
        source = prediction.read_new_data(self._record, exog, scope)
        if not with_effects:
            return prediction.from_panel(self._record, source)
        # Reopened results may have lost their model, so it is asked for only when needed.
        design = self._state.design if prediction.averaged_terms(source.spec) else None
        known_effects = self._effects_on(source.panel.index)
        return prediction.from_panel(self._record, source, known_effects, design)

    def forecast(self, steps: int = 1, exog: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Forecast the periods after each entity's last one in the sample, with its own effect.

        The intervals allow for future shocks and for the errors in the entity's effect and in the
        coefficients. They take the regressors' future as known, and shocks as normal with one
        variance. A period without an estimated time effect gets the latest one, with a warning.

        Parameters
        ----------
        steps : int, default 1
        exog : DataFrame or "last", optional
            The future of the time-varying regressors, with the entity and time columns. Only the
            entities in it are forecast. ``"last"`` holds each regressor at its last value. By
            default the future comes from the model's data, such as rows that ``subset`` left out.
        alpha : float, default 0.05
            The significance level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``mean``, ``std_err``, ``lower`` and ``upper`` by entity and period. With several
            responses, these four stand under the name of each.
            ``attrs["warnings"]`` has the topics of its warnings and the fit's.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> res = dp.SystemGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
        >>> res.forecast(2, "last").loc[1].index.tolist()
        [1984, 1985]
        """
        self._state.require_memory("forecast()")
        if not isinstance(exog, str | None):
            self._state.require_labels("forecast() with a table")
        critical = self._critical_value(alpha)
        model = self._state.model()
        scope = model.source.scope
        return self._with_warnings(
            lambda: forecasts.forecast(self._record, model.design, scope, steps, exog, critical)
        )

    def plot_gaps(self, ax: Any = None) -> Any:
        """Draw the panel as entities by periods: which rows the fit uses, and where the gaps are.

        Entities are sorted by their pattern. Of more than 400, that many are taken at even steps.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> res = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year").fit()
        >>> res.plot_gaps().axes[0].get_xlabel()
        'year'
        """
        self._state.require_memory("plot_gaps()")
        return plots.draw_gaps(self._state.design, ax)

    def _with_warnings(self, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """Return a table that lists the topics of its own warnings and of the fit's."""
        with collecting() as found:
            table = compute()
            report(self._against_sets())
        table.attrs["warnings"] = list(dict.fromkeys(shown_topics(self) + warning_topics(found)))
        return table

    # ----- What a family overrides, for the summary and for compare

    def _summary_facts(self) -> Facts:
        """Return the family's own entries for the head of the summary."""
        return []

    def _summary_tables(self, alpha: float) -> list[Table]:
        """Return the tables of coefficients."""
        return summary.coefficient_tables(self._record, self._tabulated(alpha), alpha)

    def _summary_tests(self, sargan: bool = True) -> list[HypothesisTest]:
        """Return the tests that summaries and comparison tables show, Sargan's if it is asked."""
        return wald.added_terms_test(self._record)

    def _report(self) -> Report:
        fit = self._record
        tests = self._summary_tests()
        time_dummies = fit.having(Role.TIME)
        remarks = [*self._remarks(tests), *weight_remarks(fit), *summary.choices(fit)]
        return replace(
            super()._report(),
            remarks=remarks + self._set_remarks(),
            method=fit.options.get("method"),
            n_instruments=getattr(self, "n_instruments", None),
            llf=getattr(self, "llf", None),
            time_effects=fit.time_effects or bool(time_dummies),
            time_dummies=time_dummies,
            tests={test.name: test for test in tests},
        )

    def _set_remarks(self) -> list[str]:
        """Return any confidence set that a table's notes give though no warning leads to it."""
        return [remark for fit in self._inner_fits() for remark in fit._set_remarks()]

    def _remarks(self, tests: Sequence[HypothesisTest]) -> list[str]:
        return [SETS_REMARK] * bool(self._sets) + summary.remarks(self._record, tests)

    def _keep_all(self) -> None:
        super()._keep_all()
        self._summary_tests()
        self._checked()

    def _keep_for_lost_model(self) -> None:
        super()._keep_for_lost_model()
        self.diagnose()

    # ----- The summary

    def summary(self, alpha: float = 0.05, title: str | None = None) -> PanelSummary:
        """Return the tables of the fit, to print or to write with ``as_html`` and ``as_latex``.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level: 0.05 gives 95% intervals.
        title : str, optional

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> res = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year").fit()
        >>> "Hansen" in str(res.summary())
        True
        """
        fit = self._record
        facts = [*summary.common_facts(fit, self._extent), *self._summary_facts()]
        tests = self._summary_tests(sargan=self.cov_type == "nonrobust")
        tables = [
            facts_table(str(title or fit.title), facts),
            *self._summary_tables(alpha),
            hypothesis_table(tests),
        ]
        notes = [
            *(found.line for found in self.findings),
            *self._remarks(tests),
            legend([column.label for column in fit.columns]),
            summary.left_out(self.sample),
            *(fit.choice.lines if fit.choice else ()),
        ]
        return PanelSummary(tables, notes)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._record.model}: {self._record.formula}>"


_RESULTS[PanelResults.__name__] = PanelResults


def tests_of(results: PanelResults) -> list[HypothesisTest]:
    """Return the tests of a fit's column in a table, without making the checks that it needs."""
    return results._summary_tests()


def from_saved(saved: dict[str, Any]) -> PanelResults:
    """Open the plain data that a saved result consists of.

    ``load`` and ``pickle`` call this. It is the only part of dynpanel that a saved file names.

    Parameters
    ----------
    saved : dict
        What ``results.to_saved()`` returned, in this or an earlier version.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year").fit()
    >>> dp.from_saved(res.to_saved()).params.equals(res.params)
    True
    """
    file.check_version(saved)
    if "returned" in saved:  # the pickle of a summary, a test or the like
        return returned.read(saved)
    contents = file.read(saved, from_saved)
    results = object.__new__(_RESULTS[contents.results_class])
    results.__setstate__(contents)
    return results


from_saved.__module__ = "dynpanel"
