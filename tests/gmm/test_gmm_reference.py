"""Fits by other programs. Each case in reference.json names its source.

The Stata figures were published by the project brycewang-stanford/StatsPAI.
"""

import json
from pathlib import Path

import pytest

import dynpanel as dp

CASES = json.loads(Path(__file__).with_name("reference.json").read_text())
READ = {
    "hansen": lambda res: res.hansen_test().statistic,
    "overid_df": lambda res: res.hansen_test().df,
    "sargan": lambda res: res.sargan_test().statistic,
    "ar1": lambda res: res.ar_test(1).statistic,
    "ar2": lambda res: res.ar_test(2).statistic,
}


@pytest.mark.filterwarnings("ignore::dynpanel.InstrumentWarning")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_other_programs_figures(case, request):
    data = request.getfixturevalue(case["data"])
    if "drop_rows" in case:
        data = data.query(f"not ({case['drop_rows']})")
    model = getattr(dp, case["model"]).from_formula(
        case["formula"], data, entity=case["entity"], time=case["time"], **case["options"]
    )
    res = model.fit(**case["fit"])
    for key, want in case["expect"].items():
        got = READ[key](res) if key in READ else getattr(res, key)
        got = got[list(want)].to_dict() if isinstance(want, dict) else got
        assert got == pytest.approx(want, rel=1e-6, abs=1e-8), key


def test_statas_difference_in_hansen(empluk_single):
    """xtabond2 prints four decimals."""
    res = dp.SystemGMM.from_formula(
        "n ~ L.n + endog(L(0/1).w + L(0/1).k)",
        empluk_single,
        entity="firm",
        time="year",
        time_effects=True,
    ).fit()
    hansen, row = res.hansen_test(), res.diff_hansen_test().loc["all level instruments"]
    assert (round(hansen.statistic, 4), hansen.df) == (110.7009, 100)
    assert (round(row["hansen_without"], 4), row["df_without"]) == (84.3304, 79)
    assert (round(row["statistic"], 4), row["df"]) == (26.3705, 21)
