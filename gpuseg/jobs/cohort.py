"""Carry out a cohort's plan: segment each subject unless its result is current."""

import os
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuseg.base.errors import BackendError, InputError, OutputExistsError, collected_warnings
from gpuseg.base.version import __version__
from gpuseg.io import atomic, folders, reading
from gpuseg.jobs import receipts, summary
from gpuseg.jobs.job import Job
from gpuseg.jobs.planning import REMEDY, Plan, is_anothers
from gpuseg.jobs.receipts import Receipt
from gpuseg.jobs.subjects import Subject
from gpuseg.jobs.summary import Row
from gpuseg.reports import page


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
        summary.write(plan, rows)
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
        wanted = " or no ".join(f"anat/*_{own}.nii[.gz]" for own in subject.contrasts)
        return _row(subject, job, "missing", f"there is no {wanted}, so it is left out")
    try:
        if subject.fault:
            raise InputError(subject.fault)
        folder = job.outputs.labels.parents[len(subject.folder.parts) if subject.folder else 0]
        with receipts.lock(folder, job.outputs.labels.name):  # another run may have it too
            if is_anothers(folder, subject, subject.stem):
                raise OutputExistsError(
                    f"another run has just written {job.outputs.labels} for an image of the same "
                    "name; run this one again, and it gets a name of its own"
                )
            status, message = _bring_up_to_date(job)
            details = summary.report_of(job.outputs.labels)
    except Exception as error:
        return _failure(subject, job, error)
    if job.outputs.picture is not None and not job.outputs.picture.exists():
        with suppress(InputError, OSError), collected_warnings():  # the result stands without it
            _draw_from_files(job, job.outputs.picture, details)
    return _row(subject, job, status, message) | summary.figures(details, message)


def _draw_from_files(job: Job, path: Path, details: dict[str, Any]) -> None:
    from gpuseg.reports import preview

    image, labels = job.read_image(job.images[0]), reading.read(job.outputs.labels, indices=True)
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
    present = [path for path in job.outputs.paths() if os.path.lexists(path)]
    if old is not None and old.outputs is None and (same or not present):
        foreign = []  # an attempt that was cut short
    else:
        current = old.intact(job) if old and same else []
        foreign = [path for path in present if path not in current]
        if old and not foreign and present == job.outputs.paths():
            return "skipped", old.message
    if foreign and not job.outputs.overwrite:
        if not foreign[0].exists():
            folders.require_content(foreign[0])
        reason = "exists" if old is None else "was changed" if same else "is from other inputs"
        raise OutputExistsError(f"{foreign[0]} {reason}; {REMEDY}")

    release = summary.release_of(job.outputs.labels)
    is_whole = old and old.outputs and len(old.intact(job)) == len(old.outputs)
    if is_whole and release != __version__ and not job.outputs.overwrite:
        raise OutputExistsError(
            f"{job.outputs.labels} is from gpuseg {release}, and further files cannot be made "
            f"without segmenting it again; {REMEDY}"
        )

    job = replace(job, outputs=replace(job.outputs, overwrite=True))
    receipts.path_of(job.outputs.labels).parent.mkdir(parents=True, exist_ok=True)
    replace(due, earlier=old.written if old else None).write(job)
    try:
        with collected_warnings() as messages:
            job.run()
    except Exception:  # nothing was replaced
        receipts.path_of(job.outputs.labels).unlink()
        if old:
            old.write(job)
        raise
    paths = job.outputs.paths()
    for extra in old.intact(job) if old else ():  # written before, but not asked for this time
        if extra not in paths and same and old and old.outputs and release in (__version__, None):
            paths.append(extra)
        elif extra not in paths:
            atomic.remove(extra)
    message = "; ".join(messages)
    due.completed(paths, message).write(job)
    return "done", message
