"""The two-stage estimator."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dynpanel._options import choice, flag, listing
from dynpanel._typing import Array, Mask
from dynpanel.base import signatures
from dynpanel.base.model import MODELS, PanelModel, one_response
from dynpanel.base.options import check_options
from dynpanel.base.results import PanelResults
from dynpanel.core.covariance import CovarianceOptions, read_covariance_options
from dynpanel.core.dropped import dropped_note
from dynpanel.core.estimate import Estimate
from dynpanel.core.linear_iv import check_rank
from dynpanel.core.strength import Strength
from dynpanel.core.support import few_clusters, thin_coefficients
from dynpanel.exceptions import (
    DynpanelError,
    FormulaError,
    IdentificationError,
    InstrumentWarning,
    warn,
    warn_all,
)
from dynpanel.formula.instruments import effect_free_instruments
from dynpanel.formula.roles import with_correlated_effects
from dynpanel.formula.spec import Instrument, Role, Spec
from dynpanel.formula.terms import Term
from dynpanel.formula.validity import invalid_instruments
from dynpanel.gmm.homoskedastic import HOMOSKEDASTIC, Homoskedastic
from dynpanel.gmm.identification import WAYS_TO_IDENTIFY
from dynpanel.gmm.instruments import grouped_instruments
from dynpanel.gmm.model import GMMModel
from dynpanel.gmm.moments import MappedCovariance
from dynpanel.gmm.problem import Problem, set_up
from dynpanel.gmm.results import GMMResults
from dynpanel.inference import HypothesisTest, chi2_test
from dynpanel.panel.build_design import build_design
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.contrasts import with_contrasts_of
from dynpanel.panel.source import Source
from dynpanel.panel.time_functions import changing_effects
from dynpanel.two_stage import stages
from dynpanel.two_stage.first_stage import (
    JointCovarianceOptions,
    align,
    describe_errors,
    entities_of,
    has_presample,
    opened,
    to_hold,
)
from dynpanel.two_stage.level_test import invariant_part, level_instruments_test, rejection_note
from dynpanel.two_stage.results import TwoStageDetails, TwoStageResults
from dynpanel.two_stage.second_stage import (
    SecondStage,
    SecondWeight,
    centres,
    estimate_second_stage,
    instrument_strength,
)

_WAYS = f"{WAYS_TO_IDENTIFY} An iv() that varies over time needs stage=2."
_FIRST_STAGES = {
    "system": "SystemGMM",
    "conditional": "SystemGMM",
    "difference": "DifferenceGMM",
    "qml": "FixedEffectsQML",
    "within": "FixedEffects",
}


class TwoStageModel(PanelModel):
    """A second stage on top of any first one. It takes any number of responses."""

    _first: PanelModel | None  # None if the first stage came fitted
    _without_level_bias = "first_stage='conditional' or 'difference'"

    def _prepare(self, spec: Spec, second: tuple[Instrument, ...], fitted: Any, auto: bool) -> None:
        """Build the second stage's design, whose part 1 has the first stage's columns.

        ``second`` are part 3's instruments for it. Either ``_first`` is set, or ``fitted`` is.
        """
        self._fitted = fitted
        names, dropped, foreign, memory = self._first_stage_facts()
        found = [*(effect_free_instruments(spec) if auto else []), *second]
        self._second = tuple(replace(i, eq="level", stage=2) for i in found)
        # Rows that lack an iv() of either stage are not usable, unless no level row needs it.
        first = [i for i in spec.instruments if i.kind == "iv" and i not in second]
        if spec.edition > 1:
            first = [i for i in first if i.transform or i.eq != "diff"]
        source = replace(self.source, memory={**memory, **self.source.memory})
        design = build_design(source, spec, [*self._second, *(replace(i, stage=1) for i in first)])
        invariant = design.having(*stages.SECOND)
        if not invariant:
            raise FormulaError(
                "The second stage has nothing to estimate. Add part 2, as in y ~ L.y + x | f."
            )
        stages.check_constant(self.source, spec, design)
        varying = stages.first_stage_columns(design, names, dropped, foreign)
        gone = [c.name for c in design.columns if c.role not in stages.SECOND and c.name in dropped]
        design = replace(design, columns=(*varying, *invariant), dropped=tuple(gone))
        given = replace(spec, instruments=tuple(replace(i, eq="level") for i in second))
        invalid = invalid_instruments(given, transform=None, levels=True)
        design = design.noting(*dropped_note(design), *warn_all(invalid, InstrumentWarning))
        self.design = design.without_collinear(among=invariant)
        self._entities = design.sampled | (
            self._first.sampled if self._first else entities_of(opened(fitted), design)
        )

    def _first_stage_facts(self) -> tuple[list[str], list[str], list[str], dict[str, Any]]:
        """Return its regressors, the collinear ones, the time-invariant ones, and its memory."""
        if self._first is not None:
            design = self._first.design
            terms = {str(r.term) for r in design.spec.regressors if r.role is not Role.INVARIANT}
            return (
                design.names,
                list(design.dropped),
                [column.name for column in design.having(Role.INVARIANT)],
                with_contrasts_of(design.memory, terms),
            )
        if not isinstance(self._fitted, PanelResults):
            return list(self._fitted["params"].index), [], [], {}
        state = self._fitted.record
        responses = [response.name for response in state.responses]
        if responses != [str(term) for term in self.source.spec.responses]:
            raise FormulaError(
                f"The first stage explains {listing(responses)}. Give the formula that response."
            )
        foreign = [c.name for c in state.columns if c.role is Role.INVARIANT]
        terms = {c.term for c in state.columns if c.name not in foreign}
        memory = with_contrasts_of(state.recipe.memory, terms)
        return [c.name for c in state.columns], state.dropped, foreign, memory

    @property
    def sampled(self) -> Mask:
        return self._entities

    @property
    def given_variables(self) -> set[Term]:
        return self._first.given_variables if self._first else set()

    @property
    def explicit_formula(self) -> str:
        """The formula with every instrument of both stages written out.

        With ``auto_instruments=False`` it gives the same fit.
        """
        first = (
            self._first.equations.explicit.instruments if isinstance(self._first, GMMModel) else ()
        )
        spec, used = self.design.spec, {column.regressor for column in self.design.columns}
        idle = {r.term for r in spec.regressors if r.added and r not in used}
        second = [
            replace(i, terms=tuple(t for t in i.terms if t not in idle)) for i in self._second
        ]
        instruments = (*(replace(i, stage=1) for i in first), *(i for i in second if i.terms))
        regressors = tuple(r for r in spec.regressors if r.term not in idle)
        return str(replace(spec, regressors=regressors, instruments=instruments))

    def covariance_options(
        self, cov_type: str, cov_kwds: Mapping[str, Any] | None, use_t: bool
    ) -> CovarianceOptions:
        """Read the covariance options. An entity of the first stage alone needs a cluster too."""
        design = self.design
        rows = self._first.design.usable if self._first else design.index.present
        usable = design.usable | (rows & self._entities & ~design.sampled)
        cov_options = read_covariance_options(self.source, usable, cov_type, cov_kwds, use_t)
        return JointCovarianceOptions(**vars(cov_options))

    def doubtful_standard_errors(self, cov_options: CovarianceOptions) -> list[str]:
        """The first stage has spoken for its own. The second's are always robust."""
        names = [column.name for column in self.design.having(*stages.SECOND)]
        return few_clusters(cov_options.clusters) + thin_coefficients(
            self.design, cov_options.clusters, names
        )

    def _level_test(self, first: Any, params: Array) -> HypothesisTest | None:
        """Test a system first stage that left the time-invariant regressors in its error."""
        invariant = invariant_part(self.design, params)
        if invariant is None or not isinstance(first, GMMResults):
            return None
        model = first.model
        if not (isinstance(model, GMMModel) and first.details.options.system):
            return None
        if model.design.having(Role.INVARIANT) or not model.design.having(Role.INTERCEPT):
            return None
        return level_instruments_test(model.design, invariant, first.grid_clusters())

    def _problem(self) -> Problem:
        """Return the second stage's moments, having checked that they identify part 2."""
        design = self.design
        blocks = [block for block in design.blocks if block.instrument.stage == 2]
        problem = set_up(design, grouped_instruments(design, blocks, None), None, True)
        invariant = design.having(*stages.SECOND)
        zf = problem.raw.sums[problem.instruments.counted, -len(invariant) :]
        if len(zf) < len(invariant):
            correlated = [c.name for c in invariant if not c.regressor.uncorrelated]
            raise IdentificationError(
                f"Too few instruments for {listing(correlated or [c.name for c in invariant])}: "
                f"the second stage has {len(zf)} for {len(invariant)} coefficients. " + _WAYS
            )
        check_rank(problem.linear_root @ zf, [column.name for column in invariant], _WAYS)
        return problem

    def _fit_second_stage(
        self,
        first: Any,
        cov_options: CovarianceOptions,
        steps: int,
        homoskedastic: str | None,
        corrected: bool = True,
    ) -> tuple[Estimate, TwoStageDetails]:
        """Estimate part 2, given the first stage's results as they are held."""
        design, problem, results = self.design, self._problem(), opened(first)
        second = np.tile([c.role in stages.SECOND for c in design.columns], len(design.responses))
        names = np.array(self.param_names)[~second].tolist()
        known, notes = align(first, names, design, cov_options)
        spread = None
        if homoskedastic:
            spread = MappedCovariance(Homoskedastic(problem.raw, homoskedastic), problem.matrix)
        weight = SecondWeight(spread, corrected, centres(design, second)) if steps == 2 else None
        found = estimate_second_stage(problem, known, second, cov_options, weight)
        level_test = self._level_test(first, found.params)
        notes += warn_all(rejection_note(level_test, self._without_level_bias), InstrumentWarning)
        nobs, errors = int(design.usable.sum()), describe_errors(results)
        estimate = Estimate(
            found.params, found.cov, found.influence, nobs, found.cov, errors, results.converged
        )
        return estimate, {
            "first_stage": first,
            "second": second,
            "cov_uncorrected": found.cov_uncorrected,
            "hansen": _hansen_test(found, int(second.sum())),
            "n_instruments": problem.root.shape[1],
            "instruments": problem.instruments.blocks(),
            "partial_f": self._partial_f(problem, cov_options.clusters),
            "level_test": level_test,
            "notes": notes,
        }

    def _partial_f(self, problem: Problem, clusters: Clusters) -> list[Strength]:
        pairs = zip(problem.raw.regressors, self.design.columns, strict=True)
        second = {j: column for j, column in pairs if column.role in stages.SECOND}
        return [
            Strength(
                column.name,
                *instrument_strength(problem, j, [k for k in second if k != j], clusters),
            )
            for j, column in second.items()
            if not column.regressor.uncorrelated
        ]


class TwoStage(signatures.TwoStage, TwoStageModel):
    r"""The two-stage estimator of time-invariant effects (Kripfganz and Schwarz 2015).

    The first stage estimates part 1 alone. The second regresses its residuals on part 2, with
    standard errors that allow for the first. Make it with `from_formula`, which also takes these
    options.

    Parameters
    ----------
    first_stage : {"system", "conditional", "difference", "qml", "within"} or results, optional
        ``"conditional"`` is system GMM that holds the time-invariant regressors fixed. It is the
        default if their effect changes over time, as with ``f:post``, and ``"system"`` otherwise.
        Fitted results need ``params``, ``cov_params()`` and an ``influence_function``.
    cre : {None, "mundlak", "chamberlain"}
        Add to part 2 the strictly exogenous regressors' means, or their values in each period.
    auto_instruments : bool, default True
        If False, both stages use only part 3, the intercept and the time effects.
    **first_options
        Those of the first stage's class, such as ``collapse``.

    Notes
    -----
    The second stage is 2SLS of :math:`y_{it} - w_{it}'\hat\theta` on the intercept and part 2.
    Its instruments are the intercept, the terms of part 2 outside ``corr()``, the ``uncorr()``
    terms of part 1, and each ``iv()`` of a time-invariant variable.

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

    @classmethod
    def passes_options_to(cls) -> list[type[PanelModel]]:
        return [MODELS[name] for name in dict.fromkeys(_FIRST_STAGES.values())]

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
        fitted = None if isinstance(first_stage, str) else to_hold(first_stage)
        super().__init__(
            source,
            first_stage=first_stage if fitted is None else fitted,
            cre=cre,
            auto_instruments=auto_instruments,
            **first_options,
        )
        one_response(source.spec, "TwoStage")
        auto = flag("auto_instruments", auto_instruments)
        spec = with_correlated_effects(source.spec, cre, changing_effects(source))
        first, second = stages.split_instruments(source)
        if fitted is None:
            nuisance = stages.nuisance_regressors(spec) if first_stage == "conditional" else ()
            own = first
            if nuisance and not auto:
                own += (Instrument("iv", tuple(r.term for r in nuisance), eq="level"),)
            first_spec = spec.first_stage(tuple(dict.fromkeys(own)), nuisance)
            self._first = _first_model(first_stage, source, first_spec, auto, first_options)
        else:
            self._first = None
            _refuse_options(first_options)
            if source.presample and not has_presample(fitted):
                _refuse_options({"presample": True})
        self._prepare(replace(spec, instruments=first + second), second, fitted, auto)
        if fitted is not None and first:
            self.design = self.design.noting(
                f"The first stage came fitted, so it did not read {listing(first)}. For the second "
                "stage to use an instrument that varies over time, give it stage=2."
            )

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        *,
        second_steps: int = 1,
        second_homoskedastic: str | None = None,
        second_corrected: bool = True,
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
            Build that weight from one error covariance for all entities, of this form.
        second_corrected : bool, default True
            Centre part 1 in that weight, and apply Windmeijer's correction. False gives the
            paper's form, whose fitted values and standard errors depend on the variables' origins.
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
        choice("second_steps", second_steps, (1, 2))
        corrected = flag("second_corrected", second_corrected)
        if (
            choice("second_homoskedastic", second_homoskedastic, HOMOSKEDASTIC)
            and second_steps == 1
        ):
            raise DynpanelError(
                "second_homoskedastic sets a second-step weight. Use second_steps=2."
            )
        if self._first is None:
            _refuse_options(first_options)
        first = (
            self._first.fit(cov_type, cov_kwds, use_t, **first_options)
            if self._first
            else self._fitted
        )
        cov_options = self.covariance_options(
            cov_type, cov_kwds, use_t or getattr(first, "use_t", False)
        )
        estimate, details = self._fit_second_stage(
            first, cov_options, second_steps, second_homoskedastic, corrected
        )
        options = {
            "second_steps": second_steps,
            "second_homoskedastic": second_homoskedastic,
            "second_corrected": corrected,
        }
        return TwoStageResults(self, estimate, cov_options, options | first_options, details)


def _first_model(
    name: str, source: Source, spec: Spec, auto: bool, options: dict[str, Any]
) -> PanelModel:
    """Return the model of a named first stage."""
    kind = MODELS[_FIRST_STAGES[choice("first_stage", name, list(_FIRST_STAGES))]]
    check_options(kind, options)
    if issubclass(kind, GMMModel):
        options = options | {"auto_instruments": auto}
    elif spec.instruments:
        raise FormulaError(
            f"first_stage={name!r} takes no instruments, so it cannot use {spec.instruments[0]}. "
            "For the second stage to use an instrument that varies over time, give it stage=2."
        )
    return kind(replace(source, spec=spec, formula=str(spec)), **options)


def _refuse_options(options: Mapping[str, Any]) -> None:
    if options:
        raise DynpanelError(
            f"The first stage is already fitted, so {listing(options)} cannot apply to it."
        )


def _hansen_test(found: SecondStage, n_params: int) -> HypothesisTest:
    """Return the second stage's test, and warn if its weight is singular."""
    name, null = "Hansen test, stage 2", "the second stage's instruments are valid"
    df = max(found.n_informative - n_params, 0)
    caveat = ""
    if df and found.xi_rank < found.n_informative:
        caveat = "its weight is singular, so its p-value is unreliable."
        warn(
            f"The covariance of the second stage's {found.n_informative} moments is singular (rank "
            f"{found.xi_rank}), so its Hansen test and two-step weight rest on a generalised "
            "inverse. Use fewer instruments, more clusters, or a robust first stage.",
            InstrumentWarning,
        )
    if df and np.isnan(found.hansen):
        return HypothesisTest(
            name, null, df=df, reason="the moments' covariance has too low a rank"
        )
    return chi2_test(name, null, found.hansen, df, caveat)
