"""Whether the GPU can be trusted with a problem."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from gpuseg.base import memory
from gpuseg.base.errors import BackendError
from gpuseg.potts.backends import selftest
from gpuseg.potts.backends.cuda import Cuda, waiting
from gpuseg.potts.backends.cuda.tiles import TileShape

Result = TypeVar("Result")

_INSTALL = (
    'it needs an NVIDIA driver and CuPy with NVRTC: pip install "cupy-cuda13x[ctk]", or '
    '"cupy-cuda12x[ctk]" for a CUDA 12 driver or a GPU older than sm_75'
)
_self_test_failures: dict[int, str | None] = {}
_lock = threading.Lock()


class DeviceMemoryError(BackendError, MemoryError):
    """The problem does not fit on the GPU."""


def require_gpu() -> None:
    """Raise unless the current device solves a tiny problem as the numpy back end does."""
    try:
        import cupy

        if cupy.cuda.runtime.getDeviceCount() == 0:
            raise RuntimeError("no CUDA device is visible")
        device = cupy.cuda.runtime.getDevice()
    except Exception as error:  # a broken installation can raise anything
        raise BackendError(f"backend 'cuda' cannot run ({_cause(error)}); {_INSTALL}") from error
    with _lock:
        if device not in _self_test_failures:
            _self_test_failures[device] = _self_test()
    if _self_test_failures[device] is not None:
        raise BackendError(f"backend 'cuda' {_self_test_failures[device]}")


def has_started() -> bool:
    """Tell whether a GPU has passed its self-test in this process."""
    return None in _self_test_failures.values()


def _self_test() -> str | None:
    try:
        difference = selftest.disagreement(Cuda, int16=True)
    except Exception as error:
        if is_out_of_memory(error) and release_pytorchs_cache():
            return _self_test()
        if is_out_of_memory(error):  # this may be temporary, so it is not remembered
            raise DeviceMemoryError(f"the GPU's memory is full ({_cause(error)})") from error
        return f"cannot run ({_cause(error)}); {_INSTALL}"
    if not difference <= selftest.INT16_AGREEMENT:
        return (
            f"failed its self-test: it differs from the numpy back end by {difference:.2g}; "
            "please report this with the output of: gpuseg doctor"
        )
    return None


def is_out_of_memory(error: Exception) -> bool:
    """CuPy's pool, the runtime and the driver each say it in their own way."""
    words = ("OutOfMemoryError", "cudaErrorMemoryAllocation", "OUT_OF_MEMORY")
    return any(word in _cause(error) for word in words)


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"


@contextmanager
def memory_released() -> Iterator[None]:
    """Empty CuPy's pool afterwards, since PyTorch and other libraries cannot draw on it."""
    import cupy

    try:
        yield
    finally:
        cupy.get_default_memory_pool().free_all_blocks()


def release_pytorchs_cache() -> bool:
    """Give back the memory that PyTorch keeps for later use. Tell whether there was any."""
    cuda = getattr(sys.modules.get("torch"), "cuda", None)
    if cuda is None or not cuda.is_initialized():
        return False
    before = sum(map(cuda.memory_reserved, range(cuda.device_count())))
    cuda.empty_cache()
    return sum(map(cuda.memory_reserved, range(cuda.device_count()))) < before


def within_memory(shape: tuple[int, ...], num_labels: int, job: Callable[[], Result]) -> Result:
    """Run `job`, or raise `DeviceMemoryError` if the problem does not fit on the current device."""
    import cupy

    pool = cupy.get_default_memory_pool()
    free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    least = TileShape(shape).device_bytes(0, num_labels, int16=True, weighted=False)
    cause = f"it needs over {memory.size(least)}"
    if least <= free:
        try:
            with memory_released():
                return job()
        except Exception as error:  # leaving this block lets go of the traceback and its arrays
            if not is_out_of_memory(error):
                raise
            cause = _cause(error)
        pool.free_all_blocks()
    if release_pytorchs_cache() or waiting.download_all():
        return within_memory(shape, num_labels, job)
    raise DeviceMemoryError(
        f"{memory.describe(shape, num_labels)} does not fit in the GPU's memory, of which "
        f"{memory.size(free)} is free ({cause}); use backend 'cpu', or --block-size"
    )
