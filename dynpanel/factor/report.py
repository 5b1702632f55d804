"""What the results of a multi-factor fit hold, and what the user must be warned of."""

from typing import TypedDict

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel._typing import Array
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.exceptions import ConvergenceWarning, DynpanelWarning, InstrumentWarning, warn
from dynpanel.factor.differenced import Differences
from dynpanel.factor.estimation import Candidate, GMMFit
from dynpanel.factor.instrumental import Restricted, Unrestricted
from dynpanel.factor.likelihood import LikelihoodFit
from dynpanel.factor.reading import SLOPES, period_labels
from dynpanel.factor.search import End
from dynpanel.factor.stack import Problem, Variable
from dynpanel.formula.spec import Role
from dynpanel.inference import chi2_test
from dynpanel.panel.design import Design

METHODS = {
    "fivu": "unrestricted factor IV",
    "fivr": "restricted factor IV",
    "qld": "quasi-long-differences",
    "qd": "quasi-differences",
    "linear": "linearised",
    "projection": "projection",
}
_CRITICAL = 3.84  # of chi-squared(1), at 5%
_TOO_PRECISE = 2 / 3  # of the standard error of efficient GMM on equivalent moments
_APART = 4  # standard errors, between two estimates of one model
_NO_OPTIMUM = (
    "The search did not converge, so the estimates and their standard errors are not valid. "
    "This is common with more factors than the data have: lower n_factors, or raise n_starts."
)


class FactorDetails(TypedDict):
    """What all multi-factor results hold beyond the common state."""

    factors: pd.DataFrame
    optima: pd.DataFrame
    notes: list[str]


class FactorGMMDetails(FactorDetails):
    """What GMM results add. The arrays are in standardised units, nuisance parameters included."""

    instruments: pd.DataFrame
    n_params: int
    hansen: float  # NaN if the two-step weight does not identify the model
    hansen_converged: bool
    sargan: float  # NaN for the methods that have none
    weight_rank: int
    selection: pd.DataFrame | None
    moment_cov: Array
    efficient_params: Array


class FactorQMLDetails(FactorDetails):
    """What likelihood results add."""

    llf: float
    n_params: int
    variances: pd.Series


def _warned(notes: list[str], category: type[DynpanelWarning] = DynpanelWarning) -> list[str]:
    for note in notes:
        warn(note, category)
    return notes


def selection_table(found: list[Candidate]) -> pd.DataFrame:
    """Return the criterion for each number of factors."""
    rows = [
        (c.hansen, c.df, chi2_test("", "", c.hansen, c.df).pvalue, c.bic, c.converged)
        for c in found
    ]
    columns = ["hansen", "df", "pvalue", "bic", "converged"]
    return pd.DataFrame(rows, pd.Index(list(range(len(rows))), name="n_factors"), columns)


def optima_table(optima: list[End], design: Design, units: Array) -> pd.DataFrame:
    """Return where the starts ended, the best first."""
    names = [column.name for column in design.having(*SLOPES)]
    slopes = pd.DataFrame([end.params[: len(units)] * units for end in optima], columns=names)
    rows = [(end.criterion, end.votes, end.converged) for end in optima]
    return pd.concat(
        [slopes, pd.DataFrame(rows, columns=["criterion", "starts", "converged"])], axis=1
    )


def _rival(optima: list[End], errors: Array) -> list[str]:
    """Warn of another optimum that the data do not reject, though the standard errors would.

    The criteria are on the chi-squared scale, and ``errors`` in the units of the parameters.
    """
    best, k = optima[0], len(errors)
    for other in optima[1:]:
        far = (np.abs(other.params[:k] - best.params[:k]) > 3 * errors).any()
        if best.ties(other) or (far and other.criterion - best.criterion < _CRITICAL):
            message = (
                "Quite different coefficients fit the data about equally well, which the standard "
                "errors do not show: see the attribute optima. More periods or regressors, or "
                "fewer factors, may settle it."
            )
            return _warned([message])
    return []


def _steps_apart(fit: GMMFit) -> list[str]:
    """Warn if the steps ended at different optima: the weight then does not suit the estimate."""
    first, second, k = fit.solution.first, fit.solution.efficient, fit.plan.equations.k
    if second is None:
        return []
    variances = np.diag(first.sandwich(fit.solution.moment_cov) + second.bread)[:k]
    message = (
        "The one-step and two-step estimates are far apart, which the standard errors do not "
        "show: the criterion has rival optima, or the model is wrong. Compare steps=1 and steps=2, "
        "and see the attribute optima. More factors or entity_effects=True may settle it."
    )
    apart = (first.params - second.params)[:k] ** 2 > _APART**2 * variances
    return _warned([message] * bool(apart.any()))


def block_name(variable: Variable) -> str:
    """Return the name of a variable's instruments, as part 3 would write them."""
    if variable.initial_only or variable.lags is None:
        return f"initial {variable.name}"
    lags = tuple(int(lag) if np.isfinite(lag) else None for lag in variable.lags)
    return f"gmm({variable.name}, lags={lags})"


def blocks(problem: Problem) -> dict[int, str]:
    """Return the name of each block of instruments, by its place among the variables."""
    found = {-1: "constant"} if problem.constant and not problem.time_effects else {}
    return found | {i: block_name(v) for i, v in enumerate(problem.variables) if v.lags}


def _instruments(fit: GMMFit, problem: Problem) -> pd.DataFrame:
    equations, names = fit.plan.equations, blocks(problem)
    owner = equations.stack.owner
    table = {
        "equation": "diff" if isinstance(equations, Differences) else "level",
        "columns": [int(np.sum(owner[equations.offered] == i)) for i in names],
        "count": [int(np.sum(owner[equations.series] == i)) for i in names],
    }
    return pd.DataFrame(table, pd.Index(list(names.values()), name="block"))


def gmm_details(
    fit: GMMFit,
    problem: Problem,
    factors: pd.DataFrame,
    optima: pd.DataFrame,
    selection: pd.DataFrame | None,
    notes: list[str],
) -> FactorGMMDetails:
    """Return what the results need of a fit."""
    solution, efficient = fit.solution, fit.solution.efficient
    return {
        "factors": factors,
        "optima": optima,
        "notes": notes,
        "instruments": _instruments(fit, problem),
        "n_params": fit.count.parameters,
        "hansen": efficient.criterion if efficient else np.nan,
        "hansen_converged": bool(efficient and efficient.converged),
        "sargan": solution.first.criterion / (fit.error_variance or np.nan),
        "weight_rank": len(efficient.weight_root) if efficient else 0,
        "selection": selection,
        "moment_cov": solution.moment_cov,
        "efficient_params": (efficient or solution.first).params,
    }


def _instrument_cautions(
    fit: GMMFit, design: Design, method: str, cov_options: CovarianceOptions
) -> list[str]:
    notes, n, efficient = [], fit.count.moments, fit.solution.efficient
    if efficient is None or len(efficient.weight_root) < n:
        notes.append(
            f"The covariance of the {n} moments is singular, with "
            f"{cov_options.clusters.count} entities "
            "or clusters, so the two-step weight and Hansen's test are unreliable. Use max_lag."
        )
    if (
        method == "linear"
        and fit.plan.equations.n_factors
        and design.having(Role.PREDETERMINED, Role.ENDOGENOUS)
    ):
        notes.append(
            "Without strictly exogenous regressors, method='linear' is weakly identified and "
            "biased towards zero even in large samples. Use method='fivu' or 'qld'."
        )
    return _warned(notes, InstrumentWarning)


def _factor_cautions(fit: GMMFit, design: Design, method: str) -> list[str]:
    equations, notes = fit.plan.equations, []
    if len(fit.plan.weak):
        labels = period_labels(design, equations.stack.periods[fit.plan.weak])
        notes.append(
            f"The normalisation of method={method!r} is near singular: it divides by the factors "
            f"of {design.index.time} {listing(labels)}, which are close to zero or collinear. "
            "The estimates may be far off. method='fivu' needs no normalisation."
        )
    elif (np.diag(fit.solution.cov_robust)[: equations.k] < _TOO_PRECISE**2 * fit.plan.bound).any():
        notes.append(
            f"The standard errors of method={method!r} are well below the least that its moments "
            "allow, a sign that its normalisation is near singular. method='fivu' needs none."
        )
    if isinstance(equations, Unrestricted) and equations.width and equations.stack.disturbed:
        notes.append(
            f"The panel is unbalanced and the response very persistent, so method={method!r} may "
            "be biased towards a unit root by much more than its standard errors. Compare "
            "method='qd', which removes each entity's own loading, or a balanced subset."
        )
    if isinstance(equations, Restricted) and equations.n_factors:
        moment = equations.second_moment(fit.solution.final.params)
        if np.linalg.eigvalsh(moment[equations.unobserved, equations.unobserved])[0] < 0:
            notes.append(
                "The restrictions of method='fivr' imply a negative variance for the loadings: a "
                "factor is weak or absent, or the model is wrong. Compare method='fivu'."
            )
    return _warned(notes)


def gmm_cautions(
    fit: GMMFit,
    design: Design,
    method: str,
    cov_options: CovarianceOptions,
    selection: pd.DataFrame | None,
) -> list[str]:
    """Warn of whatever makes a GMM fit unreliable, and return the notes for its summary."""
    notes = _instrument_cautions(fit, design, method, cov_options)
    notes += _factor_cautions(fit, design, method)
    errors = np.sqrt(np.diag(fit.solution.cov_robust))[: fit.plan.equations.k]
    # One step's criterion has no scale, so only an exact tie can be judged.
    notes += _rival(fit.optima, errors if fit.steps == 2 else np.full(len(errors), np.inf))
    notes += _steps_apart(fit)
    notes += _warned([_NO_OPTIMUM] * (not fit.solution.converged), ConvergenceWarning)
    if selection is not None and not selection["converged"].all():
        failed = listing(selection.index[~selection["converged"]])
        notes.append(f"For n_factors = {failed}, the BIC is that of the lowest point reached.")
    equations = fit.plan.equations
    if isinstance(equations, Differences) and (idle := (~equations.usable.any(axis=0)).sum()):
        notes.append(f"Entities with too few periods to enter any moment: {idle:,}.")
    return notes


def likelihood_details(
    fit: LikelihoodFit, factors: pd.DataFrame, optima: pd.DataFrame
) -> FactorQMLDetails:
    """Warn of whatever makes a likelihood fit unreliable, and return what its results need."""
    variances = pd.Series(fit.variances, factors.index, name="variance")
    notes = _warned([_NO_OPTIMUM] * (not fit.optima[0].converged), ConvergenceWarning)
    notes += _rival(fit.optima, np.linalg.norm(fit.influence, axis=0) / fit.units)
    if len(zero := variances.index[variances < 1e-8 * variances.max()]):
        message = (
            f"The error variance of {variances.index.name} {listing(zero)} is estimated as zero, "
            "so the standard errors are unreliable. Use fewer factors, or one variance."
        )
        notes += _warned([message])
    return {
        "factors": factors,
        "optima": optima,
        "notes": notes,
        "llf": fit.llf,
        "n_params": fit.n_params,
        "variances": variances,
    }
