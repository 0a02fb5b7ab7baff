"""`gpuseg.load`: read a file as the command does."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gpuseg.base import checks
from gpuseg.base.channels import index_of
from gpuseg.base.errors import InputError
from gpuseg.io import legends, marks, reading
from gpuseg.io.segments import chosen_labels
from gpuseg.io.volume import Volume
from gpuseg.reports.report import check_names


def load(
    path: str | os.PathLike[str],
    *,
    volume: int | None = None,
    channels: bool = False,
    channel: int | str | None = None,
    labels: bool = False,
    structure: str | Sequence[str] | None = None,
) -> Volume:
    """Read an image with its geometry, for `segment`, `refine` or `compare`.

    Parameters
    ----------
    path : path
        A file or folder in any format that the command reads, such as NIfTI, a DICOM series, NRRD,
        TIFF, OME-Zarr or PNG.
    volume : int, optional
        Which volume of a series to read, counted from 0, as with ``--volume``.
    channels : bool
        Whether the volumes of a series are the channels of one image, as with ``--channels``.
    channel : int or str, optional
        The one channel to keep, by its name or its number from 0, as with ``--channel``.
    labels : bool
        Whether the file is a mask, strokes or a label map. A picture with a palette then gives its
        indices instead of its colours.
    structure : str or list of str, optional
        The names of the structures to read from an RTSTRUCT, a DICOM-SEG, Slicer's file, or a label
        map with a table of names beside it.

    Returns
    -------
    image
        It can be passed wherever a nibabel image can. Its `affine` maps voxels to RAS millimetres,
        and is None if the file does not say where it lies. `numpy.asarray` gives its voxels, with
        any channels last.

    Examples
    --------
    >>> import gpuseg
    >>> image = gpuseg.load("data_samples/ct.dcm")
    >>> gpuseg.segment(image, 3).to_nifti().shape
    (128, 128, 1)
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file or a folder, but is a {type(path).__name__}")
    channels, labels = checks.flag(channels, "channels"), checks.flag(labels, "labels")
    if volume is not None:
        volume = checks.integer(volume, "volume", 0, 2**31)
        if channels:
            raise InputError("volume and channels exclude each other; give one")
    names = check_names([structure] if isinstance(structure, str) else structure) or ()
    path = Path(path)
    image = reading.read(path, indices=labels or bool(names), index=volume, channels=channels)
    if names and channels and image.segments is None and len(image.data[0]) == len(image.legend):
        wanted = sorted(chosen_labels(image.legend, names, image.name))  # a map for each segment
        maps = image.data[:, [sorted(image.legend).index(label) for label in wanted]]
        image = replace(image, data=maps, legend={label: image.legend[label] for label in wanted})
    elif names and not legends.of(image):
        raise InputError(f"{path} has no named structures, so structure= cannot choose one")
    else:
        (image,) = marks.chosen([image], names)
    if channel is not None:
        image = image.channel(index_of(channel, image.names, image.name))
    return image.with_source(
        image.name, tuple(file.absolute() for file in reading.files_behind(path))
    )
