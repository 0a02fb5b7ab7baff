"""A smooth, closed surface around a mask, by marching cubes.

The mask is blurred once and twice, and the two are combined so that their shrinkage of a curved
surface cancels. Where a part or a gap is too thin to survive the blur, the mask itself is used. The
level is then set so that the volume is kept. Every voxel of the mask ends up inside the surface,
and every other one outside.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Booleans, Floats, Integers


@dataclass(frozen=True)
class SurfaceSettings:
    blur: float = 1.3
    """In voxels, along the finest axis."""
    thick_blur: float = 0.85
    """Relative to the longest side of a voxel, so that thick slices leave no terraces."""
    thin: float = 0.62
    """A voxel is in a thin part if the blurred mask around it nowhere agrees with it this much."""
    latitude: float = 0.15
    tolerance: float = 0.003
    """How far the level may move from a half, until the volume is right to this fraction."""
    margin: float = 0.01
    """By which every voxel is kept on its own side, so that no triangle is degenerate."""


SETTINGS = SurfaceSettings()
_LEVEL = 0.5013  # at exactly a half, the diagonals of a cube would tie
_SHARPENING = 1 / (2**0.5 - 1)  # a blur moves a level in proportion to its width


class Mesh(NamedTuple):
    vertices: Floats
    faces: Integers
    """They run anticlockwise when seen from outside."""

    @property
    def volume(self) -> float:
        first, second, third = (self.vertices - self.vertices[0])[self.faces.T]
        return float(np.einsum("ij,ij", first, np.cross(second, third))) / 6

    def placed(self, affine: Floats) -> "Mesh":
        faces = self.faces if np.linalg.det(affine[:3, :3]) > 0 else self.faces[:, ::-1]
        return Mesh(self.vertices @ affine[:3, :3].T + affine[:3, 3], faces)


def surface(mask: Booleans, spacing: tuple[float, ...], fractions: Floats | None = None) -> Mesh:
    """Return the mesh in the indices of the grid. At the grid's border it is closed by a plane.

    With partial-volume `fractions`, these place the surface between the voxels.
    """
    sharp = (mask if fractions is None else fractions).astype(np.float32)
    smooth, level = _smoothed(sharp, mask, spacing), _LEVEL
    mesh, wanted = _at_level(smooth, mask, level), np.count_nonzero(mask)
    for _ in range(2 if fractions is None else 0):
        if abs(excess := mesh.volume - wanted) < SETTINGS.tolerance * wanted:
            break
        # A face has about 0.35 of a voxel's side, and the field falls by about 0.5 across a voxel.
        level = np.clip(
            level + excess / (0.7 * len(mesh.faces)), *0.5 + SETTINGS.latitude * np.array([-1, 1])
        )
        mesh = _at_level(smooth, mask, float(level))
    return mesh


def _smoothed(sharp: Floats, mask: Booleans, spacing: tuple[float, ...]) -> Floats:
    from scipy import ndimage

    length = max(SETTINGS.blur * min(spacing), SETTINGS.thick_blur * max(spacing))
    sigmas = length / np.array(spacing)
    once = ndimage.gaussian_filter(sharp, sigmas, mode="nearest")
    smooth = once + _SHARPENING * (once - ndimage.gaussian_filter(once, sigmas, mode="nearest"))
    sizes = 2 * np.ceil(sigmas).astype(int) + 1
    support = np.where(
        mask, ndimage.maximum_filter(once, sizes), 1 - ndimage.minimum_filter(once, sizes)
    )
    if (is_thin := support < SETTINGS.thin).any():
        near = ndimage.maximum_filter(is_thin, 5).astype(np.float32)
        smooth += ndimage.uniform_filter(near) * (sharp - smooth)
    return smooth


def _at_level(smooth: Floats, mask: Booleans, level: float) -> Mesh:
    from skimage.measure import marching_cubes

    field, margin = smooth - np.float32(level), np.float32(SETTINGS.margin)
    field = np.where(mask, np.maximum(field, margin), np.minimum(field, -1.003 * margin))
    field = np.pad(field, 1, "edge")
    for axis in range(3):  # mirrored values put the surface half-way to the next voxel
        for end in (0, -1):
            plane = np.moveaxis(field, axis, 0)[end]
            plane[...] = -1.003 * abs(plane)
    vertices, faces, *_ = marching_cubes(field, 0, gradient_direction="ascent")
    return Mesh(vertices.astype(float) - 1, faces)


def reach(spacing: tuple[float, ...]) -> int:
    """Return the voxels around an object on which its surface depends."""
    return int(4 * max(SETTINGS.blur, SETTINGS.thick_blur * max(spacing) / min(spacing))) + 1
