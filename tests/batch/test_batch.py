"""`gpuseg batch`, on a real local cluster."""

import csv
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from gpuseg.base import limits
from gpuseg.base.errors import collected_warnings
from gpuseg.batch import cohort, planning, receipts, subjects
from gpuseg.distributed import cluster
from gpuseg.jobs.destinations import Destinations
from gpuseg.jobs.job import Job
from support import COMMAND, agreement, blobs, load, optional, save

zarr = optional("zarr")


@pytest.fixture
def batch(run, scheduler):
    def batch(*arguments):
        outcome = run(
            "batch", *arguments, "--output-dir", "out", "--labels", 3, "--scheduler", scheduler
        )
        return outcome, outcome.status < 2 and table()

    return batch


def table():
    with Path("out/cohort.tsv").open(newline="") as file:
        return {row["subject"]: row for row in csv.DictReader(file, delimiter="\t")}


def scan(path, seed=0, shape=(14, 12, 10)):
    image, truth = blobs(shape, noise=0.05, seed=seed)
    Path(path).parent.mkdir(exist_ok=True)
    save(path, image)
    return truth


def statuses(rows):
    return [row["status"] for row in rows.values()]


def test_a_bad_subject_is_named_and_namesakes_do_not_collide(batch):
    truths = {"a_t1": scan("a/t1.nii", 1), "b_t1": scan("b/t1.nii", 2)}
    Path("b/broken.nii").write_text("no image")
    outcome, rows = batch("*/*.nii", "absent.nii", "--names", "csf,gm,wm")
    assert (outcome.status, statuses(rows)) == (1, ["done", "failed", "done", "failed"])
    assert "error: broken:" in outcome.err and "does not exist" in rows["absent"]["message"]
    for name, truth in truths.items():
        assert agreement(load(f"out/{name}_dseg.nii.gz"), truth) == 1
        assert float(rows[name]["volume_ml_gm"]) == pytest.approx((truth == 2).sum() / 1000)
        assert float(rows[name]["gap"]) <= 1e-3


def test_a_second_run_skips_only_what_is_current(batch):
    for name in "abcde":
        scan(f"{name}.nii")
    first = batch("*.nii", "--preview")[1]
    stamp = Path("out/a_dseg.nii.gz").stat().st_mtime_ns
    Path("a.nii").touch()
    truth = scan("b.nii", 7)
    Path("out/c_dseg.tsv").unlink()
    Path("out/d_dseg.nii.gz").write_text("corrected by hand")
    outcome, rows = batch("*.nii")
    assert (outcome.status, statuses(rows)) == (
        1,
        ["skipped", "failed", "done", "failed", "skipped"],
    )
    assert "other inputs" in rows["b"]["message"] and "was changed" in rows["d"]["message"]
    assert Path("out/d_dseg.nii.gz").read_text() == "corrected by hand"
    assert rows["a"] == first["a"] | {"status": "skipped"}

    assert statuses(batch("*.nii", "--force")[1]) == [
        "skipped",
        "done",
        "skipped",
        "done",
        "skipped",
    ]
    assert agreement(load("out/b_dseg.nii.gz"), truth) == 1
    assert Path("out/a_dseg.nii.gz").stat().st_mtime_ns == stamp
    assert batch("*.nii", "--alpha", 2)[0].refused("other parameters (alpha)", "--force")
    assert statuses(batch("*.nii", "--alpha", 2, "--force")[1]) == ["done"] * 5
    assert not list(Path("out").glob("*.png"))  # they showed the old results


def test_what_a_cut_short_attempt_left_is_redone_and_a_strangers_file_is_kept(batch):
    scan("a.nii"), scan("b.nii")
    batch("a.nii")
    receipt = Path("out", receipts.FOLDER, "a_dseg.nii.gz.json")
    receipt.write_text(receipt.read_text().partition(', "outputs"')[0] + "}")
    Path("out/a_dseg.json").unlink()
    Path("out/b_dseg.json").write_text("mine")
    assert statuses(batch("a.nii", "b.nii")[1]) == ["done", "failed"]
    assert Path("out/b_dseg.json").read_text() == "mine"


def test_a_list_gives_each_subject_its_mask_and_seeds(batch):
    truth = scan("data/a.nii")
    save("data/mask.nii", np.uint8(blobs(truth.shape, seed=5)[1] > 1))
    save("data/seeds.nii", np.uint8(10 * truth))
    Path("data/list.csv").write_text(
        "subject,image,mask,seeds\nx,a.nii,mask.nii,\n../y,a.nii,,seeds.nii\nz,,mask.nii\n"
    )
    rows = batch("data/list.csv")[1]
    assert statuses(rows) == ["done", "done", "failed"] and "line 4" in rows["z"]["message"]
    assert agreement(load("out/x_dseg.nii.gz"), truth * load("data/mask.nii")) == 1
    assert agreement(load(Path("out", rows["../y"]["output"])), 10 * truth) == 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text",
    [
        'subject,image,mask\n007,"é, 1.nii",m.nii\n',
        "sep=;\r\nStudy of images;;\r\n;;\r\n MASK ;Image Path;Subject_ID\r\n"
        "\r\nm.nii;é, 1.nii ;007\r\n;;\r\n",
        "Image\n\nparticipant_id\timage\tmask\tseeds\t\r007\té, 1.nii\tm.nii\tn/a\t",
    ],
)
def test_lists_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "list.CSV").write_bytes(text.encode(encoding))
    expected = subjects.Subject((tmp_path / "é, 1.nii",), tmp_path / "m.nii", None, "007")
    assert subjects.collect([str(tmp_path / "list.CSV")]) == [expected]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "no subjects"),
        (b"a,b\n1,2", "no column named image"),
        (b"image,mask\na,b,c", "line 2"),
        (b'image,mask\n"a,b\nc,d', "line 3"),
        (b"image,lesion mask\na,b", "lesion mask"),
        (b"image,tumour mask\na,b", "tumour mask"),
        (b"image,mask,Mask\na,b,c", "2 columns"),
    ],
)
def test_a_list_that_cannot_be_trusted_is_refused(run, content, words):
    Path("list.csv").write_bytes(content)
    assert run("batch", "list.csv", "-o", "out").refused(words)


def test_a_list_in_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "list.csv").write_bytes("subject;image\nMüller;a.nii".encode("cp1252"))
    with pytest.warns(UserWarning, match="line 2.*Windows-1252"):
        assert subjects.collect([str(tmp_path / "list.csv")])[0].name == "Müller"


def test_lists_made_of_anything_give_distinct_names_or_an_error(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "list.csv"
    pieces = [*',,;\t\n\n\n"/\\.~aA\0é ', "image", "mask", "x" * 200, ".."]
    for _ in range(400):
        path.write_text("subject,image\n" + "".join(rng.choice(pieces, 14)), "utf-8")
        try:
            with collected_warnings():
                stems = [s.stem.casefold() for s in subjects.named(subjects.collect([str(path)]))]
        except ValueError as error:
            assert "list.csv" in str(error)
        else:
            assert len(set(stems)) == len(stems) and all(Path(s).name == s for s in stems)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["*.nothing"], "no file matches"),
        (["a.nii", "--alpha", "-1"], "alpha"),
        (["a.nii", "--mask", "absent.nii"], "absent.nii"),
        (["a.nii", "--workers", "1", "--scheduler", "x"], "exclude"),
    ],
)
def test_what_would_fail_for_everyone_is_refused_at_once(run, arguments, words):
    assert run("batch", *arguments, "-o", "out").refused(words)
    assert not Path("out").exists()


@pytest.mark.slow
def test_local_workers_survive_a_kill_and_are_stopped(run):
    truths = [scan(f"s{seed}.nii", seed, (60, 60, 60)) for seed in range(8)]
    arguments = ["batch", "*.nii", "-o", "out", "--labels", "3", "--workers", "2"]
    client = psutil.Popen([sys.executable, "-c", COMMAND, *arguments])
    while len(list(Path().glob(f"out/{receipts.FOLDER}/s*"))) < 3:
        assert client.poll() is None
        time.sleep(0.005)
    workers = [child for child in client.children() if "spawn_main" in " ".join(child.cmdline())]
    workers[0].kill()
    assert (client.wait(200), len(workers)) == (0, 2)
    assert set(statuses(table())) <= {"done", "skipped"}
    for seed, truth in enumerate(truths):
        assert agreement(load(f"out/s{seed}_dseg.nii.gz"), truth) == 1
    assert not any(worker.is_running() for worker in workers)


def test_a_local_cluster_listens_on_loopback_only(scheduler):
    processes = (psutil.Process(), *psutil.Process().children())
    sockets = [c for process in processes for c in process.net_connections()]
    assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}


def test_workers_share_the_cores(scheduler):
    def threads(_):
        from gpuseg.base import threads

        return threads.count()

    with cluster.connect(None, scheduler, 1) as running:
        assert running.map(threads, [0]) == [max(1, int(limits.cores().amount) // 2)]


def test_a_zarr_whose_chunk_has_moved_is_another_input(tmp_path):
    digests = []
    for rows in (slice(0, 2), slice(2, 4)):
        zarr.create_array(tmp_path, shape=(4, 4), chunks=(2, 4), dtype="u1", overwrite=True)[
            rows
        ] = 1
        digests.append(receipts.digest([tmp_path]))
    assert digests[0] != digests[1]


def test_a_namesake_that_comes_later_does_not_rename_the_first(batch):
    scan("a/t1.nii"), scan("b/t1.nii")
    batch("a/t1.nii")
    Path("list.txt").write_text("Scans\nimage\nb/t1.nii\na/t1.nii")
    assert {name: row["status"] for name, row in batch("list.txt")[1].items()} == {
        "b_t1": "done",
        "t1": "skipped",
    }


def test_old_extras_go_even_if_the_first_attempt_to_replace_them_is_cut_short(run, monkeypatch):
    scan("a.nii")

    def attempt(labels, memberships):
        template = Job(Destinations(Path("o.nii"), overwrite=True), options={"labels": labels})
        wanted = ["memberships"] * memberships
        plan = planning.plan(subjects.collect(["a.nii"]), Path("out"), template, wanted)
        cohort.begin(plan)
        return cohort.attempt(plan.jobs[0])["status"]

    assert attempt(2, True) == "done" and Path("out/a_probseg.nii.gz").exists()
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Job, "run", lambda _: sys.exit())
        attempt(3, False)
    assert attempt(3, False) == "done" and not Path("out/a_probseg.nii.gz").exists()


def test_ids_join_to_the_users_own_list_and_formulas_stay_text(batch):
    ids = ["123456", "007", "1e5", "2024-01-03", "MARCH1", "=1+1"]
    scan("a.nii")
    Path("l.csv").write_text("subject,image\n" + "".join(f"{name},a.nii\n" for name in ids))
    assert list(batch("l.csv")[1]) == [*ids[:-1], "'=1+1"]
