"""Figures from R's plm 2.6-2 on the wage panel: each name has its coefficient and classical error.

The Hausman-Taylor fits are ``plm(model="random", random.method="ht", inst.method=...)`` if the
panel is balanced, and ``pht`` if it is not.
"""

import pytest
from numpy.testing import assert_allclose

import dynpanel as dp
from tests.panels import KEYS

CLASSIC = (
    "lwage ~ uncorr(bluecol + south + smsa + ind) + wks + married + exp + I(exp ** 2) + union"
    " | fem + black + corr(ed)"
)
WITHIN = {
    "bluecol": (-0.02147649827, 0.01378367608),
    "south": (-0.001861192405, 0.03429928409),
    "smsa": (-0.04246915275, 0.01942836016),
    "ind": (0.01921012221, 0.0154463014),
    "wks": (0.000835946019, 0.0005996694217),
    "married": (-0.0297258386, 0.01898356777),
    "exp": (0.113208275, 0.002471035986),
    "I(exp ** 2)": (-0.0004183513162, 5.459451111e-05),
    "union": (0.03278485977, 0.01492286804),
}
METHODS = {
    "ht": {
        "Intercept": (2.912726279, 0.2836522147),
        "bluecol": (-0.02070470746, 0.01378094802),
        "south": (0.007439836974, 0.03195500484),
        "smsa": (-0.04183336747, 0.01895812939),
        "ind": (0.01360393025, 0.01523736648),
        "wks": (0.0008374029525, 0.0005997324238),
        "married": (-0.02985074879, 0.01897996277),
        "exp": (0.1131327907, 0.002470954462),
        "I(exp ** 2)": (-0.0004188646477, 5.459805416e-05),
        "union": (0.03277144731, 0.01490843667),
        "fem": (-0.13092361, 0.1266589882),
        "black": (-0.2857478714, 0.1557018538),
        "ed": (0.1379439573, 0.02124848893),
    },
    "am": {
        "Intercept": (2.927337814, 0.2751273963),
        "bluecol": (-0.02084977536, 0.01376528126),
        "south": (0.007281776592, 0.03193647878),
        "smsa": (-0.04195066749, 0.01894714161),
        "ind": (0.01362887783, 0.01522898051),
        "wks": (0.000838060688, 0.0005994538761),
        "married": (-0.03008938635, 0.01896744705),
        "exp": (0.1129704208, 0.00246884594),
        "I(exp ** 2)": (-0.0004213988405, 5.455446979e-05),
        "union": (0.03247520329, 0.01489388406),
        "fem": (-0.1320079535, 0.1266038637),
        "black": (-0.2859004144, 0.155485684),
        "ed": (0.1372049441, 0.02056953918),
    },
    "bms": {
        "Intercept": (1.97944485, 0.2672360937),
        "bluecol": (-0.01538918582, 0.01373696562),
        "south": (0.01466799386, 0.03188323645),
        "smsa": (-0.05204169494, 0.01891057467),
        "ind": (0.01902412761, 0.01520248906),
        "wks": (0.0007953736365, 0.0005985037598),
        "married": (-0.03926237423, 0.01892462509),
        "exp": (0.1086698468, 0.002455744029),
        "I(exp ** 2)": (-0.0004906049804, 5.435183221e-05),
        "union": (0.03785512624, 0.01486411157),
        "fem": (-0.1802708152, 0.1263865459),
        "black": (-0.1563560871, 0.1550580756),
        "ed": (0.2206580985, 0.01985019029),
    },
}


@pytest.fixture
def holed(wages):
    return wages.query(
        "not ((id % 3 == 0 and year < 1976 + id % 5) or (id % 7 == 0 and year == 1980))"
    )


def check(model, expected):
    res = model.fit(cov_type="nonrobust")
    found = [(res.params[name], res.bse[name]) for name in expected]
    assert_allclose(found, list(expected.values()), rtol=1e-6)
    return res


def test_within(wages):
    model = dp.FixedEffects.from_formula("lwage ~ " + " + ".join(WITHIN), wages, **KEYS)
    assert check(model, WITHIN).nobs == 4165


def test_within_unbalanced_with_time_effects(holed):
    expected = {
        "wks": (0.0007605981688, 0.0006327396335),
        "union": (0.01776021588, 0.01568582548),
        "I(exp ** 2)": (-0.0003222731601, 5.966014797e-05),
    }
    formula = "lwage ~ " + " + ".join(expected)
    model = dp.FixedEffects.from_formula(formula, holed, time_effects=True, **KEYS)
    res = check(model, expected)
    assert (res.nobs, res.df_resid) == (3682, 3078)
    assert res.rsquared_within == pytest.approx(0.649191231928)
    arellano = [0.0009588997725, 0.02685878986, 8.512487574e-05]  # vcovHC(type="HC0")
    assert_allclose(model.fit().bse[list(expected)], arellano, rtol=1e-6)


@pytest.mark.parametrize(("method", "df"), [("ht", 3), ("am", 27), ("bms", 46)])
def test_hausman_taylor(wages, method, df):
    res = check(
        dp.HausmanTaylor.from_formula(CLASSIC, wages, method=method, **KEYS), METHODS[method]
    )
    # Experience rises by one a year for all: its deviations add nothing, and its square's add one.
    assert (res.nobs, res.hansen_test().df) == (4165, df)


def test_hausman_taylor_unbalanced(holed):
    formula = "lwage ~ uncorr(bluecol + south) + wks + exp | fem + corr(ed)"
    expected = {
        "Intercept": (2.957659255, 0.298328498),
        "bluecol": (-0.01779555414, 0.01477434611),
        "south": (0.03282795991, 0.03411140436),
        "wks": (0.001198195067, 0.0006328568109),
        "exp": (0.09607644312, 0.001292552807),
        "fem": (-0.1848553861, 0.1300682503),
        "ed": (0.1381778173, 0.02250939487),
    }
    res = check(dp.HausmanTaylor.from_formula(formula, holed, **KEYS), expected)
    assert_allclose(res.variance_components.iloc[:2], [0.0226271949627, 0.9966416324476])


def test_hausman_taylor_with_time_effects(wages, holed):
    formula = "lwage ~ uncorr(bluecol + south) + wks | fem + corr(ed)"
    balanced = {
        "Intercept": (5.315201854, 0.1111300383),
        "south": (-0.06029223621, 0.02264664462),
        "wks": (0.0009664154665, 0.0006019148194),
        "ed": (0.08534463471, 0.007970925981),
    }
    unbalanced = {
        "Intercept": (5.267943967, 0.1188612582),
        "south": (-0.0403489308, 0.02413632947),
        "wks": (0.0009846263945, 0.0006299626231),
        "ed": (0.08865705879, 0.008514446024),
    }
    for data, expected in ((wages, balanced), (holed, unbalanced)):
        check(dp.HausmanTaylor.from_formula(formula, data, time_effects=True, **KEYS), expected)


def test_modified_hausman_taylor(wages):
    wages["r"] = wages["black"] + (wages["id"] % 4 == 0) * (wages["ed"] > 12)
    formula = "lwage ~ wks + exp | fem + corr(ed) | iv(black + r)"
    expected = {
        "Intercept": (2.243704268, 0.5132509048),
        "wks": (0.001144517118, 0.0006035008989),
        "exp": (0.09692474007, 0.001189285406),
        "fem": (-0.16077463, 0.1270641419),
        "ed": (0.1925086933, 0.0396387576),
    }
    check(dp.HausmanTaylor.from_formula(formula, wages, **KEYS), expected)
