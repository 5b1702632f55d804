"""The start of the sweep in docs/studies/sweep.py, on smaller panels."""

from functools import cache

import pytest

from tests.sweep.cases import choose
from tests.sweep.estimators import ESTIMATORS
from tests.sweep.outcomes import Verdict, run

N_ENTITIES = 3000
PER_ESTIMATOR = 4


@cache
def outcomes(position):
    estimator = ESTIMATORS[position]
    return [run(choose(estimator, seed), N_ENTITIES, seed) for seed in range(PER_ESTIMATOR)]


EACH_ESTIMATOR = pytest.mark.parametrize(
    "position", range(len(ESTIMATORS)), ids=[estimator.name for estimator in ESTIMATORS]
)


@EACH_ESTIMATOR
def test_no_fit_misses_the_truth_silently(position):
    assert not [str(o) for o in outcomes(position) if o.verdict is Verdict.MISSED]


@EACH_ESTIMATOR
def test_valid_cases_recover_the_truth_even_if_they_warn(position):
    valid = [o for o in outcomes(position) if o.case.is_valid]
    assert not [str(o) for o in valid if o.verdict is Verdict.REFUSED or not o.is_near_truth]


def test_valid_and_well_populated_cases_seldom_warn():
    everything = [o for position in range(len(ESTIMATORS)) for o in outcomes(position)]
    valid = [o for o in everything if o.case.is_valid and not o.case.shape.is_thin]
    warned = [str(o) for o in valid if o.verdict is Verdict.WARNED]
    assert len(warned) < 0.05 * len(valid), "\n".join(warned)
