"""Read an RT Structure Set (RTSTRUCT). It has no grid, so it is drawn on the image's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Floats
from gpuseg.base.errors import InputError, collected_warnings, warn
from gpuseg.io import colours
from gpuseg.io.formats.dicom import frames
from gpuseg.io.geometry import placement
from gpuseg.io.geometry.affines import LPS, Geometry
from gpuseg.io.volume import Entry, Volume, check_index, chosen_labels
from gpuseg.morphometry import contours

_CLOSED = ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR")
_OFF_SLICE = 0.25  # of the step between slices
_OWN_PIXELS = 512  # across the contours, on the grid that serves where there is no image


@dataclass(frozen=True)
class StructureSet:
    name: str
    outlines: dict[int, list[Floats]]
    """The polygons of each structure, (n, 3) in RAS mm."""
    legend: dict[int, Entry]
    reference: str

    def drawn_on(self, target: Geometry) -> Volume | None:
        """Return a label map, or None if the contours do not lie in the slices of `target`."""
        if target.affine is None:
            return None
        inverse, shape = np.linalg.inv(placement.affine_3d(target)), (*target.shape, 1)[:3]
        placed = {
            label: [polygon @ inverse[:3, :3].T + inverse[:3, 3] for polygon in polygons]
            for label, polygons in self.outlines.items()
        }
        every = [polygon for polygons in placed.values() for polygon in polygons]
        offsets = np.max([abs(points - np.rint(points[0])).max(axis=0) for points in every], axis=0)
        if offsets[axis := int(offsets.argmin())] > _OFF_SLICE:
            return None
        beyond = sum(
            ((points < -1) | (points > shape)).any()
            or not 0 <= round(points[0, axis]) < shape[axis]
            for points in every
        )
        self._check_against(
            target, int(beyond), len(every), {round(points[0, axis]) for points in every}
        )

        memory.require(3 * math.prod(shape), f"drawing {self.name}")
        data, shared = np.zeros(shape, np.min_scalar_type(max(self.legend))), 0
        planes = np.moveaxis(data, axis, 0)
        for label in sorted(placed, key=lambda label: -_size(self.outlines[label])):
            slices: dict[int, list[Floats]] = {}
            for points in placed[label]:
                slices.setdefault(round(points[0, axis]), []).append(np.delete(points, axis, 1))
            for place in slices.keys() & range(len(planes)):
                inside = contours.filled(slices[place], planes.shape[1:])
                shared += int(np.count_nonzero(planes[place][inside]))
                planes[place][inside] = label
        if shared:
            warn(
                f"the structures of {self.name} overlap in {shared} voxels, which go to the "
                "smaller; choose among them with --structure (in Python, structure= of gpuseg.load)"
            )
        data = data.reshape(1, 1, *target.shape)
        return Volume(data, replace(target, dicom=()), self.name, legend=self.legend)

    def _check_against(self, target: Geometry, beyond: int, count: int, slices: set[int]) -> None:
        if beyond:
            warn(f"{beyond} of the {count} contours of {self.name} reach beyond the image")
        if len(slices) > 2 and np.diff(sorted(slices)).min() > 1:
            warn(f"the contours of {self.name} skip slices of the image, which are left empty")
        other = target.dicom and frames.parsed(target.dicom[0].header).get("FrameOfReferenceUID")
        if other and self.reference and other != self.reference:
            warn(
                f"{self.name} has another frame of reference than the image; check that they match"
            )

    def own_grid(self) -> Geometry:
        """Return a grid whose slices hold the contours, with the closest two as neighbours."""
        every = [polygon for polygons in self.outlines.values() for polygon in polygons]
        normal = max(map(_area, every), key=np.linalg.norm)
        normal = normal / np.linalg.norm(normal)
        first = np.eye(3)[abs(normal).argmin()]
        first = first - normal * (first @ normal)
        axes = np.column_stack([first, np.cross(normal, first), normal])
        axes /= np.linalg.norm(axes, axis=0)
        points = np.concatenate(every) @ axes
        low, sides = points.min(axis=0), np.ptp(points, axis=0)
        pixel = float(sides[:2].max()) / _OWN_PIXELS
        gaps = np.diff(np.sort([points.mean(axis=0) @ normal for points in every]))
        gaps = gaps[gaps > max(0.02 * gaps.max(initial=0), 0.1 * pixel)]
        step = gaps.sum() / np.rint(gaps / gaps.min()).sum() if len(gaps) else 0.0
        steps = np.array([pixel, pixel, step or 1])
        affine = np.eye(4)
        affine[:3] = np.column_stack([axes * steps, axes @ (low - [pixel / 2, pixel / 2, 0])])
        shape = np.rint(sides / steps).astype(int) + np.array([2, 2, 1])
        return Geometry(tuple(shape.tolist()), (pixel, pixel, float(step)), affine, dicom=())


def _area(polygon: Floats) -> Floats:
    """Return the polygon's normal, with its area as the length."""
    centred = polygon - polygon[0]
    return np.cross(centred[:-1], centred[1:]).sum(axis=0) / 2


def _size(polygons: list[Floats]) -> float:
    return float(sum(np.linalg.norm(_area(polygon)) for polygon in polygons))


def is_structure_set(path: Path) -> bool:
    with frames.leniently():
        return "ROIContourSequence" in frames.dataset(path)


def read(path: Path, index: int | None, names: Sequence[str]) -> Volume:
    """Return the structures on a grid of their own, with the means to draw them on another."""
    with frames.leniently():
        parsed = _parsed(frames.dataset(path), str(path))
    wanted = chosen_labels(parsed.legend, names, str(path)) if names else sorted(parsed.legend)
    if index is not None:
        check_index(index, len(wanted), str(path))
        wanted = [wanted[index]]
    outlines = {label: parsed.outlines[label] for label in wanted if parsed.outlines.get(label)}
    if not outlines or not max(map(_size, outlines.values())):
        listed = ", ".join(parsed.legend[label].name or str(label) for label in wanted)
        raise InputError(f"{path} has no closed contour in {listed or 'any structure'}")
    parsed = replace(parsed, outlines=outlines, legend={k: parsed.legend[k] for k in outlines})
    with collected_warnings() as messages:  # they are given once the grid is settled
        volume = parsed.drawn_on(parsed.own_grid())
    if volume is None:
        raise InputError(
            f"the contours of {path} do not lie in evenly spaced parallel planes; choose one "
            "structure with --structure"
        )

    def on(target: Geometry | None) -> Volume:
        if target is not None and (drawn := parsed.drawn_on(target)) is not None:
            return drawn
        for message in messages:
            warn(message)
        return volume

    return replace(volume, redraw=on)


def _parsed(dataset: Any, name: str) -> StructureSet:
    rois = {int(item.ROINumber): item for item in dataset.get("StructureSetROISequence") or ()}
    labels = {number: number if number > 0 else max(rois) + 1 - number for number in rois}
    legend = {
        labels[k]: Entry(str(item.get("ROIName") or "") or None, None) for k, item in rois.items()
    }
    outlines: dict[int, list[Floats]] = {}
    for item in dataset.ROIContourSequence:
        if (label := labels.get(int(item.ReferencedROINumber))) is None:
            raise InputError(f"{name} is damaged: it has contours of a structure that it lacks")
        if len(parts := item.get("ROIDisplayColor") or ()) == 3:
            legend[label] = legend[label]._replace(colour=colours.from_parts(map(float, parts)))
        for contour in item.get("ContourSequence") or ():
            if (
                contour.get("ContourGeometricType") in _CLOSED
                and len(points := _points(contour)) > 2
            ):
                outlines.setdefault(label, []).append(points * LPS.diagonal()[:3])
    reference = next((roi.get("ReferencedFrameOfReferenceUID") for roi in rois.values()), "")
    return StructureSet(name, outlines, legend, str(reference or ""))


def _points(contour: Any) -> Floats:
    element = contour.get_item("ContourData")
    value = [] if element is None or element.value is None else element.value
    numbers = (
        value.strip(b" \0").split(b"\\") if isinstance(value, bytes) and value else list(value)
    )
    return np.array(numbers, float).reshape(-1, 3)
