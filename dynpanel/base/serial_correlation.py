"""The results of estimators that take the errors to be serially uncorrelated, and test that."""

from dynpanel._options import count
from dynpanel.base.results import PanelResults
from dynpanel.base.state import FitState
from dynpanel.core.serial_correlation import ar_tests, lagged_products, portmanteau_test
from dynpanel.findings import Finding, warning
from dynpanel.formula.spec import Role
from dynpanel.inference import HypothesisTest
from dynpanel.postestimation.diagnosis import of_test


def arellano_bond_tests(state: FitState, order: int) -> dict[str, HypothesisTest]:
    """Return the test of this order, and any that come with it, as `ar_tests` names them."""
    influence = state.influence()
    clusters = state.clusters()
    cov = influence.outer(clusters)  # whichever covariance the fit reports
    params = state.record.params
    return ar_tests(lagged_products(state.design, params, cov, influence, clusters, order))


def _any_order_test(state: FitState) -> HypothesisTest:
    test = portmanteau_test(state.design, state.record.params, state.influence(), state.clusters())
    return arellano_bond_tests(state, 2)["ar2"] if test.reason else test


class UncorrelatedErrorsResults(PanelResults):
    """Results with one response, whose tests of serial correlation need no instruments."""

    def serial_correlation_test(self) -> HypothesisTest:
        """Test that the idiosyncratic errors have no serial correlation.

        It is Jochmans' portmanteau test if there are five clusters for each of its moments, and
        otherwise ``ar_test(2)``. Both allow for the estimated coefficients, and for an error
        variance that differs between entities and periods.

        References
        ----------
        Jochmans, K. (2020). Testing for correlation in error-component models. Journal of Applied
        Econometrics 35, 860-878.

        Examples
        --------
        >>> import dynpanel as dp
        >>> wages = dp.datasets.load("wages")
        >>> res = dp.FixedEffects.from_formula("wks ~ lwage", wages, entity="id", time="year").fit()
        >>> test = res.serial_correlation_test()
        >>> test.name, test.df
        ('Portmanteau test', 20)
        """
        return self._state.keep("serial_correlation", lambda: _any_order_test(self._state))

    def ar_test(self, order: int = 2) -> HypothesisTest:
        """Test for serial correlation in the differenced residuals (Arellano and Bond 1991).

        Parameters
        ----------
        order : int, default 2
            Differencing itself causes it at order 1.

        Examples
        --------
        >>> import dynpanel as dp
        >>> wages = dp.datasets.load("wages")
        >>> res = dp.FixedEffects.from_formula("wks ~ lwage", wages, entity="id", time="year").fit()
        >>> res.ar_test(1).pvalue < 0.01
        True
        """
        order = count("order", order)
        return self._state.keep_among(f"ar{order}", lambda: arellano_bond_tests(self._state, order))

    @property
    def _predates_the_tests(self) -> bool:
        """Such results keep the tests that they had, and may have lost their data."""
        return self._record.recipe.edition == 1

    @property
    def _summarises_serial_correlation(self) -> bool:
        return True

    def _checks(self) -> list[Finding]:
        """Test for serial correlation, if the estimate or its standard errors rest on none."""
        if self._record.having(Role.RESPONSE):
            finding = "The errors seem serially correlated, which biases the estimates."
            remedy = "Add a lag of the response, or use GMM with later lags as instruments."
        elif self.cov_type == "nonrobust":
            finding = "The errors seem serially correlated, so classical standard errors mislead."
            remedy = "Use cov_type='robust'."
        else:
            return super()._checks()
        if self._predates_the_tests:
            return super()._checks()
        if any(found.kind == "bias" for found in self._record.findings):
            finding = "The residuals are serially correlated, which the bias alone may cause."
            remedy = "Cure that, and test again."
        rejected = warning("Serial correlation", "test", finding, remedy)
        passed = "There is no sign of serial correlation in the errors."
        return [*super()._checks(), of_test(self.serial_correlation_test(), passed, rejected)]

    def _summary_tests(self, sargan: bool = True) -> list[HypothesisTest]:
        if self._predates_the_tests or not self._summarises_serial_correlation:
            return super()._summary_tests()
        return [self.serial_correlation_test(), *super()._summary_tests()]

    def _keep_all(self) -> None:
        super()._keep_all()
        if not self._predates_the_tests:
            self.serial_correlation_test()
            self.ar_test(1)
            self.ar_test(2)
