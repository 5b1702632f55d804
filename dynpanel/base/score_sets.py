"""The results of estimators whose confidence sets invert the robust score test."""

from collections.abc import Sequence

import numpy as np

from dynpanel._typing import Array
from dynpanel.base.results import PanelResults
from dynpanel.base.state import FitState
from dynpanel.core.fit import Fit
from dynpanel.core.weak_iv.score_profile import (
    Covariance,
    EstimatingEquations,
    Rows,
    ScoreProfile,
    ScoreTest,
    score_profile,
)
from dynpanel.exceptions import DynpanelError, IdentificationError, InstrumentWarning
from dynpanel.findings import Finding, collecting, note, warning
from dynpanel.postestimation.coefficients import shown_topics
from dynpanel.postestimation.confidence_sets import ConfidenceSet, Target, persistence, read_target
from dynpanel.postestimation.diagnosis import LEVEL

_TOPIC = "Wald interval"
_FIRST_STEP = 0.7  # of the table, in standard errors
_FIRST_STEP_IN_PERSISTENCE = 0.05  # at most


class ScoreState(FitState):
    """The state of a fit with one response, which can state its estimating equations."""

    def equations(self) -> EstimatingEquations:
        """Return the equations that the estimate solves."""
        raise NotImplementedError

    def score_test(self, target: Target) -> ScoreTest:
        """Return the tests behind a set. Their table is kept, and outlives the data."""

        def covariance(coefs: Array, rows: Rows) -> tuple[Array, Array]:
            return coefs, self.design.partitions.outer(self.clusters(), rows)

        held = target.combinations[0]
        profile = self.keep(
            f"profile of {held.tolist()}", lambda: self.profile_of(held, covariance)
        )
        return target.tested_by(profile, held)

    def profile_of(self, held: Array, covariance: Covariance) -> ScoreProfile:
        """Return the table over a combination of the coefficients. A second stage extends it."""
        _require_one_way(self.record)
        with collecting(pass_on=False):
            equations = self.equations()
        step = _FIRST_STEP * np.sqrt(held @ self.record.cov @ held)
        if persistence(self.record).any():
            step = np.fmin(step, _FIRST_STEP_IN_PERSISTENCE * np.abs(held).max())
        n_clusters = self.record.n_clusters
        profile = score_profile(equations, held, step, covariance, n_clusters) if step > 0 else None
        if profile is None:
            raise IdentificationError(
                "There is no confidence set: even with the persistence held, the data do not "
                "determine the other parameters, or the model fits exactly."
            )
        return profile


class ScoreSetResults(PanelResults):
    """Results whose confidence sets come from their state's score tests."""

    _state: ScoreState

    def confidence_set(
        self, term: str | None = None, alpha: float = 0.05, long_run: bool = False
    ) -> ConfidenceSet:
        """Return a confidence set that holds even if the data say little of the persistence.

        It has the values that the robust score test does not reject. It exists also where the
        search found no estimate.

        Parameters
        ----------
        term : str, optional
            A coefficient, or a linear combination such as ``"x + L.x"``. By default it is the
            persistence, the sum of the coefficients of the response's lags.
        alpha : float, default 0.05
            The significance level: 0.05 gives a 95% set.
        long_run : bool, default False
            Give the set of the regressor's long-run effect.

        Returns
        -------
        ConfidenceSet

        Examples
        --------
        >>> import dynpanel as dp
        >>> res = dp.BiasCorrected.from_formula(
        ...     "wks ~ L.wks + lwage", dp.datasets.load("wages"), entity="id", time="year"
        ... ).fit()
        >>> 0.2 in res.confidence_set(), 0.5 in res.confidence_set()
        (True, False)
        """
        return self._set_of(read_target(self._record, term, long_run), alpha, shown_topics(self))

    def _set_of(self, target: Target, alpha: float, topics: Sequence[str] = ()) -> ConfidenceSet:
        df = self.df_resid_inference if self.use_t else None
        return ConfidenceSet(self._state.score_test(target), target, alpha, df, False, topics)

    def _set_findings(self) -> list[Finding]:
        """Give the persistence's set, as a warning if it is much wider than the Wald interval."""
        if self._sets:  # the tables show it
            return []
        term = None if persistence(self._record).any() else self._record.names[0]
        try:
            target = read_target(self._record, term, False)
            found = ConfidenceSet(self._state.score_test(target), target, LEVEL, None, False)
        except DynpanelError as error:
            return [warning(_TOPIC, "instruments", f"Its z tests cannot be checked. {error}")]
        remedy = "Report each term's confidence_set()."
        if found.wald_is_reliable and not found.is_wider:
            return [note(_TOPIC, found.statement)]
        text = f"The Wald intervals and p-values are not reliable. {found.statement}"
        return [warning(_TOPIC, "instruments", text, remedy, category=InstrumentWarning)]


def set_remarks(results: object) -> list[str]:
    """Return the set for a table's notes, unless a warning leads to it already."""
    findings = results.findings if isinstance(results, ScoreSetResults) else ()
    return [found.finding for found in findings if (found.topic, found.status) == (_TOPIC, "note")]


def _require_one_way(fit: Fit) -> None:
    if fit.two_way is not None:
        raise DynpanelError(
            "There is no confidence set, since its test is not valid under two-way clusters. To "
            "check the Wald interval, fit with one of the two."
        )
