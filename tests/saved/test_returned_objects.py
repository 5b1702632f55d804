"""What the first version's results returned and pickled still opens, and prints as it did."""

import copy
import json
import pickle

import pytest

import dynpanel as dp
from tests.saved.returned_objects import FOLDER, NAMES, make

PRINTED = json.loads((FOLDER / "printed.json").read_text())


def opened(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", NAMES)
def test_it_prints_as_it_did(name):
    old = opened(name)
    for value in (old, pickle.loads(pickle.dumps(old)), copy.deepcopy(old)):
        assert str(value).splitlines() == PRINTED[name]
        assert value._repr_html_().startswith(("<table", "<pre>"))


def test_a_bootstrap_still_gives_long_run_effects():
    assert str(opened("bootstrap").long_run()).splitlines() == PRINTED["bootstrap's long run"]


def test_derived_results_go_into_tables():
    derived = [opened(name) for name in ("long_run", "nonlinear", "bootstrap")]
    table = dp.compare(derived).as_frame()
    assert table.loc[("x", "coef"), "(1)"] == derived[0].params["x"]
    assert table.loc[("x / (1 - L.y)", "pvalue"), "(2)"] == pytest.approx(derived[1].pvalue)


@pytest.mark.parametrize(("name", "text"), [("comparison", "Input"), ("summary", "Second stage")])
def test_tables_have_every_form(name, text):
    table = opened(name)
    assert text in table.as_latex() and text in table.as_csv()


def test_findings_get_their_kinds():
    kinds = {finding.topic: finding.kind for finding in opened("diagnosis").findings}
    assert kinds["Within and pooled OLS bounds"] == "bounds"
    assert kinds["Hansen test"] == "test"


def test_those_of_today_survive_a_pickle():
    for value in make().values():
        assert str(pickle.loads(pickle.dumps(value))) == str(value)
