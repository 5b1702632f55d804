"""How well the instruments predict a regressor that is correlated with the entity effect."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dynpanel._record import Record
from dynpanel.exceptions import InstrumentWarning
from dynpanel.findings import Finding, warning

WEAK = 10.0  # the usual rule of thumb for a first-stage F
UNDEFINED_F = (
    "The robust partial F cannot be computed, because the moments' covariance is singular, as with "
    "too few clusters."
)


@dataclass(frozen=True)
class Strength(Record):
    """A regressor's robust partial F, as `core.moments.partial_f` computes it."""

    regressor: str
    statistic: float
    df: int

    @property
    def is_weak(self) -> bool:
        """Whether the instruments count as weak. An undefined F is no evidence of strength."""
        return not self.statistic >= WEAK


def strength_table(strengths: Sequence[Strength]) -> pd.DataFrame:
    """Return each regressor's partial F, its degrees of freedom, and whether it counts as weak."""
    columns = {
        "statistic": np.array([strength.statistic for strength in strengths], float),
        "df": np.array([strength.df for strength in strengths], int),
        "weak": np.array([strength.is_weak for strength in strengths], bool),
    }
    return pd.DataFrame(columns, [strength.regressor for strength in strengths])


def strength_findings(strengths: Sequence[Strength]) -> list[Finding]:
    """Judge each regressor's instruments. Those of unknown strength get a warning too."""
    found = []
    for strength in strengths:
        name = strength.regressor
        topic = f"Instruments of {name}"
        evidence = f"Their robust partial F is {strength.statistic:.2f}; below {WEAK:g} is weak."
        if not strength.is_weak:
            finding = "They are not weak."
            found.append(Finding(topic, "ok", finding, kind="instruments", detail=evidence))
            continue
        finding = f"The instruments of {name} are weak, which may bias its coefficient."
        remedy = f"Put a regressor that predicts {name} in uncorr(), or add an outside iv()."
        if np.isnan(strength.statistic):
            finding = f"The instruments of {name} may be weak."
            evidence = UNDEFINED_F
            remedy = "Use more clusters, or fewer instruments."
        found.append(
            warning(
                topic, "instruments", finding, remedy, detail=evidence, category=InstrumentWarning
            )
        )
    return found
