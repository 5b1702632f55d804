"""The difference test between two nested GMM fits."""

from typing import Any

from dynpanel.exceptions import DynpanelError
from dynpanel.formula.spec import Role
from dynpanel.inference import HypothesisTest, chi2_test


def difference_test(a: Any, b: Any) -> HypothesisTest:
    """Test the restrictions that one GMM fit adds to another, by the difference of Hansen's J.

    The fits must be nested, which cannot be checked here: one has the other's instruments and
    more, or restricts its coefficients. Each has its own weight, so the difference can be
    negative, and then there is no test. `GMMResults.diff_hansen_test` never is.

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
    a, b = (getattr(fit, "first_stage", fit) for fit in (a, b))
    if not all(hasattr(fit, "hansen_test") for fit in (a, b)):
        raise DynpanelError("difference_test takes two GMM fits. For others use hausman_test.")
    _check_comparable(a._state, b._state)
    fewer, more = sorted((a.hansen_test(), b.hansen_test()), key=lambda test: test.df)
    if fewer.df == more.df:
        raise DynpanelError(
            f"Both fits have {more.df} overidentifying restrictions, so neither adds any to the "
            "other. To choose between fits that are not nested, use andrews_lu()."
        )
    name, null = "Difference test", "the added restrictions hold, given the shared ones"
    statistic, df = more.statistic - fewer.statistic, more.df - fewer.df
    if statistic >= 0:
        return chi2_test(name, null, statistic, df, more.caveat or fewer.caveat or _loose(a, b))
    reason = f"the difference is negative ({statistic:.2f}), which is no evidence against the null"
    if not statistic < 0:
        reason = more.reason or fewer.reason
    return HypothesisTest(name, null, statistic, df=df, reason=reason)


def _loose(a: Any, b: Any) -> str:
    """Return a caveat for two systems of which only one has a part 2."""
    systems = a._state["model"] == b._state["model"] == "SystemGMM"
    if not systems or bool(a._having(Role.INVARIANT)) == bool(b._having(Role.INVARIANT)):
        return ""
    return (
        "One system leaves part 2 in its level errors, so the fits are not strictly nested and "
        "this can over-reject. Prefer the second stage's hansen_test()."
    )


def _check_comparable(a: dict[str, Any], b: dict[str, Any]) -> None:
    for key, what in (("n_entities", "entities"), ("n_clusters", "clusters")):
        if a[key] != b[key]:
            raise DynpanelError(
                f"The fits have {a[key]:,} and {b[key]:,} {what}. Fit both on the same sample "
                "(see subset), with the same clusters."
            )
    first, second = ([response["name"] for response in state["responses"]] for state in (a, b))
    if first != second:
        raise DynpanelError(f"The fits explain {first} and {second}, so they are not nested.")
    if (
        a["entities"] is not None
        and b["entities"] is not None
        and not a["entities"].equals(b["entities"])
    ):
        raise DynpanelError("The fits have different entities. Fit both on the same sample.")
