"""Write the stored batch of the installed release: python make_batch.py FOLDER

A fixture is made once, with the release that it is named after, and never again. Reports hold the
paths of their inputs, so FOLDER should be a neutral one, such as /data/study.
"""

import os
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

OPTIONS = ("--labels", "3", "--mask", "nonzero", "--bias", "--names", "csf,gm,wm", "--memberships")


def main():
    Path(sys.argv[1], "scans").mkdir(parents=True)
    os.chdir(sys.argv[1])
    truth = np.digitize(np.linalg.norm(np.indices((12, 12, 12)).T - 5.5, axis=-1), [6, 4.6, 3])
    for seed, name in enumerate("abc"):
        image = (50 * truth + np.random.default_rng(seed).normal(0, 3, truth.shape)) * (truth > 0)
        nib.save(nib.Nifti1Image(image.astype(np.uint8), np.eye(4)), f"scans/{name}.nii.gz")
    command = [sys.executable, "-m", "gpuseg", "batch", "scans/[ab].nii.gz", "-o", "results"]
    subprocess.run([*command, *OPTIONS], check=True)


if __name__ == "__main__":
    main()
