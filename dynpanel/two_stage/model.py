"""The two-stage estimator."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from dynpanel._options import choice, flag, listing
from dynpanel._typing import Codes, Mask
from dynpanel.base import signatures
from dynpanel.base.model import PanelModel, one_response
from dynpanel.base.options import check_options, model_options
from dynpanel.base.results import PanelResults
from dynpanel.bias_corrected.model import BiasCorrected
from dynpanel.core.covariance import CovarianceOptions, read_covariance_options
from dynpanel.exceptions import DynpanelError, FormulaError
from dynpanel.findings import Finding, note, report
from dynpanel.formula.roles import with_correlated_effects
from dynpanel.formula.spec import Instrument, Spec
from dynpanel.formula.terms import Term
from dynpanel.gmm.model import DifferenceGMM, GMMModel, SystemGMM
from dynpanel.panel.design.build import changing_effects
from dynpanel.panel.design.design import Design
from dynpanel.panel.panel import Panel
from dynpanel.panel.read.source import Source
from dynpanel.postestimation.coefficients import state_of
from dynpanel.predetermined.model import PredeterminedQML, is_outside
from dynpanel.qml.model import FixedEffectsQML
from dynpanel.static.model import FixedEffects
from dynpanel.two_stage.estimate import (
    SecondStageOptions,
    doubtful_in_second_stage,
    estimate_two_stage,
)
from dynpanel.two_stage.first_stage import (
    FirstResults,
    OutsideResults,
    check_weights,
    copy_numbers,
    has_what_it_takes,
)
from dynpanel.two_stage.preparation import (
    FirstEquation,
    nuisance_regressors,
    prepare_second_stage,
    split_instruments,
)
from dynpanel.two_stage.results import LEVEL_BIAS_CURE, TwoStageResults


class NamedStage(NamedTuple):
    """A first stage that the model fits itself."""

    model: type[PanelModel]
    conditional: bool = False  # it keeps the time-invariant regressors, as nuisance regressors


FIRST_STAGES = {
    "system": NamedStage(SystemGMM),
    "conditional": NamedStage(SystemGMM, conditional=True),
    "difference": NamedStage(DifferenceGMM),
    "qml": NamedStage(FixedEffectsQML),
    "predetermined": NamedStage(PredeterminedQML),
    "bias-corrected": NamedStage(BiasCorrected),
    "within": NamedStage(FixedEffects),
}
_FITTED = "A first stage that comes fitted, unlike one that is named,"


class TwoStage(signatures.TwoStage, PanelModel):
    r"""The two-stage estimator of time-invariant effects (Kripfganz and Schwarz 2015).

    The first stage estimates the coefficients of the time-varying regressors alone. The second
    regresses its residuals on the time-invariant ones, with standard errors that allow for the
    first. Make it with `from_formula`, which also takes these options.

    Parameters
    ----------
    first_stage : str or results, optional
        One of "system", "conditional", "difference", "qml", "predetermined", "bias-corrected" and
        "within".
        ``"conditional"`` is system GMM that holds the time-invariant regressors fixed. It is the
        default if their effect changes over time, as with ``f:post``, and ``"system"`` otherwise.
        Fitted results need ``params``, ``cov_params()`` and an ``influence_function``.
    cre : {None, "mundlak", "chamberlain"}
        Add the strictly exogenous regressors' means, or their values in each period, to the
        time-invariant regressors.
    auto_instruments : bool, default True
        If False, both stages use only the formula's instruments, the intercept and time effects.
    **first_options
        Those of the first stage's class, such as ``collapse``.

    Notes
    -----
    The second stage is 2SLS of :math:`y_{it} - w_{it}'\hat\theta` on the intercept and the
    time-invariant regressors. Its instruments are the intercept, those regressors outside
    ``corr()``, the time-varying ones in ``uncorr()``, and each ``iv()`` of a time-invariant
    variable.

    References
    ----------
    Kripfganz, S. and C. Schwarz (2015). Estimation of linear dynamic panel data models with
    time-invariant regressors. ECB Working Paper 1838.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.TwoStage.from_formula(
    ...     "lwage ~ L.lwage + wks + union | ed + fem + black", dp.datasets.load("wages"),
    ...     entity="id", time="year", time_effects=True,
    ... ).fit()
    >>> round(float(res.params["ed"]), 4), round(float(res.bse["ed"]), 4)
    (0.0201, 0.0049)
    """

    title = "Two-stage estimation"
    _takes_presample = True
    _takes_dask = True
    _absorbs_cells = True
    _takes_weights = "by entity"
    first: PanelModel | FirstResults  # results, if the first stage came fitted

    @classmethod
    def passes_options_to(cls) -> list[type[PanelModel]]:
        return list(dict.fromkeys(stage.model for stage in FIRST_STAGES.values()))

    def __init__(
        self,
        source: Source,
        *,
        first_stage: Any = None,
        cre: str | None = None,
        auto_instruments: bool = True,
        **first_options: Any,
    ) -> None:
        if first_stage is None:
            first_stage = "conditional" if changing_effects(source) else "system"
        if not isinstance(first_stage, str):
            source.require_memory(_FITTED)
            first_stage = _read_fitted(first_stage)
        super().__init__(
            source,
            first_stage=first_stage,
            cre=cre,
            auto_instruments=auto_instruments,
            **first_options,
        )
        one_response(source.spec, "TwoStage")
        auto = flag("auto_instruments", auto_instruments)
        spec = with_correlated_effects(source.spec, cre, changing_effects(source))
        of_first, of_second = split_instruments(source)
        if isinstance(first_stage, str):
            self.first = _first_model(first_stage, source, spec, of_first, auto, first_options)
            first = FirstEquation.of_design(self.first.design)
        else:
            _refuse_options(first_options)
            self.first = first_stage
            first = _fitted_equation(first_stage, source)
        spec = replace(spec, instruments=of_first + of_second)
        self.equation = prepare_second_stage(source, spec, of_second, first, auto)
        if isinstance(first_stage, PanelResults):
            check_weights(first_stage, self.design)
        if of_first and not isinstance(first_stage, str):
            unread = (
                f"The first stage came fitted, so it did not read {listing(of_first)}. For the "
                "second stage to use an instrument that varies over time, give it stage=2."
            )
            report([note("Unused instruments", unread)])

    @property
    def design(self) -> Design:
        """The design of the second stage, which has the regressors of both."""
        return self.equation.design

    @design.setter
    def design(self, design: Design) -> None:
        self.equation = replace(self.equation, design=design)

    def of_draw(self, panel: Panel, entities: Codes) -> PanelModel:
        if not (isinstance(self.first, GMMModel) and self.design.is_entitywise):
            return super().of_draw(panel, entities)
        first = self.first.of_draw(panel, entities)
        if first.exog_names != self.first.exog_names:
            return super().of_draw(panel, entities)
        drawn = copy.copy(self)
        drawn.source = replace(self.source, panel=panel)
        drawn.first = first
        drawn.equation = self.equation.take(panel, entities)
        return drawn

    @property
    def sampled(self) -> Mask:
        """The entities of either stage."""
        return self.equation.entities

    @property
    def given_variables(self) -> set[Term]:
        """The variables whose instruments the formula gives to the first stage."""
        return self.first.given_variables if isinstance(self.first, PanelModel) else set()

    @property
    def explicit_formula(self) -> str:
        """The formula with every instrument of both stages written out.

        With ``auto_instruments=False`` it gives the same fit.
        """
        if isinstance(self.first, GMMModel):
            return str(self.equation.explicit(self.first.equations.explicit.instruments))
        given = self.first.source.spec.instruments if isinstance(self.first, PanelModel) else ()
        return str(self.equation.explicit(given))

    def covariance_options(
        self, cov_type: str, cov_kwds: Mapping[str, Any] | None, use_t: bool
    ) -> CovarianceOptions:
        """Read the covariance options. An entity of the first stage alone needs a cluster too."""
        return read_covariance_options(self.source, self.equation.rows, cov_type, cov_kwds, use_t)

    def doubtful_standard_errors(self, cov_options: CovarianceOptions) -> list[Finding]:
        """Check the second stage. The first has spoken for itself."""
        first = self.first.design if isinstance(self.first, PanelModel) else None
        return doubtful_in_second_stage(self.design, cov_options, first)

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        *,
        second_steps: int = 1,
        second_homoskedastic: str | None = None,
        second_corrected: bool = True,
        singular: str = "fallback",
        **first_options: Any,
    ) -> TwoStageResults:
        """Estimate both stages.

        Parameters
        ----------
        cov_type : {"robust", "cluster", "nonrobust"}
        cov_kwds : dict, optional
        use_t : bool, default False
            As in the first stage's ``fit``. The second stage's own part of the covariance is
            always robust.
        second_steps : {1, 2}
            2SLS, or GMM weighted by the inverse of the moments' corrected covariance.
        second_homoskedastic : {None, "unrestricted", "components"}
            Build that weighting matrix from one error covariance for all entities, of this form.
        second_corrected : bool, default True
            Centre the time-varying regressors in that matrix, and apply Windmeijer's correction.
            False gives the paper's form, whose fitted values and standard errors depend on the
            variables' origins.
        singular : {"fallback", "pivot", "pinv"}
            What each stage does if the clusters are too few for its weighting matrix, as in
            `DifferenceGMM.fit`. A first stage that comes fitted stays as it is.
        **first_options
            Those of the first stage's ``fit``, such as ``steps`` and ``weight``.

        Returns
        -------
        TwoStageResults

        Examples
        --------
        >>> import dynpanel as dp
        >>> model = dp.TwoStage.from_formula(
        ...     "lwage ~ L.lwage + wks | ed", dp.datasets.load("wages"), entity="id", time="year"
        ... )
        >>> list(model.fit(steps=1).params.index)
        ['L.lwage', 'wks', 'Intercept', 'ed']
        """
        options = SecondStageOptions(second_steps, second_homoskedastic, second_corrected, singular)
        if isinstance(self.first, GMMModel):
            first_options["singular"] = singular
        if isinstance(self.first, PanelModel):
            results = self.first.fit(cov_type, cov_kwds, use_t, **first_options)
        else:
            _refuse_options(first_options)
            results = self.first
        cov_options = self.covariance_options(cov_type, cov_kwds, use_t)
        came_fitted = results is self.first
        estimate, cov_options, details = estimate_two_stage(
            self.equation, results, options, cov_options, LEVEL_BIAS_CURE, came_fitted
        )
        return TwoStageResults(
            self, estimate, cov_options, asdict(options) | first_options, details
        )


def _first_model(
    name: str,
    source: Source,
    spec: Spec,
    instruments: tuple[Instrument, ...],
    auto_instruments: bool,
    options: dict[str, Any],
) -> PanelModel:
    """Return the model of a named first stage."""
    stage = FIRST_STAGES[choice("first_stage", name, list(FIRST_STAGES))]
    check_options(stage.model, options)
    nuisance = nuisance_regressors(spec) if stage.conditional else ()
    if nuisance and not auto_instruments:
        terms = tuple(regressor.term for regressor in nuisance)
        instruments += (Instrument("iv", terms, eq="level"),)
    if stage.model is PredeterminedQML and auto_instruments:  # as dpm and xtdpdml condition on them
        given = [r.term for r in nuisance_regressors(spec) if is_outside(r.term, spec)]
        instruments += (Instrument("iv", tuple(given)),) if given else ()
    spec = spec.first_stage(tuple(dict.fromkeys(instruments)), nuisance)
    if "auto_instruments" in model_options(stage.model):
        options = options | {"auto_instruments": auto_instruments}
    elif spec.instruments and stage.model is not PredeterminedQML:
        raise FormulaError(
            f"first_stage={name!r} takes no instruments, so it cannot use {spec.instruments[0]}. "
            "For the second stage to use an instrument that varies over time, give it stage=2."
        )
    return stage.model.of_source(replace(source, spec=spec, formula=str(spec)), **options)


def _read_fitted(results: Any) -> FirstResults:
    """Return dynpanel's own results as they are, and a copy of the numbers of any others."""
    if isinstance(results, PanelResults):
        state_of(results).require_memory(_FITTED)
        if state_of(results).record.entities is not None:
            return results
    if has_what_it_takes(results):
        return copy_numbers(results)
    raise DynpanelError(
        f"first_stage must be {', '.join(map(repr, FIRST_STAGES))}, or fitted results that have "
        "params (a Series), cov_params() and an influence_function (a DataFrame of entities by "
        "parameters), which remove_data() takes away."
    )


def _fitted_equation(results: FirstResults, source: Source) -> FirstEquation:
    has_presample = isinstance(results, PanelResults) and state_of(results).record.recipe.presample
    if source.presample and not has_presample:
        _refuse_options({"presample": True})
    if isinstance(results, OutsideResults):
        return FirstEquation.of_outside(results.influence_function, source)
    first = state_of(results).record.time_effects
    if first != source.time_effects and (isinstance(first, str) or source.panel.groups is not None):
        raise DynpanelError(
            f"The first stage has time_effects={first!r}. Give the second the same."
        )
    return FirstEquation.of_record(state_of(results).record, source)


def _refuse_options(options: Mapping[str, Any]) -> None:
    if options:
        raise DynpanelError(
            f"The first stage is already fitted, so {listing(options)} cannot apply to it."
        )
