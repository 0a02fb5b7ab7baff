"""The memberships of a result on the host stay on the GPU until they are read.

Most callers never read them. Only the latest results keep theirs there: those of older ones that
still exist are downloaded, and so are all if the GPU's memory runs out.
"""

import threading
import weakref
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from gpuseg.base.arrays import Array, device_of, namespace, to_host
from gpuseg.potts.backends.cuda import unpacking
from gpuseg.potts.backends.cuda.tiles import TileShape

_KEPT = 2  # in a loop, a variable holds the last result until the next one is there

_lock = threading.RLock()
_on_gpu: "weakref.WeakKeyDictionary[Memberships, None]" = weakref.WeakKeyDictionary()


class Memberships:
    """A `Filler` of an array on the host."""

    def __init__(self, tiling: TileShape, owners: Array, slots: Array) -> None:
        # This download also waits for `slots`, which may be read on another stream.
        self._slots, self._tiling, self._owners = slots, tiling, to_host(owners)
        with _lock:
            _on_gpu[self] = None
            for older in list(_on_gpu)[:-_KEPT]:
                older.download()

    def download(self) -> None:
        with _lock:
            self._replace(to_host)
            _on_gpu.pop(self, None)

    def _replace(self, make: Callable[[Array], Array]) -> None:
        """Give the memory back to the driver, as other libraries cannot draw on CuPy's pool."""
        if (xp := namespace(self._slots)) is not np:
            with device_of(self._slots):
                self._slots = make(self._slots)
                xp.get_default_memory_pool().free_all_blocks()

    def __call__(self, out: Array) -> None:
        self.download()
        unpacking.unpack(self._tiling, self._owners, self._slots, out)

    def __del__(self) -> None:
        with suppress(Exception):  # at exit, the driver may be gone
            self._replace(lambda _: np.empty(0))


def download_all() -> bool:
    """Give back their memory on the GPU. Tell whether there was any."""
    with _lock:
        for memberships in (found := list(_on_gpu)):
            memberships.download()
    return bool(found)
