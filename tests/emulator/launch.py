"""Raw kernels. Unlike CuPy, which would run on with garbage, these refuse any wrong launch."""

import ctypes
import functools
import subprocess
import tempfile
import threading
from pathlib import Path

import numpy as np

from emulator.arrays import CARD, ndarray

_DTYPES = {
    "float": np.float32,
    "double": np.float64,
    "int": np.int32,
    "long long": np.int64,
    "unsigned char": np.uint8,
}
_lock = threading.Lock()  # the shim has one set of thread indices


class LaunchError(AssertionError):
    pass


def parameters_of(signature):
    """Return the types in the last brackets of a demangled name."""
    return signature[signature.rindex("(") + 1 : signature.rindex(")")].split(", ")


@functools.cache
def _compile(code, options, names, sanitize):
    cases = "".join(
        f"case {index}: return emulator::choose(&{name}, values);"
        for index, name in enumerate(names)
    )
    text = (
        f"{Path(__file__).with_name('shim.h').read_text()}\n{code}\n"
        f'extern "C" const char* choose(int k, void** values) '
        f"{{ switch (k) {{ {cases} }} return 0; }}"
    )
    flags = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"] if sanitize else []
    with tempfile.TemporaryDirectory() as folder:
        command = ["g++", "-O1", "-shared", "-fPIC", *flags, *options, "-x", "c++", "-"]
        subprocess.run([*command, "-o", f"{folder}/kernels.so"], input=text.encode(), check=True)
        library = ctypes.CDLL(f"{folder}/kernels.so")
    library.choose.restype = ctypes.c_char_p
    return library


class RawModule:
    def __init__(self, code=None, *, options=(), name_expressions=None):
        if not isinstance(options, tuple) or not code.isascii():
            raise LaunchError("options must be a tuple, and the source ASCII")
        self.recipe, self.names = (code, options), tuple(name_expressions)

    def get_function(self, name):
        if CARD.broken:
            raise CARD.broken
        library = _compile(*self.recipe, self.names, CARD.sanitize)
        return Kernel(library, self.names.index(name), name)


class Kernel:
    def __init__(self, library, index, name):
        self.library, self.index, self.name = library, index, name
        self.parameters = parameters_of(library.choose(index, None).decode())

    def __call__(self, grid, block, args):
        for size, limit in ((grid, 2**31 - 1), (block, 1024)):
            if not (isinstance(size, tuple) and len(size) == 1 and 1 <= size[0] <= limit):
                raise LaunchError(f"{self.name}: {size} is outside the limits of a launch")
        if not isinstance(args, tuple) or len(args) != len(self.parameters):
            raise LaunchError(f"{self.name} takes a tuple of {len(self.parameters)} arguments")
        cells = [self._cell(*pair) for pair in zip(args, self.parameters, strict=True)]
        values = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        blocks = _ordered(np.arange(max(0, grid[0] - (CARD.last_blocks or grid[0])), grid[0]))
        threads = _ordered(np.arange(block[0]))
        CARD.counts["launches"] += 1
        with _lock:
            self.library.choose(self.index, values)
            self.library.run(grid[0], blocks.ctypes, len(blocks), threads.ctypes, len(threads))

    def _cell(self, value, parameter):
        dtype = _DTYPES[parameter.removesuffix("*").removesuffix(" const")]
        if not parameter.endswith("*"):
            if type(value) is not dtype:
                raise LaunchError(f"{self.name} takes {parameter}, not {type(value).__name__}")
            return np.array(value)
        if not isinstance(value, ndarray) or value.dtype != dtype:
            raise LaunchError(f"{self.name} takes {parameter} on the device, not {value!r}")
        if not value.host().flags.c_contiguous:
            raise LaunchError(f"{self.name} ignores strides, and was given a view")
        return np.array(value.host().ctypes.data, np.uint64)


def _ordered(indices):
    if CARD.order == "shuffled":
        return np.random.default_rng(CARD.counts["launches"]).permutation(indices)
    return indices[::-1].copy() if CARD.order == "reversed" else indices
