"""A smooth, closed surface around a mask, by marching cubes.

The mask is blurred once and twice, and the two are combined so that their shrinkage of a curved
surface cancels. Where a part or a gap is too thin to survive the blur, the mask itself is used, and
the mesh is faired there instead. The level is then set so that the volume is kept. Every
voxel of the mask ends up inside the surface, and every other one outside.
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
    fairing: int = 40
    """The steps in which the vertices of thin parts slide along their edges of the grid."""
    margin: float = 0.01
    """By which every voxel is kept on its own side, so that no triangle is degenerate."""


SETTINGS = SurfaceSettings()
_END = 0.05  # of an edge of the grid; no vertex is faired nearer to a voxel's centre
_KEPT = 0.7  # the fraction of its neighbours' curvature that a vertex keeps, so that tubes survive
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
    (smooth, thinness), level = _smoothed(sharp, mask, spacing), _LEVEL
    mesh, wanted = _at_level(smooth, mask, level), np.count_nonzero(mask)
    for _ in range(2 if fractions is None else 0):
        if abs(excess := mesh.volume - wanted) < SETTINGS.tolerance * wanted:
            break
        # A face has about 0.35 of a voxel's side, and the field falls by about 0.5 across a voxel.
        level = np.clip(
            level + excess / (0.7 * len(mesh.faces)), *0.5 + SETTINGS.latitude * np.array([-1, 1])
        )
        mesh = _at_level(smooth, mask, float(level))
    if thinness is None or fractions is not None:
        return mesh
    return _faired(mesh, mask, thinness, spacing)


def _smoothed(
    sharp: Floats, mask: Booleans, spacing: tuple[float, ...]
) -> tuple[Floats, Floats | None]:
    """Also returns how far each voxel is in a thin part, from 0 to 1, unless none is."""
    from scipy import ndimage

    length = max(SETTINGS.blur * min(spacing), SETTINGS.thick_blur * max(spacing))
    sigmas = length / np.array(spacing)
    once = ndimage.gaussian_filter(sharp, sigmas, mode="nearest")
    smooth = once + _SHARPENING * (once - ndimage.gaussian_filter(once, sigmas, mode="nearest"))
    sizes = 2 * np.ceil(sigmas).astype(int) + 1
    support = np.where(
        mask, ndimage.maximum_filter(once, sizes), 1 - ndimage.minimum_filter(once, sizes)
    )
    if not (is_thin := support < SETTINGS.thin).any():
        return smooth, None
    thinness = ndimage.uniform_filter(ndimage.maximum_filter(is_thin, 5).astype(np.float32))
    return smooth + thinness * (sharp - smooth), thinness


def _faired(mesh: Mesh, mask: Booleans, thinness: Floats, spacing: tuple[float, ...]) -> Mesh:
    """Even out the curvature in thin parts, and bring the volume back to that of the mask.

    Each vertex stays on its edge of the grid, so no part is lost and no two surfaces cross.
    """
    from scipy import sparse

    vertices, faces, count = mesh.vertices.copy(), mesh.faces, len(mesh.vertices)
    axes = abs(vertices - np.rint(vertices)).argmax(axis=1)
    every, directions = np.arange(count), np.eye(3)[axes]
    lows = np.where(directions, np.floor(vertices), np.rint(vertices)).astype(int)
    is_on_edge = np.count_nonzero(abs(vertices - np.rint(vertices)) > 1e-4, axis=1) == 1
    is_free = is_on_edge & (lows >= 0).all(axis=1) & (lows + directions < mask.shape).all(axis=1)
    at = tuple(lows.clip(0, np.subtract(mask.shape, 1)).T)
    weights, outward = is_free * thinness[at], np.where(mask[at], 1.0, -1.0)
    pairs = faces.ravel(), faces[:, [1, 2, 0]].ravel()
    means = sparse.csr_array((np.ones(faces.size), pairs), (count, count))
    means = sparse.diags_array(1 / means.sum(axis=1)) @ means
    corners = sparse.csr_array((np.ones(faces.size), (faces.ravel(), np.arange(faces.size) // 3)))
    starts, sides = lows[every, axes], np.array(spacing) / min(spacing)
    ends = starts + _END, starts + 1 - _END
    for step in range(SETTINGS.fairing):
        if step % 10 == 0:
            first, second, third = vertices[faces.T]
            areas = corners @ np.cross(second - first, third - first) / 6  # the volume's gradient
            normals = areas / sides
            normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-12
            gains = normals[every, axes] / sides[axes] * weights
        points = vertices * sides
        curvatures = ((means @ points - points) * normals).sum(axis=1)
        moves = gains * (curvatures - _KEPT * (means @ curvatures))
        if step % 2 or step > SETTINGS.fairing - 4:
            lack = (
                np.count_nonzero(mask) - Mesh(vertices, faces).volume - moves @ areas[every, axes]
            )
            room = (
                weights
                * outward
                * (ends[0] < vertices[every, axes])
                * (vertices[every, axes] < ends[1])
            )
            moves += room * np.clip(lack / max(room @ areas[every, axes], 1e-9), -0.3, 0.3)
        vertices[every, axes] = np.where(
            weights > 0, (vertices[every, axes] + moves).clip(*ends), vertices[every, axes]
        )
    return Mesh(vertices, faces)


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
