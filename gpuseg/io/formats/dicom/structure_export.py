"""Write a label map as an RT Structure Set (RTSTRUCT), as DICOM PS3.3 A.19 defines it."""

import datetime
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

from gpuseg.base.arrays import Array, Floats
from gpuseg.base.errors import InputError
from gpuseg.base.version import __version__
from gpuseg.io import colours
from gpuseg.io.formats.dicom import derived, frames
from gpuseg.io.formats.dicom.frames import Frame
from gpuseg.morphometry import contours

_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"  # what planning systems expect in a reference to a study
_COPIED = (*derived.MAY_BE_EMPTY, "StudyInstanceUID", "FrameOfReferenceUID")


def write(
    path: Path, labels: Array, source: Sequence[Frame], classes: Sequence[Mapping[str, Any]]
) -> None:
    """Write labels of shape (columns, rows, slices), whose slices are the frames of `source`."""
    if not source[0].is_placed:
        raise InputError(
            f"a structure set has its contours in the patient's coordinates, and {source[0].path} "
            "lacks its position, orientation or pixel size"
        )
    with frames.leniently():
        files = dict(
            zip(dict.fromkeys(f.path for f in source), derived.source_headers(source), strict=True)
        )
        first = files[source[0].path]
        needed = ("StudyInstanceUID", "SeriesInstanceUID", "SOPClassUID", "SOPInstanceUID")
        if missing := [
            key for key in needed for instance in files.values() if not instance.get(key)
        ]:
            raise InputError(
                f"a structure set cannot refer to {source[0].path}: it has no {missing[0]}"
            )
        dataset = _described(first, [_item(**_instance(instance)) for instance in files.values()])
        rows = [row for row in classes if row["index"]]
        outlines = _outlines(labels, source, files, [row["index"] for row in rows])
        dataset.StructureSetROISequence = [_roi(row, first.FrameOfReferenceUID) for row in rows]
        dataset.ROIContourSequence = [
            _item(
                ReferencedROINumber=row["index"],
                ROIDisplayColor=list(colours.to_parts(row["color"])),
                **({"ContourSequence": sequence} if (sequence := outlines[row["index"]]) else {}),
            )
            for row in rows
        ]
        dataset.RTROIObservationsSequence = [
            _item(
                ObservationNumber=row["index"],
                ReferencedROINumber=row["index"],
                RTROIInterpretedType=None,
                ROIInterpreter=None,
            )
            for row in rows
        ]
        dataset.file_meta = FileMetaDataset()
        # An explicit value representation would limit a contour to 64 kB.
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
        dataset.save_as(path, enforce_file_format=True)


def _item(**tags: Any) -> Dataset:
    item = Dataset()
    item.update(tags)
    return item


def _instance(header: Any) -> dict[str, Any]:
    return {
        "ReferencedSOPClassUID": header.SOPClassUID,
        "ReferencedSOPInstanceUID": header.SOPInstanceUID,
    }


def _described(first: Any, images: list[Dataset]) -> Dataset:
    now = datetime.datetime.now()
    series = _item(SeriesInstanceUID=first.SeriesInstanceUID, ContourImageSequence=images)
    study = _item(
        ReferencedSOPClassUID=_STUDY_CLASS,
        ReferencedSOPInstanceUID=first.StudyInstanceUID,
        RTReferencedSeriesSequence=[series],
    )
    frame = _item(FrameOfReferenceUID=first.FrameOfReferenceUID, RTReferencedStudySequence=[study])
    return _item(
        **{key: first.get(key) for key in _COPIED},
        **dict.fromkeys(("ReferringPhysicianName", "OperatorsName", "PositionReferenceIndicator")),
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=uid.RTStructureSetStorage,
        SOPInstanceUID=uid.generate_uid(None),
        Modality="RTSTRUCT",
        SeriesInstanceUID=uid.generate_uid(None),
        SeriesNumber=derived.SERIES_NUMBER + 1,
        SeriesDescription="gpuseg structures",
        InstanceNumber=1,
        Manufacturer="gpuseg",
        SoftwareVersions=__version__,
        StructureSetLabel="GPUSEG",
        StructureSetDate=f"{now:%Y%m%d}",
        StructureSetTime=f"{now:%H%M%S}",
        ReferencedFrameOfReferenceSequence=[frame],
        ApprovalStatus="UNAPPROVED",
    )


def _roi(row: Mapping[str, Any], reference: str) -> Dataset:
    return _item(
        ROINumber=row["index"],
        ReferencedFrameOfReferenceUID=reference,
        ROIName=derived.plain_name(row),
        ROIGenerationAlgorithm=None,
    )


def _outlines(
    labels: Array, source: Sequence[Frame], files: Mapping[Path, Any], wanted: list[int]
) -> dict[int, list[Dataset]]:
    from scipy import ndimage

    by_label: dict[int, list[Dataset]] = {label: [] for label in wanted}
    for plane, frame in zip(labels.T, source, strict=True):
        image = _instance(files[frame.path])
        if "NumberOfFrames" in files[frame.path]:
            image["ReferencedFrameNumber"] = frame.number + 1
        axes = (frame.directions * frame.spacing[:, None])[::-1]
        for label, box in enumerate(ndimage.find_objects(plane), 1):
            for polygon in (
                contours.polygons(plane[box] == label) if box and label in by_label else ()
            ):
                points = frame.position + (polygon + [part.start for part in box]) @ axes
                by_label[label].append(_contour(points, image))
    return by_label


def _contour(points: Floats, image: dict[str, Any]) -> Dataset:
    contour = _item(
        ContourImageSequence=[_item(**image)],
        ContourGeometricType="CLOSED_PLANAR",
        NumberOfContourPoints=len(points),
    )
    # As text, since pydicom would make an object of each number.
    text = "\\".join(map("{:.9g}".format, np.round(points, 8).ravel().tolist())).encode()
    text += b" " * (len(text) % 2)
    tag = Tag("ContourData")
    contour[tag] = RawDataElement(tag, "DS", len(text), text, 0, True, True)
    contour.set_original_encoding(True, True, contour._character_set)
    return contour
