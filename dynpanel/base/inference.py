"""The methods of results that need only the coefficients and their covariance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NoReturn

import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from dynpanel.core.fit import Fit
from dynpanel.exceptions import DynpanelError
from dynpanel.postestimation import effects, figures, nonlinear, wald
from dynpanel.postestimation.coefficients import Coefficients
from dynpanel.postestimation.derived import DerivedResults
from dynpanel.postestimation.dynamics import read_dynamics


class FitInference(Coefficients):
    """Tests of terms and of smooth functions, and the effects that the dynamics imply."""

    record: Fit

    def cautions(self) -> list[str]:
        """Return what any table of the coefficients, or of functions of them, must say."""
        raise NotImplementedError

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test, for each term, that the coefficients of all its columns are zero.

        Parameters
        ----------
        skip_single : bool, default False
            Leave out the terms that have one column.
        extra_constraints : list of (name, hypothesis), optional
            Further rows, each with what `wald_test` takes.
        combine_terms : list of str, optional
            Further rows, each for all the terms whose names contain that text.
        scalar : bool, default True
        """
        hypotheses = wald.term_hypotheses(self.record, skip_single, combine_terms)
        hypotheses += list(extra_constraints or ())
        tests = [(name, self.wald_test(r_matrix, scalar=scalar)) for name, r_matrix in hypotheses]
        return wald.tabulated(tests, self.use_t)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse, since statsmodels' version needs its own formula objects."""
        raise DynpanelError(
            "t_test_pairwise is not supported. Name the pairs, as in "
            't_test("C(g)[T.b] = C(g)[T.c]"), or test the whole term with wald_test_terms().'
        )

    def nonlinear_test(
        self, function: str | Sequence[str] | nonlinear.Function, value: Any = 0.0
    ) -> nonlinear.NonlinearTest:
        """Estimate smooth functions of the parameters, and test them by the delta method.

        Parameters
        ----------
        function : str, list of str, or callable
            An expression in the parameters' names, such as ``"x / (1 - L.y)"``. It may end with
            ``= 1`` or another expression, may use ``exp``, ``log``, ``sqrt``, ``abs`` and ``np``,
            and is run as code. A callable takes ``params`` and returns a number, or several in a
            list, dict or Series.
        value : float or array_like, default 0
            What each function equals under the null hypothesis, unless its text says so.

        Returns
        -------
        DerivedResults
            With the joint test's ``statistic``, ``pvalue`` and ``df`` besides.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> model = dp.DifferenceGMM.from_formula(
        ...     "n ~ L.n + L(0/1).w + k", firms, entity="firm", time="year"
        ... )
        >>> round(model.fit().nonlinear_test("k / (1 - L.n) = 1").pvalue, 2)
        0.2
        """
        test = nonlinear.nonlinear_test(self.record, self.df_resid_inference, function, value)
        test.repeat_cautions(self.cautions)
        return test

    def long_run(self) -> DerivedResults:
        r"""Return the effects of lasting unit changes in regressors, once the response settles.

        Each is the sum of a regressor's coefficients over one minus the sum of the response's,
        :math:`\sum_j \beta_j / (1 - \sum_j \lambda_j)`, or :math:`A(1)^{-1} B(1)` with several
        responses. The intercept, the time effects and the terms of ``cre`` are left out.

        A difference adds nothing to a sum that has the level too. A variable that appears only in
        differences keeps its ``D.``: the row is the effect of a lasting change in that difference.
        An interaction or a power has its own row. It warns if the dynamics are not stable.

        Returns
        -------
        DerivedResults
            With delta-method standard errors from the joint covariance. Its table says if
            weak instruments put them in doubt.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> model = dp.DifferenceGMM.from_formula(
        ...     "n ~ L.n + L(0/1).w + k", firms, entity="firm", time="year"
        ... )
        >>> model.fit().long_run().params.round(2).to_dict()
        {'w': -0.51, 'k': 0.78}
        """
        derived = effects.long_run(self.record, self.df_resid_inference)
        derived.repeat_cautions(self.cautions)
        return derived

    def response_to(
        self, regressor: str, periods: int = 10, *, permanent: bool = True, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Trace the response after a unit change in a regressor, with all the others held fixed.

        Parameters
        ----------
        regressor : str
            Without its lags, as `long_run` names it.
        periods : int, default 10
            The last period to show. The change comes in period 0, and a lead acts before that.
        permanent : bool, default True
            Whether the change lasts. If so the path tends to the long-run effect.
        alpha : float, default 0.05
            The significance level of each period's delta-method interval.

        Returns
        -------
        DataFrame
            ``effect``, ``std_err``, ``lower`` and ``upper`` by period. With several responses,
            these four stand under the name of each.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> model = dp.DifferenceGMM.from_formula(
        ...     "n ~ L.n + L(0/1).w + k", firms, entity="firm", time="year"
        ... )
        >>> model.fit().response_to("k", 2)["effect"].round(2).tolist()
        [0.32, 0.51, 0.62]
        """
        critical = self.critical_value(alpha)
        return effects.response_to(self.record, regressor, periods, permanent, critical)

    def plot_response(
        self,
        regressor: str,
        periods: int = 10,
        *,
        permanent: bool = True,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Plot `response_to`, which describes the options, with its band.

        A dashed line marks the long-run effect of a permanent change, if the dynamics are stable.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> model = dp.DifferenceGMM.from_formula("n ~ L.n + k", firms, entity="firm", time="year")
        >>> res = model.fit()
        >>> res.plot_response("k").axes[0].get_ylabel()
        'Change in n'
        """
        paths = self.response_to(regressor, periods, permanent=permanent, alpha=alpha)
        dynamics = read_dynamics(self.record)
        limits = None
        if permanent and dynamics.largest_root(self.record.coefficients) < 1:
            long_run = self.long_run().params.to_numpy().reshape(len(dynamics.responses), -1)
            limits = long_run[:, dynamics.place(regressor)]
        change = f"a {'permanent' if permanent else 'one-period'} unit increase in {regressor}"
        return figures.draw_response(paths, limits, dynamics.responses, change, alpha, ax)
