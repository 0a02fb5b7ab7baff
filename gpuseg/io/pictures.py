"""PNG, JPEG, TIFF and their like."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from gpuseg.base import memory
from gpuseg.base.arrays import Array, as_real_array
from gpuseg.base.errors import InputError
from gpuseg.io.colours import colour
from gpuseg.io.geometry import Geometry
from gpuseg.io.volume import Volume

_ORIENTATION = 274  # the tag, in EXIF and in TIFF
_MM_PER_UNIT = {"nm": 1e-6, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "\\u00b5m": 1e-3, "micron": 1e-3}
_MM_PER_UNIT |= {"microns": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1000.0}


def read_picture(path: Path, indices: bool) -> Volume:
    """Read with Pillow. With `indices`, a palette gives its numbers and transparent means 0."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of large pictures, and of odd EXIF
        with Image.open(path) as picture:
            frames = getattr(picture, "n_frames", 1) if picture.format != "MPO" else 1
            memory.require(8 * frames * picture.width * picture.height, f"reading {path}")
            if picture.format == "PNG":  # only this tests the checksums
                with Image.open(path) as again:
                    again.verify()
            pixels = []
            for frame in range(frames):
                picture.seek(frame)
                pixels.append(_pixels(picture, path, indices))
            orientation = picture.getexif().get(_ORIENTATION, 1)
    data = _upright(np.moveaxis(np.stack(pixels), -1, 1), orientation)
    return _volume(_without_alpha(data, data.shape[1] in (2, 4), indices), None, path)


def _pixels(picture: Any, path: Path, indices: bool) -> Array:
    """Return (rows, columns, samples); 2 or 4 samples end with the opacity."""
    if picture.format == "PNG" and picture.mode in ("RGB", "RGBA", "LA"):
        with path.open("rb") as file:
            if file.read(25)[24] == 16:  # Pillow would keep only 8 of the bits
                import imagecodecs

                return imagecodecs.png_decode(path.read_bytes())
    plain = picture.mode in ("1", "L", "LA", "RGB", "RGBA", "F") or picture.mode.startswith("I")
    if not plain and not (indices and picture.mode == "P"):
        picture = picture.convert("RGBA")
    pixels = np.atleast_3d(np.asarray(picture))
    if indices and picture.format in ("JPEG", "MPO"):  # its compression blurs a mask's outline
        return (pixels.max(axis=2, keepdims=True) > pixels.max() / 2).astype(np.uint8)
    if indices and "transparency" in picture.info:
        clear = np.asarray(picture.convert("RGBA"))[..., 3:] == 0
        if picture.mode == "P" and clear.any():  # an opaque entry 0 takes the number that is freed
            pixels = np.where(pixels == 0, pixels[clear].min(), pixels)
        return pixels * ~clear
    return pixels


def read_tiff(path: Path, indices: bool) -> Volume:
    import tifffile

    with tifffile.TiffFile(path) as file:
        if not file.series:
            raise InputError(f"{path} is truncated or damaged: it holds no picture")
        series, page = file.series[0], file.series[0].keyframe
        memory.require(series.nbytes, f"reading {path}")
        # Writers that append page after page make each one a series of its own.
        alike = [other for other in file.series if other.shape == series.shape]
        if len(alike) > 1:
            data, axes = np.stack([other.asarray() for other in alike]), "I" + series.axes
        else:
            data, axes = series.asarray(), series.axes
        photometric, orientation = page.photometric, page.tags.valueof(_ORIENTATION, 1)
        extra = [int(kind) for kind in page.extrasamples]
        if (
            photometric == tifffile.PHOTOMETRIC.PALETTE
            and not indices
            and page.colormap is not None
        ):
            table = page.colormap.T
            data, axes = (table >> 8 if table.max() > 255 else table)[data], axes + "S"
        elif photometric == tifffile.PHOTOMETRIC.MINISWHITE and data.dtype.kind in "bu":
            data = ~data if data.dtype.kind == "b" else (1 << page.bitspersample) - 1 - data
        spacing: tuple[float, ...] | None = _tiff_spacing(file, page)

    colours = [axis for axis, letter in enumerate(axes) if letter in "CS"]
    others = [axis for axis, letter in enumerate(axes) if letter not in "CSYX"]
    depth = [axis for axis in others if axes[axis] != "T"][-1:]
    frames = [axis for axis in others if axis not in depth]
    data = data.transpose(*frames, *colours, *depth, axes.index("Y"), axes.index("X"))
    grid = data.shape[len(frames) + len(colours) :]
    data = data.reshape(int(np.prod(data.shape[: len(frames)])), -1, *grid)
    data = _without_alpha(_upright(data, orientation), extra[-1:] in ([1], [2]), indices)
    if spacing is not None:
        z, y, x = spacing
        spacing = ((z, y, x) if orientation < 5 else (z, x, y))[-len(grid) :]
    return _volume(data, spacing, path)


def _tiff_spacing(file: Any, page: Any) -> tuple[float, float, float] | None:
    """Return (z, y, x) in mm from OME or ImageJ metadata. A plain resolution is for printers."""
    if file.is_ome:
        from xml.etree import ElementTree

        pixels = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
        if pixels is not None and pixels.get("PhysicalSizeX"):
            z, y, x = (
                float(pixels.get(f"PhysicalSize{axis}") or pixels.attrib["PhysicalSizeX"])
                * _MM_PER_UNIT.get(pixels.get(f"PhysicalSize{axis}Unit", "um"), 0)
                for axis in "ZYX"
            )
            return z, y, x
    metadata = file.imagej_metadata or {}
    mm = _MM_PER_UNIT.get(str(metadata.get("unit")).lower())
    if mm is None:
        return None
    x, y = (mm / count if count else 0.0 for count in page.resolution)
    return abs(float(metadata.get("spacing", 1))) * mm, y, x


def _upright(data: Array, orientation: Any) -> Array:
    """Turn the last two axes as a viewer would for this EXIF orientation."""
    if orientation in (5, 6, 7, 8):
        data = data.swapaxes(-1, -2)
    rows, columns = (-1 if orientation in cases else 1 for cases in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return data[..., ::rows, ::columns]


def _without_alpha(data: Array, has_alpha: bool, indices: bool) -> Array:
    if not has_alpha:
        return data
    return data[:, :-1] * (data[:, -1:] != 0) if indices else data[:, :-1]


def _volume(data: Array, spacing: tuple[float, ...] | None, path: Path) -> Volume:
    if data.shape[1] == 3 and (data[:, :1] == data).all():  # a grey picture saved in colour
        data = data[:, :1]
    return Volume(
        as_real_array(data, str(path)),
        Geometry(data.shape[2:], spacing, is_picture=True),
        str(path),
    )


def write_png(path: Path, labels: Array) -> None:
    """Write a palette picture, or 16-bit grey if the labels go beyond 255."""
    if labels.max() > 255:
        Image.fromarray(labels.astype(np.uint16)).save(path, "PNG")
        return
    picture = Image.fromarray(labels.astype(np.uint8))
    picture.putpalette(bytes(part for index in range(256) for part in colour(index)))
    picture.save(path, "PNG")


def write_tiff(path: Path, data: Array, ndim: int, spacing: tuple[float, ...] | None) -> None:
    """Write (*grid) or (*grid, n)."""
    import tifffile

    axes, options = "ZYX"[-ndim:], {}
    if data.ndim > ndim:
        data, axes = np.moveaxis(data, -1, -3), axes[:-2] + "CYX"
    metadata: dict[str, Any] = {"axes": axes}
    if spacing is not None and data.dtype in (np.uint8, np.uint16, np.float32):
        options = {"imagej": True, "resolution": (1 / spacing[-1], 1 / spacing[-2])}
        metadata |= {"unit": "mm", "spacing": spacing[0]}
    tifffile.imwrite(
        path, data, photometric="minisblack", compression="zlib", metadata=metadata, **options
    )
