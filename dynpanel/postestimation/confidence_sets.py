"""A confidence set that holds under weak identification, and its verdict on the Wald interval.

It is asked for a linear combination of the coefficients, or for a long-run effect: its `Target`.
"""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from dynpanel._linalg import column_rank
from dynpanel._options import flag, listing
from dynpanel._typing import Array
from dynpanel.core.fit import ColumnFacts, Fit
from dynpanel.core.weak_iv.k_statistic import WhitenedMoments, moment_pencil
from dynpanel.core.weak_iv.k_test import KTest
from dynpanel.core.weak_iv.score_profile import ScoreProfile, ScoreTest
from dynpanel.exceptions import DynpanelError, IdentificationError
from dynpanel.findings import topics_line
from dynpanel.formula.patsy_bridge import linear_constraint
from dynpanel.formula.spec import Role
from dynpanel.panel.design.design import Design
from dynpanel.postestimation.coefficients import read_alpha, standard_errors
from dynpanel.postestimation.diagnosis import LEVEL
from dynpanel.postestimation.dynamics import read_dynamics, uncoded
from dynpanel.postestimation.plots import add_legend, add_warnings, axes, literal
from dynpanel.tables.summary import coverage, interval_text, number

_EXACT_FIT = 1e-24  # the moments' variance, as a share of the response's explained squares


@dataclass(frozen=True)
class Target:
    """The ratio ``numerator'w / denominator'w``, where ``w = (1, C theta - centre)``.

    The rows of C are the ``combinations`` that may be weakly identified: the persistence, and the
    combination that is asked for if it is another. ``centre`` is their estimate.
    """

    name: str
    combinations: Array
    centre: Array
    cov: Array  # of the centre
    numerator: Array
    denominator: Array
    is_persistence: bool  # or a multiple of it

    @property
    def key(self) -> str:
        """What tells it from the fit's other targets, however they are spelt."""
        return f"K test of {self.combinations[-1].tolist()} over {self.denominator[1:].tolist()}"

    @property
    def estimate(self) -> float:
        """The ratio at the estimate."""
        return float(self.numerator[0] / self.denominator[0])

    @property
    def std_err(self) -> float:
        """Its standard error, by the delta method."""
        slopes = (self.numerator[1:] - self.estimate * self.denominator[1:]) / self.denominator[0]
        return float(standard_errors(slopes[None] @ self.cov @ slopes[:, None])[0])

    def tested_by(self, profile: ScoreProfile, held: Array) -> ScoreTest:
        """Return its score tests, from a table over the combination ``held``."""
        weights = self.combinations[-1]
        if np.array_equal(weights, held):
            return ScoreTest(profile.values, profile.z)
        variances = profile.covs @ weights @ weights
        if not (variances > 0).all():
            raise IdentificationError(
                f"There is no confidence set for {self.name}: the entities or clusters are too few "
                "to give it a variance at every value of the persistence."
            )
        std_errs = np.sqrt(variances)
        divisors = self.denominator[0] + self.denominator[1] * (profile.values - self.centre[0])
        return ScoreTest(profile.values, profile.z, profile.coefs @ weights, std_errs, divisors)

    def k_test(self, moments: WhitenedMoments, n_clusters: int) -> KTest:
        """Return its K tests, from one pass over the data."""
        no_variance = IdentificationError(
            f"There is no confidence set for {self.name}: the moments that bear on it have no "
            "variance, as when the model fits exactly."
        )
        try:
            pencil = moment_pencil(moments, self.combinations, self.centre)
            if np.trace(pencil.products[0, 0]) <= _EXACT_FIT * moments.constant @ moments.constant:
                raise no_variance
            return KTest.of(pencil, self.numerator, self.denominator, n_clusters)
        except np.linalg.LinAlgError:
            raise no_variance from None

    def among(self, places: list[int], n_params: int) -> "Target":
        """Return the same target, with the fit's parameters at these places of a longer vector."""
        combinations = np.zeros((len(self.combinations), n_params))
        combinations[:, places] = self.combinations
        return replace(self, combinations=combinations)


def persistence(fit: Fit) -> Array:
    """Return the weights that add up the coefficients of the response's lags. All may be zero.

    A difference of a higher order than the lowest adds nothing, as in the long-run effects.
    """
    return _persistence(fit.responses[0], fit.columns)


def persistence_of(design: Design) -> Array:
    """Return the same weights before there is a fit."""
    columns = [ColumnFacts.of(column) for column in design.columns]
    return _persistence(ColumnFacts.of(design.responses[0]), columns)


def _persistence(response: ColumnFacts, columns: list[ColumnFacts]) -> Array:
    lags = [
        column.role is Role.RESPONSE and uncoded(column).variable == response.variable
        for column in columns
    ]
    orders = np.array([column.diff for column in columns])
    lowest = orders[lags].min(initial=response.diff)
    return (np.array(lags) & (orders == lowest)).astype(float)


def two_way_refusal(fit: Fit) -> str:
    """Say why a fit with two-way clusters has no set. For any other it is empty."""
    if fit.two_way is None:
        return ""
    return (
        "There is no identification-robust confidence set, since it is not valid under two-way "
        "clusters. To check the Wald interval, fit with one of the two."
    )


def read_target(fit: Fit, term: str | None, long_run: bool) -> Target:
    """Return the target that the arguments of ``confidence_set`` name."""
    if len(fit.responses) > 1:
        raise DynpanelError("confidence_set() takes one response, not several responses.")
    lags = persistence(fit)
    if flag("long_run", long_run):
        return _long_run(fit, term, lags)
    if term is not None:
        return _linear(fit, term, _read_combination(fit.names, term), lags)
    if not lags.any():
        raise DynpanelError(
            f"The model has no lag of the response, so name a term: {listing(fit.slopes, 'or')}."
        )
    return _linear(fit, " + ".join(fit.names[j] for j in np.flatnonzero(lags)), lags, lags)


def _linear(fit: Fit, name: str, weights: Array, lags: Array) -> Target:
    combinations = np.array([lags, weights])
    if column_rank(combinations.T) < 2:
        combinations = weights[None]
    centre = combinations @ fit.params
    unit = np.eye(len(combinations) + 1)
    cov = combinations @ fit.cov @ combinations.T
    numerator = centre[-1] * unit[0] + unit[-1]
    is_persistence = bool(lags.any()) and len(combinations) == 1
    return Target(name, combinations, centre, cov, numerator, unit[0], is_persistence)


def _long_run(fit: Fit, term: str | None, lags: Array) -> Target:
    """Return ``B(1) / A(1)`` of the model ``A(L) y = B(L) x``."""
    dynamics = read_dynamics(fit)
    dynamics.require_regressors()
    if term is None:
        names = listing(dynamics.regressors, "or")
        raise DynpanelError(f"Name the regressor whose long-run effect you mean: {names}.")
    if term in fit.names:
        dynamics.place(term)  # refuses a lag, and says how regressors are named
    weights = dynamics.inputs.sum(axis=0) @ _read_combination(dynamics.regressors, term)
    target = _linear(fit, f"the long-run effect of {term}", weights, lags)
    denominator = target.denominator * dynamics.autoregressive(fit.coefficients).sum()
    if lags.any():
        denominator[1] = -1.0
    return replace(target, denominator=denominator)


def _read_combination(names: list[str], term: object) -> Array:
    """Return the weights of a name, or of a linear combination of names."""
    if not isinstance(term, str):
        raise DynpanelError(
            f"term must be a name, such as {names[0]!r}, or a sum of names, not {term!r}."
        )
    if term in names:
        return np.eye(len(names))[names.index(term)]
    weights, constants = linear_constraint(names, term)
    if len(weights) > 1 or constants.any():
        raise DynpanelError(
            f"term must be one linear combination with no constant, not {term!r}. To test a value, "
            "pass it to the set's pvalue()."
        )
    return weights[0]


# ----- The set

# A set that reaches so many standard errors from the estimate discredits them, or is worth showing.
_SERIOUS_REACH = 4.0
_NOTABLE_REACH = 3.0
# Weak instruments bias a regressor before its K set is so wide. But that set also has far values
# that fit badly. So a nearer value counts, if its criterion is within this of the estimate's.
_REGRESSOR_REACH = 3.25
_FITS_AS_WELL = 3.84  # the 5% point of chi2(1)
_PLOTTED_VALUES = 200
_FURTHEST_PLOTTED = 40  # standard errors from the estimate


class ConfidenceSet:
    """The values that a robust test does not reject. ``confidence_set()`` returns it.

    The test is Kleibergen's K after GMM, and the score test after other estimators. Unlike the
    Wald interval, the set keeps its coverage when the data say little of the
    term. It may then be unbounded, or come in pieces. Ask ``value in set`` of any number.

    Attributes
    ----------
    term : str
    alpha : float
    estimate, std_err : float
        The fit's own. The set need not hold the estimate, if that is biased.
    warnings : tuple of str
        The topics of the fit's warnings.

    References
    ----------
    Kleibergen, F. (2005). Testing parameters in GMM without assuming that they are identified.
    Econometrica 73(4), 1103-1123.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("snmesp")
    >>> model = dp.SystemGMM.from_formula("n ~ L.n + pred(w)", firms, entity="firm", time="year")
    >>> found = model.fit().confidence_set("L.n")
    >>> 0.5 in found, found.is_bounded
    (False, True)
    """

    warnings: Sequence[str] = ()
    _is_persistence = True  # earlier versions' sets do not say

    def __init__(
        self,
        test: KTest | ScoreTest,
        target: Target,
        alpha: float,
        df: float | None,
        is_efficient: bool,
        warnings: Sequence[str] = (),
    ) -> None:
        """``df`` is that of the Wald interval's t, if it has one."""
        self.term = target.name
        self.alpha = read_alpha(alpha)
        self.estimate = target.estimate
        self.std_err = target.std_err
        self.warnings = warnings
        self._test = test
        self._df = df
        self._is_efficient = is_efficient
        self._is_persistence = target.is_persistence

    @property
    def intervals(self) -> list[tuple[float, float]]:
        """The lower and upper end of each piece, in rising order. They may be infinite."""
        return self.intervals_at(self.alpha)

    def intervals_at(self, alpha: float) -> list[tuple[float, float]]:
        """Return the `intervals` of another significance level."""
        return self._test.intervals(read_alpha(alpha))

    @property
    def is_bounded(self) -> bool:
        """Whether every end is finite."""
        return bool(np.isfinite(self.intervals).all())

    @property
    def wald_interval(self) -> tuple[float, float]:
        """The usual interval, at the same level."""
        tail = 1 - self.alpha / 2
        critical = special.ndtri(tail) if self._df is None else special.stdtrit(self._df, tail)
        half = float(critical) * self.std_err
        return self.estimate - half, self.estimate + half

    def pvalue(self, value: float) -> float:
        """Return the p-value of the hypothesis that the term has this value."""
        if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
            raise DynpanelError(f"The value must be one number, not {value!r}.")
        return self._test.pvalue(float(value))

    def __contains__(self, value: float) -> bool:
        return self.pvalue(value) >= self.alpha

    @property
    def wald_is_reliable(self) -> bool:
        """Whether the 95% set bears out the estimate and its standard error, whatever ``alpha``.

        It does not if it leaves out an estimate that should be efficient, if it is unbounded, or if
        it holds the value ``4 / sqrt(1 - m / G)`` standard errors above or below the estimate, with
        m moments and G clusters. The root allows for the width that many moments alone give it.
        For another term than the persistence the 4 is 3.25, and the value must fit about as well as
        the estimate does.
        """
        return not self.doubt

    @cached_property
    def doubt(self) -> str:
        """What the 95% set does that discredits the Wald interval. Empty if nothing."""
        if not self.std_err > 0:
            return "has no standard error to compare with"
        if not self._test.accepts(self.estimate, LEVEL):
            if self._is_efficient:
                return "leaves out the estimate"
            ends = np.reshape(self._test.intervals(LEVEL), (-1, 2)) - self.estimate
            half = special.ndtri(1 - LEVEL / 2) * self.std_err
            if np.all((ends[:, 0] > half) | (ends[:, 1] < -half)):
                return "shares no value with the Wald interval"
        if self._test.accepts(math.inf, LEVEL):
            return "is unbounded"
        test = self._test
        if self._is_persistence or not isinstance(test, KTest):
            reach = _SERIOUS_REACH * test.widening
            far = self._held_at(reach)
        else:
            reach = _REGRESSOR_REACH * test.widening
            highest = test.criterion(self.estimate) + _FITS_AS_WELL
            far = [value for value in self._held_at(reach) if test.criterion(value) < highest]
        return f"holds a value {reach:.1f} standard errors from the estimate" if far else ""

    @property
    def is_wider(self) -> bool:
        """Whether the 95% set holds a value three standard errors from the estimate."""
        return bool(self._held_at(_NOTABLE_REACH))

    def _held_at(self, std_errs: float) -> list[float]:
        """Return those of the two values at this distance from the estimate that the set holds."""
        values = [self.estimate + side * std_errs * self.std_err for side in (-1, 1)]
        return [value for value in values if self._test.accepts(value, LEVEL)]

    @property
    def pieces(self) -> str:
        """The set as text."""
        intervals = self.intervals
        if intervals == [(-math.inf, math.inf)]:
            return "every value"
        text = listing(map(interval_text, intervals), most=len(intervals)) or "no value"
        return text if self.is_bounded else f"{text}, which is unbounded"

    @property
    def statement(self) -> str:
        """The set in a sentence."""
        level = coverage(self.alpha)
        return f"Identification-robust {level} confidence set for {self.term}: {self.pieces}."

    def __repr__(self) -> str:
        wald = (
            f"The estimate is {number(self.estimate, 3)}, and its Wald interval "
            f"{interval_text(self.wald_interval)}"
        )
        lines = [self.statement]
        if len(self.intervals) > 1 or not self.is_bounded:
            lines.append("The data say too little to confine it to one finite interval.")
        if self.doubt:
            lines.append(f"{wald} is not reliable: the 95% set {self.doubt}.")
        elif self.is_wider:
            lines.append(f"{wald} is narrower than the set, but not so much as to be discredited.")
        elif len(self.intervals) > 1:
            lines.append(f"{wald} agrees with the piece around it.")
        else:
            lines.append(f"{wald} agrees with the set.")
        lines.append(topics_line(self.warnings))
        return "\n".join(textwrap.fill(line, 80) for line in lines if line)

    def plot(self, ax: Any = None, limits: tuple[float, float] | None = None) -> Any:
        """Plot the p-value of each value, with the set shaded and the Wald interval beside it.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        limits : pair of float, optional
            The least and the greatest value to show.

        Returns
        -------
        matplotlib Figure
        """
        values = self._plotted_values(limits)
        ax = axes(ax)
        (curve,) = ax.plot(values, [self.pvalue(value) for value in values], color="C0")
        ax.axhline(self.alpha, color="grey", linewidth=0.8)
        handles = {"p-value of the robust test": curve}
        for lower, upper in np.clip(self.intervals, values[0], values[-1]):
            shade = ax.axvspan(lower, upper, color="C0", alpha=0.15, linewidth=0)
            handles[f"{coverage(self.alpha)} set"] = shade
        half = self.wald_interval[1] - self.estimate
        wald = ax.errorbar(self.estimate, self.alpha, xerr=half, fmt="o", color="C1", capsize=4)
        handles[f"Estimate and {coverage(self.alpha)} Wald interval"] = wald
        ax.set(xlim=values[[0, -1]], xlabel=literal(self.term), ylabel="p-value")
        ax.set(yticks=np.linspace(0, 1, 6), ylim=(0, 1.3))  # with room for the legend
        add_legend(ax, list(handles.values()), list(handles), loc="upper right")
        return add_warnings(ax, self.warnings)

    def _plotted_values(self, limits: Any) -> Array:
        """Return a grid that has the set's ends, and is fine within its pieces."""
        ends = np.ravel(self.intervals)
        if limits is None:
            near = ends[~(np.abs(ends - self.estimate) > _FURTHEST_PLOTTED * self.std_err)]
            shown = np.array([*near, *self.wald_interval, self.estimate])
            shown = shown[np.isfinite(shown)]
            margin = np.ptp(shown) * (0.2 if len(near) == len(ends) else 1.0)
            limits = (shown.min() - margin, shown.max() + margin)
        if not (np.shape(limits) == (2,) and np.isfinite(limits).all() and limits[0] < limits[1]):
            raise DynpanelError(f"limits must be two rising, finite numbers, not {limits!r}.")
        least, most = limits
        pieces = np.clip(ends, least, most).reshape(-1, 2)
        inner = [np.linspace(lower, upper, _PLOTTED_VALUES // 4) for lower, upper in pieces]
        return np.unique(np.concatenate([np.linspace(least, most, _PLOTTED_VALUES), *inner]))
