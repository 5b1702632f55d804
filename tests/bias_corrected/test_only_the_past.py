"""The correction is for lags of the response, and so its present and future are refused."""

import pytest

import dynpanel as dp
from dynpanel.exceptions import FormulaError

WAGES = dp.datasets.load("wages")
KEYS = {"entity": "id", "time": "year"}


@pytest.mark.parametrize(
    "formula", ["wks ~ L.wks + F.wks", "wks ~ L.wks + D.wks", "D.wks ~ wks", "L.wks ~ wks"]
)
def test_the_present_and_future_are_refused(formula):
    with pytest.raises(FormulaError, match="present or future"):
        dp.BiasCorrected.from_formula(formula, WAGES, **KEYS)


def test_the_past_counts_from_the_response():
    lead = dp.BiasCorrected.from_formula("F.wks ~ wks", WAGES, **KEYS).fit()
    lag = dp.BiasCorrected.from_formula("wks ~ L.wks", WAGES, **KEYS).fit()
    assert lead.params["wks"] == pytest.approx(lag.params["L.wks"])
