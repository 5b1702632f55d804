"""Notice a regressor that is the response's past under another name.

A ready-made lag, the level behind a ready-made growth rate, and the past growth of a level all
react to earlier errors, but the formula cannot show that. The data do: some lag of the regressor,
or of its change, is a monotone function of the response, or of its change. Correlations of ranks
find that whatever the units, the rounding or the definition of growth.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import rankdata

from dynpanel._typing import Array, Mask
from dynpanel.formula.instruments import named_variables
from dynpanel.formula.spec import Regressor, Role, Spec
from dynpanel.panel.design import Column
from dynpanel.panel.transforms import differenced, lagged

_ENTITIES = 200  # so many, spread over the sample, are enough to see an all but exact relation
_LEAST_ROWS = 20
_SCREEN = 0.7  # a plain correlation below this spares the ranking
_SAME = 0.95  # a rank correlation above this shows one variable in two forms
_LAGS = (1, 2, 3)


@dataclass(frozen=True)
class _Disguise:
    """A regressor reads the response of ``lag`` periods before."""

    lag: int
    finding: str
    instead: str


def disguised_pasts(
    spec: Spec, responses: Sequence[Column], columns: Sequence[Column], usable: Mask
) -> list[str]:
    """Return a message for each regressor that holds a response's past but lacks the role."""
    given = named_variables(spec)
    suspects = [
        column
        for column in columns
        if column.role in (Role.EXOGENOUS, Role.PREDETERMINED)
        and column.values.shape == usable.shape
        and not column.regressor.from_response
        and column.regressor.term.variable not in given
    ]
    if not suspects:
        return []
    sampled = np.flatnonzero(usable.any(axis=0))
    entities = sampled[:: max(len(sampled) // _ENTITIES, 1)]
    messages: dict[str, str] = {}
    for response in responses:
        y = _Forms.of(np.broadcast_to(response.values, usable.shape)[:, entities])
        for column in suspects:
            x = _Forms.of(column.values[:, entities])
            disguise = _find(response.name, y, x, _lags_in_model(column, columns))
            if disguise is not None and not _role_allows(column, disguise):
                messages.setdefault(column.variable, _message(spec, column, disguise))
    return list(messages.values())


@dataclass(frozen=True)
class _Forms:
    """A variable, and its change both in its own units and, if it is positive, in logs."""

    level: Array
    changes: list[Array]

    @staticmethod
    def of(values: Array) -> "_Forms":
        """Return the forms, less their period means: common shocks make any two series alike."""
        changes = [differenced(values)]
        if not (values <= 0).any():
            changes.append(differenced(np.log(values)))
        return _Forms(_less_period_means(values), [_less_period_means(c) for c in changes])


def _less_period_means(values: Array) -> Array:
    counts = np.maximum(np.isfinite(values).sum(axis=1, keepdims=True), 1)
    return values - np.nansum(values, axis=1, keepdims=True) / counts


def _find(name: str, y: _Forms, x: _Forms, lags_in_model: set[int]) -> _Disguise | None:
    """Return the closest relation of the regressor to the response, if any is close enough."""
    best = None
    # A smooth regressor that moves with the response also moves with the response's lag.
    closest = max(_SAME, _likeness(x.changes, y.changes, 0))
    for likeness, disguise in _candidates(name, y, x, lags_in_model):
        if likeness > closest:
            best = disguise
            closest = likeness
    return best


def _candidates(
    name: str, y: _Forms, x: _Forms, lags_in_model: set[int]
) -> Iterator[tuple[float, _Disguise]]:
    for lag in _LAGS:
        operator = "L" if lag == 1 else f"L{lag}"
        which = "the lag" if lag == 1 else f"lag {lag}"
        copy = _Disguise(lag, f"equals {which} of {name}", f"{operator}.{name} in its place")
        yield _likeness(x.changes, y.changes, lag), copy
        growth = _Disguise(lag, f"is a past change of {name}", f"{operator}D.{name} in its place")
        yield _likeness([x.level], y.changes, lag), growth
    for lag in (0, *_LAGS):
        # If the model holds both ends of the change, the relation is the model's own.
        if not {-lag, 1 - lag} <= lags_in_model:
            finding = f"is the level of which {name} is the change"
            level = _Disguise(lag, finding, "both from one column, as in D.y ~ L.y")
            yield _likeness(x.changes, [y.level], lag), level


def _likeness(these: list[Array], those: list[Array], lag: int) -> float:
    """Return the highest rank correlation of one of these with a lag of one of those."""
    pairs = [(this, lagged(that, lag)) for this in these for that in those if lag < len(that)]
    return max((_rank_correlation(*pair) for pair in pairs), default=0.0)


def _rank_correlation(a: Array, b: Array) -> float:
    both = np.isfinite(a + b)
    a = a[both]
    b = b[both]
    if len(a) < _LEAST_ROWS or _correlation(a, b) < _SCREEN:
        return 0.0
    return _correlation(rankdata(a), rankdata(b))


def _correlation(a: Array, b: Array) -> float:
    a = a - a.mean()
    b = b - b.mean()
    scale = np.linalg.norm(a) * np.linalg.norm(b)
    return float(abs(a @ b) / scale) if scale > 0 else 0.0


def _lags_in_model(column: Column, columns: Sequence[Column]) -> set[int]:
    """Return the lags of a column's variable that are regressors, counted from the column's."""
    own = column.regressor.term.split()[1]
    return {c.regressor.term.split()[1] - own for c in columns if c.variable == column.variable}


def _role_needed(column: Column, disguise: _Disguise) -> Role:
    """A role belongs to the variable, which is nearer to the response than its lag is."""
    lag_of_variable = disguise.lag - column.regressor.term.split()[1]
    return Role.PREDETERMINED if lag_of_variable >= 1 else Role.ENDOGENOUS


def _role_allows(column: Column, disguise: _Disguise) -> bool:
    return column.role is _role_needed(column, disguise)


def _message(spec: Spec, column: Column, disguise: _Disguise) -> str:
    variable = column.regressor.term.variable
    role = _role_needed(column, disguise)
    regressors = [
        Regressor(r.term, role) if r.term.variable == variable else r
        for r in (*spec.varying, *spec.invariant)
        if not r.added
    ]
    formula = replace(spec, regressors=tuple(regressors))
    return (
        f"{column.name} {disguise.finding}, up to its units, but is taken as {column.role.value}. "
        f"It reacts to the error, so the estimates are biased. Write {disguise.instead}, or "
        f"give GMM the formula {formula}."
    )
