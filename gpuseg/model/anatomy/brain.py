"""Find the brain in a T1-weighted head.

The brain is the thick, connected tissue round the middle of the skull that is about as bright as
grey or white matter: fluid and bone are darker, and fat is brighter. Thin bridges to the scalp, the
eyes and the neck are eroded away, and thick ones cut at their narrowest. What is left is grown
back, and closed over the sulci. The brightness and its shading are measured anew on each estimate.
"""

import itertools

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Floats, bounding_box
from gpuseg.base.errors import InputError
from gpuseg.model.lattice import Lattice, filled

# In mm.
_VOXEL = 2.0
_BRIDGE = 4.0  # the radius of what is eroded away
_SULCUS = 8.0  # the radius of what is closed
_MIDDLE = 45.0  # this near the skull's middle, nearly all is brain
_BULK = 90.0  # this near, nearly all of the brain
_REACH = 110.0  # and this far from it, none
_SCALP = 4.0
_FAT = 3.0
_DEEP = 50.0  # a head's middle lies at least this far from the air, if the scan covers so much

_DARKEST = 0.67  # of grey matter's intensity
_BRIGHTEST = 1.35  # of white matter's
_EDGE = 0.3  # of the blurred mask; below a half, it takes in the fluid over the cortex
_ROUNDS = 5
_TYPICAL_ML = 1400.0
_LEAST_ML = 100.0
_STRIPPED = 0.8  # the least share of a stripped scan's tissue that is found as brain
_LARGEST_STRIPPED_ML = 2300.0

_ADVICE = "give a mask with --mask (in Python, mask=), and check the voxel size"


def brain_mask(image: Array, spacing: tuple[float, ...], is_upright: bool) -> Booleans:
    """Return the mask of a finite volume. If it `is_upright`, its last axis points up."""
    from scipy import ndimage

    lattice = Lattice.of(image.shape, spacing, _VOXEL)
    values = lattice.pooled(image)
    bright = float(np.quantile(values[values >= values.mean()], 0.75))
    if values.min() < -0.5 * bright:
        raise InputError(
            'preset="brain" needs a T1-weighted scan whose air is about 0, but image has large '
            "negative values, as a CT or a z-scored scan has"
        )
    head = filled(lattice.closed(values > 0.2 * bright, 6.0), (0, 1, 2))
    middles = _middles(head, lattice)
    if is_upright:
        middles = sorted(middles, key=lambda middle: middle[2])[-1:]
    brains = [_around(middle, values, head, lattice) for middle in middles]
    brain = min(brains, key=lambda mask: _oddness(mask, lattice), default=np.zeros_like(head))
    if (volume := brain.sum() * lattice.millilitres) < _LEAST_ML:
        raise InputError(
            f"found no brain in image, only {volume:.0f} mL like it; if it is a T1-weighted head, "
            f"{_ADVICE}"
        )
    lit = image != 0
    lit_ml = np.count_nonzero(lit) * np.prod(spacing) / 1000
    if lit_ml < min(volume / _STRIPPED, _LARGEST_STRIPPED_ML):  # keep what another tool has decided
        box = bounding_box(lit)
        lit[box] = filled(lit[box], (2,))
        return lit
    blurred = ndimage.gaussian_filter(
        brain.astype(np.float32), _VOXEL * 0.8 / np.array(lattice.spacing)
    )
    return lattice.restored(blurred) > _EDGE


def _middles(head: Booleans, lattice: Lattice) -> list[Floats]:
    """Return the deepest places of the head and of whatever is attached to it, in mm."""
    from scipy import ndimage

    rough = Lattice.of(head.shape, lattice.spacing, 3 * _VOXEL)
    solid = np.pad(rough.pooled(head) > 0.5, 1)
    depth = ndimage.distance_transform_edt(solid, rough.spacing)[1:-1, 1:-1, 1:-1]
    window = np.rint(2 * _MIDDLE / np.array(rough.spacing)).astype(int) | 1
    is_top = depth >= ndimage.maximum_filter(depth, window) - _VOXEL
    parts, count = ndimage.label(
        is_top & (depth > min(_DEEP, 0.6 * depth.max())), np.ones((3, 3, 3))
    )
    deepest = np.argsort(
        -np.array(ndimage.maximum(depth, parts, range(1, count + 1))), kind="stable"
    )
    centres = ndimage.center_of_mass(is_top, parts, 1 + deepest[:4])
    return [(np.array(centre) + 0.5) * rough.spacing for centre in centres]


def _oddness(brain: Booleans, lattice: Lattice) -> float:
    """Shoulders are too large, and run off the grid."""
    at_border = sum(brain.take([0, -1], axis).sum() for axis in range(3)) / (brain.sum() + 1) ** (
        2 / 3
    )
    return float(abs(np.log((brain.sum() + 1) * lattice.millilitres / _TYPICAL_ML)) + at_border)


def _around(middle: Floats, values: Floats, head: Booleans, lattice: Lattice) -> Booleans:
    """Return the brain whose middle is about here."""
    sides, out = np.array(lattice.spacing), np.zeros(values.shape, bool)
    ends = (np.clip((middle + way * 1.1 * _REACH) / sides, 0, values.shape) for way in (-1, 1))
    box = tuple(map(slice, *(end.astype(int) for end in ends)))
    values, head = values[box], head[box]
    places = [
        (axis + 0.5) * side - at
        for axis, side, at in zip(np.ogrid[box], sides, middle, strict=True)
    ]
    core = head & (_distance(places) < _MIDDLE)
    is_stripped = head.sum() * lattice.millilitres < _LARGEST_STRIPPED_ML
    scalp = np.zeros_like(head) if is_stripped else ~lattice.eroded(head, _SCALP)
    for number in range(_ROUNDS):
        if np.count_nonzero(values[core] > 0) < 100:
            return out
        flat = values / _white_matter(values, core, places, min(number + 1, 3))
        grey = np.quantile(flat[core & (flat > 0.45)], 0.2)
        tissue = (flat > _DARKEST * grey) & (flat < _BRIGHTEST)
        radius = _distance(places)
        # Muscle is streaked and wrapped with fat, from which bone keeps the brain apart.
        lean = tissue & ~lattice.dilated(flat > _BRIGHTEST, _FAT)
        inner = radius < _MIDDLE
        if number < _ROUNDS - 1:  # a rough estimate does for measuring the brightness
            thick = _thick_part(lean & (radius < _BULK), inner, lattice)
        else:
            outer = lattice.dilated(lean & (scalp | (radius > _REACH)), _BRIDGE)
            thick = _cut(_thick_part(lean, inner, lattice), lean, inner, outer, lattice)
        core = lattice.dilated(thick, _BRIDGE)
        if core.any():
            places = [axis - np.broadcast_to(axis, core.shape)[core].mean() for axis in places]
    brain = core | (lattice.dilated(core, max(sides)) & tissue & ~scalp)
    out[box] = filled(lattice.closed(brain, _SULCUS) & (flat < _BRIGHTEST), (2,))
    return out


def _distance(places: list[Floats]) -> Floats:
    return np.sqrt(sum(axis.astype(np.float32) ** 2 for axis in places))


def _white_matter(values: Floats, core: Booleans, places: list[Floats], degree: int) -> Floats:
    """Return its intensity everywhere: a polynomial through the upper fifth of the core's logs."""
    flat = np.flatnonzero(core & (values > 0))
    index = np.unravel_index(flat[:: 1 + len(flat) // 8000], values.shape)
    axes = [(axis / _REACH).astype(np.float32) for axis in places]
    powers = [p for p in itertools.product(range(degree + 1), repeat=3) if sum(p) <= degree]
    at = [axis.ravel()[own] for axis, own in zip(axes, index, strict=True)]
    design = np.array([at[0] ** a * at[1] ** b * at[2] ** c for a, b, c in powers], float)
    logs, weights = np.log(values[index], dtype=float), np.ones(design.shape[1])
    ridge = np.diag([1e-3 * sum(p) ** 2 for p in powers])
    for _ in range(12):  # quantile regression, by reweighted least squares
        weighted = design * weights / weights.sum()
        coefficients = np.linalg.solve(weighted @ design.T + ridge, weighted @ logs)
        misfit = logs - coefficients @ design
        weights = np.where(misfit > 0, 0.8, 0.2) / np.maximum(abs(misfit), 0.02)
    terms = zip(coefficients.tolist(), powers, strict=True)
    field = sum(k * axes[0] ** a * axes[1] ** b * axes[2] ** c for k, (a, b, c) in terms)
    fitted = logs - misfit
    margin = 0.3 if degree > 1 else np.ptp(fitted)
    return np.exp(np.clip(field, float(fitted.min() - margin), float(fitted.max() + margin)))


def _thick_part(tissue: Booleans, inner: Booleans, lattice: Lattice) -> Booleans:
    """Return the eroded tissue that is connected to the `inner` region."""
    from scipy import ndimage

    parts, count = ndimage.label(lattice.eroded(tissue, _BRIDGE))
    sizes = np.bincount(parts[inner], minlength=count + 1)
    sizes[0] = 0
    return (sizes > 0.1 * sizes.max())[parts]


def _cut(
    thick: Booleans, tissue: Booleans, inner: Booleans, outer: Booleans, lattice: Lattice
) -> Booleans:
    """Cut any leak from the `inner` region to the `outer` where the tissue is narrowest."""
    from scipy import ndimage
    from skimage.segmentation import watershed

    if (thick & outer).any():
        box = bounding_box(lattice.dilated(thick, _BRIDGE))
        depth = ndimage.distance_transform_edt(tissue[box], lattice.spacing)
        markers = (np.where(inner, 1, 2 * outer) * thick)[box]
        thick[box] = watershed(-depth, markers, mask=thick[box]) == 1
    return thick
