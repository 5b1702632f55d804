"""The bootstrap: draw entities or clusters with replacement, and estimate again."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._options import count, listing
from dynpanel._typing import Array, Codes
from dynpanel.base.model import PanelModel
from dynpanel.base.state import FitState
from dynpanel.base.stored import StoredResults
from dynpanel.core.fit import Estimates, Fit
from dynpanel.exceptions import DynpanelError
from dynpanel.findings import (
    Finding,
    coefficients_only,
    collecting,
    report,
    warning,
    warning_topics,
)
from dynpanel.panel.read.source import Source
from dynpanel.panel.read.values import Values
from dynpanel.postestimation.coefficients import read_alpha, state_of
from dynpanel.postestimation.derived import DerivedResults, Origin, weight_remarks
from dynpanel.postestimation.dynamics import long_run, read_dynamics
from dynpanel.runtime import replications as _parallel

Statistic = Callable[[Any], Any]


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
        estimates: Estimates,
        df: int,
        origin: Origin,
        title: str,
        remarks: Sequence[str],
        *,
        draws: pd.DataFrame,
        failures: dict[str, int],
        fit: Fit | None = None,
    ) -> None:
        super().__init__(estimates, df, origin, title, remarks)
        self.failures = failures
        self.n_failed = sum(failures.values())
        self._draws = draws
        self._fit = fit  # None unless the draws are of its coefficients

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each draw that succeeded."""
        return self._draws.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ``alpha / 2`` and ``1 - alpha / 2`` quantiles of the draws."""
        tail = read_alpha(alpha) / 2
        ends = np.quantile(self._draws.to_numpy(), [tail, 1 - tail], axis=0)
        return pd.DataFrame(ends.T, self._record.names)

    def long_run(self) -> BootstrapResults:
        """Return the long-run effects of `PanelResults.long_run`, computed in each draw.

        They are ratios, so trust their percentiles more than their standard errors. Draws whose
        dynamics are not stable stay in, with a warning.
        """
        if self._fit is None:
            raise DynpanelError("Long-run effects need draws of the coefficients themselves.")
        effects = long_run(self._fit, self.df_resid_inference)
        sample = state_of(effects)
        dynamics = read_dynamics(self._fit)
        coefficients = self._draws.to_numpy().reshape(-1, *self._fit.coefficients.shape)
        a_sums = np.array([dynamics.autoregressive(draw).sum(axis=0) for draw in coefficients])
        b_sums = coefficients @ dynamics.inputs.sum(axis=0)
        ratios = np.linalg.solve(a_sums, b_sums).reshape(len(coefficients), -1)
        draws = pd.DataFrame(ratios, self._draws.index, sample.record.names)

        found = []
        n_unstable = sum(dynamics.largest_root(draw) >= 1 for draw in coefficients)
        if n_unstable:
            finding = (
                f"In {n_unstable:,} of {len(draws):,} draws the dynamics are not stable, so there "
                "is no long run. Their ratios are kept; they inflate the standard errors, and may "
                "turn an interval's sign."
            )
            found.append(warning("Unstable draws", "stability", finding))
        report(found)
        for entry in sample.record.findings:
            found.append(replace(entry, invalid_errors=()) if entry.bootstrap_cures else entry)
        resampled = BootstrapResults(
            _from_draws(sample.record.params, draws, self.use_t, found),
            self.df_resid_inference,
            sample.origin,
            f"{effects.title}, bootstrap",
            self._state.remarks,
            draws=draws,
            failures=self.failures,
        )
        state_of(resampled).inherit(lambda: self.findings)
        return resampled


def _from_draws(
    values: Array, draws: pd.DataFrame, use_t: bool, found: Sequence[Finding]
) -> Estimates:
    """Return the sample's values, with the covariance of the draws."""
    cov = np.atleast_2d(np.cov(draws.to_numpy(), rowvar=False))
    return Estimates(list(draws), values, cov, use_t, findings=tuple(found))


# ----- Making the draws


@dataclass(frozen=True)
class Refit:
    """All that it takes to repeat a fit on other entities. Workers receive it by pickle."""

    kind: type[PanelModel]
    source: Source
    options: dict[str, Any]
    fit_options: dict[str, Any]
    names: list[str]
    places: Codes  # in its source, of each entity that can be drawn; -1 if that lacks it
    first_stage: Refit | None  # if that came fitted

    @classmethod
    def of(cls, state: FitState, entities: pd.Index) -> Refit:
        """Read it from a fit. Levels, centres and knots stay, so that coefficients compare."""
        model = state.model()
        fit = state.record
        first = _fitted_stage(model)
        options = dict(model.options)
        if first is not None:
            del options["first_stage"]
        return cls(
            kind=type(model),
            source=replace(model.source, frame=None, placement=None, learnt=fit.recipe.memory),
            options=options,
            fit_options={"cov_type": fit.cov_type, "use_t": fit.use_t, **fit.fit_options},
            names=fit.names,
            places=model.design.index.entities.get_indexer(entities),
            first_stage=None if first is None else cls.of(first, entities),
        )

    @cached_property
    def _model(self) -> PanelModel:
        """The sample's model. Each worker makes its own, which has no table to send along."""
        with collecting(pass_on=False):
            return self.kind(self.source, **self.options)

    def __call__(self, drawn: Codes, clusters: Codes) -> StoredResults:
        """Fit to the entities drawn. Each is labelled by its place in the draw, in both stages."""
        places = self.places[drawn]
        labels = np.flatnonzero(places >= 0)
        labels = labels[np.argsort(places[labels], kind="stable")]  # which keeps cohorts together
        panel = self.source.panel.take(places[labels], labels)
        if self.first_stage is None:
            model = self._model.of_draw(panel, places[labels])
        else:
            first = self.first_stage(drawn, clusters)
            model = self.kind(replace(self.source, panel=panel), first_stage=first, **self.options)
        cov_kwds = None
        if self.fit_options["cov_type"] == "cluster":
            cov_kwds = {"groups": Values(clusters[labels][None], ())}
        results = model.fit(cov_kwds=cov_kwds, **self.fit_options)
        names = state_of(results).record.names
        if names != self.names:
            odd = listing(sorted({*names} ^ {*self.names}))
            raise DynpanelError(f"The draw and the sample do not both identify {odd}.")
        return results


def _fitted_stage(model: PanelModel) -> FitState | None:
    """Return the first stage, if the model was given it as results."""
    first = model.options.get("first_stage")
    if first is None or isinstance(first, str):
        return None
    if not isinstance(first, StoredResults):
        raise DynpanelError(
            "A first stage from another package cannot be fitted again on each draw. Name one "
            "instead, as in first_stage='system'."
        )
    return state_of(first)


def _population(state: FitState) -> tuple[pd.Index, Codes]:
    """Return the entities that either stage uses, and their clusters, numbered from 0."""
    if state.record.two_way is not None:
        raise DynpanelError(
            "The bootstrap draws one kind of cluster, so it cannot follow two-way or dyadic "
            "clusters. Use the fit's own standard errors, or cluster by one column."
        )
    first = _fitted_stage(state.model())
    entities = state.record.entities
    assert entities is not None  # they go only with the data
    codes = state.record.clusters.codes
    if codes is not None:  # they cover the first stage too
        return entities, np.unique(codes, return_inverse=True)[1]
    if first is not None:
        entities = entities.union(_population(first)[0])
    return entities, np.arange(len(entities))


def _draw(clusters: Codes, rng: np.random.Generator) -> tuple[Codes, Codes]:
    """Draw as many clusters as there are, and return their entities and their new numbers."""
    n_clusters = clusters.max() + 1
    times = np.bincount(rng.integers(n_clusters, size=n_clusters), minlength=n_clusters)
    repeats = times[clusters]
    drawn = np.arange(len(clusters)).repeat(repeats)
    # A cluster that is drawn twice becomes two: the k-th copies of its entities form the k-th.
    copy = np.arange(len(drawn)) - (repeats.cumsum() - repeats)[drawn]
    first_number = times.cumsum() - times
    return drawn, first_number[clusters[drawn]] + copy


@dataclass(frozen=True)
class Resampler:
    """One draw as a function of its number, so that any worker can make it."""

    refit: Refit
    clusters: Codes  # of each entity that can be drawn, numbered from 0
    statistic: Statistic | None
    names: list[str]
    seed: int

    def __call__(self, number: int) -> tuple[Array | None, str, tuple[Finding, ...]]:
        drawn, clusters = _draw(self.clusters, np.random.default_rng([self.seed, number]))
        # A second stage's second step is weighted by the first stage's covariance.
        is_plain = self.statistic is None and self.refit.fit_options.get("second_steps") != 2
        with coefficients_only() if is_plain else nullcontext():
            return _parallel.attempt(lambda: self._values(self.refit(drawn, clusters)))

    def _values(self, results: StoredResults) -> Array:
        if not results.converged:
            raise DynpanelError(_parallel.NOT_CONVERGED)
        names, values = _evaluate(self.statistic, results)
        if names != self.names:
            raise DynpanelError("The statistic has other entries than it has in the sample.")
        return values


def _evaluate(statistic: Statistic | None, results: StoredResults) -> tuple[list[str], Array]:
    """Return the names and the values of the statistic, which by default is the coefficients."""
    if statistic is None:
        names = state_of(results).record.names
        values = state_of(results).record.params
    else:
        returned = statistic(results)
        values = np.atleast_1d(returned)
        if values.ndim != 1 or values.dtype.kind not in "biuf" or not values.size:
            raise DynpanelError("statistic must return a number, a Series or a flat array.")
        if isinstance(returned, pd.Series):
            names = [str(name) for name in returned.index]
        else:
            names = [f"s{i}" for i in range(len(values))]
    infinite = [names[j] for j in np.flatnonzero(~np.isfinite(values))]
    if infinite:
        raise DynpanelError(f"The value of {listing(infinite)} is not finite.")
    return names, values.astype(float)


def bootstrap(
    results: StoredResults,
    replications: int,
    seed: int | np.random.Generator | None,
    n_jobs: int | None,
    statistic: Statistic | None,
    progress: bool,
) -> BootstrapResults:
    """Make the draws that `PanelResults.bootstrap` describes."""
    replications = count("replications", replications, 2)
    seed = _parallel.read_seed(seed)
    if statistic is not None and not callable(statistic):
        raise DynpanelError("statistic must be a function that takes results.")
    state = state_of(results)
    fit = state.record
    entities, clusters = _population(state)
    names, values = _evaluate(statistic, results)
    task = Resampler(Refit.of(state, entities), clusters, statistic, names, seed)
    rows, errors, warned = zip(*_parallel.run(task, replications, n_jobs, progress), strict=True)
    good = [number for number, error in enumerate(errors) if not error]
    failures = dict(Counter(filter(None, errors)).most_common())
    found = _warnings_of_draws([warned[number] for number in good], fit.findings)
    if failures:
        failed = f"{replications - len(good):,} of {replications:,} bootstrap draws failed"
        if len(good) < 2:
            raise DynpanelError(f"{failed}. {_parallel.commonest(failures)}")
        finding = f"{failed}, and are left out. {_parallel.commonest(failures)}"
        found.append(warning("Failed draws", "convergence", finding))
    report(found)
    found += [f for f in fit.known_findings if f.invalid_errors and not f.bootstrap_cures]
    remark = (
        f"{len(good):,} draws of {clusters.max() + 1:,} values of {fit.clusters.name}, with "
        f"seed {seed}. The intervals are percentiles of the draws; the tests use their covariance."
    )
    draws = pd.DataFrame([rows[number] for number in good], pd.Index(good, name="draw"), names)
    resampled = BootstrapResults(
        _from_draws(values, draws, fit.use_t, found),
        results.df_resid_inference,
        state.origin,
        "Bootstrap",
        [remark, *weight_remarks(fit)],
        draws=draws,
        failures=failures,
        fit=fit.bare() if statistic is None else None,
    )
    state_of(resampled).inherit(lambda: results.findings)
    return resampled


def _warnings_of_draws(
    by_draw: Sequence[Sequence[Finding]], known: Sequence[Finding]
) -> list[Finding]:
    """Warn of what went wrong with the estimates of some draws, and not with the fit's own.

    A draw does not satisfy the null of a specification test, and its standard errors are not used,
    so neither says anything.
    """
    said = warning_topics(known)
    first_topics = []
    for found in by_draw:
        new = [f for f in found if f.kind not in ("test", "inference") and f.topic not in said]
        first_topics += [entry.topic for entry in new[:1]]
    if not first_topics:
        return []
    topics = Counter(first_topics)
    finding = f"{topics.total():,} draws gave a warning. {_parallel.commonest(topics)}."
    return [warning("Warnings in draws", "data", finding)]
