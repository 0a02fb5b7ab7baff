"""How the kernels are compiled and cached."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event

# The kernels allocate nothing, so they need no reference counting, which would dominate them.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. Numba caches it beside the source, or for the user."""
    try:
        compiled = numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # neither place can be written
        return numba.njit(function, **_OPTIONS)
    _load_directly(getattr(compiled, "_cache", None))
    return compiled


def _load_directly(cache: Any) -> None:
    """Before it reads its cache, Numba imports all that it could compile, SciPy included.

    That takes longer than a small solve, and these kernels call none of it. This reaches into
    Numba, so wherever it fails, the ordinary way is taken.
    """
    ordinary = getattr(cache, "load_overload", None)

    def load(signature: Any, context: Any) -> Any:
        with suppress(Exception):
            if (loaded := cache._load_overload(signature, context)) is not None:
                return loaded
        return ordinary(signature, context)  # type: ignore[misc]

    if ordinary is not None:
        cache.load_overload = load


def inline(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, forceinline=True, **wrappers, **_OPTIONS)


class _Announcer(event.Listener):
    """Says once that the wait is for the compiler."""

    said = False

    def on_start(self, happening: Any) -> None:
        module = happening.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith(__package__):
            self.said = True
            logging.getLogger("gpuseg").info("compiling the CPU kernels (first run only)")

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
