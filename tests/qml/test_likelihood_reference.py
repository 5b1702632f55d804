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
# From period_variances.R, which rescales the data for lavaan's sake.
FIXED_BY_PERIOD = {
    "llf": -7409.74880920377,
    "table": {
        "L.n": (0.726806446, 0.0296460772, 0.013809773),
        "w": (-0.416279999, 0.0269774379, 0.0125293787),
        "k": (0.146698172, 0.0195894298, 0.0108937209),
        "sigma2_initial": (1.34526306, 0.206120791, 0.0639779513),
        "sigma2_u[1984]": (0.89186834, 0.14876114, 0.0533163887),
        "sigma2_u[1985]": (0.718560294, 0.109107565, 0.043861815),
        "sigma2_u[1986]": (0.703815927, 0.120174446, 0.0444681257),
        "sigma2_u[1987]": (0.690539795, 0.0926922284, 0.0441084079),
        "sigma2_u[1988]": (0.798647003, 0.106178779, 0.0480346219),
        "sigma2_u[1989]": (0.968790918, 0.133486934, 0.056568407),
        "sigma2_u[1990]": (1.04874101, 0.125885001, 0.0619842638),
    },
}
RANDOM_BY_PERIOD = {
    "llf": -8431.41829206666,
    "table": {
        "L.lwage": (0.507103068, 0.0546298518, 0.0224648262),
        "wks": (0.106619276, 0.0780731709, 0.0647812748),
        "ed": (0.32746186, 0.0404463118, 0.0291730163),
        "sigma2_alpha": (2.59569537, 0.613639683, 0.314466335),
        "cov_initial": (5.08152875, 0.689196644, 0.421746843),
        "sigma2_initial": (12.6537943, 0.753600862, 0.737573568),
        "sigma2_u[1977]": (1.15859279, 0.166362953, 0.0841074706),
        "sigma2_u[1978]": (4.14021383, 1.06884051, 0.264125382),
        "sigma2_u[1979]": (2.7265415, 1.01429888, 0.176830735),
        "sigma2_u[1980]": (2.19584588, 0.339888295, 0.149622864),
        "sigma2_u[1981]": (2.22265172, 0.282885679, 0.144840221),
        "sigma2_u[1982]": (2.32149182, 0.422837153, 0.150927667),
    },
}


def estimate(res, term):
    if term in res.params:
        return res.params[term], res.bse[term]
    return tuple(res.variance_params.loc[term])


def check(model, expected):
    robust, classical = model.fit(), model.fit("nonrobust")
    for term, figures in expected["table"].items():
        found = *estimate(robust, term), estimate(classical, term)[1]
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


def test_fixed_effects_with_period_variances(snmesp):
    data = snmesp.assign(**{name: 10 * snmesp[name] for name in ("n", "w", "k")})
    model = dp.FixedEffectsQML.from_formula(
        "n ~ L.n + w + k",
        data,
        entity="firm",
        time="year",
        time_effects=True,
        period_variances=True,
    )
    check(model, FIXED_BY_PERIOD)


def test_random_effects_with_period_variances(wages):
    data = wages.assign(lwage=10 * wages["lwage"], wks=wages["wks"] / 10)
    formula = "lwage ~ L.lwage + uncorr(wks) | ed"
    model = dp.RandomEffectsQML.from_formula(
        formula, data, entity="id", time="year", time_effects=True, period_variances=True
    )
    check(model, RANDOM_BY_PERIOD)
