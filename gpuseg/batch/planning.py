"""Plan a cohort: a job for each subject, with the names of its files."""

import json
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from gpuseg.api.parcellations import Parcellation
from gpuseg.base.declarations import Output
from gpuseg.base.errors import InputError, OutputExistsError
from gpuseg.batch import bids, object_table, page, receipts
from gpuseg.batch.subjects import Subject, named
from gpuseg.io import reading, writing
from gpuseg.jobs.destinations import Destinations
from gpuseg.jobs.job import Job
from gpuseg.jobs.outputs import OUTPUTS

TABLE = "cohort.tsv"
REMEDY = "replace it with --force, or choose another --output-dir"
_OURS = ("_dseg", *(f"_{(row.suffix or name).partition('.')[0]}" for name, row in OUTPUTS.items()))


@dataclass(frozen=True)
class Plan:
    jobs: list[tuple[Subject, Job]]
    table: Path

    @property
    def is_bids(self) -> bool:
        return any(subject.folder for subject, _ in self.jobs)


def plan(
    subjects: list[Subject], folder: Path, template: Job, wanted: Collection[str] = ()
) -> Plan:
    """Name each subject's files, and refuse what would fail for all of them.

    `wanted` has names of `OUTPUTS`.
    """
    folder = folder.absolute()
    for path in (template.mask, template.seeds, *template.maps.values(), *template.priors):
        if isinstance(path, Path):
            reading.kind_of(path)
    if template.atlas is not None:
        Parcellation.read(template.atlas)
    subjects = [s for s in subjects if not (s.images and _is_result(s.images[0], folder))]
    if not subjects:
        raise InputError(f"every input is a result in {folder}; give the images")
    subjects = named(
        subjects,
        lambda subject, stem: _sources(folder, stem) == list(subject.images) != [],
        partial(is_anothers, folder),
    )
    jobs = [(subject, _job(subject, folder, template, wanted)) for subject in subjects]
    max((job for _, job in jobs), key=lambda job: bool(job.seeds)).check_options()
    if any(subject.folder for subject in subjects):
        bids.check_folder(folder, template.outputs.overwrite)
    if template.outputs.overwrite:
        return Plan(jobs, folder / TABLE)

    if (folder / TABLE).exists() and not (folder / receipts.FOLDER).is_dir():
        raise OutputExistsError(f"{folder / TABLE} exists; {REMEDY}")
    if (
        "objects" in wanted
        and (folder / object_table.NAME).exists()
        and not (folder / receipts.FOLDER).is_dir()
    ):
        raise OutputExistsError(f"{folder / object_table.NAME} exists; {REMEDY}")
    if page.is_foreign(folder):
        raise OutputExistsError(f"{folder / page.NAME} exists; {REMEDY}")
    for _, job in jobs:
        old = receipts.read(job.outputs.labels)
        if old and old.outputs and (keys := old.differences(job)) and job.outputs.labels.exists():
            raise OutputExistsError(
                f"{job.outputs.labels} has other parameters ({', '.join(keys)}); {REMEDY}"
            )
    return Plan(jobs, folder / TABLE)


def _sources(folder: Path, stem: str) -> list[Path]:
    """Return the images that the result of this name was made from, if there is one."""
    try:
        made = json.loads((folder / f"{stem}_dseg.json").read_text("utf-8"))["inputs"]["images"]
        return list(map(Path, made))
    except (OSError, ValueError, KeyError, TypeError):
        return []


def is_anothers(folder: Path, subject: Subject, stem: str) -> bool:
    """Tell whether a name from a path is taken by a different image, which is not just a copy."""
    made = _sources(folder, stem)
    if subject.is_named or not made or made == list(subject.images):
        return False
    paths = (made[0], *subject.images[:1])
    return all(map(Path.exists, paths)) and len(set(map(receipts.digest_of_input, paths))) > 1


def _is_result(path: Path, folder: Path) -> bool:
    """A pattern can match what an earlier run wrote beside the images."""
    in_folder = path.parent.resolve() == folder.resolve() and (folder / receipts.FOLDER).is_dir()
    return in_folder and writing.stem_of(path).endswith(_OURS)


def _job(subject: Subject, folder: Path, template: Job, wanted: Collection[str]) -> Job:
    mask, seeds = subject.mask or template.mask, subject.seeds or template.seeds
    maps = template.maps | dict(subject.maps)
    names = {other for name in wanted for other in (name, *OUTPUTS[name].brings)}
    if subject.folder:
        names |= {row.name for row in template.checked.preset_type.outputs if row.is_standard}
    rows = [row for name, row in OUTPUTS.items() if name in names]
    outputs = (_bids_outputs if subject.folder else _flat_outputs)(subject, folder, template, rows)
    return replace(
        template,
        outputs=replace(outputs, picture=folder / page.PICTURES / f"{subject.stem}.jpg"),
        images=subject.images,
        volume=template.volume if subject.frame is None else subject.frame,
        mask=mask.absolute() if isinstance(mask, Path) else mask,
        maps={name: path.absolute() for name, path in maps.items()},
        resample=template.resample or len(subject.contrasts) > 1,  # scans rarely share a grid
        seeds=seeds and seeds.absolute(),
        model=template.model.absolute() if isinstance(template.model, Path) else template.model,
        atlas=template.atlas and template.atlas.absolute(),
        priors=tuple(path.absolute() for path in template.priors),
    )


def _flat_outputs(
    subject: Subject, folder: Path, template: Job, rows: list[Output]
) -> Destinations:
    try:
        kind = reading.kind_of(subject.images[0])
    except (InputError, IndexError):  # this subject alone fails, when its turn comes
        kind = "nifti"
    ending = writing.default_ending(kind)
    real = ".tif" if ending == ".png" else ending

    def path(suffix: str) -> Path:
        return folder / f"{subject.stem}_{suffix}{'' if '.' in suffix else real}"

    files = {row.name: path(row.suffix or row.name) for row in rows}
    return replace(template.outputs, labels=path(f"dseg{ending}"), files=files)


def _bids_outputs(
    subject: Subject, folder: Path, template: Job, rows: list[Output]
) -> Destinations:
    def path(pattern: str) -> Path:
        pattern = pattern.format(contrast=subject.contrasts[0])
        return folder / (subject.folder or "") / bids.name(subject.stem, pattern)

    if (count := template.count) is None:
        raise InputError(
            "a BIDS folder gets a file for each class; give their number with --labels"
        )
    preset = template.checked.preset_type
    has_fractions = preset.fractions or not preset.colours()
    labels = bids.labels(template.names, count) if has_fractions else []
    patterns = {
        row.name: row.bids or f"desc-{row.name.replace('_', '')}_{{contrast}}" for row in rows
    }
    return replace(
        template.outputs,
        labels=path("dseg"),
        files={name: path(pattern) for name, pattern in patterns.items()},
        tissues=tuple(path(f"label-{label}_probseg") for label in labels),
    )
