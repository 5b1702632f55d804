"""The panel VAR estimators as the papers write them. Nothing here comes from dynpanel.

The data are balanced: ``y`` is entities by periods by responses, and ``x`` likewise. Entities
have weights, so that numerical derivatives by those give the influence functions.
"""

import numpy as np
from scipy import linalg, stats


def arrays(data, *groups):
    n = data["id"].nunique()
    return [data[list(names)].to_numpy().reshape(n, len(data) // n, -1) for names in groups]


def moments(weights, left, right):
    return np.einsum("n,nta,ntb->ab", weights, left, right)


def least_squares(method, y, x, weights):
    """Return [Phi, B] and Sigma."""
    m, periods = y.shape[2], y.shape[1] - 1
    now, w = y[:, 1:], np.concatenate([y[:, :-1], x[:, 1:]], axis=2)
    differenced = method.startswith("fd")
    now, w = (np.diff(v, axis=1) if differenced else v - v.mean(1, keepdims=True) for v in (now, w))
    n = weights.sum() * (periods - 1)
    ww = moments(weights, w, w)
    ols = coefs = moments(weights, now, w) @ np.linalg.inv(ww)

    def sigma(coefs):
        e = now - w @ coefs.T
        return moments(weights, e, e) / n / (1 + differenced)

    selection = np.eye(m, len(ww))
    if method == "fdls":
        coefs = 2 * ols + np.eye(m)
    if method == "fdols-corrected":
        for _ in range(300):  # Algorithm 1
            coefs = ols + n * sigma(coefs) @ selection @ np.linalg.inv(ww)
    if method == "within-corrected" and len(ww) > m:
        bias = weights.sum() * sigma(ols) @ np.linalg.inv(np.eye(m) - ols[:, :m].T)
        coefs = ols + bias @ selection @ np.linalg.inv(ww)
    elif method == "within-corrected":  # in Hahn and Kuersteiner's Kronecker form
        eye, upsilon = np.eye(m), ww / (weights.sum() * periods)
        omega = (np.eye(m * m) - np.kron(ols, ols)) @ upsilon.ravel()
        bias = np.linalg.solve(np.kron(eye, eye - ols), omega) / periods
        coefs = ols + np.linalg.solve(np.kron(eye, upsilon), bias).reshape(m, m)
    return coefs, sigma(coefs)


def symmetric(lower):
    return np.array([[lower[0], lower[1]], [lower[1], lower[2]]])


def log_densities(params, y, x, stationary):
    """Return each entity's term of equation (4.1), with its block tridiagonal covariance.

    The parameters are the rows of [Phi, B], Sigma, the projection, and Psi if it is free.
    """
    n, periods, k = len(y), y.shape[1] - 1, x.shape[2]
    coefs, lower, g, psi = np.split(params, np.cumsum([4 + 2 * k, 3, 2 + 2 * k * periods]))
    phi, b = np.split(coefs.reshape(2, -1), [2], axis=1)
    dy, dx, sigma = np.diff(y, axis=1), np.diff(x, axis=1), symmetric(lower)
    e = dy - dx @ b.T
    e[:, 1:] -= dy[:, :-1] @ phi.T
    e[:, 0] -= np.column_stack([np.ones(n), dx.reshape(n, periods * k)]) @ g.reshape(2, -1).T
    cov = np.kron(linalg.toeplitz([2.0, -1, *[0] * (periods - 2)]), sigma)
    if stationary:
        gap = np.eye(2) - phi
        cov[:2, :2] = sigma + gap @ linalg.solve_discrete_lyapunov(phi, sigma) @ gap.T
    else:
        cov[:2, :2] = symmetric(psi)
    if np.linalg.eigvalsh(cov)[0] < 1e-3:
        return np.full(n, -1e3)
    return stats.multivariate_normal(cov=cov).logpdf(e.reshape(n, -1))


def derivative(function, at, step=1e-5):
    columns = [function(at + step * e) - function(at - step * e) for e in np.eye(len(at))]
    return np.stack(columns, axis=-1) / (2 * step)


def gmm(y, lags, system):
    """Return two-step GMM, Windmeijer's covariance, Hansen's statistic and the influence."""
    n, total, m = y.shape
    rows = total - lags
    d = np.diff(np.eye(rows), axis=0)
    transform = np.vstack([d, np.eye(rows)]) if system else d
    zs, xs, ys = [], [], []
    for own in y:
        x = np.hstack([own[lags - j : total - j] for j in range(1, lags + 1)])
        blocks = [own[: t - 1].reshape(1, -1) for t in range(lags + 1, total)]
        if system:
            changes = [own[max(t - 2, 0) : t] for t in range(lags, total)]
            blocks += [np.diff(pair, axis=0).reshape(1, -1) for pair in changes]
        zs.append(linalg.block_diag(*blocks))
        xs.append(transform @ x)
        ys.append(transform @ own[lags:])
    z, x, left = map(np.array, (zs, xs, ys))
    slope = np.kron(np.eye(m), np.einsum("nrz,nrk->zk", z, x))

    def scores(params):
        return np.einsum("nrz,nra->naz", z, left - x @ params.reshape(m, -1).T).reshape(n, -1)

    def gain(weight):
        return np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight)

    def weight_at(params):
        return np.linalg.inv(scores(params).T @ scores(params))

    target = scores(np.zeros(slope.shape[1])).sum(axis=0)
    h = transform @ transform.T
    first_gain = gain(np.kron(np.eye(m), np.linalg.inv(sum(own.T @ h @ own for own in z))))
    first = first_gain @ target
    weight = weight_at(first)
    params = gain(weight) @ target
    v1, v2 = (
        first_gain @ np.linalg.inv(weight) @ first_gain.T,
        np.linalg.inv(slope.T @ weight @ slope),
    )
    shift = derivative(lambda at: gain(weight_at(at)) @ target, first)
    cov = v2 + shift @ v2 + v2 @ shift.T + shift @ v1 @ shift.T
    g = scores(params)
    return params, cov, g.sum(axis=0) @ weight @ g.sum(axis=0), g @ gain(weight).T
