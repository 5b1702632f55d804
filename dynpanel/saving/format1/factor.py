"""The factor results of format 1."""

from typing import Any

import pandas as pd

from dynpanel.saving.format1.common import Version1
from dynpanel.saving.plain import Stored

_KEPT_FOR_GMM = (
    *("hansen", "hansen_converged", "sargan"),
    *("weight_rank", "moment_cov", "efficient_params"),
)


def details(old: Version1) -> Stored:
    """Return the `FactorGMMDetails` or the `FactorQMLDetails`. Their notes join the fit's."""
    old.state["notes"] = old.state["notes"] + old.details["notes"]
    options = old.state["options"]
    shared_options = {
        "n_factors": None if options["n_factors"] == "bic" else options["n_factors"],
        "entity_effects": bool(options["entity_effects"]),
        "observed_factors": options["observed_factors"],
    }
    fields = {
        "options": Stored("FactorOptions", shared_options),
        "factors": old.details["factors"],
        "optima": [_optimum(row) for row in old.details["optima"].to_numpy(float)],
        "n_params": old.details["n_params"],
    }
    if old.results_class == "FactorQMLResults":
        fields |= {name: options[name] for name in ("projection", "period_variances")}
        fields |= {name: old.details[name] for name in ("llf", "variances")}
        return Stored("FactorQMLDetails", fields)

    fields |= {name: old.details[name] for name in _KEPT_FOR_GMM}
    fields["method"] = options["method"]
    fields["steps"] = old.state["fit_options"]["steps"]
    fields["instruments"] = _rows("FactorInstruments", "name", old.details["instruments"])
    fields["candidates"] = None
    if old.details["selection"] is not None:
        fields["candidates"] = _rows("FactorCandidate", "n_factors", old.details["selection"])
    return Stored("FactorGMMDetails", fields)


def _optimum(row: Any) -> Stored:
    """Read a row of the table by position, since a regressor may have a column's name."""
    criterion, n_starts, converged = row[-3:]
    fields = {
        "slopes": row[:-3],
        "criterion": criterion,
        "n_starts": int(n_starts),
        "converged": bool(converged),
    }
    return Stored("FactorOptimum", fields)


def _rows(record: str, label: str, table: pd.DataFrame) -> list[Stored]:
    """Return a record for each row, whose fields are the columns and the row's ``label``."""
    rows = table.rename_axis(label).reset_index().to_dict("records")
    return [Stored(record, {str(name): value for name, value in row.items()}) for row in rows]
