"""The bundled panels are as described."""

import re
from importlib import resources

import pytest
from numpy.testing import assert_allclose

import dynpanel as dp

FOLDER = resources.files("dynpanel.datasets")
NAMES = sorted(file.name[:-4] for file in FOLDER.iterdir() if file.name.endswith(".csv"))


@pytest.mark.parametrize("name", NAMES)
def test_each_has_its_columns_described_and_its_credit(name):
    data = dp.datasets.load(name)
    head, columns = dp.datasets.describe(name).split("\n\n")
    assert re.findall(r"^\w+", columns, re.M) == list(data.columns)
    assert f"{len(data):,} rows" in head
    assert f" {data.iloc[:, 0].nunique()} " in head
    assert f"{name}.csv" in (FOLDER / "NOTICE").read_text()


def test_the_products_in_fdi():
    fdi = dp.datasets.load("fdi")
    assert_allclose(fdi["lkldist"], fdi.eval("ldist * (lrk - lrl)"), atol=1e-4)
    assert_allclose(fdi["lkgdt"], fdi.eval("lgdt * abs(lrk)"), atol=1e-4)
