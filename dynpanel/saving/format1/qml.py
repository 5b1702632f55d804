"""The likelihood estimators' results of format 1."""

from typing import Any

from dynpanel.saving.format1.common import Version1
from dynpanel.saving.plain import Stored

_PROJECTION = "shortest", "longest", "entities", "columns"


def details(old: Version1) -> Stored:
    """Return the `QMLDetails`."""
    variances = [
        Stored("VarianceParameter", {"name": name, "estimate": estimate, "std_err": std_err})
        for name, (estimate, std_err) in old.details["variances"].items()
    ]
    projections = [
        Stored("ProjectionSize", dict(zip(_PROJECTION, row, strict=True)))
        for row in old.details["projections"]
    ]
    fields = {
        "llf": old.details["llf"],
        "n_params": old.details["n_params"],
        "variances": variances,
        "error_variances": None,
        "maxima": [_maximum(row) for row in old.details["maxima"].to_numpy(float)],
        "projection": old.state["options"]["projection"],
        "projections": projections,
        "notes": old.details["notes"],
    }
    return Stored("QMLDetails", fields)


def _maximum(row: Any) -> Stored:
    """Read a row of the table by position, since a regressor may have a column's name."""
    llf, admissible, chosen = row[-3:]
    fields = {
        "params": row[:-3],
        "llf": llf,
        "admissible": bool(admissible),
        "chosen": bool(chosen),
    }
    return Stored("LocalMaximum", fields)
