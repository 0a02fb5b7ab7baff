"""Run every command and preset of the installed gpuseg on the samples, on any platform.

    python .ci/commands.py FOLDER [--like OTHER_FOLDER]

The results go to a new folder within FOLDER, whose name is awkward on purpose. With --like, the
label maps must agree with those that this script made on another platform.
"""

import argparse
import importlib.util
import shutil
import subprocess
import sysconfig
import time
from pathlib import Path

import numpy as np

import gpuseg
from gpuseg import cli, presets

SAMPLES = Path(__file__).resolve().parents[1] / "data_samples"
PROGRAM = Path(sysconfig.get_path("scripts"), "gpuseg")
AWKWARD = "José [1]"
LEAST_AGREEMENT = 0.99

COMMANDS = """
segment brain.nii.gz --preset brain -o brain_dseg.nii.gz --preview brain.png
segment brain.nii.gz --preset brain-structures -o aseg_dseg.nii.gz --mni mni.nii.gz
segment brain.nii.gz --preset brain-parcels -o parcels_dseg.nii.gz
segment brain.nii.gz flair.nii.gz --preset brain-lesions -o lesions_dseg.nii.gz
segment tumour --box 23:50,25:48,10:11 -o box_dseg.nii.gz
correct box_dseg.nii.gz --image tumour --seeds tumour_strokes.nii.gz -o tumour_dseg.nii.gz
segment ct.dcm --preset ct -o ct_dseg.nii.gz
segment nuclei.png --preset nuclei -o nuclei_dseg.png --objects objects.tif
segment camera.png --seeds camera_strokes.png --alpha 2 -o man[1]_dseg.png
segment brain.nii.gz --labels 3 --mask nonzero --block-size 64 -o blocks_dseg.nii.gz
train stain.jpg stain_strokes.png -o model.json
batch stain.jp? stain_copy.jpg --model model.json -o cohort
refine stain_probability.tif --image stain.jpg -o refined_dseg.png
compare brain_dseg.nii.gz blocks_dseg.nii.gz
measure objects.tif --image nuclei.png -o objects_table.tsv
export brain_dseg.nii.gz --label 3 -o white.stl
export ct_dseg.nii.gz --source ct.dcm --rtstruct -o structures.dcm
bet brain stripped -m
fast -o tissue stripped
doctor
""".strip().splitlines()

# Each either works or names its extra, depending on whether the package is installed.
WITH_EXTRAS = {
    "export ct_dseg.nii.gz --source ct.dcm -o seg.dcm": ("highdicom", "dicom-seg extra"),
    "segment ct.dcm --preset ct -o ct.seg.nrrd": ("SimpleITK", "itk extra"),
    "view camera.png": ("napari", "napari extra"),
}


def run(command: str, folder: Path, refusal: str | None = None) -> None:
    began = time.perf_counter()
    done = subprocess.run(
        [PROGRAM, *command.split()], cwd=folder, capture_output=True, text=True, errors="replace"
    )
    print(f"{time.perf_counter() - began:5.1f} s  gpuseg {command}", flush=True)
    is_refused = done.returncode == 2 and refusal is not None and refusal in done.stderr
    has_worked = done.returncode == 0 and "Warning" not in done.stderr
    if not (is_refused if refusal else has_worked):
        raise SystemExit(f"exit status {done.returncode}\n{done.stdout}{done.stderr}")


def run_all(folder: Path) -> None:
    words = " ".join([*COMMANDS, *WITH_EXTRAS]).split()
    if absent := {*cli.gpuseg.commands, *presets.PRESETS}.difference(words):
        raise SystemExit(f"{__file__} does not run {', '.join(absent)}")
    shutil.copytree(SAMPLES, folder)
    shutil.copy(folder / "stain.jpg", folder / "stain_copy.jpg")
    for command in COMMANDS:
        run(command, folder)
    for command, (package, extra) in WITH_EXTRAS.items():
        if importlib.util.find_spec(package) is None:
            run(command, folder, extra)
        elif package != "napari":  # it would wait for its window to be closed
            run(command, folder)


def compare(folder: Path, other: Path) -> None:
    paths = [p for p in sorted(other.rglob("*_dseg.*")) if p.suffix in (".gz", ".png")]
    if not paths:
        raise SystemExit(f"{other} has no label maps")
    for path in paths:
        name = path.relative_to(other)
        ours, theirs = (gpuseg.load(place / name).data for place in (folder, other))
        agreement = np.mean((ours == theirs)[(ours != 0) | (theirs != 0)])
        print(f"{agreement:8.3%} of the labels are the same in {name}")
        if agreement < LEAST_AGREEMENT:
            raise SystemExit(f"that is under {LEAST_AGREEMENT:.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--like", type=Path)
    asked = parser.parse_args()
    run_all(asked.folder / AWKWARD)
    if asked.like:
        compare(asked.folder / AWKWARD, asked.like / AWKWARD)
