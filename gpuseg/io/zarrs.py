"""Zarr arrays and OME-Zarr images."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Array, as_real_array
from gpuseg.base.errors import InputError
from gpuseg.io.geometry import Geometry
from gpuseg.io.volume import Volume

_MM_PER_UNIT = {"nanometer": 1e-6, "micrometer": 1e-3, "millimeter": 1.0, "centimeter": 10.0}
_MM_PER_UNIT |= {"meter": 1000.0, "angstrom": 1e-7}


class Opened(NamedTuple):
    array: Any
    roles: str
    """A letter for each axis: t for frames, c for channels, s for space."""
    geometry: Geometry


def library() -> Any:
    try:
        import zarr
    except ImportError as error:
        raise InputError("Zarr needs the distributed extra, or: pip install zarr") from error
    return zarr


def open_image(path: Path) -> Opened:
    """Open a plain array, or the finest level of an OME-Zarr image."""
    zarr = library()
    node = zarr.open(str(path), mode="r")
    if isinstance(node, zarr.Array):
        return of_array(node, str(path))
    attributes = node.attrs.asdict()
    scales = attributes.get("ome", attributes).get("multiscales")
    if not scales:
        if "bioformats2raw.layout" in attributes.get("ome", attributes):
            return open_image(path / "0")
        raise InputError(f"{path} is a Zarr group but no OME-Zarr image; give one of its arrays")
    image = scales[0]
    array = node[image["datasets"][0]["path"]]
    axes = image.get("axes") or list("tczyx"[-array.ndim :])
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    roles = "".join((axis.get("type") or axis["name"])[0].lower() for axis in axes)
    roles = "".join(role if role in "tc" else "s" for role in roles)
    scale, shift = np.ones(array.ndim), np.zeros(array.ndim)
    for owner in (image["datasets"][0], image):
        for step in owner.get("coordinateTransformations", ()):
            scale = scale * step.get("scale", 1)
            shift = shift * step.get("scale", 1) + step.get("translation", 0)
    space = [axis for axis, role in enumerate(roles) if role == "s"]
    mm = np.array([_MM_PER_UNIT.get(axes[axis].get("unit"), 1.0) for axis in space])
    shape = tuple(array.shape[axis] for axis in space)
    placement = {
        "axes": [axes[axis] for axis in space],
        "scale": scale[space].tolist(),
        "translation": shift[space].tolist(),
    }
    return Opened(array, roles, Geometry(shape, tuple((scale[space] * mm).tolist()), ome=placement))


def of_array(array: Any, name: str) -> Opened:
    """Describe an array without OME metadata. A fourth axis, the last, holds frames."""
    if array.ndim not in (2, 3, 4):
        raise InputError(f"{name} has shape {array.shape}, which is no image")
    spacing = array.attrs.get("spacing_mm")
    shape = tuple(array.shape[:3])
    return Opened(array, "ssst"[: array.ndim], Geometry(shape, spacing and tuple(spacing)))


def read(path: Path) -> Volume:
    array, roles, geometry = open_image(path)
    memory.require(array.nbytes, f"reading {path}")
    return Volume(by_role(as_real_array(array[...], str(path)), roles), geometry, str(path))


def by_role(data: Array, roles: str) -> Array:
    """Return (frames, channels, *grid)."""
    data = data.transpose(sorted(range(len(roles)), key=lambda axis: "tcs".index(roles[axis])))
    return data.reshape(len(data) if "t" in roles else 1, -1, *data.shape[-roles.count("s") :])


def create(
    path: Path,
    shape: tuple[int, ...],
    dtype: Any,
    geometry: Geometry,
    spacing: tuple[float, ...] | None,
    chunks: Any = "auto",
) -> Any:
    """Create the array of a result: an OME-Zarr image if the input was one, else a plain array."""
    zarr, lead = library(), len(shape) - len(geometry.shape)
    options = {"shape": shape, "dtype": dtype, "chunks": chunks, "fill_value": 0}
    if geometry.ome is None:
        attributes: dict[str, Any] = {"spacing_mm": spacing}
        if geometry.affine is not None:
            attributes["affine_ras_mm"] = geometry.affine.tolist()
        return zarr.create_array(str(path), attributes=attributes, **options)
    axes = [{"name": "c", "type": "channel"}] * lead + geometry.ome["axes"]
    steps = [
        {"type": kind, kind: [neutral] * lead + geometry.ome[kind]}
        for kind, neutral in (("scale", 1.0), ("translation", 0.0))
    ]
    image = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": steps}]}
    group = zarr.create_group(
        str(path), attributes={"ome": {"version": "0.5", "multiscales": [image]}}
    )
    return group.create_array("0", dimension_names=[axis["name"] for axis in axes], **options)
