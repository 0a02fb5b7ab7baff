"""What a person has changed in a batch's folder is never lost."""

import csv
import errno
import os
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from gpuseg.base.errors import InputError, collected_warnings
from gpuseg.batch import cohort, locks, planning, subjects
from gpuseg.io import atomic
from gpuseg.jobs.destinations import Destinations
from gpuseg.jobs.job import Job
from support import blobs, posix, save

TABLE = Path("out/cohort.tsv")


class Killed(BaseException):
    """No handler of the package catches it, so nothing is undone."""


def batch(*names, force=False, alpha=0.5, **extras):
    options = {"labels": 3, "alpha": alpha, "backend": "numpy"}
    template = Job(Destinations(Path("unused.nii"), overwrite=force), options=options)
    for name in set(names) - set(os.listdir()):  # noqa: PTH208
        save(name, blobs((10, 8), noise=0.05)[0])
    plan = planning.plan(
        subjects.collect(names, (), None), Path("out"), template, [k for k in extras if extras[k]]
    )
    outcomes = ((place, cohort.attempt(job)) for place, job in enumerate(plan.jobs))
    return cohort.run(plan, outcomes, lambda _: None)


def kill_at(step, patch):
    """Stop at the given one of all renames, before it happens."""
    steps, rename = iter(range(1000)), Path.replace

    def replace(path, target):
        if next(steps) >= step:
            raise Killed
        return rename(path, target)

    patch.setattr(Path, "replace", replace)


@pytest.mark.filterwarnings("ignore:.*other parameters")
@pytest.mark.parametrize("seed", range(6))
def test_no_run_or_interruption_loses_an_edit(run, seed):
    rng, edits = np.random.default_rng(seed), {}
    for turn in range(30):
        files = sorted(Path("out").glob("a_*"))
        if files and rng.random() < 0.25:
            path = files[rng.integers(len(files))]
            edits[path] = path.read_bytes() + b" " * (turn + 1)
            path.write_bytes(edits[path])
            continue
        force, more = rng.random() < 0.2, {"fractions": rng.random() < 0.5}
        with pytest.MonkeyPatch.context() as patch, suppress(Killed, InputError):
            if rng.random() < 0.6:
                kill_at(rng.integers(2, 12), patch)
            batch("a.nii", force=force, alpha=rng.choice([0.5, 0.5, 1]).item(), **more)
        kept = {path: edit for path, edit in edits.items() if path.read_bytes() == edit}
        assert force or kept == edits
        edits = kept


@pytest.mark.parametrize("step", range(3, 10))
def test_an_interrupted_run_does_not_block_the_next(run, step):
    batch("a.nii")
    before = Path("out/a_dseg.json").read_text()
    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        kill_at(step, patch)
        batch("a.nii", force=True, alpha=2)
    alpha = 0.5 if Path("out/a_dseg.json").read_text() == before else 2
    assert batch("a.nii", alpha=alpha)[0]["status"] in ("done", "skipped")


def test_an_edit_during_the_run_is_kept(run, monkeypatch):
    batch("a.nii")
    labels, check = Path("out/a_dseg.nii.gz"), atomic.check
    monkeypatch.setattr(
        atomic, "check", lambda *a, **k: (check(*a, **k), len(a) > 1 and labels.write_text("mine"))
    )
    assert "changed during" in batch("a.nii", fractions=True)[0]["message"]
    assert labels.read_text() == "mine"


def noted(*columns):
    lines = zip(TABLE.read_text().splitlines(), *columns, strict=True)
    TABLE.write_text("".join("\t".join(line) + "\n" for line in lines))


@pytest.mark.parametrize("title", ["notes", "2026-03-01", "#reviewer", "=QC", ""])
@pytest.mark.parametrize("notes", [['"', '"', "good"], ['5" scar', '"open', "007"]])
def test_notes_and_their_titles_stay_as_typed(run, title, notes):
    batch("a.nii", "b.nii", "c.nii")
    noted([title, *notes], [title, "x", "y", "z"])
    batch("d.nii"), batch("a.nii")
    rows = list(csv.reader(TABLE.read_text().splitlines(), delimiter="\t"))
    assert [row[-2] for row in rows] == [title, *notes, "n/a"]
    assert [row[-1] for row in rows] == [title, "x", "y", "z", "n/a"]


def test_what_the_table_cannot_hold_is_kept_in_a_copy(run):
    batch("a.nii"), batch("a.nii")
    assert not Path("out/.gpuseg/edited").exists()
    noted(["notes", "fine"])
    typed = (
        TABLE.read_text() + "\t" * TABLE.read_text().splitlines()[0].count("\t") + "ask Monday\n"
    )
    TABLE.write_text(typed)
    with collected_warnings() as messages:
        batch("b.nii")
    assert "ask Monday" in messages[0] and "fine" in TABLE.read_text()
    assert [path.read_text() for path in Path("out/.gpuseg/edited").iterdir()] == [typed]


def test_a_name_that_is_not_utf8_keeps_one_row(run):
    posix("fcntl")
    with suppress(OSError):  # macOS refuses the name
        batch(os.fsdecode(b"caf\xe9.nii"), "a.nii")
        noted(["notes", "one", "two"])
        batch("b.nii"), batch(os.fsdecode(b"caf\xe9.nii"))
    assert not TABLE.exists() or [x.split("\t")[-1] for x in TABLE.read_text().splitlines()] == [
        *("notes", "two", "n/a", "one")
    ]


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_batch_runs_without_flock(run, monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(posix("fcntl"), "flock", flock)
    assert batch("a.nii")[0]["status"] == "done"
    assert not list(Path("out/.gpuseg/locks").glob("*.lease"))


def test_a_lease_waits_for_the_living_and_outlasts_the_dead(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "HEARTBEAT", 0.02), monkeypatch.setattr(locks, "EXPIRY", 0.5)
    path, events = tmp_path / "a.lease", []
    path.write_text("another-node 1 ...")

    def other():
        with locks.lease(path):
            events.append("other")

    with locks.lease(path):
        (thread := threading.Thread(target=other)).start()
        time.sleep(0.8)
        events.append("first")
    thread.join()
    assert events == ["first", "other"] and not path.exists()
