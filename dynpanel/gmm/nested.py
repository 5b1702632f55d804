"""The difference test between two nested GMM fits."""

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

_NOT_NESTED = (
    "One system leaves the time-invariant regressors in its level errors, so the fits are not "
    "strictly nested and this can over-reject. Prefer the second stage's hansen_test()."
)


def difference_test(a: Any, b: Any) -> HypothesisTest:
    """Test the restrictions that one GMM fit adds to another, by the difference of Hansen's J.

    The fits must be nested, which cannot be checked here: one has the other's instruments and
    more, or restricts its coefficients. Each has its own weight, so the difference can be
    negative, and then there is no test. `GMMResults.diff_hansen_test` never is.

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
    staged = hasattr(a, "first_stage"), hasattr(b, "first_stage")
    a, b = (getattr(fit, "first_stage", fit) for fit in (a, b))
    if not all(hasattr(fit, "hansen_test") for fit in (a, b)):
        raise DynpanelError("difference_test takes two GMM fits. For others use hausman_test.")
    _check_comparable(a.record, b.record)
    fewer, more = sorted((a.hansen_test(), b.hansen_test()), key=lambda test: test.df)
    if fewer.df == more.df:
        raise DynpanelError(
            f"Both fits have {more.df} overidentifying restrictions, so neither adds any to the "
            "other. To choose between fits that are not nested, use andrews_lu()."
        )
    name, null = "Difference test", "the added restrictions hold, given the shared ones"
    statistic, df = more.statistic - fewer.statistic, more.df - fewer.df
    caveat = more.caveat or fewer.caveat
    if a.hansen_test().df < b.hansen_test().df:
        a, b = b, a
        staged = staged[::-1]
    if _one_stage_against_two(a, b, staged[1]):
        if (without := _with_gamma_exactly_identified(a, b, df)) is not None:
            return chi2_test(name, null, max(more.statistic - without, 0), df, more.caveat)
        caveat = caveat or _NOT_NESTED
    elif _one_stage_against_two(b, a, staged[0]):
        caveat = caveat or _NOT_NESTED
    if statistic >= 0:
        return chi2_test(name, null, statistic, df, caveat)
    reason = f"the difference is negative ({statistic:.2f}), which is no evidence against the null"
    if not statistic < 0:
        reason = more.reason or fewer.reason
    return HypothesisTest(name, null, statistic, df=df, reason=reason)


def _one_stage_against_two(one: Any, other: Any, is_first_stage: bool) -> bool:
    """Say whether both fits are systems, and only ``one`` estimates gamma as the formula asks."""
    if not (isinstance(one, GMMResults) and isinstance(other, GMMResults)):
        return False
    systems = all(any(b.equation != "diff" for b in fit.details.blocks) for fit in (one, other))
    if not (systems and one.record.having(Role.INVARIANT)):
        return False
    return is_first_stage or not other.record.having(Role.INVARIANT)


def _with_gamma_exactly_identified(one: GMMResults, first: GMMResults, df: int) -> float | None:
    """Return Hansen's statistic of ``one`` without its ``df`` restrictions beyond ``first``'s.

    The instruments that ``first`` lacks give way to 2SLS's fitted values of F. The weight
    comes from the full model's moment covariance, so the statistic cannot exceed that model's.
    It is None if ``one`` has lost its data, or its instruments do not extend the other's.
    """
    if one.influence_function is None or one.hansen_test().reason:
        return None
    fitted = one.fitted()
    problem = fitted.problem
    instruments = problem.instruments
    own = np.array([group.name not in first.instruments.index for group in instruments.groups])
    constant = np.array([group.kind == "constant" for group in instruments.groups])
    design = fitted.design
    invariant_terms = {column.regressor.term for column in design.having(Role.INVARIANT)}
    own |= [group.term in invariant_terms for group in instruments.groups]
    added = np.flatnonzero(own[instruments.group])
    shared = instruments.among(~own)
    invariant = np.flatnonzero([column.role is Role.INVARIANT for column in design.columns])
    if len(design.responses) > 1 or len(shared) + len(invariant) != one.n_instruments - df:
        return None
    candidates, _ = fitted.candidates()
    params = one.details.weight_params
    used = np.append(added, np.flatnonzero((constant & ~own)[instruments.group]))
    gram = instruments.gram[np.ix_(used, used)]
    n_candidates = len(instruments.group)
    reduced_form = np.zeros((len(invariant), n_candidates))
    reduced_form[:, used] = (inverse(gram) @ candidates.jacobian(params)[np.ix_(used, invariant)]).T
    combinations = sparse.csr_array(np.vstack([np.eye(n_candidates)[shared], reduced_form]))
    kept = MappedMoments(problem.raw, combinations @ candidates.matrix)
    step = take_step(kept, inverse_root(kept.covariance(params, fitted.clusters)), params)
    return step.criterion if step.rank == len(params) else None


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
    if a.weights != b.weights:
        raise DynpanelError("The fits have different sampling weights. Give both the same.")
    first, second = ([response.name for response in state.responses] for state in (a, b))
    if first != second:
        raise DynpanelError(f"The fits explain {first} and {second}, so they are not nested.")
    if a.entities is not None and b.entities is not None and not a.entities.equals(b.entities):
        raise DynpanelError("The fits have different entities. Fit both on the same sample.")
