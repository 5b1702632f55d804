"""The shortcuts in the passes over the entities change no number."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynpanel as dp
from dynpanel._linalg import ordered_root
from dynpanel.gmm.instruments import layout, matrices
from dynpanel.panel import partitions, stack
from tests.gmm.cases import FORMULA, model_of, panel

DATA = panel("gaps", 200).assign(
    weight=lambda data: 1 + data["id"] % 3,
)


def numbers(res):
    tests = [res.ar_test(1), res.ar_test(2), res.ar_test(3), res.hansen_test(), res.sargan_test()]
    strength = res.instrument_strength()["statistic"]
    return np.hstack([res.params, res.bse, [test.statistic for test in tests], strength])


@pytest.mark.parametrize("system", [False, True])
@pytest.mark.parametrize(
    ("formula", "options", "fit"),
    [
        (FORMULA, {"time_effects": True, "weights": "weight"}, {}),
        (FORMULA, {"time_effects": True, "subset": "year > 2002", "presample": True}, {}),
        (FORMULA, {"time_effects": True}, {"correction": "double"}),
        ("y ~ L.y + x + pred(p) + C(year, Poly)", {}, {"homoskedastic": "components"}),
        ("y ~ L.y + x + pred(p) + year + C(year > 2003)", {}, {"steps": "iterated"}),
    ],
)
def test_shared_variables_give_what_their_copies_give(monkeypatch, system, formula, options, fit):
    def fitted():
        return numbers(model_of(formula, DATA, system, collapse=True, **options).fit(**fit))

    monkeypatch.setattr(partitions, "PARTITION_SIZE", 67)
    shared = fitted()
    for module in (layout, stack):
        monkeypatch.setattr(module, "worth_sharing", np.zeros_like)
    assert_allclose(shared, fitted(), rtol=1e-6)


def test_a_two_step_fit_and_its_tests_read_the_instruments_four_times(monkeypatch):
    monkeypatch.setattr(layout, "_CACHED_VALUES", 0)
    read = matrices.Sources.matrices
    calls = []
    monkeypatch.setattr(matrices.Sources, "matrices", lambda *a: calls.append(1) or read(*a))
    res = model_of(FORMULA, DATA, False).fit()
    assert np.isfinite([res.ar_test(1).pvalue, res.ar_test(2).pvalue]).all()
    assert res.hansen_test().df and res.influence_function is not None
    assert len(calls) == 4


def test_partitions_that_are_split_further_give_the_same_fit(monkeypatch):
    whole = numbers(model_of(FORMULA, DATA, True, time_effects=True).fit())
    monkeypatch.setattr(layout, "_PARTITION_VALUES", 1)
    assert_allclose(numbers(model_of(FORMULA, DATA, True, time_effects=True).fit()), whole, 1e-8)


@pytest.mark.parametrize("reach", [20, 400])
def test_bands_of_columns_find_the_redundant_instruments(reach):
    rng = np.random.default_rng(0)
    z = np.triu(np.tril(rng.normal(size=(700, 300)), 0), -reach) + 9 * np.eye(700, 300)
    redundant = [3, 95, 96, 150, 299]
    for column in redundant:
        z[:, column] = z[:, column - 2] - 5 * z[:, column // 2]
    keep, root = ordered_root(z.T @ z)
    assert keep.tolist() == sorted(set(range(300)) - set(redundant))
    assert_allclose(root, np.linalg.inv(np.linalg.cholesky(z[:, keep].T @ z[:, keep])), atol=1e-9)


def test_one_step_needs_no_covariance_of_more_moments_than_entities():
    model = model_of(FORMULA, panel("gaps", 20), True)
    res = model.fit(steps=1)
    assert res.n_instruments > 20
    assert_allclose(res.cov_params(), model.fit(steps=1, singular="pinv").cov_params(), 1e-6)


def test_draws_skip_the_tests_only_if_no_statistic_can_read_them():
    data = dp.datasets.load("wages")
    model = dp.TwoStage.from_formula("wks ~ L.wks + union | ed", data, entity="id", time="year")
    res = model.fit()
    assert res._details.second_stage.level_test is not None

    def with_tests(draw):
        assert draw._details.second_stage.level_test is not None
        return draw.params

    quick, whole = (res.bootstrap(3, seed=0, statistic=s).draws for s in (None, with_tests))
    assert len(whole) == 3 and quick.equals(whole)
