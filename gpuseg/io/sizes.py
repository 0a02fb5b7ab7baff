"""Tell about how large an image is, without reading its voxels."""

import math
import zipfile
from pathlib import Path

from gpuseg.io import folders, reading
from gpuseg.io.formats import itk_files, nifti
from gpuseg.io.volume import SeriesError


def count_values(path: Path) -> int:
    """Return the voxels times the channels and frames. For DICOM and archives it is a guess."""
    kind = reading.kind_of(path)
    with reading.reporting(path):
        if kind == "nifti":
            with nifti.opened(path, verify=False) as image:
                return math.prod(map(int, image.shape))
        if kind == "tiff":
            import tifffile

            with tifffile.TiffFile(path) as file:
                return sum(series.size for series in file.series)
        if kind == "picture":
            from gpuseg.io.formats import pictures

            return pictures.count_values(path)
        if kind == "slices":
            files = folders.contents(path).files
            return len(files) * count_values(files[0])
        if kind == "zarr":
            from gpuseg.io.formats import zarrs

            return sum(math.prod(scene.array.shape) for scene in zarrs.open_scenes(path))
        if kind.endswith("ImageIO"):
            fields = itk_files.fields(path)
            return math.prod(map(int, (fields.get("sizes") or fields["DimSize"]).split()))
        if kind in ("zip", "npz"):
            with zipfile.ZipFile(path) as archive:
                return sum(member.file_size for member in archive.infolist())
        # A value of 16 bits, compressed without loss, takes about a byte.
        return sum(file.stat().st_size for file in reading.files_behind(path))


def count_frames(path: Path) -> int:
    """Return the time points of a movie. Only formats that cannot tell otherwise are read."""
    kind = reading.kind_of(path)
    with reading.reporting(path):
        if kind == "nifti":
            with nifti.opened(path, verify=False) as image:
                return int((*image.shape[3:4], 1)[0])
        if kind == "tiff":
            from gpuseg.io.formats import tiff

            return tiff.count_frames(path)
        if kind == "zarr":
            from gpuseg.io.formats import zarrs

            return sum(scene.frames for scene in zarrs.open_scenes(path))
    try:
        return len(reading.read(path).data)
    except SeriesError as error:
        return error.count
