"""Estimate and test any smooth function of the parameters."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel._tables import number
from dynpanel._typing import Array
from dynpanel.exceptions import DynpanelError
from dynpanel.postestimation.derived import DerivedResults, jacobian

if TYPE_CHECKING:
    from dynpanel.base.results import PanelResults

_FUNCTIONS = {"np": np, "exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": abs}
Function = Callable[[pd.Series], Any]


class NonlinearTest(DerivedResults):
    """Functions of the parameters, with the joint Wald test that they equal given values."""

    def __init__(
        self, fit: PanelResults, names: list[str], values: Array, slopes: Array, null: Array
    ) -> None:
        super().__init__(fit, "Functions of the parameters", names, values, slopes)
        self._null = null
        test = self.wald_test((np.eye(len(null)), null))
        self.statistic, self.pvalue = float(test.statistic), float(test.pvalue)
        self.df = int(test.df_num if self.use_t else test.df_denom)
        self.null = listing(f"{name} = {value:g}" for name, value in zip(names, null, strict=True))
        law = f"F({self.df}, {self.df_resid_inference})" if self.use_t else f"chi2({self.df})"
        outcome = f"{law} = {number(self.statistic, 2)}, p = {self.pvalue:.3f}"
        self._remarks[:0] = [f"H0: {self.null}", outcome]

    @property
    def tvalues(self) -> pd.Series:
        """The estimates' distances from their values under the null, in standard errors."""
        return (self.params - self._null) / self.bse


def nonlinear_test(
    self: PanelResults, function: str | Sequence[str] | Function, value: Any = 0.0
) -> NonlinearTest:
    """Estimate smooth functions of the parameters, and test them by the delta method.

    Parameters
    ----------
    function : str, list of str, or callable
        An expression in the parameters' names, such as ``"x / (1 - L.y)"``. It may end with
        ``= 1`` or another expression, may use ``exp``, ``log``, ``sqrt``, ``abs`` and ``np``, and
        is run as code. A callable takes ``params`` and returns a number, or several in a list,
        dict or Series.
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
    state, stated = self.record, dict[str, float]()
    if not callable(function):
        function, stated = _from_text(function, state.names)

    def evaluate(params: Array) -> pd.Series:
        with np.errstate(all="ignore"):
            return _as_series(function(pd.Series(params, state.names, copy=True)))

    found = evaluate(state.params)
    slopes = jacobian(lambda params: evaluate(params).to_numpy(), state.params, state.cov)
    if not (np.isfinite(found).all() and np.isfinite(slopes).all()):
        raise DynpanelError("The function is not finite at and around the estimates.")
    names, null = [str(name) for name in found.index], _read_null(value, len(found))
    null = np.array([stated.get(name, given) for name, given in zip(names, null, strict=True)])
    return NonlinearTest(self, names, found.to_numpy(), slopes, null)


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
    codes, stated = {}, {}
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
    code = re.sub(name, lambda match: f"_b[{names.index(match[0])}]", text)
    left, equals, right = (part.strip() for part in code.partition("="))
    if "_b[" in right:
        left, right = f"{left} - ({right})", "0"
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
