"""What a table of several fits shows of each, whether the fit or the table is another package's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from dynpanel.core.fit import NOT_CONVERGED
from dynpanel.findings import Finding, warning_topics
from dynpanel.inference import HypothesisTest, chi2_test


class InvertedTest(Protocol):
    """What tables read of a `ConfidenceSet`."""

    @property
    def wald_is_reliable(self) -> bool:
        """Whether it bears out the standard error."""

    @property
    def is_wider(self) -> bool:
        """Whether it is notably wider than the Wald interval."""

    def intervals_at(self, alpha: float) -> list[tuple[float, float]]:
        """Return the ends of each piece."""

    def pvalue(self, value: float) -> float:
        """Test a value."""


def with_sets(table: pd.DataFrame, sets: Mapping[str, InvertedTest], alpha: float) -> pd.DataFrame:
    """Return a table with the sets' outer ends in ``lower`` and ``upper``, and their ``pieces``."""
    if not sets:
        return table
    pieces = {name: found.intervals_at(alpha) for name, found in sets.items()}
    table = table.assign(pieces=pd.Series(pieces, dtype=object))
    for name, ends in pieces.items():
        table.loc[name, ["lower", "upper"]] = (ends[0][0], ends[-1][1]) if ends else np.nan
    return table


@dataclass(frozen=True)
class Report:
    """A fit as a column of a table. None stands for what the fit does not have or tell."""

    params: pd.Series
    bse: pd.Series
    pvalues: pd.Series  # NaN where the standard error is not valid
    conf_int: Callable[[float], Any] | None  # from alpha to the ends, a row for each parameter
    estimator: str
    responses: Sequence[str]
    remarks: Sequence[str]
    method: str | None = None
    nobs: int | None = None
    n_entities: int | None = None
    n_instruments: int | None = None  # of the first stage, if there are two
    n_second_instruments: int | None = None
    llf: float | None = None
    time_effects: bool | str | None = None  # the name of the groups, if each has its own
    time_dummies: Sequence[str] = ()
    tests: dict[str, HypothesisTest] = field(default_factory=dict)  # by the name of their row
    converged: bool = True
    findings: Sequence[Finding] = ()
    first_stage: str | None = None
    sets: Mapping[str, InvertedTest] | None = None  # in place of Wald intervals
    is_variant: bool = False  # one of the columns of ``robustness()``
    failure: str = ""  # why that could not be fitted

    @property
    def counts(self) -> dict[str, int]:
        """The sizes that are known, by the name of their row."""
        counts = {
            "Observations": self.nobs,
            "Entities": self.n_entities,
            "Instruments": self.n_instruments,
            "Instruments, stage 2": self.n_second_instruments,
        }
        return {name: int(count) for name, count in counts.items() if count is not None}

    @property
    def time_effects_text(self) -> str:
        """What the row of the time effects says."""
        if isinstance(self.time_effects, str):
            return f"by {self.time_effects}"
        return "yes" if self.time_effects else "no"

    def intervals(self, alpha: float) -> pd.DataFrame:
        """Return ``coef``, ``lower`` and ``upper`` for each parameter, and any sets' ``pieces``."""
        ends = np.empty((0, 2)) if self.conf_int is None else self.conf_int(alpha)
        values = np.column_stack([self.params, ends])
        table = pd.DataFrame(values, self.params.index, ["coef", "lower", "upper"])
        table = with_sets(table, self.sets or {}, alpha)
        table.loc[self.pvalues.isna(), table.columns[1:]] = np.nan
        return table


def unfitted_report(reason: str) -> Report:
    """Return the column of a variant that could not be fitted."""
    nothing = pd.Series([], pd.Index([], dtype=object), float)
    return Report(nothing, nothing, nothing, None, "not fitted", [], [], failure=reason)


def outside_report(fit: Any) -> Report | None:
    """Read another package's results, if they have a vector of estimates with standard errors.

    They are known by their attributes, so that linearmodels need not be installed.
    """
    try:
        if np.ndim(fit.params) != 1:
            return None
        if hasattr(fit, "std_errors") and not hasattr(fit, "bse"):
            return _linearmodels_report(fit)
        return _statsmodels_report(fit)
    except (AttributeError, NotImplementedError):
        return None


def _statsmodels_report(fit: Any) -> Report:
    model = getattr(fit, "model", None)
    names = fit.params.index if isinstance(fit.params, pd.Series) else fit.model.data.param_names
    if len(names) != len(fit.params):
        raise AttributeError("The model does not name every parameter.")
    params, bse, pvalues = (
        pd.Series(np.asarray(values), [str(name) for name in names])
        for values in (fit.params, fit.bse, fit.pvalues)
    )
    search = getattr(fit, "mle_retvals", None) or {}
    converged = bool(search.get("converged", getattr(fit, "converged", True)))
    return Report(
        params,
        bse,
        pvalues,
        partial(_statsmodels_interval, fit),
        estimator="" if model is None else type(model).__name__,
        responses=[] if model is None else [str(model.endog_names)],
        remarks=[f"Standard errors: {getattr(fit, 'cov_type', 'as given')}."],
        nobs=getattr(fit, "nobs", None),
        n_entities=getattr(fit, "n_entities", None),
        n_instruments=getattr(fit, "n_instruments", None),
        converged=converged,
        findings=[] if converged else [NOT_CONVERGED],
    )


def _statsmodels_interval(fit: Any, alpha: float) -> Any:
    return fit.conf_int(alpha)


def _linearmodels_report(fit: Any) -> Report:
    model = fit.model
    # Its panel results name their covariance only in their summary, and in this attribute.
    cov_type = getattr(fit, "cov_type", None) or getattr(fit, "_cov_type", "as given")
    n_instruments = None
    if hasattr(model, "instruments") and model.instruments.shape[1]:
        n_instruments = model.instruments.shape[1] + model.exog.shape[1]
    tests = {}
    if hasattr(fit, "j_stat"):
        null = "all instruments are valid"
        tests["Hansen test"] = chi2_test("Hansen test", null, fit.j_stat.stat, fit.j_stat.df or 0)
    return Report(
        fit.params.rename(index=str),
        fit.std_errors.rename(index=str),
        fit.pvalues.rename(index=str),
        partial(_linearmodels_interval, fit),
        estimator=type(model).__name__,
        responses=_linearmodels_responses(model),
        remarks=[f"Standard errors: {cov_type}."],
        nobs=fit.nobs,
        n_entities=fit.entity_info["total"] if hasattr(fit, "entity_info") else None,
        n_instruments=n_instruments,
        time_effects=True if getattr(model, "time_effects", False) else None,
        tests=tests,
    )


def _linearmodels_responses(model: Any) -> list[str]:
    dependent = getattr(model, "dependent", None)
    names = getattr(dependent, "vars", None) or getattr(dependent, "cols", [])
    return [str(name) for name in names]


def _linearmodels_interval(fit: Any, alpha: float) -> Any:
    return fit.conf_int(level=1 - alpha)  # it takes the coverage, where statsmodels takes alpha


# ----- The plug-in hooks of the maketables package, which need no import of it

# maketables' own keys, and the attributes that they stand for.
MAKETABLES_KEYS = {
    "N": "nobs",
    "se_type": "cov_type",
    "r2_within": "rsquared_within",
    "ll": "llf",
    "aic": "aic",
    "bic": "bic",
    "df_model": "df_model",
    "df_resid": "df_resid",
}


def coefficient_frame(report: Report, tvalues: pd.Series) -> pd.DataFrame:
    """Return the coefficients under maketables' names for the columns."""
    tvalues = tvalues.where(report.pvalues.notna())
    columns = {"b": report.params, "se": report.bse, "t": tvalues, "p": report.pvalues}
    for coverage, alpha in ((95, 0.05), (90, 0.1)):
        ends = report.intervals(alpha)
        columns[f"ci{coverage}l"] = ends["lower"]
        columns[f"ci{coverage}u"] = ends["upper"]
    return pd.DataFrame(columns).rename_axis("Coefficient")


def statistics(report: Report) -> dict[str, int | str]:
    """Return the rows below the coefficients.

    Their keys are their labels, since maketables asks only a table's first fit for labels.
    """
    rows: dict[str, int | str] = {}
    if report.time_effects:
        rows["Time effects"] = report.time_effects_text
    for name, count in report.counts.items():
        rows["N" if name == "Observations" else name] = count
    for name, test in report.tests.items():
        rows[name] = "n/a" if test.reason else f"{test.statistic:.2f}"
        rows[f"{name}, p-value"] = "n/a" if test.reason else f"{test.pvalue:.3f}"
    if report.sets:
        rows["Intervals and p-values"] = "inverted sets"
    if not report.converged:
        rows["Converged"] = "no"
    return rows | {f"Warning: {topic}": "yes" for topic in warning_topics(report.findings)}


class OnlyHooks:
    """Results with nothing but their hooks."""

    def __init__(self, results: Any) -> None:
        self._results = results

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("__maketables_"):
            raise AttributeError(name)
        return getattr(self._results, name)
