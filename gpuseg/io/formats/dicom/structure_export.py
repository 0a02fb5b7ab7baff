"""Write a label map as an RT Structure Set (RTSTRUCT), as DICOM PS3.3 A.19 defines it."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

from gpuseg.base.arrays import Floats
from gpuseg.base.errors import InputError
from gpuseg.base.version import __version__
from gpuseg.io import colours
from gpuseg.io.formats.dicom import derived, frames
from gpuseg.io.formats.dicom.frames import Frame
from gpuseg.io.segments import Layer
from gpuseg.morphometry import contours

_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"  # what planning systems expect in a reference to a study
_TYPES = (
    *(
        "EXTERNAL",
        "PTV",
        "CTV",
        "GTV",
        "TREATED_VOLUME",
        "IRRAD_VOLUME",
        "OAR",
        "BOLUS",
        "AVOIDANCE",
    ),
    *("ORGAN", "MARKER", "REGISTRATION", "ISOCENTER", "CONTRAST_AGENT", "CAVITY", "BRACHY_CHANNEL"),
    *("BRACHY_ACCESSORY", "BRACHY_SRC_APP", "BRACHY_CHNL_SHLD", "SUPPORT", "FIXATION"),
    *("DOSE_REGION", "CONTROL", "DOSE_MEASUREMENT"),
)
_PATIENT_GROUPS = 0x0010, 0x0012  # the patient, and any clinical trial and de-identification
_OF_THE_STUDY = (
    *("StudyDescription", "ReferringPhysicianName", "IssuerOfAccessionNumberSequence"),
    *("ProcedureCodeSequence", "AdmittingDiagnosesDescription", "PositionReferenceIndicator"),
)
_COPIED = (*derived.MAY_BE_EMPTY, "StudyInstanceUID", "FrameOfReferenceUID")


def write(
    path: Path,
    masks: Sequence[Layer],
    source: Sequence[Frame],
    classes: Sequence[Mapping[str, Any]],
) -> None:
    """Write a mask for each class, on the grid (columns, rows, slices) of `source`."""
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
        rows, planes = classes, _planes(source)
        dataset.StructureSetROISequence = [_roi(row, first.FrameOfReferenceUID) for row in rows]
        dataset.ROIContourSequence = [
            _item(
                ReferencedROINumber=row["index"],
                ROIDisplayColor=list(colours.to_parts(row["color"])),
                ContourSequence=[*_outlines(mask, source, files)],
                SourcePixelPlanesCharacteristicsSequence=[planes],
            )
            for row, mask in zip(rows, masks, strict=True)
        ]
        dataset.RTROIObservationsSequence = [
            _item(
                ObservationNumber=row["index"],
                ReferencedROINumber=row["index"],
                RTROIInterpretedType=row.get("type"),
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
    dataset = _item(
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
    for element in first:
        if element.tag.group in _PATIENT_GROUPS or element.keyword in _OF_THE_STUDY:
            dataset.add(element)
    return dataset


def _roi(row: Mapping[str, Any], reference: str) -> Dataset:
    return _item(
        ROINumber=row["index"],
        ReferencedFrameOfReferenceUID=reference,
        ROIName=derived.plain_name(row),
        ROIGenerationAlgorithm=None,
    )


def _planes(source: Sequence[Frame]) -> Dataset:
    """Describe the slices, so that a reader without the image knows how thick each is."""
    first = source[0]
    step = abs((source[-1].position - first.position) @ first.normal) / max(1, len(source) - 1)
    header = frames.parsed(first.header)

    def texts(values: Any) -> list[str]:
        return [f"{value:.9g}" for value in np.ravel(values)]

    return _item(
        PixelSpacing=texts(first.spacing),
        SpacingBetweenSlices=f"{step or first.thickness or 1:.9g}",
        ImageOrientationPatient=texts(first.directions),
        ImagePositionPatient=texts(first.position),
        NumberOfFrames=len(source),
        Rows=header.Rows,
        Columns=header.Columns,
    )


def _outlines(mask: Layer, source: Sequence[Frame], files: Mapping[Path, Any]) -> Iterator[Dataset]:
    corner = mask.box[1].start, mask.box[0].start
    for plane, frame in zip(mask.values.T, source[mask.box[2]], strict=True):
        image = _instance(files[frame.path])
        if "NumberOfFrames" in files[frame.path]:
            image["ReferencedFrameNumber"] = frame.number + 1
        axes = (frame.directions * frame.spacing[:, None])[::-1]
        for polygon in contours.polygons(plane) if plane.any() else ():
            yield _contour(frame.position + (polygon + corner) @ axes, image)


def check_types(types: Sequence[str], count: int) -> list[str | None]:
    """Return the RT ROI Interpreted Type of each structure. An empty one stays without."""
    if len(types) != count:
        raise InputError(
            f"--types has {len(types)} entries for {count} structures; give one for each"
        )
    if unknown := [kind for kind in types if kind and kind.upper() not in _TYPES]:
        raise InputError(f"{unknown[0]!r} is no type of a structure; those are {', '.join(_TYPES)}")
    return [kind.upper() or None for kind in types]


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
