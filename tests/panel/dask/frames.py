"""The ways in which Dask may hold a panel, and the comparison with its fit in memory."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd

from tests.panels import KEYS


def by_entity(frame, n_partitions=3):
    """Return partitions of whole entities, which need no shuffle."""
    return from_frames(frame.groupby(frame.id * n_partitions // (frame.id.max() + 1)))


def by_year(frame):
    return from_frames(frame.sample(frac=1, random_state=0).groupby("year"))


def from_frames(groups):
    return dd.from_map(pd.DataFrame.copy, [own for _, own in groups])


def with_warnings(make):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        made = make()
    return made, sorted(str(w.message) for w in caught if "dynpanel" in w.category.__module__)


def assert_same_fit(estimator, formula, frame, lazy, fit=None, **options):
    """Fit both tables, compare all that the summary and the warnings say, and return both."""

    def fitted(data):
        results = estimator.from_formula(formula, data, **KEYS | options).fit(**fit or {})
        return results, str(results.summary())

    (wanted, wanted_summary), wanted_warnings = with_warnings(lambda: fitted(frame))
    (got, got_summary), got_warnings = with_warnings(lambda: fitted(lazy))
    pd.testing.assert_series_equal(got.params, wanted.params, rtol=1e-8, atol=1e-10)
    scale = np.outer(wanted.bse, wanted.bse)
    np.testing.assert_allclose(got.cov_params() / scale, wanted.cov_params() / scale, atol=1e-8)
    pd.testing.assert_frame_equal(got.sample, wanted.sample)
    for own, other in zip(got._summary_tests(), wanted._summary_tests(), strict=True):
        np.testing.assert_allclose(own.statistic, other.statistic, rtol=1e-8)
    assert got_summary == wanted_summary
    assert got_warnings == wanted_warnings
    return got, wanted
