"""What a method cannot do is refused, with the name of one that can."""

import numpy as np
import pandas as pd
import pytest

import dynpanel as dp
from tests.factor.fits import model
from tests.panels import known_factors

DATA = known_factors(100, 5).assign(f=lambda d: d["id"] % 2, word="a", one=1.0)
GAPS = known_factors(100, 5, missing=0.1)


@pytest.mark.parametrize(
    ("method", "formula", "message"),
    [
        ("fivu", "y ~ L.y + x | f", "TwoStage"),
        ("fivu", "y + x ~ L.y", "one response"),
        ("fivu", "y ~ C(year)", "no time-varying regressor"),
        ("fivu", "y ~ L.y + x | iv(z)", "Write gmm"),
        ("fivu", "y ~ L.y | gmm(y, collapse=True)", "Write gmm"),
        ("fivu", "y ~ L.y + x | gmm(x, backward=True)", "Give only its lags"),
        ("qld", "y ~ L.y | gmm(L.y, needs_row=True)", "Give only its lags"),
        ("fivu", "y ~ L.y | gmm(y, lags=(1, 2)) + gmm(y, lags=(4, 4))", "twice"),
        ("fivu", "y ~ L.y + pred(x) + I(x - mean(x))", "mean over time"),
        ("fivr", "y ~ x", "method='fivu'"),
        ("linear", "y ~ L.y", "method='qld'"),
        ("qml", "y ~ L.y + pred(x)", "projection='initial'"),
        ("qml", "y ~ L.y + endog(x)", "FactorGMM"),
        ("qml", "y ~ L.y + L.y:x", "FactorGMM"),
        ("qml", "y ~ L.y | gmm(z)", "no instruments"),
    ],
)
def test_formulas(method, formula, message):
    with pytest.raises(dp.FormulaError, match=message):
        model(DATA, method, formula).fit()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("cce", {}, "'fivu'"),
        ("qd", {"n_factors": 2}, "method='qld'"),
        ("fivu", {"n_factors": -1}, "at least 0"),
        ("fivu", {"n_factors": 1.5}, "whole number"),
        ("fivu", {"n_factors": "aic"}, "'bic'"),
        ("fivu", {"n_factors": 9}, "at least .* periods"),
        ("fivu", {"max_lag": 0}, "at least 1"),
        ("fivu", {"entity_effects": "no"}, "True or False"),
        ("fivu", {"observed_factors": "x"}, "differs between entities in year 1"),
        ("fivu", {"observed_factors": "absent"}, "absent"),
        ("fivu", {"observed_factors": "word"}, "numeric"),
        ("fivu", {"observed_factors": np.ones(6)}, "a column's name"),
        ("fivu", {"observed_factors": pd.Series([1.0, 2, 3])}, "year 3, 4 and 5"),
        ("fivu", {"observed_factors": "one", "entity_effects": True}, "collinear"),
        ("qml", {"n_factors": "bic"}, "FactorGMM"),
        ("qml", {"n_factors": 5}, "at least .* periods"),
        ("qml", {"projection": "means"}, "'initial'"),
    ],
)
def test_options(method, options, message):
    with pytest.raises(dp.DynpanelError, match=message):
        model(DATA, method, **options).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": "cue"}, "1 or 2"),
        ({"n_starts": 0}, "at least 1"),
        ({"steps": 1, "cov_type": "nonrobust"}, "no classical covariance"),
    ],
)
def test_options_of_fit(options, message):
    with pytest.raises(dp.DynpanelError, match=message):
        model(DATA).fit(**options)


@pytest.mark.parametrize("method", ["qld", "linear", "projection", "qml"])
def test_unbalanced_panels(method):
    with pytest.raises(dp.PanelDataError, match="method='qd', 'fivu'"):
        model(GAPS, method).fit()


def test_samples_of_the_likelihood():
    with pytest.raises(dp.PanelDataError, match="gap before 4"):
        model(DATA, "qml", subset="year != 3")
    with pytest.raises(dp.PanelDataError, match="needs x in the period before"):
        model(DATA.assign(x=DATA["x"].where(DATA["year"] > 0)), "qml", projection="initial")
    with pytest.raises(dp.IdentificationError, match="too many for 10 entities"):
        model(known_factors(10, 5), "qml")


def test_a_regressor_that_an_observed_factor_explains():
    data = DATA.assign(w=DATA["f"] * DATA["year"])
    for method in ("fivu", "qld"):
        with pytest.raises(dp.IdentificationError, match="observed factors"):
            model(data, method, "y ~ L.y + w", observed_factors="year").fit()


def test_a_method_that_identifies_the_model_is_named():
    with pytest.raises(dp.IdentificationError, match="method='fivu' identifies"):
        model(DATA, "linear", "y ~ L.y + x + np.sin(year)").fit()


@pytest.mark.parametrize("method", ["fivu", "qml"])
def test_too_many_periods(method):
    with pytest.raises(dp.PanelDataError, match="at most 60 periods; the sample has 500"):
        model(DATA.assign(year=DATA["year"] + 6 * DATA["id"]), method)


def test_too_many_moments():
    data = known_factors(20, 40)
    with pytest.raises(dp.IdentificationError, match="2,420 moments"):
        model(data)
    assert model(data, max_lag=2).regression.arrays.n_moments == 79 + 118


def test_the_criterion_needs_enough_entities():
    with pytest.raises(dp.IdentificationError, match="max_lag"):
        model(known_factors(30, 5), n_factors="bic").fit()


def test_too_few_entities_for_a_second_step():
    few = model(known_factors(12, 5))
    with pytest.raises(dp.IdentificationError, match="40 moments is singular, with 12 entities"):
        few.fit(n_starts=1, singular="pinv")
