"""The tests of instrument strength, against their papers' formulas on dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import dynpanel as dp
from dynpanel.base.stored import without_data
from dynpanel.gmm.diagnostics import strength
from tests.gmm.cases import FORMULA, model_of, pair, panel
from tests.panels import KEYS, simulate

GAPS = panel("gaps")


def in_levels(dense):
    """Return Z and X of the 2SLS regression that the first step is: entities, periods, columns."""
    z = dense.h.transpose(0, 2, 1) @ dense.z
    if dense.system:
        return z, dense.x
    return z, np.linalg.pinv(dense.d) @ dense.d @ dense.x


def kleibergen_paap(z, x, members, wald):
    """Return the rk statistic, from the singular vectors of the scaled first-stage coefficients."""
    zz, zx, xx = (np.einsum("ita,itb->ab", *own) for own in ((z, z), (z, x), (x, x)))
    pi = np.linalg.solve(zz, zx)
    g = linalg.sqrtm(zz)
    f = linalg.inv(linalg.sqrtm(xx))
    u, _, vt = np.linalg.svd(g @ pi @ f)
    a = u[:, x.shape[2] - 1 :]
    b = vt[-1]
    errors = x - z @ pi if wald else x
    each = a.T @ g @ np.linalg.solve(zz, z.transpose(0, 2, 1) @ errors) @ f @ b
    each = members @ each
    smallest = a.T @ g @ pi @ f @ b
    return smallest @ np.linalg.solve(each.T @ each, smallest)


def sanderson_windmeijer(z, x, members, j, wald):
    """Return the two-step criterion of a regression of regressor j on the others."""
    zz, zx = (np.einsum("ita,itb->ab", z, right) for right in (z, x))
    others = np.delete(zx, j, axis=1)

    def regress(cov):
        w = np.linalg.inv(cov)
        delta = np.linalg.solve(others.T @ w @ others, others.T @ w @ zx[:, j])
        v = np.insert(-delta, j, 1)
        return v, v @ zx.T @ w @ zx @ v

    v, _ = regress(zz)
    errors = x @ v - z @ np.linalg.solve(zz, zx @ v) if wald else x @ v
    each = members @ np.einsum("ita,it->ia", z, errors)
    return regress(each.T @ each)[1]


@pytest.mark.parametrize("groups", ["id", "region"])
@pytest.mark.parametrize(
    ("system", "options"),
    [(False, {"time_effects": True}), (False, {"transform": "fod"}), (True, {})],
)
def test_they_are_the_papers_statistics(system, options, groups):
    model, dense = pair(GAPS, system, groups, collapse=True, **options)
    table = model.fit("cluster", {"groups": groups}).instrument_strength()
    z, x = in_levels(dense)
    df = z.shape[2] - x.shape[2] + 1
    assert list(table.index) == ["Kleibergen-Paap", "L.y", "p"] and set(table["df"]) == {df}
    for wald, found in ((False, table["statistic"]), (True, table["partial_f"] * df)):
        joint = kleibergen_paap(z, x, dense.members, wald)
        each = [sanderson_windmeijer(z, x, dense.members, j, wald) for j in (0, 2)]
        assert_allclose(found, [joint, *each], rtol=1e-7)
    assert_allclose(table["pvalue"], stats.chi2.sf(table["statistic"], df))


def test_with_one_regressor_all_are_the_cragg_donald_test():
    res = model_of("y ~ L.y", GAPS, False).fit()
    assert_allclose(
        res.instrument_strength()["statistic"], res.underidentification_test().statistic
    )


def test_the_regressor_without_relevant_instruments_is_named():
    data = simulate(1500)
    data["noise"] = np.random.default_rng(1).normal(size=len(data))
    res = model_of(f"{FORMULA} + endog(noise)", data, False, collapse=True).fit()
    rejects = res.instrument_strength()["pvalue"] < 0.05
    assert rejects.to_dict() == {"Kleibergen-Paap": False, "L.y": True, "p": True, "noise": False}
    row = res.diagnose().table.loc["Instruments by regressor"]
    assert row["status"] == "note" and "unrelated to noise (p" in row["finding"]


def test_many_regressors_are_tested_singly_only_if_the_joint_test_fails():
    """With an irrelevant regressor the joint test still passes by chance in 5% of the draws."""
    data = simulate(500)
    formula = "y ~ L.y + pred(x + x1 + p + L.x)"
    tables = [model_of(formula, data, False, collapse=True).fit().diagnose().table]
    for noise in np.random.default_rng(1).normal(size=(3, len(data))):
        model = model_of(f"{formula} + endog(w)", data.assign(w=noise), False, collapse=True)
        tables.append(model.fit().diagnose().table)
    fails = [table.loc["Underidentification test", "status"] != "ok" for table in tables]
    assert not fails[0] and any(fails)
    for table, has_failed in zip(tables, fails, strict=True):
        assert ("Instruments by regressor" in table.index) == has_failed
        assert not has_failed or "w (p" in table.loc["Instruments by regressor", "finding"]


def test_the_rows_are_the_instrumented_regressors():
    formula = "y ~ L.y + x + uncorr(x1) + p | f + corr(g) | gmm(p, lags=(1, 2))"
    table = model_of(formula, GAPS, True, collapse=True).fit().instrument_strength()
    assert list(table.index) == ["Kleibergen-Paap", "L.y", "p", "g"]


def test_units_options_of_fit_and_passes_do_not_matter(monkeypatch):
    expected = model_of(FORMULA, GAPS, True).fit().instrument_strength()
    monkeypatch.setattr(strength, "_VALUES_IN_A_PASS", 1)
    scaled = GAPS.assign(y=GAPS["y"] * 1e8, p=GAPS["p"] * 1e-7)
    res = model_of(FORMULA, scaled, True).fit(steps=1, weight="identity")
    pd.testing.assert_frame_equal(res.instrument_strength(), expected, rtol=1e-6)


def test_integer_weights_are_clustered_copies():
    data = GAPS.eval("w = 1 + id % 2\noriginal = id")
    copies = pd.concat([data, data[data["w"] == 2].eval("id = id + 1000")])
    weighted = model_of(FORMULA, data, False, weights="w").fit()
    copied = model_of(FORMULA, copies, False).fit("cluster", {"groups": "original"})
    pd.testing.assert_frame_equal(weighted.instrument_strength(), copied.instrument_strength())


def test_the_equations_of_a_panel_var_share_them():
    data = panel()
    var = dp.PanelVAR.from_formula("y + p ~ L.y + L.p", data, **KEYS, method="difference").fit()
    alone = model_of("y ~ L.y + L.p | | gmm(y + p, lags=(2, None))", data, False).fit()
    pd.testing.assert_frame_equal(var.instrument_strength(), alone.instrument_strength())


def test_too_few_clusters_and_saving():
    with pytest.warns(dp.DynpanelWarning):
        res = model_of(FORMULA, GAPS, True, subset="id < 25").fit()
    table = res.instrument_strength()
    assert table["pvalue"].isna().all() and "no more clusters" in table["note"].iloc[0]
    assert res.diagnose().table.loc["Underidentification test", "status"] == "not available"
    assert pickle.loads(pickle.dumps(without_data(res))).instrument_strength().equals(table)
