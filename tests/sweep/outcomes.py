"""Fit a case, and compare the fit with the truth."""

import warnings
import zlib
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd

import dynpanel as dp
from tests.sweep.data import draw
from tests.sweep.records import Case

# A normal estimate is further than this from the truth once in 150,000 draws.
MAX_Z = 4.5


class Verdict(Enum):
    RECOVERED = "recovered"
    WARNED = "warned"
    REFUSED = "refused"
    MISSED = "missed silently"


@dataclass(frozen=True)
class Outcome:
    case: Case
    seed: int
    # Each parameter's distance from the truth, in its standard errors. NaN if it has none.
    z: dict[str, float] = field(default_factory=dict)
    warned: tuple[Warning, ...] = ()
    refusal: dp.DynpanelError | None = None

    @property
    def is_near_truth(self) -> bool:
        return all(abs(z) < MAX_Z for z in self.z.values())

    @property
    def verdict(self) -> Verdict:
        if self.refusal is not None:
            return Verdict.REFUSED
        if self.warned:
            return Verdict.WARNED
        return Verdict.RECOVERED if self.is_near_truth else Verdict.MISSED

    def __str__(self) -> str:
        far = [f"{name} (z = {z:.1f})" for name, z in self.z.items() if not abs(z) < MAX_Z]
        lines = [f"{self.verdict.value}: {self.case}; seed {self.seed}"]
        if far:
            lines.append(f"far from the truth: {', '.join(far)}")
        lines += [str(message) for message in (*self.warned, self.refusal) if message is not None]
        return "\n    ".join(lines)


def fit(case: Case, data: pd.DataFrame) -> Any:
    model_options = dict(case.estimator.options)
    fit_options: dict[str, Any] = {}
    for setting in case.settings:
        model_options.update(setting.model)
        fit_options.update(setting.fit)
    model = case.estimator.model_class.from_formula(
        case.formula, data, entity="id", time="year", **model_options
    )
    return model.fit(**fit_options)


def run(case: Case, n_entities: int, seed: int) -> Outcome:
    """Fit the case once. Only the package's own errors and warnings count as such."""
    # Each estimator has its own data, so that the fits are independent.
    sample = draw(case, n_entities, zlib.crc32(f"{case.estimator.name} {seed}".encode()))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", dp.DynpanelWarning)
        try:
            results = fit(case, sample.data)
        except dp.DynpanelError as error:
            return Outcome(case, seed, refusal=error.with_traceback(None))
    truth = pd.Series(sample.truth)
    z = (results.params - truth) / results.bse.replace(0, np.nan)
    warned = tuple(w.message for w in caught if isinstance(w.message, dp.DynpanelWarning))
    return Outcome(case, seed, z[truth.index].to_dict(), warned)
