"""Generated heads that differ from the atlas in shape, skull, scalp and contrast."""

from functools import cache

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from gpuseg import segment
from gpuseg.base.errors import collected_warnings
from gpuseg.presets.brain import template

SIDE = 3
T1, T2, FLAIR = (25, 70, 105), (200, 95, 60), (15, 100, 80)


def odd_head(seed=0, **change):
    """Return a copy of `_made`, which is slow and is shared by all tests."""
    return tuple(array.copy() for array in _made(seed, **change))


@cache
def fitted(preset="brain", seed=0, **change):
    """Return the result and the warnings of a head, which all tests share."""
    scan = nib.Nifti1Image(odd_head(seed, **change)[0], np.diag([SIDE] * 3 + [1]))
    with collected_warnings() as messages:
        return segment(scan, preset=preset), " ".join(messages)


@cache
def _made(seed=0, means=T1, scalp=120, skull=7, ventricles=0, degrees=(0, 0, 0), neck=0):
    """Return a head in RAS order with 3 mm voxels, and its tissues.

    The template's brain is bent by a random field. `scalp` is an intensity. `skull` is a thickness,
    `ventricles` a growth and `neck` a further length that ends in shoulders, all in mm.
    """
    rng, shape = np.random.default_rng(seed), np.array([222, 240, 222 + neck]) // SIDE
    centre = np.array([111, 120, 125 + neck])
    places = (np.indices(shape).T * SIDE - centre).T.astype(np.float32)
    turn = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    matrix = np.linalg.inv(turn * rng.uniform(0.84, 0.96, 3))
    at = np.tensordot(matrix, places, 1)
    for line in at:
        field = ndimage.gaussian_filter(rng.standard_normal(shape), 20 / SIDE, mode="wrap")
        line += 2 * field / field.std()
    index = (at.T / template.VOXEL_MM + template.origin()).T
    depth, grey, white = (
        ndimage.map_coordinates(volume, index, order=1, cval=volume.min())
        for volume in (template.depth(), *template.tissues())
    )
    truth = (1 + np.argmax([1 - grey - white, grey, white], axis=0)) * (depth > 0)
    lateral = (truth == 1) & (depth > 28) & (at[2] > 5)
    truth[ndimage.distance_transform_edt(~lateral, SIDE) <= ventricles] = 1

    outside, (x, y, z) = ndimage.distance_transform_edt(truth == 0, SIDE), places
    trunk = np.where(z < -60 - neck * 2 / 3, abs(y + 10) < 60, np.hypot(x, y + 10) < 50) & (z < -30)
    image = np.select(
        [truth > 0, outside <= skull, outside <= skull + 7, trunk],
        [np.array([0, *means])[truth], 8, scalp, 0.6 * scalp],
    )
    image = ndimage.gaussian_filter(image.astype(float), 0.4)
    return np.hypot(image + 2 * rng.standard_normal(shape), 2).astype(np.float32), truth
