"""Rules of the layout that import-linter cannot state."""

import re

from support import ROOT, python


def test_only_five_files_of_the_model_outside_its_cuda_folder_know_of_devices():
    folder = ROOT / "gpuseg" / "model"
    aware = [p for p in folder.rglob("*.py") if re.search(r"\b(xp|namespace)\b", p.read_text())]
    aware = [path for path in aware if path.parent.name != "cuda"]
    assert {path.name for path in aware} == {
        "scene.py",
        "costs.py",
        "energy.py",
        "edges.py",
        "probabilities.py",
    }


def test_scipy_and_scikit_image_are_imported_late():
    done = python(
        "import sys, gpuseg.jobs.job\n"
        "print(*({'scipy.ndimage', 'scipy.special', 'scipy.linalg', 'skimage'} & set(sys.modules)))"
    )
    assert (done.returncode, done.stdout.strip()) == (0, "")
