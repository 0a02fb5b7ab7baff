"""Plan a cohort: a job for each subject, with the names of its files."""

import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from gpuseg import presets
from gpuseg.base.errors import InputError, OutputExistsError
from gpuseg.io import reading, writing
from gpuseg.jobs import bids, receipts
from gpuseg.jobs.job import Job
from gpuseg.jobs.outputs import MAPS, OF_BRAINS, Outputs
from gpuseg.jobs.subjects import Subject, named
from gpuseg.jobs.template_space import Parcellation
from gpuseg.model.anatomy.template import SPACE
from gpuseg.reports import page

TABLE = "cohort.tsv"
REMEDY = "replace it with --force, or choose another --output-dir"
_OURS = tuple(f"_{ending}" for ending in ("dseg", "preview", "objects", *MAPS.values(), *OF_BRAINS))


@dataclass(frozen=True)
class Plan:
    jobs: list[tuple[Subject, Job]]
    table: Path

    @property
    def is_bids(self) -> bool:
        return any(subject.folder for subject, _ in self.jobs)


def plan(subjects: list[Subject], folder: Path, template: Job, **extras: bool) -> Plan:
    """Name each subject's files, and refuse what would fail for all of them."""
    folder = folder.absolute()
    for path in (template.mask, template.seeds, template.lesion_mask, *template.priors):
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
    jobs = [(subject, _job(subject, folder, template, **extras)) for subject in subjects]
    max((job for _, job in jobs), key=lambda job: bool(job.seeds)).check_options()
    if any(subject.folder for subject in subjects):
        bids.check_folder(folder, template.outputs.overwrite)
    if template.outputs.overwrite:
        return Plan(jobs, folder / TABLE)

    if (folder / TABLE).exists() and not (folder / receipts.FOLDER).is_dir():
        raise OutputExistsError(f"{folder / TABLE} exists; {REMEDY}")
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


def _job(subject: Subject, folder: Path, template: Job, **extras: bool) -> Job:
    mask, seeds = subject.mask or template.mask, subject.seeds or template.seeds
    lesion = subject.lesion_mask or template.lesion_mask
    wanted = [name for name in extras if extras[name]]
    if {"warp", "mni"}.intersection(wanted):  # what a further registration of the scan needs
        wanted += ["brain_mask", "stripped"]
    outputs = (_bids_outputs if subject.folder else _flat_outputs)(
        subject, folder, template, wanted
    )
    return replace(
        template,
        outputs=replace(outputs, picture=folder / page.PICTURES / f"{subject.stem}.jpg"),
        images=subject.images,
        mask=mask.absolute() if isinstance(mask, Path) else mask,
        lesion_mask=lesion and lesion.absolute(),
        resample=template.resample or len(subject.contrasts) > 1,  # scans rarely share a grid
        seeds=seeds and seeds.absolute(),
        model=template.model.absolute() if isinstance(template.model, Path) else template.model,
        atlas=template.atlas and template.atlas.absolute(),
        priors=tuple(path.absolute() for path in template.priors),
    )


def _flat_outputs(subject: Subject, folder: Path, template: Job, wanted: list[str]) -> Outputs:
    try:
        kind = reading.kind_of(subject.images[0])
    except (InputError, IndexError):  # this subject alone fails, when its turn comes
        kind = "nifti"
    ending = writing.default_ending(kind)
    real = ".tif" if ending == ".png" else ending
    brains: Any = {k: folder / f"{subject.stem}_{k}.nii.gz" for k in OF_BRAINS if k in wanted}
    return replace(
        template.outputs,
        **brains,
        labels=folder / f"{subject.stem}_dseg{ending}",
        maps={k: folder / f"{subject.stem}_{MAPS[k]}{real}" for k in MAPS if k in wanted},
        objects=folder / f"{subject.stem}_objects{real}" if "objects" in wanted else None,
        preview=folder / f"{subject.stem}_preview.png" if "preview" in wanted else None,
    )


def _bids_outputs(subject: Subject, folder: Path, template: Job, wanted: list[str]) -> Outputs:
    def path(suffix: str, ending: str = ".nii.gz", **entities: str) -> Path:
        return (
            folder / (subject.folder or "") / (bids.name(subject.stem, suffix, **entities) + ending)
        )

    def further(name: str, ending: str = ".nii.gz") -> Path:
        description, suffix = bids.SUFFIXES[name]
        return path(suffix or subject.contrasts[0], ending, desc=description)

    if (count := template.count) is None:
        raise InputError(
            "a BIDS folder gets a file for each class; give their number with --labels"
        )
    preset = presets.named(template.checked.preset)
    labels = [] if preset.classes else bids.labels(template.names, count)
    warp = path(f"from-{subject.contrasts[0]}_to-{SPACE}_mode-image_xfm")
    return replace(
        template.outputs,
        labels=path("dseg"),
        maps={name: further(name) for name in MAPS if name in wanted},
        tissues=tuple(path("probseg", label=label) for label in labels),
        brain_mask=further("mask") if preset.is_of_brains or "brain_mask" in wanted else None,
        stripped=further("stripped") if "stripped" in wanted else None,
        warp=warp if "warp" in wanted else None,
        mni=path("probseg", space=SPACE, desc="modulated") if "mni" in wanted else None,
        objects=path("dseg", desc="objects") if "objects" in wanted else None,
        preview=further("preview", ".png") if "preview" in wanted else None,
    )
