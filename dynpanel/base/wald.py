"""statsmodels' Wald machinery, made independent of its formula engine and of units."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from dynpanel._linalg import quadratic_form
from dynpanel._typing import Array
from dynpanel.base.saving import DetachedModel
from dynpanel.base.state import State
from dynpanel.formula.patsy_bridge import linear_constraint
from dynpanel.inference import HypothesisTest, chi2_test


class Wald:
    """Tests of linear hypotheses on one set of estimates."""

    def __init__(self, state: State, df: int, use_t: bool, cov: Any = None) -> None:
        self.state, self.df, self.use_t = state, df, use_t
        self.cov = state["cov"] if cov is None else np.asarray(cov)

    def _engine(self, params: Array, cov: Array) -> LikelihoodModelResults:
        model = DetachedModel(self.state)
        model.data.param_names = model.data.cov_names = [f"c{i}" for i in range(len(params))]
        engine = LikelihoodModelResults(model, params, cov)
        engine.cov_params_default, engine.df_resid, engine.use_t = cov, self.df, self.use_t
        return engine

    def _contrasts(self, hypothesis: Any) -> tuple[Array, Array, Array]:
        """Return ``R params``, its covariance and ``q``."""
        r, q = linear_constraint(self.state["names"], hypothesis)
        return r @ self.state["params"], r @ self.cov @ r.T, q

    def t_test(self, hypothesis: Any, use_t: bool | None) -> ContrastResults:
        """Test each restriction on its own."""
        effect, cov, q = self._contrasts(hypothesis)
        return self._engine(effect, cov).t_test((np.eye(len(q)), q), use_t=use_t)

    def wald_test(self, hypothesis: Any, **options: Any) -> ContrastResults:
        """Test the restrictions jointly, each in units of its standard error."""
        effect, cov, q = self._contrasts(hypothesis)
        scale = np.sqrt(np.diag(cov))
        scale[scale == 0] = 1
        engine = self._engine((effect - q) / scale, cov / np.outer(scale, scale))
        return engine.wald_test(np.eye(len(q)), **options)

    def terms(self, skip_single: bool, extra: Any, combine: Any, scalar: bool) -> WaldTestResults:
        """Test that all the columns of a term are zero, for each term."""
        state = self.state
        several = len(state["responses"]) > 1
        terms = np.array(
            [
                f"{y['name']}:" * several + x["term"]
                for y in state["responses"]
                for x in state["columns"]
            ]
        )
        identity = np.eye(len(terms))
        tests = [(str(term), identity[terms == term]) for term in dict.fromkeys(terms)]
        tests = [(term, r) for term, r in tests if len(r) > 1 or not skip_single]
        tests += [(word, identity[[word in term for term in terms]]) for word in combine or ()]
        rows = {}
        for name, hypothesis in [*tests, *(extra or ())]:
            test = self.wald_test(hypothesis, scalar=scalar)
            df = [int(test.df_num), test.df_denom] if self.use_t else [int(test.df_denom)]
            rows[name] = [test.statistic, test.pvalue if not scalar else float(test.pvalue), *df]
        columns = ["statistic", "pvalue", "df_constraint", *["df_denom"] * self.use_t]
        table = pd.DataFrame(list(rows.values()), list(rows), columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)


def added_terms_test(state: State) -> list[HypothesisTest]:
    """Return the test of the terms that ``cre`` added, if it added any."""
    added = np.flatnonzero([column["added"] for column in state["columns"]])
    if not added.size:
        return []
    statistic, df = quadratic_form(state["params"][added], state["cov"][np.ix_(added, added)])
    null = "the effect is uncorrelated with the regressors"
    return [chi2_test("Wald test of the cre terms", null, statistic, df)]
