"""What `gpuseg fast` and `gpuseg bet` do: the brain preset, into the files that FSL writes."""

import itertools
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from gpuseg.api.results import Segmentation
from gpuseg.api.segmentation import segment
from gpuseg.base.arrays import Array, Booleans, Floats
from gpuseg.base.errors import InputError, warn
from gpuseg.imaging.scene import Grid, Scene
from gpuseg.io import fsl, reading
from gpuseg.io.volume import Volume
from gpuseg.presets.brain import BrainPreset, checks
from gpuseg.presets.brain.finding import find_brain

_PURE = 0.95  # the fraction from which a voxel counts as one tissue


@dataclass(frozen=True)
class Fast:
    paths: tuple[Path, ...]
    """FAST takes the last one as its first channel."""
    base: Path | None
    classes: int
    is_t2: bool
    bias: bool
    wanted: Collection[str]
    """Of "segments", "prob", "pve", "bias" and "restore"."""

    def run(self) -> None:
        output, paths = fsl.Format.of_environment(), [fsl.find(p) for p in reversed(self.paths)]
        base = fsl.base_of(self.base or paths[0])
        makers = {f"{base}_{name}": make for name, make in self._makers().items()}
        output.check(makers, [file for path in paths for file in reading.files_behind(path)])
        images = [_read_single(path) for path in paths]
        inside = np.nan_to_num(images[0].channels()[0]) != 0
        result = segment(
            images,
            self.classes,
            preset="brain",
            mask=replace(images[0], data=inside[None, None]),
            bias=self.bias,
        )
        is_named = self.classes == 3 and result.template_space is not None  # by the atlas
        tissues = _Tissues(result, images, self.is_t2 and not is_named)
        output.write({name: make(tissues) for name, make in makers.items()}, images[0].geometry)

    def _makers(self) -> dict[str, Callable[["_Tissues"], Array]]:
        makers: dict[str, Callable[[_Tissues], Array]] = {
            "seg": lambda tissues: tissues.labels,
            "mixeltype": _Tissues.mixel_types,
        }
        if "pve" in self.wanted:
            makers["pveseg"] = _Tissues.largest
        each = {"segments": ("seg", _Tissues.segment)}
        for key in {"segments", "prob", "pve"}.intersection(self.wanted):
            name, make = each.get(key, (key, _Tissues.fraction))
            makers |= {f"{name}_{k}": partial(make, k=k) for k in range(self.classes)}
        for key in {"bias", "restore"}.intersection(self.wanted):
            for k in range(len(self.paths)):
                name = f"{key}_{k + 1}" if len(self.paths) > 1 else key
                makers[name] = partial(getattr(_Tissues, key), k=k)
        return makers


def _read_single(path: Path) -> Volume:
    image = reading.read(path, channels=True)
    if (count := len(image.channels())) > 1:
        raise InputError(
            f"{path} is a series of {count} volumes; save each in a file of its own, and give one "
            "of them, or all as channels with -S"
        )
    return image


@dataclass(frozen=True)
class _Tissues:
    result: Segmentation
    images: list[Volume]
    is_reversed: bool
    """Whether the classes are to run from bright to dark, so that CSF is the first."""

    @cached_property
    def fractions(self) -> Floats:
        assert self.result.fractions is not None
        return self.result.fractions[:: -1 if self.is_reversed else 1]

    @cached_property
    def labels(self) -> Array:
        labels, count = self.result.labels, len(self.fractions)
        return np.where(labels, count + 1 - labels, labels) if self.is_reversed else labels

    def segment(self, k: int) -> Array:
        return (self.labels == k + 1).view(np.uint8)

    def fraction(self, k: int) -> Floats:
        return self.fractions[k]

    def _within(self, values: Array) -> Array:
        out = np.zeros(self.labels.shape, np.min_scalar_type(values.max()))
        out[self.labels > 0] = values
        return out

    def largest(self) -> Array:
        return self._within(self.fractions[:, self.labels > 0].argmax(axis=0) + 1)

    def mixel_types(self) -> Array:
        """Number the pure classes from 0, and after them the mixtures.

        With three classes those are all pairs, so 3 is CSF with grey matter. Otherwise they are
        each class with the next, and a mixture of others counts as its largest class.
        """
        fractions, count = self.fractions[:, self.labels > 0], len(self.fractions)
        types, classes = np.arange(count)[:, None].repeat(count, axis=1), range(count)
        pairs = itertools.combinations(classes, 2) if count == 3 else itertools.pairwise(classes)
        for number, (a, b) in enumerate(pairs, count):
            types[a, b] = types[b, a] = number
        *_, second, first = np.argsort(fractions, axis=0)
        return self._within(types[first, np.where(fractions.max(axis=0) < _PURE, second, first)])

    def _channel(self, values: Array, k: int) -> Floats:
        return values.reshape(*self.labels.shape, -1)[..., k].astype(np.float32)

    def bias(self, k: int) -> Floats:
        field = self.result.bias_field
        return np.ones(self.labels.shape, np.float32) if field is None else self._channel(field, k)

    def restore(self, k: int) -> Floats:
        if self.result.corrected is not None:
            return self._channel(self.result.corrected, k)
        return self.images[k].placed_on(self.images[0].geometry).channels()[0].astype(np.float32)


def bet(path: Path, base: Path, wanted: Collection[str], is_series: bool) -> None:
    """`wanted` has the endings of the files: "", "_mask" and "_overlay"."""
    output, path = fsl.Format.of_environment(), fsl.find(path)
    names = {ending: fsl.base_of(base) + ending for ending in wanted}
    # FSL's own scripts strip their working copies in place. Only that output may be the input.
    output.check([name for ending, name in names.items() if ending], reading.files_behind(path))
    output.check(names.values(), [])
    image = reading.read(path, channels=True)
    series = image.channels()
    if len(series) > 1 and not is_series:
        warn(f"{path} has {len(series)} volumes, and only the first is used; -F takes them all")
        series = series[:1]
    if series.dtype.itemsize > 4:
        series = series.astype(np.float32)
    values = series[0] if len(series) == 1 else series.mean(axis=0, dtype=np.float32)
    grid = Grid.of(image.geometry, None, np)
    mask = grid.restored(_extract(grid.scene(values[None], None), grid)[None])[0]
    stripped = np.moveaxis(np.where(mask, series, 0), 0, -1)
    arrays = {"": stripped if len(series) > 1 else stripped[..., 0], "_mask": mask.view(np.uint8)}
    if "_overlay" in wanted:
        arrays["_overlay"] = np.where(_outline(mask), np.nanmax(values), values)
    output.write({name: arrays[ending] for ending, name in names.items()}, image.geometry)


def _extract(scene: Scene, grid: Grid) -> Booleans:
    """Run brain extraction alone, also where a rough mask has been applied already."""
    if len(scene.shape) != 3:
        raise InputError("brain extraction needs a volume, and the image is a single slice")
    steps, is_oriented = BrainPreset.require_spacing(grid), grid.geometry.is_oriented
    brain = find_brain(scene.finite_values(), steps, is_oriented, keep_stripped=False)
    assert brain.mask is not None
    for message in checks.of_size(brain, np.count_nonzero(brain.mask) * (grid.voxel_ml or 0)):
        warn(message)
    if brain.tissues is None:
        warn("the registration to the adult brain template failed, so check the mask")
    return brain.mask


def _outline(mask: Booleans) -> Booleans:
    from scipy import ndimage

    return mask & ~ndimage.binary_erosion(mask)
