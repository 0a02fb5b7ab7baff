"""The memory and the cores that a job may use, which on a cluster are not the whole node's."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

ROOT = Path("/")

_SCHEDULERS = ("SLURM_CPUS_PER_TASK", "NSLOTS", "NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC")
_OPENMP = ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT")
_NUMBA = "NUMBA_NUM_THREADS"
_UNLIMITED = 1 << 60  # version 1 has a huge number for it
# The files with a group's limits, and the keys of memory.stat for what cannot be given back.
_MEMORY = {
    "memory.max": ("anon", "shmem"),
    "memory.high": ("anon", "shmem"),
    "memory.limit_in_bytes": ("total_rss", "total_shmem"),
}


class Limit(NamedTuple):
    amount: float
    source: str


def usable_cores() -> tuple[int, ...]:
    affinity = getattr(os, "sched_getaffinity", None)
    return tuple(sorted(affinity(0) if affinity else range(os.cpu_count() or 1)))


def cores() -> Limit:
    """Return how many cores the process may keep busy, by the tightest limit."""
    names = [*_SCHEDULERS, _NUMBA]
    if "distributed" not in sys.modules or "MALLOC_TRIM_THRESHOLD_" not in os.environ:
        names += _OPENMP  # or else Dask has set them, in its workers and in their parent
    candidates = [Limit(len(usable_cores()), "CPU affinity"), *_quotas(), *_variables(names)]
    return min(candidates, key=lambda limit: limit.amount)


def threads() -> int:
    """Return the threads for one solve. Numba's variable overrides any other limit."""
    return int((next(_variables([_NUMBA]), None) or cores()).amount)


def memory_room() -> Limit:
    """Return the bytes that the process's control group and its parents have left."""
    candidates = [Limit(math.inf, "")]
    for folder in _groups("memory"):
        usage = dict(re.findall(r"(\w+) (\d+)", _text(folder / "memory.stat")))
        stated = {name: _text(folder / name) for name in _MEMORY}
        # In version 1, this tells of parents that a container cannot see.
        inherited = ("memory.limit_in_bytes", usage.get("hierarchical_memory_limit", ""))
        for name, text in (*stated.items(), inherited):
            if text.isdigit() and int(text) < _UNLIMITED:
                used = sum(int(usage.get(key, 0)) for key in _MEMORY[name])
                candidates.append(Limit(int(text) - used, str(folder / name)))
    return min(candidates, key=lambda limit: limit.amount)


def _variables(names: list[str]) -> Iterator[Limit]:
    for name in names:
        text = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP's may be a list
        if text.isdecimal() and int(text):
            yield Limit(int(text), name)


def _quotas() -> Iterator[Limit]:
    for folder in _groups("cpu"):
        for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            with suppress(ValueError, ZeroDivisionError):  # no such file, or "max"
                quota, period = map(int, " ".join(_text(folder / n) for n in names).split())
                if quota > 0:
                    yield Limit(math.ceil(quota / period), str(folder / names[0]))


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of the process's own control group and of its parents, in both versions."""
    groups = {}
    for names, path in re.findall(r"^\d+:(.*?):(.*)$", _text(ROOT / "proc/self/cgroup"), re.M):
        if not names or controller in names.split(","):
            groups["cgroup" if names else "cgroup2"] = PurePosixPath(path)
    for line in _text(ROOT / "proc/self/mountinfo").splitlines():
        if not (entry := re.match(r"(?:\S+ ){3}(\S+) /(\S*) .*- (cgroup2?) \S+ (\S+)", line)):
            continue
        base, mount, kind, options = (part.replace(r"\040", " ") for part in entry.groups())
        if kind in groups and (kind == "cgroup2" or controller in options.split(",")):
            # A container has its own group mounted as the top.
            is_below = groups[kind].is_relative_to(base) and ".." not in groups[kind].parts
            below = groups[kind].relative_to(base) if is_below else PurePosixPath()
            yield from (ROOT / mount / part for part in (below, *below.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
