"""What results return, which is pickled as any object is.

The fixtures in the folder ``returned`` were written by running this on commit 0b79f13, with the
oldest NumPy and pandas that the package supports, since those cannot read later versions' pickles.
"""

import json
import pickle
from pathlib import Path

import pandas as pd

import dynpanel as dp
from tests.panels import KEYS, simulate

FOLDER = Path(__file__).with_name("returned")
NAMES = ["long_run", "nonlinear", "bootstrap", "comparison", "diagnosis", "summary"]


def make():
    data = simulate(100, 5)
    one, two = (
        model.from_formula("y ~ L.y + x | f", data, collapse=True, **KEYS).fit()
        for model in (dp.SystemGMM, dp.TwoStage)
    )
    made = {
        "long_run": one.long_run(),
        "nonlinear": one.nonlinear_test("x / (1 - L.y) = 2"),
        "bootstrap": one.bootstrap(8, seed=1, progress=False),
        "diagnosis": two.diagnose(),
        "summary": two.summary(),
    }
    one.remove_data()
    two.remove_data()
    made["comparison"] = dp.compare([one, two, made["long_run"]], labels={"x": "Input"}, digits=2)
    return made


if __name__ == "__main__":
    pd.options.future.infer_string = False  # so that the pickles open without pyarrow
    FOLDER.mkdir()
    made = make()
    for name, value in made.items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))
    printed = {name: str(value).splitlines() for name, value in made.items()}
    printed["bootstrap's long run"] = str(made["bootstrap"].long_run()).splitlines()
    (FOLDER / "printed.json").write_text(json.dumps(printed, indent=1) + "\n")
