"""Rules of the layout that import-linter cannot state."""

import ast
import inspect
import re
import shutil
import sys
from collections import defaultdict
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import gpuseg
from gpuseg import presets
from gpuseg.api.options import Options
from gpuseg.base import threads
from support import COMMAND, ROOT, blobs, load, needs_posix, python, report, save

PACKAGE = ROOT / "gpuseg"


def private_names(tree):
    """Yield the attributes and imports with one leading underscore that a module reads."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") not in ("self", "cls"):
            yield node.attr
        elif isinstance(node, ast.ImportFrom):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "getattr":
            yield str(getattr(node.args[1], "value", ""))


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "id", None) or getattr(node, "attr", "")


def crossings(sources):
    """Return the private names that a package reads, and that only another one defines."""
    trees = [(package, ast.parse(text)) for package, text in sources]
    owners = defaultdict(set)
    for package, tree in trees:
        for name in defined_names(tree):
            owners[name].add(package)
    return {
        (package, name)
        for package, tree in trees
        for name in private_names(tree)
        if re.match("_[a-zA-Z]", name) and owners[name] and package not in owners[name]
        if name not in ("_replace", "_make", "_asdict")  # those of a named tuple are public
    }


@pytest.mark.slow
def test_no_private_name_is_read_from_another_package():
    paths = PACKAGE.rglob("*.py")
    sources = [(path.relative_to(PACKAGE).parts[0], path.read_text("utf-8")) for path in paths]
    assert crossings(sources) == set()
    assert crossings([*sources, ("jobs", "result._record")]) == {("jobs", "_record")}


def test_a_plain_call_enters_few_modules():
    image, entered = blobs()[0], set()
    gpuseg.segment(image, 3, mask="nonzero")  # importing a module is not entering it

    def note(frame, event, _):
        if event == "call":
            entered.add(frame.f_globals.get("__name__", ""))

    sys.setprofile(note)
    try:
        with threads.limit(1):
            gpuseg.segment(image, 3, mask="nonzero")
    finally:
        sys.setprofile(None)
    middle = {name for name in entered if re.match(r"gpuseg(?!\.base|\.potts)", name)}
    assert "gpuseg.energy.solving" in middle and len(middle) <= 24, sorted(middle)


def test_the_signature_of_segment_is_the_declared_options():
    declared = {option.name for option in fields(Options)} - {"of_presets"} | set(presets.OPTIONS)
    assert set(inspect.signature(gpuseg.segment).parameters) == declared | {"image", "α", "τ"}


RIMS = """
from gpuseg.base.declarations import Option, Output
from gpuseg.presets.base import Findings, Preset

class RimsPreset(Preset):
    name, summary, labels = "rims", "marks the last class.", 3
    options = (Option("dirt_mask", "Leave this out.", "dirt_mask needs rims", is_map=True),)
    outputs = (Output("rims", "Write the rims.", lambda files: files.map("rims")),)

    def prepare(self, scene, grid):
        return ~self.arguments["dirt_mask"]

    def finish(self, scene, box, model, labelled):
        return Findings({"rim_voxels": 7}, {"rims": (labelled.classes == 2).astype("float32")})
"""


def test_a_preset_with_an_option_and_an_output_takes_three_files(run):
    shutil.copytree(PACKAGE, "copy/gpuseg", ignore=shutil.ignore_patterns("*.npz", "*.nb?"))
    Path("copy/gpuseg/presets/rims.py").write_text(RIMS)
    for name, old, new in (
        ("presets/__init__", "\n_ALL =", "from gpuseg.presets.rims import RimsPreset\n_ALL ="),
        ("presets/__init__", " NucleiPreset)", " NucleiPreset, RimsPreset)"),
        ("api/segmentation", "    diameter: float", "    dirt_mask=None,\n    diameter: float"),
    ):
        path = Path(f"copy/gpuseg/{name}.py")
        path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    image = blobs()[0]
    dirt = np.uint8(np.indices(image.shape)[0] < 4)
    save("a.nii", image), save("dirt.nii", dirt)
    Path("list.csv").write_text("image,dirt mask\na.nii,dirt.nii\n")
    more = "--preset", "rims", "--rims", "--backend", "numpy", "--workers", 1
    done = python(COMMAND, "batch", "list.csv", "-o", "out", *more, env={"PYTHONPATH": "copy"})
    assert done.returncode == 0, done.stderr
    labels = load("out/a_dseg.nii.gz")
    assert ((labels == 0) == dirt).all() and (load("out/a_rims.nii.gz") == (labels == 3)).all()
    assert report("out/a_dseg.json")["rim_voxels"] == 7


def test_scipy_and_scikit_image_are_imported_late():
    done = python(
        "import sys, gpuseg.jobs.job\n"
        "print(*({'scipy.ndimage', 'scipy.special', 'scipy.linalg', 'skimage'} & set(sys.modules)))"
    )
    assert (done.returncode, done.stdout.strip()) == (0, "")


@needs_posix
@pytest.mark.slow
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
