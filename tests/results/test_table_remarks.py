"""A table of several fits is what gets published, so it says what the summaries warn of."""

import numpy as np
import pytest

import dynpanel as dp
from tests.panels import KEYS, simulate

DATA = simulate(n=400).assign(noise=lambda d: np.sin(d["id"]), w=lambda d: 1 + d["id"] % 3)


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
@pytest.mark.parametrize(("model", "varying"), [(dp.TwoStage, "L.y + x"), (dp.FEF, "x")])
def test_weak_instruments_and_weights_are_named(model, varying):
    def table(instrument, **options):
        formula = f"y ~ {varying} | corr(g) | iv({instrument})"
        res = model.from_formula(formula, DATA, **KEYS, **options).fit()
        return " ".join(str(dp.compare([res])).split())

    doubtful = table("noise", weights="w")
    assert "instruments of g are weak" in doubtful and "Weighted by w." in doubtful
    plain = table("z")
    assert "are weak" not in plain and "Weighted" not in plain
