"""The difference test between two nested GMM fits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dynpanel._linalg import inverse, inverse_root
from dynpanel.core.fit import Fit
from dynpanel.core.moments import take_step
from dynpanel.exceptions import DynpanelError
from dynpanel.formula.spec import Role
from dynpanel.gmm.moments import MappedMoments
from dynpanel.gmm.results import GMMResults
from dynpanel.inference import HypothesisTest, chi2_test
from dynpanel.postestimation.coefficients import shown_topics, state_of

_NAME = "Difference test"
_NULL = "the added restrictions hold, given the shared ones"
_NOT_NESTED = (
    "One system leaves the time-invariant regressors in its level errors, so the fits are not "
    "strictly nested and this can over-reject. Prefer the second stage's hansen_test()."
)


def difference_test(a: Any, b: Any) -> HypothesisTest:
    """Test the restrictions that one GMM fit adds to another, by the difference of Hansen's J.

    The fits must be nested, which cannot be checked here: one has the other's instruments and
    more, or restricts its coefficients. Each has its own weighting matrix, so the difference can
    be negative, and then there is no test. `GMMResults.diff_hansen_test` never is.

    A system first stage is not nested in the one-stage fit, since its level errors hold the
    time-invariant regressors. In its place stands the one-stage fit that identifies those exactly.

    Parameters
    ----------
    a, b : results
        GMM fits of one response on the same entities, in either order. Two-stage results stand
        for their first stage, so that one stage can be tested against it.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> import dynpanel as dp
    >>> wages = dp.datasets.load("wages")
    >>> formula = "lwage ~ L.lwage + uncorr(bluecol + south) | corr(ed)"
    >>> one = dp.SystemGMM.from_formula(formula, wages, entity="id", time="year").fit()
    >>> two = dp.TwoStage.from_formula(formula, wages, entity="id", time="year").fit()
    >>> dp.difference_test(one, two).df
    1
    """
    fits = [_Compared.of(a), _Compared.of(b)]
    _check_comparable(*(state_of(fit.results).record for fit in fits))
    test = _difference(*sorted(fits, key=lambda fit: fit.df))
    return replace(test, warnings=shown_topics(a, b))


def _difference(fewer: "_Compared", more: "_Compared") -> HypothesisTest:
    df = more.df - fewer.df
    if df == 0:
        raise DynpanelError(
            f"Both fits have {more.df} overidentifying restrictions, so neither adds any to the "
            "other. To choose between fits that are not nested, use andrews_lu()."
        )

    caveat = more.hansen.caveat or fewer.hansen.caveat
    if _one_stage_against_two(more, fewer):
        without = _with_gamma_exactly_identified(more.results, fewer.results, df)
        if without is not None:
            statistic = max(more.hansen.statistic - without, 0)
            return chi2_test(_NAME, _NULL, statistic, df, more.hansen.caveat)
        caveat = caveat or _NOT_NESTED
    elif _one_stage_against_two(fewer, more):
        caveat = caveat or _NOT_NESTED

    statistic = more.hansen.statistic - fewer.hansen.statistic
    if statistic >= 0:
        return chi2_test(_NAME, _NULL, statistic, df, caveat)
    reason = f"the difference is negative ({statistic:.2f}), which is no evidence against the null"
    if np.isnan(statistic):
        reason = more.hansen.reason or fewer.hansen.reason
    return HypothesisTest(_NAME, _NULL, statistic, df=df, reason=reason)


@dataclass(frozen=True)
class _Compared:
    """One of the two fits."""

    results: Any
    is_first_stage: bool
    hansen: HypothesisTest

    @staticmethod
    def of(given: Any) -> "_Compared":
        results = getattr(given, "first_stage", given)
        if not hasattr(results, "hansen_test"):
            raise DynpanelError("difference_test takes two GMM fits. For others use hausman_test.")
        return _Compared(results, results is not given, results.hansen_test())

    @property
    def df(self) -> int:
        return self.hansen.df or 0

    @property
    def is_system(self) -> bool:
        if not isinstance(self.results, GMMResults):
            return False
        return any(block.equation != "diff" for block in state_of(self.results).details.blocks)

    @property
    def has_invariant(self) -> bool:
        return bool(state_of(self.results).record.having(Role.INVARIANT))


def _one_stage_against_two(one: _Compared, other: _Compared) -> bool:
    """Say whether both fits are systems, and only ``one`` estimates gamma as the formula asks."""
    if not (one.is_system and other.is_system and one.has_invariant):
        return False
    return other.is_first_stage or not other.has_invariant


def _with_gamma_exactly_identified(one: GMMResults, first: GMMResults, df: int) -> float | None:
    """Return Hansen's statistic of ``one`` without its ``df`` restrictions beyond ``first``'s.

    The instruments that ``first`` lacks give way to 2SLS's fitted values of F. The weighting matrix
    comes from the full model's moment covariance, so the statistic cannot exceed that model's.
    It is None if ``one`` has lost its data, or its instruments do not extend the other's.
    """
    state = state_of(one)
    if one.hansen_test().reason or not state.has_model:
        return None
    conditions = state.conditions
    instruments = conditions.instruments
    design = state.design
    shared_names = {block.name for block in state_of(first).details.blocks}
    invariant_terms = {column.regressor.term for column in design.having(Role.INVARIANT)}
    is_added = np.array(
        [
            group.name not in shared_names or group.term in invariant_terms
            for group in instruments.groups
        ]
    )
    shared = instruments.among(~is_added)
    invariant = np.flatnonzero([column.role is Role.INVARIANT for column in design.columns])
    if len(design.responses) > 1 or len(shared) + len(invariant) != one.n_instruments - df:
        return None

    # F is regressed on the added instruments, the intercept and the time effects.
    params = state.details.weight_params
    is_constant = np.array([group.kind == "constant" for group in instruments.groups])
    added = np.flatnonzero(is_added[instruments.group])
    used = np.append(added, np.flatnonzero((is_constant & ~is_added)[instruments.group]))
    candidates = conditions.candidates
    zf = candidates.jacobian(params)[np.ix_(used, invariant)]
    n_candidates = len(instruments.group)
    reduced_form = np.zeros((len(invariant), n_candidates))
    reduced_form[:, used] = (inverse(instruments.gram[np.ix_(used, used)]) @ zf).T

    combinations = sparse.csr_array(np.vstack([np.eye(n_candidates)[shared], reduced_form]))
    kept = MappedMoments(conditions.raw, combinations @ candidates.matrix)
    step = take_step(kept, inverse_root(kept.covariance(params, state.clusters())), params)
    return step.criterion / state.cluster_factor if step.rank == len(params) else None


def _check_comparable(a: Fit, b: Fit) -> None:
    counts = {
        "entities": (a.n_entities, b.n_entities),
        "clusters": (a.clusters.count, b.clusters.count),
    }
    for what, (in_a, in_b) in counts.items():
        if in_a != in_b:
            raise DynpanelError(
                f"The fits have {in_a:,} and {in_b:,} {what}. Fit both on the same sample "
                "(see subset), with the same clusters."
            )
    same_weights = (
        a.weights.matches(b.weights) if a.weights and b.weights else a.weights is b.weights
    )
    if not same_weights:
        raise DynpanelError("The fits have different sampling weights. Give both the same.")
    if a.response_names != b.response_names:
        raise DynpanelError(
            f"The fits explain {a.response_names} and {b.response_names}, so they are not nested."
        )
    if a.entities is not None and b.entities is not None and not a.entities.equals(b.entities):
        raise DynpanelError("The fits have different entities. Fit both on the same sample.")
