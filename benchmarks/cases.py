"""The cases that are measured. They are made from nilearn's template, or read from --data."""

import functools
import importlib.util
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy import ndimage

from gpuseg.api import pipeline
from gpuseg.api.cache import StageCache
from gpuseg.api.options import Options


class Case(NamedTuple):
    image: np.ndarray
    truth: np.ndarray
    """0 outside the region to segment."""
    spacing: tuple[float, ...]

    @property
    def mask(self) -> np.ndarray:
        return self.truth > 0

    def degraded(self, noise: float = 0.0, gain: float = 0.0, seed: int = 0) -> "Case":
        """Return the brain with a smooth gain that spans `gain`, and with Rician noise.

        `noise` is a share of the intensity of white matter, label 3.
        """
        rng, waves = np.random.default_rng(seed), np.zeros(self.image.shape)
        for axis, size in enumerate(waves.shape):
            frequency, phase = rng.uniform(0.8, 1.8), rng.uniform(0, 2 * np.pi)
            np.moveaxis(waves, axis, -1)[...] += np.sin(
                np.linspace(-1, 1, size) * frequency + phase
            )
        low, high = waves[self.mask].min(), waves[self.mask].max()
        signal = self.image * (1 + gain * (waves - (low + high) / 2) / (high - low))
        parts = rng.normal(0, noise * signal[self.truth == 3].mean(), (2, *signal.shape))
        return self._replace(image=np.float32(abs(signal + parts[0] + 1j * parts[1])))


def read(path: Path) -> tuple[np.ndarray, tuple[float, ...]]:
    """Return a NIfTI's voxels and their size."""
    file = nib.load(path)
    return file.get_fdata(dtype=np.float32), tuple(nib.affines.voxel_sizes(file.affine).tolist())


def beside(path: Path, role: str) -> Path:
    """Return the file of the same subject with another role, which is the name's last word."""
    stem, _, ending = path.name.rpartition("_")
    return path.with_name(f"{stem}_{role}.{ending.partition('.')[2]}")


class Atlas(NamedTuple):
    t1: np.ndarray
    shares: np.ndarray
    """Of fluid, grey and white."""
    affine: np.ndarray


@functools.cache
def atlas() -> Atlas:
    """Return the ICBM152 2009a average."""
    package = importlib.util.find_spec("nilearn")
    if package is None or package.origin is None:
        sys.exit('This suite needs the template that nilearn ships: pip install -e ".[bench]"')
    folder = Path(package.origin).with_name("datasets") / "data"
    paths = [next(folder.glob(f"mni_icbm152_{name}_*")) for name in ("t1", "gm", "wm")]
    t1, *maps = (read(path)[0] for path in paths)
    tissues = np.array([part / part.max() for part in maps])
    shares = np.concatenate([[1 - tissues[0] - tissues[1]], tissues])
    return Atlas(t1, shares, nib.load(paths[0]).affine)


def template(step: int = 1) -> Case:
    """Return the noiseless template in voxels of `step` mm. Its truth is its largest share."""
    t1, shares, _ = atlas()
    every = (slice(None, None, step),) * 3
    truth = (1 + shares.argmax(axis=0).astype(np.uint8)) * (t1 > 0)
    return Case(t1[every], truth[every], (float(step),) * 3)


def template_costs() -> np.ndarray:
    """Return Gaussian costs of the noisy template's three tissues."""
    image, truth, _ = template().degraded(0.09)
    means = ndimage.mean(image, truth, (1, 2, 3))
    return np.float32((np.subtract.outer(means, image) / (0.1 * means[-1])) ** 2 / 2)


def block_costs(count: int = 4) -> np.ndarray:
    """Return Gaussian costs of the `count` brightest classes, on a grid of the paper's 3-D run."""
    image, truth, _ = template().degraded(0.09)
    means = ndimage.mean(image, truth, range(4 - count, 4))
    costs = (np.subtract.outer(means, image[48:150, 60:161, 40:140]) / (0.1 * means[-1])) ** 2 / 2
    return np.float32(costs - costs.min(axis=0))


def rock(side: int, seed: int = 0) -> Case:
    """Return a simulated micro-CT in 8 bits: 15% pores, 20% their thin coating, and grains."""
    rng, shape = np.random.default_rng(seed), (side,) * 3
    noise = rng.standard_normal([n // 4 for n in shape], np.float32)
    height = ndimage.zoom(ndimage.gaussian_filter(noise, 1.5), 4, order=1)
    phases = np.digitize(height, np.quantile(height, [0.15, 0.35])).astype(np.uint8)
    image = ndimage.gaussian_filter(60 + 50 * np.float32(phases), 0.8)
    image += 14 * rng.standard_normal(shape, np.float32)
    return Case(image.clip(0, 255).astype(np.uint8), phases + 1, (1.0,) * 3)


def phantom(data: Path | None) -> Case | None:
    """Return the simulated brain of --data, if it has one."""
    if data is None or not (folder := data / "brain_phantom").is_dir():
        return None
    image, spacing = read(folder / "t1.nii.gz")
    return Case(image, np.uint8(read(folder / "labels.nii.gz")[0]), spacing)


def objects(data: Path | None) -> dict[str, Case]:
    """Return a generated lesion, and the tumours of --data. Truth 2 is the object, 1 the rest."""
    brain = template(2)
    ball = np.linalg.norm((np.indices(brain.image.shape).T - [34, 58, 52]) / [8, 11, 9], axis=-1).T
    lesion = brain._replace(image=np.where(ball < 1, 0.6 * brain.image.max(), brain.image))
    generated = lesion.degraded(0.07)._replace(truth=1 + np.uint8(ball < 1))
    return {"generated lesion": generated} | (tumours(data) if data else {})


def tumours(data: Path) -> dict[str, Case]:
    cases = {}
    for path in sorted(data.glob("sarcoma/*_image.nii.gz")):
        name = path.name.removesuffix("_image.nii.gz")
        if name.endswith(("T1", "PET")):
            image, spacing = read(path)
            inside = read(beside(path, "mask"))[0] > 0
            cases[name] = Case(image, 1 + np.uint8(inside), spacing)
    return cases


def strokes(case: Case, shift: int = 0) -> np.ndarray:
    """Return lines through an object, 5 mm short of its edge, and three loops 15 mm outside it."""
    inside = case.truth == 2
    depth, away = (ndimage.distance_transform_edt(s, case.spacing) for s in (inside, ~inside))
    on_planes = np.zeros(inside.shape, np.uint8)
    for axis, at in enumerate(ndimage.maximum_position(depth)):
        np.moveaxis(on_planes, axis, 0)[at + shift] += 1
    loops = (on_planes > 0) & (away > 15) & (away <= 15 + max(case.spacing))
    return np.select([(on_planes > 1) & (depth > 5), loops], [2, 1]).astype(np.uint8)


def dice(labels: np.ndarray, truth: np.ndarray, classes: tuple[int, ...] = (1, 2, 3)) -> float:
    """Return the mean overlap of `classes`."""
    sizes = [np.count_nonzero(labels == k) + np.count_nonzero(truth == k) for k in classes]
    shared = [np.count_nonzero((labels == k) & (truth == k)) for k in classes]
    return float(np.mean(2 * np.divide(shared, sizes)))


def at_alphas(image: np.ndarray, alphas: tuple[float, ...], **options: object) -> list[np.ndarray]:
    """Return the labels at each alpha. Like the viewer, it computes the costs once."""
    cache, first = StageCache(), Options(**options)
    return [pipeline.run(image, replace(first, alpha=alpha), cache).labels for alpha in alphas]
