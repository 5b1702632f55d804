"""Comparison tables and plots, and users' text in both."""

import html
import re
import sys
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import dynpanel as dp
from dynpanel.findings import warning
from dynpanel.tables.summary import number
from tests.families import family, fit, quick, with_params
from tests.panels import KEYS, simulate

ODD = r"_a&b%c^<i>$\oops{$#~"


@pytest.fixture(scope="module")
def odd():
    data = simulate(20, 4).rename(columns={"x": ODD, "year": f"{ODD}t"})
    return quick(f"y ~ L.y + Q({ODD!r})", data, time=f"{ODD}t")


def test_the_table_holds_each_fits_numbers():
    one, two = family("difference"), family("two_stage")
    frame = dp.compare({"one": one, "two": two}).as_frame()
    assert frame.loc[("x", "coef")].tolist() == [one.params["x"], two.params["x"]]
    assert frame.loc[("Time effects", "")].tolist() == [True, False]
    assert not frame.index.get_level_values(0).str.contains("year").any()
    first = two.first_stage
    assert frame.loc[("Instruments", "")].tolist() == [one.n_instruments, first.n_instruments]
    assert frame.loc[("Instruments, stage 2", ""), "two"] == two.n_instruments
    assert frame.loc[("Hansen test", "pvalue"), "two"] == first.hansen_test().pvalue
    assert frame.loc[("Hansen test, stage 2", "pvalue"), "two"] == two.hansen_test().pvalue


def test_methods_of_one_class_are_told_apart():
    frame = dp.compare([family("var_tml"), family("var_within")]).as_frame()
    assert frame.loc[("Method", "")].tolist() == ["tml", "within"]


def test_stars_labels_order_and_digits():
    res = family("two_stage")
    res = with_params(res, {"x": 1.7 * res.bse["x"], "f": -2.6 * res.bse["f"], "g": res.bse["g"]})
    labels = {"f": "Female", "y": "Wage", "Entities": "People"}
    shown = dp.compare([res], ["g", "f", "x"], labels=labels, digits=5).as_frame(formatted=True)
    assert shown.loc["Dep. variable", "(1)"] == "Wage"
    shown = shown.iloc[list(shown.index).index("g") :]
    assert list(shown.index[:6]) == ["g", "", "Female", "", "x", ""]
    b, se = res.params, res.bse
    expected = [f"{b['g']:.5f}", f"({se['g']:.5f})", f"{b['f']:.5f}***", f"({se['f']:.5f})"]
    assert shown.iloc[:5, 0].tolist() == [*expected, f"{b['x']:.5f}*"]
    assert shown.loc["People", "(1)"] == "120"
    tiny = dp.compare(with_params(res, {"x": -2.6e-4, "f": 5.3e-3}), ["x", "f"]).as_frame(True)
    assert tiny.loc[["x", "f"], "(1)"].tolist() == ["-0.00026", "0.005"]
    assert "*" not in str(dp.compare(res, stars=()))


def test_a_table_hides_no_warning():
    good, bad = family("difference"), family("system")
    bad.converged = False
    exact = fit("TwoStage", "y ~ L.y | f")
    text = str(dp.compare([good, bad, exact]))
    assert "Warning a: Convergence. The fit did not converge" in text
    assert "n/a" in text and "exactly identified" in text
    assert "did not converge" in repr(bad.long_run())
    for action in (bad.forecast, lambda: bad.response_to("f")):
        with pytest.warns(dp.DynpanelWarning, match="did not converge"):
            action()


def test_long_runs_and_other_packages_fits_can_stand_beside_ours(data):
    res, pooled = family("two_stage"), smf.ols("y ~ x + f", data).fit()
    table = dp.compare([res.long_run(), pooled, res])
    expected = [fit.bse["f"] for fit in (res.long_run(), pooled, res)]
    assert table.as_frame().loc[("f", "std_err")].tolist() == expected
    assert "(1): Long-run effects on y" in str(table) and "OLS" in str(table)
    assert len(table.plot().axes[0].containers) == 3
    text = str(summary_col([res, pooled]))
    assert f"({res.bse['f']:.4f})" in text and re.search("Entities +120", text)


@pytest.mark.parametrize(
    "arguments, options, words",
    [
        ([[]], {}, "at least one"),
        ([[1.0]], {}, "is a float"),
        ([None, "zz"], {}, "No fit has 'zz'"),
        ([None], {"stars": True}, "stars must"),
        ([None], {"digits": -1}, "digits must"),
        ([None], {"labels": ["a"]}, "labels must"),
    ],
)
def test_bad_arguments_are_refused(arguments, options, words):
    arguments = [[family("fef")] if value is None else value for value in arguments]
    with pytest.raises(dp.DynpanelError, match=words):
        dp.compare(*arguments, **options)


def test_names_stay_text_in_html_and_latex(odd):
    name = odd.params.index[-1]
    for table in (odd.summary(title=ODD), odd.long_run().summary(), dp.compare({ODD: odd})):
        assert name in table.as_text()
        assert "<i>" not in table.as_html()
        assert name in html.unescape(re.sub("</?span>", "", table.as_html()))
        latex = table.as_latex()
        assert r"\_a\&b\%c\textasciicircum{}\textless{}i\textgreater{}\$" in latex
        assert not re.search(r"(?<!\\)[_%^<>#~$]|\\oops", latex.replace("$-$", ""))


@given(st.floats(-12, 12), st.sampled_from([-1, 1]), st.integers(1, 6))
def test_a_number_keeps_two_significant_digits(exponent, sign, digits):
    value = sign * 10**exponent
    assert float(number(value, digits)) == pytest.approx(value, rel=0.05)
    assert len(number(value)) <= 10


def test_names_stay_text_in_plots(odd):
    name = odd.params.index[-1]
    figures = [odd.plot_coefficients(), odd.plot_response(name), odd.plot_gaps()]
    figures += [odd.long_run().plot_coefficients(), dp.compare({ODD: odd, "b": odd}).plot()]
    for figure in figures:
        figure.draw_without_rendering()  # mathematics with an unknown command would raise
    legend = figures[-1].axes[0].get_legend().get_texts()
    assert [text.get_text().replace(r"\$", "$") for text in legend] == [ODD, "b"]


def test_the_coefficient_plot_shows_the_intervals():
    res, (figure, ax) = family("system"), plt.subplots()
    assert res.plot_coefficients(["f", "x"], alpha=0.1, ax=ax) is figure
    points, _, (bars,) = ax.containers[0]
    assert_allclose(points.get_xdata().astype(float), res.params[["f", "x"]])
    assert_allclose(np.array(bars.get_segments())[..., 0], res.conf_int(0.1).loc[["f", "x"]])
    labels = res.plot_coefficients().axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["L.y", "x", "f"]


def test_the_response_plot_shows_the_path_its_band_and_its_limit():
    res = family("two_stage")
    ax, path = res.plot_response("x", 5).axes[0], res.response_to("x", 5)
    _, line, limit = ax.lines
    assert_allclose(line.get_ydata(), path["effect"])
    assert_allclose(limit.get_ydata(), res.long_run().params["x"])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*path["lower"], *path["upper"]}
    assert len(with_params(res, {"L.y": 1.1}).plot_response("x").axes[0].lines) == 2
    assert len(res.plot_response("x", permanent=False).axes[0].lines) == 2


def test_the_picture_of_gaps_has_each_entitys_pattern():
    data = simulate(20, 6, missing=0.2)
    res = quick("y ~ L.y + x", data)
    ax = res.plot_gaps().axes[0]
    expected = data.assign(cell=1).set_index(["id", "year"])["cell"]
    expected.loc[res.resid.index] = 2
    order = [int(label.get_text()) for label in ax.get_yticklabels()]
    assert_allclose(ax.images[0].get_array(), expected.unstack(fill_value=0).loc[order])
    assert quick("y ~ L.y", simulate(900, 3)).plot_gaps().axes[0].images[0].get_size() == (400, 3)


def test_plots_say_what_they_lack(monkeypatch):
    res = family("fef")
    with pytest.raises(dp.DynpanelError, match="one matplotlib Axes"):
        res.plot_coefficients(ax=plt.figure())
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    for action in (res.plot_coefficients, res.plot_gaps, lambda: res.plot_response("x")):
        with pytest.raises(ImportError, match="pip install matplotlib"):
            action()


def test_only_a_misspelt_label_is_warned_of():
    model = dp.FixedEffects.from_formula("y ~ L.x + I(p**2) + x1", simulate(), **KEYS)
    res = model.fit()
    for key, meant in {"L1.x": "L.x", "I(p**2)": "I(p ** 2)"}.items():
        with pytest.warns(dp.DynpanelWarning, match=re.escape(f"Did you mean {meant!r}?")):
            dp.compare([res], labels={key: "Text"})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dp.compare([res], labels={"x2": "a", "L2.x": "b", "L.y": "c", "X1": "d", 3: "e"})
        dp.compare([res], labels={"L1.x": "Lag", "L.x": "Lag"})


def test_a_note_names_the_columns_of_warnings_that_begin_differently():
    column = family("difference")._report()
    columns = {
        title: replace(column, findings=[warning("Doubt", "test", f"{term} is weak. More.", "")])
        for title, term in {"A": "x", "B": "p", "C": "x"}.items()
    }
    assert "Warning a: Doubt. A and C: x is weak. B: p is weak.\n" in str(dp.compare(columns))


def test_latex_sets_the_ends_of_a_set_with_minus_signs():
    res = quick("y ~ L.y + I(-x)", simulate(200, 5), intervals="inverted")
    assert re.search(r"\{\[\}\$-\$[\d.]+, \$-\$[\d.]+\]", dp.compare([res]).as_latex())
