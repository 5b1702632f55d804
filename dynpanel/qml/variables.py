"""A likelihood's variables, and their split into a part within each run and a part between runs.

A run's periods count from 1. Period 0 is the one before it, which only the lags reach.
"""

from dataclasses import dataclass

import numpy as np

from dynpanel._linalg import NOTHING_LEFT
from dynpanel._options import listing
from dynpanel._typing import Array, Codes
from dynpanel.exceptions import FormulaError
from dynpanel.formula.spec import Role, Spec
from dynpanel.formula.terms import Term
from dynpanel.panel.design.design import Column, Design
from dynpanel.panel.partitions import GridVariable, Partition
from dynpanel.panel.transforms import lagged
from dynpanel.qml.runs import Stratum


class Variables:
    """The variables of ``y_t = Phi y_t-1 + B x_t + Gamma f + effect + u_t``.

    The design's usable rows are the runs that `longest_runs` keeps. Only the likelihood in
    ``levels`` has f, and perhaps an intercept.

    Attributes
    ----------
    varying : list of Column
        The m responses, their lags in the same order, and x, which holds any time dummies.
    exogenous, time_effects : list of int
        The places among those of the two kinds of x.
    by_period, by_mean : list of int
        The places of the x that the projection takes period by period, and by their mean alone.
    n_model : int
        The number of variables, with f and the intercept.
    order : ndarray
        The places of the design's parameters in the rows of ``[Phi, B, Gamma]``.
    """

    def __init__(self, design: Design, projection: str | list[str], *, levels: bool) -> None:
        self.design = design
        self.projection = projection
        self.levels = levels
        self.m = len(design.responses)
        lags = [design.columns[j] for j in first_lags(design)]
        self.varying = [*design.responses, *lags, *design.having(Role.EXOGENOUS, Role.TIME)]
        self.exogenous = [k for k, x in enumerate(self.varying) if x.role is Role.EXOGENOUS]
        self.time_effects = [k for k, x in enumerate(self.varying) if x.role is Role.TIME]
        terms = {k: self.varying[k].regressor.term for k in self.exogenous}
        self.by_period, self.by_mean = _projected(projection, design.spec, terms)
        self.has_intercept = bool(design.having(Role.INTERCEPT))

        self._invariant = design.having(Role.INVARIANT) + design.having(Role.INTERCEPT)
        names = [column.name for column in (*self.varying[self.m :], *self._invariant)]
        self.n_model = self.m + len(names)
        order = np.array([names.index(name) for name in design.names])
        self.order = (len(names) * np.arange(self.m)[:, None] + order).ravel()

        gaps = _lag_gaps(design, lags)
        self._with_gaps: list[GridVariable] = [*self.varying, *gaps]
        self._differenced = [*self.by_period, *range(len(self.varying), len(self._with_gaps))]

    def n_intercepts(self, stratum: Stratum) -> int:
        """Count the projection's intercepts. With time effects, each start has its own."""
        return len(stratum.starts) if self.time_effects else 1

    def n_columns(self, stratum: Stratum) -> int:
        """Count the projection's columns, but at least x, so that these cannot fit the stratum."""
        n_columns = self.n_intercepts(stratum) + len(self._differenced) * stratum.span
        n_columns += len(self.by_mean)
        if self.levels:
            n_columns += len(self._invariant) - self.has_intercept + len(self.by_period)
        return max(n_columns, len(self.varying) - 2 * self.m)

    def stack(self, part: Partition) -> tuple[Array, Array]:
        """Return the variables that vary, in all rows, and the others, for `split`."""
        everywhere = np.ones_like(part.usable)
        return part.stack(self._with_gaps, everywhere), part.stack(self._invariant, everywhere[:1])

    def split(
        self, paths: Array, invariant: Array, starts: Codes, stratum: Stratum
    ) -> tuple[Array, Array]:
        """Return the deviations from the runs' means, and the runs' between vectors.

        ``paths`` is variables by periods 0 to T by entities, and is changed. The between vector has
        these rows, in the transformed likelihood and in that in levels:

        ========== ================================== =============================================
        model      the means, less period 0's values  the means, f, and a 1
        intercepts a 1, or a dummy for each start     the same
        projection the differences of x by period,    the differences, the means, f, and x in
                   and its model rows                 period 0
        last       none                               the response in period 0
        ========== ================================== =============================================
        """
        m = self.m
        n_varying = len(self.varying)
        n_entities = len(starts)
        paths[n_varying:, :2] = 0  # a lag's gap counts from period 2
        first = paths[:, 1].copy()
        initial = paths[:, 0]
        np.copyto(initial, first, where=~np.isfinite(initial))
        initial[:m] = first[m : 2 * m]
        initial[m : 2 * m] = first[m : 2 * m]

        differences = np.zeros((len(self._differenced), stratum.span, n_entities))
        in_span = paths[self._differenced, : stratum.span + 1]
        np.subtract(in_span[:, 1:], in_span[:, :-1], out=differences[:, : in_span.shape[1] - 1])

        within = paths[:, 1:]
        within -= first[:, None]  # so that what is constant has deviations of exactly zero
        shift = within.mean(axis=1)
        within -= shift[:, None]
        means = first + shift if self.levels else first + shift - initial

        intercepts = np.ones((1, n_entities))
        if self.time_effects:
            intercepts = np.equal.outer(stratum.starts, starts)
        between = [means[:n_varying], invariant, intercepts, *differences]
        between.append(means[self.by_mean + self._differenced])
        if self.levels:
            f = invariant[: len(invariant) - self.has_intercept]
            between += [f, initial[self.by_period], initial[:m]]
        return within[:n_varying], np.concatenate(between)


def is_first_lag(term: Term, response: Term) -> bool:
    """Say whether a term is the response of the period before."""
    return term.split() == response.shifted(1).split()


def first_lags(design: Design) -> list[int]:
    """Return the column of each response's first lag."""
    terms = [column.regressor.term for column in design.columns]
    return [
        next(j for j, term in enumerate(terms) if is_first_lag(term, response))
        for response in design.spec.responses
    ]


@dataclass(frozen=True)
class _ByCell:
    """A variable that has one value for each period and group."""

    values: Array

    def on(self, part: Partition) -> Array:
        """Return its values for the entities of a partition."""
        return self.values[:, part.groups]


def _lag_gaps(design: Design, lags: list[Column]) -> list[_ByCell]:
    """Return what absorbing cell effects has put between each lag and the previous response.

    In an unbalanced panel the two lose different effects. The gap drives the response as a
    regressor does, so the likelihood is consistent only if the first period is projected on it.
    """
    gaps = []
    for response, lag in zip(design.responses, lags, strict=True):
        if response.cell_effects is None or lag.cell_effects is None:
            continue
        gap = np.nan_to_num(lagged(response.cell_effects, 1) - lag.cell_effects)
        gap[np.abs(gap) <= NOTHING_LEFT * np.nanmax(np.abs(response.cell_effects))] = 0
        if gap.any():
            gaps.append(_ByCell(gap))
    return gaps


def _projected(
    projection: str | list[str], spec: Spec, exogenous: dict[int, Term]
) -> tuple[list[int], list[int]]:
    """Return the places that enter by period, and by their mean.

    The option may also name what is always in, or dropped.
    """
    if isinstance(projection, str):
        return (list(exogenous), []) if projection == "all" else ([], list(exogenous))
    terms = [str(r.term) for r in spec.regressors if not r.from_response and not r.added]
    known = {_without_spaces(form.format(term)) for term in terms for form in ("{}", "mean({})")}
    if unknown := [name for name in projection if _without_spaces(name) not in known]:
        raise FormulaError(
            f"projection names {unknown[0]!r}, which is not a strictly exogenous term of the "
            f"formula. Give 'all', 'mean', or a list of terms or of their mean(); the terms are: "
            f"{listing(terms, most=20) or 'none'}."
        )
    named = set(map(_without_spaces, projection))
    by_period = [k for k, term in exogenous.items() if _without_spaces(str(term)) in named]
    by_mean = [k for k, term in exogenous.items() if _without_spaces(f"mean({term})") in named]
    return by_period, by_mean


def _without_spaces(text: str) -> str:
    return "".join(text.split())
