"""What a DICOM-SEG and a structure set take from the series that they refer to."""

import re
import unicodedata
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

from pydicom import Dataset

from gpuseg.io.formats.dicom import frames
from gpuseg.io.formats.dicom.frames import Frame

SERIES_NUMBER = 900
_MAX_NAME = 64
_DATE = r"[12]\d{3}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
# The standard requires these but lets them be empty. Anonymisers often remove or spoil them.
MAY_BE_EMPTY = {
    "PatientID": ("LO", ".*"),
    "PatientName": ("PN", ".*"),
    "PatientBirthDate": ("DA", _DATE),
    "PatientSex": ("CS", "[MFO]"),
    "AccessionNumber": ("SH", ".*"),
    "StudyID": ("SH", ".*"),
    "StudyDate": ("DA", _DATE),
    "StudyTime": ("TM", r"([01]\d|2[0-3])([0-5]\d){0,2}(\.\d{1,6})?"),
}


def source_headers(source: Sequence[Frame]) -> list[Any]:
    """Return the header of each source file, completed with what highdicom needs."""
    first, headers = source[0], list[Any]()
    step = float((source[-1].position - first.position) @ first.normal) / max(1, len(source) - 1)
    seed = uuid.uuid5(uuid.NAMESPACE_OID, first.series[1] or str(first.identity[0]))
    reference = f"2.25.{seed.int}" if first.is_placed else None
    for instance in {frame.path: frame.header for frame in source}.values():
        header = frames.parsed(instance)
        header.decode()  # names are copied into a file with another character set
        for key, (kind, form) in MAY_BE_EMPTY.items():
            if key not in header or not re.fullmatch(form, str(header.get(key))):
                header.add_new(key, kind, None)
        if reference and not header.get("FrameOfReferenceUID"):
            header.FrameOfReferenceUID = reference
        measures = _shared_measures(header, first) or header
        if "PixelSpacing" in measures:
            measures.SliceThickness = measures.get("SliceThickness") or f"{step or 1:.8g}"
            # A reader places the frames by this, and a scanner's value can be wrong.
            measures.SpacingBetweenSlices = f"{step or first.thickness or 1:.8g}"
        if headers and "ImageOrientationPatient" in header:  # they may differ in their last digits
            header.ImageOrientationPatient = headers[0].ImageOrientationPatient
            header.PixelSpacing = headers[0].get("PixelSpacing")
        headers.append(header)
    return headers


def _shared_measures(header: Any, first: Frame) -> Any:
    """Move an enhanced file's pixel size and orientation to its shared groups, and return the size.

    highdicom looks for them only there, whereas Philips and Siemens repeat them in each frame.
    """
    if not (each := header.get("PerFrameFunctionalGroupsSequence")):
        return None
    header.SharedFunctionalGroupsSequence = header.get("SharedFunctionalGroupsSequence") or [
        Dataset()
    ]
    shared, per_frame = (
        header.SharedFunctionalGroupsSequence[0],
        each[min(first.number, len(each) - 1)],
    )
    for key in ("PixelMeasuresSequence", "PlaneOrientationSequence"):
        if per_frame.get(key):
            shared[key] = per_frame[key]
        for groups in each:
            groups.pop(key, None)
    return (shared.get("PixelMeasuresSequence") or [None])[0]


def plain_name(row: Mapping[str, Any]) -> str:
    """Return a class's name as DICOM allows it: short, with no backslash or control character."""
    letters = (" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in row["name"])
    name = " ".join("".join(letters).replace("\\", "/").split())
    return name.encode()[:_MAX_NAME].decode(errors="ignore").strip() or f"class_{row['index']}"
