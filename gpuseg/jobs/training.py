"""Train a model from files to a file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpuseg.api import models
from gpuseg.api.loading import load
from gpuseg.api.models import Model
from gpuseg.api.training import train
from gpuseg.base.errors import InputError
from gpuseg.io import atomic, reading
from gpuseg.io.geometry import resampling


def run(
    paths: Sequence[Path],
    output: Path,
    overwrite: bool,
    *,
    mask: Path | str | None,
    volume: int | None,
    channels: bool,
    resample: bool,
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

    images = [load(path, volume=volume, channels=channels) for path in paths[::2]]
    pairs = [
        (image, load(path, labels=True)) for image, path in zip(images, paths[1::2], strict=True)
    ]
    pairs = [(image, strokes.drawn_on(image.geometry)) for image, strokes in pairs]
    if resample:
        pairs = [
            (image, resampling.resample(s, image.geometry, nearest=True)) for image, s in pairs
        ]
    inside: Any = load(mask, labels=True) if isinstance(mask, Path) else mask
    model = train(pairs, mask=inside, **options)
    model.save(output, overwrite=overwrite)
    return model
