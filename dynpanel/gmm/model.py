"""Difference and system GMM."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from dynpanel._typing import Codes, Mask
from dynpanel.base import signatures
from dynpanel.base.model import PanelModel, no_invariant_part, one_response
from dynpanel.formula.roles import with_correlated_effects
from dynpanel.formula.spec import Spec
from dynpanel.formula.terms import Term
from dynpanel.gmm.estimate import estimate_gmm
from dynpanel.gmm.options import GMMFitOptions, GMMOptions
from dynpanel.gmm.preparation import prepare
from dynpanel.gmm.results import GMMResults
from dynpanel.panel.design.build import changing_effects
from dynpanel.panel.design.design import Design
from dynpanel.panel.panel import Panel
from dynpanel.panel.read.source import Source


class GMMModel(PanelModel):
    """What difference and system GMM share. It takes any number of responses."""

    _takes_presample = True
    _absorbs_cells = True
    _takes_dask = True
    _takes_weights = "by entity"
    _ways_to_shrink = "Use fewer instruments: collapse any that are not, or keep fewer lags."

    def _prepare(self, spec: Spec, options: GMMOptions) -> None:
        self.equations = prepare(self.source, spec, options)

    @property
    def design(self) -> Design:
        """The design of the equations."""
        return self.equations.design

    @design.setter
    def design(self, design: Design) -> None:
        self.equations = replace(self.equations, design=design)

    def of_draw(self, panel: Panel, entities: Codes) -> PanelModel:
        if not self.design.is_entitywise:
            return super().of_draw(panel, entities)
        drawn = copy.copy(self)
        drawn.source = replace(self.source, panel=panel)
        drawn.equations = self.equations.take(panel, entities)
        return drawn

    @property
    def explicit_formula(self) -> str:
        """The formula with every instrument written out.

        With ``auto_instruments=False`` it gives the same fit.
        """
        return str(self.equations.explicit)

    @property
    def given_variables(self) -> set[Term]:
        """The variables whose instruments the formula gives."""
        return self.equations.given_variables

    @property
    def used_rows(self) -> Mask:
        """The rows that enter an equation."""
        return self.equations.used_rows

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        *,
        steps: int | str = 2,
        weight: str = "full",
        variance_ratio: float | str | None = None,
        homoskedastic: str | None = None,
        small: bool = False,
        correction: str = "windmeijer",
        singular: str = "fallback",
        conventions: str | None = None,
    ) -> GMMResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"robust", "cluster", "nonrobust"}
            ``"robust"`` clusters by entity and corrects for the estimated weighting matrix.
            ``"cluster"`` does the same by ``cov_kwds={"groups": "column"}``, and the weighting
            matrix then follows those clusters.
        cov_kwds : dict, optional
        use_t : bool, default False
            Use t and F, not the normal and chi-squared distributions.
        steps : {2, 1, "iterated", "cue"}
        weight : {"full", "block", "identity"}
            The H of the first step's weighting matrix ``(sum Z'HZ)^-1``: ``[[DD', D], [D', I]]``,
            the same without its cross blocks, or I. Sampling weights are `from_formula`'s.
        variance_ratio : float or "estimate", optional
            The variance of the effect over that of the error, in that H. It is 0 by default, and
            matters only with a level equation.
        homoskedastic : {None, "unrestricted", "components"}
            Build the later weighting matrices from one error covariance for all entities.
        small : bool, default False
            Scale the covariance by ``(n - 1)/(n - k) G/(G - 1)``, and use t and F.
        correction : {"windmeijer", "double"}
            Windmeijer's (2005) allows for the estimate inside the weighting matrix. That of Hwang,
            Kang and Lee (2022) also allows for the sample moments not being zero, after one step
            too, and is part of the influence function.
        singular : {"fallback", "pivot", "pinv"}
            What to do if the clusters are too few for the moments' covariance to have an inverse.
            ``"fallback"`` weights by entity if the entities are enough, and otherwise stops after
            the first step. ``"pivot"`` keeps as many moments as there are clusters, as Stata does,
            and depends on the units. ``"pinv"`` takes a generalised inverse, as version 0.2 did.
        conventions : {None, "xtabond2", "xtabond", "xtdpd", "xtdpdgmm", "pvar"}
            Compute the classical variance, the factor of ``small``, the tests and the number of
            observations as this command of Stata's does. pvar also has weighting matrices of its
            own. xtabond2 has its own ``pca``, and sets to 0 the coefficients that
            a pivoted singular weight leaves unidentified. `translate_stata` sets it.

        Returns
        -------
        GMMResults

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> model = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year")
        >>> round(float(model.fit(steps=1).params["L.n"]), 4)
        1.0233
        """
        options = GMMFitOptions(
            steps, weight, variance_ratio, homoskedastic, small, correction, singular, conventions
        )
        cov_options = self.covariance_options(cov_type, cov_kwds, use_t)
        estimate, details = estimate_gmm(self.equations, options, cov_options)
        return GMMResults(self, estimate, cov_options, asdict(options), details)


class DifferenceGMM(signatures.DifferenceGMM, GMMModel):
    r"""GMM on the transformed equation (Arellano and Bond 1991; Anderson and Hsiao 1981).

    Make it with `from_formula`, which also takes these options.

    Parameters
    ----------
    transform : {"fd", "fod"}
        First differences or forward orthogonal deviations.
    collapse : bool, default False
        One GMM-style column per lag, not per period and lag.
    max_lag : int, optional
        The deepest lag of a GMM-style instrument whose range is open.
    auto_instruments : bool, default True
        If False, use only the instruments in the formula, and the time effects.
    ahn_schmidt : {None, "noserial", "iid"}
        Add the nonlinear moments of Ahn and Schmidt (1995). The model then has an intercept.
    pca : bool, int or float, default False
        Replace the GMM-style instruments by principal components: those with an eigenvalue of
        at least 1, this many, or enough for this share of the variance.

    Notes
    -----
    The moments are :math:`E[Z_i' D (y_i - X_i \theta)] = 0`, where D removes the entity effect.

    References
    ----------
    Arellano, M. and S. Bond (1991). Some tests of specification for panel data. *Review of Economic
    Studies* 58, 277-297.

    Ahn, S. C. and P. Schmidt (1995). Efficient estimation of models for dynamic panel data.
    *Journal of Econometrics* 68, 5-27.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.DifferenceGMM.from_formula(
    ...     "n ~ L(1/2).n + L(0/1).w + k + L(0/1).ys", dp.datasets.load("empluk"),
    ...     entity="firm", time="year", time_effects=True,
    ... ).fit()
    >>> round(float(res.params["L.n"]), 3), res.n_instruments
    (0.474, 38)
    """

    title = "Difference GMM"

    def __init__(
        self,
        source: Source,
        *,
        transform: str = "fd",
        collapse: bool = False,
        max_lag: int | None = None,
        auto_instruments: bool = True,
        ahn_schmidt: str | None = None,
        pca: bool | int | float = False,
    ) -> None:
        super().__init__(
            source,
            transform=transform,
            collapse=collapse,
            max_lag=max_lag,
            auto_instruments=auto_instruments,
            ahn_schmidt=ahn_schmidt,
            pca=pca,
        )
        one_response(source.spec, "DifferenceGMM")
        no_invariant_part(source.spec, "DifferenceGMM")
        options = GMMOptions(
            False, transform, collapse, max_lag, auto_instruments, ahn_schmidt, pca
        )
        self._prepare(source.spec, options)


class SystemGMM(signatures.SystemGMM, GMMModel):
    r"""GMM on the transformed and the level equation (Blundell and Bond 1998).

    With a time-invariant part it is the one-stage estimator of Kripfganz and Schwarz (2015).
    Make it with `from_formula`, which takes the options of `DifferenceGMM` and one more.

    Parameters
    ----------
    cre : {None, "mundlak", "chamberlain"}
        Add the strictly exogenous regressors' means, or their values in each period.

    Notes
    -----
    The level equation adds moments such as :math:`E[\Delta y_{i,t-1} (\alpha_i + u_{it})] = 0`.
    They hold if the initial deviations from the long-run means, and the changes of every regressor,
    are unrelated to the effect. Selection into treatment breaks that, and the fit tests for it.

    References
    ----------
    Blundell, R. and S. Bond (1998). Initial conditions and moment restrictions in dynamic panel
    data models. *Journal of Econometrics* 87, 115-143.

    Kripfganz, S. and C. Schwarz (2015). Estimation of linear dynamic panel data models with
    time-invariant regressors. ECB Working Paper 1838.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.SystemGMM.from_formula(
    ...     "n ~ L.n + endog(L(0/1).w + L(0/1).k)", dp.datasets.load("empluk"),
    ...     entity="firm", time="year", time_effects=True,
    ... ).fit()
    >>> res.n_instruments, res.hansen_test().df
    (113, 100)
    """

    title = "System GMM"

    def __init__(
        self,
        source: Source,
        *,
        transform: str = "fd",
        collapse: bool = False,
        max_lag: int | None = None,
        auto_instruments: bool = True,
        ahn_schmidt: str | None = None,
        pca: bool | int | float = False,
        cre: str | None = None,
    ) -> None:
        super().__init__(
            source,
            transform=transform,
            collapse=collapse,
            max_lag=max_lag,
            auto_instruments=auto_instruments,
            ahn_schmidt=ahn_schmidt,
            pca=pca,
            cre=cre,
        )
        one_response(source.spec, "SystemGMM")
        spec = with_correlated_effects(source.spec, cre, changing_effects(source))
        options = GMMOptions(True, transform, collapse, max_lag, auto_instruments, ahn_schmidt, pca)
        self._prepare(spec, options)
