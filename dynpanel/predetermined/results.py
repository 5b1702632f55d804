"""The results of the likelihood for predetermined regressors."""

import numpy as np
import pandas as pd

from dynpanel.base.score_sets import ScoreSetResults, ScoreState
from dynpanel.base.serial_correlation import UncorrelatedErrorsResults
from dynpanel.core.weak_iv.score_profile import EstimatingEquations
from dynpanel.inference import HypothesisTest, chi2_test
from dynpanel.predetermined.estimate import PredeterminedDetails, equations_of
from dynpanel.tables.summary import Facts

_LR = "Likelihood-ratio test", "the model fits as well as an unrestricted covariance matrix"


class _PredeterminedState(ScoreState):
    def equations(self) -> EstimatingEquations:
        return equations_of(self.model().likelihood(), self.details, self.record.converged)


class PredeterminedResults(ScoreSetResults, UncorrelatedErrorsResults):
    """The results of `PredeterminedQML`.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.PredeterminedQML.from_formula(
    ...     "wks ~ L.wks + pred(union)", dp.datasets.load("wages"), entity="id", time="year"
    ... ).fit()
    >>> list(res.optima.columns)
    ['L.wks', 'union', 'Q', 'admissible', 'chosen']
    """

    _state_class = _PredeterminedState
    _details: PredeterminedDetails
    _checks_its_set = True

    @property
    def error_variances(self) -> pd.Series:
        """The error's variance in each period."""
        return self._details.error_variances.copy()

    @property
    def n_instruments(self) -> int:
        """The number of instruments, added over the periods. Each period has a constant."""
        return self._details.n_instruments

    @property
    def optima(self) -> pd.DataFrame:
        """Each optimum found: its coefficients, ``Q``, and if it is ``admissible`` and ``chosen``.

        An admissible one has no negative error variance.
        """
        details = self._details
        coefs, variances = np.hsplit(details.optima, [len(self._record.names)])
        facts = {
            "Q": details.criteria,
            "admissible": (variances > 0).all(axis=1),
            "chosen": np.arange(len(coefs)) == details.chosen,
        }
        return pd.concat(
            [pd.DataFrame(coefs, columns=self._record.names), pd.DataFrame(facts)], axis=1
        )

    def lr_test(self) -> HypothesisTest:
        """Test the model against an unrestricted covariance matrix, by Q at the estimate.

        It is the chi-squared statistic of Stata's ``xtdpdml`` and R's ``dpm``. It rejects too often
        unless the errors are normal, with the same variance in every entity.

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.PredeterminedQML.from_formula(
        ...     "wks ~ L.wks + pred(L.union) + L.lwage | | iv(ed)", dp.datasets.load("wages"),
        ...     entity="id", time="year", time_effects=True,
        ... ).fit()
        >>> res.lr_test().outcome
        'chi2(71) = 110.23, p = 0.002'
        """
        fit = self._record
        df = self._details.n_restrictions
        if not fit.converged:
            return HypothesisTest(*_LR, df=df, reason="no maximum was found")
        if fit.weights is not None and fit.weights.effective_entities < fit.n_entities * (1 - 1e-9):
            return HypothesisTest(
                *_LR, df=df, reason="it is not chi-squared under sampling weights"
            )
        caveat = "it needs independent entities with normal errors of the same variance."
        return chi2_test(*_LR, self._details.criteria[self._details.chosen], df, caveat)

    def _summary_facts(self) -> Facts:
        by_period = self._record.options["period_variances"]
        return [
            ("Instruments", self.n_instruments),
            ("Variance of the error", "by period" if by_period else self.error_variances.iloc[0]),
        ]

    def _summary_tests(self, sargan: bool = True) -> list[HypothesisTest]:
        """The likelihood ratio is not robust, so only a classical fit shows it."""
        classical = [self.lr_test()] if self.cov_type == "nonrobust" else []
        return classical + super()._summary_tests()
