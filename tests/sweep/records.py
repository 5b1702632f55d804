"""What a case is made of: an estimator, a response, terms, settings and a shape."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
# Gives every entity's value of a variable, so many periods before the current one.
Reader = Callable[..., Array]


class Trait(Flag):
    """A property of a model or of its data, which some estimators cannot bear."""

    NONE = 0
    LAG = auto()  # the response's first lag
    MORE_LAGS = auto()  # its other lags and differences
    DYNAMICS = auto()  # any other term built from the response
    PREDETERMINED = auto()
    ENDOGENOUS = auto()
    INSTRUMENTS = auto()  # a time-varying variable in part 3
    UNCORR = auto()  # an uncorr() regressor
    CORRELATED_X = auto()  # an unmarked regressor
    PART_2 = auto()
    CORRELATED_F = auto()
    UNBALANCED = auto()
    GAPS = auto()
    SHORT_RUNS = auto()  # no period that all entities share
    SELECTION_ON_F = auto()
    SELECTION_ON_EFFECT = auto()
    GROWTH_ON_F = auto()  # the response's growth depends on f
    OFF_MEAN = auto()  # the response's growth depends on the effect
    TRENDING_PRODUCT = auto()  # a trending variable times one that is correlated with the effect
    CHANGING_VARIANCE = auto()
    UNEQUAL_VARIANCE = auto()
    CLUSTERS = auto()
    TIME_EFFECTS = auto()
    PROJECTED_EFFECT = auto()  # the effect depends on f through the mean of x
    INDEPENDENT_F = auto()  # f is independent of x, as well as of the effect
    FACTOR = auto()


@dataclass(frozen=True)
class Coefficient:
    """A parameter's name and true value, and the column that it multiplies."""

    name: str
    value: float
    column: Callable[[Reader], Array]


@dataclass(frozen=True)
class Term:
    """A piece of a formula, and what it adds to the response."""

    varying: str = ""
    coefficients: tuple[Coefficient, ...] = ()
    traits: Trait = Trait.NONE
    invariant: str = ""
    instruments: str = ""
    # What a coefficient other than zero does to the data. Where the estimator cannot bear that,
    # the term stays in the formula with a true coefficient of zero.
    if_relevant: Trait = Trait.NONE
    # What the term does to the model if the response has a trend.
    if_trending: Trait = Trait.NONE
    # The lags that a row needs, beside its own period. A lead is negative.
    lags: tuple[int, ...] = ()
    # The formula asks for something invalid, which the package should notice.
    is_mistake: bool = False


@dataclass(frozen=True)
class Response:
    """A way to write the response and its lag, in which the left side is scale * (y - less L.y)."""

    left: str
    lag_term: str = ""
    lag_name: str = ""
    traits: Trait = Trait.LAG
    scale: float = 1.0
    less: float = 0.0
    is_mistake: bool = False


@dataclass(frozen=True)
class Setting:
    """Options of ``from_formula`` and ``fit``, with the data that they need or rule out."""

    name: str
    model: Mapping[str, Any] = field(default_factory=dict)
    fit: Mapping[str, Any] = field(default_factory=dict)
    traits: Trait = Trait.NONE
    rules_out: Trait = Trait.NONE


@dataclass(frozen=True)
class Entities:
    """What decides which rows are seen."""

    f: Array
    effect: Array
    # Uniform on (0, 1), entities by periods, and independent of all else.
    chance: Array


@dataclass(frozen=True)
class Shape:
    """Which rows of the entities-by-periods table are seen."""

    name: str
    seen: Callable[[Entities], Mask]
    traits: Trait = Trait.UNBALANCED
    n_periods: int = 7
    is_thin: bool = False


@dataclass(frozen=True)
class Estimator:
    """A model class, the traits that its page allows, and the settings to try."""

    name: str
    model_class: Any
    bears: Trait
    settings: tuple[Setting, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    # Traits that make it inconsistent, and of which it is documented to warn.
    notices: Trait = Trait.NONE
    # Terms that all its formulas have.
    terms: tuple[Term, ...] = ()
    traits: Trait = Trait.NONE
    # The ways to write the response, if not the usual ones; and what precedes a parameter's name.
    responses: tuple[Response, ...] = ()
    prefix: str = ""


@dataclass(frozen=True)
class Case:
    """One fit to make."""

    estimator: Estimator
    response: Response
    terms: tuple[Term, ...]
    settings: tuple[Setting, ...]
    shape: Shape

    @property
    def allowed(self) -> Trait:
        """The traits that the estimator, with these settings, bears or notices."""
        allowed = self.estimator.bears | self.estimator.notices
        for setting in self.settings:
            allowed &= ~setting.rules_out
        return allowed

    def is_relevant(self, term: Term) -> bool:
        return term.if_relevant in self.allowed

    @property
    def traits(self) -> Trait:
        traits = self.estimator.traits | self.response.traits | self.shape.traits
        for setting in self.settings:
            traits |= setting.traits
        for term in self.terms:
            traits |= term.traits
            if self.is_relevant(term):
                traits |= term.if_relevant
        if traits & (Trait.TIME_EFFECTS | Trait.GROWTH_ON_F):
            for term in self.terms:
                traits |= term.if_trending
        return traits

    @property
    def is_valid(self) -> bool:
        """Whether the data and the formula meet all that the estimator assumes."""
        if self.response.is_mistake or any(term.is_mistake for term in self.terms):
            return False
        return not self.traits & self.estimator.notices

    @property
    def formula(self) -> str:
        varying = [self.response.lag_term, *(term.varying for term in self.terms)]
        invariant = [term.invariant for term in self.terms]
        instruments = [term.instruments for term in self.terms]
        parts = [" + ".join(filter(None, part)) for part in (varying, invariant, instruments)]
        return f"{self.response.left} ~ {' | '.join(parts)}".rstrip("| ")

    def __str__(self) -> str:
        settings = [setting.name for setting in self.settings]
        return "; ".join([self.estimator.name, self.formula, self.shape.name, *settings])
