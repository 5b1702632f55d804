"""The results of the static estimators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from dynpanel.base.sensitivity import SecondRegression
from dynpanel.base.serial_correlation import UncorrelatedErrorsResults
from dynpanel.base.state import FitState, Restrictions
from dynpanel.core.spec_tests import hansen_test
from dynpanel.core.weak_iv.strength import strength_findings, strength_table
from dynpanel.findings import Finding
from dynpanel.inference import HypothesisTest
from dynpanel.postestimation.diagnosis import effect_instruments
from dynpanel.static.estimate import StaticDetails, StaticIVDetails
from dynpanel.static.instruments import TIME_INVARIANT
from dynpanel.tables.summary import Facts


class StaticResults(UncorrelatedErrorsResults):
    """The results of `FixedEffects` and `FEVD`.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.FixedEffects.from_formula("n ~ w + k", firms, entity="firm", time="year").fit()
    >>> round(res.rsquared_within, 3)
    0.57
    """

    _details: StaticDetails

    def _start(self, state: FitState) -> None:
        super()._start(state)
        self.df_resid = self._details.df_resid
        if self.cov_type == "nonrobust":
            self.df_resid_inference = self.df_resid

    @property
    def variance_components(self) -> pd.Series:
        """The variances of the idiosyncratic error and the effect, and the effect's share."""
        sigma2_u = self._details.sigma2_u
        sigma2_alpha = self._details.sigma2_alpha
        rho = sigma2_alpha / (sigma2_u + sigma2_alpha) if sigma2_alpha else 0.0
        return pd.Series({"sigma2_u": sigma2_u, "sigma2_alpha": sigma2_alpha, "rho": rho})

    @property
    def rsquared_within(self) -> float:
        """The share of the response's variation within entities that the within estimator fits."""
        return self._details.rsquared_within

    @property
    def _summarises_serial_correlation(self) -> bool:
        return self._record.model == "FixedEffects"

    def _summary_facts(self) -> Facts:
        return [
            ("Within R-squared", self.rsquared_within),
            ("Variance of the error", self._details.sigma2_u),
            ("Variance of the effect", self._details.sigma2_alpha),
        ]


class _StaticIVState(FitState):
    details: StaticIVDetails

    def restrictions(self, names: Sequence[str]) -> Restrictions:
        # The means of regressors that depend on the period alone only say when an entity is seen.
        idle = set(self.details.calendar_instruments) - set(names)
        count = max(self.details.n_instruments - len(self.record.params), 0)
        return Restrictions(count, len(idle), self.details.idle_gain)


class StaticIVResults(StaticResults):
    """The results of `HausmanTaylor` and `FEF`, which add tests of the instruments.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.HausmanTaylor.from_formula(
    ...     "lwage ~ wks + uncorr(bluecol + south) | corr(ed)", dp.datasets.load("wages"),
    ...     entity="id", time="year",
    ... ).fit()
    >>> res.n_instruments, list(res.partial_f.index)
    (6, ['ed'])
    """

    _state_class = _StaticIVState
    _details: StaticIVDetails

    @property
    def n_instruments(self) -> int:
        """The number of instruments, the deviations from the means included but none redundant."""
        return self._details.n_instruments

    @property
    def partial_f(self) -> pd.DataFrame:
        """The robust partial F of each ``corr()`` column's instruments. Below 10 they are weak."""
        return strength_table(self._details.strengths)

    def _overidentification(self, name: str, statistic: float) -> HypothesisTest:
        test = hansen_test(
            statistic,
            self.n_instruments - len(self._record.params),
            name=name,
            null="the instruments are uncorrelated with the entity effect",
            undefined="the moments' covariance is singular, as with too few clusters",
        )
        return self._record.qualified(test)

    def hansen_test(self) -> HypothesisTest:
        """Test the overidentifying restrictions, allowing for any errors within a cluster.

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.HausmanTaylor.from_formula(
        ...     "lwage ~ wks + uncorr(bluecol + south) | corr(ed)", dp.datasets.load("wages"),
        ...     entity="id", time="year",
        ... ).fit()
        >>> res.hansen_test().df
        1
        """
        return self._overidentification("Hansen test", self._details.hansen)

    def sargan_test(self) -> HypothesisTest:
        """Test the overidentifying restrictions, given homoskedastic error components.

        For `HausmanTaylor` it equals Hausman's test against the within estimator.

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.HausmanTaylor.from_formula(
        ...     "lwage ~ wks + uncorr(bluecol + south) | corr(ed)", dp.datasets.load("wages"),
        ...     entity="id", time="year",
        ... ).fit()
        >>> res.sargan_test().df
        1
        """
        test = self._overidentification("Sargan test", self._details.sargan)
        if self._record.weights is None or test.reason:
            return test
        caveat = "it takes the weights for inverse variances. For sampling weights read Hansen's."
        return replace(test, caveat=f"{test.caveat} Also, {caveat}" if test.caveat else caveat)

    def _summary_facts(self) -> Facts:
        facts = [*super()._summary_facts(), ("Instruments", self.n_instruments)]
        if self._details.method is None:
            return facts
        return [("Method", self._details.method), *facts]

    def _second_regression(self) -> SecondRegression:
        if self._record.model != "FEF":
            return super()._second_regression()
        design = self._state.design
        exogenous = [c for c in design.having(*TIME_INVARIANT) if c.regressor.uncorrelated]
        return SecondRegression(exogenous, design.partitions, by_row=False)

    def _checks(self) -> list[Finding]:
        found = super()._checks() + strength_findings(self._details.strengths)
        hansen = self.hansen_test()
        return [*found, effect_instruments(hansen)] if hansen.df else found

    def _summary_tests(self, sargan: bool = True) -> list[HypothesisTest]:
        hansen = self.hansen_test()
        if not (hansen.df or self._details.strengths):
            return super()._summary_tests()
        tests = [hansen, self.sargan_test()] if sargan else [hansen]
        return tests + super()._summary_tests()
