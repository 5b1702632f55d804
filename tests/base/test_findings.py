"""Every warning of a fit reaches every view of it, and is given as Python's once."""

import copy
import html
import pickle
import warnings
from functools import cache

import numpy as np
import pytest
from matplotlib.text import Text
from scipy.signal import lfilter

import dynpanel as dp
from dynpanel.findings import warning_topics
from tests.families import CASES, family, fit
from tests.panels import KEYS, simulate

FORMS = ("as_text", "as_html", "as_latex", "as_csv")
FEW = {"collapse": True}
BOTH = "y + p ~ L.y + L.p"
# By name: the model, its formula and options, and a topic that the data must draw.
TROUBLED = {
    "gmm": ("DifferenceGMM", "y ~ L.y + x", FEW, "Arellano-Bond AR(2) test"),
    "system": ("SystemGMM", "y ~ L.y + x + p", {}, "Hansen test"),
    "two_stage": ("TwoStage", "y ~ L.y + x | f", {"first_stage": "qml"}, "Serial correlation"),
    "weak": ("TwoStage", "y ~ L.y + x | corr(g) | iv(noise)", FEW, "Instruments of g"),
    "qml": ("FixedEffectsQML", "y ~ L.y + x", {}, "Serial correlation"),
    "bias_corrected": ("BiasCorrected", "y ~ L.y + x", {}, "Serial correlation"),
    "jackknife": (
        "BiasCorrected",
        "y ~ L.y + x",
        {"method": "jackknife"},
        "Too short for the jackknife",
    ),
    "predetermined": ("PredeterminedQML", "y ~ L.y + pred(x)", {}, "Serial correlation"),
    "within": ("FixedEffects", "y ~ L.y + x", {}, "Nickell bias"),
    "fevd": ("FEVD", "y ~ x | f", {}, "Standard errors too small"),
    "static_iv": ("HausmanTaylor", "y ~ uncorr(x + x1 + p) | f", {}, "Hansen test"),
    "var": ("PanelVAR", f"{BOTH} + x | f", FEW | {"method": "difference"}, "Hansen test"),
    "var_likelihood": ("PanelVAR", f"{BOTH} + x", {}, "Serial correlation"),
    "factor": ("FactorGMM", "y ~ L.y + x", {"n_factors": 0}, "Hansen test"),
}


@cache
def troubled_panel():
    """The errors are mostly a moving average, which no model here allows for."""
    rng = np.random.default_rng(0)
    data = simulate(n=600, periods=6)
    added = lfilter([6, 5], [1, -0.5], rng.normal(size=(600, 30)))
    data["y"] += added[:, -6:].ravel()
    return data.assign(noise=rng.normal(size=600)[data["id"]])


@cache
def _troubled(name):
    model, formula, options, _ = TROUBLED[name]
    return fit(model, formula, troubled_panel(), **options)


def troubled(name):
    return copy.deepcopy(_troubled(name))


def said(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run()
    return [str(entry.message) for entry in caught]


def drawn(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text))


def views(res):
    """Return the text of every view that outlives the data."""
    table = dp.compare([res])
    effects = res.long_run()
    summary = res.summary()
    shown = {f"summary.{form}": getattr(summary, form)() for form in FORMS}
    shown |= {f"compare.{form}": getattr(table, form)() for form in FORMS}
    shown |= {
        "notebook": res._repr_html_(),
        "frame": table.as_frame().to_csv(),
        "formatted frame": table.as_frame(formatted=True).to_csv(),
        "maketables": res.__maketables_default_stat_keys__,
        "diagnose": res.diagnose(),
        "diagnose in a notebook": res.diagnose()._repr_html_(),
        "long_run": effects,
        "pickled long_run": pickle.loads(pickle.dumps(effects)),
        "table of long_run": dp.compare([effects]),
        "nonlinear_test": res.nonlinear_test(lambda params: params.iloc[-1] ** 2),
        "response_to": res.response_to("x", 1).attrs,
    }
    if isinstance(res, dp.PanelVARResults):
        shown |= {"irf": res.irf(2), "fevd": res.fevd(2).summary()}
        shown["Granger's test"] = res.test_causality("y")
    return shown


def assert_shown(topics, shown):
    for name, view in shown.items():
        text = " ".join(html.unescape(str(view)).split())
        assert not [topic for topic in topics if topic not in text], name


@pytest.mark.parametrize("name", TROUBLED)
def test_every_warning_is_in_every_view_before_and_after_saving(name):
    res = troubled(name)
    unread = pickle.dumps(res)
    light = troubled(name)
    light.remove_data()
    topics = warning_topics(res.findings)
    assert TROUBLED[name][-1] in topics
    assert warning_topics(res.diagnose().findings) == topics
    for twin in (pickle.loads(unread), copy.copy(res), light):
        assert twin.findings == res.findings
    assert_shown(topics, views(res))
    assert_shown(topics, views(pickle.loads(pickle.dumps(light))))


def test_plots_sets_forecasts_and_tests_between_fits_name_the_warnings():
    res = troubled("gmm")
    data = troubled_panel()
    found = res.confidence_set("x")
    shown = {
        "plot_coefficients": drawn(res.plot_coefficients()),
        "plot_response": drawn(res.plot_response("x")),
        "plot of a table": drawn(dp.compare([res]).plot()),
        "confidence_set": pickle.loads(pickle.dumps(found)),
        "robustness": res.robustness(),
        "forecast": res.forecast(1, "last").attrs,
        "hausman_test": dp.hausman_test(troubled("qml"), res),
        "difference_test": dp.difference_test(res, fit("SystemGMM", "y ~ L.y + x", data, **FEW)),
        "bootstrap": res.bootstrap(3, 1, progress=False),
        "its long_run": res.bootstrap(3, 1, progress=False).long_run(),
    }
    assert_shown(warning_topics(res.findings), shown)
    assert "Serial correlation" in drawn(troubled("qml").plot_profile([0.4, 0.5]))
    two_stage = troubled("two_stage")
    found = two_stage.sensitivity("f")
    shown = {"text": pickle.loads(pickle.dumps(found)), "plot": drawn(found.plot())}
    assert_shown(warning_topics(two_stage.findings), shown)
    var = troubled("var")
    figures = var.irf(2).plot(impulse=0, response=0), var.fevd(2).plot(), var.plot_roots()
    assert_shown(warning_topics(var.findings), dict(enumerate(map(drawn, figures))))


@pytest.mark.parametrize("name", ["gmm", "two_stage", "static_iv", "var"])
def test_each_warning_is_given_as_python_s_once(name):
    model, formula, options, _ = TROUBLED[name]
    fits = []

    def use():
        made = getattr(dp, model).from_formula(formula, troubled_panel(), **KEYS, **options)
        fits.append(made.fit())
        for res in fits * 2:
            res.summary()
            res.diagnose()
        pickle.loads(pickle.dumps(fits[0])).summary()

    messages = said(use)
    assert sorted(messages) == sorted(f.message for f in fits[0].findings if f.status == "warning")


def test_a_first_stage_that_came_fitted_keeps_its_warnings():
    first = troubled("within")
    res = fit("TwoStage", "y ~ L.y + x | f", troubled_panel(), first_stage=first)
    res.remove_data()
    assert {"Nickell bias", "Serial correlation"} <= set(warning_topics(res.findings))


@pytest.mark.parametrize("name", CASES)
def test_every_estimator_has_a_diagnosis_that_adds_no_warning(name):
    res = family(name)
    listed = res.diagnose().findings
    assert set(res.findings) <= set(listed)
    assert warning_topics(listed) == warning_topics(res.findings)


def test_an_invalid_standard_error_gets_no_star_and_no_p_value():
    res = troubled("fevd")
    assert res.pvalues["f"] < 0.01
    for results in (res, res.long_run()):
        table = dp.compare([results])
        assert "*" not in "".join(table.as_frame(formatted=True)["(1)"])
        assert np.isnan(table.as_frame().loc[("f", "pvalue"), "(1)"])
        assert results.__maketables_coef_table__[["t", "p", "ci95l"]].isna().all(axis=None)
        row = next(line for line in str(results.summary()).splitlines() if line.startswith("f "))
        assert row.split()[-4:] == ["n/a"] * 4
    assert "p =" not in str(res.nonlinear_test("2 * f"))
    assert "too small" in said(lambda: res.t_test("f = 0"))[0]
    assert "*" in dp.compare([res.bootstrap(20, 1, progress=False)]).as_frame(True).loc["f", "(1)"]


def test_only_the_functions_of_an_invalid_standard_error_lose_their_test():
    data = simulate().assign(rare=lambda d: d["x1"] * (d["id"] == 0))
    pvalues = dp.compare([fit("FixedEffects", "y ~ x + rare", data).long_run()]).as_frame()["(1)"]
    assert np.isnan(pvalues["rare", "pvalue"]) and pvalues["x", "pvalue"] < 0.01


def test_a_bootstrap_does_not_cure_a_coefficient_that_rests_on_one_cluster():
    data = simulate().assign(rare=lambda d: d["x1"] * (d["id"] == 0))
    res = fit("FixedEffects", "y ~ x + rare", data)
    with pytest.warns(dp.DynpanelWarning, match="Failed draws"):
        draws = res.bootstrap(10, 1, progress=False)
    for results in (draws, draws.long_run()):
        pvalues = dp.compare([results]).as_frame()["(1)"]
        assert np.isnan(pvalues["rare", "pvalue"]) and pvalues["x", "pvalue"] < 0.01


def test_a_response_with_invalid_errors_repeats_the_warning_and_is_drawn_without_a_band():
    data = simulate().assign(rare=lambda d: d["x1"] * (d["id"] == 0))
    res = fit("FixedEffects", "y ~ x + rare", data)
    assert not said(lambda: res.response_to("x"))
    assert res.plot_response("x").axes[0].collections[0].get_paths()
    with pytest.warns(dp.DynpanelWarning, match="rests on one cluster"):
        assert not res.plot_response("rare").axes[0].collections[0].get_paths()


def test_what_is_made_from_an_unconverged_fit_warns():
    res = troubled("qml")
    res.converged = False
    for use in (res.t_test, res.response_to, lambda _: res.forecast(1, "last")):
        with pytest.warns(dp.DynpanelWarning) as caught:
            use("x")
        assert dp.ConvergenceWarning in [entry.category for entry in caught]


def test_granger_s_test_and_the_bands_of_a_shared_response_say_that_they_are_not_valid():
    data = simulate().assign(oil=lambda d: np.sin(d["year"] ** 2))
    res = fit("PanelVAR", "oil + y ~ L.(oil + y)", data, method="difference", **FEW)
    assert any("Response shared" in message for message in said(res.irf))
    assert "not valid" in res.test_causality("oil").caveat
    assert not res.test_causality("y").caveat


@pytest.mark.parametrize("method", ["tml", "fdols-corrected", "fdls", "within"])
def test_a_sound_var_is_not_warned_of_serial_correlation(method):
    data = simulate(2000)
    res = fit("PanelVAR", "x1 ~ L.x1", data, method=method)
    assert "Serial correlation" not in warning_topics(res.findings)


def test_serial_correlation_beside_the_nickell_bias_is_not_blamed_on_the_errors():
    table = fit("FixedEffects", "x1 ~ L.x1", simulate(2000)).diagnose().table
    assert "the bias alone" in table.loc["Serial correlation", "finding"]


def test_a_rank_test_that_cannot_reject_with_so_few_clusters_gives_no_warning():
    data = simulate(600, periods=8).assign(state=lambda d: d["id"] % 30)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "state"}}
    res = fit("SystemGMM", "x1 ~ L.x1", data, None, clustered)
    assert res.underidentification_test().pvalue > 0.05
    assert "Underidentification test" not in warning_topics(res.findings)


@pytest.mark.parametrize("effects", [True, "half"])
def test_a_written_mean_is_warned_of_where_it_differs_from_mundlak_s(effects):
    def is_warned(formula, data, **options):
        data = data.assign(half=data["id"] % 2)
        res = fit("TwoStage", formula, data, time_effects=effects, **FEW, **options)
        return "Means over different periods" in warning_topics(res._record.findings)

    balanced = simulate()
    late = balanced[balanced["year"] >= 2000 + balanced["id"] % 3]
    assert is_warned("y ~ L.y + x | f + mean(x)", late)
    assert not is_warned("y ~ L.y + x | f + mean(x)", balanced)
    assert not is_warned("y ~ L.y + x | f", late, cre="mundlak")
    if effects is True:
        assert not is_warned("y ~ L.y + x | f + mean(x) + mean(C(year))", late)


def test_a_summary_puts_the_warnings_first_and_leaves_out_their_detail():
    res = troubled("within")
    notes = res.summary().extra_txt
    assert notes.startswith("Warning: Nickell bias.")
    assert notes.index("Warning: Serial correlation.") < notes.index("Standard errors:")
    outcome = res.serial_correlation_test().outcome
    assert outcome not in notes and outcome in res.diagnose().table["finding"]["Serial correlation"]
    assert "<strong>Warning: Nickell bias.</strong>" in res.summary().as_html()


@pytest.mark.parametrize("name", ["gmm", "weak", "static_iv", "var"])
def test_only_a_classical_fit_s_summary_has_sargan_s_test(name):
    model, formula, options, _ = TROUBLED[name]
    assert "Sargan" not in str(troubled(name).summary())
    if model != "PanelVAR":
        classical = fit(
            model, formula, troubled_panel(), None, {"cov_type": "nonrobust"}, **options
        )
        assert "Sargan" in str(classical.summary())


def test_a_mark_leads_to_one_note_and_a_table_says_what_each_model_was():
    data = troubled_panel().assign(sector=lambda d: d["id"] % 3)
    cells = fit("DifferenceGMM", "y ~ x", data, None, {"steps": 1}, time_effects="sector")
    table = dp.compare([troubled("within"), troubled("two_stage"), cells])
    rows = table.as_frame(formatted=True)
    marks = [set(cell.split(", ")) - {""} for cell in rows.loc["Warnings"]]
    assert marks[:2] == [{"a", "b"}, {"b"}] and not marks[2] & marks[0]
    text = str(table)
    assert "Warning a: Nickell bias." in text and text.count("Serial correlation.") == 1
    assert rows.loc["Time effects"].tolist() == ["no", "no", "by sector"]
    assert rows.loc["First stage", "(2)"] and "(3): Options: steps=1." in text
    assert cells.__maketables_stat__("Time effects") == "by sector"


def test_a_bootstrap_does_not_pass_on_the_tests_of_its_draws():
    data = simulate(300)
    data = data[data["year"] >= 2000 + data["id"] % 3]
    res = fit("SystemGMM", "y ~ L.y + x + x1 + pred(p)", data, time_effects=True, **FEW)
    rejections = []

    def statistic(draw):
        rejections.extend(found for found in draw._record.findings if found.kind == "test")
        return draw.params

    assert not said(lambda: res.bootstrap(40, 1, statistic=statistic, progress=False))
    assert set(warning_topics(rejections)) - set(warning_topics(res._record.findings))
