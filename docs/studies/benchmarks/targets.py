"""Print the ratios that dynpanel aims at, from CPU times on one thread. Needs Linux and gretl."""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import resource
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import dynpanel as dp
from docs.studies.benchmarks import bare
from docs.studies.benchmarks.__main__ import disagreement, duration, header, ours, row, theirs
from docs.studies.benchmarks.jobs import JOBS
from docs.studies.benchmarks.peers import ONE_THREAD, peers

LIMITS = argparse.Namespace(seconds=900, memory=12)
DRAWS = 20


def cpu(work, repeats=1):
    """Return the mean CPU seconds of some runs."""
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats


def medians(rounds, *timers):
    """Return each timer's median. They take turns, so that a busy spell slows them all."""
    return np.median([[timer() for timer in timers] for _ in range(rounds)], axis=0)


def show(job, seconds, other, other_seconds, ratio, aim, remark=""):
    row(job, duration(seconds), f"{other}: {duration(other_seconds)}", f"{ratio:.3g}", aim, remark)


def children_cpu():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def beside_gretl(name, aim, rounds, repeats=1, summary=False, threads=False):
    """gretl's time is that of its process, less that of one which only reads the file."""
    gretl = peers(None)["gretl"]
    if gretl is None:
        row(name, "", "gretl is absent: skipped", "", aim, "")
        return
    job = JOBS[name]
    data = job.data()
    res = job.run(data)
    script = gretl.scripts[name].replace(ONE_THREAD, "") if threads else gretl.scripts[name]
    reading = script.partition("set stopwatch")[0] + 'print "RESULT 0"\n'
    reports = []

    def run_gretl(script):
        start = children_cpu()
        report = theirs(gretl._replace(scripts={name: script}), name, folder, LIMITS)
        return children_cpu() - start, report

    def time_gretl():
        seconds, report = run_gretl(script)
        reports.append(report)
        return (seconds - run_gretl(reading)[0]) / repeats

    def work():
        fitted = job.run(data)
        return str(fitted.summary()) if summary else fitted

    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        seconds, gretl_seconds = medians(rounds, partial(cpu, work, repeats), time_gretl)
    numbers = {"names": res.params.index, "params": res.params, "bse": res.bse}
    remark = "coefficients differ by {}, errors by {}".format(
        *disagreement(numbers, reports[0]["numbers"])
    )
    remark += f"; gretl takes {reports[0]['gb']:.2f} GB"
    other = "gretl on its own threads" if threads else "gretl"
    show(name, seconds, other, gretl_seconds, gretl_seconds / seconds, f"over {aim}", remark)


def two_stage():
    wages = dp.datasets.load("wages")
    formula = "wks ~ L.wks + pred(union) | ed + fem + black"
    options = {"entity": "id", "time": "year", "time_effects": True, "collapse": True}

    def fit():
        return dp.TwoStage.from_formula(formula, wages, **options).fit()

    res = fit()
    alone, with_summary, draw = medians(
        9,
        partial(cpu, fit, 5),
        partial(cpu, lambda: str(fit().summary()), 5),
        lambda: cpu(lambda: res.bootstrap(DRAWS, seed=0, n_jobs=1, progress=False)) / DRAWS,
    )
    show("TwoStage with summary()", with_summary, "the fit", alone, with_summary / alone, "under 3")
    show("a bootstrap draw", draw, "the fit", alone, draw / alone, "under 0.4")


def floors():
    """Time what no estimator could save, and the least that one written in NumPy would add."""
    for name, repeats in (("table4b", 50), ("collapsed", 1)):
        job = JOBS[name]
        data = job.data()
        timers = (partial(cpu, partial(work, data), repeats) for work in (job.model_of, job.run))
        model, whole = medians(9, *timers)
        show(f"{name}: reading and checking", model, "the job", whole, model / whole, "")
    res = job.run(data)
    vectors = bare.vectors(data, job.periods)
    np.testing.assert_allclose(bare.two_steps(vectors), [res.params, res.bse], rtol=1e-9)
    (least,) = medians(9, partial(cpu, partial(bare.two_steps, vectors)))
    show("collapsed: the bare estimator", least, "the job", whole, least / whole, "")


def countries():
    job = JOBS["countries"]
    data = job.data()
    size = job.run(data).n_instruments
    square = np.eye(size) + 1
    fits = []

    def fit():
        fits.append(job.run(data))
        return str(fits[-1].summary())

    whole, diagnose, cholesky = medians(
        3,
        partial(cpu, fit),
        partial(cpu, lambda: fits.pop().diagnose()),
        partial(cpu, lambda: np.linalg.cholesky(square)),
    )
    remark = f"{size:,} instruments; the fit takes {ours('countries', LIMITS)['gb']:.2f} GB"
    show("countries", whole, "a Cholesky factor", cholesky, whole / cholesky, "under 6", remark)
    show("its diagnose()", diagnose, "the fit", whole, diagnose / whole, "under 1")


# The small jobs come first, since the large ones leave the process with spare memory.
TARGETS = {
    "table4b": partial(beside_gretl, "table4b", 1, rounds=9, repeats=50),
    "table4b_threads": partial(beside_gretl, "table4b", 1, rounds=9, repeats=50, threads=True),
    "two_stage": two_stage,
    "countries": countries,
    "countries_gretl": partial(beside_gretl, "countries", 25, rounds=1, summary=True),
    "collapsed": partial(beside_gretl, "collapsed", 25, rounds=3),
    "floors": floors,
    "large": partial(beside_gretl, "large", 60, rounds=3),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(TARGETS)}; all by default")
    warnings.simplefilter("ignore")
    header("Targets", "job", "dynpanel", "beside", "ratio", "aim", "")
    for target in parser.parse_args().jobs or TARGETS:
        TARGETS[target]()
