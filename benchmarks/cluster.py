"""A batch against separate commands, and blocks against one piece."""

import json
import tempfile
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import zarr

from benchmarks import cases
from benchmarks.common import blobs, command, header, in_turns, once, row, target


def _batch(folder: Path) -> None:
    brain, mask, affine = cases.template(2), folder / "mask.nii.gz", np.diag([2, 2, 2, 1])
    nib.save(nib.Nifti1Image(np.uint8(brain.mask), affine), mask)
    scans = [folder / f"scan{seed}.nii.gz" for seed in range(20)]
    for seed, path in enumerate(scans):
        nib.save(nib.Nifti1Image(brain.degraded(0.07, seed=seed).image, affine), path)
    common = ("--labels", 3, "--mask", mask, "--backend", "cpu", "-qf")
    command("segment", scans[0], *common)
    apart = once(lambda: [command("segment", scan, *common) for scan in scans])[0]
    together = once(lambda: command("batch", *scans, "-o", folder / "out", *common))[0]
    share = together / apart
    row(
        "20 brains at 2 mm",
        f"{apart:.1f} s as 20 commands",
        f"{together:.1f} s",
        target(f"{share:.2f} (≤ 0.25)", share <= 0.25),
        "",
    )


def _rock(folder: Path) -> None:
    nib.save(nib.Nifti1Image(cases.rock(384).image, np.eye(4)), folder / "rock.nii.gz")
    whole = partial(
        command, "segment", folder / "rock.nii.gz", "--labels", 3, "--backend", "cpu", "-qf"
    )
    outputs = folder / "whole.nii.gz", folder / "blocks.nii.gz"
    blocks = partial(whole, "--block-size", 192, "--workers", 2, "-o", outputs[1])
    alone, seconds = in_turns([partial(whole, "-o", outputs[0]), blocks], 3, 3)
    wrong = np.not_equal(*(cases.read(path)[0] for path in outputs)).mean()
    row(
        "384³ rock as .nii.gz in blocks of 192",
        f"{alone:.1f} s in one piece",
        f"{seconds:.1f} s",
        target(f"{seconds / alone:.2f} (≤ 1.3)", seconds <= 1.3 * alone),
        target(f"{wrong:.3%} differ", wrong <= 0.002),
    )


def _blocks(folder: Path, size: int, side: int, alpha: float) -> None:
    zarr.create_array(
        str(folder / "in.zarr"), data=blobs((size,) * 3, 3, 0.4), chunks=(64,) * 3, overwrite=True
    )
    common = (
        "segment",
        folder / "in.zarr",
        "--labels",
        3,
        "--alpha",
        alpha,
        "--backend",
        "cpu",
        "-f",
        "--json",
    )
    whole = once(lambda: command(*common, "-o", folder / "whole.zarr"))[0]
    seconds, text = once(
        lambda: command(*common, "-o", folder / "blocks.zarr", "--block-size", side)
    )
    wrong = zarr.open(folder / "whole.zarr")[...] != zarr.open(folder / "blocks.zarr")[...]
    near = (np.arange(1, size + 1) % side < 2) & (np.arange(size) % (size - 1) > 0)
    seams, report = near | near[:, None] | near[:, None, None], json.loads(text)
    labels = (
        f"{wrong.mean():.3%} differ, {wrong[seams].mean():.3%} at seams; rounds: {report['rounds']}"
    )
    row(
        f"{size}³ in blocks of {side}, alpha {alpha}",
        f"{whole:.1f} s in one piece",
        f"{seconds:.1f} s",
        target(f"{seconds / whole:.2f} (≤ 3)", seconds <= 3 * whole),
        target(labels, wrong.mean() <= 0.002),
    )


def main(data: Path | None) -> None:
    header("case", "one at a time", "with two workers", "ratio (target)", "labels")
    with tempfile.TemporaryDirectory() as name:
        _batch(Path(name))
        _rock(Path(name))
        for case in (
            (256, 128, 0.5),
            (256, 64, 0.5),
            (256, 128, 2.0),
            (192, 96, 5.0),
        ):
            _blocks(Path(name), *case)
