"""Carry out a cohort's plan: segment each subject unless its result is current."""

import os
from collections.abc import Callable, Generator, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuseg.base import progress
from gpuseg.base.errors import BackendError, InputError, OutputExistsError, collected_warnings
from gpuseg.base.version import __version__
from gpuseg.batch import locks, object_table, page, receipts, summary
from gpuseg.batch.planning import REMEDY, Plan, is_anothers
from gpuseg.batch.receipts import Receipt
from gpuseg.batch.subjects import Subject
from gpuseg.batch.summary import Row
from gpuseg.io import atomic, folders, reading
from gpuseg.jobs.job import Job


def run(
    plan: Plan, outcomes: Generator[tuple[int, Any], None, None], on_row: Callable[[Row], None]
) -> list[Row]:
    """Collect the `outcomes` of `attempt`. However this ends, the table says how far each came."""
    rows = begin(plan)
    try:
        with closing(outcomes):
            for place, row in outcomes:
                rows[place] = (
                    _failure(*plan.jobs[place], row) if isinstance(row, Exception) else row
                )
                on_row(rows[place])
    finally:
        summary.write(plan, rows, is_final=True)
    summary.warn_of_mixed_parameters(plan)
    summary.warn_of_mixed_releases(plan.table.parent)
    return rows


def begin(plan: Plan) -> list[Row]:
    """Make the output folder, and return the table's rows, all pending."""
    try:
        for name in (receipts.FOLDER, page.PICTURES):
            (plan.table.parent / name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{plan.table.parent} cannot be written: {error.strerror}") from error
    atomic.check([plan.table], overwrite=True)
    rows = [_row(subject, job, "pending") for subject, job in plan.jobs]
    summary.write(plan, rows)
    return rows


def _failure(subject: Subject, job: Job, error: Exception) -> Row:
    is_worded = isinstance(error, InputError | BackendError | OSError)
    cause = str(error) if is_worded else f"{type(error).__name__}: {error}"
    return _row(subject, job, "failed", " ".join(cause.split()))


def attempt(pair: tuple[Subject, Job]) -> Row:
    """Do one subject, unless its result is current."""
    subject, job = pair
    if subject.is_missing:
        wanted = " or no ".join(f"anat/*_{contrast}.nii[.gz]" for contrast in subject.contrasts)
        return _row(subject, job, "missing", f"there is no {wanted}, so it is left out")
    try:
        if subject.fault:
            raise InputError(subject.fault)
        folder = job.outputs.labels.parents[len(subject.folder.parts) if subject.folder else 0]
        with locks.lock(folder, job.outputs.labels.name):  # another run may have it too
            if is_anothers(folder, subject, subject.stem):
                raise OutputExistsError(
                    f"another run has just written {job.outputs.labels} for an image of the same "
                    "name; run this one again, and it gets a name of its own"
                )
            with progress.reported_to(lambda *_: None):  # a batch counts its subjects
                status, message = _bring_up_to_date(job)
                object_table.measure(job)
            details = summary.report_of(job.outputs.labels)
    except Exception as error:
        return _failure(subject, job, error)
    if job.outputs.picture is not None and not job.outputs.picture.exists():
        with suppress(InputError, OSError), collected_warnings():  # the result stands without it
            _draw_from_files(job, job.outputs.picture, details)
    return _row(subject, job, status, message) | summary.figures(details, message)


def _draw_from_files(job: Job, path: Path, details: dict[str, Any]) -> None:
    from gpuseg.reports import preview

    image, labels = (
        job.picked(job.read_images())[0][0],
        reading.read(job.outputs.labels, indices=True),
    )
    marks = labels.data.reshape(image.geometry.shape)
    # The fitted classes are left out, as they may be those of a corrected image.
    picture = preview.draw(image.channels(), marks, image.geometry, details | {"model": {}})
    atomic.write_all({path: lambda temporary: picture.save(temporary, "JPEG", quality=88)}, True)


def _row(subject: Subject, job: Job, status: str, message: str = "") -> Row:
    output = ((subject.folder or Path()) / job.outputs.labels.name).as_posix()
    image = str(job.images[0]) if job.images else None
    is_finished = status in ("done", "skipped")
    return summary.row(subject.name, status, image, output if is_finished else None, message)


def _bring_up_to_date(job: Job) -> tuple[str, str]:
    old, due = receipts.read(job.outputs.labels), Receipt.due(job)
    same = old is not None and not old.differences(job) and old.has_inputs_of(due, job)
    ours, paths = old.intact(job) if old else {}, job.outputs.paths()
    is_finished = old is not None and old.outputs is not None
    present = [path for path in paths if os.path.lexists(path)]
    foreign = [path for path in present if path not in ours or (is_finished and not same)]
    if old and is_finished and not foreign and present == paths:
        return "skipped", old.message
    is_unrecorded = old is not None and same and not is_finished and old.staged is None
    if foreign and not job.outputs.overwrite and not is_unrecorded:  # `_replace` compares those
        if not foreign[0].exists():
            folders.require_content(foreign[0])
        reason = "exists" if old is None else "was changed" if same else "is from other inputs"
        raise OutputExistsError(f"{foreign[0]} {reason}; {REMEDY}")

    release = summary.release_of(job.outputs.labels)
    is_whole = old and old.outputs and len(ours) == len(old.outputs)
    if is_whole and release != __version__ and not job.outputs.overwrite:
        raise OutputExistsError(
            f"{job.outputs.labels} is from gpuseg {release}, and further files cannot be made "
            f"without segmenting it again; {REMEDY}"
        )

    # Files that were written before, but are not asked for this time, stay if they are current.
    extras = {path: content for path, content in ours.items() if path not in paths}
    kept = extras if same and is_finished and release in (__version__, None) else {}
    written, message = _replace(job, due, ours, kept)
    for path, content in receipts.digests(extras.keys() - kept.keys()).items():
        if content == extras[path]:
            atomic.remove(path)
    replace(due, outputs=written, message=message).write(job)
    return "done", message


def _replace(
    job: Job, due: Receipt, ours: dict[Path, str], kept: dict[Path, str]
) -> tuple[dict[str, str], str]:
    """Segment, and replace the files that are `ours`. Returns the new digests and any warnings."""
    paths, written = job.outputs.paths(), {path.name: content for path, content in kept.items()}

    def on_staged(staged: Mapping[Path, Path]) -> None:
        written.update({path.name: receipts.digest([staged[path]]) for path in paths})
        for path, content in ({} if job.outputs.overwrite else receipts.digests(paths)).items():
            if content not in (ours.get(path), written[path.name]):
                raise OutputExistsError(f"{path} was changed during or before this run; {REMEDY}")
        earlier = {path.name: content for path, content in ours.items()}
        replace(due, earlier=earlier, staged=written).write(job)

    receipts.path_of(job.outputs.labels).parent.mkdir(parents=True, exist_ok=True)
    with collected_warnings() as messages:
        replace(job, outputs=replace(job.outputs, overwrite=True, on_staged=on_staged)).run()
    return written, "; ".join(messages)
