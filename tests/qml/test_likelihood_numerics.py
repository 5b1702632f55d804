"""The likelihoods on arrays: derivatives, the search for maxima, and the sample."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import dynpanel as dp
from dynpanel.core.gaussian import CrossProducts, Likelihood
from dynpanel.qml import concentrated
from dynpanel.qml.estimate import panel_likelihood
from dynpanel.qml.runs import longest_runs
from dynpanel.qml.search import fit_likelihood
from dynpanel.qml.variables import Variables
from dynpanel.var.stationarity import StationaryLikelihood
from tests.panels import KEYS

PHI = np.array([[0.5, 0.2], [-0.1, 0.3]])


def simulate(seed, phi, n=150, waves=5, k=0, ragged=False):
    rng = np.random.default_rng(seed)
    m = len(phi)
    x = rng.normal(size=(k, waves + 20, n))
    y = rng.normal(size=(waves + 20, m, n)) + rng.normal(size=(m, n)) + x.sum(0)[:, None] / 3
    for t in range(1, len(y)):
        y[t] += phi @ y[t - 1]
    y, period = y[20:].swapaxes(0, 1), np.arange(waves)[:, None]
    if ragged:
        y[:, period >= rng.integers(3, waves + 1, n)] = np.nan
    columns = {f"y{j}": y[j] for j in range(m)} | {f"x{j}": x[j, 20:] for j in range(k)}
    columns["year"], columns["id"] = np.indices((waves, n))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def fit_transformed(data, projection="all", root="admissible", by_period=False):
    y, x = ([name for name in data if name[0] == letter and name != "year"] for letter in "yx")
    formula = f"{' + '.join(y)} ~ {' + '.join([*(f'L.{name}' for name in y), *x])}"
    design = dp.PanelVAR.from_formula(formula, data, **KEYS).design
    variables = Variables(design, projection, levels=False)
    return fit_likelihood(panel_likelihood(variables, by_period), root)


def fit_levels(data, formula="y0 ~ 0 + L.y0 + uncorr(x0)", **options):
    model = dp.RandomEffectsQML.from_formula(formula, data, **KEYS, **options)
    return fit_likelihood(model.likelihood())


def fit_stationary(free, root="admissible"):
    return fit_likelihood(StationaryLikelihood(free), root)


FITS = {
    "one response": lambda: fit_transformed(simulate(0, np.array([[0.5]]), k=2, ragged=True)),
    "pooled": lambda: fit_transformed(simulate(0, np.array([[0.5]]), 50, k=1, ragged=True)),
    "by period": lambda: fit_transformed(
        simulate(0, PHI[:1, :1], 50, k=1, ragged=True), by_period=True
    ),
    "levels by period": lambda: fit_levels(
        simulate(3, PHI[:1, :1], 60, 4, k=1, ragged=True), period_variances=True
    ),
    "two responses": lambda: fit_transformed(simulate(1, PHI, k=1, ragged=True)),
    "stationary": lambda: fit_stationary(fit_transformed(simulate(2, PHI, ragged=True))),
    "levels": lambda: fit_levels(
        simulate(3, np.array([[0.5]]), k=1, ragged=True).eval("f = id % 3"),
        "y0 ~ 0 + L.y0 + uncorr(x0) | f",
    ),
}


def one_entity(likelihood, part, entity):
    blocks = []
    for runs in likelihood.sums.read(part):
        own = runs.entities == entity
        for block, data, df in likelihood.observations(runs) if own.any() else ():
            alone = data[..., own].reshape(len(data), -1)
            blocks.append(block._replace(products=CrossProducts(alone @ alone.T, df)))
    return Likelihood(blocks)


@pytest.mark.parametrize("name", FITS)
def test_derivatives_match_numerical_ones(name):
    fit = FITS[name]()
    gaussian = fit.likelihood.gaussian
    # Away from the maximum, where no term of the Hessian vanishes.
    point = np.random.default_rng(0).uniform(0.1, 0.2, len(fit.mode.params))
    diagonal = np.eye(fit.likelihood.m)[np.tril_indices(fit.likelihood.m)]
    for sigma in fit.likelihood.sigmas:
        point[sigma.index] += diagonal
    last = point[fit.likelihood.n_shared :]
    last += np.resize(diagonal, len(last))
    slope = gaussian.derivatives(point)

    def numerical(function):
        return approx_fprime(point, function, centered=True)

    assert_allclose(slope.score, numerical(gaussian.value), rtol=1e-6, atol=1e-6)
    hessian = numerical(lambda params: gaussian.derivatives(params).score)
    assert_allclose(slope.hessian, hessian, rtol=1e-6, atol=1e-5)
    (part,) = fit.likelihood.sums.partitions.parts
    scores = fit.likelihood.scores(point, np.eye(len(point)))(part)
    assert_allclose(scores.sum(axis=0), slope.score, atol=1e-8)
    assert_allclose(scores[7], numerical(one_entity(fit.likelihood, part, 7).value), atol=1e-7)
    for average in fit.likelihood.sigma, fit.likelihood.effect:
        value, jacobian = average(point)
        triangle = np.tril_indices(len(value))
        expected = numerical(lambda params, f=average, t=triangle: f(params)[0][t])
        assert_allclose(jacobian, np.atleast_2d(expected), atol=1e-8)


def test_concentrated_derivatives_match_numerical_ones():
    draws = np.random.default_rng(0).normal(size=(3, 4, 20))
    counts, grams = np.array([5.0, 2.0, 1.0]), draws @ draws.swapaxes(1, 2)

    def value(phi):
        return concentrated.value(counts, grams, phi.reshape(1, 2, 2))[0]

    def score(phi):
        return concentrated.derivatives(counts, grams, phi.reshape(1, 2, 2))[0][0]

    hessian = concentrated.derivatives(counts, grams, PHI[None])[1][0]
    assert_allclose(score(PHI), approx_fprime(PHI.ravel(), value, centered=True), rtol=1e-6)
    assert_allclose(hessian, approx_fprime(PHI.ravel(), score, centered=True), atol=1e-6)


@pytest.mark.parametrize("terms", [2, 10, 40])
def test_scalar_maxima_are_the_peaks_on_a_grid(terms):
    rng, grid = np.random.default_rng(terms), np.linspace(-0.5, 2, 1251)
    counts = np.append(4.0 * terms, np.ones(terms - 1))
    for _ in range(10):
        centres = np.append(rng.uniform(0, 0.4), rng.normal(1.3, 0.08, terms - 1))
        widths = np.append(rng.uniform(0.5, 1), rng.uniform(0.05, 0.3, terms - 1))
        grams = np.array([[centres**2 + widths**2, centres], [centres, np.ones(terms)]]).T
        heights = concentrated.value(counts, grams, grid[:, None, None])
        expected = grid[signal.find_peaks(heights)[0]]
        assert_allclose(concentrated.maxima(counts, grams).ravel(), expected, atol=0.002)


def differenced_llf(y, phi, sigma, psi):
    """Equation (4.1) of Juodis (2018), with its block-tridiagonal covariance."""
    dy = np.diff(y, axis=0)
    errors = np.concatenate([dy[:1], dy[1:] - phi @ dy[:-1]])
    cov = np.kron(linalg.toeplitz([2, -1, *[0] * (len(dy) - 2)]), sigma)
    cov[:2, :2] = psi
    errors = errors.reshape(len(cov), -1).T
    # The intercept of the first period, by GLS.
    first = np.eye(len(cov), 2)
    weight = np.linalg.solve(cov, first).T
    intercept = np.linalg.solve(weight @ first, weight @ errors.mean(axis=0))
    return stats.multivariate_normal(first @ intercept, cov).logpdf(errors).sum()


@pytest.mark.parametrize("stationary", [False, True])
def test_two_responses_against_the_likelihood_of_the_differences(stationary):
    data = simulate(4, PHI)
    y = data[["y0", "y1"]].to_numpy().reshape(5, -1, 2).swapaxes(1, 2)
    fit = fit_transformed(data)
    fit = fit_stationary(fit) if stationary else fit

    def dense(params):
        phi, sigma = params[:4].reshape(2, 2), params[[[4, 5], [5, 6]]]
        if not stationary:
            return differenced_llf(y, phi, sigma, sigma + params[[[7, 8], [8, 9]]])
        level = (np.eye(2) - phi) @ linalg.solve_discrete_lyapunov(phi, sigma) @ (np.eye(2) - phi).T
        return differenced_llf(y, phi, sigma, sigma + level)

    params = fit.params[: 7 if stationary else 10]
    assert len(fit.mode.params) == len(params) + 2
    assert_allclose(fit.mode.llf, dense(params), rtol=1e-12)
    assert_allclose(approx_fprime(params, dense, centered=True), 0, atol=1e-5)
    # Richardson's extrapolation allows steps that are long enough to keep rounding out.
    hessian = (4 * approx_hess3(params, dense, 5e-4) - approx_hess3(params, dense, 1e-3)) / 3
    assert_allclose(fit.cov[:7, :7], np.linalg.inv(-hessian)[:7, :7], rtol=1e-3, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["balanced", "ragged", "narrow", "levels"])
def test_every_peak_of_the_profile_is_found(seed, kind):
    data = simulate(seed, np.array([[0.5]]), 50, 4, k=1, ragged=kind == "ragged")
    if kind == "levels":
        fit = fit_levels(data, "y0 ~ L.y0 + uncorr(x0)")
    else:
        fit = fit_transformed(data, [] if kind == "narrow" else "all")
    grid = np.arange(-0.2, 1.8, 0.04)
    profile = np.array([fit.likelihood.conditional(np.array([[value]])).llf for value in grid])
    peaks = grid[1:-1][(profile[1:-1] > profile[2:]) & (profile[1:-1] > profile[:-2])]
    assert_allclose([mode.phi[0, 0] for mode in fit.modes], peaks, atol=0.04)


@pytest.mark.parametrize("seed", range(4))
def test_random_starts_find_no_further_maximum(seed):
    starts = 0.6 * np.eye(2) + 0.6 * np.random.default_rng(seed).normal(size=(20, 2, 2))
    plain = fit_transformed(simulate(seed, PHI, 100, 4))
    own = plain.likelihood
    more = [*own.starts(), *map(own.complete, starts)]
    own.starts = lambda: more
    helped = fit_likelihood(own)
    assert_allclose([m.phi for m in plain.modes], [m.phi for m in helped.modes], atol=1e-6)


@pytest.mark.parametrize("root", ["admissible", "global", "smallest"])
def test_units_of_one_response_change_no_t_statistic(root):
    plain = simulate(5, PHI, 100, 4)
    scaled = plain.assign(y0=plain["y0"] * 1e9, y1=plain["y1"] * 1e-7)
    fits = [fit_transformed(data, root=root) for data in (plain, scaled)]
    for pair in fits, [fit_stationary(fit, root) for fit in fits]:
        one, other = (fit.params / np.linalg.norm(fit.influence.collect(), axis=0) for fit in pair)
        assert_allclose(one, other, rtol=1e-6)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(arrays(bool, (7, 3)))
def test_longest_runs_against_enumeration(usable):
    expected = np.zeros_like(usable)
    for entity, column in enumerate(usable.T):
        runs = [
            range(a, b + 1) for a in range(7) for b in range(a + 1, 7) if column[a : b + 1].all()
        ]
        expected[list(max(runs, key=len, default=[])), entity] = True
    assert (longest_runs(usable) == expected).all()
