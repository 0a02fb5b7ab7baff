"""NIfTI and MGH, through nibabel."""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import imageglobals, spatialimages

from gpuseg.base import memory
from gpuseg.base.arrays import Array, as_real_array
from gpuseg.base.errors import InputError, warn
from gpuseg.io.compression import is_zipped, open_input
from gpuseg.io.geometry.affines import Geometry, usable_affine
from gpuseg.io.volume import Volume, check_index

_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # metres and microns, by the low bits of xyzt_units
_SAME_PLACE_MM = 0.2
_CIFTI_INTENTS = range(3000, 3100)
_MAX_GZIP_RATIO = 1040  # deflate cannot do better
_TRANSFORM_FIELDS = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)


def header_version(start: bytes) -> int | None:
    """Return 1 or 2 if these are the first bytes of a NIfTI or Analyze header."""
    sizes = {int.from_bytes(start[:4], order) for order in ("little", "big")}  # type: ignore[arg-type]
    return 1 if 348 in sizes else 2 if 540 in sizes else None


def pair_of(path: Path) -> tuple[Path, Path] | None:
    """Return the header and the data file, if `path` is named like one of a pair."""
    name = path.name.lower().removesuffix(".gz")
    if not name.endswith((".hdr", ".img")):
        return None
    stem = path.name[: len(name) - 4]

    def find(ending: str) -> Path:
        if name.endswith(ending):
            return path
        endings = (
            [f"{ending}.gz", ending] if len(name) < len(path.name) else [ending, f"{ending}.gz"]
        )
        spellings = [path.with_name(stem + e) for end in endings for e in (end, end.upper())]
        for spelling in spellings:
            if spelling.is_file() or spelling.is_symlink():
                return spelling
        raise InputError(f"{path} is one of a pair, but {spellings[0].name} is not beside it")

    return find(".hdr"), find(".img")


@contextmanager
def opened(path: Path, verify: bool = True) -> Iterator[Any]:
    """Give the nibabel image of a file, with its data still unread."""
    header_path, data_path = pair_of(path) or (path, path)
    with ExitStack() as stack:
        header, data = (stack.enter_context(open_input(part)) for part in (header_path, data_path))
        start = header.read(540)
        header.seek(0)
        kind = _image_class(start, header_path != data_path, path)
        files: dict[str, Any] = (
            {"header": header, "image": data} if header_path != data_path else {"image": data}
        )
        if kind is nib.Spm2AnalyzeImage:
            files["mat"] = str(header_path.with_suffix(".mat"))
        stack.enter_context(_without_log())
        image = kind.from_file_map(kind.make_file_map(files), mmap=False)
        image.extra["raw_header"] = start
        if min(image.shape, default=0) < 1:
            raise InputError(f"{path} has no voxels: its header gives the shape {image.shape}")
        needed = math.prod(map(int, image.shape)) * image.get_data_dtype().itemsize
        ratio = _MAX_GZIP_RATIO if is_zipped(data_path) else 1
        if image.dataobj.offset + needed > ratio * data_path.stat().st_size:
            raise InputError(
                f"{data_path} is truncated or damaged: its header promises "
                f"{' x '.join(map(str, image.shape))} voxels, more than the file holds"
            )
        yield image
        while verify and ratio > 1 and data.read(1 << 20):  # gzip's checksum comes last
            pass


def read(path: Path, frame: int | None = None) -> Volume:
    with opened(path) as image:
        scaled = (image.dataobj.slope, image.dataobj.inter) != (1, 0)
        size = math.prod(map(int, image.shape)) * (image.get_data_dtype().itemsize + 8 * scaled)
        frames = int((*image.shape[3:4], 1)[0])
        if frame is not None:
            check_index(frame, frames, str(path))
        memory.require(size if frame is None else size // frames, f"reading {path}")
        return from_image(image, str(path), frame if frames > 1 else None)


def _image_class(start: bytes, paired: bool, path: Path) -> Any:
    version = header_version(start)
    if version is None:
        if paired:
            raise InputError(f"{path} does not come with a NIfTI or Analyze header")
        return nib.MGHImage
    if len(start) < (348, 540)[version - 1]:
        raise InputError(f"{path} is truncated: it ends inside its header")
    if version == 2:
        return nib.Nifti2Pair if paired else nib.Nifti2Image
    if paired and start[344:347] not in (b"ni1", b"n+1"):
        return nib.Spm2AnalyzeImage
    return nib.Nifti1Pair if paired else nib.Nifti1Image


@contextmanager
def _without_log() -> Iterator[None]:
    """nibabel prints what it repairs in a header. The repairs that matter are checked here."""

    def silence(_: logging.LogRecord) -> bool:
        return False

    imageglobals.logger.addFilter(silence)
    try:
        yield
    finally:
        imageglobals.logger.removeFilter(silence)


def from_image(image: Any, name: str, frame: int | None = None) -> Volume:
    """Convert a nibabel image, or one `frame` of it."""
    geometry = geometry_of(image, name)
    data = np.asanyarray(image.dataobj if frame is None else image.dataobj[:, :, :, frame])
    if data.dtype.names:  # RGB, or RGBA whose opacity is not an intensity
        data = np.stack([data[colour] for colour in data.dtype.names[:3]], axis=-1)
    if data.dtype.kind == "c":
        raise InputError(f"{name} has complex values; save their magnitude and segment that")
    frames = image.shape[3] if len(image.shape) > 3 and frame is None else 1
    data = as_real_array(data, name).reshape(*geometry.shape, frames, -1)
    return Volume(np.moveaxis(data, (-2, -1), (0, 1)), geometry, name)


def geometry_of(image: Any, name: str) -> Geometry:
    header = image.header
    is_nifti = isinstance(header, nib.Nifti1Header)
    if not isinstance(image, spatialimages.SpatialImage) or (
        is_nifti and int(header["intent_code"]) in _CIFTI_INTENTS
    ):
        raise InputError(
            f"{name} is CIFTI or surface data, not an image on a grid; extract a volume from it "
            "first, as wb_command -cifti-separate does"
        )
    shape = tuple(map(int, image.shape[:3]))
    if len(shape) < 2:
        raise InputError(f"{name} has shape {shape}; an image has two or three axes")

    if isinstance(image, nib.MGHImage) and image.extra.get("raw_header", b"")[28:30] == b"\0\0":
        return Geometry(shape)  # its flag for a valid geometry is off, and nibabel fills one in
    affine, mm = image.affine, 1.0
    if is_nifti:
        mm = _MM_PER_UNIT.get(int(header["xyzt_units"]) % 8, 1.0)
    if is_nifti and not _is_oriented(image):
        affine = None
    elif isinstance(header, nib.AnalyzeHeader) and not is_nifti:
        affine = _analyze_affine(image, name)
    zooms = np.abs(np.array(header.get_zooms()[: len(shape)], float))
    zooms[_stored_as_zero(image)[: len(shape)] | ~np.isfinite(zooms)] = 0
    # A qform is built from the zooms, so only an sform knows anything that they do not.
    if affine is not None and (not is_nifti or header["sform_code"]):
        lengths = np.nan_to_num(np.linalg.norm(affine[:3, : len(shape)], axis=0), posinf=0)
        differs = (abs(lengths - zooms) > 1e-3 * zooms) & (lengths > 0)
        # For a tilted gantry, converters give the distance between the slices' planes.
        is_tilted = differs.sum() == 1 and len(shape) == 3 and np.isfinite(affine).all()
        is_tilted = is_tilted and math.isclose(
            abs(np.linalg.det(affine[:3, :3])), zooms.prod(), rel_tol=1e-3
        )
        if (differs & (zooms != 0) & (zooms != 1)).any() and not is_tilted:
            warn(
                f"{name} has a voxel size of {zooms.round(4).tolist()} in its header but "
                f"{lengths.round(4).tolist()} in its affine; taking the header's"
            )
        else:  # 0, or the 1 that tools write when they know none
            zooms = np.where(differs, lengths, zooms)
    affine = usable_affine(affine, len(shape))
    if affine is not None:
        affine[:3] *= mm
    return Geometry(shape, tuple((zooms * mm).tolist()), affine, _transforms(image, affine))


def conflicting_forms(geometry: Geometry) -> tuple[Array, Array] | None:
    """Return the qform and the sform in mm, if a header has both and they place it differently."""
    header = geometry.header
    if not (isinstance(header, nib.Nifti1Header) and header["qform_code"] and header["sform_code"]):
        return None
    try:
        forms = np.array([header.get_qform(), header.get_sform()])
    except (ValueError, spatialimages.HeaderDataError):  # its quaternion is no rotation
        return None
    forms[:, :3] *= _MM_PER_UNIT.get(int(header["xyzt_units"]) % 8, 1.0)
    farthest = abs(forms[0] - forms[1])[:3] @ [*(*geometry.shape, 1)[:3], 1]
    return (forms[0], forms[1]) if farthest.max() > _SAME_PLACE_MM else None


def itk_affine(geometry: Geometry) -> Array | None:
    """Return where ITK and ANTs place the file. They prefer the qform to an aligned sform."""
    if (forms := conflicting_forms(geometry)) is None:
        return geometry.affine
    axes = forms[1][:3, :3] / np.linalg.norm(forms[1][:3, :3], axis=0)
    is_scanners = geometry.header["sform_code"] == 1
    return forms[int(is_scanners and np.allclose(axes.T @ axes, np.eye(3), atol=1e-3))]


def _analyze_affine(image: Any, name: str) -> Array | None:
    """An Analyze header has no orientation. Only SPM's .mat file beside it does."""
    if image.affine is None or np.allclose(image.affine, _unoriented(image).get_base_affine()):
        return None
    if np.allclose(image.affine, image.header.get_best_affine()):
        warn(
            f"{name} is an Analyze file with an origin but no orientation; its first axis is taken "
            "to run to the left, as in SPM, so check left and right"
        )
    return image.affine


def _unoriented(image: Any) -> Any:
    """Return a NIfTI header that has just the voxel size, and opens where `image` does."""
    header = nib.Nifti1Header()
    header.set_data_shape(image.shape[:3])
    header.set_zooms(np.abs(image.header.get_zooms()[:3]))
    header.set_xyzt_units("mm")
    return header


def _is_oriented(image: Any) -> bool:
    header = image.header
    return isinstance(header, nib.Nifti1Header) and bool(
        header["sform_code"] or header["qform_code"]
    )


def _transforms(image: Any, affine: Array | None) -> Any:
    if not isinstance(image.header, nib.Nifti1Header):
        return _unoriented(image) if affine is None else None
    header = image.header.copy()
    placed = image.affine is not None and _is_oriented(image)
    if placed and not np.allclose(image.affine, header.get_best_affine(), equal_nan=True):
        header.set_sform(image.affine)  # the affine was edited in memory
    return header


def _stored_as_zero(image: Any) -> Array:
    """Tell which voxel sizes are 0 in the file. On loading, nibabel replaces those by 1."""
    header, start = image.header, image.extra.get("raw_header")
    if isinstance(header, nib.AnalyzeHeader):
        holder = image.file_map.get("header") or image.file_map["image"]
        if start is None and holder.filename and Path(holder.filename).is_file():
            with open_input(Path(holder.filename)) as stream:
                start = stream.read(540)
        if start is not None and header_version(start) and len(start) >= header.sizeof_hdr:
            stored = type(header)(start[: header.sizeof_hdr], check=False)["pixdim"][1:4]
            return (stored == 0) & (header["pixdim"][1:4] == 1)
    return np.zeros(3, bool)


def to_image(data: Array, geometry: Geometry, spacing: tuple[float, ...], intent: str) -> Any:
    """Return a NIfTI image of (*grid) or (*grid, n), placed exactly as the input was."""
    source, ndim = geometry.header, len(geometry.shape)
    if data.ndim > ndim:
        data = data.reshape(*(*geometry.shape, 1)[:3], -1)
    wide = isinstance(source, nib.Nifti2Header) or max(data.shape) > 32767
    image = (nib.Nifti2Image if wide else nib.Nifti1Image)(data, None, dtype=data.dtype)
    header = image.header
    if source is not None:
        for key in _TRANSFORM_FIELDS:
            header[key] = source[key]
        header["xyzt_units"] = int(source["xyzt_units"]) % 8
        header["pixdim"][:4] = source["pixdim"][:4]
        mm = _MM_PER_UNIT.get(int(header["xyzt_units"]), 1.0)
        for axis, side in enumerate(geometry.spacing or ()):
            if (
                not side
                or not 0 < source["pixdim"][axis + 1] < math.inf
                or not source["qform_code"]
            ):
                header["pixdim"][axis + 1] = (side or spacing[axis]) / mm
    else:
        affine = geometry.placement(spacing)
        header.set_sform(affine, "scanner")
        header.set_qform(affine, "scanner")
        if not np.allclose(header.get_qform(), affine, atol=1e-3):  # a qform cannot shear
            header["qform_code"] = 0
        if geometry.affine is None and geometry.is_itk:
            header["sform_code"] = header["qform_code"] = 0
        header.set_xyzt_units("mm")
    header.set_intent(intent)
    return image
