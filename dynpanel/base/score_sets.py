"""The results of estimators whose confidence sets invert the robust score test."""

import numpy as np

from dynpanel._typing import Array
from dynpanel.base.results import PanelResults
from dynpanel.base.state import FitState, RobustTest
from dynpanel.core.weak_iv.score_profile import (
    Covariance,
    EstimatingEquations,
    Rows,
    ScoreProfile,
    score_profile,
)
from dynpanel.exceptions import DynpanelError, IdentificationError, InstrumentWarning
from dynpanel.findings import Finding, collecting, note, warning
from dynpanel.postestimation.coefficients import shown_topics
from dynpanel.postestimation.confidence_sets import (
    ConfidenceSet,
    Target,
    persistence,
    read_target,
    two_way_refusal,
)
from dynpanel.postestimation.diagnosis import LEVEL

_TOPIC = "Wald interval"
_FIRST_STEP = 0.7  # of the table, in standard errors
_FIRST_STEP_IN_PERSISTENCE = 0.05  # at most


class ScoreState(FitState):
    """The state of a fit with one response, which can state its estimating equations."""

    def equations(self) -> EstimatingEquations:
        """Return the equations that the estimate solves."""
        raise NotImplementedError

    def robust_test(self, target: Target) -> RobustTest:
        def covariance(coefs: Array, rows: Rows) -> tuple[Array, Array]:
            return coefs, self.design.partitions.outer(self.clusters(), rows)

        held = target.combinations[0]
        profile = self.keep(
            f"profile of {held.tolist()}", lambda: self.profile_of(held, covariance)
        )
        return target.tested_by(profile, held), False

    def profile_of(self, held: Array, covariance: Covariance) -> ScoreProfile:
        """Return the table over a combination of the coefficients. A second stage extends it."""
        if reason := two_way_refusal(self.record):
            raise DynpanelError(reason)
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

    @property
    def _checks_its_set(self) -> bool:
        """Whether every summary compares the Wald interval with the set."""
        return False

    def _checks(self) -> list[Finding]:
        return super()._checks() + self._set_findings()

    def _set_remarks(self) -> list[str]:
        return [found.finding for found in self._set_findings() if found.status == "note"]

    def _set_findings(self) -> list[Finding]:
        """Give the persistence's set, as a warning if it is much wider than the Wald interval."""
        if not self._checks_its_set or self._sets:  # which the tables show
            return []
        term = None if persistence(self._record).any() else self._record.names[0]
        try:
            target = read_target(self._record, term, False)
            found = self._set_of(target, LEVEL)
        except DynpanelError as error:
            return [warning(_TOPIC, "instruments", f"Its z tests cannot be checked. {error}")]
        remedy = "Report each term's confidence_set()."
        if found.wald_is_reliable and not found.is_wider:
            return [note(_TOPIC, found.statement)]
        text = f"The Wald intervals and p-values are not reliable. {found.statement}"
        return [warning(_TOPIC, "instruments", text, remedy, category=InstrumentWarning)]
