"""The cross-section of entity means, and what the within estimator leaves of it.

The estimators of time-invariant effects work on this table, which has a row for each entity of the
grid. The row is zero for an entity outside the sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynpanel._typing import Array, Codes
from dynpanel.core.within import Demeaned, WithinSums
from dynpanel.panel.design import Column, Design
from dynpanel.panel.partitions import Partition, Scattered
from dynpanel.static.within import Within, within_estimate

ROUNDING = 1e-12  # a mean or a difference that is this small beside its terms is zero


@dataclass(frozen=True)
class CrossSection:
    """The entity means, after the within step."""

    counts: Codes  # T_i
    weights: Array  # the sampling weights, or ones
    means: Array  # of [y, X]
    within: Within
    within_influence: Array
    within_squares: float  # e'Qe
    remaining: Codes  # the regressors that the within step does not identify
    y: Array  # ybar - xbar' beta
    f: Array  # the means of the remaining regressors, less what the others determine of them

    @property
    def weighted_counts(self) -> Array:
        """Each entity's weight in a regression over all rows."""
        return self.weights * self.counts

    def mean_residuals(self, params: Array) -> Array:
        """Return each entity's mean residual."""
        return self.means @ np.append(1, -params)

    def means_of(self, regressors: Codes) -> Array:
        """Return the means of the regressors in these places."""
        return self.means[:, 1 + regressors]


def cross_section(design: Design) -> CrossSection:
    """Take the within step.

    A regressor whose deviations others determine, as time effects do those of age, leaves the part
    of its mean that they do not. Its coefficient is then found as a time-invariant one's is.
    """
    counts = design.partitions.collect(lambda part: part.counts)
    means, sums = entity_means(design, design.responses + design.columns, counts)
    within = within_estimate(design, sums)
    scores, squares = within_scores(design, within.params)
    remaining = np.setdiff1d(np.arange(len(design.columns)), within.kept)
    xbar = means[:, 1:]
    determined = within.bread @ sums.gram[1:, 1 + remaining]
    return CrossSection(
        counts=counts,
        weights=design.partitions.collect(
            lambda part: part.weighted((part.counts > 0).astype(float))
        ),
        means=means,
        within=within,
        within_influence=scores @ within.bread,
        within_squares=squares,
        remaining=remaining,
        y=means[:, 0] - xbar @ within.params,
        f=xbar[:, remaining] - xbar @ determined,
    )


def entity_means(
    design: Design, columns: Sequence[Column], counts: Codes
) -> tuple[Array, WithinSums]:
    """Return the means of these columns, and the sums of their deviations."""

    def terms(part: Partition) -> tuple[Scattered, WithinSums]:
        data = Demeaned.of(part, columns)
        return _on_grid(design, part, data.means), data.sums()

    placed, sums = design.partitions.sum(terms)
    means = np.asarray(placed).T
    # The means of within(x) are rounding errors, which must not pass for an instrument.
    is_rounding = counts @ means**2 < ROUNDING**2 * np.diag(sums.gram)
    means[:, is_rounding] = 0
    return means, sums


def within_scores(design: Design, params: Array) -> tuple[Array, float]:
    """Return each entity's ``X_i' Q e_i``, and ``e'Qe``."""

    def terms(part: Partition) -> tuple[Scattered, float]:
        data = Demeaned.of_design(part, design)
        residuals = data.residuals(params)
        return _on_grid(design, part, data.scores(residuals)), float(data.squares(residuals).sum())

    scores, squares = design.partitions.sum(terms)
    return np.asarray(scores).T, squares


def _on_grid(design: Design, part: Partition, rows: Array) -> Scattered:
    """Place a partition's rows as columns among all entities', so that a sum collects them."""
    return Scattered((rows.shape[1], len(design.sampled)), np.s_[:, part.entities], rows.T)
