"""A model that is too large is announced or refused before the work, and never a bare error."""

import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import dynpanel as dp
from dynpanel.base import model as base
from dynpanel.formula import api
from dynpanel.gmm import conditions, weighting
from dynpanel.gmm.instruments import layout
from dynpanel.runtime import memory as _memory


def noise(n_entities, n_periods):
    index = pd.MultiIndex.from_product([range(n_entities), range(n_periods)])
    values = np.random.default_rng(0).normal(size=(len(index), 2))
    return pd.DataFrame(values, index, ["y", "x"])


class WorkBeganError(Exception):
    pass


def raising(error):
    def stop(*args, **options):
        raise error

    return stop


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(conditions, "cross_products", raising(WorkBeganError))


def warnings_before_work(model, **options):
    with warnings.catch_warnings(record=True) as seen, pytest.raises(WorkBeganError):
        warnings.simplefilter("always")
        model.fit(**options)
    return [str(w.message) for w in seen if w.category is dp.InstrumentWarning]


@pytest.mark.parametrize(
    ("make", "formula", "options", "fit_options"),
    [
        (api.difference_gmm, "y ~ L.y + x", {}, {}),
        (api.system_gmm, "y ~ L.y + x", {}, {"variance_ratio": "estimate"}),
        (api.system_gmm, "y ~ L.y + pred(x)", {"pca": 5}, {}),
        (api.two_stage, "y ~ L.y + x", {}, {}),
        (api.panel_var, "y + x ~ L.y + L.x", {"method": "system", "max_lag": 8}, {}),
    ],
)
def test_far_too_many_instruments_are_announced(no_work, make, formula, options, fit_options):
    (message,) = warnings_before_work(make(formula, noise(50, 60), **options), **fit_options)
    assert "far outnumber the 50 entities" in message and "collapse=True" in message


@pytest.mark.parametrize(
    ("n_entities", "n_periods", "options"),
    [(50, 60, {"collapse": True}), (50, 60, {"pca": 5}), (10, 20, {}), (900, 60, {})],
)
def test_a_quick_or_a_sound_fit_is_not(no_work, n_entities, n_periods, options):
    model = api.difference_gmm("y ~ L.y + x", noise(n_entities, n_periods), **options)
    assert not warnings_before_work(model)


def test_the_tests_of_a_fit_do_not_announce_it_again(monkeypatch):
    monkeypatch.setattr(layout, "_MANY_MOMENTS", 1)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        results = api.system_gmm("y ~ L.y + x", noise(10, 10)).fit()
        assert "far outnumber" in str(seen[0].message)
        seen.clear()
        results.diff_hansen_test()
        results.summary()
    assert not [warning for warning in seen if "far outnumber" in str(warning.message)]


def test_instruments_against_the_memory_that_there_is(no_work, monkeypatch):
    model = api.difference_gmm("y ~ L.y + x", noise(1600, 80))  # 3,082 columns: 76 MB a matrix
    monkeypatch.setattr(_memory, "ceiling", lambda: 300e6)
    (message,) = warnings_before_work(model)
    assert "may not fit" in message and "456 MB" in message
    monkeypatch.setattr(_memory, "ceiling", lambda: 200e6)
    with pytest.raises(dp.DynpanelError, match=r"3,082 instruments need at least 228 MB.*200 MB"):
        model.fit()


def test_a_factor_likelihood_against_the_memory_that_there_is(monkeypatch):
    monkeypatch.setattr(_memory, "ceiling", lambda: 100e6)
    with pytest.raises(dp.DynpanelError, match=r"derivatives need at least.*fewer periods"):
        api.factor_qml("y ~ L.y + x", noise(200, 60), n_factors=5).fit()


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
def test_a_refusal_never_overstates_the_need(monkeypatch):
    needs = []
    monkeypatch.setattr(_memory, "require", lambda n_bytes, *_: needs.append(n_bytes))
    gmm = api.difference_gmm("y ~ L.y + x", noise(5, 30))  # most instruments are redundant
    assert peak_bytes(lambda: gmm.fit(steps=1)) > needs.pop()
    qml = api.factor_qml("y ~ L.y + x", noise(100, 20))
    assert peak_bytes(lambda: qml.fit(n_starts=1)) > needs.pop()


COLLAPSED = {
    "system": (api.system_gmm, "y ~ L.y + x", {}, {"variance_ratio": "estimate"}),
    "fod": (api.system_gmm, "y ~ L.y + x", {"transform": "fod"}, {"correction": "double"}),
    "components": (api.difference_gmm, "y ~ L.y + x", {}, {"homoskedastic": "components"}),
    "two stages": (api.two_stage, "y ~ L.y + x", {}, {}),
    "var": (api.panel_var, "y + x ~ L.y + L.x", {"method": "system"}, {}),
}


def collapsed_fit(case, n_entities, n_periods, **more):
    make, formula, options, fit_options = COLLAPSED[case]
    data = noise(n_entities, n_periods).drop([(0, n_periods - 1), (1, 7)])
    data["w"] = 1 + data.index.get_level_values(0) % 3
    return make(formula, data, collapse=True, max_lag=3, **options, **more).fit(**fit_options)


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
@pytest.mark.parametrize("case", COLLAPSED)
def test_memory_follows_the_rows_of_a_long_panel(case):
    n_periods = 1200
    one_square = 8 * n_periods**2
    assert peak_bytes(lambda: collapsed_fit(case, 12, n_periods).summary()) < one_square


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
@pytest.mark.parametrize("case", ["system", "fod", "components"])
def test_a_long_panel_gets_the_numbers_that_a_formed_h_gives(case, monkeypatch):
    formed = collapsed_fit(case, 40, 20, weights="w")
    monkeypatch.setattr(weighting, "_is_long", lambda layout: True)
    applied = collapsed_fit(case, 40, 20, weights="w")
    np.testing.assert_allclose(applied.params, formed.params, rtol=1e-9)
    np.testing.assert_allclose(applied.cov_params(), formed.cov_params(), rtol=1e-8)


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
def test_a_few_collapsed_lags_are_within_the_limits_in_the_longest_panel(no_work):
    data = noise(3, 10_000)
    with pytest.raises(WorkBeganError):
        api.system_gmm("y ~ L.y + pred(x)", data, collapse=True, max_lag=8).fit()
    with pytest.raises(dp.DynpanelError, match=r"values for each entity.*Use max_lag"):
        api.system_gmm("y ~ L.y + pred(x)", data, collapse=True).fit()


def test_a_covariance_of_all_periods_is_refused_before_it_is_made(monkeypatch):
    monkeypatch.setattr(_memory, "ceiling", lambda: 100e6)
    model = api.system_gmm("y ~ L.y + x", noise(40, 1000), collapse=True, max_lag=3)
    with pytest.raises(dp.DynpanelError, match=r"all 1,000 periods need.*'components'"):
        model.fit(homoskedastic="unrestricted")


@pytest.mark.parametrize("name", api.__all__)
def test_no_estimator_ends_in_a_bare_memory_error(name, monkeypatch):
    make, data = getattr(api, name), noise(30, 6)
    static = name in ("fixed_effects", "hausman_taylor", "fef", "fevd")
    model = make("y ~ x" if static else "y ~ L.y", data)
    monkeypatch.setattr(type(model), "covariance_options", raising(MemoryError))
    monkeypatch.setattr(base, "read_any_table", raising(MemoryError))
    for work in (model.fit, lambda: make("y ~ x", data)):
        with pytest.raises(dp.DynpanelError, match=r"ran out of memory\. (Use|Set)") as caught:
            work()
        assert isinstance(caught.value, MemoryError)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a ceiling")
def test_the_ceiling_is_the_lowest_limit(tmp_path, monkeypatch):
    import resource

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    assert _memory.ceiling(tmp_path) == np.inf
    write("proc/meminfo", "MemTotal:   8000 kB\nHugePages_Total: 0\nSwapTotal:  1000 kB\n")
    write("sys/fs/cgroup/memory.max", "max\n")
    assert _memory.ceiling(tmp_path) == 9000 * 1024
    write("sys/fs/cgroup/memory.max", f"{4000 * 1024}\n")
    assert _memory.ceiling(tmp_path) == 5000 * 1024
    write("proc/self/status", "Name:\tpython\nVmSize:\t  500 kB\n")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2000 * 1024,) * 2)
    assert _memory.ceiling(tmp_path) == 1500 * 1024


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
def test_so_does_the_memory_of_the_bias_correction():
    model = dp.BiasCorrected.from_formula("y ~ L.y + x", noise(6, 1000))
    assert peak_bytes(model.fit) < 8 * 1000**2 / 2


def test_a_product_under_a_difference_is_refused_before_a_factor_is_coded():
    data = noise(1000, 6).assign(a=np.arange(6000) % 1500, b=np.arange(6000) % 7)

    def refused():
        with pytest.raises(dp.FormulaError, match="10,500 columns"):
            dp.FixedEffects.from_formula("y ~ D.(C(a):C(b))", data)

    assert peak_bytes(refused) < 8 * 6000 * 1500 / 10
