"""How the choice of a generalised inverse moves Kripfganz and Schwarz's Table 2 at T = 9, N = 50.

There 143 instruments meet 50 entities, so the second-step weight is singular. This is a dense
1s-sGMM (full), under three generalised inverses.

Run as ``python -m docs.studies.singular_weight``.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg

from docs.studies.reproduction.kripfganz_schwarz import one_stage
from dynpanel.simulation import KripfganzSchwarz, monte_carlo

N, T = 50, 9
D = np.diff(np.eye(T), axis=0)
H = np.block([[D @ D.T, np.zeros((T - 1, T))], [np.zeros((T, T - 1)), np.eye(T)]])


def instruments(y, x, f):
    """Return entities by rows by instruments. The differences' rows come before the levels'."""
    entries = []
    for t in range(2, T + 1):
        entries += [(t - 2, values) for values in (*y.T[: t - 1], *x.T, f[:, 0])]
        entries += [(T - 2 + t, y[:, t - 1] - y[:, t - 2])]
    entries += [(T - 2 + t, x[:, t] - x[:, t - 1]) for t in range(1, T + 1)]
    z = np.zeros((N, 2 * T - 1, len(entries) + 2))
    for column, (row, values) in enumerate(entries):
        z[:, row, column] = values
    z[:, T - 1 :, -2], z[:, T - 1 :, -1] = f[:, 1:], 1
    return z


def scaled(moments):
    """The root of the Moore-Penrose inverse after scaling to a unit diagonal, as in the package."""
    scales = np.linalg.norm(moments, axis=0)
    return np.linalg.pinv(moments / scales) / scales[:, None]


def pivoted(moments):
    """Keep N moments, each time that with the most variance left, and invert their covariance."""
    kept, root = linalg.qr(moments, pivoting=True, mode="r")[1][:N], np.zeros(moments.T.shape)
    root[kept] = np.linalg.inv(moments[:, kept])
    return root


def dense(data, inverse_root):
    y, x, f = (data[name].to_numpy().reshape(N, T + 1) for name in "yxf")
    levels = np.stack([y[:, 1:], y[:, :-1], x[:, 1:], f[:, 1:], np.ones((N, T))], axis=-1)
    z = instruments(y, x, f)
    products = z.swapaxes(1, 2) @ np.concatenate([D @ levels, levels], axis=1)
    zy, zx = products.sum(axis=0)[:, 0], products.sum(axis=0)[:, 1:]

    def step(weight):
        return np.linalg.solve(zx.T @ weight @ zx, zx.T @ weight @ zy)

    first = step(np.linalg.inv(np.tensordot(z, H @ z, ((0, 1), (0, 1)))))
    root = inverse_root(products @ np.append(1, -first))
    return pd.Series(step(root @ root.T)[:3], ["L.y", "x", "f"])


if __name__ == "__main__":
    design = KripfganzSchwarz(n_entities=N, n_periods=T)
    data = design(0)[0]
    gap = (dense(data, scaled) - one_stage(data, collapse=False).params).abs().max()
    print(f"The scaled version differs from SystemGMM by {gap:.0e}.")
    roots = {"scaled": scaled, "unscaled": np.linalg.pinv, "pivoted": pivoted}
    estimators = {name: partial(dense, inverse_root=root) for name, root in roots.items()}
    table = monte_carlo(design, estimators, 1000, seed=1, progress=False)
    print(table.assign(relative=table["bias"] / table["true"])[["relative", "rmse", "rmse_mcse"]])
