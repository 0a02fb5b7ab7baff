"""What the command prints and writes, and what it leaves when something goes wrong."""

import csv
import errno
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import tifffile

import gpuseg
from gpuseg.reports import tables
from support import (
    COMMAND,
    ROOT,
    WATCHING_IMPORTS,
    agreement,
    blobs,
    load,
    needs_posix,
    one_hot,
    optional,
    posix,
    python,
    save,
)

zarr = optional("zarr")

IMAGE, TRUTH = blobs((16, 14, 12), noise=0.05)
SEGMENT = ("segment", "in.nii", "--labels", 3)


@pytest.fixture(autouse=True)
def _scan(run):
    save("in.nii", IMAGE, np.diag([1, 2, 3, 1]))


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def table(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_the_label_map_comes_with_a_table_and_a_report(run):
    outcome = run(
        *SEGMENT,
        "--names",
        "csf,gm,wm",
        "--memberships",
        "u.nii",
        "--bias",
        "--bias-field",
        "b.nii",
    )
    assert agreement(load("in_dseg.nii.gz"), TRUTH) == 1
    np.testing.assert_allclose(load("u.nii"), np.moveaxis(one_hot(TRUTH - 1, 3), 0, -1), atol=0.01)
    np.testing.assert_allclose(load("b.nii"), np.ones(IMAGE.shape), atol=0.02)
    rows, report = table("in_dseg.tsv"), json.loads(Path("in_dseg.json").read_text())
    assert [(row["index"], row["name"]) for row in rows] == [("1", "csf"), ("2", "gm"), ("3", "wm")]
    assert float(rows[1]["volume_ml"]) == pytest.approx(0.006 * (TRUTH == 2).sum())
    assert float(rows[1]["mean"]) == pytest.approx(IMAGE[TRUTH == 2].mean())
    assert (report["format_version"], report["gpuseg_version"]) == (1, gpuseg.__version__)
    assert (report["converged"], report["backend"], report["parameters"]["alpha"]) == (
        True,
        "cpu",
        0.5,
    )
    np.testing.assert_allclose(report["model"]["covariance"], [[0.05**2]], rtol=0.1)
    assert re.search(rf"gm +[\d.]+ +896 +5.38\n.*\n{report['iterations']} iterations", outcome.out)


def test_json_and_quiet(run):
    assert run(*SEGMENT, "--quiet") == (0, "", "")
    assert json.loads(run(*SEGMENT, "--json", "-f").out) == json.loads(
        Path("in_dseg.json").read_text()
    )


def test_a_bids_suffix_is_replaced_and_priors_come_as_a_pattern(run):
    Path("in.nii").rename("sub-01_ses-2_T1w.nii")
    priors = [save(f"p{k}.nii", np.float32(k == TRUTH), np.diag([1, 2, 3, 1])) for k in (3, 1, 2)]
    assert run("segment", "sub-01_ses-2_T1w.nii", "--priors", *priors, "-q").status == 0
    assert agreement(load("sub-01_ses-2_dseg.nii.gz"), TRUTH % 3 + 1) == 1


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("o.mgz", load),
        ("o.npy", np.load),
        ("o.tif", tifffile.imread),
        ("O.NII", load),
        ("o.zarr", lambda p: zarr.open(p)[...]),
    ],
)
def test_save_writes_each_format_and_protects_files(name, read):
    result = gpuseg.segment(nib.load("in.nii"), 3)
    result.save(name)
    with pytest.raises(FileExistsError):
        result.save(name)
    result.save(name, overwrite=True, names=["a", "b", "c"])
    assert agreement(read(name), TRUTH) == 1
    with pytest.raises(ValueError, match="also an input"):
        result.save("in.nii", overwrite=True)


@pytest.mark.parametrize(
    "name", ["=1+1", "+x", "-x", "@SUM(A1)", "007", "1e5", "3/4", "MARCH1", "TRUE", "\tx", "'q"]
)
def test_a_name_that_a_spreadsheet_would_convert_is_marked_as_text(run, name):
    plain = 'gyrus\t"é"\nleft'
    gpuseg.segment(IMAGE, [1, 3]).save("o.nii", names=[name, plain])
    assert [row["name"] for row in table("o.tsv")] == [f"'{name}", plain]
    assert json.loads(Path("o.json").read_text())["classes"][0]["name"] == name


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["absent.nii"], "does not exist"),
        (["."], "folder"),
        ([__file__, "-o", "o.nii"], "known format"),
        (["in.nii", "--alpha", "-1"], "alpha"),
        (["in.nii", "--alpha", "x"], "--alpha"),
        (["in.nii", "--tau", "0.5"], "tau"),
        (["in.nii", "--labels", "1"], "labels"),
        (["in.nii", "--labels", "1,x"], "not a number"),
        (["in.nii", "--names", "a,b,c"], "3 entries for 2"),
        (["in.nii", "--spacing", "1,2"], "spacing"),
        (["in.nii", "--volume", "1"], "out of range"),
        (["in.nii", "--backend", "cuda"], "pip install"),
        (["in.nii", "--workers", "2"], "--block-size"),
        (["in.nii", "--bias-field", "b.nii"], "needs --bias"),
        (["in.nii", "-o", "o.png"], "cannot hold a volume"),
        (["in.nii", "--nonsense"], "--nonsense"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(run, arguments, words):
    before = files()
    assert run("segment", *arguments).refused(words)
    assert files() == before


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "in_dseg.json exists"),
        (["-o", "in.nii", "-f"], "also an input"),
        (["-o", "link.nii", "-f"], "also an input"),
        (["-o", "o.nii", "--memberships", "o.nii"], "two outputs"),
        (["-o", "absent/o.nii"], "does not exist"),
        (["-o", "/proc/o.nii"], "/proc"),
        (["-o", "o.txt"], "must end in"),
    ],
)
@needs_posix
def test_outputs_are_refused_before_computing(run, monkeypatch, arguments, words):
    monkeypatch.setattr("gpuseg.jobs.job.segment", lambda *_, **__: pytest.fail("it computed"))
    Path("in_dseg.json").write_text("mine")
    Path("link.nii").symlink_to("in.nii")
    before = files()
    assert run(*SEGMENT, *arguments).refused(words)
    assert files() == before


@pytest.mark.parametrize("trouble", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failure_while_writing_leaves_the_earlier_results(run, monkeypatch, trouble):
    def fail(path, *_):
        path.write_text("half")
        raise trouble

    run(*SEGMENT)
    before = files()
    monkeypatch.delenv("GPUSEG_TRACEBACK")
    monkeypatch.setattr(tables, "write_tsv", fail)
    outcome = run("segment", "in.nii", "-f")
    assert (outcome.status > 0, files()) == (True, before)
    assert "in_dseg.tsv: No space left" in outcome.err or "interrupted" in outcome.err


@needs_posix
@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM"])
def test_a_kill_while_writing_leaves_the_earlier_results(run, name):
    number = getattr(signal, name)
    run(*SEGMENT)
    before = files()
    kill = "import os, gpuseg.reports.tables as t\n"
    kill += f"t.write_tsv = lambda *_: os.kill(os.getpid(), {number:d})\n"
    assert python(kill + COMMAND, "segment", "in.nii", "-f").returncode != 0
    hidden = "." if number == signal.SIGKILL else ()
    assert {name: data for name, data in files().items() if not name.startswith(hidden)} == before


@pytest.mark.slow
def test_options_made_of_anything_never_end_in_a_traceback(run):
    rng = np.random.default_rng(0)
    pieces = [*'0123,,,:.x-"e é\t', "nan", "inf", "1e308", "1e-320", "9" * 30, ""]
    options = [
        "--labels",
        "--spacing",
        "--names",
        "--alpha",
        "--tau",
        "--volume",
        "--edge-weight",
        "--mask",
    ]
    statuses = set()
    for _ in range(600):
        text = "".join(rng.choice(pieces, rng.integers(1, 6)))
        outcome = run(
            "segment", "in.nii", "-fq", "--max-num-iter", 20, f"{rng.choice(options)}={text}"
        )
        assert outcome.status == 0 or outcome.refused()
        statuses.add(outcome.status)
    assert statuses == {0, 2}


def test_a_terminal_shows_the_gap():
    pty, termios = posix("pty"), posix("termios")
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    subprocess.run([sys.executable, "-c", COMMAND, "segment", "in.nii"], stderr=theirs, check=True)
    assert re.search(r"iteration \d+, gap", os.read(ours, 10000).decode())
    os.close(ours), os.close(theirs)


@pytest.mark.parametrize("command", ["segment", "refine", "batch"])
def test_help_groups_every_option_and_ends_with_an_example(run, command):
    sections = dict(re.findall(r"^(\S.*):\n((?:  .*\n)+)", run(command, "--help-all").out, re.M))
    assert "--alpha" in sections["Common options"] and next(iter(sections)) == "Common options"
    assert re.findall("--[a-z-]+", sections["Other options"]) == ["--help-all", "--help"]
    assert sections["Examples"].startswith(f"  gpuseg {command} ")


def test_help_imports_nothing_heavy():
    done = python(
        "import sys, gpuseg.cli as c; c.run(['segment', '--help']); print('numpy' in sys.modules)"
    )
    assert "--labels" in done.stdout and done.stdout.endswith("False\n")


@pytest.mark.slow
def test_the_command_imports_only_on_its_main_thread():
    """An import on another thread can deadlock with threadpoolctl's search for libraries."""
    done = python(
        WATCHING_IMPORTS + COMMAND,
        *("segment", ROOT / "data_samples/brain.nii.gz", "--preset", "brain", "-qo", "o.nii.gz"),
        *("--preview", "o.png", "--fractions", "f.nii.gz"),
    )
    assert (done.returncode, done.stdout) == (0, "")


def test_pydicom_is_imported_for_dicom_alone():
    image = nib.Nifti1Image(IMAGE, np.eye(4))
    patient_id = b"\x10\x00\x20\x00LO\x08\x00somebody"
    image.header.extensions.append(nib.nifti1.Nifti1Extension("dicom", patient_id))
    nib.save(image, "extended.nii")
    done = python(
        "import sys, gpuseg.cli as c; sys.modules['cupy'] = None\n"
        "for i, name in enumerate(sys.argv[1:]):\n"
        "    status = c.run(['segment', name, '--labels=3', '-qo', f'{i}.nii'])\n"
        "    print(status, 'pydicom' in sys.modules)",
        "extended.nii",
        ROOT / "data_samples" / "ct.dcm",
    )
    assert done.stdout.split() == ["0", "False", "0", "True"], done.stderr
    assert agreement(load("0.nii"), TRUTH) > 0.99


def test_the_brain_phantom(run, shared, cases):
    folder = shared / "brain_phantom"
    run(
        "segment",
        folder / "t1.nii.gz",
        "--mask",
        folder / "mask.nii.gz",
        "--labels",
        3,
        "-o",
        "o.nii",
    )
    assert cases.dice(load("o.nii"), load(folder / "labels.nii.gz")) >= 0.91
