"""The panels of the reference cases, beside those that all tests share."""

from pathlib import Path

import pandas as pd
import pytest

import dynpanel as dp


@pytest.fixture
def fdi():
    return dp.datasets.load("fdi")


@pytest.fixture
def democracy():
    """`keep` marks the authors' sample, and the row from which its first difference starts."""
    data = dp.datasets.load("democracy")
    next_in_sample = data.groupby("country")["sample"].shift(-1, fill_value=0)
    return data.assign(keep=data["sample"] | next_in_sample)


@pytest.fixture
def dahlberg():
    """Swedish municipalities. NOTICE has the credit."""
    return pd.read_csv(Path(__file__).with_name("dahlberg.csv"))


@pytest.fixture
def snmesp_ragged(snmesp):
    return snmesp.query("year <= 1986 + firm % 3")


@pytest.fixture
def snmesp_small(snmesp):
    data = snmesp.query("firm <= 100 and year <= 1987")
    return data.assign(w=data["w"] - data.groupby("year")["w"].transform("mean"))


@pytest.fixture
def factor_panel():
    """Simulated by factor_gmm.R."""
    return pd.read_csv(Path(__file__).with_name("factor_panel.csv"))
