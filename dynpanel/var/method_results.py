"""What the results of a panel VAR add under the likelihood, under GMM and with a second stage."""

from __future__ import annotations

import pandas as pd

from dynpanel._options import count
from dynpanel.base.results import PanelResults
from dynpanel.base.state import FitState
from dynpanel.findings import Finding, warning
from dynpanel.formula.spec import Role
from dynpanel.gmm.diagnostics import spec_tests
from dynpanel.gmm.results import GMMResults
from dynpanel.inference import HypothesisTest
from dynpanel.postestimation.diagnosis import of_test
from dynpanel.qml.results import LikelihoodResults
from dynpanel.tables.summary import Facts, Table
from dynpanel.two_stage.results import TwoStageResults, instrument_tables
from dynpanel.var.estimate import LikelihoodVARDetails
from dynpanel.var.responses import position
from dynpanel.var.results import PanelVARResults
from dynpanel.var.stationarity import STATIONARITY, stationarity_test


class LikelihoodVARResults(PanelVARResults, LikelihoodResults):
    """The results of the methods ``"tml"`` and ``"tml-stationary"``."""

    _details: LikelihoodVARDetails

    def _keep_all(self) -> None:
        super()._keep_all()
        # Under "tml" this takes a fit. It is the last chance, since the data are about to go.
        self.stationarity_test()

    @property
    def maxima(self) -> pd.DataFrame:
        """Each maximum found: its coefficients, ``llf``, and if ``admissible`` and ``chosen``."""
        return self._details.maxima.copy()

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
        if self._details.stationarity is not None:
            return self._record.qualified(self._details.stationarity)
        if self._record.having(Role.EXOGENOUS):
            return HypothesisTest(*STATIONARITY, reason="the model has regressors")
        return self._state.keep(
            "stationarity", lambda: stationarity_test(self._state.design, self._details.root)
        )

    def _checks(self) -> list[Finding]:
        if self._details.stationarity is None:  # the estimate does not rest on it
            return super()._checks()
        test = self.stationarity_test()
        finding = "The responses do not seem stationary, as this method assumes."
        rejected = warning(test.name, "test", finding, "Use method='tml'.")
        return [*super()._checks(), of_test(test, "Stationarity is not contradicted.", rejected)]

    def _summary_facts(self) -> Facts:
        n_maxima = len(self._details.maxima) if self.converged else 0
        return [*super()._summary_facts(), ("Maxima found", n_maxima)]

    def _summary_tests(self, sargan: bool = True) -> list[HypothesisTest]:
        assumed = [] if self._details.stationarity is None else [self.stationarity_test()]
        return super()._summary_tests() + assumed


class GMMVARResults(PanelVARResults, GMMResults):
    """The results of the methods ``"difference"`` and ``"system"``."""

    def _start(self, state: FitState) -> None:
        PanelResults._start(self, state)  # its degrees of freedom follow no other program's

    def _keep_all(self) -> None:
        super()._keep_all()
        for place in range(self.neqs):
            self.ar_test(1, place)
            self.ar_test(2, place)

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

        def tests() -> dict[str, HypothesisTest]:
            found = {}
            for lag, products in spec_tests.serial_correlation(self._state, order).items():
                if self.neqs > 1:
                    found[f"ar{lag}"] = products.joint_test()
                for place in range(self.neqs):
                    found[f"ar{lag} {place}"] = products.test(place)
            return found

        if response is None and self.neqs > 1:
            return self._state.keep_among(f"ar{order}", tests)
        place = position(0 if response is None else response, self.names)
        return self._state.keep_among(f"ar{order} {place}", tests)


class TwoStageVARResults(PanelVARResults, TwoStageResults):
    """The results with time-invariant regressors. The dynamics are those of the first stage."""

    def _summary_facts(self) -> Facts:
        return TwoStageResults._summary_facts(self)  # the first stage's describe the process

    def _summary_tables(self, alpha: float) -> list[Table]:
        """Show the coefficients by equation, and not by stage."""
        by_equation = PanelResults._summary_tables(self, alpha)
        return [*by_equation, *instrument_tables(self._details), self._sigma_table()]

    def _summary_tests(self, sargan: bool = True) -> list[HypothesisTest]:
        """Leave out the first stage's Granger tests, which come first and belong to no stage."""
        granger = self._granger_tests()
        return granger + TwoStageResults._summary_tests(self, sargan)[len(granger) :]
