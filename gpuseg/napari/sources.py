"""Layers as gpuseg's volumes. Each stays the same object until its layer changes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Image, Layer, Shapes

from gpuseg.api.images import array_of
from gpuseg.base.arrays import Array, Floats
from gpuseg.base.errors import InputError
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.geometry.display import Display
from gpuseg.io.volume import Volume
from gpuseg.napari.live import Origin
from gpuseg.napari.reader import KEY, OpenFile


def opened(layer: Layer) -> OpenFile | None:
    stored = layer.metadata.get(KEY)
    return stored if isinstance(stored, OpenFile) and stored.data is layer.data else None


def _finest(layer: Layer) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def grid_of(layer: Layer) -> tuple[int, ...]:
    """Return the shape of what is segmented. Any axes before it are those of a series."""
    if (file := opened(layer)) is not None:
        geometry = file.volume.geometry
        return Display.of(geometry).layout.pick(geometry.shape)
    return tuple(_finest(layer).shape[: layer.ndim][-3:])


def to_world(layer: Layer) -> Floats:
    """Return the matrix from the indices of `grid_of`, with a 1 after them, to the world."""
    ndim, origin = len(grid_of(layer)), np.array(layer.data_to_world([0] * layer.ndim))
    steps = np.array([layer.data_to_world(step) for step in np.eye(layer.ndim)]) - origin
    matrix = np.eye(ndim + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = steps.T[-ndim:, -ndim:], origin[-ndim:]
    return matrix


def frame_of(layer: Layer, point: Any) -> tuple[int, ...]:
    """Return the place in a series that the viewer's sliders are at."""
    shape = _finest(layer).shape[: layer.ndim - len(grid_of(layer))]
    place = np.rint(layer.world_to_data(point)[: len(shape)])
    return tuple(np.clip(place, 0, np.subtract(shape, 1)).astype(int).tolist())


@dataclass(frozen=True, eq=False)
class LayerSource:
    """An image layer, at one place of its series."""

    layer: Image
    data: Any
    frame: tuple[int, ...]
    volume: Volume
    origin: Origin | None
    display: Display

    @classmethod
    def of(cls, layer: Image, frame: tuple[int, ...]) -> "LayerSource":
        if (file := opened(layer)) is not None:
            volume, origin = replace(file.volume), file.origin  # a copy, so that the cache misses
            if frame:
                volume, origin = volume.frame(frame[0]), replace(origin, volume=frame[0])
        else:
            data = _finest(layer)
            array = array_of(data[frame] if frame else data, layer.name)
            channels = np.moveaxis(array[..., :3], -1, 0) if layer.rgb else array[None]
            geometry = Geometry(channels.shape[1:], is_picture=True)
            volume, origin = Volume(channels[None], geometry, layer.name), None
        return cls(layer, layer.data, frame, volume, origin, Display.of(volume.geometry))

    def shows(self, layer: Image, frame: tuple[int, ...]) -> bool:
        return layer is self.layer and layer.data is self.data and frame == self.frame

    def spacing(self) -> tuple[float, ...] | None:
        """Return the layer's scale in mm, along the stored axes, unless it is the file's."""
        sides = np.linalg.norm(to_world(self.layer)[:-1, :-1], axis=0)
        units = self.layer.units[-len(sides) :]
        sides *= [(1 * unit).m_as("mm") if unit.is_compatible_with("mm") else 1 for unit in units]
        is_measured = any(unit.is_compatible_with("mm") for unit in units)
        stated = self.volume.geometry.spacing
        if np.allclose(sides, self.display.scale, rtol=1e-6, atol=0) and (
            stated or not is_measured
        ):
            return None
        by_axis = dict(zip(self.display.layout.order, sides.tolist(), strict=True))
        others = stated or (1.0,) * len(self.volume.geometry.shape)
        return tuple(
            float(f"{by_axis.get(axis, side or 1):.9g}") for axis, side in enumerate(others)
        )

    def stored(self, shown: Array, name: str) -> Volume:
        """Return an array of a layer on this one as a volume: the reverse of `shown`."""
        return Volume(self.display.layout.restore(shown)[None, None], self.volume.geometry, name)

    def box(self, layer: Shapes | None) -> tuple[tuple[int, int], ...] | None:
        """Return the voxels of a layer's last shape, along the stored axes."""
        if layer is None or not layer.data:
            return None
        grid, points = grid_of(self.layer), [(*layer.data_to_world(p), 1) for p in layer.data[-1]]
        corners = np.linalg.solve(to_world(self.layer), np.transpose(points))[:-1].round(3)
        low, high = corners.min(axis=1), corners.max(axis=1)
        starts = np.where(high > low, np.ceil(low), np.rint(low)).clip(0, grid)
        stops = (np.where(high > low, np.floor(high), np.rint(high)) + 1).clip(starts, grid)
        box = tuple(map(slice, starts.astype(int).tolist(), stops.astype(int).tolist()))
        stored = self.display.layout.stored_box(box, self.volume.geometry.shape)
        return tuple((side.start, side.stop) for side in stored)

    def shown(self, labels: Array) -> Array:
        """Return a copy of labels on the stored grid, as a layer on this one has them."""
        return np.array(self.display.layout.apply(labels), order="C")


class Marks:
    """A copy of a mask, strokes or labels, which the user may go on painting while it is in use."""

    def __init__(self, role: str) -> None:
        self._role = role
        self._last: tuple[Layer, Volume, Array, Volume] | None = None
        self.labels: list[int] = []

    def volume(self, layer: Layer, source: LayerSource) -> Volume:
        now, last = array_of(_finest(layer), layer.name), self._last
        if (
            last
            and last[0] is layer
            and last[1] is source.volume
            and np.array_equal(last[2], now, True)
        ):
            return last[3]
        copy, file, name = now.copy(), opened(layer), f'the layer "{layer.name}"'
        if file is not None and file.volume.data.shape[:2] == (1, 1):
            geometry = file.volume.geometry
            stored = Display.of(geometry).layout.restore(copy)[None, None]
            volume = replace(file.volume, data=stored, name=name)
        elif copy.shape == grid_of(source.layer):
            volume = source.stored(copy, name)
        else:
            raise InputError(
                f"{name} has the shape {copy.shape}, but the image {grid_of(source.layer)}; "
                f"choose other {self._role}"
            )
        self._last = layer, source.volume, copy, volume
        if self._role != "mask":
            self.labels = np.unique(copy[copy != 0]).astype(int).tolist()
        return volume
