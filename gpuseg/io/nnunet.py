"""Maps of probability, one for each class, with the axis order that nnU-Net gives them."""

from pathlib import Path

from gpuseg.base.arrays import Array
from gpuseg.base.errors import warn
from gpuseg.io import reading
from gpuseg.io.volume import Volume


def read_maps(path: Path, reference: Volume | None) -> Volume | Array:
    """Read one map for each class. In a .npy or .npz, the classes come first."""
    if reading.kind_of(path) not in ("npy", "npz"):
        return reading.read(path)
    array, key = reading.read_array(path)
    if key not in reading.NNUNET_KEYS or array.ndim != 4:
        return array
    if reference is None:
        warn(
            f"{path} has no geometry, so the labels keep its axis order; give --image to place them"
        )
        return array
    geometry = reference.geometry
    if len(geometry.shape) == 2 and array.shape[1] == 1:
        array = array[:, 0]
    # nnU-Net saves (z, y, x), as pictures and TIFF stacks are, and the reverse of NIfTI and ITK.
    is_reversed = geometry.affine is not None or geometry.header is not None
    if is_reversed and array.shape[:0:-1] == geometry.shape:
        return array.transpose(0, *range(array.ndim - 1, 0, -1))
    return array
