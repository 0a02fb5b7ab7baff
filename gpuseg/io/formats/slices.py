"""A folder with one numbered picture file for each slice, as micro-CT scanners write it."""

import re
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Array
from gpuseg.base.errors import InputError, collected_warnings, warn
from gpuseg.io.folders import numbers_in, pattern_of
from gpuseg.io.geometry import units
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.volume import Planes, Volume


def read(folder: Path, pictures: list[Path], read_file: Callable[[Path], Volume]) -> Volume:
    """Stack the pictures, which are in natural order, along a new first axis."""
    stack = planes(folder, pictures, read_file)
    first = stack.read(0)
    memory.require(stack.size * first.nbytes, f"reading {folder}")
    data = np.empty((len(first), *stack.geometry.shape), first.dtype)
    for index in range(stack.size):
        if len(plane := stack.read(index)) > len(data):  # the earlier colour slices were all grey
            memory.require(3 * data.nbytes, f"reading {folder}")
            data = data.repeat(3, axis=0)
        data[:, index] = plane
    return Volume(data[None], stack.geometry, str(folder), channel_names=stack.channel_names)


def planes(folder: Path, pictures: list[Path], read_file: Callable[[Path], Volume]) -> Planes:
    paths = _series(folder, pictures)
    _check_numbers(folder, paths)
    first = _plane(read_file(paths[0]))
    shape, dtype, channels = first.geometry.shape, first.data.dtype, first.data.shape[1]

    def read_plane(index: int) -> Array:
        with collected_warnings():  # they would repeat those of the first file
            plane = _plane(read_file(paths[index])).data[0] if index else first.data[0]
        fits = len(plane) in (1, channels) or (channels, len(plane)) == (1, 3)
        if not fits or (plane.shape[1:], plane.dtype) != (shape, dtype):
            raise InputError(
                f"{paths[index]} has the shape {plane.shape[1:]} and the type {plane.dtype}, but "
                f"{paths[0].name} has {shape} and {dtype}; the slices of a "
                "volume must agree in these and in their channels"
            )
        return plane

    if first.geometry.spacing is not None:
        sides = " x ".join(f"{side:g}" for side in first.geometry.spacing)
        units.ask_for_size(
            f"the files in {folder} have pixels of {sides} mm but do not give the distance between "
            "slices, so the voxel size is unknown; give it with --spacing (in Python, spacing=)"
        )
    geometry = Geometry((len(paths), *shape), is_picture=True)
    return Planes(geometry, first.channel_names, len(paths), read_plane)


def are_separate(folder: Path, pictures: list[Path], read_file: Callable[[Path], Volume]) -> bool:
    """Tell whether the pictures cannot be the slices of one volume."""
    try:
        with collected_warnings():
            paths = _series(folder, pictures)
            first = read_file(paths[0])
    except InputError:
        return True
    return len(first.data) > 1 or len(first.geometry.shape) > 2


def _plane(volume: Volume) -> Volume:
    if len(volume.data) > 1 or len(volume.geometry.shape) > 2:
        raise InputError(
            f"{volume.name} is not a single slice, so its folder is not one volume; give one file, "
            "or use gpuseg batch with a pattern for all of them"
        )
    return volume


def _series(folder: Path, pictures: list[Path]) -> list[Path]:
    """Return the files whose names differ only in their numbers."""
    groups: dict[str, list[Path]] = {}
    for path in pictures:
        groups.setdefault(pattern_of(path), []).append(path)
    series = {pattern: paths for pattern, paths in groups.items() if len(paths) > 1}
    if not series:
        raise InputError(
            f"{folder} is a folder with no DICOM series and no numbered slices; give an image, or "
            "the folder that holds its slices"
        )
    if len(series) > 1:
        raise InputError(
            f"{folder} holds several series of slices ({', '.join(list(series)[:4])}); put each "
            "in a folder of its own"
        )
    (paths,) = series.values()
    if others := sorted(path.name for path in set(pictures) - set(paths)):
        warn(f"{', '.join(others[:3])} in {folder} is not named like the slices, and is left out")
    return paths


def _check_numbers(folder: Path, paths: list[Path]) -> None:
    """The first number that varies must count the slices in equal steps."""
    columns = list(zip(*map(numbers_in, paths), strict=True))
    which = next((k for k, column in enumerate(columns) if len(set(column)) > 1), 0)
    counter = columns[which] if columns else [0] * len(paths)
    before = "#".join(pattern_of(paths[0]).split("#")[: which + 1])
    if re.search(r"(^|[_= ])-$", before):
        raise InputError(f"the slices in {folder} have negative numbers; number them from 0 or 1")
    if re.search(r"(?<![a-z])(c|ch|channel|t|time)[_-]?$", before):
        warn(
            f"{paths[0].name} and the other files in {folder} are stacked as slices, but their "
            "names suggest channels or time points; give channels as separate inputs"
        )
    steps = np.array([second - first for first, second in pairwise(counter)])
    if steps[place := int(steps.argmin())] == 0:
        raise InputError(
            f"{paths[place].name} and {paths[place + 1].name} in {folder} have the same slice "
            "number; put each channel or time point in a folder of its own"
        )
    if steps[place := int(steps.argmax())] > steps.min():
        raise InputError(
            f"slices are missing from {folder} between {paths[place].name} and "
            f"{paths[place + 1].name}; restore them, or renumber the files if none is missing"
        )
