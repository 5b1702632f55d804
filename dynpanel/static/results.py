"""The results of the static estimators."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from dynpanel._tables import Facts
from dynpanel._typing import Array
from dynpanel.base.results import PanelResults
from dynpanel.core.strength import Strength, strength_table, weakness_notes
from dynpanel.inference import HypothesisTest, chi2_test
from dynpanel.postestimation.restrictions import Restrictions


class StaticDetails(TypedDict):
    """What static results hold beyond the common state."""

    sigma2_u: float
    sigma2_alpha: float
    rsquared_within: float
    df_resid: int
    notes: list[str]


class StaticIVDetails(StaticDetails):
    """What the estimators with instruments add."""

    n_instruments: int
    hansen: float
    sargan: float
    partial_f: list[Strength]
    calendar_instruments: list[str]
    idle_gain: Array | None


class StaticResults(PanelResults):
    """The results of `FixedEffects` and `FEVD`.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.FixedEffects.from_formula("n ~ w + k", firms, entity="firm", time="year").fit()
    >>> round(res.rsquared_within, 3)
    0.57
    """

    details: StaticDetails

    def _start(self, *parts: Any, **named: Any) -> None:
        super()._start(*parts, **named)
        self.df_resid = self.details["df_resid"]
        if self.cov_type == "nonrobust":
            self.df_resid_inference = self.df_resid

    @property
    def variance_components(self) -> pd.Series:
        """The variances of the idiosyncratic error and the effect, and the effect's share."""
        error, effect = self.details["sigma2_u"], self.details["sigma2_alpha"]
        share = effect / (error + effect) if effect else 0.0
        return pd.Series({"sigma2_u": error, "sigma2_alpha": effect, "rho": share})

    @property
    def rsquared_within(self) -> float:
        """The share of the response's variation within entities that the within estimator fits."""
        return self.details["rsquared_within"]

    def summary_facts(self) -> Facts:
        method = self.record.options.get("method")
        return [
            *[("Method", method)] * bool(method),
            ("Within R-squared", self.rsquared_within),
            ("Variance of the error", self.details["sigma2_u"]),
            ("Variance of the effect", self.details["sigma2_alpha"]),
        ]

    def summary_notes(self) -> list[str]:
        return super().summary_notes() + self.details["notes"]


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

    details: StaticIVDetails

    @property
    def n_instruments(self) -> int:
        """The number of instruments, the deviations from the means included but none redundant."""
        return self.details["n_instruments"]

    @property
    def partial_f(self) -> pd.DataFrame:
        """The robust partial F of each ``corr()`` column's instruments. Below 10 they are weak."""
        return strength_table(self.details["partial_f"])

    def restrictions(self, names: Sequence[str]) -> Restrictions:
        """Return the overidentifying restrictions, for `hausman_test`."""
        # The means of regressors that depend on the period alone only say when an entity is seen.
        idle = set(self.details.get("calendar_instruments", [])) - set(names)
        return Restrictions(self.hansen_test().df or 0, len(idle), self.details.get("idle_gain"))

    def _overidentification(self, name: str, statistic: float) -> HypothesisTest:
        null = "the instruments are uncorrelated with the entity effect"
        df = self.n_instruments - len(self.record.params)
        if df and np.isnan(statistic):
            reason = "the moments' covariance is singular, as with too few clusters"
            return HypothesisTest(name, null, df=df, reason=reason)
        return chi2_test(name, null, statistic, df)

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
        return self._overidentification("Hansen test", self.details["hansen"])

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
        return self._overidentification("Sargan test", self.details["sargan"])

    def summary_facts(self) -> Facts:
        return [*super().summary_facts(), ("Instruments", self.n_instruments)]

    def summary_tests(self) -> list[HypothesisTest]:
        tests = [self.hansen_test(), self.sargan_test()]
        return tests * bool(tests[0].df or self.details["partial_f"]) + super().summary_tests()

    def summary_notes(self) -> list[str]:
        return super().summary_notes() + weakness_notes(self.details["partial_f"])
