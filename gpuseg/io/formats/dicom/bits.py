"""Decode frames that have one bit for each pixel, as those of a binary DICOM-SEG do."""

import zlib
from typing import Any

import numpy as np
from pydicom import encaps, uid

from gpuseg.base.arrays import Array

_DEFLATED_FRAMES = "1.2.840.10008.1.2.8.1"
_RLE_HEADER = 64  # bytes


def frame(header: Any, number: int) -> Array:
    shape, syntax = (header.Rows, header.Columns), header.file_meta.TransferSyntaxUID
    size = shape[0] * shape[1]
    if not header["PixelData"].is_undefined_length:  # frames are not padded to whole bytes
        start, skipped = divmod(number * size, 8)
        return _unpacked(header.PixelData[start : start + size // 8 + 2], skipped, shape)

    import imagecodecs

    count = int(header.get("NumberOfFrames") or 1)
    content = encaps.get_frame(header.PixelData, number, number_of_frames=count)
    if syntax == _DEFLATED_FRAMES:
        content = zlib.decompressobj(-zlib.MAX_WBITS).decompress(content, size)
    elif syntax == uid.RLELossless:
        content = imagecodecs.packbits_decode(content[_RLE_HEADER:] + b"\x80")
    elif syntax in uid.JPEG2000TransferSyntaxes:
        return (imagecodecs.jpeg2k_decode(content) > 0).view(np.uint8)
    else:
        raise ValueError(f"single bits are not read in the transfer syntax {syntax.name}")
    if len(content) >= size > 8:  # some writers spend a byte on each pixel
        return (np.frombuffer(content, np.uint8, size) > 0).view(np.uint8).reshape(shape)
    return _unpacked(content, 0, shape)


def _unpacked(content: bytes, skipped: int, shape: tuple[int, int]) -> Array:
    bits = np.unpackbits(np.frombuffer(content, np.uint8), bitorder="little")
    return bits[skipped : skipped + shape[0] * shape[1]].reshape(shape)
