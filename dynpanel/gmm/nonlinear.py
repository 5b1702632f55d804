"""The moments of Ahn and Schmidt (1995), beside the usual ones.

A nonlinear one is a product ``(c'a)(c'b)`` of two combinations of the data, with
``c = (1, -theta)``. Its sum over entities is a quadratic form in ``c``, whose matrix is made once.
"""

from collections.abc import Sequence

import numpy as np

from dynpanel._linalg import left_inverse
from dynpanel._typing import Array, Codes
from dynpanel.core.gmm import MAX_ITERATIONS, Minimum
from dynpanel.gmm.layout import Chunk, Cohort, Layout, Sheet
from dynpanel.gmm.moments import LinearMoments
from dynpanel.panel.design import Design, stack
from dynpanel.panel.transforms import FirstDifferences, Transform

AHN_SCHMIDT = (None, "noserial", "iid")


def equal_variance_sheets(design: Design, transform: Transform, collapse: bool) -> list[Sheet]:
    """Return the instruments whose moments are ``y_t-2 De_t-1 - y_t-1 De_t``, equation (41).

    For first differences they are the paper's ``Z_dw``. For forward deviations they are the
    weights that these moments put on the errors in levels: those add up to zero, so the
    transformation keeps the moment.
    """
    usable, (y,) = design.usable, design.stack(design.responses)
    three = usable[:-2] & usable[1:-1] & usable[2:]
    columns: dict[int, Array] = {}
    for offset, own in design.index.cohorts:
        for t in np.flatnonzero(three[:, own].any(axis=1)).tolist():
            z = columns.setdefault(0 if collapse else offset + t, np.zeros(usable.shape))
            z[t + 1, own] += y[t, own] * three[t, own]
            z[t + 2, own] -= y[t + 1, own] * three[t, own]
    if transform is FirstDifferences:
        return [Sheet(z, ("diff",), (0, 0)) for z in columns.values()]
    return [Sheet(-np.diff(z, axis=0, append=0), ("diff",)) for z in columns.values()]


class AhnSchmidtMoments(LinearMoments):
    """The linear moments of one response, followed by Ahn and Schmidt's nonlinear ones."""

    def __init__(
        self, layout: Layout, sums: Array, data: Sequence[Array], kind: str, collapse: bool
    ) -> None:
        super().__init__(layout, sums, [0], range(1, len(data)))
        self.data, self.kind, self.collapse = data, kind, collapse
        width = 1 if collapse else layout.cohorts[-1].offset + layout.periods - 1
        self.size += width
        forms = np.zeros((width, len(data), len(data)))
        for chunk in layout.chunks():
            columns, a, b = self._factors(chunk)
            forms[columns] += a @ b.transpose(1, 2, 0)
        self.forms = (forms + forms.transpose(0, 2, 1)) / 2

    def _factors(self, chunk: Chunk) -> tuple[slice, Array, Array]:
        """Return the chunk's moments, ``a`` as data by entities, and ``b`` for each moment.

        The moments are ``e_last De_t`` or ``mean(e) De_t``.
        """
        usable = self.layout.usable[:, chunk.entities]
        levels = stack(self.data, self.layout.usable, chunk.entities)
        b = FirstDifferences.apply(levels, usable)
        if self.kind == "noserial":
            last = len(usable) - 1 - usable[::-1].argmax(axis=0)
            a = levels[:, last, np.arange(len(last))]
            b[:, :-1] *= usable[2:]
            b[:, -1] = 0
        else:
            a = levels.sum(axis=1) / np.maximum(usable.sum(axis=0), 1)
        if self.collapse:
            return slice(0, 1), a, b.sum(axis=1, keepdims=True)
        return slice(chunk.cohort.offset, chunk.cohort.offset + b.shape[1]), a, b

    def _values(self, chunk: Chunk, params: Array) -> Array:
        """Return each entity's nonlinear moments."""
        (columns, a, b), c = self._factors(chunk), np.append(1, -params)
        values = np.zeros((len(self.forms), a.shape[1]))
        values[columns] = (c @ a) * np.tensordot(c, b, 1)
        return values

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
        return np.vstack([super().scores(chunk, params), self._values(chunk, params)])

    def along(self, chunk: Chunk, params: Array, q: Array) -> Array:
        """Return ``g_i'q`` above ``J_i'q``, for each entity."""
        (columns, a, b), c = self._factors(chunk), np.append(1, -params)
        bq = q[self.layout.n_columns :][columns] @ b
        own = np.vstack([(c @ a) * (c @ bq), -(a * (c @ bq) + bq * (c @ a))[1:]])
        return super().along(chunk, params, q) + own

    def weighted(self, chunk: Chunk, params: Array, along: Array) -> Array:
        """Return a chunk's part in the two sums of `covariance_slope`."""
        (columns, a, b), c = self._factors(chunk), np.append(1, -params)
        ca, cb = c @ a, np.tensordot(c, b, 1)
        own = np.zeros((2, len(self.forms), len(params)))
        own[0, columns] = -(cb * along[0]) @ a[1:].T - (b[1:] @ (ca * along[0])).T
        own[1, columns] = (ca * cb) @ along[1:].T
        return np.concatenate([super().weighted(chunk, params, along), own], axis=1)
