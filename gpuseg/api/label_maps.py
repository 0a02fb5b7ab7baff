"""Read a label map, ours or another tool's, as named segments."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuseg.api import strokes
from gpuseg.api.images import Image, as_volume
from gpuseg.api.results import LabelMap
from gpuseg.base import masks
from gpuseg.base.arrays import Array, Integers, to_host, whole
from gpuseg.base.errors import InputError, collected_warnings, warn
from gpuseg.io import legends
from gpuseg.io.colours import from_parts
from gpuseg.io.segments import Contours, Entry, Layer, Segments

_SLACK = 0.1  # integer maps saved with a scale factor come back a little off
_MOST_COLOURS = 65535
_FEW_PIXELS = 4


def read(value: Any, name: str) -> Segments | Contours:
    """Return its segments, each whole. Every value or colour but 0 or black is a label."""
    if isinstance(value, LabelMap):
        geometry = replace(value._record.geometry, spacing=value._record.spacing)
        legend = {row["index"]: Entry(row["name"], row["color"]) for row in value.table()}
        return Segments.of_map(to_host(value.labels), geometry, legend, name)
    if (volume := as_volume(value, name)) is None:
        image = Image.read(value, None, name)
        return Segments.of_map(
            whole_numbers(to_host(image.values[0]), name), image.geometry, {}, name
        )
    if volume.segments is not None:
        return volume.segments
    maps, legend = volume.frames_as_channels().data[0], legends.of(volume)
    if volume.data.shape[:2] == (1, 3) and maps.dtype in (np.uint8, np.uint16) and maps.max() > 1:
        values, colours = _by_colour(maps, volume.name)
        return Segments.of_map(values, volume.geometry, legend or colours, volume.name)
    layers = _layers(maps, name)
    return Segments(volume.geometry, layers, legend, volume.name)


def _by_colour(pixels: Array, name: str) -> tuple[Integers, dict[int, Entry]]:
    """Number the colours by their hue, and name them. Without black, a white canvas is 0."""
    full = np.iinfo(pixels.dtype).max
    codes = np.tensordot([1 << 32, 1 << 16, 1], pixels.astype(np.int64), 1)
    known, index, counts = np.unique(codes, return_inverse=True, return_counts=True)
    colours = (known[:, None] >> [32, 16, 0] & 0xFFFF) / full
    canvas = 0 if known[0] == 0 else len(known) - 1 if colours[counts.argmax()].min() == 1 else -1
    if len(known) > _MOST_COLOURS:
        raise InputError(f"{name} has {len(known)} colours, so it is a picture and no label map")
    if (rare := np.count_nonzero(counts <= _FEW_PIXELS)) > max(8, len(known) / 2):
        warn(
            f"{name} has {rare} colours with only a few pixels each, as at smoothed edges, and "
            "every colour is a label; save a label map without antialiasing, as a PNG"
        )
    order = sorted(set(range(len(known))) - {canvas}, key=lambda k: (strokes.hue_of(colours[k]), k))
    labels = np.zeros(len(known), np.min_scalar_type(len(known)))
    labels[order] = np.arange(1, len(order) + 1)
    texts = (from_parts(255 * colours[k]) for k in order)
    legend = {label: Entry(text, text) for label, text in enumerate(texts, 1)}
    return labels[index.reshape(codes.shape)], legend


def _layers(maps: Array, name: str) -> tuple[Layer, ...]:
    grid = whole(maps.shape[1:])
    if len(maps) == 1:
        return (Layer(grid, whole_numbers(maps[0], name)),)
    top = float(np.nanmax(maps)) or 1
    if (abs(maps.sum(axis=0, dtype=np.float32) / top - 1) < 0.05).all():  # the background is first
        return (Layer(grid, maps.argmax(axis=0).astype(np.min_scalar_type(len(maps)))),)
    if not np.isin(maps, (0, top)).all():
        raise InputError(
            f"{name} has {len(maps)} maps that are not one-hot; it must be one map of labels, or "
            "have a mask for each label"
        )
    return tuple(Layer.of_mask(k, mask != 0) for k, mask in enumerate(maps, 1) if mask.any())


def whole_numbers(array: Array, name: str) -> Integers:
    """Return the labels of one map. Only fractions can be a soft mask, which has the label 1."""
    if array.dtype.kind != "f":
        _warn_if_like_soft(array, name)
        return array.astype(np.uint8) if array.dtype.kind == "b" else array
    array = np.where(np.isnan(array), 0, array)
    with np.errstate(invalid="ignore"):
        wrong = ~((abs(array - np.rint(array)) <= _SLACK) & (abs(array) < 2**31))
    if not wrong.any():
        return np.rint(array).astype(np.int32)
    some = array.ravel(order="K")[:: 1 + array.size // (8 * masks.SAMPLE)]
    is_soft = len(np.unique(some)) > 8 and masks.half_of(some[some != 0]) is not None
    if is_soft and not 1.5 < some.max() < 99:  # within that range it is an interpolated label map
        return masks.firm(array, name).view(np.uint8)
    raise InputError(f"{name} must hold whole numbers, but one is {array[wrong][0]:g}")


def _warn_if_like_soft(array: Array, name: str) -> None:
    some = array.ravel(order="K")[:: 1 + array.size // (8 * masks.SAMPLE)]
    if (
        array.dtype.kind != "b"
        and masks.half_of(some := some[some != 0])
        and len(np.unique(some)) > 8
    ):
        with collected_warnings() as is_soft:
            masks.firm(array, name)
        if is_soft:
            warn(
                f"{name} looks like a soft mask, but each whole number counts as a label; if it is "
                "one, cut it at its half first"
            )
