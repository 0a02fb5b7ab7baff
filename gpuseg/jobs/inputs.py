"""Tell several inputs that are the channels of an image from those that are its slices."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from gpuseg.base.errors import InputError, warn
from gpuseg.io import folders
from gpuseg.io.formats import slices
from gpuseg.io.volume import Volume

_FEW_CHANNELS = 4
_SLICE = re.compile(r"(?<![a-z])(z|slices?|sections?|planes?|rec)[_ -]?#")
_CHANNEL = re.compile(r"(?<![a-z])(c|ch|chan|channel|band|w|echo|e)[_ -]?#")


def read(paths: Sequence[Path], read_image: Callable[[Path], Volume]) -> list[Volume]:
    """Return the channels. A shell's pattern for the slices of a volume gives that volume."""
    if len(paths) < 2:
        return [*map(read_image, paths)]
    first, patterns = read_image(paths[0]), {(p.parent, folders.pattern_of(p)) for p in paths}
    is_series = len(first.geometry.shape) == 2 and len(patterns) == 1
    counter = _counter(paths) if is_series else ""
    if _SLICE.search(counter) and first.geometry.is_picture:
        warn(f"the {len(paths)} inputs are numbered as slices, and are stacked into a volume")
        ordered = sorted(paths, key=folders.numbers_in)
        return [slices.read(paths[0].parent, ordered, read_image)]
    images = [first, *map(read_image, paths[1:])]
    sources = [image.geometry.dicom or () for image in images]
    frames = [source[0] for source in sources if len(source) == 1]
    if len({tuple(frame.position) for frame in frames}) > 1:
        raise InputError(
            "the inputs are DICOM slices at different positions; give their folder, as several "
            "inputs are taken as channels"
        )
    if is_series and len(paths) > _FEW_CHANNELS and not _CHANNEL.search(counter):
        warn(
            f"the {len(paths)} inputs are taken as the channels of one picture; if they are the "
            "slices of a stack, give their folder, and if they are separate images, use batch"
        )
    return images


def _counter(paths: Sequence[Path]) -> str:
    """Return the word in front of the first number that varies, with # for that number."""
    columns = zip(*map(folders.numbers_in, paths), strict=True)
    which = next((k for k, column in enumerate(columns) if len(set(column)) > 1), None)
    return "" if which is None else folders.pattern_of(paths[0]).split("#")[which] + "#"
