"""`gpuseg batch`: one job for each subject, and one table for all."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from gpuseg.distributed import cluster, receipts
from gpuseg.distributed.receipts import Receipt
from gpuseg.distributed.subjects import Subject, named
from gpuseg.errors import BackendError, InputError, OutputExistsError, collected_warnings
from gpuseg.io import atomic, reading, report, tables, writing
from gpuseg.jobs import Job

Row: TypeAlias = dict[str, Any]

TABLE = "cohort.tsv"
_OURS = ("_dseg", "_probseg", "_biasfield", "_preview")
_REMEDY = "replace it with --force, or choose another --output-dir"


@dataclass(frozen=True)
class Plan:
    jobs: list[tuple[Subject, Job]]
    table: Path


def plan(subjects: list[Subject], folder: Path, template: Job, **extras: bool) -> Plan:
    """Name each subject's files, and refuse what would fail for all of them."""
    folder = folder.absolute()
    for path in (template.mask, template.seeds, *template.priors):
        if isinstance(path, Path):
            reading.kind_of(path)
    subjects = [s for s in subjects if not (s.images and _is_result(s.images[0], folder))]
    if not subjects:
        raise InputError(f"every input is a result in {folder}; give the images")
    subjects = named(subjects, lambda subject, stem: _made_from(folder, stem, subject))
    jobs = [(subject, _job(subject, folder, template, **extras)) for subject in subjects]
    max((job for _, job in jobs), key=lambda job: bool(job.seeds)).check_options()
    if template.outputs.overwrite:
        return Plan(jobs, folder / TABLE)

    if (folder / TABLE).exists() and not (folder / receipts.FOLDER).is_dir():
        raise OutputExistsError(f"{folder / TABLE} exists; {_REMEDY}")
    for _, job in jobs:
        old, new = receipts.read(job), receipts.parameters_of(job)
        if old and old.parameters != new and job.outputs.labels.exists():
            keys = sorted(k for k in old.parameters | new if old.parameters.get(k) != new.get(k))
            raise OutputExistsError(
                f"{job.outputs.labels} has other parameters ({', '.join(keys)}); {_REMEDY}"
            )
    return Plan(jobs, folder / TABLE)


def _made_from(folder: Path, stem: str, subject: Subject) -> bool:
    try:
        made = json.loads((folder / f"{stem}_dseg.json").read_text("utf-8"))["inputs"]["images"]
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return made == list(map(str, subject.images))


def _is_result(path: Path, folder: Path) -> bool:
    """A pattern can match what an earlier run wrote beside the images."""
    in_folder = path.parent.resolve() == folder.resolve() and (folder / receipts.FOLDER).is_dir()
    return in_folder and writing.stem_of(path).endswith(_OURS)


def _job(subject: Subject, folder: Path, template: Job, **extras: bool) -> Job:
    try:
        kind = reading.kind_of(subject.images[0])
    except (InputError, IndexError):  # this subject alone fails, when its turn comes
        kind = "nifti"
    ending = writing.default_ending(kind)
    real = ".tif" if ending == ".png" else ending
    endings = {"memberships": f"probseg{real}", "bias_field": f"biasfield{real}"}
    endings["preview"] = "preview.png"
    paths: dict[str, Any] = {
        k: folder / f"{subject.stem}_{endings[k]}" for k in extras if extras[k]
    }
    mask, seeds = subject.mask or template.mask, subject.seeds or template.seeds
    return replace(
        template,
        outputs=replace(template.outputs, labels=folder / f"{subject.stem}_dseg{ending}", **paths),
        images=subject.images,
        mask=mask.absolute() if isinstance(mask, Path) else mask,
        seeds=seeds and seeds.absolute(),
        priors=tuple(path.absolute() for path in template.priors),
    )


def run(
    plan: Plan, workers: int | None, scheduler: Any, on_row: Callable[[Row], None]
) -> list[Row]:
    """Run every job. Whenever this ends, the table says how far each subject has come."""
    rows = [_row(subject, job, "pending") for subject, job in plan.jobs]

    def write_table() -> None:
        atomic.write_all({plan.table: lambda path: tables.write_tsv(path, rows)}, True)

    with cluster.connect(workers, scheduler, len(rows)) as running:
        try:
            (plan.table.parent / receipts.FOLDER).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{plan.table.parent} cannot be written: {error.strerror}") from error
        atomic.check([plan.table], overwrite=True)
        write_table()
        try:
            for place, row in running.as_done(_attempt, plan.jobs):
                if isinstance(row, Exception):
                    row = _row(*plan.jobs[place], "failed", _cause(row))
                rows[place] = row
                on_row(row)
        finally:
            write_table()
    return rows


def _cause(error: Exception) -> str:
    if isinstance(error, cluster.library().KilledWorker):
        return "every worker that tried it died, perhaps for lack of memory"
    is_worded = isinstance(error, InputError | BackendError | OSError)
    return " ".join((str(error) if is_worded else f"{type(error).__name__}: {error}").split())


def _attempt(pair: tuple[Subject, Job]) -> Row:
    subject, job = pair
    try:
        if subject.fault:
            raise InputError(subject.fault)
        status, message = _bring_up_to_date(job)
        details = json.loads(report.sidecars_of(job.outputs.labels)[1].read_text("utf-8"))
    except Exception as error:
        return _row(subject, job, "failed", _cause(error))
    row = _row(subject, job, status, message)
    row |= {key: details[key] for key in ("gap", "iterations", "converged", "backend")}
    for unit in ("volume_ml", "voxels"):
        row |= {f"{unit}_{entry['name']}": entry[unit] for entry in details["classes"]}
    return row


def _row(subject: Subject, job: Job, status: str, message: str = "") -> Row:
    return {
        "subject": subject.name,
        "status": status,
        "image": str(job.images[0]) if job.images else None,
        "output": job.outputs.labels.name if status in ("done", "skipped") else None,
        "message": message or None,
        "gap": None,
    }


def _bring_up_to_date(job: Job) -> tuple[str, str]:
    old, due = receipts.read(job), Receipt.due(job)
    same = old is not None and (old.parameters, old.inputs) == (due.parameters, due.inputs)
    present = [path for path in job.outputs.paths() if path.exists()]
    if old is not None and old.outputs is None and (same or not present):
        foreign = []  # an attempt that was cut short
    else:
        current = old.intact(job) if old and same else []
        foreign = [path for path in present if path not in current]
        if old and not foreign and present == job.outputs.paths():
            return "skipped", old.message
    if foreign and not job.outputs.overwrite:
        reason = "exists" if old is None else "was changed" if same else "is from other inputs"
        raise OutputExistsError(f"{foreign[0]} {reason}; {_REMEDY}")

    job = replace(job, outputs=replace(job.outputs, overwrite=True))
    replace(due, earlier=old.written if old else None).write(job)
    try:
        with collected_warnings() as messages:
            job.run()
    except Exception:  # nothing was replaced
        receipts.path_of(job).unlink()
        if old:
            old.write(job)
        raise
    paths = job.outputs.paths()
    for extra in old.intact(job) if old else ():  # written before, but not asked for this time
        if extra not in paths and same and old and old.outputs:
            paths.append(extra)
        elif extra not in paths:
            atomic.remove(extra)
    message = "; ".join(messages)
    due.completed(paths, message).write(job)
    return "done", message
