"""Build CUDA source with g++, once for each text."""

import ctypes
import fcntl
import functools
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import cupy_backends

from simulated_gpu import ptx

HERE = Path(__file__).parent
CACHE = Path(tempfile.gettempdir()) / f"gpuseg-simulated-gpu-{os.getuid()}"
USES_PTX = os.environ.get("GPUSEG_SIMULATED_GPU") == "ptx"
SANITIZE = "libasan" in os.environ.get("LD_PRELOAD", "")

_INCLUDE = Path(cupy_backends.__file__).parents[1] / "cupy" / "_core" / "include"
_INCLUDES = [_INCLUDE, *(_INCLUDE / "cupy" / "_cccl").glob("*/")]
_FLAGS = ["-std=c++17", "-fPIC", "-U_FORTIFY_SOURCE", "-w"]
_CUPY_HEADERS = """
#include <assert.h>
#include <limits.h>
#include <cupy/carray.cuh>
#include <cupy/math_constants.h>
#include <cupy/complex.cuh>
"""


def _built(text, flags, suffix=".so"):
    CACHE.mkdir(mode=0o700, exist_ok=True)
    path = CACHE / (hashlib.sha1(repr((text, flags)).encode()).hexdigest() + suffix)
    with path.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # the other worker may be building the same
        if not path.exists():
            source, draft = path.with_suffix(""), path.with_suffix(".draft")
            source.write_text(text)
            command = ["g++", *_FLAGS, *flags, source, "-o", draft]
            env = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
            done = subprocess.run(command, text=True, capture_output=True, env=env)
            if done.returncode:
                raise RuntimeError(f"g++ failed: {done.stderr[:3000]}")
            draft.rename(path)
    return path


@functools.cache
def scheduler():
    path = _built((HERE / "scheduler.cpp").read_text(), ["-O1", "-shared", "-xc++"])
    run = ctypes.PyDLL(path, ctypes.RTLD_GLOBAL).run  # keeps the interpreter's lock
    run.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_uint] * 4
    return run


@functools.cache
def _preamble(with_cupy):
    """Return the flags that put a precompiled header in front."""
    text = (HERE / "device.h").read_text() + _CUPY_HEADERS * with_cupy
    flags = ["-O0", "-fpermissive", *(f"-I{path}" for path in _INCLUDES)] if with_cupy else ["-O2"]
    flags += ["-fsanitize=address"] * (SANITIZE and not with_cupy)
    header = _built(text, [*flags, "-xc++-header"], ".gch").with_suffix("")
    return [*flags, f"-include{header}"]


def _ptx_of(code, options):
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(code, "kernels.cu", [], [])
    nvrtc.compileProgram(program, [*options, "-ftz=true", "-arch=compute_80"])  # as CuPy does
    return nvrtc.getPTX(program).decode().rstrip("\0")


def kernels(code, options, names):
    """Return each kernel's entry, and whether the threads of a block wait for each other."""
    scheduler()
    macros = [option for option in options if option.startswith("-D")]
    is_cupys = "CIndexer" in code or "CArray" in code
    flags = [*_preamble(is_cupys), *macros, "-shared", "-Wl,-Bsymbolic", "-xc++"]
    text = code + "".join(
        f'\nextern "C" void enter_{name}(void** arguments) {{ call({name}, arguments); }}'
        for name in names
    )
    if USES_PTX and not is_cupys:
        text = (HERE / "ptx.h").read_text() + ptx.translated(_ptx_of(code, options))
        flags += ["-O1", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off"]
    library = ctypes.CDLL(_built(text, flags))
    together = bool(re.search(r"\b__(sync|shfl)", code))
    return {name: (getattr(library, f"enter_{name}"), together) for name in names}
