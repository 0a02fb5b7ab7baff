"""The memberships of a result on the host stay on the GPU until they are read.

Most callers never read them. Only the latest results keep theirs there: those of older ones that
still exist are downloaded, and so are all if the GPU's memory runs out.
"""

import threading
import weakref

from gpuseg.base.arrays import Array, device_of, to_host
from gpuseg.base.cuda.launch import cupy
from gpuseg.potts.backends.cuda import unpacking
from gpuseg.potts.backends.cuda.tiles import TileShape

_KEPT = 2  # in a loop, a variable holds the last result until the next one is there

_lock = threading.RLock()
_on_gpu: "weakref.WeakKeyDictionary[Memberships, None]" = weakref.WeakKeyDictionary()


class Memberships:
    """A `Filler` of an array on the host."""

    def __init__(self, tiling: TileShape, owners: Array, slots: Array) -> None:
        cupy().cuda.get_current_stream().synchronize()  # they may be read on another stream
        self._tiling, self._arrays = tiling, (owners, slots)
        with _lock:
            _on_gpu[self] = None
            for older in list(_on_gpu)[:-_KEPT]:
                older.download()

    def download(self) -> None:
        with _lock, device_of(self._arrays[0]):
            if self in _on_gpu:
                self._arrays = to_host(self._arrays[0]), to_host(self._arrays[1])
                del _on_gpu[self]
                cupy().get_default_memory_pool().free_all_blocks()

    def __call__(self, out: Array) -> None:
        self.download()
        unpacking.unpack(self._tiling, *self._arrays, out)


def download_all() -> bool:
    """Give back their memory on the GPU. Tell whether there was any."""
    with _lock:
        for memberships in (found := list(_on_gpu)):
            memberships.download()
    return bool(found)
