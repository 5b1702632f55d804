"""The results of difference and system GMM."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dynpanel._options import count, flag
from dynpanel.base.results import PanelResults
from dynpanel.base.state import FitState
from dynpanel.core.serial_correlation import ar_tests
from dynpanel.core.singular import describe_estimator
from dynpanel.findings import Finding
from dynpanel.gmm.diagnostics import confidence, diagnosis, spec_tests, strength
from dynpanel.gmm.estimate import GMMDetails
from dynpanel.gmm.instruments.instrument_set import instruments_frame, instruments_table
from dynpanel.gmm.state import GMMState
from dynpanel.inference import HypothesisTest
from dynpanel.panel.transforms import TRANSFORMS
from dynpanel.postestimation.coefficients import shown_topics
from dynpanel.postestimation.confidence_sets import ConfidenceSet, read_target
from dynpanel.tables.summary import Facts, Table


class GMMResults(PanelResults):
    """The results of `DifferenceGMM` and `SystemGMM`.

    Beyond `PanelResults`, they have the instruments and the specification tests.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.DifferenceGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
    >>> res.instruments["count"].to_dict()
    {'gmm(n, lags=(2, None), eq="diff")': 28, 'iv(w, eq="diff")': 1}
    """

    _state_class = GMMState
    _state: GMMState
    _details: GMMDetails

    def _start(self, state: FitState) -> None:
        super()._start(state)
        options = self._details.fit_options
        is_classical = options.steps == 1 and self.cov_type == "nonrobust"
        if options.conventions == "xtabond2" and not is_classical:
            self.df_resid_inference = self._record.n_clusters - self.k_constant

    def _keep_all(self) -> None:
        super()._keep_all()
        self.diff_hansen_test()
        self.cross_section_test()
        self.ar_test(3)

    @property
    def n_instruments(self) -> int:
        """The number of instruments, not counting redundant ones."""
        return self._details.n_instruments

    @property
    def instruments(self) -> pd.DataFrame:
        """Each block of instruments: its equation, its ``columns``, and how many ``count``."""
        return instruments_frame(self._details.blocks)

    @property
    def iterations(self) -> int:
        """The number of steps, or of iterations of the continuously updated estimator."""
        return self._details.iterations

    @property
    def variance_ratio(self) -> float:
        """The variance ratio in the first-step weight."""
        return self._details.variance_ratio

    def hansen_test(self) -> HypothesisTest:
        """Test the overidentifying restrictions by the two-step criterion (Hansen 1982).

        It is robust to heteroskedasticity, but many instruments weaken it.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> res = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year").fit()
        >>> res.hansen_test().df
        27
        """
        return self._state.hansen()

    def sargan_test(self) -> HypothesisTest:
        """Test the linear overidentifying restrictions by the one-step criterion (Sargan 1958).

        It needs homoskedastic errors whose covariance is that of the first-step weight.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> res = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year").fit()
        >>> res.sargan_test().df
        27
        """
        return self._state.keep("sargan", lambda: spec_tests.sargan(self._state))

    def ar_test(self, order: int = 2) -> HypothesisTest:
        """Test for serial correlation in the differenced residuals (Arellano and Bond 1991).

        Differencing causes it at order 1. At order 2 it makes the second lag an invalid instrument.

        Parameters
        ----------
        order : int, default 2

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> res = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year").fit()
        >>> round(res.ar_test(2).statistic, 2)
        -1.12
        """
        order = count("order", order)
        return self._state.keep_among(
            f"ar{order}",
            lambda: ar_tests(spec_tests.serial_correlation(self._state, order)),
        )

    def diff_hansen_test(
        self, terms: str | list[str] | None = None, *, corrected: bool = False
    ) -> pd.DataFrame:
        """Test each block of instruments, given that the others are valid.

        The model is estimated again without the block, weighted by the matching part of the full
        model's moment covariance.

        Parameters
        ----------
        terms : str or list of str, optional
            Test instead, in one row, all the instruments made from these variables. A block's
            name in `instruments` picks that block.
        corrected : bool, default False
            Take the moment covariance at the estimate without the block, for both criteria. That
            holds the size in small samples, where the usual test of the level instruments
            over-rejects. It costs a pass over the data for each row.

        Returns
        -------
        DataFrame
            A row for each block, and in a system one for all GMM-style level instruments. It has
            the difference (``statistic``, ``df``, ``pvalue``), Hansen's test without the block
            (``hansen_without``, ``df_without``, ``pvalue_without``), and a ``note`` where there
            is no test, or none to rely on.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> res = dp.SystemGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
        >>> int(res.diff_hansen_test().loc["all level instruments", "df"])
        7
        """
        corrected = flag("corrected", corrected)
        if terms is not None:
            names = np.atleast_1d(terms).tolist()
            return spec_tests.difference_in_hansen(self._state, names, corrected)
        return self._state.keep(
            "diff_hansen_corrected" if corrected else "diff_hansen",
            lambda: spec_tests.difference_in_hansen(self._state, None, corrected),
        )

    def cross_section_test(self) -> HypothesisTest:
        """Test for common factors in the errors (Sarafidis, Yamagata and Robertson 2009).

        Factors invalidate the response's instruments. This is the difference-in-Hansen test of
        those, given that the regressors' are valid. If it rejects, see `FactorGMM`.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms, formula = dp.datasets.load("snmesp"), "n ~ L.n + pred(w)"
        >>> res = dp.SystemGMM.from_formula(formula, firms, entity="firm", time="year").fit()
        >>> res.cross_section_test().df
        27
        """
        return self._state.keep(
            "cross_section", lambda: spec_tests.cross_section_dependence(self._state)
        )

    def underidentification_test(self) -> HypothesisTest:
        """Test whether the instruments fail to identify some combination of the coefficients.

        It is the robust Cragg-Donald test that ``E[Z'X]`` has less than full rank. A rejection
        is the good outcome, though it does not show that the instruments are strong. It takes
        a search; `instrument_strength` tests the same in closed form.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> res = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year").fit()
        >>> res.underidentification_test().df
        28
        """
        return self._state.keep(
            "underidentification", lambda: spec_tests.underidentification(self._state)
        )

    def instrument_strength(self) -> pd.DataFrame:
        """Test whether the instruments identify the coefficients, jointly and by regressor.

        A rejection is the good outcome. The statistics are robust, and follow the clusters.

        Returns
        -------
        DataFrame
            The row ``"Kleibergen-Paap"`` is for the combination of regressors that the instruments
            predict worst. Each instrumented regressor has a row with Sanderson and Windmeijer's
            test, given the other regressors. ``statistic``, ``df`` and ``pvalue`` are the score
            test's, ``partial_f`` is the Wald statistic over ``df``, and a ``note`` says where there
            is no test, or none to rely on.

        References
        ----------
        Kleibergen, F. and R. Paap (2006). Generalized reduced rank tests using the singular value
        decomposition. *Journal of Econometrics* 133, 97-126.

        Sanderson, E. and F. Windmeijer (2016). A weak instrument F-test in linear IV models with
        multiple endogenous variables. *Journal of Econometrics* 190, 212-221.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms, formula = dp.datasets.load("empluk"), "n ~ L.n + endog(w) + k"
        >>> res = dp.DifferenceGMM.from_formula(formula, firms, entity="firm", time="year").fit()
        >>> list(res.instrument_strength().index)
        ['Kleibergen-Paap', 'L.n', 'w']
        """
        return self._state.keep("strength", lambda: strength.instrument_strength(self._state))

    def andrews_lu(self) -> pd.Series:
        """Return the selection criteria of Andrews and Lu (2001). Lower is better.

        Each is Hansen's statistic less a bonus for its degrees of freedom: 2 each for ``aic``,
        ``log G`` for ``bic`` and ``2.01 log log G`` for ``hqic``, with G clusters. They are NaN if
        there is no Hansen test.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> res = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year").fit()
        >>> list(res.andrews_lu().index)
        ['aic', 'bic', 'hqic']
        """
        df = self.n_instruments - len(self._record.params)
        n_clusters = self._record.clusters.count
        statistic = self._details.hansen / self._state.cluster_factor
        return pd.Series(spec_tests.andrews_lu(statistic, df, n_clusters))

    def confidence_set(
        self, term: str | None = None, alpha: float = 0.05, long_run: bool = False
    ) -> ConfidenceSet:
        """Return a confidence set that holds even if the term's instruments are weak.

        It inverts Kleibergen's (2005) K test, in one pass over the data. It needs one response,
        linear moments, and more clusters than instruments.

        Parameters
        ----------
        term : str, optional
            A parameter's name, or a linear combination such as ``"L.y + L2.y"``. By default the
            persistence, which is the sum of the coefficients of the response's lags.
        alpha : float, default 0.05
            The significance level: 0.05 gives a 95% set.
        long_run : bool, default False
            Take the term's long-run effect. Name the regressor as `long_run` does, without lags.

        Returns
        -------
        ConfidenceSet

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> model = dp.DifferenceGMM.from_formula("n ~ L.n + k", firms, entity="firm", time="year")
        >>> model.fit().confidence_set("L.n").wald_is_reliable
        False
        """
        self._state.require_set()
        target = read_target(self._record, term, long_run)
        return self._set_of(target, alpha, shown_topics(self))

    def _checks(self) -> list[Finding]:
        found = [*super()._checks(), diagnosis.overidentification(self._state)]
        order: int | None = 2  # earlier versions' results without data have kept this test
        if self._state.has_model:
            order = diagnosis.order_to_test(self._state.design)
            found += diagnosis.level_instruments(self._state)
        if order is not None and self._state.can_give(f"ar{order}"):
            found.append(diagnosis.serial_correlation(self._record, self.ar_test(order), order))
        wald = confidence.wald_findings(self._state, self._set_of)
        if self._state.has_model:
            found += diagnosis.underidentification(self._state, wald)
        return found if self._sets else found + wald

    def _further_checks(self) -> list[Finding]:
        return list(diagnosis.further_checks(self._state))

    def _summary_facts(self) -> Facts:
        options = self._details.fit_options
        facts: Facts = [
            ("Instruments", self.n_instruments),
            ("Transformation", TRANSFORMS[self._details.options.transform].name),
            ("Estimator", describe_estimator(options.steps, self._details.substitute)),
            ("First-step weight", options.weight),
        ]
        if options.variance_ratio is not None:
            facts.append(("Variance ratio", self.variance_ratio))
        if options.conventions:
            facts.append(("Conventions", options.conventions))
        if options.homoskedastic:
            facts.append(("Error covariance", options.homoskedastic))
        iterates = options.steps not in (1, 2)
        if iterates:
            facts.append(("Iterations", self.iterations))
        if iterates or self._details.options.ahn_schmidt:
            facts.append(("Converged", "yes" if self.converged else "no"))
        return facts

    def _summary_tables(self, alpha: float) -> list[Table]:
        return [
            *super()._summary_tables(alpha),
            instruments_table(self._details.blocks, "Instruments"),
        ]

    def _summary_tests(self, sargan: bool = True) -> list[HypothesisTest]:
        tests = [self.ar_test(1), self.ar_test(2), self.hansen_test()]
        if sargan:
            tests.append(self.sargan_test())
        return tests + super()._summary_tests()
