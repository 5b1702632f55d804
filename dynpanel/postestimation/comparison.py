"""Several fits side by side, with their tests."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynpanel._markup import escape_html, escape_latex
from dynpanel._options import count, listing
from dynpanel._tables import Table, table_html, table_latex, table_text, wrapped
from dynpanel.exceptions import DynpanelError
from dynpanel.formula.spec import Role
from dynpanel.inference import HypothesisTest
from dynpanel.postestimation.derived import DerivedResults
from dynpanel.postestimation.figures import draw_intervals

_STAGE_ONE = ", stage 1"
_FACTS = (
    "Time effects",
    "Observations",
    "Entities",
    "Instruments",
    "Instruments, stage 2",
    "Log-likelihood",
)


class _Cell(NamedTuple):
    value: Any
    text: str


Row = tuple[str, str]  # a name, and which of its numbers; the second is empty if it has one
Column = dict[Row, _Cell]


class Comparison:
    """The table that `compare` makes. It prints as text, and shows as HTML in a notebook.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year").fit()
    >>> dp.compare([res]).as_frame().loc[("Hansen test", "df"), "(1)"]
    27
    """

    def __init__(
        self,
        fits: dict[str, Any],
        params: list[str],
        labels: Mapping[str, str],
        digits: int,
        stars: Sequence[float],
    ) -> None:
        self._fits, self._params, self._labels = fits, params, labels
        self._sections = [
            [_heading(fit, labels) for fit in fits.values()],
            [_coefficients(fit, params, digits, stars) for fit in fits.values()],
            [_facts(fit) for fit in fits.values()],
            [_test_cells(fit) for fit in fits.values()],
        ]
        self._notes = _notes(fits, stars)

    def _rows(self, section: list[Column]) -> list[Row]:
        """Return the rows that any fit has: coefficients and facts in their order, tests as met."""
        order = {name: place for place, name in enumerate((*self._params, *_FACTS))}
        rows = dict.fromkeys(row for column in section for row in column)
        return sorted(rows, key=lambda row: order.get(row[0], 0))

    def as_frame(self, formatted: bool = False) -> pd.DataFrame:
        """Return the table's values, or with ``formatted`` its text, with a column for each fit."""
        if formatted:
            table = self._table()
            names = [row[0] for row in table.rows]
            return pd.DataFrame([row[1:] for row in table.rows], names, list(self._fits))
        rows = [(row, section) for section in self._sections for row in self._rows(section)]
        values = [[c[row].value if row in c else np.nan for c in section] for row, section in rows]
        index = pd.MultiIndex.from_tuples([row for row, _ in rows])
        return pd.DataFrame(values, index, list(self._fits), dtype=object)

    def _table(self) -> Table:
        lines: list[list[str]] = []
        rules = []
        for section in self._sections:
            rules.append(len(lines))
            for row in self._rows(section):
                cells = [column[row].text if row in column else "" for column in section]
                name = (
                    self._labels.get(row[0], row[0]) if row[1] in ("", "coef", "statistic") else ""
                )
                lines += [[name, *cells]] * any(cells)
        breaks = tuple({rule for rule in rules if 0 < rule < len(lines)})
        return Table("", ["", *self._fits], lines, "l" + "c" * len(self._fits), breaks)

    def as_text(self) -> str:
        """Return the table as plain text."""
        return f"{table_text(self._table())}\n{wrapped(self._notes)}"

    def as_html(self) -> str:
        """Return the table as HTML."""
        notes = "<br/>\n".join(map(escape_html, self._notes))
        return f"{table_html(self._table())}\n<p>{notes}</p>"

    def as_latex(self) -> str:
        """Return the table as LaTeX, which needs the package booktabs."""
        notes = "\n".join(map(escape_latex, self._notes))
        return f"{table_latex(self._table())}\n\n{{\\footnotesize\\noindent {notes}\\par}}"

    def plot(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the table's coefficients with their intervals, and return the Figure."""
        tables, names = {}, [self._labels.get(name, name) for name in self._params]
        for title, fit in self._fits.items():
            table = fit.conf_int(alpha).set_axis(["lower", "upper"], axis=1).assign(coef=fit.params)
            tables[title] = table.reindex(self._params)
        return draw_intervals(tables, names, alpha, ax)

    __repr__ = as_text
    _repr_html_ = as_html


def compare(
    results: Iterable[Any] | Mapping[str, Any],
    params: str | Sequence[str] | None = None,
    *,
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
    stars: Sequence[float] = (0.1, 0.05, 0.01),
) -> Comparison:
    """Set fits side by side: coefficients, standard errors, sample sizes and tests.

    Parameters
    ----------
    results : list or dict
        Fits, what their ``long_run()`` returns, or statsmodels' own results with labelled
        parameters. The keys of a dict head the columns.
    params : list of str, optional
        The coefficients to show, in order. By default all but the time effects.
    labels : dict, optional
        Text to show in place of the names of coefficients, responses or other rows.
    digits : int, default 3
        Decimal places. A number that would round to zero gets two significant digits.
    stars : list of float, default (0.1, 0.05, 0.01)
        A coefficient gets a star for each of these that its p-value is below.

    Returns
    -------
    Comparison
        With ``as_text``, ``as_html``, ``as_latex``, ``as_frame`` and ``plot``.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> fits = [
    ...     model.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
    ...     for model in (dp.DifferenceGMM, dp.SystemGMM)
    ... ]
    >>> dp.compare(fits).as_frame().loc[("Observations", "")].tolist()
    [751, 891]
    """
    fits = _read_fits(results)
    levels = np.ravel(stars)
    if levels.dtype.kind != "f" or not ((levels > 0) & (levels < 1)).all():
        raise DynpanelError(
            f"stars must list levels such as (0.05, 0.01), or be (), not {stars!r}."
        )
    if not isinstance(labels, Mapping | None):
        raise DynpanelError("labels must be a dict from names to the text to show.")
    return Comparison(
        fits,
        _read_params(fits, params),
        {name: str(text) for name, text in (labels or {}).items()},
        count("digits", digits),
        sorted(levels.tolist(), reverse=True),
    )


def _read_fits(results: Any) -> dict[str, Any]:
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, Iterable) else [results]
        results = {f"({i})": fit for i, fit in enumerate(listed, 1)}
    for title, fit in results.items():
        if not isinstance(getattr(fit, "params", None), pd.Series) or not hasattr(fit, "pvalues"):
            raise DynpanelError(
                f"compare takes fitted results with labelled params, but {title} is a "
                f"{type(fit).__name__}. A model needs .fit()."
            )
    if not results:
        raise DynpanelError("compare needs at least one fit.")
    return {str(title): fit for title, fit in results.items()}


def _read_params(fits: dict[str, Any], params: Any) -> list[str]:
    """Return the coefficients to show. By default the intercept comes last."""
    known = list(dict.fromkeys(name for fit in fits.values() for name in fit.params.index))
    if params is None:
        hidden = {name for fit in fits.values() if _ours(fit) for name in fit._having(Role.TIME)}
        shown = [name for name in known if name not in hidden]
        return sorted(shown, key=lambda name: name == "Intercept")
    chosen = list(dict.fromkeys([params] if isinstance(params, str) else params))
    if unknown := [name for name in chosen if name not in known]:
        raise DynpanelError(f"No fit has {unknown[0]!r}. They have {listing(known, most=30)}.")
    return chosen


def _ours(fit: Any) -> bool:
    return hasattr(fit, "_having")


def _heading(fit: Any, labels: Mapping[str, str]) -> Column:
    if _ours(fit):
        state = fit._state
        responses = [response["name"] for response in state["responses"]]
        rows = {"Estimator": state["model"], "Method": state["options"].get("method")}
    elif hasattr(fit, "model"):
        responses, rows = [str(fit.model.endog_names)], {"Estimator": type(fit.model).__name__}
    else:
        return {}
    shown = ", ".join(labels.get(name, name) for name in responses)
    column = {("Dep. variable", ""): _Cell(", ".join(responses), shown)}
    return column | {(row, ""): _Cell(text, text) for row, text in rows.items() if text}


def _coefficients(fit: Any, params: list[str], digits: int, stars: Sequence[float]) -> Column:
    column = {}
    for name, b, se, p in zip(fit.params.index, fit.params, fit.bse, fit.pvalues, strict=True):
        if name in params:
            marks = "*" * sum(p < level for level in stars)
            column[name, "coef"] = _Cell(b, _rounded(b, digits) + marks)
            column[name, "std_err"] = _Cell(se, f"({_rounded(se, digits)})")
            column[name, "pvalue"] = _Cell(p, "")
    return column


def _rounded(value: float, digits: int) -> str:
    text = f"{value:.{digits}f}"
    return f"{value:#.2g}" if value and not float(text) else text


def _facts(fit: Any) -> Column:
    """Return the sizes. A two-stage fit's first stage shares the rows of one-stage fits."""
    first = getattr(fit, "first_stage", fit)
    counts = {
        "Observations": getattr(fit, "nobs", None),
        "Entities": getattr(fit, "n_entities", None),
        "Instruments": getattr(first, "n_instruments", None),
        "Instruments, stage 2": None if first is fit else fit.n_instruments,
    }
    column = {(k, ""): _Cell(int(n), f"{int(n):,}") for k, n in counts.items() if n is not None}
    if _ours(fit):
        timed = bool(fit._having(Role.TIME)) or fit._state["time_effects"]
        column = {("Time effects", ""): _Cell(timed, "yes" if timed else "no")} | column
    if _ours(first) and hasattr(first, "llf"):
        column["Log-likelihood", ""] = _Cell(first.llf, f"{first.llf:,.2f}")
    return column


def _tests(fit: Any) -> list[HypothesisTest]:
    return fit._tests() if _ours(fit) else []


def _test_cells(fit: Any) -> Column:
    column = {}
    for test in _tests(fit):
        name, df = test.name.removesuffix(_STAGE_ONE), "" if test.df is None else f" ({test.df})"
        statistic = np.nan if test.reason else test.statistic
        column[name, "statistic"] = _Cell(
            statistic, "n/a" if test.reason else f"{statistic:.2f}{df}"
        )
        column[name, "df"] = _Cell(np.nan if test.df is None else test.df, "")
        column[name, "pvalue"] = _Cell(test.pvalue, "" if test.reason else f"[{test.pvalue:.3f}]")
    return column


def _notes(fits: dict[str, Any], stars: Sequence[float]) -> list[str]:
    """Explain the table. A remark that holds for only some columns names them."""
    levels = ", ".join(f"{'*' * n} p < {level:g}" for n, level in enumerate(stars, 1))
    notes = ["Standard errors in parentheses." + f" {levels}." * bool(levels)]
    if any(map(_tests, fits.values())):
        notes.append("Tests: statistic (degrees of freedom) [p-value].")
    remarks: dict[str, list[str]] = {}
    for title, fit in fits.items():
        for remark in _remarks(fit):
            remarks.setdefault(remark, []).append(title)
    return notes + [
        remark if len(titles) == len(fits) else f"{listing(titles, most=len(fits))}: {remark}"
        for remark, titles in remarks.items()
    ]


def _remarks(fit: Any) -> list[str]:
    if isinstance(fit, DerivedResults):
        return [f"{fit._title}.", *fit._remarks]
    if not _ours(fit):
        return [f"Standard errors: {getattr(fit, 'cov_type', 'as given')}."]
    staged = ["Instruments and tests without a stage are those of the first."]
    return list(dict.fromkeys(fit._remarks + staged * hasattr(fit, "first_stage")))
