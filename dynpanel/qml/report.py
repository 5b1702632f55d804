"""What a user must be told about a likelihood fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel._typing import Codes
from dynpanel.exceptions import ConvergenceWarning, warn
from dynpanel.qml.search import LikelihoodFit, Mode


def check(fit: LikelihoodFit, three_waves: bool = True) -> list[str]:
    """Warn about whatever makes the fit unreliable, and return the warnings' texts.

    ``three_waves`` is False for a likelihood that two usable periods do identify.
    """
    problems = []
    if three_waves and max(stratum.lengths.max() for stratum in fit.strata) == 2:
        problems.append(
            "No entity has more than three consecutive waves. The likelihood can then have "
            "equally high maxima, however many entities there are (Juodis 2018, Theorem 4.2), "
            "and the choice between them rests on root, not on the data."
        )
    for stratum in fit.strata:
        if 2 * stratum.n_columns > stratum.n_entities:
            problems.append(
                f"The first period's projection has {stratum.n_columns} columns for "
                f"{stratum.n_entities} entities, which makes the standard errors too small. "
                "Use fewer regressors, or narrow the projection."
            )
    for problem in problems:
        warn(problem)
    if not fit.converged:
        problems.append(
            "No maximum of the likelihood was found. The estimates are the highest point reached, "
            "and their standard errors are not valid. Try a smaller model or a GMM estimator."
        )
        warn(problems[-1], ConvergenceWarning)
    return problems


def notes(fit: LikelihoodFit, root: str) -> list[str]:
    """Describe the maxima, and how the runs of different lengths were projected."""
    lines = []
    if len(fit.modes) > 1:
        lines.append(
            f"The likelihood has {len(fit.modes)} maxima, at {listing(map(_place, fit.modes))}. "
            f"root={root!r} chose number {fit.chosen + 1}; see the attribute maxima."
        )
    if not fit.mode.admissible:
        lines.append(
            "The estimate is not admissible: it implies a negative variance for the entity "
            "effect, given the first period. That is common near a unit root, where the standard "
            "errors are too small. It can also mean that the error variance changes over time."
        )
    if len(fit.strata) > 1 or len(fit.strata[0].lengths) > 1:
        groups = [
            f"{lengths[0]}" + f" to {lengths[-1]}" * (len(lengths) > 1) + f" ({count} entities)"
            for lengths, count, _ in fit.strata
        ]
        subject = "Runs share one" if len(groups) == 1 else "Each group of runs has its own"
        lines.append(
            f"{subject} first-period projection and error variance. Lengths in periods: "
            f"{listing(groups)}."
        )
    return lines


def maxima_table(fit: LikelihoodFit, order: Codes, names: Sequence[str]) -> pd.DataFrame:
    """Tabulate the maxima, numbered from 1. ``order`` sorts the coefficients as ``names`` are."""
    numbers = pd.RangeIndex(1, len(fit.modes) + 1, name="maximum")
    columns = [
        *np.transpose([mode.coefs.ravel()[order] for mode in fit.modes]),
        np.array([mode.llf for mode in fit.modes]),
        np.array([mode.admissible for mode in fit.modes]),
        np.arange(len(numbers)) == fit.chosen,
    ]
    table = pd.DataFrame(dict(enumerate(columns)), numbers)
    table.columns = [*names, "llf", "admissible", "chosen"]
    return table


def _place(mode: Mode) -> str:
    """Name a maximum by its lag coefficient, or by the largest root of several responses."""
    phi = mode.phi
    size = f"lag coefficient {phi[0, 0]:.4f}"
    if len(phi) > 1:
        size = f"largest root {np.abs(np.linalg.eigvals(phi)).max():.4f}"
    return f"{size} (log-likelihood {mode.llf:.2f}{'' if mode.admissible else ', not admissible'})"
