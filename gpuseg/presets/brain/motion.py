"""Rigid registration of two contrasts of one head, by mutual information [1].

The information is that of a joint histogram with linear Parzen windows, over random points of the
head. The points lie between the voxels, or interpolation's blur would push aligned grids apart.

[1] F. Maes and others, "Multimodality image registration by maximization of mutual information",
    IEEE Transactions on Medical Imaging 16(2), 1997.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Array, Floats
from gpuseg.imaging import filters
from gpuseg.imaging.lattice import Lattice, to_fine
from gpuseg.presets.brain import template


@dataclass(frozen=True)
class MotionSettings:
    """Lengths are in mm."""

    levels: tuple[tuple[float, int], ...] = ((4.0, 5000), (1.0, 25000))
    """The smoothing and the number of points."""
    bins: int = 32
    head: float = 0.08
    """The fraction of the brightest intensities from which a voxel is in the head."""
    radius: float = 60.0
    """That of a typical point, by which angles become lengths."""
    far: float = 15.0
    """From this distance between the heads' centres, the search also starts with those matched."""
    still_voxels: float = 0.4
    """A typical point must move by this much of a voxel along some axis for the motion to count."""
    least_information: float = 0.05
    """In nats. Two contrasts of one head have over 0.2."""


SETTINGS = MotionSettings()


class Motion(NamedTuple):
    matrix: Floats
    """(4, 4): from a point of the first scan to the same point of the other, in world mm."""
    mm: float
    """The root mean square of the distance by which it moves the head's points."""
    degrees: float
    information: float
    is_negligible: bool


@dataclass(frozen=True)
class Scan:
    """An image at about 2 mm, with intensities from 0 to 1."""

    values: Floats
    affine: Floats
    voxel_sides: Floats
    """Of the image as it was given."""

    @classmethod
    def of(cls, image: Array, affine: Floats) -> "Scan":
        sides = np.linalg.norm(affine[:3, :3], axis=0)
        lattice = Lattice.of(image.shape, tuple(sides), template.VOXEL_MM)
        values = np.nan_to_num(lattice.pooled(image), posinf=0, neginf=0)
        some = values[::2, ::2, ::2]
        low, high = np.quantile(some, 0.01), np.quantile(some[some >= some.mean()], 0.98)
        coarse = np.diag([*lattice.factors, 1.0])
        coarse[:3, 3] = to_fine(0, np.array(lattice.factors))
        scaled = (values - np.float32(low)) / np.float32(high - low or 1)
        return cls(scaled.clip(0, 1), affine @ coarse, sides)

    def smoothed(self, mm: float) -> Floats:
        return filters.smoothed(self.values, mm / np.linalg.norm(self.affine[:3, :3], axis=0))

    def is_blind_to(self, moves: Floats, tolerance: float) -> bool:
        """Tell whether movements, (3, n) in the world, are too small for its voxels to show."""
        along = (self.affine[:3, :3] / np.linalg.norm(self.affine[:3, :3], axis=0)).T @ moves
        least = np.maximum(tolerance, SETTINGS.still_voxels * self.voxel_sides)
        return bool((np.sqrt((along**2).mean(axis=1)) < least).all())

    def points(self, count: int) -> Floats:
        """Return (3, n) random indices in the head and just around it."""
        head, random = np.flatnonzero(self.smoothed(3) > SETTINGS.head), np.random.default_rng(0)
        chosen = random.choice(head if len(head) else self.values.size, count)
        index = np.array(np.unravel_index(np.sort(chosen), self.values.shape), float)
        return index + random.uniform(-0.5, 0.5, index.shape)


@blas.single_threaded()
def find_motion(first: Scan, other: Scan, tolerance: float) -> Motion:
    """A movement of under `tolerance` mm along each axis is negligible."""
    index = first.points(max(count for _, count in SETTINGS.levels))
    points, centres = _mapped(first.affine, index), _mapped(other.affine, other.points(2000))
    centre = points.mean(axis=1)
    starts: list[Floats] = [np.zeros(6)]
    if np.linalg.norm(offset := centres.mean(axis=1) - centre) > SETTINGS.far:
        starts.append(np.r_[np.zeros(3), offset])
    for mm, count in SETTINGS.levels:
        some, moving = slice(None, None, index.shape[1] // count), other.smoothed(mm)
        fixed = _sampled(first.smoothed(mm), index[:, some])[0]
        level = _Level(fixed, points[:, some], centre, moving, np.linalg.inv(other.affine))
        _, information, pose = max(map(level.refined, starts), key=lambda found: found[0])
        starts = [pose]

    matrix = _matrix(pose, centre)
    moves = _mapped(matrix, points) - points
    is_still = any(scan.is_blind_to(moves, tolerance) for scan in (first, other))
    degrees = float(np.degrees(np.linalg.norm(pose[:3]) / SETTINGS.radius))
    return Motion(matrix, float(np.sqrt((moves**2).sum(0).mean())), degrees, information, is_still)


class _Level(NamedTuple):
    fixed: Floats
    """The first scan's intensity at each point."""
    points: Floats
    centre: Floats
    moving: Floats
    to_index: Floats
    """From the world to the voxels of `moving`."""

    def refined(self, pose: Floats) -> tuple[float, float, Floats]:
        """Return the information times the overlap, the information, and the best pose nearby."""
        from scipy import optimize

        index = _mapped(self.to_index @ _matrix(pose, self.centre), self.points)
        seen = ((index.T > 0) & (np.subtract(self.moving.shape, 1) > index.T)).all(axis=1)
        if seen.mean() < 0.1:
            return 0.0, 0.0, pose
        level = self._replace(fixed=self.fixed[seen], points=self.points[:, seen])
        stops = {"maxfun": 40, "ftol": 1e-5, "gtol": 1e-4}
        best = optimize.minimize(level.loss, pose, jac=True, method="L-BFGS-B", options=stops)
        return -best.fun * seen.mean(), float(-best.fun), best.x

    def loss(self, pose: Floats) -> tuple[float, Floats]:
        """Return minus the information, and its gradient for a small rotation."""
        matrix, bins = _matrix(pose, self.centre), SETTINGS.bins
        values, slopes = _sampled(self.moving, _mapped(self.to_index @ matrix, self.points))
        column, fraction = np.divmod(values * (bins - 1.001), 1)
        cell = (self.fixed * (bins - 0.001)).astype(int) * bins + column.astype(int)
        lower, upper = (
            np.bincount(cell + k, w, bins**2) for k, w in enumerate((1 - fraction, fraction))
        )
        joint = (lower + upper).reshape(bins, bins) / len(cell) + 1e-9
        logs = np.log(joint / np.outer(joint.sum(axis=1), joint.sum(axis=0)))
        gains = (logs.take(cell + 1) - logs.take(cell)) * (bins - 1.001) / len(cell)
        forces = self.to_index[:3, :3].T @ (slopes * gains)
        arms = matrix[:3, :3] @ (self.points - self.centre[:, None]) / SETTINGS.radius
        torque = np.cross(arms, forces, axis=0).sum(axis=1)
        return -float((joint * logs).sum()), -np.r_[torque, forces.sum(axis=1)]


def _matrix(pose: Floats, centre: Floats) -> Floats:
    """A pose is a rotation vector about the centre, times `radius`, and a translation."""
    from scipy.spatial.transform import Rotation

    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(pose[:3] / SETTINGS.radius).as_matrix()
    matrix[:3, 3] = centre + pose[3:] - matrix[:3, :3] @ centre
    return matrix


def _mapped(affine: Floats, points: Floats) -> Floats:
    return affine[:3, :3] @ points + affine[:3, 3:]


def _sampled(image: Floats, index: Floats) -> tuple[Floats, Floats]:
    """Return the trilinear interpolation at (3, n), and its gradient."""
    last = np.subtract(image.shape, 1.001)[:, None]
    corner, (x, y, z) = np.divmod(within := index.clip(0, last), 1)
    strides = np.array([image.shape[1] * image.shape[2], image.shape[2], 1])
    offsets = np.array([*itertools.product((0, 1), repeat=3)]) @ strides
    cube = image.take(offsets[:, None] + strides @ corner.astype(int)).reshape(2, 2, 2, -1)

    def mixed(pair: Floats, fraction: Floats) -> Floats:
        return pair[0] + fraction * (pair[1] - pair[0])

    square = mixed(cube, x)
    line = mixed(square, y)
    slopes = (
        mixed(mixed(cube[1] - cube[0], y), z),
        mixed(square[1] - square[0], z),
        line[1] - line[0],
    )
    return mixed(line, z).clip(0, 1), np.array(slopes) * (within == index)
