"""Wald tests of whole terms."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from dynpanel._linalg import quadratic_form
from dynpanel.exceptions import DynpanelError
from dynpanel.inference import HypothesisTest, chi2_test

if TYPE_CHECKING:
    from dynpanel.base.results import PanelResults
    from dynpanel.core.fit import Fit


def wald_test_terms(
    self: PanelResults,
    skip_single: bool = False,
    extra_constraints: Any = None,
    combine_terms: Any = None,
    scalar: bool = True,
) -> WaldTestResults:
    """Test, for each term, that the coefficients of all its columns are zero.

    Parameters
    ----------
    skip_single : bool, default False
        Leave out the terms that have one column.
    extra_constraints : list of (name, hypothesis), optional
        Further rows, each with what `wald_test` takes.
    combine_terms : list of str, optional
        Further rows, each for all the terms whose names contain that text.
    scalar : bool, default True
    """
    responses, columns = self.record.responses, self.record.columns
    prefixes = [f"{y.name}:" * (len(responses) > 1) for y in responses]
    terms = np.array([prefix + column.term for prefix in prefixes for column in columns])
    identity = np.eye(len(terms))
    tests = [(str(term), identity[terms == term]) for term in dict.fromkeys(terms)]
    tests = [(term, r) for term, r in tests if len(r) > 1 or not skip_single]
    for word in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
        if not any(word in term for term in terms):
            raise DynpanelError(f"combine_terms has {word!r}, which is part of no term's name.")
        tests.append((word, identity[[word in term for term in terms]]))
    tests += list(extra_constraints or ())
    rows = []
    for _, hypothesis in tests:
        test = self.wald_test(hypothesis, scalar=scalar)
        df = [int(test.df_num), test.df_denom] if self.use_t else [int(test.df_denom)]
        rows.append([test.statistic, float(test.pvalue), *df])
    header = ["statistic", "pvalue", "df_constraint", *["df_denom"] * self.use_t]
    table = pd.DataFrame(rows, [name for name, _ in tests], header)
    return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)


def added_terms_test(state: Fit) -> list[HypothesisTest]:
    """Return the test of the terms that ``cre`` added, if it added any."""
    marks = [column.added for column in state.columns]
    added = np.flatnonzero(marks * len(state.responses))
    if not added.size:
        return []
    name, null = "Wald test of the cre terms", "the effect is uncorrelated with the regressors"
    cov = state.cov[np.ix_(added, added)]
    if not (np.diag(cov) > 0).all():
        return [HypothesisTest(name, null, reason="a variance is not positive")]
    statistic, df = quadratic_form(state.params[added], cov)
    caveat = f"the covariance of its {added.size} terms is singular, so it is unreliable."
    return [chi2_test(name, null, statistic, df, caveat * (df < added.size))]
