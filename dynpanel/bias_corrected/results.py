"""The results of the bias-corrected estimator."""

from dynpanel.base.score_sets import ScoreSetResults, ScoreState
from dynpanel.base.serial_correlation import UncorrelatedErrorsResults
from dynpanel.bias_corrected.estimate import BiasCorrectedDetails, moment_equations
from dynpanel.bias_corrected.jackknife import linear_equations
from dynpanel.core.weak_iv.score_profile import EstimatingEquations
from dynpanel.tables.summary import Facts


class _BiasCorrectedState(ScoreState):
    def equations(self) -> EstimatingEquations:
        model = self.model()
        if model.is_jackknife:
            return linear_equations(self.record.params, self.influence())
        return moment_equations(model.design, self.record.params)


class BiasCorrectedResults(ScoreSetResults, UncorrelatedErrorsResults):
    """The results of `BiasCorrected`.

    Examples
    --------
    >>> import dynpanel as dp
    >>> wages = dp.datasets.load("wages")
    >>> res = dp.BiasCorrected.from_formula("wks ~ L.wks", wages, entity="id", time="year").fit()
    >>> res.converged, res.serial_correlation_test().df
    (True, 14)
    """

    _state_class = _BiasCorrectedState
    _details: BiasCorrectedDetails

    @property
    def sigma2_u(self) -> float:
        """The variance of the idiosyncratic error, pooled over the entities."""
        return self._details.sigma2_u

    @property
    def _checks_its_set(self) -> bool:
        """Without a root, the set is the answer."""
        return not self.converged

    def _summary_facts(self) -> Facts:
        return [("Variance of the error", self.sigma2_u)]
