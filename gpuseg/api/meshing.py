"""Turn one label of a volume into a file with its surface."""

from functools import partial
from pathlib import Path

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Array, extent, grown, whole
from gpuseg.base.errors import InputError
from gpuseg.imaging.scene import Grid
from gpuseg.io.atomic import Writer
from gpuseg.io.formats import meshes
from gpuseg.io.geometry.affines import LPS
from gpuseg.io.segments import Layer
from gpuseg.morphometry import surfaces


def check(grid: Grid) -> None:
    if len(grid.geometry.shape) < 3:
        raise InputError("a mesh needs a volume, and this is a 2-D image")
    if grid.voxel_ml is None:
        raise InputError(
            "a mesh needs the voxel size, which is unknown; give it with --spacing (in Python, "
            "spacing=)"
        )


def writer(path: Path, mask: Layer, grid: Grid, fractions: Array | None = None) -> Writer:
    """Return what writes the surface of a mask that is not empty. `fractions` cover the grid."""
    check(grid)
    return partial(_write, path, mask, grid, fractions)


def _write(name: Path, mask: Layer, grid: Grid, fractions: Array | None, path: Path) -> None:
    assert grid.spacing is not None
    box = grown(mask.box, surfaces.reach(grid.spacing), whole(grid.geometry.shape))
    memory.require(30 * int(np.prod(extent(box))), f"making the mesh {name}")
    soft = None if fractions is None else fractions[box]
    mesh = surfaces.surface(mask.within(box), grid.spacing, soft)
    mesh = mesh._replace(vertices=mesh.vertices + [part.start for part in box])
    meshes.write(mesh.placed(LPS @ grid.world), name, path)
