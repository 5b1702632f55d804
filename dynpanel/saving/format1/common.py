"""What all results of format 1 held."""

from dataclasses import dataclass
from typing import Any

from dynpanel._record import Deferred
from dynpanel.formula.spec import Role
from dynpanel.saving.plain import Stored


@dataclass
class Version1:
    """Results of format 1, decoded. A family's step may change them."""

    results_class: str
    state: dict[str, Any]
    details: dict[str, Any]
    kept: dict[str, Any]


def fit_record(old: Version1) -> Stored:
    """Return the `Fit`. Its rules are the first edition's, so it keeps its instruments."""
    state = dict(old.state)
    recipe = state["recipe"] | {"presample": False, "edition": 1}
    recipe["calendar"] = Stored("Calendar", recipe["calendar"] | {"utc": False})
    state["recipe"] = Stored("Recipe", recipe)
    state["responses"] = [_column(y, recipe["response_columns"]) for y in state["responses"]]
    state["columns"] = list(map(_column, state["columns"], old.kept.pop("reads")))
    state["transform"] = state["options"].get("transform") or "fd"
    clusters = {"name": state.pop("clustered_by"), "count": state.pop("n_clusters")}
    state["clusters"] = Stored("Clusters", clusters | {"codes": state["clusters"]})
    influence = state.pop("influence")
    state["deferred_influence"] = None if influence is None else Deferred(lambda: influence)
    return Stored("Fit", state)


def _column(facts: dict[str, Any], reads: list[str]) -> Stored:
    return Stored("ColumnFacts", facts | {"role": Role(facts["role"]), "reads": tuple(reads)})


def strengths(partial_f: dict[str, tuple[float, int]]) -> list[Stored]:
    """Return the `Strength` of each regressor that has instruments."""
    return [
        Stored("Strength", {"regressor": name, "statistic": statistic, "df": df})
        for name, (statistic, df) in partial_f.items()
    ]
