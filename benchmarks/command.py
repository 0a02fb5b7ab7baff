"""The command, from start to exit."""

import compileall
import os
import shutil
import tempfile
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np

import gpuseg
from benchmarks import baseline, cases
from benchmarks.common import ROOT, SAMPLES, command, header, in_turns, once, row, target, timed

_LAST_RELEASE = "c04411c"


def _against_last_release(head: Path, folder: Path) -> None:
    """Let the two commands take turns, with an empty cache of kernels and then with a full one."""
    arguments = ("segment", head, "--preset", "brain", "--backend", "cpu", "-qf")
    with baseline.checked_out(_LAST_RELEASE) as old:

        def run(root: Path | str, is_first: bool) -> None:
            cache = folder / f"cache_{Path(root).name}"
            if is_first:
                shutil.rmtree(cache, ignore_errors=True)
            env = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
            command(*arguments, "-o", folder / "o.nii.gz", env=env, cwd=root)

        for root in (old, ROOT):  # as an install does
            compileall.compile_dir(Path(root, "gpuseg"), quiet=1)
        for title, turns, least in (("first run", 6, 1.25), ("later runs", 20, 1)):
            calls = [partial(run, root, title == "first run") for root in (old, ROOT)]
            theirs, ours = in_turns(calls, turns)
            row(
                f"a raw 1 mm head with `--preset brain`, {title}",
                f"{ours:.2f} s, {theirs / ours:.2f}× as fast as {_LAST_RELEASE}",
                target(f"≥ {least}×", theirs / ours >= least),
            )


def main(data: Path | None) -> None:
    header("measurement", "result", "target")
    seconds = timed(lambda: command("--help"))[0]
    row("`gpuseg --help`", f"{seconds:.2f} s", target("≤ 0.3 s", seconds <= 0.3))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        common = ("--labels", 3, "--backend", "cpu", "-qf", "-o", folder / "out.nii.gz")
        sample = ("segment", SAMPLES / "brain.nii.gz", "--mask", "nonzero", *common)
        env = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
        first, second = (once(lambda: command(*sample, env=env))[0] for _ in range(2))
        row(
            "compilation, on the first run",
            f"{first - second:.1f} s",
            target("≤ 15 s", first - second <= 15),
        )

        image, truth, _ = cases.template().degraded(0.09)
        for file, voxels in (("t1.nii.gz", image), ("mask.nii.gz", np.uint8(truth > 0))):
            nib.save(nib.Nifti1Image(voxels, np.eye(4)), folder / file)
        mask = truth > 0
        call = timed(lambda: gpuseg.segment(image, 3, mask=mask, backend="cpu"))[0]
        whole = timed(
            lambda: command(
                "segment", folder / "t1.nii.gz", "--mask", folder / "mask.nii.gz", *common
            )
        )[0]
        row(
            "1 mm brain as .nii.gz",
            f"{whole:.2f} s, {whole - call:.2f} s more than the call",
            target("≤ 1.2 s more", whole - call <= 1.2),
        )

        for head in sorted(data.glob("real/brains/*_image.nii.gz"))[:1] if data else ():
            _against_last_release(head.absolute(), folder)

        if data is not None and (phantom := cases.phantom(data)):
            t1, labels = (data / "brain_phantom" / f"{name}.nii.gz" for name in ("t1", "labels"))
            seconds = timed(lambda: command("segment", t1, "--mask", labels, *common))[0]
            dice = cases.dice(nib.load(folder / "out.nii.gz").get_fdata(), phantom.truth)
            row(
                "2 mm brain phantom",
                f"{seconds:.2f} s, Dice {dice:.3f}",
                target("Dice ≥ 0.91", dice >= 0.91),
            )
