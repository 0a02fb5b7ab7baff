"""Write a label map as a DICOM Segmentation (SEG), through highdicom."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import highdicom
import numpy as np
from pydicom import uid
from pydicom.sr.coding import Code

from gpuseg.base import memory
from gpuseg.base.arrays import Array
from gpuseg.base.errors import InputError
from gpuseg.base.version import __version__
from gpuseg.io import colours
from gpuseg.io.formats.dicom import frames
from gpuseg.io.formats.dicom.derived import SERIES_NUMBER, plain_name, source_headers
from gpuseg.io.formats.dicom.frames import Frame

_TISSUE = Code("85756007", "SCT", "Tissue")
_ALGORITHM = Code("123103", "DCM", "Edge Detection")  # of DICOM's families, the nearest


def write(
    path: Path, labels: Array, source: Sequence[Frame], classes: Sequence[Mapping[str, Any]]
) -> None:
    """Write labels of shape (columns, rows, slices), whose slices are the frames of `source`.

    Segments that overlap are given as a mask for each, (segments, columns, rows, slices).
    """
    rows = [row for row in classes if row["index"]]
    # A binary SEG, which most viewers open, must number its segments 1, 2, ...
    is_binary = [row["index"] for row in rows] == list(range(1, len(rows) + 1))
    if len(source) > 1 and not source[0].is_placed:
        raise InputError(
            f"a DICOM-SEG places its frames by the position, orientation and pixel size of the "
            f"slices, and {source[0].path} lacks one of them; write .nii.gz or .seg.nrrd instead"
        )
    memory.require(4 * labels.size * labels.itemsize, "writing a DICOM-SEG")
    with frames.leniently():
        headers, planes = source_headers(source), labels.T
        if "NumberOfFrames" in headers[0] and len(headers) == 1:  # in the file's order of frames
            planes = np.zeros((int(headers[0].NumberOfFrames), *planes.shape[1:]), labels.dtype)
            planes[[frame.number for frame in source]] = labels.T
        try:
            segmentation = highdicom.seg.Segmentation(
                headers,
                np.ascontiguousarray(planes),
                "BINARY" if is_binary else "LABELMAP",
                [_segment(row) for row in rows],
                series_instance_uid=uid.generate_uid(None),
                series_number=SERIES_NUMBER,
                sop_instance_uid=uid.generate_uid(None),
                instance_number=1,
                manufacturer="gpuseg",
                manufacturer_model_name="gpuseg",
                software_versions=__version__,
                device_serial_number="none",
                content_label="GPUSEG",
                series_description="gpuseg labels",
                specific_character_set="ISO_IR 192",
            )
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"a DICOM-SEG cannot refer to the series of {source[0].path} ({error}); write "
                ".nii.gz or .seg.nrrd instead"
            ) from error
        segmentation.save_as(path)


def _segment(row: Mapping[str, Any]) -> Any:
    return highdicom.seg.SegmentDescription(
        row["index"],
        plain_name(row),
        _TISSUE,
        _TISSUE,
        "SEMIAUTOMATIC" if row.get("assisted") else "AUTOMATIC",
        highdicom.AlgorithmIdentificationSequence("gpuseg", _ALGORITHM, __version__),
        display_color=highdicom.color.CIELabColor.from_rgb(*colours.to_parts(row["color"])),
    )
