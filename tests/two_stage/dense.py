"""The second stage as Kripfganz and Schwarz (2015) write it, with a matrix row per observation."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from numpy.linalg import inv
from numpy.testing import assert_allclose

from tests.static.panels import assert_same_covariance


def usable_rows(data, needed):
    """Return the complete rows, with the calendar's lag of y, an intercept and period dummies."""
    previous = data[["id", "year", "y"]].assign(year=data["year"] + 1).rename(columns={"y": "L.y"})
    rows = data.merge(previous, "left", ["id", "year"]).dropna(subset=["y", *needed])
    dummies = {f"C(year)[T.{t}]": 1.0 * (rows["year"] == t) for t in data["year"].unique()}
    return rows.assign(Intercept=1.0, **dummies).reset_index(drop=True)


def error_covariance(rows, e, form, k):
    """Return the covariance of the errors of any two rows, if all entities share one."""
    wide = rows.assign(e=e).pivot(index="id", columns="year", values="e")
    sums, counts = (a.T @ a for a in (wide.fillna(0), 1.0 * wide.notna()))
    if form == "unrestricted":
        shared = (sums / counts).loc[rows["year"], rows["year"]].to_numpy()
    else:
        effect = np.triu(sums, 1).sum() / (np.triu(counts, 1).sum() - k)  # (51)
        shared = effect + (e @ e / (len(e) - k) - effect) * np.eye(len(e))  # (50) and (52)
    return shared * np.equal.outer(*[rows["id"].to_numpy()] * 2)


def second_stage(rows, first, w, f, z, clusters=None, steps=1, homoskedastic=None, factor=1.0):
    """Return both stages' estimates. ``clusters`` maps the entities of either stage to theirs."""
    names, theta, v = [*w, *f], first.params[w].to_numpy(), first.cov_params().loc[w, w].to_numpy()
    psi = first.influence_function[w]
    y, w, f, z = (rows[columns].to_numpy(float) for columns in ("y", w, f, z))
    s_w, s_f = z.T @ w, z.T @ f

    def estimate(weight):
        b = inv(s_f.T @ weight @ s_f) @ s_f.T @ weight
        gamma = b @ z.T @ (y - w @ theta)  # (16)
        return gamma, b, y - w @ theta - f @ gamma

    def spread(e):
        m = pd.DataFrame(z * e[:, None]).groupby(rows["id"]).sum()
        both = pd.concat([psi, m], axis=1).fillna(0)
        both = both.groupby(both.index if clusters is None else clusters).sum().to_numpy()
        products, k = factor * both.T @ both, len(theta)
        xi_e, xi_te = products[k:, k:], products[:k, k:]  # (22)
        return xi_e + s_w @ v @ s_w.T - xi_te.T @ s_w.T - s_w @ xi_te, xi_e, xi_te  # (21)

    gamma, b, e = estimate(inv(z.T @ z))
    xi, xi_e, _ = spread(e)
    g = z.T @ estimate(inv(xi))[2]
    hansen = g @ inv(xi) @ g  # (27)
    if homoskedastic:
        xi += factor * z.T @ error_covariance(rows, e, homoskedastic, len(names)) @ z - xi_e
    if steps == 2:
        gamma, b, e = estimate(inv(xi))
    xi, xi_e, xi_te = spread(e)
    cross = (xi_te - v @ s_w.T) @ b.T  # (20), with the sign that the proof of (18) implies
    cov = np.block([[v, cross], [cross.T, b @ xi @ b.T]])
    return SimpleNamespace(
        params=pd.Series([*theta, *gamma], names),
        cov=cov,
        uncorrected=pd.Series(np.sqrt(np.diag(b @ xi_e @ b.T)), names[len(theta) :]),
        hansen=hansen,
        df=z.shape[1] - f.shape[1],
        nobs=len(rows),
    )


def assert_agrees(res, dense):
    names = list(dense.params.index)
    assert (sorted(res.params.index), res.nobs) == (sorted(names), dense.nobs)
    assert_allclose(res.params[names], dense.params, rtol=1e-7)
    assert_same_covariance(res.cov_params().loc[names, names], dense.cov, 1e-7)
    assert_allclose(res.bse_uncorrected[dense.uncorrected.index], dense.uncorrected, rtol=1e-7)
    assert res.hansen_test().df == dense.df
    assert_allclose(res.hansen_test().statistic, dense.hansen, rtol=1e-6, atol=1e-12)
