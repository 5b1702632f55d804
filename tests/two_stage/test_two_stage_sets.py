"""Confidence sets after two stages."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import dynpanel as dp
from dynpanel.base.stored import without_data
from dynpanel.postestimation.confidence_sets import read_target
from tests.gmm.cases import FORMULA, pair
from tests.gmm.diagnostics.plain_k import PlainK
from tests.panels import KEYS, simulate

pytestmark = pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
BOTH = f"{FORMULA} | f + corr(g) | iv(z)"


def stacked(dense, data, entities):
    """Return plain K of both stages, the second on some entities. Gamma is (1, f, g)."""
    first = PlainK.of_dense(dense)
    by_entity = data.groupby("id").first()
    ones = np.ones(len(by_entity))
    f, z = (np.column_stack([ones, by_entity[["f", name]]]) for name in "gz")
    z = z * by_entity.index.isin(entities)[:, None]
    counts = dense.usable.sum(axis=1)
    w = dense.x.sum(axis=1) * (np.array(dense.names) != "Intercept")
    totals = np.column_stack([dense.y.sum(axis=1), w, counts[:, None] * f])
    second = np.einsum("cn,nl,nk->clk", dense.members, z, totals)
    zx = np.concatenate([np.pad(first.zx, ((0, 0), (0, 0), (0, 3))), second[:, :, 1:]], axis=1)
    weight = linalg.block_diag(first.weight, np.linalg.inv(z.T * counts @ z))
    return PlainK(np.hstack([first.zy, second[:, :, 0]]), zx, weight)


@pytest.mark.parametrize("case", ["system", "difference", "clusters", "fitted on more entities"])
def test_k_is_that_of_a_version_that_recomputes_everything(case):
    data = simulate(240, 4)
    groups = "region" if case == "clusters" else "id"
    model, dense = pair(data, case != "difference", groups)
    sample = data
    first_stage = "difference" if case == "difference" else "system"
    if case == "fitted on more entities":
        sample = data[data["id"] % 5 > 0]
        first_stage = model.fit()
    covariance = ("cluster", {"groups": groups}) if case == "clusters" else ()
    res = dp.TwoStage.from_formula(BOTH, sample, **KEYS, first_stage=first_stage).fit(*covariance)
    plain = stacked(dense, data, sample["id"])
    unit = np.eye(len(dense.names) + 3)
    lag, x, f, g = unit[[0, 1, -2, -1]]
    cases = [
        ("f", False, 0.8, f, lambda _: 0.8),
        ("x + g", False, 1.7, x + g, lambda _: 1.7),
        ("f", True, 2.2, f, lambda lam: 2.2 * (1 - lam)),
    ]
    for term, long_run, value, weights, value_at in cases:
        test = res._state.robust_test(read_target(res._record, term, long_run))[0]
        assert_allclose(test.statistic(value), plain.of_other(lag, weights, value_at), rtol=1e-5)
    for term in ("L.y", "x"):
        assert res.confidence_set(term).pvalue(0.7) == res.first_stage.confidence_set(term).pvalue(
            0.7
        )


@pytest.mark.parametrize("first_stage", ["system", "conditional"])
def test_with_strong_instruments_it_is_close_to_the_wald_interval(first_stage):
    data = simulate(3000, 4)
    data["noise"] = np.random.default_rng(1).normal(size=3000)[data["id"]]
    formula = "y ~ L.y + x + x1 + pred(p) | f + noise"
    res = dp.TwoStage.from_formula(formula, data, **KEYS, first_stage=first_stage).fit()
    for term, long_run in (("noise", False), ("f", True)):
        found = res.confidence_set(term, long_run=long_run)
        assert_allclose(found.intervals, [found.wald_interval], atol=0.8 * found.std_err)


def test_the_summary_has_the_first_stages_set_with_or_without_data():
    res = dp.TwoStage.from_formula(BOTH, simulate(), **KEYS).fit()
    reopened = pickle.loads(pickle.dumps(res))
    assert_allclose(reopened.confidence_set("g").pvalue(0.4), res.confidence_set("g").pvalue(0.4))
    bare = without_data(res)
    assert bare.confidence_set("g").pvalue(0.4) == res.confidence_set("g").pvalue(0.4)
    for results in (res, bare):
        assert res.confidence_set().statement in " ".join(str(results.summary()).split())
    assert "Wald interval" in res.diagnose().table.index


def test_another_first_stage_is_refused():
    res = dp.TwoStage.from_formula("y ~ x | f", simulate(), **KEYS, first_stage="within").fit()
    with pytest.raises(dp.DynpanelError, match="needs GMM, a likelihood or BiasCorrected"):
        res.confidence_set("f")
    assert "confidence set" not in str(res.summary())
