"""The translations against each other, against plain algebra, and on the data that part them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg

import dynpanel as dp

pytestmark = pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
KEYS = {"entity": "id", "time": "year"}
GMM = "xtabond2 n L.n w, gmm(L.n, lag(1 3) collapse)"


def fit(command, data):
    return dp.from_stata(command, data, **KEYS)


def topics(res):
    return [found.topic for found in res._record.findings]


def assert_same(a, b, names=None):
    names = names or list(a.params.index)
    np.testing.assert_allclose(a.params[names], b.params[names], rtol=1e-7)
    np.testing.assert_allclose(a.bse[names], b.bse[names], rtol=1e-7)


@pytest.fixture
def gaps(abdata):
    return abdata.query("id % 3 != 0 or year != 1980")


@pytest.mark.parametrize(
    "command",
    [
        "xtabond2 n L.n w if k > 0 | ind == 3, gmm(L.n, c) iv(w i.year) two cluster(id) small",
        "xi: xtdpdsys n w i.year, pre(k, lag(1, 2)) maxldep(2)",
        "xtdpdgmm L(0/1).n w, gmm(n, l(2 3) m(d)) iv(w, d) c nl(noserial, w(0)) two vce(r, wc)",
        "xtseqreg n (L.n w) ind, both gmm(L.n, c m(d) eq(#1)) iv(w, d m(d) eq(#1)) two vce(r)",
        "xtdpdqml n w ind, re",
        "xtdpdqml n w ind, vce(r)",
        "xtdpdbc n w, lags(2) teffects",
        "xthtaylor n w k ind i.year, endog(w) vce(robust)",
        "xtreg n c.w##c.w 1980.year [aw=ys], fe",
        "pvar n w, exog(k) instlags(1/2) gmmstyle vce(cluster ind)",
        "pvar n w, td",
        "xtabond n w, nocons diffvars(k ys)",
    ],
    ids=lambda command: command.removeprefix("xi: ").split()[0],
)
def test_the_source_is_the_fit_and_it_can_be_saved(command, abdata):
    res = fit(command, abdata)
    scope = {"dp": dp, "data": abdata}
    exec(dp.translate_stata(command, abdata.columns, **KEYS), scope)
    assert scope["res"].params.equals(res.params) and scope["res"].bse.equals(res.bse)
    reopened = pickle.loads(pickle.dumps(res))
    assert reopened.findings == res.findings
    assert reopened.fittedvalues.equals(res.fittedvalues)


@pytest.mark.parametrize(
    "commands",
    [
        # The matching commands of Roodman (2009), How to do xtabond2.
        (
            "xtabond n, lags(1) pre(w, lagstruct(1,.)) pre(k, endog) robust",
            "xtdpd n L.n w L.w k, dgmmiv(w k n) vce(robust)",
            "xtabond2 n L.n w L.w k, gmmstyle(L.(w n k), eq(diff)) h(2) robust",
        ),
        (
            "xtdpdsys n k, endog(w, lag(0, 2)) maxldep(2) two vce(r)",
            "xtdpd L(0/1).n w k, dg(n w, lag(2 3)) lg(n w) div(k) two vce(r)",
            "xtabond2 L(0/1).n w k, gmm(n w, lag(2 3)) iv(k, eq(d)) h(2) two r",
            "xtdpdgmm L(0/1).n w k, gmm(n w, l(2 3) m(d)) gmm(n w, d l(1 1)) iv(k, d m(d)) w(ind) "
            "two vce(r)",
        ),
        (
            "xtabond2 n L.n w, gmm(w, lag(0 1) c) gmm(n, lag(2 2)) r",
            "xtabond2 n L.n w, gmm(w, lag(0 1) c eq(d)) gmm(w, lag(0 0) c eq(l)) "
            "gmm(n, lag(2 2) split) r",
        ),
        (
            f"{GMM} iv(L2.k, mz passthru) iv(w) nolevel r",
            "xtdpdgmm L(0/1).n w, m(d) gmm(n, l(2 4) c) iv(L2.k) iv(w, d) nocons vce(r)",
        ),
    ],
    ids=["difference", "system", "lag 0", "missing as 0"],
)
def test_commands_that_mean_the_same(commands, abdata):
    first, *others = (fit(command, abdata) for command in commands)
    for other in others:
        assert_same(first, other)


def test_a_lag_in_gmm_is_a_column_of_the_data(gaps):
    lag = gaps[["id", "year", "n"]].assign(year=gaps["year"] + 1).rename(columns={"n": "lag"})
    data = gaps.merge(lag, how="left")
    command = "xtabond2 n L.n, gmm({}, lag(2 4)) robust"
    assert_same(fit(command.format("L.n"), data), fit(command.format("lag"), data))
    deeper = fit("xtabond2 n L.n, gmm(n, lag(3 5)) robust", data)
    assert abs(deeper.params["L.n"] - fit(command.format("lag"), data).params["L.n"]) > 1e-4


def test_backward_deviations_are_those_from_the_earlier_complete_rows(abdata):
    complete = abdata["n"].where(abdata.groupby("id").cumcount() > 0)
    earlier = complete.groupby(abdata["id"]).shift()
    count = earlier.notna().groupby(abdata["id"]).cumsum()
    mean = earlier.groupby(abdata["id"]).cumsum() / count
    data = abdata.assign(bod=np.sqrt(count / (count + 1)) * (abdata["n"] - mean))
    command = "xtabond2 n L.n, gmm({} lag(2 3)) nolevel orthogonal robust"
    assert_same(fit(command.format("n, orthogonal"), data), fit(command.format("bod,"), data))


def test_year_dummies_that_no_option_names_are_no_instruments(abdata):
    res = fit("xtabond2 n L.n i.year, gmm(L.n) nolevel robust", abdata)
    assert res.n_instruments == 28
    assert_same(res, fit("xtabond2 n L.n yr1978-yr1984, gmm(L.n) nol r", abdata), ["L.n"])
    assert_same(res, fit("xtabond2 n L.n i.year, gmm(L.n) iv(i.year, eq(level)) nol r", abdata))


def test_diffvars_are_differences_already(gaps):
    before = gaps[["id", "year", "k"]].assign(year=gaps["year"] + 1)
    data = gaps.merge(before, how="left", on=["id", "year"], suffixes=("", "_before"))
    data = data.assign(dk=data["k"] - data["k_before"]).sample(frac=1, random_state=0)
    res = fit("xtabond n w, nocons diffvars(dk) vce(r)", data)
    plain = fit("xtabond n w k, nocons vce(r)", data)
    assert list(res.params.index) == ["L.n", "w", "sum_dk"] and "sum_dk" not in data
    np.testing.assert_allclose([res.params, res.bse], [plain.params, plain.bse], rtol=1e-7)


def test_td_removes_what_a_period_has_in_common(abdata):
    balanced = abdata.query("1978 <= year <= 1982")
    res = fit("pvar n w, td", balanced)
    assert_same(res, fit("pvar n w, td", balanced.assign(n=balanced["n"] + balanced["year"] % 3)))
    assert "Differs from Stata" not in topics(res)


def balanced_arrays(abdata):
    """Return a balanced panel, its Dn and L.Dn by firm and year, and Z for ``gmm(L.n)``."""
    data = abdata.query("1978 <= year <= 1982")
    n = data.pivot(index="id", columns="year", values="n").to_numpy()
    z = np.array([linalg.block_diag(*(firm[: t + 1] for t in range(3))) for firm in n])
    return data, np.diff(n)[:, 1:], np.diff(n)[:, :-1], z


def test_pca_applies_the_correlations_eigenvectors_to_the_unscaled_instruments(abdata):
    data, y, x, z = balanced_arrays(abdata)
    z = z.reshape(-1, 6)
    z = z @ np.linalg.eigh(np.corrcoef(z.T))[1][:, -3:]
    predicted = z @ np.linalg.lstsq(z, x.ravel(), rcond=None)[0]
    res = fit("xtabond2 n L.n, gmm(L.n) nolevel h(1) pca components(3)", data)
    assert res.params["L.n"] == pytest.approx(predicted @ y.ravel() / (predicted @ x.ravel()))

    twice = pd.concat([data, data.query("id < 50").eval("id = -id")])
    command = "xtabond2 n L.n {}, gmm(L.n w) pca"
    weighted = fit(command.format("[aw=wt]"), data.assign(wt=1 + (data["id"] < 50)))
    np.testing.assert_allclose(weighted.params, fit(command.format(""), twice).params)


def test_xtabond2_omits_what_the_kept_moments_do_not_identify(abdata):
    data, y, x, z = balanced_arrays(abdata.query("id <= 3"))
    dummies = np.broadcast_to(np.eye(3) - np.eye(3, k=-1), (3, 3, 3))
    x = np.dstack([x, dummies])
    command = "xtabond2 n L.n yr1980-yr1982, gmm(L.n) nolevel robust"
    one_step = fit(command, data)
    moments = np.einsum("itj,it->ij", z, y - x @ one_step.params.to_numpy())
    z = z[:, :, linalg.qr(moments, pivoting=True, mode="r")[1][:3]]
    moments = np.einsum("itj,it->ij", z, y - x @ one_step.params.to_numpy())
    zx = np.linalg.solve(moments.T, np.einsum("itj,itk->jk", z, x))
    zy = np.linalg.solve(moments.T, np.einsum("itj,it->j", z, y))
    kept = linalg.qr(zx, pivoting=True, mode="r")[1][: np.linalg.matrix_rank(zx)]
    expected = np.zeros(4)
    expected[kept] = np.linalg.lstsq(zx[:, kept], zy, rcond=None)[0]

    res = fit(f"{command} twostep", data)
    np.testing.assert_allclose(res.params, expected, rtol=1e-6)
    (finding,) = [found for found in res.findings if found.topic == "Coefficients set to zero"]
    assert [name in finding.finding for name in res.params.index] == list(expected == 0)
    assert len(finding.invalid_errors) == (expected == 0).sum()
    assert "No standard error" not in topics(res)
    assert "May differ from Stata" in topics(res)
    assert one_step._details.hansen == pytest.approx(res._details.hansen, abs=1e-8)
    with pytest.raises(dp.IdentificationError, match="steps=1"):
        res.model.fit(singular="pivot")


def test_xtreg_has_statas_small_sample_factor(abdata):
    res = fit("xtreg n w k, fe vce(cluster ind)", abdata)
    values = abdata[["n", "w", "k"]]
    within = values - values.groupby(abdata["id"]).transform("mean") + values.mean()
    pooled = smf.ols("n ~ w + k", within).fit("pinv", "cluster", {"groups": abdata["ind"]})
    assert_same(res, pooled)
    assert res.use_t and res.df_resid_inference == 8
    dummies = smf.ols("n ~ w + k + C(id)", abdata).fit()
    np.testing.assert_allclose(fit("xtreg n w k, fe", abdata).pvalues, dummies.pvalues[["w", "k"]])


def test_pvar_is_two_step_gmm_on_independent_rows(abdata):
    res = fit("pvar n w, fd instlags(2/3)", abdata)
    by_firm = abdata.groupby("id")[["n", "w"]]
    changes = by_firm.diff()
    table = pd.concat([changes, by_firm.shift(1) - by_firm.shift(2)], axis=1)
    table = pd.concat([table, by_firm.shift(2), by_firm.shift(3)], axis=1).dropna().to_numpy()
    y, x, z = np.split(table, [2, 4], axis=1)
    zx = np.kron(np.eye(2), z.T @ x)
    zy = (z.T @ y).T.ravel()
    residuals = y - x @ np.linalg.lstsq(zx, zy, rcond=None)[0].reshape(2, 2).T
    moments = np.hstack([z * residuals[:, [0]], z * residuals[:, [1]]])
    weight = np.linalg.inv(moments.T @ moments)
    cov = np.linalg.inv(zx.T @ weight @ zx)
    params = cov @ zx.T @ weight @ zy
    np.testing.assert_allclose(res.params, params, rtol=1e-6)
    np.testing.assert_allclose(res.cov_params(), cov, rtol=1e-5)
    left = zy - zx @ params
    assert res.hansen_test().statistic == pytest.approx(left @ weight @ left, rel=1e-6)
    assert res.nobs == len(table)


def test_regressors_that_never_vary_are_found(wages):
    command = "xthtaylor lwage south smsa exp wks fem ed, endog(exp wks ed)"
    formula = "lwage ~ uncorr(south + smsa) + exp + wks | fem + corr(ed)"
    res = fit(command, wages)
    assert_same(res, dp.HausmanTaylor.from_formula(formula, wages, **KEYS).fit("nonrobust"))
    assert "Not compared with Stata" in topics(res)
    with pytest.raises(dp.PanelDataError, match="never varies"):
        dp.FixedEffects.from_formula("lwage ~ wks + ed", wages, **KEYS)


def test_a_dropped_regressor_still_decides_the_sample(wages):
    data = wages.assign(ed=wages["ed"].where(wages["id"] > 100))
    res = fit("xtreg lwage wks ed, fe", data)
    assert_same(res, fit("xtreg lwage wks if id > 100, fe", data))
    assert "Collinear regressor dropped" in topics(res)


@pytest.mark.parametrize(
    ("harmless", "harmful"),
    [
        ("xtabond2 n L.n if year > 1977, gmm(L.n) or", "xtabond2 n L.n if k > 0, gmm(L.n) or"),
        (f"{GMM} iv(k, eq(level))", f"{GMM} iv(L2.k, eq(level))"),
        ("xtabond n, pre(w)", "xtabond n, pre(w ind)"),
        ("xtdpdsys n, inst(L.k)", "xtdpdsys n, inst(L2.k)"),
        (f"{GMM} iv(k, p) nolevel or", f"{GMM} iv(F.k, p) nolevel or"),
        (
            "xtabond2 n L.n i.year if id > 9, gmm(L.n) or",
            "xtabond2 n L.n i.year if year < 1984, gmm(L.n) or",
        ),
        ("xtdpd L(0/1).n w, dgmmiv(n)", "xtdpd L(0/1).n year, dgmmiv(n)"),
        ("xtabond2 n L.n i.year, gmm(L.n) noc", "xtabond2 n L.n i.ind, gmm(L.n) iv(i.ind) noc"),
        ("xtdpdbc n if year < 1980, vce(r)", "xtdpdbc n if year != 1980, vce(r)"),
        ("pvar n w if id > 9, fd", "pvar n w if year > 1979, fd"),
    ],
)
def test_a_warning_where_the_data_part_us_from_stata(harmless, harmful, abdata):
    assert "Differs from Stata" not in topics(fit(harmless, abdata))
    with pytest.warns(dp.DynpanelWarning, match="Differs from Stata"):
        assert "Differs from Stata" in topics(fit(harmful, abdata))


def test_a_lag_under_passthru_warns_of_gaps(abdata, gaps):
    command = "xtabond2 n L.n L.k, gmm(L.n) iv(L.k, passthru) nolevel orthogonal"
    assert "Differs from Stata" not in topics(fit(command, abdata))
    assert "Differs from Stata" in topics(fit(command, gaps))


def test_the_usual_findings_still_show(abdata):
    res = fit("xtabond2 n L.n w if id <= 20, gmm(L.(n w)) nolevel twostep robust", abdata)
    assert {"Too many instruments", "Singular weighting matrix"} <= set(topics(res))
    assert "Not compared with Stata" not in topics(res)


def test_labels_are_not_taken_for_numbers(abdata):
    data = abdata.assign(ind=abdata["ind"].map("sector {}".format).astype("category"))
    with pytest.raises(dp.PanelDataError, match="convert_categoricals"):
        fit("xtreg n w if ind != 3, fe", data)
    assert fit('xtreg n w if ind != "sector 3", fe', data).nobs == (abdata["ind"] != 3).sum()


def test_the_panel_may_come_from_xtset_or_the_index(abdata):
    res = fit("xtabond n w", abdata)
    spaced = abdata.assign(year=5 * abdata["year"])
    assert_same(res, dp.from_stata("xtset id year, delta(5)\nxtabond n w", spaced))
    assert_same(res, dp.from_stata("xtabond n w", abdata.set_index(["id", "year"])))


def test_xtabond2s_cluster_factor_reaches_all_that_is_made_of_hansens_statistic():
    formula = "lwage ~ L.lwage + uncorr(bluecol + south) + pred(wks) | corr(ed)"
    wages = dp.datasets.load("wages").assign(group=lambda d: d["id"] % 50)
    models = [
        m.from_formula(formula, wages, collapse=True, **KEYS) for m in (dp.SystemGMM, dp.TwoStage)
    ]

    def statistics(**options):
        one, two = (m.fit("cluster", {"groups": "group"}, small=True, **options) for m in models)
        hansen = one.hansen_test()
        return [
            hansen.statistic,
            *one.diff_hansen_test().loc["all level instruments", ["statistic", "hansen_without"]],
            one.diff_hansen_test(corrected=True).loc["all level instruments", "statistic"],
            one.cross_section_test().statistic,
            one.andrews_lu()["aic"] + 2 * hansen.df,
            dp.difference_test(one, two).statistic,
        ]

    assert np.divide(statistics(conventions="xtabond2"), statistics()) == pytest.approx(49 / 50)
