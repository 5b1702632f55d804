"""Both stages as the confidence sets take them: see `k_statistic` and `score_profile`.

For the K statistic, the parameters are all of the first stage's, then gamma. Its own intercept, and
any time-invariant regressors of a conditional first stage, are thus other parameters than the
second stage's, and the statistic removes their moments instead of counting them twice.

The second stage has the moments that 2SLS sets to zero, one for each element of gamma. So its
overidentifying restrictions have no say in the set.
"""

import numpy as np
from scipy import linalg

from dynpanel._typing import Array
from dynpanel.core.influence import Influence
from dynpanel.core.moments import linear_iv
from dynpanel.core.weak_iv.k_statistic import WhitenedMoments
from dynpanel.core.weak_iv.score_profile import Covariance, Rows
from dynpanel.gmm.instruments.matrices import Matrices
from dynpanel.gmm.moment_gram import moments_and_slopes, whitened_moments
from dynpanel.gmm.moments import LinearMoments
from dynpanel.gmm.state import GMMState
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.design.design import Design
from dynpanel.panel.partitions import Partition
from dynpanel.two_stage.preparation import SecondEquation


def stacked_places(equation: SecondEquation, first: GMMState) -> list[int]:
    """Return the place of each reported parameter among those of `stacked_moments`."""
    gamma = len(first.record.names) + np.arange(equation.is_gamma.sum())
    return first.record.places(equation.theta_names) + gamma.tolist()


def stacked_moments(
    equation: SecondEquation, first: GMMState, clusters: Clusters
) -> WhitenedMoments:
    """Return the first stage's moments above the second's. ``clusters`` are the second's."""
    places = stacked_places(equation, first)
    conditions = equation.conditions()
    zero = np.zeros(len(places))
    root = conditions.root @ conditions.matrix
    fitted_f, _ = np.linalg.qr(root @ conditions.raw.jacobian(zero)[:, equation.is_gamma])
    second_root = fitted_f.T @ root
    first_root = first.conditions.root @ first.conditions.matrix

    upper = whitened_moments(first.conditions, first.clusters())
    jacobian = linalg.block_diag(upper.jacobian, np.zeros((len(second_root), len(second_root))))
    jacobian[len(first_root) :, places] = second_root @ conditions.raw.jacobian(zero)
    constant = np.append(upper.constant, second_root @ conditions.raw.total(zero))

    def gram(params: Array, directions: Array) -> Array:
        of_first = slice(len(first.record.names))
        n_terms = 1 + directions.shape[1]
        first_rows = _rows(first.conditions.raw, first_root, params[of_first], directions[of_first])
        second_rows = _rows(conditions.raw, second_root, params[places], directions[places])
        first_rows, unmatched = _on_second_grid(equation, first.design, first_rows)

        def rows(part: Partition) -> Array:
            stages = [stage.of(part) for stage in (first_rows, second_rows)]
            by_term = [stage.reshape(part.n_entities, n_terms, -1) for stage in stages]
            return np.concatenate(by_term, axis=2).reshape(part.n_entities, -1)

        alone = np.zeros((len(unmatched), n_terms, len(constant)))
        alone[..., : len(first_root)] = unmatched.reshape(-1, n_terms, len(first_root))
        alone = alone.reshape(-1, n_terms * len(constant))
        return equation.partitions.outer(clusters, rows) + alone.T @ alone

    return WhitenedMoments(constant, jacobian, gram)


def with_second_stage(
    equation: SecondEquation, first: Design, theta: list[int], clusters: Clusters
) -> Covariance:
    """Return what turns a first stage's coefficients and influence into those of both stages.

    ``theta`` are the places of the time-varying regressors among the first stage's coefficients.
    """
    conditions = equation.conditions()
    is_gamma = equation.is_gamma
    zero = np.zeros(len(is_gamma))
    zx = -conditions.moments.jacobian(zero)
    two_sls = linear_iv(conditions.moments.total(zero), zx[:, is_gamma], conditions.root)
    # Both stages' coefficients are those at theta = 0, plus this slope times theta.
    slope = np.zeros((len(zero), len(theta)))
    slope[~is_gamma] = np.eye(len(theta))
    slope[is_gamma] = -two_sls.moments_to_params @ zx[:, ~is_gamma]
    from_first = linalg.block_diag(1, slope @ np.eye(len(first.columns))[theta])
    from_moments = np.zeros((1 + len(zero), len(zx)))
    from_moments[1:][is_gamma] = two_sls.moments_to_params

    def covariance(coefs: Array, rows: Rows) -> tuple[Array, Array]:
        params = slope @ coefs[theta]
        params[is_gamma] += two_sls.params
        first_rows = Influence(first.partitions, 1 + len(coefs), rows).through(from_first)
        first_rows, alone = _on_second_grid(equation, first, first_rows)
        second_rows = conditions.moments.influence(params, from_moments)
        cov = equation.partitions.outer(
            clusters, lambda part: first_rows.of(part) + second_rows.of(part)
        )
        return params, cov + alone.T @ alone

    return covariance


def _rows(raw: LinearMoments, root: Array, params: Array, directions: Array) -> Influence:
    """Return each entity's whitened moments, followed by their slope in each direction."""

    def of_matrices(matrices: Matrices) -> Array:
        present = root[:, raw.places(matrices)]
        terms = moments_and_slopes(raw, matrices, params, directions)
        return np.vstack([present @ term for term in terms]).T

    return raw.layout.influence(len(root) * (1 + directions.shape[1]), of_matrices)


def _on_second_grid(
    equation: SecondEquation, first: Design, rows: Influence
) -> tuple[Influence, Array]:
    """Return the first stage's rows on the second's grid, and those of the entities it lacks.

    The latter are their own clusters, since the fit refuses any others.
    """
    index = equation.design.index
    if first.index is index:
        return rows, np.zeros((0, rows.n_params))
    places = index.entities.get_indexer(first.index.entities)
    collected = rows.collect()
    moved = np.zeros((len(index.entities), rows.n_params))
    moved[places[places >= 0]] = collected[places >= 0]
    return Influence.from_rows(equation.partitions, moved), collected[places < 0]
