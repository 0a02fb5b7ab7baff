"""The back ends. Each is imported only when it is wanted."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from typing import TypeVar

from gpuseg.base.arrays import Module
from gpuseg.base.errors import CompilationError, warn
from gpuseg.potts.backends.base import Backend

Result = TypeVar("Result")

_CLASSES = {"cuda": ("cuda", "Cuda"), "cpu": ("cpu", "Cpu"), "numpy": ("plain", "Plain")}

_warned: set[str] = set()


def load(name: str) -> type[Backend]:
    """Return a back end's class, or raise with the reason that it cannot run."""
    module, class_name = _CLASSES[name]
    if name == "cuda":
        importlib.import_module(f"{__name__}.cuda.check").require_gpu()
    try:
        return getattr(importlib.import_module(f"{__name__}.{module}"), class_name)
    except Exception as error:  # another release of Numba can fail in any way
        raise CompilationError(
            f"backend '{name}' needs Numba, which cannot be imported ({error}); "
            "repair it with: pip install --upgrade numba"
        ) from error


def array_module(name: str) -> Module:
    """Return the module whose arrays a back end works on."""
    return importlib.import_module("cupy" if name == "cuda" else "numpy")


def on_cpu(job: Callable[[str], Result]) -> Result:
    """Call `job` with "cpu", or with "numpy" if Numba cannot be imported or fails to compile."""
    if "numba" not in _warned:
        try:
            load("cpu")
            return job("cpu")
        except CompilationError as error:
            warn_once("numba", f"using the slow numpy back end, because {error}")
    return job("numpy")


def cupy_is_installed() -> bool:
    if "cupy" in sys.modules:
        return sys.modules["cupy"] is not None
    return importlib.util.find_spec("cupy") is not None


def warn_once(cause: str, message: str) -> None:
    if cause not in _warned:
        _warned.add(cause)
        warn(message, RuntimeWarning)
