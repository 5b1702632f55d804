"""The fixed-effects and the random-effects likelihood estimator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from dynpanel._typing import Array
from dynpanel.base import signatures
from dynpanel.base.model import PanelModel, no_instruments, no_invariant_part, one_response
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.estimate import Estimate
from dynpanel.formula.roles import with_correlated_effects
from dynpanel.formula.spec import Role, Spec
from dynpanel.panel.source import Source
from dynpanel.panel.time_functions import changing_effects
from dynpanel.qml import preparation, report
from dynpanel.qml.components import Components
from dynpanel.qml.levels import fit_levels, levels_components
from dynpanel.qml.results import QMLDetails, QMLResults
from dynpanel.qml.search import LikelihoodFit
from dynpanel.qml.transformed import fit_transformed, transformed_components
from dynpanel.qml.variance_check import check_constant_variance


class QMLModel(PanelModel):
    """What the two estimators share: all but the likelihood and its variance parameters."""

    _levels: ClassVar[bool]

    def _prepare(self, spec: Spec) -> None:
        """Check the formula, and build the design and the projection."""
        name = type(self).__name__
        one_response(spec, name)
        no_instruments(spec, name)
        preparation.check_dynamics(spec, name)
        if self._levels:
            changing = changing_effects(self.source)
            spec = with_correlated_effects(spec, self.options["cre"], changing)
            preparation.check_random_effects(spec, changing)
        design = preparation.run_design(self.source, spec, levels=self._levels)
        self.design, self._projection = preparation.with_projection(
            design, self.options["projection"]
        )
        self._variables = preparation.to_variables(self.design)

    def _components(self) -> Components:
        """Return the likelihood."""
        raise NotImplementedError

    def _maximize(self, root: str) -> LikelihoodFit:
        """Return the likelihood's maxima."""
        raise NotImplementedError

    def _variances(self, params: Array) -> tuple[dict[str, float], Array]:
        """Return the variance parameters as reported, and their Jacobian in Sigma and Delta."""
        raise NotImplementedError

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
        fit = self._maximize(root)
        order = preparation.design_order(self.design)
        estimate = Estimate(
            fit.params[order],
            fit.cov[np.ix_(order, order)],
            fit.influence[:, order],
            int(self.design.usable.sum()),
            converged=fit.converged,
        )
        responses = [column.name for column in self.design.responses]
        problems = report.check(fit, three_waves=not self._levels)
        problems += check_constant_variance(
            self._variables, fit, responses, cov_options.clusters.codes
        )
        details: QMLDetails = {
            "llf": fit.mode.llf,
            "n_params": fit.n_params,
            "variances": self._variance_rows(fit, cov_options),
            "maxima": report.maxima_table(fit, order, self.param_names),
            "projections": [[int(t[0]), int(t[-1]), *sizes] for t, *sizes in fit.strata],
            "notes": problems + report.notes(fit, root),
        }
        return QMLResults(self, estimate, cov_options, {"root": root}, details)

    def _variance_rows(
        self, fit: LikelihoodFit, cov_options: CovarianceOptions
    ) -> dict[str, list[float]]:
        """Return the variance parameters, with delta-method errors of the chosen kind."""
        own = slice(fit.mode.coefs.size, None)
        values, jacobian = self._variances(fit.params[own])
        estimate = Estimate(
            np.array(list(values.values())),
            jacobian @ fit.cov[own, own] @ jacobian.T,
            fit.influence[:, own] @ jacobian.T,
            int(self.design.usable.sum()),
        )
        errors = np.sqrt(np.diag(cov_options.covariance(estimate)))
        return dict(zip(values, np.transpose([estimate.params, errors]).tolist(), strict=True))


class FixedEffectsQML(signatures.FixedEffectsQML, QMLModel):
    r"""The transformed likelihood estimator of Hsiao, Pesaran and Tahmiscioglu (2002).

    It takes one lag of the response and strictly exogenous regressors, which may be correlated
    with the entity effect. Make it with `from_formula`, which also takes this option.

    Parameters
    ----------
    projection : {"all", "mean"} or list of str
        What the first difference of the response is projected on: each regressor's difference in
        every period, each regressor's mean change since the initial period, or the terms named,
        as in ``["x", "mean(z)"]``. Only ``"all"`` is consistent without further assumptions.

    Notes
    -----
    The likelihood is the Gaussian one of :math:`(\xi_i, \Delta u_{i2}, \dots, \Delta u_{iT})`, with

    .. math:: \Delta y_{i1} = b + \sum_s \Delta x_{is}'\pi_s + \xi_i

    (Kripfganz and Schwarz 2015, equation 57). The errors need not be normal, but their variance
    must not change over time, and the fit warns if it plainly does. Each entity contributes its
    longest run of consecutive periods.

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
    _levels = False

    def __init__(self, source: Source, *, projection: str | Sequence[str] = "all") -> None:
        super().__init__(source, projection=preparation.projection_option(projection))
        no_invariant_part(source.spec, "FixedEffectsQML")
        self._prepare(source.spec)

    def _components(self) -> Components:
        return transformed_components(self._variables, self._projection)

    def _maximize(self, root: str) -> LikelihoodFit:
        return fit_transformed(self._variables, self._projection, root)

    def _variances(self, params: Array) -> tuple[dict[str, float], Array]:
        sigma, delta = params
        values = {"sigma2_u": sigma, "sigma2_initial": sigma + delta, "omega": 1 + delta / sigma}
        return values, np.array([[1, 0], [1, 1], [-delta / sigma**2, 1 / sigma]])


class RandomEffectsQML(signatures.RandomEffectsQML, QMLModel):
    r"""The likelihood estimator in levels of Bhargava and Sargan (1983).

    It estimates part 2 directly. Every regressor must be uncorrelated with the entity effect, and
    marked with ``uncorr()`` in part 1, unless ``cre`` models the correlation. Make it with
    `from_formula`, which also takes these options.

    Parameters
    ----------
    projection : {"all", "mean"} or list of str
        What the initial response is projected on, beside part 2: each regressor in every period,
        each regressor's mean, or the terms named, as in ``["x", "mean(z)"]``. Only ``"all"`` is
        consistent without further assumptions.
    cre : {None, "mundlak", "chamberlain"}
        Add to part 2 the means of the regressors outside ``uncorr()``, or their values in each
        period. The means leave out the initial period, so ``"mundlak"`` is biased if the effect
        is related to the regressors of that period too, as it is when it shifts their level.

    Notes
    -----
    The likelihood is the Gaussian one of :math:`\xi_i` and all :math:`\alpha_i + u_{it}`, with

    .. math:: y_{i0} = b + \sum_s x_{is}'\pi_s + f_i'\pi_f + \xi_i

    and a free covariance between :math:`\xi_i` and :math:`\alpha_i`. The errors need not be normal,
    but their variance must not change over time, and the fit warns if it plainly does. Each entity
    contributes its longest run of consecutive periods.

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
    _levels = True

    def __init__(
        self, source: Source, *, projection: str | Sequence[str] = "all", cre: str | None = None
    ) -> None:
        super().__init__(source, projection=preparation.projection_option(projection), cre=cre)
        self._prepare(source.spec)
        if cre == "mundlak":
            self.design = self.design.noting(
                "Mundlak's means leave out the initial period. If the effect is related to the "
                "regressors of that period too, all estimates are biased. Compare them with "
                "cre='chamberlain', or with TwoStage and first_stage='qml'."
            )

    @property
    def _part_two(self) -> tuple[list[Array], bool]:
        """Each time-invariant regressor's value by entity, and whether there is an intercept."""
        design = self.design
        values = [np.where(design.sampled, c.values[0], 0) for c in design.having(Role.INVARIANT)]
        return values, bool(design.having(Role.INTERCEPT))

    def _components(self) -> Components:
        return levels_components(self._variables, *self._part_two, self._projection)[0]

    def _maximize(self, root: str) -> LikelihoodFit:
        return fit_levels(self._variables, *self._part_two, self._projection, root)

    def _variances(self, params: Array) -> tuple[dict[str, float], Array]:
        names = "sigma2_u", "sigma2_alpha", "cov_initial", "sigma2_initial"
        return dict(zip(names, params, strict=True)), np.eye(len(names))
