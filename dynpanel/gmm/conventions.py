"""What Stata's commands compute differently, for ``fit(conventions=...)``.

docs/migrating.md lists the differences.
"""

from dataclasses import replace

import numpy as np

from dynpanel._linalg import inverse_root
from dynpanel._options import listing
from dynpanel._typing import Array
from dynpanel.core.covariance import CovarianceOptions
from dynpanel.core.gmm import Solution, weight_effect, windmeijer
from dynpanel.core.moments import Moments, take_step
from dynpanel.core.serial_correlation import LaggedProducts
from dynpanel.exceptions import IdentificationError, InstrumentWarning
from dynpanel.findings import Finding, warning
from dynpanel.gmm.conditions import MomentConditions
from dynpanel.gmm.instruments.matrices import Matrices
from dynpanel.gmm.options import GMMFitOptions
from dynpanel.gmm.preparation import Equations
from dynpanel.panel.clusters import Clusters
from dynpanel.panel.partitions import Scattered, square_block
from dynpanel.panel.stack import Stack
from dynpanel.panel.transforms import FirstDifferences, lagged

OFFICIAL = ("xtabond", "xtdpd")  # Stata's own commands, which differ only in the rows they count


def counted_rows(equations: Equations, conventions: str | None) -> int:
    """Return the number of observations that the command reports."""
    if conventions == "xtabond":
        return equations.n_transformed
    if conventions == "xtdpdgmm":
        return int(np.count_nonzero(equations.design.usable))
    return equations.nobs


def _reads_levels(equations: Equations, options: GMMFitOptions) -> bool:
    """Say whether the errors' variance comes from the residuals in levels."""
    is_h1 = options.conventions == "xtabond2" and options.weight == "identity"
    return is_h1 and equations.options.system


def error_variance(equations: Equations, params: Array, options: GMMFitOptions) -> Array:
    """Return the variance behind the classical covariance and Sargan's test."""
    in_levels = _reads_levels(equations, options)
    variance = equations.error_variance(params, options.weight, in_levels)
    if options.conventions in OFFICIAL:
        n = equations.n_transformed
        return variance * n / max(n - len(params), 1)
    return variance


def small_factor(
    equations: Equations, options: GMMFitOptions, cov_options: CovarianceOptions
) -> float | None:
    """Return the factor of ``small`` where it is not the usual one."""
    if cov_options.is_robust or options.conventions not in ("xtabond2", "xtdpdgmm"):
        return None
    if options.conventions == "xtdpdgmm" or _reads_levels(equations, options):
        n = counted_rows(equations, options.conventions)
    else:
        n = equations.n_transformed
    if options.conventions == "xtabond2" and options.steps != 1:
        return None
    return n / max(n - len(equations.design.columns), 1)


def omitted_coefficients(solution: Solution, names: list[str]) -> list[Finding]:
    """Name the coefficients that xtabond2's second step sets to 0."""
    omitted = [names[j] for j in np.flatnonzero(solution.final.bread.diagonal() == 0)]
    if not omitted:
        return []
    return [
        warning(
            "Coefficients set to zero",
            "instruments",
            f"The second step does not identify {listing(omitted)}, so they are 0, as in xtabond2. "
            "That can distort the others.",
            "Use steps=1, or fewer instruments.",
            detail="Stata prints them as omitted. Among dummies it may omit other ones.",
            invalid_errors=omitted,
            category=InstrumentWarning,
        )
    ]


def corrected_among_kept(solution: Solution, moments: Moments, clusters: Clusters) -> Solution:
    """Apply Windmeijer's correction as xtdpd does: S is 0 for the moments that pivoting drops."""
    first, second = solution.first, solution.final
    is_kept = second.weight_root.any(axis=0)
    d = weight_effect(moments, moments, first.params, second, clusters)
    moment_cov = solution.moment_cov * np.outer(is_kept, is_kept)
    return replace(solution, cov_robust=windmeijer(d, first, second, moment_cov, textbook=True))


def classical_products(
    conditions: MomentConditions, weight: str, variance: float, cov: Array, order: int
) -> LaggedProducts:
    """Return the sum behind the AR test after one step, with its variance under homoskedasticity.

    Equation (9) of Arellano and Bond (1991) then has ``variance * H`` for ``De_i De_i'``.
    """
    layout = conditions.raw.layout
    first = take_step(conditions.moments, conditions.root)
    weights = conditions.raw.residual_weights(first.params)
    transform = layout.rows.transform
    assert transform is not None

    def terms(matrices: Matrices) -> tuple[float, float, Array, Scattered]:
        part = matrices.part
        data = Stack.of(part, layout.data, part.read)
        (changes,) = part.weighted(part.transformed(FirstDifferences, data.combined(weights)), 0.5)
        earlier = lagged(changes, order, 0) * part.transformed_rows(transform)
        undone = FirstDifferences.transposed(earlier, part.read)
        h_earlier = np.zeros(matrices.exists.shape)
        if weight == "identity":
            h_earlier[: len(earlier)] = earlier
        else:
            run = layout.last_period + 1 - part.first_period
            in_run = np.arange(len(undone))[:, None] < run
            beyond = max(run - len(undone), 0)
            h_earlier[: len(earlier)] = transform.apply(undone, in_run, beyond=beyond)
        z_h = matrices.cross((h_earlier * matrices.exists)[None])[:, 0]
        paired = earlier * part.transformed_rows(FirstDifferences)
        on_levels = part.weighted(FirstDifferences.transposed(paired, part.read), 0.5)
        return (
            float(np.vdot(earlier, changes)),
            float(np.square(earlier if weight == "identity" else undone).sum()),
            data.totals(on_levels[None])[0, 1:],
            Scattered((layout.n_columns,), matrices.pattern.columns, z_h),
        )

    total, squares, slopes, z_h = layout.sum(terms)
    cross = slopes @ conditions.on_raw(first.moments_to_params) @ np.asarray(z_h)
    spread = variance * (squares - 2 * cross) + slopes @ cov @ slopes
    return LaggedProducts(order, np.array([total]), np.array([[spread]]))


def solve_by_row(conditions: MomentConditions, cov_options: CovarianceOptions) -> Solution:
    """Take pvar's two steps: an identity weight, then one that takes all rows as independent."""
    moments = conditions.moments
    raw = conditions.raw
    start = take_step(moments, np.eye(conditions.matrix.shape[0]))

    def products(matrices: Matrices) -> Scattered:
        residuals = raw.residuals(matrices, start.params)
        places = raw.places(matrices)
        outer = np.zeros((len(places), len(places)))
        for entities, z in matrices.dense_z(0):
            by_row = (residuals[:, None, :, entities] * z).reshape(len(places), -1)
            outer += by_row @ by_row.T
        return square_block(outer, places, raw.size)

    moment_cov = conditions.matrix @ (conditions.matrix @ np.asarray(raw.layout.sum(products))).T
    root = inverse_root(moment_cov)
    if len(root) < len(moment_cov):
        raise IdentificationError("The rows are too few for pvar's weighting matrix.")
    final = take_step(moments, root)
    cov = final.sandwich(moments.covariance(final.params, cov_options.clusters))
    return Solution(take_step(moments, conditions.root), final, final, moment_cov, cov, 2, True)
