"""Size and power of the tests of system GMM's level instruments, plain and corrected.

Run as ``python -m docs.studies.level_tests [samples]``. It prints a table of docs/test-size.md.
The statistics are computed for many samples at once, whose axis comes first in every array. In
each design one sample's are checked against dynpanel's.
"""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import dynpanel as dp

BURN_IN = 25
AT_ONCE = 50


class Design(NamedTuple):
    entities: int
    periods: int = 5
    lam: float = 0.5
    effect: float = 1.0  # its standard deviation
    scale: float = 0.0  # the standard deviation of the log of an entity's error scale
    start: float = 0.0  # the share of the effect's long-run part that the first y lacks


DESIGNS = [
    Design(100),
    Design(500),
    Design(50),
    Design(100, periods=7),
    Design(100, lam=0.8),
    Design(100, effect=2),
    Design(100, scale=0.4),
    Design(100, start=0.3),
    Design(500, start=0.3),
]


def draw(rng, design):
    """Return y and x, as samples by entities by periods."""
    shape = (AT_ONCE, design.entities)
    effect = design.effect * rng.normal(size=shape)
    scale = np.exp(design.scale * (rng.normal(size=shape) - design.scale))
    x = y = np.zeros(shape)
    rows = []
    for t in range(-BURN_IN, design.periods):
        x = 0.5 * x + 0.3 * effect + rng.normal(size=shape)
        y = design.lam * y + x + effect + scale * rng.normal(size=shape)
        if t == 0:
            y = y - design.start * effect / (1 - design.lam)
        rows.append([y, x])
    return np.moveaxis(rows[BURN_IN:], 0, -1)


def instruments(y, x):
    """Return the instruments as those of the level equation, and how many difference GMM has."""
    periods = y.shape[2]
    level = np.eye(periods)[:, 1:]
    columns = []
    for t in range(2, periods):
        lags = [y[:, :, s] for s in range(t - 1)] + [x[:, :, s] for s in range(t)]
        columns += [lag[:, :, None] * (level[t] - level[t - 1]) for lag in lags]
    n_difference = len(columns)
    columns.append(np.ones_like(columns[0]))
    columns += [(y[:, :, t - 1] - y[:, :, t - 2])[:, :, None] * level[t] for t in range(2, periods)]
    columns += [(x[:, :, t] - x[:, :, t - 1])[:, :, None] * level[t] for t in range(1, periods)]
    return np.stack(columns, axis=2), n_difference


def transposed(matrices):
    return matrices.swapaxes(-1, -2)


def gram(rows):
    return transposed(rows) @ rows


class Step:
    """GMM under the weighting matrix ``cov^-1``, from each entity's ``Z'y`` beside its ``Z'X``."""

    def __init__(self, products, cov):
        self.products = products
        sums = products.sum(axis=1)
        weighted = np.linalg.solve(cov, sums)
        self.bread = np.linalg.inv(transposed(sums[..., 1:]) @ weighted[..., 1:])
        self.b = self.bread @ transposed(weighted[..., 1:])
        self.params = self.b @ sums[..., :1]
        self.v = np.concatenate([np.ones_like(self.params[:, :1]), -self.params], axis=1)
        self.q = weighted @ self.v
        self.criterion = (sums @ self.v * self.q).sum(axis=(1, 2))

    def moments(self):
        flat = self.products.reshape(AT_ONCE, -1, self.products.shape[3])
        return (flat @ self.v).reshape(self.products.shape[:3])

    def x_z_q(self):
        return (transposed(self.q)[:, None] @ self.products)[:, :, 0, 1:]


def two_steps(z, products):
    """Return the second step, its S, and its plain and doubly corrected influence functions."""
    first = Step(products, gram(transposed(z).reshape(AT_ONCE, -1, z.shape[2])))
    g1 = first.moments()
    a_q = (z @ (transposed(z) @ first.q[:, None]))[..., 0]
    psi1 = (g1 - a_q) @ transposed(first.b) + first.x_z_q() @ first.bread
    cov = gram(g1)
    second = Step(products, cov)
    g_q = g1 @ second.q
    x_z_q = second.x_z_q()
    zx_g_q = (transposed(g_q) @ products.reshape(*g1.shape[:2], -1)).reshape(products[:, 0].shape)
    d = second.b @ (zx_g_q[..., 1:] + transposed(g1) @ x_z_q)
    plain = second.moments() @ transposed(second.b)
    double = plain - g_q * g1 @ transposed(second.b) + x_z_q @ second.bread + psi1 @ transposed(d)
    return second, cov, plain, double


def pvalues(y, x):
    """Return those of Hausman's test, corrected and not, and then of the difference-in-Hansen."""
    z, n = instruments(y, x)
    data = np.stack([y[..., 1:], y[..., :-1], x[..., 1:], np.ones_like(x[..., 1:])], axis=3)
    products = z @ data
    system, cov, psi, psi_double = two_steps(z, products)
    difference, _, phi, phi_double = two_steps(z[:, :, :n], products[:, :, :n, :3].copy())
    gap = system.params[:, :2] - difference.params

    def hausman(contrast):
        return (gap * np.linalg.solve(gram(contrast), gap)).sum(axis=(1, 2))

    def difference_in_hansen(cov):
        without = Step(products[:, :, : n + 1], cov[:, : n + 1, : n + 1])
        return Step(products, cov).criterion - without.criterion, without.v

    shrinkage = 1 - (z.shape[2] - 3) / y.shape[1]
    usual, v = difference_in_hansen(cov)
    corrected, _ = difference_in_hansen(gram((products @ v[:, None])[..., 0]))
    contrasts = [shrinkage * hausman(psi_double[..., :2] - phi_double), hausman(psi[..., :2] - phi)]
    return np.vstack(
        [stats.chi2.sf(contrasts, 2), stats.chi2.sf([corrected, usual], z.shape[2] - n - 1)]
    )


def dynpanels_pvalues(y, x):
    entity, year = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"id": entity, "year": year, "y": y.ravel(), "x": x.ravel()})
    system, difference = (
        model.from_formula("y ~ L.y + pred(x)", data, entity="id", time="year").fit()
        for model in (dp.SystemGMM, dp.DifferenceGMM)
    )
    found = [dp.hausman_test(system, difference, corrected=c).pvalue for c in (None, False)]
    for corrected in (True, False):
        table = system.diff_hansen_test(corrected=corrected)
        found.append(table.loc["all level instruments", "pvalue"])
    return found


def main(samples=1000):
    warnings.simplefilter("ignore", dp.DynpanelWarning)
    for number, design in enumerate(DESIGNS):
        rng = np.random.default_rng(number)
        found = []
        for _ in range(samples // AT_ONCE):
            y, x = draw(rng, design)
            found.append(pvalues(y, x))
        np.testing.assert_allclose(found[-1][:, 0], dynpanels_pvalues(y[0], x[0]), rtol=1e-6)
        shares = 100 * np.mean(np.hstack(found) < 0.05, axis=1)
        print(f"| {design} | {' | '.join(f'{share:.1f}' for share in shares)} |", flush=True)
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
