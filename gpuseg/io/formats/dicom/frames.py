"""What a DICOM header says of each of its frames."""

import io
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom
from pydicom import pixels, uid

from gpuseg.base.arrays import Array, Floats
from gpuseg.base.errors import InputError, ignoring
from gpuseg.io.formats.dicom import bits, values

_SIEMENS_TILES = (0x0019, 0x100A)
_CENTIMETRES = 3  # the code of that unit in an ultrasound region
_SPACINGS = (
    *("PixelSpacing", "ImagerPixelSpacing"),
    *("NominalScannedPixelSpacing", "ImagePlanePixelSpacing"),
)
_GROUPS = (
    *("PlanePositionSequence", "PlaneOrientationSequence", "PixelMeasuresSequence"),
    *("PixelValueTransformationSequence", "FrameContentSequence", "MREchoSequence"),
    *("MRImageFrameTypeSequence", "CardiacSynchronizationSequence"),
    "SegmentIdentificationSequence",
)
# What tells the frames at one position apart, in the order in which volumes are numbered.
_VOLUME_KEYS = (
    *("TemporalPositionIndex", "TemporalPositionIdentifier"),
    *("NominalCardiacTriggerDelayTime", "TriggerTime", "FrameReferenceTime", "EchoNumbers"),
    *("EffectiveEchoTime", "EchoTime", "AcquisitionNumber"),
)


class Frame(NamedTuple):
    path: Path
    header: bytes
    """Its file up to the pixels. A DICOM-SEG refers to it, even if the file is gone by then."""
    number: int
    """Its place in the file."""
    identity: tuple[Any, ...]
    """The same for the copies of a file."""
    series: tuple[float, str]
    title: str
    is_localizer: bool
    rank: tuple[Any, ...]
    """Orders the frames that share a position."""
    layout: tuple[int, ...]
    """Columns, rows, samples, bits and sign."""
    position: Floats
    has_position: bool
    """If not, `position` has at most the height along the normal, from the slice location."""
    directions: Floats
    """(2, 3): the unit vectors along a row and down a column, in LPS+."""
    has_directions: bool
    """If not, `directions` are those of an axial slice."""
    spacing: Floats
    """Along those two, or zeros if it is unknown."""
    thickness: float
    """The stated distance between slices or else their thickness, or 0 if it has neither."""
    has_slice_spacing: bool
    mapping: values.Mapping
    padding: tuple[float, float] | None
    is_segmentation: bool
    segment: int
    """The number of its segment, or 0 if it names none."""
    acquired: int
    """The number of images in its acquisition, or 0 if it is not stated."""

    @property
    def is_placed(self) -> bool:
        return self.has_position and self.has_directions and bool(self.spacing.all())

    @property
    def normal(self) -> Floats:
        return np.cross(*self.directions)


def leniently() -> AbstractContextManager[None]:
    """These libraries warn of each value that bends the standard, as most scanners' files do."""
    return ignoring("pydicom", "highdicom")


def dataset(file: Any, pixels: bool = False) -> Any:
    with leniently():
        header = pydicom.dcmread(file, stop_before_pixels=not pixels, force=True)
    if "TransferSyntaxUID" not in header.file_meta:
        plain = uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian
        header.file_meta.TransferSyntaxUID = plain[not header.original_encoding[0]]
    return header


def parsed(header: bytes) -> Any:
    return dataset(io.BytesIO(header))


def decoded(header: Any, frame: Frame) -> Array:
    try:
        with leniently():
            if header.BitsAllocated == 1:
                return bits.frame(header, frame.number)
            return pixels.pixel_array(header, index=frame.number)
    except MemoryError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())
        raise InputError(f"the pixels of {frame.path} cannot be decoded: {cause}") from error


def of_file(path: Path) -> list[Frame]:
    with path.open("rb") as file:
        header, length = dataset(file), file.tell()
        file.seek(0)
        start = file.read(length)
    with leniently():
        if not all(key in header for key in ("Rows", "Columns", "BitsAllocated")):
            kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
            if not len(header) or not kind or "Image" in kind.name:
                raise InputError(f"{path} is truncated or damaged: it ends before its image")
            return []
        if _is_mosaic(header):
            raise InputError(f"{path} is a mosaic of slices; convert it first, as dcm2niix does")
        count = int(header.get("NumberOfFrames") or 1)
        each = header.get("PerFrameFunctionalGroupsSequence")
        if count != len(each) if each else count > path.stat().st_size:
            raise InputError(
                f"{path} is damaged: it does not hold the {count} frames that it states"
            )
        shared = _groups((header.get("SharedFunctionalGroupsSequence") or [{}])[0])
        rest = [*shared, header, *(header.get("DetectorInformationSequence") or [])[:1]]
        return [
            _frame(path, start, header, index, _groups(each[index]) if each else [], rest)
            for index in range(count)
        ]


def _is_mosaic(header: Any) -> bool:
    """Siemens and United Imaging tile the slices of a volume into one picture."""
    if len(header.get("PerFrameFunctionalGroupsSequence") or ()) > 1:  # the word is left over
        return False
    has_tiles = _SIEMENS_TILES in header and "SIEMENS MR HEADER" in str(header.get((0x19, 0x10)))
    return has_tiles or bool({"MOSAIC", "VFRAME"} & set(header.get("ImageType") or ()))


def _groups(item: Any) -> list[Any]:
    return [*(sequence[0] for name in _GROUPS if (sequence := item.get(name))), item]


def _frame(
    path: Path, start: bytes, header: Any, index: int, per_frame: list[Any], rest: list[Any]
) -> Frame:
    def ask(*keys: str, default: Any = None) -> Any:
        """A frame's own value comes before that of its file."""
        values = (source.get(key) for key in keys for source in (*per_frame, *rest))
        return next((value for value in values if value is not None and value != ""), default)

    def numbers(*keys: str, default: Any = 0) -> Floats:
        return np.array(ask(*keys, default=default), float).ravel()

    directions = numbers("ImageOrientationPatient", default=(0,) * 6).reshape(2, 3)
    has_directions = bool(np.cross(*directions).any())
    directions = directions if has_directions else np.eye(3)[:2]
    normal = np.cross(*directions)
    position = numbers("ImagePositionPatient", default=numbers("SliceLocation")[0] * normal)
    if not any("ImagePositionPatient" in source for source in per_frame):
        position = position + _offset(header, index) * normal
    kinds = [str(kind) for kind in np.ravel(ask("FrameType", "ImageType", default=()))]
    instance = numbers("InstanceNumber")[0]
    sizes = ("Columns", "Rows", "SamplesPerPixel", "BitsAllocated", "PixelRepresentation")
    between = abs(numbers("SpacingBetweenSlices")[0])
    return Frame(
        path,
        start,
        index,
        identity=(ask("SOPInstanceUID", default=path), instance, index, *position),
        series=(numbers("SeriesNumber")[0], str(ask("SeriesInstanceUID", default=""))),
        title=str(ask("SeriesDescription", "Modality", default="")),
        is_localizer="LOCALIZER" in kinds,
        rank=(kinds[2:4], *(numbers(key)[0] for key in _VOLUME_KEYS), instance, index),
        layout=tuple(int(header.get(key) or 0) for key in sizes),
        position=position,
        has_position=ask("ImagePositionPatient") is not None,
        directions=directions,
        has_directions=has_directions,
        spacing=numbers(*_SPACINGS, default=_ultrasound_spacing(header))[::-1],
        thickness=between or abs(numbers("SliceThickness")[0]),
        has_slice_spacing=bool(between),
        mapping=values.mapping(
            numbers("RescaleSlope", "DoseGridScaling", default=1)[0] or 1.0,
            numbers("RescaleIntercept")[0],
            ask("RealWorldValueMappingSequence", default=()),
        ),
        padding=values.padding(header),
        is_segmentation="SegmentSequence" in header,
        segment=int(numbers("ReferencedSegmentNumber")[0]),
        acquired=int(numbers("ImagesInAcquisition")[0]),
    )


def _ultrasound_spacing(header: Any) -> tuple[float, float]:
    """Return the pixel size in mm, between rows and columns, if all spatial regions share one."""
    sizes = {
        (10 * abs(region.get("PhysicalDeltaY") or 0), 10 * abs(region.get("PhysicalDeltaX") or 0))
        for region in header.get("SequenceOfUltrasoundRegions") or ()
        if region.get("PhysicalUnitsXDirection") == _CENTIMETRES
        and region.get("PhysicalUnitsYDirection") == _CENTIMETRES
    }
    return sizes.pop() if len(sizes) == 1 else (0, 0)


def _offset(header: Any, index: int) -> float:
    """Return how far a frame lies from the first, in the older kinds of file with several."""
    if not index:
        return 0.0
    if offsets := header.get("GridFrameOffsetVector") or header.get("SliceLocationVector"):
        return float(offsets[index]) - float(offsets[0])
    place = header.SliceVector[index] - 1 if header.get("SliceVector") else index
    is_film = "FrameTime" in header or "FrameTimeVector" in header
    return 0.0 if is_film else place * float(header.get("SpacingBetweenSlices") or 0)
