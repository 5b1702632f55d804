"""What dp.auto chooses, what it says, and the sets in its tables."""

import pickle
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import dynpanel as dp
from dynpanel.base.stored import without_data
from tests.panels import KEYS, simulate

pytestmark = pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
MANUAL = (Path(__file__).parents[2] / "docs" / "rules.md").read_text(encoding="utf-8")
RULE = MANUAL.partition("| The model and the panel |")[2].partition("\n\n")[0].splitlines()[2:]
DYNAMIC = "y ~ L.y + x + pred(p) + x1"


def panel(n=200, periods=6, last=None):
    """Return a panel in whose last period only ``last`` entities remain."""
    data = simulate(n, periods).assign(group=lambda data: data["id"] % 3)
    return data[(data["year"] < 1999 + periods) | (data["id"] < (last or n))]


# For each row of the manual's table: formulas, panels and arguments, on either side of its limits.
# "y ~ L.y + x" has up to 9 instruments in a period, and "y ~ L.y + pred(p)" 7.
CASES = [
    [("y + p ~ L.y + L.p", (), {})],
    [('y ~ L.y + x | | gmm(D.y, lags=(1, 1), eq="level")', (), {})],
    [
        ("y ~ L.y + x | | gmm(y, lags=(2, 3))", (), {}),
        ("y ~ L.y + x | | iv(L2.y)", (), {}),
        ("y ~ L.y + x", (), {"subset": "year > 2002", "presample": True}),
    ],
    [("y ~ x", (), {}), ("y ~ x", (200, 2), {}), ("y ~ x", (), {"time_effects": "group"})],
    [("y ~ L.y + x", (200, periods), {"time_effects": "group"}) for periods in (4, 20)],
    [
        ("y ~ pred(p)", (), {}),
        ("y ~ endog(p) | | iv(x)", (), {}),
        ("y ~ L.y + pred(p)", (), {"time_effects": "group"}),
        ("y ~ L(1/2).y + x", (), {"time_effects": "group"}),
        *(("y ~ L.y + x", (200, periods), {"time_effects": "group"}) for periods in (3, 21)),
    ],
    [
        ("y ~ L.y + x", (18, 40), {}),
        ("y ~ L.y + x", (200, 6, 12), {}),
        ("y ~ L.y + endog(p) + L.y:x | | iv(x1)", (200, 3), {}),
    ],
    [("y ~ L.y + x", (17, 6), {}), ("y ~ L.y + x", (50, 41), {})],
    [("y ~ L.y + pred(p)", (13, 20), {}), ("y ~ L.y + pred(p)", (50, 41), {})],
    [
        ("y ~ L.y + pred(p)", (13, 19), {}),
        ("y ~ L.y + endog(p)", (50, 41), {}),
        ("y ~ L.y + x", (200, 6, 11), {}),
    ],
]


@pytest.mark.parametrize(("row", "cases"), list(zip(RULE, CASES, strict=True)))
def test_the_rule_is_the_manuals_table(row, cases):
    name, options = re.search(r"\| `(\w+)(\([^`]*\))?` \|$", row).groups("()")
    for formula, shape, arguments in cases:
        model = dp.auto(formula, panel(*shape), **KEYS, **arguments)
        assert type(model) is getattr(dp, name), (formula, shape)
        assert eval(f"dict{options}").items() <= model.options.items()


@pytest.mark.parametrize(
    ("formula", "shape", "expected"),
    [
        ("y ~ L.y", (60,), {"max_lag": 4}),
        ("y ~ L.y", (59,), {"max_lag": 2}),
        ("y ~ L(1/2).y", (), {"max_lag": 5}),
        ("y ~ pred(p)", (200,), {"max_lag": 4, "collapse": False}),
        ("y ~ pred(p)", (199,), {"max_lag": 4, "collapse": True}),
        ("y ~ L.y | | gmm(y, lags=(2, 5))", (), {"max_lag": None, "transform": "fd"}),
        ("y ~ L.y + x | f", (), {"first_stage": "predetermined"}),
        ("y ~ x | corr(g) | iv(z)", (), {"first_stage": "within"}),
    ],
)
def test_options(formula, shape, expected):
    assert expected.items() <= dp.auto(formula, panel(*shape), **KEYS).options.items()


def test_time_effects_give_way_to_a_regressor_that_they_would_absorb():
    data = panel().assign(oil=lambda d: np.sin(d["year"]), age=lambda d: d["year"] - d["id"])
    assert dp.auto("y ~ L.y + x:oil", data, **KEYS).source.time_effects is True
    assert dp.auto("y ~ x", data, time_effects=False, **KEYS).source.time_effects is False
    for name in ("oil", "age"):
        res = dp.auto(f"y ~ x + {name}", data, **KEYS).fit()
        assert list(res.params.index) == ["x", name]
        assert f"would absorb {name}" in " ".join(str(res.summary()).split())


def test_the_truth_is_recovered_with_options_combined():
    data = simulate(3000, missing=0.05).assign(w=lambda data: 1 + data["id"] % 3)
    res = dp.auto(f"{DYNAMIC} | f + corr(g) | iv(z)", data, weights="w", **KEYS).fit()
    truth = pd.Series({"L.y": 0.5, "x": 1, "p": 1, "x1": 0.5, "f": 1, "g": 0.5})
    assert (res.params - truth).abs().max() < 0.06
    assert all(value in res.confidence_set(name, 0.001) for name, value in truth.items())


def test_a_dask_frame_gives_the_same_fit():
    dd = pytest.importorskip("dask.dataframe")
    data = panel(last=150)
    tables = [
        dp.auto("y ~ L.y + pred(p) | f", frame, **KEYS).fit().summary_frame()
        for frame in (data, dd.from_pandas(data, npartitions=2))
    ]
    pd.testing.assert_frame_equal(*tables, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "formula", "entity"),
    [
        ("democracy", "democracy ~ L.democracy + pred(L.income)", "country"),
        ("empluk", "n ~ L.n + pred(w) + k", "firm"),
        ("fdi", "lrfdi ~ L.lrfdi + lgdt | ldist", "id"),
        ("snmesp", "n ~ L.n + pred(w)", "firm"),
        ("wages", "lwage ~ L.lwage + exp + union | ed", "id"),
    ],
)
def test_the_bundled_data(name, formula, entity):
    res = dp.auto(formula, dp.datasets.load(name), entity=entity, time="year").fit()
    lower, upper = res.conf_int().iloc[0]
    assert res.converged
    assert 0 < lower < res.params.iloc[0] < upper < 2


@pytest.mark.parametrize(
    ("formula", "n"),
    [
        ("y ~ L.y + pred(p) + doubled(Q('a  b')) + x1 + I(x1 ** 2) + I(x1 ** 3) + x:x1 | f", 200),
        ("y ~ x", 30),
    ],
)
def test_the_call_in_a_saved_summary_gives_the_same_fit(formula, n):
    def doubled(values):
        return 2 * values

    data = panel(n).assign(**{"a  b": lambda data: data["x"]})
    subset = data["id"] > 2
    res = dp.auto(formula, data, subset, **KEYS).fit("cluster", cov_kwds={"groups": "region"})
    text = str(pickle.loads(pickle.dumps(without_data(res))).summary())
    assert text == str(res.summary())
    again = eval(text.partition("The same fit:\n")[2])
    assert str(again.summary()) == text.partition("\nChosen: ")[0]
    assert res.use_t == (n < 50)


@pytest.fixture(
    scope="module", params=["y ~ L.y + pred(p) | f", "y ~ L.y + x | | gmm(y, lags=(4, 4))"]
)
def fit(request):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dp.DynpanelWarning)
        return dp.auto(request.param, simulate(100, 5, lam=0.9), **KEYS).fit()


def test_every_view_shows_the_sets(fit):
    name = fit.params.index[1]
    for res, long_run in ((fit, False), (fit.long_run(), True)):
        found = fit.confidence_set(name, 0.1, long_run)
        ends = [found.intervals[0][0], found.intervals[-1][1]]
        for shown in (res, pickle.loads(pickle.dumps(res))):
            assert shown.conf_int(0.1).loc[name].tolist() == ends
            assert shown.summary_frame().loc[name, "pvalue"] == found.pvalue(0)
            assert "90% inverted set" in str(shown.summary(0.1))
        hooks = res.__maketables_coef_table__.loc[name]
        assert hooks[["p", "ci90l", "ci90u"]].tolist() == [found.pvalue(0), *ends]
        column = pickle.loads(pickle.dumps(dp.compare([res]))).as_frame()["(1)"]
        assert column[name, "pvalue"] == found.pvalue(0)
        assert column[name, "set"].count(",") == len(found.intervals_at(0.05))


@pytest.mark.parametrize("instruments", ["", "| | gmm(n, lags=(2, 3))"])
def test_only_what_uses_the_standard_errors_warns_of_them(instruments):
    firms = dp.datasets.load("empluk")
    res = dp.auto(f"n ~ L.n + endog(w + k) {instruments}", firms, entity="firm", time="year").fit()
    assert "confidence_set" not in str(res.summary())
    with pytest.warns(dp.DynpanelWarning, match="rests on the standard errors"):
        res.t_test("L.n = 1")
    assert "Wald interval" in res.response_to("w").attrs["warnings"]
    assert "Warning: Wald interval" in str(res.nonlinear_test("L.n ** 2"))


def test_pieces_and_infinite_ends_are_shown():
    firms = dp.datasets.load("empluk")
    res = dp.auto("n ~ L.n + endog(w + k)", firms, entity="firm", time="year").fit()
    first, *others = res.confidence_set().intervals
    assert first[0] == -np.inf and others
    assert re.search(r"L\.n .* \(-inf, \S+\]\n +or \[", str(res.summary()))
    ax = res.plot_coefficients("L.n").axes[0]
    drawn = [segment[:, 0].tolist() for segment in ax.collections[0].get_segments()]
    assert drawn == [[ax.get_xlim()[0], first[1]], *map(list, others)]
    plt.close("all")


def test_a_fit_without_a_root_still_shows_its_sets():
    fits = (
        dp.BiasCorrected.from_formula(
            "y ~ L.y", simulate(60, 5, seed, lam=0.9), intervals="inverted", **KEYS
        ).fit()
        for seed in range(20)
    )
    res = next(fit for fit in fits if not fit.converged)
    assert "confidence_set" not in str(res.summary())
    assert dp.compare([res]).as_frame().loc[("L.y", "pvalue"), "(1)"] == res.pvalues["L.y"]


@pytest.mark.parametrize(
    ("formula", "shape", "options"),
    [
        ("y ~ L.y + x", (), {"cov_type": "cluster", "cov_kwds": {"groups": ["region", "group"]}}),
        ("y ~ L.y + pred(p)", (6,), {}),
        ("y ~ x", (), {}),
        ("y + p ~ L.y + L.p", (), {}),
    ],
)
def test_a_fit_without_sets_says_so(formula, shape, options):
    res = dp.auto(formula, panel(*shape), intervals="inverted", **KEYS).fit(**options)
    assert "No inverted sets" in [found.topic for found in res.findings]
    assert "95% inverted set" not in str(res.summary())


def test_robustness_and_sensitivity_say_which_intervals_they_show():
    res = dp.auto("y ~ L.y + pred(p) | f", panel(periods=4), **KEYS).fit()
    assert res.robustness(progress=False).as_frame().loc[("f", "set")].notna().all()
    assert "These are Wald intervals" in str(res.sensitivity("f"))


def test_very_few_entities_get_one_interval():
    """The score cannot reject decisively, which must not send the search to explosive values."""
    res = dp.auto("y ~ L.y + x | f", simulate(10, 45), **KEYS).fit()
    ((lower, upper),) = res.confidence_set().intervals
    assert 0 < lower < upper < 1
    assert "95% inverted set" in str(res.summary())
