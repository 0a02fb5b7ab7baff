"""Turn one label of a volume into a file with its surface."""

from functools import partial
from pathlib import Path

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Array, Box, extent, grown, whole
from gpuseg.base.errors import InputError
from gpuseg.base.inspection import bounding_box
from gpuseg.imaging.scene import Grid
from gpuseg.io.atomic import Writer
from gpuseg.io.formats import meshes
from gpuseg.io.geometry.affines import LPS
from gpuseg.morphometry import surfaces


def check(grid: Grid) -> None:
    if len(grid.geometry.shape) < 3:
        raise InputError("a mesh needs a volume, and this is a 2-D image")
    if grid.voxel_ml is None:
        raise InputError(
            "a mesh needs the voxel size, which is unknown; give it with --spacing (in Python, "
            "spacing=)"
        )


def writer(
    path: Path,
    labels: Array,
    wanted: list[int],
    grid: Grid,
    fractions: Array | None = None,
    box: Box | None = None,
) -> Writer:
    """Return what writes the surface of some labels together. `box` is known to hold them."""
    check(grid)
    if box is None:
        if not (mask := np.isin(labels, wanted)).any():
            listed = ", ".join(map(str, wanted))
            raise InputError(f"label {listed} has no voxel, so it has no surface; choose another")
        box = bounding_box(mask)
    return partial(_write, path, labels, wanted, grid, fractions, box)


def _write(
    name: Path,
    labels: Array,
    wanted: list[int],
    grid: Grid,
    fractions: Array | None,
    box: Box,
    path: Path,
) -> None:
    assert grid.spacing is not None
    box = grown(box, surfaces.reach(grid.spacing), whole(labels.shape))
    memory.require(30 * int(np.prod(extent(box))), f"making the mesh {name}")
    soft = None if fractions is None else fractions[box]
    mesh = surfaces.surface(np.isin(labels[box], wanted), grid.spacing, soft)
    mesh = mesh._replace(vertices=mesh.vertices + [part.start for part in box])
    meshes.write(mesh.placed(LPS @ grid.world), name, path)
