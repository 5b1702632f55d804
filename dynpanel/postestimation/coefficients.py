"""Inference on named estimates with a covariance: a fit's coefficients, or functions of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from dynpanel._linalg import inverse_root
from dynpanel._typing import Array
from dynpanel.core.covariance import delta_method
from dynpanel.core.fit import Estimates
from dynpanel.exceptions import DynpanelError
from dynpanel.findings import Finding, report, warning, warning_topics
from dynpanel.formula.patsy_bridge import linear_constraint
from dynpanel.postestimation import reports
from dynpanel.postestimation.plots import draw_intervals
from dynpanel.postestimation.reports import (
    MAKETABLES_KEYS,
    InvertedTest,
    OnlyHooks,
    Report,
    with_sets,
)
from dynpanel.runtime.replications import in_replication

S = TypeVar("S", covariant=True)
SETS_REMARK = (
    "The sets and p-values invert an identification-robust test, and do not use the standard "
    "errors."
)


def read_alpha(alpha: Any) -> float:
    """Return a significance level."""
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise DynpanelError(f"alpha must lie between 0 and 1, as 0.05 does, not at {alpha!r}.")
    return float(alpha)


def standard_errors(cov: Array) -> Array:
    """Return the roots of the variances, and NaN for a negative one."""
    return np.sqrt(np.where(np.diag(cov) >= 0, np.diag(cov), np.nan))


def null_distribution(use_t: bool, df: int) -> Any:
    """Return the distribution of an estimate's distance from the truth, in standard errors."""
    return stats.t(df) if use_t else stats.norm


def shown_topics(*results: Any) -> tuple[str, ...]:
    """Return the topics of fits' warnings, for what is made from them.

    Nobody reads those of one replication among many, so it is spared the checks.
    """
    if in_replication():
        return ()
    return warning_topics(found for fit in results for found in fit.findings)


@lru_cache(maxsize=64)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """Making an index of text is a tenth of a small fit, and simulations repeat the names."""
    return pd.Index(list(names))


class Coefficients:
    """statsmodels' inference, labelled, and independent of its formula engine and of units."""

    _state: Any  # all that they hold
    df_resid_inference: int
    # The rows that statsmodels' summary_col shows below the coefficients.
    default_model_infos: ClassVar[dict[str, Callable[[Any], str]]] = {
        "Entities": lambda results: str(results.n_entities),
        "Observations": lambda results: str(results.nobs),
    }

    @property
    def _record(self) -> Estimates:
        return self._state.record

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t and F distributions."""
        return self._record.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._state.record = replace(self._record, use_t=bool(value))

    @property
    def findings(self) -> tuple[Finding, ...]:
        """All that a reader of these estimates should know."""
        return self._record.findings

    def _named(self, values: Array) -> pd.Series:
        """Label a value for each parameter."""
        return pd.Series(values, _labels(tuple(self._record.names)).copy(), copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._named(self._record.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._named(standard_errors(self._record.cov))

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def _distribution(self) -> Any:
        """The distribution of `tvalues` under the null hypothesis: normal, or Student's t."""
        return null_distribution(self.use_t, self.df_resid_inference)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`, or those of the sets if the tables show sets."""
        pvalues = pd.Series(2 * self._distribution.sf(self.tvalues.abs()), self._record.names)
        for name, found in self._sets.items():
            pvalues[name] = found.pvalue(0.0)
        return pvalues

    @property
    def _sets(self) -> Mapping[str, InvertedTest]:
        """The sets that stand in the place of Wald intervals."""
        return {}

    def _critical_value(self, alpha: float) -> float:
        """Return the half-width of an interval, in standard errors."""
        return self._distribution.isf(read_alpha(alpha) / 2)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower and upper ends of intervals with coverage ``1 - alpha``.

        With ``intervals="inverted"`` they are the outer ends of the sets, and may be infinite.
        """
        half = self._critical_value(alpha) * self.bse
        ends = pd.DataFrame({"lower": self.params - half, "upper": self.params + half})
        return with_sets(ends, self._sets, alpha).iloc[:, :2].set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``coef``, ``std_err``, ``statistic``, ``pvalue``, ``lower`` and ``upper``."""
        pvalues = self.pvalues
        statistics = self.tvalues
        for name in self._sets:  # the normal deviate that has the set's p-value
            statistics[name] = np.copysign(stats.norm.isf(pvalues[name] / 2), self.params[name])
        parts = [self.params, self.bse, statistics, pvalues, self.conf_int(alpha)]
        columns = ["coef", "std_err", "statistic", "pvalue", "lower", "upper"]
        return pd.DataFrame(np.column_stack(parts), self._record.names, columns)

    def _tabulated(self, alpha: float) -> pd.DataFrame:
        """Return `summary_frame` with NaN for all that rests on an invalid standard error.

        Any sets are in the column ``pieces``. They hold even if the search did not converge.
        """
        sets = self._sets
        frame = with_sets(self.summary_frame(alpha), sets, alpha)
        invalid = [
            name
            for found in self.findings
            for name in found.invalid_errors
            if not (name in sets and found.kind == "convergence")
        ]
        frame.loc[frame.index.isin(invalid), frame.columns[2:]] = np.nan
        return frame

    def plot_coefficients(
        self, params: str | Sequence[str] | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Plot estimates with their intervals.

        Parameters
        ----------
        params : str or list of str, optional
            By default all but the intercept, the time effects and the terms of ``cre``.
        alpha : float, default 0.05
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> res = dp.SystemGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
        >>> [label.get_text() for label in res.plot_coefficients().axes[0].get_yticklabels()]
        ['L.n', 'w']
        """
        if params is None:
            params = self._record.slopes
        places = self._record.places([params] if isinstance(params, str) else params)
        table = self._tabulated(alpha).iloc[places]
        return draw_intervals({"": table}, list(table.index), alpha, shown_topics(self), ax)

    def _covariance(self, cov_p: Any) -> Array:
        """Return the covariance, or the caller's in the order of the parameters."""
        names = self._record.names
        if cov_p is None:
            return self._record.cov
        if isinstance(cov_p, pd.DataFrame) and set(cov_p.index) == set(cov_p.columns) == set(names):
            cov_p = cov_p.loc[names, names]
        if np.shape(cov_p) != (len(names),) * 2:
            raise DynpanelError(f"cov_p must be {len(names)} by {len(names)}, as cov_params() is.")
        return np.asarray(cov_p, float)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the estimates, of some columns, or of ``r_matrix @ params``."""
        if (r_matrix is None and other is not None) or not (r_matrix is None or column is None):
            raise DynpanelError("Give column, or r_matrix with or without other.")
        names = self._record.names
        cov = self._covariance(cov_p) * (1.0 if scale is None else scale)
        if r_matrix is not None:
            return np.asarray(r_matrix) @ cov @ np.asarray(r_matrix if other is None else other).T
        table = pd.DataFrame(cov, names, names)
        if column is None:
            return table
        places = self._record.places(list(column) if np.ndim(column) else [column])
        return table.iloc[places, places] if np.ndim(column) else cov[places[0], places[0]]

    def _against_sets(self) -> list[Finding]:
        """Warn, in what still uses the standard errors, if the sets do not bear them out."""
        if all(found.wald_is_reliable and not found.is_wider for found in self._sets.values()):
            return []
        finding = "This rests on the standard errors, and the fit's inverted sets are much wider."
        remedy = "For one linear combination or long-run effect, use confidence_set()."
        return [warning("Wald interval", "inference", finding, remedy)]

    def _contrasts(self, hypothesis: Any, cov_p: Any) -> tuple[LikelihoodModelResults, Array]:
        """Return statsmodels results whose parameters are ``R params``, and ``q``."""
        r, q = linear_constraint(self._record.names, hypothesis)
        if cov_p is None:
            report(self._record.invalidating(r.any(axis=0)))
            report(self._against_sets())
        names = [f"c{i}" for i in range(len(q))]
        model = SimpleNamespace(data=SimpleNamespace(param_names=names, cov_names=names))
        cov = delta_method(r, self._covariance(cov_p))
        engine = LikelihoodModelResults(model, r @ self._record.params, cov)
        engine.cov_params_default = cov
        engine.df_resid = self.df_resid_inference
        engine.use_t = self.use_t
        return engine, q

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one at a time, as in ``t_test("L.y = 1")``."""
        engine, q = self._contrasts(r_matrix, cov_p)
        return engine.t_test((np.eye(len(q)), q), use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, as in ``wald_test("L.y = 1, x = f")``."""
        engine, q = self._contrasts(r_matrix, cov_p)
        if invcov is None:
            root = _whitening(engine.cov_params_default)
            invcov = root.T @ root
            df_constraints = df_constraints or len(root)
        return engine.wald_test(
            (np.eye(len(q)), q),
            invcov=invcov,
            use_f=use_f,
            df_constraints=df_constraints,
            scalar=scalar,
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """Test linear hypotheses jointly, by the Wald statistic over its degrees of freedom."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    # ----- For tables of several fits, and the plug-in hooks of the maketables package

    def _report(self) -> Report:
        """Return the results as a column of a table of several fits."""
        origin = self._state.origin
        return Report(
            self.params,
            self.bse,
            self._tabulated(0.05)["pvalue"],
            self.conf_int,
            estimator=origin.estimator,
            responses=origin.responses,
            remarks=[],
            findings=self.findings,
            nobs=origin.nobs,
            n_entities=origin.n_entities,
            converged=origin.converged,
            sets=self._sets,
        )

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return reports.coefficient_frame(self._report(), self.summary_frame()["statistic"])

    @property
    def __maketables_depvar__(self) -> str:
        return ", ".join(self._report().responses)

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": getattr(self, "cov_type", None), "clustervar": None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(reports.statistics(self._report()))

    def __maketables_stat__(self, key: str) -> Any:
        if key in MAKETABLES_KEYS:
            return getattr(self, MAKETABLES_KEYS[key], None)
        return reports.statistics(self._report()).get(key)

    def to_list(self) -> list[Any]:
        """Return what maketables is to read. It calls this on each fit that it is given.

        It ignores the hooks of anything that has ``params``, ``bse`` and ``pvalues``.
        """
        return [OnlyHooks(self)]


class _HasState(Protocol[S]):
    @property
    def _state(self) -> S: ...


def state_of(results: _HasState[S]) -> S:
    """Return the inner object of results. Other modules read that, and users do not see it."""
    return results._state


def report_of(results: Coefficients) -> Report:
    """Return results as a column of a table of several fits."""
    return results._report()


def _whitening(cov: Array) -> Array:
    """Return the inverse root of the restrictions' covariance, and warn if it is singular."""
    root = inverse_root(cov) if np.isfinite(cov).all() else cov[:0]
    if not len(root):
        raise DynpanelError("The restrictions have no positive variance, so there is no test.")
    if len(root) < len(cov):
        finding = (
            f"The covariance of the {len(cov)} restrictions has rank {len(root)}, so only that "
            "many are tested. Some repeat or contradict others, or there are too few clusters."
        )
        report([warning("Redundant restrictions", "inference", finding)])
    return root
