"""From slots to dense arrays."""

import numpy as np

from gpuseg.base.arrays import Array, namespace
from gpuseg.base.cuda.launch import Kernels
from gpuseg.base.cuda.structs import field
from gpuseg.potts.backends.cuda.tiles import BLOCK, OWNER_LABELS, TileShape, stored

KERNELS = Kernels("certificate.cu")
_SLOTS_AT_ONCE = 1 << 13


def unpack(
    tiling: TileShape, owners: Array, slots: Array, out: Array, unit: float = 1.0, part: int = 0
) -> None:
    """Write (slots, BLOCK), or a part of (slots, parts, BLOCK), into zeros, (labels, *grid).

    All arrays are on the GPU, or all on the host.
    """
    if namespace(out) is np:
        _unpack_on_host(tiling, owners, slots, out)
        return
    KERNELS.launch(
        "unpack_slots",
        (len(slots) - 1) * BLOCK,
        tiles=tiling.struct(),
        owners=owners,
        slots=stored(slots),
        parts=slots[0].size // BLOCK,
        part=part,
        unit=unit,
        out=field(out, len(tiling.shape)),
    )


def _unpack_on_host(tiling: TileShape, owners: Array, slots: Array, out: Array) -> None:
    """Touch only the entries that are not zero, so that the rest of `out` takes no memory."""
    lanes = np.indices(tiling.sides).reshape(len(tiling.sides), -1)
    for start in range(1, len(slots), _SLOTS_AT_ONCE):
        some = slots[start : start + _SLOTS_AT_ONCE]
        tiles, labels = np.divmod(owners[start : start + _SLOTS_AT_ONCE], OWNER_LABELS)
        corners = np.transpose(np.unravel_index(tiles, tiling.counts)) * tiling.sides
        slot, lane = np.nonzero(some)
        out[labels[slot], *(corners[slot].T + lanes[:, lane])] = some[slot, lane]
