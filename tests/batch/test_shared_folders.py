"""An output folder that several runs, people and other tools all write to."""

import csv
import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from dicom_files import series
from gpuseg.batch import receipts
from gpuseg.distributed import cluster
from support import COMMAND, blobs, needs_posix, save

BATCH = ("batch", "raw", "-o", "out", "--labels", "3")


@pytest.fixture
def batch(run, scheduler):
    for number in range(1, 5):
        Path(f"raw/sub-{number}/anat").mkdir(parents=True)
        image = blobs((14, 12, 10), noise=0.05, seed=number)[0]
        save(f"raw/sub-{number}/anat/sub-{number}_T1w.nii", image)
    return lambda *labels: run(
        *BATCH, "--scheduler", scheduler, *(("--participant-label", *labels) if labels else ())
    )


def table():
    with Path("out/cohort.tsv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def column(key):
    return [row[key] for row in table()]


@pytest.mark.slow
def test_simultaneous_runs_add_up_to_the_table_of_one_run(batch):
    Path("raw/sub-4/anat/sub-4_T1w.nii").write_text("no image")
    command = [sys.executable, "-c", COMMAND, *BATCH, "-q", "--participant-label"]
    runs = [subprocess.Popen([*command, label], stderr=subprocess.DEVNULL) for label in "3412"]
    assert [process.wait(200) for process in runs] == [0, 1, 0, 0]
    merged, page = table(), Path("out/index.html").read_text()
    shutil.rmtree("out"), batch()
    assert (merged, page) == (table(), Path("out/index.html").read_text())
    assert column("status") == ["done", "done", "done", "failed"]


def test_rows_come_back_from_their_receipts_and_follow_their_files(batch):
    batch(1, 2), Path("out/cohort.tsv").unlink(), batch(3)
    assert column("subject") == ["sub-1", "sub-2", "sub-3"] and "n/a" not in column("gap")
    Path("out/sub-1/anat/sub-1_dseg.nii.gz").unlink(), batch(3)
    assert column("status") == ["pending", "done", "skipped"]
    assert "sub-1_dseg.nii.gz" in column("message")[0]


@pytest.mark.parametrize(
    ("encoding", "delimiter"),
    [("utf-8-sig", "\t"), ("utf-16", ";"), ("utf-16-be", "\t"), ("utf-32", ",")],
)
def test_what_a_person_added_is_kept(batch, encoding, delimiter):
    batch(1, 2)
    rows = [
        row | {"voxels_edited": text} for row, text in zip(table(), ("3", "très bien"), strict=True)
    ]
    with Path("out/cohort.tsv").open("w", newline="", encoding=encoding) as file:
        file.write("Ratings of the study\r\n\r\n")
        writer = csv.DictWriter(file, list(rows[0]), delimiter=delimiter)
        writer.writeheader(), writer.writerows(rows)
    description, ignore = Path("out/dataset_description.json"), Path("out/.bidsignore")
    fields = json.loads(description.read_text()) | {"Authors": ["The lab"]}
    fields["GeneratedBy"] = [{"Name": "Manual"}, fields["GeneratedBy"][0] | {"CodeURL": "here"}]
    description.write_text(json.dumps(fields), encoding, newline="\r\n")
    ignore.write_text("notes.txt", encoding)
    assert batch(2, 3).status == 0
    assert column("voxels_edited") == ["3", "très bien", "n/a"]
    kept = json.loads(description.read_bytes())
    assert kept == fields | {"GeneratedBy": fields["GeneratedBy"][::-1]}
    assert ignore.read_text().split()[:2] == ["notes.txt", "cohort.tsv"]
    description.write_text('{"Name": "x",}')
    assert batch().refused("not valid JSON")


def test_every_participant_is_accounted_for(batch):
    Path("raw/sub-2/anat/sub-2_T1w.nii").rename("raw/sub-2/anat/sub-2_T2w.nii")
    Path("raw/participants.tsv").write_text("participant_id\tage\nsub-1\t30\nsub-9\t40\n")
    outcome = batch()
    assert (outcome.status, "sub-2: there is no" in outcome.err, "sub-9" in outcome.err) == (
        0,
        1,
        1,
    )
    assert dict(zip(column("subject"), column("status"), strict=True))["sub-2"] == "missing"
    shutil.rmtree("out")
    assert (batch(2).status, column("status")) == (1, ["missing"])


def test_a_later_run_keeps_namesakes_and_warns_of_other_parameters(run, scheduler):
    for seed, name in enumerate("ab"):
        Path(name).mkdir(), save(f"{name}/t1.nii", blobs(seed=seed)[0])
        options = ("-o", "out", "--force", "--alpha", 1 + seed, "--scheduler", scheduler)
        assert ("other parameters (alpha)" in run("batch", f"{name}/t1.nii", *options).err) == seed
    assert column("output") == ["b_t1_dseg.nii.gz", "t1_dseg.nii.gz"]


def test_a_run_that_is_cut_short_keeps_the_finished_rows(batch, monkeypatch):
    batch(1, 2)
    monkeypatch.setattr(cluster.Cluster, "as_done", lambda *_: signal.default_int_handler(2, None))
    assert (batch().status, column("status")) == (130, ["done", "done", "pending", "pending"])


@pytest.mark.parametrize("is_old", [False, True])
def test_only_the_slices_of_a_folder_make_a_result_stale(run, scheduler, is_old):
    def status():
        run("batch", "d", "-o", "out", "--labels", 3, "--scheduler", scheduler)
        return column("status")

    series(), Path("d/notes.txt").write_text("seen")
    assert status() == ["done"]
    if is_old:  # the digest of both releases: the folder's files by name, and then each again
        files, total = sorted(Path("d").iterdir()), hashlib.sha256()
        for name, path in [*((p.name, p) for p in files), *((".", p) for p in files)]:
            total.update(name.encode() + hashlib.sha256(path.read_bytes()).digest())
        path = receipts.path_of(Path("out/d_dseg.nii.gz"))
        inputs = {"inputs": {"images": [total.hexdigest()]}}
        path.write_text(json.dumps(json.loads(path.read_text()) | inputs))
    else:
        Path("d/notes.txt").write_text("seen again")
        run("segment", "d", "-o", "d/labels.dcm")
    for name in (".DS_Store", "._0.dcm", "Thumbs.db"):
        Path("d", name).write_text("litter")
    assert status() == ["skipped"]
    series(RescaleIntercept=5)
    assert status() == ["failed"]


@needs_posix
@pytest.mark.parametrize("ending", [".nii.gz", ".zarr"])
def test_a_link_is_replaced_and_what_it_points_to_is_kept(run, ending):
    def stored():
        return {path: path.read_bytes() for path in Path("store").rglob("*") if path.is_file()}

    save("a.nii", blobs()[0]), Path("store").mkdir()
    run("segment", "a.nii", "-o", f"store/o{ending}")
    before = stored()
    Path(f"o{ending}").symlink_to(f"store/o{ending}"), Path("o.tsv").symlink_to("store/absent")
    os.link("store/o.json", "o.json")
    command = ("segment", "a.nii", "--labels", 3, "-o", f"o{ending}")
    assert run(*command).refused("exists")
    assert (run(*command, "--force").status, stored()) == (0, before)
    assert not any(path.is_symlink() for path in Path().iterdir())
