"""Several fits side by side, with their tests."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import takewhile
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynpanel._options import count, listing
from dynpanel.exceptions import DynpanelError
from dynpanel.findings import Finding, report, warning, warning_topics, warnings_among
from dynpanel.postestimation.coefficients import Coefficients, read_alpha, report_of
from dynpanel.postestimation.plots import draw_intervals, draw_variants
from dynpanel.postestimation.reports import Report, outside_report
from dynpanel.saving.format1 import pickled
from dynpanel.tables import latex as _latex
from dynpanel.tables import text as _rendering
from dynpanel.tables.summary import interval_text
from dynpanel.tables.text import Table

_HEADINGS = ("Dep. variable", "Estimator", "Method", "First stage", "Warnings")
_FACTS = (
    "Time effects",
    "Observations",
    "Entities",
    "Instruments",
    "Instruments, stage 2",
    "Log-likelihood",
)
_SENTENCE_END = re.compile(r"(?<=\.) ")
_INTERCEPTS = ("Intercept", "const")  # statsmodels' add_constant gives the second name


class _Cell(NamedTuple):
    value: Any
    text: str


Row = tuple[str, str]  # a name, and which of its numbers; the second is empty if it has one
Column = dict[Row, _Cell]


class _Line(NamedTuple):
    """A row of the table: a cell for each fit, or None if the fit has no such number."""

    name: str
    kind: str
    cells: list[_Cell | None]


class _Shown(NamedTuple):
    """A coefficient as it is shown. Fits may know it by different names."""

    label: str
    names: list[str]

    def name_in(self, fit: Report) -> str | None:
        return next((name for name in self.names if name in fit.params.index), None)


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
        fits: dict[str, Report],
        params: list[str],
        labels: Mapping[str, str],
        digits: int,
        stars: Sequence[float],
    ) -> None:
        reports = list(fits.values())
        dummies = _time_dummies(reports)
        marks = _marks(reports)
        sections = [
            [_heading(fit, labels, marks) for fit in reports],
            [_coefficients(fit, params, digits, stars) for fit in reports],
            [_facts(fit, dummies) for fit in reports],
            [_test_cells(fit) for fit in reports],
        ]
        self._arrange(fits, params, labels, sections, _notes(fits, stars))

    def _arrange(
        self,
        fits: dict[str, Report],
        params: list[str],
        labels: Mapping[str, str],
        sections: list[list[Column]],
        notes: list[str],
    ) -> None:
        """Turn each section's columns into lines."""
        headings, coefficients, facts, tests = sections
        self._fits = fits
        self._labels = labels
        self._shown = _shown_coefficients(list(fits.values()), params, labels)
        self._headings = _lines(headings, _HEADINGS)
        self._coefficients = _lines(coefficients, params)
        self._facts = _lines(facts, _FACTS)
        self._tests = _lines(tests)
        self._notes = notes

    def __setstate__(self, state: dict[str, Any]) -> None:
        old = pickled.comparison(state)
        if old is None:
            vars(self).update(state)
        else:
            self._arrange(_read_fits(old.results), old.params, old.labels, old.sections, old.notes)

    def _labelled_sections(self) -> list[list[_Line]]:
        """Return the sections under their labels, with one set of lines for each that is shown."""
        cells = {(line.name, line.kind): line.cells for line in self._coefficients}
        coefficients = []
        for shown in self._shown:
            for kind in ("coef", "std_err", "pvalue", "set"):
                lines = [cells[name, kind] for name in shown.names if (name, kind) in cells]
                joined = [next(filter(None, each), None) for each in zip(*lines, strict=True)]
                coefficients += [_Line(shown.label, kind, joined)] if lines else []
        headings, facts, tests = (
            [line._replace(name=self._labels.get(line.name, line.name)) for line in section]
            for section in (self._headings, self._facts, self._tests)
        )
        return [headings, coefficients, facts, tests]

    def as_frame(self, formatted: bool = False) -> pd.DataFrame:
        """Return the table's values, or with ``formatted`` its text, with a column for each fit."""
        if formatted:
            table = self._table()
            blanks = [""] * len(self._fits)
            notes = [[note, *blanks] for note in _warning_notes(self._fits)]
            table = table._replace(rows=[*table.rows, *notes])
            # to_excel would write text that starts with = as a formula.
            table = table.mapped(lambda text: f"'{text}" if text[:1] == "=" else text)
            header, *rows = table.lines
            return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], header[1:])
        lines = [*self._headings, *self._coefficients, *self._facts, *self._tests]
        values = [[cell.value if cell else np.nan for cell in line.cells] for line in lines]
        index = pd.MultiIndex.from_tuples([(line.name, line.kind) for line in lines])
        return pd.DataFrame(values, index, list(self._fits), dtype=object)

    def _table(self, places: Sequence[int] | None = None) -> Table:
        """Return the table of the fits in these places, which by default are all."""
        places = places or range(len(self._fits))
        titles = [list(self._fits)[j] for j in places]
        rows: list[list[str]] = []
        starts = set()
        for section in self._labelled_sections():
            starts.add(len(rows))
            for name, kind, cells in section:
                texts = [cell.text if (cell := cells[j]) else "" for j in places]
                if any(texts):
                    rows.append([name if kind in ("", "coef", "statistic") else "", *texts])
        rules = [start for start in starts if 0 < start < len(rows)]
        return Table("", ["", *titles], rows, "l" + "c" * len(titles), rules)

    @property
    def _has_variants(self) -> bool:
        return any(fit.is_variant for fit in self._fits.values())

    def as_text(self) -> str:
        """Return the table as plain text."""
        tables = [self._table()]
        if self._has_variants:
            tables = [self._table(places) for places in _rendering.pages(tables[0])]
        text = "\n\n".join(map(_rendering.table_text, tables))
        return f"{text}\n{_rendering.wrapped(self._notes)}"

    def as_html(self) -> str:
        """Return the table as HTML."""
        return _rendering.as_html([self._table()], self._notes)

    def as_latex(
        self, *, longtable: bool | None = None, caption: str | None = None, label: str | None = None
    ) -> str:
        """Return the table as LaTeX, for a document with the packages booktabs and longtable.

        Parameters
        ----------
        longtable : bool, optional
            Whether the table may break across pages. By default it may if no page holds it.
        caption : str, optional
            Text, not LaTeX. The table is then numbered, and floats unless it is a longtable.
        label : str, optional
            The key by which the document refers to a table with a caption.
        """
        return _latex.as_latex(
            [self._table()], self._notes, longtable=longtable, caption=caption, label=label
        )

    def as_csv(self) -> str:
        """Return the table as CSV, with each number unrounded and in a cell of its own.

        There are no stars or parentheses, since a spreadsheet reads (0.1) as -0.1.
        """
        rows = [
            [name, kind, *(_csv_text(cell) for cell in cells)]
            for section in self._labelled_sections()
            for name, kind, cells in section
        ]
        table = Table("", ["", "", *self._fits], rows, "ll" + "r" * len(self._fits))
        return _rendering.as_csv([table], _warning_notes(self._fits) + _remarks(self._fits))

    def plot(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the table's coefficients with their intervals, and return the Figure."""
        tables = {}
        for title, fit in self._fits.items():
            names = [shown.name_in(fit) for shown in self._shown]
            shown_title = f"{title} (not fitted)" if fit.failure else title
            tables[shown_title] = fit.intervals(read_alpha(alpha)).reindex(names)
        warned = _holders(self._fits, lambda fit: warning_topics(fit.findings))
        topics = [f"{topic} in {', '.join(titles)}" for topic, titles in warned.items()]
        draw = draw_variants if self._has_variants else draw_intervals
        return draw(tables, [shown.label for shown in self._shown], alpha, topics, ax)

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

    The row "Warnings" gives each column a letter for each of its fit's warnings, and a note below
    the table explains the letter.

    Parameters
    ----------
    results : list or dict
        Fits, what their ``long_run()`` returns, or results of statsmodels or
        linearmodels. The keys of a dict head the columns.
    params : list of str, optional
        The coefficients to show, in order. By default all but the time effects.
    labels : dict, optional
        Text to show in place of the names of coefficients, responses or other rows. Coefficients
        of different fits that get one label share a row. Names that no fit has are passed over,
        so that tables can share a dict. One that seems a misspelt coefficient gets a warning.
    digits : int, default 3
        Decimal places. A number that would round to zero gets two significant digits.
    stars : list of float, default (0.1, 0.05, 0.01)
        A coefficient gets a star for each of these that its p-value is below. One whose
        standard error is not valid gets none.

    Returns
    -------
    Comparison
        With ``as_text``, ``as_html``, ``as_latex``, ``as_csv``, ``as_frame`` and ``plot``.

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
    texts = {name: str(text) for name, text in (labels or {}).items()}
    shown = _read_params(fits, params)
    _warn_of_misspelt_labels(texts, shown, fits.values())
    return Comparison(
        fits, shown, texts, count("digits", digits), sorted(levels.tolist(), reverse=True)
    )


def _warn_of_misspelt_labels(
    labels: Mapping[str, str], shown: Sequence[str], fits: Iterable[Report]
) -> None:
    """Warn of a key that misses an unlabelled coefficient only by spaces, or as L1.y misses L.y.

    Other keys that match nothing may be meant for other tables.
    """
    known = {name for fit in fits for name in (*fit.params.index, *fit.responses)}
    unlabelled = {_plain_spelling(name): name for name in shown if name not in labels}
    for key in labels:
        meant = unlabelled.get(_plain_spelling(key))
        if meant is not None and key not in known:
            finding = f"labels has {key!r}, which no fit has."
            report([warning("Unused label", "data", finding, f"Did you mean {meant!r}?")])


def _plain_spelling(name: object) -> str:
    return re.sub(r"\s|(?<=\b[LFD])1(?=\.)", "", str(name))


def _read_fits(results: Any) -> dict[str, Report]:
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, Iterable) else [results]
        results = {f"({i})": fit for i, fit in enumerate(listed, 1)}
    if not results:
        raise DynpanelError("compare needs at least one fit.")
    reports = {}
    for title, fit in results.items():
        column = report_of(fit) if isinstance(fit, Coefficients) else fit
        if not isinstance(column, Report):
            column = outside_report(fit)
        if column is None:
            raise DynpanelError(
                "compare takes fitted results with one named vector of params and their standard "
                f"errors, but {title} is a {type(fit).__name__}. A model needs .fit()."
            )
        if not column.params.index.is_unique:
            twice = column.params.index[column.params.index.duplicated()][0]
            raise DynpanelError(f"{title} has two coefficients called {twice!r}. Rename one.")
        reports[str(title)] = column
    return reports


def _time_dummies(fits: Iterable[Report]) -> set[str]:
    return {name for fit in fits for name in fit.time_dummies}


def _read_params(fits: dict[str, Report], params: Any) -> list[str]:
    """Return the coefficients to show. By default the intercept comes last."""
    known = list(dict.fromkeys(name for fit in fits.values() for name in fit.params.index))
    if not isinstance(params, Iterable | None):
        raise DynpanelError(
            f"params must list names, but is a {type(params).__name__}. Give several fits as one "
            "list, as in compare([a, b])."
        )
    if params is None:
        hidden = _time_dummies(fits.values())
        shown = [name for name in known if name not in hidden]
        return sorted(shown, key=lambda name: name == "Intercept")
    chosen = list(dict.fromkeys([params] if isinstance(params, str) else params))
    if unknown := [name for name in chosen if name not in known]:
        raise DynpanelError(f"No fit has {unknown[0]!r}. They have {listing(known, most=30)}.")
    return chosen


def _shown_coefficients(
    fits: Sequence[Report], params: Sequence[str], labels: Mapping[str, str]
) -> list[_Shown]:
    """Join the coefficients that have one label, unless a fit has two of them."""
    shown: list[_Shown] = []
    joins_intercept = set(_INTERCEPTS) <= set(params) and "const" not in labels
    if joins_intercept and not any(set(_INTERCEPTS) <= set(fit.params.index) for fit in fits):
        labels = {**labels, "const": labels.get("Intercept", "Intercept")}
        params = sorted(params, key=lambda name: name == "const")
    for name in params:
        label = labels.get(name, name)
        owners = [fit for fit in fits if name in fit.params.index]
        for earlier in shown:
            if earlier.label == label and not any(map(earlier.name_in, owners)):
                earlier.names.append(name)
                break
        else:
            shown.append(_Shown(label, [name]))
    return shown


def _lines(columns: Sequence[Column], order: Sequence[str] = ()) -> list[_Line]:
    """Return the rows that any fit has: in this order of their names, or as they are met."""
    places = {name: place for place, name in enumerate(order)}
    met = dict.fromkeys(row for column in columns for row in column)
    rows = sorted(met, key=lambda row: places.get(row[0], len(places)))
    return [_Line(*row, [column.get(row) for column in columns]) for row in rows]


def _heading(fit: Report, labels: Mapping[str, str], marks: Mapping[str, str]) -> Column:
    topics = warning_topics(fit.findings)
    responses = ", ".join(labels.get(name, name) for name in fit.responses)
    cells = [
        _Cell(", ".join(fit.responses), responses),
        _Cell(f"{fit.estimator}: {fit.failure}" if fit.failure else fit.estimator, fit.estimator),
        _Cell(fit.method, fit.method or ""),
        _Cell(fit.first_stage, fit.first_stage or ""),
        _Cell("; ".join(topics), ", ".join(mark for t, mark in marks.items() if t in topics)),
    ]
    return {(name, ""): cell for name, cell in zip(_HEADINGS, cells, strict=True) if cell.value}


def _coefficients(fit: Report, params: list[str], digits: int, stars: Sequence[float]) -> Column:
    column = {}
    for name, b, se, p in zip(fit.params.index, fit.params, fit.bse, fit.pvalues, strict=True):
        if name in params:
            marks = "*" * sum(p < level for level in stars)
            column[name, "coef"] = _Cell(b, _rounded(b, digits) + marks)
            column[name, "std_err"] = _Cell(se, f"({_rounded(se, digits)})")
            column[name, "pvalue"] = _Cell(p, "")
    if fit.sets:
        for name, pieces in fit.intervals(0.05)["pieces"].dropna().items():
            if name in params:
                texts = [interval_text(piece, partial(_rounded, digits=digits)) for piece in pieces]
                text = " or ".join(texts) or "empty"
                column[name, "set"] = _Cell(text, text)
    return column


def _rounded(value: float, digits: int) -> str:
    text = f"{value:.{digits}f}"
    return f"{value:#.2g}" if value and not float(text) else text


def _csv_text(cell: _Cell | None) -> str:
    if cell is None or pd.isna(cell.value):
        return ""
    return cell.text if isinstance(cell.value, str | bool) else str(cell.value)


def _facts(fit: Report, time_dummies: set[str]) -> Column:
    """Return the sizes. Another package's fit has time effects if it has our fits' dummies."""
    column = {(name, ""): _Cell(n, f"{n:,}") for name, n in fit.counts.items()}
    if not fit.time_effects and time_dummies.intersection(fit.params.index):
        column["Time effects", ""] = _Cell(True, "yes")
    elif fit.time_effects is not None:
        column["Time effects", ""] = _Cell(fit.time_effects, fit.time_effects_text)
    if fit.llf is not None:
        column["Log-likelihood", ""] = _Cell(fit.llf, f"{fit.llf:,.2f}")
    return column


def _test_cells(fit: Report) -> Column:
    column = {}
    for name, test in fit.tests.items():
        df = "" if test.df is None else f" ({test.df})"
        if test.reason:
            column[name, "statistic"] = _Cell(np.nan, "n/a")
        else:
            column[name, "statistic"] = _Cell(test.statistic, f"{test.statistic:.2f}{df}")
        column[name, "df"] = _Cell(np.nan if test.df is None else test.df, "")
        column[name, "pvalue"] = _Cell(test.pvalue, "" if test.reason else f"[{test.pvalue:.3f}]")
    return column


def _notes(fits: dict[str, Report], stars: Sequence[float]) -> list[str]:
    """Explain the table."""
    levels = ", ".join(f"{'*' * n} p < {level:g}" for n, level in enumerate(stars, 1))
    notes = ["Standard errors in parentheses." + (f" {levels}." if levels else "")]
    if any(fit.sets for fit in fits.values()):
        notes.append("Below them, 95% inverted sets in brackets, whose p-values give the stars.")
    if any(fit.tests for fit in fits.values()):
        notes.append("Tests: statistic (degrees of freedom) [p-value].")
    return _warning_notes(fits) + notes + _remarks(fits)


def _warnings(fits: Iterable[Report]) -> tuple[Finding, ...]:
    return warnings_among(found for fit in fits for found in fit.findings)


def _marks(fits: Iterable[Report]) -> dict[str, str]:
    """Return a letter for each topic of a warning, from the most serious on."""
    topics = warning_topics(_warnings(fits))
    return {topic: ascii_lowercase[i % 26] * (i // 26 + 1) for i, topic in enumerate(topics)}


def _warning_notes(fits: dict[str, Report]) -> list[str]:
    """Return a note for each mark: its topic, and the sentences with which all its findings begin.

    The readers of a table have no use for the remedy. Columns that could not be fitted come first.
    """
    warnings = _warnings(fits.values())
    notes = [f"{title}: not fitted. {fit.failure}" for title, fit in fits.items() if fit.failure]
    for topic, mark in _marks(fits.values()).items():
        texts = [found.finding for found in warnings if found.topic == topic]
        sentences = [_SENTENCE_END.split(text) for text in texts]
        alike = takewhile(lambda each: len(set(each)) == 1, zip(*sentences, strict=False))
        shared = [each[0] for each in alike] or _openings(fits, topic)
        notes.append(" ".join([f"Warning {mark}: {topic}.", *shared]))
    return notes


def _openings(fits: dict[str, Report], topic: str) -> list[str]:
    """Return the first sentences of a topic's warnings with their columns, if there are few."""

    def read(fit: Report) -> list[str]:
        return [_SENTENCE_END.split(f.finding)[0] for f in _warnings([fit]) if f.topic == topic]

    holders = _holders(fits, read)
    openings = [f"{listing(titles, most=len(fits))}: {text}" for text, titles in holders.items()]
    return openings if len(openings) <= 2 else []


def _holders(
    fits: dict[str, Report], read: Callable[[Report], Iterable[str]]
) -> dict[str, list[str]]:
    """Return the titles of the columns that have each text."""
    holders: dict[str, list[str]] = {}
    for title, fit in fits.items():
        for text in dict.fromkeys(read(fit)):
            holders.setdefault(text, []).append(title)
    return holders


def _remarks(fits: dict[str, Report]) -> list[str]:
    """Return the fits' remarks. Those that hold for only some columns come last, and name them."""
    shared = []
    limited = []
    fitted = {title for title, fit in fits.items() if not fit.failure}
    for remark, titles in _holders(fits, lambda fit: fit.remarks).items():
        if fitted.issubset(titles):
            shared.append(remark)
        else:
            limited.append(f"{listing(titles, most=len(fits))}: {remark}")
    return shared + limited
