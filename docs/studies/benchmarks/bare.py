"""The collapsed job's estimator in bare NumPy, to show how much faster a special program can be.

It knows its one formula, needs a balanced panel, and makes no check or test. An entity's values
form one vector v, so each entry of its matrices is a fixed combination of v.
"""

import numpy as np

AT_ONCE = 2000  # entities, so that their arrays stay in the processor's cache


def vectors(data, periods):
    """Return 1 and then y, x1 and x2 in each period, for each entity of a sorted table."""
    grids = [data[name].to_numpy().reshape(-1, periods).T for name in ("y", "x1", "x2")]
    return np.vstack([np.ones((1, grids[0].shape[1])), *grids])


def combinations(periods):
    """Return [y, X] and Z as variables by rows by the elements of v, and H."""
    one, y, x1, x2 = np.split(np.eye(1 + 3 * periods), 1 + periods * np.arange(3))
    n_levels = periods - 1
    n_diffs = periods - 2
    to_rows = np.vstack([np.diff(np.eye(n_levels), axis=0), np.eye(n_levels)])
    data = to_rows @ np.array([y[1:], one.repeat(n_levels, 0), y[:-1], x1[1:], x2[1:]])
    z = [data[1], data[4]]
    for series, first_lag in ((y, 2), (x1, 1)):
        for lag in range(first_lag, periods):
            z.append(np.zeros_like(data[0]))
            z[-1][max(lag - 2, 0) : n_diffs] = series[max(2 - lag, 0) : periods - lag]
        z.append(np.zeros_like(data[0]))
        changes = np.diff(series, axis=0)[: periods - first_lag]
        z[-1][-len(changes) :] = changes
    return data, np.array(z), to_rows @ to_rows.T


def two_steps(v):
    """Return the two-step estimate and Windmeijer's standard errors."""
    periods = len(v) // 3
    n_diffs = periods - 2
    data, z, h = combinations(periods)
    chunks = [v[:, start : start + AT_ONCE] for start in range(0, v.shape[1], AT_ONCE)]
    z_gram = z @ (v @ v.T)
    sums = np.tensordot(z_gram, data, ((1, 2), (1, 2)))

    def step(covariance):
        weighted = np.linalg.solve(covariance, sums[:, 1:])
        bread = np.linalg.inv(sums[:, 1:].T @ weighted)
        return bread @ weighted.T @ sums[:, 0], bread @ weighted.T, bread

    first, b1, _ = step(np.tensordot(z_gram, h @ z, ((1, 2), (1, 2))))
    to_residuals = np.tensordot(np.append(1, -first), data[:, n_diffs:], 1)

    def moments(chunk):
        y, x1, x2 = np.split(chunk[1:], 3)
        e = to_residuals @ chunk
        de = e[1:] - e[:-1]
        g = [e.sum(axis=0), dot(np.diff(x2[1:], axis=0), de) + dot(x2[1:], e)]
        for series, first_lag in ((y, 2), (x1, 1)):
            for lag in range(first_lag, periods):
                g.append(dot(series[max(2 - lag, 0) : periods - lag], de[max(lag - 2, 0) :]))
            g.append(dot(np.diff(series[: periods - first_lag + 1], axis=0), e[first_lag - 1 :]))
        return np.array(g)

    by_chunk = [moments(chunk) for chunk in chunks]
    s = sum(g @ g.T for g in by_chunk)
    second, b2, v2 = step(s)
    q = np.linalg.solve(s, sums @ np.append(1, -second))
    to_z_q = h[n_diffs:] @ np.tensordot(q, z, 1)  # in the level rows, which X is then read in
    weighted_gram = 0
    slope = 0
    for chunk, g in zip(chunks, by_chunk, strict=True):
        weighted_gram += (chunk * (q @ g)) @ chunk.T
        y, x1, x2 = np.split(chunk[1:], 3)
        z_q = to_z_q @ chunk
        slope += g @ np.array([z_q.sum(axis=0), *(dot(z_q, x) for x in (y[:-1], x1[1:], x2[1:]))]).T
    d = b2 @ (slope + np.tensordot(z @ weighted_gram, data[1:], ((1, 2), (1, 2))))
    return second, np.sqrt(np.diag(v2 + d @ v2 + v2 @ d.T + d @ b1 @ s @ b1.T @ d.T))


def dot(a, b):
    """Return each entity's sum of products over the rows."""
    return np.einsum("tn,tn->n", a, b)
