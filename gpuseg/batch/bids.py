"""Find the anatomical scans of a BIDS dataset, and name their derivatives."""

import json
import os
import re
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from gpuseg.base import defaults
from gpuseg.base.errors import InputError, OutputExistsError, warn
from gpuseg.base.text import decoded, of_cell, read_table
from gpuseg.base.version import __version__
from gpuseg.io import atomic, reading
from gpuseg.reports.report import STANDARD_LABELS

DESCRIPTION = "dataset_description.json"

_NO_MAGNITUDE = re.compile(r"_part-(phase|real|imag)_")
_SIDECARS: dict[str, dict[str, Any]] = {
    "desc-brain_mask": {"Type": "Brain"},
    **{f"desc-brain_{contrast}": {"SkullStripped": True} for contrast in defaults.CONTRASTS},
    "desc-modulated_probseg": {"LabelMap": ["CSF", "GM", "WM"]},
    **{
        f"desc-{name}_{contrast}": {"SkullStripped": False, "Description": text}
        for name, text in (
            ("corrected", "Corrected for the bias field."),
            ("biasfield", "The estimated bias field."),
        )
        for contrast in defaults.CONTRASTS
    },
}


def identifiers(subject: str, images: Sequence[Path]) -> tuple[str, str | None]:
    """Return the participant and the session, from the BIDS entities in a name if it has any."""
    for text in (subject, *(image.name for image in images if subject in image.name)):
        if entities := re.match(r"(sub-[A-Za-z0-9+]+)(?:_(ses-[A-Za-z0-9+]+))?(?![^_.])", text):
            return entities[1], entities[2]
    return subject, None


def is_dataset(path: Path) -> bool:
    return path.is_dir() and ((path / DESCRIPTION).is_file() or any(path.glob("sub-*/")))


def _scans(folder: Path, contrast: str) -> list[Path]:
    """The uniform image of an MP2RAGE counts as T1-weighted, where there is no other."""
    for suffix in (contrast, "UNIT1") if contrast == "T1w" else (contrast,):
        pattern = rf"sub-[^_]+(_[a-z]+-[^_]+)*_{suffix}\.nii(\.gz)?"
        scans = [path for path in sorted(folder.iterdir()) if re.fullmatch(pattern, path.name)]
        if scans := [path for path in scans if not _NO_MAGNITUDE.search(path.name)]:
            break
    return scans


def partner(image: Path, contrast: str) -> Path | None:
    """Return the scan of another contrast from the same session, with the most like name."""
    entities = set(image.name.split("_"))
    scans = _scans(image.parent, contrast)
    return min(scans, key=lambda path: len(entities ^ set(path.name.split("_"))), default=None)


def images(root: Path, participants: Collection[str], contrast: str) -> list[Path]:
    """Return those of all sessions and runs, of the given participants or else of all."""
    folders = sorted([*root.glob("sub-*/anat/"), *root.glob("sub-*/ses-*/anat/")])
    if not (paths := [path for folder in folders for path in _scans(folder, contrast)]):
        raise InputError(
            f"{root} has no sub-*/anat/sub-*_{contrast}.nii[.gz], with or without sessions; "
            "--contrasts chooses other scans"
        )
    owners = {path: path.relative_to(root).parts[0] for path in paths}
    wanted = {f"sub-{label.removeprefix('sub-')}" for label in participants}
    if absent := sorted(name for name in wanted if not (root / name).is_dir()):
        raise InputError(f"{root} has no {contrast} image of {', '.join(absent)}")
    return [path for path in paths if not wanted or owners[path] in wanted]


def without_image(root: Path, scans: Sequence[Path], participants: Collection[str]) -> list[str]:
    """Return the participants that have a folder but none of these images."""
    present = {path.name for path in root.glob("sub-*/") if path.is_dir()}
    rows = read_table(root / "participants.tsv", "participant_id")
    listed = {text for row in rows if (text := row["participant_id"].strip()).startswith("sub-")}
    if participants:
        present &= {f"sub-{label.removeprefix('sub-')}" for label in participants}
    elif absent := sorted(listed - present):
        warn(
            f"participants.tsv lists {len(absent)} who have no folder in {root}, and are left out: "
            f"{', '.join(absent[:10])}{', ...' * (len(absent) > 10)}"
        )
    return sorted(present - {path.relative_to(root).parts[0] for path in scans})


def ages(root: Path) -> dict[str, float]:
    """Return those in participants.tsv. A range such as 20-25 counts as its middle."""
    known = {}
    for row in read_table(root / "participants.tsv", "participant_id"):
        text = next((row[key] or "" for key in row if key.strip().lower() == "age"), "")
        number = r"(\d+(?:\.\d+)?)"
        if parts := re.fullmatch(rf"{number}(?:\+|-{number})?", text.strip().replace(",", ".")):
            known[row["participant_id"].strip()] = (
                float(parts[1]) + float(parts[2] or parts[1])
            ) / 2
    return known


def name(stem: str, pattern: str) -> str:
    """Join a scan's stem and a pattern such as desc-brain_mask, in the order of BIDS entities."""
    pattern, _, ending = pattern.partition(".")
    *others, suffix = pattern.split("_")
    entities = dict(entity.split("-") for entity in others)
    stem, _, described = stem.partition("_desc-")
    stem = re.sub("_(space|res)-[^_]+", "", stem) if "space" in entities else stem
    if described:
        entities["desc"] = described + entities.get("desc", "").capitalize()
    keys = sorted(entities, key=lambda key: key == "desc")
    if "from" in entities:  # a transform's entities follow those of its scan
        keys.sort(key=lambda key: key != "desc")
    words = [stem, *(f"{key}-{entities[key]}" for key in keys), suffix]
    return f"{'_'.join(words)}.{ending or 'nii.gz'}"


def labels(names: Sequence[str] | None, count: int) -> list[str]:
    """Return for each class a label of letters and digits, which is all that BIDS allows."""
    plain = [re.sub("[^A-Za-z0-9]", "", text) for text in names or ()]
    is_usable = all(plain) and len({text.casefold() for text in plain}) == count
    return plain if is_usable else [f"class{number + 1}" for number in range(count)]


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse to write into raw data, or unless `overwrite` into another program's derivatives."""
    if not os.path.lexists(path := folder / DESCRIPTION):
        return
    makers = [maker.get("Name") for maker in _makers(_description(path))]
    if not makers or ("gpuseg" not in makers and not overwrite):
        raise OutputExistsError(
            f"{path} describes another dataset; choose an --output-dir such as derivatives/gpuseg"
        )


def describe(folder: Path, versions: Collection[str]) -> None:
    """Write the dataset's description, and keep what a user has added to it."""
    path = folder / DESCRIPTION
    old = _description(path) if os.path.lexists(path) else {}
    ours = [maker for maker in _makers(old) if maker.get("Name") == "gpuseg"]
    added = {key: value for maker in ours for key, value in maker.items()}
    makers = [added | {"Name": "gpuseg", "Version": v} for v in sorted(versions) or [__version__]]
    makers += [maker for maker in _makers(old) if maker not in ours]
    fields = {"Name": "gpuseg tissue segmentation", "BIDSVersion": "1.9.0"} | old
    fields |= {"DatasetType": "derivative", "GeneratedBy": makers}
    if fields != old:
        text = json.dumps(fields, indent=2, ensure_ascii=False)
        atomic.write_all({path: partial(_write_text, text)}, True)


def _description(path: Path) -> dict[str, Any]:
    text = _text_of(path)
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is not valid JSON ({error}); correct it") from error


def _makers(description: dict[str, Any]) -> list[dict[str, Any]]:
    makers = description.get("GeneratedBy")
    return [m for m in makers if isinstance(m, dict)] if isinstance(makers, list) else []


def write_shared_files(folder: Path, foreign: Sequence[str]) -> None:
    """Write the sidecars that all subjects inherit, and list the `foreign` names in .bidsignore.

    Whatever a user has written in these files is kept.
    """
    texts, ignore = {}, folder / ".bidsignore"
    lines = _text_of(ignore).splitlines()
    warps = ["*_xfm.nii.gz"] * any(folder.glob("sub-*/**/*_xfm.nii.gz"))  # not yet a part of BIDS
    if missing := [name for name in (*foreign, "*_dseg.png", *warps) if name not in lines]:
        texts[ignore] = "\n".join([*lines, *missing])
    for stem, fields in _SIDECARS.items():
        sidecar = folder / f"{stem}.json"
        if not os.path.lexists(sidecar) and any(folder.glob(f"sub-*/**/*_{stem}.nii.gz")):
            texts[sidecar] = json.dumps(fields, indent=2)
    for name in ("memberships", "fractions"):
        sidecar = folder / f"desc-{name}_probseg.json"
        maps = next(folder.glob(f"sub-*/**/*_{sidecar.stem}.nii.gz"), None)
        if maps and not os.path.lexists(sidecar):
            classes = read_table(
                maps.with_name(f"{maps.name.partition('_desc-')[0]}_dseg.tsv"), "name"
            )
            texts[sidecar] = json.dumps(
                {"LabelMap": [of_cell(members["name"]) for members in classes]}
            )
    table = folder / "dseg.tsv"
    if not os.path.lexists(table) and any(folder.glob("sub-*/**/*_label-GM_probseg.nii.gz")):
        first = next(folder.glob("sub-*/**/*_dseg.tsv"), None)
        rows = [line.split("\t") for line in _text_of(first).splitlines()[1:]] if first else []
        lines = [f"{index}\t{name}\t{STANDARD_LABELS.get(name, 'n/a')}" for index, name, *_ in rows]
        texts[table] = "\n".join(["index\tname\tmapping", *lines])
    writers = {path: partial(_write_text, text) for path, text in texts.items()}
    atomic.write_all(writers, True)


def _text_of(path: Path) -> str:
    with reading.reporting(path):
        return decoded(path.read_bytes()) if os.path.lexists(path) else ""


def _write_text(text: str, path: Path) -> None:
    path.write_text(text + "\n", "utf-8")
