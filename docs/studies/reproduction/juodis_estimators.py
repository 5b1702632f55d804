"""The estimators of Juodis (2018) with the paper's own search, on many samples at once.

Throughout, `y` has the axes (sample, entity, period 0 to T, response), and an estimate of Phi has
the axes (sample, equation, lag). No model has an intercept. tests/var/test_var_designs.py holds
these estimators to `PanelVAR`.
"""

from typing import NamedTuple

import numpy as np

IDENTITY = np.eye(2)


def cross(a, b):
    """Return the sum of a b' over entities and periods, divided by the entities."""
    n_samples, n_entities = a.shape[:2]
    a = a.reshape(n_samples, -1, a.shape[-1])
    b = b.reshape(n_samples, -1, b.shape[-1])
    return transposed(a) @ b / n_entities


def transposed(a):
    return a.swapaxes(-1, -2)


def kronecker(a, b):
    product = np.einsum("...ij,...kl->...ikjl", a, b)
    return product.reshape(-1, product.shape[-4] * product.shape[-3], a.shape[-1] * b.shape[-1])


def fdls(y):
    """Equation (3.4)."""
    change = np.diff(y, axis=2)
    current, lagged = change[:, :, 1:], change[:, :, :-1]
    return 2 * cross(current, lagged) @ np.linalg.inv(cross(lagged, lagged)) + IDENTITY


def gmm(y, system):
    """Two-step GMM, from the first-step weight that `PanelVAR` calls "full"."""
    n_samples, n_entities, n_waves, _ = y.shape
    T = n_waves - 1
    # The rows of an entity: differences for periods 2 to T, then levels for the same.
    rows = np.diff(np.eye(T), axis=0)
    blocks = [y[:, :, : t - 1].reshape(n_samples, n_entities, -1) for t in range(2, T + 1)]
    if system:
        rows = np.vstack([rows, np.eye(T)[1:]])
        blocks += [y[:, :, t - 1] - y[:, :, t - 2] for t in range(2, T + 1)]
    Z = np.concatenate(blocks, axis=2)  # each column instruments one row
    row_of = np.repeat(np.arange(len(blocks)), [block.shape[2] for block in blocks])
    Y = rows @ y[:, :, 1:]
    X = rows @ y[:, :, :-1]

    def by_entity(values):
        """Return Z_i' values_i, with one response after the other."""
        return np.concatenate([Z * values[..., k][:, :, row_of] for k in range(2)], axis=2)

    ZY = by_entity(Y).sum(axis=1)[..., None]
    ZX = by_entity(X).sum(axis=1).reshape(n_samples, 2, -1)
    jacobian = kronecker(IDENTITY, transposed(ZX))

    def solve(covariance):
        weighted = transposed(np.linalg.solve(covariance, jacobian))
        return np.linalg.solve(weighted @ jacobian, weighted @ ZY).reshape(-1, 2, 2)

    H = (rows @ rows.T)[np.ix_(row_of, row_of)]
    first = solve(kronecker(IDENTITY, H * (transposed(Z) @ Z)))
    fitted = X.reshape(n_samples, -1, 2) @ transposed(first)
    moments = by_entity(Y - fitted.reshape(Y.shape))
    return solve(transposed(moments) @ moments)


class Products(NamedTuple):
    """The cross-products of (y_t, y_t-1) in the two terms of equation (4.4), each 4 by 4."""

    within: np.ndarray
    between: np.ndarray
    T: int

    @classmethod
    def of(cls, y):
        T = y.shape[2] - 1
        from_start = y - y[:, :, :1]
        pairs = np.concatenate([from_start[:, :, 1:], from_start[:, :, :-1]], axis=3)
        means = pairs.mean(axis=2, keepdims=True)
        return cls(cross(pairs - means, pairs - means), T * cross(means, means), T)

    def take(self, samples):
        return Products(self.within[samples], self.between[samples], self.T)


def residual_products(products, phi):
    """Return the cross-products of the residuals with themselves, and with the lags."""
    with_both = products[:, :2] - phi @ products[:, 2:]
    with_lags = with_both[:, :, 2:]
    return with_both[:, :, :2] - with_lags @ transposed(phi), with_lags


def covariances(products, phi):
    """Return the Sigma and the Theta that maximise the likelihood, given Phi."""
    sigma = residual_products(products.within, phi)[0] / (products.T - 1)
    return sigma, residual_products(products.between, phi)[0]


def within(products):
    return products.within[:, :2, 2:] @ np.linalg.inv(products.within[:, 2:, 2:])


def hahn_kuersteiner(products):
    phi = within(products)
    variance = products.within[:, 2:, 2:] / products.T
    sigma = variance - phi @ variance @ transposed(phi)
    return phi + sigma @ np.linalg.inv(variance @ transposed(IDENTITY - phi)) / products.T


def kiviet(products, pilot):
    """The within estimator, less its bias for fixed T at a consistent pilot estimate."""
    T = products.T
    sigma = covariances(products, pilot)[0]
    powers = sum((T - 1 - lag) * np.linalg.matrix_power(pilot, lag) for lag in range(T - 1))
    bias = -sigma @ transposed(powers) @ np.linalg.inv(products.within[:, 2:, 2:]) / T
    return within(products) - bias


def gaussian(products, phi, covariance, count):
    """Return one term of (4.4) per entity, and its derivatives in Phi and in the covariance."""
    squares, with_lags = residual_products(products, phi)
    a, b, c, d = covariance.reshape(-1, 4).T
    determinant = a * d - b * c
    determinant[(determinant <= 0) | (a <= 0)] = np.nan  # not a covariance
    inverse = (np.array([d, -b, -c, a]) / determinant).T.reshape(-1, 2, 2)
    value = -(count * np.log(determinant) + (inverse * squares).sum(axis=(1, 2))) / 2
    return value, inverse @ with_lags, (inverse @ squares @ inverse - count * inverse) / 2


def unrestricted(products, params):
    """Equation (4.4) and its gradient, with Sigma and Theta concentrated out."""
    phi = params.reshape(-1, 2, 2)
    sigma, theta = covariances(products, phi)
    first, first_by_phi, _ = gaussian(products.within, phi, sigma, products.T - 1)
    second, second_by_phi, _ = gaussian(products.between, phi, theta, 1)
    return first + second, (first_by_phi + second_by_phi).reshape(-1, 4)


def stationary(products, params):
    """Section 4.2.1 and its gradient. The parameters are Phi, then Sigma's Cholesky factor."""
    T = products.T
    lower = np.tril_indices(2)
    phi = params[:, :4].reshape(-1, 2, 2)
    root = np.zeros_like(phi)
    root[:, lower[0], lower[1]] = params[:, 4:]
    sigma = root @ transposed(root)
    lyapunov = np.linalg.inv(np.eye(4) - kronecker(phi, phi))
    variance = (lyapunov @ sigma.reshape(-1, 4, 1)).reshape(-1, 2, 2)
    gap = IDENTITY - phi
    theta = sigma + T * gap @ variance @ transposed(gap)

    first, first_by_phi, by_sigma = gaussian(products.within, phi, sigma, T - 1)
    second, second_by_phi, by_theta = gaussian(products.between, phi, theta, 1)
    by_variance = T * transposed(gap) @ by_theta @ gap
    carried = (transposed(lyapunov) @ by_variance.reshape(-1, 4, 1)).reshape(-1, 2, 2)
    by_phi = first_by_phi + second_by_phi + 2 * (carried @ phi - T * by_theta @ gap) @ variance
    by_root = 2 * (by_sigma + by_theta + carried) @ root
    return first + second, np.hstack([by_phi.reshape(-1, 4), by_root[:, lower[0], lower[1]]])


def ascend(likelihood, products, start, tolerance=1e-6, longest_step=0.25, most_trials=400):
    """Climb by BFGS in every sample. Return the maxima, and their heights or -inf on failure.

    The steps are kept short, so that a search stays on the hill where it starts.
    """
    params = start.copy()
    value, gradient = likelihood(products, params)
    identity = np.eye(params.shape[1])
    curvature = np.tile(0.1 * identity, (len(params), 1, 1))  # minus the inverse Hessian
    share = np.ones(len(params))
    for _ in range(most_trials):
        active = np.flatnonzero(np.abs(gradient).max(axis=1) > tolerance)
        if not active.size:
            break
        step = np.einsum("sij,sj->si", curvature[active], gradient[active])
        shortening = np.minimum(1, longest_step / np.linalg.norm(step, axis=1))
        step *= (share[active] * shortening)[:, None]
        new_value, new_gradient = likelihood(products.take(active), params[active] + step)
        promised = (step * gradient[active]).sum(axis=1)
        rose = new_value >= value[active] + 1e-4 * promised - 1e-13
        share[active] = np.where(rose, 1, share[active] / 3)

        change = gradient[active] - new_gradient
        slope = (step * change).sum(axis=1)
        concave = rose & (slope > 0)
        scaled = (step[concave] / slope[concave, None])[:, :, None]
        projector = identity - scaled * change[concave, None]
        kept = projector @ curvature[active[concave]] @ transposed(projector)
        curvature[active[concave]] = kept + scaled * step[concave, None]
        curvature[active[rose & ~concave]] *= 2  # no maximum is near, so go faster

        moved = active[rose]
        params[moved] += step[rose]
        value[moved] = new_value[rose]
        gradient[moved] = new_gradient[rose]
    converged = np.abs(gradient).max(axis=1) <= tolerance
    return params, np.where(converged, value, -np.inf)


def best(maxima, scores):
    """Choose the Phi with the highest score in each sample. Both have the start as first axis."""
    chosen = maxima[scores.argmax(axis=0), np.arange(scores.shape[1])]
    return np.where(np.isfinite(scores.max(axis=0))[:, None, None], chosen, np.nan)


def search(likelihood, products, starts):
    found = [ascend(likelihood, products, start) for start in starts]
    maxima = np.array([params[:, :4].reshape(-1, 2, 2) for params, _ in found])
    return maxima, np.array([heights for _, heights in found])


def estimates(y):
    """Return the seven estimators of the paper's tables, by the rules of its section 5.3."""
    # GMM is faster on a few samples at a time, which fit in the processor's cache.
    batches = np.array_split(y, -(-len(y) // 5))
    found = {
        "AB-GMM": np.concatenate([gmm(batch, system=False) for batch in batches]),
        "Sys-GMM": np.concatenate([gmm(batch, system=True) for batch in batches]),
        "FDLS": fdls(y),
    }
    products = Products.of(y)
    starts = [*found.values(), kiviet(products, found["AB-GMM"]), hahn_kuersteiner(products)]

    maxima, heights = search(unrestricted, products, [phi.reshape(-1, 4) for phi in starts])
    reached = np.isfinite(heights)
    excess = [theta - sigma for sigma, theta in (covariances(products, phi) for phi in maxima)]
    admissible = reached & (np.linalg.det(excess) >= 0)
    allowed = admissible | ~admissible.any(axis=0)
    norms = np.linalg.norm(maxima, ord=2, axis=(2, 3))
    found["TMLE"] = best(maxima, heights)
    found["TMLEs"] = best(maxima, np.where(reached, -norms, -np.inf))
    found["TMLEr"] = best(maxima, np.where(allowed, heights, -np.inf))

    with_sigma = []
    for phi in starts:
        root = np.linalg.cholesky(covariances(products, phi)[0])
        with_sigma.append(np.hstack([phi.reshape(-1, 4), root[:, [0, 1, 1], [0, 0, 1]]]))
    found["TMLEc"] = best(*search(stationary, products, with_sigma))
    return found
