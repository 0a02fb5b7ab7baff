"""Maps of probability, one for each class, with the axis order that nnU-Net gives them.

It saves (z, y, x), as pictures and TIFF stacks are, and the reverse of NIfTI and ITK. Its readers
"WithReorient" first turn the image to RAS+, and they turn only the label map back.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from gpuseg.base.arrays import Array
from gpuseg.base.errors import InputError, collected_warnings, warn
from gpuseg.io import reading
from gpuseg.io.geometry import orientation, placement
from gpuseg.io.geometry.affines import Geometry, Layout
from gpuseg.io.geometry.orientation import Outline
from gpuseg.io.segments import Entry
from gpuseg.io.volume import Volume

_LABEL_ENDINGS = (".nii.gz", ".nii", ".nrrd", ".mha")
_SAME = 0.9  # the fit to nnU-Net's own label map, which may have been cleaned up


def read_maps(path: Path, reference: Volume | None) -> Volume | Array:
    """Read one map for each class. In a .npy or .npz, the classes come first."""
    if reading.kind_of(path) not in ("npy", "npz"):
        return reading.read(path, maps=True)
    array, key = reading.read_array(path)
    if key not in reading.NNUNET_KEYS or array.ndim != 4:
        return array
    if reference is None:
        warn(
            f"{path} has no geometry, so the labels keep its axis order; give --image to place them"
        )
        return array
    geometry = reference.geometry
    if len(geometry.shape) == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim - 1 != len(geometry.shape) or not (geometry.is_oriented or geometry.header):
        return array
    layout = _layout(path, array, reference)
    return array if layout is None else layout.apply(array)


def region_labels(path: Path, count: int) -> list[int] | None:
    """Return the label of each region, if the dataset.json beside a .npz gives them."""
    labels = _json(path, "dataset.json").get("regions_class_order")
    is_npz = reading.kind_of(path) == "npz"
    return labels if is_npz and isinstance(labels, list) and len(labels) == count else None


def legend(path: Path) -> dict[int, Entry]:
    """Return the names of the labels, if the dataset.json beside a .npz gives them."""
    dataset = _json(path, "dataset.json") if reading.kind_of(path) == "npz" else {}
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        labels = dataset["labels"]
        if order := dataset.get("regions_class_order"):
            names = [name for name in labels if name not in ("background", "ignore")]
            labels = {"background": 0} | dict(zip(names, order, strict=True))
        elif all(key.isdigit() for key in labels):  # version 1 has the numbers as the keys
            labels = {name: key for key, name in labels.items()}
        return {int(np.squeeze(k)): Entry(str(name), None) for name, k in labels.items()}
    return {}


def _layout(path: Path, maps: Array, reference: Volume) -> Layout | None:
    geometry, ndim = reference.geometry, maps.ndim - 1
    fitting = list(orientation.turns(maps.shape[1:], geometry.shape))
    stored = Layout(tuple(range(ndim))[::-1], (False,) * ndim)
    turned = _from_ras(geometry) if ndim == 3 and geometry.affine is not None else stored
    likely = [layout for layout in dict.fromkeys((stored, turned)) if layout in fitting]
    if (is_turned := _says_reoriented(path)) is not None:
        declared = turned if is_turned else stored
        likely = [declared] if declared in likely else likely
    if not fitting:
        return None

    some = maps[:, ::4, ::4].astype(np.float32)
    outline = Outline(maps, None if np.allclose(some.sum(axis=0), 1, atol=0.1) else 0.5)
    if (labels := _labels_beside(path, reference)) is not None:
        fits = {layout: outline.fit(labels, layout) for layout in (*likely, *fitting)}
        if (best := max(fits.values())) > _SAME:
            return next(layout for layout, fit in fits.items() if fit > best - 0.02)
    if len(likely) < 2:
        return next(iter(likely), None)

    plain, other = (outline.fit(reference.data[0, 0], layout) for layout in likely)
    if not orientation.is_clearly_better(plain, other):
        is_turned = orientation.is_clearly_better(other, plain)
        taken = "the latter fits the image, and is taken" if is_turned else "the former is taken"
        warn(
            f"{path} may be in the image's own orientation, or turned to RAS by nnU-Net's reader; "
            f"{taken}. To settle it, keep the case's .pkl or label map, or plans.json, beside it"
        )
    return turned if is_turned else stored


def _from_ras(geometry: Geometry) -> Layout:
    axes, signs = nib.io_orientation(geometry.affine).T.astype(int).tolist()
    order = tuple(2 - axis for axis in axes)
    return Layout(order, tuple(signs[order.index(axis)] < 0 for axis in range(3)))


def _says_reoriented(path: Path) -> bool | None:
    with suppress(OSError):  # a pickle is never loaded, but its keys can be seen
        content = path.with_suffix(".pkl").read_bytes()
        if b"nibabel_stuff" in content or b"sitk_stuff" in content:
            return b"reoriented_affine" in content or b"original_orientation" in content
    reader = _json(path, "plans.json").get("image_reader_writer")
    reader = reader or _json(path, "dataset.json").get("overwrite_image_reader_writer")
    return "Reorient" in str(reader) if reader else None


def _json(path: Path, name: str) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(path.with_name(name).read_bytes()))
    return {}


def _labels_beside(path: Path, reference: Volume) -> Array | None:
    for beside in (path.with_name(path.stem + ending) for ending in _LABEL_ENDINGS):
        if beside.is_file() and not beside.samefile(reference.name):
            with suppress(InputError), collected_warnings():
                labels = reading.read(beside, indices=True)
                return placement.align(
                    labels.channels()[0], labels.geometry, reference.geometry, ""
                )
    return None
