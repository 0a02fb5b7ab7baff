"""Turn the inputs of `gpuseg batch` into subjects, each with a name of its own."""

import hashlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from gpuseg.base import patterns
from gpuseg.base.errors import InputError, collected_warnings, warn
from gpuseg.batch import bids, lists
from gpuseg.io import folders, reading, sizes, writing
from gpuseg.io.formats import slices
from gpuseg.jobs.job import NONZERO, Job

_MAX_NAME = 150  # bytes, which leaves room for the endings


@dataclass(frozen=True)
class Subject:
    images: tuple[Path, ...]
    mask: Path | str | None = None
    seeds: Path | None = None
    name: str = ""
    """As the list gives it, or made from the path."""
    stem: str = ""
    """What the names of its results begin with."""
    fault: str | None = None
    folder: Path | None = field(default=None, repr=False)
    """For an image of a BIDS dataset: its folder there, which its results get too."""
    is_named: bool = field(default=False, repr=False, compare=False)
    """Whether a list gave its name."""
    maps: tuple[tuple[str, Path], ...] = field(default=(), repr=False)
    """The name and the file of each map that a preset takes."""
    contrasts: tuple[str, ...] = field(default=(), repr=False)
    """For a BIDS dataset: those that were asked for."""
    frame: int | None = field(default=None, repr=False)

    @property
    def is_missing(self) -> bool:
        """Whether it is a participant of a BIDS dataset who lacks a scan that was asked for."""
        return self.folder is not None and not self.images


def collect(
    sources: Sequence[str],
    participants: Sequence[str] = (),
    contrasts: tuple[str, ...] | None = None,
    usual: tuple[str, ...] = ("T1w",),
) -> list[Subject]:
    subjects: list[Subject] = []
    for source in sources:
        for path in _expand(source):
            if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
                raise InputError(f'{path} is a workbook; save it as "CSV UTF-8"')
            if path.suffix.lower() in lists.ENDINGS:
                subjects += [_listed(entry, path) for entry in lists.read(path)]
            elif bids.is_dataset(path):
                subjects += _of_dataset(path, participants, contrasts or usual)
            else:
                subjects += [Subject((_absolute(image),)) for image in _images_in(path)]
    for option, given in (("--participant-label", participants), ("--contrasts", contrasts)):
        if given and not any(subject.folder for subject in subjects):
            raise InputError(f"{option} needs a BIDS folder as its input")
    return list(dict.fromkeys(subjects))


def _images_in(path: Path) -> list[Path]:
    """A folder is one volume, unless its pictures cannot be slices."""
    with suppress(InputError):  # the subject fails when its turn comes
        if path.is_dir() and reading.kind_of(path) == "slices":
            files = folders.contents(path).files
            if slices.are_separate(path, files, reading.read):
                return files
    return [path]


def warn_of_stacks(subjects: list[Subject]) -> None:
    """Numbered wells look like slices, and would be counted as one volume."""
    for path in (subject.images[0] for subject in subjects if subject.images):
        with suppress(InputError):
            if path.is_dir() and reading.kind_of(path) == "slices":
                warn(
                    f"the pictures in {path} are taken as the slices of one volume; if they are "
                    f'separate images, give a pattern such as "{path / "*"}"'
                )
                return


def by_frame(subjects: list[Subject], template: Job) -> list[Subject]:
    """Make a subject of each time point."""
    if template.volume is not None or template.channels or any(s.folder for s in subjects):
        raise InputError("--frames does not work with --volume, --channels or a BIDS folder")
    frames = []
    for subject in subjects:
        count = 0
        with suppress(InputError, IndexError), collected_warnings():  # its run reports these
            count = sizes.count_frames(subject.images[0])
        if count == 1:
            warn(f"{subject.images[0]} has no time axis, so --frames takes it as one image")
        frames += [replace(subject, frame=frame) for frame in range(count or 1)]
    return frames


def _of_dataset(
    root: Path, participants: Sequence[str], contrasts: tuple[str, ...]
) -> list[Subject]:
    images, subjects = bids.images(root, participants, contrasts[0]), []
    for path in images:
        subject = Subject((), folder=path.parent.relative_to(root), contrasts=contrasts)
        scans = [path, *(bids.partner(path, contrast) for contrast in contrasts[1:])]
        if all(scans):
            subjects.append(replace(subject, images=tuple(map(_absolute, filter(None, scans)))))
        else:
            subjects.append(replace(subject, name=writing.subject_of(path)))
    for name in bids.without_image(root, images, participants):
        subjects.append(Subject((), name=name, folder=Path(name, "anat"), contrasts=contrasts))
    return subjects


def _absolute(path: Path) -> Path:
    """Workers have their own working folder. Links keep their names, as DataLad's must."""
    return path.absolute() if ".." not in path.parts else path.parent.resolve() / path.name


def _expand(source: str) -> list[Path]:
    if os.path.lexists(source) or not re.search(r"[*?[]", source):
        return [Path(source)]
    if not (paths := patterns.matches_with_ranges(source)):
        raise InputError(f"no file matches the pattern {source}")
    return list(map(Path, paths))


def _listed(entry: lists.ListedSubject, table: Path) -> Subject:
    def find(text: str) -> Path:
        """Look beside the list, and then here; also for a path as Windows or macOS spells it."""
        forms = [text, *(unicodedata.normalize(f, text.replace("\\", "/")) for f in ("NFC", "NFD"))]
        forms = [os.path.expanduser(form) for form in forms]  # noqa: PTH111 - this never raises
        places = [folder / form for folder in (table.parent, Path()) for form in forms]
        return _absolute(next((place for place in places if os.path.lexists(place)), places[0]))

    mask = NONZERO if entry.mask.lower() == NONZERO else find(entry.mask) if entry.mask else None
    subject = Subject(
        tuple(find(image) for image in entry.images if image),
        mask,
        find(entry.seeds) if entry.seeds else None,
        unicodedata.normalize("NFC", entry.subject),
        is_named=bool(entry.subject),
        maps=tuple((name, find(text)) for name, text in entry.maps.items()),
    )
    if all(entry.images):
        return subject
    fault = f"line {entry.line} of {table} lacks an image"
    return replace(subject, name=subject.name or f"line_{entry.line}", fault=fault)


def named(
    subjects: list[Subject],
    owns: Callable[[Subject, str], bool] = lambda *_: False,
    is_taken: Callable[[Subject, str], bool] = lambda *_: False,
) -> list[Subject]:
    """Give each the shortest name that no other has, even where letter case does not count.

    One that `owns` a stem, from an earlier run, keeps it. None gets a stem that `is_taken`.
    """
    choices = [_names(subject) for subject in subjects]
    for subject, candidates in zip(subjects, choices, strict=True):
        while len(candidates) > 1 and is_taken(subject, _stem(candidates[0])):
            del candidates[0]
    levels, taken = [0] * len(subjects), dict[str, int]()
    for k, candidates in enumerate(choices):
        for level, stem in enumerate(map(_stem, candidates)):
            if stem.casefold() not in taken and owns(subjects[k], stem):
                levels[k], taken[stem.casefold()] = level, k
                break
    while True:
        names = [candidates[level] for candidates, level in zip(choices, levels, strict=True)]
        counts = Counter(_stem(name).casefold() for name in names)
        clashing = [k for k, name in enumerate(names) if counts[_stem(name).casefold()] > 1]
        if not clashing:
            pairs = zip(subjects, names, strict=True)
            return [replace(subject, name=name, stem=_stem(name)) for subject, name in pairs]
        for k in set(clashing) - set(taken.values()):
            levels[k] = min(levels[k] + 1, len(choices[k]) - 1)


def _names(subject: Subject) -> list[str]:
    """Return ever longer names: with folders in front, and at last with a digest behind."""
    names = [subject.name] if subject.name else []
    if subject.images:
        path = subject.images[0]
        stem, parents = writing.stem_of(path), path.parts[1:-1]
        if subject.name:
            names.append(f"{subject.name}_{stem}")
        else:
            names += [writing.subject_of(path), stem]
            names += ["_".join((*parents[-n:], stem)) for n in range(1, min(len(parents), 4) + 1)]
    names.append(f"{names[0][:30]}_{_digest(repr(subject))}")
    return names if subject.frame is None else [f"{name}_t{subject.frame:04}" for name in names]


def _stem(name: str) -> str:
    """Return a name that is safe as that of a file, and stays inside the output folder."""
    safe = re.sub(r'[\x00-\x1f/\\:*?"<>|]|^[.\s-]', "_", name)
    return safe if len(os.fsencode(safe)) <= _MAX_NAME else f"{safe[:30]}_{_digest(name)}"


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:10]
