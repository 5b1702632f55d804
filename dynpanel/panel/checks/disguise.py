"""Notice a regressor that is the response's past under another name.

A ready-made lag, the level behind a ready-made growth rate, and the past growth of a level all
react to earlier errors, but the formula cannot show that. The data do: some lag of the regressor,
or of its change, is a monotone function of the response, or of its change. Correlations of ranks
find that whatever the units, the rounding or the definition of growth. The same is asked of each
column inside a product or a function.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import rankdata

from dynpanel._linalg import NOTHING_LEFT
from dynpanel._typing import Array, Codes, Mask
from dynpanel.findings import Finding, warning
from dynpanel.formula.instruments import named_variables
from dynpanel.formula.spec import Regressor, Role, Spec
from dynpanel.formula.terms import Across, Node, Shift, Term, as_term, children, shift
from dynpanel.panel.design.design import Column, Design
from dynpanel.panel.design.evaluate import Evaluator
from dynpanel.panel.read.source import Source
from dynpanel.panel.transforms import differenced, lagged

_ENTITIES = 200  # so many, spread over the sample, are enough to see an all but exact relation
_SAME = 0.95  # a rank correlation above this shows one variable in two forms
# A column is L.y * x if that leaves at most this share of the misfit that x alone leaves.
_PRODUCT_MISFIT = 1e-4
_LEAST_ROWS = 20
_LONGEST_LAG = 3
_SCREEN = 0.7  # a plain correlation below this spares the ranking
_AT_ONCE = 20  # series, so that the memory does not grow with their number
# The forms of a series: its level, then its change in its own units and in logs.
_LEVEL = 0
_CHANGES = slice(1, None)


@dataclass(frozen=True)
class _Disguise:
    """A regressor reads the response of ``lag`` periods before."""

    lag: int
    finding: str
    instead: str


@dataclass(frozen=True)
class _Series:
    """A regressor's column, or one that its term reads, on the entities that are examined."""

    name: str
    values: Array
    variable: str  # its name without lags and differences
    lag: int


@dataclass(frozen=True)
class _Examined:
    """The model's series on the entities that are examined."""

    usable: Mask
    entities: Codes
    regressors: dict[str, _Series]  # by name
    inputs: dict[Term, list[_Series]]  # what each suspect's product or function reads

    def cut(self, values: Array) -> Array:
        """Return a grid's values for these entities."""
        if values.shape != self.usable.shape:
            values = np.broadcast_to(values, self.usable.shape)
        return values[:, self.entities]

    def read_by(self, suspect: Column) -> list[_Series]:
        """Return a suspect's own series, and then its inputs."""
        return [self.regressors[suspect.name], *self.inputs[suspect.regressor.term]]

    def lags_in_model(self, series: _Series) -> set[int]:
        """Return the lags at which the model reads a series' variable, counted from its own."""
        everything = itertools.chain(self.regressors.values(), *self.inputs.values())
        return {other.lag - series.lag for other in everything if other.variable == series.variable}

    def terms_reading(self, series: _Series) -> list[Term]:
        """Return the suspects that have the variable of a series among their inputs."""
        return [
            term
            for term, inputs in self.inputs.items()
            if any(other.variable == series.variable for other in inputs)
        ]


def disguised_pasts(source: Source, design: Design) -> list[Finding]:
    """Warn of each regressor that holds a response's past but lacks the role."""
    if design.pieces is not None:
        return design.pieces.on_examples(disguised_pasts, source, design)
    spec = source.spec
    usable = design.usable
    columns = [design.as_given(column) for column in design.columns]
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
    evaluator = Evaluator(source.panel, source.scope, dict(design.learnt), spec.reach)
    evaluator.set_sample(usable)
    examined = _examine(evaluator, columns, suspects, usable)
    found: dict[str, Finding] = {}
    for response in map(design.as_given, design.responses):
        with np.errstate(over="ignore", invalid="ignore"):  # an input may hold a code of 1e307
            disguises = _disguises(response, suspects, examined)
        for column in suspects:
            for series in examined.read_by(column):
                disguise = disguises[series.name]
                if disguise is not None and column.role is not _role_needed(column, disguise):
                    finding = _finding(spec, column, series, disguise, examined)
                    found.setdefault(series.variable, finding)
                    break
    return list(found.values())


def _examine(
    evaluator: Evaluator, columns: Sequence[Column], suspects: Sequence[Column], usable: Mask
) -> _Examined:
    """Return the regressors and the suspects' inputs, on a few entities."""
    sampled = np.flatnonzero(usable.any(axis=0))
    entities = sampled[:: max(len(sampled) // _ENTITIES, 1)]
    examined = _Examined(usable, entities, regressors={}, inputs={})
    for column in columns:
        if column.role not in (Role.INTERCEPT, Role.TIME):
            lag = column.regressor.term.lag
            series = _Series(column.name, examined.cut(column.values), column.variable, lag)
            examined.regressors[column.name] = series
    for term in dict.fromkeys(column.regressor.term for column in suspects):
        examined.inputs[term] = []
        for node in _inputs(term.node):
            if as_term(node).columns.isdisjoint(evaluator.panel.varying):
                continue
            values = evaluator.numeric(node)
            if values is not None and values.shape == usable.shape:
                variable, lag, _ = as_term(node).split()
                series = _Series(str(node), examined.cut(values), str(variable), lag)
                examined.inputs[term].append(series)
    return examined


def _disguises(
    response: Column, suspects: Sequence[Column], examined: _Examined
) -> dict[str, _Disguise | None]:
    """Return, by name, how each series that a suspect reads holds the response's past."""
    y = examined.cut(response.values)
    read = {series.name: series for column in suspects for series in examined.read_by(column)}
    found = _likenesses([series.values for series in read.values()], y)
    disguises = {
        series.name: _find(response.name, likeness, examined.lags_in_model(series))
        for series, likeness in zip(read.values(), found, strict=True)
    }
    regressors = list(examined.regressors.values())
    return disguises | _products(response.name, y, regressors, examined.cut(examined.usable))


def _inputs(node: Node, lag: int = 0) -> Iterator[Node]:
    """Yield the nodes inside a product or a function, outermost first, each at its full lag."""
    if isinstance(node, Shift):
        yield from _inputs(node.child, lag + node.lag)
    elif not isinstance(node, Across):
        for child in children(node):
            yield shift(child, lag)
            yield from _inputs(child, lag)


def _products(
    name: str, y: Array, regressors: Sequence[_Series], usable: Mask
) -> dict[str, _Disguise]:
    """Return, by name, the regressors that are a multiple of another one times the lag of y."""
    past = lagged(y, 1)
    rows = usable & np.isfinite(past)
    x = np.array([series.values[rows] for series in regressors])
    directions = _of_unit_length(x)
    misfit_alone = 1 - np.abs(directions @ directions.T)
    misfit = 1 - np.abs(directions @ _of_unit_length(x * past[rows]).T)
    is_product = (misfit < _PRODUCT_MISFIT * misfit_alone) & (misfit_alone > NOTHING_LEFT)
    products = {}
    for product, factor in zip(*is_product.nonzero(), strict=True):
        if np.count_nonzero(x[product]) < _LEAST_ROWS:
            continue
        other = regressors[factor].name
        finding = f"equals the lag of {name} times {other}"
        instead = f"I(L.{name} * {other}) in its place"
        products[regressors[product].name] = _Disguise(1, finding, instead)
    return products


def _of_unit_length(rows: Array) -> Array:
    """Scale each row to length 1, unless it is zero."""
    lengths = np.sqrt(np.einsum("kn,kn->k", rows, rows))
    lengths[lengths == 0] = 1
    return rows / lengths[:, None]


def _find(name: str, likeness: Array, lags_in_model: set[int]) -> _Disguise | None:
    """Return the closest relation of the regressor to the response, if any is close enough."""
    if likeness.max() <= _SAME:
        return None
    changes = likeness[_CHANGES, :, _CHANGES].max(axis=(0, 2))
    level_with_change = likeness[_LEVEL, :, _CHANGES].max(axis=1)
    change_with_level = likeness[_CHANGES, :, _LEVEL].max(axis=0)
    best = None
    # A smooth regressor that moves with the response also moves with the response's lag.
    closest = max(_SAME, changes[0])
    for lag in range(1, _LONGEST_LAG + 1):
        operator = "L" if lag == 1 else f"L{lag}"
        which = "the lag" if lag == 1 else f"lag {lag}"
        if changes[lag] > closest:
            closest = changes[lag]
            best = _Disguise(lag, f"equals {which} of {name}", f"{operator}.{name} in its place")
        if level_with_change[lag] > closest:
            closest = level_with_change[lag]
            best = _Disguise(lag, f"is a past change of {name}", f"{operator}D.{name} in its place")
    for lag in range(_LONGEST_LAG + 1):
        # If the model holds both ends of the change, the relation is the model's own.
        if change_with_level[lag] > closest and not {-lag, 1 - lag} <= lags_in_model:
            closest = change_with_level[lag]
            finding = f"is the level of which {name} is the change"
            best = _Disguise(lag, finding, "both from one column, as in D.y ~ L.y")
    return best


def _role_needed(column: Column, disguise: _Disguise) -> Role:
    """A role belongs to the variable, which is nearer to the response than its lag is."""
    lag_of_variable = disguise.lag - column.regressor.term.lag
    return Role.PREDETERMINED if lag_of_variable >= 1 else Role.ENDOGENOUS


def _finding(
    spec: Spec, column: Column, series: _Series, disguise: _Disguise, examined: _Examined
) -> Finding:
    """Describe the disguise of a series, which is the column or one of its inputs."""
    name = series.name
    role = _role_needed(column, disguise)
    variables = {t.variable for t in (column.regressor.term, *examined.terms_reading(series))}
    regressors = []
    for regressor in (*spec.varying, *spec.invariant):
        if regressor.term.variable in variables:
            regressors.append(Regressor(regressor.term, role))
        elif not regressor.added:
            regressors.append(regressor)
    formula = replace(spec, regressors=tuple(regressors))
    holder = "is" if name == column.name else f"{column.regressor.term} is"
    finding = (
        f"{name} {disguise.finding}, up to its units, but {holder} taken as {column.role.value}. "
        "It reacts to the error, so the estimates are biased."
    )
    remedy = f"Write {disguise.instead}, or give GMM the formula {formula}."
    return warning("Disguised lag of the response", "bias", finding, remedy)


def _likenesses(series: list[Array], y: Array) -> Iterator[Array]:
    """Yield each series' absolute rank correlations with y, or 0 where they are low.

    They are indexed by the series' form, by y's lag from 0, and by y's form.
    """
    for start in range(0, len(series), _AT_ONCE):
        forms = _forms(np.array([y, *series[start : start + _AT_ONCE]]))
        pasts = np.array([lagged(forms[0], lag) for lag in range(1 + _LONGEST_LAG)])
        yield from _rank_correlations(forms[1:], pasts)


def _forms(series: Array) -> Array:
    """Return series by forms by periods by entities. Only a positive series has logs.

    They are less their period means, since common shocks make any two series alike.
    """
    positive = ~np.any(series <= 0, axis=(1, 2), keepdims=True)
    logs = np.log(np.where(positive, series, np.nan))
    forms = np.stack([series, differenced(series), differenced(logs)], axis=1)
    present = np.isfinite(forms)
    sums = np.where(present, forms, 0).sum(axis=3, keepdims=True)
    forms -= sums / np.maximum(present.sum(axis=3, keepdims=True), 1)
    return forms


def _rank_correlations(x: Array, y: Array) -> Array:
    """Given series by forms, and lags by forms, return series by forms by lags by forms."""
    plain = _correlations(x.reshape(-1, x[0, 0].size), y.reshape(-1, y[0, 0].size))
    plain = plain.reshape(*x.shape[:2], *y.shape[:2])
    plain[:, _LEVEL, :, _LEVEL] = 0  # two levels are alike through the entity effects
    ranked = np.zeros(plain.shape)
    for series, x_form, lag, y_form in np.argwhere(plain >= _SCREEN):
        pair = np.array([x[series, x_form].ravel(), y[lag, y_form].ravel()])
        ranks = rankdata(pair[:, np.isfinite(pair).all(axis=0)], axis=1)
        ranks -= ranks.mean()
        ranked[series, x_form, lag, y_form] = _correlations(ranks[:1], ranks[1:])[0, 0]
    return ranked


def _correlations(a: Array, b: Array) -> Array:
    """Return the absolute correlation of each row of a with each of b, where both have a value.

    It is 0 if those places are too few, or if either row is constant in them.
    """
    has_a = np.isfinite(a)
    has_b = np.isfinite(b)
    a = np.where(has_a, a, 0)
    b = np.where(has_b, b, 0)
    in_a = has_a.astype(float)
    in_b = has_b.astype(float)
    n = np.maximum(in_a @ in_b.T, 1)
    sum_a = a @ in_b.T
    sum_b = in_a @ b.T
    covariance = a @ b.T - sum_a * sum_b / n
    spread_a = np.sqrt(np.maximum((a * a) @ in_b.T - sum_a**2 / n, 0))
    spread_b = np.sqrt(np.maximum(in_a @ (b * b).T - sum_b**2 / n, 0))
    scale = spread_a * spread_b
    defined = (n >= _LEAST_ROWS) & (scale > 0)
    return np.divide(np.abs(covariance), scale, out=np.zeros(n.shape), where=defined)
