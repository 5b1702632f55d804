"""The results of the two-stage estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dynpanel.base.results import PanelResults
from dynpanel.base.score_sets import ScoreState
from dynpanel.base.sensitivity import SecondRegression
from dynpanel.base.state import CorrectedInfluence, FitState, Restrictions, RobustTest
from dynpanel.base.stored import without_data
from dynpanel.base.summary import coefficient_table
from dynpanel.core.singular import describe_weight
from dynpanel.core.weak_iv.k_test import KTest
from dynpanel.core.weak_iv.score_profile import ScoreProfile, ScoreTest
from dynpanel.core.weak_iv.strength import strength_findings, strength_table
from dynpanel.exceptions import DynpanelError
from dynpanel.findings import Finding, warning
from dynpanel.formula.spec import Role
from dynpanel.gmm.instruments.instrument_set import instruments_frame, instruments_table
from dynpanel.gmm.results import GMMResults
from dynpanel.gmm.state import GMMState
from dynpanel.inference import WARNING_LEVEL, HypothesisTest
from dynpanel.postestimation.coefficients import shown_topics, state_of
from dynpanel.postestimation.confidence_sets import ConfidenceSet, Target, persistence, read_target
from dynpanel.postestimation.diagnosis import effect_instruments, of_test
from dynpanel.postestimation.reports import Report
from dynpanel.tables.summary import Facts, Table
from dynpanel.two_stage.confidence import stacked_moments, stacked_places, with_second_stage
from dynpanel.two_stage.estimate import TwoStageDetails
from dynpanel.two_stage.first_stage import OutsideResults
from dynpanel.two_stage.preparation import SECOND

LEVEL_BIAS_CURE = "first_stage='conditional' or 'difference'"
# How the summary shows those of the first stage's facts that it does not show as they are.
_FIRST_STAGE_LABELS = {
    "Instruments": "Stage 1 instruments",
    "Estimator": "Stage 1 estimator",
    "Log-likelihood": "Stage 1 log-likelihood",
    "AIC": None,
    "BIC": None,
    "Variance of the effect": None,
}


class TwoStageState(FitState):
    """The state of a two-stage fit."""

    details: TwoStageDetails

    @property
    def first(self) -> FitState | None:
        """The first stage's state, or None if that stage comes from another package."""
        first = self.details.first_stage
        return state_of(first) if isinstance(first, PanelResults) else None

    @property
    def first_title(self) -> str:
        """The name of the first stage's estimator."""
        first = self.details.first_stage
        if isinstance(first, OutsideResults):
            return first.title
        fit = state_of(first).record
        if fit.having(Role.INVARIANT):
            return f"{fit.title}, given the time-invariant regressors"
        return fit.title

    def remove_data(self) -> None:
        """Hold a copy of the first stage without its data, since the caller may hold that too."""
        super().remove_data()
        first = self.details.first_stage
        if isinstance(first, OutsideResults):
            first = replace(first, influence_function=None)
        else:
            first = without_data(first)
        self.details = replace(self.details, first_stage=first)
        if isinstance(self.record.options.get("first_stage"), PanelResults | OutsideResults):
            options = {**self.record.options, "first_stage": first}
            self.record = replace(self.record, options=options)

    def restrictions(self, names: Sequence[str]) -> Restrictions:
        """Count the first stage's, and the second's if a time-invariant regressor is named."""
        count = 0 if self.first is None else self.first.restrictions(names).count
        if set(names) & set(self.record.having(Role.INVARIANT)):
            count += self.details.second_stage.hansen.df or 0
        return Restrictions(count)

    def corrected_influence(self, names: Sequence[str]) -> CorrectedInfluence | None:
        """Carry the first stage's correction into both stages."""
        first = self.first
        slope = self.details.second_stage.slope_in_theta
        if first is None or slope is None:
            return None
        corrected = first.corrected_influence(names)
        if corrected is None:
            return None
        change = pd.DataFrame(corrected.rows - first.record.influence, first.record.entities)
        theta = first.record.places(self._theta)
        in_second_stage = change[theta].reindex(self.record.entities, fill_value=0).to_numpy()
        rows = self.record.influence + in_second_stage @ slope.T
        # Gamma's error is mostly the second stage's own, which the weighting does not shrink.
        factor = corrected.variance_factor if set(self._theta) & set(names) else 1.0
        return CorrectedInfluence(rows, factor)

    @property
    def _theta(self) -> list[str]:
        """The names of the coefficients that come from the first stage."""
        return list(compress(self.record.names, ~self.details.second_stage.is_gamma))

    def robust_test(self, target: Target) -> RobustTest:
        first = self.first
        if not isinstance(first, GMMState | ScoreState):
            raise DynpanelError(
                "confidence_set() needs GMM, a likelihood or BiasCorrected as the first stage, and "
                f"this one is {self.first_title}. Use conf_int() or bootstrap()."
            )
        is_gamma = self.details.second_stage.is_gamma
        if not target.combinations[:, is_gamma].any():
            # The second stage's moments only determine gamma, and say nothing of the rest.
            of_theta = replace(target, combinations=target.combinations[:, ~is_gamma])
            places = first.record.places(self._theta)
            return first.robust_test(of_theta.among(places, len(first.record.names)))
        if isinstance(first, ScoreState):
            return self._score_test(first, target), False
        return self._k_test(first, target), False

    def _score_test(self, first: ScoreState, target: Target) -> ScoreTest:
        """Return the tests of gamma, from a table over a combination of the first stage's."""
        is_gamma = self.details.second_stage.is_gamma
        held = persistence(self.record)
        if not held.any():  # a static model: any coefficient of the first stage serves
            held[np.argmin(is_gamma)] = 1

        def compute() -> ScoreProfile:
            theta = first.record.places(self._theta)
            to_first = np.eye(len(first.record.names))[theta].T
            both = with_second_stage(self.model().equation, first.design, theta, self.clusters())
            return first.profile_of(to_first @ held[~is_gamma], both)

        return target.tested_by(self.keep("profile", compute), held)

    def _k_test(self, first: GMMState, target: Target) -> KTest:
        """Return the tests of gamma, from the moments of both stages."""
        first.require_set()

        def compute() -> KTest:
            equation = self.model().equation
            moments = stacked_moments(equation, first, self.clusters())
            stacked = target.among(stacked_places(equation, first), moments.jacobian.shape[1])
            n_clusters = max(self.record.clusters.count, first.record.clusters.count)
            return stacked.k_test(moments, n_clusters)

        return self.keep(target.key, compute)


class TwoStageResults(PanelResults):
    """The results of `TwoStage`. ``params`` and the covariance span both stages.

    The instruments and Hansen's test are the second stage's. `first_stage` has its own.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.TwoStage.from_formula(
    ...     "lwage ~ L.lwage + wks | ed", dp.datasets.load("wages"), entity="id", time="year"
    ... ).fit()
    >>> bool(res.bse["ed"] > res.bse_uncorrected["ed"])
    True
    """

    _state_class = TwoStageState
    _state: TwoStageState
    _details: TwoStageDetails

    def __getattr__(self, name: str) -> NoReturn:
        """Say where to find what only the first stage has, such as ``ar_test``."""
        message = f"Two-stage results have no {name!r}."
        if not name.startswith("_"):
            first = self._details.first_stage
            if isinstance(first, PanelResults) and hasattr(first, name):
                message += f" It is the first stage's: use results.first_stage.{name}."
        raise AttributeError(message)

    @property
    def first_stage(self) -> Any:
        """The first stage's own results."""
        first = self._details.first_stage
        if isinstance(first, OutsideResults):
            return replace(first, params=first.params.copy())
        return first

    @property
    def bse_uncorrected(self) -> pd.Series:
        """The second stage's standard errors if the first had no error. For comparison only."""
        second = self._details.second_stage
        names = self.params.index[second.is_gamma]
        return pd.Series(np.sqrt(np.diag(second.cov_uncorrected)), names)

    @property
    def n_instruments(self) -> int:
        """The number of the second stage's instruments, not counting redundant ones."""
        return self._details.second_stage.n_instruments

    @property
    def instruments(self) -> pd.DataFrame:
        """The second stage's blocks of instruments."""
        return instruments_frame(self._details.second_stage.blocks)

    @property
    def partial_f(self) -> pd.DataFrame:
        """The robust partial F of each ``corr()`` column's instruments. Below 10 they are weak."""
        return strength_table(self._details.second_stage.strengths)

    def hansen_test(self) -> HypothesisTest:
        """Test the second stage's overidentifying restrictions, the paper's equation (27).

        Given a sound first stage, it tests the markers ``uncorr()`` and ``corr()``.

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.TwoStage.from_formula(
        ...     "lwage ~ L.lwage + uncorr(bluecol + south) | corr(ed)", dp.datasets.load("wages"),
        ...     entity="id", time="year",
        ... ).fit()
        >>> res.hansen_test().df
        1
        """
        return self._record.qualified(self._details.second_stage.hansen)

    @property
    def _level_test(self) -> HypothesisTest | None:
        test = self._details.second_stage.level_test
        return None if test is None else self._record.qualified(test)

    def confidence_set(
        self, term: str | None = None, alpha: float = 0.05, long_run: bool = False
    ) -> ConfidenceSet:
        """Return a confidence set that holds even if the term's instruments are weak.

        The first stage must have such sets itself. The arguments are those of
        `GMMResults.confidence_set`, and ``term`` may name the coefficients of either stage.

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.TwoStage.from_formula(
        ...     "lwage ~ L.lwage + wks | ed", dp.datasets.load("wages"),
        ...     entity="id", time="year", time_effects=True,
        ... ).fit()
        >>> res.confidence_set("ed", long_run=True).term
        'the long-run effect of ed'
        """
        return self._set_of(read_target(self._record, term, long_run), alpha, shown_topics(self))

    def _second_regression(self) -> SecondRegression:
        if self._record.model != "TwoStage":
            return super()._second_regression()
        equation = self._state.model().equation
        terms = {term for instrument in equation.instruments for term in instrument.terms}
        exogenous = [
            column
            for column in equation.design.having(*SECOND)
            if column.role is Role.INTERCEPT or column.regressor.term in terms
        ]
        return SecondRegression(exogenous, equation.partitions, by_row=True)

    def _checks(self) -> list[Finding]:
        found = [effect_instruments(self.hansen_test())]
        # The fit has reported a level test that rejects.
        level_test = self._level_test
        if level_test is not None and not level_test.pvalue < WARNING_LEVEL:
            biased = warning(
                level_test.name,
                "test",
                "Entry into the panel, or the response's growth, seems to depend on the "
                "time-invariant regressors.",
                f"Use {LEVEL_BIAS_CURE}.",
            )
            passed = "There is no sign that the time-invariant regressors bias the first stage."
            found.append(of_test(level_test, passed, biased))
        found += strength_findings(self._details.second_stage.strengths)
        return found if self._inner_fits() else found + super()._checks()

    def _inner_fits(self) -> list[PanelResults]:
        """Return the first stage in a list, which is empty if it comes from another package."""
        return [self.first_stage] if isinstance(self.first_stage, PanelResults) else []

    def _report(self) -> Report:
        """Return the fit as a column of a table. Its first stage shares one-stage fits' rows."""
        common = super()._report()
        tests = self._summary_tests()
        rows = [test.name for first in self._inner_fits() for test in first._summary_tests()]
        rows += [test.name for test in tests[len(rows) :]]
        return replace(
            common,
            remarks=[
                *common.remarks,
                "Instruments and tests without a stage are those of the first.",
            ],
            first_stage=self._state.first_title,
            n_instruments=getattr(self.first_stage, "n_instruments", None),
            n_second_instruments=self.n_instruments,
            llf=getattr(self.first_stage, "llf", None),
            tests=dict(zip(rows, tests, strict=True)),
        )

    def _summary_facts(self) -> Facts:
        facts: Facts = []
        for first in self._inner_fits():
            if first.nobs != self.nobs:
                facts.append(("Stage 1 observations", first.nobs))
            if first.n_entities != self.n_entities:
                facts.append(("Stage 1 entities", first.n_entities))
            for label, value in first._summary_facts():
                shown = _FIRST_STAGE_LABELS.get(label, label)
                if shown is not None:
                    facts.append((shown, value))
        return [*facts, ("Stage 2 instruments", self.n_instruments)]

    def _summary_tables(self, alpha: float) -> list[Table]:
        is_gamma = self._details.second_stage.is_gamma
        theta = np.flatnonzero(~is_gamma).tolist()
        gamma = np.flatnonzero(is_gamma).tolist()
        fit = self._record
        frame = self._tabulated(alpha)
        return [
            coefficient_table(fit, frame, alpha, theta, f"First stage: {self._state.first_title}"),
            coefficient_table(fit, frame, alpha, gamma, f"Second stage: {self._second_title}"),
            *instrument_tables(self._details),
        ]

    @property
    def _second_title(self) -> str:
        options = self._details.second_stage.options
        if options.second_steps == 1:
            return "2SLS"
        title = "two-step GMM"
        if options.second_corrected:
            title += ", with Windmeijer's correction"
        return title + describe_weight(self._details.second_stage.substitute)

    def _summary_tests(self, sargan: bool = True) -> list[HypothesisTest]:
        tests = [
            replace(test, name=f"{test.name}, stage 1")
            for first in self._inner_fits()
            for test in first._summary_tests(sargan)
        ]
        if self._level_test is not None:
            tests.append(self._level_test)
        return [*tests, self.hansen_test(), *super()._summary_tests()]


def instrument_tables(details: TwoStageDetails) -> list[Table]:
    """Return the summary's table for each stage that has instruments."""
    tables = [instruments_table(details.second_stage.blocks, "Instruments, stage 2")]
    if isinstance(details.first_stage, GMMResults):
        blocks = state_of(details.first_stage).details.blocks
        tables.insert(0, instruments_table(blocks, "Instruments, stage 1"))
    return tables
