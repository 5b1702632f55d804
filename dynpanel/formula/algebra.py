"""Sums of terms, and patsy's operators on them. Unlike patsy's, these refuse to grow too large."""

from collections.abc import Iterable
from typing import NamedTuple

from dynpanel.formula.terms import Term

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
