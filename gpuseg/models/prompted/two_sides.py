"""What boxes and corrections share: an object against all else, in a small window of an image."""

from typing import Any, NamedTuple

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Floats
from gpuseg.energy import edges
from gpuseg.imaging import filters
from gpuseg.imaging.scaling import Scale, Scaling
from gpuseg.imaging.scene import Scene
from gpuseg.models.prompted import geodesic
from gpuseg.models.prompted.settings import ObjectSettings
from gpuseg.models.strokes.mixture import Appearance
from gpuseg.potts import backends, loop
from gpuseg.potts.loop import Certificate
from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import SolverSettings

RULED_OUT = 60.0
"""In nats."""
_FAINT = 0.05  # in scaled units; the logarithm tells no fainter contrasts apart
_SETTINGS = ObjectSettings()


def window(inner: Array, every: Array) -> Scaling:
    """Keep intensities linear around the object's, (channels, n), so that bone sets no scale."""
    low, middle, high = np.quantile(inner.astype(float), [0.16, 0.5, 0.84], axis=1)
    contrast = abs(every - middle[:, None]).mean(axis=1)
    unit = np.maximum(_SETTINGS.window * (high - low) / 2, contrast / 5)  # it may have no noise
    return Scaling(Scale(middle, np.where(unit > 0, unit, 1)), compressed=True)


def with_contrast(smooth: Floats, variance: Floats) -> Floats:
    """Return the features of texture: the smoothed channels, and the log of the local contrast."""
    return np.concatenate([smooth, np.log(np.sqrt(variance) + _FAINT) / 2])


def path_lengths(smooth: Floats, inside: Booleans | None, spacing: tuple[float, ...]) -> Floats:
    """Return what a geodesic path costs at each voxel."""
    slopes = np.minimum(edges.edge_strength(smooth, inside, spacing), 30)
    lengths = _SETTINGS.flat_cost[slopes.ndim > 2] + slopes**_SETTINGS.edge_power
    if inside is not None:
        lengths[~inside] = lengths.max()
    return lengths


class Picture(NamedTuple):
    """A scaled scene with its features. Its costs are the object's, less those of all else."""

    scene: Scene
    smooth: Floats
    texture: Floats

    @classmethod
    def of(cls, scene: Scene) -> "Picture":
        steps = min(scene.spacing) / np.array(scene.spacing)
        smooth = filters.smoothed(scene.values, steps)
        variance = filters.smoothed((scene.values - smooth).mean(axis=0, keepdims=True) ** 2, steps)
        return cls(scene, smooth, with_contrast(smooth, variance))

    def geodesic_costs(self, inner: Booleans, outer: Booleans) -> Floats:
        """They run from -1 on `inner` to 1 on `outer`."""
        lengths = path_lengths(self.smooth, self.scene.inside, self.scene.spacing)
        near, far = geodesic.distances(np.array([inner, outer]), lengths, self.scene.spacing)
        return (near - far) / (near + far + 1e-6)


def appearance(values: Floats, inner: Booleans, outer: Booleans) -> Appearance:
    return Appearance.fit([values[:, inner], values[:, outer]])


def costs_under(model: Appearance, values: Floats) -> Floats:
    return np.subtract(*model.costs(values))


def solve(
    costs: Floats, alpha: float | Floats, scene: Scene, tol: float = 0.02
) -> tuple[Booleans, Certificate]:
    """Return the object. These problems are small, so they are solved on the CPU."""
    both = np.array([costs, np.zeros_like(costs)], np.float32)
    problem = Problem(
        costs.shape, 2, lambda rows: both[:, rows], alpha, scene.spacing, scene.inside
    )
    backend, certificate = backends.on_cpu(
        lambda name: loop.run(problem, SolverSettings(tol=tol, max_num_iter=200, backend=name))
    )
    return backend.classes() == 0, certificate


def distance_to(mask: Booleans, spacing: tuple[float, ...]) -> Floats:
    from scipy import ndimage

    if not mask.any():
        return np.full(mask.shape, np.inf, np.float32)
    return ndimage.distance_transform_edt(~mask, spacing).astype(np.float32)


def radius_of(voxels: Any, spacing: tuple[float, ...]) -> float:
    """Return that of a ball or a disc of so many voxels."""
    unit_ball = np.pi * (4 / 3 if len(spacing) == 3 else 1)
    return float((voxels * np.prod(spacing) / unit_ball) ** (1 / len(spacing)))
