"""Named segments, which may overlap: what a label map from outside holds."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import (
    Array,
    Booleans,
    Box,
    Floats,
    Integers,
    extent,
    overlap,
    shifted,
    whole,
)
from gpuseg.base.errors import InputError
from gpuseg.base.inspection import bounding_box
from gpuseg.io.geometry.affines import Geometry
from gpuseg.morphometry import properties

_PLACEHOLDER = re.compile(r"(class|segment|label)[ _]?\d+", re.IGNORECASE)


class Entry(NamedTuple):
    """What a label map says of one of its labels."""

    name: str | None
    colour: str | None
    """As #rrggbb."""


def chosen_labels(legend: Mapping[int, Entry], names: Sequence[str], file: str) -> list[int]:
    """Return the labels of these names, in their order. Case counts only if it tells two apart."""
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
    return list(dict.fromkeys(labels))


class Layer(NamedTuple):
    """Some segments that do not overlap, within a box of the grid."""

    box: Box
    values: Array
    """Their labels, or for one segment alone it may be its mask."""

    @classmethod
    def of_mask(cls, label: int, mask: Booleans, box: Box | None = None) -> "Layer":
        """Crop a mask that lies in `box`, or else at the origin. It must not be empty."""
        inner = bounding_box(mask)
        values = mask[inner] * np.min_scalar_type(label).type(label)
        return cls(inner if box is None else shifted(inner, box, 1), values)

    def within(self, box: Box) -> Array:
        """Return the values in another box, with zeros where the layer does not reach."""
        if box == self.box:
            return self.values
        values, common = np.zeros(extent(box), self.values.dtype), overlap(box, self.box)
        if all(extent(common)):
            values[shifted(common, box)] = self.values[shifted(common, self.box)]
        return values


@dataclass(frozen=True, eq=False)
class Segments:
    """Each label is in one layer. An ordinary label map is one layer that covers the grid."""

    geometry: Geometry
    layers: tuple[Layer, ...]
    legend: Mapping[int, Entry]
    name: str

    @classmethod
    def of_map(
        cls, values: Integers, geometry: Geometry, legend: Mapping[int, Entry], name: str
    ) -> "Segments":
        return cls(geometry, (Layer(whole(values.shape), values),), legend, name)

    @property
    def is_cropped(self) -> bool:
        """Whether the grid is not an image's: a DICOM-SEG's, or one that was made for contours."""
        return self.geometry.dicom == ()

    @property
    def names(self) -> dict[int, str]:
        """Those that someone gave, and that a tool did not make from a number."""
        named = ((label, entry.name) for label, entry in self.legend.items() if label)
        return {label: name for label, name in named if name and not _PLACEHOLDER.fullmatch(name)}

    def title(self, label: int) -> str:
        return self.names.get(label) or f"label {label}"

    @cached_property
    def _places(self) -> dict[int, tuple[Layer, Box]]:
        from scipy import ndimage

        places = {}
        for layer in self.layers:
            index, labels = properties.ranked(layer.values)
            for label, box in zip(labels[1:], ndimage.find_objects(index), strict=False):
                if box is not None:
                    places[label] = layer, box
        return dict(sorted(places.items()))

    @property
    def labels(self) -> list[int]:
        """Those that have a voxel, in rising order."""
        return list(self._places)

    def __contains__(self, label: object) -> bool:
        return label in self._places

    def mask(self, label: Any) -> Layer:
        """Return the whole of one segment, as a boolean layer in its bounding box."""
        layer, box = self._places[label]
        return Layer(shifted(box, layer.box, 1), layer.values[box] == label)

    def chosen(self, labels: Collection[int]) -> "Segments":
        kept = ((layer, np.isin(layer.values, list(labels))) for layer in self.layers)
        layers = (Layer(layer.box, layer.values * mask) for layer, mask in kept if mask.any())
        legend = {label: self.legend[label] for label in labels if label in self.legend}
        return replace(self, layers=tuple(layers), legend=legend)

    def union(self) -> Booleans:
        memory.require(math.prod(self.geometry.shape), f"drawing {self.name}")
        inside = np.zeros(self.geometry.shape, bool)
        for box, values in self.layers:
            inside[box] |= values != 0
        return inside

    def flattened(self) -> tuple[Integers, int]:
        """Return one label for each voxel, and the number of overlaps, which later layers win."""
        shape = self.geometry.shape
        if len(self.layers) == 1 and self.layers[0].box == whole(shape):
            return self.layers[0].values, 0
        dtype = np.result_type(np.uint8, *{layer.values.dtype for layer in self.layers})
        memory.require(math.prod(shape) * dtype.itemsize, f"drawing {self.name}")
        flat, shared = np.zeros(shape, dtype), 0
        for box, values in self.layers:
            shared += int(np.count_nonzero(flat[box][values != 0]))
            np.copyto(flat[box], values, where=values != 0)
        return flat, shared


class Contours(Protocol):
    """Segments that have no grid until they are drawn."""

    @property
    def legend(self) -> Mapping[int, Entry]: ...

    def chosen(self, labels: Collection[int]) -> "Contours": ...

    def corners(self) -> Floats:
        """Return points, (n, 3) in RAS mm, whose bounding box in any grid holds all segments."""

    def grid(self, other: Any = None) -> Geometry:
        """Return a grid that suits them, and any `other` contours too."""

    def drawn_on(self, target: Geometry) -> Segments: ...
