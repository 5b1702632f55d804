"""The bootstrap: draw entities or clusters with replacement, and estimate again."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dynpanel import _parallel
from dynpanel._options import count, listing
from dynpanel._typing import Array, Codes
from dynpanel.core.fit import Estimates
from dynpanel.exceptions import DynpanelError, warn
from dynpanel.panel.source import Source
from dynpanel.panel.values import Values
from dynpanel.postestimation.coefficients import read_alpha
from dynpanel.postestimation.derived import DerivedResults
from dynpanel.postestimation.dynamics import read_dynamics

if TYPE_CHECKING:
    from dynpanel.base.results import PanelResults

Statistic = Callable[[Any], Any]


@dataclass(frozen=True)
class Refit:
    """All that it takes to repeat a fit on other entities. Workers receive it by pickle."""

    kind: type
    source: Source
    options: dict[str, Any]
    fit_options: dict[str, Any]
    names: list[str]
    places: Codes  # in its grid, of each entity that can be drawn; -1 if it has none
    first_stage: Refit | None  # if that came fitted

    @classmethod
    def of(cls, results: PanelResults, entities: pd.Index) -> Refit:
        """Read it from a fit. Levels, centres and knots stay, so that coefficients compare."""
        model, state, first = results.live_model(), results.record, _fitted_stage(results)
        return cls(
            type(model),
            replace(model.source, frame=None, placement=None, memory=state.recipe.memory),
            {name: v for name, v in model.options.items() if first is None or v is not first},
            {"cov_type": results.cov_type, "use_t": results.use_t, **state.fit_options},
            state.names,
            model.design.index.entities.get_indexer(entities),
            None if first is None else cls.of(first, entities),
        )

    def __call__(self, drawn: Codes, clusters: Codes) -> PanelResults:
        """Fit to the entities drawn. Each is labelled by its place in the draw, in both stages."""
        places, options = self.places[drawn], dict(self.options)
        own = np.argsort(places, kind="stable")[np.count_nonzero(places < 0) :]
        if self.first_stage:
            options["first_stage"] = self.first_stage(drawn, clusters)
        clustered = self.fit_options["cov_type"] == "cluster"
        groups = {"groups": Values(clusters[own][None], ())} if clustered else None
        model = self.kind(self.source.take(places[own], own), **options)
        results = model.fit(cov_kwds=groups, **self.fit_options)
        if (names := results.record.names) != self.names:
            odd = listing(sorted({*names} ^ {*self.names}))
            raise DynpanelError(f"The draw and the sample do not both identify {odd}.")
        return results


def _fitted_stage(results: PanelResults) -> PanelResults | None:
    """Return the first stage, if the model was given it as results."""
    first = results.live_model().options.get("first_stage")
    if first is None or isinstance(first, str):
        return None
    if not hasattr(first, "live_model"):
        raise DynpanelError(
            "A first stage from another package cannot be fitted again on each draw. Name one "
            "instead, as in first_stage='system'."
        )
    return first


def _population(results: PanelResults) -> tuple[pd.Index, Codes]:
    """Return the entities that either stage uses, and their clusters, numbered from 0."""
    first, entities = _fitted_stage(results), results.record.entities
    assert entities is not None  # they go with the data, which _fitted_stage has asked for
    if (clusters := results.record.clusters.codes) is not None:  # they cover the first stage too
        return entities, np.unique(clusters, return_inverse=True)[1]
    entities = entities if first is None else entities.union(_population(first)[0])
    return entities, np.arange(len(entities))


@dataclass(frozen=True)
class Resampler:
    """One draw as a function of its number, so that any worker can make it."""

    refit: Refit
    clusters: Codes  # of each entity that can be drawn, numbered from 0
    statistic: Statistic | None
    names: list[str]
    seed: int

    def __call__(self, number: int) -> tuple[Array | None, str, str]:
        rng, sizes = np.random.default_rng([self.seed, number]), np.bincount(self.clusters)
        times = np.bincount(rng.integers(len(sizes), size=len(sizes)), minlength=len(sizes))
        repeats = times[self.clusters]
        drawn = np.arange(len(repeats)).repeat(repeats)
        # A cluster that is drawn twice becomes two: the k-th copies of its entities form the k-th.
        copy = np.arange(len(drawn)) - (repeats.cumsum() - repeats)[drawn]
        clusters = (times.cumsum() - times)[self.clusters[drawn]] + copy
        return _parallel.attempt(lambda: self._values(self.refit(drawn, clusters)))

    def _values(self, results: PanelResults) -> Array:
        if not results.converged:
            raise DynpanelError(_parallel.NOT_CONVERGED)
        names, values = _evaluate(self.statistic, results)
        if names != self.names:
            raise DynpanelError("The statistic has other entries than it has in the sample.")
        return values


def _evaluate(statistic: Statistic | None, results: PanelResults) -> tuple[list[str], Array]:
    """Return the names and the values of the statistic, which by default is the coefficients."""
    if statistic is None:
        names, values = results.record.names, results.record.params
    else:
        found = statistic(results)
        values = np.atleast_1d(found)
        if values.ndim != 1 or values.dtype.kind not in "biuf" or not values.size:
            raise DynpanelError("statistic must return a number, a Series or a flat array.")
        labelled = isinstance(found, pd.Series)
        names = list(map(str, found.index)) if labelled else [f"s{i}" for i in range(len(values))]
    if bad := [name for name, fine in zip(names, np.isfinite(values), strict=True) if not fine]:
        raise DynpanelError(f"The value of {listing(bad)} is not finite.")
    return names, values.astype(float)


def bootstrap(
    self: PanelResults,
    replications: int = 500,
    seed: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    *,
    statistic: Statistic | None = None,
    progress: bool = True,
) -> BootstrapResults:
    """Draw entities with replacement, and repeat the whole estimation with the same options.

    After ``cov_type="cluster"`` it draws the clusters. Both stages of a two-stage fit are estimated
    again, also if the first came fitted.

    Parameters
    ----------
    replications : int, default 500
    seed : int, optional
        One seed gives the same draws on any number of workers.
    n_jobs : int, optional
        The number of joblib's workers, or -1 for every core. By default 1, unless
        ``joblib.parallel_config`` says otherwise.
    statistic : callable, optional
        Takes results and returns a number, a Series or a flat array, to bootstrap in place of the
        coefficients.
    progress : bool, default True
        Show a progress bar.

    Returns
    -------
    BootstrapResults

    Warns
    -----
    DynpanelWarning
        If a draw cannot be fitted, does not converge, or loses a regressor. It is left out.
        Warnings in the draws that remain are given once, with their number.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.DifferenceGMM.from_formula("n ~ L.n + k", firms, entity="firm", time="year").fit()
    >>> boot = res.bootstrap(10, seed=1)
    >>> boot.draws.shape, boot.long_run().conf_int().shape
    ((10, 2), (1, 2))
    """
    replications, seed = count("replications", replications, 2), _parallel.read_seed(seed)
    if statistic is not None and not callable(statistic):
        raise DynpanelError("statistic must be a function that takes results.")
    (entities, codes), (names, values) = _population(self), _evaluate(statistic, self)
    task = Resampler(Refit.of(self, entities), codes, statistic, names, seed)
    found, errors, cautions = zip(*_parallel.run(task, replications, n_jobs, progress), strict=True)
    failures = dict(Counter(filter(None, errors)).most_common())
    good = [number for number, error in enumerate(errors) if not error]
    notes = [
        f"{len(good):,} draws of {codes.max() + 1:,} values of {self.record.clusters.name}, with "
        f"seed {seed}. The intervals are percentiles of the draws; the tests use their covariance."
    ]
    notes += ["The fit itself did not converge."] * (not self.converged)
    if warned := Counter(filter(None, (cautions[number] for number in good))):
        notes.append(f"{warned.total():,} draws gave a warning. {_parallel.commonest(warned)}")
        warn(notes[-1])
    if failures:
        failed = f"{replications - len(good):,} of {replications:,} bootstrap draws failed"
        if len(good) < 2:
            raise DynpanelError(f"{failed}. {_parallel.commonest(failures)}")
        notes.append(f"{failed}, and are left out. {_parallel.commonest(failures)}")
        warn(notes[-1])
    draws = pd.DataFrame([found[number] for number in good], pd.Index(good, name="draw"), names)
    fit = self if statistic is None else None
    return BootstrapResults("Bootstrap", values, draws, self, failures, notes, fit)


class BootstrapResults(DerivedResults):
    """Estimates with their bootstrap distribution, as `PanelResults.bootstrap` returns them.

    ``params`` are the sample's own. ``bse``, ``cov_params``, ``t_test`` and ``wald_test`` use the
    covariance of the draws, and ``conf_int`` their percentiles.

    Attributes
    ----------
    draws : DataFrame
        A row for each draw that succeeded.
    n_failed : int
    failures : dict
        The number of failed draws, by reason.

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.DifferenceGMM.from_formula("n ~ L.n + k", firms, entity="firm", time="year").fit()
    >>> boot = res.bootstrap(10, seed=1)
    >>> boot.params.equals(res.params), boot.n_failed
    (True, 0)
    """

    def __init__(
        self,
        title: str,
        values: Array,
        draws: pd.DataFrame,
        like: DerivedResults | PanelResults,
        failures: dict[str, int],
        notes: Sequence[str],
        fit: PanelResults | None,
    ) -> None:
        cov = np.atleast_2d(np.cov(draws.to_numpy(), rowvar=False))
        self.record = Estimates(list(draws), values, cov, like.use_t)
        self.df_resid_inference = like.df_resid_inference
        self._origin = like._origin
        self.failures, self.n_failed = failures, sum(failures.values())
        self._title, self._draws, self._remarks = title, draws, list(notes)
        self._fit = fit  # None unless the draws are of its coefficients

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each draw that succeeded."""
        return self._draws.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ``alpha / 2`` and ``1 - alpha / 2`` quantiles of the draws."""
        tail = read_alpha(alpha) / 2
        ends = np.quantile(self._draws.to_numpy(), [tail, 1 - tail], axis=0)
        return pd.DataFrame(ends.T, self.record.names)

    def long_run(self) -> BootstrapResults:
        """Return the long-run effects of `PanelResults.long_run`, computed in each draw.

        They are ratios, so trust their percentiles more than their standard errors. Draws whose
        dynamics are not stable stay in, with a warning.
        """
        if self._fit is None:
            raise DynpanelError("Long-run effects need draws of the coefficients themselves.")
        own, dynamics = self._fit.long_run(), read_dynamics(self._fit.record)
        coefficients = self._draws.to_numpy().reshape(-1, *self._fit.record.coefficients.shape)
        totals = np.array([dynamics.autoregressive(draw).sum(axis=0) for draw in coefficients])
        effects = np.linalg.solve(totals, coefficients @ dynamics.inputs.sum(axis=0))
        notes = list(self._remarks)
        if unstable := sum(dynamics.largest_root(draw) >= 1 for draw in coefficients):
            notes.append(
                f"In {unstable:,} of {len(effects):,} draws the dynamics are not stable, so there "
                "is no long run. Their ratios are kept; they inflate the standard errors, and may "
                "turn an interval's sign."
            )
            warn(notes[-1])
        params = own.params
        draws = pd.DataFrame(effects.reshape(len(effects), -1), self._draws.index, params.index)
        title = f"{own._title}, bootstrap"
        own.use_t = self.use_t
        return BootstrapResults(title, params.to_numpy(), draws, own, self.failures, notes, None)
