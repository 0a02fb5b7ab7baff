"""A batch folder from each release, with the subjects a and b finished and c still to do."""

import csv
import json
import shutil
from pathlib import Path

import pytest

import gpuseg
from gpuseg.batch import receipts
from gpuseg.jobs.destinations import Destinations
from gpuseg.jobs.job import Job
from make_batch import OPTIONS
from support import agreement, load


@pytest.fixture(params=["0.1.0", "0.2.0", "0.3.0"])
def release(request):
    return request.param


@pytest.fixture
def batch(run, scheduler, release):
    shutil.copytree(Path(__file__).with_name(f"batch_{release}"), ".", dirs_exist_ok=True)
    return lambda *more: run("batch", *more, "-o", "results", *OPTIONS, "--scheduler", scheduler)


def stored():
    paths = Path("results").rglob("[ab]_*")
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}


def table():
    with Path("results/cohort.tsv").open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.mark.parametrize("more", [(), ("--force",)])
def test_finished_subjects_are_left_untouched_and_the_rest_is_done(batch, release, more):
    before, old_rows = stored(), table()
    outcome = batch("scans/*.nii.gz", *more)
    assert (outcome.status, len(before), stored()) == (0, 10, before)
    rows = table()
    assert [(row["status"], row["gpuseg_version"]) for row in rows] == [
        ("skipped", release),
        ("skipped", release),
        ("done", gpuseg.__version__),
    ]
    assert agreement(load("results/c_dseg.nii.gz"), load("results/a_dseg.nii.gz")) == 1
    assert list(rows[0])[: len(old_rows[0])] == list(old_rows[0])
    assert all(rows[0][key] == old_rows[0][key] for key in ("gap", "volume_ml_gm", "voxels_wm"))
    assert len(list(Path("results/index_files").glob("[abc].jpg"))) == 3
    assert outcome.err.count("different releases") == 1
    assert f"2 from {release}, 1 from {gpuseg.__version__}" in outcome.err


@pytest.mark.parametrize("release", ["0.4.0"])
def test_a_folder_of_the_latest_release_resumes(batch):
    before = stored()
    assert (batch("scans/*.nii.gz").status, len(before), stored()) == (0, 10, before)
    assert [row["status"] for row in table()] == ["skipped", "skipped", "done"]


def test_releases_are_told_of_only_if_the_folder_mixes_them(batch):
    assert "releases" not in batch("scans/[ab].nii.gz").err
    assert "different releases" in batch("scans/c.nii.gz").err


def test_further_files_do_not_replace_a_result_of_another_release_unasked(batch, release):
    before = stored()
    assert (batch("scans/a.nii.gz", "--preview").status, stored()) == (1, before)
    assert f"from gpuseg {release}" in table()[0]["message"]
    assert batch("scans/a.nii.gz", "--preview", "--force").status == 0
    Path("results/b_dseg.nii.gz").unlink()
    assert batch("scans/b.nii.gz").status == 0
    assert table()[0]["gpuseg_version"] == gpuseg.__version__


def test_other_parameters_are_still_refused(batch):
    assert batch("scans/*.nii.gz", "--alpha", 1).refused("other parameters (alpha)")


def test_an_option_that_a_receipt_lacks_counts_as_its_default(batch):
    path = Path("results", receipts.FOLDER, "a_dseg.nii.gz.json")
    receipt = json.loads(path.read_text())
    for key in ("alpha", "metric", "channels", "prior_weight"):
        del receipt["parameters"][key]
    path.write_text(json.dumps(receipt))
    assert (batch("scans/a.nii.gz").status, table()[0]["status"]) == (0, "skipped")
    assert batch("scans/a.nii.gz", "--metric", "grid").refused("other parameters (metric)")

    plain = Job(Destinations(Path("o.nii")))
    assert receipts.Receipt({"alpha": 0.5}, {}).differences(plain) == []
    assert receipts.Receipt({"alpha": 1, "new": 1}, {}).differences(plain) == ["alpha", "new"]
