"""The expressions that a formula is made of, and the operators on sums of them.

A factor is a tree whose leaves are columns, and a term is a product of factors. All are
immutable, and ``str`` gives the one spelling that parameter names use.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from dynpanel.formula.patsy_bridge import spell

_SEES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "isfinite"}


@dataclass(frozen=True)
class Variable:
    """A column of the data. ``written`` is its spelling, if that is ``Q("...")``."""

    name: str
    written: str = field(default="", compare=False)

    def __str__(self) -> str:
        if self.written:
            return self.written
        return self.name if self.name.isidentifier() else f"Q({self.name!r})"


@dataclass(frozen=True)
class Shift:
    """``L``, ``F`` and ``D``: the difference of order ``diff``, taken ``lag`` periods back."""

    child: Node
    lag: int
    diff: int

    def __str__(self) -> str:
        return self._text

    @cached_property
    def _text(self) -> str:
        prefix = operators_of(self.lag, self.diff)
        child = self.child
        if isinstance(child, Product) or (isinstance(child, Code) and not child.primary):
            return f"{prefix}.({child})"
        return f"{prefix}.{child}"


def operators_of(lag: int, diff: int) -> str:
    """Write a lag or lead and a difference, as in L2D."""
    powers = {"L" if lag > 0 else "F": abs(lag), "D": diff}
    return "".join(name if n == 1 else f"{name}{n}" for name, n in powers.items() if n)


@dataclass(frozen=True)
class Across:
    """``mean``, ``within`` or ``periods``: a function of an entity's whole sample."""

    function: str
    child: Node

    def __str__(self) -> str:
        return f"{self.function}({self.child})"


@dataclass(frozen=True)
class Product:
    """An interaction under an operator that does not distribute over it, as in ``D.(a:b)``."""

    factors: tuple[Node, ...]

    def __str__(self) -> str:
        return ":".join(map(str, self.factors))


@dataclass(frozen=True)
class Code:
    """Python code: its tokens, with a node wherever it reads the data.

    ``primary`` says that an operator can stand before it without brackets.
    """

    parts: tuple[str | Node, ...]
    primary: bool = True

    def __str__(self) -> str:
        return self._text

    @cached_property
    def _text(self) -> str:
        return spell(tuple(map(str, self.parts)))

    @property
    def sees_missing(self) -> bool:
        """Whether the code deals with missing values itself, and so must be shown them."""
        return not _SEES_MISSING.isdisjoint(self.parts)

    @property
    def is_categorising(self) -> bool:
        """Whether the code is ``C()`` of one variable, with or without options."""
        if self.parts[:2] != ("C", "("):
            return False
        return not isinstance(self.parts[2], str) and self.parts[3] in (",", ")")

    @cached_property
    def source(self) -> str:
        """Valid Python, in which the distinct children are called ``_0``, ``_1`` and so on."""
        number = {child: i for i, child in enumerate(children(self))}
        return " ".join(p if isinstance(p, str) else f"_{number[p]}" for p in self.parts)


Node = Variable | Shift | Across | Product | Code


@dataclass(frozen=True, eq=False)
class Term:
    """A product of factors. Their order shows in names, but not in comparisons."""

    factors: tuple[Node, ...]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and self.factor_set == other.factor_set

    def __hash__(self) -> int:
        return hash(self.factor_set)

    def __str__(self) -> str:
        return self._text

    @cached_property
    def factor_set(self) -> frozenset[Node]:
        """The factors, without their order."""
        return frozenset(self.factors)

    @cached_property
    def _text(self) -> str:
        return ":".join(map(str, self.factors)) or "Intercept"

    @cached_property
    def node(self) -> Node:
        """The term as one factor."""
        return self.factors[0] if len(self.factors) == 1 else Product(self.factors)

    @cached_property
    def nodes(self) -> tuple[Node, ...]:
        """The term as one factor, and all the nodes below it."""
        return tuple(walk(self.node))

    @cached_property
    def columns(self) -> frozenset[str]:
        """The columns of the data that the term reads."""
        return frozenset(name for name, _ in leaves(self.node))

    def shifted(self, lag: int, diff: int = 0) -> Term:
        """Apply an operator. A lag distributes over the factors; a difference does not."""
        if not lag and not diff:
            return self
        if diff:
            return Term((shift(self.node, lag, diff),))
        return Term(tuple(shift(factor, lag) for factor in self.factors))

    def split(self) -> tuple[Term, int, int]:
        """Return the variable behind the term, its lag and its order of difference.

        ``L.log(x)`` and ``log(L.x)`` are both ``log(x)`` at lag 1.
        """
        return self._split

    @cached_property
    def _split(self) -> tuple[Term, int, int]:
        node, lag = _unlag(self.node)
        if isinstance(node, Shift):
            return as_term(node.child), lag, node.diff
        return as_term(node), lag, 0

    @cached_property
    def variable(self) -> Term:
        """The term without its lags, leads and differences."""
        return self.split()[0]

    @cached_property
    def lag(self) -> int:
        """The lag at which the term reads its variable. A lead is negative."""
        return self.split()[1]

    @cached_property
    def diff(self) -> int:
        """The order of difference that the term takes of its variable."""
        return self.split()[2]


def as_term(node: Node) -> Term:
    """Return the term that a factor makes on its own."""
    return Term(node.factors if isinstance(node, Product) else (node,))


def shift(node: Node, lag: int, diff: int = 0) -> Node:
    """Apply an operator to a factor, merging it with one that is already there."""
    if isinstance(node, Shift):
        return shift(node.child, lag + node.lag, diff + node.diff)
    return Shift(node, lag, diff) if lag or diff else node


def children(node: Node) -> tuple[Node, ...]:
    """Return the distinct nodes directly below a node."""
    if isinstance(node, Variable):
        return ()
    if isinstance(node, Code):
        return tuple(dict.fromkeys(part for part in node.parts if not isinstance(part, str)))
    return node.factors if isinstance(node, Product) else (node.child,)


def walk(node: Node) -> Iterator[Node]:
    """Yield a node and all below it."""
    yield node
    for child in children(node):
        yield from walk(child)


def leaves(node: Node, lag: float = 0) -> Iterator[tuple[str, float]]:
    """Yield each column read, with the shortest lag it is read at. A mean reads the future."""
    if isinstance(node, Variable):
        yield node.name, lag
    elif isinstance(node, Shift):
        lag += node.lag
    elif isinstance(node, Across):
        lag = -math.inf
    for child in children(node):
        yield from leaves(child, lag)


def lags_read(nodes: Iterable[Node], ready_made: Mapping[str, set[int]]) -> set[int]:
    """Return the lags at which nodes read the data. A lead is negative.

    ``ready_made`` gives the lags that some columns hold already.
    """
    lags: set[int] = set()
    for node in nodes:
        if isinstance(node, Variable):
            lags |= ready_made.get(node.name, {0})
        elif isinstance(node, Shift):
            below = lags_read([node.child], ready_made)
            lags |= {lag + node.lag + step for lag in below for step in range(node.diff + 1)}
        else:
            lags |= lags_read(children(node), ready_made) or {0}
    return lags


def _unlag(node: Node) -> tuple[Node, int]:
    """Take out the lag that all of a node's parts have in common."""
    if isinstance(node, Shift):
        child, lag = _unlag(node.child)
        return shift(child, 0, node.diff), lag + node.lag
    if isinstance(node, Variable | Across) or not children(node):
        return node, 0
    split = {child: _unlag(child) for child in children(node)}
    common = min(lag for _, lag in split.values())
    moved = {old: shift(new, lag - common) for old, (new, lag) in split.items()}
    if isinstance(node, Product):
        return Product(tuple(moved[factor] for factor in node.factors)), common
    parts = tuple(part if isinstance(part, str) else moved[part] for part in node.parts)
    return replace(node, parts=parts), common


# ----- Sums of terms. Unlike patsy's, these operators refuse to grow too large.

MAX_TERMS = 1000
MAX_FACTORS = 12
MAX_WORK = 40 * MAX_TERMS  # terms made on the way, repeated and removed ones included
TOO_LARGE = (
    f"This expands too far: the limits are {MAX_TERMS:,} terms and {MAX_FACTORS} factors in a "
    "term. Use fewer lags or interactions."
)


class Refusal(Exception):
    """An operation has no meaning here. The parser adds the place."""


class Sum(NamedTuple):
    """Distinct terms in order. ``intercept`` is None where the text says nothing about it."""

    terms: tuple[Term, ...] = ()
    intercept: bool | None = None


def collect(terms: Iterable[Term], intercept: bool | None = None) -> Sum:
    """Return the sum of the terms, stopping as soon as there are too many."""
    distinct: dict[Term, None] = {}
    for term in terms:
        distinct[term] = None
        if len(distinct) > MAX_TERMS or len(term.factors) > MAX_FACTORS:
            raise Refusal(TOO_LARGE)
    return Sum(tuple(distinct), intercept)


def add(left: Sum, right: Sum) -> Sum:
    """``left + right``."""
    intercept = left.intercept if right.intercept is None else right.intercept
    return collect(left.terms + right.terms, intercept)


def subtract(left: Sum, right: Sum) -> Sum:
    """``left - right``."""
    removed = set(right.terms)
    intercept = left.intercept if right.intercept is None else not right.intercept
    return Sum(tuple(term for term in left.terms if term not in removed), intercept)


def interact(left: Sum, right: Sum) -> Sum:
    """``left:right``."""
    if left.intercept is not None or right.intercept is not None:
        raise Refusal("0 and 1 stand for the intercept, which has no interactions. Use I().")
    pairs = (a.factors + b.factors for a in left.terms for b in right.terms)
    return collect(Term(tuple(dict.fromkeys(factors))) for factors in pairs)


def cross(left: Sum, right: Sum) -> Sum:
    """``left * right``."""
    return collect(left.terms + right.terms + interact(left, right).terms)


def nest(left: Sum, right: Sum) -> Sum:
    """``left / right``."""
    factors = dict.fromkeys(factor for term in left.terms for factor in term.factors)
    return collect(left.terms + interact(Sum((Term(tuple(factors)),), left.intercept), right).terms)
