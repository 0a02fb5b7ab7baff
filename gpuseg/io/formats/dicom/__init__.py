"""DICOM, through pydicom: a folder of slices, a file with one frame or many, or a segmentation."""

from functools import partial
from pathlib import Path

import numpy as np
from pydicom import pixels

from gpuseg.base.arrays import Array, Booleans
from gpuseg.base.errors import InputError, warn
from gpuseg.io import folders, volume
from gpuseg.io.formats.dicom import codecs, frames, segments, stacks, structure_sets
from gpuseg.io.formats.dicom.stacks import Stack
from gpuseg.io.volume import Part, Volume

codecs.register()


def read(path: Path, indices: bool, index: int | None, together: bool) -> Volume:
    files = [path]
    if path.is_dir():
        _, files, _, pictures = folders.contents(path)
        for file in files:
            folders.require_dicom(file)
        if pictures > len(files):
            warn(f"{path} holds {pictures} pictures beside its DICOM files, and they are left out")
    elif path.suffix.lower() == ".gz":
        folders.require_dicom(path)
    every = [frame for file in files for frame in frames.of_file(file)]
    if not every and (sets := list(filter(structure_sets.is_structure_set, files))):
        if len(sets) > 1:
            raise InputError(f"{path} holds several structure sets; give one of the files")
        return structure_sets.read(sets[0], index)
    if not every:
        what = "is a folder with no DICOM series" if path.is_dir() else "is DICOM, but has no image"
        raise InputError(f"{path} {what}; give an image, or the folder that holds its slices")
    if not (images := [frame for frame in every if not frame.is_segmentation]):
        if len({frame.path for frame in every}) > 1:
            raise InputError(f"{path} holds several DICOM segmentations; give one of the files")
        return segments.read(every, path, index, together)
    parts = [
        Part(1, stack.nbytes, stack.description, partial(_load, stack, path, indices))
        for stack in stacks.of(images, path)
    ]
    if 1 < len(images) < (acquired := min(frame.acquired for frame in images)):
        warn(
            f"{path} has {len(images)} slices, but their headers say that {acquired} were "
            "acquired; check that none is missing at either end"
        )
    return volume.choose(parts, str(path), index, together)


def _load(stack: Stack, path: Path, indices: bool) -> Volume:
    geometry, data, valid, opened = stack.geometry(path), None, None, None
    for place, frame in enumerate(stack.frames):
        if opened is None or opened[0] != frame.path:
            opened = frame.path, frames.dataset(frame.path, pixels=True)
        stored, header = frames.decoded(opened[1], frame), opened[1]
        if header.get("PhotometricInterpretation") == "PALETTE COLOR" and not indices:
            stored = pixels.apply_color_lut(stored, header)
        stored = np.atleast_3d(stored)
        if frame.padding is not None and (padded := _padding(stored[..., 0], *frame.padding)).any():
            valid = np.ones(geometry.shape[::-1], bool) if valid is None else valid
            valid[place] = ~padded
        if header.get("ModalityLUTSequence"):
            stored = pixels.apply_modality_lut(stored, header)
        if data is None:
            dtype = np.result_type(stored, np.float32) if stack.is_rescaled else stored.dtype
            data = np.empty((stored.shape[2], *geometry.shape[::-1]), dtype.newbyteorder("="))
        values = frame.mapping.apply(stored) if stack.is_rescaled else stored
        data[:, place] = np.moveaxis(values, 2, 0)
    assert data is not None
    for warning in {frame.mapping.warning for frame in stack.frames} - {""}:
        warn(f"{path} {warning}")
    data = data.transpose(0, 3, 2, 1)[None]
    return Volume(data, geometry, str(path), None if valid is None else valid.T)


def _padding(stored: Array, low: float, high: float) -> Booleans:
    """Some scanners declare a value that the image has too. Then it is padding from the rim in."""
    padded = (stored >= low) & (stored <= high)
    if not ((stored == high + 1) | (stored == low - 1)).any():
        return padded
    from scipy import ndimage

    return ~ndimage.binary_fill_holes(~padded)
