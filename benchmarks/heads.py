"""The brain preset on the raw heads of --data, with a summary for each folder."""

import json
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np

import gpuseg
from benchmarks import cases
from benchmarks.common import header, row


def _scores(path: Path, about: dict) -> list[float]:
    """Return the Dice of the mask, grey and white matter, and the error of the ICV, or NaN."""
    result = gpuseg.segment(nib.load(path), preset="brain")
    mask = cases.read(cases.beside(path, "mask"))[0] > 0
    scores = [cases.dice(result.labels > 0, mask, (1,)), np.nan, np.nan, np.nan]
    if cases.beside(path, "tissue").exists():
        tissue = cases.read(cases.beside(path, "tissue"))[0]
        scores[1:3] = (cases.dice(result.labels * (tissue > 0), tissue, (k,)) for k in (2, 3))
    if "icv_ml" in about and result.icv_ml:
        scores[3] = abs(result.icv_ml / about["icv_ml"] - 1)
    return scores


def main(data: Path | None) -> None:
    if data is None:
        print("skipped: real heads come through --data")
        return
    header("folder", "heads", "mask", "grey matter", "white matter", "worst error of the ICV")
    for folder in (data / "real" / name for name in ("brains", "ageing", "sites")):
        heads = json.loads((folder / "heads.json").read_text())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = [_scores(folder / f"{name}_image.nii.gz", heads[name]) for name in heads]
        *overlaps, errors = (column[~np.isnan(column)] for column in np.transpose(table))
        cells = [f"{d.mean():.3f} ({d.min():.3f})" if len(d) else "" for d in overlaps]
        row(folder.name, len(heads), *cells, f"{errors.max():.1%}" if len(errors) else "")
