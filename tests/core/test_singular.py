"""More moments than clusters: what each value of ``singular`` does, in every family."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import dynpanel as dp
from dynpanel._linalg import pivoted_columns
from tests.gmm.cases import FORMULA, model_of, pair, panel
from tests.gmm.dense import Fit, slope
from tests.panels import KEYS, simulate

pytestmark = pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")

FEW = simulate(n=20, periods=7).assign(w=lambda d: 1 + d["id"] % 3, other=lambda d: d["id"] // 4)
MANY = panel("ragged").assign(region=lambda d: d["id"] % 6)
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}
TWO_WAYS = {"cov_type": "cluster", "cov_kwds": {"groups": ["region", "other"]}}
STAGES = "y ~ L.y + x | f | gmm(x1, lags=(0, 2), stage=2)"
VAR = "y + p ~ L.y + L.p"
ONE_STEP = "One-step estimate"
BY_ENTITY = "Weighting matrix by entity"


def topics(res):
    return [found.topic for found in res.findings if found.status == "warning"]


@pytest.mark.parametrize(
    ("model", "formula", "options", "shared", "later"),
    [
        (dp.DifferenceGMM, FORMULA, {"time_effects": True}, {}, {}),
        (dp.DifferenceGMM, FORMULA, {}, {"cov_type": "nonrobust"}, {"steps": "iterated"}),
        (dp.DifferenceGMM, FORMULA, {"transform": "fod"}, CLUSTERED, {"steps": "cue"}),
        (dp.SystemGMM, FORMULA, {"weights": "w"}, {"correction": "double", "small": True}, {}),
        (dp.SystemGMM, FORMULA, {"pca": 25}, TWO_WAYS, {}),
        (dp.TwoStage, "y ~ L.y + pred(p) | f", {}, {}, {}),
        (dp.PanelVAR, VAR, {"method": "system"}, {}, {}),
        (dp.PanelVAR, f"{VAR} | f", {"method": "difference"}, {}, {}),
        (dp.FactorGMM, "y ~ L.y + x", {"method": "qld"}, {}, {}),
    ],
)
def test_too_few_entities_give_the_first_step(model, formula, options, shared, later):
    made = model.from_formula(formula, FEW, **KEYS, **options)
    with pytest.warns(dp.InstrumentWarning, match="singular.*one-step estimate"):
        res = made.fit(**shared, **later)
    res = pickle.loads(pickle.dumps(res))
    one = made.fit(**shared, steps=1)
    assert_allclose(res.params, one.params)
    assert_allclose(res.cov_params(), one.cov_params())
    assert_allclose(res.influence_function, one.influence_function)
    assert res.cov_kwds == one.cov_kwds
    assert ONE_STEP in topics(res) and ONE_STEP not in topics(one)
    assert "one step" in str(res.summary()) and "two steps" not in str(res.summary())
    assert ONE_STEP in str(dp.compare([res]))
    gmm = getattr(res, "first_stage", res)
    assert "clusters" in gmm.hansen_test().reason
    assert gmm.diff_hansen_test()["pvalue"].isna().all()


def test_the_nonlinear_moments_have_no_part_in_the_first_step():
    res = model_of(FORMULA, FEW, False, ahn_schmidt="noserial").fit()
    one = model_of(FORMULA, FEW, False).fit(steps=1)
    assert_allclose(res.params[one.params.index], one.params)
    assert ONE_STEP in topics(res)


@pytest.mark.parametrize(
    ("steps", "options"),
    [(2, {}), ("iterated", {}), ("cue", {}), (2, {"ahn_schmidt": "noserial"})],
)
def test_too_few_clusters_give_the_weight_by_entity(steps, options):
    model, dense = pair(MANY, True, "region", collapse=True, **options)
    _, by_entity = pair(MANY, True, collapse=True, **options)
    plain = Fit(by_entity, steps)
    dense.robust = by_entity.robust
    want = Fit(dense, steps)
    if steps == "cue":  # its Jacobian is purged by entity too
        rows = plain.newey_windmeijer(plain.params, np.linalg.inv(dense.robust(plain.params)))
        want.cov = rows.T @ dense.members.T @ dense.members @ rows
    res = model.fit(steps=steps, **CLUSTERED)
    names = dense.names
    assert_allclose(res.params, model.fit(steps=steps).params)
    assert_allclose(res.cov_params().loc[names, names], want.cov, rtol=1e-4)
    assert_allclose(res.ar_test(2).statistic, want.ar(2), rtol=1e-4)
    assert BY_ENTITY in topics(res) and "weighted by entity" in str(res.summary())
    assert "too few clusters" in res.hansen_test().reason
    assert res.diff_hansen_test()["pvalue"].isna().all()


def test_the_double_correction_follows_the_weight_by_entity():
    model = model_of(FORMULA, MANY, True, collapse=True)
    psi = model.fit(correction="double").influence_function
    double = model.fit(correction="double", **CLUSTERED)
    by_region = psi.groupby(psi.index % 6).sum()
    assert_allclose(double.cov_params(), by_region.T @ by_region)
    reopened = pickle.loads(pickle.dumps(model.fit(**CLUSTERED)))
    other = model_of(FORMULA, MANY, False, collapse=True).fit(**CLUSTERED)
    tests = [dp.hausman_test(other, fit, "L.y") for fit in (reopened, double)]
    assert tests[0].statistic == pytest.approx(tests[1].statistic)


def test_the_factor_models_weight_by_entity():
    data = simulate(n=150, periods=5).assign(region=lambda d: d["id"] % 6)
    model = dp.FactorGMM.from_formula("y ~ L.y + pred(x)", data, **KEYS, method="qld")
    res = model.fit(**CLUSTERED)
    assert_allclose(res.params, model.fit().params)
    assert BY_ENTITY in topics(res) and res.hansen_test().reason
    with pytest.raises(dp.DynpanelError, match=r"no classical covariance.*max_lag"):
        dp.FactorGMM.from_formula("y ~ L.y + x", FEW, **KEYS, n_factors=0).fit("nonrobust")


def test_a_second_stage_falls_back_as_the_first_does():
    model = dp.TwoStage.from_formula(STAGES, MANY, **KEYS, first_stage="within")
    res = model.fit(second_steps=2, **CLUSTERED)
    plain = model.fit(second_steps=2)
    assert_allclose(res.params, plain.params)
    by_region = plain.influence_function.groupby(plain.influence_function.index % 6).sum()
    assert_allclose(res.cov_params(), by_region.T @ by_region)
    assert f"{BY_ENTITY} in stage 2" in topics(res) and res.hansen_test().reason

    few = dp.TwoStage.from_formula(STAGES, FEW[FEW["id"] < 12], **KEYS, first_stage="within")
    res = few.fit(second_steps=2)
    assert_allclose(res.cov_params(), few.fit().cov_params())
    assert f"{ONE_STEP} in stage 2" in topics(res) and "Second stage: 2SLS" in str(res.summary())
    assert "pivoted weight" in str(few.fit(second_steps=2, singular="pivot").summary())


def test_a_fitted_first_stage_brings_its_fallback_along():
    first = model_of("y ~ L.y + pred(p)", FEW, False).fit()
    res = dp.TwoStage.from_formula("y ~ L.y + pred(p) | f", FEW, **KEYS, first_stage=first).fit()
    assert ONE_STEP in topics(res)


@pytest.mark.parametrize("model", [dp.DifferenceGMM, dp.SystemGMM])
def test_the_truth_is_found_with_many_entities_in_few_clusters(model):
    data = panel("ragged", n=3000).assign(region=lambda d: d["id"] % 12)
    res = model.from_formula(FORMULA, data, **KEYS, time_effects=True).fit(**CLUSTERED)
    assert BY_ENTITY in topics(res)
    assert_allclose(res.params[["L.y", "x", "p"]], [0.5, 1, 1], atol=0.1)


def test_a_homoskedastic_weight_needs_no_clusters():
    model = model_of(FORMULA, FEW, False)
    res, old = (model.fit(homoskedastic="unrestricted", singular=s) for s in ("fallback", "pinv"))
    assert_allclose(res.params, old.params)
    assert_allclose(res.bse, old.bse)
    assert ONE_STEP not in topics(res) and res.hansen_test().reason
    # Five entities give no regular covariance of seven periods' errors.
    tiny = model_of(FORMULA, simulate(n=5, periods=9), False)
    assert_allclose(tiny.fit(homoskedastic="unrestricted").params, tiny.fit(steps=1).params)


@pytest.mark.parametrize("singular", ["pivot", "pinv"])
@pytest.mark.parametrize("steps", [2, "iterated"])
def test_a_regular_covariance_leaves_nothing_to_choose(singular, steps):
    model = model_of(FORMULA, MANY, True, collapse=True)
    res, plain = model.fit(steps=steps, singular=singular), model.fit(steps=steps)
    assert_allclose(res.cov_params(), plain.cov_params())
    assert res.findings == plain.findings


def test_as_many_entities_as_instruments_are_enough_but_for_continuous_updating():
    n_instruments = model_of(FORMULA, MANY, False).fit().n_instruments
    data = simulate(n=n_instruments, periods=7)
    model = model_of(FORMULA, data, False)
    assert_allclose(model.fit().params, model.fit(singular="pinv").params)
    with pytest.raises(dp.IdentificationError, match="more clusters than instruments"):
        model.fit(steps="cue")
    assert ONE_STEP in topics(model_of(FORMULA, data[data["id"] > 0], False).fit())


@pytest.mark.parametrize(("n", "falls_back"), [(110, True), (400, False)])
def test_early_periods_that_few_entities_have(n, falls_back):
    data = simulate(n=n, periods=11).query("id < 25 or year > 2006")
    model = model_of(FORMULA, data, False)
    res = model.fit()
    assert res.n_instruments < n and (ONE_STEP in topics(res)) == falls_back
    wanted = model.fit(steps=1) if falls_back else model.fit(singular="pinv")
    assert_allclose(res.params, wanted.params)


def test_a_bootstrap_draw_counts_its_distinct_entities():
    model = model_of(FORMULA, simulate(n=40, periods=7), False)
    two, one = model.fit(), model.fit(steps=1)
    assert two.n_instruments < 40 and ONE_STEP not in topics(two)
    options = {"seed": 0, "n_jobs": 1, "progress": False}
    with pytest.warns(dp.DynpanelWarning, match=ONE_STEP):
        draws = two.bootstrap(5, **options).draws
    assert_allclose(draws, one.bootstrap(5, **options).draws)


@pytest.mark.parametrize("seed", range(5))
def test_pivoting_picks_what_lapack_does(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(30, 90)) * 10.0 ** rng.uniform(-4, 4, 90)
    wanted = linalg.qr(rows, pivoting=True, mode="r")[1][:30]
    assert pivoted_columns(rows.T @ rows).tolist() == wanted.tolist()


def test_pivot_is_gmm_on_the_moments_that_it_keeps():
    model, dense = pair(FEW, False)
    first = Fit(dense, 1).params
    rows = dense.moments(first)
    kept = linalg.qr(rows, pivoting=True, mode="r")[1][:20]
    jacobian = slope(dense.total, first)[kept]
    weighted = np.linalg.solve(rows[:, kept].T @ rows[:, kept], jacobian).T
    wanted = first - np.linalg.solve(weighted @ jacobian, weighted @ dense.total(first)[kept])
    res = model.fit(singular="pivot")
    assert_allclose(res.params[dense.names], wanted)
    assert "pivoted weight" in str(res.summary()) and "singular" in res.hansen_test().caveat
    iterated = model.fit(singular="pivot", steps="iterated")
    assert iterated._details.weight_rank == 20
    with pytest.raises(dp.IdentificationError, match="more clusters than instruments"):
        model.fit(singular="pivot", steps="cue")
    with pytest.raises(dp.IdentificationError, match="regular weighting matrix"):
        model.fit(singular="pivot", correction="double")


def test_the_order_of_a_var_needs_hansens_statistic():
    model = dp.PanelVAR.from_formula(VAR, FEW, **KEYS, method="difference")
    with pytest.raises(dp.IdentificationError, match=r"too few clusters.*collapse=True"):
        model.select_order(2)
    assert len(model.select_order(2, singular="pinv").table) == 2


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (dp.SystemGMM, FORMULA, {}),
        (dp.TwoStage, "y ~ x | f", {"first_stage": "within"}),
        (dp.PanelVAR, f"{VAR} | f", {}),
        (dp.FactorGMM, "y ~ L.y + x", {}),
    ],
)
def test_an_unknown_choice_is_refused(model, formula, options):
    with pytest.raises(dp.DynpanelError, match="singular must be"):
        model.from_formula(formula, FEW, **KEYS, **options).fit(singular="drop")
