"""Read a DICOM Segmentation (SEG), whose writer may have left out the empty frames.

The frames are placed by their own positions, because highdicom's reader refuses files that lack
attributes that are not needed for that, such as the coded category of a segment.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Floats, Integers, enclosing, extent
from gpuseg.base.errors import InputError, ignoring
from gpuseg.io import colours
from gpuseg.io.formats.dicom import frames, stacks
from gpuseg.io.formats.dicom.frames import Frame
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.segments import Entry, Layer, Segments
from gpuseg.io.volume import Volume, check_index

_OFF_GRID = 0.1  # of a step between slices
_MOST_LEFT_OUT = 16  # between the two nearest frames, if the file does not give its step


def read(listed: list[Frame], path: Path, index: int | None, together: bool) -> Volume:
    """Return a label map of the segment numbers, the map of one segment, or those of all."""
    header = frames.dataset(listed[0].path, pixels=True)
    with frames.leniently():
        legend = {int(item.SegmentNumber): _entry(item) for item in header.SegmentSequence}
    legend.pop(0, None)
    kind = header.get("SegmentationType")
    full = int(header.get("MaximumFractionalValue") or 255) if kind == "FRACTIONAL" else 1
    if full > 1 and all(frames.decoded(header, frame).max() <= 1 for frame in listed):
        full = 1  # some writers store 0 and 1, whatever maximum they state
    if kind != "LABELMAP":
        listed = [frame._replace(segment=frame.segment or min(legend)) for frame in listed]
        if unknown := {frame.segment for frame in listed} - set(legend):
            raise InputError(f"{path} is damaged: it does not describe its segment {min(unknown)}")
    geometry, planes = _grid(listed, header, path)
    numbers, separately = sorted(legend), together or index is not None
    if index is not None:
        check_index(index, len(numbers), str(path))
        numbers = [numbers[index]]
    if kind != "LABELMAP" and not separately:
        by_segment: dict[int, dict[int, Layer]] = defaultdict(dict)
        for frame, plane in zip(listed, planes.tolist(), strict=True):
            if (inside := full / 2 < frames.decoded(header, frame).T).any():
                by_segment[frame.segment][plane] = Layer.of_mask(frame.segment, inside)
        layers = tuple(_stacked(by_segment[label]) for label in sorted(by_segment))
        return Volume.of_segments(
            Segments(geometry, layers, legend, str(path)), geometry, str(path)
        )
    dtype = np.dtype(np.float32 if separately else np.min_scalar_type(max(legend, default=1)))
    shape = (len(numbers) if separately else 1, *geometry.shape[::-1])
    memory.require(math.prod(shape) * dtype.itemsize, f"reading {path}, of {geometry.describe()},")
    data = np.zeros(shape, dtype)
    for frame, plane in sorted(zip(listed, planes, strict=True), key=lambda pair: pair[0].segment):
        if kind != "LABELMAP" and frame.segment not in numbers:
            continue
        stored = frames.decoded(header, frame)
        if kind == "LABELMAP":
            data[:, plane] = np.equal.outer(numbers, stored) if separately else stored
        else:
            data[numbers.index(frame.segment), plane] = stored / full
    return Volume(data.transpose(0, 3, 2, 1)[:, None], geometry, str(path), legend=legend)


def _stacked(planes: Mapping[int, Layer]) -> Layer:
    """Join the slices of a segment, which are given by their numbers."""
    box = enclosing([layer.box for layer in planes.values()])
    first, stop = min(planes), max(planes) + 1
    values = np.zeros((*extent(box), stop - first), planes[first].values.dtype)
    for plane, layer in planes.items():
        values[..., plane - first] = layer.within(box)
    return Layer((*box, slice(first, stop)), values)


def _entry(segment: Any) -> Entry:
    colour = None
    if lab := segment.get("RecommendedDisplayCIELabValue"):
        from skimage.color import lab2rgb

        with ignoring("skimage"):  # it warns as it clips a colour that no screen can show
            rgb = lab2rgb(np.array(lab) / 0xFFFF * (100, 255, 255) - (0, 128, 128))
        colour = colours.from_parts(255 * rgb)
    return Entry(str(segment.get("SegmentLabel") or "") or None, colour)


def _grid(stored: list[Frame], header: Any, path: Path) -> tuple[Geometry, Integers]:
    """Return the grid that holds all frames, and the slice of each."""
    first = stored[0]
    if not all(stacks.belong_together(first, frame) for frame in stored):
        raise InputError(f"the frames of {path} differ in orientation or pixel size")
    places = np.array([frame.position for frame in stored])
    heights = (places - first.position) @ first.normal
    if not np.ptp(heights) and len({frame.segment for frame in stored}) < len(stored):
        raise InputError(f"{path} does not give each of its frames a position of its own")
    depth = _slice_step(heights, first, path)
    planes = np.rint((heights - heights.min()) / (depth or 1)).astype(int)
    origin, count = places[heights.argmin()], int(planes.max()) + 1
    step = (places[heights.argmax()] - origin) / (count - 1) if count > 1 else first.normal * depth
    if abs(origin + planes[:, None] * step - places).max() > _OFF_GRID * (depth or 1):
        raise InputError(f"the frames of {path} do not lie on one grid; convert it with dcmqi")
    return stacks.geometry(first, count, origin, step), planes


def _slice_step(heights: Floats, first: Frame, path: Path) -> float:
    """Return the distance between slices: the stated one, or else one that fits all frames."""
    gaps = np.diff(np.sort(heights))
    gaps = gaps[gaps > 0.01 * (first.thickness or 0.1)]
    if not len(gaps):
        return first.thickness
    least = float(gaps.min())
    # Without a stated spacing, the thickness is a better guide than just one or two gaps.
    stated = [first.thickness] * (first.has_slice_spacing or len(gaps) < 3)
    for step in (*stated, least, first.thickness, *(least / np.arange(2, _MOST_LEFT_OUT))):
        counts = np.rint(gaps / step) if step else 0
        if np.all(counts) and abs(gaps / step - counts).max() < _OFF_GRID / 2:
            return float(gaps.sum() / np.sum(counts))
    raise stacks.uneven(path, f"their steps are from {least:.3g} to {gaps.max():.3g} mm")
