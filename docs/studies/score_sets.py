"""Coverage, width and power of the sets that invert the score test, beside the z test.

Run as ``python -m docs.studies.score_sets [samples] [designs]``, with the designs by their numbers.
It writes their rows of score_sets.csv.

The data are ``y = lambda L.y + beta x + f + effect + error``, with
``x = 0.5 L.x + 0.5 effect + feedback L.error + noise``. `TwoStage` fits them.
"""

import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

import dynpanel as dp
from dynpanel.findings import collecting
from dynpanel.postestimation.confidence_sets import ConfidenceSet, persistence, read_target

TABLE = Path(__file__).with_suffix(".csv")
KEYS = {"entity": "id", "time": "t"}


@dataclass(frozen=True)
class Design:
    """A process, and how it is fitted."""

    first_stage: str  # or "random effects", which has one stage
    n: int
    periods: int  # with an equation
    lam: float
    # "far": both series start at 0, three periods before the sample, and not 100.
    # "entities", "time": the error variance differs between those.
    # "gaps": 5% of rows are missing, and half the noisier entities enter three periods late.
    case: str = ""
    options: dict = field(default_factory=dict)
    beta: float = 0.5
    shift: float = 0.2  # power is against the persistence less this, and plus this

    @property
    def feedback(self):
        """The effect of the last error on x, where the estimator allows one."""
        return 0.4 * (self.first_stage == "predetermined" or "method" in self.options)


EFFECTS = {"time_effects": True}
JACKKNIFE = {"method": "jackknife"}
DESIGNS = [
    Design("predetermined", 100, 5, 0.8, "far"),
    Design("predetermined", 500, 5, 0.8, "entities time"),
    Design("predetermined", 200, 10, 0.8, "far entities time gaps", EFFECTS, shift=0.1),
    Design("predetermined", 150, 40, 0.9, "far entities time", {"max_lag": 2}, shift=0.05),
    Design("predetermined", 60, 10, 0.8, "entities"),
    Design("bias-corrected", 100, 5, 0.8, "far entities gaps"),
    Design("bias-corrected", 100, 30, 0.98, "entities", beta=0.05, shift=0.05),
    Design("bias-corrected", 100, 15, 0.95, "entities", beta=0.05, shift=0.1),
    Design("bias-corrected", 150, 40, 0.5, "far entities time gaps", JACKKNIFE, shift=0.05),
    Design("bias-corrected", 150, 30, 0.9, "entities time", JACKKNIFE, shift=0.05),
    Design("qml", 100, 5, 0.8, "far entities time", {"period_variances": True}),
    Design("random effects", 100, 5, 0.8, "far entities", {"cre": "chamberlain"}),
    # On either side of the rule for many instruments
    Design("predetermined", 45, 11, 0.8, "entities"),
    Design("predetermined", 35, 13, 0.8, "entities"),
]


def simulate(design, rng):
    """Return a panel."""
    n, periods, case = design.n, design.periods, design.case
    effect, f = rng.normal(size=(2, n))
    scale = np.sqrt(rng.uniform(0.25, 1.75, n)) if "entities" in case else np.ones(n)
    is_random = design.first_stage == "random effects"
    y, x, error = np.zeros((3, n))
    rows = []
    for t in range(-3 if "far" in case else -100, periods + 1):
        x = 0.5 * x + 0.5 * effect * (not is_random) + design.feedback * error + rng.normal(size=n)
        growth = 0.7 + 0.7 * max(t, 0) / periods if "time" in case else 1
        error = growth * scale * rng.normal(size=n)
        y = design.lam * y + design.beta * x + f + effect + error
        rows.append((y, x, f))
    y, x, f = np.transpose(rows[-periods - 1 :], (1, 0, 2)).reshape(3, -1)
    time, entity = np.divmod(np.arange(len(y)), n)
    data = pd.DataFrame({"id": entity, "t": time, "y": y, "x": x, "f": f})
    if "gaps" in case:
        is_late = (scale > 1) & (rng.random(n) < 0.5)
        data = data[(rng.random(len(data)) > 0.05) & ~(is_late[entity] & (time < 3))]
    return data


def set_of(res, term, long_run=False):
    """Return ``confidence_set()``, all from the one table that gamma's set has made."""
    if not isinstance(res, dp.TwoStageResults):
        return res.confidence_set(term, long_run=long_run)
    target = read_target(res._record, term, long_run)
    test = target.tested_by(res._state.keep("profile", None), persistence(res._record))
    return ConfidenceSet(test, target, 0.05, None, False)


def measure(design, seed):
    """Return one sample's outcomes: shares in per cent, and what the table gives the median of."""
    data = simulate(design, np.random.default_rng([DESIGNS.index(design), seed]))
    formula = "y ~ L.y + pred(x)" if design.feedback else "y ~ L.y + x"
    options = KEYS | design.options
    if design.first_stage == "random effects":
        res = dp.RandomEffectsQML.from_formula(f"{formula} | f", data, **options).fit()
    else:
        options["first_stage"] = design.first_stage
        res = dp.TwoStage.from_formula(f"{formula} | f", data, **options).fit()
    first = getattr(res, "first_stage", res)
    warned = any(found.status == "warning" for found in first._record.findings)
    shares = {"no_estimate": not first.converged, "fit_warns": warned}
    medians = {"error": abs(res.params["L.y"] - design.lam)}
    if design.feedback:
        gmm = dp.DifferenceGMM.from_formula(
            formula, data, **KEYS, collapse=True, time_effects="time_effects" in options
        ).fit()
        medians["gmm_error"] = abs(gmm.params["L.y"] - design.lam)
    try:
        gamma = res.confidence_set("f")
    except dp.IdentificationError:
        return {**shares, "no_set": True}, medians
    lam = set_of(res, "L.y")
    targets = {
        "lambda": (lam, design.lam),
        "beta": (set_of(res, "x"), design.beta),
        "gamma": (gamma, 1.0),
        "long_run": (set_of(res, "x", True), design.beta / (1 - design.lam)),
    }
    if design.first_stage == "predetermined":  # whose summary checks the Wald interval
        warned |= lam.is_wider or not lam.wald_is_reliable
    shares |= {"no_set": False, "warns": warned}
    for name, (found, truth) in targets.items():
        lower, upper = found.wald_interval
        z_rejects = truth < lower or truth > upper
        shares[f"{name}_covered"] = truth in found
        shares[f"{name}_z_rejects"] = z_rejects
        shares[f"{name}_z_rejects_unwarned"] = z_rejects and not warned
        medians[f"{name}_width"] = np.diff(found.intervals).sum()
        medians[f"{name}_wald_width"] = upper - lower
    shares["power_below"] = design.lam - design.shift not in lam
    shares["power_above"] = design.lam + design.shift not in lam
    shares["beta_power_at_0"] = 0 not in targets["beta"][0]
    shares["gamma_power_at_0"] = 0 not in gamma
    if not first.converged:
        shares["covered_without_estimate"] = design.lam in lam
    return shares, medians


def run(number, samples):
    """Write a design's row of the table."""
    design = DESIGNS[number]
    with collecting(pass_on=False):
        shares, medians = zip(*(measure(design, seed) for seed in range(samples)), strict=True)
    row = {
        "name": f"{design.first_stage} {design.n}x{design.periods} {design.lam} {design.case}",
        "samples": samples,
        **100 * pd.DataFrame(shares, dtype=float).mean(),
        **pd.DataFrame(medians).median(),
    }
    rows = pd.read_csv(TABLE, index_col="design").to_dict("index") if TABLE.exists() else {}
    table = pd.DataFrame.from_dict(rows | {number: row}, "index").sort_index()
    table.rename_axis("design").to_csv(TABLE, float_format="%.4g")


if __name__ == "__main__":
    samples, *numbers = map(int, sys.argv[1:] or [1000])
    for number in numbers or range(len(DESIGNS)):
        run(number, samples)
    print(pd.read_csv(TABLE, index_col="design").T.to_string())
