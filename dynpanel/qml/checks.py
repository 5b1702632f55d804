"""What a user must be told about a likelihood fit."""

from collections.abc import Sequence

import numpy as np

from dynpanel._options import listing
from dynpanel.exceptions import ConvergenceWarning
from dynpanel.findings import Finding, note, warning
from dynpanel.panel.design.absorption import imbalance
from dynpanel.panel.design.design import Design
from dynpanel.qml.period_variances import LEAST_ROWS, PeriodVariancesLikelihood
from dynpanel.qml.search import LikelihoodFit, Mode
from dynpanel.qml.sums import ProjectionSize
from dynpanel.qml.variables import first_lags

_SMALLEST_BIAS = 0.5  # in standard errors
_THREE_WAVES = warning(
    "Only three waves",
    "convergence",
    "No entity has more than three consecutive waves, so the likelihood can have equally high "
    "maxima.",
    "Compare the attribute maxima with a GMM estimate.",
    detail="That holds however many entities there are (Juodis 2018, Theorem 4.2), and the choice "
    "between them rests on root, not on the data.",
)
_NO_MAXIMUM = warning(
    "No maximum found",
    "convergence",
    "No maximum of the likelihood was found. The estimates are the highest point reached, and "
    "their standard errors are not valid.",
    "Try a smaller model or a GMM estimator.",
    category=ConvergenceWarning,
)
_WEIGHTED = note(
    "Weighted likelihood",
    "The log-likelihood takes the weights, scaled to a mean of 1 over the rows. Likelihood ratios, "
    "AIC and BIC then lack their usual meaning.",
    "Use Wald tests.",
)


def check_fit(fit: LikelihoodFit, root: str, *, needs_four_waves: bool) -> list[Finding]:
    """Return what makes the fit unreliable, and notes on its maxima and projections.

    ``needs_four_waves`` is False for a likelihood that three waves do identify.
    """
    sizes = fit.likelihood.sums.projection_sizes
    found = [_wide_projection(size) for size in sizes if 2 * size.columns > size.entities]
    if needs_four_waves and max(size.longest for size in sizes) == 2:
        found.append(_THREE_WAVES)
    if not fit.converged:
        found.append(_NO_MAXIMUM)
    if fit.likelihood.variables.design.weights is not None:
        found.append(_WEIGHTED)
    if len(fit.modes) > 1:
        finding = (
            f"The likelihood has {len(fit.modes)} maxima, at {listing(map(_location, fit.modes))}. "
            f"root={root!r} chose number {fit.chosen + 1}; see the attribute maxima."
        )
        found.append(note("Several maxima", finding))
    if not fit.mode.admissible:
        found.append(_inadmissible(fit))
    if isinstance(fit.likelihood, PeriodVariancesLikelihood):
        return found + _period_notes(fit.likelihood)
    return found + _run_notes(sizes)


def unbalanced_groups(design: Design, fit: LikelihoodFit) -> list[Finding]:
    """Warn if estimating the effects of groups by period may bias the fit.

    In simulations their `imbalance` was about the largest bias that the lag's coefficient had.
    """
    groups = design.groups
    if groups is None:
        return []
    excess = imbalance(design)
    (lag,) = first_lags(design)
    if not excess**2 > _SMALLEST_BIAS**2 * fit.cov[lag, lag]:
        return []
    found = warning(
        "Bias from small groups",
        "bias",
        f"The effects of {groups.name} by period bias the likelihood, because its groups are small "
        "and unbalanced.",
        "Use DifferenceGMM, or split the groups by their entities' first and last period.",
        detail=f"The lag's coefficient may be off by about {excess:.2g}, however many groups of "
        "this size there are.",
    )
    return [found]


def _wide_projection(size: ProjectionSize) -> Finding:
    return warning(
        "Too wide a projection",
        "inference",
        f"The first period's projection has {size.columns} columns for {size.entities} entities, "
        "which makes the standard errors too small.",
        "Use fewer regressors, or narrow the projection.",
    )


def _inadmissible(fit: LikelihoodFit) -> Finding:
    if isinstance(fit.likelihood, PeriodVariancesLikelihood):
        cause = "The variance is that of the effect given the first period, or of a period's error."
    else:
        cause = (
            "The variance is that of the entity effect, given the first period. It can also mean "
            "that the error variance changes over time."
        )
    finding = (
        "The estimate is not admissible: it implies a negative variance. That is common near a "
        "unit root, where the standard errors are too small."
    )
    return Finding("Inadmissible estimate", "note", finding, kind="inference", detail=cause)


def _run_notes(sizes: Sequence[ProjectionSize]) -> list[Finding]:
    """Say how the runs of different lengths were projected."""
    if len(sizes) == 1 and sizes[0].shortest == sizes[0].longest:
        return []
    groups = [f"{_lengths(size)} ({size.entities} entities)" for size in sizes]
    subject = "Runs share one" if len(groups) == 1 else "Each group of runs has its own"
    finding = (
        f"{subject} first-period projection and error variance. Lengths in periods: "
        f"{listing(groups)}."
    )
    return [note("Unequal runs", finding)]


def _period_notes(likelihood: PeriodVariancesLikelihood) -> list[Finding]:
    """Return the notes that differ with a variance for each period."""
    found = []
    if (n_groups := len(likelihood.sums.strata)) > 1:
        finding = (
            f"The runs form {n_groups} groups by length and first period, each with its own "
            "projection and error variances; see the attribute projections. The table averages "
            "the variances over the entities."
        )
        found.append(note("Unequal runs", finding))
    if likelihood.shares_variances:
        finding = (
            f"A period with fewer than {LEAST_ROWS} rows in a group of runs shares the error "
            "variance of the periods next to it."
        )
        found.append(note("Shared variances", finding))
    return found


def _lengths(size: ProjectionSize) -> str:
    if size.shortest == size.longest:
        return str(size.shortest)
    return f"{size.shortest} to {size.longest}"


def _location(mode: Mode) -> str:
    """Name a maximum by its lag coefficient, or by the largest root of several responses."""
    if len(mode.phi) == 1:
        where = f"lag coefficient {mode.phi[0, 0]:.4f}"
    else:
        where = f"largest root {np.abs(np.linalg.eigvals(mode.phi)).max():.4f}"
    remark = "" if mode.admissible else ", not admissible"
    return f"{where} (log-likelihood {mode.llf:.2f}{remark})"
