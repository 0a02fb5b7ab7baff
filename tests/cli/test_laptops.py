"""What differs on Windows and on other laptops. Each test runs on any platform."""

import errno
import gzip
import os
import platform
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import tifffile
from PIL import Image

import gpuseg
from dicom_files import series
from gpuseg import cli
from gpuseg.base import limits, memory, patterns
from gpuseg.batch import workers
from gpuseg.io import atomic, sizes
from gpuseg.io.formats import itk_files
from support import ROOT, agreement, load, nested, optional, python, report, save

sitk = optional("SimpleITK")

IMAGE, TRUTH = nested()


def names(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def test_brackets_belong_to_the_name(run, monkeypatch):
    save("scan[1].nii", IMAGE), save("scan1.nii", IMAGE.T), Path("o1.nii").write_text("kept")
    arguments = ["segment", "scan[1].nii", "--labels", "3", "-fo", "o[1].nii"]
    assert patterns.as_a_shell_would(arguments) == arguments
    monkeypatch.setattr(sys, "argv", ["gpuseg", *arguments])
    assert cli.run() == 0
    assert agreement(load("o[1].nii"), TRUTH) == 1 and Path("o1.nii").read_text() == "kept"


def test_stars_and_the_home_folder_are_expanded_for_windows(run, monkeypatch):
    Path("a [1]").mkdir(), Path("a 1").mkdir()
    for name in ("a [1]/y.nii", "a [1]/x.nii", "a 1/z.nii"):
        Path(name).touch()
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, "home")
    found = patterns.as_a_shell_would(
        ["a [1]/*.nii", "none?", "a [1]/z.nii", "~/x", "~$x", "$PATH"]
    )
    wanted = ["a [1]/x.nii", "a [1]/y.nii", "none?", "a [1]/z.nii", "home/x", "~$x", "$PATH"]
    assert [*map(Path, found)] == [*map(Path, wanted)]


@pytest.mark.parametrize(
    ("pattern", "wanted"), [("run [1]/*.nii", ["a"]), ("run 1/[bc].nii", ["b"])]
)
def test_a_batch_tries_brackets_as_a_name_first(run, pattern, wanted):
    Path("run [1]").mkdir(), Path("run 1").mkdir()
    save("run [1]/a.nii", IMAGE), save("run 1/b.nii", IMAGE)
    assert [Path(path).stem for path in patterns.matches_with_ranges(pattern)] == wanted


@pytest.fixture
def hold(monkeypatch):
    """Return what keeps a file open as Excel does. Elsewhere, Windows' refusals are imitated."""
    held, files = set(), []

    def refusing(call):
        def refuse(*paths, **more):
            if any(Path(path).name in held for path in paths):
                error = PermissionError(errno.EACCES, "Access is denied")
                error.winerror = 5
                raise error
            return call(*paths, **more)

        return refuse

    monkeypatch.setattr(atomic, "_WAITS", (0,))
    if os.name == "nt":
        yield lambda path: files.append(Path(path).open("rb"))  # noqa: SIM115
    else:
        for name in ("replace", "rename", "unlink"):
            monkeypatch.setattr(os, name, refusing(getattr(os, name)))
        yield lambda path: held.add(Path(path).name)
    held.clear()
    for file in files:
        file.close()


@pytest.mark.parametrize("name", ["o.nii", "o.tsv", "o.json", "u.nii"])
def test_an_output_that_is_open_is_named_and_nothing_changes(run, hold, monkeypatch, name):
    monkeypatch.delenv("GPUSEG_TRACEBACK")
    command = ("segment", save("a.nii", IMAGE), "-fo", "o.nii", "--memberships", "u.nii")
    assert run(*command).status == 0
    before = {path: path.read_bytes() for path in Path().iterdir()}
    hold(name)
    outcome = run(*command, "--labels", 3)
    assert outcome.status and name in outcome.err and "open in another program" in outcome.err
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("name", ["first", "last"])
def test_a_file_that_is_opened_during_the_run_changes_nothing(run, hold, name):
    paths = [Path("first"), Path("new"), Path("last")]
    paths[0].write_text("before"), paths[2].write_text("before")
    writers = dict.fromkeys(paths, lambda path: path.write_text("after"))
    with pytest.raises(OSError, match=f"cannot write {name}: it may be open in another program"):
        atomic.write_all(writers, True, lambda _: hold(name))
    assert {name: Path(name).read_text() for name in names()} == {
        "first": "before",
        "last": "before",
    }


def test_a_file_that_is_held_for_a_moment_is_waited_for(run, monkeypatch):
    replace, refusals = Path.replace, [PermissionError(errno.EACCES, "in use")] * 2
    refusals[0].winerror = 32

    def scanned(self, target):
        if refusals:
            raise refusals.pop()
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", scanned)
    atomic.write_all({Path("a"): lambda path: path.write_text("after")}, False)
    assert names() == ["a"] and not refusals


@pytest.fixture
def as_on_windows(monkeypatch):
    """Let ITK open only names in ASCII."""
    monkeypatch.setattr(itk_files, "_can_open", lambda path: str(path.absolute()).isascii())


@pytest.mark.parametrize("ending", [".nrrd", ".mha", ".nhdr", ".mhd"])
def test_itks_formats_in_any_folder(run, as_on_windows, ending):
    Path("plain").mkdir()
    sitk.WriteImage(sitk.GetImageFromArray(IMAGE.T), f"plain/scan{ending}")
    folder = Path(shutil.move("plain", "José 脳"))
    (folder / f"scan{ending}").rename(source := folder / f"cérebro{ending}")
    if (folder / "scan.raw").exists():
        (folder / "scan.raw").rename(folder / "ñ.raw")
        source.write_bytes(source.read_bytes().replace(b"scan.raw", "ñ.raw".encode()))
    before, output = names(folder), folder / f"é{'.nrrd' if 'n' in ending else '.mha'}"
    assert run("segment", source, "--labels", 3, "-o", output).status == 0
    assert agreement(gpuseg.load(output).data.squeeze(), TRUTH) == 1
    assert names(folder) == sorted([*before, output.name, "é.json", "é.tsv"])


@pytest.mark.parametrize("entry", ["z%02d.raw 0 2 1", "LIST\nz00.raw\nz01.raw\nz02.raw"])
def test_a_header_with_a_file_for_each_slice_in_any_folder(run, as_on_windows, entry):
    values = np.arange(24, dtype=np.uint8).reshape(3, 2, 4)
    Path("José").mkdir()
    for z, plane in enumerate(values):
        Path(f"José/z{z:02d}.raw").write_bytes(plane.tobytes())
    header = (
        f"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 4 2 3\nencoding: raw\ndata file: {entry}\n"
    )
    Path("José/a.nhdr").write_bytes(header.encode())
    assert sitk.Version and agreement(gpuseg.load("José/a.nhdr").data.squeeze(), values.T) == 1


@pytest.mark.parametrize(
    ("needs", "free", "count"),
    [
        ([0.5] * 40, 5, 8),
        ([0.5] * 40, 64, 16),
        ([0.5] * 3, 5, 3),
        ([9, 0.5], 5, 1),
        ([3] + [0.5] * 9, 5, 3),
    ],
)
def test_workers_fit_into_the_memory(monkeypatch, needs, free, count):
    monkeypatch.setattr(limits, "cores", lambda: limits.Limit(16, "test"))
    monkeypatch.setattr(memory, "available", lambda: free * 1e9)
    assert workers.count_that_fits([1e9 * need for need in needs]) == count


def test_a_batch_asks_for_the_workers_that_fit(run, monkeypatch):
    header = nib.Nifti1Header()
    header.set_data_shape((256, 256, 176)), header.set_data_dtype(np.uint8)
    for k in range(16):  # only the headers are read
        Path(f"{k}.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(1 << 14), 0))
    counts = []

    def as_done(function, items, count):
        counts.append(count)
        yield from ()

    monkeypatch.setattr(limits, "cores", lambda: limits.Limit(16, "test"))
    monkeypatch.setattr(memory, "available", lambda: 5e9)
    monkeypatch.setattr(workers, "as_done", as_done)
    assert "using 7 of 16" in run("batch", "*.nii.gz", "--preset", "brain", "-o", "a").err
    run("batch", "*.nii.gz", "--preset", "brain", "-o", "b", "--workers", 12)
    assert counts == [7, 12]


def test_the_size_of_an_image_comes_from_its_header(run):
    blank = np.zeros((30, 40, 50), np.uint8)
    save("a.nii.gz", blank), tifffile.imwrite("a.tif", blank, compression="zlib")
    Path("slices").mkdir()
    for z, plane in enumerate(blank):
        Image.fromarray(plane).save(f"slices/{z}.png")
    sitk.WriteImage(sitk.GetImageFromArray(blank), "a.nrrd", True)
    sitk.WriteImage(sitk.GetImageFromArray(blank), "a.mha", True)
    assert {sizes.count_values(Path(name)) for name in names()} == {blank.size}


def test_gzip_without_isal(run):
    code = (
        "import sys; sys.modules.update(isal=None, cupy=None); from gpuseg.cli import main; main()"
    )
    done = python(code, "segment", save("a.nii.gz", IMAGE), "--labels", 3, "-o", "o.nii.gz")
    assert done.returncode == 0 and agreement(load("o.nii.gz"), TRUTH) == 1


def test_without_highdicom_only_writing_a_seg_is_refused(run, monkeypatch):
    optional("highdicom").seg  # noqa: B018 - it makes the file that is read below
    series()
    assert run("segment", "d", "--labels", 3, "-o", "seg.dcm").status == 0
    for name in [name for name in sys.modules if "highdicom" in name or "dicom.export" in name]:
        monkeypatch.setitem(sys.modules, name, None)
    assert run("segment", "d", "-o", "o.dcm").refused("dicom-seg extra")
    assert run("export", "seg.dcm", "--source", "d", "-o", "o.dcm").refused("dicom-seg extra")
    assert run("export", "seg.dcm", "--source", "d", "--rtstruct", "-o", "rt.dcm").status == 0
    colours = [entry.colour for entry in gpuseg.load("seg.dcm").legend.values()]
    assert colours == [row["color"] for row in report("seg.json")["classes"]]


@pytest.mark.slow
def test_the_brain_is_the_same_where_long_double_is_double_and_with_another_blas(run):
    """There, NumPy 2.4 can give float64 the `finfo` of long double."""
    code = (
        "import sys, nibabel, numpy as np; sys.modules['cupy'] = None\n"
        "info = np.finfo(np.dtype(float)); info.eps = np.longdouble(info.eps)\n"
        "from gpuseg.cli import main; main()"
    )
    command = ("segment", ROOT / "data_samples/brain.nii.gz", "--preset", "brain", "-qo")
    other = {"OPENBLAS_CORETYPE": "Nehalem"} if platform.machine() in ("x86_64", "AMD64") else {}
    done = python(code, *command, "a.nii", env=other)
    assert (done.returncode, run(*command, "b.nii").status) == (0, 0), done.stderr
    assert np.mean(load("a.nii") != load("b.nii")) < 1e-4
