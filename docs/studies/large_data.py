"""Time system GMM on Parquet files that two Dask workers of 2 GB each read. Needs Linux.

    python docs/studies/large_data.py FOLDER --entities 1000000 10000000

It writes each panel twice: split by entity, and as one file a year, which needs a shuffle.
"""

import argparse
import os
import shutil
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from dask.distributed import Client, LocalCluster

import dynpanel as dp

PERIODS = 8
BURN_IN = 20
ENTITIES_IN_FILE = 100_000
LAYOUTS = ("by entity", "by year")


def simulate(first, n):
    """Return n entities of y = 0.5 L.y + x + effect + error, from the label ``first`` on."""
    rng = np.random.default_rng(first)
    effect = rng.normal(size=n)
    y = 2 * effect
    frames = []
    for t in range(-BURN_IN, PERIODS):
        x = rng.normal(size=n)
        y = 0.5 * y + x + effect + rng.normal(size=n)
        if t >= 0:
            frames.append(
                pd.DataFrame({"id": first + np.arange(n), "year": 2010 + t, "y": y, "x": x})
            )
    return frames


def write(folder, n_entities):
    """Write both layouts. A year's file has a row group for each block of entities."""
    for layout in LAYOUTS:
        (folder / layout).mkdir(parents=True)
    writers = {}
    for first in range(0, n_entities, ENTITIES_IN_FILE):
        frames = simulate(first, min(ENTITIES_IN_FILE, n_entities - first))
        pd.concat(frames).to_parquet(folder / "by entity" / f"{first:010}.parquet", index=False)
        for t, frame in enumerate(frames):
            table = pa.Table.from_pandas(frame, preserve_index=False)
            if t not in writers:
                writers[t] = pq.ParquetWriter(folder / "by year" / f"{t}.parquet", table.schema)
            writers[t].write_table(table)
    for writer in writers.values():
        writer.close()


def peak_memory():
    """Return the most GB that this process has held."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def measure(files, scratch):
    """Return the seconds of each step, the peaks of memory, and the estimates."""
    # Dask's setting makes glibc map and unmap every temporary array of a partition.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="2GB",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(scratch),
    )
    with cluster, Client(cluster) as client:
        workers = set(client.run(os.getpid).values())
        load = os.getloadavg()[0]
        clock = [time.perf_counter()]
        data = dd.read_parquet(files, blocksize="32MiB")
        model = dp.SystemGMM.from_formula("y ~ L.y + x", data, entity="id", time="year")
        clock.append(time.perf_counter())
        results = model.fit()
        clock.append(time.perf_counter())
        results.summary()
        clock.append(time.perf_counter())
        made, fit, summary = np.diff(clock)
        return {
            "from_formula": made,
            "fit": fit,
            "both": made + fit,
            "summary": summary,
            "worker GB": max(client.run(peak_memory).values()),
            "worker CPU s": sum(client.run(time.process_time).values()),
            "client GB": peak_memory(),
            "restarts": len(workers - set(client.run(os.getpid).values())),
            "load before": load,
            "L.y": f"{results.params['L.y']:.10f}",
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the files; those that it has are used again")
    parser.add_argument("--entities", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--layouts", nargs="*", choices=LAYOUTS, default=LAYOUTS)
    options = parser.parse_args()
    for n_entities in options.entities:
        folder = options.folder / str(n_entities)
        if not folder.exists():
            write(folder, n_entities)
        for layout in options.layouts:
            scratch = options.folder / "scratch"
            row = measure(folder / layout, scratch)
            shutil.rmtree(scratch)
            cells = (f"{k} {v:.2f}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items())
            print(f"{n_entities:,} entities, {layout}:", ", ".join(cells), flush=True)


if __name__ == "__main__":
    main()
