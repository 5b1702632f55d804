"""The multi-factor models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dynpanel._options import choice, count, flag
from dynpanel.base import signatures
from dynpanel.base.model import no_instruments
from dynpanel.core.singular import SINGULAR
from dynpanel.factor import duration, preparation
from dynpanel.factor.arrays import FactorArrays
from dynpanel.factor.estimate import estimate_gmm, estimate_qml
from dynpanel.factor.likelihood import FactorLikelihood
from dynpanel.factor.methods import METHODS
from dynpanel.factor.preparation import FactorModel
from dynpanel.factor.results import FactorGMMResults, FactorQMLResults
from dynpanel.factor.starts import Starts
from dynpanel.factor.variables import Observed
from dynpanel.formula.instruments import named_variables
from dynpanel.formula.terms import Term
from dynpanel.panel.read.source import Source
from dynpanel.runtime import memory


def _read_starts(n_starts: int | None, seed: int) -> Starts:
    number = None if n_starts is None else count("n_starts", n_starts)
    return Starts(number, count("seed", seed, 0))


class FactorGMM(signatures.FactorGMM, FactorModel):
    r"""GMM for a short panel whose errors have common factors (Juodis and Sarafidis 2014).

    Make it with `from_formula`, which takes these options.

    Parameters
    ----------
    method : {"fivu", "fivr", "qld", "qd", "linear", "projection"}
        The unrestricted or restricted factor IV estimator of Robertson and Sarafidis; the
        quasi-long-differences of Ahn, Lee and Schmidt; the quasi-differences of Holtz-Eakin, Newey
        and Rosen, for one factor; or Hayakawa's linearised or projection estimator.
    n_factors : int or "bic", default 1
        The number of unobserved factors, or the criterion that chooses it.
    entity_effects : bool, default False
        Add additive entity effects, which count as an observed factor.
    observed_factors : str, list of str, Series or DataFrame, optional
        Known factors with unknown loadings: columns that are the same for all entities in a
        period, or a table indexed by the time.
    max_lag : int, optional
        Instrument each period with only this many of each variable's latest valid values: lags 1 to
        ``max_lag`` of the response, but 0 to ``max_lag - 1`` of a ``pred()`` regressor.

    Notes
    -----
    The model is :math:`y_{it} = w_{it}'\theta + \lambda_i' f_t + \varepsilon_{it}`, where
    :math:`w_{it}` may hold lags of the response. It has no intercept, unless it has time effects.
    The regressors are their own instruments: in every period if strictly exogenous, up to t if
    ``pred()``, and up to t - 1 if ``endog()``.

    References
    ----------
    Juodis, A. and V. Sarafidis (2014). Fixed T dynamic panel data estimators with multi-factor
    errors. UvA-Econometrics Discussion Paper 2014/07, sections 3.1 to 3.5.

    Examples
    --------
    >>> import dynpanel as dp
    >>> data, truth = dp.simulation.JuodisSarafidis(n_entities=5000, delta=0.3)(seed=1)
    >>> res = dp.FactorGMM.from_formula("y ~ L.y + pred(x)", data).fit()
    >>> res.params.round(1).to_dict()
    {'L.y': 0.4, 'x': 0.6}
    >>> res.n_instruments, res.hansen_test().df
    (20, 7)
    """

    title = "GMM with common factors"
    _ways_to_shrink = "Use max_lag, or fewer periods, regressors, factors or starts."

    def __init__(
        self,
        source: Source,
        *,
        method: str = "fivu",
        n_factors: int | str = 1,
        entity_effects: bool = False,
        observed_factors: Observed = None,
        max_lag: int | None = None,
    ) -> None:
        super().__init__(
            source, method=method, n_factors=n_factors, entity_effects=entity_effects,
            observed_factors=observed_factors, max_lag=max_lag,
        )  # fmt: skip
        self._method = choice("method", method, list(METHODS))
        given_factors = preparation.number_of_factors(n_factors, method)
        if max_lag is not None:
            max_lag = count("max_lag", max_lag)
        preparation.check_instruments(source.spec)
        projection = "all" if method == "projection" else None
        self._prepare(given_factors, entity_effects, observed_factors, max_lag, projection)
        preparation.check_method(method, self.design, self.regression)

    @property
    def given_variables(self) -> set[Term]:
        return named_variables(self.design.spec)

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        *,
        steps: int = 2,
        singular: str = "fallback",
        n_starts: int | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> FactorGMMResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"robust", "cluster", "nonrobust"}
            ``"robust"`` clusters by entity, and after two steps has Windmeijer's correction.
            ``"cluster"`` does the same by ``cov_kwds={"groups": "column"}``.
        cov_kwds : dict, optional
        use_t : bool, default False
            Use t and F, not the normal and chi-squared distributions.
        steps : {2, 1}
        singular : {"fallback", "pivot", "pinv"}
            What to do if the clusters are too few for a second step, as in `DifferenceGMM.fit`.
        n_starts : int, optional
            The number of starting values: by default, ten for each factor.
        seed : int, default 0
            The seed of the starts that are random.
        progress : bool, default True
            Warn beforehand if the fit will be long, and show how far a long search has come.

        Returns
        -------
        FactorGMMResults

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("snmesp")
        >>> model = dp.FactorGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year")
        >>> res = model.fit(steps=1, n_starts=20)
        >>> res.converged, res.n_starts
        (True, 20)
        """
        starts = _read_starts(n_starts, seed)
        cov_options = self.covariance_options(cov_type, cov_kwds, use_t)
        preparation.check_steps(steps, cov_type, self._method)
        choice("singular", singular, SINGULAR)
        n_factors = self.factor_options.n_factors
        seconds = duration.gmm_seconds(self._method, self.regression.arrays, n_factors, starts)
        with duration.watched("FactorGMM", seconds, self._ways_to_shrink, progress) as watch:
            estimate, details = estimate_gmm(self, steps, singular, starts, cov_options, watch)
        options = {"steps": steps, "singular": singular, "n_starts": n_starts, "seed": seed}
        return FactorGMMResults(self, estimate, cov_options, options, details)


class FactorQML(signatures.FactorQML, FactorModel):
    r"""Bai's (2013) quasi-likelihood for a short, balanced panel whose errors have common factors.

    Make it with `from_formula`, which takes these options.

    Parameters
    ----------
    n_factors : int, default 1
        The number of unobserved factors.
    projection : {"all", "initial"}
        What the loadings are projected on, beside a constant and the initial response: the
        regressors of every period, which must be strictly exogenous, or their initial values.
    entity_effects : bool, default False
    observed_factors : str, list of str, Series or DataFrame, optional
        As for `FactorGMM`.
    period_variances : bool, default False
        Give the idiosyncratic error its own variance in each period. Without it, the fit warns if
        the variance plainly changes.

    Notes
    -----
    With :math:`\lambda_i = \Phi z_i + \nu_i`, the likelihood is that of normal vectors
    :math:`y_i - W_i \theta - F \Phi z_i` with covariance :math:`F \Sigma_\nu F' + \sigma^2 I`
    (Juodis and Sarafidis 2014, section 3.8). ``projection="initial"`` allows predetermined
    regressors, but needs their loadings to be independent of the response's, given :math:`z_i`.

    References
    ----------
    Juodis, A. and V. Sarafidis (2014). Fixed T dynamic panel data estimators with multi-factor
    errors. UvA-Econometrics Discussion Paper 2014/07, section 3.8.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("snmesp")
    >>> res = dp.FactorQML.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
    >>> res.params.round(3).to_dict(), round(res.llf, 2)
    ({'L.n': 0.856, 'w': -0.357}, 4272.18)
    """

    title = "Quasi-likelihood with common factors"
    _ways_to_shrink = "Use projection='initial', or fewer periods, regressors, factors or starts."

    def __init__(
        self,
        source: Source,
        *,
        n_factors: int = 1,
        projection: str = "all",
        entity_effects: bool = False,
        observed_factors: Observed = None,
        period_variances: bool = False,
    ) -> None:
        super().__init__(
            source, n_factors=n_factors, projection=projection, entity_effects=entity_effects,
            observed_factors=observed_factors, period_variances=period_variances,
        )  # fmt: skip
        choice("projection", projection, ("all", "initial"))
        self._n_factors = preparation.given_number_of_factors(n_factors)
        self._period_variances = flag("period_variances", period_variances)
        no_instruments(source.spec, "FactorQML")
        preparation.check_likelihood_roles(source.spec, initial=projection == "initial")
        self._prepare(self._n_factors, entity_effects, observed_factors, projection=projection)
        preparation.check_likelihood_sample(self.design, self.regression)

    def _likelihood(self, arrays: FactorArrays) -> FactorLikelihood:
        return FactorLikelihood(arrays, self._n_factors, self._period_variances)

    def _identifies(self, arrays: FactorArrays) -> bool:
        return self._likelihood(arrays).identified()

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        *,
        n_starts: int | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> FactorQMLResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"robust", "cluster", "nonrobust"}
            The sandwich by entity or by ``cov_kwds={"groups": "column"}``, or the inverse Hessian.
        cov_kwds : dict, optional
        use_t : bool, default False
        n_starts : int, optional
        seed : int, default 0
        progress : bool, default True
            As for `FactorGMM.fit`.

        Returns
        -------
        FactorQMLResults

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("snmesp")
        >>> model = dp.FactorQML.from_formula("n ~ L.n + w", firms, entity="firm", time="year")
        >>> model.fit(n_starts=3).factors.shape
        (7, 1)
        """
        starts = _read_starts(n_starts, seed)
        cov_options = self.covariance_options(cov_type, cov_kwds, use_t)
        likelihood = self._likelihood(self.regression.arrays)
        memory.require(likelihood.least_bytes, "The likelihood's derivatives", self._ways_to_shrink)
        seconds = duration.likelihood_seconds(likelihood, starts)
        with duration.watched("FactorQML", seconds, self._ways_to_shrink, progress) as watch:
            if not likelihood.identified():
                what = f"FactorQML with n_factors={self._n_factors}"
                raise preparation.unidentified(self.design, self.regression, what, self._identifies)
            estimate, details = estimate_qml(self, likelihood, starts, cov_options, watch)
        options = {"n_starts": n_starts, "seed": seed}
        return FactorQMLResults(self, estimate, cov_options, options, details)
