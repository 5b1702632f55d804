"""Panel GMM written out entity by entity, as Kripfganz and Schwarz (2015) state it.

It shares no code with the package and reads no formula. Each entity has a matrix H that stacks
its transformation over the identity, and a full instrument matrix Z; its moments are Z'He.
Derivatives are numerical. A term is a name such as "x", "L2.x", "D.x" or "LD.x".
"""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, optimize


@dataclass
class Gmm:
    """One column per period and lag, in one equation."""

    term: str
    first: int | None
    last: int | None = None
    eq: str = "diff"
    collapse: bool = False


@dataclass
class Iv:
    """One column, in "diff", "level" or "both"."""

    term: str
    eq: str = "diff"
    transform: bool = True


def both(term, first, last=None, collapse=False):
    """Return what a gmm() without eq stands for in a system."""
    level = Gmm(f"D.{term}", first - 1, first - 1, "level", collapse)
    return [Gmm(term, first, last, "diff", collapse), level]


def shift(values, lag):
    t = np.arange(len(values)) - lag
    return np.where((t >= 0) & (t < len(values)), values[t % len(values)], np.nan)


def series(entity, term):
    lag, diff, name = re.fullmatch(r"(?:(L-?\d*)?(D)?\.)?(.+)", term).groups()
    values = entity[name] - shift(entity[name], 1) if diff else entity[name]
    return shift(values, int(lag[1:] or 1) if lag else 0)


def present(entity, terms):
    found = np.ones(len(entity["year"]), bool)
    for term in terms:
        found &= np.isfinite(series(entity, term))
    return found


def differences(usable):
    d = np.zeros((len(usable),) * 2)
    for t in range(1, len(usable)):
        if usable[t] and usable[t - 1]:
            d[t, t - 1 : t + 1] = -1, 1
    return d


def deviations(usable):
    d = np.zeros((len(usable),) * 2)
    for t in np.flatnonzero(usable)[:-1]:
        later = [s for s in np.flatnonzero(usable) if s > t]
        c = np.sqrt(len(later) / (len(later) + 1))
        d[t + 1, t], d[t + 1, later] = c, -c / len(later)
    return d


def pinv(matrix):
    s = np.where(np.diag(matrix) > 0, np.diag(matrix), 1) ** -0.5
    return linalg.pinvh(matrix * np.outer(s, s), rtol=1e-12) * np.outer(s, s)


def rank(matrix):
    return round(np.trace(pinv(matrix) @ matrix))


def slope(function, theta):
    """Differentiate a polynomial by a complex step, which is exact. Parameters come last."""
    steps = [function(theta + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(theta))]
    return np.stack(steps, axis=-1)


class Dense:
    """The matrices of every entity, and the moments as functions of the parameters."""

    def __init__(
        self,
        data,
        responses,
        regressors,
        instruments,
        system=False,
        transform="fd",
        time_effects=False,
        intercept=None,
        ahn_schmidt=None,
        collapse=False,
        groups="id",
    ):
        self.system, self.kind, self.collapse = system, ahn_schmidt, collapse
        self.transform = differences if transform == "fd" else deviations
        self.years = np.arange(data["year"].min(), data["year"].max() + 1)
        self.responses, self.names = responses.split(), regressors.split()
        self.blocks = list(instruments)
        self.find_sample(data, groups)
        if time_effects:
            for t in np.flatnonzero(self.usable.any(axis=0))[1:]:
                self.add(f"C(year)[T.{self.years[t]}]", self.years == self.years[t], system)
        if system if intercept is None else intercept:
            self.add("Intercept", np.ones(len(self.years)), True)
        self.x, self.y = self.columns(self.names), self.columns(self.responses)
        self.d = self.transformations(self.transform)
        self.h = np.concatenate([self.d, [np.diag(u * 1.0) for u in self.usable]], axis=1)
        self.build_instruments()
        self.nobs = self.usable.sum() if system else self.d.any(axis=2).sum()

    def find_sample(self, data, groups):
        """An untransformed instrument is needed only in the period of its own equation."""
        standard = [b for b in self.blocks if isinstance(b, Iv)]
        as_is = [b for b in standard if not b.transform and b.eq != "level"]
        needed = self.responses + self.names + [b.term for b in standard if b not in as_is]
        self.entities, masks, clusters = [], [], []
        ids = np.unique(data["id"])
        grid = data.set_index(["id", "year"], drop=False)
        grid = grid.reindex(pd.MultiIndex.from_product([ids, self.years]))
        for rows in np.split(grid.to_numpy(float), len(ids)):
            entity = dict(zip(grid.columns, rows.T, strict=True))
            read = present(entity, needed)
            ok = read & present(entity, [b.term for b in as_is if b.eq == "both"])
            read = read if self.transform is differences else ok
            if ok.any() if self.system else self.transform(ok).any():
                self.entities.append(entity)
                masks.append((ok, read, present(entity, [b.term for b in as_is])))
                clusters.append(np.nanmax(entity[groups]))
        self.usable, self.read, self.instrumented = np.transpose(masks, (1, 0, 2))
        self.members = 1.0 * np.equal.outer(np.unique(clusters), clusters)

    def transformations(self, transform):
        return np.array([transform(read) for read in self.read]) * self.instrumented[:, :, None]

    def add(self, name, values, in_levels):
        for entity in self.entities:
            entity[name] = values * 1.0
        self.names.append(name)
        self.blocks.append(Iv(name, "level" if in_levels else "diff"))

    def columns(self, terms):
        values = np.array([[series(e, term) for term in terms] for e in self.entities])
        return np.where(self.read[:, None], np.nan_to_num(values), 0).transpose(0, 2, 1)

    def build_instruments(self):
        """Make Z, entities by rows by columns, and note each column's block."""
        parts = [self.gmm(b) if isinstance(b, Gmm) else self.iv(b) for b in self.blocks]
        if self.kind == "iid":
            parts.append(self.equation_41())
        z = np.nan_to_num(np.concatenate(parts, axis=2)) * self.h.any(axis=2)[:, :, None]
        block = np.repeat(np.arange(len(parts)), [part.shape[2] for part in parts])
        filled = z.any(axis=(0, 1))
        self.z, self.block = z[:, :, filled], block[filled]

    def gmm(self, block):
        n, t_max = self.usable.shape
        values = np.array([series(entity, block.term) for entity in self.entities])
        first = -t_max if block.first is None else block.first
        last = t_max if block.last is None else block.last
        columns = {}
        for t in range(t_max):
            for lag in range(max(first, t - t_max + 1), min(last, t) + 1):
                key = lag if block.collapse else (t, lag)
                column = columns.setdefault(key, np.zeros((n, 2 * t_max)))
                column[:, t + t_max * (block.eq == "level")] = values[:, t - lag]
        return np.stack(list(columns.values()), axis=2)

    def iv(self, block):
        levels = self.columns([block.term])
        raw = np.array([series(entity, block.term) for entity in self.entities])[:, :, None]
        top = self.d @ levels if block.transform else raw
        return np.concatenate([top * (block.eq != "level"), levels * (block.eq != "diff")], axis=1)

    def equation_41(self):
        """Return Z_dw, whose moments are y_t-2 De_t-1 - y_t-1 De_t."""
        n, t_max = self.usable.shape
        z = np.zeros((n, 2 * t_max, t_max))
        for i, (entity, usable) in enumerate(zip(self.entities, self.usable, strict=True)):
            y, d = entity[self.responses[0]], differences(usable)
            for t in range(2, t_max):
                if usable[t - 2 : t + 1].all():
                    on_levels = y[t - 2] * d[t - 1] - y[t - 1] * d[t]
                    z[i, :t_max, t] = np.linalg.lstsq(self.d[i].T, on_levels, rcond=None)[0]
        z[np.abs(z) < 1e-13 * np.abs(z).max()] = 0
        return z.sum(axis=2, keepdims=True) if self.collapse else z

    def principal_components(self, number):
        """Replace the GMM-style columns by the first components of their unit-diagonal Z'Z."""
        styles = [isinstance(block, Gmm) for block in self.blocks] + [False]
        chosen = np.array(styles)[self.block]
        z = self.z[:, :, chosen] / np.sqrt((self.z[:, :, chosen] ** 2).sum(axis=(0, 1)))
        values, vectors = np.linalg.eigh(np.einsum("ira,irb->ab", z, z))
        values, vectors = values[::-1], vectors[:, ::-1]
        number = number(values) if callable(number) else number
        self.z = np.concatenate([z @ vectors[:, :number], self.z[:, :, ~chosen]], axis=2)
        self.block = np.append(np.full(number, -1), self.block[~chosen])

    def errors(self, theta):
        """Return level residuals: entities by periods by responses."""
        return self.y - self.x @ theta.reshape(len(self.responses), -1).T

    def linear(self, theta):
        g = self.z.transpose(0, 2, 1) @ (self.h @ self.errors(theta))
        return g.transpose(0, 2, 1).reshape(len(g), -1)

    def moments(self, theta):
        """Return every moment of every entity."""
        if not self.kind:
            return self.linear(theta)
        e, u = self.errors(theta)[:, :, 0], self.usable
        change = np.diff(e, axis=1) * (u[:, 1:] & u[:, :-1])
        if self.kind == "noserial":
            last = np.array([row[ok][-1] for row, ok in zip(e, u, strict=True)])
            added = last[:, None] * change[:, :-1] * u[:, 2:]
        else:
            added = (e.sum(axis=1) / u.sum(axis=1))[:, None] * change
        added = added.sum(axis=1, keepdims=True) if self.collapse else added
        return np.hstack([self.linear(theta), added[:, self.new]])

    def drop_implied(self, theta):
        """Keep the nonlinear moments that raise the rank of those before them."""
        self.new, size = slice(None), self.z.shape[2]
        g = self.moments(theta)
        ranks = [rank(g[:, :j].T @ g[:, :j]) for j in range(size, g.shape[1] + 1)]
        self.new = np.diff(ranks) > 0

    def total(self, theta):
        return self.moments(theta).sum(axis=0)

    def robust(self, theta):
        g = self.members @ self.moments(theta)
        return g.T @ g

    def zhz(self, middle):
        return np.tensordot(self.z, middle @ self.z, ((0, 1), (0, 1)))

    def first_step_matrix(self, weight, tau=0.0):
        """Return sum Z'HZ, by equations (48) and (49)."""
        t = len(self.years)
        complete = self.transform(np.arange(t) <= np.flatnonzero(self.usable.any(axis=0))[-1])
        top = np.eye(t) if weight == "identity" else self.d @ self.d.transpose(0, 2, 1)
        middle = np.zeros((len(self.z), 2 * t, 2 * t))
        middle[:, :t, :t], middle[:, t:, t:] = top, np.eye(t) + tau
        if weight == "full":
            middle[:, :t, t:], middle[:, t:, :t] = complete, complete.T
        return np.kron(np.eye(len(self.responses)), self.zhz(middle))

    @cached_property
    def pure_and_mixed(self):
        return [self.first_step_matrix("full", tau) for tau in (0, 1)]

    def components(self, theta):
        """Return the variances of the effect and the error, by equations (50) to (52)."""
        e, lengths, k = self.errors(theta)[:, :, 0], self.usable.sum(axis=1), len(theta)
        total = (e**2).sum() / (lengths.sum() - k)
        pairs = sum(np.triu(np.outer(row, row), 1).sum() for row in e)
        effect = pairs / ((lengths * (lengths - 1) / 2).sum() - k)
        return effect, total - effect

    def homoskedastic(self, form, theta):
        """Return sum Z'H Omega H'Z. In a balanced panel the last line is Appendix B's."""
        if form == "components" and not self.system:
            return self.error_variance(theta)[0, 0] * self.pure_and_mixed[0]
        if form == "components":
            effect, error = self.components(theta)
            pure, mixed = self.pure_and_mixed
            return error * pure + effect * (mixed - pure)
        rows, has = (self.h @ self.errors(theta))[:, :, 0], self.h.any(axis=2) * 1.0
        return self.zhz(rows.T @ rows / np.maximum(has.T @ has, 1))

    def minimise(self, total, w, theta):
        """Minimise g'Wg by Gauss-Newton, which takes one step if g is linear."""
        jacobian = slope(total, theta)
        for _ in range(500):
            step = np.linalg.solve(jacobian.T @ w @ jacobian, jacobian.T @ w @ total(theta))
            theta = theta - step
            if np.abs(step).max() < 1e-10:
                break
            jacobian = slope(total, theta) if self.kind else jacobian
        return theta

    def error_variance(self, theta):
        e = np.concatenate(self.d @ self.errors(theta))
        return e.T @ e / self.d.any(axis=2).sum() / (2 if self.transform is differences else 1)


class Fit:
    """An estimate with its covariances and tests."""

    def __init__(self, m, steps=2, weight="full", variance_ratio=0.0, homoskedastic=None):
        self.m, self.tau, self.weight = m, variance_ratio, weight
        if variance_ratio == "estimate":
            effect, error = m.components(Fit(m, 1, weight).params)
            self.tau = max(effect, 0) / error
        self.first_step(weight)
        if m.kind:
            m.drop_implied(self.first)
        self.spread = (lambda b: m.homoskedastic(homoskedastic, b)) if homoskedastic else m.robust
        if steps == 1:
            self.params, self.map, self.cov = self.first, self.map1, self.cov1
            self.classical = self.map1 @ self.errors_matrix @ self.map1.T
        else:
            self.later_steps(steps)
        self.at = self.first if steps in (1, 2) else self.params
        self.influence = (m.linear if steps == 1 else m.moments)(self.params) @ self.map.T
        self.count = rank(m.robust(self.first))

    def first_step(self, weight):
        m = self.m

        def total(theta):
            return m.linear(theta).sum(axis=0)

        zhz, start = m.first_step_matrix(weight, self.tau), np.zeros(m.y.shape[2] * m.x.shape[2])
        w, jacobian = pinv(zhz), slope(total, start)
        self.first = m.minimise(total, w, start)
        self.map1 = -np.linalg.solve(jacobian.T @ w @ jacobian, jacobian.T @ w)
        self.psi1 = m.members @ m.linear(self.first) @ self.map1.T
        self.cov1 = self.psi1.T @ self.psi1
        size = m.z.shape[2]
        variance = m.error_variance(self.first)
        if self.weight == "identity" and m.transform is differences:
            variance *= 2  # H is I, so this is the variance of a difference
        self.errors_matrix = np.kron(variance, zhz[:size, :size])
        self.sargan = total(self.first) @ pinv(self.errors_matrix) @ total(self.first)

    def later_steps(self, steps):
        m, at = self.m, self.first
        theta = m.minimise(m.total, pinv(self.spread(at)), at)
        while steps == "iterated" and np.abs(theta - at).max() > 1e-10:
            at, theta = theta, m.minimise(m.total, pinv(self.spread(theta)), theta)
        if steps == "cue":
            at = theta = optimize.root(self.cue_gradient, self.descend(theta), tol=1e-12).x
        w, jacobian = pinv(self.spread(at)), slope(m.total, theta)
        self.params, self.classical = theta, np.linalg.inv(jacobian.T @ w @ jacobian)
        self.map = -self.classical @ jacobian.T @ w
        psi = m.members @ m.moments(at) @ self.map.T
        # How the estimate moves with the one inside its weight (Windmeijer 2005).
        c = -self.map @ np.einsum("abk,b->ak", slope(self.spread, at), w @ m.total(theta))
        if steps == "cue":
            psi = self.newey_windmeijer(theta, w)
        elif steps == "iterated":
            psi = psi @ np.linalg.inv(np.eye(len(c)) - c).T
        else:
            psi = psi + self.psi1 @ c.T
        self.cov = psi.T @ psi

    def cue(self, theta):
        return self.m.total(theta) @ pinv(self.spread(theta)) @ self.m.total(theta) / 2

    def cue_gradient(self, theta):
        q = pinv(self.spread(theta)) @ self.m.total(theta)
        return q @ slope(self.m.total, theta) - q @ (q @ slope(self.spread, theta)) / 2

    def descend(self, theta):
        return optimize.minimize(self.cue, theta, jac=self.cue_gradient, method="BFGS").x

    def newey_windmeijer(self, theta, w):
        """Return rows whose outer sum is H^-1 D'WSWD H^-1, with D the purged Jacobian."""
        m, h = self.m, 1e-5
        hessian = [
            (self.cue_gradient(theta + h * u) - self.cue_gradient(theta - h * u)) / (2 * h)
            for u in np.eye(len(theta))
        ]
        g = m.members @ m.moments(theta)
        jacobians = np.tensordot(m.members, slope(m.moments, theta), 1)
        purged = np.tensordot(1 - g @ w @ g.sum(axis=0), jacobians, 1)
        if self.spread != m.robust:
            purged = slope(m.total, theta) - w @ m.total(theta) @ slope(self.spread, theta) / 2
        return g @ w @ purged @ np.linalg.inv(hessian)

    def hansen(self, keep=slice(None)):
        """Return the least criterion of some moments, under their part of the robust weight."""

        def total(theta):
            return self.m.total(theta)[keep]

        w = pinv(self.m.robust(self.at)[keep][:, keep])
        g = total(self.m.minimise(total, w, self.params))
        return g @ w @ g

    def without(self, *blocks):
        """Return Hansen's statistic and the count of moments without some blocks."""
        keep = np.ones(len(self.m.total(self.params)), bool)
        dropped = np.tile(np.isin(self.m.block, blocks), len(self.m.responses))
        keep[: len(dropped)] = ~dropped
        return self.hansen(keep), rank(self.m.robust(self.at)[keep][:, keep])

    def ar(self, order, cov=None):
        """Return the statistic of Arellano and Bond (1991), equations (8) and (9)."""
        m, cov = self.m, self.cov if cov is None else cov
        d = m.transformations(differences)
        e = (d @ m.errors(self.params))[:, :, 0]
        lagged = np.pad(e, ((0, 0), (order, 0)))[:, :-order]
        products = m.members @ (lagged * e).sum(axis=1)
        wx = np.einsum("it,itk->k", lagged, d @ m.x)
        cross = wx @ (m.members @ self.influence).T @ products
        return products.sum() / np.sqrt(products @ products - 2 * cross + wx @ cov @ wx)
