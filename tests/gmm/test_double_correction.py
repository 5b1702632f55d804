"""The double correction, against numerical derivatives of the estimate in each entity's weight."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynpanel as dp
from tests.gmm.cases import FORMULA, default_blocks, model_of, pair, panel
from tests.gmm.dense import Dense, Gmm, both, pinv
from tests.panels import KEYS, simulate

GAPS = panel("gaps", n=90)
DOUBLE = {"correction": "double"}


def estimate(dense, shares, steps, sampling=1.0, weight="full", variance_ratio=0.0):
    """Return the estimate in which each cluster counts ``shares`` times."""
    by_entity = shares @ dense.members
    z = dense.z
    dense.z = z * np.sqrt(by_entity * sampling)[:, None, None]
    first_weighting = pinv(dense.first_step_matrix(weight, variance_ratio))
    dense.z = z

    def moments(theta):
        return dense.members @ (dense.linear(theta) * np.reshape(sampling, (-1, 1)))

    units = np.eye(len(dense.names) * len(dense.responses))
    zy = shares @ moments(0 * units[0])
    zx = np.column_stack([zy - shares @ moments(unit) for unit in units])
    weighting = first_weighting
    for _ in range(150 if steps == "iterated" else steps):
        theta = np.linalg.solve(zx.T @ weighting @ zx, zx.T @ weighting @ zy)
        weighting = pinv(moments(theta).T * shares @ moments(theta))
    return theta


def check(res, dense, names, **options):
    """Compare the derivatives along two random changes of all the weights."""
    psi = dense.members @ res.influence_function[names].to_numpy()
    for change in np.random.default_rng(0).normal(size=(2, len(psi))):
        above, below = (estimate(dense, 1 + h * change, **options) for h in (1e-4, -1e-4))
        se = res.bse[names].to_numpy()
        assert_allclose(change @ psi / se, (above - below) / 2e-4 / se, atol=1e-5)
    assert_allclose(res.cov_params().loc[names, names], psi.T @ psi)


@pytest.mark.parametrize("steps", [1, 2, "iterated"])
@pytest.mark.parametrize("groups", ["id", "region"])
@pytest.mark.parametrize("system", [False, True])
def test_the_influence_is_the_derivative_in_each_weight(system, groups, steps):
    model, dense = pair(GAPS, system, groups, collapse=True, time_effects=system)
    res = model.fit("cluster", {"groups": groups}, steps=steps, **DOUBLE)
    check(res, dense, dense.names, steps=steps)
    assert res.params.equals(model.fit("cluster", {"groups": groups}, steps=steps).params)
    assert "double correction" in res.cov_kwds["description"]


@pytest.mark.parametrize("transform", ["fd", "fod"])
@pytest.mark.parametrize(
    "options", [{"weight": "block", "variance_ratio": 2.0}, {"weight": "identity"}]
)
def test_other_first_steps_with_a_redundant_instrument(transform, options):
    data = panel(n=150)
    blocks = [*default_blocks(True), Gmm("D.y", 2, 2, "level")]
    dense = Dense(data, "y", "L.y x p", blocks, True, transform)
    formula = f'{FORMULA} | | gmm(y) + gmm(D.y, lags=(2, 2), eq="level")'
    res = model_of(formula, data, True, transform=transform).fit(**options, **DOUBLE)
    assert res.instruments["count"].sum() < res.instruments["columns"].sum()
    check(res, dense, dense.names, steps=2, **options)


@pytest.mark.parametrize("steps", [1, 2])
def test_sampling_weights(steps):
    data = GAPS.eval("w = 1 + id % 4")
    _, dense = pair(data, True, "region", collapse=True)
    model = model_of(FORMULA, data, True, collapse=True, weights="w")
    res = model.fit("cluster", {"groups": "region"}, steps=steps, **DOUBLE)
    sampling = 1.0 + res.influence_function.index.to_numpy() % 4
    check(res, dense, dense.names, steps=steps, sampling=sampling)


def test_several_responses():
    blocks = [*both("y", 2, collapse=True), *both("p", 2, collapse=True)]
    dense = Dense(GAPS, "y p", "L.y L.p", blocks, True)
    options = KEYS | {"method": "system", "collapse": True}
    res = dp.PanelVAR.from_formula("y + p ~ L.y + L.p", GAPS, **options).fit(**DOUBLE)
    check(res, dense, [f"{y}:{x}" for y in "yp" for x in dense.names], steps=2)


def test_the_second_stage_carries_it():
    """In one step a sampling weight is the entity's weight, and f instruments itself."""
    data = simulate(80, 5)
    change = np.random.default_rng(0).normal(size=80)

    def fit(h):
        weighted = data.assign(w=1 + h * change[data["id"]])
        first = dp.DifferenceGMM.from_formula(FORMULA, weighted, **KEYS, weights="w").fit(steps=1)
        rows = weighted.assign(lag=weighted.groupby("id")["y"].shift()).dropna()
        left = rows["y"] - rows[["lag", "x", "p"]] @ first.params.to_numpy()
        return np.polyfit(rows["f"], left, 1, w=np.sqrt(rows["w"]))

    model = dp.TwoStage.from_formula(f"{FORMULA} | f", data, **KEYS, first_stage="difference")
    res = model.fit(steps=1, **DOUBLE)
    psi = res.influence_function
    assert_allclose(change @ psi[["f", "Intercept"]], (fit(1e-4) - fit(-1e-4)) / 2e-4, rtol=1e-5)
    assert_allclose(res.cov_params(), psi.T @ psi)
    assert "double correction" in res.cov_kwds["description"]


def test_two_way_clusters_take_it():
    data = simulate(400).eval("a = id % 40\nb = id // 10")
    model = model_of(FORMULA, data, True, collapse=True)
    res = model.fit("cluster", {"groups": ["a", "b"]}, **DOUBLE)
    assert_allclose(res.influence_function, model.fit(**DOUBLE).influence_function)
    assert "double correction" in res.cov_kwds["description"]


def test_an_exactly_identified_model_needs_none():
    model = model_of("y ~ L.y + x | | gmm(y, lags=(2, 2), collapse=True)", GAPS, False)
    assert_allclose(model.fit(**DOUBLE).cov_params(), model.fit().cov_params())


def test_a_thin_period_keeps_its_variance():
    data = simulate(300).query("year > 2000 or id == 0")
    model = model_of(FORMULA, data, True, time_effects=True, collapse=True)
    with pytest.warns(dp.DynpanelWarning):
        double = model.fit(**DOUBLE).bse
        usual = model.fit().bse
    assert_allclose(double[["L.y", "x", "p"]], usual[["L.y", "x", "p"]], rtol=0.1)
    assert double["Intercept"] > 1  # it rests on one error, whose standard deviation is 1


def test_it_is_saved():
    res = model_of(FORMULA, GAPS, True, collapse=True).fit(**DOUBLE)
    reopened = pickle.loads(pickle.dumps(res))
    assert reopened.influence_function.equals(res.influence_function)
    assert reopened._details.fit_options.correction == "double"


@pytest.mark.parametrize(
    ("options", "fit", "words"),
    [
        ({}, {"steps": "cue"}, "steps='cue'"),
        ({}, {"homoskedastic": "components"}, "homoskedastic"),
        ({}, {"variance_ratio": "estimate"}, "Give the ratio as a number"),
        ({}, {"cov_type": "nonrobust"}, "cov_type='robust'"),
        ({}, {"correction": "triple"}, "windmeijer"),
        ({"pca": True}, {}, "pca"),
        ({"ahn_schmidt": "iid"}, {}, "ahn_schmidt"),
        ({"subset": "id < 20"}, {"singular": "pinv"}, "regular weighting matrix"),
    ],
)
@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
def test_refusals(options, fit, words):
    with pytest.raises(dp.DynpanelError, match=words):
        model_of(FORMULA, GAPS, True, **options).fit(**DOUBLE | fit)
