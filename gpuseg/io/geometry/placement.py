"""Put a file's voxels on the image's grid, where the two share a lattice."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpuseg.base.arrays import Array, Box, extent, namespace, overlap, shifted, trailing, whole
from gpuseg.base.errors import InputError, warn
from gpuseg.io.geometry import units
from gpuseg.io.geometry.affines import Geometry, Layout, stated

LEAST_OVERLAP = 0.1
"""A fraction of the smaller grid. Two files that overlap less are unlikely to be one scan."""

_SAME_SIZE = 0.01
_SAME_PLACE = 0.01  # in voxels, at the grid's corners
_ROUNDED_PLACE = 0.2  # a SEG repeats some of its series' positions, which scanners round


@dataclass(frozen=True)
class Placement:
    """How one grid lies in another. Both count as volumes here, if need be of one slice."""

    source_shape: tuple[int, ...]
    target: tuple[int, ...]
    layout: Layout
    """Turns the first to the axes of the second."""
    offset: tuple[int, ...] = (0, 0, 0)

    @property
    def box(self) -> Box:
        sizes = self.layout.pick(_as_3d(self.source_shape))
        return tuple(slice(at, at + size) for at, size in zip(self.offset, sizes, strict=True))

    @property
    def shared(self) -> int:
        return math.prod(extent(overlap(self.box, whole(_as_3d(self.target)))))

    @property
    def covers(self) -> bool:
        return self.shared == math.prod(self.target)

    def read(self, source: Callable[[Box], Array], wanted: Box | None = None) -> Array:
        """Return a box of the target, from what gives boxes of the file. Beyond that, it is 0."""
        ndim, wanted = len(self.target), wanted or whole(self.target)
        wanted = (*wanted, slice(0, 1))[:3]
        common = overlap(wanted, self.box)
        is_apart = 0 in extent(common)
        stored = self.layout.stored_box(shifted(common, self.box), _as_3d(self.source_shape))
        stored = whole((1, 1, 1)) if is_apart else stored
        part = source(stored[: len(self.source_shape)])
        lead = part.shape[: part.ndim - len(self.source_shape)]
        part = self.layout.apply(part.reshape(*lead, *extent(stored)))
        if common != wanted:
            padded = namespace(part).zeros((*lead, *extent(wanted)), part.dtype)
            if not is_apart:
                padded[trailing(shifted(common, wanted))] = part
            part = padded
        return part.reshape(*lead, *extent(wanted)[:ndim])

    def apply(self, array: Array) -> Array:
        return self.read(lambda box: array[trailing(box)])

    def of_box(self, box: Box, values: Array) -> tuple[Box, Array]:
        """Return where a box of the file lies, perhaps beyond the target, and its turned values."""
        box, sizes = (*box, slice(0, 1))[:3], _as_3d(self.source_shape)
        axes = zip(box, sizes, self.layout.flipped, strict=True)
        flipped = [slice(n - part.stop, n - part.start) if flip else part for part, n, flip in axes]
        moved = shifted(self.layout.pick(tuple(flipped)), self.box, 1)
        values = self.layout.apply(values.reshape(extent(box)))
        if len(self.target) == 3:
            return moved, values
        return moved[:2], values[..., -moved[2].start]


def _as_3d(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape, 1)[:3]


def affine_3d(geometry: Geometry) -> Array:
    """Return an affine that can be inverted, also for a single slice."""
    assert geometry.affine is not None
    affine = geometry.affine.copy()
    if len(geometry.shape) == 2:
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        affine[:3, 2] = normal / np.sqrt(np.linalg.norm(normal))
    return affine


def _on_lattice(source: Geometry, target: Geometry) -> Iterator[Placement]:
    world, sizes = affine_3d(target), np.array(_as_3d(source.shape))
    corners = np.array([*itertools.product(*((0, size - 1) for size in sizes))], float)
    places = corners @ affine_3d(source)[:3, :3].T + affine_3d(source)[:3, 3]
    index = np.rint(np.linalg.solve(world[:3, :3], (places - world[:3, 3]).T).T)
    voxel = np.linalg.norm(world[:3, : len(target.shape)], axis=0).min()
    slack = max(_SAME_PLACE * voxel, 1e-6 * abs(places).max())  # headers hold float32
    if source.dicom is not None and target.dicom is not None:
        slack = max(slack, _ROUNDED_PLACE * voxel)
    if abs(index @ world[:3, :3].T + world[:3, 3] - places).max() > slack:
        return
    offset = index.min(axis=0)
    flips = itertools.product((False, True), repeat=3)
    for order, flipped in itertools.product(itertools.permutations(range(3)), flips):
        if (np.where(flipped, sizes - 1 - corners, corners)[:, order] == index - offset).all():
            yield Placement(
                source.shape, target.shape, Layout(order, flipped), tuple(map(int, offset))
            )


def _viewer_geometries(picture: Geometry) -> Iterator[Geometry]:
    """Not every viewer reads a picture's pixel size, or that between its planes."""
    ones, stated = (1.0,) * len(picture.shape), picture.spacing or ()
    for spacing in (stated, (*ones[:-2], *stated[-2:]), ones):
        if len(spacing) == len(ones) and all(spacing):
            yield replace(picture, affine=picture.placement(spacing))


def find(source: Geometry, target: Geometry) -> Placement | None:
    """Return how the grids lie, if they share a lattice and enough of their voxels."""
    targets = [target] if target.affine is not None else []
    if not targets and target.is_picture:
        targets = list(_viewer_geometries(target))
    least = LEAST_OVERLAP * min(math.prod(source.shape), math.prod(target.shape))
    for placed in targets if source.affine is not None else ():
        place = next(_on_lattice(source, placed), None)
        if place and place.shared >= (5 * least if _is_moved(place) else least):
            return place
    pair = (source, target) if source.is_picture else (target, source)
    if pair[0].is_picture and len(pair[0].shape) == 2 and pair[1].dicom is not None:
        fits = _as_3d(pair[0].shape[::-1]) == pair[1].shape  # DICOM has its columns first
        return (
            Placement(source.shape, target.shape, Layout((1, 0, 2), (False,) * 3)) if fits else None
        )
    if _is_stack_of(*pair):
        return Placement(source.shape, target.shape, Layout((2, 1, 0), (False,) * 3))
    if (source.affine is None or target.affine is None) and _as_3d(source.shape) == _as_3d(
        target.shape
    ):
        return Placement(source.shape, target.shape, Layout((0, 1, 2), (False,) * 3))
    return None


def _is_stack_of(picture: Geometry, other: Geometry) -> bool:
    """Tell whether a stack has a page for each slice of a scan, as Fiji saves it.

    If its axes would fit in either order, the voxel sizes decide, or else DICOM's own order.
    """
    is_stack = picture.is_picture and picture.affine is None and len(picture.shape) == 3
    if not is_stack or other.is_picture or not other.is_itk or picture.shape[::-1] != other.shape:
        return False
    if picture.shape != other.shape:
        return True
    if picture.spacing and other.spacing:
        fits = [np.allclose(picture.spacing[::step], other.spacing, _SAME_SIZE) for step in (1, -1)]
        if fits[0] != fits[1]:
            return fits[1]
    return other.dicom is not None


def differ_in_size(source: Geometry, target: Geometry, place: Placement) -> bool:
    """Tell whether two grids that are matched by their shape state different voxel sizes."""
    if (source.affine is not None and target.affine is not None) or not (
        source.spacing and target.spacing
    ):
        return False
    sides = zip(
        place.layout.pick((*stated(source.spacing), None)[:3]),
        stated(target.spacing),
        target.shape,
        strict=False,
    )
    return any(
        a and b and n > 1 and not math.isclose(a, b, rel_tol=_SAME_SIZE) for a, b, n in sides
    )


def _is_moved(place: Placement) -> bool:
    """Tell whether a grid has the same size but another origin, which is usually a header error."""
    return extent(place.box) == _as_3d(place.target) and not place.covers


def require(source: Geometry, target: Geometry, name: str) -> Placement:
    if (place := find(source, target)) is None:
        raise another_grid(source, target, name)
    picture, other = (source, target) if source.is_picture else (target, source)
    is_by_shape = picture.is_picture and picture.affine is None and not other.is_picture
    if is_by_shape and len(picture.shape) == 3 and place.layout.order == (2, 1, 0) and other.is_itk:
        warn(
            f"{name} is matched to the image by its shape, so the axes of the stack are taken as "
            "slices, rows and columns; check that its pages are in the order of the slices"
        )
    elif (
        is_by_shape
        and (other.is_itk or (other.is_oriented and len(other.shape) == 3))
        and source.shape == source.shape[::-1] == target.shape
        and place.layout.order[0] == 0
    ):
        warn(
            f"{name} is matched to the image by its shape, so the picture's rows are taken for the "
            "other's first axis, x; if it should match what a viewer shows, transpose it"
        )
    if differ_in_size(source, target, place):
        units.ask_for_size(
            f"the voxel sizes disagree: {name} is {source.describe()}, and the image "
            f"{target.describe()}; the image's is used, unless you give --spacing"
        )
    if _is_moved(place):
        warn(
            f"{name} has the image's size but lies {place.offset[: len(target.shape)]} voxels off "
            "it, and is placed so; if they are the same voxels, correct its header"
        )
    return place


def another_grid(source: Geometry, target: Geometry, name: str) -> InputError:
    remedy = "if both headers are right, resample it onto the image's grid, as --resample does"
    if source.affine is None or target.affine is None:
        remedy = "--resample cannot help, as one of them does not say where it lies"
    return InputError(
        f"{name} is on another grid than the image: its shape is {source.describe()}, the image's "
        f"{target.describe()}; {remedy}"
    )


def align(array: Array, source: Geometry, target: Geometry, name: str) -> Array:
    """Return (..., *source.shape) on the grid of `target`, all of which it must cover."""
    place = find(source, target)
    if place is None or not place.covers:
        raise another_grid(source, target, name)
    return place.apply(array)
