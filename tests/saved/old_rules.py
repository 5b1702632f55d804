"""Fits whose instruments, sample or projection the second edition of the rules changed.

The fixtures in first_edition were written by running it on commit 0b79f13.
"""

import json
import warnings
from pathlib import Path

import numpy as np

import dynpanel as dp
from tests.panels import KEYS, simulate

FOLDER = Path(__file__).with_name("first_edition")
CASES = {
    "product": ("SystemGMM", "y ~ L.y + x + L.y:x1", {"collapse": True}),
    "cre": ("SystemGMM", "y ~ L.y + L2.x + uncorr(x1) | f", {"cre": "chamberlain"}),
    "untransformed": ("DifferenceGMM", "y ~ L.y + x | iv(L2.y + x1, transform=False)", {}),
    "outside_iv": ("TwoStage", "y ~ L.y + x | f | iv(x1)", {}),
    "changing_effect": ("TwoStage", "y ~ L.y + x + f:year | f", {}),
}


def fit(name):
    model, formula, options = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dp.DynpanelWarning)
        data = simulate(n=40, periods=5).round(2)
        return getattr(dp, model).from_formula(formula, data, **KEYS, **options).fit()


def recomputed(res):
    """Return what a saved file lacks, so that the model must be built again for it."""
    gmm = getattr(res, "first_stage", res)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dp.DynpanelWarning)
        again = res.model.fit()
    numbers = [
        gmm.underidentification_test().statistic,
        gmm.diff_hansen_test("x1" if "iv(" in res.model.formula else "y")["statistic"].iloc[0],
        len(res.model.endog),
        *again.params,
    ]
    return {"formula": res.model.explicit_formula, "numbers": np.nan_to_num(numbers).tolist()}


if __name__ == "__main__":
    for case in CASES:
        results = fit(case)
        results.save(FOLDER / f"{case}.pickle")
        (FOLDER / f"{case}.json").write_text(json.dumps(recomputed(results)) + "\n")
