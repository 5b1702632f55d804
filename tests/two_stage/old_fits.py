"""Fits whose saved form the second format changed.

The fixtures in format1 were written by running it on commit 0b79f13.
"""

from pathlib import Path
from types import SimpleNamespace

import dynpanel as dp
from tests.panels import KEYS, simulate

FOLDER = Path(__file__).with_name("format1")
FORMULA = "y ~ x + uncorr(x1) | f + corr(g) | iv(z)"


def model(outside=False):
    data = simulate(n=40, periods=3).round(2)
    first = "within"
    if outside:
        own = dp.FixedEffects.from_formula("y ~ x + x1", data, **KEYS).fit()
        first = SimpleNamespace(
            params=own.params, cov_params=own.cov_params, influence_function=own.influence_function
        )
    return dp.TwoStage.from_formula(FORMULA, data, first_stage=first, **KEYS)


if __name__ == "__main__":
    model().fit(second_steps=2).save(FOLDER / "two_steps.pickle")
    model(outside=True).fit().save(FOLDER / "outside.pickle")
