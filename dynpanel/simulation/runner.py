"""Draw samples from a design, and fit several estimators to each."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from dynpanel._options import count, flag, listing
from dynpanel.base.results import PanelResults, tests_of
from dynpanel.exceptions import DynpanelError
from dynpanel.inference import HypothesisTest
from dynpanel.runtime import replications as _parallel
from dynpanel.simulation.design import LONG_RUN, SimulationDesign, check_between
from dynpanel.simulation.measures import summarize

Estimators = Mapping[str, Callable[[Any], Any]]


class Row(NamedTuple):
    """A parameter or a test of one fit. A test has no true value, and a failed fit no name."""

    name: str = ""
    true: float = math.nan
    estimate: float = math.nan
    std_err: float = math.nan
    pvalue: float = math.nan
    failure: str = ""


@dataclass(frozen=True)
class Experiment:
    """One replication as a function of its number, so that any worker can run it."""

    design: SimulationDesign
    estimators: Estimators
    seed: int
    long_run: bool
    tests: bool

    def __call__(self, number: int) -> list[tuple[Any, ...]]:
        data, truth = _read_sample(self.design(np.random.default_rng([self.seed, number])))
        table = []
        for label, estimator in self.estimators.items():
            rows, failure, found = _parallel.attempt(partial(self._fit, estimator, data, truth))
            warning = found[0].message if found else ""
            if rows is None:
                rows = [Row(failure=failure)]
            table += [(number, label, *row, warning) for row in rows]
        return table

    def _fit(self, estimator: Any, data: pd.DataFrame, truth: dict[str, float]) -> list[Row]:
        returned = estimator(data.copy())  # so that no estimator sees what another one changed
        parts = returned if type(returned) in (tuple, list) else [returned]
        rows = [row for part in parts for row in self._rows(part, truth)]
        names = [row.name for row in rows]
        if not rows:
            raise DynpanelError(f"No estimate is named as a true parameter is: {listing(truth)}.")
        if len(set(names)) < len(names):
            raise DynpanelError(f"The estimator returned {max(names, key=names.count)!r} twice.")
        if not all(getattr(part, "converged", True) for part in parts):
            return [row._replace(failure=_parallel.NOT_CONVERGED) for row in rows]
        return rows

    def _rows(self, part: Any, truth: dict[str, float]) -> Iterator[Row]:
        if isinstance(part, HypothesisTest):
            yield _test_row(part)
            return
        params = part if isinstance(part, pd.Series) else getattr(part, "params", None)
        if not isinstance(params, pd.Series):
            raise DynpanelError(
                "An estimator must return results whose params are a Series, not "
                f"{type(part).__name__}. Is .fit() missing?"
            )
        df = _degrees_of_freedom(part)
        yield from _parameter_rows(params, getattr(part, "bse", None), truth, df)
        if self.long_run and isinstance(part, PanelResults):
            yield from _parameter_rows(*_long_run(part), truth, df)
        if self.tests and isinstance(part, PanelResults):
            yield from (_test_row(test) for test in tests_of(part) if test.df != 0)


def _read_sample(sample: Any) -> tuple[pd.DataFrame, dict[str, float]]:
    is_pair = isinstance(sample, tuple) and len(sample) == 2
    has_data = is_pair and isinstance(sample[0], pd.DataFrame)
    if not has_data or not isinstance(sample[1], pd.Series | Mapping):
        raise DynpanelError(
            "A design must return a DataFrame and the true parameters, as in "
            "return data, {'L.y': 0.5, 'x': 1}."
        )
    data, truth = sample
    values = {name: float(value) for name, value in truth.items()}
    if bad := [name for name, value in values.items() if not math.isfinite(value)]:
        raise DynpanelError(f"The true value of {listing(bad)} is not finite. Leave it out.")
    return data, values


def _degrees_of_freedom(results: Any) -> float | None:
    """Return those of the results' t tests, or None if they use the normal distribution."""
    if not getattr(results, "use_t", False):
        return None
    return getattr(results, "df_resid_inference", None) or results.df_resid


def _long_run(results: PanelResults) -> tuple[pd.Series, pd.Series]:
    effects = results.long_run()
    return effects.params.add_prefix(LONG_RUN), effects.bse.add_prefix(LONG_RUN)


def _parameter_rows(
    params: pd.Series, bse: pd.Series | None, truth: dict[str, float], df: float | None
) -> Iterator[Row]:
    std_errs = {} if bse is None else dict(bse.items())
    for name, estimate in params.items():
        if name not in truth:
            continue
        std_err = std_errs.get(name, math.nan)
        row = Row(name, truth[name], estimate, std_err)
        if not math.isfinite(estimate):
            yield row._replace(failure="The estimate is not finite.")
        elif name in std_errs and not 0 < std_err < math.inf:
            yield row._replace(failure="It has no standard error.")
        else:
            t = abs(estimate - truth[name]) / std_err
            tail = special.ndtr(-t) if df is None else special.stdtr(df, -t)
            yield row._replace(pvalue=2 * tail)


def _test_row(test: HypothesisTest) -> Row:
    reason = test.reason
    if not reason and math.isnan(test.pvalue):
        reason = "its statistic is not a number"
    failure = f"The test is not available: {reason}." if reason else ""
    return Row(test.name, estimate=test.statistic, pvalue=test.pvalue, failure=failure)


def replicate(
    design: SimulationDesign,
    estimators: Estimators,
    replications: int = 1000,
    seed: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    *,
    long_run: bool = False,
    tests: bool = True,
    progress: bool = True,
) -> pd.DataFrame:
    """Return every estimate of a Monte Carlo study. The arguments are those of `monte_carlo`.

    Returns
    -------
    DataFrame
        A row for each ``replication``, ``estimator`` and ``name`` of a parameter or test. It has
        the ``true`` value, the ``estimate``, its ``std_err``, and the ``pvalue`` of the true value.
        A test has its statistic as the estimate, and no true value. ``failure`` says why a row
        does not count, and ``warning`` holds the fit's first warning. A fit that raised an error
        has one row, with an empty name.

    Examples
    --------
    >>> import dynpanel as dp
    >>> def gmm(data):
    ...     return dp.DifferenceGMM.from_formula("y ~ L.y + x", data).fit()
    >>> design = dp.simulation.KripfganzSchwarz()
    >>> draws = dp.simulation.replicate(design, {"GMM": gmm}, 2, seed=1, tests=False)
    >>> draws[["replication", "name", "true"]].values.tolist()
    [[0, 'L.y', 0.4], [0, 'x', 0.6], [1, 'L.y', 0.4], [1, 'x', 0.6]]
    """
    if isinstance(design, type) or not callable(design):
        raise DynpanelError(
            "design must be something to call with a seed, such as KripfganzSchwarz(), with its "
            "parentheses, or a function that returns a DataFrame and the true parameters."
        )
    named = isinstance(estimators, Mapping) and all(isinstance(key, str) for key in estimators)
    if not named or not estimators or not all(map(callable, estimators.values())):
        raise DynpanelError(
            "estimators must be a dict of names and functions of the data, as in "
            "{'GMM': lambda data: SystemGMM.from_formula('y ~ L.y + x', data).fit()}."
        )
    seed = _parallel.read_seed(seed)
    experiment = Experiment(
        design, dict(estimators), seed, flag("long_run", long_run), flag("tests", tests)
    )
    tables = _parallel.run(experiment, count("replications", replications), n_jobs, progress)
    columns = ["replication", "estimator", *Row._fields, "warning"]
    draws = pd.DataFrame([row for table in tables for row in table], columns=columns)
    draws.attrs["seed"] = seed
    return draws


def monte_carlo(
    design: SimulationDesign,
    estimators: Estimators,
    replications: int = 1000,
    seed: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    *,
    alpha: float = 0.05,
    long_run: bool = False,
    tests: bool = True,
    progress: bool = True,
) -> pd.DataFrame:
    """Compare estimators on samples from a design.

    Parameters
    ----------
    design : callable
        Takes a NumPy ``Generator``. Returns a DataFrame, and the true parameters by name.
    estimators : dict of callable
        By name. Each takes the DataFrame and returns fitted results: anything with ``params`` and
        ``bse``, or just a Series of estimates. In a tuple it may add more of those, and tests.
    replications : int, default 1000
    seed : int, optional
        Replication ``r`` uses ``numpy.random.default_rng([seed, r])``, on any number of workers.
    n_jobs : int, optional
        The number of joblib's workers, or -1 for every core. By default 1, unless
        ``joblib.parallel_config`` says otherwise.
    alpha : float, default 0.05
        The nominal size of the tests.
    long_run : bool, default False
        Add the long-run effects. The design names their true values as in ``"long run: x"``.
    tests : bool, default True
        Add the specification tests that the results' summary shows.
    progress : bool, default True
        Show a progress bar.

    Returns
    -------
    DataFrame
        As `summarize` describes: a row for each estimator and each of its tests and of its
        parameters with a true value.

    Warns
    -----
    DynpanelWarning
        If a fit raises an error or does not converge. It is counted under ``failed``.

    Examples
    --------
    >>> import dynpanel as dp
    >>> def gmm(data):
    ...     return dp.SystemGMM.from_formula("y ~ L.y + x | f", data).fit()
    >>> table = dp.simulation.monte_carlo(dp.simulation.KripfganzSchwarz(), {"GMM": gmm}, 5, seed=1)
    >>> table.loc["GMM", "used"].head(3).to_dict()
    {'L.y': 5, 'x': 5, 'f': 5}
    """
    check_between("alpha", alpha, 0, 1)
    options = {"long_run": long_run, "tests": tests, "progress": progress}
    return summarize(replicate(design, estimators, replications, seed, n_jobs, **options), alpha)
