"""Estimate the effects of education, sex and race in a dynamic wage equation."""

import dynpanel as dp

res = dp.TwoStage.from_formula(
    "lwage ~ L.lwage + wks + union | ed + fem + black",
    dp.datasets.load("wages"),
    entity="id",
    time="year",
    time_effects=True,
).fit()
print(res.summary())
