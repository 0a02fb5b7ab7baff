"""Train a model from files to a file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpuseg.api import models
from gpuseg.api.loading import load
from gpuseg.api.models import Model
from gpuseg.api.training import train_in_masks
from gpuseg.base.errors import InputError
from gpuseg.io import atomic, marks, reading
from gpuseg.io.geometry import units


def run(
    paths: Sequence[Path],
    output: Path,
    overwrite: bool,
    *,
    mask: Path | str | None,
    volume: int | None,
    channels: bool,
    channel: str | None,
    resample: bool,
    structures: Sequence[str] = (),
    **options: Any,
) -> Model:
    """`paths` has each image followed by its strokes. The other `options` are those of `train`."""
    if len(paths) % 2:
        raise InputError(
            f"train needs each image followed by its strokes, but got {len(paths)} file(s)"
        )
    sources = [*paths, *([mask] if isinstance(mask, Path) else [])]
    for path in sources:
        reading.kind_of(path)
    models.check_path(output)
    atomic.check([output], [file for p in sources for file in reading.files_behind(p)], overwrite)

    with units.size_given(options["spacing"]):
        images = [
            load(path, volume=volume, channels=channels, channel=channel) for path in paths[::2]
        ]
        drawn = marks.read([*paths[1::2], *sources[len(paths) :]], structures)
        pairs = [
            (image, marks.onto(strokes, image.geometry, "strokes", resample))
            for image, strokes in zip(images, drawn, strict=False)
        ]
        masks: list[Any] = [
            marks.onto(drawn[-1], image.geometry, "mask", resample)
            if isinstance(mask, Path)
            else mask
            for image in images
        ]
        model = train_in_masks(pairs, masks, **options)
    model.save(output, overwrite=overwrite)
    return model
