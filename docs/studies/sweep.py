"""Fit every estimator to random cases with a known truth, and count the verdicts.

Run it from the repository's root:  python -m docs.studies.sweep
"""

import argparse
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from tests.sweep.cases import cases
from tests.sweep.outcomes import Outcome, Verdict, run


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in (header, ["---", *["---:"] * (len(header) - 1)], *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print()


def verdict_counts(outcomes: list[Outcome]) -> list[int]:
    counts = Counter(outcome.verdict for outcome in outcomes)
    return [len(outcomes), *(counts[verdict] for verdict in Verdict)]


def rejection_rate(outcomes: list[Outcome]) -> str:
    """How often a 5% z test rejects a true coefficient, in the fits that gave no warning."""
    z = np.array([z for outcome in outcomes if not outcome.warned for z in outcome.z.values()])
    return f"{np.mean(np.abs(z) > 1.96):.1%}" if len(z) else ""


def kind_of(warning: Warning) -> str:
    """A warning's class and first words, without their numbers."""
    words = re.sub(r"\d[\d,.]*", "#", str(warning)).split()
    return f"{type(warning).__name__}: {' '.join(words[:7])}"


def report(outcomes: list[Outcome]) -> None:
    valid = [outcome for outcome in outcomes if outcome.case.is_valid]
    populated = [outcome for outcome in valid if not outcome.case.shape.is_thin]
    groups = {
        "Valid and well populated": populated,
        "Valid, with thin periods": [outcome for outcome in valid if outcome.case.shape.is_thin],
        "Invalid": [outcome for outcome in outcomes if not outcome.case.is_valid],
    }
    columns = ["Fits", *(verdict.value.capitalize() for verdict in Verdict)]
    print_table(["Cases", *columns], [[name, *verdict_counts(g)] for name, g in groups.items()])

    rows = []
    for name in dict.fromkeys(outcome.case.estimator.name for outcome in outcomes):
        own = [outcome for outcome in populated if outcome.case.estimator.name == name]
        rows.append([name, *verdict_counts(own), rejection_rate(own)])
    rows.append(["All", *verdict_counts(populated), rejection_rate(populated)])
    print_table(["Valid and well populated", *columns, "z test rejects"], rows)

    kinds = Counter(kind for outcome in populated for kind in set(map(kind_of, outcome.warned)))
    rows = [[kind, count, f"{count / len(populated):.1%}"] for kind, count in kinds.most_common()]
    print_table(["Warning", "Fits", "Share"], rows)

    # A warning does not excuse a valid case that is far from the truth.
    for outcome in outcomes:
        is_wrong = outcome.refusal is not None or not outcome.is_near_truth
        if outcome.verdict is Verdict.MISSED or (outcome.case.is_valid and is_wrong):
            print(outcome)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entities", type=int, default=8000)
    parser.add_argument("--cases", type=int, default=40, help="for each estimator")
    arguments = parser.parse_args()
    report([run(case, arguments.entities, seed) for seed, case in cases(arguments.cases)])
