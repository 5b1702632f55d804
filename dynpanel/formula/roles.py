"""Settle each regressor's role from the markers, the response and the part it stands in."""

from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache

from dynpanel._options import choice, listing
from dynpanel.exceptions import FormulaError
from dynpanel.formula.parser import Parsed
from dynpanel.formula.spec import Regressor, Role, Spec
from dynpanel.formula.terms import Across, Code, Node, Term, Variable, as_term, children, leaves
from dynpanel.formula.tokens import pointing

# A role in part 1, by the first lag that is a valid instrument in the transformed equation.
_ROLES = {0: Role.EXOGENOUS, 1: Role.PREDETERMINED, 2: Role.ENDOGENOUS}
_FIRST_LAG = {"pred": 1, "endog": 2}


@lru_cache(maxsize=256)
def resolve(parsed: Parsed, time: str, time_effects: bool) -> Spec:
    """Return the Spec of a parsed formula, for a panel whose time column is ``time``."""
    marks = _Marks(parsed, time)
    periods = [term for term in parsed.varying if _is_time_effect(term, time)][:1]
    varying = [marks.varying(term) for term in parsed.varying if term not in periods]
    if time_effects and not periods:
        periods = [Term((Code(("C", "(", Variable(time), ")")),))]
    regressors = (
        *varying,
        *(marks.invariant(term) for term in parsed.invariant),
        *(Regressor(term, Role.TIME, uncorrelated=True) for term in periods),
    )
    if both := set(parsed.varying) & set(parsed.invariant):
        raise FormulaError(
            f"{both.pop()} stands in parts 1 and 2. Keep it in part 1 if it varies over time, "
            "and in part 2 if it does not."
        )
    history = marks.history([regressor.term for regressor in varying])
    notes = marks.doubts(varying)
    return Spec(
        parsed.responses,
        parsed.intercept,
        regressors,
        parsed.instruments,
        history,
        notes=notes,
        marked=tuple(marks.first_lag),
    )


def _is_time_effect(term: Term, time: str) -> bool:
    node = term.node
    return isinstance(node, Code) and node.is_categorising and node.parts[2] == Variable(time)


def _carriers(response: Term, parsed: Parsed, time: str) -> set[str]:
    """Return the columns through which a response's error reaches other terms.

    With the response ``log(y / n)`` that is the first, y, so that ``log(k / n)`` keeps its own
    role. It is n too if a lag of n alone is a regressor, as ``L.b`` is beside ``I(a + b)``.
    """
    fixed = {time}.union(*(t.columns for t in parsed.invariant if not looks_ahead(t)))
    names = [name for name, _ in leaves(response.node)]
    first = next((name for name in names if name not in fixed), names[0] if names else "")
    others = response.columns - fixed - {first}
    lagged = (t.columns for t in parsed.varying if t.columns <= others and t.split()[1] > 0)
    return {first}.union(*lagged)


class _Marks:
    """The markers of a formula, attached to variables so that all their lags share them."""

    def __init__(self, parsed: Parsed, time: str) -> None:
        self.responses, self.time = parsed.responses, time
        self.carriers = {y: _carriers(y, parsed, time) for y in parsed.responses}
        self.first_lag: dict[Term, int] = {}
        # The lowest order of difference at which a variable is uncorrelated with the effect.
        self.x1: dict[Term, int] = {}
        self.correlated: set[Term] = set()
        for marker, term, part, span in parsed.marks:
            variable, _, diff = term.split()
            if part == 2:
                self.correlated.add(variable)
            elif marker == "uncorr":
                if self._response_lag(term) is not None:
                    message = f"{term} holds the response, which always carries the entity effect."
                    raise pointing(parsed.formula, *span, message)
                self.x1[variable] = min(diff, self.x1.get(variable, diff))
            elif self.first_lag.setdefault(variable, _FIRST_LAG[marker]) != _FIRST_LAG[marker]:
                message = f"{variable} is both pred() and endog(), but its lags share one role."
                raise pointing(parsed.formula, *span, message)
        part_two = map(self.invariant, parsed.invariant)
        self.f1 = {r.term.variable for r in part_two if r.uncorrelated}

    def _response_lag(self, term: Term) -> float | None:
        """Return the shortest lag at which a term reads a response, or None if it reads none."""
        lags = []
        for response, carriers in self.carriers.items():
            read = (lag for name, lag in leaves(response.node) if name in carriers)
            own = min((lag for lag in read if abs(lag) < 1e9), default=0)
            lags += [lag - own for name, lag in leaves(term.node) if name in carriers]
        return min(lags, default=None)

    def _first_valid_lag(self, term: Term) -> int:
        """Return 0, 1 or 2 by the least exogenous of the term's parts."""
        marked = [lag for v, lag in self.first_lag.items() if v.columns <= term.columns]
        lag = self._response_lag(term)
        return max([0 if lag is None else 1 if lag >= 1 else 2, *marked])

    def _is_uncorrelated(self, node: Node) -> bool:
        """Say whether a factor is x1 or f1, or is made of nothing else.

        It goes one way: ``uncorr(x)`` covers ``D.x`` and ``log(x)``, but neither covers ``x``.
        """
        variable, _, diff = as_term(node).split()
        if diff >= self.x1.get(variable, diff + 1) or variable in self.f1:
            return True
        return bool(children(node)) and all(map(self._is_uncorrelated, children(node)))

    def varying(self, term: Term) -> Regressor:
        """Return a term of part 1 with its role."""
        if any(term.variable == response.variable for response in self.responses):
            return Regressor(term, Role.RESPONSE, from_response=True)
        from_response = self._response_lag(term) is not None
        marked = any(variable.columns & term.columns for variable in self.x1)
        uncorrelated = marked and not from_response and self._is_uncorrelated(term.node)
        return Regressor(term, _ROLES[self._first_valid_lag(term)], uncorrelated, from_response)

    def invariant(self, term: Term) -> Regressor:
        """Return a term of part 2. The mean of what is not exogenous cannot instrument itself."""
        correlated = any(variable.columns <= term.columns for variable in self.correlated)
        own_instrument = not correlated and not self._first_valid_lag(term)
        return Regressor(term, Role.INVARIANT, own_instrument, self._response_lag(term) is not None)

    def history(self, terms: list[Term]) -> tuple[tuple[Term, int], ...]:
        """Return the variables whose own past instruments them, each with its first valid lag."""
        found: dict[Term, int] = {}
        for term in (*self.responses, *filter(self._first_valid_lag, terms)):
            variable, lag, diff = term.split()
            if isinstance(variable.node, Across) and variable.node.function == "within":
                variable, lag, diff = as_term(variable.node.child).split()
            if not looks_ahead(variable):
                # With the response F.y, the error of period t is first seen in y at t + 1.
                base = variable.shifted(lag if term in self.responses else 0, diff)
                found.setdefault(base, self._first_valid_lag(base))
        # The lags of x already span those of D.x.
        return tuple(
            (v, lag) for v, lag in found.items() if not (v.split()[2] and v.variable in found)
        )

    def doubts(self, varying: list[Regressor]) -> tuple[str, ...]:
        """Note the strictly exogenous terms that share a column with a term that is not."""
        notes = []
        for suspect in (*self.responses, *self.first_lag):
            shared = suspect.columns - {self.time}
            terms = [
                r.term for r in varying if r.role is Role.EXOGENOUS and r.term.columns & shared
            ]
            if terms:
                notes.append(
                    f"Taken as strictly exogenous, though built from a part of {suspect}: "
                    f"{listing(terms)}. If that is wrong, use pred() or endog()."
                )
        return tuple(notes)


def looks_ahead(term: Term) -> bool:
    """Say whether a term holds a mean over time, so that no lag of it is in the past."""
    return any(lag == -float("inf") for _, lag in leaves(term.node))


def with_correlated_effects(
    spec: Spec, cre: str | None, changing_effects: Collection[Term] = ()
) -> Spec:
    """Add Mundlak's or Chamberlain's projection (Kripfganz and Schwarz 2015, Remark 3).

    It holds every strictly exogenous regressor. One that is uncorrelated with the effect may still
    be correlated with the others, and so with what a projection on those alone would leave. It
    leaves out the ``changing_effects``, such as ``f:post``, whose means only repeat f.
    """
    if choice("cre", cre, (None, "mundlak", "chamberlain")) is None:
        return spec
    past = only_past(spec)
    exogenous = [r for r in spec.having(Role.EXOGENOUS) if r.term.variable not in past]
    if all(regressor.uncorrelated for regressor in exogenous):
        raise FormulaError(
            f"cre={cre!r} allows for strictly exogenous regressors that are correlated with the "
            "entity effect, and there are none outside uncorr(). Leave cre out."
        )
    if spec.edition == 1:
        exogenous = [regressor for regressor in exogenous if not regressor.uncorrelated]
    else:
        exogenous = [regressor for regressor in exogenous if regressor.term not in changing_effects]
    terms = [regressor.term for regressor in exogenous]
    if cre == "mundlak":
        # In an unbalanced panel the means of the period dummies differ between entities.
        terms += [regressor.term for regressor in spec.having(Role.TIME)]
        added = [Term((Across("mean", term.node),)) for term in terms]
    else:
        added = [Term((Across("periods", term.variable.node),)) for term in terms]
    kept = [regressor for regressor in spec.invariant if regressor.term not in added]
    new = [Regressor(term, Role.INVARIANT, True, added=True) for term in dict.fromkeys(added)]
    return replace(spec, regressors=(*spec.varying, *kept, *new, *spec.having(Role.TIME)))


def only_past(spec: Spec) -> set[Term]:
    """Return the variables that part 3 instruments by their past alone."""
    past: set[Term] = set()
    present: set[Term] = set()
    for instrument in spec.instruments:
        first = instrument.lags[0] if instrument.kind == "gmm" else 0
        for term in instrument.terms if instrument.eq != "level" else ():
            variable, lag, _ = term.split()
            (past if first is not None and first + lag > 0 else present).add(variable)
    return past - present
