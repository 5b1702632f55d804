"""The summary: statsmodels' tables, laid out for 80 columns and escaped for HTML and LaTeX."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from dynpanel._markup import escape_html, escape_latex
from dynpanel.inference import HypothesisTest

WIDTH = 80
_SIDES = {"l": "left", "c": "center", "r": "right"}
Facts = list[tuple[str, Any]]
LEGEND = {
    "lag": "lagged response",
    "exog": "strictly exogenous",
    "pred": "predetermined",
    "endog": "endogenous",
    "given": "instrumented as part 3 says",
    "*": "uncorrelated with the entity effect",
    "inv": "time-invariant, uncorrelated with the effect",
    "corr": "time-invariant, correlated with the effect",
    "cre": "projection of the effect",
    "time": "time effect",
}


class Table(NamedTuple):
    """Rows of text. Each character of ``align`` is "l", "c" or "r", for one column."""

    title: str
    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]
    align: str
    rules: Sequence[int] = ()  # the rows that have a line above them


def number(value: float, digits: int = 4) -> str:
    """Write a number in at most nine characters, with at least two significant digits."""
    if value == 0 or not np.isfinite(value) or 10.0 ** (1 - digits) <= abs(value) < 1e3:
        return f"{value:.{digits}f}"
    if 1e3 <= abs(value) < 1e6:
        return f"{value:.1f}"
    return f"{value:.{digits + 2}f}" if 10.0 ** -(digits + 1) <= abs(value) < 1 else f"{value:.2e}"


def facts_table(title: str, facts: Facts) -> Table:
    """Set labelled values in two columns."""
    pairs = [
        (
            f"{label}:",
            f"{v:,}" if type(v) is int else number(v, 3) if isinstance(v, float) else str(v),
        )
        for label, v in facts
    ]
    half = (len(pairs) + 1) // 2
    right = [*pairs[half:], ("", "")]
    return Table(title, None, [(*a, *b) for a, b in zip(pairs[:half], right, strict=False)], "lrlr")


def hypothesis_table(tests: Sequence[HypothesisTest]) -> Table:
    """List tests. One that cannot be computed gives its reason in the notes."""
    rows = [
        (t.name, "", "not available", "")
        if t.reason
        else (t.name, t._distribution, f"{t.statistic:.2f}", f"{t.pvalue:.3f}")
        for t in tests
    ]
    return Table("", ("Tests", "distribution", "statistic", "p-value"), rows, "lrrr")


def _simple(table: Table, width: int) -> SimpleTable:
    """Return the statsmodels table, with its columns spread to fill the width."""
    widths = _widths(table)
    share, rest = divmod(max(width - sum(widths) - len(widths) + 1, 0), len(widths))
    widths = [w + share + rest * (i == 0) for i, w in enumerate(widths)]
    rows = [list(row) for row in table.rows]
    if table.align == "lrlr":  # keep the two halves apart
        rows = [[a, f"{b}  ", c, d] for a, b, c, d in rows]
    form = {
        "data_fmts": ["%s"],
        "data_aligns": table.align,
        "header_align": "r",
        "colwidths": widths,
        "colsep": " ",
        "table_dec_above": "=",
        "table_dec_below": None,
        "header_dec_below": "-",
        "title_align": "c",
    }
    header = table.header and [table.header[0].ljust(widths[0]), *table.header[1:]]
    return SimpleTable(rows, header, title=table.title or None, txt_fmt=form)


def _widths(table: Table) -> list[int]:
    rows = [*table.rows, *([table.header] if table.header else [])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [w + 2 * (table.align == "lrlr" and i == 1) for i, w in enumerate(widths)]


def wrapped(notes: Sequence[str]) -> str:
    """Fill notes to the width, each on lines of its own. A name is never split."""
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return "\n".join(textwrap.fill(n, WIDTH, subsequent_indent="  ", **options) for n in notes)


class PanelSummary(Summary):
    """A statsmodels Summary whose HTML and LaTeX keep every name as text."""

    def __init__(self, tables: Sequence[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self._tables, self._notes = [table for table in tables if table.rows], list(notes)
        self._width = max(WIDTH, *(sum(w + 1 for w in _widths(t)) - 1 for t in self._tables))
        self.tables = [_simple(table, self._width) for table in self._tables]
        self.extra_txt = wrapped(notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines below the notes."""
        self._notes += etext
        self.extra_txt = "\n".join([self.extra_txt, *etext])

    def as_text(self) -> str:
        """Return the summary as plain text."""
        rule = "=" * self._width
        parts = [
            ("\n" if i and table.title else "") + table.as_text()
            for i, table in enumerate(self.tables)
        ]
        text = "\n".join([*parts, rule, self.extra_txt])
        return "\n".join(line.rstrip() for line in text.splitlines())

    def as_html(self) -> str:
        """Return the summary as HTML."""
        notes = "<br/>\n".join(map(escape_html, self._notes))
        return "\n".join([*map(table_html, self._tables), f"<p>{notes}</p>"])

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the package booktabs."""
        return "\n\n".join([*map(table_latex, self._tables), *map(escape_latex, self._notes)])

    def _repr_latex_(self) -> None:
        """Notebooks cannot typeset tables, so they get the HTML."""


def table_text(table: Table) -> str:
    """Write a table as text, no wider than it needs. Numbers line up at their points."""
    names, *others = zip(table.header or (), *table.rows, strict=True)
    columns = [[name.ljust(max(map(len, names))) for name in names], *map(_aligned, others)]
    header, *rows = ("   ".join(cells) for cells in zip(*columns, strict=True))
    lines = ["=" * len(header), header]
    for i, row in enumerate(rows):
        lines += ["-" * len(header)] * (i in (0, *table.rules)) + [row]
    return "\n".join(line.rstrip() for line in [*lines, lines[0]])


def _aligned(cells: Sequence[str]) -> list[str]:
    points = {cell: m.end() for cell in cells if (m := re.match(r"[(\[]?-?\d+(?=\.)", cell))}
    left = max(points.values(), default=0)
    right = max((len(cell) - point for cell, point in points.items()), default=0)
    numbers = {c: (" " * (left - point) + c).ljust(left + right) for c, point in points.items()}
    width = max(left + right, *map(len, cells))
    return [numbers.get(cell, cell).center(width) for cell in cells]


def table_html(table: Table) -> str:
    """Write a table as HTML."""

    def row(cells: Sequence[str], tag: str, ruled: bool = False) -> str:
        pairs = zip(map(_SIDES.get, table.align), map(escape_html, cells), strict=True)
        body = "".join(f'<{tag} style="text-align: {side}">{c}</{tag}>' for side, c in pairs)
        return f'<tr style="border-top: 1px solid">{body}</tr>' if ruled else f"<tr>{body}</tr>"

    lines = [f"<caption>{escape_html(table.title)}</caption>"] if table.title else []
    lines += [row(table.header, "th")] if table.header else []
    lines += [row(cells, "td", i in table.rules) for i, cells in enumerate(table.rows)]
    return "\n".join(['<table class="simpletable">', *lines, "</table>"])


def table_latex(table: Table) -> str:
    """Write a table as LaTeX."""

    def row(cells: Sequence[str]) -> str:
        escaped = (re.sub(r"^-(?=\d)", "$-$", escape_latex(cell)) for cell in cells)
        return " & ".join(escaped) + r" \\"

    title = rf"\multicolumn{{{len(table.align)}}}{{c}}{{{escape_latex(table.title)}}} \\"
    lines = [
        r"\begin{center}",
        rf"\begin{{tabular}}{{{table.align}}}",
        *[title] * bool(table.title),
        r"\toprule",
    ]
    lines += [row(table.header), r"\midrule"] if table.header else []
    for i, cells in enumerate(table.rows):
        lines += [r"\midrule"] * (i in table.rules) + [row(cells)]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\end{center}"])


def legend(labels: Sequence[str]) -> str:
    """Explain the roles that the table shows."""
    shown = {label.rstrip("*") for label in labels} | {"*" for label in labels if "*" in label}
    roles = "; ".join(f"{key} = {text}" for key, text in LEGEND.items() if key in shown)
    return roles and f"Roles: {roles}."
