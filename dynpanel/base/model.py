"""The statsmodels Model that every estimator subclasses."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.base.model import Model

from dynpanel._options import choice, listing
from dynpanel._typing import Array, Codes, Mask
from dynpanel.base.options import check_fit_options, check_options, with_options
from dynpanel.core.choice import Choice
from dynpanel.core.covariance import CovarianceOptions, read_covariance_options
from dynpanel.core.support import classical_under_weights, too_few_clusters
from dynpanel.exceptions import DynpanelError, FormulaError
from dynpanel.findings import Finding, by_seriousness, collecting, needs_inference, report
from dynpanel.formula.patsy_bridge import caller_scope
from dynpanel.formula.spec import Role, Spec
from dynpanel.formula.terms import Term
from dynpanel.panel.checks.review import reviewed
from dynpanel.panel.checks.shared import shared_responses
from dynpanel.panel.design.build import NeverVaries, without_varying
from dynpanel.panel.design.design import Column, Design
from dynpanel.panel.panel import Panel
from dynpanel.panel.read.any_table import read_any_table
from dynpanel.panel.read.source import Arguments, Source
from dynpanel.postestimation.coefficients import state_of
from dynpanel.runtime import memory

M = TypeVar("M", bound="PanelModel")
MODELS: dict[str, type[PanelModel]] = {}  # by name, for reopening saved results


def _supervised(fit: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a model's ``fit``, to keep its findings and to explain its errors."""

    @wraps(fit)
    def wrapped(self: PanelModel, *args: Any, **options: Any) -> Any:
        check_fit_options(type(self), fit, options)
        chosen = self.choice
        if chosen is not None:
            named = inspect.signature(fit).bind(self, *args).arguments
            del named["self"]
            chosen = chosen.fitted_with(chosen.fit_options | named | options)
            options = {k: v for k, v in chosen.fit_options.items() if k not in named} | options
        with (
            collecting() as found,
            memory.explained("The fit", self._ways_to_shrink),
            self.source.progress(),
        ):
            results = fit(self, *args, **options)
        findings = by_seriousness([*self.findings, *found])
        state = state_of(results)
        state.record = replace(
            state.record, findings=findings, intervals=self.source.intervals, choice=chosen
        )
        return results

    return wrapped


class PanelModel(Model):
    """A panel model. A subclass's ``__init__`` takes its options and sets ``design``.

    statsmodels' own ``__init__`` is not called, since it would stack and scan the data. The
    ``endog``, ``exog`` and ``data`` that it sets are made when they are first read.
    """

    title: str
    _takes_presample: ClassVar[bool] = False
    _takes_dask: ClassVar[bool] = False
    _absorbs_cells: ClassVar[bool] = False  # whether it takes time_effects="column"
    # The sampling weights that it takes: none, one for each entity, or one for each row.
    _takes_weights: ClassVar[Literal["none", "by entity", "by row"]] = "none"
    _ways_to_shrink: ClassVar[str] = "Use fewer regressors, instruments, periods or entities."
    design: Design
    findings: tuple[Finding, ...] = ()  # what was found while the model was made
    choice: Choice | None = None  # if `auto` made it

    def __init_subclass__(cls) -> None:
        MODELS.setdefault(cls.__name__, cls)
        if inspect.isfunction(fit := vars(cls).get("fit")):
            # Editors would take a plain assignment for the definition of every model's fit.
            setattr(cls, "fit", _supervised(fit))  # noqa: B010

    def __new__(cls: type[M], *args: Any, **options: Any) -> M:
        """Show the way to someone who calls the class as statsmodels' are called."""
        if args and not isinstance(args[0], Source):
            raise DynpanelError(f"Make the model with {cls.__name__}.from_formula(formula, data).")
        return object.__new__(cls)

    def __init__(self, source: Source, **options: Any) -> None:
        if source.presample and not self._takes_presample:
            raise DynpanelError(
                "presample=True is for DifferenceGMM, SystemGMM, and TwoStage with one of them as "
                "its first stage. Leave it out: lags reach outside subset without it."
            )
        if source.panel.weights is not None and self._takes_weights == "none":
            raise DynpanelError(
                f"{type(self).__name__} cannot take weights. Leave them out, or use GMM, TwoStage, "
                "BiasCorrected, a likelihood without factors or a static estimator."
            )
        if source.panel.groups is not None and not self._absorbs_cells:
            name = source.panel.groups.name
            raise DynpanelError(
                f"{type(self).__name__} cannot absorb effects of {name} by period. Use "
                f"time_effects=True, add C({name}):C({source.panel.index.time}) to the formula, or "
                "use GMM, TwoStage, FixedEffects or FixedEffectsQML."
            )
        self.source = source
        self.options = options
        self.formula = source.formula

    @with_options
    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        entity: Any = None,
        time: Any = None,
        time_effects: bool | str = False,
        time_step: int | str | None = None,
        presample: bool = False,
        weights: str | None = None,
        invariant: str = "refuse",
        intervals: str = "wald",
        eval_env: int | Mapping[str, Any] = 0,
        **options: Any,
    ) -> M:
        """Make the model from a formula and a table with a row for each entity and period.

        Parameters
        ----------
        formula : str
            ``response ~ time-varying terms | time-invariant terms | instruments``. It is run
            as code, so it must come from someone you trust.
        data : DataFrame
            Or anything with a ``to_pandas`` method. It is not changed. GMM, `TwoStage`,
            `FixedEffects`, `FixedEffectsQML`, `PredeterminedQML` and `BiasCorrected` also take a
            Dask DataFrame.
        subset : array_like or str, optional
            The rows to use: a boolean for each, their labels, or a query. Lags are taken first.
        entity : str or list of str, optional
        time : str, optional
            The columns that identify a row. Without them, a two-level index does.
        time_effects : bool or str, default False
            True adds a dummy for each period but the first. The name of a column that is constant
            within an entity, such as its industry, absorbs an effect for each value and period.
        time_step : int or str, optional
            The distance between consecutive periods: a number, a frequency such as ``"Y"``,
            ``"5Y"``, ``"Q"``, ``"M"``, ``"W"`` or ``"D"``, or ``"observed"`` to treat the times
            that occur as consecutive. Inferred by default.
        presample : bool, default False
            Let a row outside ``subset`` be the earlier row of a first difference, as Stata's
            ``if`` does. Only GMM in first differences takes it, alone or as a first stage.
        weights : str, optional
            A column of sampling weights, constant within an entity; only `FixedEffects` lets them
            vary. Their scale does not matter, and a weight of 0 leaves the entity out.
        invariant : {"refuse", "move", "drop"}
            What to do with a time-varying regressor that never varies within an entity. It may be
            moved to the time-invariant ones, where it is in ``corr()`` unless it was in
            ``uncorr()``, or be dropped with a warning.
        intervals : {"wald", "inverted"}
            With ``"inverted"``, the intervals, p-values and stars of all but the time effects are
            those of ``confidence_set()``, in every table and plot. A fit that has no such sets
            warns, and shows Wald intervals.
        eval_env : int or mapping, default 0
            Where to look up the formula's functions: that many frames above the caller, or in
            this mapping.
        **options
            The estimator's own, which its class describes.

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> model = dp.DifferenceGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year")
        >>> model.exog_names
        ['L.n', 'w']
        """
        check_options(cls, options)
        choice("invariant", invariant, ("refuse", "move", "drop"))
        choice("intervals", intervals, ("wald", "inverted"))
        scope = caller_scope(eval_env)
        with collecting() as found, memory.explained("Making the model", cls._ways_to_shrink):
            given = Arguments(
                formula, subset, entity, time, time_effects, time_step, scope, presample
            )
            may_vary = cls._takes_weights == "by row"
            memory_for = None if cls._takes_dask else cls.__name__
            source = read_any_table(data, given, weights, may_vary, memory_for)
            source = replace(source, intervals=intervals)
            with source.progress():
                model = cls._of_varying(source, invariant, options)
                reviewed(model.source, model.design, model.used_rows)
        model.findings = tuple(found)
        return model

    @classmethod
    def _of_varying(cls: type[M], source: Source, invariant: str, options: dict[str, Any]) -> M:
        """Make the model, once the regressors that never vary have been moved or dropped."""
        while True:
            try:
                return cls(source, **options)
            except NeverVaries as error:
                if invariant == "refuse":
                    raise
                source = without_varying(source, error, moves=invariant == "move")

    @classmethod
    def of_source(cls: type[M], source: Source, **options: Any) -> M:
        """Make a model that another one holds, or that is made again, with its own findings."""
        if not cls._takes_dask:
            source.require_memory(cls.__name__)
        with collecting() as found:
            model = cls(source, **options)
        model.findings = tuple(found)
        return model

    def of_draw(self, panel: Panel, entities: Codes) -> PanelModel:
        """Return the model of a bootstrap draw, whose panel is the `Panel.take` of these entities.

        A family may cut the draw's design from this one's, if that `Design.is_entitywise`.
        """
        return type(self)(replace(self.source, panel=panel), **self.options)

    @classmethod
    def passes_options_to(cls) -> list[type[PanelModel]]:
        """Return the models whose options ``__init__`` takes as well, as ``**options``."""
        return []

    @property
    def explicit_formula(self) -> str:
        """The formula with its ranges expanded and every role and instrument written out."""
        return str(self.design.spec)

    @property
    def endog_names(self) -> str | list[str]:
        """The name of the response, or a list if there are several."""
        names = [column.name for column in self.design.responses]
        return names[0] if len(names) == 1 else names

    @property
    def exog_names(self) -> list[str]:
        """The names of the regressors."""
        return self.design.names

    @property
    def k_constant(self) -> int:
        """1 if the model has an intercept, and otherwise 0."""
        return len(self.design.having(Role.INTERCEPT))

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters: ``response:regressor`` if there are several responses."""
        if isinstance(self.endog_names, str):
            return self.exog_names
        return [f"{y}:{x}" for y in self.endog_names for x in self.exog_names]

    @property
    def transform_name(self) -> str:
        """How the entity effect is removed from the transformed residuals."""
        return self.options.get("transform") or "fd"

    @property
    def sampled(self) -> Mask:
        """The entities of the grid that have a say in the estimate."""
        return self.design.sampled

    @property
    def used_rows(self) -> Mask:
        """The rows that enter an equation."""
        return self.design.read

    @property
    def given_variables(self) -> set[Term]:
        """The variables whose instruments the formula gives, in place of those of their roles."""
        return set()

    @cached_property
    def data(self) -> PandasData:
        """The usable level rows, as statsmodels holds them."""
        self.source.require_memory("Each of endog, exog and data")
        design = self.design
        places, labels = design.index.rows(design.usable)

        def table(columns: Sequence[Column], names: Any) -> pd.DataFrame:
            grids = (
                np.broadcast_to(design.as_given(c).values, design.index.shape) for c in columns
            )
            return pd.DataFrame(np.column_stack([grid[places] for grid in grids]), labels, names)

        endog = table(design.responses, np.atleast_1d(self.endog_names))
        exog = table(design.columns, design.names)
        data = PandasData(endog.squeeze(axis=1), exog, hasconst=bool(design.having(Role.INTERCEPT)))
        data.param_names = self.param_names
        return data

    @property
    def endog(self) -> Array:
        """The response in the usable level rows."""
        return self.data.endog

    @property
    def exog(self) -> Array:
        """The regressors in the usable level rows."""
        return self.data.exog

    def predict(self, params: Array, exog: Array | None = None) -> Array:
        """Return ``exog @ params``. To predict from a table of data, use the results' method."""
        exog = self.exog if exog is None else np.asarray(exog)
        fitted = exog @ np.asarray(params).reshape(-1, exog.shape[-1]).T
        return fitted[..., 0] if fitted.shape[-1] == 1 else fitted

    def covariance_options(
        self, cov_type: str, cov_kwds: Mapping[str, Any] | None, use_t: bool
    ) -> CovarianceOptions:
        """Read the covariance options that every ``fit`` takes, and check them on the response."""
        design = self.design
        options = read_covariance_options(self.source, design.usable, cov_type, cov_kwds, use_t)
        pairs = [] if options.two_way is None else [options.two_way.both]
        if needs_inference():
            report(shared_responses(design, options.dimensions + pairs))
        return options

    def doubtful_standard_errors(self, cov_options: CovarianceOptions) -> list[Finding]:
        """Warn of robust standard errors that too few clusters stand behind."""
        if not cov_options.is_robust:
            return classical_under_weights(self.design)
        return too_few_clusters(self.design, cov_options, self.design.names)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}>"


def one_response(spec: Spec, estimator: str) -> None:
    """Refuse a formula with several responses."""
    if len(spec.responses) > 1:
        raise FormulaError(
            f"{estimator} takes one response, not {listing(spec.responses)}. For their sum write "
            "I(a + b); for a system of equations use PanelVAR."
        )


def no_invariant_part(spec: Spec, estimator: str) -> None:
    """Refuse time-invariant regressors, for an estimator that removes them with the effects."""
    if spec.invariant:
        raise FormulaError(
            f"{estimator} removes all that is time-invariant, so it cannot identify the "
            f"time-invariant regressors ({listing(r.term for r in spec.invariant)}). Use TwoStage, "
            "SystemGMM or HausmanTaylor. If these are instruments, wrap them in iv() or gmm()."
        )


def no_instruments(spec: Spec, estimator: str) -> None:
    """Refuse instruments, for an estimator that takes none."""
    if spec.instruments:
        raise FormulaError(
            f"{estimator} takes no instruments, so it cannot use {spec.instruments[0]}. "
            "Use DifferenceGMM, SystemGMM or TwoStage."
        )
