"""The difference-in-Hansen tests of a multi-factor GMM fit."""

import numpy as np
import pandas as pd

from dynpanel._linalg import inverse_root
from dynpanel._options import listing
from dynpanel._typing import Mask
from dynpanel.core.spec_tests import HansenDifference, difference_table
from dynpanel.exceptions import DynpanelError
from dynpanel.factor.criterion import count
from dynpanel.factor.equations import Equations
from dynpanel.factor.report import FactorGMMDetails, blocks
from dynpanel.factor.search import descend
from dynpanel.factor.stack import Problem


def difference_in_hansen(
    problem: Problem, equations: Equations, details: FactorGMMDetails, terms: list[str] | None
) -> pd.DataFrame:
    """Return the table of `FactorGMMResults.diff_hansen_test`."""
    owner = equations.stack.owner[equations.series]
    rows = {
        name: _row(equations, details, ~np.isin(owner, dropped))
        for name, dropped in _subsets(problem, terms).items()
    }
    return difference_table(rows)


def _subsets(problem: Problem, terms: list[str] | None) -> dict[str, list[int]]:
    """Return the variables whose instruments each row of the table leaves out."""
    found = blocks(problem)
    if terms is None:
        return {name: [place] for place, name in found.items()}
    names = {place: {name} for place, name in found.items()}
    for place in set(found) - {-1}:
        variable = problem.variables[place].name
        names[place] |= {variable, variable.removeprefix("D.").partition("[")[0]}
    if unknown := set(terms).difference(*names.values()):
        raise DynpanelError(
            f"No instrument is made from {listing(sorted(unknown))}. The blocks are "
            f"{listing(found.values(), most=20)}."
        )
    return {" + ".join(terms): [place for place in names if names[place] & set(terms)]}


def _row(equations: Equations, details: FactorGMMDetails, keep: Mask) -> HansenDifference:
    """Descend from the full model's estimate on some moments, weighted by their part of ``S``."""
    root = inverse_root(details["moment_cov"][np.ix_(keep, keep)]) @ np.eye(len(keep))[keep]
    counted = count(equations, root)
    df = len(keep) - details["n_params"] - counted.df
    if details["weight_rank"] < len(keep):
        note = "the weight is singular: use fewer instruments"
    elif not counted.identified:
        note = "the model is not identified without this block"
    elif df == 0:
        note = "this block adds no restriction"
    elif not (end := descend(equations, root, details["efficient_params"])).converged:
        note = "the fit without this block did not converge"
    else:
        return HansenDifference.of(details["hansen"], df, end.criterion, counted.df)
    return HansenDifference.undefined(df, counted.df, note)
