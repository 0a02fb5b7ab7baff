"""Read a label map, ours or another tool's, in any form that a mask may have."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuseg.api import strokes
from gpuseg.api.images import Image, as_volume
from gpuseg.api.results import LabelMap
from gpuseg.base import masks
from gpuseg.base.arrays import Array, Integers, to_host
from gpuseg.base.errors import InputError
from gpuseg.io import legends
from gpuseg.io.geometry import placement
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.volume import Entry

_SLACK = 0.1  # integer maps saved with a scale factor come back a little off
_PLACEHOLDER = re.compile(r"(class|segment|label)[ _]?\d+", re.IGNORECASE)


class Labels(NamedTuple):
    values: Integers
    geometry: Geometry
    legend: dict[int, Entry]

    @property
    def names(self) -> dict[int, str]:
        """Those that someone gave, and that a tool did not make from a number."""
        named = ((label, entry.name) for label, entry in self.legend.items() if label)
        return {label: name for label, name in named if name and not _PLACEHOLDER.fullmatch(name)}


def read(value: Any, name: str, target: Geometry | None = None) -> Labels:
    """Contours are drawn on `target`, if there is one."""
    if isinstance(value, LabelMap):
        geometry = replace(value._record.geometry, spacing=value._record.spacing)
        legend = {row["index"]: Entry(row["name"], row["color"]) for row in value.table()}
        return Labels(to_host(value.labels), geometry, legend)
    if (volume := as_volume(value, name)) is None:
        image = Image.read(value, None, name)
        return Labels(_of_maps(to_host(image.values), False, name), image.geometry, {})
    volume = volume.drawn_on(target)
    is_colour = volume.data.shape[:2] == (1, 3) and volume.data.dtype == np.uint8
    values = _of_maps(volume.frames_as_channels().data[0], is_colour, name)
    return Labels(values, volume.geometry, legends.of(volume))


def placed_on(labels: Labels, target: Geometry) -> Labels:
    """Return them on a grid with the same voxels, which must hold all that is labelled."""
    values = placement.require(labels.geometry, target, "the label map").apply(labels.values)
    if lost := np.count_nonzero(labels.values) - np.count_nonzero(values):
        raise InputError(f"{lost} labelled voxels lie beyond the image; check that they match")
    return labels._replace(values=values, geometry=target)


def _of_maps(maps: Array, is_colour: bool, name: str) -> Integers:
    if len(maps) == 1:
        return _whole(maps[0], name)
    if is_colour and maps.max() > 1:
        return strokes.by_colour(maps.reshape(3, -1).astype(np.float32))[0].reshape(maps.shape[1:])
    top = float(np.nanmax(maps)) or 1
    sums = maps.sum(axis=0, dtype=np.float32) / top
    if (abs(sums - 1) < 0.05).all():  # one-hot, with the background first
        return maps.argmax(axis=0).astype(np.min_scalar_type(len(maps)))
    if not np.isin(maps, (0, top)).all() or sums.max() > 1:
        raise InputError(
            f"{name} has {len(maps)} maps that are not one-hot; it must be one map of labels, or "
            "have a map for each label that does not overlap the others"
        )
    return ((maps.argmax(axis=0) + 1) * (sums > 0)).astype(np.min_scalar_type(len(maps)))


def _whole(array: Array, name: str) -> Integers:
    """Return the labels of one map. A soft mask has the label 1."""
    if array.dtype.kind == "b":
        return array.astype(np.uint8)
    if array.dtype.kind == "f":
        array = np.where(np.isnan(array), 0, array)
    some = array.ravel(order="K")[:: 1 + array.size // (8 * masks.SAMPLE)]
    is_soft = len(np.unique(some)) > 8 and masks.half_of(some[some != 0]) is not None
    if is_soft and not 1.5 < some.max() < 99:  # within that range it is an interpolated label map
        return np.asarray(masks.read(array, array.shape, np), np.uint8)
    if array.dtype.kind != "f":
        return array
    with np.errstate(invalid="ignore"):
        wrong = ~((abs(array - np.rint(array)) <= _SLACK) & (abs(array) < 2**31))
    if wrong.any():
        raise InputError(f"{name} must hold whole numbers, but one is {array[wrong][0]:g}")
    return np.rint(array).astype(np.int32)
