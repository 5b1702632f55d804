"""A quick fit, and its comparison with the right one."""

import warnings

from numpy.testing import assert_allclose

import dynpanel as dp
from tests.panels import KEYS


def fit(data, formula="y ~ L.y + x", estimator=dp.DifferenceGMM, **options):
    if estimator in (dp.DifferenceGMM, dp.SystemGMM):
        options["collapse"] = True
    return estimator.from_formula(formula, data, **KEYS | options).fit()


def quiet(*args, **options):
    """Fit, and fail on any warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", dp.DynpanelWarning)
        return fit(*args, **options)


def assert_same(res, right, rtol=1e-9):
    assert res.nobs == right.nobs
    assert_allclose([res.params, res.bse], [right.params, right.bse], rtol)
