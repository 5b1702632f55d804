"""Restore the exact dependence that rounding to single precision has blurred.

If ``total = a + b`` was stored as Stata's floats, it holds to seven digits. Differencing removes
the levels and leaves the rounding, which would then pass for variation and get a coefficient.
Putting the identity back, once, lets every later decision on rank see it.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from dynpanel._linalg import independent_columns, left_inverse
from dynpanel._typing import Array, Codes, Mask
from dynpanel.panel.data import Panel
from dynpanel.panel.transforms import entity_means

_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # relative: that of a few operations
_HEAD = slice(200)  # the entities that rule out most dependences quickly


def restore_dependence(panel: Panel, alterable: Collection[str]) -> None:
    """Make exact, in place, each variable that others determine within entities but for rounding.

    Only those that are ``alterable`` change, and by no more than the rounding.
    """
    numbers = {name: v.array for name, v in panel.variables.items() if v.levels is None}
    if not any(_is_rounded(array[:, _HEAD]) for array in numbers.values()):
        return
    grids = {name: np.broadcast_to(array, panel.index.shape) for name, array in numbers.items()}
    periods = np.broadcast_to(panel.index.period, panel.index.shape)
    # Values that the formula takes as they are come first, so that a partner is never missed.
    order = sorted(grids, key=lambda name: name in alterable)
    for place, name in enumerate(order):
        if name not in alterable:
            continue
        earlier = {other: grids[other] for other in order[:place]}
        for by_period in (None, periods):
            exact = _exact(grids[name], earlier, panel.selected, by_period)
            if exact is not None:
                np.copyto(numbers[name], exact, where=~np.isnan(exact))
                break


def _is_rounded(values: Array) -> bool:
    """Say whether values are those of single precision, in whatever type they are held now."""
    values = values[np.abs(values) < np.finfo(np.float32).max]
    exact = (values == np.round(values)) & (np.abs(values) <= 2**24)
    return not exact.all() and bool((values.astype(np.float32) == values).all())


def _exact(
    target: Array, others: Mapping[str, Array], rows: Mask, periods: Codes | None
) -> Array | None:
    """Return the target as the others, the entity and perhaps the period give it, if they do.

    It is NaN in cells where it is not within rounding of the target.
    """
    partners = list(others.values())
    for entities in (_HEAD, slice(None)):
        some = [grid[:, entities] for grid in (target, *partners)]
        changes = _changes(
            some, rows[:, entities], None if periods is None else periods[:, entities]
        )
        weights = _weights(changes)
        left = np.abs(changes[0] - weights @ changes[1:]).max(initial=0)
        if left > 2 * _rounding(some, weights).max():
            return None
    if not left:
        return None
    weights = _weights(changes, least=10 * np.linalg.norm(changes[0] - weights @ changes[1:]))
    rest = target - sum(w * grid for w, grid in zip(weights, partners, strict=True) if w)
    rest = np.where(np.isfinite(rest), rest, np.nan)
    if periods is not None:
        rest = rest - _period_path(rest, rows, periods)
    error = rest - entity_means(rest, rows & ~np.isnan(rest))
    allowed = _rounding([target, *partners], weights)
    if periods is not None:
        allowed = allowed + allowed.mean()  # the period's share holds the rounding of all
    if not allowed.any() or (rows & (np.abs(error) > allowed)).any():
        return None
    return np.where(np.abs(error) <= allowed, target - error, np.nan)


def _changes(grids: Sequence[Array], rows: Mask, periods: Codes | None) -> Array:
    """Return variables by first differences, less each period's mean if periods are given."""
    complete = rows & np.isfinite(grids).all(axis=0)
    both = complete[1:] & complete[:-1]
    changes = np.array([grid[1:][both] - grid[:-1][both] for grid in grids])
    if periods is not None:
        dates = periods[1:][both]
        for change in changes:
            change -= _period_means(change, dates, 0)[dates]
    return changes


def _period_means(values: Array, dates: Codes, span: int) -> Array:
    return np.bincount(dates, values, span) / np.maximum(np.bincount(dates, minlength=span), 1)


def _period_path(values: Array, rows: Mask, periods: Codes) -> Array:
    """Return the sum of the mean changes up to each cell's period."""
    change = np.diff(values, axis=0)
    both = rows[1:] & rows[:-1] & ~np.isnan(change)
    return np.cumsum(_period_means(change[both], periods[1:][both], periods.max() + 1))[periods]


def _weights(changes: Array, least: float = 0.0) -> Array:
    """Regress the first row on those of the others that explain more than ``least`` of it."""
    target, others = changes[0], changes[1:]
    weights = np.zeros(len(others))
    keep = independent_columns(others @ others.T)
    for _ in range(2 if least else 1):
        weights[:] = 0
        if keep.size:
            weights[keep] = left_inverse(others[keep].T)[0] @ target
        keep = np.flatnonzero(np.abs(weights) * np.linalg.norm(others, axis=1) > least)
    return weights


def _rounding(grids: Sequence[Array], weights: Array) -> Array:
    """Return, by entity, how far rounding can move the first grid from this sum of the others."""
    total = np.zeros(grids[0].shape[1])
    for grid, weight in zip(grids, (1, *weights), strict=True):
        if weight and _is_rounded(grid[:, _HEAD]):
            total += abs(weight) * np.abs(np.where(np.isfinite(grid), grid, 0)).max(axis=0)
    return _ROUNDING * total
