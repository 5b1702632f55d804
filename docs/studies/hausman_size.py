"""Size and power of the Hausman test at 5%. Run as ``python -m docs.studies.hausman_size``.

It contrasts system GMM with the first stage of `TwoStage`, which lacks one of its restrictions.
Under the alternative the entity effect holds part of g, and so is correlated with x1.
"""

import warnings

import numpy as np

import dynpanel as dp
from tests.panels import KEYS, simulate

FORMULA = "y ~ L.y + x + pred(p) + uncorr(x1) | f + corr(g) | iv(z)"
REPLICATIONS = 200


def rejections(n, collapse, seed):
    """Return whether each form of the test rejects: under the null, then without it."""
    data = simulate(n, 6, seed)
    found = []
    for sample in (data, data.assign(y=data["y"] + 2 * (data["g"] - data["z"]))):
        one, two = (
            model.from_formula(FORMULA, sample, **KEYS, collapse=collapse).fit()
            for model in (dp.SystemGMM, dp.TwoStage)
        )
        found += [dp.hausman_test(one, two, corrected=c).pvalue < 0.05 for c in (None, False, True)]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", dp.DynpanelWarning)
    print("entities, collapse, [size, then power, with corrected None, False and True]")
    for n in (100, 1000):
        for collapse in (False, True):
            draws = [rejections(n, collapse, seed) for seed in range(REPLICATIONS)]
            print(n, collapse, (100 * np.mean(draws, axis=0)).round(1), flush=True)
