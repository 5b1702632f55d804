"""Figures on the wage panel from a separate dense computation. No other program was at hand.

Each name has its coefficient, its standard error and, in the second stage, the uncorrected one.
"""

import pytest
from numpy.testing import assert_allclose

import dynpanel as dp
from tests.panels import KEYS

CLASSIFIED = (
    "lwage ~ L.lwage + wks + union + uncorr(bluecol + south + smsa + ind) | fem + black + corr(ed)"
)
PLAIN = {
    "L.lwage": (0.7207519895, 0.06928974596),
    "wks": (0.0006501363735, 0.001922847745),
    "union": (-0.001397225571, 0.0344416931),
    "Intercept": (1.608980786, 0.403606839, 0.02097627093),
    "ed": (0.02010160554, 0.004933333673, 0.001620271411),
    "fem": (-0.1311148238, 0.03296545542, 0.01109891432),
    "black": (-0.0488429125, 0.02010059663, 0.01712670426),
}
SYSTEM = {
    "L.lwage": (0.2939290167, 0.133060912),
    "wks": (0.0002410505487, 0.002063548882),
    "union": (0.04373145877, 0.02517091395),
    "bluecol": (-0.04564848933, 0.02808088632),
    "south": (-0.08852406366, 0.1093349067),
    "smsa": (-0.05661615959, 0.04140600405),
    "ind": (0.03671592025, 0.03348708054),
    "Intercept": (3.893473456, 0.7574000372, 0.06526011443),
    "fem": (-0.3051074721, 0.06741714384, 0.02542155648),
    "black": (-0.05492501071, 0.04360413112, 0.03717283895),
    "ed": (0.06158552976, 0.01582359017, 0.005038368164),
}
DIFFERENCE = {
    "L.lwage": (0.8570682683, 0.0252451249),
    "wks": (-0.001937377985, 0.002351238521),
    "union": (0.0406631833, 0.02909463009),
    "bluecol": (-0.05778406822, 0.03115774396),
    "south": (0.01852095579, 0.1351395666),
    "smsa": (-0.08802703493, 0.04774163417),
    "ind": (0.0608104377, 0.03640927647),
    "Intercept": (0.9525871474, 0.2619663929, 0.02469778862),
    "fem": (-0.04864338625, 0.02041358321, 0.009508118074),
    "black": (-0.002982689477, 0.02911554287, 0.01318277346),
    "ed": (0.017921649, 0.0110540268, 0.001926165125),
}


def check(res, expected):
    for name, figures in expected.items():
        found = [res.params[name], res.bse[name], res.bse_uncorrected.get(name)]
        assert_allclose(found[: len(figures)], figures, rtol=1e-6, err_msg=name)
    assert res.nobs == 3570


def test_every_time_invariant_regressor_is_its_own_instrument(wages):
    formula = "lwage ~ L.lwage + wks + union | ed + fem + black"
    res = dp.TwoStage.from_formula(formula, wages, time_effects=True, **KEYS).fit()
    check(res, PLAIN)
    assert "exactly identified" in res.hansen_test().reason


def test_hausman_taylor_classes_after_system_gmm(wages):
    res = dp.TwoStage.from_formula(
        CLASSIFIED, wages, time_effects=True, collapse=True, **KEYS
    ).fit()
    check(res, SYSTEM)
    assert (res.hansen_test().statistic, res.hansen_test().df) == (pytest.approx(13.05904102), 3)


def test_hausman_taylor_classes_after_one_step_difference_gmm(wages):
    res = dp.TwoStage.from_formula(CLASSIFIED, wages, first_stage="difference", **KEYS).fit(steps=1)
    check(res, DIFFERENCE)
    assert (res.hansen_test().statistic, res.hansen_test().df) == (pytest.approx(6.710956108), 3)
