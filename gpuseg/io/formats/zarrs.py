"""Zarr arrays and OME-Zarr images."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.base.arrays import Array, as_real_array
from gpuseg.base.errors import InputError
from gpuseg.io import volume
from gpuseg.io.formats import ome
from gpuseg.io.geometry.affines import Geometry, usable_affine
from gpuseg.io.segments import Entry
from gpuseg.io.volume import Part, Volume

_AFFINE = "affine_ras_mm"


class OpenZarr(NamedTuple):
    array: Any
    roles: str
    """A letter for each axis: t for frames, c for channels, s for space."""
    geometry: Geometry
    legend: Mapping[int, Entry] = {}
    channel_names: tuple[str, ...] = ()

    @property
    def frames(self) -> int:
        return self.array.shape[self.roles.index("t")] if "t" in self.roles else 1


def library() -> Any:
    try:
        import zarr
    except ImportError as error:
        raise InputError("Zarr needs the distributed extra, or: pip install zarr") from error
    return zarr


def open_scenes(path: Path) -> list[OpenZarr]:
    """Open a plain array, or the finest level of each image of an OME-Zarr."""
    zarr = library()
    node = zarr.open(str(path), mode="r")
    if isinstance(node, zarr.Array):
        return [of_array(node, str(path))]
    attributes = node.attrs.asdict()
    metadata = attributes.get("ome", attributes)
    if images := metadata.get("multiscales"):
        array = node[images[0]["datasets"][0]["path"]]
        version = "0.4" if node.metadata.zarr_format == 2 else "0.5"
        roles, geometry = ome.describe(images[0], array.shape, version, str(path))
        geometry = _with_affine(geometry, attributes)
        return [OpenZarr(array, roles, geometry, ome.legend(metadata), ome.channel_names(metadata))]
    members = sorted(node.group_keys(), key=lambda name: (len(name), name))
    numbered = [name for name in members if name.isdigit()]
    if numbered and "bioformats2raw.layout" in metadata and "plate" not in metadata:
        return [scene for name in numbered for scene in open_scenes(path / name)]
    members = members or sorted(node.array_keys())
    example = f", such as {path / members[0]}" if members else ""
    raise InputError(f"{path} is a Zarr group but not an OME-Zarr image; give one in it{example}")


def open_image(path: Path) -> OpenZarr:
    first, *others = open_scenes(path)
    if others:
        raise InputError(
            f"{path} is a series of {len(others) + 1} images; give one, such as {path / '0'}"
        )
    return first


def of_array(array: Any, name: str) -> OpenZarr:
    """Describe an array without OME metadata. A fourth axis, the last, holds frames."""
    spacing, roles = array.attrs.get("spacing_mm"), "ssst"[: array.ndim]
    if array.attrs.get("channels_first"):
        roles = "c" + "s" * (array.ndim - 1)
    if array.ndim != len(roles) or roles.count("s") not in (2, 3):
        raise InputError(f"{name} has shape {array.shape}, which is not an image")
    shape = tuple(size for size, role in zip(array.shape, roles, strict=True) if role == "s")
    geometry = Geometry(shape, spacing and tuple(spacing))
    return OpenZarr(array, roles, _with_affine(geometry, array.attrs))


def _with_affine(geometry: Geometry, attributes: Mapping[str, Any]) -> Geometry:
    if _AFFINE not in attributes:
        return geometry
    affine = usable_affine(np.array(attributes[_AFFINE], float), len(geometry.shape))
    return replace(geometry, affine=affine, is_picture=False)


def read(path: Path, index: int | None, together: bool) -> Volume:
    parts = []
    for scene in open_scenes(path):
        described, count = " x ".join(map(str, scene.geometry.shape)), scene.frames
        frames = [slice(None)] if index is None else [slice(k, k + 1) for k in range(count)]
        for some in frames:  # one frame of a long time series is read alone
            load, size = partial(_load, scene, some, path), scene.array.nbytes // len(frames)
            parts.append(Part(count // len(frames), size, described, load))
    return volume.choose(parts, str(path), index, together)


def _load(scene: OpenZarr, frames: slice, path: Path) -> Volume:
    data = scene.array[tuple(frames if role == "t" else slice(None) for role in scene.roles)]
    data = by_role(as_real_array(data, str(path)), scene.roles)
    return Volume(
        data, scene.geometry, str(path), legend=scene.legend, channel_names=scene.channel_names
    )


def by_role(data: Array, roles: str) -> Array:
    """Return (frames, channels, *grid)."""
    data = data.transpose(sorted(range(len(roles)), key=lambda axis: "tcs".index(roles[axis])))
    frames = math.prod(data.shape[: roles.count("t")])
    return data.reshape(frames, -1, *data.shape[-roles.count("s") :])


def create(
    path: Path,
    shape: tuple[int, ...],
    dtype: Any,
    geometry: Geometry,
    spacing: tuple[float, ...] | None,
    as_ome: bool,
    classes: Sequence[Mapping[str, Any]] | None,
    chunks: Any = "auto",
) -> Any:
    """Create the array of a result: a plain one, unless OME-Zarr is asked for or was the input."""
    zarr, channels = library(), len(shape) > len(geometry.shape)
    options = {"shape": shape, "dtype": dtype, "chunks": chunks, "fill_value": 0}
    attributes: dict[str, Any] = {}
    if geometry.affine is not None and geometry.is_oriented:
        attributes[_AFFINE] = geometry.affine.tolist()
    if geometry.ome is None and not as_ome:
        attributes |= {"spacing_mm": spacing} | ({"channels_first": True} if channels else {})
        return zarr.create_array(str(path), attributes=attributes, **options)
    place = ome.placed(geometry, spacing)
    attributes |= ome.attributes(place, channels, classes)
    if place["version"] == "0.4":
        options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    else:
        options["dimension_names"] = ["c"] * channels + [axis["name"] for axis in place["axes"]]
    version = 2 if place["version"] == "0.4" else 3
    group = zarr.create_group(str(path), attributes=attributes, zarr_format=version)
    return group.create_array("0", **options)
