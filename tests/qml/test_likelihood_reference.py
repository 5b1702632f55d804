"""Figures from R's lavaan, fitting the same likelihoods as structural equation models.

lavaan stops its iterations early, so coefficients and errors agree only to about 1e-4. The
log-likelihood is flat at the maximum, and agrees far more closely.
"""

import pytest
from numpy.testing import assert_allclose

import dynpanel as dp

# By term: the coefficient, its sandwich error and its inverse-Hessian error.
FIXED = {
    "llf": 4245.52552281077,
    "table": {
        "L.n": (0.811924878, 0.0340265084, 0.0153468631),
        "w": (-0.243224015, 0.0197925923, 0.0102977433),
        "k": (0.174431598, 0.021382753, 0.0114095605),
    },
}
FIXED_WITH_TIME = {
    "llf": 4464.35893635633,
    "table": {
        "L.n": (0.75092007, 0.0303560881, 0.0129466475),
        "w": (-0.399257264, 0.0263749423, 0.0121042222),
        "k": (0.138300813, 0.0189254249, 0.0106991429),
    },
}
RANDOM = {
    "llf": 1045.63080824902,
    "table": {
        "Intercept": (0.634969485, 0.139979882, 0.1133546),
        "L.lwage": (0.901214784, 0.0245889661, 0.0197695943),
        "union": (0.00652581, 0.00507657165, 0.00521539782),
        "married": (0.00343830659, 0.00915810125, 0.00902790317),
        "ed": (0.00916864859, 0.0019211493, 0.00155614131),
        "fem": (-0.046119609, 0.0130540706, 0.0122375128),
        "black": (-0.0247546893, 0.00997328477, 0.00924440111),
    },
}


def check(model, expected):
    robust, classical = model.fit(), model.fit("nonrobust")
    for term, figures in expected["table"].items():
        found = robust.params[term], robust.bse[term], classical.bse[term]
        assert_allclose(found, figures, rtol=1e-4, err_msg=term)
    assert_allclose(robust.llf, expected["llf"], rtol=1e-9)


@pytest.mark.parametrize("time_effects", [False, True])
def test_fixed_effects(snmesp, time_effects):
    model = dp.FixedEffectsQML.from_formula(
        "n ~ L.n + w + k", snmesp, entity="firm", time="year", time_effects=time_effects
    )
    check(model, FIXED_WITH_TIME if time_effects else FIXED)


def test_random_effects(wages):
    formula = "lwage ~ L.lwage + uncorr(union + married) | ed + fem + black"
    check(dp.RandomEffectsQML.from_formula(formula, wages, entity="id", time="year"), RANDOM)
