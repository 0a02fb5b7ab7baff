"""The process that helps to compile the `cpu` back end on a first run. This imports no NumPy.

It imports Numba while the command imports the rest. It then reads a number of axes, and prints
a line for each kernel that it has cached.
"""

import hashlib
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

Helper: TypeAlias = "subprocess.Popen[bytes]"

_CODE = "from gpuseg.potts.backends.cpu.precompile import serve; serve()"


def is_first_run() -> bool:
    """Tell, without the slow import of Numba, whether its cache is sure to lack the kernels."""
    source = Path(__file__).absolute().parent / "backends" / "cpu"
    if named := os.environ.get("NUMBA_CACHE_DIR"):
        digest = hashlib.sha1(os.fsencode(source), usedforsecurity=False).hexdigest()
        folder = Path(named, f"{source.name}_{digest}")
    else:
        folder = source / "__pycache__"
    nearest = next(place for place in (folder, *folder.parents) if os.path.exists(place))  # noqa: PTH110
    return os.access(nearest, os.W_OK) and not any(folder.glob("sweep.sweeps-*.nbi"))


@contextmanager
def started() -> Iterator["Helper | None"]:
    """Yield the helper, or None if it cannot be started. It is killed at the end."""
    try:
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", _CODE],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
        )
    except OSError:
        yield None
        return
    with helper:
        try:
            yield helper
        finally:
            helper.kill()


def ask(helper: "Helper | None", ndim: int) -> None:
    if helper is not None and helper.stdin is not None:
        with suppress(OSError):  # it has died, which the reader of its lines notices
            helper.stdin.write(b"%d\n" % ndim)
