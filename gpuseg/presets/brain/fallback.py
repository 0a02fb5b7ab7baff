"""Brain extraction from a T1-weighted head that the atlas does not fit, such as an animal's.

Under the scalp, the brain is the thick, connected tissue that is as bright as grey or white matter:
CSF and bone are darker, and fat is brighter.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuseg.base.arrays import Booleans, Floats, whole
from gpuseg.imaging.lattice import Lattice, filled
from gpuseg.presets.brain import extraction


@dataclass(frozen=True)
class FallbackSettings:
    darkest: float = 0.6
    """The darkest tissue, relative to grey matter: half way to CSF."""
    brightest: float = 1.25
    """The brightest tissue, relative to white matter. Fat is brighter."""
    reach: float = 110.0
    """The mm from the middle of the head beyond which nothing is brain."""
    scalp: float = 4.0
    """The mm under the skin in which nothing is brain."""
    least_ml: float = 40.0
    """The smallest brain, about half of a macaque's."""


SETTINGS = FallbackSettings()


def brain_mask(values: Floats, lattice: Lattice, is_upright: bool, is_stripped: bool) -> Booleans:
    """Return the mask on the coarse grid. It is empty if the image has nothing like a brain."""
    from scipy import ndimage

    depth = _depth_in_head(values, lattice, is_upright, is_stripped)
    core = (depth > depth.max() / 3) & (values > 0)
    if np.count_nonzero(core) < 100:
        return np.zeros_like(core)
    flat = values / _white_matter(values, core)
    grey = np.quantile(flat[core & (flat > 0.45)], 0.2)
    allowed = (depth > -extraction.SETTINGS.outside) & (flat < SETTINGS.brightest)
    tissue = allowed & (flat > SETTINGS.darkest * grey)
    components, count = ndimage.label(lattice.eroded(tissue, extraction.SETTINGS.bridge))
    sizes = np.bincount(components[depth > depth.max() / 2], minlength=count + 1)
    sizes[0] = 0
    brain = extraction.with_rim((sizes > 0.1 * sizes.max())[components], tissue, lattice)
    csf = lattice.closed(brain, extraction.SETTINGS.sulcus) & allowed & (flat < (1 + grey) / 2)
    brain = filled(brain | csf, (2,))
    return brain & _looks_like_a_brain(values, brain, lattice)


def _depth_in_head(values: Floats, lattice: Lattice, is_upright: bool, is_stripped: bool) -> Floats:
    """Return the depth in mm under the scalp, less the margin of `extraction`."""
    from scipy import ndimage

    bright = np.quantile(values[values >= values.mean()], 0.75)
    head = filled(lattice.closed(values > 0.2 * bright, extraction.SETTINGS.sulcus), (0, 1, 2))
    if head.all() or not head.any():  # there is no air, or nothing else
        return np.full(values.shape, -np.inf)
    depth = ndimage.distance_transform_edt(head, lattice.spacing)
    # The shoulders can be thicker than the head, so of the deep places the highest is taken.
    deep = np.argwhere(depth >= (0.8 if is_upright else 1) * depth.max())
    middle = deep[deep[:, 2] >= deep[:, 2].max() - SETTINGS.reach / 3 / lattice.spacing[2]].mean(0)
    axes = zip(np.ogrid[whole(head.shape)], middle, lattice.spacing, strict=True)
    radius = np.sqrt(sum(((line - at) * step) ** 2 for line, at, step in axes))
    depth = np.minimum(depth - SETTINGS.scalp * (not is_stripped), SETTINGS.reach - radius)
    return depth - extraction.SETTINGS.outside


def _looks_like_a_brain(values: Floats, brain: Booleans, lattice: Lattice) -> bool:
    """Tell whether a mask is large enough and has a dark shell, as a brain has in its skull."""
    shell = lattice.dilated(brain, max(extraction.SETTINGS.sulcus, *lattice.spacing)) & ~brain
    if brain.sum() * lattice.millilitres < SETTINGS.least_ml or not shell.any():
        return False
    return bool(np.quantile(values[shell], 0.35) < SETTINGS.darkest * np.median(values[brain]))


def _white_matter(values: Floats, core: Booleans) -> Floats:
    """Return its intensity everywhere: a quadratic through the upper fifth of the core's logs."""
    places = np.flatnonzero(core)
    index = np.unravel_index(places[:: 1 + len(places) // 4000], values.shape)
    axes: list[Any] = [
        np.float32((line - marked.mean()) / (marked.std() + 1))
        for line, marked in zip(np.ogrid[whole(values.shape)], index, strict=True)
    ]
    at = [axis.ravel()[along_axis] for axis, along_axis in zip(axes, index, strict=True)]
    pairs = list(itertools.combinations_with_replacement(range(4), 2))
    terms = [np.ones(len(at[0])), *at]
    design = np.array([terms[a] * terms[b] for a, b in pairs])
    logs, weights = np.log(values[index], dtype=float), np.ones(len(at[0]))
    for _ in range(12):  # quantile regression, by reweighted least squares
        coefficients = np.linalg.lstsq(design * weights @ design.T, design * weights @ logs)[0]
        misfit = logs - coefficients @ design
        weights = np.where(misfit > 0, 0.8, 0.2) / np.maximum(abs(misfit), 0.02)
    factors: list[Any] = [np.float32(1), *axes]
    fitted = logs - misfit
    field = sum(
        k * factors[a] * factors[b] for k, (a, b) in zip(coefficients.tolist(), pairs, strict=True)
    )
    return np.exp(np.clip(field, float(fitted.min()) - 0.1, float(fitted.max()) + 0.1))
