"""FSL's conventions for files: names without an ending, and the format in FSLOUTPUTTYPE."""

import io
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib

from gpuseg.base.arrays import Array
from gpuseg.base.errors import InputError
from gpuseg.io import atomic, compression
from gpuseg.io.formats import nifti
from gpuseg.io.geometry.affines import Geometry

_ENDINGS = (".nii.gz", ".nii", ".hdr", ".hdr.gz")


def base_of(path: Path) -> str:
    return re.sub(r"\.(nii|hdr|img)(\.gz)?$", "", str(path))


def find(path: Path) -> Path:
    """Return the image that a name stands for, with or without its ending."""
    if path.is_file():
        return path
    existing = [candidate for end in _ENDINGS if (candidate := Path(base_of(path) + end)).is_file()]
    if len(existing) > 1:
        raise InputError(f"{path} could be {existing[0]} or {existing[1]}; give the whole name")
    return existing[0] if existing else path


@dataclass(frozen=True)
class Format:
    is_nifti2: bool
    is_pair: bool
    is_zipped: bool

    @classmethod
    def of_environment(cls) -> "Format":
        name = os.environ.get("FSLOUTPUTTYPE") or "NIFTI_GZ"
        if not (match := re.fullmatch("NIFTI(2)?(_PAIR)?(_GZ)?", name)):
            raise InputError(
                f"FSLOUTPUTTYPE is {name}, which gpuseg does not write; set it to NIFTI_GZ, NIFTI, "
                "NIFTI_PAIR or NIFTI_PAIR_GZ, or to one of these with NIFTI2"
            )
        return cls(*map(bool, match.groups()))

    def files(self, base: str) -> dict[str, Path]:
        endings = {"image": ".img", "header": ".hdr"} if self.is_pair else {"image": ".nii"}
        return {role: Path(base + end + ".gz" * self.is_zipped) for role, end in endings.items()}

    def check(self, bases: Iterable[str], inputs: Iterable[Path]) -> None:
        """As in FSL, an earlier result may be replaced. An input may not."""
        atomic.check([path for base in bases for path in self.files(base).values()], inputs, True)

    def write(self, arrays: Mapping[str, Array], geometry: Geometry) -> None:
        """Write all of them, each (*grid) or (*grid, n), or none."""
        writers: dict[Path, atomic.Writer] = {
            path: partial(self._write, array, geometry, role)
            for base, array in arrays.items()
            for role, path in self.files(base).items()
        }
        atomic.write_all(writers, True)

    def _write(self, array: Array, geometry: Geometry, role: str, path: Path) -> None:
        kinds: Any = ((nib.Nifti1Image, nib.Nifti1Pair), (nib.Nifti2Image, nib.Nifti2Pair))
        kind = kinds[self.is_nifti2][self.is_pair]
        header = nifti.to_image(array, geometry, geometry.spacing or (1.0,) * 3, "none").header
        if array.ndim > 3 and geometry.header is not None:  # the repetition time of a series
            header["pixdim"][4] = geometry.header["pixdim"][4]
            header["xyzt_units"] = geometry.header["xyzt_units"]
        new_header = kind.header_class()
        for key in set(new_header) & set(header) - {"sizeof_hdr", "magic", "vox_offset"}:
            new_header[key] = header[key]
        with compression.open_output(path, self.is_zipped) as stream:
            streams = {other: io.BytesIO() for other in self.files("")} | {role: stream}
            kind(array, None, new_header).to_file_map(kind.make_file_map(streams))
