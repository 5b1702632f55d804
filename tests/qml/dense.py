"""Both likelihoods as the papers write them: one entity at a time, with full covariance matrices.

Nothing here comes from dynpanel. Each length of run has its own projection and variances,
unless they are pooled.
"""

from itertools import groupby, pairwise

import numpy as np
import pandas as pd
from scipy import optimize


def longest_run(rows):
    """Return an entity's longest run of usable years, led by the year before it."""
    by_year = {row.year: row for row in rows if not np.isnan(row.y)}
    best, run = [], []
    for year in range(min(by_year), max(by_year) + 1):
        usable = year in by_year and year - 1 in by_year and not np.isnan(by_year[year].x)
        run = [*run, year] if usable else []
        best = max(best, run, key=len)
    return [by_year[year] for year in (best[0] - 1, *best)] if len(best) > 1 else None


def log_density(errors, cov):
    squares = np.sum(errors @ np.linalg.inv(cov) * errors, axis=1)
    return -(np.linalg.slogdet(2 * np.pi * cov)[1] + squares) / 2


def equations(run, levels, dummies, projection, pooled):
    """Return the left-hand sides, and a dict of regressors for each."""
    y, x, years = np.array([(row.y, row.x, row.year) for row in run]).T
    x[0] = x[1] if np.isnan(x[0]) else x[0]
    t = len(y) - 1
    group = 0 if pooled else t
    path = {"all": x if levels else np.diff(x), "mean": [x[1:].mean() - x[0] * (not levels)]}
    first = {(group, "x", s): value for s, value in enumerate(path.get(projection, []))}
    first[group, "cohort", years[0] if dummies else 0] = 1.0
    rows = [
        {"L.y": y[s - 1], "x": x[s]} | {f"C(year)[T.{d}]": float(years[s] == d) for d in dummies}
        for s in range(1, t + 1)
    ]
    if levels:
        f = run[1].f
        return y, [
            first | {(group, "f", 0): f},
            *(row | {"f": f, "Intercept": 1.0} for row in rows),
        ]
    later = [{name: b[name] - a[name] for name in a} for a, b in pairwise(rows)]
    return np.diff(y), [first | {"x": x[1] - x[0]}, *later]


def covariance(size, sigma, own):
    """``sigma`` is one variance, or one for each period."""
    if len(own) == 1:
        differences = np.eye(size) - np.eye(size, k=-1)
        cov = differences * sigma @ differences.T
    else:
        cov = np.diag(np.append(0, np.broadcast_to(sigma, size - 1))) + own[1]
        cov[0] = cov[:, 0] = own[2]
    cov[0, 0] = own[0]
    return cov


class Dense:
    def __init__(self, data, levels, dummies=(), projection="all", pooled=False):
        entities = groupby(data.sort_values("id").itertuples(), lambda row: row.id)
        runs = {i: run for i, rows in entities if (run := longest_run(rows))}
        parts = [equations(run, levels, dummies, projection, pooled) for run in runs.values()]
        table = pd.DataFrame([row for _, rows in parts for row in rows]).fillna(0.0)
        table = table[sorted(table, key=lambda name: isinstance(name, str))]
        table = table.loc[:, np.abs(np.linalg.qr(table.to_numpy(), "r").diagonal()) > 1e-8]
        sizes = np.array([len(y) for y, _ in parts])
        y, owner = np.concatenate([y for y, _ in parts]), np.repeat(sizes, sizes)
        self.names, self.k = list(table), table.shape[1]
        self.entities = np.array(list(runs))[np.argsort(sizes, kind="stable")]
        self.groups = [
            (y[owner == s].reshape(-1, s), table[owner == s].to_numpy().reshape(-1, s, self.k))
            for s in np.unique(sizes)
        ]
        self.nobs = sum(len(run) - 1 for run in runs.values())
        own = [1.0, 5.0, 1.0, 1.0] if levels else [1.0, 2.0]
        self.start = np.array(own * (1 if pooled else len(self.groups)))
        self.shape = len(self.groups), len(own)

    def covariances(self, variances):
        owns = np.resize(variances, self.shape)
        return [
            covariance(y.shape[1], own[0], own[1:])
            for (y, _), own in zip(self.groups, owns, strict=True)
        ]

    def densities(self, params):
        pairs = zip(self.groups, self.covariances(params[self.k :]), strict=True)
        return np.concatenate([log_density(y - w @ params[: self.k], c) for (y, w), c in pairs])

    def gls(self, variances):
        left = right = 0
        for (y, w), cov in zip(self.groups, self.covariances(variances), strict=True):
            weighted = (np.linalg.inv(cov) @ w).reshape(-1, self.k).T
            left, right = left + weighted @ w.reshape(-1, self.k), right + weighted @ y.ravel()
        return np.append(np.linalg.solve(left, right), variances)

    def maximise(self):
        def loss(variances):
            if min(np.linalg.eigvalsh(cov)[0] for cov in self.covariances(variances)) < 1e-6:
                return 1e3
            return -self.densities(self.gls(variances)).mean()

        found = optimize.minimize(loss, self.start, jac="3-point", options={"gtol": 1e-8})
        return self.gls(found.x)


class DenseByPeriod(Dense):
    """Each length of run has a variance for each period, so its runs must start together."""

    def __init__(self, data, levels, dummies=()):
        super().__init__(data, levels, dummies)
        own = [5.0, 1.0, 1.0] if levels else [2.0]
        self.periods = [y.shape[1] - levels for y, _ in self.groups]
        starts = [[1.0] * t + own for t in self.periods]
        self.start, self.ends = np.concatenate(starts), np.cumsum([len(s) for s in starts])

    def covariances(self, variances):
        parts = zip(self.groups, self.periods, np.split(variances, self.ends[:-1]), strict=True)
        return [covariance(y.shape[1], own[:t], own[t:]) for (y, _), t, own in parts]
