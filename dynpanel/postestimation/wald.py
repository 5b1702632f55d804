"""Wald tests of whole terms, and of any smooth function of the parameters."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from dynpanel._options import listing
from dynpanel._typing import Array
from dynpanel.core.fit import Estimates, Fit
from dynpanel.core.spec_tests import wald_test_of_zeros
from dynpanel.exceptions import DynpanelError
from dynpanel.inference import HypothesisTest
from dynpanel.postestimation.derived import (
    DerivedResults,
    Origin,
    by_delta_method,
    delta_remarks,
    jacobian,
)
from dynpanel.tables.summary import number

_FUNCTIONS = {"np": np, "exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": abs}
Function = Callable[[pd.Series], Any]


def term_hypotheses(
    fit: Fit, skip_single: bool, combine_terms: str | Sequence[str] | None
) -> list[tuple[str, Array]]:
    """Return each term, then each text to combine terms by, with the R that picks its columns."""
    terms = [column.term for column in fit.columns]
    if len(fit.responses) > 1:
        terms = [f"{y}:{term}" for y in fit.response_names for term in terms]
    identity = np.eye(len(terms))
    hypotheses = []
    for name in dict.fromkeys(terms):
        r_matrix = identity[[term == name for term in terms]]
        if len(r_matrix) > 1 or not skip_single:
            hypotheses.append((name, r_matrix))
    words = [combine_terms] if isinstance(combine_terms, str) else combine_terms or ()
    for word in words:
        r_matrix = identity[[word in term for term in terms]]
        if not len(r_matrix):
            raise DynpanelError(f"combine_terms has {word!r}, which is part of no term's name.")
        hypotheses.append((word, r_matrix))
    return hypotheses


def tabulated(tests: Sequence[tuple[str, ContrastResults]], use_t: bool) -> WaldTestResults:
    """Return named Wald tests as statsmodels' table."""
    header = ["statistic", "pvalue", "df_constraint"]
    if use_t:
        header.append("df_denom")
    rows = []
    for _, test in tests:
        df = [int(test.df_num), test.df_denom] if use_t else [int(test.df_denom)]
        rows.append([test.statistic, float(test.pvalue), *df])
    table = pd.DataFrame(rows, [name for name, _ in tests], header)
    return WaldTestResults(None, "F" if use_t else "chi2", None, table=table)


def added_terms_test(fit: Fit) -> list[HypothesisTest]:
    """Return the test of the terms that ``cre`` added, if it added any."""
    added = np.flatnonzero([column.added for column in fit.column_of.values()])
    if not added.size:
        return []
    name = "Wald test of the cre terms"
    null = "the effect is uncorrelated with the regressors"
    return [wald_test_of_zeros(name, null, fit.params[added], fit.cov[np.ix_(added, added)])]


class NonlinearTest(DerivedResults):
    """Functions of the parameters, with the joint Wald test that they equal given values."""

    def __init__(self, fit: Fit, df: int, estimates: Estimates, null: Array) -> None:
        title = "Functions of the parameters"
        super().__init__(estimates, df, Origin.of(fit), title, delta_remarks(fit))
        self._null = null
        test = self.wald_test((np.eye(len(null)), null))
        self.statistic = float(test.statistic)
        self.pvalue = float(test.pvalue)
        self.df = int(test.df_num if self.use_t else test.df_denom)
        pairs = zip(estimates.names, null, strict=True)
        self.null = listing(f"{name} = {value:g}" for name, value in pairs)
        distribution = f"F({self.df}, {df})" if self.use_t else f"chi2({self.df})"
        outcome = f"{distribution} = {number(self.statistic, 2)}, p = {self.pvalue:.3f}"
        if any(found.invalid_errors for found in estimates.findings):
            outcome = "There is no test, since it would rest on an invalid standard error."
        self._state.remarks = [f"H0: {self.null}", outcome, *self._state.remarks]

    @property
    def tvalues(self) -> pd.Series:
        """The estimates' distances from their values under the null, in standard errors."""
        return (self.params - self._null) / self.bse


def nonlinear_test(
    fit: Fit, df: int, function: str | Sequence[str] | Function, value: Any
) -> NonlinearTest:
    """Test that functions of the parameters equal ``value``. ``df`` is that of t tests."""
    stated: dict[str, float] = {}
    if not callable(function):
        function, stated = _from_text(function, fit.names)

    def evaluate(params: Array) -> pd.Series:
        with np.errstate(all="ignore"):
            return _as_series(function(pd.Series(params, fit.names, copy=True)))

    values = evaluate(fit.params)
    slopes = jacobian(lambda params: evaluate(params).to_numpy(), fit.params, fit.cov)
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        raise DynpanelError("The function is not finite at and around the estimates.")
    names = [str(name) for name in values.index]
    given = _read_null(value, len(names))
    null = np.array([stated.get(name, other) for name, other in zip(names, given, strict=True)])
    return NonlinearTest(fit, df, by_delta_method(fit, names, values.to_numpy(), slopes), null)


def _as_series(values: Any) -> pd.Series:
    if not isinstance(values, Mapping | pd.Series):
        values = {f"c{i}": value for i, value in enumerate(np.ravel(values))}
    series = pd.Series(values)
    if not len(series) or series.dtype.kind not in "fiu":
        raise DynpanelError("The function must return a real number, or several.")
    return series.astype(float)


def _read_null(value: Any, size: int) -> Array:
    null = np.ravel(value)
    if null.dtype.kind not in "fiu" or len(null) not in (1, size) or not np.isfinite(null).all():
        raise DynpanelError(f"value must be a number, or one for each of the {size} functions.")
    return np.broadcast_to(null, size).astype(float)


def _from_text(texts: Any, names: list[str]) -> tuple[Function, dict[str, float]]:
    """Return the function that expressions describe, and the constants that they are set to."""
    texts = [texts] if isinstance(texts, str) else texts
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise DynpanelError("function must be text, a list of texts, or a function of params.")
    codes = {}
    stated = {}
    for text in texts:
        label, code, constant = _read_equation(text, names)
        if label in codes:
            raise DynpanelError(f"{label} is given twice.")
        codes[label] = code
        if constant is not None:
            stated[label] = _run(constant, text, np.zeros(0), names)

    def function(params: pd.Series) -> dict[str, float]:
        return {label: _run(code, label, params.to_numpy(), names) for label, code in codes.items()}

    return function, stated


def _read_equation(text: str, names: list[str]) -> tuple[str, str, str | None]:
    """Return a label, the code of the function, and that of the constant it equals, if any."""
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    name = rf"(?<![\w.])(?:{longest_first})(?![\w.(])"
    text = re.sub(rf"\b_b\[({longest_first})\]", r"\1", text)  # as Stata's nlcom writes a name
    code = re.sub(name, lambda match: f"_b[{names.index(match[0])}]", text)
    left, equals, right = (part.strip() for part in code.partition("="))
    if "_b[" in right:
        left = f"{left} - ({right})"
        right = "0"
    label = re.sub(r"_b\[(\d+)\]", lambda match: names[int(match[1])], left)
    return label, left, right if equals else None


def _run(code: str, text: str, params: Array, names: list[str]) -> float:
    try:
        return float(
            eval(code.replace("^", "**"), {"__builtins__": {}}, _FUNCTIONS | {"_b": params})
        )
    except Exception as error:
        raise DynpanelError(
            f"Cannot evaluate {text!r} as one number ({type(error).__name__}: {error}). The "
            f"parameters are {listing(names, most=30)}."
        ) from None
