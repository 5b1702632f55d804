"""Short seeded versions of Kripfganz and Schwarz's Table 1 and Pesaran and Zhou's Table B7."""

import sys

import numpy as np
import pytest
from scipy import stats

from docs.studies.reproduction import __main__ as command
from docs.studies.reproduction import appendix, kripfganz_schwarz, pesaran_zhou
from docs.studies.reproduction.shared import Figure, Runner, markdown, published
from dynpanel.simulation import PesaranZhou, summarize

SHORT = 100
# Monte Carlo errors. One of the 68 figures strays that far by chance in about 3% of seeds.
REACH = 3.5


def check(figure, paper_replications):
    error = figure.mcse
    if figure.measure in ("size", "power"):  # the sample's own error is 0 if it never rejects
        error = np.sqrt(figure.paper * (1 - figure.paper) / SHORT)
    assert abs(figure.ours - figure.paper) < REACH * error * np.sqrt(1 + SHORT / paper_replications)


def test_table_1():
    study = kripfganz_schwarz
    draws = Runner()(study.Design(), study.ESTIMATORS, SHORT, tests=False)
    rows = published("kripfganz_schwarz").query("table == 1 and block == 0").copy()
    assert len(rows) == 15 and not draws["failure"].any()

    # The likelihood estimate of lambda has a second mode near 1, with 44 of the paper's 3,000
    # estimates. A short run often has none, and its Monte Carlo error then misses them too. So
    # count them, and compare the rest with section 7.2, which gives SE/SD = 1.03 without them.
    upper = draws.eval("estimator == '2s-QML' and name == 'L.y' and estimate > 0.8")
    assert upper.sum() <= stats.binom.isf(stats.norm.sf(REACH), SHORT, 44 / 3000)
    qml = rows.eval("estimator == '2s-QML' and name == 'L.y'")
    rows.loc[qml, "rmse"] *= rows.loc[qml, "se_sd"] / 1.03  # the same SE, and next to no bias
    rows.loc[qml, "se_sd"] = 1.03

    ours = summarize(draws[~upper])
    for row in rows.itertuples():
        for figure in study.figures(ours, row):
            check(figure, study.REPLICATIONS)


def test_table_b7():
    name, estimators, options = pesaran_zhou.TABLES["B7"]
    draws = Runner()(PesaranZhou(**options), estimators, SHORT, tests=False)
    rows = published("pesaran_zhou").query("table == 'B7' and n_entities == 500 and n_periods == 3")
    assert len(rows) == 2 and not draws["failure"].any()
    for _, row in rows.iterrows():
        for figure in pesaran_zhou.figures(draws, name, row["estimator"], row):
            check(figure, pesaran_zhou.REPLICATIONS)


def test_a_figure_outside_its_band_is_bold():
    assert str(Figure("rmse", 0.109, 0.002, 0.1)) == "0.109 (2) / 0.100"
    assert str(Figure("rmse", 0.111, 0.002, 0.1)) == "**0.111 (2) / 0.100**"
    assert Figure("size", np.nan, np.nan, 0.05).outside


def test_the_command_prints_and_caches(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(appendix, "TABLES", {10: appendix.TABLES[10]})
    options = ["appendix", "--jobs", "1", "--replications", "2", "--cache", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", ["reproduction", *options])
    command.main()
    first = capsys.readouterr()
    assert first.out.count("| long run: f2 |") == 5 and "Failed fits: 0 of 8" in first.out
    monkeypatch.setattr("dynpanel.simulation.replicate", pytest.fail)
    command.main()
    assert capsys.readouterr().out == first.out


def test_a_long_table_is_written_as_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "DOCS", tmp_path)
    monkeypatch.setattr(command, "TABLES", tmp_path)
    page = tmp_path / "page.md"
    page.write_text("Before\n<!-- begin study -->\nold\n<!-- end study -->\n")
    short = markdown(["a"], [[1]])
    long = markdown(["N", "figure"], [[n, "0.1, **0.2**"] for n in range(11)])
    command.write("study", f"{short}\n\n{long}")
    assert short in page.read_text() and ":file: study-1.csv" in page.read_text()
    assert "old" not in page.read_text() and "0.2" not in page.read_text()
    lines = (tmp_path / "study-1.csv").read_text().splitlines()
    assert lines == ["N,figure", *(f'{n},"0.1, **0.2**"' for n in range(11))]
