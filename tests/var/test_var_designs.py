"""The designs of Juodis (2018), and a short run of one cell of its Table C.2."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import dynpanel as dp
from docs.studies.reproduction import juodis, juodis_estimators
from dynpanel.simulation import Juodis, monte_carlo


def paths(design):
    data, truth = design(seed=0)
    assert_allclose(truth, design.phi.ravel())
    return data.to_numpy().reshape(design.n_entities, -1, 2)


@pytest.mark.parametrize("number", range(1, 7))
def test_the_shocks_have_the_stated_covariances(number):
    """With 40,000 entities a variance of 0.1 is known to 0.0015, even in design 5."""
    design = Juodis(design=number, n_entities=40_000, n_periods=3, pi=0)
    y = paths(design)
    stationary = linalg.solve_discrete_lyapunov(design.phi, design.sigma)
    assert_allclose(np.cov(y[:, 0].T), stationary, atol=0.005)
    shocks = y[:, 1:] - y[:, :-1] @ design.phi.T
    for t, scale in enumerate([0.9, 1, 1.1] if number == 6 else [1, 1, 1]):
        assert_allclose(np.cov(shocks[:, t].T), scale * design.sigma, atol=0.004)
    clustering = np.corrcoef(shocks[:, :2, 0].T ** 2)[0, 1]
    assert abs(clustering - (0.25 if number == 5 else 0)) < 0.1


@pytest.mark.parametrize(("number", "start"), [(2, 1), (3, 0.5), (4, 1.5)])
def test_the_means_explain_as_much_variance_as_the_shocks(number, start):
    """That is what equation (5.3) does. The means are heavy-tailed, so theirs is known to 3%."""
    with_means, without = (Juodis(design=number, n_entities=40_000, pi=pi) for pi in (1, 0))
    part = paths(with_means) - paths(without)
    mu = part[:, 0] / start
    assert_allclose(part[:, 1], mu + (start - 1) * mu @ without.phi.T, atol=1e-12)
    stationary = linalg.solve_discrete_lyapunov(without.phi, without.sigma)
    assert_allclose(np.cov(part[:, 1:].reshape(-1, 2).T), stationary, rtol=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"design": 7},
        {"pi": -1},
        {"covariances": "paper"},
        {"design": 3, "n_periods": 4, "covariances": "printed"},
        {"design": 6, "n_periods": 21},
    ],
)
def test_bad_designs(options):
    with pytest.raises(dp.DynpanelError):
        Juodis(**options)


def test_a_short_run_of_table_c2():
    design = Juodis(design=2, n_entities=250, n_periods=6, covariances="printed")
    estimators = {name: juodis.in_differences()[name] for name in ("FDLS", "TMLEr")}
    table = monte_carlo(design, estimators, 50, seed=1, tests=False, progress=False)
    paper = {"FDLS": [(-0.0562, 0.09), (0.0849, 0.12)], "TMLEr": [(0.0002, 0.05), (0.0, 0.05)]}
    for estimator, figures in paper.items():
        for name, (bias, rmse) in zip(juodis.NAMES, figures, strict=True):
            row = table.loc[estimator, name]
            assert abs(row["bias"] - bias) < 3 * row["bias_mcse"]
            assert abs(row["rmse"] - rmse) < 3 * row["rmse_mcse"] + 0.005  # the paper's rounding


@pytest.mark.parametrize(
    ("covariances", "periods", "bias"),
    [
        ("formula", 3, [-6.0, 10.8]),
        ("formula", 6, [-6.0, 10.8]),
        ("printed", 3, [-5.1, 4.9]),
        ("printed", 6, [-5.7, 8.4]),
    ],
)
def test_the_limit_of_fdls_tells_the_two_starts_apart(covariances, periods, bias):
    """These are the figures of docs/reproduction-var.md."""
    design = Juodis(n_periods=periods, covariances=covariances)
    phi, sigma, variance, squares = design.phi, design.sigma, design._covariances()[0], 0
    for _ in range(periods - 1):
        squares += (phi - np.eye(2)) @ variance @ (phi - np.eye(2)).T + sigma
        variance = phi @ variance @ phi.T + sigma
    limit = 2 * (phi - (periods - 1) * sigma @ np.linalg.inv(squares)) + np.eye(2)
    assert (100 * (limit - phi)[0]).round(1).tolist() == bias


@pytest.mark.parametrize(("number", "periods"), [(2, 3), (4, 6)])
def test_the_reproductions_estimators_are_panel_vars(number, periods):
    """In a panel joined by its mirror image, the likelihood's intercept is zero, as the paper's."""
    design = Juodis(design=number, n_entities=500, n_periods=periods)
    half = paths(design)
    y = np.concatenate([half, -half])
    index = pd.MultiIndex.from_product([range(len(y)), range(periods + 1)])
    data = pd.DataFrame(y.reshape(-1, 2), index, ["a", "b"])
    found = juodis_estimators.estimates(y[None])
    found["HK"] = juodis_estimators.hahn_kuersteiner(juodis_estimators.Products.of(y[None]))
    methods = {
        "AB-GMM": "difference",
        "Sys-GMM": "system",
        "FDLS": "fdls",
        "HK": "within-corrected",
        "TMLEc": "tml-stationary",
        "TMLEr": "tml",
    }
    for name, method in methods.items():
        expected = juodis.fit(method, data).params[["a:L.a", "a:L.b", "b:L.a", "b:L.b"]]
        assert_allclose(found[name].ravel(), expected, atol=1e-5, err_msg=name)


def test_kiviets_start_is_consistent():
    design = Juodis(n_entities=40_000, n_periods=3)
    products = juodis_estimators.Products.of(paths(design)[None])
    assert_allclose(juodis_estimators.kiviet(products, design.phi[None])[0], design.phi, atol=0.02)
