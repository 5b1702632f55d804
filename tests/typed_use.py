"""What a type checker must accept and refuse. mypy reads this, and reports an idle ``ignore``."""
# mypy: warn-unused-ignores

from typing import TYPE_CHECKING

import pandas as pd

import dynpanel as dp
import dynpanel.formula.api as dpf

if TYPE_CHECKING:
    from typing_extensions import assert_type


class Subclass(dp.SystemGMM):
    pass


def accepted(data: pd.DataFrame) -> None:
    dpf.two_stage("y ~ L.y | f", data, first_stage="system", collapse=True, entity="id")
    dpf.panel_var(formula="a + b ~ L.a + L.b", data=data, method="system", max_lag=3)
    dpf.factor_gmm("y ~ L.y", data, n_factors="bic", observed_factors=["year"])
    assert_type(dpf.system_gmm("y ~ L.y", data, collapse=True).fit(), dp.GMMResults)
    assert_type(dpf.fef("y ~ x | f", data).fit(), dp.StaticIVResults)
    assert_type(Subclass.from_formula("y ~ L.y", data), Subclass)


def refused(data: pd.DataFrame) -> None:
    dp.SystemGMM.from_formula("y ~ L.y", data, colapse=True)  # type: ignore[call-arg]
    dpf.system_gmm("y ~ L.y", data, colapse=True)  # type: ignore[call-arg]
    dpf.two_stage("y ~ L.y | f", data, colapse=True)  # type: ignore[call-arg]
    dpf.difference_gmm("y ~ L.y", data, cre="mundlak")  # type: ignore[call-arg]
    dpf.fixed_effects("y ~ x", data, collapse=True)  # type: ignore[call-arg]
    dpf.system_gmm("y ~ L.y", data, max_lag="3")  # type: ignore[arg-type]
