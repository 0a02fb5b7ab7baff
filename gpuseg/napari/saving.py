"""Save a live result with all that the command needs to make it again. No file is ever replaced."""

import itertools
import os
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.api import maps, models
from gpuseg.api.files import ResultFiles
from gpuseg.api.models import Model
from gpuseg.base.arrays import Array
from gpuseg.base.errors import InputError, collected_warnings
from gpuseg.imaging.scene import Grid
from gpuseg.io import reading, writing
from gpuseg.io.atomic import Writer
from gpuseg.io.volume import Volume
from gpuseg.napari.live import Origin, Reply, Request
from gpuseg.reports import report


def free_name(request: Request) -> Path:
    """Return the command's name for the labels, numbered if that is taken."""
    if request.origin is not None and request.origin.path.exists():
        first = writing.default_name(request.origin.path, reading.kind_of(request.origin.path))
    else:
        first = Path.cwd() / "image_dseg.tif"
    stem, _, ending = first.name.rpartition("_dseg")
    later = (first.with_name(f"{stem}_{n}_dseg{ending}") for n in itertools.count(2))
    names = itertools.chain([first], later)
    return next(name for name in names if not any(map(os.path.lexists, _paths(name).values())))


def save(reply: Reply, path: Path) -> str:
    """Write the labels, their sidecars, and any input that has no file. Returns the commands."""
    request, paths = reply.request, _paths(path.absolute())
    assert reply.result is not None
    files, writers = ResultFiles(reply.result), dict[Path, Writer]()
    if (origin := request.origin) is None or not _holds(origin, request.image):
        origin, writer = _copy_of(request.image, paths)
        writers[origin.path] = writer
    sources = {}
    for role, marks in _marks(request, files).items():
        rows = None if role in ("mask", "edits") else files.report["classes"]
        sources[role], writers[paths[role]] = paths[role], files.writer(paths[role], marks, rows)

    spacing = (
        files.record.spacing if origin.path == paths[".npy"] else request.options.get("spacing")
    )
    of_image = {"spacing": spacing, "volume": origin.volume, "channels": origin.channels or None}
    given: dict[str, Any]
    commands, start = [], sources.get("start")
    if start is None:
        start = paths["fitted" if request.is_corrected else "again"]
        given = {"mask": sources.get("mask", request.mask), "seeds": sources.get("seeds")}
        commands.append(_command("segment", origin.path, given | request.options | of_image, start))
    if request.is_corrected:
        given = {
            "image": origin.path,
            "seeds": sources.get("corrections"),
            "edits": sources.get("edits"),
        }
        given |= {"background": request.background}
        commands.append(_command("correct", start, given | of_image, paths["again"]))
    named = {role: [str(file)] for role, file in {"images": origin.path, **sources}.items()}
    files.report |= {"inputs": named | {"volume": origin.volume}, "command": " && ".join(commands)}
    _require_free([paths["labels"], *writers, paths["table"], paths["report"]])
    files.write(paths["labels"], False, writers)
    return files.report["command"]


def _marks(request: Request, files: ResultFiles) -> dict[str, Array]:
    """Return the maps that a request has, on the result's grid."""
    grid, marks = Grid.of(files.record.geometry, files.record.spacing, np), {}
    with collected_warnings():  # they came with the result
        if isinstance(request.mask, Volume):
            marks["mask"] = np.asarray(maps.mask(request.mask, grid), np.uint8)
        for role in ("seeds", "start", "corrections", "edits"):
            if (volume := getattr(request, role)) is not None:
                numbers = maps.fields(volume, role, grid, "strokes")[0]
                marks[role] = numbers.astype(np.min_scalar_type(int(numbers.max())))
    if request.start is not None and len(marks) == 1:  # the command needs strokes
        marks["corrections"] = np.zeros(grid.geometry.shape, np.uint8)
    return marks


def save_model(model: Model, path: Path) -> None:
    _require_free([path])
    model.save(path)


def _require_free(paths: Iterable[Path]) -> None:
    if taken := [path for path in paths if os.path.lexists(path)]:
        raise InputError(f"{taken[0]} exists, and is kept; save under another name")


def _paths(labels: Path) -> dict[str, Path]:
    table, details = report.sidecars_of(labels)
    stem, ending = table.stem.removesuffix("_dseg"), labels.name[len(table.stem) :]
    if ending.lower() == ".nrrd" and stem.lower().endswith(".seg"):
        stem, ending = stem[:-4].removesuffix("_dseg"), stem[-4:] + ending
    words = {"seeds": "strokes", "mask": "mask", "again": "again_dseg", "start": "start_dseg"}
    words |= {"corrections": "corrections", "edits": "edits", "fitted": "fitted_dseg"}
    others = {role: labels.with_name(f"{stem}_{word}{ending}") for role, word in words.items()}
    others |= {end: labels.with_name(f"{stem}_image{end}") for end in (".npy", ".nii.gz")}
    return {"labels": labels, "table": table, "report": details, **others}


def _holds(origin: Origin, image: Volume) -> bool:
    """Tell whether a file still has this image. Either may have changed since it was opened."""
    try:
        with collected_warnings():
            stored = reading.read(origin.path, index=origin.volume, channels=origin.channels)
    except InputError:
        return False
    return np.array_equal(stored.data, image.data, equal_nan=True)


def _copy_of(image: Volume, paths: dict[str, Path]) -> tuple[Origin, Writer]:
    channels, geometry = image.channels(), image.geometry
    if image.valid is not None:
        channels = np.where(image.valid, channels, np.nan)
    many = len(channels) > 1
    if geometry.is_oriented:
        path, data = paths[".nii.gz"], channels.astype(np.result_type(channels.dtype, np.float32))
        writer = writing.writer(path, data if many else data[0], geometry, geometry.spacing)
        return Origin(path, channels=many), writer
    array = np.moveaxis(channels, 0, -1) if many else channels[0]
    return Origin(paths[".npy"], channels=many), lambda temporary: _save_array(temporary, array)


def _save_array(path: Path, array: Any) -> None:
    with path.open("wb") as file:
        np.save(file, array)


def _command(verb: str, source: Path, given: dict[str, Any], output: Path) -> str:
    if model := given.get("model"):
        given["model"] = models.files_of(model)[0]
    if box := given.get("box"):
        given["box"] = [f"{start}:{stop}" for start, stop in box]
    words = ["gpuseg", verb, str(source)]
    for name, value in given.items():
        if name == "connected" and isinstance(value, bool):
            value = "all" if value else "none"
        if isinstance(value, bool):
            words.append(f"--{name}" if value else f"--no-{name}")
        elif value is not None:
            text = ",".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
            words += [f"--{name}", text]
    return shlex.join([*words, "-o", str(output)])
