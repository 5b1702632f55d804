"""What a formula says, once it has been read."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property

from dynpanel.findings import Finding
from dynpanel.formula.terms import Across, Term, lags_read

# The rules that turn roles into instruments and projections. A saved result keeps its edition.
EDITION = 3


class Role(Enum):
    """A regressor's place in the model, and its relation to the idiosyncratic error."""

    INTERCEPT = "intercept"
    TIME = "time effects"
    RESPONSE = "lagged response"
    EXOGENOUS = "strictly exogenous"
    PREDETERMINED = "predetermined"
    ENDOGENOUS = "endogenous"
    INVARIANT = "time-invariant"


@dataclass(frozen=True)
class Regressor:
    """A term on the right-hand side."""

    term: Term
    role: Role
    uncorrelated: bool = False  # with the entity effect: x1 and f1 of Kripfganz and Schwarz (2015)
    from_response: bool = False  # it reads the response, as L.y and L.y:x do
    added: bool = False  # by the option cre

    def __str__(self) -> str:
        text = str(self.term)
        if self.role is Role.INVARIANT:
            return text if self.uncorrelated else f"corr({text})"
        marker = {Role.PREDETERMINED: "pred", Role.ENDOGENOUS: "endog"}.get(self.role)
        if marker and not self.from_response:
            text = f"{marker}({text})"
        if self.uncorrelated and self.role is not Role.TIME:
            text = f"uncorr({text})"
        return text


@dataclass(frozen=True)
class Instrument:
    """One ``gmm()`` or ``iv()``. None stands for an option that was not given."""

    kind: str
    terms: tuple[Term, ...]
    lags: tuple[int | None, int | None] = (2, None)
    collapse: bool | None = None
    eq: str | None = None
    transform: bool = True
    stage: int | None = None
    needs_row: bool = False  # a lagged term of gmm() is missing where the data have no row for it
    backward: bool = False  # gmm() takes lags of the backward orthogonal deviations

    def __str__(self) -> str:
        words = [" + ".join(map(str, self.terms))]
        if self.kind == "gmm":
            words.append(f"lags={self.lags}")
        if self.collapse is not None:
            words.append(f"collapse={self.collapse}")
        if self.eq is not None:
            words.append(f'eq="{self.eq}"')
        if not self.transform:
            words.append("transform=False")
        if self.needs_row:
            words.append("needs_row=True")
        if self.backward:
            words.append("backward=True")
        if self.stage is not None:
            words.append(f"stage={self.stage}")
        return f"{self.kind}({', '.join(words)})"


@dataclass(frozen=True)
class Spec:
    """A formula with every role settled. ``str`` gives a formula that means the same."""

    responses: tuple[Term, ...]
    intercept: bool
    regressors: tuple[Regressor, ...]  # time-varying, time-invariant, then the time effects
    instruments: tuple[Instrument, ...]  # those that the formula writes out
    # Each variable that is not strictly exogenous, and its first lag that is a valid instrument.
    history: tuple[tuple[Term, int], ...]
    # Terms that are no regressors here, but that the contrasts of categorical terms allow for.
    absorbed: tuple[Term, ...] = ()
    findings: tuple[Finding, ...] = field(default=(), compare=False)  # on how it was read
    marked: tuple[Term, ...] = field(default=(), compare=False)  # in pred() or endog()
    edition: int = EDITION

    def having(self, *roles: Role) -> tuple[Regressor, ...]:
        """Return the regressors that have one of these roles."""
        return tuple(regressor for regressor in self.regressors if regressor.role in roles)

    @cached_property
    def varying(self) -> tuple[Regressor, ...]:
        """The time-varying regressors, without the time effects."""
        return self.having(Role.RESPONSE, Role.EXOGENOUS, Role.PREDETERMINED, Role.ENDOGENOUS)

    @cached_property
    def invariant(self) -> tuple[Regressor, ...]:
        """The time-invariant regressors."""
        return self.having(Role.INVARIANT)

    @property
    def projection(self) -> tuple[Regressor, ...]:
        """The ``mean()`` and ``periods()`` terms on which the entity effect is projected."""
        means = (r for r in self.invariant if isinstance(r.term.node, Across))
        return tuple(r for r in means if r.added or (r.uncorrelated and self._reads_varying(r)))

    def _reads_varying(self, regressor: Regressor) -> bool:
        return any(regressor.term.columns & other.term.columns for other in self.varying)

    @cached_property
    def reach(self) -> tuple[int, int]:
        """How many periods back and ahead the regressors read. It is at least one back."""
        lags = lags_read((regressor.term.node for regressor in self.varying), {}) | {0, 1}
        return max(lags), -min(lags)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """Every term, wherever it stands."""
        named = (term for instrument in self.instruments for term in instrument.terms)
        return (*self.responses, *(regressor.term for regressor in self.regressors), *named)

    def first_stage(
        self, instruments: tuple[Instrument, ...], nuisance: tuple[Regressor, ...] = ()
    ) -> "Spec":
        """Return the model of a first stage: the time-varying regressors, and ``nuisance``.

        It has no ``uncorr()``, since such a regressor may be correlated with an omitted f.
        """
        varying = tuple(replace(regressor, uncorrelated=False) for regressor in self.varying)
        kept = {regressor.term for regressor in nuisance}
        absorbed = tuple(r.term for r in self.invariant if not r.added and r.term not in kept)
        regressors = varying + nuisance + self.having(Role.TIME)
        return replace(
            self, intercept=True, regressors=regressors, instruments=instruments, absorbed=absorbed
        )

    def __str__(self) -> str:
        varying = [str(regressor) for regressor in self.varying + self.having(Role.TIME)]
        if not self.intercept:
            varying.insert(0, "0")
        formula = f"{_joined(self.responses)} ~ {_joined(varying) or '1'}"
        if self.invariant:
            formula += f" | {_joined(self.invariant)}"
        elif self.instruments:
            formula += " |"
        if self.instruments:
            formula += f" | {_joined(self.instruments)}"
        return formula


def _joined(summands: Iterable[object]) -> str:
    return " + ".join(map(str, summands))
