"""The within estimator, and the entity means that it leaves. Q takes deviations from those."""

from collections.abc import Sequence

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


class Within:
    """The estimate ``(X'QX)^-1 X'Qy``, for the regressors that it identifies, time effects first.

    Its arrays span all regressors, with zeros for those not ``kept``.
    """

    def __init__(self, design: Design, sums: WithinSums) -> None:
        xqx = sums.gram[1:, 1:]
        order = np.argsort([c.role is not Role.TIME for c in design.columns], kind="stable")
        independent, root = ordered_root(xqx[order][:, order])
        self.sums = sums
        self.kept = np.sort(order[independent])
        self.root = root[:, np.argsort(order[independent])]  # of the kept ones' (X'QX)^-1
        self._k = len(self.kept) + design.n_absorbed
        sums.check_degrees_of_freedom(self._k)
        self.df_resid = sums.nobs - sums.n_entities - self._k
        self.bread = np.zeros_like(xqx)  # (X'QX)^-1
        self.bread[self.kept[:, None], self.kept] = self.root.T @ self.root
        self.params = self.bread @ sums.gram[1:, 0]

    def error_variance(self, squares: float) -> float:
        """Return ``e'Qe / (n - N - k)``, given ``e'Qe``."""
        return self.sums.error_variance(squares, self._k)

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


class CrossSection:
    """The entity means, after the within step: the data of the time-invariant coefficients.

    There is a row for each entity of the grid, which is zero for one outside the sample.

    A regressor whose deviations others determine, as time effects do those of age, leaves the part
    of its mean that they do not. Its coefficient is then found as a time-invariant one's is.
    """

    def __init__(self, design: Design) -> None:
        self.counts = design.partitions.collect(lambda part: part.counts)  # T_i
        self.weights = (self.counts > 0).astype(float)
        if design.weights is not None:
            self.weights *= design.weights.by_entity
        self.weighted_counts = self.weights * self.counts  # those of a regression over all rows
        self.means, sums = entity_means(design, design.responses + design.columns, self.counts)
        self.within = Within(design, sums)
        self.within_squares = _within_squares(design, self.within)  # e'Qe
        self.y = self.means @ np.append(1, -self.within.params)  # ybar - xbar' beta

        # The regressors that the within step does not identify, and what it leaves of their means.
        self.remaining = np.delete(np.arange(len(design.columns)), self.within.kept)
        determined = self.within.bread @ sums.gram[1:, 1 + self.remaining]
        to_f = np.eye(len(design.columns))[:, self.remaining] - determined
        self.f = (to_f.T @ self.means[:, 1:].T).T  # which keeps each column in one piece of memory

    def means_of(self, regressors: Codes) -> Array:
        """Return the means of the regressors in these places."""
        return self.means[:, 1 + regressors]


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
