"""An image as a file or a nibabel object gave it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Array, Booleans
from gpuseg.base.errors import InputError
from gpuseg.io.geometry import placement
from gpuseg.io.geometry.affines import Geometry


class SeriesError(InputError):
    """A file holds several volumes, and none was picked."""


class Entry(NamedTuple):
    """What a label map says of one of its labels."""

    name: str | None
    colour: str | None
    """As #rrggbb."""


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
    redraw: "Callable[[Geometry | None], Volume] | None" = None
    """Contours have no grid of their own. This draws them on a given one, if they lie in it."""

    def drawn_on(self, target: Geometry | None) -> "Volume":
        return self if self.redraw is None else replace(self.redraw(target), files=self.files)

    def of_structures(self, names: Sequence[str]) -> "Volume":
        """Return a label map with only the labels of these names."""
        legend = {
            label: self.legend[label] for label in chosen_labels(self.legend, names, self.name)
        }
        return replace(self, data=self.data * np.isin(self.data, list(legend)), legend=legend)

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
        return replace(self, data=self.data[index : index + 1])

    def placed_on(self, target: Geometry) -> "Volume":
        """Return it on a grid with the same lattice. It is 0 where it does not reach."""
        place = placement.require(self.geometry, target, self.name)
        valid = None if self.valid is None else place.apply(self.valid)
        return replace(self, data=place.apply(self.data), geometry=target, valid=valid)

    def frames_as_channels(self) -> "Volume":
        return replace(self, data=self.data.reshape(1, -1, *self.geometry.shape))

    def channels(self) -> Array:
        """Return (channels, *grid) of what must be a single image."""
        if len(self.data) > 1:
            raise _series(self.name, len(self.data))
        return self.data[0]


class Part(NamedTuple):
    """One of the scenes or stacks that a file holds, not yet read."""

    frames: int
    nbytes: int
    description: str
    load: Callable[[], Volume]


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


def chosen_labels(legend: Mapping[int, Entry], names: Sequence[str], file: str) -> list[int]:
    """Return the labels of these names. Their case counts only if it tells two apart."""
    known, labels = {label: entry.name or "" for label, entry in legend.items()}, []
    for name in names:
        matches = [label for label, text in known.items() if text == name]
        matches = matches or [
            k for k, text in known.items() if text.casefold() == name.strip().casefold()
        ]
        if len(matches) != 1:
            raise InputError(
                f"{file} has {len(matches) or 'no'} structures named {name!r}; it has "
                f"{', '.join(map(repr, filter(None, known.values()))) or 'no names'}"
            )
        labels += matches
    return sorted(set(labels))


def check_index(index: int, count: int, name: str) -> None:
    if not 0 <= index < count:
        raise InputError(f"--volume {index} is out of range: {name} has volumes 0 to {count - 1}")


def _series(name: str, count: int, listed: str = "") -> InputError:
    return SeriesError(
        f"{name} is a series of {count} volumes{listed}, not one image; pick one with --volume N, "
        "or take them as channels with --channels (in Python, channel_axis=-1)"
    )
