"""The within estimator, and the entity means that it leaves. Q takes deviations from those."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynpanel._linalg import ordered_root
from dynpanel._typing import Array, Codes
from dynpanel.core.within import Demeaned, WithinSums
from dynpanel.formula.spec import Role
from dynpanel.panel.design.design import Column, Design
from dynpanel.panel.partitions import Partition

CANCELLED = 1e-12  # a mean or a difference that is this small beside its terms is zero
_BLOCK = 8000  # the entities of one step of `cross_products`
# A sum of squares that is this share of its terms has kept twelve digits.
_LEAST_SHARE = 1e-4


@dataclass(frozen=True)
class Within:
    """The within estimate. Its arrays span all regressors, with zeros for those not ``kept``."""

    sums: WithinSums
    kept: Codes  # the regressors that it identifies
    params: Array
    bread: Array  # (X'QX)^-1
    root: Array  # root'root is that inverse for the kept regressors alone
    n_absorbed: int  # the effects of groups by period that the data are net of

    def error_variance(self, squares: float) -> float:
        """Return ``e'Qe / (n - N - k)``, given ``e'Qe``."""
        return self.sums.error_variance(squares, len(self.kept) + self.n_absorbed)

    def df_resid(self) -> int:
        """Return ``n - N - k``."""
        return self.sums.nobs - self.sums.n_entities - len(self.kept) - self.n_absorbed

    def effect_variance(self, squares: float, error_variance: float, n_fitted: int) -> float:
        """Return the effect's variance, which may be negative.

        ``squares`` sums the squared mean residuals, after fitting ``n_fitted`` terms to them. A
        mean residual has the variance ``sigma2_alpha + sigma2_u / T_i``.
        """
        sums = self.sums
        total = squares * sums.n_entities / max(sums.n_entities - n_fitted, 1)
        return float((total - error_variance * sums.reciprocals) / sums.weights)

    def rsquared(self, squares: float) -> float:
        """Return the share of ``y'Qy`` that is fitted, given ``e'Qe``."""
        return float(1 - squares / self.sums.gram[0, 0])


def within_estimate(design: Design, sums: WithinSums) -> Within:
    """Return ``(X'QX)^-1 X'Qy`` for the regressors that it identifies, time effects first."""
    xqx = sums.gram[1:, 1:]
    xqy = sums.gram[1:, 0]
    order = np.argsort([column.role is not Role.TIME for column in design.columns], kind="stable")
    independent, root = ordered_root(xqx[order][:, order])
    kept = np.sort(order[independent])
    root = root[:, np.argsort(order[independent])]
    sums.check_degrees_of_freedom(len(kept) + design.n_absorbed)
    bread = np.zeros_like(xqx)
    bread[kept[:, None], kept] = root.T @ root
    return Within(sums, kept, bread @ xqy, bread, root, design.n_absorbed)


@dataclass(frozen=True)
class CrossSection:
    """The entity means, after the within step: the data of the time-invariant coefficients.

    There is a row for each entity of the grid, which is zero for one outside the sample.
    """

    counts: Codes  # T_i
    weights: Array  # the sampling weights, or ones
    weighted_counts: Array  # each entity's weight in a regression over all rows
    means: Array  # of [y, X]
    within: Within
    within_squares: float  # e'Qe
    remaining: Codes  # the regressors that the within step does not identify
    y: Array  # ybar - xbar' beta
    f: Array  # the means of the remaining regressors, less what the others determine of them

    def means_of(self, regressors: Codes) -> Array:
        """Return the means of the regressors in these places."""
        return self.means[:, 1 + regressors]


def cross_section(design: Design) -> CrossSection:
    """Take the within step.

    A regressor whose deviations others determine, as time effects do those of age, leaves the part
    of its mean that they do not. Its coefficient is then found as a time-invariant one's is.
    """
    counts = design.partitions.collect(lambda part: part.counts)
    weights = (counts > 0).astype(float)
    if design.weights is not None:
        weights *= design.weights.by_entity
    means, sums = entity_means(design, design.responses + design.columns, counts)
    within = within_estimate(design, sums)
    remaining = np.delete(np.arange(len(design.columns)), within.kept)
    determined = within.bread @ sums.gram[1:, 1 + remaining]
    to_f = np.eye(len(design.columns))[:, remaining] - determined
    return CrossSection(
        counts=counts,
        weights=weights,
        weighted_counts=weights * counts,
        means=means,
        within=within,
        within_squares=_within_squares(design, within),
        remaining=remaining,
        y=means @ np.append(1, -within.params),
        f=(to_f.T @ means[:, 1:].T).T,  # which keeps each column in one piece of memory
    )


def entity_means(
    design: Design, columns: Sequence[Column], counts: Codes
) -> tuple[Array, WithinSums]:
    """Return the means of these columns, and the sums of their deviations."""
    means = np.zeros((len(counts), len(columns)), order="F")

    def terms(part: Partition) -> tuple[WithinSums, Array]:
        data = Demeaned.of(part, columns)
        means[part.entities] = data.means
        return data.sums(), np.square(data.means.T) @ part.counts

    sums, between_squares = design.partitions.sum(terms)
    # The means of within(x) are rounding errors, which must not pass for an instrument.
    is_rounding = between_squares < CANCELLED**2 * np.diag(sums.gram)
    means[:, is_rounding] = 0
    return means, sums


def _within_squares(design: Design, within: Within) -> float:
    """Return ``e'Qe``: from the cross-products or, if those cancel, from the residuals."""
    to_residual = np.append(1, -within.params)
    gram = within.sums.gram
    squares = float(to_residual @ gram @ to_residual)
    if squares > _LEAST_SHARE * (abs(to_residual) @ abs(gram) @ abs(to_residual)):
        return squares

    def of_partition(part: Partition) -> float:
        data = Demeaned.of_design(part, design)
        return float(data.squares(data.residuals(within.params)).sum())

    return design.partitions.sum(of_partition)


def cross_products(left: Array, weights: Array, right: Array) -> Array:
    """Return ``sum_i w_i a_i b_i'``, by blocks, so that no weighted copy of a table is made."""
    total = np.zeros(left.shape[1:] + right.shape[1:])
    for start in range(0, len(weights), _BLOCK):
        block = slice(start, start + _BLOCK)
        total += (left[block].T * weights[block]) @ right[block]
    return total
