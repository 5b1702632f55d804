"""An option at its neutral value gives the plain fit, in every public member of the results.

The estimators, their options and the members are found by introspection. A new estimator fails
here until it has a formula, and a new method until any required arguments are listed.
"""

import dataclasses
import inspect
import pickle
import re
from functools import cache
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import dynpanel as dp
from dynpanel.base.model import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")

DUMMIES = r"C\(t\)|[Ii]ntercept"
DYNAMIC = "y ~ L.y + x"
INSTRUMENTED = "| f + corr(h) | iv(z)"
FORMULAS = {
    "DifferenceGMM": DYNAMIC,
    "SystemGMM": f'{DYNAMIC} | f + corr(h) | iv(z, eq="level")',
    "TwoStage": f"{DYNAMIC} {INSTRUMENTED}",
    "FixedEffectsQML": DYNAMIC,
    "RandomEffectsQML": "y ~ L.y + uncorr(x) | f",
    "PredeterminedQML": "y ~ L.y + pred(x)",
    "BiasCorrected": DYNAMIC,
    "FixedEffects": DYNAMIC,
    "HausmanTaylor": f"y ~ x {INSTRUMENTED}",
    "FEF": f"y ~ x {INSTRUMENTED}",
    "FEVD": "y ~ x | f",
    "PanelVAR": "y + w ~ L.y + L.w + x",
    "FactorGMM": DYNAMIC,
    "FactorQML": DYNAMIC,
}
ESTIMATORS = [name for name in MODELS if name in dp.__all__]
QUICK = {"collapse": True, "n_starts": 1, "progress": False}  # wherever they are options
VALUES = {"max_lag": [3], "steps": [1], "second_steps": [2], "auto_instruments": []}
COMPANIONS = {"second_homoskedastic": {"second_steps": 2}}
# These choose another estimator, so every member is compared. After the others, two are.
MAIN_OPTIONS = {"method", "first_stage", "cre"}
FEW_MEMBERS = ("params", "bse")
SLOW = ("plot_", "robustness", "underidentification_test")  # compared once for each estimator

DOCUMENTED = set(re.findall(r"`(\w+)", (Path(__file__).parents[1] / "docs/api.md").read_text()))
NOT_COMPARED = {"model", "first_stage", "save", "load", "remove_data", "to_saved"}
# What need not agree under one group: counts that hold the dummies, and what noise does not scale.
SCALE_FREE = re.compile(
    r"statistic|[tfp]value|chi2|P>|\[F]|df|llf|[ab]ic|profile|hansen_without|partial_f"
    r"|andrews_lu|^n_|k_constant|^instruments|projections|variance_|findings|diagnose|iterations"
)


@cache
def panel(balanced, noise=1.0, mundlak=False, n=100, periods=8):
    """Entities enter and leave at different times, and a few have gaps. x has a trend."""
    rng = np.random.default_rng(0)
    t = np.arange(periods)[:, None]
    present = (t >= rng.integers(3, size=n)) & (t < periods - rng.integers(2, size=n))
    present &= rng.random((periods, n)) > 0.02
    present |= balanced
    f, z, h = rng.normal(size=(3, n))
    x = rng.normal(size=(periods, n))
    effect = noise * rng.normal(size=n)
    if mundlak:
        used = present & np.roll(present, 1, axis=0) & (t > 0)
        effect += (x * used).sum(axis=0) / used.sum(axis=0)
    x += 2 + 0.3 * t
    y, w = noise * rng.normal(size=(2, periods, n))
    y += x + effect + np.where(t > 3, np.sin(t), 0)
    for period in range(1, periods):
        y[period] += 0.5 * y[period - 1]
    grids = {"id": np.arange(n), "t": t, "y": y, "w": w, "x": x, "f": f, "z": z, "h": z + h / 2}
    data = pd.DataFrame({k: np.broadcast_to(v, y.shape)[present] for k, v in grids.items()})
    return data.assign(unit=1.0, one=0, itself=data["id"])


def fit(name, options, data):
    """Give each option to the step that takes it."""
    kind = MODELS[name]
    of_model = inspect.signature(kind.from_formula).parameters
    of_fit = inspect.signature(kind.fit).parameters
    is_gmm = options.get("first_stage", "system") in ("system", "difference", "conditional")
    if name == "PanelVAR":
        is_gmm = options.get("method") in ("system", "difference")
    quick = {k: v for k, v in QUICK.items() if k in (*of_model, *of_fit) and is_gmm}
    options = quick | options
    formula = FORMULAS[name].replace("uncorr(x)", "x") if options.get("cre") else FORMULAS[name]
    if options.get("method") in ("tml-stationary", "fdls"):
        formula = formula.removesuffix(" + x")
    given = {key: options.pop(key) for key in list(options) if key in of_model}
    return kind.from_formula(formula, data, entity="id", time="t", **given).fit(**options)


def variants(name):
    """Yield each flag turned over, and each choice that an option's description quotes."""
    common = inspect.signature(dp.FixedEffects.from_formula).parameters.keys()
    for method in (MODELS[name].from_formula, MODELS[name].fit):
        entries = re.split(r"\n(?=\S)", inspect.getdoc(method))
        for option, parameter in inspect.signature(method).parameters.items():
            if option in (*common, "cov_type", "cov_kwds", "use_t", "progress"):
                continue
            described = [text for text in entries if re.match(rf"(\w+, )*{option}\b.* : ", text)]
            values = dict.fromkeys(re.findall(r'"([\w-]+)"', " ".join(described)))
            if isinstance(parameter.default, bool):
                values = [True, False]
            for value in VALUES.get(option, values):
                if value != (QUICK | {"first_stage": "system"}).get(option, parameter.default):
                    yield {option: value} | COMPANIONS.get(option, {})


def is_main(options):
    return options.keys() <= MAIN_OPTIONS


def accepted(name, options, **design):
    """Return the plain fit, with its options and data.

    An option may belong to another method or first stage. Some need a balanced panel.
    """
    bases = [{}, *filter(is_main, variants(name))]
    for balanced in (False, True):
        data = panel(balanced=balanced, **design)
        for base in bases:
            try:
                return (
                    fit(name, base | options | {"time_effects": True}, data),
                    base | options,
                    data,
                )
            except (dp.DynpanelError, TypeError) as error:
                refusal = error
    raise refusal


def unless_refused(word, compute):
    """Return what is computed, or None after a refusal that names the neutral option."""
    try:
        return compute()
    except dp.DynpanelError as error:
        if not re.search(word, str(error)):
            raise
        return None


def required_arguments(res):
    slope = res.params.index[~res.params.index.str.contains(DUMMIES)][0]
    return {
        "bootstrap": {"replications": 2, "seed": 0, "progress": False},
        "forecast": {"steps": 2, "exog": "last"},
        "nonlinear_test": {"function": lambda params: params[slope] ** 2},
        "sensitivity": {"term": "f", "long_run": True},
        "test_causality": {"caused": "y"},
        "test_inst_causality": {"causing": "y"},
        **{name: {"regressor": "x"} for name in ("response_to", "plot_response")},
        **{name: {"grid": [0.4, 0.5]} for name in ("profile", "plot_profile")},
        **{name: {"r_matrix": f"{slope} = 0"} for name in ("t_test", "f_test", "wald_test")},
    }


def drawn(plot, arguments):
    ax = Figure().add_subplot()
    plot(ax=ax, **arguments)
    return [line.get_xydata() for line in ax.lines]


def calls(res, data, options, slow=False):
    """Return a function of results for each member, and for the uses that take other objects."""
    if not is_main(options):
        return {name: lambda res, name=name: getattr(res, name) for name in FEW_MEMBERS}
    found = {}
    needed = required_arguments(res)
    for name in dir(res):
        member = getattr(type(res), name, None)
        has_example = "Examples" in (inspect.getdoc(member) or "") and callable(member)
        if name.startswith("_") or name in NOT_COMPARED or not (name in DOCUMENTED or has_example):
            continue
        if name.startswith(SLOW) and not slow:
            continue
        if name == "robustness" and res._record.model != "TwoStage":  # which refits the others
            continue
        arguments = needed.get(name, {})
        if name.startswith("plot_"):
            found[name] = lambda res, name=name, given=arguments: drawn(getattr(res, name), given)
        elif callable(member):
            found[name] = lambda res, name=name, given=arguments: getattr(res, name)(**given)
        else:
            found[name] = lambda res, name=name: getattr(res, name, None)
    seen = data[data["id"].isin(res.entity_effects.index)]
    return found | {
        "predict(data)": lambda res: res.predict(data),
        "predict(entity_effects)": lambda res: res.predict(entity_effects=True),
        "predict(data, entity_effects)": lambda res: res.predict(seen, entity_effects=True),
        "reopened": lambda res: pickle.loads(pickle.dumps(res)).summary_frame(),
    }


def numbers(value, label=""):
    """Yield all the numbers in a value, as Series with a label each."""
    if hasattr(value, "compute"):  # a Dask DataFrame has its keys as columns
        frame = value.compute()
        value = frame.set_index([key for key in ("id", "t") if key in frame]).squeeze(axis=1)
    if isinstance(value, dp.Comparison):
        value = value.as_frame().xs("std_err", level=1).astype(float)
    if isinstance(value, dp.Diagnosis):
        value = tuple(value.findings)
    if hasattr(value, "summary_frame") and not hasattr(value, "pvalue"):
        value = value.summary_frame()
    if isinstance(value, tuple) and all(isinstance(item, dp.Finding) for item in value):
        value = pd.Series({found.topic: 1 for found in value if found.status == "warning"})
    if isinstance(value, pd.DataFrame):
        value = dict(value.items())
    if isinstance(value, pd.Series):
        if value.dtype.kind in "biuf":
            yield label, value.astype(float)
    elif isinstance(value, Real | np.ndarray):
        yield from numbers(pd.Series(np.ravel(value)), label)
    elif isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from numbers(item, f"{label}[{key}]")
    elif dataclasses.is_dataclass(value) or hasattr(value, "pvalue"):
        fields = value.__dict__ if not isinstance(value, type) else {}
        yield from numbers({k: v for k, v in fields.items() if not k.startswith("_")}, label)


def pairs(plain, neutral, uses, word):
    """Yield the label and both values of all that the plain fit gives."""
    for name, use in uses.items():
        try:
            expected = dict(numbers(use(plain), name))
        except dp.DynpanelError:  # such as long_run() without a regressor
            continue
        actual = unless_refused(word, lambda use=use, name=name: dict(numbers(use(neutral), name)))
        if actual is not None:
            for label, values in expected.items():
                yield label, actual.get(label, pd.Series(dtype=float)), values


def differing(compared, **tolerances):
    return [
        label
        for label, actual, expected in compared
        if not np.allclose(*actual.align(expected), equal_nan=True, **tolerances)
    ]


def without_dummies(series):
    is_named = series.index.inferred_type == "string"
    return series[~series.index.str.contains(DUMMIES)] if is_named else series


def cases(keep=lambda name, options: True):
    each = [(name, options) for name in ESTIMATORS for options in ({}, *variants(name))]
    return [pytest.param(*case, id="{}-{}".format(*case)) for case in each if keep(*case)]


@pytest.mark.parametrize(("name", "options"), cases())
def test_unit_weights_the_entity_as_cluster_and_a_presample_without_subset(name, options):
    plain, chosen, data = accepted(name, options)
    chosen |= {"time_effects": True, "cov_type": "cluster", "cov_kwds": {"groups": "itself"}}
    if MODELS[name]._takes_weights != "none":
        chosen["weights"] = "unit"
    neutral = unless_refused("presample", lambda: fit(name, chosen | {"presample": True}, data))
    uses = calls(plain, data, options, slow=not options)
    if "method" in options:
        uses.pop("bootstrap", None)  # slow, and alike for all methods
    compared = pairs(plain, neutral or fit(name, chosen, data), uses, "weights")
    assert not differing(compared, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "options"), cases(lambda name, options: MODELS[name]._takes_dask and not options)
)
def test_a_dask_frame(name, options):
    """Such a fit is slow, so its options are left to tests/panel/dask."""
    dask = pytest.importorskip("dask")
    frames = pytest.importorskip("dask.dataframe")
    plain, chosen, data = accepted(name, options)
    with dask.config.set(scheduler="synchronous"):
        remote = fit(name, chosen | {"time_effects": True}, frames.from_pandas(data, 2))
        compared = pairs(plain, remote, calls(plain, data, options), "Dask")
        assert not differing(compared, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(("name", "options"), cases(lambda name, _: MODELS[name]._absorbs_cells))
def test_one_group(name, options):
    """Period dummies are estimated in another way, so the fits agree only up to sampling error.

    With next to no noise, that is next to nothing, whereas a mistake keeps its size.
    """
    mundlak = options.get("cre") == "mundlak"
    if mundlak and name == "TwoStage":  # this entity effect makes level instruments invalid
        options = options | {"first_stage": "difference"}
    plain, chosen, data = accepted(name, options, noise=1e-3, mundlak=mundlak)
    chosen |= {"time_effects": "one"}
    absorbed = unless_refused("by period", lambda: fit(name, chosen, data))
    if absorbed is None:
        return
    values, pvalues = [], []
    for label, *both in pairs(plain, absorbed, calls(plain, data, options), "by period"):
        if re.fullmatch(r"(ar|hansen|sargan|serial_correlation)_test\[pvalue]", label):
            pvalues.append((label, *both))
        elif not (SCALE_FREE.search(label) or re.search(DUMMIES, label)):
            values.append((label, *map(without_dummies, both)))
    assert not differing(values, rtol=0, atol=0.01) + differing(pvalues, rtol=0, atol=0.25)
