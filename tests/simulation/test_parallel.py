"""One seed gives one result: serially, on joblib's backends and on a Dask cluster."""

import os
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import dynpanel as dp
from dynpanel.simulation import KripfganzSchwarz, replicate


def studies(n_jobs):
    """Return a simulation and a bootstrap that use closures, fail and warn, and who ran them."""

    def halved(values):
        return values / 2

    def fit(data):
        first = dp.DifferenceGMM.from_formula("y ~ L.y + halved(x)", data, eval_env=scope).fit()
        formula = "y ~ L.y + halved(x) | f"
        return dp.TwoStage.from_formula(formula, data, first_stage=first, eval_env=scope).fit()

    def fragile(data):
        if data["f"].iloc[0]:
            raise ValueError("heads")
        warnings.warn(f"{data['y'].iloc[0]:.3f}", stacklevel=1)
        return fit(data)

    scope, design = {"halved": halved}, KripfganzSchwarz()
    draws = replicate(design, {"fragile": fragile}, 8, 1, n_jobs)
    boot = fit(design(0)[0]).bootstrap(
        4, 1, n_jobs, statistic=lambda res: np.append(res.params, os.getpid())
    )
    return draws, boot.draws.iloc[:, :-1], set(boot.draws.iloc[:, -1])


@pytest.fixture(scope="module")
def serial():
    draws, boot, processes = studies(None)
    assert processes == {os.getpid()}
    assert set(draws["failure"]) == {"", "ValueError: heads"} and draws["warning"].nunique() > 2
    return draws, boot


def check(serial, n_jobs):
    *found, processes = studies(n_jobs)
    for ours, expected in zip(found, serial, strict=True):
        pd.testing.assert_frame_equal(ours, expected, check_exact=True)
    return processes


def test_processes(serial):
    assert os.getpid() not in check(serial, 2)


def test_threads_leave_the_warning_filters_alone(serial):
    before = warnings.showwarning, list(warnings.filters)
    with joblib.parallel_config(backend="threading"):
        check(serial, 3)
    assert (warnings.showwarning, warnings.filters) == before


def test_dask_cluster(serial, tmp_path):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path),
        ) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        assert check(serial, None) <= set(client.run(os.getpid).values())


def test_a_serial_run_needs_no_extra(serial, monkeypatch, capsys):
    for name in ("joblib", "tqdm", "dask", "distributed"):
        monkeypatch.setitem(sys.modules, name, None)
    check(serial, None)
    assert "8/8" in capsys.readouterr().err
    with pytest.raises(ImportError, match="pip install joblib"):
        studies(2)


@pytest.mark.parametrize("progress", [True, False])
def test_progress_bar(progress, capsys):
    replicate(KripfganzSchwarz(), {"mean": pd.DataFrame.mean}, 3, progress=progress)
    assert ("0/3 [" in capsys.readouterr().err) == progress
