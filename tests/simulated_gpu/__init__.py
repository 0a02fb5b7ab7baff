"""Real CuPy on a simulated GPU. It needs Linux and g++.

`driver` stands in for the CUDA runtime and driver beneath CuPy, and `build` has g++ build every
kernel, CuPy's own too, to run on the CPU. It shows nothing of a GPU's speed or asynchrony.
With GPUSEG_SIMULATED_GPU=ptx, gpuseg's kernels run as NVRTC compiles them; see `ptx`.
"""

import contextlib
import functools
import importlib
import os
import sys


@contextlib.contextmanager
def as_cupy(module):
    """Make this what `import cupy` gives, or with None make that fail."""
    from gpuseg.potts import backends
    from gpuseg.potts.backends.cuda import check

    before, sys.modules["cupy"] = sys.modules.get("cupy"), module
    check._self_test_failures.clear()
    backends._warned.clear()
    try:
        yield module
    finally:
        sys.modules["cupy"] = before


@functools.cache
def started():
    """Import CuPy. Returns it and the simulated GPU, or None where there is a real one."""
    assert "cupy" not in sys.modules, "CuPy was imported before the simulated GPU"
    from cupy_backends.cuda.api import runtime

    from simulated_gpu import driver

    with contextlib.suppress(runtime.CUDARuntimeError):
        if runtime.getDeviceCount() and not os.environ.get("GPUSEG_SIMULATED_GPU"):
            return importlib.import_module("cupy"), None
    gpu = driver.install()
    return sys.modules["cupy"], gpu
