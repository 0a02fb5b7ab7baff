"""`gpuseg batch`: one job for each subject, and one table for all."""

import json
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from gpuseg.base.errors import BackendError, InputError, OutputExistsError, collected_warnings, warn
from gpuseg.base.version import __version__
from gpuseg.io import atomic, reading, report, tables, writing
from gpuseg.jobs import receipts
from gpuseg.jobs.job import Job
from gpuseg.jobs.outputs import MAPS
from gpuseg.jobs.receipts import Receipt
from gpuseg.jobs.subjects import Subject, named

Row: TypeAlias = dict[str, Any]

TABLE = "cohort.tsv"
_VERSION = "gpuseg_version"
_OURS = tuple(f"_{ending}" for ending in ("dseg", "preview", *MAPS.values()))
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
        old = receipts.read(job)
        if old and (keys := old.differences(job)) and job.outputs.labels.exists():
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
    maps = {k: folder / f"{subject.stem}_{MAPS[k]}{real}" for k in MAPS if extras.get(k)}
    preview = folder / f"{subject.stem}_preview.png" if extras.get("preview") else None
    mask, seeds = subject.mask or template.mask, subject.seeds or template.seeds
    return replace(
        template,
        outputs=replace(
            template.outputs,
            labels=folder / f"{subject.stem}_dseg{ending}",
            maps=maps,
            preview=preview,
        ),
        images=subject.images,
        mask=mask.absolute() if isinstance(mask, Path) else mask,
        seeds=seeds and seeds.absolute(),
        priors=tuple(path.absolute() for path in template.priors),
    )


def begin(plan: Plan) -> list[Row]:
    """Make the output folder, and return the table's rows, all pending."""
    try:
        (plan.table.parent / receipts.FOLDER).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{plan.table.parent} cannot be written: {error.strerror}") from error
    atomic.check([plan.table], overwrite=True)
    rows = [_row(subject, job, "pending") for subject, job in plan.jobs]
    write_table(plan, rows)
    return rows


def write_table(plan: Plan, rows: list[Row]) -> None:
    # The version comes last, after the columns of every subject's classes.
    columns = sorted(dict.fromkeys(key for row in rows for key in row), key=_VERSION.__eq__)
    atomic.write_all({plan.table: lambda path: tables.write_tsv(path, rows, columns)}, True)


def warn_of_mixed_releases(folder: Path) -> None:
    """Models change between releases, so a study must know if its results come from several."""
    counts = Counter(filter(None, map(_release_of, receipts.results_in(folder))))
    if len(counts) > 1:
        listed = ", ".join(f"{count} from {version}" for version, count in sorted(counts.items()))
        warn(
            f"the results in {folder} come from different releases of gpuseg ({listed}), whose "
            f"models may differ; {TABLE} has each one's version. To have them all from this "
            "release, run into a new --output-dir"
        )


def failure(subject: Subject, job: Job, error: Exception) -> Row:
    is_worded = isinstance(error, InputError | BackendError | OSError)
    cause = str(error) if is_worded else f"{type(error).__name__}: {error}"
    return _row(subject, job, "failed", " ".join(cause.split()))


def attempt(pair: tuple[Subject, Job]) -> Row:
    """Do one subject, unless its result is current."""
    subject, job = pair
    try:
        if subject.fault:
            raise InputError(subject.fault)
        status, message = _bring_up_to_date(job)
        details = _report_of(job.outputs.labels)
    except Exception as error:
        return failure(subject, job, error)
    row = _row(subject, job, status, message)
    row |= {key: details[key] for key in ("gap", "iterations", "converged", "backend")}
    for unit in ("volume_ml", "voxels", "fraction_volume_ml"):
        row |= {f"{unit}_{c['name']}": c[unit] for c in details["classes"] if unit in c}
    return row | {_VERSION: tables.Verbatim(details[_VERSION])}


def _release_of(labels: Path) -> str | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return _report_of(labels)[_VERSION]
    return None


def _report_of(labels: Path) -> dict[str, Any]:
    return json.loads(report.sidecars_of(labels)[1].read_text("utf-8"))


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
    same = old is not None and old.inputs == due.inputs and not old.differences(job)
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

    release = _release_of(job.outputs.labels)
    is_whole = old and old.outputs and len(old.intact(job)) == len(old.outputs)
    if is_whole and release != __version__ and not job.outputs.overwrite:
        raise OutputExistsError(
            f"{job.outputs.labels} is from gpuseg {release}, and further files cannot be made "
            f"without doing it anew; {_REMEDY}"
        )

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
        if extra not in paths and same and old and old.outputs and release in (__version__, None):
            paths.append(extra)
        elif extra not in paths:
            atomic.remove(extra)
    message = "; ".join(messages)
    due.completed(paths, message).write(job)
    return "done", message
