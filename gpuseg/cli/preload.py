"""Shorten the command's start by avoiding slow imports, and by compiling on two cores.

Never import on a background thread. Loading a compiled module there deadlocks with threadpoolctl,
which holds the dynamic loader's lock while it waits for the GIL.
"""

import ctypes
import importlib
import importlib.util
import os
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any

from gpuseg.base import limits
from gpuseg.base.errors import BackendError
from gpuseg.potts import compiler

if TYPE_CHECKING:
    from gpuseg.io.volume import Volume
    from gpuseg.jobs.job import Job
    from gpuseg.potts.settings import Callback

_UNUSED = ("numpy.f2py", "numpy.testing", "scipy.linalg")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_BLAS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def for_numpy() -> None:
    """Keep NumPy from starting a thread for each core of the node, where a job has only some."""
    for name in _BLAS:
        os.environ.setdefault(name, f"{limits.cores().amount:.0f}")


def for_malloc() -> None:
    """Let glibc reuse the memory of NumPy's temporary arrays, as new pages are slow to get."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 1 << 25)
        mallopt(_M_TRIM_THRESHOLD, 1 << 28)


def for_nibabel() -> None:
    """Import nibabel without pydicom, which triples the time and which nibabel does not need."""
    if "pydicom" in sys.modules:
        return
    sys.modules["pydicom"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("nibabel")
    finally:
        del sys.modules["pydicom"]


def for_scipy() -> None:
    """Defer the modules that scipy.ndimage imports without using them: most of its import time."""
    for name in _UNUSED:
        if name not in sys.modules and (spec := importlib.util.find_spec(name)) and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            parent, _, child = name.rpartition(".")
            setattr(sys.modules[parent], child, module)


def for_segment() -> None:
    for_scipy()
    for_malloc()


def run_with_kernels(
    make_job: Callable[[], "Job"], backend: str | None, callback: "Callback"
) -> tuple["Job", dict[str, Any]]:
    """Run a job. If its kernels have yet to be compiled, a second core takes some of them."""

    def on_read(image: "Volume") -> None:
        from gpuseg.io.geometry.affines import Layout
        from gpuseg.potts import backends

        ndim = len(Layout.canonical(image.geometry).order)
        compiler.ask(helper, ndim)
        with suppress(BackendError):  # the solve reports that
            backends.load("cpu")
            from gpuseg.potts.backends.cpu import precompile

            stack.enter_context(precompile.in_background(ndim, helper))

    may_help = backend in (None, "auto", "cpu") and limits.threads() > 1
    with ExitStack() as stack:
        is_first = may_help and compiler.is_first_run()
        helper = stack.enter_context(compiler.started()) if is_first else None
        job = make_job()
        for_segment()
        return job, job.run(callback, on_read if may_help else None)
