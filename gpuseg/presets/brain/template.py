"""The ICBM152 2009a brain template that ships with the package. See `icbm152/NOTICE.md`.

Its volumes are in RAS order, and its coordinates are in mm from the centre of their grid.
"""

import io
from functools import cache
from importlib import resources

import numpy as np

from gpuseg.base.arrays import Array, Floats, Integers
from gpuseg.io import compression

CENTRE_MM = (0, -17, 5)
"""The MNI coordinates of the centre of the grid."""
FINE_SHAPE = (177, 213, 187)
"""That of the same grid at 1 mm."""
VOXEL_MM = 2.0
HALF_SIZE_MM = (73, 91, 78)
"""Of the box around the brain."""


def stored(name: str) -> dict[str, Array]:
    """Read the arrays of a file that ships in this folder."""
    with resources.files(__package__).joinpath(name).open("rb") as file:
        members = compression.unzipped(file)  # `numpy.load` takes three times as long
        return {member.removesuffix(".npy"): _array(content) for member, content in members}


def _array(content: bytes) -> Array:
    np.lib.format.read_magic(stream := io.BytesIO(content))
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    values = np.frombuffer(content, dtype, offset=stream.tell())
    return values.reshape(shape, order="F" if is_fortran else "C")


@cache
def load() -> dict[str, Array]:
    return stored("icbm152/template.npz")


def t1() -> Floats:
    """Return the image, with white matter at about 1."""
    image = load()["t1"].astype(np.float32)
    return image / np.median(image[load()["white"] > 230])


def depth() -> Floats:
    """Return the distance to the surface of the brain mask in mm, positive inside."""
    return load()["depth"] / np.float32(4)


def tissues() -> tuple[Floats, Floats]:
    """Return the maps of grey and of white matter."""
    return load()["grey"] / np.float32(255), load()["white"] / np.float32(255)


def origin() -> Floats:
    """Return the index of the origin of the template's coordinates."""
    return (np.array(load()["t1"].shape) - 1) / 2


def index(places: Floats | list[Floats]) -> Integers:
    """Return the flat index at 1 mm of the voxel nearest to each of (3, ...), also beyond it."""
    flat = np.zeros(places[0].shape, np.int32)
    for line, size in zip(places, FINE_SHAPE, strict=True):
        flat *= size
        flat += (line + np.float32(size / 2)).clip(0, size - 1).astype(np.int32)
    return flat


def half_index(places: Floats) -> Integers:
    """Return the same in the right half of the grid, onto which the left one is mirrored."""
    middle = FINE_SHAPE[0] // 2 * FINE_SHAPE[1] * FINE_SHAPE[2]
    return index([abs(places[0]), *places[1:]]) - middle
