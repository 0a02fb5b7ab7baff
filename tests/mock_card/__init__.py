"""Real CuPy on a card that is not there. It needs Linux and g++.

`driver` stands in for the CUDA runtime and driver beneath CuPy, and `build` has g++ build every
kernel, CuPy's own too, to run on the CPU. It shows nothing of a card's speed or asynchrony.
"""

import contextlib
import functools
import importlib
import os
import sys


@contextlib.contextmanager
def as_cupy(module):
    """Make this what `import cupy` gives, or with None make that fail. No verdict is carried in."""
    from gpuseg.potts import backends
    from gpuseg.potts.backends.cuda import check

    before, sys.modules["cupy"] = sys.modules.get("cupy"), module
    check._verdicts.clear()
    backends._said.clear()
    try:
        yield module
    finally:
        sys.modules["cupy"] = before


@functools.cache
def started():
    """Import CuPy. Returns it and the mock card, or None where there is a real one."""
    assert "cupy" not in sys.modules, "CuPy was imported before the mock card"
    os.environ.setdefault("CUPY_ACCELERATORS", "")  # CUB's routines come compiled for a real card
    from cupy_backends.cuda.api import runtime

    from mock_card import driver

    with contextlib.suppress(runtime.CUDARuntimeError):
        if runtime.getDeviceCount() and not os.environ.get("GPUSEG_MOCK_CARD"):
            return importlib.import_module("cupy"), None
    card = driver.install()
    return sys.modules["cupy"], card
