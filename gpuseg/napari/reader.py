"""Files as napari's layers. Needs no Qt, so that a bad file is refused before a window opens."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpuseg.api import maps, strokes
from gpuseg.base.arrays import Array
from gpuseg.base.errors import InputError
from gpuseg.imaging.scene import Grid
from gpuseg.io import colours, reading, writing
from gpuseg.io.geometry import display
from gpuseg.io.geometry.display import Display
from gpuseg.io.marks import onto
from gpuseg.io.segments import Entry
from gpuseg.io.volume import SeriesError, Volume
from gpuseg.napari.live import Origin

LayerData: TypeAlias = tuple[Array, dict[str, Any], str]

KEY = "gpuseg"
_LABEL_MAP = re.compile(r"_(dseg|strokes|corrections|edits|mask)\.|\.seg\.nrrd$", re.IGNORECASE)
_CHANNEL_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue")
_MOST_SERIES = 16


@dataclass(frozen=True, eq=False)
class OpenFile:
    """What a layer's metadata say of the file behind it. It holds while the layer has `data`."""

    volume: Volume
    origin: Origin
    data: Array

    def __deepcopy__(self, _: Any) -> "OpenFile":
        return self


def reader_for(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    paths = [Path(name) for name in ([path] if isinstance(path, str) else path)]
    try:
        kinds = [reading.kind_of(path) for path in paths]
    except InputError:
        return None
    if len(paths) > 1 and set(kinds) == {"dicom"}:
        paths = list(dict.fromkeys(path if path.is_dir() else path.parent for path in paths))
    return lambda _: [layer for path in paths for layer in _any_layers(path)]


def _any_layers(path: Path) -> list[LayerData]:
    if _LABEL_MAP.search(path.name):
        volume = reading.read(path, indices=True)
        if volume.data.shape[:2] == (1, 1) and volume.data.dtype.kind in "bui":
            return [_labels_layer(volume, path)]
    return image_layers(Origin(path))


def image_layers(origin: Origin) -> list[LayerData]:
    """A series on one grid gets a slider, and each of several scenes or stacks a layer."""
    try:
        return _image_layers(origin)
    except SeriesError as error:
        layers = []
        for index in range(_MOST_SERIES + 1):
            try:
                layers += _image_layers(replace(origin, volume=index))
            except InputError as other:
                if index and "out of range" in str(other):
                    return layers
                raise
        raise error


def _image_layers(origin: Origin) -> list[LayerData]:
    volume = reading.read(origin.path, index=origin.volume, channels=origin.channels)
    origin = replace(origin, path=origin.path.absolute())
    shown, (frames, channels) = (
        Display.of(volume.geometry).shown(volume.data),
        volume.data.shape[:2],
    )
    name = writing.stem_of(origin.path) + f" [{origin.volume}]" * (origin.volume is not None)
    parts: list[tuple[Array, dict[str, Any]]]
    if channels == 3 and shown.dtype == np.uint8 and not origin.channels:
        parts = [(np.moveaxis(shown, 1, -1), {"name": name, "rgb": True})]
    else:
        parts = [(shown[:, k], _channel(shown[:, k], name, k, channels)) for k in range(channels)]
    layers = []
    for data, attributes in parts:
        data = data if frames > 1 else data[0]
        metadata = {KEY: OpenFile(volume, origin, data)}
        layers.append(
            (data, {**attributes, **_placed(volume, frames > 1), "metadata": metadata}, "image")
        )
    return layers


def _channel(data: Array, name: str, index: int, count: int) -> dict[str, Any]:
    look = {"name": name, "rgb": False, "contrast_limits": display.window(data)}
    if count == 1:
        return look
    colour = _CHANNEL_COLOURS[index % len(_CHANNEL_COLOURS)]
    return look | {
        "name": f"{name}, channel {index + 1}",
        "colormap": colour,
        "blending": "additive",
    }


def _placed(volume: Volume, is_series: bool = False) -> dict[str, Any]:
    shown = Display.of(volume.geometry)
    unit = "pixel" if volume.geometry.spacing is None else "mm"
    return {
        "scale": (1.0,) * is_series + shown.scale,
        "translate": (0.0,) * is_series + shown.translate,
        "axis_labels": ("volume",) * is_series + shown.axis_names,
        "units": ("pixel",) * is_series + (unit,) * len(shown.scale),
    }


def marks_on(image: Volume, path: Path, role: str) -> LayerData:
    """Read a "mask", "seeds" or other "labels" as the command does, onto the grid of `image`."""
    kind: Any = {"seeds": "strokes"}.get(role, role)
    volume, geometry = onto(reading.read(path, indices=True), image.geometry, kind), image.geometry
    grid = Grid.of(geometry, (1.0,) * len(geometry.shape), np)
    marks = np.asarray(
        maps.mask(volume, grid) if role == "mask" else strokes.read(volume, grid).numbers
    )
    if marks.any():
        ranks, values = strokes.numbered(marks, None)
        marks = np.array([0, *values], np.min_scalar_type(max(values)))[ranks]
    else:
        marks = np.zeros(marks.shape, np.uint8)
    return _labels_layer(replace(volume, data=marks[None, None], geometry=geometry), path)


def _labels_layer(volume: Volume, path: Path) -> LayerData:
    data = np.array(Display.of(volume.geometry).shown(volume.data[0, 0]), order="C")
    data = data.view(np.uint8) if data.dtype == bool else data
    attributes = {
        "name": writing.stem_of(path),
        "colormap": palette(volume.legend, int(data.max())),
        "metadata": {KEY: OpenFile(volume, Origin(path.absolute()), data)},
    }
    return data, attributes | _placed(volume), "labels"


def palette(legend: Mapping[int, Entry], most: int) -> dict[int | None, str]:
    """Return the colours that previews and tables have."""
    table: dict[int | None, str] = {None: "grey"}
    table |= {k: colours.colour(k) for k in range(1, min(max(most, 255), 4095) + 1)}
    table |= {k: entry.colour for k, entry in legend.items() if entry.colour}
    return table | {0: "transparent"}
