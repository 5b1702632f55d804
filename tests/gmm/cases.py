"""Models stated twice, as a formula and as the dense version's lists, and their comparison."""

import numpy as np
from numpy.testing import assert_allclose

import dynpanel as dp
from tests.gmm.dense import Dense, Fit, Iv, both
from tests.panels import KEYS, simulate

FORMULA = "y ~ L.y + x + pred(p)"
REGRESSORS = "L.y x p"


def panel(shape="balanced", n=120, periods=5, seed=0):
    """Return a panel in which FORMULA's instruments are valid."""
    data = simulate(n, periods + 2 * (shape != "balanced"), seed, missing=0.07 * (shape == "gaps"))
    data["y"] -= data["x1"]
    rng = np.random.default_rng(seed + 1)
    if shape != "balanced":
        start, stop = rng.integers(3, size=(2, n))[:, data["id"]]
        data = data[data["year"].between(2000 + start, 2001 + periods - stop)].copy()
    if shape == "gaps":
        for name in ("y", "p", "x1"):
            data.loc[rng.random(len(data)) < 0.02, name] = np.nan
    data["region"] = data["id"] % (n * 2 // 3)
    return data


def default_blocks(system, last=None, collapse=False):
    """Return the instruments that FORMULA's roles stand for."""
    blocks = [*both("y", 2, last, collapse), *both("p", 1, last, collapse), Iv("x")]
    return [block for block in blocks if system or block.eq == "diff"]


def model_of(formula, data, system, **options):
    model = dp.SystemGMM if system else dp.DifferenceGMM
    return model.from_formula(formula, data, **KEYS, **options)


def pair(data, system, groups="id", **options):
    """Return FORMULA's model and its dense twin."""
    blocks = default_blocks(system, options.get("max_lag"), options.get("collapse", False))
    shared = {key: value for key, value in options.items() if key not in ("max_lag", "pca")}
    intercept = system or "ahn_schmidt" in options
    dense = Dense(
        data, "y", REGRESSORS, blocks, system, intercept=intercept, groups=groups, **shared
    )
    return model_of(FORMULA, data, system, **options), dense


def agree(model, dense, groups=None, **options):
    """Fit both, compare all that they report, and return the fits."""
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if groups else {}
    res, want = model.fit(**options, **clustered), Fit(dense, **options)
    names = dense.names
    if len(dense.responses) > 1:
        names = [f"{y}:{x}" for y in dense.responses for x in names]
    # Both sides take the continuously updated criterion's Hessian by finite differences.
    tolerance = 1e-5 if options.get("steps") == "cue" else 1e-6

    def close(ours, theirs, scale=1):
        assert_allclose(ours / scale, theirs / scale, rtol=tolerance, atol=tolerance)

    assert res.converged and sorted(res.params.index) == sorted(names)
    assert (res.nobs, res.n_entities, res.n_instruments) == (dense.nobs, len(dense.z), want.count)
    se = np.sqrt(np.diag(want.cov))
    close(res.params[names], want.params, se)
    close(res.cov_params().loc[names, names], want.cov, np.outer(se, se))
    close(res.influence_function[names], want.influence, se)
    if options.get("steps") != "cue" or options.get("homoskedastic"):
        close(res.hansen_test().statistic, want.hansen())
    else:
        close(res.hansen_test().statistic, 2 * want.cue(want.params))
    close(res.sargan_test().statistic, want.sargan)
    assert res.hansen_test().df == want.count - len(names)
    if len(dense.responses) == 1:
        for order in (1, 2):
            close(res.ar_test(order).statistic, want.ar(order))
    if not groups:
        classical = model.fit("nonrobust", **options).cov_params().loc[names, names]
        close(classical, want.classical, np.outer(se, se))
    return res, want
