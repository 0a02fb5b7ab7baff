"""Worker processes, local or on a cluster, in awkward surroundings."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from gpuseg.batch import workers
from gpuseg.distributed.cluster import library
from support import agreement, blobs, load, save

IMAGE, TRUTH = blobs((20, 18, 16), noise=0.05)
PLAIN_BATCH = """
sys.modules.update(dask=None, distributed=None, zarr=None)
from gpuseg.cli import run
sys.exit(run(["batch", "a.nii", "b.nii", "-o", ".", "--labels", "3", "--workers", "2"]))
"""
BLOCKS = """
from gpuseg.distributed import segment_blocks
segment_blocks("a.nii", "a_dseg.nii.gz", 3, block_size=16, workers=1)
"""


@pytest.mark.slow
@pytest.mark.parametrize("code", [PLAIN_BATCH, BLOCKS], ids=["batch", "blocks"])
def test_workers_run_none_of_the_users_files_and_take_any_tmpdir(run, code):
    save("a.nii", IMAGE), save("b.nii", IMAGE)
    for module in ("copy", "signal", "random"):
        Path(f"{module}.py").write_text("open('was_run', 'w').close()")
    (scratch := Path("t" * 120).absolute()).mkdir(), Path("code").mkdir()
    Path("code/study.py").write_text(f"import sys; sys.modules['cupy'] = None; print(1){code}")
    done = subprocess.run(
        [sys.executable, "code/study.py"],
        env=os.environ | {"TMPDIR": str(scratch)},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert (done.returncode, done.stdout.splitlines().count("1")) == (0, 1), done.stderr
    assert agreement(load("a_dseg.nii.gz"), TRUTH) == 1 and not Path("was_run").exists()


def test_a_call_that_kills_its_workers_fails_alone(tmp_path):
    die = "__import__('os')._exit(1)"
    path = f"__import__('pathlib').Path({str(tmp_path / 'tried')!r})"
    calls = ["1", die, f"2 if {path}.exists() else ({path}.touch(), {die})", "3"]
    results = dict(workers.as_done(eval, calls, 2))
    assert isinstance(results.pop(1), workers.WorkerDiedError) and results == {0: 1, 2: 2, 3: 3}


def test_an_adaptive_cluster_that_starts_without_workers(run):
    save("a.nii", IMAGE)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    local["protocol"] = "tcp"
    with library().LocalCluster(n_workers=0, threads_per_worker=1, **local) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        outcome = run(
            "batch", "a.nii", "-o", ".", "--labels", 3, "--scheduler", cluster.scheduler_address
        )
    assert outcome.status == 0 and agreement(load("a_dseg.nii.gz"), TRUTH) == 1
