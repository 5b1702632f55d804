"""The fixed-effects filtered estimator, and the vector decomposition that shares its estimate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dynpanel._options import flag, listing
from dynpanel._typing import Codes
from dynpanel.base import signatures
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.dropped import dropped_note
from dynpanel.exceptions import FormulaError, warn
from dynpanel.panel.source import Source
from dynpanel.panel.transforms import demeaned
from dynpanel.static import estimators, preparation
from dynpanel.static.between import Between
from dynpanel.static.estimators import StaticFit
from dynpanel.static.model import StaticModel
from dynpanel.static.results import StaticDetails, StaticIVResults, StaticResults


class FilteredModel(StaticModel):
    """The within estimator, then a regression of the entities' mean residuals on part 2."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._prepare()
        design = self.design
        constant = design.having(*preparation.CONSTANT)
        if not constant:
            raise FormulaError(
                "The second step has nothing to estimate. Add part 2, as in y ~ x | f."
            )
        moving = [column for column in design.columns if column.role not in preparation.CONSTANT]
        design = design.without_collinear(demeaned, moving)
        if design.dropped and not source.spec.intercept:
            raise FormulaError(
                f"Without an intercept, nothing takes up the level of {listing(design.dropped)}, "
                "which the within step cannot estimate. Take 0 + out."
            )
        design = design.noting(*dropped_note(design))
        self.design = design.without_collinear(among=constant)

    def _filter(
        self, clusters: Codes | None, cross_term: bool = True
    ) -> tuple[StaticFit, Between, StaticDetails]:
        design, split = self.design, self._split
        own = preparation.own_instruments(design, split)
        instruments = [own, *preparation.further_instruments(design, split, "ht")]
        between = self._between(instruments, design.sampled.astype(float))
        fit, effect = estimators.filtered(split, between, self._within, clusters, cross_term)
        return fit, between, self.details(self._within.variance, effect)


class FEF(signatures.FEF, FilteredModel):
    r"""The fixed-effects filtered estimator of Pesaran and Zhou. With ``corr()`` it is FEF-IV.

    Make it with `from_formula`.

    Notes
    -----
    It regresses :math:`\bar y_i - \bar x_i' \hat\beta` on the intercept and part 2, with one
    equally weighted row for each entity, where :math:`\hat\beta` is the within estimate. The
    instruments are the terms of part 2 outside ``corr()``, and the means of the ``iv()`` and
    ``uncorr()`` terms. The covariance allows for the error in :math:`\hat\beta`, and for its
    correlation with the second step's own error.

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
        fit, between, common = self._filter(cov_options.clusters.codes, cross_term)
        details = self._iv_details(common, fit, between, cov_options.clusters.codes)
        estimate = self._estimate(fit)
        if not cross_term:
            estimate = replace(estimate, correction="with no term between the two steps")
        return StaticIVResults(self, estimate, cov_options, {"cross_term": cross_term}, details)


class FEVD(signatures.FEVD, FilteredModel):
    """The fixed-effects vector decomposition of Plümper and Troeger (2007), for comparison only.

    It has the coefficients of `FEF`, with standard errors that are far too small, and warns of
    that. Make it with `from_formula`.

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

    def _fit(self, cov_options: CovarianceOptions) -> StaticResults:
        fit, _, details = self._filter(cov_options.clusters.codes)
        classical, robust = estimators.decomposed(
            self._split, fit.params, cov_options.clusters.codes
        )
        details["df_resid"] -= 1
        details["notes"].append(
            "FEVD's standard errors are too small, because they treat the estimated entity effects "
            "as known. FEF has the same coefficients, with valid errors."
            + " Clustering shrinks them further; the published ones are cov_type='nonrobust'."
            * (cov_options.cov_type != "nonrobust")
        )
        warn(details["notes"][-1])
        estimate = self._estimate(replace(fit, cov_model=classical, cov_robust=robust))
        return StaticResults(self, estimate, cov_options, {}, details)
