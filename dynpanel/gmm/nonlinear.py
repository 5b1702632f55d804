"""The moments of Ahn and Schmidt (1995), beside the linear ones.

Each is a sum of products ``(c'a)(c'b)`` of two combinations of the data, with ``c = (1, -theta)``.
Their sum over entities is a quadratic form in ``c``, whose matrix is made once.
"""

from collections.abc import Sequence

import numpy as np

from dynpanel._linalg import left_inverse
from dynpanel._typing import Array, Codes, Mask
from dynpanel.gmm.layout import Chunk, Cohort, Layout
from dynpanel.gmm.moments import LinearMoments
from dynpanel.gmm.solver import MAX_ITERATIONS, Minimum
from dynpanel.panel.design import stack
from dynpanel.panel.transforms import FirstDifferences

AHN_SCHMIDT = (None, "noserial", "iid")


def _terms(kind: str, levels: Array, usable: Mask) -> list[tuple[int, Array, Array]]:
    """Return products as (family, a, b), where a and b are data by differenced rows by entities."""
    change = FirstDifferences.apply(levels, usable)
    exists = FirstDifferences.rows(usable)
    followed = np.zeros_like(exists)
    followed[:-1] = exists[:-1] & exists[1:]
    if kind == "noserial":  # e_last De_t
        last = len(usable) - 1 - usable[::-1].argmax(axis=0)
        return [(0, levels[:, last, np.arange(usable.shape[1])][:, None], change * followed)]
    mean = levels.sum(axis=1, keepdims=True) / np.maximum(usable.sum(axis=0), 1)
    # Equation (41), y_t-1 De_t - y_t De_t+1. It is linear: only the 1 in c reaches a.
    before, now = np.zeros((2, *change.shape))
    before[0], now[0] = levels[0, :-1] * followed, -levels[0, 1:] * followed
    return [(0, mean, change), (1, before, change), (1, now, np.roll(change, -1, axis=1))]


class AhnSchmidtMoments(LinearMoments):
    """The linear moments of one response, followed by Ahn and Schmidt's."""

    def __init__(
        self, layout: Layout, sums: Array, data: Sequence[Array], kind: str, collapse: bool
    ) -> None:
        super().__init__(layout, sums, [0], range(1, len(data)))
        self.data, self.kind, self.collapse = data, kind, collapse
        self.families = 1 if kind == "noserial" else 2
        self.width = 1 if collapse else layout.cohorts[-1].offset + layout.periods - 1
        self.size += self.families * self.width
        self.forms = np.zeros((self.families * self.width, len(data), len(data)))
        for chunk in layout.chunks():
            for columns, a, b in self._products(chunk):
                np.add.at(self.forms, columns, np.einsum("atn,btn->tab", a, b, optimize=True))
        self.forms += self.forms.transpose(0, 2, 1).copy()
        self.forms /= 2

    def _products(self, chunk: Chunk) -> list[tuple[Codes, Array, Array]]:
        """Return the products with the column of each of their rows."""
        usable = self.layout.usable
        levels = stack(self.data, usable, chunk.entities)
        dates = (chunk.cohort.offset + np.arange(len(usable) - 1)) * (not self.collapse)
        terms = _terms(self.kind, levels, usable[:, chunk.entities])
        return [
            (family * self.width + dates, np.broadcast_to(a, b.shape), b) for family, a, b in terms
        ]

    def _each(self, chunk: Chunk, params: Array) -> tuple[Array, Array]:
        """Return each entity's nonlinear moments, and their derivatives in the parameters."""
        c = np.append(1, -params)
        values = np.zeros((len(self.forms), chunk.z.shape[1]))
        slopes = np.zeros((len(self.forms), len(params), chunk.z.shape[1]))
        for columns, a, b in self._products(chunk):
            ca, cb = np.tensordot(c, a, 1), np.tensordot(c, b, 1)
            slope = -(a[1:] * cb + b[1:] * ca)
            for row, column in enumerate(columns):
                values[column] += ca[row] * cb[row]
                slopes[column] += slope[:, row]
        return values, slopes

    def total(self, params: Array) -> Array:
        """Return ``g``."""
        c = np.append(1, -params)
        return np.append(super().total(params), self.forms @ c @ c)

    def jacobian(self, params: Array) -> Array:
        """Return ``J``."""
        return np.vstack(
            [super().jacobian(params), -2 * (self.forms @ np.append(1, -params))[:, 1:]]
        )

    def minimise(self, root: Array, start: Array | None) -> Minimum:
        """Minimise the quartic by Newton's method, halving a step that does not descend.

        With no ``start``, the weight is the first step's, which ignores the nonlinear moments.
        """
        if start is None:
            return super().minimise(root, None)
        params = start
        for _ in range(MAX_ITERATIONS):
            residual = root @ self.total(params)
            solver, _ = left_inverse(root @ self.jacobian(params))
            # In these coordinates J'WJ is a projection and a unit is one standard error.
            axes = np.linalg.qr(solver.T)[1].T
            gradient = residual @ root @ self.jacobian(params) @ axes
            curved = 2 * np.tensordot((root.T @ residual)[self.layout.n_columns :], self.forms, 1)
            hessian = np.eye(len(params)) + axes.T @ curved[1:, 1:] @ axes
            convex = np.linalg.eigvalsh(hessian)[0] > 1e-8
            step = -np.linalg.solve(hessian, gradient) if convex else -gradient
            if convex and np.abs(step).max() < 1e-5:
                return Minimum(params + axes @ step)
            while np.abs(step).max() > 1e-12:
                trial = root @ self.total(params + axes @ step)
                if trial @ trial <= residual @ residual * (1 + 1e-10):
                    break
                step /= 2
            params = params + axes @ step
        return Minimum(params, False)

    def places(self, cohort: Cohort) -> Codes:
        """Return the moments that a cohort has a part in."""
        return np.append(cohort.columns, np.arange(self.layout.n_columns, self.size))

    def scores(self, chunk: Chunk, params: Array) -> Array:
        """Return ``g_i``, moments by entities."""
        return np.vstack([super().scores(chunk, params), self._each(chunk, params)[0]])

    def along(self, chunk: Chunk, params: Array, q: Array) -> Array:
        """Return ``g_i'q`` above ``J_i'q``, for each entity."""
        values, slopes = self._each(chunk, params)
        own = q[self.layout.n_columns :]
        return super().along(chunk, params, q) + np.vstack(
            [own @ values, np.tensordot(own, slopes, 1)]
        )

    def weighted(self, chunk: Chunk, params: Array, along: Array) -> Array:
        """Return a chunk's part in the two sums of `covariance_slope`."""
        values, slopes = self._each(chunk, params)
        own = np.array([slopes @ along[0], values @ along[1:].T])
        return np.concatenate([super().weighted(chunk, params, along), own], axis=1)
