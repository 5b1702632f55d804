"""Time dynpanel beside gretl, pydynpd and plm, and print Markdown tables. Needs Linux."""

import argparse
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import threading
from importlib.metadata import version
from pathlib import Path

import numpy as np

from docs.studies.benchmarks.jobs import JOBS, SIZES
from docs.studies.benchmarks.peers import peers
from docs.studies.benchmarks.workflow import STEPS

ROOT = Path(__file__).resolve().parents[3]
SCALED = {
    "gmm": "SystemGMM",
    "fe_qml": "FixedEffectsQML",
    "re_qml": "RandomEffectsQML",
    "ht": "HausmanTaylor",
}


def run(command, folder, limits, threads=1):
    """Return a process's output and its peak memory in GB, or None and why it failed."""
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    environment = os.environ | dict.fromkeys(names, str(threads))
    cap = (int(limits.memory * 1e9),) * 2
    process = subprocess.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
        text=True, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, cap),
    )  # fmt: skip
    timer = threading.Timer(limits.seconds, process.kill)
    timer.start()
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    late = timer.finished.is_set()
    timer.cancel()
    if status == 0:
        return output, usage.ru_maxrss / 1e6
    if late:
        return None, f"over {limits.seconds} s"
    if "allocate" in output or "memory" in output.lower():
        return None, f"over {limits.memory} GB"
    if "no package called" in output or "No module named" in output:
        return None, "absent: skipped"
    return None, f"failed: {output.strip().splitlines()[-1:]}"


def ours(name, limits, threads=1, module="jobs"):
    command = [sys.executable, "-m", f"docs.studies.benchmarks.{module}", name]
    output, reason = run(command, ROOT, limits, threads)
    if output is None:
        raise SystemExit(f"{name}: {reason}")
    return json.loads(output.splitlines()[-1])


def duration(seconds):
    return f"{seconds * 1000:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(title, *cells):
    print(f"\n{title}\n")
    row(*cells)
    row(*["---"] * len(cells))


def disagreement(own, theirs):
    """Return the largest relative difference in the coefficients and in their errors."""
    shared = [not name.startswith(("Intercept", "C(year)")) for name in own["names"]]
    mine = np.array([own["params"], own["bse"]])[:, shared]
    return [f"{gap:.0e}" for gap in np.abs(np.reshape(theirs, mine.shape) / mine - 1).max(axis=1)]


def beside_peers(limits):
    header(
        "Beside the peers",
        "job",
        "program",
        "time",
        "peak GB",
        "times ours",
        "coefficients differ by",
        "errors differ by",
    )
    for name in ("large", "long", "collapsed", "table4b", "ht_10000", "ht_100000"):
        own = ours(name, limits)
        row(name, "dynpanel", duration(own["seconds"]), f"{own['gb']:.2f}", 1, "", "")
        if "floor" in own:
            row(
                "",
                f"floor, {own['instruments']} instruments",
                duration(own["floor"]),
                "",
                f"{own['floor'] / own['seconds']:.2g}",
                "",
                "",
            )
        with tempfile.TemporaryDirectory() as folder:
            JOBS[name].data().to_csv(Path(folder, "data.csv"), index=False)
            for program, peer in peers(limits.pydynpd).items():
                if peer is None:
                    row("", program, "absent: skipped", *[""] * 4)
                elif name in peer.scripts:
                    Path(folder, peer.file).write_text(peer.scripts[name])
                    output, gb = run([*peer.command, peer.file], folder, limits)
                    if output is None:
                        row("", program, gb, *[""] * 4)
                        continue
                    seconds, *numbers = map(
                        float, output.rpartition("RESULT")[2].partition("Done")[0].split()
                    )
                    ratio = f"{seconds / own['seconds']:.3g}"
                    row(
                        "",
                        program,
                        duration(seconds),
                        f"{gb:.2f}",
                        ratio,
                        *disagreement(own, numbers),
                    )


def variants(limits):
    header("Variants of the large job", "job", "time", "times the balanced case")
    base = ours("large", limits)["seconds"]
    row("large", duration(base), 1)
    for name in ("missing", "shuffled", "fod", "time_effects", "two_stage"):
        seconds = ours(name, limits)["seconds"]
        row(name, duration(seconds), f"{seconds / base:.2f}")


def workflow(limits):
    header("After the fit", "step", "the fit", "with the step", "times the fit")
    for name in STEPS:
        report = ours(name, limits, module="workflow")
        ratio = report["whole"] / report["fit"]
        row(name, duration(report["fit"]), duration(report["whole"]), f"{ratio:.1f}")


def absorbed(limits):
    header("50 industries by 15 periods, at 20,000 entities", "job", "time", "peak GB")
    for name in ("year_effects", "industry_effects"):
        report = ours(name, limits)
        row(name, duration(report["seconds"]), f"{report['gb']:.2f}")


def scaling(limits):
    header("Growth with the entities, at 10 periods", "estimator", *(f"{size:,}" for size in SIZES))
    for key, title in SCALED.items():
        reports = [ours(f"{key}_{size}", limits) for size in SIZES]
        row(title, *(f"{duration(r['seconds'])}, {r['gb']:.2f} GB" for r in reports))


def families(limits):
    header("Other families", "job", "entities x periods", "time")
    for name in (name for name in JOBS if name.startswith(("bias_corrected", "var", "factor"))):
        row(
            name,
            f"{JOBS[name].n:,} x {JOBS[name].periods}",
            duration(ours(name, limits)["seconds"]),
        )


def cores(limits):
    header("One and two threads", "job", "one", "two", "coefficients differ by")
    for name in ("large", "long", "gmm_1000000"):
        one, two = (ours(name, limits, threads) for threads in (1, 2))
        gap = np.abs(np.divide(one["params"], two["params"]) - 1).max()
        row(name, duration(one["seconds"]), duration(two["seconds"]), f"{gap:.0e}")


def main():
    every = (beside_peers, variants, workflow, absorbed, scaling, families, cores)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(prog="python -m docs.studies.benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--pydynpd", help="the Python of an environment that has pydynpd")
    parser.add_argument("--seconds", type=int, default=90, help="the cap on each process's time")
    parser.add_argument("--memory", type=int, default=12, help="the cap on its memory, in GB")
    limits = parser.parse_args()
    versions = (f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "statsmodels"))
    print(f"Python {platform.python_version()}, {', '.join(versions)}; {os.cpu_count()} cores")
    for name in limits.parts or parts:
        parts[name](limits)


if __name__ == "__main__":
    main()
