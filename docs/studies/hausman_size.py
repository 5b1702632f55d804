"""Size and power of the Hausman test at 5%. Run as ``python -m docs.studies.hausman_size``.

The first table contrasts system GMM with the first stage of `TwoStage`, which lacks one of its
restrictions. Under the alternative the entity effect holds part of g, and so is correlated with x1.
The second has the size of the tests of the level instruments, in designs that are hard for them.
"""

import time
import warnings

import numpy as np

import dynpanel as dp
from tests.panels import KEYS, simulate

FORMULA = "y ~ L.y + x + pred(p) + uncorr(x1) | f + corr(g) | iv(z)"
DYNAMIC = "y ~ L.y + x + x1 + pred(p)"
REPLICATIONS = 200
HARD = [(50, 5, 0.5), (100, 5, 0.5), (100, 5, 0.8), (100, 7, 0.5)]  # entities, periods, lambda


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


def level_rejections(n, periods, lam, seed):
    """Return whether the tests of valid level instruments reject. The effect includes f and g."""
    data = simulate(n, periods, seed, lam)
    system, difference = (
        model.from_formula(DYNAMIC, data, **KEYS).fit()
        for model in (dp.SystemGMM, dp.DifferenceGMM)
    )
    blocks = list(system.instruments.query("equation == 'level'").index.drop("intercept"))
    pvalues = [dp.hausman_test(system, difference, corrected=c).pvalue for c in (None, False)]
    for corrected in (True, False):
        pvalues.append(system.diff_hansen_test(blocks, corrected=corrected)["pvalue"].iloc[0])
    return np.array(pvalues) < 0.05


def percent(function, *design):
    draws = [function(*design, seed) for seed in range(REPLICATIONS)]
    return (100 * np.mean(draws, axis=0)).round(1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dp.DynpanelWarning)
    print("entities, collapse, [size, then power, with corrected None, False and True]")
    for n in (100, 1000):
        for collapse in (False, True):
            print(n, collapse, percent(rejections, n, collapse), flush=True)
    print("entities, periods, lambda, [Hausman, uncorrected, difference-in-Hansen, uncorrected]")
    for design in HARD:
        print(*design, percent(level_rejections, *design), flush=True)
    print(f"{time.process_time() / 60:.1f} CPU minutes")
