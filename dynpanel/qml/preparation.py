"""From a formula to the variables of a likelihood: what it refuses, its sample, its projection."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dynpanel._options import listing
from dynpanel._typing import Mask
from dynpanel.exceptions import DynpanelError, FormulaError, IdentificationError
from dynpanel.findings import note, report
from dynpanel.formula.spec import Role, Spec
from dynpanel.formula.terms import Across, Term
from dynpanel.panel.design.build import build_design
from dynpanel.panel.design.design import Design
from dynpanel.panel.read.source import Source
from dynpanel.panel.transforms import demeaned
from dynpanel.qml.runs import longest_runs
from dynpanel.qml.variables import Variables, is_first_lag

_INSTEAD = "Use DifferenceGMM, SystemGMM or PredeterminedQML, alone or in TwoStage."


def check_dynamics(spec: Spec, estimator: str, instead: str = _INSTEAD) -> None:
    """Refuse all but the first lag of each response, beside strictly exogenous regressors."""
    for regressor in spec.varying:
        term = regressor.term
        role = regressor.role
        if regressor.from_response and not any(is_first_lag(term, y) for y in spec.responses):
            raise FormulaError(
                f"{estimator} takes the first lag of the response and nothing else that is built "
                f"from it, so it cannot use {term}. {_in_levels(term, spec) or instead}"
            )
        if role in (Role.PREDETERMINED, Role.ENDOGENOUS):
            raise FormulaError(
                f"{estimator} needs strictly exogenous regressors, but {regressor} is "
                f"{role.value}. {instead}"
            )
    for response in spec.responses:
        if not any(is_first_lag(regressor.term, response) for regressor in spec.varying):
            raise FormulaError(_lacks_lag(spec, response, estimator))


def _in_levels(term: Term, spec: Spec) -> str | None:
    """Advise on a change that is regressed on its own lagged level, as in ``D.y ~ L.y``."""
    for response in spec.responses:
        variable, lag, diff = response.split()
        if diff and term.split() == (variable, lag + 1, diff - 1):
            level = variable.shifted(lag, diff - 1)
            return (
                f"Write {level} ~ {term} in place of {response} ~ {term}. That is the same model: "
                f"subtract 1 from the coefficient of {term}."
            )
    return None


def _lacks_lag(spec: Spec, response: Term, estimator: str) -> str:
    """Advise on a formula without the response's lag. The response may be a ready-made change."""
    lags = [r.term for r in spec.having(Role.EXOGENOUS) if r.term.split()[1:] == (1, 0)]
    static = "For a static model use FixedEffects or HausmanTaylor."
    if not lags or response.diff or len(spec.responses) > 1:
        return (
            f"{estimator} is for a dynamic model: add {response.shifted(1)} to the regressors. "
            f"{static}"
        )
    level = lags[0].variable
    return (
        f"{estimator} needs the lag of the response. If {response} is the change in {level}, write "
        f"{level} ~ {lags[0]} in place of {response} ~ {lags[0]}, and subtract 1 from the "
        f"coefficient of {lags[0]}. Otherwise the regressors need {response.shifted(1)}. {static}"
    )


def check_random_effects(spec: Spec, changing_effects: Collection[Term]) -> None:
    """Refuse a regressor that may be correlated with the effect, unless that is modelled."""
    if correlated := [r.term for r in spec.invariant if not r.uncorrelated]:
        raise FormulaError(
            f"RandomEffectsQML has no instruments for {listing(correlated)}, which may be "
            "correlated with the effect. Use TwoStage with first_stage='qml', or SystemGMM."
        )
    invariant = {regressor.term for regressor in spec.invariant}
    exposed = [
        r.term
        for r in spec.having(Role.EXOGENOUS)
        if not r.uncorrelated
        and r.term not in changing_effects
        and Term((Across("mean", r.term.node),)) not in invariant
        and Term((Across("periods", r.term.variable.node),)) not in invariant
    ]
    if exposed:
        raise FormulaError(
            "RandomEffectsQML needs regressors that are uncorrelated with the effect, but without "
            f"a marker {listing(exposed)} may be correlated with it. To assume otherwise, write "
            f"uncorr({' + '.join(map(str, exposed))}). To allow for it, pass cre='mundlak' or "
            "cre='chamberlain', or use FixedEffectsQML."
        )


def likelihood_variables(
    source: Source, spec: Spec, projection: str | list[str], levels: bool
) -> Variables:
    """Set up either likelihood on each entity's longest run, after `check_dynamics`."""

    def narrow(usable: Mask) -> list[tuple[str, Mask]]:
        kept = longest_runs(usable)
        has_run = np.logical_or.reduce(kept, axis=0, keepdims=True)
        return [
            ("no two consecutive usable periods", has_run),
            ("outside the entity's longest run", kept),
        ]

    design = build_design(
        source, spec, absorbs_levels=not levels, narrow=narrow, needs=(2, "the likelihood")
    ).without_collinear(None if levels else demeaned)
    if len(design.having(Role.RESPONSE)) < len(design.responses):
        raise IdentificationError(
            "The likelihood needs the lagged response, but the other regressors determine "
            f"{listing(design.dropped)}. Take out the regressor that repeats it."
        )
    variables = Variables(design, projection, levels=levels)
    if len(variables.by_period) < len(variables.exogenous):
        finding = (
            "The projection is narrowed. The estimates are consistent only if what it leaves "
            "out does not help to predict the first period."
        )
        report([note("Narrowed projection", finding)])
    return variables


def check_period_variances(design: Design) -> None:
    """Refuse a transformed likelihood whose runs are too short for a variance in each period."""
    if not design.partitions.sum(lambda part: bool((part.counts >= 3).any())):
        raise IdentificationError(
            "With fixed effects, period_variances=True needs entities with four consecutive waves, "
            "but none has more than three. Use DifferenceGMM, which allows for any variances."
        )


def projection_option(projection: Any) -> str | list[str]:
    """Return the option ``projection`` as "all", "mean" or a list of names."""
    projection = "all" if projection is None else projection
    if isinstance(projection, str):
        return projection if projection in ("all", "mean") else [projection]
    listed = isinstance(projection, Collection) and not isinstance(projection, Mapping)
    if listed and all(isinstance(name, str) for name in projection):
        return list(map(str, projection))
    raise DynpanelError(
        f"projection must be 'all', 'mean' or a list of terms such as ['x', 'mean(z)'], "
        f"not {projection!r}."
    )
