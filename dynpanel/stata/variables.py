"""Lists of variables: wildcards, ranges, operators and interactions, as terms of a formula."""

from __future__ import annotations

import fnmatch
import keyword
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

from dynpanel.formula.names import no_column
from dynpanel.formula.terms import operators_of
from dynpanel.stata.options import unsupported
from dynpanel.stata.text import Text

_MAX_TERMS = 1000
_NAME = r"[\w*?~]+"
_LIST = r"\([-\d\s,/]*(?:\(\d+\)\d+)?\)"
_OPERATOR = rf"(?i:[lfds](?:{_LIST}|[0-9]*)|i?bn|i?b[0-9]+|[ic])"
# Their dot may be left out after a bracket.
_OPERATORS = rf"(?:[0-9]{{1,9}}|(?:{_OPERATOR}){{1,6}})(?:\.|(?<=\))(?=[\w(]))"


@dataclass(frozen=True)
class Factor:
    """A column under Stata's operators."""

    name: str
    lag: int = 0
    diff: int = 0
    kind: str = ""  # "i" or "c", if it was marked as categorical or as continuous
    base: int | None = None  # as in ib2.x
    level: int | None = None  # as in 2.x
    is_hidden: bool = False  # so that dummies of the time are not taken for the time effects

    def __str__(self) -> str:
        is_plain = self.name.isascii() and self.name.isidentifier()
        text = self.name if is_plain and not keyword.iskeyword(self.name) else f"Q({self.name!r})"
        if self.level is not None:
            text = f"I(1 * ({text} == {self.level}))"
        elif self.kind == "i":
            column = f"I({text})" if self.is_hidden else text
            text = f"C({column})" if self.base is None else f"C({column}, Treatment({self.base}))"
        operators = operators_of(self.lag, self.diff)
        return f"{operators}.{text}" if operators else text


Term = tuple[Factor, ...]  # their product


def shifted(terms: Iterable[Term], lags: Sequence[int] = (0,), diff: int = 0) -> list[Term]:
    """Return each term at each of these lags."""
    return [
        tuple(replace(factor, lag=factor.lag + lag, diff=factor.diff + diff) for factor in term)
        for term in terms
        for lag in lags
    ]


def spelled(term: Term, diff: bool = False) -> str:
    """Return a term, or its difference, as a formula has it."""
    if diff and len(term) == 1:
        return str(replace(term[0], diff=term[0].diff + 1))
    powers = [
        str(factor) if power == 1 or factor.kind == "i" else f"I({factor} ** {power})"
        for factor, power in Counter(term).items()
    ]
    return f"D.({':'.join(powers)})" if diff else ":".join(powers)


def summed(terms: Iterable[Term], diff: bool = False) -> str:
    """Return the sum of the terms, with consecutive lags as a range."""
    runs: list[list[Term]] = []
    for term in dict.fromkeys(terms):
        last = runs[-1][-1] if runs else ()
        if len(last) == 1 and last[0].lag >= 0 and [term] == shifted([last], [1]):
            runs[-1].append(term)
        else:
            runs.append([term])
    summands = []
    for first, *later in runs:
        if later:
            (current,) = shifted([first], [-first[0].lag])
            summands.append(f"L({first[0].lag}/{later[-1][0].lag}).{spelled(current, diff)}")
        else:
            summands.append(spelled(first, diff))
    return " + ".join(summands)


@dataclass
class VarlistReader:
    """Reads lists of the data's columns, and remembers how the command uses them."""

    columns: list[str]
    under_xi: bool = False
    numeric: set[str] = field(default_factory=set)  # the columns that Stata reads as numbers
    dummies: dict[str, Term] = field(default_factory=dict)  # by the name that xi gives them

    def column(self, text: Text) -> str:
        """Return the column with this name, or the only one whose name begins so."""
        name = str(text)
        if name in self.columns:
            return name
        longer = [column for column in self.columns if name and column.startswith(name)]
        if len(longer) != 1:
            raise text.error(no_column(name, self.columns))
        return longer[0]

    def terms(self, text: Text) -> list[Term]:
        """Read a list that has at least one variable."""
        terms = [
            tuple(replace(factor, kind="i" if factor.kind == "i" else "") for factor in term)
            for term in self._list(text)
        ]
        for term in terms:
            self.numeric.update(factor.name for factor in term if factor.kind != "i")
            if categories := [factor.name for factor in term if factor.kind == "i"]:
                self.dummies[f"_I{'X'.join(categories)}_1"] = term
        return list(dict.fromkeys(terms))

    def _list(self, text: Text) -> list[Term]:
        terms, rest = self._interaction(text)
        while rest:
            more, rest = self._interaction(rest)
            terms += more
            _check_size(len(terms), text)
        return terms

    def _interaction(self, text: Text) -> tuple[list[Term], Text]:
        terms, rest = self._operated(text)
        while True:
            is_xi = self.under_xi and terms[0][0].kind == "i"
            sign, rest = rest.take(r"##?|[*|]" if is_xi else "##?")
            if not sign:
                return terms, rest
            others, rest = self._operated(rest)
            # In an interaction an unmarked variable is categorical, but for xi it is not.
            kind = "i" if "#" in str(sign) else "c"
            terms = _marked(terms, kind)
            others = _marked(others, kind)
            _check_size(len(terms) * len(others) + 100 * len(terms[-1]), sign)
            products = [left + right for left, right in product(terms, others)]
            main_effects = {"#": [], "|": others}.get(str(sign), terms + others)
            terms = main_effects + products

    def _operated(self, text: Text) -> tuple[list[Term], Text]:
        """Read a name, a range or a list in brackets, with the operators before it."""
        prefixes: list[Text] = []
        rest = text
        while len(prefixes) < 6:
            prefix, rest = rest.take(_OPERATORS)
            if not prefix:
                break
            prefixes.append(prefix)
        inside, rest = rest.take_bracket()
        if inside is None:
            is_xi = self.under_xi and any(str(prefix) in ("i.", "I.") for prefix in prefixes)
            terms, rest = self._names(rest, r"\w+" if is_xi else _NAME)
        else:
            terms = self._list(inside)
        for prefix in reversed(prefixes):
            while str(prefix) not in ("", "."):
                operator, prefix = prefix.take(rf"{_OPERATOR}|[0-9]+")
                terms = _apply(operator, terms)
        return terms, rest

    def _names(self, text: Text, pattern: str) -> tuple[list[Term], Text]:
        name, rest = text.take(pattern)
        if not name or str(rest).startswith("."):
            word, _ = text.take(r"\S*")
            raise word.error("A variable must stand here, with any of the operators L, F, D, i, c.")
        dash, rest = rest.take("-")
        if dash:
            last, rest = rest.take(r"\w*")
            start, stop = (self.columns.index(self.column(end)) for end in (name, last))
            if stop < start:
                raise last.error(f"{last} stands before {name} among the columns.")
            names = self.columns[start : stop + 1]
        elif re.search("[*?~]", str(name)):
            wildcard = str(name).replace("~", "*")
            names = [column for column in self.columns if fnmatch.fnmatchcase(column, wildcard)]
            made = [term for n, term in self.dummies.items() if fnmatch.fnmatchcase(n, wildcard)]
            if self.under_xi and made and wildcard.startswith("_I"):
                return made, rest
            if not names:
                raise name.error(f"No column matches {name}.")
        else:
            names = [self.column(name)]
        return [(Factor(column),) for column in names], rest


def _check_size(n_terms: int, text: Text) -> None:
    if n_terms > _MAX_TERMS:
        raise text.error(f"This makes too many terms: the limit is {_MAX_TERMS:,}.")


def _marked(terms: list[Term], kind: str, **more: Any) -> list[Term]:
    return [tuple(replace(f, kind=f.kind or kind, **more) for f in term) for term in terms]


def _apply(operator: Text, terms: list[Term]) -> list[Term]:
    letters, rest = operator.take("[a-zA-Z]*")
    name = str(letters).lower()
    if name in ("c", "i", "bn", "ibn"):
        return _marked(terms, "c" if name == "c" else "i")
    if name in ("", "b", "ib"):
        number = int(str(rest)[:18])
        return _marked(terms, "i", base=number) if name else _marked(terms, "c", level=number)
    inside, _ = rest.take_bracket()
    orders = (rest if inside is None else inside).numbers() if rest else [1]
    _check_size(len(terms) * len(orders), operator)
    if name in ("l", "f"):
        return shifted(terms, orders if name == "l" else [-order for order in orders])
    if min(orders) < 0 or (name == "s" and max(orders) > 1):
        raise unsupported(operator, "Make this difference a column.")
    return [shifted([term], diff=order)[0] for term in terms for order in orders]
