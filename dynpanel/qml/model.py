"""The fixed-effects and the random-effects likelihood estimator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from dynpanel._options import flag
from dynpanel.base import signatures
from dynpanel.base.model import PanelModel, no_instruments, no_invariant_part, one_response
from dynpanel.findings import note, report
from dynpanel.formula.roles import with_correlated_effects
from dynpanel.formula.spec import Spec
from dynpanel.panel.design.build import changing_effects
from dynpanel.panel.read.source import Source
from dynpanel.qml import preparation
from dynpanel.qml.components import ComponentsLikelihood
from dynpanel.qml.estimate import estimate_qml, panel_likelihood
from dynpanel.qml.results import QMLResults

_MUNDLAK = note(
    "Mundlak's means",
    "Mundlak's means leave out the initial period. If the effect is related to the regressors of "
    "that period too, all estimates are biased.",
    "Compare them with cre='chamberlain', or with TwoStage and first_stage='qml'.",
)


class QMLModel(PanelModel):
    """What the two estimators share: all but the likelihood and its variance parameters."""

    _takes_weights = "by entity"

    def _check_formula(self, spec: Spec) -> None:
        """Refuse what neither likelihood can take."""
        name = type(self).__name__
        one_response(spec, name)
        no_instruments(spec, name)
        preparation.check_dynamics(spec, name)

    def _prepare(self, spec: Spec, projection: str | list[str], *, levels: bool) -> None:
        self._variables = preparation.likelihood_variables(self.source, spec, projection, levels)
        self.design = self._variables.design

    def likelihood(self) -> ComponentsLikelihood:
        """Return the likelihood, having read the data."""
        return panel_likelihood(self._variables, self.options["period_variances"])

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        *,
        root: str = "admissible",
    ) -> QMLResults:
        """Find the maxima of the likelihood, and report one. No starting values are needed.

        Parameters
        ----------
        cov_type : {"robust", "cluster", "nonrobust"}
            The sandwich by entity; the same by ``cov_kwds={"groups": "column"}``; or the inverse
            Hessian, which needs normal errors with the same variance for all entities.
        cov_kwds : dict, optional
        use_t : bool, default False
            Use t and F, not the normal and chi-squared distributions.
        root : {"admissible", "global", "smallest"}
            Which maximum: the highest of those that imply no negative variance, if there is one;
            the highest of all; or the one whose lag coefficient is nearest to zero.

        Returns
        -------
        QMLResults

        Examples
        --------
        >>> import dynpanel as dp
        >>> model = dp.FixedEffectsQML.from_formula(
        ...     "n ~ L.n + w + k", dp.datasets.load("snmesp"), entity="firm", time="year"
        ... )
        >>> round(model.fit(root="global").llf, 2)
        4245.53
        """
        cov_options = self.covariance_options(cov_type, cov_kwds, use_t)
        estimate, details = estimate_qml(self.likelihood(), root, cov_options)
        return QMLResults(self, estimate, cov_options, {"root": root}, details)


class FixedEffectsQML(signatures.FixedEffectsQML, QMLModel):
    r"""The transformed likelihood estimator of Hsiao, Pesaran and Tahmiscioglu (2002).

    It takes one lag of the response and strictly exogenous regressors, which may be correlated
    with the entity effect. Make it with `from_formula`, which also takes these options.

    Parameters
    ----------
    projection : {"all", "mean"} or list of str
        What the first difference of the response is projected on: each regressor's difference in
        every period, each regressor's mean change since the initial period, or the terms named,
        as in ``["x", "mean(z)"]``. Only ``"all"`` is consistent without further assumptions.
    period_variances : bool, default False
        Give the error a variance in each period (Kruiniger 2013). It needs four consecutive waves.

    Notes
    -----
    The likelihood is the Gaussian one of :math:`(\xi_i, \Delta u_{i2}, \dots, \Delta u_{iT})`, with

    .. math:: \Delta y_{i1} = b + \sum_s \Delta x_{is}'\pi_s + \xi_i

    (Kripfganz and Schwarz 2015, equation 57). The errors need not be normal. Without
    ``period_variances`` their variance must not change over time, and the fit warns if it plainly
    does. Each entity contributes its longest run of consecutive periods.

    References
    ----------
    Hsiao, C., M. H. Pesaran and A. K. Tahmiscioglu (2002). Maximum likelihood estimation of fixed
    effects dynamic panel data models covering short time periods. Journal of Econometrics 109.

    Kripfganz, S. and C. Schwarz (2015). Estimation of linear dynamic panel data models with
    time-invariant regressors. ECB Working Paper 1838.

    Kruiniger, H. (2013). Quasi ML estimation of the panel AR(1) model with arbitrary initial
    conditions. Journal of Econometrics 173.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.FixedEffectsQML.from_formula(
    ...     "n ~ L.n + w + k", dp.datasets.load("snmesp"),
    ...     entity="firm", time="year", time_effects=True,
    ... ).fit()
    >>> round(float(res.params["L.n"]), 4), round(float(res.bse["L.n"]), 4)
    (0.7509, 0.0304)
    """

    title = "Fixed-effects QML"
    _takes_dask = True
    _absorbs_cells = True

    def __init__(
        self,
        source: Source,
        *,
        projection: str | Sequence[str] = "all",
        period_variances: bool = False,
    ) -> None:
        projection = preparation.projection_option(projection)
        period_variances = flag("period_variances", period_variances)
        super().__init__(source, projection=projection, period_variances=period_variances)
        no_invariant_part(source.spec, "FixedEffectsQML")
        self._check_formula(source.spec)
        self._prepare(source.spec, projection, levels=False)
        if period_variances:
            preparation.check_period_variances(self.design)


class RandomEffectsQML(signatures.RandomEffectsQML, QMLModel):
    r"""The likelihood estimator in levels of Bhargava and Sargan (1983).

    It estimates the coefficients of time-invariant regressors directly. Every regressor must be
    uncorrelated with the entity effect, and a time-varying one marked with ``uncorr()``, unless
    ``cre`` models the correlation. Make it with `from_formula`, which also takes these options.

    Parameters
    ----------
    projection : {"all", "mean"} or list of str
        What the initial response is projected on, beside the time-invariant regressors: each
        regressor in every period, each regressor's mean, or the terms named, as in
        ``["x", "mean(z)"]``. Only ``"all"`` is consistent without further assumptions.
    cre : {None, "mundlak", "chamberlain"}
        Add the regressors' means, or their values in each period, as time-invariant regressors.
        The means leave out the initial period, so ``"mundlak"`` is biased if the effect is related
        to the regressors of that period too, as it is when it shifts their level.
    period_variances : bool, default False
        Give the error a variance in each period (Alvarez and Arellano 2022).

    Notes
    -----
    The likelihood is the Gaussian one of :math:`\xi_i` and all :math:`\alpha_i + u_{it}`, with

    .. math:: y_{i0} = b + \sum_s x_{is}'\pi_s + f_i'\pi_f + \xi_i

    and a free covariance between :math:`\xi_i` and :math:`\alpha_i`. The errors need not be normal,
    but without ``period_variances`` their variance must not change over time, and the fit warns if
    it plainly does. Each entity contributes its longest run of consecutive periods.

    References
    ----------
    Alvarez, J. and M. Arellano (2022). Robust likelihood estimation of dynamic panel data models.
    Journal of Econometrics 226.

    Bhargava, A. and J. D. Sargan (1983). Estimating dynamic random effects models from panel data
    covering short time periods. Econometrica 51.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.RandomEffectsQML.from_formula(
    ...     "lwage ~ L.lwage + uncorr(union + married) | ed + fem + black",
    ...     dp.datasets.load("wages"), entity="id", time="year",
    ... ).fit()
    >>> round(float(res.params["ed"]), 4), round(float(res.bse["ed"]), 4)
    (0.0092, 0.0019)
    """

    title = "Random-effects QML"

    def __init__(
        self,
        source: Source,
        *,
        projection: str | Sequence[str] = "all",
        cre: str | None = None,
        period_variances: bool = False,
    ) -> None:
        projection = preparation.projection_option(projection)
        period_variances = flag("period_variances", period_variances)
        super().__init__(source, projection=projection, cre=cre, period_variances=period_variances)
        self._check_formula(source.spec)
        changing = changing_effects(source)
        spec = with_correlated_effects(source.spec, cre, changing)
        preparation.check_random_effects(spec, changing)
        self._prepare(spec, projection, levels=True)
        if cre == "mundlak":
            report([_MUNDLAK])
