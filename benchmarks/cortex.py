"""The cortex, its parcels and white matter lesions on the heads of --data."""

import json
import warnings
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import gpuseg
from benchmarks import cases
from benchmarks.common import header, in_turns, row, target

GROUPS = {
    "cortex": (3, 42),
    "white matter": (2, 41, 77, *range(251, 256)),
    "third ventricle": (14,),
}
GROUPS |= {"fourth ventricle": (15,), "thalamus": (10, 49), "hippocampus": (17, 53)}
MOVED = nib.affines.from_matvec(nib.eulerangles.euler2mat(np.radians(4), np.radians(3)), (3, 4, 0))


def _voxels(path: Path) -> np.ndarray:
    return np.asarray(nib.as_closest_canonical(nib.load(path)).dataobj)


def _dice(a: np.ndarray, b: np.ndarray) -> float:
    return cases.dice(a, b, (1,))


def _atrophy(image: nib.Nifti1Image, truth: np.ndarray, before: np.ndarray) -> float:
    """Return the measured fraction of a loss of the top quarter of each hippocampus."""
    values, whole = image.get_fdata(dtype=np.float32), np.isin(truth, GROUPS["hippocampus"])
    lost = whole & (np.cumsum(whole, 2, np.int16) - 0.5 > 0.75 * whole.sum(2, keepdims=True))
    fluid = np.median(values[ndimage.binary_erosion(np.isin(truth, (4, 43)))])
    values = values + ndimage.gaussian_filter(np.float32(lost), 0.5) * (fluid - values)
    after = gpuseg.segment(nib.Nifti1Image(values, image.affine), preset="brain-structures").labels
    return (
        -np.diff([np.isin(m, GROUPS["hippocampus"]).sum() for m in (before, after)])[0] / lost.sum()
    )


def _structures(real: Path) -> None:
    scores, losses, parcels = [], [], []
    for name, about in json.loads((real / "cortex/heads.json").read_text()).items():
        image = nib.as_closest_canonical(nib.load(real / about["image"]))
        truth = _voxels(real / f"cortex/{name}_aseg.nii.gz")
        labels = gpuseg.segment(image, preset="brain-structures").labels
        pairs = [(np.isin(labels, group), np.isin(truth, group)) for group in GROUPS.values()]
        scores.append([(_dice(a, b), a.sum() / b.sum() - 1) for a, b in pairs])
        losses.append(_atrophy(image, truth, labels))
        if (path := real / f"cortex/{name}_parcels.nii.gz").exists():
            labels, truth = gpuseg.segment(image, preset="brain-parcels").labels, _voxels(path)
            either = (labels > 1000) | (truth > 1000)
            numbers = tuple(np.unique(labels[labels > 1000]))
            parcels.append(cases.dice(labels[either], truth[either], numbers))
    dice, errors = np.mean(scores, axis=0).T
    header("against FreeSurfer", *GROUPS)
    row("Dice", *(f"{value:.2f}" for value in dice))
    row("error of the volume", *(f"{value:+.0%}" for value in errors))
    calls = (partial(gpuseg.segment, image, preset=f"brain-{p}") for p in ("parcels", "structures"))
    ratio = np.divide(*in_turns([*calls], 3))
    header(
        "measured fraction of an atrophy", "mean Dice of the parcels", "time over the structures'"
    )
    row(f"{np.mean(losses):.0%}", f"{np.mean(parcels):.2f}", target(f"{ratio:.2f}", ratio <= 1.2))


def _lesions(folder: Path) -> None:
    header("case", "mL", "Dice", "error of the volume", "Dice with the FLAIR off by 5 mm and 5°")
    for name, about in json.loads((folder / "heads.json").read_text()).items():
        t1, flair, truth = (
            nib.load(folder / f"{name}_{k}.nii.gz") for k in ("t1", "flair", "truth")
        )
        centre = nib.affines.apply_affine(flair.affine, np.divide(flair.shape, 2))
        origin = nib.affines.from_matvec(np.eye(3), centre)
        moved = nib.Nifti1Image(
            flair.dataobj, origin @ MOVED @ np.linalg.inv(origin) @ flair.affine
        )
        still, off = (gpuseg.segment([t1, f], preset="brain-lesions") == 4 for f in (flair, moved))
        true = np.asarray(truth.dataobj) > 0
        figures = f"{_dice(still, true):.2f}", f"{still.sum() / true.sum() - 1:+.0%}"
        row(name, about["lesions_ml"], *figures, f"{_dice(off, true):.2f}")


def main(data: Path | None) -> None:
    if data is None:
        print("skipped: real heads come through --data")
        return
    warnings.simplefilter("ignore")
    _structures(data / "real")
    _lesions(data / "real/lesions")
