"""The static estimators: their options, and what they refuse."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dynpanel._options import choice, flag, listing
from dynpanel.base import signatures
from dynpanel.base.model import PanelModel, no_instruments, no_invariant_part, one_response
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.dropped import left_in_effect
from dynpanel.core.estimate import Estimate
from dynpanel.exceptions import FormulaError, PanelDataError
from dynpanel.findings import report, warning
from dynpanel.formula.spec import Role, Spec
from dynpanel.panel.design.build import build_design, varies
from dynpanel.panel.design.design import Design
from dynpanel.panel.read.source import Source
from dynpanel.panel.transforms import demeaned
from dynpanel.static.estimate import (
    StaticDetails,
    estimate_fef,
    estimate_fevd,
    estimate_fixed_effects,
    estimate_hausman_taylor,
)
from dynpanel.static.instruments import TIME_INVARIANT
from dynpanel.static.results import StaticIVResults, StaticResults


class StaticModel(PanelModel):
    """A static estimator whose ``fit`` takes only options of the covariance."""

    def _estimate(self, cov_options: CovarianceOptions) -> tuple[Estimate, StaticDetails]:
        raise NotImplementedError

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        *,
        small: bool = False,
    ) -> StaticResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"robust", "cluster", "nonrobust"}
            Clustered by entity, with no small-sample factor; the same by
            ``cov_kwds={"groups": "column"}``; or the classical formula.
        cov_kwds : dict, optional
        use_t : bool, default False
            Use t and F, not the normal and chi-squared distributions.
        small : bool, default False
            Use t and F, and scale a robust covariance by ``(n - 1)/(n - k) G/(G - 1)``, as Stata
            does. There k counts an intercept, but not the entity effects.

        Returns
        -------
        StaticResults

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> model = dp.FixedEffects.from_formula("n ~ w + k", firms, entity="firm", time="year")
        >>> model.fit(cov_type="nonrobust").df_resid
        889
        """
        small = flag("small", small)
        cov_options = self.covariance_options(cov_type, cov_kwds, use_t or small)
        estimate, details = self._estimate(cov_options)
        if small and cov_options.is_robust:
            k = len(estimate.params) + self.design.n_absorbed + 1 - self.k_constant
            factor = cov_options.usual_factor(estimate.nobs, k)
            estimate = replace(estimate, small=True, small_factor=factor)
        return StaticResults(self, estimate, cov_options, {"small": small}, details)


class FixedEffects(signatures.FixedEffects, StaticModel):
    r"""The within estimator: least squares on deviations from the entity means.

    Make it with `from_formula`. It has no intercept, time-invariant regressors or instruments.

    Notes
    -----
    :math:`\hat\beta = (X'QX)^{-1} X'Qy`, where Q removes the means. A lagged response biases it
    (Nickell 1981), and gives a warning.

    References
    ----------
    Nickell, S. (1981). Biases in dynamic models with fixed effects. Econometrica 49, 1417-1426.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.FixedEffects.from_formula(
    ...     "lwage ~ exp + I(exp ** 2) + union", dp.datasets.load("wages"), entity="id", time="year"
    ... ).fit()
    >>> round(float(res.params["exp"]), 3)
    0.114
    """

    title = "Fixed effects"
    _takes_dask = True
    _takes_weights = "by row"
    _absorbs_cells = True

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        no_invariant_part(source.spec, "FixedEffects")
        no_instruments(source.spec, "FixedEffects")
        design = _static_design(source, "FixedEffects", absorbs_levels=True)
        self.design = design.without_collinear(demeaned)

    def _estimate(self, cov_options: CovarianceOptions) -> tuple[Estimate, StaticDetails]:
        return estimate_fixed_effects(self.design, cov_options.clusters)


class HausmanTaylor(signatures.HausmanTaylor, PanelModel):
    r"""The instrumental-variables estimator of Hausman and Taylor (1981), and its extensions.

    With an outside ``iv()`` it is Pesaran and Zhou's modified estimator. Make it with
    `from_formula`, which also takes this option.

    Parameters
    ----------
    method : {"ht", "am", "bms"}
        Beside the deviations from the means, the instruments for ``corr()`` are the means of the
        ``uncorr()`` terms; their values in each period (Amemiya and MaCurdy 1986); or those and
        the other terms' deviations in each period (Breusch, Mizon and Schmidt 1989). The last two
        need a balanced sample.

    Notes
    -----
    It is 2SLS after subtracting :math:`1 - \sigma_u / \sqrt{\sigma_u^2 + T_i \sigma_\alpha^2}`
    times the entity mean from each variable.

    References
    ----------
    Hausman, J. A. and Taylor, W. E. (1981). Panel data and unobservable individual effects.
    Econometrica 49, 1377-1398.

    Amemiya, T. and MaCurdy, T. E. (1986). Instrumental-variable estimation of an error-components
    model. Econometrica 54, 869-880.

    Breusch, T. S., Mizon, G. E. and Schmidt, P. (1989). Efficient estimation using panel data.
    Econometrica 57, 695-700.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.HausmanTaylor.from_formula(
    ...     "lwage ~ uncorr(bluecol + south + smsa + ind) + wks + married + exp + I(exp ** 2)"
    ...     " + union | fem + black + corr(ed)",
    ...     dp.datasets.load("wages"), entity="id", time="year",
    ... ).fit()
    >>> round(float(res.params["ed"]), 3)
    0.138
    """

    title = "Hausman-Taylor"
    _takes_weights = "by entity"

    def __init__(self, source: Source, *, method: str = "ht") -> None:
        super().__init__(source, method=choice("method", method, ("ht", "am", "bms")))
        self._method = method
        self.design = _static_design(source, "HausmanTaylor").without_collinear()
        if method != "ht":
            _check_balanced(self.design, method)

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        *,
        mean_periods: str = "harmonic",
        small: bool = False,
    ) -> StaticIVResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"robust", "cluster", "nonrobust"}
            Clustered by entity, with no small-sample factor; the same by
            ``cov_kwds={"groups": "column"}``; or the classical formula.
        cov_kwds : dict, optional
        use_t : bool, default False
            Use t and F, not the normal and chi-squared distributions.
        mean_periods : {"harmonic", "arithmetic"}
            The mean number of periods that enters the effect's variance in an unbalanced panel.
            The first is plm's convention, and overstates that variance. The second is consistent.
        small : bool, default False
            As in `FixedEffects.fit`.

        Returns
        -------
        StaticIVResults

        Examples
        --------
        >>> import dynpanel as dp
        >>> model = dp.HausmanTaylor.from_formula(
        ...     "n ~ w + uncorr(k)", dp.datasets.load("empluk"), entity="firm", time="year"
        ... )
        >>> list(model.fit(mean_periods="arithmetic").variance_components.index)
        ['sigma2_u', 'sigma2_alpha', 'rho']
        """
        choice("mean_periods", mean_periods, ("harmonic", "arithmetic"))
        small = flag("small", small)
        cov_options = self.covariance_options(cov_type, cov_kwds, use_t or small)
        estimate, details = estimate_hausman_taylor(
            self.design, cov_options, self._method, mean_periods
        )
        estimate = replace(estimate, small=small and cov_options.is_robust)
        options = {"mean_periods": mean_periods, "small": small}
        return StaticIVResults(self, estimate, cov_options, options, details)


class FEF(signatures.FEF, PanelModel):
    r"""The fixed-effects filtered estimator of Pesaran and Zhou. With ``corr()`` it is FEF-IV.

    Make it with `from_formula`.

    Notes
    -----
    It regresses :math:`\bar y_i - \bar x_i' \hat\beta` on the intercept and the time-invariant
    regressors, with one equally weighted row for each entity, where :math:`\hat\beta` is the within
    estimate. The instruments are those regressors outside ``corr()``, and the means of the ``iv()``
    and ``uncorr()`` terms. The covariance allows for the error in :math:`\hat\beta`, and for its
    correlation with the second step's own error.

    References
    ----------
    Pesaran, M. H. and Zhou, Q. (2018). Estimation of time-invariant effects in static panel data
    models. Econometric Reviews 37, 1137-1171.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.FEF.from_formula(
    ...     "lwage ~ wks + union | ed + fem", dp.datasets.load("wages"), entity="id", time="year"
    ... ).fit()
    >>> round(float(res.params["ed"]), 3)
    0.068
    """

    title = "Fixed effects filtered"
    _takes_weights = "by entity"

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.design = _filtered_design(source, "FEF")

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        *,
        cross_term: bool = True,
    ) -> StaticIVResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"robust", "cluster", "nonrobust"}
            Clustered by entity, with no small-sample factor; the same by
            ``cov_kwds={"groups": "column"}``; or the classical formula.
        cov_kwds : dict, optional
        use_t : bool, default False
            Use t and F, not the normal and chi-squared distributions.
        cross_term : bool, default True
            Allow for a correlation between the two steps in the robust covariance and in Hansen's
            test. False gives Pesaran and Zhou's formula, which can fail if the errors' variance
            changes over time.

        Returns
        -------
        StaticIVResults

        Examples
        --------
        >>> import dynpanel as dp
        >>> model = dp.FEF.from_formula(
        ...     "lwage ~ wks + union | ed", dp.datasets.load("wages"), entity="id", time="year"
        ... )
        >>> model.fit(cross_term=False).params.equals(model.fit().params)
        True
        """
        cross_term = flag("cross_term", cross_term)
        cov_options = self.covariance_options(cov_type, cov_kwds, use_t)
        estimate, details = estimate_fef(self.design, cov_options.clusters, cross_term)
        return StaticIVResults(self, estimate, cov_options, {"cross_term": cross_term}, details)


class FEVD(signatures.FEVD, StaticModel):
    """The fixed-effects vector decomposition of Plümper and Troeger (2007), for comparison only.

    It has the coefficients of `FEF`, with standard errors that are far too small, and warns of
    that. Make it with `from_formula`.

    References
    ----------
    Plümper, T. and Troeger, V. E. (2007). Efficient estimation of time-invariant and rarely
    changing variables in finite sample panel analyses with unit fixed effects. Political Analysis
    15, 124-139.

    Examples
    --------
    >>> import dynpanel as dp
    >>> wages, keys = dp.datasets.load("wages"), {"entity": "id", "time": "year"}
    >>> fevd = dp.FEVD.from_formula("lwage ~ wks | ed", wages, **keys).fit("nonrobust")
    >>> fef = dp.FEF.from_formula("lwage ~ wks | ed", wages, **keys).fit("nonrobust")
    >>> bool(fevd.bse["ed"] < fef.bse["ed"] / 3)
    True
    """

    title = "Fixed effects vector decomposition"
    _takes_weights = "by entity"

    def __init__(self, source: Source) -> None:
        spec = source.spec
        correlated = [r.term for r in spec.invariant if not r.uncorrelated]
        if correlated or spec.instruments:
            raise FormulaError(
                f"FEVD uses no instruments, so it cannot take "
                f"{listing([*(f'corr({term})' for term in correlated), *spec.instruments])}. "
                "Use FEF or HausmanTaylor."
            )
        super().__init__(source)
        self.design = _filtered_design(source, "FEVD")

    def _estimate(self, cov_options: CovarianceOptions) -> tuple[Estimate, StaticDetails]:
        return estimate_fevd(self.design, cov_options)


def _static_design(source: Source, estimator: str, absorbs_levels: bool = False) -> Design:
    """Return the design, with a warning if the model is dynamic."""
    spec = source.spec
    one_response(spec, estimator)
    _check_roles(spec, estimator)
    design = build_design(
        source,
        spec,
        spec.instruments,
        absorbs_levels=absorbs_levels,
        needs=(2, "removing the entity means"),
    )
    (response,) = design.responses
    if not varies(response.values, design.usable):
        raise PanelDataError(
            f"The response {response.name} never varies within an entity. Use a cross-section "
            "regression, with one row for each entity."
        )
    dynamic = [regressor.term for regressor in spec.regressors if regressor.from_response]
    if dynamic:
        found = warning(
            "Nickell bias",
            "bias",
            f"This estimator is for static models. With {listing(dynamic)} it has the Nickell "
            "bias.",
            "Use BiasCorrected, FixedEffectsQML, PredeterminedQML or GMM, alone or in TwoStage.",
            detail="That is of order 1/T, and does not shrink with more entities.",
        )
        report([found])
    return design


def _filtered_design(source: Source, estimator: str) -> Design:
    """Return the design of FEF and FEVD, without the regressors that either step cannot use."""
    design = _static_design(source, estimator)
    invariant = design.having(*TIME_INVARIANT)
    if not invariant:
        raise FormulaError(
            "The second step has nothing to estimate. Add time-invariant regressors, as in "
            "y ~ x | f."
        )
    varying = [column for column in design.columns if column.role not in TIME_INVARIANT]
    design = design.without_collinear(demeaned, varying)
    if design.dropped and not source.spec.intercept:
        raise FormulaError(
            f"Without an intercept, nothing takes up the level of {listing(design.dropped)}, "
            "which the within step cannot estimate. Take 0 + out."
        )
    report(left_in_effect(design))
    return design.without_collinear(among=invariant)


def _check_roles(spec: Spec, estimator: str) -> None:
    """Refuse regressors that are not strictly exogenous, and instruments that are not plain."""
    for regressor in spec.having(Role.PREDETERMINED, Role.ENDOGENOUS):
        if regressor.role is Role.ENDOGENOUS or not regressor.from_response:
            raise FormulaError(
                f"{estimator} needs strictly exogenous regressors, and {regressor.term} is "
                f"{regressor.role.value}. Use PredeterminedQML, DifferenceGMM or SystemGMM, alone "
                "or as the first stage of TwoStage."
            )
    for instrument in spec.instruments:
        if instrument.kind == "gmm" or instrument.eq == "diff" or instrument.stage == 1:
            raise FormulaError(
                f"{estimator} takes instruments only for the time-invariant regressors, in a plain "
                f"iv(), so it cannot use {instrument}. Use SystemGMM or TwoStage."
            )


def _check_balanced(design: Design, method: str) -> None:
    """Refuse a sample whose entities do not all have the same periods."""
    index = design.index
    periods = index.periods_in(design.usable)
    incomplete = np.flatnonzero(design.sampled & (design.usable.sum(axis=0) < len(periods)))
    if len(incomplete):
        entity = int(incomplete[0])
        its_rows = design.usable & (np.arange(len(design.sampled)) == entity)
        period = np.setdiff1d(periods, index.periods_in(its_rows))[0]
        raise PanelDataError(
            f"method={method!r} makes an instrument of every period, so it needs a balanced "
            f"sample. But {index.name(entity)} has no usable row for {index.time} "
            f"{index.calendar.label(period)} (incomplete entities in all: {len(incomplete):,}). "
            "Use method='ht', or keep the complete entities with subset."
        )
