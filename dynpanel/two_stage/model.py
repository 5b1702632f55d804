"""The two-stage estimator."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dynpanel._options import choice, flag, listing
from dynpanel._typing import Codes, Mask
from dynpanel.base.estimate import Estimate, Inference, read_inference
from dynpanel.base.model import MODELS, PanelModel, one_response
from dynpanel.base.results import PanelResults
from dynpanel.exceptions import (
    DynpanelError,
    FormulaError,
    IdentificationError,
    InstrumentWarning,
    warn,
)
from dynpanel.formula.instruments import effect_free_instruments
from dynpanel.formula.nodes import Term
from dynpanel.formula.roles import with_correlated_effects
from dynpanel.formula.spec import Instrument, Role, Spec
from dynpanel.gmm.model import WAYS_TO_IDENTIFY, GMMModel
from dynpanel.gmm.moments import MappedSpread
from dynpanel.gmm.problem import Problem, check_rank, set_up
from dynpanel.gmm.weights import HOMOSKEDASTIC, Homoskedastic
from dynpanel.panel.build import build_design
from dynpanel.panel.source import Source
from dynpanel.two_stage import stages
from dynpanel.two_stage.results import TwoStageDetails, TwoStageResults
from dynpanel.two_stage.second_stage import estimate_second_stage, partial_f

_FIRST_STAGES = {
    "system": "SystemGMM",
    "difference": "DifferenceGMM",
    "qml": "FixedEffectsQML",
    "within": "FixedEffects",
}


class TwoStageModel(PanelModel):
    """A second stage on top of any first one. It takes any number of responses."""

    _first: PanelModel | None  # None if the first stage came fitted

    def _prepare(self, spec: Spec, second: tuple[Instrument, ...], fitted: Any, auto: bool) -> None:
        """Build the second stage's design, whose part 1 has the first stage's columns.

        ``second`` are part 3's instruments for it. Either ``_first`` is set, or ``fitted`` is.
        """
        self._fitted = fitted
        names, dropped, foreign, memory = self._first_stage_facts()
        found = [*(effect_free_instruments(spec) if auto else []), *second]
        self._second = tuple(replace(i, eq="level", stage=2) for i in found)
        # Rows that lack an iv() of either stage are not usable.
        first = [i for i in spec.instruments if i.kind == "iv" and i not in second]
        source = replace(self._source, memory={**memory, **self._source.memory})
        design = build_design(source, spec, [*self._second, *(replace(i, stage=1) for i in first)])
        invariant = design.having(*stages.SECOND)
        if not invariant:
            raise FormulaError(
                "The second stage has nothing to estimate. Add part 2, as in y ~ L.y + x | f."
            )
        varying = stages.first_stage_columns(design, names, dropped, foreign)
        design = replace(design, columns=(*varying, *invariant), dropped=tuple(dropped))
        self._design = design.without_collinear(among=invariant)
        first_entities = (
            self._first._sampled if self._first else stages.first_stage_entities(fitted, design)
        )
        self._entities = design.sampled | first_entities

    def _first_stage_facts(self) -> tuple[list[str], list[str], list[str], dict[str, Any]]:
        """Return its regressors, the collinear ones, the time-invariant ones, and its memory."""
        if self._first is not None:
            design = self._first._design
            terms = {str(regressor.term) for regressor in design.spec.regressors}
            return (
                design.names,
                list(design.dropped),
                [],
                stages.part_one_memory(design.memory, terms),
            )
        if not isinstance(self._fitted, PanelResults):
            return list(self._fitted.params.index), [], [], {}
        state = self._fitted._state
        responses = [response["name"] for response in state["responses"]]
        if responses != [str(term) for term in self._source.spec.responses]:
            raise FormulaError(
                f"The first stage explains {listing(responses)}. Give the formula that response."
            )
        foreign = [c["name"] for c in state["columns"] if c["role"] == Role.INVARIANT.value]
        terms = {c["term"] for c in state["columns"] if c["name"] not in foreign}
        memory = stages.part_one_memory(state["recipe"]["memory"], terms)
        return [c["name"] for c in state["columns"]], state["dropped"], foreign, memory

    @property
    def _sampled(self) -> Mask:
        return self._entities

    @property
    def _given(self) -> set[Term]:
        return self._first._given if self._first else set()

    @property
    def explicit_formula(self) -> str:
        """The formula with every instrument of both stages written out.

        With ``auto_instruments=False`` it gives the same fit.
        """
        first = self._first._explicit.instruments if isinstance(self._first, GMMModel) else ()
        instruments = (*(replace(i, stage=1) for i in first), *self._second)
        return str(replace(self._design.spec, instruments=instruments))

    def _inference(
        self, cov_type: str, cov_kwds: Mapping[str, Any] | None, use_t: bool
    ) -> Inference:
        design = self._design
        first_only = design.panel.selected & self._entities & ~design.sampled
        return read_inference(self._source, design.usable | first_only, cov_type, cov_kwds, use_t)

    def _problem(self) -> Problem:
        """Return the second stage's moments, having checked that they identify part 2."""
        design = self._design
        blocks = [block for block in design.blocks if block.instrument.stage == 2]
        problem = set_up(design, blocks, None, True, None)
        invariant = design.having(*stages.SECOND)
        zf = problem.raw.sums[problem.instruments.counted, -len(invariant) :]
        if len(zf) < len(invariant):
            correlated = [c.name for c in invariant if not c.regressor.uncorrelated]
            raise IdentificationError(
                f"Too few instruments for {listing(correlated or [c.name for c in invariant])}: "
                f"the second stage has {len(zf)} for {len(invariant)} coefficients. "
                + WAYS_TO_IDENTIFY
            )
        check_rank(
            problem.linear_root @ zf, [column.name for column in invariant], WAYS_TO_IDENTIFY
        )
        return problem

    def _fit_second_stage(
        self, first: Any, inference: Inference, steps: int, homoskedastic: str | None
    ) -> tuple[Estimate, TwoStageDetails]:
        """Estimate part 2, given the first stage's results."""
        design, problem = self._design, self._problem()
        invariant = np.tile(
            [c.role in stages.SECOND for c in design.columns], len(design.responses)
        )
        names = [
            name for name, second in zip(self._param_names, invariant, strict=True) if not second
        ]
        known, notes = stages.align(first, names, design, inference)
        spread = (
            MappedSpread(Homoskedastic(problem.raw, homoskedastic), problem.matrix)
            if homoskedastic
            else None
        )
        found = estimate_second_stage(problem, known, invariant, steps, inference.clusters, spread)
        n_instruments = problem.root.shape[1]
        if found.xi_rank < n_instruments and n_instruments > invariant.sum():
            notes.append(
                f"The covariance of the second stage's {n_instruments} moments is singular (rank "
                f"{found.xi_rank}), so its weight is a generalised inverse. Use fewer instruments."
            )
            warn(notes[-1], InstrumentWarning)
        estimate = Estimate(
            found.params,
            found.cov,
            found.influence,
            int(design.usable.sum()),
            found.cov,
            converged=getattr(first, "converged", True),
        )
        return estimate, {
            "first_stage": first,
            "second": invariant,
            "cov_uncorrected": found.cov_uncorrected,
            "hansen": found.hansen,
            "n_instruments": n_instruments,
            "instruments": problem.instruments.blocks(),
            "partial_f": self._partial_f(problem, inference.clusters),
            "notes": notes,
        }

    def _partial_f(self, problem: Problem, clusters: Codes | None) -> dict[str, tuple[float, int]]:
        pairs = zip(problem.raw.regressors, self._design.columns, strict=True)
        second = {j: column for j, column in pairs if column.role in stages.SECOND}
        return {
            column.name: partial_f(problem, j, [k for k in second if k != j], clusters)
            for j, column in second.items()
            if not column.regressor.uncorrelated
        }


class TwoStage(TwoStageModel):
    r"""The two-stage estimator of time-invariant effects (Kripfganz and Schwarz 2015).

    The first stage estimates part 1 alone. The second regresses its residuals on part 2, with
    standard errors that allow for the first. Make it with `from_formula`, which also takes these
    options.

    Parameters
    ----------
    first_stage : {"system", "difference", "qml", "within"} or results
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

    _title = "Two-stage estimation"

    def __init__(
        self,
        source: Source,
        *,
        first_stage: Any = "system",
        cre: str | None = None,
        auto_instruments: bool = True,
        **first_options: Any,
    ) -> None:
        super().__init__(
            source,
            first_stage=first_stage,
            cre=cre,
            auto_instruments=auto_instruments,
            **first_options,
        )
        one_response(source.spec, "TwoStage")
        auto = flag("auto_instruments", auto_instruments)
        spec = with_correlated_effects(source.spec, cre)
        first, second = stages.split_instruments(source)
        self._first = None
        if isinstance(first_stage, str):
            kind = MODELS[_FIRST_STAGES[choice("first_stage", first_stage, list(_FIRST_STAGES))]]
            kind._check_options(first_options)
            own = spec.first_stage(first)
            options = first_options | (
                {"auto_instruments": auto} if issubclass(kind, GMMModel) else {}
            )
            self._first = kind(replace(source, spec=own, formula=str(own)), **options)
        else:
            stages.check_fitted(first_stage)
            _refuse_options(first_options)
        self._prepare(
            replace(spec, instruments=first + second),
            second,
            None if self._first else first_stage,
            auto,
        )

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        *,
        second_steps: int = 1,
        second_homoskedastic: str | None = None,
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
        inference = self._inference(cov_type, cov_kwds, use_t or getattr(first, "use_t", False))
        estimate, details = self._fit_second_stage(
            first, inference, second_steps, second_homoskedastic
        )
        options = {"second_steps": second_steps, "second_homoskedastic": second_homoskedastic}
        return TwoStageResults(self, estimate, inference, options | first_options, details)

    def _resampled(self, entities: Codes, labels: Codes | None = None) -> TwoStage:
        """Return the model on these entities. A first stage that came fitted is fitted again."""
        if self._first is not None:
            return super()._resampled(entities, labels)
        if not isinstance(self._fitted, PanelResults) or self._fitted.cov_type == "cluster":
            raise DynpanelError(
                "This first stage cannot be fitted again on a resample. Name it instead, as in "
                "first_stage='system'."
            )
        model = self._fitted._live_model()
        labels = np.arange(len(entities)) if labels is None else labels
        places = model._design.index.entities.get_indexer(self._design.index.entities[entities])
        order = np.argsort(places, kind="stable")[np.count_nonzero(places < 0) :]
        first = self._fitted._refit(model._resampled(places[order], labels[order]), None)
        return type(self)(
            self._source.take(entities, labels), **(self._options | {"first_stage": first})
        )


def _refuse_options(options: Mapping[str, Any]) -> None:
    if options:
        raise DynpanelError(
            f"The first stage is already fitted, so {listing(options)} cannot apply to it."
        )
