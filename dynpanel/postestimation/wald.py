"""Wald tests of whole terms."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from dynpanel._typing import Array
from dynpanel.core.fit import Fit
from dynpanel.core.spec_tests import wald_test_of_zeros
from dynpanel.exceptions import DynpanelError
from dynpanel.inference import HypothesisTest


def term_hypotheses(
    fit: Fit, skip_single: bool, combine_terms: str | Sequence[str] | None
) -> list[tuple[str, Array]]:
    """Return each term, then each text to combine terms by, with the R that picks its columns."""
    terms = [column.term for column in fit.columns]
    if len(fit.responses) > 1:
        terms = [f"{y}:{term}" for y in fit.response_names for term in terms]
    identity = np.eye(len(terms))
    hypotheses = []
    for name in dict.fromkeys(terms):
        r_matrix = identity[[term == name for term in terms]]
        if len(r_matrix) > 1 or not skip_single:
            hypotheses.append((name, r_matrix))
    words = [combine_terms] if isinstance(combine_terms, str) else combine_terms or ()
    for word in words:
        r_matrix = identity[[word in term for term in terms]]
        if not len(r_matrix):
            raise DynpanelError(f"combine_terms has {word!r}, which is part of no term's name.")
        hypotheses.append((word, r_matrix))
    return hypotheses


def tabulated(tests: Sequence[tuple[str, ContrastResults]], use_t: bool) -> WaldTestResults:
    """Return named Wald tests as statsmodels' table."""
    header = ["statistic", "pvalue", "df_constraint"]
    if use_t:
        header.append("df_denom")
    rows = []
    for _, test in tests:
        df = [int(test.df_num), test.df_denom] if use_t else [int(test.df_denom)]
        rows.append([test.statistic, float(test.pvalue), *df])
    table = pd.DataFrame(rows, [name for name, _ in tests], header)
    return WaldTestResults(None, "F" if use_t else "chi2", None, table=table)


def added_terms_test(fit: Fit) -> list[HypothesisTest]:
    """Return the test of the terms that ``cre`` added, if it added any."""
    added = np.flatnonzero([column.added for column in fit.column_of.values()])
    if not added.size:
        return []
    name = "Wald test of the cre terms"
    null = "the effect is uncorrelated with the regressors"
    return [wald_test_of_zeros(name, null, fit.params[added], fit.cov[np.ix_(added, added)])]
