"""The effect of a time-invariant regressor under assumed correlations with the entity effect."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dynpanel as dp
from dynpanel.base.stored import without_data
from tests.panels import KEYS, confounded

pytestmark = pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
RHOS = np.array([-0.6, 0, 0.3])
DYNAMIC = "y ~ L.y + x | f + g"


@cache
def panel(rho=0.3, n=150, **design):
    return confounded(np.random.default_rng(0), rho, n, **{"missing": 0.2} | design)


def fit(formula=DYNAMIC, data=None, model=dp.TwoStage, cov=None, **options):
    if model is dp.TwoStage:
        options.setdefault("first_stage", "qml" if "L.y" in formula else "within")
    data = panel() if data is None else data
    return model.from_formula(formula, data, **KEYS, **options).fit(**cov or {})


def dense(res, data, by_row):
    """Return the effects of f at RHOS, by loops over entities and pairs of periods."""
    rows = data.set_index(["id", "year"]).loc[res.resid.index].assign(e=res.resid)
    entities = rows.groupby("id").agg(f=("f", "first"), g=("g", "first"), w=("w", "first"))
    counts = rows.groupby("id").size()
    weights = entities["w"] * (counts if by_row else 1)
    products = rows.groupby("id")["e"].apply(
        lambda e: np.outer(e, e)[np.triu_indices(len(e), 1)].mean() if len(e) > 1 else 0
    )
    line = np.polyfit(entities["g"], entities["f"], 1, w=np.sqrt(weights))
    net = entities["f"] - np.polyval(line, entities["g"])
    ratio = np.average(products, weights=weights * (counts > 1)) / np.average(net**2, 0, weights)
    return res.params["f"] - RHOS / np.sqrt(1 - RHOS**2) * np.sqrt(ratio)


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (dp.TwoStage, DYNAMIC),
        (dp.TwoStage, "y ~ x | f + g + corr(h) | iv(z)"),
        (dp.FEF, "y ~ x | f + g + corr(h) | iv(z)"),
    ],
)
def test_against_a_dense_version(model, formula):
    data = panel(missing=0.4)
    res = fit(formula, data, model, weights="w")
    found = res.sensitivity("f", RHOS).summary_frame()
    assert_allclose(found["coef"], dense(res, data, model is dp.TwoStage))


@pytest.mark.parametrize(
    ("options", "long_run"),
    [
        ({"formula": DYNAMIC, "first_stage": "bias-corrected"}, True),
        ({"formula": "y ~ x | f + g + corr(h) | iv(z)", "model": dp.FEF}, False),
    ],
)
def test_errors_are_those_of_the_infinitesimal_jackknife(options, long_run):
    """The slope in a cluster's weight is its influence, through both stages and both spreads."""
    data = panel()

    def table(weights):
        cov = {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}
        res = fit(data=data.assign(w=weights), weights="w", cov=cov, **options)
        return res.sensitivity("f", RHOS, long_run=long_run).summary_frame()

    at = table(data["w"])
    moved = [table(data["w"] * (1 + 1e-5 * (data["region"] == c)))["coef"] for c in range(12)]
    slopes = (np.array(moved) - at["coef"].to_numpy()) / 1e-5
    assert_allclose(at["std_err"], np.linalg.norm(slopes, axis=0), rtol=1e-4)


def clustered(*groups, **more):
    return {"cov": {"cov_type": "cluster", "cov_kwds": {"groups": list(groups), **more}}}


@pytest.mark.parametrize(
    "options",
    [
        *({"first_stage": name} for name in ("system", "conditional", "predetermined", "within")),
        {"first_stage": "difference", "cov": {"small": True}},
        {"cre": "mundlak", "weights": "w", "cov": {"cov_type": "nonrobust"}},
        {"formula": "y ~ L.y + x | f + g | iv(z)", "cov": {"second_steps": 2}},
        {"time_effects": "region", **clustered("region")},
        clustered("region", "partner", dyadic=False),
        clustered("region", "partner", dyadic=True),
    ],
    ids=str,
)
def test_no_correlation_gives_the_fit_also_after_saving(options):
    res = fit(**options)
    reopened = pickle.loads(pickle.dumps(res))
    for long_run, effects in ((False, res), (True, res.long_run())):
        found = res.sensitivity("f", RHOS, long_run=long_run).summary_frame(0.1)
        assert_allclose(found.loc[0], effects.summary_frame(0.1).loc["f"])
        assert_allclose(
            reopened.sensitivity("f", RHOS, long_run=long_run).summary_frame(0.1), found
        )


def test_a_first_stage_that_came_fitted_with_more_entities():
    first = fit("y ~ L.y + x", model=dp.FixedEffectsQML)
    named = fit().sensitivity("f").summary_frame()
    assert_allclose(fit(first_stage=first).sensitivity("f").summary_frame(), named)
    res = fit(first_stage=first, subset="id >= 30")
    assert_allclose(res.sensitivity("f", 0).summary_frame().iloc[0], res.summary_frame().loc["f"])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ L.y + x | f + g", {"weights": "w", "time_effects": "region"}),
        ("y ~ L.y + x | f + g + corr(h) | iv(z)", {"cre": "mundlak"}),
    ],
)
def test_the_true_correlation_recovers_the_true_effect(formula, options):
    res = fit(formula, panel(-0.5, 20_000), first_stage="difference", **options)
    short = res.sensitivity("f", [0, -0.5]).summary_frame()["coef"]
    assert short[0] < 0.6 and short[-0.5] == pytest.approx(1, abs=0.04)
    long = res.sensitivity("f", -0.5, long_run=True).summary_frame()["coef"]
    assert long[-0.5] == pytest.approx(2, abs=0.06)


@pytest.mark.parametrize(
    ("term", "end"), [("f", "lower"), ("I(-f)", "upper"), ("C(up)[T.1]", "lower")]
)
def test_the_interval_touches_zero_at_the_breakdown(term, end):
    res = fit("y ~ L.y + x | g + " + term.removesuffix("[T.1]"), panel().eval("up = (f > 0) * 1"))
    found = res.sensitivity(term, alpha=0.1)
    table = res.sensitivity(term, np.linspace(0, found.breakdown, 9)).summary_frame(0.1)
    assert table[end].iloc[-1] == pytest.approx(0, abs=1e-9)
    assert (table["pvalue"].iloc[:-1] < 0.1).all()
    assert f"90% interval first holds zero at a correlation of {found.breakdown:.2f}" in str(found)
    ax = found.plot(Figure().add_subplot()).axes[0]
    assert ax.lines[-1].get_xdata()[0] == found.breakdown
    assert fit("y ~ L.y + x | f + g + w").sensitivity("w", alpha=0.001).breakdown == 0


def test_a_negative_variance_of_the_effect_is_set_to_zero():
    data = panel(missing=0)
    noise = pd.Series(np.random.default_rng(0).normal(size=len(data)))
    data = data.assign(y=data["f"] + noise - 0.9 * noise.groupby(data["id"]).transform("mean"))
    res = fit("y ~ x | f", data, dp.FEF)
    with pytest.warns(dp.DynpanelWarning, match="is negative"):
        table = res.sensitivity("f", RHOS).summary_frame()
    assert (table["coef"] == res.params["f"]).all()
    assert res.bse["f"] < table["std_err"][-0.6] < 1


def test_invalid_standard_errors_give_no_interval():
    res = fit()
    res.converged = False
    found = res.sensitivity("f")
    assert np.isnan(found.breakdown) and "n/a" in str(found) and "not valid" in str(found)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("h",), "here f or g. 'h' rests on other instruments"),
        (("mean(x)",), "term of cre"),
        (("x",), "not a time-invariant"),
        (("Intercept",), "not a time-invariant"),
        (("ff",), "not the name"),
        *((("f", rhos), "between -1 and 1") for rhos in (1, [], [np.nan], "0.3", [[0]])),
    ],
)
def test_bad_arguments(arguments, message):
    res = fit("y ~ L.y + x | f + g + corr(h) | iv(z)", cre="mundlak")
    with pytest.raises(dp.DynpanelError, match=message):
        res.sensitivity(*arguments)


def test_fits_that_it_is_not_for():
    refused = {
        "TwoStage or FEF": fit("y ~ x | f", model=dp.HausmanTaylor),
        "with an intercept": fit("y ~ 0 + x | f", model=dp.FEF),
        "other instruments": fit("y ~ x | f | iv(z)", auto_instruments=False),
        "remove_data": without_data(fit()),
    }
    for message, res in refused.items():
        with pytest.raises(dp.DynpanelError, match=message):
            res.sensitivity("f")
