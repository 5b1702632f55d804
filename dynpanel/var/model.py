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
from dynpanel.panel.read.source import Source
from dynpanel.postestimation.coefficients import state_of
from dynpanel.qml.preparation import likelihood_variables, projection_option
from dynpanel.two_stage.estimate import (
    SecondStageOptions,
    doubtful_in_second_stage,
    estimate_two_stage,
)
from dynpanel.two_stage.preparation import (
    FirstEquation,
    SecondEquation,
    prepare_second_stage,
    split_instruments,
)
from dynpanel.var import methods
from dynpanel.var.estimate import estimate_least_squares, estimate_likelihood, least_squares_design
from dynpanel.var.method_results import GMMVARResults, LikelihoodVARResults, TwoStageVARResults
from dynpanel.var.methods import METHODS, USE_GMM
from dynpanel.var.order import LagOrder, compare_orders, with_lags
from dynpanel.var.results import PanelVARResults, process_findings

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
    equations: Equations | None = None  # those of GMM, if it estimates the model in one stage
    # With time-invariant regressors: the model without them, and the second stage's equation.
    first: PanelVAR | None = None
    equation: SecondEquation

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
        spec = source.spec
        methods.check_autoregression(spec)
        self._family = METHODS[method].family
        if spec.invariant:
            of_first, of_second = split_instruments(source)
            varying = spec.first_stage(of_first)
            first_source = replace(source, spec=varying, formula=str(varying))
            self.first = PanelVAR(first_source, **self.options)
            spec = replace(spec, instruments=of_first + of_second)
            first = FirstEquation.of_design(self.first.design)
            self.equation = prepare_second_stage(source, spec, of_second, first, auto_instruments)
            self.design = self.equation.design
        elif self._family == methods.GMM:
            self.equations = prepare(source, spec, GMMOptions(method == "system", **options))
            self.design = self.equations.design
        elif self._family == methods.LIKELIHOOD:
            methods.check_first_order(spec, method)
            projection = options["projection"]
            self._variables = likelihood_variables(source, spec, projection, levels=False)
            self.design = self._variables.design
        else:
            methods.check_first_order(spec, method)
            self.design = least_squares_design(source, method)

    @property
    def explicit_formula(self) -> str:
        """The formula with its ranges expanded and every role and instrument written out."""
        if self.first is not None:
            gmm = self.first.equations
            return str(self.equation.explicit(() if gmm is None else gmm.explicit.instruments))
        return super().explicit_formula if self.equations is None else str(self.equations.explicit)

    @property
    def sampled(self) -> Mask:
        """The entities of the grid that have a say in the estimate."""
        return super().sampled if self.first is None else self.equation.entities

    @property
    def used_rows(self) -> Mask:
        """The rows that enter an equation."""
        return super().used_rows if self.equations is None else self.equations.used_rows

    @property
    def given_variables(self) -> set[Term]:
        """The variables whose instruments the formula gives."""
        equations = (self.first or self).equations
        return set() if equations is None else equations.given_variables

    def covariance_options(
        self, cov_type: str, cov_kwds: Mapping[str, Any] | None, use_t: bool
    ) -> CovarianceOptions:
        """Read the covariance options, for the entities of either stage if there are two."""
        if self.first is None:
            return super().covariance_options(cov_type, cov_kwds, use_t)
        return read_covariance_options(self.source, self.equation.rows, cov_type, cov_kwds, use_t)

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
        if self.first is None or self._family == methods.GMM:
            given["singular"] = singular
        options = methods.family_options(self.method, given)
        cov_options = self.covariance_options(cov_type, cov_kwds, use_t)
        if self.first is None:
            results = self._one_stage(options, cov_options)
        else:
            first = self.first.fit(cov_type, cov_kwds, use_t, **options)
            results = self._second_stage(first, options | {"singular": singular}, cov_options)
        report([methods.consistency(self.method), *process_findings(state_of(results))])
        return results

    def _one_stage(
        self, options: dict[str, Any], cov_options: CovarianceOptions
    ) -> PanelVARResults:
        if self.equations is not None:
            estimate, details = estimate_gmm(self.equations, GMMFitOptions(**options), cov_options)
            if (n_equations := len(self.design.responses)) > 1:
                each = details.n_instruments // n_equations
                listed = f"Each equation has the {each:,} instruments listed."
                report([note("Instruments by equation", f"{listed} The tests span all equations.")])
            return GMMVARResults(self, estimate, cov_options, options, details)
        if self._family == methods.LEAST_SQUARES:
            estimate = estimate_least_squares(self.design, self.method, cov_options)
            return PanelVARResults(self, estimate, cov_options, options, None)
        stationary = self.method == "tml-stationary"
        estimate, maximum = estimate_likelihood(
            self._variables, stationary, self.param_names, options["root"], cov_options
        )
        return LikelihoodVARResults(self, estimate, cov_options, options, maximum)

    def _second_stage(
        self, first: PanelVARResults, options: dict[str, Any], cov_options: CovarianceOptions
    ) -> PanelVARResults:
        second = SecondStageOptions(singular=options["singular"])
        estimate, cov_options, stages = estimate_two_stage(
            self.equation, first, second, cov_options, "method='difference'"
        )
        report([_SECOND_STAGE])
        return TwoStageVARResults(self, estimate, cov_options, options, stages)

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
        if self._family != methods.GMM:
            raise DynpanelError(f"method={self.method!r} takes only one lag. {USE_GMM}")
        if self.first is not None:
            return self.first.select_order(maxlags, **fit_options)
        maxlags = count("maxlags", maxlags)
        highest = PanelVAR(with_lags(self.source, self.design, maxlags), **self.options)
        call = inspect.signature(self.fit).bind(**fit_options)
        call.apply_defaults()
        cov_options = highest.covariance_options(*call.args)
        options = GMMFitOptions(**methods.family_options(self.method, call.kwargs))
        assert highest.equations is not None
        return compare_orders(highest.equations, maxlags, options, cov_options)

    def __repr__(self) -> str:
        return f"<PanelVAR by {self.method}: {self.formula}>"
