"""Generated images of known truth."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from gpuseg.presets.brain import template

RADIUS = np.linalg.norm(np.indices((48, 48, 48)).T - 24, axis=-1)
SHELLS = 1 + (RADIUS < 12) + (RADIUS < 20)
ROWS, COLUMNS = np.indices((96, 96))
LEFT, RIGHT = (np.hypot(ROWS - 48, COLUMNS - at) < 15 for at in (25, 70))
DISCS = 1 + LEFT + 2 * RIGHT
STROKES = np.zeros((96, 96), int)
STROKES[4, 4:90], STROKES[48, 18:32], STROKES[48, 62:78] = 1, 2, 3


def noise(shape=RADIUS.shape, blur=0.0):
    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape), blur)
    return field / field.std()


def worst_dice(result, truth):
    pairs = [(result.labels == k, truth == k) for k in np.unique(truth)]
    return min(2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs)


def soft(truth, means, blur=0.8):
    """Return the image of `truth` with mixed voxels at its boundaries."""
    return ndimage.gaussian_filter(np.array([0, *means], float)[truth], blur)


def head(contrasts=1):
    """Return fluid, grey and white of poor contrast inside a dark skull, and the brain's truth."""
    field = ndimage.gaussian_filter(np.random.default_rng(2).standard_normal(RADIUS.shape), 2.5)
    truth = (1 + np.digitize(field, np.quantile(field, [0.1, 0.55]))) * (RADIUS < 19)
    means = [(180, 380, 440), (900, 470, 330), (40, 320, 250)][:contrasts]
    rng = np.random.default_rng(3)
    return np.array([soft(truth, m, 0.5) + rng.normal(0, 14, truth.shape) for m in means]), truth


def body():
    """Return a CT slab with air, fat, soft tissue and a little bone of many densities."""
    rows, columns, _ = np.indices((110, 110, 8))
    radius, rng = np.hypot(rows - 55, columns - 55), np.random.default_rng(0)
    truth = 1 + (radius < 46) + (radius < 36) + (np.hypot(rows - 55, columns - 40) < 8)
    image = soft(truth, (-1000, -100, 40, 450), 1.2) + rng.normal(0, 15, truth.shape)
    return image + (truth == 4) * 100 * noise(truth.shape, 1), truth, radius < 58


def whole_head(spacing=(3, 3, 3), means=(30, 75, 110)):
    """Return a T1 head in RAS order, with skull, scalp and eyes, and the brain's tissues."""
    low, high = (-95, -115, -85), (95, 115, 95)
    x, y, z = np.ogrid[tuple(map(slice, low, high, spacing))]
    radius = np.sqrt((x / 68) ** 2 + (y / 85) ** 2 + (z / 60) ** 2)
    folds = radius + 0.14 * np.sin(x / 5) * np.sin(y / 6) * np.sin(z / 5.5)
    truth = np.select([radius > 1, (radius > 0.96) | (radius < 0.25), folds > 0.75], [0, 1, 2], 3)
    image = np.select(
        [truth > 0, radius < 1.1, radius < 1.2], [np.array([0, *means])[truth], 8, 190]
    )
    image = np.where(np.sqrt((abs(x) - 30) ** 2 + (y - 88) ** 2 + (z + 35) ** 2) < 12, 70, image)
    image = ndimage.gaussian_filter(image.astype(float), 0.4)
    return np.hypot(image + 3 * noise(image.shape), 3).astype(np.float32), truth


def template_head(side=3, degrees=(0, 0, 0), stretch=(0.9, 0.9, 0.9), means=None):
    """Return a head made from the brain template, its tissues, and the matrix that placed it.

    It is the template's T1, unless the tissues have `means`.
    """
    matrix = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * stretch
    shape = np.array([200, 240, 230]) // side
    inverse = np.linalg.inv(matrix) * side / template.VOXEL_MM
    offset = template.origin() - inverse @ (shape * [0.5, 0.52, 0.56])
    t1, depth, grey, white = (
        ndimage.affine_transform(volume, inverse, offset, shape, order=1, cval=volume.min())
        for volume in (template.t1(), template.depth(), *template.tissues())
    )
    truth = (1 + np.argmax([1 - grey - white, grey, white], axis=0)) * (depth > 0)
    t1 = t1 if means is None else np.array([0, *means])[truth] / 100
    x, y, z = (np.indices(shape).T - shape / 2).T * side
    neck = (np.hypot(x, y + 10) < 50) & (z < -30) & (depth < -6)
    image = np.select([neck, (depth < -8) & (depth > -15)], [70, 160], 100 * t1)
    return np.hypot(image + 2 * noise(image.shape), 2).astype(np.float32), truth, matrix


def organs(shape):
    """Return a network's probabilities, in float16, for 99 ellipsoids on a background."""
    maps, rng = np.full((100, *shape), 1e-6, np.float16), np.random.default_rng(0)
    cell, maps[0] = np.floor_divide(shape, (4, 5, 5)), 1
    radius = np.linalg.norm(np.indices(cell).T / (cell / 2) - 1, axis=-1).T
    for label, corner in list(enumerate(np.ndindex(4, 5, 5)))[1:]:
        box = tuple(map(slice, corner * cell, corner * cell + cell))
        organ = 1 / (1 + np.exp(20 * (radius - 0.7) + rng.standard_normal(cell)))
        maps[label][box], maps[0][box] = organ, 1 - organ
    return maps


def rock(shape=(48, 48, 48), pores=(0.15, 0.35), seed=0):
    """Return a porous volume or slice, and its three phases, which part at these quantiles."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.standard_normal(shape), 4)
    truth = np.uint8(1 + np.digitize(field, np.quantile(field, pores)))
    image = ndimage.gaussian_filter(np.float32([0, 60, 110, 160])[truth], 0.6)
    return np.float32(image + 10 * rng.standard_normal(shape)), truth


def lines_of(truth):
    """Return the truth along every eighth line of a slice, or of a volume's middle slice."""
    seeds, lines = (
        np.zeros_like(truth),
        (len(truth) // 2,) * (truth.ndim - 2) + (slice(4, None, 8),),
    )
    seeds[lines] = truth[lines]
    return seeds


def ball(radius, spacing):
    """Return a ball or a disc with a margin, off the grid's centre."""
    lines = [
        np.arange(-radius - 3 * step, radius + 3 * step, step) + 0.3 * step for step in spacing
    ]
    return sum(line**2 for line in np.meshgrid(*lines, indexing="ij")) < radius**2
