"""Read single factors: lag operators, columns and Python code."""

import ast
import keyword
import re
from collections.abc import Sequence

from dynpanel.exceptions import FormulaError
from dynpanel.formula.terms import Across, Code, Node, Variable, shift
from dynpanel.formula.tokens import CLOSERS, is_variable, pointing, quoted_name, tokenize

MAX_LAG = 1000
MAX_DIFFERENCE = 10
MARKERS = ("pred", "endog", "uncorr", "corr")
INSTRUMENTS = ("gmm", "iv")
ACROSS = ("mean", "within", "periods")
_BY_POSITION = ("shift", "diff", "pct_change", "roll", "rolling")
_OPERATOR = re.compile(r"([LFD])([0-9]{0,9})")
_OPERATORS = re.compile(f"(?:{_OPERATOR.pattern})+")


class FactorReader:
    """Reads stretches of a formula's tokens, each given as ``start`` and ``stop``."""

    def __init__(self, formula: str, columns: frozenset[str]) -> None:
        self.formula, self.columns = formula, columns
        self.tokens = tokenize(formula)
        # Names that are not columns: the token where each first stands, and whether it is called.
        self.free: dict[str, tuple[int, bool]] = {}

    def error(self, start: int, stop: int, message: str) -> FormulaError:
        """Return an error that points at these tokens."""
        last = self.tokens[max(stop - 1, start)]
        return pointing(self.formula, self.tokens[start].start, last.stop, message)

    def after(self, at: int) -> int:
        """Return the place after a token, or after the bracket that it opens."""
        return max(at, self.tokens[at].partner) + 1

    def cut(self, start: int, stop: int, *symbols: str) -> list[tuple[int, int]]:
        """Cut a stretch at those of the symbols that stand outside brackets."""
        pieces, at = [], start
        while at < stop:
            if self.tokens[at].text in symbols:
                pieces.append((start, at))
                start = at + 1
            at = self.after(at)
        return [*pieces, (start, stop)]

    def call(self, start: int, stop: int) -> str | None:
        """Return the function's name, if the stretch is exactly one call."""
        name, bracket = self.tokens[start], self.tokens[min(start + 1, stop)]
        whole = name.kind == "name" and bracket.text == "(" and bracket.partner == stop - 1
        return name.text if whole else None

    def operators(self, at: int) -> tuple[Sequence[int], int, int]:
        """Read any run of ``L.``, ``F2.``, ``LD.`` and ``L(0/2).``.

        Returns the lags, the order of difference and the place after the run.
        """
        start, low, high, diff = at, 0, 0, 0
        while _OPERATORS.fullmatch(word := self.tokens[at].text):
            following = self.tokens[at + 1]
            if following.text == ".":
                for letter, digits in _OPERATOR.findall(word):
                    n = int(digits or 1)
                    move = {"L": n, "F": -n, "D": 0}[letter]
                    low, high, diff = low + move, high + move, diff + n * (letter == "D")
                at += 2
            elif (
                word in ("L", "F")
                and following.text == "("
                and self.tokens[following.partner + 1].text == "."
            ):
                first, last = self._range(at + 2, following.partner)
                first, last = (first, last) if word == "L" else (-last, -first)
                low, high, at = low + first, high + last, following.partner + 2
            else:
                break
        if max(high, -low) > MAX_LAG or diff > MAX_DIFFERENCE:
            limits = f"Lags and leads go up to {MAX_LAG:,}, and differences to {MAX_DIFFERENCE}."
            raise self.error(start, at, limits)
        lags = range(low, high + 1)
        return (lags[::-1] if high <= 0 else lags), diff, at

    def _range(self, start: int, stop: int) -> tuple[int, int]:
        """Read ``1``, ``0/2`` or ``0:2``."""
        ends = [
            " ".join(t.text for t in self.tokens[a:b]) for a, b in self.cut(start, stop, "/", ":")
        ]
        if len(ends) <= 2 and all(re.fullmatch("(- )?[0-9]{1,9}", end) for end in ends):
            first, last = (int(end.replace(" ", "")) for end in (ends[0], ends[-1]))
            if first <= last:
                return first, last
        message = "A range of lags takes two whole numbers, the lower first, as in L(0/2).x."
        raise self.error(start - 2, stop + 1, message)

    def primary_end(self, at: int, stop: int) -> int:
        """Return the end of the name or bracket here, with its attributes, calls and indexes."""
        at = min(self.after(at), stop)
        while at < stop:
            if self.tokens[at].text == "." and at + 1 < stop:
                at += 2
            elif self.tokens[at].text in CLOSERS:
                at = self.after(at)
            else:
                break
        return at

    def code(self, start: int, stop: int) -> Node:
        """Read a Python expression, in which the operators may stand too."""
        parts: list[str | Node] = []
        names: dict[str, int] = {}
        at = start
        while at < stop:
            attribute = bool(parts) and parts[-1] == "."
            if (
                attribute
                and self.tokens[at].text in _BY_POSITION
                and self.tokens[at + 1].text == "("
            ):
                message = "This goes by rows, not by periods. Use L.x, F.x or D.x."
                raise self.error(at, at + 1, message)
            node, end = (None, at + 1) if attribute else self._data(at, stop)
            if node is None and not attribute and self.tokens[at].kind == "name":
                names.setdefault(self.tokens[at].text, at)
            parts.append(node or self.tokens[at].text)
            at = end
        if len(parts) == 1 and not isinstance(parts[0], str):
            return parts[0]
        code = Code(tuple(parts), self.primary_end(self.operators(start)[2], stop) == stop)
        try:
            tree = ast.parse(code.source, mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            message = "This is not a valid term. Is an operator, such as +, missing?"
            if any(keyword.iskeyword(name) for name in names):
                message += ' A column named like a Python keyword is written Q("name").'
            raise self.error(start, stop, message) from None
        for name in _free_names(tree) & names.keys():
            self.free.setdefault(name, (names[name], self.tokens[names[name] + 1].text == "("))
        return code

    def _data(self, at: int, stop: int) -> tuple[Node | None, int]:
        """Read what refers to the data at this place, if anything does. Returns its end too."""
        token = self.tokens[at]
        lags, diff, operand = self.operators(at)
        if operand > at:
            if len(lags) > 1:
                raise self.error(at, operand, "A range of lags is several terms, not one value.")
            if operand >= stop or not (
                self.tokens[operand].kind == "name" or self.tokens[operand].text == "("
            ):
                raise self.error(at, operand, "A variable must follow this operator, as in L.x.")
            end = self.primary_end(operand, stop)
            return shift(self.code(operand, end), lags[0], diff), end
        if (name := quoted_name(self.tokens, at)) is not None:
            if name not in self.columns:
                self.free.setdefault(name, (at + 2, False))
            return Variable(name, f"Q({self.tokens[at + 2].text})"), at + 4
        if token.kind == "name" and self.tokens[at + 1].text == "(":
            end = self.after(at + 1)
            if token.text in ACROSS:
                return Across(token.text, self.code(at + 2, end - 1)), end
            if token.text in MARKERS + INSTRUMENTS:
                message = f"{token.text}() cannot stand inside a function. Put it around the term."
                raise self.error(at, end, message)
        if is_variable(self.tokens, at) and token.text in self.columns:
            return Variable(token.text), at + 1
        return None, at + 1


def _free_names(tree: ast.AST) -> set[str]:
    """Return the names that an expression reads and does not bind itself."""
    nodes = list(ast.walk(tree))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
    return {name.id for name in names} - bound
