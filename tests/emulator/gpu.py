"""The stand-in for the `cupy` module."""

import sys
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace
from unittest import mock

import numpy as np

from emulator import arrays, launch
from emulator.arrays import CARD
from gpuseg.potts import backends
from gpuseg.potts.backends import cuda_check


def module():
    cupy = ModuleType("cupy")
    for name in arrays.FUNCTIONS:
        setattr(cupy, name, arrays.wrapped("module", name, getattr(np, name)))
    for name in ("ndarray", "asarray", "asnumpy", "from_dlpack"):
        setattr(cupy, name, getattr(arrays, name))
    cupy.RawModule = launch.RawModule
    pool = SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None)
    cupy.get_default_memory_pool = lambda: pool
    cupy.cuda = SimpleNamespace(
        Device=arrays.Device,
        runtime=SimpleNamespace(
            getDeviceCount=lambda: CARD.devices,
            getDevice=lambda: CARD.device,
            getDeviceProperties=lambda _: {"name": b"Emulator", "major": 0, "minor": 0},
            driverGetVersion=lambda: 0,
            memGetInfo=lambda: (CARD.free, CARD.free),
        ),
    )
    return cupy


@contextmanager
def as_cupy(cupy):
    """Let `import cupy` give this, or fail for None, as if for the first time."""
    before = sys.modules.get("cupy", "absent")
    sys.modules["cupy"] = cupy
    try:
        with (
            mock.patch.object(cuda_check, "_verdicts", {}),
            mock.patch.object(backends, "_said", set()),
        ):
            yield cupy
    finally:
        sys.modules["cupy"] = before
        if before == "absent":
            del sys.modules["cupy"]


def installed(**settings):
    CARD.reset(**settings)
    return as_cupy(module())
