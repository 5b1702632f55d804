"""A partition's runs as the likelihoods read them: within entities and between them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynpanel._typing import Array, Codes, Mask
from dynpanel.panel.partitions import Partition
from dynpanel.qml.projection import Projection, Stratum
from dynpanel.qml.runs import Runs, Variables


@dataclass(frozen=True)
class RunData:
    """The data of a partition.

    Attributes
    ----------
    within : ndarray
        The responses, their lags and the regressors, less their means over each run: variables by
        periods by entities, with zeros off the runs.
    between : ndarray
        Variables by entities, as `Reader` lists them.
    """

    runs: Runs
    within: Array
    between: Array


class Reader:
    """Reads partitions. All strata get the same rows of ``between``, and choose among them later.

    The rows are, in the transformed likelihood and in that in ``levels``:

    ========== ================================== =============================================
    model      the means, less period 0's values  the means, time-invariant regressors, and a 1
    intercepts a 1, or a dummy for each start     the same
    projection the regressors' differences by     the differences, the means, the time-invariant
               period, and their model rows       regressors, and the regressors in period 0
    last       none                               the response in period 0
    ========== ================================== =============================================

    Any ``lag_gaps`` follow the regressors, among the differences and among the means.
    """

    def __init__(
        self, variables: Variables, projection: Projection, strata: Sequence[Stratum], levels: bool
    ) -> None:
        self.variables = variables
        self.levels = levels
        self._by_period = np.array(projection.by_period, dtype=np.intp)
        self._by_mean = np.array([*projection.by_mean, *projection.by_period], dtype=np.intp)
        self._span = max(stratum.span for stratum in strata)
        self._starts: Codes | None = None
        if len(variables.time_effects):
            self._starts = np.unique(np.concatenate([stratum.starts for stratum in strata]))
        self.n_model = len(variables.varying) + len(variables.invariant) + variables.intercept
        self.n_intercepts = 1 if self._starts is None else len(self._starts)

    def differences_after(self, span: int, n_rows: int) -> Mask:
        """Return which rows of ``between`` are differences of periods after ``span``."""
        n_paths = len(self._by_period) + len(self.variables.lag_gaps)
        later = np.tile(np.arange(self._span) >= span, n_paths)
        first = self.n_model + self.n_intercepts
        rows = np.zeros(n_rows, bool)
        rows[first : first + len(later)] = later
        return rows

    def read(self, part: Partition) -> RunData:
        """Return a partition's data."""
        runs = Runs(part)
        variables = self.variables
        m = len(variables.responses)
        stacked = part.stack(variables.varying)
        first = runs.first(stacked)
        y_0 = first[m : 2 * m]
        x_0 = runs.before(variables.regressors, first[2 * m :])
        x_by_period = stacked[2 * m + self._by_period]
        differences = runs.differences(x_by_period, x_0[self._by_period], self._span)
        means = runs.demean(stacked)
        ones = np.ones((1, len(runs.length)))
        intercepts = ones if self._starts is None else self._starts[:, None] == runs.start
        if self.levels:
            f = part.stack(variables.invariant, runs.length[None] > 0)[:, 0]
            model = [means, f, ones] if variables.intercept else [means, f]
            others = [means[2 * m + self._by_mean], f, x_0[self._by_period], y_0]
        else:
            means -= np.concatenate([y_0, y_0, x_0])
            model = [means]
            others = [means[2 * m + self._by_mean]]
        if variables.lag_gaps:
            rows = np.arange(len(part.usable))[:, None]
            gaps = part.stack(variables.lag_gaps, part.usable & (rows > runs.first_row))
            of_gaps = runs.differences(gaps, runs.first(gaps), self._span)
            differences = np.vstack([differences, of_gaps])
            others.append(runs.demean(gaps))
        return RunData(runs, stacked, np.concatenate([*model, intercepts, differences, *others]))
