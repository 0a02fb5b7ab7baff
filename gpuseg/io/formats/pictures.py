"""PNG, JPEG and their like."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from gpuseg.base import memory
from gpuseg.base.arrays import Array, as_real_array
from gpuseg.base.channels import COLOURS
from gpuseg.base.errors import InputError, ignoring
from gpuseg.io.colours import colour
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.volume import Volume

ORIENTATION = 274  # the tag, in EXIF and in TIFF
_COPIES = 3  # the decoder's, the array and the stack of frames
_limits: list[int | None] = []
_lock = threading.Lock()


def count_values(path: Path) -> int:
    with _of_any_size(), Image.open(path) as picture:
        return picture.width * picture.height * len(picture.getbands())


def read(path: Path, indices: bool, maps: bool) -> Volume:
    """With `indices`, a palette gives its numbers and transparent means 0."""
    with _of_any_size(), Image.open(path) as picture:
        frames = getattr(picture, "n_frames", 1) if picture.format != "MPO" else 1
        is_bytes = picture.mode in ("1", "L") or (indices and picture.mode == "P")
        need = _COPIES * frames * picture.width * picture.height * (1 if is_bytes else 4)
        memory.require(need, f"reading {path}, of {picture.width} x {picture.height} pixels,")
        if picture.format == "PNG":  # only this tests the checksums
            with Image.open(path) as again:
                again.verify()
        pixels = []
        for frame in range(frames):
            picture.seek(frame)
            pixels.append(_pixels(picture, path, indices))
        if len({frame.shape for frame in pixels}) > 1:  # only the first of a GIF has its palette
            raise InputError(f"{path} is an animation; save one of its frames")
        return _volume(pixels, picture, path, indices, maps)


def from_picture(picture: Any, name: str, indices: bool, maps: bool) -> Volume:
    """Convert the current frame of a Pillow image."""
    with _of_any_size():
        return _volume([_pixels(picture, None, indices)], picture, Path(name), indices, maps)


def _volume(pixels: list[Array], picture: Any, path: Path, indices: bool, maps: bool) -> Volume:
    data = upright(np.moveaxis(np.stack(pixels), -1, 1), picture.getexif().get(ORIENTATION, 1))
    if data.shape[1] in (2, 4) and not (maps and are_probabilities(data)):
        data = without_opacity(data, indices)
    return replace(as_volume(data, None, path), channel_names=COLOURS)


@contextmanager
def _of_any_size() -> Iterator[None]:
    """Pillow refuses many pixels as an attack. Here, what counts is whether they fit in memory."""
    with _lock:
        _limits.append(Image.MAX_IMAGE_PIXELS)
        Image.MAX_IMAGE_PIXELS = None
    try:
        with ignoring("PIL"):  # it warns of odd EXIF
            yield
    finally:
        with _lock:
            Image.MAX_IMAGE_PIXELS = _limits.pop()  # the last thread to finish gets the first


def _pixels(picture: Any, path: Path | None, indices: bool) -> Array:
    """Return (rows, columns, samples); 2 or 4 samples end with the opacity."""
    if path and picture.format == "PNG" and picture.mode in ("RGB", "RGBA", "LA"):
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


def upright(data: Array, orientation: Any) -> Array:
    """Turn the last two axes as a viewer would for this EXIF orientation."""
    if orientation in (5, 6, 7, 8):
        data = data.swapaxes(-1, -2)
    rows, columns = (-1 if orientation in cases else 1 for cases in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return data[..., ::rows, ::columns]


def are_probabilities(data: Array) -> bool:
    """Whether the last of (frames, samples, ...) varies as one class among the others would."""
    some = data[0].reshape(data.shape[1], -1)[:, :: 1 + data[0, 0].size // 9973].astype(float)
    return bool(np.ptp(some.sum(axis=0)) < 0.1 * np.ptp(some[-1]))


def without_opacity(data: Array, indices: bool) -> Array:
    return data[:, :-1] * (data[:, -1:] != 0) if indices else data[:, :-1]


def as_volume(data: Array, spacing: tuple[float, ...] | None, path: Path) -> Volume:
    if data.shape[1] == 3 and (data[:, :1] == data).all():  # a grey picture saved in colour
        data = data[:, :1]
    return Volume(
        as_real_array(data, str(path)),
        Geometry(data.shape[2:], spacing, is_picture=True),
        str(path),
    )


def write_png(path: Path, labels: Array, colours: Mapping[int, str]) -> None:
    """Write a palette picture, or 16-bit grey if the labels go beyond 255."""
    if labels.max() > 65535:
        raise InputError("a PNG cannot hold numbers above 65535; use .tif, .nii.gz or .npy")
    if labels.max() > 255:
        Image.fromarray(labels.astype(np.uint16)).save(path, "PNG")
        return
    picture = Image.fromarray(labels.astype(np.uint8))
    picture.putpalette(b"".join(bytes.fromhex(colours.get(k, colour(k))[1:]) for k in range(256)))
    picture.save(path, "PNG")
