"""The likelihood estimator for predetermined regressors: its options, and what it refuses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dynpanel._options import count, flag
from dynpanel._typing import Mask
from dynpanel.base import signatures
from dynpanel.base.model import PanelModel, no_invariant_part, one_response
from dynpanel.exceptions import FormulaError
from dynpanel.findings import report
from dynpanel.formula.roles import looks_ahead
from dynpanel.formula.spec import Instrument, Role, Spec
from dynpanel.formula.terms import Term
from dynpanel.formula.validity import unmarked_beside_outside_instrument
from dynpanel.panel.design.build import build_design
from dynpanel.panel.read.source import Source
from dynpanel.panel.transforms import demeaned
from dynpanel.predetermined.estimate import estimate_predetermined
from dynpanel.predetermined.likelihood import ConcentratedLikelihood
from dynpanel.predetermined.results import PredeterminedResults


class PredeterminedQML(signatures.PredeterminedQML, PanelModel):
    r"""Quasi-maximum likelihood when regressors may react to past errors (Moral-Benito 2013).

    It assumes about as much as difference GMM, and is usually more precise. It takes lags of the
    response, ``pred()``, ``endog()``, strictly exogenous regressors and outside instruments in
    ``iv()``. Its z tests reject too often, so report ``confidence_set()``. Make it with
    `from_formula`, which also takes these options.

    Parameters
    ----------
    period_variances : bool, default True
        Give each period its own error variance. With False, a variance that changes over time
        biases the estimate.
    max_lag : int, optional
        Use as instruments only the values within this many periods of each equation's. Every
        period needs more entities than instruments.

    Notes
    -----
    In each period the residual's forward deviation is regressed on all that is known by then, and
    on the mean of the remaining residuals. With :math:`n_t` entities, the deviation's mean square
    :math:`v_t` and that regression's mean squared residual :math:`s_t`, the estimate minimises

    .. math:: Q = \sum_t n_t (v_t - 1 - \log s_t).

    References
    ----------
    Moral-Benito, E. (2013). Likelihood-based estimation of dynamic panels with predetermined
    regressors. Journal of Business & Economic Statistics 31(4), 451-472.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.PredeterminedQML.from_formula(
    ...     "wks ~ L.wks + pred(L.union) + L.lwage | | iv(ed)", dp.datasets.load("wages"),
    ...     entity="id", time="year", time_effects=True,
    ... ).fit()
    >>> round(float(res.params["L.wks"]), 3), round(float(res.params["L.union"]), 3)
    (0.187, -1.191)
    """

    title = "Likelihood with predetermined regressors"
    _takes_dask = True
    _takes_weights = "by entity"
    _ways_to_shrink = "Set max_lag, or use fewer regressors, periods or entities."

    def __init__(
        self, source: Source, *, period_variances: bool = True, max_lag: int | None = None
    ) -> None:
        super().__init__(source, period_variances=period_variances, max_lag=max_lag)
        self._period_variances = flag("period_variances", period_variances)
        self._max_lag = None if max_lag is None else count("max_lag", max_lag)
        spec = source.spec
        one_response(spec, "PredeterminedQML")
        no_invariant_part(spec, "PredeterminedQML")
        design = build_design(
            source,
            spec,
            _instruments(spec, self._max_lag),
            absorbs_levels=True,
            narrow=_with_a_later_period,
            needs=(2, "taking forward deviations"),
        )
        outside = {name for iv in spec.instruments for term in iv.terms for name in term.columns}
        if outside.intersection(source.panel.varying):
            report(unmarked_beside_outside_instrument(spec))
        self.design = design.without_collinear(demeaned)

    def likelihood(self) -> ConcentratedLikelihood:
        """Return the likelihood, from two passes over the data."""
        return ConcentratedLikelihood(self.design, self._period_variances, self._max_lag)

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
    ) -> PredeterminedResults:
        """Estimate the model.

        The likelihood often has two optima. Of those that fit about equally well, the estimate is
        the least persistent.

        Parameters
        ----------
        cov_type : {"robust", "cluster", "nonrobust"}
            The sandwich of each entity's score; the same by ``cov_kwds={"groups": "column"}``; or
            the inverse Hessian, which needs normal errors of the same variance in every entity.
        cov_kwds : dict, optional
        use_t : bool, default False
            Use t and F, not the normal and chi-squared distributions.

        Returns
        -------
        PredeterminedResults

        Examples
        --------
        >>> import dynpanel as dp
        >>> model = dp.PredeterminedQML.from_formula(
        ...     "wks ~ L.wks + pred(union)", dp.datasets.load("wages"), entity="id", time="year"
        ... )
        >>> model.fit().nobs
        3570
        """
        cov_options = self.covariance_options(cov_type, cov_kwds, use_t)
        estimate, details = estimate_predetermined(self.likelihood())
        return PredeterminedResults(self, estimate, cov_options, {}, details)


def _with_a_later_period(usable: Mask) -> list[tuple[str, Mask]]:
    return [("too few periods for forward deviations", usable.sum(axis=0) > 1)]


def is_outside(term: Term, spec: Spec) -> bool:
    """Say whether a term reads neither the response nor a variable that reacts to the errors."""
    if any(term.columns & response.columns for response in spec.responses):
        return False
    return not any(variable.columns <= term.columns for variable, _ in spec.history)


def _instruments(spec: Spec, max_lag: int | None) -> list[Instrument]:
    """Return each variable with its first valid lag, which a strictly exogenous one lacks.

    A forward deviation holds no earlier error, so that lag is one less than under differences.
    """
    for instrument in spec.instruments:
        if instrument.kind == "gmm" or instrument.stage == 2 or instrument.eq == "level":
            raise FormulaError(
                f"PredeterminedQML takes its instruments from the regressors' roles and from a "
                f"plain iv(), so it cannot use {instrument}. Use pred(), endog() and max_lag, or "
                "DifferenceGMM."
            )
        for term in instrument.terms:
            if not is_outside(term, spec):
                raise FormulaError(
                    f"PredeterminedQML takes an iv() as strictly exogenous, which {term} is not. "
                    "Take it out: the past of the response, pred() and endog() is used already."
                )
    for regressor in spec.varying:
        if regressor.role is not Role.EXOGENOUS and looks_ahead(regressor.term):
            raise FormulaError(
                f"{regressor.term} holds a mean over time of a variable that is not strictly "
                "exogenous, so nothing instruments it. Take the mean out."
            )
    if max_lag is not None and max_lag < max(spec.reach):
        raise FormulaError(
            f"max_lag={max_lag} leaves a regressor without its instrument, since the formula "
            f"reaches {max(spec.reach)} periods. Raise it to that at least."
        )
    exogenous = [regressor.term for regressor in spec.having(Role.EXOGENOUS)]
    exogenous += [term for instrument in spec.instruments for term in instrument.terms]
    pasts = [Instrument("gmm", (variable,), (lag - 1, None)) for variable, lag in spec.history]
    return pasts + [Instrument("gmm", (term,), (None, None)) for term in exogenous]
