"""An image as a file or a nibabel object gave it."""

import copy as copying
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Array, Booleans
from gpuseg.base.errors import InputError
from gpuseg.base.lazy import LazyField, later
from gpuseg.io.geometry import placement
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.segments import Contours, Entry, Segments


class SeriesError(InputError):
    """A file holds several volumes, and none was picked."""

    count = 0


@dataclass(frozen=True, eq=False)
class Volume:
    data: Array
    """(frames, channels, *grid). Frames are the volumes of a series; channels belong together."""
    geometry: Geometry
    name: str
    valid: Booleans | None = None
    """False on padding, if there is any."""
    legend: Mapping[int, Entry] = field(default_factory=dict)
    files: tuple[Path, ...] = ()
    """Those that `gpuseg.load` read it from, which a result must not replace."""
    segments: Segments | Contours | None = None
    """If its segments can overlap, each of them whole. `data` is then only a flattened view."""
    channel_names: tuple[str, ...] = ()

    @classmethod
    def of_segments(cls, segments: Segments | Contours, geometry: Geometry, name: str) -> "Volume":
        def flatten() -> Array:
            drawn = segments if isinstance(segments, Segments) else segments.drawn_on(geometry)
            return drawn.flattened()[0][None, None]

        data = later(flatten, np.empty(0))
        return cls(data, geometry, name, legend=segments.legend, segments=segments)

    def with_source(self, name: str, files: tuple[Path, ...] = ()) -> "Volume":
        """Unlike `replace`, this does not draw any segments."""
        renamed = copying.copy(self)
        vars(renamed).update(name=name, files=files)
        return renamed

    def chosen(self, labels: Sequence[int]) -> "Volume":
        """Return a label map with only these labels of its legend."""
        if self.segments is None:
            legend = {label: self.legend[label] for label in sorted(labels)}
            return replace(self, data=self.data * np.isin(self.data, labels), legend=legend)
        segments = self.segments.chosen(sorted(labels))
        geometry = segments.geometry if isinstance(segments, Segments) else segments.grid()
        return Volume.of_segments(segments, geometry, self.name)

    @property
    def affine(self) -> Array | None:
        return self.geometry.affine

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """Return the voxels as nibabel would: the grid, then any frames, then any channels."""
        voxels = np.moveaxis(self.data, (0, 1), (-2, -1))
        single = tuple(axis for axis in (-2, -1) if voxels.shape[axis] == 1)
        return np.array(voxels.squeeze(single), dtype, copy=copy)

    def frame(self, index: int) -> "Volume":
        check_index(index, len(self.data), self.name)
        return replace(self, data=self.data[index : index + 1], segments=None)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each channel, or "" where it has none."""
        count = self.data.shape[1]
        return self.channel_names if len(self.channel_names) == count else ("",) * count

    def channel(self, index: int) -> "Volume":
        """Return one channel. It is a copy, so that the memory of the others can be freed."""
        data = self.data[:, index : index + 1].copy("K")
        return replace(self, data=data, channel_names=(self.names[index],))

    def placed_on(self, target: Geometry) -> "Volume":
        """Return it on a grid with the same lattice. It is 0 where it does not reach."""
        place = placement.require(self.geometry, target, self.name)
        valid = None if self.valid is None else place.apply(self.valid)
        return replace(
            self, data=place.apply(self.data), geometry=target, valid=valid, segments=None
        )

    def frames_as_channels(self) -> "Volume":
        return replace(self, data=self.data.reshape(1, -1, *self.geometry.shape))

    def channels(self) -> Array:
        """Return (channels, *grid) of what must be a single image."""
        if len(self.data) > 1:
            raise _series(self.name, len(self.data))
        return self.data[0]


Volume.data = LazyField("data")  # type: ignore[misc, assignment]


class Part(NamedTuple):
    """One of the scenes or stacks that a file holds, not yet read."""

    frames: int
    nbytes: int
    description: str
    load: Callable[[], Volume]


class Planes(NamedTuple):
    """An image that is read one plane at a time. A 2-D image is a single plane."""

    geometry: Geometry
    channel_names: tuple[str, ...]
    size: int
    read: Callable[[int], Array]
    """Returns (channels, rows, columns). A colour plane that is all grey has one channel."""


def check_single(name: str, frames: int, index: int | None, together: bool) -> None:
    """Refuse a series unless one frame is picked, or all are taken `together`."""
    if index is not None:
        check_index(index, frames, name)
    elif frames > 1 and not together:
        raise _series(name, frames)


def choose(parts: Sequence[Part], name: str, index: int | None, together: bool) -> Volume:
    """Read one frame, counted through all parts; or the only part; or with `together`, all."""
    count = sum(part.frames for part in parts)
    if index is not None:
        check_index(index, count, name)
        for part in parts:
            if index < part.frames:
                memory.require(part.nbytes, f"reading {name}")
                return part.load().frame(index)
            index -= part.frames
    if len(parts) > 1 and not together:
        listed = "; ".join(part.description for part in parts[:4]) + "; ..." * (len(parts) > 4)
        raise _series(name, count, f" ({listed})")
    memory.require(min(2, len(parts)) * sum(part.nbytes for part in parts), f"reading {name}")
    first, *others = volumes = [part.load() for part in parts]
    if not others:
        return first
    places = [placement.find(volume.geometry, first.geometry) for volume in volumes]
    data, valid = [], []
    for volume, place in zip(volumes, places, strict=True):
        if place is None or not place.covers or volume.data.shape[1] != first.data.shape[1]:
            raise InputError(
                f"the volumes of {name} lie on different grids, so they cannot be channels; pick "
                "one with --volume N"
            )
        data.append(place.apply(volume.data))
        valid += [] if volume.valid is None else [place.apply(volume.valid)]
    return replace(first, data=np.concatenate(data), valid=np.all(valid, axis=0) if valid else None)


def check_index(index: int, count: int, name: str) -> None:
    if not 0 <= index < count:
        raise InputError(f"--volume {index} is out of range: {name} has volumes 0 to {count - 1}")


def _series(name: str, count: int, listed: str = "") -> InputError:
    error = SeriesError(
        f"{name} is a series of {count} volumes{listed}, not one image; pick one with --volume N, "
        "or take them as channels with --channels (in Python, channel_axis=-1)"
    )
    error.count = count
    return error
