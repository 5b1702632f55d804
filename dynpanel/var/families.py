"""What the results of a panel VAR add under the likelihood, under GMM and with a second stage."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypedDict

import pandas as pd

from dynpanel._options import count
from dynpanel._tables import Facts, Table
from dynpanel._typing import Array
from dynpanel.base.summary import coefficient_tables
from dynpanel.formula.spec import Role
from dynpanel.gmm import spec_tests
from dynpanel.gmm.results import GMMResults
from dynpanel.inference import HypothesisTest
from dynpanel.postestimation.diagnosis import Diagnosis
from dynpanel.qml.estimate import STATIONARITY, stationarity_test
from dynpanel.qml.results import LikelihoodResults
from dynpanel.two_stage.results import TwoStageResults, instrument_tables
from dynpanel.var.results import PanelVARResults


class LikelihoodVARDetails(TypedDict):
    """What the likelihood's results hold beyond those of every panel VAR."""

    llf: float
    n_params: int
    sigma: Array
    joint_cov: Array  # of the parameters and the lower triangle of Sigma
    maxima: pd.DataFrame
    stationarity: HypothesisTest | None  # None if only the unrestricted model was fitted
    notes: list[str]


class LikelihoodVARResults(PanelVARResults, LikelihoodResults):
    """The results of the methods ``"tml"`` and ``"tml-stationary"``."""

    def _keep_all(self) -> None:
        super()._keep_all()
        _ = self._stationarity

    @property
    def maxima(self) -> pd.DataFrame:
        """Each maximum found: its coefficients, ``llf``, and if ``admissible`` and ``chosen``."""
        return self.details["maxima"].copy()

    def _joint(self) -> tuple[Array, Array]:
        return self.details["sigma"], self.details["joint_cov"]

    def stationarity_test(self) -> HypothesisTest:
        """Test ``"tml-stationary"`` against ``"tml"`` by their likelihood ratio.

        The results of either method give the same test.

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.PanelVAR.from_formula(
        ...     "n + w ~ L.n + L.w", dp.datasets.load("snmesp"),
        ...     entity="firm", time="year", time_effects=True,
        ... ).fit()
        >>> res.stationarity_test().df
        3
        """
        return self._stationarity

    @property
    def _stationarity(self) -> HypothesisTest:
        def compute() -> HypothesisTest:
            if any(column.role is Role.EXOGENOUS for column in self.record.columns):
                return HypothesisTest(*STATIONARITY, reason="the model has regressors")
            root = self.record.fit_options["root"]
            return stationarity_test(self.live_model().design, root)

        return self.details["stationarity"] or self._keep("stationarity", compute)

    def summary_facts(self) -> Facts:
        return [*super().summary_facts(), ("Maxima found", len(self.maxima) * self.converged)]

    def summary_tests(self) -> list[HypothesisTest]:
        return super().summary_tests() + list(filter(None, [self.details["stationarity"]]))

    def summary_notes(self) -> list[str]:
        return super().summary_notes() + self.details["notes"]


class GMMVARResults(PanelVARResults, GMMResults):
    """The results of the methods ``"difference"`` and ``"system"``."""

    def _keep_all(self) -> None:
        super()._keep_all()
        _ = self._tests_by_equation

    def ar_test(self, order: int = 2, response: str | int | None = None) -> HypothesisTest:
        """Test for serial correlation in the differenced residuals (Arellano and Bond 1991).

        Parameters
        ----------
        order : int, default 2
        response : str or int, optional
            The equation. By default all are tested jointly, by a chi-squared statistic.

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.PanelVAR.from_formula(
        ...     "n + w ~ L.n + L.w", dp.datasets.load("snmesp"),
        ...     entity="firm", time="year", method="difference",
        ... ).fit()
        >>> res.ar_test(2).df, res.ar_test(2, "w").df
        (2, None)
        """
        order = count("order", order)
        if response is None and self.neqs > 1:
            return self._keep(
                f"ar{order}",
                lambda: spec_tests.serial_correlation(self.fitted(), order).joint_test(),
            )
        place = self._position(0 if response is None else response)
        return self._keep(
            f"ar{order} {place}",
            lambda: spec_tests.serial_correlation(self.fitted(), order).test(place),
        )

    @property
    def _tests_by_equation(self) -> list[HypothesisTest]:
        return [self.ar_test(order, place) for order in (1, 2) for place in range(self.neqs)]

    def diagnose(self) -> Diagnosis:
        """Say in plain words whether to trust the fit, and what to change if not.

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.PanelVAR.from_formula(
        ...     "n + w ~ L.n + L.w", dp.datasets.load("snmesp"),
        ...     entity="firm", time="year", time_effects=True, method="difference",
        ... ).fit()
        >>> res.diagnose().table.loc["Stability", "status"]
        'ok'
        """
        found = super().diagnose().findings
        # Within and pooled least squares bound one lag coefficient, but not a matrix of them.
        return Diagnosis(f for f in found if self.neqs == 1 or f.kind != "bounds")

    def summary_notes(self) -> list[str]:
        each = self.n_instruments // self.neqs
        note = f"Each equation has the {each:,} instruments listed. The tests span all equations."
        return super().summary_notes() + [note] * (self.neqs > 1)


class TwoStageVARResults(PanelVARResults, TwoStageResults):
    """The results of any method with a part 2. The dynamics are those of `first_stage`."""

    @property
    def _dynamics(self) -> dict[str, Any]:
        return self.first_stage._dynamics

    def summary_facts(self) -> Facts:
        return TwoStageResults.summary_facts(self)

    def summary_tables(self, alpha: float) -> list[Table]:
        instruments = instrument_tables(self.details)
        return [*coefficient_tables(self, alpha), *instruments, self._sigma_table()]

    def summary_tests(self) -> list[HypothesisTest]:
        return [
            replace(test, name=test.name.removesuffix(", stage 1"))
            if test.name.startswith("Granger")
            else test
            for test in TwoStageResults.summary_tests(self)
        ]

    def summary_notes(self) -> list[str]:
        second = "The intercept and part 2 come from the second stage, by 2SLS in each equation."
        return [second, *TwoStageResults.summary_notes(self)]
