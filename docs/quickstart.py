"""Estimate the effects of schooling, sex and race on the weeks worked in a year."""

import dynpanel as dp

res = dp.TwoStage.from_formula(
    "wks ~ L.wks + pred(union) | ed + fem + black",  # time-varying | time-invariant
    dp.datasets.load("wages"),
    entity="id",
    time="year",
    time_effects=True,
    collapse=True,
).fit()
print(res.summary_frame().loc[["L.wks", "union", "ed", "fem", "black"]].round(3))
for test in (res.first_stage.ar_test(2), res.first_stage.hansen_test()):
    print(f"{test.name}: p = {test.pvalue:.2f}")
