"""The grammar: ``response ~ time-varying terms | time-invariant terms | instruments``."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from dynpanel._options import listing
from dynpanel.formula import algebra
from dynpanel.formula.algebra import Refusal, Sum
from dynpanel.formula.factors import ACROSS, INSTRUMENTS, MARKERS, MAX_LAG, FactorReader
from dynpanel.formula.spec import Instrument
from dynpanel.formula.terms import Across, Term
from dynpanel.formula.tokens import Token

# Binary operators, loosest first.
_LEVELS: tuple[dict[str, Callable[[Sum, Sum], Sum]], ...] = (
    {"+": algebra.add, "-": algebra.subtract},
    {"*": algebra.cross, "/": algebra.nest},
    {":": algebra.interact},
)
_MARKERS_OF_PART = {1: ("pred", "endog", "uncorr"), 2: ("corr", "endog")}
_KEYWORDS = {"gmm": ("lags", "collapse", "eq", "stage"), "iv": ("eq", "transform", "stage")}
_VALUES: dict[str, tuple[Any, ...]] = {
    "collapse": (True, False, None),
    "eq": ("diff", "level", None),
    "transform": (True, False),
    "stage": (1, 2, None),
}


class Mark(NamedTuple):
    """A marker around a term, and where it stands in the text."""

    marker: str
    term: Term
    part: int
    span: tuple[int, int]


class FreeName(NamedTuple):
    """A name that is not a column, and so must come from the caller's scope."""

    name: str
    token: Token
    called: bool


@dataclass(frozen=True)
class Parsed:
    """The parts of a formula, before roles are settled."""

    formula: str
    responses: tuple[Term, ...]
    intercept: bool
    varying: tuple[Term, ...]
    invariant: tuple[Term, ...]
    instruments: tuple[Instrument, ...]
    marks: tuple[Mark, ...]
    free: tuple[FreeName, ...]


@lru_cache(maxsize=256)
def parse(formula: str, columns: frozenset[str]) -> Parsed:
    """Read a formula. ``columns`` says which of its names are columns of the data."""
    return _Parser(formula, columns).parse()


class _Parser(FactorReader):
    def __init__(self, formula: str, columns: frozenset[str]) -> None:
        super().__init__(formula, columns)
        self.part = 0
        self.marks: list[Mark] = []
        self.strict = False  # whether a minus must remove something
        self.work = 0

    def parse(self) -> Parsed:
        left, parts = self._sides()
        empty = (parts[-1][1],) * 2
        if len(parts) == 2 and all(self.call(*p) in INSTRUMENTS for p in self.cut(*parts[1], "+")):
            parts.insert(1, empty)
        first, second, third = (*parts, empty, empty)[:3]
        responses = self._terms(*left)
        self.part = 1
        varying = self._sum(*first)
        self.part = 2
        invariant = self._sum(*second) if second[0] < second[1] else Sum()
        self.part = 3
        calls = self.cut(*third, "+") if third[0] < third[1] else []
        instruments = tuple(self._instrument(*call) for call in calls)
        if own := set(responses) & {*varying.terms, *invariant.terms}:
            message = f"The response {own.pop()} cannot explain itself. Did you mean its lag, L.?"
            raise self.error(first[0], second[1], message)
        return Parsed(
            self.formula,
            responses,
            varying.intercept is not False and invariant.intercept is not False,
            varying.terms,
            invariant.terms,
            instruments,
            tuple(self.marks),
            tuple(FreeName(n, self.tokens[at], called) for n, (at, called) in self.free.items()),
        )

    def _sides(self) -> tuple[tuple[int, int], list[tuple[int, int]]]:
        """Return the stretch of the response, and those of the parts."""
        end = len(self.tokens) - 1
        sides = self.cut(0, end, "~")
        if len(sides) != 2:
            place = (0, end) if len(sides) == 1 else (sides[1][1], sides[2][0])
            raise self.error(*place, "A formula has one ~, as in y ~ L.y + x | f.")
        parts = self.cut(*sides[1], "|")
        if len(parts) > 3:
            message = "There are three parts at most: time-varying | time-invariant | instruments."
            raise self.error(parts[2][1], parts[3][1], message)
        return sides[0], parts

    def _terms(self, start: int, stop: int) -> tuple[Term, ...]:
        """Read a sum in which the intercept has no place."""
        outer, self.strict = self.strict, True
        found = self._sum(start, stop)
        self.strict = outer
        if found.intercept is not None or not found.terms:
            raise self.error(start, stop, "Only variables can stand here, and at least one must.")
        return found.terms

    def _sum(self, start: int, stop: int, level: int = 0) -> Sum:
        """Read the operators of one level of precedence, from left to right."""
        if level == len(_LEVELS):
            return self._power(start, stop)
        pieces = self.cut(start, stop, *_LEVELS[level])
        total = Sum()
        for a, b in pieces:
            if level == 0 and a == b < stop and self._is_sign(a, a == start):
                continue
            value = self._sum(a, b, level + 1)
            try:
                total = self._combine(total, a - 1, value, level) if a > start else value
            except Refusal as refusal:
                raise self.error(start, b, str(refusal)) from None
        return total

    def _combine(self, left: Sum, at: int, right: Sum, level: int) -> Sum:
        """Apply the binary operator that stands at a place."""
        symbol = self.tokens[at].text
        if self.strict and symbol == "-" and not set(right.terms) <= set(left.terms):
            raise Refusal("Here - removes a term, but there is none to remove. Use I(a - b).")
        if self.strict and symbol == "/" and len(left.terms) == len(right.terms) == 1:
            raise Refusal("Here / nests terms. For a ratio use I(a / b); to nest, a + a:b.")
        m, n = len(left.terms), len(right.terms)
        self._spend(m * n if level else m // 20 + n)  # keeping a term costs less than making one
        return _LEVELS[level][symbol](left, right)

    def _spend(self, terms: int) -> None:
        """Count terms before they are made, so that no formula takes long to refuse."""
        self.work += terms
        if self.work > algebra.MAX_WORK:
            raise Refusal(algebra.TOO_LARGE)

    def _is_sign(self, at: int, first: bool) -> bool:
        """Say whether this is a leading +, or the minus of ``-1`` or ``+ -1``."""
        if self.tokens[at].text == "+":
            return first
        return self.tokens[at + 1].text in ("0", "1") and (first or self.tokens[at - 1].text == "+")

    def _power(self, start: int, stop: int) -> Sum:
        base, *exponents = self.cut(start, stop, "**")
        try:
            total = self._atom(*base)
            for a, b in exponents:
                digits = self.tokens[a].text
                if b != a + 1 or not digits.isdigit() or len(digits) > 9 or not int(digits):
                    raise Refusal("** takes a positive whole number here. For a power, use I().")
                if len(total.terms) < 2:
                    raise Refusal("Here ** crosses the terms of a sum. For a power, use I(x ** 2).")
                plain = total
                for _ in range(min(int(digits), len(plain.terms)) - 1):
                    self._spend(len(total.terms) * len(plain.terms))
                    total = algebra.cross(total, plain)
        except Refusal as refusal:
            raise self.error(start, stop, str(refusal)) from None
        return total

    def _atom(self, start: int, stop: int) -> Sum:
        token = self.tokens[start]
        if start == stop:
            raise Refusal("A term is missing here.")
        if token.kind == "number" and stop == start + 1:
            if token.text not in ("0", "1"):
                raise Refusal(
                    "The only numbers that are terms are 0 and 1. For arithmetic use I()."
                )
            return Sum(intercept=token.text == "1")
        if len(self.cut(start, stop, ",", "|", "~", "=")) > 1:
            raise Refusal("Terms are joined by +. The parts' ~ and | stand outside all brackets.")
        lags, diff, operand = self.operators(start)
        if start < operand < stop and self.primary_end(operand, stop) == stop:
            terms = self._terms(operand, stop)
            self._spend(len(terms) * len(lags))
            return algebra.collect(term.shifted(lag, diff) for term in terms for lag in lags)
        if token.text == "(" and token.partner == stop - 1:
            return self._sum(start + 1, stop - 1)
        name = self.call(start, stop)
        if name in MARKERS:
            return self._marked(start, stop)
        if name in INSTRUMENTS:
            raise Refusal(
                f"{name}() belongs in the last part, with no other kind of term, as in "
                f"y ~ x | f | {name}(z)."
            )
        if name in ACROSS:
            return self._across(start, stop)
        return Sum((Term((self.code(start, stop),)),))

    def _across(self, start: int, stop: int) -> Sum:
        name = self.tokens[start].text
        if len(self.cut(start + 2, stop - 1, "-", "*", "/", "**")) > 1:
            raise Refusal(f"{name}() takes terms. Put arithmetic in I(), as in {name}(I(a / b)).")
        terms = self._terms(start + 2, stop - 1)
        self._spend(len(terms))
        return algebra.collect(Term((Across(name, term.node),)) for term in terms)

    def _marked(self, start: int, stop: int) -> Sum:
        marker = self.tokens[start].text
        if marker not in _MARKERS_OF_PART.get(self.part, ()):
            raise Refusal(
                f"{marker}() cannot stand here. Part 1 takes pred(), endog() and uncorr(), and "
                "without uncorr() a term may be correlated with the effect. Part 2 takes corr(), "
                "and without it a term is uncorrelated."
            )
        terms = self._terms(start + 2, stop - 1)
        self._spend(len(terms))
        span = self.tokens[start].start, self.tokens[stop - 1].stop
        self.marks += [Mark(marker, term, self.part, span) for term in terms]
        return Sum(terms)

    def _instrument(self, start: int, stop: int) -> Instrument:
        kind = self.call(start, stop)
        if kind not in INSTRUMENTS:
            raise self.error(start, stop, "Part 3 is a sum of gmm() and iv(), as in iv(z).")
        terms, *keywords = self.cut(start + 2, stop - 1, ",")
        options: dict[str, Any] = {}
        for a, b in keywords:
            if (a, b) == (stop - 1, stop - 1):
                continue
            name = self.tokens[a].text
            if name not in _KEYWORDS[kind] or self.tokens[a + 1].text != "=" or name in options:
                allowed = listing(f"{key}=" for key in _KEYWORDS[kind])
                raise self.error(a, b, f"{kind}() takes a sum of terms, then {allowed}, once each.")
            options[name] = self._option(name, a, b)
        return Instrument(kind, self._terms(*terms), **options)

    def _option(self, name: str, start: int, stop: int) -> Any:
        try:
            value = ast.literal_eval(" ".join(t.text for t in self.tokens[start + 2 : stop]))
        except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
            value = ...
        if name == "lags":
            if not _is_lag_range(value):
                message = (
                    "lags takes the first and the last lag, as in lags=(2, 4): whole numbers up "
                    f"to {MAX_LAG:,}, the lower first, or None for an open end."
                )
                raise self.error(start, stop, message)
            return tuple(value)
        if not any(value == v and type(value) is type(v) for v in _VALUES[name]):
            allowed = listing((repr(v) for v in _VALUES[name] if v is not None), "or")
            raise self.error(start, stop, f"{name} must be {allowed}.")
        return value


def _is_lag_range(value: Any) -> bool:
    if not isinstance(value, tuple | list) or len(value) != 2:
        return False
    given = [end for end in value if end is not None]
    return all(type(end) is int and abs(end) <= MAX_LAG for end in given) and given == sorted(given)
