"""presample=True: a row outside the subset may be the earlier row of a difference."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynpanel as dp
from tests.panel.disguises import clean
from tests.panels import KEYS

DATA = clean(60, 8)
# Holes of one period leave rows that follow a selected row, yet must have no equation.
RAGGED = (DATA["year"] >= 2003) & (DATA["year"] != 2004 + DATA["id"] % 5)


def fit(estimator, formula, subset, fit_options=None, **options):
    model = estimator.from_formula(formula, DATA, subset, **KEYS, **options)
    return model.fit(**fit_options or {})


def dense_one_step(system):
    """Return the one-step estimate of y ~ L.y + x on RAGGED, and its differenced residuals."""
    y, x, chosen = (
        DATA.assign(chosen=RAGGED).pivot(index="id", columns="year", values=name).to_numpy()
        for name in ("y", "x", "chosen")
    )
    zhz, zw, unit, differences = 0, 0, np.eye(8), []
    for i in range(len(y)):
        dates = np.flatnonzero(chosen[i])
        rows = [unit[t] - unit[t - 1] for t in dates]
        z = [[y[i, t - 2], y[i, t - 3], x[i, t] - x[i, t - 1], 0] for t in dates]
        if system:
            rows += [unit[t] for t in dates]
            z += [[0, 0, 0, y[i, t - 1] - y[i, t - 2]] for t in dates]
        d, z = np.array(rows), np.array(z)[:, : 4 if system else 3]
        w = d @ np.column_stack([y[i], np.roll(y[i], 1), x[i]])
        zhz, zw = zhz + z.T @ d @ d.T @ z, zw + z.T @ w
        differences.append(w[: len(dates)])
    moments = zw.T @ np.linalg.solve(zhz, zw)
    params = np.linalg.solve(moments[1:, 1:], moments[1:, 0])
    return params, np.vstack(differences) @ np.append(1, -params)


@pytest.mark.parametrize("system", [False, True])
def test_only_selected_rows_have_equations(system):
    formula = 'y ~ 0 + L.y + x | | gmm(y, lags=(2, 3), eq="diff") + iv(x, eq="diff")'
    if system:
        formula += ' + iv(L.D.y, eq="level")'
    options = {"collapse": True, "auto_instruments": False, "presample": True}
    res = fit(
        dp.SystemGMM if system else dp.DifferenceGMM, formula, RAGGED, {"steps": 1}, **options
    )
    params, residuals = dense_one_step(system)
    assert_allclose(res.params, params, rtol=1e-9)
    assert_allclose(res.resid_transformed, residuals, atol=1e-9)
    assert res.nobs == len(res.resid) == RAGGED.sum()


def test_a_first_period_is_that_of_a_subset_which_starts_earlier():
    res = fit(dp.DifferenceGMM, "y ~ L.y + x", "year >= 2004", time_effects=True, presample=True)
    wider = fit(dp.DifferenceGMM, "y ~ L.y + x", "year >= 2003", time_effects=True)
    assert_allclose(res.params, wider.params)
    assert_allclose(res.bse, wider.bse)
    for ours, theirs in zip(res._summary_tests(), wider._summary_tests(), strict=True):
        assert_allclose(ours.statistic, theirs.statistic)


def test_a_system_identifies_the_time_effect_of_the_presample():
    options = {"time_effects": True, "presample": True, "collapse": True}
    res = fit(dp.SystemGMM, "y ~ L.y + x", "year >= 2004", {"steps": 1}, **options)
    assert res.instruments.loc["time effects of earlier rows", "count"] == 1
    assert res.nobs == 60 * 4
    assert "60 rows outside the subset" in str(res.summary())


@pytest.mark.parametrize("first", ["difference", "system"])
def test_the_first_stage_takes_it(first):
    options = {"time_effects": True, "presample": True}
    kind = dp.SystemGMM if first == "system" else dp.DifferenceGMM
    alone = fit(kind, "y ~ L.y + x", RAGGED, collapse=True, **options)
    named = fit(dp.TwoStage, "y ~ L.y + x | f", RAGGED, first_stage=first, collapse=True, **options)
    given = fit(dp.TwoStage, "y ~ L.y + x | f", RAGGED, first_stage=alone, **options)
    assert_allclose(named.params[["L.y", "x"]], alone.params[["L.y", "x"]])
    assert_allclose(named.params, given.params)


def test_an_earlier_row_needs_no_instrument_that_is_not_differenced():
    options = {"presample": True, "auto_instruments": False}
    plain, gmm_style = (
        fit(dp.DifferenceGMM, f"y ~ L.y | | gmm(y, lags=(2, 3)) + {z}", "year > 2000", **options)
        for z in ("iv(L2.x, transform=False)", "gmm(x, lags=(2, 2), collapse=True)")
    )
    assert plain.nobs == 60 * 6
    assert_allclose(plain.params, gmm_style.params)


def test_it_survives_saving():
    res = fit(dp.DifferenceGMM, "y ~ L.y + x", RAGGED, presample=True)
    reopened = pickle.loads(pickle.dumps(res))
    assert_allclose(reopened.model.fit().params, res.params)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (dp.DifferenceGMM, {"transform": "fod"}),
        (dp.SystemGMM, {"ahn_schmidt": "iid"}),
        (dp.TwoStage, {"first_stage": "qml"}),
        (dp.PanelVAR, {"method": "difference"}),
        *((kind, {}) for kind in (dp.FixedEffects, dp.HausmanTaylor, dp.FEF, dp.FEVD, dp.PanelVAR)),
        *((kind, {}) for kind in (dp.FixedEffectsQML, dp.RandomEffectsQML)),
        *((kind, {}) for kind in (dp.FactorGMM, dp.FactorQML)),
    ],
)
def test_other_estimators_refuse_it(estimator, options):
    with pytest.raises(dp.DynpanelError, match="presample=True"):
        fit(estimator, "y ~ L.y + x", RAGGED, presample=True, **options)


def test_time_effects_leave_a_correlated_regressor_identified():
    """The base period has no level equation, so only differences tell it from the intercept."""
    z, noise = np.random.default_rng(0).normal(size=(2, DATA["id"].max() + 1))
    data = DATA.assign(z=z[DATA["id"]], h=(z + 0.3 * noise)[DATA["id"]])
    data["y"] += 2 * data["h"]
    options = {"subset": "year >= 2003", "time_effects": True, "presample": True, **KEYS}
    formula = "y ~ L.y + x | corr(h)"
    res = dp.SystemGMM.from_formula(f'{formula} | iv(z, eq="level")', data, **options).fit()
    assert abs(res.params["h"] - 2 * (1 - res.params["L.y"])) < 3 * res.bse["h"]
    with pytest.raises(dp.IdentificationError, match="Too few instruments for h"):
        dp.SystemGMM.from_formula(formula, data, **options).fit()
