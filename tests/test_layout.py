"""Rules of the layout that import-linter cannot state."""

import re

from support import ROOT, needs_posix, python


def test_only_four_files_of_the_model_outside_its_cuda_folder_know_of_devices():
    folder = ROOT / "gpuseg" / "model"
    aware = [p for p in folder.rglob("*.py") if re.search(r"\b(xp|namespace)\b", p.read_text())]
    aware = [path for path in aware if path.parent.name != "cuda"]
    assert {path.name for path in aware} == {
        "scene.py",
        "costs.py",
        "edges.py",
        "probabilities.py",
    }


def test_scipy_and_scikit_image_are_imported_late():
    done = python(
        "import sys, gpuseg.jobs.job\n"
        "print(*({'scipy.ndimage', 'scipy.special', 'scipy.linalg', 'skimage'} & set(sys.modules)))"
    )
    assert (done.returncode, done.stdout.strip()) == (0, "")


@needs_posix
def test_the_tests_can_be_collected_without_posix():
    """Windows has none of these modules and names."""
    done = python(
        "import os, signal, sys, psutil, pytest\n"
        "sys.modules.update(dict.fromkeys(['resource', 'fcntl', 'pty', 'termios', 'cupy']))\n"
        "del signal.SIGKILL, signal.SIGXFSZ\n"
        "sys.exit(pytest.main(['--collect-only', '-q', '-p', 'no:cacheprovider']))",
        cwd=ROOT,
    )
    assert done.returncode == 0, done.stdout[-3000:]
