"""The manual's script for SLURM, on a real Dask scheduler whose workers are separate processes."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest
from distributed import Client

import pcrbayes as pb
from pcrbayes.io import write_csv
from tests.conftest import quiet_fit

MANUAL = Path(__file__).parents[2] / "docs" / "batches.md"
# The workers start in another folder, where the files' relative names mean nothing. They have no
# nanny to restart them, as if their node were lost.
STAND_INS = """
hostname() { echo 127.0.0.1; }
srun() {
    for _ in 1 2; do
        (cd node && exec "$@" --no-nanny --host 127.0.0.1 --dashboard-address 127.0.0.1:0) &
    done
}
"""

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="needs bash")]


def until(condition, what):
    deadline = time.monotonic() + 600
    while not (result := condition()):
        assert time.monotonic() < deadline, f"{what} never happened"
        time.sleep(0.05)
    return result


def address_in(path):
    with suppress(OSError, ValueError):
        return json.loads(path.read_bytes())["address"]


def test_the_slurm_script_survives_a_killed_worker(tmp_path):
    for name in ("plates", "node"):
        (tmp_path / name).mkdir()
    files = [tmp_path / "plates" / f"{name}.csv" for name in "abcd"]
    for seed, path in enumerate(files):
        write_csv(pb.simulate(2, kind="counts", random_seed=seed), path)
    expected = [quiet_fit(path, random_seed=0).summary() for path in files]

    [script] = re.findall(r"```bash\n(#!/bin/bash\n#SBATCH.*?)```", MANUAL.read_text("utf-8"), re.S)
    # This environment and its cache serve in place of the script's.
    script = re.sub(r"(?m)^(source|export PCRBAYES_CACHE_DIR).*\n", "", script)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "SLURM_JOB_ID": "7"}
    job = subprocess.Popen(
        ["bash", "-c", STAND_INS + script], cwd=tmp_path, env=environment, start_new_session=True
    )
    try:
        address = until(lambda: address_in(tmp_path / "scheduler-7.json"), "the scheduler's start")
        assert re.fullmatch(r"tcp://127\.0\.0\.1:(?!8786$)\d+", address)
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=600)
            pids = client.run(os.getpid)
            lost, kept = map(psutil.Process, pids.values())
            until(lambda: lost.children() and all(client.processing().values()), "two fits at once")
            listening = {
                connection.laddr.ip
                for process in (lost, kept, psutil.Process(client.run_on_scheduler(os.getpid)))
                for connection in process.net_connections()
            }
            assert listening == {"127.0.0.1"}
            assert len(list(tmp_path.glob("results/*/fit.nc"))) < 3
            for process in [lost, *lost.children(recursive=True)]:
                process.kill()
            assert job.wait(timeout=900) == 0
            assert list(client.run(os.getpid).values()) == [kept.pid]
    finally:
        # SLURM too ends all of a job's processes with its script.
        with suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)
        job.wait()

    assert pd.read_csv(tmp_path / "results/batch.csv").status.tolist() == ["converged"] * 4
    assert not list((tmp_path / "node").iterdir())
    for path, summary in zip(files, expected, strict=True):
        found = pb.load(tmp_path / "results" / path.stem / "fit.nc").summary()
        pd.testing.assert_frame_equal(found, summary, check_exact=True)
