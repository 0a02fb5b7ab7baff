"""A job's limits, on mock folders."""

import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from gpuseg.base import blas, limits, memory, threads
from gpuseg.distributed import cluster

V2 = "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = """35 23 0:31 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset
33 23 0:30 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct
36 23 0:33 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory
42 23 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw"""
MACHINES = {
    "a step in a job, version 2": (
        V2,
        "0::/slurm/job/step",
        {
            "slurm/job/step/memory.max": "max",
            "slurm/job/step/cpu.max": "max 100000",
            "slurm/job/memory.max": "500000000",
            "slurm/job/memory.stat": "anon 90000000\nfile 300000000\nshmem 10000000",
            "slurm/cpu.max": "250000 100000",
            "slurm/other/memory.max": "5",
        },
    ),
    "a container, version 2": (V2, "0::/", {"memory.high": "400000000", "cpu.max": "150000 50000"}),
    "a job, version 1": (
        V1.format("/"),
        "5:cpuset:/x\n4:memory:/job/step\n2:cpu,cpuacct:/job\n0::/",
        {
            "memory/job/step/memory.limit_in_bytes": "9223372036854771712",
            "memory/job/memory.limit_in_bytes": "500000000",
            "memory/job/memory.stat": "rss 5\ntotal_cache 300000000\ntotal_rss 100000000",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
        },
    ),
    "a container, version 1": (
        V1.format("/docker/abc"),
        "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc",
        {
            "memory/memory.stat": "hierarchical_memory_limit 400000000",
            "cpu,cpuacct/cpu.cfs_quota_us": "300000",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
        },
    ),
}


@pytest.fixture
def node(tmp_path, monkeypatch):
    """A node of 64 cores with no limit, and what puts the process in a control group."""
    monkeypatch.setattr(limits, "ROOT", tmp_path)
    monkeypatch.setattr(limits, "usable_cores", lambda: tuple(range(64)))
    monkeypatch.setattr(os, "environ", {})

    def confine(mounts, groups, files):
        files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in (
            files | {"proc/self/mountinfo": mounts, "proc/self/cgroup": groups}
        ).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return confine


@pytest.mark.parametrize("machine", MACHINES)
def test_the_tightest_of_a_group_and_its_parents_holds(node, run, machine):
    assert threads.count() == 64 and memory.available() > 4e8
    node(*MACHINES[machine])
    assert (threads.count(), memory.available()) == (3, 4e8)
    with pytest.raises(MemoryError, match="400 MB is free"):
        memory.require(5e8, "this")


def test_the_doctor_names_the_limits(node, run):
    node(*MACHINES["a step in a job, version 2"])
    out = run("doctor").out
    assert "cores  3 of" in out and str(Path("slurm/cpu.max")) in out and "3 threads" in out
    assert f"{Path('job/memory.max')} leaves 400 MB" in out


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"OMP_NUM_THREADS": "4,2"}, 4),
        ({"OMP_NUM_THREADS": "8", "SLURM_CPUS_PER_TASK": "6"}, 6),
        ({"OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "5"}, 5),
        ({"OMP_NUM_THREADS": "1", "MALLOC_TRIM_THRESHOLD_": "65536"}, 64),  # as Dask leaves them
        ({"OMP_NUM_THREADS": "", "NSLOTS": "0", "NCPUS": "many"}, 64),
        ({"OMP_NUM_THREADS": "200"}, 64),
    ],
)
def test_the_usual_variables(node, variables, expected):
    cluster.library()
    os.environ.update(variables)
    assert threads.count() == expected


def test_local_workers_follow_the_limit(monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    monkeypatch.setenv("OMP_THREAD_LIMIT", "1")
    with cluster.connect(None, None, 10) as running:
        assert (running.count, running.map(lambda _: threads.count(), [0])) == (1, [1])


def test_blas_has_one_thread_during_a_fit_and_gets_its_own_back():
    def threads():
        return [own["num_threads"] for own in blas._controller().select(user_api="blas").info()]

    with threadpool_limits(2):
        before = threads()
        assert 2 in before  # not all: SCS brings a BLAS that is built without threads
        first, second = blas.single_threaded(), blas.single_threaded()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)  # as when another thread's fit ends first
            assert set(threads()) == {1}
        assert threads() == before
