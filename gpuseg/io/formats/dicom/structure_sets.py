"""Read an RT Structure Set (RTSTRUCT). It has no grid, so it stays contours until one is known."""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.base.arrays import Booleans, Box, Floats, enclosing
from gpuseg.base.errors import InputError, warn
from gpuseg.io import colours
from gpuseg.io.formats.dicom import frames
from gpuseg.io.geometry import placement
from gpuseg.io.geometry.affines import LPS, Assumed, Geometry
from gpuseg.io.segments import Entry, Layer, Segments
from gpuseg.io.volume import Volume, check_index
from gpuseg.morphometry import contours, slabs
from gpuseg.morphometry.slabs import Solid

_CLOSED = ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR")
_PARALLEL = np.cos(np.radians(3))
_SAME_PLANE_MM = 0.06  # some writers round to a tenth
# The grid that serves where there is no image.
_PIXELS_OF_THE_SMALLEST = 24
_MOST_PIXELS = 512
_WIDEST_PIXEL_MM = 1.0


class Planes(NamedTuple):
    """All the parallel planes of a file, and the structures that are outlined in them."""

    heights: Floats
    is_spanned: Booleans
    """Whether a structure goes on from each plane to the next."""
    solids: dict[int, Solid]
    thickness: float | None
    """Of a slice, if the file states it."""

    def ends(self, label: int, reaches: Floats) -> Floats:
        """Return the heights at which the slabs of a structure begin and end, (2, its planes)."""
        index = self.heights.searchsorted(self.solids[label].heights)
        return self.heights[index] + reaches[:, index] * [[-1], [1]]

    def reaches(self, step: float | None = None, is_source: bool = False) -> Floats:
        if self.thickness:
            halves = np.concatenate([[np.inf], np.diff(self.heights), [np.inf]]) / 2
            return np.minimum([halves[:-1], halves[1:]], self.thickness / 2)
        return slabs.reaches(self.heights, self.is_spanned, step, is_source)


@dataclass(frozen=True, eq=False)
class StructureSet:
    name: str
    legend: Mapping[int, Entry]
    """The structures that are wanted."""
    stacks: list[Planes]
    """One for each direction of planes, and so nearly always just one."""
    reference: str
    """Its frame of reference."""
    series: str
    """The one that it was drawn on."""

    def chosen(self, labels: Collection[int]) -> "StructureSet":
        chosen = replace(self, legend={label: self.legend[label] for label in labels})
        if not any(chosen._solids()):
            listed = ", ".join(map(self._title, labels))
            raise InputError(f"{self.name} has no closed contour in {listed or 'any structure'}")
        return chosen

    def _title(self, label: int) -> str:
        return self.legend[label].name or f"structure {label}"

    def _solids(self) -> Iterator[tuple[int, Solid, Floats]]:
        """Yield each wanted solid with the ends of its slabs, for want of an image."""
        for planes in self.stacks:
            reaches = np.nan_to_num(planes.reaches(), nan=0.5)
            for label in self.legend.keys() & planes.solids.keys():
                yield label, planes.solids[label], planes.ends(label, reaches)

    def corners(self) -> Floats:
        return np.concatenate([solid.corners(ends) for _, solid, ends in self._solids()])

    def grid(self, other: Any = None) -> Geometry:
        sets = [self] if other is None else [self, other]
        solids = [(solid, ends) for each in sets for _, solid, ends in each._solids()]
        main = max(solids, key=lambda pair: len(pair[0].heights))[0]
        points = np.concatenate([each.corners() for each in sets]) @ main.axes
        low, sides = points.min(axis=0), np.ptp(points, axis=0)
        widths = [
            max(contours.area(p) for plane in s.outlines for p in plane) ** 0.5 for s, _ in solids
        ]
        smallest = min(filter(None, widths), default=math.inf) / _PIXELS_OF_THE_SMALLEST
        pixel = max(min(smallest, _WIDEST_PIXEL_MM), sides[:2].max() / _MOST_PIXELS)
        depths = np.concatenate([ends[1] - ends[0] for _, ends in solids])
        step = max(depths.min(), np.median(depths) / 4, sides[2] / (2 * _MOST_PIXELS))
        if np.ptp(depths) > 0.02 * step:  # the slabs cannot all be slices
            step /= 2
        steps, affine = np.array([pixel, pixel, step]), np.eye(4)
        affine[:3] = np.column_stack([main.axes * steps, main.axes @ (low - steps / 2)])
        shape = tuple((np.ceil(sides / steps - 0.01).astype(int) + 2).tolist())
        is_known = not any(
            np.isnan(planes.reaches()).any() for each in sets for planes in each.stacks
        )
        spacing = float(pixel), float(pixel), float(step) if is_known else Assumed(step)
        return Geometry(shape, spacing, affine, dicom=())

    def drawn_on(self, target: Geometry) -> Segments:
        if target.affine is None:
            raise InputError(
                f"{self.name} has its contours in the patient's coordinates, but the image does "
                "not say where it lies; give its DICOM series, or a NIfTI image with an affine"
            )
        header = frames.parsed(target.dicom[0].header) if target.dicom else {}
        if self.reference and header.get("FrameOfReferenceUID") not in (None, "", self.reference):
            warn(
                f"{self.name} has another frame of reference than the image; check that they match"
            )
        is_source = bool(self.series) and header.get("SeriesInstanceUID") == self.series
        parts: dict[int, list[Layer]] = defaultdict(list)
        for planes in self.stacks:
            for label, box, mask in self._drawn(planes, target, is_source):
                if mask.any():
                    mask = mask.reshape(mask.shape[: len(target.shape)])
                    parts[label].append(Layer.of_mask(label, mask, box[: mask.ndim]))
        layers = []
        for pieces in parts.values():
            box = enclosing(piece.box for piece in pieces)
            layers.append(Layer(box, np.max([piece.within(box) for piece in pieces], axis=0)))
        self._warn_of_losses(target, parts.keys())
        layers.sort(key=lambda layer: -np.count_nonzero(layer.values))  # so the smaller win
        return Segments(target, tuple(layers), self.legend, self.name)

    def _drawn(
        self, planes: Planes, target: Geometry, is_source: bool
    ) -> Iterator[tuple[int, Box, Booleans]]:
        affine, shape = placement.affine_3d(target), (*target.shape, 1)[:3]
        first = next(iter(planes.solids.values()))
        step = float(abs(first.axes[:, 2] @ affine[:3, :3]).max())
        is_image = target.dicom != ()
        are_slices = is_image and all(solid.slices_in(affine) for solid in planes.solids.values())
        is_thinner = np.diff(planes.heights).min(initial=np.inf) > 1.5 * step
        reaches = planes.reaches(step, are_slices and not is_thinner)
        if (
            is_source
            and are_slices
            and planes.is_spanned[np.diff(planes.heights) > 1.5 * step].sum() > 1
            and not planes.thickness
        ):
            warn(
                f"the contours of {self.name} skip slices of the image, so each is taken to "
                "reach halfway to the next"
            )
        for label in sorted(self.legend.keys() & planes.solids.keys()):
            solid, ends = planes.solids[label], planes.ends(label, reaches)
            if are_slices and np.allclose(ends[1] - ends[0], step, 0.05):
                yield label, *solid.on_slices(affine, shape)
            else:
                yield label, *solid.by_volume(ends, affine, shape)

    def _warn_of_losses(self, target: Geometry, drawn: Collection[int]) -> None:
        inverse, shape = np.linalg.inv(placement.affine_3d(target)), (*target.shape, 1)[:3]
        closed, beyond = set(), set()
        for label, solid, _ in self._solids():
            closed.add(label)
            planes = zip(solid.heights, solid.outlines, strict=True)
            points = [np.insert(p, 2, height, axis=1) for height, plane in planes for p in plane]
            index = np.concatenate(points) @ (inverse[:3, :3] @ solid.axes).T + inverse[:3, 3]
            if (
                label not in drawn
                or (abs(index - np.subtract(shape, 1) / 2) > np.add(shape, 0.5) / 2).any()
            ):
                beyond.add(label)
        if not drawn:
            raise InputError(
                f"the contours of {self.name} lie outside the image; check that they match"
            )
        for labels, text in (
            (self.legend.keys() - closed, "no closed contour, and so no voxel"),
            (beyond & set(drawn), "contours that reach beyond the image, and are cut off"),
            (beyond - set(drawn), "no voxel within the image"),
        ):
            if labels:
                listed = ", ".join(map(self._title, sorted(labels)))
                warn(f"in {self.name}, these have {text}: {listed}")
        if isinstance((target.spacing or [None])[-1], Assumed) and target.dicom == ():
            warn(
                f"the contours of {self.name} do not show how thick its slices are, so volumes are "
                "unknown; give its image"
            )


def is_structure_set(path: Path) -> bool:
    with frames.leniently():
        return "ROIContourSequence" in frames.dataset(path)


def read(path: Path, index: int | None) -> Volume:
    with frames.leniently():
        parsed = _parsed(frames.dataset(path), str(path))
    wanted = sorted(parsed.legend)
    if index is not None:
        check_index(index, len(wanted), str(path))
        wanted = [wanted[index]]
    parsed = parsed.chosen(wanted)
    return Volume.of_segments(parsed, parsed.grid(), str(path))


def _parsed(dataset: Any, name: str) -> StructureSet:
    rois = {int(item.ROINumber): item for item in dataset.get("StructureSetROISequence") or ()}
    labels = {number: number if number > 0 else max(rois) + 1 - number for number in rois}
    legend = {
        labels[k]: Entry(str(item.get("ROIName") or "") or None, None) for k, item in rois.items()
    }
    polygons, toggling, thicknesses = list[tuple[int, Floats]](), set[int](), set[float]()
    for item in dataset.ROIContourSequence:
        if (label := labels.get(int(item.ReferencedROINumber))) is None:
            raise InputError(f"{name} is damaged: it has contours of a structure that it lacks")
        if len(parts := item.get("ROIDisplayColor") or ()) == 3:
            legend[label] = legend[label]._replace(colour=colours.from_parts(map(float, parts)))
        for contour in item.get("ContourSequence") or ():
            if (kind := contour.get("ContourGeometricType")) in _CLOSED and len(
                points := _points(contour)
            ):
                polygons.append((label, points * LPS.diagonal()[:3]))
                toggling |= {label} if kind == _CLOSED[1] else set()
        if item.get("ContourSequence"):
            source = (item.get("SourcePixelPlanesCharacteristicsSequence") or [{}])[0]
            thicknesses.add(float(source.get("SpacingBetweenSlices") or 0))
    if not all(np.isfinite(points).all() for _, points in polygons):
        raise InputError(f"{name} is damaged: a contour has a coordinate that is no number")
    thickness = abs(thicknesses.pop()) if len(thicknesses) == 1 else None
    reference = next((roi.get("ReferencedFrameOfReferenceUID") for roi in rois.values()), "")
    stacks = [_planes(*group, toggling, thickness) for group in _by_direction(polygons)]
    return StructureSet(name, legend, stacks, str(reference or ""), _series(dataset))


def _series(dataset: Any) -> str:
    for key in ("ReferencedFrameOfReference", "RTReferencedStudy", "RTReferencedSeries"):
        dataset = (dataset.get(f"{key}Sequence") or [{}])[0]
    return str(dataset.get("SeriesInstanceUID") or "")


def _by_direction(
    polygons: list[tuple[int, Floats]],
) -> Iterator[tuple[Floats, list[tuple[int, Floats]]]]:
    """Group the polygons that are parallel. Yields the axes of each group, with its polygons."""
    while polygons:
        centred = (points - points[0] for _, points in polygons)
        vectors = np.array([np.cross(points[:-1], points[1:]).sum(axis=0) for points in centred])
        areas = np.linalg.norm(vectors, axis=1)
        normal = vectors[areas.argmax()] / areas.max() if areas.any() else np.array([0, 0, 1.0])
        normal = normal * np.sign(normal[abs(normal).argmax()])
        is_flat = [np.ptp(points @ normal) < 2 * _SAME_PLANE_MM for _, points in polygons]
        is_parallel = (abs(vectors @ normal) >= _PARALLEL * areas) | is_flat | (areas < 1e-6)
        first = np.eye(3)[abs(normal).round(6).argmin()]
        first = first - normal * (first @ normal)
        axes = np.column_stack([first, np.cross(normal, first), normal])
        yield axes / np.linalg.norm(axes, axis=0), [*itertools.compress(polygons, is_parallel)]
        polygons = [*itertools.compress(polygons, ~is_parallel)]


def _planes(
    axes: Floats, polygons: list[tuple[int, Floats]], toggling: set[int], thickness: float | None
) -> Planes:
    placed = sorted(
        ((label, points @ axes) for label, points in polygons),
        key=lambda pair: pair[1][:, 2].mean(),
    )
    levels = np.array([points[:, 2].mean() for _, points in placed])
    width = max(np.ptp(points, axis=0).max() for _, points in placed)
    numbers = np.append(0, np.diff(levels) > min(_SAME_PLANE_MM, 0.005 * width)).cumsum()
    heights = np.bincount(numbers, levels) / np.bincount(numbers)
    outlines: dict[int, dict[int, list[Floats]]] = defaultdict(lambda: defaultdict(list))
    for number, (label, points) in zip(numbers.tolist(), placed, strict=True):
        outlines[label][number].append(points[:, :2])
    is_spanned = np.zeros(len(heights) - 1, bool)
    for planes in outlines.values():
        for number in planes.keys() & {above - 1 for above in planes}:
            is_spanned[number] = is_spanned[number] or _touch(planes[number], planes[number + 1])
    solids = {
        label: Solid(axes, heights[list(planes)], list(planes.values()), label in toggling)
        for label, planes in outlines.items()
    }
    return Planes(heights, is_spanned, solids, thickness)


def _touch(below: list[Floats], above: list[Floats]) -> bool:
    """Tell whether the bounding boxes of any two outlines overlap."""
    (lows, highs), (other_lows, other_highs) = (
        np.array([[p.min(axis=0), p.max(axis=0)] for p in plane]).swapaxes(0, 1)
        for plane in (below, above)
    )
    return bool(((lows[:, None] <= other_highs) & (highs[:, None] >= other_lows)).all(axis=2).any())


def _points(contour: Any) -> Floats:
    element = contour.get_item("ContourData")
    value = [] if element is None or element.value is None else element.value
    numbers = (
        value.strip(b" \0").split(b"\\") if isinstance(value, bytes) and value else list(value)
    )
    return np.array(numbers, float).reshape(-1, 3)
