"""What the static estimators share, and the within and Hausman-Taylor estimators."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dynpanel._options import choice
from dynpanel._typing import Array, Codes
from dynpanel.base import signatures
from dynpanel.base.model import PanelModel, no_instruments, no_invariant_part, one_response
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.estimate import Estimate
from dynpanel.exceptions import IdentificationError, warn
from dynpanel.formula.spec import Role
from dynpanel.panel.source import Source
from dynpanel.panel.transforms import demeaned
from dynpanel.static import estimators, preparation
from dynpanel.static.between import Between, regress
from dynpanel.static.estimators import StaticFit
from dynpanel.static.results import StaticDetails, StaticIVDetails, StaticIVResults, StaticResults
from dynpanel.static.within import ROUNDING, Split, Within, effect_variance


class StaticModel(PanelModel):
    """What the static estimators share: each starts from the within estimate."""

    def _prepare(self, absorbs_levels: bool = False) -> None:
        """Check the formula, and build the design."""
        one_response(self.source.spec, type(self).__name__)
        preparation.check_static(self.source.spec, type(self).__name__)
        self.design = preparation.static_design(self.source, absorbs_levels)

    @cached_property
    def _split(self) -> Split:
        return preparation.split_of(self.design, self.design.responses + self.design.columns)

    @cached_property
    def _within(self) -> Within:
        return preparation.within_step(self.design, self._split)

    @cached_property
    def _levels(self) -> Array:
        return estimators.levels(self._split, self._within)

    def _between(self, instruments: list[Array], weights: Array) -> Between:
        """Return the entity-level instruments, having checked that they identify the model."""
        between = Between.among(np.column_stack(instruments), weights)
        preparation.check_identified(self.design, between, self._levels, self._within.kept)
        return between

    def details(self, error: float, effect: float, absorbed: int = 0) -> StaticDetails:
        """Return the common details. ``absorbed`` is the number of effects that were estimated."""
        negative = "The estimated variance of the effect is negative, so it is set to 0."
        return {
            "sigma2_u": error,
            "sigma2_alpha": max(effect, 0.0),
            "rsquared_within": float(1 - self._within.squares / self._split.gram[0, 0]),
            "df_resid": self._split.nobs - len(self.design.columns) - absorbed,
            "notes": [negative] * (effect < 0),
        }

    def _iv_details(
        self, common: StaticDetails, fit: StaticFit, between: Between, clusters: Codes | None
    ) -> StaticIVDetails:
        kept = self._within.kept
        return {
            **common,
            "n_instruments": len(kept) + len(between.kept),
            "hansen": fit.hansen,
            "sargan": fit.sargan,
            "calendar_instruments": preparation.calendar_instruments(
                self.design, self._split, between
            ),
            "idle_gain": fit.idle_gain,
            "partial_f": preparation.instrument_strength(
                self.design, between, self._levels, kept, clusters
            ),
        }

    def _estimate(self, fit: StaticFit) -> Estimate:
        return Estimate(fit.params, fit.cov_model, fit.influence, self._split.nobs, fit.cov_robust)

    def _fit(self, cov_options: CovarianceOptions) -> StaticResults:
        """Estimate the model."""
        raise NotImplementedError

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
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
        return self._fit(self.covariance_options(cov_type, cov_kwds, use_t))


class FixedEffects(signatures.FixedEffects, StaticModel):
    r"""The within estimator: least squares on deviations from the entity means.

    Make it with `from_formula`. It has no intercept, and no part 2 or 3.

    Notes
    -----
    :math:`\hat\beta = (X'QX)^{-1} X'Qy`, where Q removes the means. A lagged response biases it
    (Nickell 1981), and gives a warning.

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

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        no_invariant_part(source.spec, "FixedEffects")
        no_instruments(source.spec, "FixedEffects")
        self._prepare(absorbs_levels=True)
        self.design = self.design.without_collinear(demeaned)

    def _fit(self, cov_options: CovarianceOptions) -> StaticResults:
        split, within = self._split, self._within
        effects = split.mean_residuals(within.params)[split.counts > 0]
        effect = effect_variance(split, effects - effects.mean(), within.variance, 1)
        details = self.details(within.variance, effect, split.n_entities)
        if single := np.count_nonzero(split.counts == 1):
            details["notes"].append(
                f"Entities with one usable row, which count but do not affect the coefficients: "
                f"{single:,}."
            )
        estimate = Estimate(
            within.params, within.variance * within.bread, within.influence, split.nobs
        )
        return StaticResults(self, estimate, cov_options, {}, details)


class HausmanTaylor(signatures.HausmanTaylor, StaticModel):
    r"""The instrumental-variables estimator of Hausman and Taylor (1981), and its extensions.

    With an ``iv()`` in part 3 it is Pesaran and Zhou's modified estimator. Make it with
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

    def __init__(self, source: Source, *, method: str = "ht") -> None:
        super().__init__(source, method=choice("method", method, ("ht", "am", "bms")))
        self._prepare()
        self.design = self.design.without_collinear()
        if method != "ht":
            preparation.check_balanced(self.design, method)

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        *,
        mean_periods: str = "harmonic",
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
        cov_options, split = self.covariance_options(cov_type, cov_kwds, use_t), self._split
        between, residuals = self._first_steps()
        arithmetic = split.nobs / split.n_entities
        harmonic = split.n_entities / split.reciprocals.sum()
        periods = harmonic if mean_periods == "harmonic" else arithmetic
        error, effect = estimators.variance_components(split, self._within, residuals, periods)
        fit = estimators.hausman_taylor(
            split, between, self._within.kept, error, max(effect, 0), cov_options.clusters.codes
        )
        details = self.details(error, effect)
        details["notes"] += _overstated(arithmetic / periods, cov_type) if effect > 0 else []
        return StaticIVResults(
            self,
            self._estimate(fit),
            cov_options,
            {"mean_periods": mean_periods},
            self._iv_details(details, fit, between, cov_options.clusters.codes),
        )

    def _first_steps(self) -> tuple[Between, Array]:
        """Return the entity-level instruments, and consistent estimates of the mean errors."""
        design, split, left = self.design, self._split, self._levels
        if self._within.squares <= ROUNDING**2 * split.gram[0, 0]:
            raise IdentificationError(
                "The regressors fit the response exactly within entities, so there is no error "
                "variance to weight by. Check that none is computed from the response."
            )
        own = preparation.own_instruments(design, split)
        further = preparation.further_instruments(design, split, self.options["method"])
        between = self._between([own, *further], split.counts)
        # The means of the period dummies are instruments, but identify only by who is missing when.
        if len(time := preparation.uncorrelated(design, Role.TIME)):
            candidates = np.column_stack([between.values, split.means[:, 1 + time]])
            between = Between.among(candidates, split.counts)
        x1 = preparation.uncorrelated(design, Role.EXOGENOUS, Role.TIME)
        residuals = estimators.auxiliary_residuals(left, split, own, x1)
        if residuals is None:  # only the instruments by period identify the model
            residuals = left @ np.append(1, -regress(between.cross(left), between.root)[0])
        return between, residuals


def _overstated(ratio: float, cov_type: str) -> list[str]:
    """Return a note if the harmonic mean inflates the effect's variance, and warn if it matters."""
    if ratio < 1.01:
        return []
    note = (
        f"In this unbalanced panel the harmonic mean of the periods overstates the effect's "
        f"variance by {ratio - 1:.0%}. The coefficients, robust errors and Hansen's test remain "
        "valid. For classical errors and Sargan's test use fit(mean_periods='arithmetic')."
    )
    if cov_type == "nonrobust" and ratio > 1.1:
        warn(note)
    return [note]
