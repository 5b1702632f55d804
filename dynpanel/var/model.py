"""The panel VAR."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dynpanel._options import choice, count
from dynpanel._typing import Mask
from dynpanel.base import signatures
from dynpanel.base.model import PanelModel
from dynpanel.core.covariance import CovarianceOptions, read_covariance_options
from dynpanel.exceptions import DynpanelError
from dynpanel.findings import Finding, note, report
from dynpanel.formula.terms import Term
from dynpanel.gmm.estimate import estimate_gmm
from dynpanel.gmm.options import GMMFitOptions, GMMOptions
from dynpanel.gmm.preparation import Equations, prepare
from dynpanel.panel.design.design import Design
from dynpanel.panel.read.source import Source
from dynpanel.postestimation.coefficients import state_of
from dynpanel.qml.preparation import likelihood_design, projection_option
from dynpanel.two_stage.estimate import (
    JointCovarianceOptions,
    SecondStageOptions,
    TwoStageDetails,
    doubtful_in_second_stage,
    estimate_two_stage,
)
from dynpanel.two_stage.first_stage import on_same_grid
from dynpanel.two_stage.preparation import (
    FirstEquation,
    SecondEquation,
    prepare_second_stage,
    split_instruments,
)
from dynpanel.two_stage.results import level_equation
from dynpanel.var import methods
from dynpanel.var.estimate import (
    LeastSquares,
    TransformedLikelihood,
    estimate_least_squares,
    estimate_likelihood,
    prepare_least_squares,
)
from dynpanel.var.method_results import GMMVARResults, LikelihoodVARResults, TwoStageVARResults
from dynpanel.var.methods import METHODS, USE_GMM
from dynpanel.var.order import LagOrder, compare_orders, with_lags
from dynpanel.var.results import PanelVARResults, process_findings

Estimator = TransformedLikelihood | LeastSquares | Equations | SecondEquation
_SECOND_STAGE = note(
    "Second stage",
    "The intercept and the time-invariant regressors come from the second stage, by 2SLS in each "
    "equation.",
)


class PanelVAR(signatures.PanelVAR, PanelModel):
    r"""A vector autoregression with entity effects, for few periods (Juodis 2018).

    Write it as ``a + b ~ L.a + L.b + x``. Every equation has the same regressors, and parameters
    are named as in ``a:L.b``. Time-invariant regressors are estimated by the second stage of
    `TwoStage`, equation by equation. Make it with `from_formula`, which also takes these options.

    Parameters
    ----------
    method : str, default "tml"
        ``"tml"`` and ``"tml-stationary"``: the transformed likelihood, with a free or a stationary
        first period. ``"fdols"``, ``"fdls"`` and ``"fdols-corrected"``: least squares in first
        differences, and two corrections. ``"within"`` and ``"within-corrected"``. ``"difference"``
        and ``"system"``: GMM, which alone takes further lags, ``pred()``, ``endog()`` and
        instruments. The summary says when the method is consistent.
    projection : {"all", "mean"} or list of str
        For the likelihood, as in `FixedEffectsQML`.
    transform, collapse, max_lag, auto_instruments, pca
        For GMM, as in `DifferenceGMM`.

    Notes
    -----
    .. math:: y_{it} = \Phi_1 y_{i,t-1} + \dots + \Phi_p y_{i,t-p} + B x_{it} + \eta_i + u_{it},
        \qquad \operatorname{Var} u_{it} = \Sigma

    References
    ----------
    Juodis, A. (2018). First difference transformation in panel VAR models: Robustness, estimation,
    and inference. Econometric Reviews 37(6), 650-693.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.PanelVAR.from_formula(
    ...     "n + w ~ L.n + L.w", dp.datasets.load("snmesp"),
    ...     entity="firm", time="year", time_effects=True,
    ... ).fit()
    >>> round(float(res.params["n:L.w"]), 4), round(float(res.bse["n:L.w"]), 4)
    (0.0825, 0.0352)
    """

    title = "Panel VAR"
    _takes_weights = "by entity"
    estimator: Estimator
    first: PanelVAR | None  # with time-invariant regressors, the model without them

    def __init__(
        self,
        source: Source,
        *,
        method: str = "tml",
        projection: str | Sequence[str] = "all",
        transform: str = "fd",
        collapse: bool = False,
        max_lag: int | None = None,
        auto_instruments: bool = True,
        pca: bool | int | float = False,
    ) -> None:
        self.method = choice("method", method, list(METHODS))
        self.title = f"Panel VAR: {METHODS[method].title}"
        given = {
            "projection": projection_option(projection),
            "transform": transform,
            "collapse": collapse,
            "max_lag": max_lag,
            "auto_instruments": auto_instruments,
            "pca": pca,
        }
        options = methods.family_options(method, given)
        super().__init__(source, method=method, **options)
        methods.check_autoregression(source.spec)
        if not source.spec.invariant:
            self.first = None
            self.estimator = _one_stage(source, method, options)
            return
        of_first, of_second = split_instruments(source)
        varying = source.spec.first_stage(of_first)
        self.first = PanelVAR(replace(source, spec=varying, formula=str(varying)), **self.options)
        spec = replace(source.spec, instruments=of_first + of_second)
        first = FirstEquation.of_design(self.first.design)
        self.estimator = prepare_second_stage(source, spec, of_second, first, auto_instruments)

    @property
    def design(self) -> Design:
        """The design of the estimator."""
        return self.estimator.design

    @design.setter
    def design(self, design: Design) -> None:
        self.estimator = replace(self.estimator, design=design)

    @property
    def equations(self) -> Equations:
        """The equations of GMM, which its specification tests read."""
        if not isinstance(self.estimator, Equations):
            raise AttributeError("Only a VAR that is estimated by GMM in one stage has equations.")
        return self.estimator

    @property
    def equation(self) -> SecondEquation:
        """The second stage's equation, which its confidence sets read."""
        if not isinstance(self.estimator, SecondEquation):
            raise AttributeError("Only a VAR with time-invariant regressors has a second stage.")
        return self.estimator

    @property
    def explicit_formula(self) -> str:
        """The formula with its ranges expanded and every role and instrument written out."""
        if isinstance(self.estimator, Equations):
            return str(self.estimator.explicit)
        if not isinstance(self.estimator, SecondEquation):
            return super().explicit_formula
        if self.first is not None and isinstance(self.first.estimator, Equations):
            return str(self.estimator.explicit(self.first.estimator.explicit.instruments))
        return str(self.estimator.explicit(()))

    @property
    def sampled(self) -> Mask:
        """The entities of the grid that have a say in the estimate."""
        if isinstance(self.estimator, SecondEquation):
            return self.estimator.entities
        return super().sampled

    @property
    def used_rows(self) -> Mask:
        """The rows that enter an equation."""
        if isinstance(self.estimator, Equations):
            return self.estimator.used_rows
        return super().used_rows

    @property
    def given_variables(self) -> set[Term]:
        """The variables whose instruments the formula gives."""
        if isinstance(self.estimator, Equations):
            return self.estimator.given_variables
        return set() if self.first is None else self.first.given_variables

    def covariance_options(
        self, cov_type: str, cov_kwds: Mapping[str, Any] | None, use_t: bool
    ) -> CovarianceOptions:
        """Read the covariance options, for the entities of either stage if there are two."""
        if not isinstance(self.estimator, SecondEquation):
            return super().covariance_options(cov_type, cov_kwds, use_t)
        return read_covariance_options(self.source, self.estimator.rows, cov_type, cov_kwds, use_t)

    def doubtful_standard_errors(self, cov_options: CovarianceOptions) -> list[Finding]:
        """Check the standard errors. A first stage has spoken for itself."""
        if self.first is None:
            return super().doubtful_standard_errors(cov_options)
        return doubtful_in_second_stage(self.design, cov_options, self.first.design)

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        *,
        root: str = "admissible",
        steps: int | str = 2,
        weight: str = "full",
        small: bool = False,
        correction: str = "windmeijer",
        singular: str = "fallback",
        conventions: str | None = None,
    ) -> PanelVARResults:
        """Estimate all the equations. No starting values are needed.

        Parameters
        ----------
        cov_type : {"robust", "cluster", "nonrobust"}
            The sandwich by entity, with Windmeijer's correction after two steps of GMM; the same
            by ``cov_kwds={"groups": "column"}``; or the inverse Hessian or classical formula,
            which least squares in first differences does not have.
        cov_kwds : dict, optional
        use_t : bool, default False
            Use t and F, not the normal and chi-squared distributions.
        root : {"admissible", "global", "smallest"}
            Which maximum of the likelihood: the highest of those that imply no negative variance,
            if there is one; the highest of all; or that with the smallest spectral norm of Phi.
        steps, weight, small, correction, singular, conventions
            For GMM, as in `DifferenceGMM.fit`. Later steps weight all the equations jointly.
            ``singular`` also applies to a second stage.

        Returns
        -------
        PanelVARResults

        Examples
        --------
        >>> import dynpanel as dp
        >>> model = dp.PanelVAR.from_formula(
        ...     "n + w ~ L(1/2).(n + w)", dp.datasets.load("snmesp"),
        ...     entity="firm", time="year", method="difference",
        ... )
        >>> model.fit(steps=1).coefs.shape
        (2, 2, 2)
        """
        given = {
            "root": root,
            "steps": steps,
            "weight": weight,
            "small": small,
            "correction": correction,
            "conventions": conventions,
        }
        if self.first is None or METHODS[self.method].family == methods.GMM:
            given["singular"] = singular
        options = methods.family_options(self.method, given)
        results = self._estimate(cov_type, cov_kwds, use_t, options, singular)
        report([methods.consistency(self.method), *process_findings(state_of(results))])
        return results

    def _estimate(
        self,
        cov_type: str,
        cov_kwds: Mapping[str, Any] | None,
        use_t: bool,
        options: dict[str, Any],
        singular: str,
    ) -> PanelVARResults:
        cov_options = self.covariance_options(cov_type, cov_kwds, use_t)
        estimator = self.estimator
        if isinstance(estimator, TransformedLikelihood):
            root = options["root"]
            estimate, maximum = estimate_likelihood(estimator, self.param_names, root, cov_options)
            return LikelihoodVARResults(self, estimate, cov_options, options, maximum)
        if isinstance(estimator, LeastSquares):
            estimate = estimate_least_squares(estimator, cov_options)
            return PanelVARResults(self, estimate, cov_options, options, None)
        if isinstance(estimator, Equations):
            estimate, details = estimate_gmm(estimator, GMMFitOptions(**options), cov_options)
            if (n_equations := len(self.design.responses)) > 1:
                each = details.n_instruments // n_equations
                listed = f"Each equation has the {each:,} instruments listed."
                report([note("Instruments by equation", f"{listed} The tests span all equations.")])
            return GMMVARResults(self, estimate, cov_options, options, details)

        assert self.first is not None
        first = self.first.fit(cov_type, cov_kwds, use_t, **options)
        cov_options = JointCovarianceOptions.of(cov_options, state_of(first).record)
        estimate, second = estimate_two_stage(
            estimator,
            on_same_grid(estimator, state_of(first).record, state_of(first).influence()),
            SecondStageOptions(singular=singular),
            cov_options,
            level_equation(first),
            "method='difference'",
        )
        report([_SECOND_STAGE])
        stages = TwoStageDetails(first, second)
        return TwoStageVARResults(
            self, estimate, cov_options, options | {"singular": singular}, stages
        )

    def select_order(self, maxlags: int = 3, **fit_options: Any) -> LagOrder:
        """Compare the lag orders 1 to ``maxlags`` by the GMM criteria of Andrews and Lu (2001).

        The formula's own lags of the responses are replaced. Every order is fitted to the rows
        and the instruments of the highest, so that the criteria are comparable. With
        time-invariant regressors, these are the orders of the first stage.

        Parameters
        ----------
        maxlags : int, default 3
        **fit_options
            Those of `fit`.

        Returns
        -------
        LagOrder

        Examples
        --------
        >>> import dynpanel as dp
        >>> model = dp.PanelVAR.from_formula(
        ...     "n + w ~ L.n + L.w", dp.datasets.load("snmesp"),
        ...     entity="firm", time="year", time_effects=True, method="difference",
        ... )
        >>> model.select_order(3).bic
        1
        """
        if METHODS[self.method].family != methods.GMM:
            raise DynpanelError(f"method={self.method!r} takes only one lag. {USE_GMM}")
        if self.first is not None:
            return self.first.select_order(maxlags, **fit_options)
        maxlags = count("maxlags", maxlags)
        highest = PanelVAR(with_lags(self.source, self.design, maxlags), **self.options)
        call = inspect.signature(self.fit).bind(**fit_options)
        call.apply_defaults()
        cov_options = highest.covariance_options(*call.args)
        options = GMMFitOptions(**methods.family_options(self.method, call.kwargs))
        return compare_orders(highest.equations, maxlags, options, cov_options)

    def __repr__(self) -> str:
        return f"<PanelVAR by {self.method}: {self.formula}>"


def _one_stage(source: Source, method: str, options: Mapping[str, Any]) -> Estimator:
    """Return the estimator of a formula without time-invariant regressors."""
    family = METHODS[method].family
    if family == methods.GMM:
        return prepare(source, source.spec, GMMOptions(method == "system", **options))
    methods.check_first_order(source.spec, method)
    if family == methods.LEAST_SQUARES:
        return prepare_least_squares(source, method)
    design, projection = likelihood_design(source, source.spec, options["projection"], levels=False)
    return TransformedLikelihood(design, projection, stationary=method == "tml-stationary")
