"""A BIDS folder in, and derivatives out that PyBIDS finds."""

import csv
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from heads import T2
from phantoms import template_head, whole_head
from support import SCRIPTS, agreement, load, optional, save

bids = optional("bids")

HEAD, TISSUES = template_head(4)[:2]
OUT = Path("study/derivatives/gpuseg")
SCANS = ["sub-01/ses-a/anat/sub-01_ses-a_run-1", "sub-01/ses-a/anat/sub-01_ses-a_run-2"]
SCANS += ["sub-01/ses-b/anat/sub-01_ses-b_acq-fast", "sub-010/anat/sub-010"]


@pytest.fixture
def batch(run, scheduler):
    names = [f"{scan}_T1w.nii" for scan in SCANS]
    for name in (*names, "sub-010/anat/sub-010_T2w.nii", "sub-010/anat/sub-010_part-phase_T1w.nii"):
        Path("study", name).parent.mkdir(parents=True, exist_ok=True)
        save(Path("study", name), HEAD, np.diag([4, 4, 4, 1]))
    Path("study/dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.9.0"}')
    common = ("batch", "study", "--preset", "brain", "--scheduler", scheduler)
    return lambda *more, out=OUT: run(*common, "--output-dir", out, *more)


def table():
    return list(csv.DictReader((OUT / "cohort.tsv").read_text().splitlines(), delimiter="\t"))


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_study_in_one_command(batch):
    assert batch("--participant-label", "010").status == 0
    assert [row["subject"] for row in table()] == ["sub-010"]
    assert batch().status == 0
    assert [row["status"] for row in table()] == ["done", "done", "done", "skipped"]
    assert [row["output"] for row in table()] == [f"{scan}_dseg.nii.gz" for scan in SCANS]
    assert json.loads((OUT / "dataset_description.json").read_text())["DatasetType"] == "derivative"

    layout = bids.BIDSLayout("study", derivatives=str(OUT))

    def found(**entities):
        return layout.get(scope="gpuseg", extension=".nii.gz", return_type="file", **entities)

    assert [len(found(suffix=suffix)) for suffix in ("dseg", "probseg", "mask")] == [4, 12, 4]
    one = {"subject": "01", "session": "a", "run": 2}
    (labels,), (mask,) = found(suffix="dseg", **one), found(suffix="mask", desc="brain", **one)
    shares = [load(*found(suffix="probseg", label=name, **one)) for name in ("CSF", "GM", "WM")]
    np.testing.assert_allclose(sum(shares), load(mask), atol=1e-5)
    assert (
        agreement(load(labels) == 3, TISSUES == 3) > 0.97 < agreement(shares[2] > 0.5, TISSUES == 3)
    )
    assert len(list(OUT.glob("index_files/*.jpg"))) == 4

    assert batch("--no-bias").refused("other parameters (bias)")
    assert batch("--bias", "--participant-label", "sub-01", "010").status == 0
    assert {row["status"] for row in table()} == {"skipped"}


@pytest.mark.slow
def test_the_derivatives_pass_the_bids_validator(batch):
    OUT.mkdir(parents=True), (OUT / ".bidsignore").write_text("notes.txt\n")
    extras = ("--preview", "--corrected", "--bias-field", "--fractions", "--memberships")
    assert batch(*extras).status == 0
    validator = SCRIPTS / "bids-validator-deno"
    outcome = subprocess.run([validator, OUT, "--format", "json"], capture_output=True, check=False)
    found = json.loads(outcome.stdout)
    assert [issue for issue in found["issues"]["issues"] if issue["severity"] == "error"] == []
    assert found["summary"]["totalFiles"] > 40
    assert (OUT / ".bidsignore").read_text().startswith("notes.txt\n")
    for path in (OUT / "dseg.tsv", OUT / f"{SCANS[0]}_dseg.tsv"):
        rows = csv.DictReader(path.read_text().splitlines(), delimiter="\t")
        assert [row["index"] + row["name"] + row["mapping"] for row in rows] == [
            "1CSF3",
            "2GM1",
            "3WM2",
        ]


@pytest.mark.slow
def test_the_table_and_the_page_are_ready_for_a_study(batch):
    save(Path("study", f"{SCANS[3]}_T1w.nii"), HEAD[..., :-14], np.diag([4, 4, 4, 1]))
    assert batch().status == 0
    rows = table()
    assert [(row["participant_id"], row["session_id"]) for row in rows] == [
        *[("sub-01", "ses-a")] * 2,
        ("sub-01", "ses-b"),
        ("sub-010", "n/a"),
    ]
    assert [(row["warned"], row["outlier"]) for row in rows] == [
        *[("False", "False")] * 3,
        ("True", "True"),
    ]
    grey, whole = (float(rows[0][key]) for key in ("fraction_volume_ml_GM", "icv_ml"))
    assert whole == pytest.approx(json.loads((OUT / f"{SCANS[0]}_dseg.json").read_text())["icv_ml"])
    page = (OUT / "index.html").read_text()
    assert f"<b>GM (mL)</b>: median {grey:.1f}" in page
    assert f"<b>GM (% of ICV)</b>: median {100 * grey / whole:.1f}" in page


def test_what_is_refused_before_any_work(batch, run):
    assert batch("--participant-label", "01", "1").refused("no T1w image of sub-1")
    assert batch("--force", out="study").refused("describes another dataset")
    assert run("batch", "a.nii", "-o", "o", "--participant-label", 1).refused("needs a BIDS folder")
    Path("empty/sub-1").mkdir(parents=True)
    assert run("batch", "empty", "-o", "o").refused("_T1w.nii")
    OUT.mkdir(parents=True), (OUT / "index.html").write_text("mine")
    assert batch().refused("index.html exists") and len(list(OUT.iterdir())) == 1


@pytest.mark.slow
def test_other_contrasts_and_an_mp2rage(batch):
    folder = Path("study/sub-010/anat")
    (folder / "sub-010_T1w.nii").rename(folder / "sub-010_UNIT1.nii")
    save(folder / "sub-010_T2w.nii", template_head(4, means=T2)[0], np.diag([4, 4, 4, 1]))
    for contrasts in ("T1w", "T2w", "T2w,T1w"):
        batch("--contrasts", contrasts, "--force")
        rows = {row["participant_id"]: row for row in table()}
        assert rows["sub-010"]["status"] == "done"
        assert rows["sub-01"]["status"] == ("done" if contrasts == "T1w" else "missing")
        assert agreement(load(OUT / rows["sub-010"]["output"]) == 3, TISSUES == 3) > 0.97
        shutil.rmtree(OUT)
    assert batch("--contrasts", "FLAIR").refused("_FLAIR.nii")


@pytest.mark.slow
def test_the_table_marks_a_subject_that_fell_back(batch):
    save(Path("study", f"{SCANS[3]}_T1w.nii"), whole_head()[0], np.diag([1.5, 1.5, 1.5, 1]))
    assert batch().status == 0
    rows = table()
    assert [row["brain_method"] for row in rows] == ["atlas"] * 3 + ["fallback"]
    assert float(rows[0]["registration_score"]) > 0.14
    assert float(rows[0]["cnr"]) > 1 > float(rows[0]["cjv"])


@pytest.mark.slow
def test_a_list_gives_each_subject_its_own_lesion_mask(run, scheduler):
    lesion = ndimage.binary_erosion(TISSUES == 3)
    lesion[:25] = lesion[:, :35] = False
    for name, volume in (("t1.nii", np.where(lesion, 45, HEAD)), ("lesion.nii", np.uint8(lesion))):
        save(name, volume, np.diag([4, 4, 4, 1]))
    Path("list.csv").write_text("subject,image,Lesion mask\na,t1.nii,lesion.nii\nb,t1.nii,\n")
    outcome = run("batch", "list.csv", "--preset", "brain", "--scheduler", scheduler, "-o", "out")
    assert outcome.status == 0
    filled, plain = (np.mean(load(f"out/{name}_dseg.nii.gz")[lesion] == 3) for name in "ab")
    assert filled > 0.95 > 0.7 > plain
