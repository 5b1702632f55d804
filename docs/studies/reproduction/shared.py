"""Run the cells of a paper's table, and set them beside the paper's figures."""

import hashlib
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dynpanel import simulation

SEED = 1
# How far from the paper's a figure may lie: a share for the RMSE, otherwise a distance.
BANDS = {"rmse": 0.10, "size": 0.03, "se_sd": 0.05}


@dataclass(frozen=True)
class Runner:
    """Calls `simulation.replicate`, and returns its draws.

    The cache knows a cell by the repr of its design, the estimators' names, the replications and
    the options. It does not notice a change of code.
    """

    n_jobs: int = 1
    most: int | None = None
    cache: Path | None = None

    def __call__(self, design, estimators, replications, seed=SEED, **options):
        replications = min(replications, self.most or replications)
        key = repr((design, list(estimators), replications, seed, sorted(options.items())))
        name = f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.pickle"
        if self.cache and (self.cache / name).exists():
            return pd.read_pickle(self.cache / name)
        start = time.perf_counter(), time.process_time()
        draws = simulation.replicate(
            design,
            estimators,
            replications,
            seed,
            self.n_jobs,
            progress=sys.stderr.isatty(),
            **options,
        )
        cpu = f", {time.process_time() - start[1]:.0f} s of CPU" if self.n_jobs == 1 else ""
        print(f"{key}: {time.perf_counter() - start[0]:.0f} s{cpu}", file=sys.stderr, flush=True)
        if self.cache:
            self.cache.mkdir(parents=True, exist_ok=True)
            draws.to_pickle(self.cache / f"{name}.part")
            (self.cache / f"{name}.part").replace(self.cache / name)
        return draws


def published(name):
    """Return a paper's figures."""
    return pd.read_csv(Path(__file__).with_name("published") / f"{name}.csv", comment="#")


class Figure(NamedTuple):
    """One of our figures, with its Monte Carlo standard error, beside the paper's."""

    measure: str
    ours: float
    mcse: float
    paper: float
    digits: int = 3

    @classmethod
    def of(cls, row, measure, paper, scale=1, digits=3):
        """Take a measure from a row of `simulation.summarize`."""
        return cls(
            measure, row[measure] * scale, row[f"{measure}_mcse"] * abs(scale), paper, digits
        )

    @property
    def outside(self):
        """Whether it lies outside its band. A measure with no band never does."""
        if self.measure not in BANDS or np.isnan(self.paper):
            return False
        band = BANDS[self.measure] * (self.paper if self.measure == "rmse" else 1)
        return not abs(self.ours - self.paper) <= band

    def __str__(self):
        """Write ``ours (error) / paper``, with the error in units of the last digit."""
        error = f" ({self.mcse * 10**self.digits:.0f})" if np.isfinite(self.mcse) else ""
        paper = "" if np.isnan(self.paper) else f" / {self.paper:.{self.digits}f}"
        text = f"{self.ours:.{self.digits}f}{error}{paper}"
        return f"**{text}**" if self.outside else text


def markdown(header, rows):
    """Return a Markdown table. A cell may be anything that prints, such as a `Figure`."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def tally(rows):
    """Count the figures of these rows that lie inside their bands, by measure."""
    figures = [cell for row in rows for cell in row if isinstance(cell, Figure)]
    counts = []
    for measure, label in {"rmse": "RMSE", "size": "size", "se_sd": "SE/SD"}.items():
        if own := [f for f in figures if f.measure == measure and not np.isnan(f.paper)]:
            counts.append(f"{label} {sum(not f.outside for f in own)} of {len(own)}")
    return f"Inside the band: {', '.join(counts)}."


def failures(draws):
    """Say how many fits failed, given the draws of each cell of a table."""
    fits = [d.assign(bad=d["failure"] != "").groupby(["replication", "estimator"]) for d in draws]
    bad = pd.concat([fit["bad"].any() for fit in fits])
    return f"Failed fits: {bad.sum():,} of {len(bad):,}."
