"""Estimates with their bootstrap distribution. ``base/resampling.py`` makes the draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dynpanel._typing import Array
from dynpanel.core.fit import Estimates, Fit
from dynpanel.exceptions import DynpanelError
from dynpanel.findings import Finding, report, warning
from dynpanel.postestimation.coefficients import read_alpha, state_of
from dynpanel.postestimation.derived import DerivedResults, Origin
from dynpanel.postestimation.dynamics import long_run, read_dynamics


def from_draws(
    values: Array, draws: pd.DataFrame, use_t: bool, found: Sequence[Finding]
) -> Estimates:
    """Return the sample's values, with the covariance of the draws."""
    cov = np.atleast_2d(np.cov(draws.to_numpy(), rowvar=False))
    return Estimates(list(draws), values, cov, use_t, findings=tuple(found))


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
            from_draws(sample.record.params, draws, self.use_t, found),
            self.df_resid_inference,
            sample.origin,
            f"{effects.title}, bootstrap",
            self._state.remarks,
            draws=draws,
            failures=self.failures,
        )
        state_of(resampled).inherit(lambda: self.findings)
        return resampled
