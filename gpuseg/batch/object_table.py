"""A cohort's table of objects, which is joined from a part for each subject.

A part is named after the digests of the files that it was measured on. So one that is out of date
is never used, whenever a run was interrupted.
"""

import glob
import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.api.images import Image
from gpuseg.api.tables import Table, as_rows
from gpuseg.base.errors import collected_warnings, warn
from gpuseg.batch import notes, receipts
from gpuseg.io import atomic, reading
from gpuseg.io.segments import Segments
from gpuseg.jobs.job import Job
from gpuseg.reports import tables

NAME = "objects.tsv"

_FIRST = "subject", "image", "frame"
_IN_MICROMETRES = {"area_mm2": ("area_um2", 1e6), "volume_mm3": ("volume_um3", 1e9)}


def _part_of(labels: Path) -> Path | None:
    """Return its path, if the subject's result is complete and has objects."""
    receipt, stem = receipts.read(labels), labels.name.rpartition("_dseg")[0]
    names = f"{stem}_objects.", f"{stem}_desc-objects_"
    outputs = (receipt and receipt.outputs) or {}
    digests = [digest for name, digest in outputs.items() if name.startswith(names)]
    if receipt is None or not digests:
        return None
    key = json.dumps([digests, receipt.inputs, receipt.parameters], sort_keys=True)
    digest = hashlib.sha256(key.encode()).hexdigest()[:12]
    return labels.parent / receipts.FOLDER / f"{labels.name}.{digest}.tsv"


def measure(job: Job) -> None:
    """Write the part of a finished subject, unless it is there."""
    labels, part = job.outputs.labels, _part_of(job.outputs.labels)
    if part is None or part.exists() or "objects" not in job.outputs.files:
        return
    with collected_warnings():  # the run has given those on its inputs
        image = Image.read(job.read_images())
        numbers, classes = (
            reading.read(path, indices=True).data.reshape(image.geometry.shape)
            for path in (job.outputs.files["objects"], labels)
        )
        segments = Segments.of_map(numbers, image.geometry, {}, str(labels))
        columns = Table.of(segments, image, None, job.options.get("spacing"), False).by_label()
    owners = np.zeros(int(numbers.max()) + 1, classes.dtype)
    np.maximum.at(owners, numbers[numbers > 0], classes[numbers > 0])
    first = {"index": columns["index"], "label": owners[columns["index"]]}
    for key, (name, factor) in _IN_MICROMETRES.items():
        first |= {name: columns[key] * factor} if key in columns else {}
    columns = first | columns
    atomic.write_all(
        {part: lambda path: tables.write_tsv(path, as_rows(columns), [*columns])}, True
    )
    for old in part.parent.glob(f"{glob.escape(labels.name)}.*.tsv"):
        if old != part:
            atomic.remove(old)


def write(folder: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Join the parts of these rows of cohort.tsv, one line at a time."""
    table, finished = folder / NAME, [row for row in rows if row["output"]]
    parts = [(row, part) for row in finished if (part := _part_of(folder / row["output"]))]
    if lacking := [row["subject"] for row, part in parts if not part.exists()]:
        parts = [(row, part) for row, part in parts if part.exists()]
        if parts:
            warn(f"{table} lacks the objects of {lacking[0]}; run it again with --objects")
    if not parts and not notes.is_remembered(table):
        return
    headers = [_header(part) for _, part in parts]
    columns = list(dict.fromkeys(key for header in headers for key in header))

    def join(path: Path) -> None:
        with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            file.write("\t".join([*_FIRST, *columns]) + "\n")
            for (row, part), header in zip(parts, headers, strict=True):
                start = tables.line([row["subject"], row["image"], row.get("frame", 0)])[:-1]
                places = [header.index(key) if key in header else -1 for key in columns]
                with part.open(encoding="utf-8") as lines:
                    next(lines)
                    for line in lines:
                        if header != columns:
                            cells = [*line[:-1].split("\t"), "n/a"]
                            line = "\t".join([cells[place] for place in places]) + "\n"
                        file.write(f"{start}\t{line}")

    if copy := notes.back_up(table, ()):
        warn(f"{table} had been edited, and is written anew; the table as it was is in {copy}")
    atomic.write_all({table: join}, True)
    notes.remember(table)


def _header(part: Path) -> list[str]:
    with part.open(encoding="utf-8") as file:
        return file.readline().split()
