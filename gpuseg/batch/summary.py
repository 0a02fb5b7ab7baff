"""A cohort's table and page. All runs into one folder add to them, also at the same time."""

import json
import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from gpuseg.base.errors import warn
from gpuseg.base.text import of_cell, read_table
from gpuseg.batch import bids, locks, notes, object_table, page, receipts
from gpuseg.batch.figures import Figures
from gpuseg.batch.planning import TABLE, Plan
from gpuseg.io import atomic
from gpuseg.reports import report, tables

Row: TypeAlias = dict[str, Any]

_VERSION = "gpuseg_version"
_CERTIFICATE = ("gap", "iterations", "converged", "backend")
_UNITS = ("volume_ml", "voxels", "fraction_volume_ml", "percent_of_icv", "fraction", "area_mm2")
_FIRST = ("subject", "status", "image", "output", "message")
_OF_BRAINS = ("brain_method", "registration_score", "cnr", "cjv")
_LAST = (
    _VERSION,
    "participant_id",
    "session_id",
    "icv_ml",
    "warned",
    "outlier",
    *_OF_BRAINS,
    "objects",
)
_NEWEST = ("frame", "channel", "confidence", "lesion_ml", "lesion_count")


def row(subject: str, status: str, image: str | None, output: str | None, message: str) -> Row:
    """Return a subject's row without its figures. `output` is relative to the cohort's folder."""
    participant, session = bids.identifiers(subject, [Path(image)] if image else [])
    cells = (tables.Identifier(subject), status, image, output, message or None)
    return dict(zip(_FIRST, cells, strict=True)) | {
        "gap": None,
        "participant_id": tables.Identifier(participant),
        "session_id": session and tables.Identifier(session),
    }


def figures(details: dict[str, Any], message: str | None) -> Row:
    """Return the cells that come from a finished subject's report."""
    cells = {key: details[key] for key in _CERTIFICATE}
    for unit in _UNITS:
        cells |= {f"{unit}_{c['name']}": c[unit] for c in details["classes"] if unit in c}
    cells |= report.regional_columns(details.get("regions", ()))
    cells |= {key: details[key] for key in ("icv_ml", *_OF_BRAINS, "objects") if key in details}
    newest = (
        details.get("inputs", {}).get("volume"),
        details.get("channel"),
        details.get("model", {}).get("confidence"),
        details.get("lesion_ml"),
        details.get("lesion_count"),
    )
    cells |= {key: value for key, value in zip(_NEWEST, newest, strict=True) if value is not None}
    return cells | {_VERSION: tables.Identifier(details[_VERSION]), "warned": bool(message)}


def report_of(labels: Path) -> dict[str, Any]:
    return json.loads(report.sidecars_of(labels)[1].read_text("utf-8-sig"))


def release_of(labels: Path) -> str | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return report_of(labels)[_VERSION]
    return None


def write(plan: Plan, current: list[Row], is_final: bool = False) -> None:
    """Write this run's rows together with those of all other subjects in the folder."""
    folder = plan.table.parent
    with locks.lock(folder, TABLE):
        every = [dict.fromkeys(_FIRST, "") | cells for cells in read_table(plan.table, "subject")]
        listed = [cells for cells in every if cells["subject"].strip()]
        before = {(of_cell(old["subject"]), of_cell(old["image"])): old for old in listed}
        rows = [
            _while_pending(plan, cells, before.get((cells["subject"], cells["image"])))
            for cells in current
        ]
        rows += _other_rows(plan, rows, listed)
        if len(rows) > len(current):
            rows.sort(key=lambda cells: cells["subject"])
        compared = Figures.of(rows, _ages(plan))
        for cells, is_outlier in zip(rows, compared.outliers, strict=True):
            cells["outlier"] = is_outlier if cells["output"] else None
        present = dict.fromkeys(key for cells in rows for key in cells)
        columns = _in_order(present)
        added, lost = notes.carried(every, rows, _our_columns(every[0] if every else (), present))
        columns += dict.fromkeys(key for cells in added for key in cells)
        table = [cells | more for cells, more in zip(rows, added, strict=True)]
        text = page.render(compared, [_picture(folder, cells["output"]) for cells in rows])
        writers: dict[Path, atomic.Writer] = {
            plan.table: lambda path: tables.write_tsv(path, table, columns),
            folder / page.NAME: lambda path: path.write_text(text, "utf-8", "backslashreplace"),
        }
        notes.back_up(plan.table, lost)
        atomic.write_all(writers, True)
        notes.remember(plan.table)
        if is_final:
            object_table.write(folder, rows)
        if plan.is_bids:
            bids.describe(folder, _releases(folder))
            bids.write_shared_files(
                folder,
                [
                    TABLE,
                    page.NAME,
                    page.PICTURES,
                    *[object_table.NAME] * (folder / object_table.NAME).exists(),
                ],
            )


def _ages(plan: Plan) -> dict[str, float]:
    roots = {
        subject.images[0].parents[len(subject.folder.parts)]
        for subject, _ in plan.jobs
        if subject.folder and subject.images
    }
    return {name: age for root in sorted(roots) for name, age in bids.ages(root).items()}


def _in_order(present: Collection[str]) -> list[str]:
    """Columns that later releases added come after the earlier ones, which keep their places."""
    added = [key for key in present if re.match("area_mm2_|fraction_(?!volume_ml_)", key)]
    added += [key for key in _NEWEST if key in present]
    first = [key for key in present if key not in (*_LAST, *added)]
    return first + [key for key in _LAST if key in present] + added


def _while_pending(plan: Plan, cells: Row, old: dict[str, str] | None) -> Row:
    """Until its turn comes, a subject keeps the row of a result that is not to be replaced."""
    is_kept = cells["status"] == "pending" and not plan.jobs[0][1].outputs.overwrite
    if not is_kept or old is None or not of_cell(old["output"]):
        return cells
    kept = {key: of_cell(old[key]) for key in ("status", "output", "message")}
    return _completed(plan.table.parent, cells | kept)


def _other_rows(plan: Plan, current: list[Row], listed: list[dict[str, str]]) -> list[Row]:
    """Return the rows that this run does not replace. Figures are read from the reports again."""
    folder, rows = plan.table.parent, []
    ours = {(cells["subject"], cells["image"]) for cells in current}
    names, images = ({pair[k] for pair in ours} for k in (0, 1))
    finished = {cells["output"] for cells in current}
    for cells in listed:
        subject, status, image, output, message = (of_cell(cells[key]) for key in _FIRST)
        if output:  # a namesake from another folder may have been refused in this run
            is_replaced = output in finished or (subject, image) in ours
        else:
            is_replaced = subject in names or (image is not None and image in images)
        if status and not is_replaced:  # without one it is no subject, but perhaps a total
            rows.append(row(subject or "n/a", status, image, output, message or ""))
    known = {cells[key] for cells in (*current, *rows) for key in ("subject", "image", "output")}
    for labels in receipts.results_in(folder):  # an earlier release may have dropped their rows
        output = labels.relative_to(folder).as_posix()
        if output not in known and (receipt := receipts.read(labels)) and receipt.outputs:
            with suppress(OSError, ValueError, LookupError):
                image = report_of(labels)["inputs"]["images"][0]
                if not {image, _stem(output)} <= known:
                    rows.append(row(_stem(output), "done", image, output, receipt.message))
    return [_completed(folder, cells) for cells in rows]


def _completed(folder: Path, cells: Row) -> Row:
    if cells["output"] is None:
        return cells
    try:
        (folder / cells["output"]).lstat()
        return cells | figures(report_of(folder / cells["output"]), cells["message"])
    except (OSError, ValueError, LookupError, TypeError):
        message = f"{cells['output']} or its report can no longer be read; run this subject again"
        return cells | {"status": "pending", "output": None, "message": message}


def _our_columns(columns: Collection[str], present: Collection[str]) -> set[str]:
    names = [key.removeprefix("voxels_") for key in columns if key.startswith("voxels_")]
    classes = [name for name in names if f"volume_ml_{name}" in columns]
    ours = {*_FIRST, *_CERTIFICATE, *_LAST, *(f"{u}_{name}" for u in _UNITS for name in classes)}
    ours |= set(_NEWEST) & set(present)
    return ours | {key for key in columns if key.startswith(report.REGIONAL)}


def _stem(output: str) -> str:
    return Path(output).name.rpartition("_dseg")[0]


def _picture(folder: Path, output: str | None) -> Path | None:
    path = folder / page.PICTURES / f"{_stem(output or '')}.jpg"
    return path if output and path.exists() else None


def _releases(folder: Path) -> Counter[str]:
    return Counter(filter(None, map(release_of, receipts.results_in(folder))))


def warn_of_mixed_parameters(plan: Plan) -> None:
    folder, job = plan.table.parent, plan.jobs[0][1]
    varying = ["mask nonzero"] + ["volume"] * job.frames
    for labels in receipts.results_in(folder):
        old = receipts.read(labels)
        if keys := old and [key for key in old.differences(job) if key not in varying]:
            warn(
                f"{labels} was made with other parameters ({', '.join(keys)}), so the rows of "
                f"{TABLE} may not be comparable; use one --output-dir for each set of parameters"
            )
            return


def warn_of_mixed_releases(folder: Path) -> None:
    """Models change between releases, so a study must know if its results come from several."""
    counts = _releases(folder)
    if len(counts) > 1:
        listed = ", ".join(f"{count} from {version}" for version, count in sorted(counts.items()))
        warn(
            f"the results in {folder} come from different releases of gpuseg ({listed}), whose "
            f"models may differ; {TABLE} has each one's version. To have them all from this "
            "release, run into a new --output-dir"
        )
