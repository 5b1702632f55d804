"""What users do after a fit. Run as a module, it times one step beside its fit and prints JSON."""

import json
import sys
import warnings
from dataclasses import dataclass

import numpy as np

from docs.studies.benchmarks.jobs import LARGE, Job, dynamic, timed


def with_many_regressors(n, periods):
    data = dynamic(n, periods)
    extra = np.random.default_rng(1).normal(size=(11, len(data)))
    return data.assign(**{f"z{number}": values for number, values in enumerate(extra)})


WIDE = Job(
    20_000,
    15,
    with_many_regressors,
    formula=f"y ~ L.y + pred(x1) + x2 + {' + '.join(f'z{number}' for number in range(11))}",
    options={"time_effects": True},
)


@dataclass(frozen=True)
class Step:
    """A job, and a longer piece of work that starts from the same model."""

    job: Job
    work: object


STEPS = {
    "summary()": Step(Job(LARGE, 10), lambda model: str(model.fit().summary())),
    "diagnose()": Step(Job(LARGE, 10), lambda model: model.fit().diagnose()),
    "diagnose(), 14 regressors": Step(WIDE, lambda model: model.fit().diagnose()),
    'steps="cue"': Step(Job(LARGE, 10), lambda model: model.fit(steps="cue")),
}


def measure(step):
    warnings.simplefilter("ignore")
    data = step.job.data()
    fit = []
    whole = []
    for _ in range(3):  # in turn, so that a busy spell of the machine slows both
        fit.append(timed(lambda: step.job.model_of(data).fit(), budget=0)[0])
        whole.append(timed(lambda: step.work(step.job.model_of(data)), budget=0)[0])
    return {"fit": min(fit), "whole": min(whole)}


if __name__ == "__main__":
    print(json.dumps(measure(STEPS[sys.argv[1]])))
