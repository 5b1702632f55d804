"""Each column of robustness() is the fit that the user would have written."""

import pickle
import warnings
from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dynpanel as dp
from dynpanel.base.stored import without_data
from dynpanel.findings import warning_topics
from dynpanel.runtime import progress
from tests.panels import KEYS, simulate

pytestmark = pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
DYNAMIC = "y ~ L.y + x"
GMM = ["Collapsed", "Lags to 3", "Forward dev.", "One step"]


@cache
def panel():
    data = simulate(120, 7, missing=0.15)
    return data.eval("w = 1 + id % 3\npartner = id % 29\nby_row = 1 + year % 2")


def fit(model, formula=DYNAMIC, fitting=None, data=None, **options):
    data = panel() if data is None else data
    return getattr(dp, model).from_formula(formula, data, **KEYS, **options).fit(**fitting or {})


def assert_column(table, title, expected):
    column = table.as_frame()[title]
    for name in expected._record.slopes:
        assert_allclose(column[name, "coef"], expected.params[name], rtol=1e-6)
        assert_allclose(column[name, "std_err"], expected.bse[name], rtol=1e-6)
    topics = column.dropna().get(("Warnings", ""), "")
    assert topics == "; ".join(warning_topics(expected.findings))


@pytest.mark.parametrize(
    ("model", "formula", "options", "titles"),
    [
        (
            "SystemGMM",
            f"{DYNAMIC} + pred(p)",
            {"max_lag": 4},
            [*GMM[:2], "All lags", *GMM[2:], "Difference GMM", "Predetermined"],
        ),
        (
            "PredeterminedQML",
            "y ~ L.y + endog(p)",
            {},
            ["Lags to 3", "One variance", "Difference GMM", "System GMM"],
        ),
        (
            "RandomEffectsQML",
            "y ~ L.y + uncorr(x1) | f",
            {},
            ["Period variances", "Two stages", "System GMM"],
        ),
        ("FEF", "y ~ x | f", {}, ["Hausman-Taylor", "Two stages"]),
        ("HausmanTaylor", "y ~ x | f", {}, ["Method: am", "Method: bms", "FEF", "Two stages"]),
        (
            "TwoStage",
            "y ~ L.y + pred(p) | f | iv(z)",
            {"first_stage": "predetermined"},
            ["Lags to 3", "One variance", "Stage 2: GMM"]
            + [f"Stage 1: {name}" for name in ("difference", "system", "conditional")],
        ),
        (
            "PanelVAR",
            "y + p ~ L.y + L.p",
            {},
            [f"Method: {name}" for name in ("fdols-corrected", "difference", "system")],
        ),
    ],
)
def test_the_columns_follow_the_options_and_the_roles(model, formula, options, titles):
    assert list(fit(model, formula, **options).robustness().as_frame()) == ["This fit", *titles]


def test_columns_keep_the_sample_the_weights_the_clusters_and_the_time_effects():
    kept = {"subset": "year > 2000", "weights": "w", "time_effects": True}
    # The labels go by a column's name, and are not that column.
    cov = {"cov_type": "cluster", "cov_kwds": {"groups": panel()["id"] // 2}, "use_t": True}
    res = fit("DifferenceGMM", DYNAMIC, cov, collapse=True, **kept)
    res.summary()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = res.robustness()
    expected = {
        "This fit": res,
        "Not collapsed": fit("DifferenceGMM", DYNAMIC, cov, **kept),
        "One step": fit("DifferenceGMM", DYNAMIC, cov | {"steps": 1}, collapse=True, **kept),
        "System GMM": fit("SystemGMM", DYNAMIC, cov, collapse=True, **kept),
        "FE likelihood": fit("FixedEffectsQML", DYNAMIC, cov, **kept),
        "Bias-corrected": fit("BiasCorrected", DYNAMIC, cov, **kept),
    }
    assert expected["System GMM"].n_entities > res.n_entities
    for title, direct in expected.items():
        assert_column(table, title, direct)


@pytest.mark.parametrize(
    "cov_kwds",
    [
        {"groups": "region"},
        *({"groups": ["region", "partner"], "dyadic": d} for d in (True, False)),
    ],
)
def test_after_reopening(cov_kwds):
    cov = {"cov_type": "cluster", "cov_kwds": cov_kwds}
    res = fit("FEF", "y ~ x | f", cov, weights="w")
    table = pickle.loads(pickle.dumps(res)).robustness()
    assert_column(table, "Hausman-Taylor", fit("HausmanTaylor", "y ~ x | f", cov, weights="w"))
    with pytest.raises(dp.DynpanelError, match="remove_data"):
        without_data(res).robustness()


def test_a_first_stage_that_came_fitted_is_fitted_again():
    formula = f"{DYNAMIC} | f"
    table = fit("TwoStage", formula, first_stage=fit("BiasCorrected")).robustness()
    jackknife = fit("TwoStage", formula, first_stage="bias-corrected", method="jackknife")
    assert_column(table, "Method: jackknife", jackknife)
    difference = fit("TwoStage", formula, first_stage="difference", collapse=True)
    assert_column(table, "Stage 1: difference", difference)


def test_a_variant_that_cannot_be_fitted_says_why_in_every_form():
    """GMM must not take the weights that only FixedEffects lets vary."""
    table = pickle.loads(pickle.dumps(fit("FixedEffects", "y ~ x", weights="by_row").robustness()))
    forms = [table.as_text(), table.as_html(), table.as_latex(), table.as_csv()]
    forms += [table.as_frame(formatted).to_csv() for formatted in (False, True)]
    for text in forms:
        assert "not fitted" in text and "within" in text
    ax = table.plot(ax=Figure().add_subplot()).axes[0]
    assert ax.get_yticklabels()[1].get_text() == "Difference GMM (not fitted)"


def test_the_text_fits_a_page_and_names_what_it_leaves_out(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    res = fit("TwoStage", f"{DYNAMIC} | f | gmm(y, lags=(2, 3))")
    table = res.robustness(labels={"f": "Distance"})
    assert "Robustness: " in capsys.readouterr().err
    text = table.as_text()
    assert max(map(len, text.splitlines())) <= 100 and text.count("Distance") > 1
    assert "The same as this fit: Lags to 3." in text
    assert "Not allowed by the formula: Stage 1: qml" in text
    figure = table.plot()
    assert [ax.get_title() for ax in figure.axes] == ["L.y", "x", "Distance"]
    estimates = table.as_frame().loc["f", "coef"].to_numpy(float)
    assert any(np.array_equal(line.get_xdata(), estimates) for line in figure.axes[2].lines)


def test_a_dask_frame():
    dask = pytest.importorskip("dask")
    frames = pytest.importorskip("dask.dataframe")
    cov = {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}
    with dask.config.set(scheduler="synchronous"):
        table = fit("FixedEffects", "y ~ x", cov, frames.from_pandas(panel(), 1)).robustness()
    assert_column(table, "Difference GMM", fit("DifferenceGMM", "y ~ x", cov, collapse=True))


@pytest.mark.parametrize("intervals", ["wald", "inverted"])
def test_long_run_columns_are_each_variants_long_run(intervals):
    table = fit("DifferenceGMM", intervals=intervals).robustness(long_run=True)
    frame = pickle.loads(pickle.dumps(table)).as_frame()
    assert "L.y" not in frame.index and "Hansen test" in frame.index
    assert "Long-run effects" in str(table)
    for title, collapse in [("This fit", False), ("Collapsed", True)]:
        effects = fit("DifferenceGMM", collapse=collapse, intervals=intervals).long_run()
        expected = effects.summary_frame().loc["x", ["coef", "std_err", "pvalue"]]
        assert_allclose(frame.loc["x", title][expected.index].astype(float), expected, rtol=1e-6)
