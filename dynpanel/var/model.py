"""The panel VAR, and the model behind it for each family of methods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dynpanel._linalg import inverse
from dynpanel._options import choice
from dynpanel._typing import Mask
from dynpanel.base import signatures
from dynpanel.base.model import PanelModel, no_instruments
from dynpanel.core.estimate import Estimate
from dynpanel.exceptions import ConvergenceWarning, DynpanelError, IdentificationError, warn
from dynpanel.formula.spec import Role, Spec
from dynpanel.gmm.model import GMMModel
from dynpanel.gmm.options import GMMOptions
from dynpanel.panel.build_design import build_design
from dynpanel.panel.source import Source
from dynpanel.panel.transforms import FirstDifferences, ForwardDeviations, Transform
from dynpanel.qml import preparation
from dynpanel.qml.estimate import estimate_transformed
from dynpanel.two_stage import estimate as two
from dynpanel.two_stage import stages
from dynpanel.two_stage.first_stage import on_same_grid
from dynpanel.two_stage.preparation import FirstEquation, prepare_second_stage
from dynpanel.two_stage.results import level_equation
from dynpanel.var import least_squares, methods
from dynpanel.var.families import (
    GMMVARResults,
    LikelihoodVARDetails,
    LikelihoodVARResults,
    TwoStageVARResults,
)
from dynpanel.var.methods import METHODS, USE_GMM
from dynpanel.var.order import LagOrder, compare_orders
from dynpanel.var.results import PanelVARResults
from dynpanel.var.shocks import residual_covariance

Covariance = tuple[str, Mapping[str, Any] | None, bool]  # cov_type, cov_kwds and use_t


class PanelVAR(signatures.PanelVAR, PanelModel):
    r"""A vector autoregression with entity effects, for few periods (Juodis 2018).

    Write it as ``a + b ~ L.a + L.b + x``. Every equation has the same regressors, and parameters
    are named as in ``a:L.b``. Part 2 is estimated by the second stage of `TwoStage`, equation by
    equation. Make it with `from_formula`, which also takes these options.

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

    _takes_presample = False
    title = "Panel VAR"

    def __new__(cls, *args: Any, method: str = "tml", **options: Any) -> PanelVAR:
        """Choose the subclass, so that each family of methods inherits its own machinery."""
        if cls is PanelVAR and args and isinstance(source := args[0], Source):
            family = METHODS[choice("method", method, list(METHODS))].family
            return object.__new__(TwoStageVAR if source.spec.invariant else _FAMILIES[family])
        return super().__new__(cls, *args)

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
        options = {
            "projection": preparation.projection_option(projection),
            "transform": transform,
            "collapse": collapse,
            "max_lag": max_lag,
            "auto_instruments": auto_instruments,
            "pca": pca,
        }
        super().__init__(source, method=method, **methods.own_options(method, options))
        self._method = method
        methods.check_autoregression(source.spec)
        self._set_up(source.spec)

    def _set_up(self, spec: Spec) -> None:
        """Check what the method cannot take, and build the design."""
        raise NotImplementedError

    def _estimate(self, covariance: Covariance, options: dict[str, Any]) -> Any:
        """Return the results, given the options of ``fit`` that belong to the method."""
        raise NotImplementedError

    def _check_first_order(self, spec: Spec) -> None:
        """Refuse all that only GMM can do."""
        name = f"PanelVAR with method={self._method!r}"
        preparation.check_dynamics(spec, name, USE_GMM)
        methods.check_regressors(spec, self._method)
        no_instruments(spec, name)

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
        steps, weight, small, correction
            For GMM, as in `DifferenceGMM.fit`. Later steps weight all the equations jointly.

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
        options = {
            "root": root,
            "steps": steps,
            "weight": weight,
            "small": small,
            "correction": correction,
        }
        own = methods.own_options(self._method, options)
        return self._estimate((cov_type, cov_kwds, use_t), own)

    def select_order(self, maxlags: int = 3, **fit_options: Any) -> LagOrder:
        """Compare the lag orders 1 to ``maxlags`` by the GMM criteria of Andrews and Lu (2001).

        The formula's own lags of the responses are replaced. Every order is fitted to the rows
        and the instruments of the highest, so that the criteria are comparable.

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
        if METHODS[self._method].family != methods.GMM:
            raise DynpanelError(f"method={self._method!r} takes only one lag. {USE_GMM}")
        return compare_orders(self, maxlags, fit_options)

    def __repr__(self) -> str:
        return f"<PanelVAR by {self._method}: {self.formula}>"


class LikelihoodVAR(PanelVAR):
    """The transformed likelihood, Theorem 4.1 and section 4.2.1 of Juodis (2018)."""

    def _set_up(self, spec: Spec) -> None:
        self._check_first_order(spec)
        self.design, self._projection = preparation.transformed_design(
            self.source, spec, self.options["projection"]
        )

    def _estimate(self, covariance: Covariance, options: dict[str, Any]) -> LikelihoodVARResults:
        cov_options, root = self.covariance_options(*covariance), options["root"]
        stationary = self._method == "tml-stationary"
        fit = estimate_transformed(
            self.design,
            self._projection,
            self.param_names,
            root,
            cov_options.clusters,
            stationary=stationary,
        )
        details: LikelihoodVARDetails = {
            "llf": fit.llf,
            "n_params": fit.n_params,
            "sigma": fit.sigma,
            "joint_cov": cov_options.covariance(fit.joint),
            "maxima": fit.maxima,
            "stationarity": fit.stationarity,
            "notes": list(fit.notes),
        }
        results = LikelihoodVARResults(self, fit.coefficients, cov_options, options, details)
        if stationary and not results.is_stable():
            results.record.notes.append(_NOT_STATIONARY)
            warn(_NOT_STATIONARY)
        return results


class LeastSquaresVAR(PanelVAR):
    """Least squares in first differences or within entities, and its corrections."""

    @property
    def _transform(self) -> Transform:
        """Forward deviations have the cross-products of deviations from the entity's mean."""
        return FirstDifferences if self._method.startswith("fd") else ForwardDeviations

    def _set_up(self, spec: Spec) -> None:
        self._check_first_order(spec)

        def narrow(usable: Mask) -> list[tuple[str, Mask]]:
            kept = np.logical_or.reduce(self._transform.rows(usable), axis=0)
            return [("too few periods to remove the entity effect", kept)]

        needs = (2, "removing the entity effects")
        design = build_design(self.source, spec, absorbs_levels=True, narrow=narrow, needs=needs)
        self.design = design.without_collinear(self._transform.apply)
        if (methods.lag_columns(self.design) < 0).any():
            raise IdentificationError(
                f"The model needs the lag of every response. {self.design.notes[-1]} Take out "
                "the response or the regressor that repeats it."
            )

    def _correction(self) -> least_squares.Correction:
        if self._method == "within-corrected":
            periods, regressors = self.design.usable.sum(0), self.design.having(Role.EXOGENOUS)
            return partial(
                least_squares.hahn_kuersteiner, periods=periods, regressors=bool(regressors)
            )
        others = {"fdls": least_squares.han_phillips, "fdols-corrected": least_squares.fixed_point}
        return others.get(self._method, least_squares.uncorrected)

    def _estimate(self, covariance: Covariance, options: dict[str, Any]) -> PanelVARResults:
        cov_options, design = self.covariance_options(*covariance), self.design
        differenced, m = self._transform is FirstDifferences, len(design.responses)
        if differenced and cov_options.cov_type == "nonrobust":
            raise DynpanelError(
                f"method={self._method!r} has no classical standard errors, because differenced "
                "errors are serially correlated. Use cov_type='robust' or 'cluster'."
            )
        order, k = preparation.design_order(design), len(design.columns)
        columns = [design.columns[j] for j in np.argsort(order[:k])]
        data = self._transform.apply(design.stack([*design.responses, *columns]), design.usable)
        fit = least_squares.fit_least_squares(data, m, self._correction())
        params, rows = fit.params[order], int(self._transform.rows(design.usable).sum())
        cov_model = np.zeros((m * k, m * k))
        if cov_options.cov_type == "nonrobust":
            sigma = residual_covariance(design, params, self._transform).sigma
            bread = inverse(least_squares.gram(data[m:], data[m:]))
            cov_model = np.kron(sigma * rows / max(rows - k, 1), bread)[np.ix_(order, order)]
        nobs = rows if differenced else int(design.usable.sum())
        estimate = Estimate(params, cov_model, fit.influence[:, order], nobs, converged=fit.solved)
        results = PanelVARResults(self, estimate, cov_options, options, {})
        if not fit.solved:
            results.record.notes.append(_NO_FIXED_POINT)
            warn(_NO_FIXED_POINT, ConvergenceWarning)
        return results


class GMMVAR(PanelVAR, GMMModel):  # type: ignore[misc]  # PanelVAR.fit takes other options
    """Difference and system GMM. Every equation has all the instruments."""

    _results_class = GMMVARResults

    def _set_up(self, spec: Spec) -> None:
        options = {name: value for name, value in self.options.items() if name != "method"}
        self._prepare(spec, GMMOptions(self._method == "system", **options))

    def _estimate(self, covariance: Covariance, options: dict[str, Any]) -> Any:
        return GMMModel.fit(self, *covariance, **options)


class TwoStageVAR(PanelVAR):
    """Any method for part 1, then the second stage for part 2."""

    def _set_up(self, spec: Spec) -> None:
        first, second = stages.split_instruments(self.source)
        own = spec.first_stage(first)
        self._first = PanelVAR(replace(self.source, spec=own, formula=str(own)), **self.options)
        auto = self.options.get("auto_instruments", True)
        spec = replace(spec, instruments=first + second)
        equation = FirstEquation.of_design(self._first.design)
        self.equation = prepare_second_stage(self.source, spec, second, equation, auto)
        self.design = self.equation.design

    @property
    def sampled(self) -> Mask:
        return self.equation.entities

    @property
    def given_variables(self) -> set[Any]:
        return self._first.given_variables

    @property
    def explicit_formula(self) -> str:
        if isinstance(self._first, GMMModel):
            return str(self.equation.explicit(self._first.equations.explicit.instruments))
        return str(self.equation.explicit(()))

    def doubtful_standard_errors(self, cov_options: Any) -> list[str]:
        return two.doubtful_in_second_stage(self.design, cov_options, self._first.design)

    def _estimate(self, covariance: Covariance, options: dict[str, Any]) -> TwoStageVARResults:
        results = self._first._estimate(covariance, options)
        cov_options = two.joint_covariance_options(
            self.source, self.equation, *covariance[:2], results.use_t
        )
        first = on_same_grid(self.equation, results.record, results.grid_influence())
        levels = level_equation(results)
        estimate, second = two.estimate_two_stage(
            self.equation,
            first,
            two.SecondStageOptions(),
            cov_options,
            levels,
            "method='difference'",
        )
        details = two.TwoStageDetails(results, second)
        return TwoStageVARResults(self, estimate, cov_options, options, details)

    def select_order(self, maxlags: int = 3, **fit_options: Any) -> LagOrder:
        """Compare the lag orders of the first stage."""
        return self._first.select_order(maxlags, **fit_options)


_FAMILIES: dict[str, type[PanelVAR]] = {
    methods.LIKELIHOOD: LikelihoodVAR,
    methods.LEAST_SQUARES: LeastSquaresVAR,
    methods.GMM: GMMVAR,
}
_NOT_STATIONARY = (
    "The maximum lies outside the stable region, which contradicts the stationarity that the "
    "method assumes. Use method='tml'."
)
_NO_FIXED_POINT = (
    "The bias correction has no fixed point in this sample, as is common with persistent "
    "responses. The estimates come closest to one, and their standard errors are not valid. Use "
    "method='tml'."
)
