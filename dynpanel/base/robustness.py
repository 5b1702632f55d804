"""Fit a model again under each choice that a referee would ask about, one at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynpanel._options import flag, listing
from dynpanel.base.model import MODELS
from dynpanel.base.options import model_options
from dynpanel.base.state import FitState
from dynpanel.base.stored import StoredResults
from dynpanel.core.fit import Estimates, Fit
from dynpanel.exceptions import DynpanelError, FormulaError, PanelDataError
from dynpanel.findings import by_seriousness, collecting
from dynpanel.formula.spec import Spec
from dynpanel.panel.checks.review import reviewed
from dynpanel.panel.clusters import DyadicClusters
from dynpanel.postestimation.coefficients import report_of, state_of
from dynpanel.postestimation.comparison import Comparison, compare
from dynpanel.postestimation.derived import DerivedResults, Origin
from dynpanel.postestimation.reports import Report, unfitted_report
from dynpanel.runtime.progress import search_progress

Results = Any  # PanelResults, which call this module
Options = Mapping[str, Any]
_GMM = {"difference": "DifferenceGMM", "system": "SystemGMM"}
# The heading of each estimator's column.
_LABELS = {
    "DifferenceGMM": "Difference GMM",
    "SystemGMM": "System GMM",
    "TwoStage": "Two stages",
    "FixedEffectsQML": "FE likelihood",
    "RandomEffectsQML": "RE likelihood",
    "PredeterminedQML": "Predetermined",
    "BiasCorrected": "Bias-corrected",
    "FixedEffects": "Within",
    "HausmanTaylor": "Hausman-Taylor",
    "FEF": "FEF",
}
# The estimators for a formula, by whether it is dynamic and whether it has time-invariant terms.
_ESTIMATORS = {
    (True, False): (*_GMM.values(), "FixedEffectsQML", "PredeterminedQML", "BiasCorrected"),
    (True, True): ("TwoStage", "SystemGMM", "RandomEffectsQML"),
    (False, False): ("FixedEffects", *_GMM.values()),
    (False, True): ("FEF", "HausmanTaylor", "TwoStage"),
}
_METHODS = {
    "BiasCorrected": ("moments", "jackknife"),
    "HausmanTaylor": ("ht", "am", "bms"),
    "FactorGMM": ("fivu", "qld"),
}
_GMM_STAGES = (*_GMM, "conditional")
_DYNAMIC_STAGES = (*_GMM_STAGES, "qml", "predetermined", "bias-corrected")
_STATIC_STAGES = (*_GMM_STAGES, "within")
# The options that mean the same to every estimator that has them.
_SHARED = ("cre", "auto_instruments", "second_steps", "second_homoskedastic", "second_corrected")


class Variant(NamedTuple):
    """An estimator, with the options of its ``from_formula`` and of its ``fit``."""

    label: str
    model: str
    options: Options
    fit_options: Options
    first_stage: Variant | None = None  # in place of one that came fitted


def robustness(results: Results, long_run: bool, progress: bool, **layout: Any) -> Comparison:
    """Return what `PanelResults.robustness` describes. ``layout`` is for `compare`."""
    make_column = _long_run_column if flag("long_run", long_run) else _column
    columns = {"This fit": make_column(results, report_of(results))}
    compare(columns, **layout)  # which checks those options before the work is done
    variants = list(_variants(results))
    refused = []
    unchanged = []
    with search_progress("Robustness", flag("progress", progress)) as shown:
        for number, variant in enumerate(variants, 1):
            shown.place = f"{variant.label}, {number} of {len(variants)}"
            try:
                with collecting(pass_on=False):
                    refitted = _refit(results, variant)
                    if _is_same(state_of(refitted).record, state_of(results).record):
                        unchanged.append(variant.label)
                    else:
                        light = _light_report(refitted, results)
                        columns[variant.label] = make_column(refitted, light)
            except FormulaError:
                refused.append(variant.label)
            except (DynpanelError, MemoryError, np.linalg.LinAlgError) as error:
                columns[variant.label] = unfitted_report(_reason(results, error))
    said = {"The same as this fit": unchanged, "Not allowed by the formula": refused}
    remarks = [f"{what}: {listing(labels, most=20)}." for what, labels in said.items() if labels]
    return compare(
        {title: replace(fit, remarks=[*fit.remarks, *remarks]) for title, fit in columns.items()},
        **layout,
    )


def _variants(results: Results) -> Iterator[Variant]:
    """Yield the fit under each change of an option, and then the other estimators."""
    fit = state_of(results).record
    spec = state_of(results).model().source.spec
    first = fit.options.get("first_stage")
    stage = results.first_stage if fit.model == "TwoStage" else results
    if isinstance(stage, StoredResults):  # and not another package's
        for label, options, fit_options in _changes(stage):
            if first is None or isinstance(first, str):
                yield _changed(fit, label, options, fit_options)
            else:
                inner = _changed(state_of(stage).record, label, options, fit_options)
                yield _changed(fit, label, {}, {})._replace(first_stage=inner)
    is_dynamic = any(regressor.from_response for regressor in spec.regressors)
    if fit.model == "TwoStage":
        if results.hansen_test().df:
            steps = 3 - fit.fit_options["second_steps"]
            change = {"second_steps": steps, "second_homoskedastic": None}
            yield _changed(fit, f"Stage 2: {('2SLS', 'GMM')[steps - 1]}", {}, change)
        for name in _DYNAMIC_STAGES if is_dynamic else _STATIC_STAGES:
            if name != first:
                yield _other(fit, f"Stage 1: {name}", fit.model, first_stage=name)
    elif fit.model == "PanelVAR":
        for method in ("tml", "fdols-corrected", *_GMM):
            if method != fit.options["method"]:
                yield _other(fit, f"Method: {method}", fit.model, method=method)
    elif fit.model in (*_LABELS, "FEVD"):
        for model in _ESTIMATORS[is_dynamic, bool(spec.invariant)]:
            if model != fit.model:
                yield _other(fit, _LABELS[model], model)


def _changes(results: Results) -> Iterator[tuple[str, Options, Options]]:
    """Yield a label, and what changes among the options of the model and of its fit."""
    fit = state_of(results).record
    options = fit.options
    if "collapse" in options:
        collapse = not options["collapse"]
        yield "Collapsed" if collapse else "Not collapsed", {"collapse": collapse}, {}
    if "max_lag" in options:
        shallow = _shallow_lag(state_of(results).model().source.spec)
        for lag in (shallow, None):
            if lag != options["max_lag"]:
                yield f"Lags to {lag}" if lag else "All lags", {"max_lag": lag}, {}
    if options.get("transform") == "fd":
        yield "Forward dev.", {"transform": "fod"}, {}
    elif "transform" in options:
        yield "Differences", {"transform": "fd"}, {}
    if fit.fit_options.get("steps") == 1:
        yield "Two steps", {}, {"steps": 2}
    elif "steps" in fit.fit_options:
        no_later_weight = {"homoskedastic": None} if "homoskedastic" in fit.fit_options else {}
        yield "One step", {}, {"steps": 1, **no_later_weight}
    if "period_variances" in options:
        by_period = not options["period_variances"]
        yield (
            "Period variances" if by_period else "One variance",
            {"period_variances": by_period},
            {},
        )
    if "n_factors" in options:
        for n in (results.n_factors - 1, results.n_factors + 1):
            if n >= 0:
                yield f"Factors: {n}", {"n_factors": n}, {}
    for method in _METHODS.get(fit.model, ()):
        if method != options["method"]:
            yield f"Method: {method}", {"method": method}, {}


def _shallow_lag(spec: Spec) -> int:
    """Return the ``max_lag`` that leaves every variable a lag beyond those that it needs."""
    written = [instrument.lags[0] or 0 for instrument in spec.instruments]
    return 1 + max([spec.reach[0] + 1, *(lag for _, lag in spec.history), *written])


def _changed(fit: Fit, label: str, options: Options, fit_options: Options) -> Variant:
    return Variant(label, fit.model, {**fit.options, **options}, {**fit.fit_options, **fit_options})


def _is_gmm(model: str, options: Options) -> bool:
    if model == "TwoStage":
        return options.get("first_stage", "system") in _GMM_STAGES
    return model in _GMM.values() or options.get("method") in _GMM


def _other(fit: Fit, label: str, model: str, **chosen: str) -> Variant:
    """Return another estimator. GMM keeps the fit's GMM options, or else is collapsed."""
    options = dict(fit.options)
    fit_options = dict(fit.fit_options)
    if not (_is_gmm(fit.model, fit.options) and _is_gmm(model, chosen)):
        options = {name: options[name] for name in _SHARED if name in options}
        fit_options = {name: fit_options[name] for name in _SHARED if name in fit_options}
        if _is_gmm(model, chosen):
            options["collapse"] = True
    options = {
        name: value for name, value in options.items() if name in model_options(MODELS[model])
    }
    return Variant(label, model, options | chosen, fit_options)


def _refit(results: Results, variant: Variant) -> Results:
    """Fit to the same rows, with the same weights and clusters. Levels, centres and knots stay."""
    state = state_of(results)
    fit = state.record
    source = replace(state.model().source, learnt=fit.recipe.memory)
    if source.presample and not (source.panel.index.present & ~source.panel.selected).any():
        source = replace(source, presample=False)  # which then says nothing, but few take it
    if source.panel.weights is not None:  # only FixedEffects takes others, and it has no options
        weights = replace(source.panel.weights, may_vary=False)
        source = replace(source, panel=replace(source.panel, weights=weights))
    options = dict(variant.options)
    if variant.first_stage is not None:
        options["first_stage"] = _refit(results.first_stage, variant.first_stage)
    model = MODELS[variant.model].of_source(source, **options)
    with collecting() as found:
        reviewed(source, model.design, model.used_rows)
    model.findings += tuple(found)
    quiet = {"progress": False} if "n_starts" in variant.fit_options else {}  # of a search
    return model.fit(fit.cov_type, _cov_kwds(state), fit.use_t, **variant.fit_options, **quiet)


def _cov_kwds(state: FitState) -> Options | None:
    """Return what the fit was given. Reopened results know only their own entities' clusters."""
    fit = state.record
    if fit.cov_type != "cluster" or state.cov_kwds is not None:
        return state.cov_kwds
    frame = state.model().source.frame
    entities = frame.set_index(fit.recipe.entity).index
    dimensions = [fit.clusters] if fit.two_way is None else [fit.two_way.first, fit.two_way.second]
    groups = pd.concat([pd.Series(c.codes, fit.entities, name=c.name) for c in dimensions], axis=1)
    is_dyadic = isinstance(fit.two_way, DyadicClusters)
    return {"groups": groups.reindex(entities).set_axis(frame.index), "dyadic": is_dyadic}


def _reason(results: Results, error: Exception) -> str:
    reason = str(error) or type(error).__name__
    lacks_clusters = results.cov_type == "cluster" and state_of(results).cov_kwds is None
    if lacks_clusters and isinstance(error, PanelDataError):
        reason += " Saved results know only their own entities' clusters: fit the model again."
    return reason


def _is_same(variant: Fit, fit: Fit) -> bool:
    """Say whether a change made no difference, as ``max_lag`` makes none to a closed range."""
    if (variant.model, variant.names) != (fit.model, fit.names):
        return False
    pairs = (variant.params, fit.params), (np.diag(variant.cov), np.diag(fit.cov))
    return all(np.allclose(a, b, rtol=1e-7, atol=0) for a, b in pairs)


def _light_report(variant: Results, results: Results) -> Report:
    """Return a variant's column, which holds no data. What was found on reading them stays true."""
    fit = state_of(variant).record
    estimates = Estimates(fit.names, fit.params, fit.cov, fit.use_t)
    light = DerivedResults(estimates, variant.df_resid_inference, Origin.of(fit), "", [])
    of_data = [found for found in state_of(results).record.findings if found.kind == "data"]
    findings = by_seriousness([*variant.findings, *of_data])
    return replace(report_of(variant), conf_int=light.conf_int, findings=findings)


def _column(results: Results, column: Report) -> Report:
    """Give a first stage its short name."""
    first = state_of(results).record.options.get("first_stage")
    return replace(
        column, is_variant=True, first_stage=first if isinstance(first, str) else column.first_stage
    )


def _long_run_column(results: Results, column: Report) -> Report:
    """Put the long-run effects in the place of the coefficients. The counts and tests stay."""
    shown = report_of(copy(results.long_run()))  # a copy leaves the fit and its data behind
    return replace(
        _column(results, column),
        params=shown.params,
        bse=shown.bse,
        pvalues=shown.pvalues,
        conf_int=shown.conf_int,
        sets=shown.sets,
        findings=by_seriousness([*shown.findings, *column.findings]),
        remarks=["Long-run effects, with standard errors by the delta method.", *column.remarks],
    )
