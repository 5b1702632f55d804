"""The results of the two-stage estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn, TypedDict

import numpy as np
import pandas as pd

from dynpanel._tables import Facts, Table
from dynpanel._typing import Array, Mask
from dynpanel.base.results import PanelResults
from dynpanel.base.summary import coefficient_table
from dynpanel.core.strength import UNDEFINED_F, WEAK, Strength, strength_table, weakness_notes
from dynpanel.formula.spec import Role
from dynpanel.gmm.blocks import InstrumentBlock, instruments_frame, instruments_table
from dynpanel.gmm.results import GMMResults
from dynpanel.inference import HypothesisTest
from dynpanel.postestimation.diagnosis import Diagnosis, finding, of_test, stability
from dynpanel.postestimation.reports import Report
from dynpanel.postestimation.restrictions import Restrictions
from dynpanel.two_stage.first_stage import opened

_OF_EITHER_STAGE = ("Instruments", "Estimator", "Log-likelihood")


class TwoStageDetails(TypedDict):
    """What two-stage results hold beyond the common state."""

    first_stage: Any  # results, or the copied numbers of another package's
    second: Mask  # which parameters the second stage estimates
    cov_uncorrected: Array
    hansen: HypothesisTest
    n_instruments: int
    instruments: list[InstrumentBlock]
    partial_f: list[Strength]
    level_test: HypothesisTest | None  # of a system first stage against f
    notes: list[str]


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

    details: TwoStageDetails

    def __getattr__(self, name: str) -> NoReturn:
        """Say where to find what only the first stage has, such as ``ar_test``."""
        first = vars(self).get("details", {}).get("first_stage")
        theirs = isinstance(first, PanelResults) and name[0] != "_" and hasattr(first, name)
        hint = f" It is the first stage's: use results.first_stage.{name}." * theirs
        raise AttributeError(f"Two-stage results have no {name!r}.{hint}")

    @property
    def first_stage(self) -> Any:
        """The first stage's own results."""
        return opened(self.details["first_stage"])

    @property
    def bse_uncorrected(self) -> pd.Series:
        """The second stage's standard errors if the first had no error. For comparison only."""
        names = self.params.index[self.details["second"]]
        return pd.Series(np.sqrt(np.diag(self.details["cov_uncorrected"])), names)

    @property
    def n_instruments(self) -> int:
        """The number of the second stage's instruments, not counting redundant ones."""
        return self.details["n_instruments"]

    @property
    def instruments(self) -> pd.DataFrame:
        """The second stage's blocks of instruments."""
        return instruments_frame(self.details["instruments"])

    @property
    def partial_f(self) -> pd.DataFrame:
        """The robust partial F of each ``corr()`` column's instruments. Below 10 they are weak."""
        return strength_table(self.details["partial_f"])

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
        return self.details["hansen"]

    def diagnose(self) -> Diagnosis:
        """Say in plain words whether to trust each stage, and what to change if not.

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.TwoStage.from_formula(
        ...     "lwage ~ L.lwage + uncorr(bluecol + south) | corr(ed)", dp.datasets.load("wages"),
        ...     entity="id", time="year",
        ... ).fit()
        >>> res.diagnose().table.loc["Instruments of ed", "status"]
        'ok'
        """
        first = self.first_stage
        found = (
            first.diagnose().findings if isinstance(first, GMMResults) else [stability(self.record)]
        )
        if self.details["level_test"] is not None:
            found.append(
                of_test(
                    self.details["level_test"],
                    "The first stage may leave the time-invariant regressors in its error.",
                    "Entry into the panel, or the response's growth, seems to depend on them.",
                    "Use first_stage='conditional' or 'difference'.",
                )
            )
        found.append(
            of_test(
                self.hansen_test(),
                "The data agree with the split of the regressors by uncorr() and corr().",
                "Some second-stage instrument seems to be correlated with the entity effect.",
                "Take a regressor out of uncorr(), put a part 2 term in corr(), or drop an iv().",
            )
        )
        for strength in self.details["partial_f"]:
            name, f, df = strength.regressor, strength.statistic, strength.df
            text = f"The robust partial F is {f:.2f} on {df} df; below {WEAK:g} counts as weak."
            remedy = f"Put a regressor that predicts {name} in uncorr(), or add an outside iv()."
            if np.isnan(f):
                text = UNDEFINED_F
                remedy = "Use more clusters, or fewer instruments."
            topic = f"Instruments of {name}"
            found.append(finding(topic, strength.is_weak, text, remedy, "instruments"))
        return Diagnosis(found)

    @property
    def _own_first_stage(self) -> list[PanelResults]:
        """The first stage in a list, which is empty if it comes from another package."""
        return [self.first_stage] if isinstance(self.first_stage, PanelResults) else []

    def restrictions(self, names: Sequence[str]) -> Restrictions:
        """Count the first stage's, and the second's if a time-invariant regressor is named."""
        count = sum(first.restrictions(names).count for first in self._own_first_stage)
        if set(names) & set(self.record.having(Role.INVARIANT)):
            count += self.hansen_test().df or 0
        return Restrictions(count)

    def report(self) -> Report:
        """Return the fit as a column of a table. Its first stage shares one-stage fits' rows."""
        own = super().report()
        tests = self.summary_tests()
        rows = [test.name for first in self._own_first_stage for test in first.summary_tests()]
        rows += [test.name for test in tests[len(rows) :]]
        return replace(
            own,
            remarks=[*own.remarks, "Instruments and tests without a stage are those of the first."],
            n_instruments=getattr(self.first_stage, "n_instruments", None),
            n_second_instruments=self.n_instruments,
            llf=getattr(self.first_stage, "llf", None),
            tests=dict(zip(rows, tests, strict=True)),
        )

    def _remove_held_data(self) -> None:
        for first in self._own_first_stage:
            self.details["first_stage"] = first.without_data()
        given = self.record.options.get("first_stage")
        if isinstance(given, PanelResults):
            options = {**self.record.options, "first_stage": given.without_data()}
            self.record = replace(self.record, options=options)

    def summary_facts(self) -> Facts:
        facts: Facts = []
        for first in self._own_first_stage:
            facts += [("Stage 1 observations", first.nobs)] * (first.nobs != self.nobs)
            facts += [("Stage 1 entities", first.n_entities)] * (
                first.n_entities != self.n_entities
            )
            facts += [
                (f"Stage 1 {label.lower()}" if label in _OF_EITHER_STAGE else label, value)
                for label, value in first.summary_facts()
                if label not in ("AIC", "BIC", "Variance of the effect")
            ]
        return [*facts, ("Stage 2 instruments", self.n_instruments)]

    def summary_tables(self, alpha: float) -> list[Table]:
        second = self.details["second"]
        first = self.details["first_stage"]
        title = first.record.title if isinstance(first, PanelResults) else first["title"]
        if isinstance(first, PanelResults) and first.record.having(Role.INVARIANT):
            title += ", given the time-invariant regressors"
        options = self.record.fit_options
        if options["second_steps"] == 1:
            method = "2SLS"
        elif options.get("second_corrected"):
            method = "two-step GMM, with Windmeijer's correction"
        else:
            method = "two-step GMM"
        tables = [
            coefficient_table(
                self, alpha, np.flatnonzero(~second).tolist(), f"First stage: {title}"
            ),
            coefficient_table(
                self, alpha, np.flatnonzero(second).tolist(), f"Second stage: {method}"
            ),
        ]
        if isinstance(self.first_stage, GMMResults):
            tables.append(
                instruments_table(self.first_stage.details.blocks, "Instruments, stage 1")
            )
        return [*tables, instruments_table(self.details["instruments"], "Instruments, stage 2")]

    def summary_tests(self) -> list[HypothesisTest]:
        first = [
            replace(t, name=f"{t.name}, stage 1")
            for f in self._own_first_stage
            for t in f.summary_tests()
        ]
        if self.details["level_test"] is not None:
            first.append(self.details["level_test"])
        return [*first, self.hansen_test(), *super().summary_tests()]

    def summary_notes(self) -> list[str]:
        notes = [note for first in self._own_first_stage for note in first.summary_notes()]
        notes += weakness_notes(self.details["partial_f"])
        return notes + super().summary_notes() + self.details["notes"]

    def remove_data(self) -> None:
        """Free all that is as large as the data, in both stages."""
        super().remove_data()
        for holder in (self.details, self.record.options):
            if isinstance(holder, dict) and isinstance(copied := holder.get("first_stage"), dict):
                holder["first_stage"] = copied | {"influence": None}
