"""The output of `gpuseg doctor`, which can be pasted into a bug report."""

import os
import platform
from collections.abc import Iterator
from importlib import metadata

from gpuseg.base import limits, memory, threads
from gpuseg.base.errors import BackendError
from gpuseg.base.version import __version__
from gpuseg.potts import backends
from gpuseg.potts.backends import selftest

_PACKAGES = (
    "numpy",
    "numba",
    "nibabel",
    "cupy",
    "cupy-cuda12x",
    "cupy-cuda13x",
    "distributed",
    "torch",
)


def diagnose() -> Iterator[str]:
    yield f"gpuseg {__version__}, Python {platform.python_version()}, {platform.platform()}"
    cores, room, free = limits.cores(), limits.memory_room(), memory.available()
    limited = f", limited by {cores.source}" * (cores.amount != os.cpu_count())
    yield f"cores  {cores.amount:.0f} of {os.cpu_count()}{limited}"
    group = f"; {room.source} leaves {memory.size(room.amount)}" if room.source else ""
    yield f"memory {memory.size(free)} free{group}"
    yield ", ".join(_versions())
    working = []
    for name in ("cuda", "cpu", "numpy"):
        try:
            kind = backends.load(name)
            difference = selftest.disagreement(kind)
        except BackendError as error:
            yield f"{name:<6} unavailable: {error}"
            continue
        outcome = "agrees with" if difference <= selftest.AGREEMENT else "DISAGREES with"
        yield (
            f"{name:<6} available{_hardware(name)}: {outcome} numpy (difference {difference:.1e}); "
            f"{selftest.nanoseconds(kind):.3g} ns per voxel, label and iteration"
        )
        working.append(name)
    if working[0] == "cuda":
        yield f"auto   uses cuda for large problems and arrays on the GPU, otherwise {working[1]}"
    else:
        yield f"auto   uses {working[0]}"


def _versions() -> Iterator[str]:
    for package in _PACKAGES:
        try:
            yield f"{package} {metadata.version(package)}"
        except metadata.PackageNotFoundError:
            continue


def _hardware(name: str) -> str:
    if name == "cpu":
        return f", {threads.count()} threads"
    if name == "cuda":
        runtime = backends.array_module(name).cuda.runtime
        gpu = runtime.getDeviceProperties(runtime.getDevice())
        return (
            f", {gpu['name'].decode()} (sm_{gpu['major']}{gpu['minor']}, driver "
            f"{runtime.driverGetVersion()}, {memory.size(runtime.memGetInfo()[0])} free)"
        )
    return ""
