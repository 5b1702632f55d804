"""A Dask cluster on this machine's loopback address."""

import logging
from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def local_client(folder, n_workers, threads=1, processes=False, **scheduler_options):
    """Yield the client of a cluster that has no dashboard, and keeps its files in ``folder``."""
    cluster = LocalCluster(
        n_workers=n_workers,
        threads_per_worker=threads,
        processes=processes,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={
            "dashboard": False,
            "dashboard_address": "127.0.0.1:0",
            **scheduler_options,
        },
        local_directory=str(folder),
        silence_logs=logging.CRITICAL,
    )
    with cluster, Client(cluster) as client:
        yield client
