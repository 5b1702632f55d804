"""TwoStage beside the dense version of the paper's equations."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dynpanel as dp
from tests.panels import KEYS, simulate
from tests.two_stage.dense import assert_agrees, second_stage, usable_rows

pytestmark = pytest.mark.filterwarnings("ignore:This estimator is for static models")
FORMULA = "y ~ L.y + x + uncorr(x1) | f + corr(g) | iv(z)"
W, F, Z = ["L.y", "x", "x1"], ["Intercept", "f", "g"], ["Intercept", "f", "x1", "z"]
BY_REGION = {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}
FIRST = {
    "system": dp.SystemGMM,
    "difference": dp.DifferenceGMM,
    "qml": dp.FixedEffectsQML,
    "within": dp.FixedEffects,
}


def regions(data):
    return data.groupby("id")["region"].first()


def periods(first):
    return [name for name in first.params.index if name.startswith("C(year)")]


@settings(max_examples=20)
@given(
    seed=st.integers(0, 1000),
    kind=st.sampled_from(list(FIRST)),
    missing=st.sampled_from([0, 0.15]),
    time_effects=st.booleans(),
    covariance=st.sampled_from([{}, BY_REGION, {"cov_type": "nonrobust"}]),
    weight=st.sampled_from([(1, None), (2, None), (2, "unrestricted"), (2, "components")]),
    gmm=st.sampled_from([{}, {"steps": 1}, {"small": True}, {"steps": "iterated"}]),
    lacking=st.sampled_from(["f", "z", None]),
    fitted=st.booleans(),
)
def test_every_option(seed, kind, missing, time_effects, covariance, weight, gmm, lacking, fitted):
    data = simulate(200, 5, seed, missing=missing).sample(frac=1, random_state=0)
    if lacking:
        data.loc[data["id"] % 7 == 3, lacking] = np.nan
    keys, gmm = (
        KEYS | {"time_effects": time_effects},
        gmm if kind in ("system", "difference") else {},
    )
    first = FIRST[kind].from_formula("y ~ L.y + x + x1", data, **keys).fit(**covariance, **gmm)
    model = dp.TwoStage.from_formula(FORMULA, data, first_stage=first if fitted else kind, **keys)
    second = {"second_steps": weight[0], "second_homoskedastic": weight[1]}
    res = model.fit(**covariance, **second, **({} if fitted else gmm))
    clusters = regions(data) if covariance == BY_REGION else None
    n, k, g = first.nobs, len(first.params), first.n_entities
    g = g if clusters is None else clusters[first.influence_function.index].nunique()
    factor = (n - 1) / (n - k) * g / (g - 1) if "small" in gmm else 1
    rows = usable_rows(data, [*W, "f", "z"])
    assert_agrees(
        res, second_stage(rows, first, W + periods(first), F, Z, clusters, *weight, factor)
    )
    assert res.use_t == ("small" in gmm)


@pytest.mark.parametrize("form", [None, "components"])
def test_the_papers_second_step(form):
    data = simulate(missing=0.1)
    model = dp.TwoStage.from_formula(FORMULA, data, **KEYS)
    res = model.fit(second_steps=2, second_homoskedastic=form, second_corrected=False)
    rows = usable_rows(data, W)
    assert_agrees(res, second_stage(rows, res.first_stage, W, F, Z, None, 2, form, corrected=False))
    corrected = model.fit(second_steps=2, second_homoskedastic=form)
    assert_allclose(corrected.params.drop("Intercept"), res.params.drop("Intercept"))


def test_the_influence_function_has_the_second_steps_correction():
    model = dp.TwoStage.from_formula(FORMULA, simulate(), first_stage="qml", **KEYS)
    res = model.fit(second_steps=2)
    assert_allclose(res.influence_function.T @ res.influence_function, res.cov_params(), 1e-8)


@pytest.mark.parametrize(
    ("one", "two", "by_subset", "covariance"),
    [
        ("id >= 60", "id >= 0", False, BY_REGION),
        ("id >= 0", "id >= 60", False, {}),
        ("id >= 0", "id >= 60", True, BY_REGION),
        ("id % 3 > 0", "id % 4 > 0", False, {}),
        ("id % 3 > 0", "id % 4 > 0", True, BY_REGION),
        ("region < 35", "region > 10", True, {}),
        ("region < 35", "region > 10", True, BY_REGION),
        ("id < 100", "id >= 95", True, BY_REGION),
    ],
)
def test_the_stages_may_have_different_entities(one, two, by_subset, covariance):
    data = simulate(missing=0.1)
    first = dp.DifferenceGMM.from_formula("y ~ L.y + x + x1", data.query(one), **KEYS).fit(
        **covariance
    )
    table = (data, two) if by_subset else (data.query(two),)
    res = dp.TwoStage.from_formula(FORMULA, *table, first_stage=first, **KEYS).fit(**covariance)
    clusters = regions(data) if covariance else None
    assert_agrees(res, second_stage(usable_rows(data.query(two), W), first, W, F, Z, clusters))


def outside(first, order):
    """Return results as another package might, with its own order of entities and parameters."""
    names = first.params.index[::-1]
    return SimpleNamespace(
        params=first.params[names],
        cov_params=lambda: first.cov_params().loc[names, names].to_numpy(),
        influence_function=first.influence_function.iloc[order][names],
    )


def test_a_first_stage_from_another_package_is_matched_by_label():
    data = simulate(missing=0.1)
    first = dp.SystemGMM.from_formula("y ~ L.y + x + x1", data, "id > 20", **KEYS).fit()
    foreign = outside(first, np.random.default_rng(0).permutation(first.n_entities))
    res = dp.TwoStage.from_formula(FORMULA, data, first_stage=foreign, **KEYS).fit()
    dense = second_stage(usable_rows(data, W), first, W, F, Z)
    assert_agrees(res, dense)
    opened = pickle.loads(pickle.dumps(res))
    assert_agrees(opened.model.fit(), dense)
    assert_allclose(opened.first_stage.params[W], first.params[W])
    opened.remove_data()
    assert opened.first_stage.influence_function is None
    assert str(opened.summary()) == str(res.summary())


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        (dp.SystemGMM, "y ~ L.y + x + x1 | f", {"cre": "mundlak"}),
        (dp.DifferenceGMM, "y ~ x1 + x + L.y", {"ahn_schmidt": "noserial"}),
        (dp.RandomEffectsQML, "y ~ L.y + x + x1 | z", {"cre": "mundlak"}),
        (dp.HausmanTaylor, "y ~ L.y + x + uncorr(x1) | corr(g)", {}),
        (dp.FEF, "y ~ L.y + x + x1 | f", {}),
        (dp.TwoStage, "y ~ L.y + x + x1 | f", {}),
    ],
)
def test_a_first_stages_own_intercept_and_part_2_are_left_behind(kind, formula, options):
    data = simulate()
    first = kind.from_formula(formula, data, **KEYS, **options).fit()
    res = dp.TwoStage.from_formula(FORMULA, data, first_stage=first, **KEYS).fit()
    assert_agrees(res, second_stage(usable_rows(data, W), first, W, F, Z))


def test_entities_with_two_keys_in_a_large_rotating_panel():
    data = simulate(8000, 4, missing=0.05)
    data["year"] += data["id"] * 7 % 80
    data = data.assign(country=-(data["id"] % 5), firm=(data["id"] // 5).astype(str))
    keys = {"entity": ["country", "firm"], "time": "year"}
    fits = []
    for own in (keys, KEYS):
        first = dp.FixedEffects.from_formula("y ~ L.y + x + x1", data.query("id > 7000"), **own)
        first = first.fit(**BY_REGION)
        fits += [dp.TwoStage.from_formula(FORMULA, data, first_stage=first, **own).fit(**BY_REGION)]
    assert fits[0].model.design.index.offsets.any()
    dense = second_stage(usable_rows(data, W), first, W, F, Z, regions(data))
    for res in fits:
        assert_agrees(res, dense)


@pytest.mark.parametrize("missing", [0, 0.15])
def test_instruments_by_period_and_by_stage(missing):
    data = simulate(missing=missing)
    formula = "y ~ L.y + x + x1 | f + corr(g) | gmm(x1, lags=(0, 0), stage=2) + iv(p, stage=2)"
    res = dp.TwoStage.from_formula(formula, data, **KEYS).fit(second_steps=2)
    first = dp.SystemGMM.from_formula("y ~ L.y + x + x1", data, **KEYS).fit()
    rows = usable_rows(data, W)
    by_period = {f"x1 in {t}": rows["x1"] * (rows["year"] == t) for t in range(2001, 2006)}  # (14)
    z = ["Intercept", "f", "p", *by_period]
    assert_agrees(res, second_stage(rows.assign(**by_period), first, W, F, z, steps=2))


def test_an_endogenous_regressor_in_uncorr_instruments_by_its_lag():
    data = simulate()
    formula = "y ~ L.y + x + uncorr(endog(x1)) | f + corr(g) | iv(z)"
    res = dp.TwoStage.from_formula(formula, data, **KEYS).fit()
    first = dp.SystemGMM.from_formula("y ~ L.y + x + endog(x1)", data, **KEYS).fit()
    rows = usable_rows(data.assign(before=data.groupby("id")["x1"].shift()), W)
    assert_agrees(res, second_stage(rows, first, W, F, ["Intercept", "f", "before", "z"]))


@pytest.mark.parametrize(
    ("cre", "missing", "time_effects"),
    [
        ("mundlak", 0, False),
        ("mundlak", 0, True),
        ("mundlak", 0.15, True),
        ("chamberlain", 0, True),
    ],
)
def test_correlated_random_effects(cre, missing, time_effects):
    data = simulate(missing=missing)
    keys = KEYS | {"time_effects": time_effects}
    res = dp.TwoStage.from_formula(FORMULA, data, cre=cre, **keys).fit()
    first = dp.SystemGMM.from_formula("y ~ L.y + x + x1", data, **keys).fit()
    rows = usable_rows(data, W)
    if cre == "mundlak":
        dummies = [
            f"C(year)[T.{t}]" for t in range(2001, 2005)
        ]  # with the intercept, they span all
        added = rows.groupby("id")[["x", "x1", *dummies * bool(missing)]].mean()
    else:
        added = data.pivot(index="id", columns="year", values=["x", "x1"])
    added.columns = names = [
        name for name in res.params.index if name not in (*W, *F, *periods(first))
    ]
    dense = second_stage(rows.join(added, "id"), first, W + periods(first), F + names, Z + names)
    assert_agrees(res, dense)
    pi, k = dense.params[names].to_numpy(), len(names)
    test = res._summary_tests()[-1]
    assert (test.statistic, test.df) == (
        pytest.approx(pi @ np.linalg.solve(dense.cov[-k:, -k:], pi)),
        k,
    )
    assert "Wald test of the cre terms" in str(res.summary())


@pytest.mark.parametrize("by", ["id", "region"])
def test_partial_f_is_the_clustered_wald_test_of_the_reduced_form(by):
    data = simulate(missing=0.15)
    res = dp.TwoStage.from_formula(FORMULA, data, **KEYS).fit("cluster", {"groups": by})
    rows = usable_rows(data, W)
    clustered = {"groups": rows[by], "use_correction": False}
    reduced = sm.OLS(rows["g"], rows[Z]).fit("pinv", "cluster", clustered)
    assert res.partial_f.loc["g"].tolist() == [
        pytest.approx(reduced.f_test("x1, z").fvalue),
        2,
        False,
    ]


def test_one_strong_instrument_does_not_count_for_two_regressors():
    data = simulate(1000)
    data["h"] = (
        data["z"] + pd.Series(np.random.default_rng(1).normal(size=1000))[data["id"]].to_numpy()
    )
    data["odd"] = data["id"] % 2
    formula = "y ~ L.y + x | corr(g + h) | iv(z + odd)"
    res = dp.TwoStage.from_formula(formula, data, **KEYS).fit()
    assert res.partial_f["weak"].all()
    assert "The instruments of h are weak" in str(res.summary())
    alone = dp.TwoStage.from_formula(formula.replace("g + h", "h"), data, **KEYS).fit()
    assert alone.partial_f.loc["h", "statistic"] > 100
    assert "are weak" not in str(alone.summary())
