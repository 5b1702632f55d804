"""The multi-factor models."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dynpanel import _memory
from dynpanel._options import choice, count, flag
from dynpanel._progress import SearchProgress
from dynpanel._typing import Array
from dynpanel.base import signatures
from dynpanel.base.model import PanelModel, no_instruments, one_response
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.estimate import Estimate
from dynpanel.exceptions import DynpanelError
from dynpanel.factor import checks, duration, estimation, reading, report
from dynpanel.factor.equations import Equations
from dynpanel.factor.likelihood import FactorLikelihood
from dynpanel.factor.results import FactorGMMResults, FactorQMLResults
from dynpanel.factor.stack import Problem, Stack, Variable, build_stack
from dynpanel.factor.starts import Starts
from dynpanel.formula.instruments import named_variables
from dynpanel.formula.spec import Role
from dynpanel.formula.terms import Term
from dynpanel.panel.build_design import build_design
from dynpanel.panel.source import Source
from dynpanel.panel.transforms import demeaned

Observed: TypeAlias = str | Sequence[str] | pd.Series | pd.DataFrame | None


class FactorModel(PanelModel):
    """What the multi-factor models share."""

    _problem: Problem
    _stack: Stack

    def _prepare(self) -> None:
        """Build the design, and read the observed factors."""
        source, spec, options = self.source, self.source.spec, self.options
        one_response(spec, type(self).__name__)
        checks.regressors(spec, type(self).__name__)
        effects = flag("entity_effects", options["entity_effects"])
        no_intercept = not spec.having(Role.TIME)
        needs = 1 + effects, "a model with entity effects" if effects else "the model"
        design = build_design(
            source, spec, spec.instruments, absorbs_levels=no_intercept, needs=needs
        )
        checks.short_panel(design, type(self).__name__)
        among = [c for c in design.columns if not effects or c.role is not Role.INTERCEPT]
        self.design = design.without_collinear(demeaned if effects else None, among)
        checks.some_slope(self.design)
        # The table replaces the names of columns, which resampled and reopened models lack.
        table = reading.read_observed(source, self.design, options["observed_factors"])
        options["observed_factors"] = table
        self._observed = reading.observed_matrix(self.design, table, effects)

    def _pose(
        self, variables: list[Variable], columns: list[tuple[int, int]], constant: bool
    ) -> None:
        usable = reading.on_calendar(self.design, self.design.usable, False)
        time_effects = bool(self.design.spec.having(Role.TIME))
        self._problem = Problem(variables, columns, usable, self._observed, time_effects, constant)
        self._stack = build_stack(self._problem)

    def _unidentified(
        self, what: str, identifies: Callable[[Stack], bool], advice: str = ""
    ) -> DynpanelError:
        needed = estimation.periods_needed(self._problem, identifies)
        return checks.unidentified(self.design, self._problem, what, needed, advice)

    def _by_period(self, factors: Array) -> pd.DataFrame:
        labels = reading.period_labels(self.design, self._stack.periods)
        return pd.DataFrame(factors, labels, [f"f{i + 1}" for i in range(factors.shape[1])])


def _read_starts(n_starts: int | None, seed: int) -> Starts:
    return Starts(None if n_starts is None else count("n_starts", n_starts), count("seed", seed, 0))


class FactorGMM(signatures.FactorGMM, FactorModel):
    r"""GMM for a short panel whose errors have common factors (Juodis and Sarafidis 2014).

    Make it with `from_formula`, which takes these options.

    Parameters
    ----------
    method : {"fivu", "fivr", "qld", "qd", "linear", "projection"}
        The unrestricted or restricted factor IV estimator of Robertson and Sarafidis; the
        quasi-long-differences of Ahn, Lee and Schmidt; the quasi-differences of Holtz-Eakin, Newey
        and Rosen, for one factor; or Hayakawa's linearised or projection estimator.
    n_factors : int or "bic", default 1
        The number of unobserved factors, or the criterion that chooses it.
    entity_effects : bool, default False
        Add additive entity effects, which count as an observed factor.
    observed_factors : str, list of str, Series or DataFrame, optional
        Known factors with unknown loadings: columns that are the same for all entities in a
        period, or a table indexed by the time.
    max_lag : int, optional
        Instrument each period with only this many of each variable's latest valid values: lags 1 to
        ``max_lag`` of the response, but 0 to ``max_lag - 1`` of a ``pred()`` regressor.

    Notes
    -----
    The model is :math:`y_{it} = w_{it}'\theta + \lambda_i' f_t + \varepsilon_{it}`, where
    :math:`w_{it}` may hold lags of the response. It has no intercept, unless it has time effects.
    The regressors are their own instruments: in every period if strictly exogenous, up to t if
    ``pred()``, and up to t - 1 if ``endog()``.

    Examples
    --------
    >>> import dynpanel as dp
    >>> data, truth = dp.simulation.JuodisSarafidis(n_entities=5000, delta=0.3)(seed=1)
    >>> res = dp.FactorGMM.from_formula("y ~ L.y + pred(x)", data).fit()
    >>> res.params.round(1).to_dict()
    {'L.y': 0.4, 'x': 0.6}
    >>> res.n_instruments, res.hansen_test().df
    (20, 7)
    """

    title = "GMM with common factors"
    _ways_to_shrink = "Use max_lag, or fewer periods, regressors, factors or starts."

    def __init__(
        self,
        source: Source,
        *,
        method: str = "fivu",
        n_factors: int | str = 1,
        entity_effects: bool = False,
        observed_factors: Observed = None,
        max_lag: int | None = None,
    ) -> None:
        super().__init__(
            source, method=method, n_factors=n_factors, entity_effects=entity_effects,
            observed_factors=observed_factors, max_lag=max_lag,
        )  # fmt: skip
        self._method = choice("method", method, list(report.METHODS))
        self._n_factors = checks.number_of_factors(n_factors, method)
        depth = None if max_lag is None else count("max_lag", max_lag)
        checks.instruments(source.spec)
        self._prepare()
        projects = method == "projection"
        self._pose(*reading.read_variables(self.design, depth, projects), constant=projects)
        checks.method_applies(method, self.design, self._problem)
        checks.few_moments(self._stack)

    @property
    def given_variables(self) -> set[Term]:
        return named_variables(self.design.spec)

    def _equations(self, n_factors: int) -> Equations:
        """Return the moments for so many factors, or say why they do not identify the model."""
        method, static = self._method, self._problem.static
        equations = estimation.set_up(method, self._stack, n_factors, static)
        if equations is not None:
            return equations
        if method in ("qld", "linear"):
            checks.anchors(method, self.design, self._stack, n_factors, static)
        other = method != "fivu" and estimation.set_up("fivu", self._stack, n_factors, static)
        raise self._unidentified(
            f"method={method!r} with n_factors={n_factors}",
            lambda stack: estimation.set_up(method, stack, n_factors, static) is not None,
            " method='fivu' identifies this model." if other else "",
        )

    def _seconds(self, starts: Starts) -> float:
        """Return the forecast of the time that a fit takes."""
        if self._n_factors is not None:
            tried = [self._n_factors]
        else:
            most = 1 if self._method == "qd" else estimation.ALWAYS_TRIED
            tried = list(range(min(most + 1, len(self._stack.periods))))
        return duration.gmm_seconds(self._method, self._stack, tried, starts)

    def _plan(
        self, starts: Starts, cov_options: CovarianceOptions, progress: SearchProgress
    ) -> tuple[estimation.Plan, pd.DataFrame | None]:
        """Return what to fit, and the table behind the number of factors if that is chosen."""
        if self._n_factors is not None:
            return estimation.plan(self._equations(self._n_factors), starts, progress), None
        self._equations(1)  # without it there is no choice to make
        clusters = replace(
            cov_options.clusters,
            codes=reading.sampled_clusters(self.design, cov_options.clusters.codes),
        )
        found = estimation.candidates(
            self._method,
            self._stack,
            self._problem.static,
            starts,
            clusters,
            cov_options.clusters.count,
            progress,
        )
        return min(found, key=lambda candidate: candidate.bic).plan, report.selection_table(found)

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        *,
        steps: int = 2,
        n_starts: int | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> FactorGMMResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"robust", "cluster", "nonrobust"}
            ``"robust"`` clusters by entity, and after two steps corrects for the estimated weight.
            ``"cluster"`` does the same by ``cov_kwds={"groups": "column"}``.
        cov_kwds : dict, optional
        use_t : bool, default False
            Use t and F, not the normal and chi-squared distributions.
        steps : {2, 1}
        n_starts : int, optional
            The number of starting values: by default, ten for each factor.
        seed : int, default 0
            The seed of the starts that are random.
        progress : bool, default True
            Warn beforehand if the fit will be long, and show how far a long search has come.

        Returns
        -------
        FactorGMMResults

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("snmesp")
        >>> model = dp.FactorGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year")
        >>> res = model.fit(steps=1, n_starts=20)
        >>> res.converged, res.n_starts
        (True, 20)
        """
        starts = _read_starts(n_starts, seed)
        cov_options = self.covariance_options(cov_type, cov_kwds, use_t)
        checks.steps(steps, cov_type, self._method)
        clusters = replace(
            cov_options.clusters,
            codes=reading.sampled_clusters(self.design, cov_options.clusters.codes),
        )
        seconds = self._seconds(starts)
        with duration.watched("FactorGMM", seconds, self._ways_to_shrink, progress) as search:
            planned, selection = self._plan(starts, cov_options, search)
            fit = estimation.fit_gmm(
                planned,
                steps,
                clusters,
                cov_options.clusters.count,
                correct=cov_type != "nonrobust",
            )
        slopes = fit.slopes(int(self.design.usable.sum()))
        notes = report.gmm_cautions(fit, self.design, self._method, cov_options, selection)
        optima = report.optima_table(fit.optima, self.design, self._stack.units)
        factors = self._by_period(fit.factors)
        details = report.gmm_details(fit, self._problem, factors, optima, selection, notes)
        estimate = reading.completed(self.design, slopes, cov_options.clusters.codes)
        options = {"steps": steps, "n_starts": n_starts, "seed": seed}
        return FactorGMMResults(self, estimate, cov_options, options, details)


class FactorQML(signatures.FactorQML, FactorModel):
    r"""Bai's quasi-likelihood for a short, balanced panel whose errors have common factors.

    Make it with `from_formula`, which takes these options.

    Parameters
    ----------
    n_factors : int, default 1
        The number of unobserved factors.
    projection : {"all", "initial"}
        What the loadings are projected on, beside a constant and the initial response: the
        regressors of every period, which must be strictly exogenous, or their initial values.
    entity_effects : bool, default False
    observed_factors : str, list of str, Series or DataFrame, optional
        As for `FactorGMM`.
    period_variances : bool, default False
        Give the idiosyncratic error its own variance in each period.

    Notes
    -----
    With :math:`\lambda_i = \Phi z_i + \nu_i`, the likelihood is that of normal vectors
    :math:`y_i - W_i \theta - F \Phi z_i` with covariance :math:`F \Sigma_\nu F' + \sigma^2 I`
    (Juodis and Sarafidis 2014, section 3.8). ``projection="initial"`` allows predetermined
    regressors, but needs their loadings to be independent of the response's, given :math:`z_i`.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("snmesp")
    >>> res = dp.FactorQML.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
    >>> res.params.round(3).to_dict(), round(res.llf, 2)
    ({'L.n': 0.856, 'w': -0.357}, 4272.18)
    """

    title = "Quasi-likelihood with common factors"
    _ways_to_shrink = "Use projection='initial', or fewer periods, regressors, factors or starts."

    def __init__(
        self,
        source: Source,
        *,
        n_factors: int = 1,
        projection: str = "all",
        entity_effects: bool = False,
        observed_factors: Observed = None,
        period_variances: bool = False,
    ) -> None:
        super().__init__(
            source, n_factors=n_factors, projection=projection, entity_effects=entity_effects,
            observed_factors=observed_factors, period_variances=period_variances,
        )  # fmt: skip
        initial = choice("projection", projection, ("all", "initial")) == "initial"
        self._n_factors = checks.given_number_of_factors(n_factors)
        self._by_period_variance = flag("period_variances", period_variances)
        no_instruments(source.spec, "FactorQML")
        checks.likelihood_roles(source.spec, initial)
        self._prepare()
        checks.balanced(self.design, "FactorQML")
        variables, columns = reading.read_variables(self.design, None, initial_only=True)
        if initial:
            variables = [
                v
                if v.initial_only or v.lags is None
                else v._replace(lags=(1, np.inf), initial_only=True)
                for v in variables
            ]
        self._pose(variables, columns, constant=True)
        checks.likelihood_sample(self.design, self._problem, self._stack)

    def _likelihood(self, stack: Stack) -> FactorLikelihood:
        return FactorLikelihood(stack, self._n_factors, self._by_period_variance)

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        *,
        n_starts: int | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> FactorQMLResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"robust", "cluster", "nonrobust"}
            The sandwich by entity or by ``cov_kwds={"groups": "column"}``, or the inverse Hessian.
        cov_kwds : dict, optional
        use_t : bool, default False
        n_starts : int, optional
        seed : int, default 0
        progress : bool, default True
            As for `FactorGMM.fit`.

        Returns
        -------
        FactorQMLResults

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("snmesp")
        >>> model = dp.FactorQML.from_formula("n ~ L.n + w", firms, entity="firm", time="year")
        >>> model.fit(n_starts=3).factors.shape
        (7, 1)
        """
        starts = _read_starts(n_starts, seed)
        cov_options = self.covariance_options(cov_type, cov_kwds, use_t)
        likelihood = self._likelihood(self._stack)
        _memory.require(
            likelihood.least_bytes, "The likelihood's derivatives", self._ways_to_shrink
        )
        seconds = duration.likelihood_seconds(likelihood, starts)
        with duration.watched("FactorQML", seconds, self._ways_to_shrink, progress) as search:
            if not likelihood.identified():
                what = f"FactorQML with n_factors={self._n_factors}"
                raise self._unidentified(what, lambda stack: self._likelihood(stack).identified())
            fit = likelihood.fit(starts, search)
        nobs = int(self.design.usable.sum())
        slopes = Estimate(
            fit.params, fit.cov, fit.influence, nobs, converged=fit.optima[0].converged
        )
        estimate = reading.completed(self.design, slopes, cov_options.clusters.codes)
        optima = report.optima_table(fit.optima, self.design, fit.units)
        details = report.likelihood_details(fit, self._by_period(fit.factors), optima)
        options = {"n_starts": n_starts, "seed": seed}
        return FactorQMLResults(self, estimate, cov_options, options, details)
